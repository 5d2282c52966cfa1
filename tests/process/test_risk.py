"""The risk limit, against posteriors in closed form."""

import json
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import held_out, problem_of, setting_of, state_after
from torch.distributions import Bernoulli, Beta, Normal, Uniform

import stopwise
from stopwise.beliefs.gaussian import Gaussian
from stopwise.beliefs.grid import Grid
from stopwise.beliefs.independent import Independent
from stopwise.beliefs.particles import Particles
from stopwise.evaluation.summary import summary
from stopwise.process.state import State


class Load(stopwise.Problem):
    """A larger load tells more about the strain for each unit, and is unsafe where the strain passes `most`."""

    prior = {"strain": Normal(1.0, 1.0)}
    designs = {"load": stopwise.Interval(0.5, 5.0)}
    max_risk, most = 0.1, 2.0

    def likelihood(self, theta, design, state):
        return {"reading": Normal(theta["strain"] * design["load"], 1.0)}

    def unsafe(self, theta, design, state):
        return theta["strain"] * design["load"] > self.most


class Weighted(Load):
    conditions = {"weight": Uniform(0.5, 1.5)}

    def unsafe(self, theta, design, state):
        return theta["strain"] * design["load"] * state["weight"] > self.most


def variant(**members):
    return type("Load", (Load,), members)()


def true_risk(load, loads=(), readings=()):
    precision = 1 + np.sum(np.square(loads), -1)
    mean = (1 + np.sum(np.multiply(loads, readings), -1)) / precision
    return stats.norm.sf(2 / np.asarray(load), mean, precision**-0.5)


def greedy(problem, **options):
    return stopwise.train(problem, **{"method": "greedy", "horizon": 6, "cost": -0.01, "progress": False} | options)


@pytest.fixture(scope="module")
def policy():
    return greedy(Load())


@pytest.mark.slow_except("auto")
@pytest.mark.parametrize("belief", ["auto", "grid", {"grid": 3}, {"particles": 8}], ids=str)
def test_the_advised_design_lies_on_the_limit_whatever_the_belief(belief):
    loads, readings = np.array([[0.8, 1.0], [0.8, 2.0]]), np.array([[0.2, 1.9], [1.0, 1.1]])
    decision = greedy(Load(), belief=belief).decide(loads[..., None], readings[..., None])
    assert true_risk(decision.design[:, 0].numpy(), loads, readings) == pytest.approx(0.1, abs=0.003)


@pytest.fixture(scope="module")
def two_arms():
    """The risk of arm x is the chance that its rate is over 0.5, under a beta posterior."""
    problem = problem_of(
        {"a": Beta(1.0, 2.0), "b": Beta(1.0, 2.0)},
        lambda t, d: {"y": Bernoulli(torch.where(d["x"] > 0, t["b"], t["a"]))},
        {"x": stopwise.Choice([0, 1])},
        unsafe=lambda self, theta, design, state: torch.where(design["x"] > 0, theta["b"], theta["a"]) > 0.5,
        max_risk=0.3,
    )
    return [setting_of(problem, horizon=9, belief=belief) for belief in (Grid(24), Independent(40), Particles(512))]


@settings(max_examples=8)
@given(st.lists(st.tuples(st.integers(0, 1), st.integers(0, 1)), min_size=1, max_size=8), st.integers(0, 2))
def test_risks_match_a_beta_posterior(two_arms, rows, belief):
    state = state_after(two_arms[belief], [[[x] for x, _ in rows]], [[[y] for _, y in rows]])
    truth = np.array([stats.beta.sf(0.5, 1 + rows.count((x, 1)), 2 + rows.count((x, 0))) for x in (0, 1)])
    arms = torch.tensor([[[0.0], [1.0]]])
    assert state.constraints.risks(arms, state.rows)[0].numpy() == pytest.approx(truth, abs=0.003)
    clear = np.abs(truth - 0.3) > 0.003
    assert (state.constraints.permit(arms, state.rows)[0].numpy() == (truth <= 0.3))[clear].all()


