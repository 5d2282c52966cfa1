"""Missing readings and limits, against closed forms and quadrature."""

import math
import warnings

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from support import held_out, one_step_gain, problem_of, setting_of, state_after
from torch import distributions as D

import stopwise
from stopwise import Censored, StopwiseError, StopwiseWarning

STANDARD = {"a": D.Normal(0.0, 1.0)}
TWO = problem_of(STANDARD, lambda t, d: {"u": D.Normal(t["a"] * d["x"], 0.3), "v": D.Normal(t["a"], 0.5)})
NODES = np.linspace(-7, 7, 14_001)


def moments(likelihood):
    weights = stats.norm.pdf(NODES) * likelihood
    mean = np.average(NODES, weights=weights)
    return mean, math.sqrt(np.average((NODES - mean) ** 2, weights=weights))


def summary(posterior):
    return float(posterior.mean["a"]), float(posterior.sd["a"])


@pytest.mark.parametrize(
    "observations",
    [[[0.4, math.nan]], [[0.4, None]], [["0.4", "NA"]], [[0.4, ""]], np.ma.array([[0.4, 0.0]], mask=[[0, 1]])],
)
def test_a_missing_reading_is_left_out_with_one_warning(observations):
    with pytest.warns(StopwiseWarning, match="missing reading is left out") as caught:
        found = stopwise.posterior(TWO, [[1.0]], observations)
    assert len(caught) == 1 and summary(found) == pytest.approx((0.4 / 1.09, 0.3 / 1.09**0.5), abs=1e-3)


@pytest.mark.parametrize(
    ("outcome", "reading", "chance"),
    [
        (lambda a: D.Normal(a, 0.5), "<0.05", lambda a: stats.norm.cdf(0.05, a, 0.5)),
        (lambda a: D.Normal(a, 0.1), "> 2.5", lambda a: stats.norm.sf(2.5, a, 0.1)),
        (lambda a: D.LogNormal(a, 0.5), "<0.5", lambda a: stats.norm.cdf(math.log(0.5), a, 0.5)),
        (lambda a: D.StudentT(3.0, a, 0.5), "≥1", lambda a: stats.t.sf(1, 3, a, 0.5)),
        (lambda a: D.Gamma(2.0, a.exp()), ">3", lambda a: stats.gamma.sf(3, 2, scale=np.exp(-a))),
        (lambda a: D.Weibull(a.exp(), 2.0), ">2", lambda a: stats.weibull_min.sf(2, 2, scale=np.exp(a))),
        (lambda a: D.Beta(a.exp(), 2.0), "<0.2", lambda a: stats.beta.cdf(0.2, np.exp(a), 2)),
        (lambda a: D.Poisson(3 * a.exp()), "<3", lambda a: stats.poisson.cdf(2, 3 * np.exp(a))),
        (lambda a: D.Poisson(3 * a.exp()), "<=3", lambda a: stats.poisson.cdf(3, 3 * np.exp(a))),
        (lambda a: D.Binomial(10, logits=a), ">7", lambda a: stats.binom.sf(7, 10, 1 / (1 + np.exp(-a)))),
        (lambda a: Censored(D.Normal(a, 0.5), low=0.7), "<0.7", lambda a: stats.norm.cdf(0.7, a, 0.5)),
        (lambda a: Censored(D.Normal(a, 0.5), low=0.7), 0.7, lambda a: stats.norm.cdf(0.7, a, 0.5)),
        (lambda a: Censored(D.Normal(a, 0.5), low=0.7), 0.8, lambda a: stats.norm.pdf(0.8, a, 0.5)),
        (lambda a: Censored(D.Normal(a, 0.5), high=1), 1, lambda a: stats.norm.sf(1, a, 0.5)),
        (lambda a: Censored(D.Poisson(3 * a.exp()), high=5), ">5", lambda a: stats.poisson.sf(5, 3 * np.exp(a))),
        (
            lambda a: D.TransformedDistribution(D.Exponential(a.exp()), D.AffineTransform(1.0, -2.0)),
            "<-1",
            lambda a: np.exp(-np.exp(a)),
        ),
    ],
)
def test_a_limit(outcome, reading, chance):
    found = stopwise.posterior(problem_of(STANDARD, lambda t, d: {"y": outcome(t["a"])}), [[0.5]], [[reading]])
    assert summary(found) == pytest.approx(moments(chance(NODES)), abs=3e-3)


@pytest.mark.parametrize("tie", [None, 0.6])
@pytest.mark.usefixtures("approximate")
def test_a_vector_with_one_entry_missing(tie):
    def likelihood(theta, design):
        mean = theta["a"][..., None] * theta["a"].new_tensor([1.0, 2.0, 3.0])
        if tie is None:
            return {"y": D.Independent(D.Normal(mean, 1.0), 1)}
        return {"y": D.MultivariateNormal(mean, (tie + (1 - tie) * torch.eye(3)).to(mean))}

    with pytest.warns(StopwiseWarning, match="missing"):
        found = stopwise.posterior(problem_of(STANDARD, likelihood), [[0.5]], [[0.5, None, 2.0]])
    noise = stats.multivariate_normal(cov=[[1, tie or 0], [tie or 0, 1]])
    assert summary(found) == pytest.approx(moments(noise.pdf([0.5, 2.0] - NODES[:, None] * [1, 3])), abs=1e-3)


