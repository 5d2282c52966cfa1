"""From a policy and a measurement file to advice."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from stopwise.beliefs.posterior import COLLAPSE, Posterior
from stopwise.beliefs.screening import follow
from stopwise.costs import price
from stopwise.errors import StopwiseError
from stopwise.measurements.files import Row, locate
from stopwise.model.histories import allowed, beyond_bounds, possible
from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.policies.controller import Controller
from stopwise.precision import own_default


@dataclass(frozen=True)
class Advice:
    """Where a campaign stands, and what to do next.

    Attributes:
        stop: whether to stop; `reason` says why, and is None otherwise.
        design: the next design by name, or None on STOP.
        expected_gain: what going on is expected to bring, net of its costs, in nats.
        information, cost: gained and spent so far, in nats.
        stage: the number of experiments so far.
        posterior: as from `stopwise.posterior`.
        warnings: reasons for doubt, each naming its row.
    """

    stop: bool
    reason: str | None
    design: dict[str, float] | None
    expected_gain: float
    information: float
    cost: float
    stage: int
    posterior: Posterior
    warnings: list[str]

    def as_dict(self) -> dict[str, Any]:
        """The advice as plain data, as `stopwise next --json` prints it."""
        intervals = self.posterior.interval(0.9)
        posterior = {
            name: {
                "mean": mean.tolist(),
                "sd": self.posterior.sd[name].tolist(),
                "interval": [end.tolist() for end in intervals[name]],
            }
            for name, mean in self.posterior.mean.items()
        }
        return {"format_version": 1} | vars(self) | {"posterior": posterior}


def check_reading(model: Model, column: str, value: float, place: str) -> None:
    if not (math.isfinite(value) and possible(model, column, torch.tensor(value, dtype=torch.float64))):
        raise StopwiseError(f"{place}: {value:g} is impossible; {allowed(model, column)}.")


@torch.no_grad()
@own_default()
def advise(controller: Controller, path: Path, rows: list[Row]) -> Advice:
    setting, model = controller.setting, controller.setting.model.precise()
    notes, limit = [], model.problem.max_horizon
    for row in rows:
        for column in model.outcome_names:
            check_reading(model, column, row.values[column], locate(path, row.number, column))
        for column in model.designs.outside(row.values):
            notes.append(
                f"{locate(path, row.number, column)}: {row.values[column]:g} is outside the trained range, "
                f"{model.designs.axes[column]}. The posterior uses it, but the advice may be poorer."
            )
    stage = len(rows)
    if limit is not None and stage > limit:
        notes.append(
            f"{locate(path, rows[limit].number)} and later rows are left out: the model describes only "
            f"{limit} experiments."
        )
        rows = rows[:limit]

    history = _history(model, path, rows)
    screened = follow(model, history, leave_out=True)
    for index in screened.accused:
        reading = ", ".join(f"{name}={rows[index].values[name]:g}" for name in model.outcome_names)
        use = "It is used, but" if index in screened.improbable else "It is left out of the posterior and the advice;"
        notes.append(
            f"{locate(path, rows[index].number)}: {reading} is very improbable under the model, given the other rows. "
            f"{use} check the row for a slip, and the model if the row is right."
        )
    if screened.posteriors.unreliable.any():
        notes.append(COLLAPSE)

    reason: str | None
    if stage >= setting.horizon:
        design, gain, reason = None, 0.0, f"the horizon of {setting.horizon} experiments is reached"
    else:
        own = setting.model.replay(history.designs, history.observations)
        stop, chosen, gains = controller.decide(
            controller.situation_after(replace(own, ignored=screened.history.ignored))
        )
        values = model.designs.in_double(chosen, history.designs.double())[0].tolist()
        design = None if stop else dict(zip(model.designs.names, values, strict=True))
        gain, reason = float(gains), controller.stopping.reason() if stop else None
    prices = [price(setting.cost, model, history.designs[:, k], history.physical[:, k], k) for k in range(len(rows))]
    posterior = Posterior(screened.posteriors, torch.Size())
    cost = round(sum(map(float, prices), 0.0), 6)
    return Advice(design is None, reason, design, gain, float(posterior.information), cost, stage, posterior, notes)


def _history(model: Model, path: Path, rows: list[Row]) -> History:
    """The rows as a history, once the model is seen to be defined at each one's design."""
    tables = (
        torch.tensor([[row.values[name] for name in names] for row in rows], dtype=torch.float64).view(
            1, len(rows), len(names)
        )
        for names in (model.designs.names, model.outcome_names)
    )
    history = model.replay(*tables)
    theta = model.values(torch.zeros(1, 1, model.parameters.size))
    for stage, row in enumerate(rows):
        if (outside := model.designs.outside(row.values)) and not model.log_likelihood(
            theta, history, stage
        ).isfinite().all():
            raise StopwiseError(
                f"{locate(path, row.number, outside[0])}: the model is not defined at {row.values[outside[0]]:g}. "
                f"Correct the row; the trained range is {model.designs.axes[outside[0]]}."
            )
        for name, value in beyond_bounds(model, history, stage).items():
            raise StopwiseError(f"{locate(path, row.number, name)}: {value:g} is impossible at this row's design.")
    return history
