"""The gain for censored, rare, huge and combined outcomes, against closed forms and exact sums."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats
from support import one_step_gain, problem_of, state_after
from torch import distributions as D

import stopwise
from stopwise.acquisition.function import AcquisitionFunction
from stopwise.acquisition.presets import CRITIC_ACCURACY, GREEDY_ACCURACY, REFINEMENTS
from stopwise.acquisition.search import refined
from stopwise.beliefs.grid import Grid
from stopwise.goals.decision import Decision
from stopwise.goals.information import Information
from stopwise.model.costs import Constant
from stopwise.model.model import Model
from stopwise.process.state import DecisionProblem

RATE, LEVEL = {"a": D.Gamma(2.0, 1.0)}, {"a": D.Normal(0.0, 1.0)}


def start(prior, likelihood, goal, nodes=300, **members):
    decision_problem = DecisionProblem(
        Model(problem_of(prior, likelihood, **members)), Constant(), 3, Grid(nodes), goal
    )
    return state_after(decision_problem, [], [])


def check(state, exact, rough=0.05):
    """Both as training estimates it, and as it is reported."""
    unit = state.objective.unit
    assert one_step_gain(state, [1.0], CRITIC_ACCURACY) == pytest.approx(exact, rel=rough)
    assert unit * float(refined(state, state.rows, torch.ones(1, 1)).gain) == pytest.approx(exact, rel=0.015)


@given(st.floats(-3.5, 6.0))
@pytest.mark.slow
def test_a_count_of_any_size_lowers_the_variance_as_conjugacy_says(decades):
    exposure = 10**decades
    state = start(RATE, lambda t, d: {"y": D.Poisson(exposure * t["a"])}, stopwise.Variance())
    check(state, 2 * exposure / (1 + exposure))


@pytest.mark.parametrize("exposure", [1e-3, 0.03, 40.0])
def test_the_information_in_a_count(exposure):
    counts, rates = np.arange(900)[:, None], stats.gamma(2).ppf((np.arange(4000) + 0.5) / 4000)
    noise = special.entr(stats.poisson.pmf(counts, exposure * rates)).sum(0).mean()
    exact = special.entr(stats.nbinom.pmf(counts, 2, 1 / (1 + exposure))).sum() - noise
    check(start(RATE, lambda t, d: {"y": D.Poisson(exposure * t["a"])}, Information()), exact)


@pytest.mark.parametrize("end", [0.002, 0.2, 3.0])
def test_a_life_test_that_ends_at_a_fixed_time(end):
    """After a failure at t the rate is Gamma(3, 1 + t), and after none Gamma(2, 1 + end)."""

    def mean_of(worth):
        failed = integrate.quad(lambda t: 2 / (1 + t) ** 3 * worth(3 / (1 + t)), 0, end, points=[min(end, 0.2)])[0]
        return failed + worth(2 / (1 + end)) / (1 + end) ** 2

    def life(theta, design):
        return {"y": stopwise.Censored(D.Exponential(theta["a"]), high=end)}

    decision = start(RATE, life, Decision(), payoffs=lambda self, t: {"recall": t["a"] - 2.5, "keep": 0.0})
    check(decision, mean_of(lambda mean: max(mean - 2.5, 0)))
    check(start(RATE, life, stopwise.Variance()), mean_of(lambda mean: (mean - 2) ** 2))


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize(("low", "high"), [(0.0, 9.0), (2.0, 9.0), (-0.5, 0.3)])
def test_an_assay_with_limits_in_any_unit(low, high, unit):
    level, edges = np.linspace(-7, 7, 1401), np.r_[-np.inf, np.linspace(low, high, 600), np.inf][:, None]
    joint = np.diff(stats.norm.cdf(edges, level, 0.5), axis=0) * stats.norm.pdf(level) / stats.norm.pdf(level).sum()
    joint = joint[joint.sum(1) > 0]

    def assay(theta, design):
        return {"y": stopwise.Censored(D.Normal(unit * theta["a"], unit * 0.5), low=unit * low, high=unit * high)}

    check(start(LEVEL, assay, stopwise.Variance()), ((joint @ level) ** 2 / joint.sum(1)).sum())
    information = stats.entropy(joint.sum(0)) + stats.entropy(joint.sum(1)) - stats.entropy(joint.ravel())
    check(start(LEVEL, assay, Information()), information)


def test_a_count_with_limits():
    rates = stats.gamma(2).ppf((np.arange(4000) + 0.5) / 4000)
    joint = np.diff(stats.poisson.cdf(np.r_[-1, 2:9, np.inf][:, None], 3 * rates), axis=0) / len(rates)
    state = start(RATE, lambda t, d: {"y": stopwise.Censored(D.Poisson(3 * t["a"]), 2, 9)}, stopwise.Variance())
    check(state, ((joint @ (rates - 2)) ** 2 / joint.sum(1)).sum())


def test_several_yes_or_no_answers_are_worth_their_total():
    """Of a uniform chance, n answers remove n / (n + 2) of the variance."""

    def answers(theta, design):
        return {"y": D.Independent(D.Bernoulli(theta["a"][..., None].expand(*theta["a"].shape, 5)), 1)}

    check(start({"a": D.Uniform(0.0, 1.0)}, answers, stopwise.Variance()), 5 / 7 / 12, rough=0.01)


@pytest.mark.parametrize(
    "outcomes",
    [
        lambda a: {"y": D.TransformedDistribution(D.Poisson(0.1 * a), D.AffineTransform(1.0, 2.5))},
        lambda a: {f"y{each}": D.Poisson(0.025 * a) for each in range(4)},
    ],
    ids=["scaled", "split in four"],
)
def test_a_rare_count_in_another_form(outcomes):
    state = start(RATE, lambda t, d: outcomes(t["a"]), stopwise.Variance())
    assert one_step_gain(state, [1.0], REFINEMENTS[1]) == pytest.approx(0.2 / 1.1, rel=0.05)


def test_a_share_whose_density_is_infinite_at_0():
    """Under Beta(a, 1), minus the logarithm of the reading is an exponential life."""
    state = start(RATE, lambda t, d: {"y": D.Beta(t["a"], 1.0)}, stopwise.Variance())
    assert one_step_gain(state, [1.0], REFINEMENTS[1]) == pytest.approx(0.5, rel=0.03)


def test_a_rare_count_beside_a_useless_reading():
    def both(theta, design):
        return {"y": D.Poisson(0.002 * theta["a"]), "noise": D.Normal(0 * theta["a"], 1.0)}

    check(start(RATE, both, stopwise.Variance()), 0.004 / 1.002)


@pytest.mark.parametrize("count", [2, 3, 4])
@pytest.mark.slow_for("4")
def test_several_readings_of_a_nearly_settled_decision(count):
    """Together they are one reading with an sd of 1, which moves the mean by an sd of √½."""
    move = 0.5**0.5

    def readings(theta, design):
        return {f"y{each}": D.Normal(theta["a"], count**0.5) for each in range(count)}

    state = start(LEVEL, readings, Decision(), payoffs=lambda self, t: {"act": t["a"] - 2.5 * move, "wait": 0.0})
    found, unit = refined(state, state.rows, torch.ones(1, 1)), state.objective.unit
    assert unit * float(found.gain) == pytest.approx(move * (stats.norm.pdf(2.5) - 2.5 * stats.norm.sf(2.5)), rel=0.07)


class Tobit(D.Distribution):
    """A user's own outcome with an atom at 0, which can only be sampled."""

    arg_constraints, support = {}, D.constraints.real

    def __init__(self, mean):
        self.centre = mean
        super().__init__(mean.shape, validate_args=False)

    def expand(self, shape, _instance=None):
        return Tobit(self.centre.expand(shape))

    def sample(self, shape=()):
        return D.Normal(self.centre, 0.5).sample(shape).clamp(min=0)

    def log_prob(self, value):
        return D.Normal(self.centre, 0.5).log_prob(value).where(value > 0, torch.special.log_ndtr(-2 * self.centre))


