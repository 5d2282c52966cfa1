"""Arrays from the user, checked and turned into a history."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stopwise.errors import StopwiseError, StopwiseWarning, listed
from stopwise.model.densities import compact
from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.model.supports import declared_support


def as_history(model: Model, designs: Any, observations: Any) -> tuple[History, torch.Size]:
    """The history of designs [..., k, d] and observations [..., k, n], flattened, and the shape of its batch."""
    extra = {column for table in (designs, observations) for column in getattr(table, "columns", ())} - set(
        model.header
    )
    if unused := [name for name in model.physical_names if name in extra]:
        warnings.warn(f"In the data frame, {unused_state(unused)}", StopwiseWarning, stacklevel=4)
    observation_table = as_table("observations", observations, model.outcome_names)
    if not model.designs.size and (designs is None or 0 in np.shape(designs)):
        design_table = observation_table[..., :0]
    else:
        design_table = as_table("designs", designs, model.designs.names)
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
    limit = model.problem.max_horizon
    if limit is not None and stages > limit:
        raise StopwiseError(f"The history has {stages} experiments, but the model describes at most {limit}.")
    for name, column in zip(model.outcome_names, observation_table.unbind(-1), strict=True):
        if (impossible := ~possible(model, name, column)).any():
            raise StopwiseError(
                f"observations: {name}={float(column[impossible][0]):g} is impossible; {allowed(model, name)}."
            )
    tables = (table.reshape(batch.numel(), stages, table.shape[-1]) for table in (design_table, observation_table))
    history = model.replay(*tables)
    for stage in range(stages):
        for name, value in beyond_bounds(model, history, stage).items():
            raise StopwiseError(f"observations: {name}={value:g}, at index {stage}, is impossible at its design.")
    return history, batch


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
            if (
                all(bound.shape[-1:].numel() == 1 for bound in bounds)
                and not (inside := here.check(values).all(-1)).all()
            ):
                found[name] = float(values[~inside][0])
    return found


def unused_state(names: list[str]) -> str:
    """The warning for columns that are named like state variables."""
    return (
        f"the column {listed([repr(name) for name in names])} is named like a state variable, but is not used: the "
        "state follows from initial_state and advance alone. To have the model read it, make it a design; otherwise "
        "rename the column."
    )


def _by_name(what: str, values: Any, names: list[str]) -> Any:
    """A data frame's columns in the order of `names`. One with none of those names is taken as it stands."""
    columns = list(getattr(values, "columns", ()))
    if set(names) <= set(columns):
        return values[names]
    if any(name in columns and columns.index(name) != place for place, name in enumerate(names)):
        raise StopwiseError(f"{what} have the columns {columns}: name them {names}.")
    return values


def _is_masked(values: Any) -> bool:
    return any(map(_is_masked, values)) if isinstance(values, list | tuple) else np.ma.is_masked(values)


def as_table(what: str, values: Any, names: list[str]) -> Tensor:
    values = _by_name(what, values, names)
    try:
        if isinstance(values, Tensor):
            values = values.detach().cpu().to(torch.promote_types(values.dtype, torch.float64)).numpy()
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        table = torch.tensor(np.array(values, dtype=float))
    except (TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise StopwiseError(f"{what} must be an array of numbers of shape [..., k, {len(names)}]: {error}") from error
    if _is_masked(values):
        raise StopwiseError(
            f"{what} have masked entries, and a missing value cannot be used. Give only complete experiments."
        )
    if table.shape == (0,):
        table = table.reshape(0, len(names))
    if table.dim() < 2 or table.shape[-1] != len(names):
        raise StopwiseError(
            f"{what} have shape {list(table.shape)}: give [..., k, {len(names)}], with a row for each experiment "
            f"and the columns {names}."
        )
    if not table.isfinite().all():
        raise StopwiseError(f"{what} hold a NaN or an infinity at index {(~table.isfinite()).nonzero()[0].tolist()}.")
    return table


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
