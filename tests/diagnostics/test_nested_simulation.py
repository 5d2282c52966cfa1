"""The audit's own estimate of a gain, against closed forms and exact sums."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from support import problem_of, setting_of, state_after
from torch.distributions import Beta, Binomial, Exponential, Gamma, Normal, Poisson

import stopwise
from stopwise._utils.randomness import seeded
from stopwise._utils.shipped import build_option
from stopwise._utils.statistics import mean_and_error
from stopwise.beliefs.grid import Grid
from stopwise.diagnostics.nested_simulation import Budget, nested_simulation, thinned
from stopwise.process.state import State

USUAL = Budget(512, 2048, 64)


def simulated(problem, goal, budget=USUAL, replicates=16, readings=None, nodes=200):
    """The gain at x = 1 and its standard error, in the user's unit."""
    decision_problem = setting_of(problem, belief=Grid(nodes), goal=build_option("goal", goal))
    state = state_after(decision_problem, [[[1.0]]], [[readings]]) if readings else State(decision_problem, 1, 0)
    with seeded("test"):
        gains = nested_simulation(decision_problem.model.precise(), state).gains(torch.ones(1, 1), budget, replicates)
    return mean_and_error(decision_problem.objective.unit * gains[:, 0])


def assert_close(estimate, right, most_error=0.1):
    gain, error = estimate
    assert error < most_error * right and gain == pytest.approx(right, abs=3 * error + 0.05 * right)


def normal_loss(distance):
    return stats.norm.pdf(distance) - distance * stats.norm.sf(distance)


def summed(noise, **attributes):
    prior = dict.fromkeys("ab", Normal(0.0, 1.0))
    return problem_of(prior, lambda t, d: {"y": Normal(t["a"] + t["b"], noise)}, **attributes)


@pytest.mark.parametrize("noise", [0.7, 20.0])
def test_each_goal_with_a_gaussian_reading(noise):
    total, payoffs = 2 + noise**2, lambda self, theta: {"act": 7 * theta["a"], "wait": 0.0}
    assert_close(simulated(summed(noise), "information"), 0.5 * math.log(total / noise**2))
    assert_close(simulated(summed(noise, interest=["a"]), "information"), 0.5 * math.log(total / (total - 1)))
    assert_close(simulated(summed(noise), "variance"), 2 / total)
    assert_close(simulated(summed(noise, payoffs=payoffs), "decision"), 7 * normal_loss(0) / math.sqrt(total))


@pytest.mark.parametrize("goal", ["information", "variance", "decision"])
def test_a_sharp_reading_of_something_else_is_worth_nothing(goal):
    """Plain nested averages would credit it with nearly all that there is to gain."""
    problem = problem_of(
        dict.fromkeys("ab", Normal(0.0, 1.0)),
        lambda t, d: {"y": Normal(t["b"], 1e-4)},
        interest=["a"],
        payoffs=lambda self, theta: {"act": theta["a"], "wait": 0.0},
    )
    gain, _ = simulated(problem, goal, replicates=64)
    assert gain < 0.1


def test_a_life_test_that_ends_at_a_fixed_time():
    """After a failure at t the posterior is Gamma(4, 2 + t), and after none Gamma(3, 2.3)."""
    problem = problem_of(
        {"rate": Gamma(3.0, 2.0)},
        lambda t, d: {"life": stopwise.Censored(Exponential(t["rate"]), high=0.3)},
        payoffs=lambda self, theta: {"recall": theta["rate"] - 1.7, "keep": 0.0},
    )

    def expected(worth):
        failures = integrate.quad(lambda t: 24 / (2 + t) ** 4 * worth(4 / (2 + t)), 0, 0.3)[0]
        return failures + (2 / 2.3) ** 3 * worth(3 / 2.3)

    assert_close(simulated(problem, "decision"), expected(lambda mean: max(mean - 1.7, 0)))
    assert_close(simulated(problem, "variance"), expected(lambda mean: (mean - 1.5) ** 2))


@pytest.mark.parametrize("exposure", [0.002, 0.05, 10.0])
def test_counts_from_rare_to_common(exposure):
    problem = problem_of({"rate": Gamma(3.0, 1.0)}, lambda t, d: {"count": Poisson(exposure * t["rate"])})
    assert_close(simulated(problem, "variance", Budget(512, 16384, 64)), 3 * exposure / (1 + exposure))


@pytest.mark.parametrize("lead", [10, 33])
def test_two_counts_when_the_decision_is_nearly_settled(lead):
    visitors, counts = 2000, np.arange(400)
    problem = problem_of(
        dict.fromkeys("ab", Beta(2.0, 18.0)),
        lambda t, d: {name: Binomial(visitors, probs=t[name]) for name in "ab"},
        payoffs=lambda self, theta: {name: 1e6 * theta[name] for name in "ab"},
    )
    a, b = (stats.betabinom.pmf(counts, visitors, 2 + sales, 18 + visitors - sales) for sales in (200, 200 + lead))
    right = 1e6 * a @ np.maximum(counts[:, None] - counts - lead, 0) @ b / (20 + 2 * visitors)
    assert_close(simulated(problem, "decision", replicates=64, readings=[200.0, 200.0 + lead], nodes=400), right)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.slow
def test_a_gain_from_far_out_in_either_corner_is_not_overstated(sign):
    problem = problem_of(
        dict.fromkeys("ab", Normal(0.0, 1.0)),
        lambda t, d: {name: Normal(t[name], 1.0) for name in "ab"},
        payoffs=lambda self, theta: {"act": sign * theta["b"] - theta["a"] - 2.8, "wait": 0.0},
    )
    gain, error = simulated(problem, "decision", Budget(1024, 1024, 128), replicates=200)
    assert 0.7 * normal_loss(2.8) < gain < normal_loss(2.8) + 3 * error


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 3)), min_size=1, max_size=60), st.integers(1, 30))
def test_thinned_readings_keep_their_average(rows, most):
    readings = torch.tensor(rows).double()
    with seeded("test"):
        kept, weights = thinned(readings.expand(1000, -1, -1), most)
    mean, error = mean_and_error((weights * kept.prod(-1)).sum(-1))
    assert kept.shape[1] <= most and mean == pytest.approx(float(readings.prod(-1).mean()), abs=5 * error + 1e-6)
    assert error < 1e-9 or len(set(rows)) > most
