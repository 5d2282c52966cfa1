"""An evaluation's two checks of the gain estimator: both speak up when it is broken, and neither when it is sound."""

import math

import pytest
import torch
from support import held_out, problem_of, setting_of
from torch.distributions import Bernoulli, Exponential, Gamma, LogNormal, MultivariateNormal, Normal, Poisson, Uniform

import stopwise
from stopwise._utils.shipped import build_option
from stopwise.acquisition.function import AcquisitionFunction
from stopwise.beliefs.grid import Grid
from stopwise.beliefs.particles import Particles
from stopwise.diagnostics import stop_audit
from stopwise.diagnostics.gain_calibration import calibration_warnings, compare_gains
from stopwise.evaluation.held_out import EvaluationSettings, evaluate
from stopwise.evaluation.summary import summary
from stopwise.policy.designers import Greedy, Proposal
from stopwise.policy.policy import Policy
from stopwise.policy.stopping import ByValue
from stopwise.process.episodes import simulate

EARLY, OFF = "stop while one more experiment", "estimate of one experiment's gain is off"
NORMAL = Normal(0.0, 1.0)


@pytest.fixture
def scale_gains(monkeypatch):
    """Breaks the estimator, by multiplying all its gains."""

    def scale(factor):
        sound = AcquisitionFunction._evaluated

        def broken(self, *arguments, **options):
            found = sound(self, *arguments, **options)
            return found._replace(gain=factor * found.gain, score=found.score + (factor - 1) * found.gain)

        monkeypatch.setattr(AcquisitionFunction, "_evaluated", broken)

    return scale


def greedy(problem, goal, cost, belief=None, horizon=4):
    return Policy(Greedy(setting_of(problem, cost, horizon, belief, build_option("goal", goal))), ByValue(), 0)


def warned(result):
    return [phrase for phrase in (EARLY, OFF) if any(phrase in each for each in result["warnings"])]


def line(**attributes):
    designs = {"x": stopwise.Choice([0.3, 1.0])}
    return problem_of({"a": NORMAL}, lambda t, d: {"y": Normal(t["a"] * d["x"], 1.0)}, designs, **attributes)


def line_with_offset():
    designs, prior = {"x": stopwise.Choice([0.3, 1.0])}, {"a": NORMAL, "b": Normal(0.0, 0.5)}
    return problem_of(prior, lambda t, d: {"y": Normal(t["a"] * d["x"] + t["b"], 1.0)}, designs, interest=["a"])


CASES = {
    "information": lambda: greedy(line(), "information", -0.13, Grid(100)),
    "interest": lambda: greedy(line_with_offset(), "information", -0.09, Grid(24)),
    "variance": lambda: greedy(line(), "variance", -0.06, Grid(100)),
    "decision": lambda: greedy(
        line(payoffs=lambda self, theta: {"act": 500 * theta["a"], "wait": 0.0}), "decision", -15, Grid(100)
    ),
    "particles": lambda: greedy(line(), "variance", -0.11, Particles(256), 3),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("factor", "warnings"), [(1, []), (0.3, [EARLY, OFF]), (2, [OFF])])
@pytest.mark.slow_except(
    "1-warnings0-information",
    "0.3-warnings1-information",
    "2-warnings2-information",
    "1-warnings0-variance",
    "0.3-warnings1-decision",
)
def test_a_broken_estimator_is_caught_and_a_sound_one_is_not(case, factor, warnings, scale_gains):
    scale_gains(factor)
    result = held_out(CASES[case](), 100 if case == "particles" else 400).result
    assert warned(result) == warnings
    assert result["false_stop_share"] > 0.1 if factor < 1 else result["false_stop_share"] == 0
    for gains in result["one_step_gain"].values():
        slack = 4 * gains["difference_se"] + 0.05 * gains["realised"]
        assert gains["predicted"] / factor == pytest.approx(gains["realised"], abs=slack)


def test_the_gains_of_a_gaussian_campaign_are_those_in_closed_form():
    """The variance goes from 1 to 1/2, 1/3 and 1/4, and the next experiment would take off only 1/20."""
    result = held_out(greedy(line(), "variance", -0.06, Grid(100), horizon=5), 200).result
    for place, right, experiments in ("run", 1 / 4, 300), ("declined", 1 / 20, 100):
        gains = result["one_step_gain"][place]
        assert [gains["predicted"], gains["realised"], gains["cost"]] == pytest.approx([right, right, -0.06], rel=0.1)
        assert gains["experiments"] == experiments
    assert "one-step gain" in summary(result, "")


def test_gains_are_not_compared_at_a_fixed_truth():
    result = evaluate(CASES["variance"](), EvaluationSettings(50), {"a": 3.0}, with_greedy=False).result
    assert "one_step_gain" not in result and result["audited_stops"] == 5 and not warned(result)


def lifetimes(theta, design):
    return {"life": stopwise.Censored(Exponential(theta["rate"]), high=0.1)}


def rare_counts(theta, design):
    return {"count": Poisson(0.002 * design["x"] * theta["rate"])}


@pytest.mark.parametrize(("times_cost", "share"), [(1.7, 1), (1.1, 0)])
@pytest.mark.parametrize(
    ("likelihood", "goal", "gain"),
    [(lifetimes, "variance", 0.1585), (rare_counts, "variance", 0.004 / 1.002), (rare_counts, "information", 9.19e-4)],
)
def test_an_estimator_that_sees_nothing_does_not_blind_the_audit(
    likelihood, goal, gain, times_cost, share, scale_gains
):
    scale_gains(0)
    policy = greedy(problem_of({"rate": Gamma(2.0, 1.0)}, likelihood), goal, -gain / times_cost, Grid(200), horizon=1)
    result = held_out(policy, 50).result
    assert result["mean_stop"] == 0 and result["false_stop_share"] == share


