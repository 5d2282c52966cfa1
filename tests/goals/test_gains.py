"""Each goal's value and one-step gain, against quadrature in NumPy."""

from typing import NamedTuple

import numpy as np
import pytest
import torch
from scipy import stats
from support import one_step_gain, problem_of, setting_of, state_after
from torch import distributions as D

import stopwise
from stopwise.beliefs.grid import Grid
from stopwise.beliefs.particles import Particles
from stopwise.goals.decision import Decision


class Case(NamedTuple):
    prior: dict
    likelihood: object  # in torch
    nodes: dict  # values of the parameters, and
    weights: np.ndarray  # their prior weights
    density: object  # of readings, in SciPy
    readings: np.ndarray  # evenly spaced
    earlier: float  # a reading taken before
    cut: float  # the value of `a` from which acting pays


LINE = np.linspace(-5, 5, 2001)
A, B = (each.ravel() for each in np.meshgrid(np.linspace(-5, 5, 201), np.linspace(-4, 4, 41)))
NORMAL, BELL = {"a": D.Normal(0.0, 1.0)}, stats.norm.pdf(LINE)
# fmt: off
CASES = {
    "gaussian": Case(NORMAL, lambda t: D.Normal(t["a"], 1.0), {"a": LINE}, BELL,
        lambda y, t: stats.norm.pdf(y, t["a"]), np.linspace(-9, 9, 901), 0.3, 0.4),
    "sharp": Case(NORMAL, lambda t: D.Normal(t["a"], 0.03), {"a": LINE}, BELL,
        lambda y, t: stats.norm.pdf(y, t["a"], 0.03), np.linspace(0, 0.6, 601), 0.3, 0.31),
    "many peaks": Case(NORMAL, lambda t: D.Normal(torch.sin(3 * t["a"]) + 0.3 * t["a"], 0.3), {"a": LINE}, BELL,
        lambda y, t: stats.norm.pdf(y, np.sin(3 * t["a"]) + 0.3 * t["a"], 0.3), np.linspace(-4, 4, 801), 0.2, 0.2),
    "heavy tails": Case(NORMAL, lambda t: D.StudentT(3.0, t["a"], 0.7), {"a": LINE}, BELL,
        lambda y, t: stats.t.pdf(y, 3, t["a"], 0.7), np.linspace(-40, 40, 2001), 0.3, 0.4),
    "yes or no": Case(NORMAL, lambda t: D.Bernoulli(logits=2 * t["a"]), {"a": LINE}, BELL,
        lambda y, t: stats.bernoulli.pmf(y, 1 / (1 + np.exp(-2 * t["a"]))), np.arange(2), 1, 0.5),
    "counts": Case(NORMAL, lambda t: D.Poisson(4 * (t["a"] / 2).exp()), {"a": LINE}, BELL,
        lambda y, t: stats.poisson.pmf(y, 4 * np.exp(t["a"] / 2)), np.arange(90), 5, 0.3),
    "discrete": Case({"a": D.Binomial(4, 0.4)}, lambda t: D.Normal(t["a"], 1.0), {"a": np.arange(5.0)},
        stats.binom.pmf(range(5), 4, 0.4), lambda y, t: stats.norm.pdf(y, t["a"]), np.linspace(-6, 10, 801), 1.5, 1.7),
    "unknown noise": Case(NORMAL | {"b": D.Normal(0.0, 1.0)}, lambda t: D.Normal(t["a"], (t["b"] / 3).exp()),
        {"a": A, "b": B}, stats.norm.pdf(A) * stats.norm.pdf(B),
        lambda y, t: stats.norm.pdf(y, t["a"], np.exp(t["b"] / 3)), np.linspace(-12, 12, 401), 0.3, 0.3),
}
# fmt: on
ODD_UNIT = 3e-7


def brute_force(case, value):
    """Of stopping now, and the gain from one more reading. `value` takes weights [..., M]."""
    weights = case.weights * case.density(case.earlier, case.nodes)
    weights /= weights.sum()
    joint = weights * case.density(case.readings[:, None], case.nodes)
    chances = joint.sum(1)
    return value(weights), chances @ value(joint / chances[:, None].clip(1e-300)) / chances.sum() - value(weights)


def ours(case, goal, belief):
    def payoffs(self, theta):
        return {"act": ODD_UNIT * (theta["a"] - case.cut), "wait": 0.0}

    problem = problem_of(case.prior, lambda t, d: {"y": case.likelihood(t)}, payoffs=payoffs)
    belief = Grid(1200 if len(case.prior) == 1 else 80) if belief == "grid" else Particles(4096)
    state = state_after(setting_of(problem, belief=belief, goal=goal), [[0.5]], [[case.earlier]])
    return float(state.objective.earned(state.terminal.value)), one_step_gain(state, [0.5])


@pytest.mark.parametrize("belief", ["grid", "particles"])
@pytest.mark.parametrize("name", CASES)
def test_decision(name, belief):
    case = CASES[name]
    value, gain = brute_force(case, lambda weights: ODD_UNIT * np.maximum(weights @ case.nodes["a"] - case.cut, 0))
    found, share = ours(case, Decision(), belief), 0.06 if belief == "grid" else 0.2
    assert found[1] == pytest.approx(gain, rel=share, abs=5e-4 * ODD_UNIT)
    assert found[0] == pytest.approx(value, abs=share * (2 * gain + 0.05 * ODD_UNIT))


@pytest.mark.parametrize("belief", ["grid", "particles"])
@pytest.mark.parametrize("name", CASES)
def test_variance(name, belief):
    case, a = CASES[name], CASES[name].nodes["a"]
    exact = brute_force(case, lambda weights: -ODD_UNIT * (weights @ a**2 - (weights @ a) ** 2))
    found = ours(case, stopwise.Variance({"a": ODD_UNIT}), belief)
    assert found == pytest.approx(exact, rel=0.06 if belief == "grid" else 0.15, abs=-0.005 * exact[0])


def test_an_experiment_on_something_else_gains_nothing():
    prior = dict.fromkeys("ab", D.Normal(0.0, 1.0))
    problem = problem_of(
        prior, lambda t, d: {"y": D.Normal(t["b"], 0.1)}, payoffs=lambda self, t: {"up": t["a"], "down": -t["a"]}
    )
    for goal in Decision(), stopwise.Variance({"a": 1}):
        state = state_after(setting_of(problem, belief=Particles(), goal=goal), [], [])
        assert one_step_gain(state, [0.5]) < 0.03


def test_an_angles_variance_ignores_where_it_wraps():
    def variance(reading):
        problem = problem_of({"a": D.VonMises(0.0, 1e-3)}, lambda t, d: {"y": D.VonMises(t["a"], 100.0)})
        decision_problem = setting_of(problem, belief=Grid(400), goal=stopwise.Variance())
        return -float(
            decision_problem.objective.earned(state_after(decision_problem, [[0.5]], [[reading]]).terminal.value)
        )

    assert [variance(0.0), variance(3.14)] == pytest.approx([0.01, 0.01], rel=0.03)
