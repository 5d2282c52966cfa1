"""Checks the arrays and data frames that a user passes, and turns them into a history."""

import math
import warnings
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError, StopwiseWarning, listed
from stopwise.measurements.cell_values import given_value
from stopwise.measurements.selection import SURE_MARKERS, is_marked
from stopwise.measurements.table import PENDING, CensoredReading, Value, Vocabulary, match_headers, match_names
from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.model.outcomes.censoring import EXACT, KINDS, MISSING
from stopwise.model.outcomes.densities import compact, declared_support


class _Table(NamedTuple):
    """An array's numbers, with each cell's index in `KINDS`."""

    values: Tensor  # [..., k, columns], in double precision
    censoring: Tensor
    pending: Tensor  # whether the cell says that its reading has not come. Its kind is then MISSING


def as_history(model: Model, designs: Any, observations: Any, conditions: Any = None) -> tuple[History, torch.Size]:
    """The history of designs [..., k, d] and observations [..., k, n], flattened, and the shape of its batch."""
    return _history(model, designs, observations, conditions, may_be_pending=False)[:2]


def with_pending(model: Model, designs: Any, observations: Any, conditions: Any) -> tuple[History, torch.Size, int]:
    """Like `as_history`, and the number of designs at the end that have no observations, and so are pending."""
    return _history(model, designs, observations, conditions, may_be_pending=True)


def _history(
    model: Model, designs: Any, observations: Any, conditions: Any, may_be_pending: bool
) -> tuple[History, torch.Size, int]:
    columns = [column for table in (designs, observations) for column in getattr(table, "columns", ())]
    named = match_names(columns, [*model.header, *model.state_names]) if columns else {}
    if unused := [name for name in model.state_names if name in named and name not in model.header]:
        warnings.warn(f"In the data frame, {unused_state(unused)}", StopwiseWarning, stacklevel=5)
    observation_table, censoring, awaited = as_table(model, "observations", observations, model.outcome_names)
    is_missing = (censoring == MISSING) & ~awaited
    if not model.designs.size and (designs is None or 0 in np.shape(designs)):
        given = np.shape(designs)[-2] if may_be_pending and np.ndim(designs) > 1 else 0
        *leading, observed, _ = observation_table.shape
        design_table = observation_table.new_zeros(*leading, max(given, observed), 0)
    else:
        design_table = as_table(model, "designs", designs, model.designs.names).values
    pending = max(0, design_table.shape[-2] - observation_table.shape[-2]) if may_be_pending else 0
    if pending and design_table.shape[:-2] == observation_table.shape[:-2]:
        observation_table = torch.nn.functional.pad(observation_table, (0, 0, 0, pending), value=math.nan)
        censoring = torch.nn.functional.pad(censoring, (0, 0, 0, pending), value=MISSING)
    if may_be_pending and awaited.any():
        pending += _pending_at_the_end(awaited)
    if design_table.shape[:-1] != observation_table.shape[:-1]:
        raise StopwiseError(
            f"designs have shape {list(design_table.shape)} and observations {list(observation_table.shape)}: "
            "give one row of each for every experiment."
        )
    batch, stages = design_table.shape[:-2], design_table.shape[-2]
    if not batch.numel():
        raise StopwiseError(
            f"designs have shape {list(design_table.shape)}, a batch of no histories: give one or more."
        )
    if model.max_horizon is not None and stages > model.max_horizon:
        raise StopwiseError(
            f"The history has {stages} experiments, but the model describes at most {model.max_horizon}."
        )
    _check_readings(model, observation_table, censoring)
    tables = design_table, observation_table, _conditions(model, conditions, batch, stages), censoring
    history = model.replay(*(table.reshape(batch.numel(), *table.shape[-2:]) for table in tables))
    for stage in range(stages):
        for name, value in beyond_bounds(model, history, stage).items():
            raise StopwiseError(f"observations: {name}={value:g}, at index {stage}, is impossible at its design.")
    observed_censoring = history.until(stages - pending).censoring
    if missing := [stage for stage in observed_censoring if is_missing[..., stage, :].any()]:
        place = f"observations, index [{listed(missing, last=', ')}]"
        warnings.warn(
            f"{place}: {missing_readings(model, history.until(stages - pending))}", StopwiseWarning, stacklevel=5
        )
    return history, batch, pending


