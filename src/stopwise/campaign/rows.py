"""A campaign's rows: checking them against the model, turning them into a history, and warning about them.

It also handles a file of earlier measurements, from which a policy may start and which must not count twice.
"""

import math
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stopwise._utils.errors import ColumnError, StopwiseError, StopwiseWarning, listed
from stopwise._utils.randomness import even_points
from stopwise.diagnostics.posterior import emulator_warnings, memory_warnings, posterior_warnings
from stopwise.diagnostics.prior_conflict import screen_readings
from stopwise.diagnostics.screening import Screening
from stopwise.measurements.cell_values import given_value
from stopwise.measurements.contents import Row
from stopwise.measurements.files import MeasurementFile, Measurements
from stopwise.measurements.layout import PLAIN, Layout, checked_layout
from stopwise.measurements.table import MISSING_WORD, PENDING, Value, Vocabulary, locate
from stopwise.model.arrays import (
    allowed,
    beyond_bounds,
    missing_readings,
    number_and_kind,
    possible,
    unused_state,
    vocabulary_of,
)
from stopwise.model.history import History
from stopwise.model.model import Model, predict_without_state
from stopwise.policy.earlier import resumed
from stopwise.process.state import State

# Whether the constraints depend on a condition that is not given is probed at this many conditions and designs.
_PROBED_CONDITIONS, _PROBED_DESIGNS = 16, 256


class AddedRow(NamedTuple):
    history: History  # with the row
    outside: list[str]  # the row's designs and conditions that lie outside the trained range
    violation: str | None  # how its design violates the constraints


def file_for(model: Model, path: Path, layout: Layout = PLAIN) -> MeasurementFile:
    return MeasurementFile(path, model.header, vocabulary_of(model), watched(model), layout)


def layout_for(model: Model, columns: Any, where: Any, replace: Any) -> Layout:
    return checked_layout(model.header, vocabulary_of(model), columns, where, replace)


def watched(model: Model) -> list[str]:
    """The state variables that a column might be mistaken for."""
    return [name for name in model.state_names if name not in model.header]


def new_row(
    model: Model, layout: Layout, values: Mapping[str, Any], source: str, place: str
) -> tuple[dict[str, Value], dict[str, Any]]:
    """Check a row that is about to be recorded. Returns the values of the model's columns, and the extra ones.

    An error calls the whole row `source`, and names a single value by putting it into the braces of `place`.
    """
    if missing := [name for name in model.header if name not in values]:
        raise ColumnError(
            f"{source} lacks {', '.join(missing)}: it needs {', '.join(model.header)} and got "
            f"{', '.join(values) or 'nothing'}. Nothing was written.",
            missing[0],
        )
    return part_of_row(model, layout, values, place)


def part_of_row(
    model: Model, layout: Layout, values: Mapping[str, Any], place: str
) -> tuple[dict[str, Value], dict[str, Any]]:
    """Like `new_row`, for any of a row's values."""
    vocabulary, names = vocabulary_of(model), [name for name in model.header if name in values]
    try:
        given = {name: layout.translated(name, values[name], vocabulary) for name in names}
        own = _checked(model, vocabulary, given, place)
    except ColumnError as error:
        raise ColumnError(f"{error} Nothing was written.", error.column) from None
    return own, {name: value for name, value in values.items() if name not in own}


def given_conditions(model: Model, conditions: Mapping[str, Any]) -> dict[str, float]:
    """The next experiment's conditions that the user gives, checked and as numbers."""
    given = {}
    for name, each in conditions.items():
        if name not in model.conditions.names:
            known = listed(model.conditions.names) or "none"
            raise ColumnError(f"{name!r} is no condition: the problem has {known}.", name)
        value = _checked(model, vocabulary_of(model), {name: each}, "{}")[name]
        if not (isinstance(value, float) and math.isfinite(value)):
            raise ColumnError(f"{name}={each!r}: give a finite number, or leave it out.", name)
        given[name] = value
    return given


def conditions_tensor(model: Model, given: Mapping[str, float]) -> Tensor | None:
    """The conditions [1, c], with NaN for those that are not given, or None if the problem has none."""
    values = [given.get(name, math.nan) for name in model.conditions.names]
    return torch.tensor([values], dtype=torch.float64) if values else None


