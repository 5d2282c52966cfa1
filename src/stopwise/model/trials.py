"""Random experiments, on which a problem is tried out. They draw on the global generator."""

from dataclasses import replace

import torch
from torch import Tensor

from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.problems.base import Values


def random_designs(model: Model, history: History, first: Tensor | None = None) -> tuple[History, Tensor]:
    """The history under fresh conditions, and allowed designs [B, d] that begin with the unit coordinates `first`.

    An episode in which nothing is allowed any more goes back to the initial state.
    """
    unit = 2 * torch.rand(len(history), model.designs.size) - 1
    if first is not None:
        unit[: len(first)] = first
    history = model.given(history, model.conditions.draw(len(history)))
    if (blocked := model.rules(history).blocked).any():
        physical = history.physical.clone()
        physical[blocked, -1] = model.start(1).physical[0, 0]
        history = replace(history, physical=physical)
    return history, model.rules(history).obeyed(model.designs.from_unit(unit, model.dtype))


def random_step(model: Model, theta: Values, history: History) -> History:
    history, designs = random_designs(model, history)
    return model.extend(history, designs, model.observe(theta, designs, history.physical[:, -1], history.stage))
