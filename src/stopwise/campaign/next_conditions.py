"""The conditions of the next experiment, as far as the user gives them."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from stopwise.campaign.rows import checked
from stopwise.errors import ColumnError, listed
from stopwise.model.model import Model
from stopwise.randomness import even_points
from stopwise.situation import Situation

_CASES, _DESIGNS = 16, 256


def given_conditions(model: Model, conditions: Mapping[str, Any]) -> dict[str, float]:
    given = {}
    for name, each in conditions.items():
        if name not in model.conditions.names:
            known = listed(model.conditions.names) or "none"
            raise ColumnError(f"{name!r} is no condition: the problem has {known}.", name)
        if not (isinstance(value := checked(model, {name: each}, "{}")[name], float) and math.isfinite(value)):
            raise ColumnError(f"{name}={each!r}: give a finite number, or leave it out.", name)
        given[name] = value
    return given


def as_row(model: Model, given: Mapping[str, float]) -> Tensor | None:
    """[1, c], with NaN for those that are not given."""
    values = [given.get(name, math.nan) for name in model.conditions.names]
    return torch.tensor([values], dtype=torch.float64) if values else None


def condition_warnings(situation: Situation, given: Mapping[str, float]) -> list[str]:
    model = situation.setting.model
    notes = [
        f"{name}={given[name]:g} is outside the trained range, {model.conditions.in_words(name)}, so the advice may be "
        "poorer."
        for name in model.conditions.unusual(given)
    ]
    unknown = [name for name in model.conditions.names if name not in given]
    if unknown and situation.rules.exist and _rules_vary(situation, given):
        notes.append(f"What is allowed depends on {listed(unknown)}, which is not given: the design may be forbidden.")
    return notes


def _rules_vary(situation: Situation, given: Mapping[str, float]) -> bool:
    model = situation.setting.model
    cases, known = model.conditions.spread(_CASES), as_row(model, given)
    assert known is not None
    rules = model.rules(
        model.given(situation.history.rows(torch.zeros(_CASES).long()), cases.where(known.isnan(), known))
    )
    designs = model.designs.from_unit(2 * even_points(_DESIGNS, model.designs.size + 1)[:, 1:] - 1, model.dtype)
    permitted = rules.permit(designs.expand(_CASES, -1, -1), rules.rows)
    return bool((permitted != permitted[0]).any())