def _checked(model: Model, vocabulary: Vocabulary, given: Mapping[str, Any], place: str) -> dict[str, Value]:
    values = {}
    for name, each in given.items():
        try:
            values[name] = given_value(vocabulary, name, each)
        except StopwiseError as error:
            what, _, remedy = str(error).partition(": give ")
            raise ColumnError(f"{place.format(what)}: give {remedy}.", name) from None
        _check_value(
            model, name, values[name], place.format(f"{name}={each if isinstance(each, str) else _short(values[name])}")
        )
    return values


def _check_value(model: Model, column: str, value: Value, place: str) -> None:
    if not isinstance(value, float):
        return
    if column in model.outcome_names:
        if not (math.isfinite(value) and possible(model, column, value)):
            raise ColumnError(f"{place}: {value:g} is impossible; {allowed(model, column)}.", column)
    elif (options := model.options.get(column)) and options.is_listed and value not in range(len(options.values)):
        raise ColumnError(f"{place}: {value:g} is none of the table's rows, 0 to {len(options.values) - 1}.", column)


def with_row(model: Model, history: History, path: Path, row: Row) -> AddedRow:
    """The history after one more row. Raises an error if the model is not defined there.

    A row beyond the model's `max_horizon` is checked, but not added.
    """
    for column in model.header:
        _check_value(model, column, row.values[column], locate(path, row.number, column))
    outside = _outside_trained_range(model, row)
    if (stage := history.stage) == model.max_horizon:
        return AddedRow(history, outside, None)
    numbers, kinds = zip(*(number_and_kind(row.values[name]) for name in model.header), strict=True)
    sizes = [model.designs.size, model.conditions.size, len(model.outcome_names)]
    designs, conditions, readings = torch.tensor([numbers], dtype=model.dtype).split(sizes, 1)
    censoring = torch.tensor([kinds[-sizes[2] :]]) if any(kinds) else None
    history = model.extend(model.given(history, conditions), designs, readings, censoring)
    violation = _violated_constraint(model, history, stage)
    if outside or violation or censoring is not None:
        _check_defined(model, history, path, row, outside)
    for name, value in beyond_bounds(model, history, stage).items():
        raise ColumnError(f"{locate(path, row.number, name)}: {value:g} is impossible at this row's design.", name)
    return AddedRow(history, outside, violation)


def _check_defined(model: Model, history: History, path: Path, row: Row, outside: list[str]) -> None:
    theta = model.values(torch.zeros(1, 1, model.parameters.size))
    try:
        is_defined = model.log_likelihood(theta, history, history.stage - 1).isfinite().all()
    except StopwiseError as error:
        inexact = [name for name in model.outcome_names if not isinstance(row.values[name], float)]
        column = min(inexact or outside or model.header, key=lambda name: row.values[name] in (None, PENDING))
        raise ColumnError(f"{locate(path, row.number, column)}: {error}", column) from error
    if is_defined:
        return
    if outside:
        raise ColumnError(
            f"{locate(path, row.number, outside[0])}: the model is not defined at {row.values[outside[0]]:g}. "
            f"Correct the row; the trained range is {_trained_range(model, outside[0])}.",
            outside[0],
        )
    raise ColumnError(
        f"{locate(path, row.number)}: the row breaks a rule, and the model is not defined there. Correct it."
    )


def _outside_trained_range(model: Model, row: Row) -> list[str]:
    """The designs and conditions that lie outside the trained range."""
    return model.designs.outside(row.values) + model.conditions.unusual(row.values)


def _violated_constraint(model: Model, history: History, stage: int) -> str | None:
    """How the design at this stage violates the constraints, in words, or None if it does not."""
    if not model.has_constraints:
        return None
    constraints = model.constraints(history.until(stage))
    design = history.designs[:, stage, None]
    if repeated := [name for name, again in constraints.repeats(design, constraints.rows).items() if again]:
        return f"uses {listed(repeated)} again, which may be used only once"
    return None if constraints.permit(design, constraints.rows) else "is forbidden by the problem's `allowed`"


