"""Replaying histories on a finer belief, so that a policy is not marked by its own approximation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from stopwise.beliefs.base import Belief, blocks
from stopwise.episodes import Episodes, join
from stopwise.model.history import History
from stopwise.policies.controller import Controller
from stopwise.randomness import derive_seed
from stopwise.situation import Setting, Situation

_LEAST_WIDTH, _BLOCK_NUMBERS = 2**14, 2**22


@dataclass(frozen=True)
class Judgement:
    """Each state of B episodes, [B, N + 1, ...]."""

    value: Tensor  # of stopping, in the objective's unit
    rise: Tensor  # what the latest experiment earned; 0 at the start
    luck: Tensor  # running sums of terms with mean zero, [B, N + 1, J]
    duty: Tensor
    information: Tensor
    rank: Tensor  # the marginal probabilities below the truth, [B, N + 1, D]
    unreliable: Tensor
    traits: dict[str, Tensor]


def judged_together(setting: Setting, judge: Belief, count: int) -> list[slice]:
    return blocks(count, max(judge.width(setting.model), _LEAST_WIDTH), _BLOCK_NUMBERS)


def judge_episodes(
    controller: Controller, judge: Belief, episodes: Episodes, stream: str, on_block: Callable[[int], object]
) -> Judgement:
    parts = []
    for rows in judged_together(controller.setting, judge, len(episodes.truth)):
        seed = derive_seed(stream, "judge", rows.start)
        parts.append(_replay(controller, judge, episodes.history.rows(rows), episodes.truth[rows], seed))
        on_block(rows.stop - rows.start)
    return Judgement(**join(parts, torch.cat, 0))


def _replay(controller: Controller, judge: Belief, history: History, truth: Tensor, seed: int) -> dict[str, Any]:
    setting, objective = controller.setting, controller.setting.objective
    posteriors = judge.start(setting.model, len(history), seed)
    if objective.reads_tables:
        posteriors.scatter(seed)
    situation = Situation(setting, len(history), controller.seed) if objective.is_hedged else None
    standing = objective.standing(posteriors, 0)
    own = situation.standing if situation else standing
    luck, states = torch.zeros_like(standing.luck(standing, own)), []
    rise = torch.zeros_like(standing.value)
    for stage in range(history.stage + 1):
        if stage:
            posteriors.update(history.until(stage))
            before, standing = standing, objective.standing(posteriors, stage)
            luck, rise = luck + standing.luck(before, hedger=own), standing.rise(before)
            if situation:
                situation.advance(history.until(stage))
            own = situation.standing if situation else standing
        marks = {"value": standing.marks(own), "luck": luck, "duty": standing.duty, "traits": standing.traits(own)}
        checks = {"rank": posteriors.below(truth), "unreliable": posteriors.unreliable}
        states.append(marks | checks | {"information": posteriors.information, "rise": rise})
    return join(states, torch.stack, 1)
