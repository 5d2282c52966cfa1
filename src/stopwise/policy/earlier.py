"""A model that goes on from earlier measurements, and those as plain data."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from stopwise._compat.policies import prior_version
from stopwise.diagnostics.screening import Screening
from stopwise.model.history import Earlier, History
from stopwise.model.model import Model
from stopwise.model.outcomes.censoring import EXACT, KINDS

_DRAWS = 2**16


def resumed(model: Model, history: History, file_name: str) -> Model:
    """`history` is in the model's highest precision, and its incredible readings are marked."""

    def draw() -> Tensor:
        return Screening(model.precise(), 1, leave_out=False).follow(history).posteriors.draw(_DRAWS)[0]

    return model.after(Earlier(history, file_name, draw)) if history.stage else model


def described(model: Model) -> dict[str, Any] | None:
    if not model.earlier:
        return None
    history = model.earlier.history
    return {
        "file_name": model.earlier.file_name,
        "designs": history.designs[0].tolist(),
        "conditions": model.conditions_of(history)[0, :-1].tolist(),
        "observations": [
            [None if math.isnan(each) else each for each in row] for row in history.observations[0].tolist()
        ],
        "gaps": {str(stage): [KINDS[kind] for kind in censoring[0]] for stage, censoring in history.censoring.items()},
        "ignored": sorted(history.ignored),
    }


def restored(model: Model, description: dict[str, Any] | None) -> Model:
    if not description:
        return model
    designs, conditions, observations = (
        torch.tensor(
            [[[math.nan if each is None else each for each in row] for row in description[key]]], dtype=torch.float64
        )
        for key in ("designs", "conditions", "observations")
    )
    censoring = torch.full(observations.shape, EXACT)
    for stage, kinds in description["gaps"].items():
        censoring[0, int(stage)] = torch.tensor([KINDS.index(kind) for kind in kinds])
    history = model.precise().replay(designs, observations, conditions, censoring)
    ignored = frozenset(description["ignored"])
    if prior_version(model.priors) > 1:  # older policies were trained from a state that remembered every reading
        history = model.precise().ignoring(history, ignored)
    return resumed(model, replace(history, ignored=ignored), description["file_name"])
