"""Advice on real data: where it stops, what it says going on is worth, and when it says that it cannot tell."""

import pickle

import numpy as np
import pytest
import torch
from scipy import special, stats
from support import problem_of
from torch import distributions as D

import stopwise
from stopwise.acquisition import search as refinement
from stopwise.acquisition.presets import REFINEMENTS


def greedy(problem, **settings):
    return stopwise.train(problem, method="greedy", progress=False, **settings)


def advice_after(policy, *rows):
    campaign = stopwise.Campaign(policy)
    for row in rows:
        campaign.tell(**row)
    return campaign.ask()


class Visits(stopwise.Problem):
    prior = {"a": D.Beta(2.0, 18.0), "b": D.Beta(2.0, 18.0)}

    def likelihood(self, theta, design, state):
        return {"sold_a": D.Binomial(5000, probs=theta["a"]), "sold_b": D.Binomial(5000, probs=theta["b"])}

    def payoffs(self, theta):
        return {"A": 1e7 * theta["a"], "B": 1e7 * theta["b"]}


def worth_of_a_day(a, b):
    counts = np.arange(200, 950)
    first, second = (stats.betabinom.pmf(counts, 5000, 2 + each, 5018 - each) for each in (a, b))
    return 1e7 * (first @ np.maximum((a + counts)[:, None] - (b + counts), 0) @ second) / 10_020


@pytest.mark.parametrize("belief", ["auto", "particles"])
@pytest.mark.slow
def test_the_end_of_a_test_of_two_counts(belief):
    policy = greedy(Visits(), goal="decision", horizon=6, cost=-20, belief=belief)
    decision = policy.decide(None, [[[500, b]] for b in (530, 556, 562, 575)])
    right = np.array([worth_of_a_day(500, b) for b in (530, 556, 562, 575)])
    assert right[2] > 20 > right[3] and decision.stop.tolist() == [False, False, False, True]
    assert (decision.expected_gain + 20).tolist() == pytest.approx(right, rel=0.05)
    advice = advice_after(policy, {"sold_a": 500, "sold_b": 562})
    assert not (advice.stop or advice.warnings) and advice.expected_gain + 20 == pytest.approx(right[2], rel=0.05)


class Drift(stopwise.Problem):
    prior = {"a": D.Normal(0.0, 1.0)}

    def likelihood(self, theta, design, state):
        return {"y": D.Normal(theta["a"], 1.0)}

    def payoffs(self, theta):
        return {"act": theta["a"], "wait": 0.0}


def worth_of_a_reading(first):
    """The mean is half the first reading, and a second moves it by an sd of √(1/6)."""
    score = abs(first) / 2 * 6**0.5
    return (stats.norm.pdf(score) - score * stats.norm.sf(score)) / 6**0.5


@pytest.mark.parametrize("belief", [{"grid": 24}, {"particles": 128}], ids=str)
@pytest.mark.parametrize("margin", [0.93, 1.07])
def test_a_rough_belief_does_not_decide_a_close_call(belief, margin):
    worth = worth_of_a_reading(2.4)
    decision = greedy(Drift(), goal="decision", cost=-margin * worth, belief=belief).decide(None, [[2.4]])
    assert decision.stop == (margin > 1)
    assert decision.expected_gain == pytest.approx((1 - margin) * worth, abs=0.02 * worth)
    assert pickle.loads(pickle.dumps(decision)).expected_gain == decision.expected_gain


@pytest.mark.usefixtures("approximate")
def test_advice_says_when_refining_leaves_the_sign_open(monkeypatch):
    policy = greedy(Drift(), goal="decision", cost=-worth_of_a_reading(2.4))
    assert not advice_after(policy, {"y": 2.4}).unreliable  # a tie that is known to be one
    starved = [type(REFINEMENTS[0])(draws, 6, 4, 4, reweighted=True, final=True) for draws in (8, 16)]
    monkeypatch.setattr(refinement, "REFINEMENTS", starved)
    with pytest.warns(stopwise.StopwiseWarning, match="not be clear whether to stop"):
        assert advice_after(policy, {"y": 2.4}).unreliable


@pytest.mark.slow
def test_a_flaky_bisection_goes_on_while_a_test_pays():
    changes = np.arange(1, 601)
    options = stopwise.Choice(changes.tolist())
    problem = problem_of(
        {"culprit": options}, lambda t, d: {"fails": D.Bernoulli(0.4 * (d["at"] >= t["culprit"]))}, {"at": options}
    )
    campaign = stopwise.Campaign(greedy(problem, horizon=120, cost=-0.003))
    weights, random = np.full(600, 1 / 600), np.random.default_rng(3)
    while True:
        below = weights.cumsum().clip(0, 1)
        noise = below * (special.entr(0.4) + special.entr(0.6))
        best = (special.entr(0.4 * below) + special.entr(1 - 0.4 * below) - noise).max()
        if (advice := campaign.ask()).stop:
            break
        at = advice.design["at"]
        fails = int(at >= 217 and random.random() < 0.4)
        campaign.tell(at=at, fails=fails)
        weights *= 0.4 * (at >= changes) if fails else 1 - 0.4 * (at >= changes)
        weights /= weights.sum()
    assert best <= 0.003 and advice.expected_gain + 0.003 == pytest.approx(best, rel=0.01) and not advice.unreliable


