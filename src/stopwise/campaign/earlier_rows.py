"""A file of earlier measurements: starting from it, and not counting it twice."""

import warnings
from dataclasses import replace
from pathlib import Path

import torch

from stopwise.beliefs.earlier import resumed
from stopwise.beliefs.screening import Screening
from stopwise.campaign.rows import file_for, gap_warnings, reading_warnings, with_row
from stopwise.diagnostics.posterior import emulator_doubts, memory_warnings, posterior_doubts
from stopwise.diagnostics.prior_conflict import screened
from stopwise.errors import StopwiseError, StopwiseWarning
from stopwise.measurements.files import Sheet
from stopwise.model.arrays import number_and_kind
from stopwise.model.model import Model


@torch.no_grad()
def after_file(path: Path, model: Model) -> Model:
    """The rows are screened as a campaign's are."""
    if not (rows := file_for(model, path).read().rows):
        raise StopwiseError(f"earlier={path} {'has no rows' if path.exists() else 'does not exist'}.")
    if model.max_horizon is not None and len(rows) >= model.max_horizon:
        raise StopwiseError(f"earlier={path} leaves no room: the model describes only {model.max_horizon} experiments.")
    precise = model.precise()
    history = precise.start(1)
    for row in rows:
        history = with_row(precise, history, path, row)
    followed = screened(Screening(precise, 1, leave_out=True), history)
    notes = gap_warnings(precise, path, rows, history)
    doubts = memory_warnings(followed) + posterior_doubts(followed) + emulator_doubts(followed)
    notes += [f"{path}: {note}" for note in doubts]
    for note in notes + reading_warnings(model, path, rows, followed.improbable, followed.history.ignored):
        warnings.warn(note, StopwiseWarning, stacklevel=2)
    return resumed(model, followed.history, path.name)


def own_rows(model: Model, path: Path, sheet: Sheet) -> Sheet:
    """Without the earlier rows, if the campaign goes on in their file."""
    if not (model.earlier and path.name == model.earlier.file_name):
        return sheet
    if not _starts_with_earlier(model, sheet):
        raise StopwiseError(
            f"{path} has the name of the policy's earlier measurements, but no longer starts with those "
            f"{model.first_stage} rows. Train again if you have changed them, or else use a file of another name."
        )
    return replace(sheet, rows=sheet.rows[model.first_stage :])


def overlap_warnings(model: Model, path: Path, sheet: Sheet) -> list[str]:
    if not (model.earlier and _starts_with_earlier(model, sheet)):
        return []
    return [
        f"{path} starts with the same rows as {model.earlier.file_name}, which the policy knows already, so they "
        "count twice. Delete them, unless the experiments were really repeated."
    ]


def _starts_with_earlier(model: Model, sheet: Sheet) -> bool:
    assert model.earlier
    history = model.earlier.history
    if len(sheet.rows) < history.stage:
        return False
    known = torch.cat([history.designs, model.conditions_of(history)[:, :-1], history.observations], 2)[0]
    rows = [[number_and_kind(row.values[name])[0] for name in model.header] for row in sheet.rows[: history.stage]]
    return torch.allclose(known.new_tensor(rows), known, rtol=1e-9, atol=0, equal_nan=True)
