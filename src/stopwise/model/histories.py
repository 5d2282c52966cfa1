"""Arrays from the user, checked and turned into a history."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stopwise.errors import StopwiseError, StopwiseWarning, listed
from stopwise.measurements.table import match_names
from stopwise.model.arrays import as_table
from stopwise.model.densities import compact
from stopwise.model.gaps import EXACT, MISSING
from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.model.supports import declared_support


def as_history(model: Model, designs: Any, observations: Any, conditions: Any = None) -> tuple[History, torch.Size]:
    """The history of designs [..., k, d] and observations [..., k, n], flattened, and the shape of its batch."""
    columns = [column for table in (designs, observations) for column in getattr(table, "columns", ())]
    named = match_names(columns, [*model.header, *model.state_names]) if columns else {}
    if unused := [name for name in model.state_names if name in named and name not in model.header]:
        warnings.warn(f"In the data frame, {unused_state(unused)}", StopwiseWarning, stacklevel=4)
    observation_table, gaps = as_table(model, "observations", observations, model.outcome_names)
    if not model.designs.size and (designs is None or 0 in np.shape(designs)):
        design_table = observation_table[..., :0]
    else:
        design_table = as_table(model, "designs", designs, model.designs.names).values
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
    _check_readings(model, observation_table, gaps)
    tables = design_table, observation_table, _conditions(model, conditions, batch, stages), gaps
    history = model.replay(*(table.reshape(batch.numel(), *table.shape[-2:]) for table in tables))
    for stage in range(stages):
        for name, value in beyond_bounds(model, history, stage).items():
            raise StopwiseError(f"observations: {name}={value:g}, at index {stage}, is impossible at its design.")
    if missing := [stage for stage, each in history.gaps.items() if (each == MISSING).any()]:
        place = f"observations, index [{listed(missing, last=', ')}]"
        warnings.warn(f"{place}: {missing_readings(model, history)}", StopwiseWarning, stacklevel=4)
    return history, batch


def _check_readings(model: Model, table: Tensor, gaps: Tensor) -> None:
    for name, column, kinds in zip(model.outcome_names, table.unbind(-1), gaps.unbind(-1), strict=True):
        if (impossible := ~possible(model, name, column) & (kinds == EXACT)).any():
            raise StopwiseError(
                f"observations: {name}={float(column[impossible][0]):g} is impossible; {allowed(model, name)}."
            )


def _conditions(model: Model, conditions: Any, batch: torch.Size, stages: int) -> Tensor:
    """[..., k or k + 1, c]."""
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


def next_conditions(model: Model, conditions: Any, history: History) -> Tensor | None:
    """Of conditions that `as_history` has accepted, those of the next experiment, or else NaN, [B, c]."""
    if not model.conditions.size:
        return None
    table = as_table(model, "conditions", [] if conditions is None else conditions, model.conditions.names).values
    if table.shape[-2] > history.stage:
        return table[..., -1, :].reshape(len(history), -1)
    return table.new_full((len(history), model.conditions.size), torch.nan)


def missing_readings(model: Model, history: History) -> str:
    """The warning for them, after their place."""
    note = "a missing reading is left out of the posterior. The rest of its row, its cost and its move still count."
    stale: set[str] = set()
    for stage in history.gaps if model.remembers else ():
        moved = model.advance(history.physical[:, stage], history.designs[:, stage], stage)
        unknown = model.remember(moved, history.observations[:, stage], stage).isnan().any(0)
        stale |= {name for name, each in zip(model.physical_names, unknown, strict=True) if each}
    if stale:
        note += (
            f" But `remember` needs it for {listed(sorted(stale))}, which is left as it was, so later rows may mislead."
        )
    return note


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
            if stage in history.gaps:
                inside |= history.gaps[stage][:, model.outcome_names.index(name)] != EXACT
            if all(bound.shape[-1:].numel() == 1 for bound in bounds) and not inside.all():
                found[name] = float(values[~inside][0])
    return found


def unused_state(names: list[str]) -> str:
    """The warning for columns that are named like state variables."""
    return (
        f"the column {listed([repr(name) for name in names])} is named like a state variable, but is not used: the "
        "state follows from initial_state, advance and remember. To have the model read it, make it a design or a "
        "condition; otherwise rename the column."
    )


def _limits(model: Model, column: str) -> tuple[bool, float, float, bool]:
    """Whether an outcome is a whole number, its fixed bounds, and whether the lower one is excluded."""
    name = next(name for name, columns in model.outcome_columns.items() if column in columns)
    support = model.outcome_supports[name]
    if support is torch.distributions.constraints.boolean:
        return True, 0, 1, False
    lower, upper = getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
    # A bound held in a tensor may move with the parameters or the design; the likelihood judges that one.
    open_below = isinstance(lower, int | float) and not support.check(torch.tensor(float(lower))).all()
    return (
        support.is_discrete,
        lower if isinstance(lower, int | float) else -np.inf,
        upper if isinstance(upper, int | float) else np.inf,
        open_below,
    )


def possible(model: Model, column: str, values: Tensor) -> Tensor:
    """Whether an outcome can take each of these values at all."""
    whole, lower, upper, open_below = _limits(model, column)
    inside = (values > lower if open_below else values >= lower) & (values <= upper)
    return inside & (values == values.round()) if whole else inside


def allowed(model: Model, column: str) -> str:
    whole, lower, upper, open_below = _limits(model, column)
    bounds = [f"{'above' if open_below else 'at least'} {lower:g}"] * bool(np.isfinite(lower))
    bounds += [f"at most {upper:g}"] * bool(np.isfinite(upper))
    return f"the model expects a {'whole ' if whole else ''}number {' and '.join(bounds)}".strip()