def _pending_at_the_end(awaited: Tensor) -> int:
    """How many rows say that they are pending, given the cells [..., k, n] that do. They must be whole, and last."""
    by_stage = awaited.movedim(-2, 0).flatten(1)
    if not by_stage[-(count := int(by_stage.any(1).sum())) :].all():
        raise StopwiseError(
            "observations: here only the last experiments can be pending, with all their readings and in every "
            "history. A Campaign takes pending readings in any row."
        )
    return count


def next_conditions(model: Model, conditions: Any, history: History) -> Tensor | None:
    """The next experiment's conditions [B, c], or NaN if they are not given. `as_history` has checked them."""
    if not model.conditions.size:
        return None
    table = as_table(model, "conditions", [] if conditions is None else conditions, model.conditions.names).values
    if table.shape[-2] > history.stage:
        return table[..., -1, :].reshape(len(history), -1)
    return table.new_full((len(history), model.conditions.size), torch.nan)


def as_table(model: Model, what: str, values: Any, names: list[str]) -> _Table:
    """An array [..., k, columns] as numbers. Cells may be words, and only readings may be missing or censored."""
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
        table = _Table(torch.tensor(array), MISSING * torch.tensor(np.isnan(array)), torch.zeros(array.shape).bool())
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


def vocabulary_of(model: Model) -> Vocabulary:
    """The words that the model's columns accept besides numbers."""
    names = {column: options.names for column, options in model.options.items() if options.names}
    return Vocabulary([each for each in model.yes_no if each not in names], names, model.outcome_names)


def number_and_kind(value: Value) -> tuple[float, int]:
    """A cell's number, and its index in `KINDS`. A pending reading is missing for now."""
    if isinstance(value, CensoredReading):
        return value.value, KINDS.index(value.side)
    return (math.nan, MISSING) if value is None or value is PENDING else (value, EXACT)


def possible(model: Model, column: str, values: Tensor | float) -> Any:
    """Whether an outcome can take this value, or each of these values, at all."""
    whole, lower, upper, open_below = _fixed_support(model, column)
    inside = (values > lower if open_below else values >= lower) & (values <= upper)
    return inside & (values % 1 == 0) if whole else inside


def allowed(model: Model, column: str) -> str:
    """The values that an outcome can take, as a phrase for a message."""
    whole, lower, upper, open_below = _fixed_support(model, column)
    bounds = [f"{'above' if open_below else 'at least'} {lower:g}"] * bool(np.isfinite(lower))
    bounds += [f"at most {upper:g}"] * bool(np.isfinite(upper))
    return f"the model expects a {'whole ' if whole else ''}number {' and '.join(bounds)}".strip()


@torch.no_grad()
def beyond_bounds(model: Model, history: History, stage: int) -> dict[str, float]:
    """A stage's readings that break a bound which no parameter moves, such as a Binomial's count."""
    found = {}
    for name, support in model.outcome_supports.items():
        if name in model.outcome_names and any(isinstance(bound, Tensor) for bound in vars(support).values()):
            theta = model.values(torch.zeros(1, 2, model.parameters.size))
            outcomes = model.predict(theta, history.designs[:, stage, None], history.physical[:, stage, None], stage)
            here, values = (
                declared_support(outcomes[name]),
                history.observations[:, stage, model.outcome_names.index(name), None],
            )
            bounds = [compact(bound) for bound in vars(here).values() if isinstance(bound, Tensor)]
            inside = here.check(values).all(-1)
            if stage in history.censoring:
                inside |= history.censoring[stage][:, model.outcome_names.index(name)] != EXACT
            if all(bound.shape[-1:].numel() == 1 for bound in bounds) and not inside.all():
                found[name] = float(values[~inside][0])
    return found