def test_what_cannot_be_known_in_part_is_refused():
    shares = problem_of(STANDARD, lambda t, d: {"y": D.Dirichlet(t["a"].exp()[..., None].expand(*t["a"].shape, 2))})
    with pytest.raises(StopwiseError, match="tied together"), warnings.catch_warnings(action="ignore"):
        stopwise.posterior(shares, [[0.5]], [[0.5, None]])
    with pytest.raises(StopwiseError, match="needs the outcome's `cdf`"):
        stopwise.posterior(problem_of(STANDARD, lambda t, d: {"y": D.VonMises(t["a"], 2.0)}), [[0.5]], [["<1"]])


@pytest.mark.usefixtures("approximate")
def test_gaps_in_a_long_history_on_particles():
    def likelihood(theta, design):
        return {"y": D.Normal(theta["a"][..., 0] + theta["a"][..., 1] * design["x"], 1.0)}

    readings = [[0.5], [None], ["<0"], [0.1]] * 12
    with pytest.warns(StopwiseWarning, match="missing"):
        found = stopwise.posterior(problem_of({"a": D.Normal(torch.zeros(2), 1.0)}, likelihood), [[0.0]] * 48, readings)
    exact = moments((stats.norm.pdf(0.5, NODES) * stats.norm.pdf(0.1, NODES) * stats.norm.cdf(0, NODES)) ** 12)
    assert (float(found.mean["a"][0]), float(found.sd["a"][0])) == pytest.approx(exact, abs=0.01)


class Probe(stopwise.Problem):
    prior = {"place": D.Uniform(0.0, 10.0)}
    designs = {"step": stopwise.Interval(-2, 2)}
    initial_state = {"position": 5.0}

    def advance(self, state, design):
        return {"position": state["position"] + design["step"]}

    def likelihood(self, theta, design, state):
        return {"y": D.Normal(theta["place"] - state["position"] - design["step"], 0.2)}


@pytest.mark.parametrize("method", ["greedy", "paper"])
def test_a_failed_row_keeps_its_cost_and_its_move(tmp_path, method):
    policy = stopwise.train(Probe(), cost=-0.1, method=method, iterations=1, episodes=8, progress=False)
    campaign = stopwise.Campaign(policy, tmp_path / "m.csv")
    campaign.tell(step=2, y=None, note="jammed")
    campaign.tell(step=1, y=0.5)
    with pytest.warns(StopwiseWarning, match="row 2: a missing reading") as caught:
        advice = campaign.ask()
    assert (tmp_path / "m.csv").read_text() == "step,y,note\n2,NA,jammed\n1,0.5,\n" and len(caught) == 1
    assert (advice.stage, advice.cost) == (2, -0.2) and math.isfinite(advice.expected_gain)
    assert float(advice.posterior.mean["place"]) == pytest.approx(8.5, abs=1e-3)


def test_a_slip_is_caught_beside_a_gap_and_in_a_limit():
    campaign = stopwise.Campaign(stopwise.train(TWO, horizon=6, method="greedy", progress=False))
    for u, v in (0.4, 0.3), (0.5, 0.5), (40.0, None), (None, "<-30"), (0.3, ">-30"):
        campaign.tell(x=1, u=u, v=v)
    with pytest.warns(StopwiseWarning):
        advice = campaign.ask()
    assert any(
        "rows 3 and 4" in note and "left out of the posterior and the advice" in note for note in advice.warnings
    )
    precision = 1 + 3 / 0.09 + 2 / 0.25
    assert summary(advice.posterior) == pytest.approx(
        ((1.2 / 0.09 + 0.8 / 0.25) / precision, precision**-0.5), abs=3e-3
    )


def censored_information(x):
    """I(y; a) for y = max(Normal(a + x, 0.5), 1), by quadrature."""
    spread = math.sqrt(1.25)

    def entropy(mean, sd):
        atom = stats.norm.cdf(1, mean, sd)
        edge = (1 - mean) / sd
        above = stats.norm.sf(edge) * math.log(sd * math.sqrt(2 * math.pi * math.e)) + edge * stats.norm.pdf(edge) / 2
        return above - atom * math.log(max(atom, 1e-300))

    return entropy(x, spread) - integrate.quad(lambda a: stats.norm.pdf(a) * entropy(a + x, 0.5), -7, 7)[0]


@pytest.mark.slow
def test_training_plans_for_a_detection_limit():
    def likelihood(theta, design):
        return {"y": Censored(D.Normal(theta["a"] + design["x"], 0.5), low=1.0)}

    problem = problem_of(STANDARD, likelihood, {"x": stopwise.Interval(-2, 4)})
    for x in -1.0, 1.0, 3.0:
        found = one_step_gain(state_after(setting_of(problem), [], []), [x])
        assert found == pytest.approx(censored_information(x), abs=0.015)
    best = max(censored_information(x) - 0.02 * (x + 2) ** 2 for x in np.linspace(0, 3, 31))
    policy = stopwise.train(problem, horizon=1, cost=lambda d, s: -0.02 * (d["x"] + 2) ** 2, progress=False)
    result = held_out(policy, 4000).result
    assert result["utility"] == pytest.approx(best, abs=0.005 + 3 * result["utility_se"])
