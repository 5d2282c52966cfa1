import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as D

import stopwise
from stopwise.acquisition.repeats import REPEATS, repeated_gains
from stopwise.beliefs.independent import Independent
from stopwise.goals.decision import Decision
from stopwise.methods.tuned.designer import SearchingCritic, has_many_alternatives
from stopwise.model.costs import Constant
from stopwise.model.model import Model
from stopwise.policy.networks import BeliefSummary
from stopwise.process.state import DecisionProblem, State

NOISE, HORIZON = 1.5, 24


def alternatives(outcome=lambda mean: D.Normal(mean, NOISE), count=4, **choice):
    class Alternatives(stopwise.Problem):
        prior = {f"mean_{arm}": D.Normal(0.0, 1.0) for arm in range(count)}
        designs = {"arm": stopwise.Choice(range(count), **choice)}

        def likelihood(self, theta, design, state):
            return {"y": outcome(sum(mean * (design["arm"] == arm) for arm, mean in enumerate(theta.values())))}

        def payoffs(self, theta):
            return dict(theta)

    return DecisionProblem(Model(Alternatives()), Constant(-0.004), HORIZON, Independent(128), Decision())


def after(decision_problem, arms, readings):
    parts = (torch.tensor(each).float()[None, :, None] for each in (arms, readings))
    return State.after(decision_problem, decision_problem.model.replay(*parts), 0)


@pytest.mark.parametrize("seed", range(3))
def test_the_gain_of_repeats_matches_numerical_integration(seed):
    random, decision_problem = np.random.default_rng(seed), alternatives()
    arms, readings = random.integers(4, size=6), random.normal(0, 2, size=6)
    state = after(decision_problem, arms, readings)
    gains = decision_problem.objective.unit * repeated_gains(state, torch.arange(4.0)[:, None])[0]

    variances = 1 / (1 + np.bincount(arms, minlength=4) / NOISE**2)
    means, normal = (
        variances * np.bincount(arms, readings, 4) / NOISE**2,
        stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000),
    )
    for arm in range(4):
        for place, repeats in enumerate(np.minimum(REPEATS, HORIZON - 6)):
            moved = means[arm] + variances[arm] / np.sqrt(variances[arm] + NOISE**2 / repeats) * normal
            exact = np.maximum(moved, np.delete(means, arm).max()).mean() - means.max()
            assert float(gains[arm, place]) == pytest.approx(exact, rel=0.04, abs=3e-4)


def test_relabelling_the_alternatives_relabels_a_critics_inputs():
    decision_problem, order = alternatives(), [2, 0, 3, 1]
    critic = SearchingCritic(decision_problem, BeliefSummary([8], "relu"), alternatives=True)
    arms, readings = [0, 1, 1, 2, 3], [1.0, -0.5, 2.5, -2.0, 0.1]
    first, second = (
        critic.encode(after(decision_problem, each, readings)) for each in (arms, [order[a] for a in arms])
    )
    assert torch.allclose(first.state, second.state, atol=0.1)
    assert torch.allclose(first.repeats, second.repeats[:, order], atol=2e-3)


def test_only_repeatable_lists_of_many_count_as_alternatives():
    def category(mean):
        return D.Categorical(logits=torch.stack([mean, 0 * mean, -mean], -1))

    assert has_many_alternatives(alternatives())
    assert not any(
        map(has_many_alternatives, [alternatives(count=3), alternatives(once=True), alternatives(category, count=8)])
    )
