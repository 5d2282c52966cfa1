"""Whether two representations of the same posteriors agree."""

import torch

from stopwise.beliefs.base import Posteriors

_DRAWS = 2048


def disputed(first: Posteriors, second: Posteriors, tolerance: float) -> list[str]:
    """The parameters whose marginal distribution functions lie further apart than `tolerance`, in some episode."""
    ours, theirs = (each.draw(_DRAWS).double().mT.contiguous().sort().values for each in (first, second))
    places = torch.cat([ours, theirs], -1)
    distance = (torch.searchsorted(ours, places) - torch.searchsorted(theirs, places)).abs().amax((0, 2)) / _DRAWS
    space = first.model.parameters
    names = {parameter.name for parameter, part in space.split(distance) if part.max() > tolerance}
    return [name for name in space.names if name in names]