def test_the_instrument_that_seldom_reads_is_not_chosen():
    """The strip lowers the variance by 0.150, and the meter by 1 / (1 + 1.6²)."""

    def likelihood(theta, design):
        strip = design["kit"] == "strip"
        reading = D.Normal(theta["a"] + torch.where(strip, 0.0, 20.0), torch.where(strip, 0.5, 1.6))
        return {"y": stopwise.Censored(reading, low=2.0)}

    problem = problem_of(Drift.prior, likelihood, {"kit": stopwise.Choice(["strip", "meter"])})
    advice = advice_after(greedy(problem, goal="variance", cost=-0.2))
    assert advice.design == {"kit": "meter"} and advice.expected_gain + 0.2 == pytest.approx(1 / 3.56, rel=0.01)


@pytest.mark.parametrize(
    ("worth", "horizon", "rows", "earned"),
    [(20, 40, 0, None), (28, 40, 0, 4), (20, 40, 10, 6), (10, 40, 10, None), (99, 23, 0, None), (99, 24, 0, 75)],
)
@pytest.mark.slow_except("20-40-0-None")
@pytest.mark.usefixtures("approximate")
def test_a_precision_is_pursued_only_while_it_pays_and_can_be_reached(worth, horizon, rows, earned):
    """The sd after n readings is (1 + n)^-½ whatever they are, so the target takes exactly 24 at 1 each."""
    policy = greedy(Drift(), goal=stopwise.Precision({"a": 0.202}, worth=worth), horizon=horizon, cost=-1)
    advice = advice_after(policy, *({"y": (-1) ** row} for row in range(rows)))
    assert advice.stop == (earned is None)
    assert advice.expected_gain == pytest.approx(earned or -1, abs=0.1)


@pytest.mark.slow
def test_a_trained_policy_does_not_start_on_a_precision_that_cannot_pay():
    goal = stopwise.Precision({"a": 0.31}, worth=8)  # it takes ten readings
    policy = stopwise.train(Drift(), goal=goal, horizon=12, cost=-1, iterations=1, episodes=8, progress=False)
    assert advice_after(policy).stop


@pytest.mark.slow
def test_a_life_test_for_a_precision_is_worth_what_simulation_gives():
    random = np.random.default_rng(0)
    lives = random.exponential(1 / random.gamma(2, 1, (20_000, 1)), (20_000, 30))
    met = np.sqrt(2 + (lives < 0.2).cumsum(1)) / (1 + lives.clip(max=0.2).cumsum(1)) < 1
    right = np.where(met.any(1), 3 - 0.1 * (met.argmax(1) + 1), -3.0).mean()
    problem = problem_of(
        {"rate": D.Gamma(2.0, 1.0)}, lambda t, d: {"life": stopwise.Censored(D.Exponential(t["rate"]), high=0.2)}
    )
    policy = greedy(problem, goal=stopwise.Precision({"rate": 1.0}, worth=3), horizon=30, cost=-0.1)
    assert advice_after(policy).expected_gain == pytest.approx(right, abs=0.25)


def test_all_the_gain_may_come_from_one_rare_whole_number():
    """One reading leaves the neighbours of 2 a chance of 1e-4, and a second all but rules them out."""
    values, readings = np.arange(30.0), np.linspace(-2, 8, 4001)[:, None]
    weights = stats.poisson.pmf(values, 1.7) * stats.norm.pdf(2.0, values, 0.23)
    joint = weights / weights.sum() * stats.norm.pdf(readings, values, 0.23) * (readings[1] - readings[0])
    right = ((joint @ (values - joint.sum(0) @ values)) ** 2 / joint.sum(1)).sum()
    problem = problem_of({"a": D.Poisson(1.7)}, lambda t, d: {"y": D.Normal(t["a"], 0.23)})
    advice = advice_after(greedy(problem, goal="variance", cost=-right / 2), {"x": 0.5, "y": 2.0})
    assert advice.expected_gain == pytest.approx(right / 2, rel=0.03) and not advice.unreliable


@pytest.mark.usefixtures("approximate")
def test_the_best_design_is_found_when_next_to_nothing_of_the_priors_variance_is_left():
    """Each reading at x = 1 adds a precision of 1e8."""
    problem = problem_of(Drift.prior, lambda t, d: {"y": D.Normal(t["a"] * d["x"], 1e-4)})
    policy = greedy(problem, goal=stopwise.Variance({"a": 1e8}), cost=-0.4, belief="particles")
    advice = advice_after(policy, {"x": 1.0, "y": 0.01})
    assert advice.design == {"x": pytest.approx(1, abs=0.03)} and advice.expected_gain == pytest.approx(0.1, abs=0.02)


def test_a_precision_under_a_wide_prior_gets_the_design_that_probes_its_tail():
    """Most of the variance lies in values too rare for the particles."""
    scores, thresholds = np.linspace(-7, 10, 4001), np.array([-1.0, 0.0, 1.0, 2.0, 3.0])
    weights, values = stats.norm.pdf(scores) / stats.norm.pdf(scores).sum(), np.exp(2 * scores)

    def log_variance(threshold):
        joint = weights * special.expit(3 * np.outer([1, -1], scores - threshold))
        chances = joint.sum(1)
        return chances @ np.log(joint @ values**2 / chances - (joint @ values / chances) ** 2)

    problem = problem_of(
        {"a": D.LogNormal(0.0, 2.0)},
        lambda t, d: {"y": D.Bernoulli(logits=3 * (t["a"].log() / 2 - d["x"]))},
        {"x": stopwise.Choice(thresholds)},
    )
    policy = greedy(problem, goal=stopwise.Precision({"a": 0.01}), cost=-1, belief={"particles": 64})
    decision = policy.decide([[-9.0]], [[1.0]])  # a first reading that tells nothing
    assert float(decision.design) == min(thresholds, key=log_variance)
