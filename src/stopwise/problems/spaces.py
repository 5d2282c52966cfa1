"""Where designs may lie. Networks and searches see each design as a unit coordinate in [-1, 1]."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from stopwise.errors import StopwiseError, listed, require_number, require_option
from stopwise.problems.options import read_options

_MOST_SHOWN = 8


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

    def _clip(self, value: Tensor) -> Tensor:
        return value.clamp(self.low, self.high)

    def _contains(self, value: float) -> bool:
        slack = 0 if self.log else 1e-5 * self._radius  # advice is printed, and so typed back, with a few digits
        return self.low - slack - 1e-6 * abs(self.low) <= value <= self.high + slack + 1e-6 * abs(self.high)


class Choice:
    """One of a finite set: numbers, names, or the rows of a table. With `once=True`, a campaign uses each only once.

    A problem's methods get a name as its place in the list, which also compares with names: `design["drug"] == "a"`.
    They get a table's columns as `design["item"]["slope"]`, or along the last dimension if it has no header.
    """

    def __init__(self, values: Iterable[Any], *, once: bool = False) -> None:
        require_option("once", once, [True, False])
        self.options, self.once = read_options(values), once
        self.values, self.names = self.options.values, self.options.names
        self.low, self.high = self.values[0], self.values[-1]
        self._table = torch.tensor(self.values, dtype=torch.float64, device="cpu")

    def __repr__(self) -> str:
        return f"Choice({self.names or self.values!r}{', once=True' if self.once else ''})"

    def _from_unit(self, unit: Tensor) -> Tensor:
        index = ((unit + 1) / 2 * len(self.values)).long().clamp(0, len(self.values) - 1)
        return self._table.to(unit)[index]

    def _nearest(self, value: Tensor) -> Tensor:
        return torch.bucketize(value.contiguous(), ((self._table[1:] + self._table[:-1]) / 2).to(value))

    def _to_unit(self, value: Tensor) -> Tensor:
        return (2 * self._nearest(value) + 1).to(value) / len(self.values) - 1

    def _clip(self, value: Tensor) -> Tensor:
        return self._table.to(value)[self._nearest(value)]

    def _contains(self, value: float) -> bool:
        return any(math.isclose(value, option, rel_tol=1e-5) for option in self.values)


class DesignSpace:
    """A problem's designs as the columns of one tensor, in the order it declares them."""

    def __init__(self, axes: Mapping[str, Interval | Choice]) -> None:
        self.axes = dict(axes)
        self.names = list(axes)
        self.size = len(axes)
        self.choice_counts = [len(axis.values) if isinstance(axis, Choice) else 0 for axis in axes.values()]
        self.choices = {name: axis for name, axis in axes.items() if isinstance(axis, Choice)}
        self.count = math.prod(self.choice_counts) or math.inf  # of designs

    def _by_axis(self, table: Tensor, change: Callable[[Interval | Choice, Tensor], Tensor]) -> Tensor:
        columns = [change(axis, column) for axis, column in zip(self.axes.values(), table.unbind(-1), strict=True)]
        return torch.stack(columns, -1) if columns else table

    def from_unit(self, unit: Tensor, dtype: torch.dtype) -> Tensor:
        return self._by_axis(unit.to(dtype), lambda axis, column: axis._from_unit(column))

    def to_unit(self, designs: Tensor) -> Tensor:
        return self._by_axis(designs, lambda axis, column: axis._to_unit(column)).float()

    def clip(self, designs: Tensor) -> Tensor:
        """The nearest designs in the space. Those in it already stay exactly as they are."""
        return self._by_axis(designs, lambda axis, column: axis._clip(column))

    def shifted(self, designs: Tensor, unit: Tensor) -> Tensor:
        """The designs moved to unit coordinates, within the bounds. A coordinate that stays keeps its exact value."""
        unit = unit.clamp(-1, 1)
        return self.from_unit(unit, designs.dtype).where(unit != self.to_unit(designs), designs)

    def every(self, dtype: torch.dtype) -> Tensor:
        """All the designs of a finite space, [count, d]."""
        values = [axis._table.to(dtype) for axis in self.axes.values() if isinstance(axis, Choice)]
        return _crossed(values).to(dtype)

    def places(self, name: str, designs: Tensor) -> Tensor:
        """Of designs [..., d], the places [...] of one choice in its list."""
        return self.choices[name]._nearest(designs[..., self.names.index(name)])

    def by_name(self, design: list[float]) -> dict[str, float | str]:
        """One design as a user reads it."""
        names = {name: axis.names for name, axis in self.choices.items() if axis.names}
        pairs = zip(self.names, design, strict=True)
        return {name: names[name][int(value)] if name in names else value for name, value in pairs}

    def in_words(self, name: str) -> str:
        """One design's range, briefly."""
        axis = self.axes[name]
        if isinstance(axis, Choice) and axis.names:
            return listed(axis.names, " or ")
        if isinstance(axis, Choice) and len(axis.values) > _MOST_SHOWN:
            return f"a Choice of {len(axis.values):,} values from {axis.low:g} to {axis.high:g}"
        return repr(axis)

    def outside(self, design: Mapping[str, Any]) -> list[str]:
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
                marks.append(axis._to_unit(axis._table).float())
            else:
                rest = float(axis._to_unit(torch.zeros(1))) if axis.low < 0 < axis.high else 0.0
                marks.append(torch.tensor([-1.0, rest, 1.0]))
        if math.prod(map(len, marks)) <= 32:
            return _crossed(marks)
        picks = [torch.stack([mark[0], mark[len(mark) // 2], mark[-1]]) for mark in marks]
        return torch.stack(picks, -1)


def _crossed(by_axis: list[Tensor]) -> Tensor:
    """Every combination, [count, d]. With no axes there is one design, the empty one."""
    return torch.cartesian_prod(*by_axis).reshape(-1, len(by_axis)) if by_axis else torch.zeros(1, 0)
