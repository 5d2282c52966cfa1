import pytest
import torch
from support import setting_of

from stopwise.model.costs import Constant, Movement, PerStage, Quadratic, price
from stopwise.problems.source_detection import SourceDetection


@pytest.mark.parametrize(
    ("cost", "expected"),
    [
        (Constant(-0.5), -0.5),
        (Movement(-3), -0.75),
        (Quadratic(-2), -0.125),
        (PerStage([-0.1, -0.2, -0.3]), -0.2),
        (lambda design, state: -state["x"] * state["stage"] - design["move_y"].abs(), -0.7),
    ],
)
def test_prices(cost, expected):
    decision_problem = setting_of(SourceDetection(), cost)
    prices = price(
        decision_problem.cost, decision_problem.model, torch.tensor([[0.15, -0.2]]), torch.tensor([[0.5, 0.1]]), stage=1
    )
    assert prices.tolist() == pytest.approx([expected])