def missing_readings(model: Model, history: History) -> str:
    """The text of the warning for missing readings. The caller puts their rows in front of it."""
    note = "a missing reading is left out of the posterior. The rest of its row, its cost and its move still count."
    stale: set[str] = set()
    for stage in history.censoring if model.remembers else ():
        moved = model.advance(history.physical[:, stage], history.designs[:, stage], stage)
        unknown = model.remember(moved, history.observations[:, stage], stage).isnan().any(0)
        stale |= {name for name, each in zip(model.physical_names, unknown, strict=True) if each}
    if stale:
        note += (
            f" But `remember` needs it for {listed(sorted(stale))}, which is left as it was, so later rows may mislead."
        )
    return note


def unused_state(names: list[str]) -> str:
    """The warning for columns that are named like state variables."""
    return (
        f"the column {listed([repr(name) for name in names])} is named like a state variable, but is not used: the "
        "state follows from initial_state, advance and remember. To have the model read it, make it a design or a "
        "condition; otherwise rename the column."
    )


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
    """An array of floats, or of objects if some cells are words."""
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


def _from_words(vocabulary: Vocabulary, what: str, cells: np.ndarray, names: list[str]) -> _Table:
    values, censoring, pending = (np.zeros(cells.shape, kind) for kind in (float, int, bool))
    for index, cell in np.ndenumerate(cells.astype(object)):
        try:
            value = given_value(vocabulary, names[index[-1]], cell)
        except StopwiseError as error:
            raise StopwiseError(
                f"{what} must be an array of numbers or known words; at index {list(index)}, {error}."
            ) from None
        (values[index], censoring[index]), pending[index] = number_and_kind(value), value is PENDING
    return _Table(torch.tensor(values), torch.tensor(censoring), torch.tensor(pending))


def _check_readings(model: Model, table: Tensor, censoring: Tensor) -> None:
    for name, column, kinds in zip(model.outcome_names, table.unbind(-1), censoring.unbind(-1), strict=True):
        if (impossible := ~possible(model, name, column) & (kinds == EXACT)).any():
            raise StopwiseError(
                f"observations: {name}={float(column[impossible][0]):g} is impossible; {allowed(model, name)}."
            )


def _conditions(model: Model, conditions: Any, batch: torch.Size, stages: int) -> Tensor:
    """The conditions of each experiment and perhaps of the next, [..., k or k + 1, c]."""
    names = model.conditions.names
    if conditions is None and not (names and stages):
        return torch.zeros(*batch, stages, len(names))
    if conditions is None or not names:
        raise StopwiseError(f"The problem has the conditions {names}: give `conditions` exactly if there are any.")
    table = as_table(model, "conditions", conditions, names).values
    if table.shape[:-2] != batch or table.shape[-2] - stages not in (0, 1):
        raise StopwiseError(
            f"conditions have shape {list(table.shape)}: give a row for each of the {stages} experiments, and "
            "perhaps one for the next."
        )
    return table


def _fixed_support(model: Model, column: str) -> tuple[bool, float, float, bool]:
    """Whether an outcome is a whole number, its fixed bounds, and whether the lower one is excluded."""
    name = next(name for name, columns in model.outcome_columns.items() if column in columns)
    support = model.outcome_supports[name]
    if support is torch.distributions.constraints.boolean:
        return True, 0, 1, False
    lower, upper = getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
    # A bound held in a tensor may move with the parameters or the design; the likelihood checks that one.
    open_below = isinstance(lower, int | float) and not support.check(torch.tensor(float(lower))).all()
    return (
        support.is_discrete,
        lower if isinstance(lower, int | float) else -np.inf,
        upper if isinstance(upper, int | float) else np.inf,
        open_below,
    )
