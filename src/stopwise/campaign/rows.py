"""A measurement file's rows as a history, and what is to be said of them."""

import math
from pathlib import Path

import torch

from stopwise.beliefs.screening import Followed
from stopwise.errors import StopwiseError, listed
from stopwise.measurements.files import Row, Sheet, locate, read_sheet
from stopwise.model.histories import allowed, beyond_bounds, possible, unused_state
from stopwise.model.history import History
from stopwise.model.model import Model


def sheet_for(model: Model, path: Path) -> Sheet:
    return read_sheet(path, model.header, yes_no=model.yes_no, watched=model.physical_names)


def check_reading(model: Model, column: str, value: float, place: str) -> None:
    if not (math.isfinite(value) and possible(model, column, torch.tensor(value, dtype=torch.float64))):
        raise StopwiseError(f"{place}: {value:g} is impossible; {allowed(model, column)}.")


def history_of(model: Model, path: Path, rows: list[Row]) -> History:
    """The rows that the model can describe, once it is seen to be defined at each."""
    for row in rows:
        for column in model.outcome_names:
            check_reading(model, column, row.values[column], locate(path, row.number, column))
    rows = rows[: model.problem.max_horizon]
    values = torch.tensor([[row.values[name] for name in model.header] for row in rows], dtype=torch.float64)
    history = model.replay(*values.view(1, len(rows), len(model.header)).tensor_split([model.designs.size], -1))
    theta = model.values(torch.zeros(1, 1, model.parameters.size))
    for stage, row in enumerate(rows):
        outside = model.designs.outside(row.values)
        if outside and not model.log_likelihood(theta, history, stage).isfinite().all():
            raise StopwiseError(
                f"{locate(path, row.number, outside[0])}: the model is not defined at {row.values[outside[0]]:g}. "
                f"Correct the row; the trained range is {model.designs.in_words(outside[0])}."
            )
        for name, value in beyond_bounds(model, history, stage).items():
            raise StopwiseError(f"{locate(path, row.number, name)}: {value:g} is impossible at this row's design.")
    return history


def row_warnings(model: Model, path: Path, sheet: Sheet, followed: Followed) -> list[str]:
    """One for each kind of doubt, however many rows it concerns."""
    rows, limit = sheet.rows, model.problem.max_horizon
    notes = [f"{path}: {unused_state(sheet.watched)}"] if sheet.watched else []
    for column in model.designs.names:
        if outside := [row for row in rows if column in model.designs.outside(row.values)]:
            values = listed([f"{row.values[column]:g}" for row in outside])
            verb, pronoun = ("is", "it") if len(outside) == 1 else ("are", "them")
            notes.append(
                f"{_place(path, outside)}, column '{column}': {values} {verb} outside the trained range, "
                f"{model.designs.in_words(column)}. The posterior uses {pronoun}, but the advice may be poorer."
            )
    if limit is not None and len(rows) > limit:
        notes.append(
            f"{locate(path, rows[limit].number)} and later rows are left out: the model describes only "
            f"{limit} experiments."
        )
    uses = {
        "used, but": followed.improbable,
        "left out of the posterior and the advice;": sorted(followed.history.ignored),
    }
    for use, stages in uses.items():
        if accused := [rows[stage] for stage in stages]:
            reading = listed([f"{name}={accused[0].values[name]:g}" for name in model.outcome_names], last=", ")
            what, subject = (f"{reading} is", "It is") if len(accused) == 1 else ("the readings are", "They are")
            notes.append(
                f"{_place(path, accused)}: {what} very improbable under the model, given the other rows. {subject} "
                f"{use} check for a slip, and check the model if there is none."
            )
    return notes


def _place(path: Path, rows: list[Row]) -> str:
    return f"{path}, row{'s' * (len(rows) > 1)} {listed([row.number for row in rows])}"
