"""A calibration check of the acquisition function: predicted one-step gains against realised ones, in simulation."""

import math
from typing import Any

import torch
from torch import Tensor

from stopwise.acquisition.function import evaluate_design
from stopwise.acquisition.presets import FINALIST_ACCURACY, GREEDY_ACCURACY
from stopwise.model.history import History
from stopwise.process.episodes import replay
from stopwise.process.state import DecisionProblem, State

_SIGNIFICANT = 4.0  # standard errors; more than usual, since realised gains are skewed
_FEWEST_EPISODES = 16  # with fewer, the standard error is itself unreliable
_MATERIAL = 0.2  # a difference matters if it exceeds this share of the two gains and of the cost
_UNSEEN_GAIN = 1.0  # what a reading that is too rare to have come up might gain, in the objective's unit
_PLACES = {"run": "the experiments that were run", "declined": "the experiment that each STOP declined"}


def predicted_gains(decision_problem: DecisionProblem, history: History, last: Tensor, seed: int) -> Tensor:
    """The estimator's gain for each design of the episodes, up to their `last` stages [B] and 0 beyond, [B, N]."""
    gains = torch.zeros(len(history), history.stage, dtype=torch.float64)
    for rows, state in replay(decision_problem, history, last, seed):
        gains[rows, state.stage] = _predicted(state, history.designs[rows, state.stage]).double()
    return gains


def _predicted(state: State, designs: Tensor) -> Tensor:
    if not state.is_shared:
        return evaluate_design(state, designs, FINALIST_ACCURACY).gain[:, 0]
    if (designs == designs[0]).all():
        return evaluate_design(state.take(state.rows[:1]), designs[:1], FINALIST_ACCURACY).gain[0]
    return evaluate_design(state, designs, GREEDY_ACCURACY).gain[:, 0]  # which gets many more draws at the first stage


def compare_gains(predicted: Tensor, realised: Tensor, costs: Tensor, counted: Tensor, unit: float) -> dict[str, Any]:
    """Means over the `counted` experiments, in the user's unit, from tensors [B, N] in the objective's `unit`.

    Whether an experiment is counted must not depend on its reading. The standard error is clustered by episode. A
    sample's own spread says nothing of the rare readings that it missed, so the error allows for one of those too.
    """
    count, errors = int(counted.sum()), (realised - predicted).where(counted, 0)
    by_episode = errors.sum(1) - errors.sum() / count * counted.sum(1)
    error = math.sqrt(float(by_episode.square().sum()) + _UNSEEN_GAIN**2) / count
    means = {"predicted": predicted, "realised": realised, "cost": costs}
    return {name: unit * float(each[counted].mean()) for name, each in means.items()} | {
        "difference_se": unit * error,
        "experiments": count,
        "episodes": int(counted.any(1).sum()),
    }


def calibration_warnings(comparisons: dict[str, dict[str, Any]]) -> list[str]:
    """One warning, if any of the comparisons by place shows a difference that is both significant and material."""
    findings = [
        f"{each['predicted']:.3g} on average for {_PLACES[place]}, which brought {each['realised']:.3g} ± "
        f"{each['difference_se']:.2g}"
        for place, each in comparisons.items()
        if each["episodes"] >= _FEWEST_EPISODES and _differs(each)
    ]
    if not findings:
        return []
    return [
        f"The estimate of one experiment's gain is off for this problem. It predicted {'; and '.join(findings)}. The "
        "policy may choose poor designs, or stop at the wrong time. Give the belief more nodes or particles; if the "
        "difference stays, do not rely on `expected_gain`."
    ]


def _differs(comparison: dict[str, Any]) -> bool:
    predicted, realised, error = (comparison[key] for key in ("predicted", "realised", "difference_se"))
    material = _MATERIAL * max(abs(predicted), abs(realised), -comparison["cost"])
    return abs(realised - predicted) > max(_SIGNIFICANT * error, material)
