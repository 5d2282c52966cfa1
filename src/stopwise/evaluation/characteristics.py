"""Operating characteristics: how large a study gets, and how good its final estimate is, at given true parameters."""

from typing import Any

import torch
from torch import Tensor

from stopwise._utils.statistics import entries
from stopwise.beliefs.base import UNRELIABLE_SHARE_LIMIT
from stopwise.evaluation.estimates import Estimate, Estimator, final_posteriors
from stopwise.evaluation.scoring import Scores
from stopwise.evaluation.sums import Sums
from stopwise.model.problem import Values
from stopwise.policy.controller import Controller
from stopwise.process.episodes import join
from stopwise.process.state import DecisionProblem

_SIZE_LEVELS = 0.1, 0.25, 0.5, 0.75, 0.9
_WITHOUT_ERRORS = "stop_shares", "rmse", "unreliable_share"  # These have no standard error in any result.
_ROUNDING = 1e-9  # A cumulative probability this close below a level has reached it.


def characteristics(scores: Scores) -> dict[str, Any]:
    """The entries that a result has only at a fixed truth."""
    decision_problem = scores.controller.decision_problem
    estimator, order, parts = Estimator(decision_problem.model), [], []
    history, seed = scores.episodes.history, scores.controller.seed
    for rows, posteriors in final_posteriors(decision_problem, history, scores.stage, seed):
        order.append(rows)
        parts.append(estimator.estimates(posteriors))
    estimates: dict[str, Estimate] = join(parts, torch.cat, 0)
    accuracy = estimator.accuracy(estimates, {name: each[torch.cat(order)] for name, each in scores.theta.items()})
    errors, covered = ({name: each[:, 0] for name, each in part.items()} for part in accuracy)
    return {
        **_truth(decision_problem, scores.fixed),
        "exact": False,
        **_sizes(scores.stage.bincount(minlength=decision_problem.horizon + 1).double() / len(scores.stage)),
        **entries("bias", errors),
        "rmse": {name: float(each.square().mean().sqrt()) for name, each in errors.items()},
        **entries("coverage", covered),
    }


def summed_characteristics(sums: Sums | None, fixed: Values) -> dict[str, Any] | None:
    """The same entries and the result's other means as exact sums, or None if they cannot be summed."""
    if sums is None or (means := sums.at(fixed)) is None:
        return None
    errors = {
        f"{key}_se": dict.fromkeys(value, 0.0) if isinstance(value, dict) else 0.0
        for key, value in means.items()
        if key not in _WITHOUT_ERRORS
    }
    sizes = _sizes(torch.tensor(means["stop_shares"], dtype=torch.float64))
    return _truth(sums.decision_problem, fixed) | {"exact": True} | means | errors | sizes


def summed_warnings(controller: Controller, result: dict[str, Any]) -> list[str]:
    share = result["unreliable_share"]
    return [controller.decision_problem.belief.unreliable_warning(share)] if share > UNRELIABLE_SHARE_LIMIT else []


def _truth(decision_problem: DecisionProblem, fixed: Values) -> dict[str, Any]:
    return {
        "truth": {name: value.tolist() for name, value in fixed.items()},
        "drawn_from_prior": [name for name in decision_problem.model.parameters.names if name not in fixed],
    }


def _sizes(shares: Tensor) -> dict[str, Any]:
    """The distribution of the number of experiments, from the probability of each of 0 to N."""
    cumulative = shares.cumsum(0)
    quantiles = {str(level): int((cumulative < level - _ROUNDING).sum()) for level in _SIZE_LEVELS}
    return {"stop_shares": shares.tolist(), "stop_quantiles": quantiles}
