import pytest
import torch

from stopwise.beliefs.particles import Particles
from stopwise.evaluation.optima import (
    known_optimum,
    linear_gaussian_optimum,
    linear_gaussian_utilities,
    nonlinear_optimum,
)
from stopwise.goals.decision import Decision
from stopwise.goals.information import Information
from stopwise.model.costs import Constant
from stopwise.model.model import Model
from stopwise.problems.best_arm import BestArm
from stopwise.problems.nonlinear import Nonlinear
from stopwise.problems.wald import Wald
from stopwise.process.state import IMMEDIATE, DecisionProblem, Timing


def optimum_of(problem, cost, horizon, goal=Decision, timing=IMMEDIATE):
    return known_optimum(DecisionProblem(Model(problem), Constant(cost), horizon, Particles(), goal(), timing))


@pytest.mark.parametrize(
    ("cost", "utilities", "best"),
    [
        (0.0, [2.203, 2.547, 2.749, 2.892], 4),
        (-0.5, [1.703, 1.547, 1.249, 0.892], 1),
        (-0.25, [1.953, 2.047, 1.999, 1.892], 2),
    ],
)
def test_the_papers_analytic_table(cost, utilities, best):
    assert linear_gaussian_utilities([cost] * 4) == pytest.approx([0, *utilities], abs=5e-4)
    assert linear_gaussian_optimum([cost] * 4).mean_stop == best


@pytest.mark.parametrize(
    ("horizon", "cost", "utility", "stage"),
    [
        (1, 0, 2.3246, 1),
        (2, 0, 2.7693, 2),
        (3, 0, 2.9934, 3),
        (5, 0, 3.2631, 5),
        (3, -0.5, 1.8692, 1.3),
        (5, -0.2, 2.3965, 2.94),
        (2, -3, 0, 0),
    ],
)
def test_backward_induction_matches_an_independent_computation(horizon, cost, utility, stage):
    optimum = nonlinear_optimum([cost] * horizon)
    assert optimum.utility == pytest.approx(utility, abs=1e-3)
    assert optimum.mean_stop == pytest.approx(stage, abs=0.02)


@pytest.mark.parametrize(
    ("arms", "cost", "published"),
    [
        (2, -1e-4, 0.6534),
        (2, -1e-3, 0.6415),
        (2, -1e-2, 0.5915),
        (3, -1e-4, 0.7272),
        (3, -1e-3, 0.7124),
        (3, -1e-2, 0.6420),
    ],
)
def test_best_arm(arms, cost, published):
    assert optimum_of(BestArm(arms), cost, 25).utility == pytest.approx(published, abs=6e-5)


@pytest.mark.parametrize(("loss", "exact"), [(100, -29.9625), (1000, -111.859)])
def test_wald(loss, exact):
    assert optimum_of(Wald(loss), -1, 50).utility == pytest.approx(exact, abs=6e-4)


def test_regrets_add_up_to_the_gap():
    """One toss and then the likelier hypothesis earns -41, whichever way the coin falls."""
    optimum, heads = optimum_of(Wald(100), -1, 50), torch.tensor([[0.0] * 50, [1.0] * 50])[..., None]
    decision_problem = optimum.solution.decision_problem
    history = decision_problem.model.replay(heads[..., :0], heads)
    regrets = optimum.solution.regrets(history, torch.tensor([1, 1]).numpy(), torch.tensor([0, 1]).numpy())
    assert (decision_problem.objective.unit * regrets).tolist() == pytest.approx([optimum.utility + 41] * 2)


def test_a_regret_follows_the_arms_own_names():
    """After heads, that coin earns 2/3 and either other one 1/2."""
    optimum = optimum_of(BestArm(3), -0.01, 1)
    decision_problem, arms = optimum.solution.decision_problem, torch.tensor([0, 1, 2, 2])
    history = decision_problem.model.replay(arms[:, None, None].float(), torch.ones(4, 1, 1))
    regrets = optimum.solution.regrets(history, torch.ones(4).long().numpy(), torch.tensor([0, 0, 2, 1]).numpy())
    assert (decision_problem.objective.unit * regrets).tolist() == pytest.approx([0, 1 / 6, 0, 1 / 6])


def test_a_delay_is_counted_or_leaves_no_optimum():
    """With every reading pending to the end, the best study has the best fixed size."""
    assert optimum_of(Wald(100), -1, 20, timing=Timing(delay=20)).utility == pytest.approx(-35.650, abs=6e-4)
    assert optimum_of(Nonlinear(), -0.5, 3, Information, Timing(delay=1)) is None
