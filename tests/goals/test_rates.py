"""Rates as they are stated, and the final action under their multipliers."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal

import stopwise
from stopwise import Rate, StopwiseError
from stopwise.beliefs.gaussian import Gaussian
from stopwise.beliefs.grid import Grid
from stopwise.beliefs.particles import Particles
from stopwise.goals.rates import RatedDecision
from stopwise.model.costs import Constant
from stopwise.model.model import Model
from stopwise.problems.group_sequential import EFFECT, RATES, GroupSequential, group_cost
from stopwise.process.state import DecisionProblem, State

NULL = {"effect": 0.0}


class Shifted(stopwise.Problem):
    prior = {"effect": Normal(0.0, 1.0), "offset": Normal(0.0, 0.5)}

    def likelihood(self, theta, design, state):
        return {"y": Normal(theta["effect"] + theta["offset"], 1.0)}

    def payoffs(self, theta):
        return {"approve": theta["effect"], "abandon": 0.0}


def state_of(problem, goal, belief, readings):
    model = Model(problem)
    readings = torch.as_tensor(readings, dtype=torch.float32)[..., None]
    history = model.replay(readings[..., :0], readings)
    return State.after(DecisionProblem(model, Constant(-0.1), 5, belief, goal), history, seed=0)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "either at_most or at_least"),
        ({"at_most": 0.1, "at_least": 0.05}, "either at_most or at_least"),
        ({"at_most": 5}, "over 0 and under 1"),
        ({"at_least": 1}, "over 0 and under 1"),
        ({"at_most": math.nan}, "finite number"),
        ({"at_most": 0.1, "truth": 0.0}, "by name"),
        ({"at_most": 0.1, "action": 0}, "a name from `payoffs`"),
    ],
)
def test_a_bad_rate_is_refused(arguments, cause):
    with pytest.raises(StopwiseError, match=cause):
        Rate(**{"action": "approve", "truth": NULL} | arguments)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"rates": [Rate("launch", NULL, at_most=0.1)]}, r"'launch', which is no action.*'approve', 'abandon'"),
        ({"rates": [Rate("approve", {"efect": 0}, at_most=0.1)]}, "'efect', which is no parameter"),
        ({"rates": [Rate("approve", {"effect": 1.0}, at_most=0.1)]}, "the prior of effect rules out"),
        ({"rates": Rate("approve", NULL, at_most=0.1)}, "must be a list"),
        ({"rates": [{"action": "approve", "truth": NULL, "below": 0.1}]}, "is no rate"),
        ({"goal": "information"}, "use goal=decision"),
        ({"method": "greedy"}, "greedy cannot hold rates"),
    ],
)
def test_rates_that_do_not_fit_the_study_are_refused(options, cause):
    with pytest.raises(StopwiseError, match=cause):
        stopwise.train(GroupSequential(), **{"goal": "decision", "cost": group_cost(), "rates": RATES} | options)


def test_a_rate_holds_plain_values():
    rate = Rate("approve", {"effect": np.float32(0.5), "doses": torch.ones(2)}, at_least=np.float64(0.8))
    assert rate.described() == {"action": "approve", "truth": {"effect": 0.5, "doses": [1.0, 1.0]}, "at_least": 0.8}
    assert type(rate.truth["effect"]) is float


@pytest.mark.parametrize(("belief", "tolerance"), [(Gaussian(), 0.03), (Grid(60), 0.03), (Particles(2000), 0.2)])
@pytest.mark.parametrize("effect", [0.0, 1.0])
def test_likelihood_ratios_integrate_what_a_truth_leaves_out(belief, tolerance, effect):
    truths = {"effect": effect}, {"effect": 7.0, "offset": 0.1}  # The second is far out in the prior's tail.
    goal = RatedDecision([Rate("approve", truth, at_most=0.1).described() for truth in truths])
    readings = np.random.default_rng(0).normal(0.5, 0.7, (6, 3))
    state = state_of(Shifted(), goal, belief, readings)

    def log_density(mean, variance):
        return stats.multivariate_normal(np.full(3, mean), np.eye(3) + variance).logpdf(readings)

    expected = np.stack([log_density(effect, 0.25), log_density(7.1, 0)], 1) - log_density(0, 1.25)[:, None]
    assert np.abs(state.objective.log_ratios(state.posteriors, state.history).numpy() - expected).max() < tolerance


def test_with_equal_payoffs_the_final_action_is_the_likelihood_ratio_test():
    scores = np.linspace(-1.0, 3.0, 201)
    state = state_of(GroupSequential(), RatedDecision(RATES, [10.0, 3.0]), Grid(3), np.stack([scores / 2] * 2, 1))
    assert ((state.terminal.leader == 0).numpy() == (EFFECT * scores - 0.22 * EFFECT**2 > math.log(10 / 3))).all()


def test_the_terminal_value_is_the_users_payoff_of_the_action_taken():
    readings = np.linspace(-2.0, 4.0, 61)
    goal = RatedDecision([Rate("approve", {"effect": 0.0, "offset": 0.0}, at_most=0.1).described()], [2.0])
    state = state_of(Shifted(), goal, Gaussian(), readings[:, None])
    approves = readings / 2.25 > 2 * stats.norm.pdf(readings) / stats.norm.pdf(readings, scale=1.5)
    assert state.objective.earned(state.terminal.value).numpy() == pytest.approx(approves * readings / 2.25, abs=1e-4)
