"""Payoffs that read the final state, against closed forms."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from support import Launch, held_out, setting_of, standard_error, state_after
from torch.distributions import Bernoulli, Normal, Uniform

import stopwise
from stopwise.acquisition.function import evaluate_design
from stopwise.acquisition.presets import CRITIC_ACCURACY, FINALIST_ACCURACY, REFINEMENTS
from stopwise.beliefs.gaussian import Gaussian
from stopwise.beliefs.grid import Grid
from stopwise.diagnostics.nested_simulation import Budget, nested_simulation
from stopwise.evaluation.held_out import EvaluationSettings, evaluate
from stopwise.goals.decision import Decision
from stopwise.model.arrays import as_history
from stopwise.policy.policy import controller_of
from stopwise.process.state import Experiment, State, start

MEAN, SD = 0.2, 0.5


class Submission(stopwise.Problem):
    """A treatment earns its effect if a z-test on all the readings passes."""

    prior = {"effect": Normal(MEAN, SD)}
    initial_state = {"total": 0.0}
    critical = 1.96

    def likelihood(self, theta, design, state):
        return {"response": Normal(theta["effect"], 1.0)}

    def remember(self, state, outcome):
        return {"total": state["total"] + outcome["response"]}

    def payoffs(self, theta, state):
        return {"submit": (state["total"] > self.critical * state["stage"] ** 0.5) * theta["effect"]}


class WithFee(Submission):
    """Before any data, withdrawing is best whatever the effect."""

    def payoffs(self, theta, state):
        return {"submit": super().payoffs(theta, state)["submit"] - 0.05, "withdraw": 0.0}


def with_payoffs(payoffs, base=Submission, **members):
    return type("Toy", (base,), {"payoffs": lambda self, theta, state: payoffs(theta, state), **members})()


def expected_payoff(total, stage, more):
    """That of `Submission`, if it stops after `more` further readings."""
    variance = 1 / (SD**-2 + stage)
    mean = variance * (MEAN / SD**2 + total)
    if not more:
        return mean * (total > 1.96 * stage**0.5)
    sd = (more + more**2 * variance) ** 0.5
    score = (total + more * mean - 1.96 * (stage + more) ** 0.5) / sd
    return mean * stats.norm.cdf(score) + more * variance / sd * stats.norm.pdf(score)


def readings_with(totals, stage):
    return np.zeros((len(totals), stage, 0)), np.repeat(np.array(totals)[:, None, None] / stage, stage, 1)


def greedy(problem, **options):
    options = {"goal": "decision", "method": "greedy", "horizon": 6, "cost": -0.002} | options
    return stopwise.train(problem, progress=False, **options)


def gains(state, accuracy=CRITIC_ACCURACY, design=()):
    designs = torch.tensor([design]).float().expand(len(state), -1)
    return state.objective.unit * evaluate_design(state, designs, accuracy).gain[:, 0].numpy()


@pytest.fixture(scope="module")
def submission():
    return setting_of(Submission(), horizon=6, belief=Gaussian(), goal=Decision())


@pytest.mark.parametrize("belief", [Gaussian(), Grid(200)], ids=["gaussian", "grid"])
def test_the_gain_is_right_on_both_sides_of_a_threshold(belief):
    totals = np.random.default_rng(0).uniform(0, 7, 40)
    state = state_after(setting_of(Submission(), horizon=6, belief=belief, goal=Decision()), *readings_with(totals, 4))
    now = expected_payoff(totals, 4, 0)
    exact = expected_payoff(totals, 4, 1) - now
    assert exact.min() < -0.1 and exact.max() > 0.1
    assert state.objective.earned(state.terminal.value).numpy() == pytest.approx(now, abs=1e-4)
    assert gains(state) == pytest.approx(exact, abs=1e-3)
    assert gains(state.take(torch.arange(3)), REFINEMENTS[0]) == pytest.approx(exact[:3], abs=5e-5)
    assert gains(state.take(torch.tensor([7]))) == pytest.approx(gains(state)[7:8], abs=1e-5)


@pytest.mark.parametrize(
    ("count", "passes", "chance", "tolerance"),
    [
        (2, lambda y: y[0] - y[1] > 0.5, stats.norm.sf(0.5, 0, 2**0.5), 2e-3),
        (2, lambda y: y[0] > 0.5, stats.norm.sf(0.5, MEAN, (1 + SD**2) ** 0.5), 2e-3),
        (2, lambda y: (y[0] > MEAN) & (y[1] > MEAN), 0.25 + math.asin(SD**2 / (1 + SD**2)) / (2 * math.pi), 2e-3),
        (3, lambda y: y[0] + y[1] + y[2] > 1, stats.norm.sf(1, 3 * MEAN, (3 + 9 * SD**2) ** 0.5), 0.03),
    ],
    ids=["difference", "first", "both", "three"],
)
def test_a_rule_on_several_outcomes(count, passes, chance, tolerance):
    names = [f"y{place}" for place in range(count)]
    problem = with_payoffs(
        lambda theta, state: {"submit": state["passed"]},
        initial_state={"passed": 0.0},
        likelihood=lambda self, theta, design, state: {name: Normal(theta["effect"], 1.0) for name in names},
        remember=lambda self, state, outcome: {"passed": passes(list(outcome.values()))},
    )
    state = state_after(setting_of(problem, horizon=1, belief=Gaussian(), goal=Decision()), [], [])
    assert gains(state) == pytest.approx([chance], abs=tolerance)


def test_a_rule_on_a_censored_reading():
    def likelihood(self, theta, design, state):
        return {"response": stopwise.Censored(Normal(theta["effect"], 1.0), low=0.0)}

    state = state_after(setting_of(with_payoffs(Submission().payoffs, likelihood=likelihood), goal=Decision()), [], [])
    assert gains(state, FINALIST_ACCURACY) == pytest.approx([expected_payoff(0, 0, 1)], rel=0.1)


def test_payoffs_may_read_the_stage_and_the_designs():
    """A stored 0.3 is no more than 0.3, as it is in the problem's other hooks."""
    problem = with_payoffs(
        lambda theta, state: {"submit": (state["dose"] <= 0.3) * state["dose"] * theta["rate"] - 0.01 * state["stage"]},
        stopwise.Problem,
        prior={"rate": Uniform(0.0, 1.0)},
        designs={"dose": stopwise.Choice([0.1, 0.3, 0.5])},
        initial_state={"dose": 0.0},
        likelihood=lambda self, theta, design, state: {"cured": Bernoulli(theta["rate"])},
        advance=lambda self, state, design: {"dose": design["dose"]},
    )
    state = state_after(setting_of(problem, goal=Decision()), [], [])
    found = [gains(state, design=[dose])[0] for dose in (0.1, 0.3, 0.5)]
    assert found == pytest.approx([0.04, 0.14, -0.01], abs=1e-4)


