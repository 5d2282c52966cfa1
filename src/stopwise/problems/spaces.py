"""Where designs may lie. Networks and searches see each design as a unit coordinate in [-1, 1]."""

import math
from collections.abc import Iterable, Mapping

import torch
from torch import Tensor

from stopwise.errors import StopwiseError, require_number


class Interval:
    """Any value from `low` to `high`. With `log=True` it is searched on a logarithmic scale."""

    def __init__(self, low: float, high: float, *, log: bool = False) -> None:
        self.low, self.high, self.log = require_number("low", low), require_number("high", high), log
        if not self.low < self.high:
            raise StopwiseError(f"{self} has reversed or equal bounds: write Interval(low, high) with low < high.")
        if log and self.low <= 0:
            raise StopwiseError(f"{self} needs a lower bound above 0 for its log scale.")
        start, end = (math.log(low), math.log(high)) if log else (self.low, self.high)
        self._centre, self._radius = (start + end) / 2, (end - start) / 2

    def __repr__(self) -> str:
        return f"Interval({self.low!r}, {self.high!r}{', log=True' if self.log else ''})"

    def _from_unit(self, unit: Tensor) -> Tensor:
        value = self._centre + self._radius * unit
        value = (value.exp() if self.log else value).clamp(self.low, self.high)
        return value.masked_fill(unit <= -1, self.low).masked_fill(unit >= 1, self.high)

    def _to_unit(self, value: Tensor) -> Tensor:
        return ((value.clamp(min=self.low / 10).log() if self.log else value) - self._centre) / self._radius

    def _contains(self, value: float) -> bool:
        slack = 0 if self.log else 1e-5 * self._radius  # advice is printed, and so typed back, with a few digits
        return self.low - slack - 1e-6 * abs(self.low) <= value <= self.high + slack + 1e-6 * abs(self.high)


class Choice:
    """One of a finite set of numbers."""

    def __init__(self, values: Iterable[float]) -> None:
        listed = values.tolist() if hasattr(values, "tolist") else list(values)
        if not listed or not all(isinstance(value, int | float) or hasattr(value, "item") for value in listed):
            raise StopwiseError(f"Choice({listed!r}) needs one or more numbers: give named options a number each.")
        self.values = sorted({require_number("Choice value", float(value)) for value in listed})
        self.low, self.high = self.values[0], self.values[-1]

    def __repr__(self) -> str:
        return f"Choice({self.values!r})"

    def _from_unit(self, unit: Tensor) -> Tensor:
        index = ((unit + 1) / 2 * len(self.values)).long().clamp(0, len(self.values) - 1)
        return unit.new_tensor(self.values)[index]

    def _to_unit(self, value: Tensor) -> Tensor:
        values = value.new_tensor(self.values)
        nearest = torch.bucketize(value.contiguous(), (values[1:] + values[:-1]) / 2)
        return (2 * nearest + 1).to(value) / len(self.values) - 1

    def _contains(self, value: float) -> bool:
        return any(math.isclose(value, option, rel_tol=1e-5) for option in self.values)


class DesignSpace:
    """A problem's designs as the columns of one tensor, in the order it declares them."""

    def __init__(self, axes: Mapping[str, Interval | Choice]) -> None:
        self.axes = dict(axes)
        self.names = list(axes)
        self.size = len(axes)

    def from_unit(self, unit: Tensor, dtype: torch.dtype) -> Tensor:
        columns = zip(self.axes.values(), unit.to(dtype).unbind(-1), strict=True)
        return torch.stack([axis._from_unit(column) for axis, column in columns], -1)

    def to_unit(self, designs: Tensor) -> Tensor:
        columns = zip(self.axes.values(), designs.unbind(-1), strict=True)
        return torch.stack([axis._to_unit(column) for axis, column in columns], -1).float()

    def outside(self, design: Mapping[str, float]) -> list[str]:
        """The names whose values lie outside the space."""
        return [name for name, axis in self.axes.items() if not axis._contains(design[name])]

    def landmarks(self) -> Tensor:
        """Designs that a random search would never hit exactly, in unit coordinates, [count, d].

        They combine the bounds, zero (or else the middle) and short lists of choices. Optima often sit there:
        at a bound, or at the kink of a movement cost.
        """
        marks = []
        for axis in self.axes.values():
            if isinstance(axis, Choice) and len(axis.values) <= 24:
                marks.append(axis._to_unit(torch.tensor(axis.values, dtype=torch.float64)).float())
            else:
                rest = float(axis._to_unit(torch.zeros(1))) if axis.low < 0 < axis.high else 0.0
                marks.append(torch.tensor([-1.0, rest, 1.0]))
        if math.prod(map(len, marks)) <= 32:
            return torch.cartesian_prod(*marks).reshape(-1, self.size)
        picks = [torch.stack([mark[0], mark[len(mark) // 2], mark[-1]]) for mark in marks]
        return torch.stack(picks, -1)