def test_a_users_own_outcome_with_an_atom():
    state = start(LEVEL, lambda t, d: {"y": Tobit(t["a"])}, stopwise.Variance())
    assert one_step_gain(state, [1.0], REFINEMENTS[1]) == pytest.approx(0.655, rel=0.03)


@pytest.mark.parametrize(
    "outcome",
    [
        lambda signal: D.Poisson(30 * signal.exp()),
        lambda signal: D.StudentT(3.0, 2 * signal, 1.0),
        lambda signal: stopwise.Censored(D.Normal(2 * signal, 1.0), low=0.3),
    ],
    ids=["counts", "heavy tails", "censored"],
)
@pytest.mark.parametrize("goal", [Information(), stopwise.Variance()], ids=lambda goal: goal.name)
def test_the_gain_is_smooth_in_the_design(goal, outcome):
    decision_problem = DecisionProblem(
        Model(problem_of(LEVEL, lambda t, d: {"y": outcome(t["a"] * d["x"] / 3)})), Constant(), 3, Grid(300), goal
    )
    state = state_after(decision_problem, [[0.5]], [[30.0 if isinstance(outcome(torch.ones(())), D.Poisson) else 0.5]])
    gains = AcquisitionFunction(state, state.rows, GREEDY_ACCURACY)(torch.linspace(0.5, 1.0, 60)[None, :, None]).gain[0]
    assert (gains.diff() > 0).all() and (gains.diff(2).abs() < 0.004 * gains[1:-1]).all()


@pytest.mark.slow
def test_information_of_interest_in_a_sharp_count_beside_other_readings():
    """Beside the count, the other readings add next to nothing."""
    shifts = stopwise.Choice([0.0, 0.1, 0.5])
    a, b = (np.arange(600)[:, None] + 0.5) / 600, np.array(shifts.values)
    counts = np.arange(2001)[:, None, None]
    joint = stats.binom.pmf(counts, 2000, (a + b + 0.2) / 2).sum(2)
    exact = stats.entropy(joint.sum(0)) + stats.entropy(joint.sum(1)) - stats.entropy(joint.ravel())

    def readings(theta, design):
        total = theta["a"] + theta["b"]
        faint = {"u": D.Exponential(1 + 0.01 * total), "v": D.Poisson(2 + 0.01 * total)}
        return faint | {"y": D.Binomial(2000, (total + 0.2) / 2)}

    state = start({"a": D.Uniform(0.0, 1.0), "b": shifts}, readings, Information(), interest=["a"])
    assert one_step_gain(state, [1.0], REFINEMENTS[1]) == pytest.approx(exact, rel=0.06)


@pytest.mark.parametrize("noise", [0.2, 1.0, 5.0])
def test_a_reading_lowers_the_log_variance_as_conjugacy_says(noise):
    state = start(LEVEL, lambda t, d: {"y": D.Normal(t["a"], noise)}, stopwise.Precision({"a": 1e-3}), nodes=4000)
    state = state_after(state.decision_problem, [[1.0]], [[0.3]])
    hints = AcquisitionFunction(state, state.rows, GREEDY_ACCURACY)(torch.ones(1, 1, 1)).hints[0, 0]
    fall = hints[0] ** 2 * state.terminal.excess.sum()  # the first hint is the root of its share of the distance
    assert float(fall) == pytest.approx(np.log1p(1 / (1 + noise**2)), rel=0.05)
