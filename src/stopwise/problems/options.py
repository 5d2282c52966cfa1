"""The options of a `Choice`: numbers, names, or the rows of a table."""

import reprlib
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stopwise.errors import StopwiseError, listed, require_number


class Options(NamedTuple):
    values: list[float]  # in order. Names and rows count from 0
    names: list[str] | None = None
    columns: dict[str, Tensor] | None = None  # of a table with a header, [count] each
    rows: Tensor | None = None  # of one without, [count, width]

    @property
    def is_listed(self) -> bool:
        """Whether the values are mere places in a list, so that nothing lies between them."""
        return not (self.names is None and self.columns is None and self.rows is None)

    def seen(self, value: Tensor) -> Tensor:
        """What a problem's methods get for these values."""
        if self.rows is not None:
            return self.rows.to(value)[value.long()]
        if not self.is_listed:
            return value
        option = value.as_subclass(Option)
        option.options = self
        return option


class Option(Tensor):
    """Places in a list. It compares with a name, `option == "a"`, and looks a table's column up, `option["slope"]`."""

    options: Options
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]
    __hash__ = Tensor.__hash__

    def _place(self, other: Any) -> Any:
        if not isinstance(other, str):
            return other
        if other not in (names := self.options.names or []):
            raise StopwiseError(f"{other!r} is not among the names, {listed([repr(each) for each in names])}")
        return names.index(other)

    def __eq__(self, other: Any) -> Tensor:  # type: ignore[override]
        return torch.eq(self, self._place(other))

    def __ne__(self, other: Any) -> Tensor:  # type: ignore[override]
        return torch.ne(self, self._place(other))

    def __getitem__(self, key: Any) -> Tensor:
        if not isinstance(key, str):
            return super().__getitem__(key)
        if key not in (columns := self.options.columns or {}):
            raise StopwiseError(f"the table has no column of numbers {key!r}, only {list(columns)}")
        return columns[key].to(self)[self.long()]


def read_options(given: Any) -> Options:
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
        return Options(_places(len(options)), checked_names(names))
    if options and all(isinstance(each, Mapping) and set(each) == set(options[0]) for each in options):
        return _table({name: _plain(row[name] for row in options) for name in options[0]})
    if options and all(isinstance(each, list | tuple) for each in options):
        return Options(_places(len(options)), rows=_finite(options, "rows of one length"))
    raise StopwiseError(
        f"Choice({reprlib.repr(options)}) needs one or more options, all alike: numbers, names, or rows with the "
        "same columns."
    )


def checked_names(names: list[str]) -> list[str]:
    for name in names:
        if not name or name != name.strip() or not name.isprintable():
            raise StopwiseError(f"The name {name!r} cannot stand in a cell: give one line, with no space at its ends.")
    if len(set(names)) < len(names):
        raise StopwiseError(f"The name {next(each for each in names if names.count(each) > 1)!r} is given twice.")
    return names


def _plain(values: Iterable[Any]) -> list[Any]:
    return [value.tolist() if hasattr(value, "tolist") else value for value in values]


def _places(count: int) -> list[float]:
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
    """Its first column of distinct texts names the rows."""
    lengths = {len(column) for column in columns.values()}
    if len(lengths) != 1 or 0 in lengths:
        raise StopwiseError("A Choice from a table needs one or more rows, and columns of one length.")
    texts = {name: column for name, column in columns.items() if all(isinstance(each, str) for each in column)}
    names = next((checked_names(column) for column in texts.values() if len(set(column)) == len(column)), None)
    numbers = {
        name: _finite(column, f"a column {name!r}") for name, column in columns.items() if name and name not in texts
    }
    return Options(_places(lengths.pop()), names, numbers)
