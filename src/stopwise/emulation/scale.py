"""The scale on which an output is fitted."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_KNEES = 1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-9, 1e-15, 1e-25  # as shares of the largest value
_SMALLEST = 1e-30
_AS_ZERO = 1e-9  # of the largest value. A rate of exactly zero would make a single count impossible


class Scale(NamedTuple):
    """(asinh(y / knee) - centre) / spread: linear near zero and logarithmic beyond the knee. With no knee, linear.

    Attributes:
        low, high: what the output is held within, so that a rate stays positive and a chance under 1.
    """

    knee: float | None
    centre: float
    spread: float
    low: float
    high: float

    def standardised(self, values: Tensor) -> Tensor:
        return (_bent(values, self.knee) - self.centre) / self.spread

    def restored(self, standard: Tensor) -> Tensor:
        """It overwrites its argument."""
        bent = standard.mul_(self.spread).add_(self.centre)
        if self.knee is not None:  # sinh, by exp2, which is several times faster
            growth = bent.mul_(1 / math.log(2)).clamp_(-120, 120).exp2_()
            bent = growth.sub_(growth.reciprocal()).mul_(self.knee / 2)
        return bent.clamp_(self.low, self.high)


def _bent(values: Tensor, knee: float | None) -> Tensor:
    return values if knee is None else torch.asinh(values / knee)


def scales_for(values: Tensor) -> list[Scale]:
    """The linear scale for these values, then ever more logarithmic ones."""
    least, most, largest = float(values.min()), float(values.max()), float(values.abs().max())
    low, high = least - (most - least), most + (most - least)
    smallest = max(float(values.abs()[values != 0].min()) if largest else 0, _SMALLEST)
    if least >= 0:
        low = max(low, smallest / 10 if least else min(smallest / 10, _AS_ZERO * largest))
    if least >= 0 and most <= 1:
        high = min(high, 1 - (1 - most) / 10)
    knees = [None, *(largest * share for share in _KNEES if largest * share > smallest / 1000)]
    bent = [_bent(values, knee) for knee in knees]
    return [
        Scale(knee, float(each.mean()), float(each.std(correction=0)) or _SMALLEST, min(low, high), high)
        for knee, each in zip(knees, bent, strict=True)
    ]
