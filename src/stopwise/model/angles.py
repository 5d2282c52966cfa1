"""Which parameters are angles."""

import contextlib
import math

import torch
from torch import Tensor

from stopwise.errors import StopwiseError
from stopwise.model.model import Model
from stopwise.model.parameter import Parameter
from stopwise.model.trials import random_step
from stopwise.randomness import seeded

_TURNS = 2 * math.pi, math.pi, 360.0, 180.0, 24.0  # whole and half turns in radians and degrees, and the hours of a day
_TRIALS = 64


def period_of(model: Model, parameter: Parameter) -> Tensor | None:
    """A von Mises prior's period; or the width of a prior that spans one turn, if the likelihood repeats after it."""
    if parameter.period is not None or parameter.discrete:
        return parameter.period
    width = (parameter.upper - parameter.lower) * parameter.scale
    for turn in _TURNS:
        if ((width / turn - 1).abs() < 2e-3).all() and _repeats(model, parameter.name, turn):
            return width.new_tensor(turn)
    return None


def _repeats(model: Model, name: str, turn: float) -> bool:
    with seeded("angles"), contextlib.suppress(StopwiseError):  # the model need not be defined beyond the prior
        theta, start = model.values(model.parameters.sample(_TRIALS)), model.start(_TRIALS)
        history = random_step(model, theta, start)
        here, round_once, part_way = (
            model.log_likelihood(theta | {name: theta[name] + share * turn}, history, 0, 0) for share in (0, 1, 0.37)
        )
        return torch.allclose(here, round_once, atol=0.02) and not torch.allclose(here, part_way, atol=0.02)
    return False
