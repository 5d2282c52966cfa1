"""A model's first calls of a problem, which show what its outcomes are and which precision it needs."""

import contextlib
from collections.abc import Mapping

import torch
from torch import Tensor
from torch.distributions import Distribution

from stopwise.errors import StopwiseError
from stopwise.model.caller import Caller
from stopwise.model.densities import sample, unvalidated
from stopwise.randomness import seeded

NUDGE = 0.37  # prior sds by which a trial moves the continuous parameters, to see what moves with them
_TRIED = 7
_STATE_TRIALS = 64
_STATE_STAGES = 30


def try_out(caller: Caller, nudge: float = 0.0) -> Mapping[str, Distribution]:
    """The first experiment's outcomes, for a few draws from the prior and the middle design."""
    with seeded("try out"):
        coordinates = caller.parameters.sample(_TRIED)[None]
    theta = {
        parameter.name: parameter.value((part + nudge * (not parameter.discrete)).to(caller.dtype))
        for parameter, part in caller.parameters.split(coordinates)
    }
    start = caller.start(1)
    design = caller.designs.from_unit(torch.zeros(1, caller.designs.size), caller.dtype)
    return caller.predict(theta, caller.rules(start).obeyed(design)[None], start.physical, 0)


def first_outcomes(caller: Caller) -> tuple[torch.dtype, Mapping[str, Distribution]]:
    """The lowest precision that the problem's code accepts, and `try_out` in it."""
    try:
        return torch.float32, try_out(caller.in_precision(torch.float32))
    except StopwiseError as error:
        try:
            return torch.float64, try_out(caller.in_precision(torch.float64))
        except StopwiseError:
            raise error from error.__cause__


def possible_readings(outcomes: Mapping[str, Distribution]) -> dict[str, Tensor]:
    """One reading of each outcome of `try_out`, or none if they cannot be sampled, which `checks` explains."""
    with seeded("try out"), unvalidated(), contextlib.suppress(RuntimeError, ValueError):
        return {name: sample(each, torch.Size([1, _TRIED]))[0, 0] for name, each in outcomes.items()}
    return {}


def random_states(caller: Caller) -> Tensor:
    """Physical states [m, s] that random designs lead to, in double precision."""
    twin = caller.in_precision(torch.float64)
    states = [twin.start(_STATE_TRIALS).physical[:, 0]]
    with seeded("try out"), contextlib.suppress(StopwiseError):  # the horizon may be shorter
        for stage in range(_STATE_STAGES if caller.state_names else 0):
            unit = 2 * torch.rand(_STATE_TRIALS, caller.designs.size) - 1
            states.append(twin.advance(states[-1], caller.designs.from_unit(unit, torch.float64), stage))
    return torch.cat(states)