@pytest.mark.slow_except("Gaussian")
@pytest.mark.parametrize("belief", [Gaussian(), Particles(64)], ids=lambda each: type(each).__name__)
def test_risks_with_many_parameters(belief):
    problem = problem_of(
        {"w": Normal(torch.zeros(6), 1.0)},
        lambda t, d: {"y": Normal(t["w"][..., 0] + d["x"] * t["w"][..., 1:].sum(-1), 0.5)},
        unsafe=lambda self, theta, design, state: design["x"] * theta["w"].sum(-1) > 1,
        max_risk=0.2,
    )
    xs, ys = np.array([0.2, 1.0]), np.array([0.4, 1.2])
    features = np.column_stack([np.ones(2), *[xs] * 5])
    covariance = np.linalg.inv(np.eye(6) + 4 * features.T @ features)
    truth = stats.norm.sf(1 / 0.7, (covariance @ features.T @ (4 * ys)).sum(), math.sqrt(covariance.sum()))
    state = state_after(setting_of(problem, belief=belief), xs[None, :, None], ys[None, :, None])
    assert float(state.constraints.risks(torch.tensor([[[0.7]]]), state.rows)) == pytest.approx(truth, abs=0.005)


@pytest.mark.slow
def test_a_mode_that_few_particles_lose_still_counts():
    """The readings fix the size of `a`, and its prior puts 0.31 on the harmful sign."""
    problem = problem_of(
        {"a": Normal(0.4, 1.0)},
        lambda t, d: {"y": Normal(t["a"].abs(), 0.02)},
        unsafe=lambda self, theta, design, state: (theta["a"] < 0) & (design["x"] > 0.5),
        max_risk=0.25,
    )
    state = state_after(setting_of(problem, belief=Particles(8)), [[[0.1]] * 2], [[[1.0]] * 2])
    risk = float(state.constraints.risks(torch.tensor([[[0.9]]]), state.rows))
    assert risk == pytest.approx(1 / (1 + math.exp(0.8)), abs=0.01)


def test_a_risk_exactly_on_the_limit_is_allowed():
    problem = problem_of(
        {"k": stopwise.Choice([1, 2, 3, 4, 5])},
        lambda t, d: {"y": Normal(t["k"] * d["x"], 1.0)},
        {"x": stopwise.Choice([1, 2, 3, 4])},
        unsafe=lambda self, theta, design, state: design["x"] > theta["k"],
        max_risk=0.4,
    )
    assert stopwise.Campaign(greedy(problem)).ask().design == {"x": 3}


@pytest.mark.slow_except("greedy")
@pytest.mark.parametrize(
    "options",
    [
        pytest.param({}, id="greedy"),
        pytest.param({"belief": {"grid": 4}}, id="coarse"),
        pytest.param({"method": "random"}, id="random"),
        pytest.param({"method": "tuned", "iterations": 2, "episodes": 16, "batch": 2}, id="tuned in batches"),
        pytest.param({"method": "paper", "iterations": 1, "episodes": 16}, id="paper"),
        pytest.param({"delay": 1, "goal": stopwise.Variance({"strain": 1.0})}, id="delay"),
    ],
)
def test_simulated_experiments_keep_the_limit_and_the_unsafe_ones_are_counted(options):
    evaluation = held_out(greedy(Load(), horizon=3, **options), 30)
    episodes, stops = evaluation.episodes, evaluation.stage.numpy()
    loads, readings = episodes.designs[..., 0].numpy(), episodes.observations[..., 0].numpy()
    for stage in range(3):
        known = (stage - options.get("delay", 0)) // options.get("batch", 1) * options.get("batch", 1)
        risks = true_risk(loads[:, stage], loads[:, : max(known, 0)], readings[:, : max(known, 0)])
        assert (risks[stage < stops] <= 0.11).all()
    unsafe = ((evaluation.scores.theta["strain"].numpy() * loads > 2) & (np.arange(3) < stops[:, None])).sum(1)
    assert evaluation.result["unsafe_experiments"] == pytest.approx(unsafe.mean())
    assert evaluation.result["any_unsafe_share"] == pytest.approx((unsafe > 0).mean())
    assert "truly unsafe" in summary(evaluation.result, "")