@torch.no_grad()
def after_file(path: Path, model: Model) -> Model:
    """The model that starts from the earlier measurements in this file. They are screened as a campaign's rows are."""
    if not (rows := file_for(model, path).read().rows):
        raise StopwiseError(f"earlier={path} {'has no rows' if path.exists() else 'does not exist'}.")
    rows = _before_pending(model, path, rows)
    if model.max_horizon is not None and len(rows) >= model.max_horizon:
        raise StopwiseError(f"earlier={path} leaves no room: the model describes only {model.max_horizon} experiments.")
    precise = model.precise()
    history = precise.start(1)
    for row in rows:
        history = with_row(precise, history, path, row).history
    reference = screen_readings(Screening(precise, 1, leave_out=True), history)
    notes = missing_warnings(precise, path, rows, history)
    diagnostics = memory_warnings(reference) + posterior_warnings(reference) + emulator_warnings(reference)
    notes += [f"{path}: {note}" for note in diagnostics]
    for note in notes + reading_warnings(model, path, rows, reference.improbable, reference.history.ignored):
        warnings.warn(note, StopwiseWarning, stacklevel=2)
    return resumed(model, reference.history, path.name)


def _before_pending(model: Model, path: Path, rows: list[Row]) -> list[Row]:
    """Earlier rows are fixed for good, so none may be pending. Those at the file's end can be left to the campaign."""
    if not (pending := [row for row in rows if row.pending]):
        return rows
    done = rows[: -len(pending)]
    if not done or any(row.pending for row in done) or any(row.pending != model.outcome_names for row in pending):
        raise StopwiseError(
            f"earlier={_place(path, pending)}: a policy cannot start from a pending reading, since it would never "
            f"learn the result. Fill it in, write {MISSING_WORD} if it failed, or move the row to the campaign's file."
        )
    warnings.warn(
        f"{_place(path, pending)}: pending rows are no part of the earlier measurements. They count, as the "
        "campaign's own first rows, only if it goes on in this file.",
        StopwiseWarning,
        stacklevel=3,
    )
    return done


def own_rows(model: Model, path: Path, measurements: Measurements) -> Measurements:
    """The measurements without the policy's earlier rows, if the campaign continues in the file that held them."""
    if not (model.earlier and path.name == model.earlier.file_name):
        return measurements
    if not _starts_with_earlier(model, measurements):
        raise StopwiseError(
            f"{path} has the name of the policy's earlier measurements, but no longer starts with those "
            f"{model.first_stage} rows. Train again if you have changed them, or else use a file of another name."
        )
    return replace(measurements, rows=measurements.rows[model.first_stage :])


def _starts_with_earlier(model: Model, measurements: Measurements) -> bool:
    assert model.earlier
    history = model.earlier.history
    if len(measurements.rows) < history.stage:
        return False
    known = torch.cat([history.designs, model.conditions_of(history)[:, :-1], history.observations], 2)[0]
    rows = [
        [number_and_kind(row.values[name])[0] for name in model.header] for row in measurements.rows[: history.stage]
    ]
    return torch.allclose(known.new_tensor(rows), known, rtol=1e-9, atol=0, equal_nan=True)


def overlap_warnings(model: Model, path: Path, measurements: Measurements) -> list[str]:
    if not (model.earlier and path.name != model.earlier.file_name and _starts_with_earlier(model, measurements)):
        return []
    return [
        f"{path} starts with the same rows as {model.earlier.file_name}, which the policy knows already, so they "
        "count twice. Delete them, unless the experiments were really repeated."
    ]


def design_warnings(model: Model, path: Path, measurements: Measurements, outside: Collection[int]) -> list[str]:
    """One warning for each kind of fault, however many rows it concerns.

    `outside` holds the stages whose designs lie outside the trained range.
    """
    rows, limit = measurements.rows, model.max_horizon
    notes = list(measurements.warnings)
    notes += [f"{path}: {unused_state(measurements.watched)}"] if measurements.watched else []
    for column in model.designs.names + model.conditions.names:
        if some := [rows[stage] for stage in outside if column in _outside_trained_range(model, rows[stage])]:
            values = listed([f"{row.values[column]:g}" for row in some])
            verb, pronoun = ("is", "it") if len(some) == 1 else ("are", "them")
            notes.append(
                f"{_place(path, some)}, column '{column}': {values} {verb} outside the trained range, "
                f"{_trained_range(model, column)}. The posterior uses {pronoun}, but the advice may be poorer."
            )
    if limit is not None and len(rows) > limit:
        notes.append(
            f"{locate(path, rows[limit].number)} and later rows are left out: the model describes only "
            f"{limit} experiments."
        )
    return notes


