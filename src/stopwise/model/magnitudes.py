"""Whether a problem's numbers fit in single precision."""

import contextlib
from collections.abc import Mapping

import torch
from torch import Tensor
from torch.distributions import Distribution

from stopwise.model.densities import sample
from stopwise.model.parameters import ParameterSpace
from stopwise.problems.spaces import Choice, DesignSpace
from stopwise.randomness import seeded

_LARGEST_RATIO = 1e3  # of a quantity to its own spread
_LARGEST_SIZE = 1e12


def needs_double(
    parameters: ParameterSpace, designs: DesignSpace, outcomes: Mapping[str, Distribution], states: Tensor
) -> bool:
    """Whether some quantity is too large beside its own spread, too far from 1, or a whole number that would round."""
    ratios = [float((each.centre.abs() / each.scale).max()) for each in parameters.parameters]
    ratios += [abs(axis.low) / (axis.high - axis.low) for axis in designs.axes.values() if axis.high > axis.low]
    ends = parameters.values(torch.stack(parameters.reach()), torch.float64).values()
    sizes = [float(each.abs().max()) for each in ends]
    with seeded("try out"), contextlib.suppress(RuntimeError, ValueError):  # `checks` explains such a failure
        for outcome in outcomes.values():
            draws = torch.stack([sample(outcome, outcome.batch_shape).double() for _ in range(4)])
            ratios.append(float((draws.abs().mean() / draws.std(0).mean()).nan_to_num(0)) / 10)
            sizes.append(float(draws.abs().median()))
    choices = [value for axis in designs.axes.values() if isinstance(axis, Choice) for value in axis.values]
    numbers = torch.cat([states.flatten(), states.new_tensor(choices)])
    rounded = (numbers == numbers.round()) & (numbers.float().double() != numbers)
    extreme = any(size > _LARGEST_SIZE or 0 < size < 1 / _LARGEST_SIZE for size in sizes)
    return max(ratios) > _LARGEST_RATIO or extreme or bool(rounded.any())
