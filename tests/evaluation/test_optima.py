import numpy as np
import pytest

from stopwise.evaluation.optima import (
    best_arm_optimum,
    linear_gaussian_optimum,
    linear_gaussian_utilities,
    nonlinear_optimum,
    wald_optimum,
)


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
    assert best_arm_optimum(arms, [cost] * 25).utility == pytest.approx(published, abs=6e-5)


@pytest.mark.parametrize(("loss", "exact"), [(100, -29.9625), (1000, -111.859)])
def test_wald(loss, exact):
    assert wald_optimum(loss, [-1] * 50).utility == pytest.approx(exact, abs=6e-4)


def test_regrets_add_up_to_the_gap():
    """One toss and then the likelier hypothesis earns -41, whichever way the coin falls."""
    optimum, heads = wald_optimum(100, [-1] * 50), np.array([[0] * 50, [1] * 50])
    regrets = optimum.program.regrets(0 * heads, heads, np.array([1, 1]), np.array([0, 1]))
    assert regrets.tolist() == pytest.approx([optimum.utility + 41] * 2)
