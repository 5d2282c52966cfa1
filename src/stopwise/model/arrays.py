"""One array from the user, as numbers."""

import math
import warnings
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from stopwise.errors import StopwiseError, StopwiseWarning
from stopwise.limits import Limit
from stopwise.measurements.columns import Value, Vocabulary
from stopwise.measurements.new_rows import given_value
from stopwise.measurements.selection import SURE_MARKERS, is_marked
from stopwise.measurements.table import match_headers
from stopwise.model.gaps import EXACT, KINDS, MISSING
from stopwise.model.model import Model


class Table(NamedTuple):
    values: Tensor  # [..., k, columns], in double precision
    gaps: Tensor


def vocabulary_of(model: Model) -> Vocabulary:
    names = {column: options.names for column, options in model.options.items() if options.names}
    return Vocabulary([each for each in model.yes_no if each not in names], names, model.outcome_names)


def number_and_kind(value: Value) -> tuple[float, int]:
    if isinstance(value, Limit):
        return value.value, KINDS.index(value.side)
    return (math.nan, MISSING) if value is None else (value, EXACT)


def as_table(model: Model, what: str, values: Any, names: list[str]) -> Table:
    """Cells may be words. Only readings may be missing (NaN, None or masked), or limits."""
    values = _by_name(what, values, names)
    try:
        array = _array(values)
    except (TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise StopwiseError(f"{what} must be an array of numbers of shape [..., k, {len(names)}]: {error}") from error
    if array.shape == (0,):
        array = array.reshape(0, len(names))
    if array.ndim < 2 or array.shape[-1] != len(names):
        raise StopwiseError(
            f"{what} have shape {list(array.shape)}: give [..., k, {len(names)}], with a row for each experiment "
            f"and the columns {names}."
        )
    vocabulary = vocabulary_of(model)
    if array.dtype == object or any(map(vocabulary.is_coded, names)):
        table = _from_words(vocabulary, what, array, names)
    else:
        table = Table(torch.tensor(array), MISSING * torch.tensor(np.isnan(array)))
    if (wrong := table.values.isinf() if what == "observations" else ~table.values.isfinite()).any():
        raise StopwiseError(f"{what} hold a NaN, an infinity or a masked entry at index {wrong.nonzero()[0].tolist()}.")
    for name, column in zip(names, table.values.unbind(-1), strict=True):
        if name in model.options and model.options[name].is_listed:
            known = column.isnan() | torch.isin(column, column.new_tensor(model.options[name].values))
            if not known.all():
                raise StopwiseError(
                    f"{what}: {name}={float(column[~known][0]):g} is no place in its list, which counts from 0."
                )
    return table


def _by_name(what: str, values: Any, names: list[str]) -> Any:
    """A data frame's columns in the order of `names`, matched as a file's are."""
    columns = list(getattr(values, "columns", ()))
    if not (columns and names):
        return values
    matches = match_headers(columns, names)
    if not matches and all(isinstance(column, Integral) for column in columns):
        message = f"{what}: the data frame's columns have no names, and are taken in order as {names}. Name them so."
        warnings.warn(message, StopwiseWarning, stacklevel=5)
        return values
    for name in names:
        if len(matches.get(name, [])) != 1:
            fault = "more than one is" if name in matches else "none is"
            raise StopwiseError(f"{what} have the columns {columns}, of which {fault} {name!r}: name them {names}.")
    others = ["" if [place] in matches.values() else column for place, column in enumerate(columns)]
    for place, *_ in match_headers(others, SURE_MARKERS).values():
        if columns.count(columns[place]) == 1 and any(map(is_marked, values[columns[place]])):
            message = f"{what}: the column {columns[place]!r} marks rows as no measurements, but every row is used."
            warnings.warn(f"{message} Select the measurements first.", StopwiseWarning, stacklevel=5)
    return values[[columns[matches[name][0]] for name in names]]


def _array(values: Any) -> np.ndarray:
    """Of floats, or of objects if some are words."""
    if isinstance(values, Tensor):
        values = values.detach().cpu().to(torch.promote_types(values.dtype, torch.float64)).numpy()
    values = _unmasked(values)
    if np.iscomplexobj(values):
        raise TypeError("they are complex")
    cells = np.asarray(values)
    if not cells.ndim and cells.dtype == object:
        raise TypeError(f"they are a {type(values).__name__}")
    return cells.astype(float) if cells.dtype.kind in "fiub" else np.array(values, dtype=object)


def _unmasked(values: Any) -> Any:
    if isinstance(values, list | tuple):
        return [_unmasked(each) for each in values]
    return np.ma.filled(values.astype(float), math.nan) if np.ma.is_masked(values) else values


def _from_words(vocabulary: Vocabulary, what: str, cells: np.ndarray, names: list[str]) -> Table:
    values, gaps = np.zeros(cells.shape), np.zeros(cells.shape, int)
    for index, cell in np.ndenumerate(cells.astype(object)):
        try:
            values[index], gaps[index] = number_and_kind(given_value(vocabulary, names[index[-1]], cell))
        except StopwiseError as error:
            raise StopwiseError(
                f"{what} must be an array of numbers or known words; at index {list(index)}, {error}."
            ) from None
    return Table(torch.tensor(values), torch.tensor(gaps))
