"""A goal written as one small class, and the reuse of a goal."""

import math

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch.distributions import Normal

import stopwise
from stopwise.goals.base import Goal
from stopwise.problems.linear_gaussian import LinearGaussian


class SquaredError(Goal):
    name = "squared_error"

    def functions(self, theta):
        return [theta["theta"], theta["theta"] ** 2]

    def utility(self, means):
        return means[..., 0] ** 2 - means[..., 1]


class Narrow(LinearGaussian):
    prior = {"theta": Normal(0.0, 1.0)}


def greedy(problem, goal):
    return stopwise.train(problem, goal=goal, cost=-0.01, horizon=3, method="greedy", belief="grid", progress=False)


def test_functions_and_a_utility_are_enough_for_a_goal():
    decision = greedy(LinearGaussian(), SquaredError()).decide([[1.0]], [[0.4]])
    precision = 1 / 9 + 1
    assert float(decision.expected_gain) == pytest.approx(1 / precision - 1 / (precision + 9) - 0.01, rel=0.02)


def test_one_goal_serves_several_problems():
    goal = stopwise.Variance()
    wide, narrow = greedy(LinearGaussian(), goal), greedy(Narrow(), goal)
    for policy, variance in (wide, 9), (narrow, 1):
        gain = variance - 1 / (1 / variance + 9) - 0.01
        assert float(policy.decide([], []).expected_gain) == pytest.approx(gain, rel=0.02)
    assert goal.unit == 1


class LogScore(Goal):
    name = "log_score"

    def functions(self, theta):
        return [theta["theta"] > 0, theta["theta"] <= 0]

    def utility(self, means):
        return torch.xlogy(means, means).sum(-1)


def test_a_utility_gets_probabilities_between_zero_and_one():
    """A reading at the design 3 has a correlation with theta of 9 / √82."""
    readings = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000)
    chances = stats.norm.cdf(9 * readings)
    gain = math.log(2) - (special.entr(chances) + special.entr(1 - chances)).mean()
    advice = stopwise.Campaign(greedy(LinearGaussian(), LogScore())).ask()
    assert advice.expected_gain == pytest.approx(gain - 0.01, rel=0.03)
    assert advice.expected_payoff == pytest.approx(-math.log(2), abs=0.01)


def test_a_utility_that_is_not_finite_is_named():
    class Careless(LogScore):
        def utility(self, means):
            return (means * means.log()).sum(-1)

    with pytest.raises(stopwise.StopwiseError, match=r"Careless.utility gives nan for the means"):
        greedy(LinearGaussian(), Careless()).decide([], [])


def test_saving_warns_of_a_goal_that_no_other_program_can_import(tmp_path):
    class Local(SquaredError):
        pass

    with pytest.warns(stopwise.StopwiseWarning, match="goal cannot be named"):
        greedy(LinearGaussian(), Local()).save(tmp_path / "policy")
