"""What a new row may hold."""

import datetime
import math
import numbers
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from stopwise.errors import ColumnError, StopwiseError, StopwiseWarning, listed
from stopwise.limits import Limit, split_side
from stopwise.measurements.columns import Value, Vocabulary, is_missing
from stopwise.measurements.elapsed import seconds_in
from stopwise.measurements.table import show

_UNWRITABLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_MAX_TEXT = 32_767  # characters in a cell of a spreadsheet


def given_value(vocabulary: Vocabulary, column: str, given: Any) -> Value:
    """A program's value for a column: a number, a word or a limit as in a file, or None, NaN or a mask."""
    is_reading, names = column in vocabulary.readings, vocabulary.names.get(column)
    text = given.strip() if isinstance(given, str) else None
    if text is not None and (word := vocabulary.word(column, text)) is not None:
        return word
    is_blank = given is None or (np.ma.is_masked(given) and np.size(given) == 1) or type(given).__name__ == "NAType"
    if is_reading and (is_blank or (text is not None and is_missing(text))):
        return None
    side, rest = split_side(text) if text and is_reading and column not in vocabulary.yes_no else ("", given)
    remedy = f"give {listed(names, ' or ')}" if names else "give one number"
    refusal = StopwiseError(f"{column}={show(given) if isinstance(given, str) else repr(given)}: {remedy}")
    try:
        if is_blank or isinstance(given, np.complexfloating) or (names and text is not None):  # float() would mislead
            raise refusal
        number = _number(rest)
    except (TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise refusal from error
    if is_reading and math.isnan(number) and not side:
        return None
    if names:
        if (place := _place(vocabulary, column, number)) is None:
            raise refusal
        return place
    if side and not math.isfinite(number):
        raise refusal
    return Limit(side, number) if side else number


def _number(given: Any) -> float:
    if isinstance(given, datetime.timedelta):
        return given.total_seconds()
    seconds = seconds_in(given.strip()) if isinstance(given, str) else None
    return float(given) if seconds is None else seconds


def _place(vocabulary: Vocabulary, column: str, number: float) -> float | None:
    """Among a column's names, a number is a code if the problem gave the names as numbers, and otherwise a place."""
    names, spelled = vocabulary.names[column], vocabulary.word(column, repr(number))
    if vocabulary.is_coded(column):
        return spelled
    if number not in range(len(names)):
        return None
    if spelled not in (None, number):
        warnings.warn(
            f"{column}={number:g} is taken as a place in the list of names, and so means {names[int(number)]!r}. "
            f"For the name '{number:g}', give it as text.",
            StopwiseWarning,
            stacklevel=2,
        )
    return number


def checked_values(path: Path, columns: Sequence[str], values: Mapping[str, Value]) -> dict[str, Value]:
    if set(values) != set(columns):
        given = ", ".join(map(str, values)) or "none"
        raise StopwiseError(f"{path}: the new row has values for {given}. Give one for each of {', '.join(columns)}.")
    return {name: _checked(path, name, values[name]) for name in columns}


def _checked(path: Path, name: str, value: Value) -> Value:
    if value is None or isinstance(value, Limit):
        return value
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise ColumnError(f"{path}, new row, column '{name}': {show(value)} is not a finite number.", name)
    return number


def extra_cell(path: Path, name: str, value: object) -> object:
    if value is None or isinstance(value, bool):
        return "" if value is None else value
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real) and math.isfinite(value):
        return float(value)
    text = str(value)
    if _UNWRITABLE.search(text) or len(text) > _MAX_TEXT:
        raise ColumnError(
            f"{path}, new row, column '{name}': {show(text)} cannot go in a cell. "
            f"Give text of at most {_MAX_TEXT:,} characters, without control characters.",
            name,
        )
    return text