def test_payoffs_that_ignore_their_state_are_an_ordinary_decision():
    problem = with_payoffs(lambda theta, state: Launch().payoffs(theta), Launch)
    own, usual = (state_after(setting_of(each, goal=Decision()), [], []) for each in (problem, Launch()))
    assert own.objective.rule is None and gains(own) == gains(usual)


def test_the_unit_is_positive_where_experiments_can_only_lose():
    problem = with_payoffs(lambda theta, state: {"sell": 500.0 * (state["total"] > -1)})
    state = state_after(setting_of(problem, goal=Decision()), [], [])
    assert state.objective.unit == 500
    assert gains(state) == pytest.approx([-500 * stats.norm.cdf(-1, MEAN, (1 + SD**2) ** 0.5)], rel=2e-3)


@pytest.mark.parametrize(
    ("payoffs", "message"),
    [
        (lambda theta, state: {"submit": theta["effect"]}, "nothing to decide"),
        (lambda theta, state: {"submit": state["total"] / state["stage"]}, "nan at stage 0.*guard any division"),
        (lambda theta, state: {"submit": 1 / state["stage"]}, "guard any division"),
        (lambda theta, state: {"submit": state["total"].log1p()}, "nan at stage 1, with effect=.*total=-"),
        (lambda theta, state: {"submit": state["total"] - state["total"].mean()}, "shape of its batch"),
        (lambda theta, state: {"submit": state["sum"]}, "name is unknown"),
        (lambda theta, state: {f"action_{state['stage']}": 0.0}, "same ones at every stage"),
    ],
)
def test_faulty_payoffs_are_named(payoffs, message):
    with pytest.raises(stopwise.StopwiseError, match=message):
        greedy(with_payoffs(payoffs))


def test_a_condition_is_not_in_the_final_state():
    with pytest.raises(stopwise.StopwiseError, match="reads the condition 'age'"):
        greedy(with_payoffs(lambda theta, state: {"submit": state["age"]}, conditions={"age": Uniform(0.0, 1.0)}))


def test_a_rule_that_never_passes_gets_a_warning():
    with pytest.warns(stopwise.StopwiseWarning, match="same payoffs in every state"):
        assert greedy(with_payoffs(lambda theta, state: {"submit": state["total"] > 1e3})).decide([], []).stop


def test_the_audits_simulation_follows_the_state(submission):
    torch.manual_seed(0)
    for total in 3.5, 4.2:
        state = state_after(submission, *readings_with([total], 4))
        found = nested_simulation(state.model, state).gains(torch.zeros(1, 0), Budget(256, 1024, 64), 8)[:, 0]
        exact = expected_payoff(total, 4, 1) - expected_payoff(total, 4, 0)
        assert state.objective.unit * float(found.mean()) == pytest.approx(exact, abs=0.02)


