"""Everything that the page shows, as plain data."""

import contextlib
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from stopwise._utils.errors import StopwiseError
from stopwise._utils.randomness import seeded
from stopwise._utils.torch_runtime import own_default
from stopwise.beliefs.summary import PosteriorSummary, unwrapped
from stopwise.campaign.advice import (
    decision_line,
    design_notes,
    format_design_value,
    parameter_rows,
    plate_labels,
    status_rows,
    would_wait,
)
from stopwise.campaign.adviser import Snapshot
from stopwise.measurements.table import PENDING, CensoredReading, Value
from stopwise.model.arrays import number_and_kind, vocabulary_of
from stopwise.model.model import Model, predict_at_any_stage
from stopwise.model.outcomes.densities import sample
from stopwise.model.spaces import Choice, Interval

_LATEST_ROWS = 500  # The table shows this many rows, and any earlier ones that are flagged.
_READING_HINT = "NA if it failed; < or > before a limit"

# The histograms of the marginal posteriors.
_DRAWS, _BINS = 8192, 36
_TAIL = 0.002  # The share of the draws that is left off at each end.
_MOST_MARGINALS = 12

# The posterior predictive bands.
_BAND_DRAWS = 2048
_PLACES = 120  # Points along a design's axis.
_BAND_ROWS = 100  # The latest rows that are drawn, when each has a band of its own.
_LEVELS = 0.05, 0.5, 0.95
_MOST_OUTCOMES = 6


@torch.no_grad()
@own_default()
def page_data(snapshot: Snapshot) -> dict[str, Any]:
    model, advice, decision_problem = snapshot.model, snapshot.advice(), snapshot.controller.decision_problem
    flags, vocabulary = _row_flags(snapshot), vocabulary_of(model)
    stop = f"STOP, and choose {advice.action}" if advice.action else "STOP"
    if advice.provisional:
        stop = "STOP, and wait for the results" + (f" (provisional choice: {advice.action})" if advice.action else "")
    return {
        "problem": type(model.problem).__name__,
        "file": str(snapshot.path),
        "stage": advice.stage,
        "horizon": decision_problem.horizon,
        "stop": advice.stop,
        "verdict": stop if advice.stop else decision_line(advice, model.designs),
        "why": " ".join([_why(snapshot), *design_notes(advice, snapshot.count, decision_problem)]),
        "account": status_rows(advice),
        "warnings": advice.warnings,
        "fields": _fields(snapshot),
        "count_name": count_name(model),
        "count": snapshot.count,
        "plate": [
            {name: format_design_value(value, model.designs.axes[name]) for name, value in design.items()}
            for design in advice.designs
        ],
        "plate_labels": plate_labels(advice),
        "would_wait": would_wait(advice, decision_problem.timing),
        "rows": [
            {
                "number": row.number,
                "values": {name: vocabulary.written(name, row.values[name]) for name in model.header},
                "doubt": flags.get(stage),
                "pending": row.pending,
            }
            for stage, row in enumerate(snapshot.measurements.rows)
            if stage in flags or row.pending or stage >= advice.stage - _LATEST_ROWS
        ],
        "marginals": _marginals(advice.posterior, dict(parameter_rows(advice))),
        "bands": _predictive_bands(snapshot, flags),
    }


def count_name(model: Model) -> str:
    """The name under which a query gives the count of designs. A condition keeps its own name, whatever that is."""
    name = "count"
    while name in model.conditions.names:
        name = f"_{name}"
    return name


def _why(snapshot: Snapshot) -> str:
    advice, controller = snapshot.advice(), snapshot.controller
    if advice.stop:
        return f"Because {advice.reason}. You may still record more experiments."
    if not controller.stopping.by_value:
        return "The policy's stopping rule has not been met yet."
    is_short = any(each["sd"] > each["target"] for each in (advice.targets or {}).values())
    return "The target is not met yet." if is_short else "Going on is expected to bring more than it costs."


def _row_flags(snapshot: Snapshot) -> dict[int, str]:
    """What is wrong with each flagged row, by stage."""
    reference = snapshot.reference
    return (
        dict.fromkeys(snapshot.outside, "outside the trained range")
        | dict.fromkeys(snapshot.violations, "against the rules, but used")
        | dict.fromkeys(reference.improbable, "improbable, but used")
        | dict.fromkeys(reference.history.ignored, "incredible: left out")
        | dict.fromkeys(range(reference.history.stage, len(snapshot.measurements.rows)), "beyond the model: left out")
    )


