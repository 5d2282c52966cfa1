"""Design spaces: `Interval` and `Choice` for one design, and `DesignSpace` for all of a problem's.

Networks and searches see each design as a unit coordinate in [-1, 1].
"""

import math
import reprlib
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError, listed, require_number, require_option

_MOST_SHOWN = 8  # values of a Choice that a message lists
_MOST_LANDMARK_OPTIONS = 24  # a Choice with more options contributes only three landmarks
_MOST_LANDMARKS = 32  # with more combinations than this, only three are used

# Derived tables are cached apart from their objects, whose attributes are part of an emulated solver's fingerprint.
_CACHED_TABLES = 32


class Interval:
    """A continuous design, which may take any value from `low` to `high`.

    Args:
        low: the lowest value.
        high: the highest value, which must be above `low`.
        log: whether the range is searched on a logarithmic scale, which needs `low` above 0.

    The result is an entry for `Problem.designs`, or for the `inputs` of an `Emulator`.

    Example:
        >>> import stopwise
        >>> designs = {"dose": stopwise.Interval(0.1, 100.0, log=True)}
        >>> designs["dose"].low, designs["dose"].high
        (0.1, 100.0)
    """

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
    """One of a finite set of options: numbers, names, or the rows of a table.

    A problem's hooks get a name as its index in the list, which also compares with names: `design["drug"] == "a"`. They
    get a table's columns as `design["item"]["slope"]`, or along the last dimension if it has no header.

    Args:
        values: a list of numbers, names or rows, a dict of columns, or a data frame. Numbers are sorted, and a table's
            first column of distinct texts names its rows.
        once: whether a campaign may use each option only once. It applies to designs alone.

    The result is an entry for `Problem.designs`. In `prior` or `conditions` it makes the options equally likely.

    Example:
        >>> import stopwise
        >>> stopwise.Choice([10, 1, 5])
        Choice([1.0, 5.0, 10.0])
        >>> stopwise.Choice({"item": ["easy", "hard"], "difficulty": [-1.0, 1.5]}, once=True)
        Choice(['easy', 'hard'], once=True)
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
        return torch.bucketize(value.contiguous(), _midpoints(self).to(value))

    def _to_unit(self, value: Tensor) -> Tensor:
        return (2 * self._nearest(value) + 1).to(value) / len(self.values) - 1

    def _clip(self, value: Tensor) -> Tensor:
        return self._table.to(value)[self._nearest(value)]

    def _contains(self, value: float) -> bool:
        return value in self.values or any(math.isclose(value, option, rel_tol=1e-5) for option in self.values)


class DesignSpace:
    """A problem's designs as the columns of one tensor, in the order it declares them."""

    def __init__(self, axes: Mapping[str, Interval | Choice]) -> None:
        self.axes = dict(axes)
        self.names = list(axes)
        self.size = len(axes)
        self.choice_counts = [len(axis.values) if isinstance(axis, Choice) else 0 for axis in axes.values()]
        self.choices = {name: axis for name, axis in axes.items() if isinstance(axis, Choice)}
        self.count = math.prod(self.choice_counts) or math.inf  # the number of distinct designs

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
        return _every(self).to(dtype, copy=True)

    def places(self, name: str, designs: Tensor) -> Tensor:
        """The indices [...] in one choice's list of options that the designs [..., d] select."""
        return self.choices[name]._nearest(designs[..., self.names.index(name)])

    def by_name(self, design: list[float]) -> dict[str, float | str]:
        """One design as a user reads it."""
        names = {name: axis.names for name, axis in self.choices.items() if axis.names}
        pairs = zip(self.names, design, strict=True)
        return {name: names[name][int(value)] if name in names else value for name, value in pairs}

    def in_words(self, name: str) -> str:
        """One design's range as a short phrase for a message."""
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
        per_axis = []
        for axis in self.axes.values():
            if isinstance(axis, Choice) and len(axis.values) <= _MOST_LANDMARK_OPTIONS:
                per_axis.append(axis._to_unit(axis._table).float())
            else:
                middle = float(axis._to_unit(torch.zeros(1))) if axis.low < 0 < axis.high else 0.0
                per_axis.append(torch.tensor([-1.0, middle, 1.0]))
        if math.prod(map(len, per_axis)) <= _MOST_LANDMARKS:
            return _crossed(per_axis)
        picks = [torch.stack([points[0], points[len(points) // 2], points[-1]]) for points in per_axis]
        return torch.stack(picks, -1)


@lru_cache(maxsize=_CACHED_TABLES)
def _midpoints(choice: Choice) -> Tensor:
    return (choice._table[1:] + choice._table[:-1]) / 2


@lru_cache(maxsize=_CACHED_TABLES)
def _every(space: DesignSpace) -> Tensor:
    return _crossed([axis._table for axis in space.choices.values()])


def _crossed(by_axis: list[Tensor]) -> Tensor:
    """The Cartesian product, [count, d]. With no axes there is one design, the empty one."""
    return torch.cartesian_prod(*by_axis).reshape(-1, len(by_axis)) if by_axis else torch.zeros(1, 0)


class Options(NamedTuple):
    """The options of a `Choice`: numbers, names, or the rows of a table."""

    values: list[float]  # in rising order; for names and rows, these are indices from 0
    names: list[str] | None = None
    columns: dict[str, Tensor] | None = None  # the columns of a table that has a header, [count] each
    rows: Tensor | None = None  # a table that has no header, [count, width]

    @property
    def is_listed(self) -> bool:
        """Whether the values are only indices into a list, so that nothing lies between them."""
        return not (self.names is None and self.columns is None and self.rows is None)

    def seen(self, value: Tensor) -> Tensor:
        """These values in the form in which a problem's hooks get them."""
        if self.rows is not None:
            return self.rows.to(value)[value.long()]
        if not self.is_listed:
            return value
        option = value.as_subclass(Option)
        option.options = self
        return option


class Option(Tensor):
    """A tensor of indices into a list of options.

    It compares with a name, as in `option == "a"`, and looks up a table's column, as in `option["slope"]`.
    """

    options: Options
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]
    __hash__ = Tensor.__hash__

    def _index(self, other: Any) -> Any:
        if not isinstance(other, str):
            return other
        if other not in (names := self.options.names or []):
            raise StopwiseError(f"{other!r} is not among the names, {listed([repr(each) for each in names])}")
        return names.index(other)

    def __eq__(self, other: Any) -> Tensor:  # type: ignore[override]
        return torch.eq(self, self._index(other))

    def __ne__(self, other: Any) -> Tensor:  # type: ignore[override]
        return torch.ne(self, self._index(other))

    def __getitem__(self, key: Any) -> Tensor:
        if not isinstance(key, str):
            return super().__getitem__(key)
        if key not in (columns := self.options.columns or {}):
            raise StopwiseError(f"the table has no column of numbers {key!r}, only {list(columns)}")
        return columns[key].to(self)[self.long()]


def read_options(given: Any) -> Options:
    """The options that the argument of a `Choice` describes."""
    if hasattr(given, "columns") and hasattr(given, "index"):  # a data frame
        return _table({"": list(given.index)} | {str(name): list(given[name]) for name in given.columns})
    if isinstance(given, Mapping) and all(
        isinstance(key, str) and isinstance(each, Iterable) for key, each in given.items()
    ):
        return _table({name: _plain(column) for name, column in given.items()})
    if isinstance(given, str) or not isinstance(given, Iterable) or getattr(given, "ndim", 1) == 0:
        raise StopwiseError(
            f"Choice({given!r}) needs a list of numbers, names or rows, such as Choice([1, 2]) or Choice(range(5))."
        )
    options = _plain(given)
    if options and all(isinstance(each, Real) for each in options):
        return _numbers(options)
    if options and all(isinstance(each, str) for each in options):
        names = sorted(options) if isinstance(given, set | frozenset) else options
        return Options(_indices(len(options)), _checked_names(names))
    if options and all(isinstance(each, Mapping) and set(each) == set(options[0]) for each in options):
        return _table({name: _plain(row[name] for row in options) for name in options[0]})
    if options and all(isinstance(each, list | tuple) for each in options):
        return Options(_indices(len(options)), rows=_finite(options, "rows of one length"))
    raise StopwiseError(
        f"Choice({reprlib.repr(options)}) needs one or more options, all alike: numbers, names, or rows with the "
        "same columns."
    )


def _checked_names(names: list[str]) -> list[str]:
    for name in names:
        if not name or name != name.strip() or not name.isprintable():
            raise StopwiseError(f"The name {name!r} cannot stand in a cell: give one line, with no space at its ends.")
    if len(set(names)) < len(names):
        raise StopwiseError(f"The name {next(each for each in names if names.count(each) > 1)!r} is given twice.")
    return names


def _plain(values: Iterable[Any]) -> list[Any]:
    return [value.tolist() if hasattr(value, "tolist") else value for value in values]


def _indices(count: int) -> list[float]:
    return [float(place) for place in range(count)]


def _numbers(options: list[Any]) -> Options:
    values = sorted({require_number("Choice value", float(value)) for value in options})
    if altered := [value for value in options if isinstance(value, int) and float(value) != value]:
        raise StopwiseError(f"The choice {altered[0]} is too large to hold exactly: number the options from 0.")
    return Options(values)


def _finite(numbers: list[Any], wanted: str) -> Tensor:
    try:
        table = torch.tensor(numbers, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError) as error:
        raise StopwiseError(f"A Choice from a table needs {wanted}, with numbers alone: {error}.") from error
    if not table.isfinite().all():
        raise StopwiseError(
            f"Row {int((~table.isfinite()).nonzero()[0, 0])} of a Choice's table has a NaN or infinity."
        )
    return table


def _table(columns: dict[str, list[Any]]) -> Options:
    """The options of a table. Its first column of distinct texts names the rows."""
    lengths = {len(column) for column in columns.values()}
    if len(lengths) != 1 or 0 in lengths:
        raise StopwiseError("A Choice from a table needs one or more rows, and columns of one length.")
    texts = {name: column for name, column in columns.items() if all(isinstance(each, str) for each in column)}
    names = next((_checked_names(column) for column in texts.values() if len(set(column)) == len(column)), None)
    numbers = {
        name: _finite(column, f"a column {name!r}") for name, column in columns.items() if name and name not in texts
    }
    return Options(_indices(lengths.pop()), names, numbers)