def test_the_action_follows_the_verdict(tmp_path):
    policy = greedy(WithFee(), cost=0.0)
    decision = policy.decide(*readings_with([3.8, 4.0], 4))
    assert decision.action.tolist() == [1, 0]
    assert decision.stop.tolist() == [False, True]  # One more reading is free, but the test might then fail.
    campaign = stopwise.Campaign(policy, tmp_path / "readings.csv")
    campaign.tell(response=2.1)
    advice = campaign.ask()
    assert (advice.stop, advice.action) == (True, "submit") and advice.expected_gain < 0 and not advice.warnings
    assert advice.expected_payoff == pytest.approx(expected_payoff(2.1, 1, 0) - 0.05, abs=1e-3)


def test_a_saved_policy_notices_another_threshold(tmp_path, monkeypatch):
    greedy(Submission()).save(tmp_path / "policy")
    assert not stopwise.load_policy(tmp_path / "policy").decide([], []).stop
    monkeypatch.setattr(Submission, "critical", 1.64)
    with pytest.raises(stopwise.StopwiseError, match="final rule gives other values"):
        stopwise.load_policy(tmp_path / "policy")


def test_a_gain_counts_the_pending_readings(submission):
    """The value of stopping jumps with the pending readings, by some twenty times the gain."""
    totals = np.linspace(1, 5, 9)
    history, _ = as_history(submission.model, *readings_with(totals, 3))
    state = State.after(submission, history, seed=0)
    for _ in range(2):
        state = start(state, Experiment(torch.zeros(len(totals), 0))).state
    exact = expected_payoff(totals, 3, 3) - expected_payoff(totals, 3, 2)
    assert gains(state) == pytest.approx(exact, abs=1e-3)
    simulated = state.take(state.rows)
    simulated.few_fantasies = True
    assert gains(simulated) == pytest.approx(exact, abs=0.01)


@pytest.mark.slow
def test_an_evaluation_judges_each_stop_in_its_own_state():
    policy = greedy(Submission(), cost=0.0, stopping=4, method="random")
    result = held_out(policy, 400).result
    exact = [expected_payoff(0, 0, more) for more in range(7)]
    assert result["utility"] == pytest.approx(exact[4], abs=4 * result["utility_se"]) and not result["warnings"]
    assert result["fixed_horizon_utilities"] == pytest.approx(exact, abs=0.05)
    assert result["false_stop_share"] > 0.05  # A test that has nearly passed deserves another reading.

    policy = greedy(WithFee(), horizon=4, stopping=4, method="random")
    result = evaluate(policy, EvaluationSettings(400), {"effect": 0.8}, with_greedy=False).result
    power = stats.norm.sf(1.96 - 0.8 * 2)
    assert result["action_shares"]["submit"] == pytest.approx(power, abs=0.08) and result["wrong_share"] == 0
    assert result["payoff"] == pytest.approx(0.75 * result["action_shares"]["submit"])


class ThreeInARow(stopwise.Problem):
    """The prize is for ending on three heads in a row, so the first two tosses gain nothing by themselves."""

    prior = {"chance": Uniform(0.0, 1.0)}
    initial_state = {"run": 0.0}

    def likelihood(self, theta, design, state):
        return {"heads": Bernoulli(theta["chance"])}

    def remember(self, state, outcome):
        return {"run": (state["run"] + 1) * outcome["heads"]}

    def payoffs(self, theta, state):
        return {"claim": 1.0 * (state["run"] >= 3)}


def best_value(cost, left, heads=0, tails=0, run=0):
    if not left:
        return float(run >= 3)
    chance = (heads + 1) / (heads + tails + 2)
    later = best_value(cost, left - 1, heads + 1, tails, run + 1), best_value(cost, left - 1, heads, tails + 1, 0)
    return max(float(run >= 3), chance * later[0] + (1 - chance) * later[1] - cost)


@pytest.mark.slow
@pytest.mark.parametrize("cost", [0.0, 0.05])
def test_the_default_method_crosses_a_plateau_and_stops_on_a_pass(cost):
    options = {"goal": "decision", "horizon": 7, "cost": -cost, "iterations": 6, "episodes": 256, "progress": False}
    policy = stopwise.train(ThreeInARow(), **options)
    assert policy.decide(np.zeros((3, 0)), np.ones((3, 1))).stop
    utility = held_out(policy, 1000).utility
    assert float(utility.mean()) == pytest.approx(best_value(cost, 7), abs=0.01 + 3 * standard_error(utility))


@pytest.mark.slow
def test_the_default_method_plans_for_a_batch():
    """With both readings in one batch, the policy can only choose between none, one and two."""
    options = {"goal": "decision", "horizon": 2, "batch": 2, "iterations": 1, "episodes": 32, "progress": False}
    first, second = np.diff([expected_payoff(0, 0, more) for more in range(3)])
    assert second < first
    for cost, size in (0.8 * second, 2), (1.2 * first, 0):
        controller = controller_of(stopwise.train(Submission(), cost=-cost, **options))
        assert controller.decide(State(controller.decision_problem, 1, controller.seed)).size == size
