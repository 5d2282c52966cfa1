"""Operating characteristics: how large a study gets, and how good its final estimate is, at given true parameters."""

from typing import Any

import torch
from torch import Tensor

from stopwise._utils.statistics import entries
from stopwise.evaluation.estimates import Estimate, Estimator, final_states
from stopwise.evaluation.scoring import Scores
from stopwise.process.episodes import join

_SIZE_LEVELS = 0.1, 0.25, 0.5, 0.75, 0.9
_ROUNDING = 1e-9  # A cumulative probability this close below a level has reached it.


def characteristics(scores: Scores) -> dict[str, Any]:
    """The entries that a result has only at a fixed truth."""
    decision_problem = scores.controller.decision_problem
    estimator, order, parts = Estimator(decision_problem.model), [], []
    for rows, state in final_states(decision_problem, scores.episodes.history, scores.stage, scores.controller.seed):
        order.append(rows)
        parts.append(estimator.estimates(state.posteriors))
    estimates: dict[str, Estimate] = join(parts, torch.cat, 0)
    accuracy = estimator.accuracy(estimates, {name: each[torch.cat(order)] for name, each in scores.theta.items()})
    errors, covered = ({name: each[:, 0] for name, each in part.items()} for part in accuracy)
    return {
        "truth": {name: value.tolist() for name, value in scores.fixed.items()},
        "exact": False,
        "drawn_from_prior": [name for name in decision_problem.model.parameters.names if name not in scores.fixed],
        **_sizes(scores.stage.bincount(minlength=decision_problem.horizon + 1).double() / len(scores.stage)),
        **entries("bias", errors),
        "rmse": {name: float(each.square().mean().sqrt()) for name, each in errors.items()},
        **entries("coverage", covered),
    }


def _sizes(shares: Tensor) -> dict[str, Any]:
    """The distribution of the number of experiments, from the probability of each of 0 to N."""
    cumulative = shares.cumsum(0)
    quantiles = {str(level): int((cumulative < level - _ROUNDING).sum()) for level in _SIZE_LEVELS}
    return {"stop_shares": shares.tolist(), "stop_quantiles": quantiles}
