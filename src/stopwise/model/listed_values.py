"""A distribution over any finite set of numbers."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, TransformedDistribution, constraints
from torch.distributions.transforms import Transform


class _Lookup(Transform):
    """From places to the values in them, which rise."""

    domain = codomain = constraints.real
    bijective, sign = True, 1

    def __init__(self, values: Tensor) -> None:
        super().__init__()
        self.values = values

    def _call(self, places: Tensor) -> Tensor:
        values = self.values.to(places.device)[places.round().clamp(0, len(self.values) - 1).long()]
        return values.to(places) if places.is_floating_point() else values

    def _inverse(self, values: Tensor) -> Tensor:
        between = (self.values[1:] + self.values[:-1]) / 2
        return torch.bucketize(values.double().contiguous(), between.to(values.device)).to(values)

    def log_abs_det_jacobian(self, places: Tensor, values: Tensor) -> Tensor:
        return torch.zeros_like(values)


def over(values: Sequence[float], weights: Sequence[float] | None = None) -> Distribution:
    """By default the values are equally likely."""
    ordered, order = torch.tensor(values, dtype=torch.float64).sort()
    chances = torch.ones_like(ordered) if weights is None else torch.tensor(weights, dtype=torch.float64)[order]
    return TransformedDistribution(Categorical(chances, validate_args=False), _Lookup(ordered), validate_args=False)
