"""Everything that the page shows, as plain data."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from stopwise.beliefs.posterior import Posterior
from stopwise.beliefs.summaries import unwrapped
from stopwise.campaign import words
from stopwise.campaign.adviser import Consultation
from stopwise.campaign.bands import bands
from stopwise.model.arrays import vocabulary_of
from stopwise.precision import own_default
from stopwise.problems.spaces import Choice

_LATEST_ROWS = 500  # shown, with any earlier ones that are doubtful
_DRAWS, _BINS = 8192, 36
_TAIL = 0.002  # of a histogram, left off at each end
_MOST_MARGINALS = 12
_READING_HINT = "NA if it failed; < or > before a limit"


@torch.no_grad()
@own_default()
def picture(consultation: Consultation) -> dict[str, Any]:
    model, advice = consultation.model, consultation.advice()
    doubts, vocabulary = _doubts(consultation), vocabulary_of(model)
    stop = f"STOP, and choose {advice.action}" if advice.action else "STOP"
    return {
        "problem": type(model.problem).__name__,
        "file": str(consultation.path),
        "stage": advice.stage,
        "horizon": consultation.controller.setting.horizon,
        "stop": advice.stop,
        "verdict": stop if advice.stop else words.verdict(advice, model.designs),
        "why": _why(consultation),
        "account": words.account(advice),
        "warnings": advice.warnings,
        "fields": _fields(consultation),
        "rows": [
            {
                "number": row.number,
                "values": {name: vocabulary.written(name, row.values[name]) for name in model.header},
                "doubt": doubts.get(stage),
            }
            for stage, row in enumerate(consultation.sheet.rows)
            if stage in doubts or stage >= advice.stage - _LATEST_ROWS
        ],
        "marginals": _marginals(advice.posterior, dict(words.parameter_rows(advice))),
        "bands": bands(consultation, doubts),
    }


def _why(consultation: Consultation) -> str:
    advice, controller = consultation.advice(), consultation.controller
    if advice.stop:
        return f"Because {advice.reason}. You may still record more experiments."
    if not controller.stopping.by_value:
        return "The policy's stopping rule has not been met yet."
    return "The target is not met yet." if advice.targets else "Going on is expected to bring more than it costs."


def _doubts(consultation: Consultation) -> dict[int, str]:
    followed = consultation.followed
    return (
        dict.fromkeys(consultation.outside, "outside the trained range")
        | dict.fromkeys(consultation.broken, "against the rules, but used")
        | dict.fromkeys(followed.improbable, "improbable, but used")
        | dict.fromkeys(followed.history.ignored, "incredible: left out")
        | dict.fromkeys(range(followed.history.stage, len(consultation.sheet.rows)), "beyond the model: left out")
    )


def _fields(consultation: Consultation) -> list[dict[str, Any]]:
    model, design = consultation.model, consultation.advice().design or {}
    fields: list[dict[str, Any]] = [
        {
            "name": name,
            "kind": "design",
            "hint": f"{'choices' if isinstance(axis, Choice) else 'from'} {axis.low:g} to {axis.high:g}",
            "advised": words.exact_enough(design[name], axis) if name in design else "",
        }
        for name, axis in model.designs.axes.items()
    ]
    vocabulary = vocabulary_of(model)
    before = [
        {"name": name, "kind": "condition", "hint": model.conditions.in_words(name)} for name in model.conditions.names
    ]
    after = [
        {"name": name, "kind": "yes_no" if name in vocabulary.yes_no else "number", "hint": _READING_HINT}
        for name in model.outcome_names
    ]
    names = {name: list(each) for name, each in vocabulary.names.items()}
    return [field | {"names": names.get(field["name"])} for field in before + fields + after]


def _marginals(posterior: Posterior, captions: dict[str, str]) -> list[dict[str, Any]]:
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