def constraint_warnings(path: Path, rows: Sequence[Row], violations: Mapping[int, str]) -> list[str]:
    return [
        f"{_place(path, [rows[stage] for stage in violations if violations[stage] == fault])}: the design {fault}. "
        "It is used all the same."
        for fault in dict.fromkeys(violations.values())
    ]


def missing_warnings(model: Model, path: Path, rows: Sequence[Row], history: History) -> list[str]:
    lacking = {stage: each for stage, each in history.censoring.items() if None in rows[stage].values.values()}
    if not lacking:
        return []
    note = missing_readings(model, replace(history, censoring=lacking))
    return [f"{_place(path, [rows[stage] for stage in lacking])}: {note}"]


def pending_warnings(model: Model, path: Path, rows: Sequence[Row], history: History, stages: list[int]) -> list[str]:
    """Warns if a state variable needs a reading that is pending at one of these stages, and that can matter.

    The expected gain follows the state through each way in which the readings may fall. The constraints cannot, and
    nor can the likelihood of a later reading that has come.
    """
    if not (stale := model.unremembered(history, stages)):
        return []
    has_later_reading = not history.observations[:, stages[0] + 1 :].isnan().all()
    if not (model.has_constraints or (has_later_reading and _likelihood_reads_state(model, history))):
        return []
    return [
        f"{_place(path, [rows[stage] for stage in stages])}: `remember` needs a pending reading for {listed(stale)}, "
        "which stays as it was until that comes. So the advice and any later rows may mislead."
    ]


def _likelihood_reads_state(model: Model, history: History) -> bool:
    try:
        predict_without_state(model, model.values(torch.zeros(1, 1, model.parameters.size)), history.designs[:, -1:])
    except StopwiseError:
        return True
    return False


def reading_warnings(
    model: Model, path: Path, rows: Sequence[Row], improbable: Collection[int], ignored: Collection[int]
) -> list[str]:
    """Warnings about outliers: the stages that are `improbable` but used, and those that are `ignored`."""
    notes, uses = [], {"used, but": improbable, "left out of the posterior and the advice;": ignored}
    for use, stages in uses.items():
        if flagged := [rows[stage] for stage in sorted(stages)]:
            written = {
                name: vocabulary_of(model).written(name, flagged[0].values[name]) for name in model.outcome_names
            }
            reading = listed([f"{name}={_short(value)}" for name, value in written.items()], last=", ")
            what, subject = (f"{reading} is", "It is") if len(flagged) == 1 else ("the readings are", "They are")
            notes.append(
                f"{_place(path, flagged)}: {what} very improbable under the model, given the other rows. {subject} "
                f"{use} check for a slip, and check the model if there is none."
            )
    return notes


def condition_warnings(state: State, given: Mapping[str, float]) -> list[str]:
    model = state.model
    notes = [
        f"{name}={given[name]:g} is outside the trained range, {model.conditions.in_words(name)}, so the advice may be "
        "poorer."
        for name in model.conditions.unusual(given)
    ]
    unknown = [name for name in model.conditions.names if name not in given]
    if unknown and state.constraints.exist and _constraints_vary(state, given):
        notes.append(f"What is allowed depends on {listed(unknown)}, which is not given: the design may be forbidden.")
    return notes


def _constraints_vary(state: State, given: Mapping[str, float]) -> bool:
    model = state.model
    cases, known = model.conditions.spread(_PROBED_CONDITIONS), conditions_tensor(model, given)
    assert known is not None
    copies = state.take(state.rows.repeat(_PROBED_CONDITIONS))
    copies.set_conditions(cases.where(known.isnan(), known))
    constraints = copies.constraints
    designs = model.designs.from_unit(2 * even_points(_PROBED_DESIGNS, model.designs.size + 1)[:, 1:] - 1, model.dtype)
    permitted = constraints.permit(designs.expand(_PROBED_CONDITIONS, -1, -1), constraints.rows)
    return bool((permitted != permitted[0]).any())


def _short(value: Value | str) -> str:
    return f"{value:g}" if isinstance(value, float) else MISSING_WORD if value is None else str(value)


def _trained_range(model: Model, column: str) -> str:
    return (model.designs if column in model.designs.names else model.conditions).in_words(column)


def _place(path: Path, rows: list[Row]) -> str:
    return f"{path}, row{'s' * (len(rows) > 1)} {listed([row.number for row in rows])}"
