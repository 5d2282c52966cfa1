"""A campaign's rows as a history, and what is to be said of them."""

import math
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from stopwise.errors import ColumnError, listed
from stopwise.measurements.cell_values import YES_NO
from stopwise.measurements.contents import Row
from stopwise.measurements.files import MeasurementFile, Sheet
from stopwise.measurements.table import locate, show
from stopwise.model.histories import allowed, beyond_bounds, possible, unused_state
from stopwise.model.history import History
from stopwise.model.model import Model


def file_for(model: Model, path: Path) -> MeasurementFile:
    return MeasurementFile(path, model.header, model.yes_no, model.physical_names)


def new_row(
    model: Model, values: Mapping[str, Any], source: str, place: str
) -> tuple[dict[str, float], dict[str, Any]]:
    """The designs and outcomes among the values, as numbers, and the others.

    Messages call all the values `source`, and put one of them into the braces of `place`.
    """
    if missing := [name for name in model.header if name not in values]:
        raise ColumnError(
            f"{source} lacks {', '.join(missing)}: it needs {', '.join(model.header)} and got "
            f"{', '.join(values) or 'nothing'}. Nothing was written.",
            missing[0],
        )
    numbers = {name: _number(model, name, values[name], place) for name in model.header}
    for name in model.outcome_names:
        _check_reading(model, name, numbers[name], place.format(f"{name}={numbers[name]:g}"))
    return numbers, {name: value for name, value in values.items() if name not in numbers}


def _number(model: Model, name: str, value: Any, place: str) -> float:
    if isinstance(value, str) and name in model.yes_no:
        value = YES_NO.get(value.strip().lower(), value)
    try:
        if np.ma.is_masked(value) or isinstance(value, np.complexfloating):  # float() would alter either
            raise ValueError
        return float(value)
    except (TypeError, ValueError, RuntimeError, OverflowError) as error:
        given = show(value) if isinstance(value, str) else repr(value)
        raise ColumnError(f"{place.format(f'{name}={given}')}: give one number. Nothing was written.", name) from error


def _check_reading(model: Model, column: str, value: float, place: str) -> None:
    if not (math.isfinite(value) and possible(model, column, torch.tensor(value, dtype=torch.float64))):
        raise ColumnError(f"{place}: {value:g} is impossible; {allowed(model, column)}.", column)


def with_row(model: Model, history: History, path: Path, row: Row) -> History:
    """The history after a row, once the model is seen to be defined there. It ends where the model does."""
    for column in model.outcome_names:
        _check_reading(model, column, row.values[column], locate(path, row.number, column))
    if (stage := history.stage) == model.problem.max_horizon:
        return history
    values = torch.tensor([[row.values[name] for name in model.header]], dtype=model.dtype)
    history = model.extend(history, *values.tensor_split([model.designs.size], -1))
    if outside := model.designs.outside(row.values):
        theta = model.values(torch.zeros(1, 1, model.parameters.size))
        if not model.log_likelihood(theta, history, stage).isfinite().all():
            raise ColumnError(
                f"{locate(path, row.number, outside[0])}: the model is not defined at {row.values[outside[0]]:g}. "
                f"Correct the row; the trained range is {model.designs.in_words(outside[0])}.",
                outside[0],
            )
    for name, value in beyond_bounds(model, history, stage).items():
        raise ColumnError(f"{locate(path, row.number, name)}: {value:g} is impossible at this row's design.", name)
    return history


def design_warnings(model: Model, path: Path, sheet: Sheet, outside: Collection[int]) -> list[str]:
    """One for each kind of doubt, however many rows it concerns. `outside` are the stages with an untrained design."""
    rows, limit = sheet.rows, model.problem.max_horizon
    notes = [f"{path}: {unused_state(sheet.watched)}"] if sheet.watched else []
    for column in model.designs.names:
        if some := [rows[stage] for stage in outside if column in model.designs.outside(rows[stage].values)]:
            values = listed([f"{row.values[column]:g}" for row in some])
            verb, pronoun = ("is", "it") if len(some) == 1 else ("are", "them")
            notes.append(
                f"{_place(path, some)}, column '{column}': {values} {verb} outside the trained range, "
                f"{model.designs.in_words(column)}. The posterior uses {pronoun}, but the advice may be poorer."
            )
    if limit is not None and len(rows) > limit:
        notes.append(
            f"{locate(path, rows[limit].number)} and later rows are left out: the model describes only "
            f"{limit} experiments."
        )
    return notes


def reading_warnings(
    model: Model, path: Path, rows: Sequence[Row], improbable: Collection[int], ignored: Collection[int]
) -> list[str]:
    notes, uses = [], {"used, but": improbable, "left out of the posterior and the advice;": ignored}
    for use, stages in uses.items():
        if accused := [rows[stage] for stage in sorted(stages)]:
            reading = listed([f"{name}={accused[0].values[name]:g}" for name in model.outcome_names], last=", ")
            what, subject = (f"{reading} is", "It is") if len(accused) == 1 else ("the readings are", "They are")
            notes.append(
                f"{_place(path, accused)}: {what} very improbable under the model, given the other rows. {subject} "
                f"{use} check for a slip, and check the model if there is none."
            )
    return notes


def _place(path: Path, rows: list[Row]) -> str:
    return f"{path}, row{'s' * (len(rows) > 1)} {listed([row.number for row in rows])}"
