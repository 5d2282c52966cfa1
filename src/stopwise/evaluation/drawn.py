"""What the figures need of an evaluation's episodes. It is small and plain, so that a result can keep it."""

from typing import Any

import numpy as np

from stopwise.evaluation.held_out import Evaluation

_MOST_EPISODES = 2000
_MOST_DESIGNS = 4


def drawn_from(evaluation: Evaluation) -> dict[str, Any]:
    """The "designs" that were run, and where they apply, the "fixed_payoffs" by size and the stopping "boundary"."""
    result, scores = evaluation.result, evaluation.scores
    decision_problem = scores.controller.decision_problem

    def some(values: Any) -> np.ndarray:
        return values[:_MOST_EPISODES].numpy().copy()

    designs, stage = some(evaluation.episodes.designs), some(evaluation.stage)
    performed = designs[np.arange(designs.shape[1]) < stage[:, None]]
    axes = list(decision_problem.model.designs.axes.items())[:_MOST_DESIGNS]
    drawn: dict[str, Any] = {
        "designs": [
            {"name": name, "values": values, "names": getattr(axis, "names", None)}
            for (name, axis), values in zip(axes, performed.T, strict=False)
        ]
    }
    if "action_shares" in result and "matching_fixed_size" in result:  # Under rates or rewards, no size is matched.
        drawn["fixed_payoffs"] = (scores.reward - scores.spent).mean(0).numpy()
    if label := decision_problem.objective.boundary_label:
        traits = scores.replay.traits
        action = some(traits["action"]) if "action" in traits else None
        drawn["boundary"] = {"label": label, "values": some(traits["boundary"]), "action": action, "stage": stage}
    return drawn
