"""The readings, beside the range in which the model expects them under the present posterior."""

import contextlib
from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from stopwise.campaign.adviser import Consultation
from stopwise.errors import StopwiseError
from stopwise.limits import Limit
from stopwise.measurements.columns import Value
from stopwise.model.all_stages import predict_at_any_stage
from stopwise.model.arrays import number_and_kind
from stopwise.model.densities import sample
from stopwise.model.model import Model
from stopwise.problems.spaces import Interval
from stopwise.randomness import seeded

_DRAWS = 2048
_PLACES = 120  # along a design
_LATEST_ROWS = 100  # where each has a band of its own
_LEVELS = 0.05, 0.5, 0.95
_MOST_OUTCOMES = 6


def bands(consultation: Consultation, doubtful: Collection[int]) -> list[dict[str, Any]]:
    """For each outcome: along the design, if one design is all that a reading depends on, and else row by row."""
    model, history, rows = consultation.model, consultation.history, consultation.sheet.rows
    theta = model.values(consultation.followed.posteriors.draw(_DRAWS))
    stages, layout = range(history.stage), None
    if (
        model.designs.size == 1
        and not model.physical_names
        and not any(each.options.is_listed for each in model.designs.choices.values())
    ):
        ((name, axis),) = model.designs.axes.items()
        places = model.designs.from_unit(torch.linspace(-1, 1, _PLACES)[:, None], model.dtype).unique(dim=0)
        with contextlib.suppress(StopwiseError):
            outcomes = predict_at_any_stage(model, theta, places[:, None], history.physical[:, :1])
            limits = _limits(model, outcomes, len(places))
            layout = {"axis": name, "log": isinstance(axis, Interval) and axis.log, "places": places[:, 0].tolist()}
            positions = history.designs[0, :, 0].tolist()
    if layout is None:
        if not (stages := stages[-_LATEST_ROWS:]):
            return []
        at_rows = (model.predict(theta, history.designs[:, k, None], history.physical[:, k, None], k) for k in stages)
        limits = torch.cat([_limits(model, outcomes, 1) for outcomes in at_rows], 1)
        positions = [rows[stage].number for stage in stages]
        layout = {"axis": "row", "log": False, "places": positions}
    return [
        layout
        | {"name": name, "yes_no": name in model.yes_no, "joined": layout["places"] is not positions}
        | {"remark": _remark(model, name, [rows[stage].values[name] for stage in stages])}
        | dict(zip(("low", "middle", "high"), limits[..., column].nan_to_num().tolist(), strict=True))
        | {
            "readings": [
                [x, number_and_kind(value)[0], k in doubtful]
                for x, k in zip(positions, stages, strict=True)
                if (value := rows[k].values[name]) is not None
            ]
        }
        for column, name in enumerate(model.outcome_names[:_MOST_OUTCOMES])
    ]


def _remark(model: Model, name: str, values: list[Value]) -> str:
    """What the caption must add, for the figure to be read right."""
    if name in model.categories:
        return "; " + ", ".join(f"{place} is {each}" for place, each in enumerate(model.categories[name].names or []))
    return "; a limit is drawn at its number" if any(isinstance(each, Limit) for each in values) else ""


def _limits(model: Model, outcomes: Mapping[str, Distribution], places: int) -> Tensor:
    """Quantiles [3, places, n] of the readings, or for a yes/no outcome of its chance."""
    batch, columns = torch.Size([places, _DRAWS]), []
    for name, outcome in outcomes.items():
        with seeded("bands"):
            draws = outcome.mean.expand(batch) if name in model.yes_no else sample(outcome, batch)
        columns.append(draws.reshape(*batch, -1).double())
    ordered = torch.cat(columns, -1)[..., :_MOST_OUTCOMES].sort(1).values
    return ordered[:, [int(level * _DRAWS) for level in _LEVELS]].transpose(0, 1)
