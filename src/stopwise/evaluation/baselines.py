"""What a policy is measured against: the optimum, studies of a fixed size, and greedy."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from stopwise._utils.statistics import entry
from stopwise.evaluation.optima import known_optimum
from stopwise.evaluation.scoring import Scores
from stopwise.policy.controller import Controller
from stopwise.policy.designers import Greedy
from stopwise.policy.stopping import ByValue

_SIDE_SHARE = 8  # a run on the side has this many times fewer episodes
_FEWEST_ASIDE = 32
_ROUNDING, _TIE = 1e-6, 1e-12  # in the objective's unit: of a quality, and of a regret


def against_optimum(scores: Scores) -> dict[str, Any]:
    optimum = known_optimum(scores.controller.decision_problem)
    if optimum is None:
        return {}
    result = {"optimum": optimum.utility, "optimum_mean_stop": optimum.mean_stop}
    result["optimum_gap"] = optimum.utility - float(scores.utility.mean())
    if optimum.program:
        coins, heads = scores.episodes.designs.sum(-1), scores.episodes.observations[..., 0]
        choices = coins, heads, scores.stage, scores.at_stop(scores.replay.traits["action"])
        regrets = optimum.program.regrets(*(each.long().numpy() for each in choices))
        regrets[regrets < _TIE * scores.episodes.objective.unit] = 0
        result |= entry("regret", torch.from_numpy(regrets))
    return result


def against_fixed_horizons(reward: Tensor, utility: Tensor) -> dict[str, Any]:
    """The same designs, stopped after a fixed number of experiments. Picking the best number here favours them."""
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
    enough = (by_size >= wanted - _ROUNDING).nonzero()[:, 0].tolist()
    if not enough or enough[0] == 0:
        return 0.0 if enough else None
    below, above = by_size[enough[0] - 1 : enough[0] + 1].tolist()
    return enough[0] - max(0.0, (above - wanted) / (above - below))


def episodes_aside(count: int) -> int:
    """How many episodes a comparison gets. If it is all, the policy need not be run again for it."""
    fewer = max(_FEWEST_ASIDE, count // _SIDE_SHARE)
    return count if 2 * fewer >= count else fewer


def against_greedy(scores: Scores, run: Callable[[Controller, int], Scores]) -> dict[str, Any]:
    """Paired differences. `run` scores a policy on that many episodes of one stream."""
    controller, ours, theirs = scores.controller, scores, scores
    if not (controller.designer.is_greedy and controller.stopping.by_value):
        count = episodes_aside(len(scores.stage))
        ours = scores if count == len(scores.stage) else run(controller, count)
        theirs = run(Controller(Greedy(controller.decision_problem), ByValue(), controller.seed), count)
    result = entry("greedy_utility", theirs.utility) | entry("gain_over_greedy", ours.utility - theirs.utility)
    return result | entry("experiments_over_greedy", ours.stage - theirs.stage) | {"greedy_episodes": len(ours.stage)}