def lowest_designs(decision_problem, episodes):
    """Histories that run the lowest design to the horizon."""

    def propose(state):
        lowest = -torch.ones(len(state), decision_problem.model.designs.size)
        return Proposal(
            decision_problem.model.designs.from_unit(lowest, decision_problem.model.dtype), torch.ones(len(state))
        )

    return simulate(decision_problem, propose, episodes, "test", 0).history


def audit_after(stages, problem, cost, episodes=100):
    """The audit of a policy that runs the lowest design so many times, and then stops."""
    decision_problem, stage = setting_of(problem, cost, stages + 1, Grid(200)), torch.full((episodes,), stages)
    return stop_audit.audit_stops(
        decision_problem, decision_problem.belief, lowest_designs(decision_problem, episodes), stage, "test"
    )


def peak(theta, design):
    """At its top, one reading gives ½ ln 2 = 0.347 nats."""
    distance = (design["x"] - 0.63) ** 2 + (design["z"] - 0.27) ** 2
    return {"y": Normal(theta["a"] * torch.exp(-distance / 0.05), 1.0)}


@pytest.mark.parametrize(
    ("attributes", "share"), [({}, 1), ({"allowed": lambda self, design, state: design["x"] < 0.4}, 0)]
)
def test_the_audit_finds_its_own_designs_among_those_allowed(attributes, share):
    problem = problem_of({"a": NORMAL}, peak, dict.fromkeys("xz", stopwise.Interval(0, 1)), **attributes)
    assert audit_after(1, problem, -0.15)["false_stop_share"] == share


def test_the_audit_tries_the_problems_proposals():
    def needle(theta, design):
        return {"y": Normal(theta["a"] * (0.01 + ((design["x"] - 0.631).abs() < 1e-5)), 1.0)}

    problem = problem_of({"a": NORMAL}, needle, propose=lambda self, theta, state: [{"x": 0.631}])
    assert audit_after(0, problem, -0.2)["false_stop_share"] == 1


def test_the_audit_takes_the_conditions_of_each_stop():
    """A reading gives 0.347 nats by day, and none by night."""

    class Daylight(stopwise.Problem):
        prior, conditions = {"a": NORMAL}, {"day": Bernoulli(0.5)}

        def likelihood(self, theta, design, state):
            return {"y": Normal(theta["a"] * state["day"], 1.0)}

    audit = audit_after(0, Daylight(), -0.2, episodes=1000)
    assert audit["false_stop_share"] == pytest.approx(0.5, abs=0.15)
    assert audit["false_stop_share_se"] == pytest.approx(0.05, abs=0.005)


@pytest.mark.parametrize(("cost", "share"), [(-0.35, 1), (-0.6, 0)])
def test_a_vector_reading_that_needs_single_precision(cost, share):
    """It gives ½ ln 3 = 0.549 nats."""

    def likelihood(theta, design):
        return {"y": MultivariateNormal(torch.stack([theta["a"], -theta["a"]], -1), torch.eye(2))}

    assert audit_after(0, problem_of({"a": NORMAL}, likelihood), cost)["false_stop_share"] == share


def test_identical_stops_are_audited_once(monkeypatch):
    calls, missed = [], stop_audit._missed
    monkeypatch.setattr(stop_audit, "_missed", lambda *arguments: calls.append(1) or missed(*arguments))
    coin = problem_of({"p": Uniform(0.0, 1.0)}, lambda t, d: {"heads": Bernoulli(t["p"])})
    audit = audit_after(1, coin, -0.05, episodes=500)
    assert (len(calls), audit["audited_stops"], audit["false_stop_share"]) == (2, 50, 1)


@pytest.mark.slow
def test_the_error_of_one_run_of_particles_is_not_taken_for_a_gain():
    """The second reading takes 1/66 off the variance of `a`, which only just pays. Few particles may say far more."""
    prior, designs = dict.fromkeys("abcde", NORMAL), {"x": stopwise.Choice([0])}
    problem = problem_of(prior, lambda t, d: {"y": Normal(sum(t.values()), 1.0)}, designs, interest=["a"])
    decision_problem = setting_of(problem, -0.0135, 2, Particles(128), build_option("goal", "variance"))
    history, stage = lowest_designs(decision_problem, 30), torch.ones(30, dtype=torch.long)
    audits = [
        stop_audit.audit_stops(decision_problem, decision_problem.belief, history, stage, f"test/{seed}")
        for seed in range(10)
    ]
    assert sum(audit["false_stop_share"] for audit in audits) < 0.5  # at most one of the 30 stops


@pytest.mark.parametrize(
    "realised",
    [Bernoulli(0.002), Bernoulli(0.03), LogNormal(-3.0, 1.5), torch.distributions.Chi2(1.0)],
    ids=lambda each: type(each).__name__,
)
@pytest.mark.parametrize("episodes", [1, 16, 100, 1000])
def test_skewed_and_rare_gains_raise_few_false_alarms(realised, episodes):
    torch.manual_seed(0)
    predicted, counted = realised.mean.expand(episodes, 1), torch.ones(episodes, 1, dtype=torch.bool)
    runs = (compare_gains(predicted, each, 0 * predicted, counted, 1.0) for each in realised.sample((300, episodes, 1)))
    assert sum(bool(calibration_warnings({"run": each})) for each in runs) <= math.ceil(0.02 * 300)
