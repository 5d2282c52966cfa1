"""What a new row may hold."""

import math
import numbers
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from stopwise.errors import ColumnError, StopwiseError
from stopwise.measurements.table import show

_UNWRITABLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_MAX_TEXT = 32_767  # characters in a cell of a spreadsheet


def checked_values(path: Path, columns: Sequence[str], values: Mapping[str, float]) -> dict[str, float]:
    if set(values) != set(columns):
        given = ", ".join(map(str, values)) or "none"
        raise StopwiseError(f"{path}: the new row has values for {given}. Give one for each of {', '.join(columns)}.")
    checked = {}
    for name in columns:
        try:
            checked[name] = float(values[name])
        except (TypeError, ValueError, OverflowError):
            checked[name] = math.nan
        if not math.isfinite(checked[name]):
            raise ColumnError(f"{path}, new row, column '{name}': {show(values[name])} is not a finite number.", name)
    return checked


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
