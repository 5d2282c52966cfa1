"""A goal written as one small class, and the reuse of a goal."""

import pytest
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