@pytest.mark.slow
def test_the_audits_ignore_unsafe_designs():
    """A load of 5 would gain 1.6 nats, but the safe ones gain at most 0.29, which is less than they cost."""
    policy = greedy(Load(), cost=-0.4)
    result, advice = held_out(policy, 20).result, stopwise.Campaign(policy).ask()
    assert result["mean_stop"] == 0 and result["audited_stops"] and result["false_stop_share"] == 0
    assert advice.stop and not advice.warnings


def test_advice_shows_risks_that_pending_rows_leave_alone(policy):
    campaign = stopwise.Campaign(policy)
    campaign.tell(load=0.8, reading=0.5)
    campaign.tell(load=1.0, reading="pending")
    advice = campaign.ask(2)
    loads = [each["load"] for each in advice.designs]
    assert true_risk(loads, [0.8], [0.5]) == pytest.approx([0.1, 0.1], abs=0.002)
    assert advice.risks == pytest.approx([0.1, 0.1], abs=0.002) and advice.risk == advice.risks[0] <= 0.1
    assert json.loads(json.dumps(advice.as_dict()))["risk"] == advice.risk


def test_a_campaign_stops_when_nothing_is_safe_and_warns_of_rows_over_the_limit(policy):
    campaign = stopwise.Campaign(policy)
    campaign.tell(load=0.8, reading=2.9)
    campaign.tell(load=3.0, reading=12.0)
    with pytest.warns(stopwise.StopwiseWarning, match="row 2: the design has a risk over max_risk = 0.1"):
        advice = campaign.ask()
    assert advice.stop and advice.risk is None and "over max_risk = 0.1" in advice.reason
    least = float(advice.reason.split()[-1].rstrip(")"))
    assert least == pytest.approx(true_risk(0.5, [0.8, 3.0], [2.9, 12.0]), abs=0.002)


@pytest.mark.slow
def test_a_batch_is_judged_without_its_own_readings_and_rows_past_the_horizon_are_judged_too():
    campaign = stopwise.Campaign(greedy(Load(), horizon=2, batch=2))
    for reading in 2.9, 2.5, 2.7:
        campaign.tell(load=0.87, reading=reading)
    assert true_risk(0.87, [0.87], [2.9]) > 0.2
    with pytest.warns(stopwise.StopwiseWarning, match=r"campaign, row 3: the design has a risk over"):
        campaign.ask()


@pytest.mark.slow
def test_allowed_and_the_limit_both_hold():
    campaign = stopwise.Campaign(greedy(variant(allowed=lambda self, design, state: design["load"] < 0.7)))
    assert campaign.ask().design["load"] == pytest.approx(0.7, abs=0.005)
    with pytest.warns(stopwise.StopwiseWarning, match="the risk of every allowed design .* stops at once"):
        policy = greedy(variant(allowed=lambda self, design, state: design["load"] > 2))
    assert "max_risk" in stopwise.Campaign(policy).ask().reason


@pytest.mark.slow
def test_a_condition_moves_the_limit_and_an_unknown_one_is_averaged_over():
    campaign = stopwise.Campaign(greedy(Weighted()))
    assert true_risk(1.4 * campaign.ask(weight=1.4).design["load"]) == pytest.approx(0.1, abs=0.002)
    with pytest.warns(stopwise.StopwiseWarning, match="depends on weight"):
        advice = campaign.ask(2)
    risks = [true_risk(each["load"] * np.linspace(0.5, 1.5, 201)).mean() for each in advice.designs]
    assert len(risks) == 2 and max(risks) <= 0.1 and advice.risks == pytest.approx(risks, abs=0.003)