def _fields(snapshot: Snapshot) -> list[dict[str, Any]]:
    """The fields of the form that records a row."""
    model, design = snapshot.model, snapshot.advice().design or {}
    fields: list[dict[str, Any]] = [
        {
            "name": name,
            "kind": "design",
            "hint": f"{'choices' if isinstance(axis, Choice) else 'from'} {axis.low:g} to {axis.high:g}",
            "advised": format_design_value(design[name], axis) if name in design else "",
        }
        for name, axis in model.designs.axes.items()
    ]
    vocabulary = vocabulary_of(model)
    before = [
        {"name": name, "kind": "condition", "hint": model.conditions.in_words(name)} for name in model.conditions.names
    ]
    after = [
        {"name": name, "kind": "yes_no" if name in vocabulary.yes_no else "number", "hint": _READING_HINT}
        | {"pending": vocabulary.written(name, PENDING)}
        for name in model.outcome_names
    ]
    names = {name: list(each) for name, each in vocabulary.names.items()}
    return [field | {"names": names.get(str(field["name"]))} for field in before + fields + after]


def _marginals(posterior: PosteriorSummary, captions: dict[str, str]) -> list[dict[str, Any]]:
    found = []
    for name, draws in posterior.sample(_DRAWS).items():
        if name in posterior.periods:
            draws = unwrapped(draws, posterior.mean[name], posterior.periods[name])
        for index, column in enumerate(draws.reshape(_DRAWS, -1).T):
            label = f"{name}[{index}]" if draws.dim() > 1 else name
            found.append({"name": label, "caption": captions[label]} | _histogram(column))
    return found[:_MOST_MARGINALS]


def _histogram(draws: Tensor) -> dict[str, Any]:
    """Bars of one width, at each value if there are few."""
    values = draws.numpy()[np.isfinite(draws.numpy())]
    centres, counts = np.unique(values, return_counts=True)
    if len(centres) <= _BINS:
        width = 0.8 * np.diff(centres).min() if len(centres) > 1 else 1.0
    else:
        counts, edges = np.histogram(values, _BINS, tuple(np.quantile(values, [_TAIL, 1 - _TAIL])))
        centres, width = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    return {"centres": centres.tolist(), "width": float(width), "shares": (counts / _DRAWS).tolist()}


def _predictive_bands(snapshot: Snapshot, flagged: Collection[int]) -> list[dict[str, Any]]:
    """Each outcome's readings, beside their posterior predictive interval.

    The band runs along the design's axis if one design is all that a reading depends on, and otherwise row by row.
    """
    model, history, rows = snapshot.model, snapshot.history, snapshot.measurements.rows
    theta = model.values(snapshot.reference.posteriors.draw(_BAND_DRAWS))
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
            limits = _quantiles(model, outcomes, len(places))
            layout = {"axis": name, "log": isinstance(axis, Interval) and axis.log, "places": places[:, 0].tolist()}
            positions = history.designs[0, :, 0].tolist()
    if layout is None:
        if not (stages := stages[-_BAND_ROWS:]):
            return []
        at_rows = (model.predict(theta, history.designs[:, k, None], history.physical[:, k, None], k) for k in stages)
        limits = torch.cat([_quantiles(model, outcomes, 1) for outcomes in at_rows], 1)
        positions = [rows[stage].number for stage in stages]
        layout = {"axis": "row", "log": False, "places": positions}
    return [
        layout
        | {"name": name, "yes_no": name in model.yes_no, "joined": layout["places"] is not positions}
        | {"remark": _remark(model, name, [rows[stage].values[name] for stage in stages])}
        | dict(zip(("low", "middle", "high"), limits[..., column].nan_to_num().tolist(), strict=True))
        | {
            "readings": [
                [x, number_and_kind(value)[0], k in flagged]
                for x, k in zip(positions, stages, strict=True)
                if (value := rows[k].values[name]) not in (None, PENDING)
            ]
        }
        for column, name in enumerate(model.outcome_names[:_MOST_OUTCOMES])
    ]


def _remark(model: Model, name: str, values: list[Value]) -> str:
    """What the caption must add, for the figure to be read right."""
    if name in model.categories:
        return "; " + ", ".join(f"{place} is {each}" for place, each in enumerate(model.categories[name].names or []))
    return "; a limit is drawn at its number" if any(isinstance(each, CensoredReading) for each in values) else ""


def _quantiles(model: Model, outcomes: Mapping[str, Distribution], places: int) -> Tensor:
    """Quantiles [3, places, n] of the readings, or for a yes/no outcome of its chance."""
    batch, columns = torch.Size([places, _BAND_DRAWS]), []
    for name, outcome in outcomes.items():
        with seeded("bands"):
            draws = outcome.mean.expand(batch) if name in model.yes_no else sample(outcome, batch)
        columns.append(draws.reshape(*batch, -1).double())
    ordered = torch.cat(columns, -1)[..., :_MOST_OUTCOMES].sort(1).values
    return ordered[:, [int(level * _BAND_DRAWS) for level in _LEVELS]].transpose(0, 1)
