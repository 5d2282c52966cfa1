"""The baselines that a policy is compared with: the known optimum, studies of a fixed size, and the greedy policy."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from stopwise._utils.statistics import entry
from stopwise.evaluation.optima import Optimum, known_optimum
from stopwise.evaluation.scoring import Scores
from stopwise.methods.exact.designer import ExactTable
from stopwise.policy.controller import Controller
from stopwise.policy.designers import Greedy
from stopwise.policy.stopping import ByValue

# A comparison with another policy runs on a fraction of the evaluation's episodes, to save time.
_COMPARISON_DIVISOR = 8
_FEWEST_COMPARISON_EPISODES = 32

# Differences below these, in the objective's unit, are rounding errors.
_QUALITY_TOLERANCE = 1e-6
_REGRET_TOLERANCE = 1e-10


def against_optimum(scores: Scores) -> dict[str, Any]:
    """The gap to the optimum where that is known, and the exact regret where dynamic programming gives it."""
    optimum = known_optimum(scores.controller.decision_problem) or _own_optimum(scores.controller)
    if optimum is None:
        return {}
    result = {"optimum": optimum.utility, "optimum_mean_stop": optimum.mean_stop}
    result["optimum_gap"] = optimum.utility - float(scores.utility.mean())
    if optimum.solution:
        actions = scores.replay.traits.get("action")
        action = None if actions is None else scores.at_stop(actions).numpy()
        if (regrets := optimum.solution.regrets(scores.episodes.history, scores.stage.numpy(), action)) is not None:
            regrets[regrets < _REGRET_TOLERANCE] = 0
            result |= entry("regret", scores.episodes.objective.unit * torch.from_numpy(regrets))
    return result


def _own_optimum(controller: Controller) -> Optimum | None:
    """An exact policy knows its own utility, which is the optimum unless a fixed size or the goal restricts it."""
    designer, objective = controller.designer, controller.decision_problem.objective
    if isinstance(designer, ExactTable) and designer.size is None and objective.is_priced and not objective.may_force:
        return Optimum(designer.utility, designer.mean_stop)
    return None


def against_fixed_horizons(reward: Tensor, utility: Tensor) -> dict[str, Any]:
    """Compare with the same designs, stopped after a fixed number of experiments.

    The best number is chosen on these same episodes, so the comparison is biased in favour of the baseline.
    """
    by_horizon = reward.mean(0)
    best = int(by_horizon.argmax())
    result: dict[str, Any] = {"fixed_horizon_utilities": by_horizon.tolist(), "best_fixed_horizon": best}
    return result | entry("best_fixed_utility", reward[:, best]) | entry("gain_over_fixed", utility - reward[:, best])


def matching_fixed_size(scores: Scores) -> float | None:
    """The fixed number of the same designs that is as good before costs, or None if the horizon is too short.

    It is interpolated between whole numbers, since rounding up would flatter the policy.
    """
    quality = scores.variance_reduced(scores.episodes.objective.quality(scores.replay.value.double()))
    by_size, wanted = quality.mean(0), float(scores.at_stop(quality).mean())
    enough = (by_size >= wanted - _QUALITY_TOLERANCE).nonzero()[:, 0].tolist()
    if not enough or enough[0] == 0:
        return 0.0 if enough else None
    below, above = by_size[enough[0] - 1 : enough[0] + 1].tolist()
    return enough[0] - max(0.0, (above - wanted) / (above - below))


def against_greedy(scores: Scores, run: Callable[[Controller, int], Scores]) -> dict[str, Any]:
    """Paired differences from the greedy policy. `run` scores a policy on a number of episodes, with common random
    numbers.
    """
    controller, own, greedy = scores.controller, scores, scores
    if not (controller.designer.is_greedy and controller.stopping.by_value):
        count = comparison_episodes(len(scores.stage))
        own = scores if count == len(scores.stage) else run(controller, count)
        greedy = run(Controller(Greedy(controller.decision_problem), ByValue(), controller.seed), count)
    result = entry("greedy_utility", greedy.utility) | entry("gain_over_greedy", own.utility - greedy.utility)
    return result | entry("experiments_over_greedy", own.stage - greedy.stage) | {"greedy_episodes": len(own.stage)}


def comparison_episodes(count: int) -> int:
    """How many of `count` episodes a comparison gets. If it gets all of them, the policy need not be run again."""
    fewer = max(_FEWEST_COMPARISON_EPISODES, count // _COMPARISON_DIVISOR)
    return count if 2 * fewer >= count else fewer