@pytest.mark.slow
def test_the_search_follows_the_limit_in_two_dimensions():
    """The risk limits x + 2 y to 0.877, and on that line x y is largest at x = 2 y."""
    problem = problem_of(
        {"a": Normal(1.0, 1.0)},
        lambda t, d: {"reading": Normal(20 * t["a"] * d["x"] * d["y"], 1.0)},
        {"x": stopwise.Interval(0.0, 3.0), "y": stopwise.Interval(0.0, 3.0)},
        unsafe=lambda self, theta, design, state: theta["a"] * (design["x"] + 2 * design["y"]) > 2,
        max_risk=0.1,
    )
    x, y = stopwise.Campaign(greedy(problem)).ask().design.values()
    assert true_risk(x + 2 * y) <= 0.101 and x * y == pytest.approx((2 / stats.norm.isf(0.1, 1)) ** 2 / 8, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["greedy", "exact"])
def test_a_reward_does_not_lure_a_policy_over_the_limit(method):
    """The bold arm always earns more, and is safe once successes have made a low rate unlikely."""
    problem = problem_of(
        {"p": Beta(1.0, 1.0)},
        lambda t, d: {"y": Bernoulli(t["p"])},
        {"x": stopwise.Choice([0, 1])},
        reward=lambda self, theta, design, state: theta["p"] * (1 + design["x"]),
        unsafe=lambda self, theta, design, state: (design["x"] > 0) & (theta["p"] < 0.5),
        max_risk=0.3,
    )
    policy = greedy(problem, method=method, goal="reward", horizon=4)
    decision = policy.decide([[[0], [0]]] * 3, [[[0], [0]], [[0], [1]], [[1], [1]]])
    assert decision.design[:, 0].tolist() == [0, 0, 1]  # The bold arm's risks are 7/8, 1/2 and 1/8.


@pytest.mark.slow
def test_earlier_rows_count_towards_the_risk_and_a_forecast_runs(tmp_path):
    (tmp_path / "earlier.csv").write_text("load,reading\n2,1\n")
    campaign = stopwise.Campaign(greedy(Load(), belief={"particles": 64}, earlier=tmp_path / "earlier.csv", horizon=3))
    assert true_risk(campaign.ask().design["load"], [2.0], [1.0]) == pytest.approx(0.1, abs=0.003)
    assert campaign.forecast().median == 3


def test_a_decision_ignores_the_other_histories_in_a_call(policy):
    loads, readings = [[[0.8]], [[0.6]], [[0.8]]], [[[0.1]], [[1.5]], [[0.1]]]
    together = policy.decide(loads, readings).design
    assert torch.equal(together[0], together[2]) and torch.equal(together[1], policy.decide([[0.6]], [[1.5]]).design)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        *[({"max_risk": each}, "max_risk=.* at least 0 and at most 1") for each in (-0.1, 25, math.nan, "0.1", True)],
        ({"max_risk": None}, "Load.unsafe .* needs a limit: set max_risk"),
        ({"unsafe": lambda self, theta, design, state: theta["strain"].sigmoid()}, "must return True or False"),
        ({"unsafe": lambda self, theta, design, state: theta["strain"] > theta["strain"].mean()}, "another answer"),
        ({"unsafe": lambda self, theta, design, state: theta["stress"] > 1}, "That name is unknown"),
    ],
)
def test_faults_are_named_before_training(members, message):
    with pytest.raises(stopwise.StopwiseError, match=message):
        greedy(variant(**members))


def test_an_attribute_that_only_shares_the_name_limits_nothing():
    with pytest.warns(stopwise.StopwiseWarning, match="`max_risk` limits nothing"):
        decision_problem = setting_of(variant(unsafe=stopwise.Problem.unsafe, max_risk="high"))
    assert not State(decision_problem, 1, seed=0).constraints.exist


@pytest.mark.parametrize(
    ("members", "message"),
    [({"max_risk": 0.11}, "max_risk': 0.1} and are now"), ({"most": 2.02}, "`unsafe` gives other values")],
)
def test_a_saved_policy_notices_a_change(members, message, policy, tmp_path):
    policy.save(tmp_path)
    stopwise.load_policy(tmp_path, problem=variant())
    with pytest.raises(stopwise.StopwiseError, match=message):
        stopwise.load_policy(tmp_path, problem=variant(**members))
