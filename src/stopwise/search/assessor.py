"""What designs would gain and cost in given episodes."""

from collections.abc import Callable

import torch
from torch import Tensor

from stopwise.beliefs.base import Posteriors
from stopwise.costs import price
from stopwise.goals.information import Accuracy, Gain, InformationGain
from stopwise.model.history import History
from stopwise.search.candidates import Candidates
from stopwise.search.effort import scaled
from stopwise.situation import Situation

Score = Callable[[Candidates, Tensor], Tensor]  # of candidates [L, C], for the situation's episodes [L]
Estimator = Callable[[Posteriors, History, Tensor, Accuracy], Gain]


class Assessor:
    """For the situation's episodes `rows`. Its methods take designs [L, C, d], and `lanes` [L] that index the rows."""

    def __init__(
        self,
        situation: Situation,
        rows: Tensor,
        accuracy: Accuracy | None,
        score: Score | None = None,
        estimator: Estimator = InformationGain,
    ) -> None:
        self.situation, self.rows, self.score = situation, rows, score
        accuracy = accuracy and scaled(accuracy, situation.setting, situation.stage)
        self.gain = accuracy and estimator(situation.posteriors, situation.history, rows, accuracy)

    def cost(self, designs: Tensor, lanes: Tensor) -> Tensor:
        situation, setting = self.situation, self.situation.setting
        return price(setting.cost, setting.model, designs, situation.physical[self.rows[lanes], None], situation.stage)

    def __call__(self, designs: Tensor, lanes: Tensor | None = None) -> Candidates:
        lanes = torch.arange(len(designs), device=designs.device) if lanes is None else lanes
        cost = self.cost(designs, lanes)
        gain = self.gain(designs, lanes) if self.gain else torch.zeros_like(cost)
        candidates = Candidates(designs, gain, cost, gain + cost)
        return candidates._replace(score=self.score(candidates, self.rows[lanes])) if self.score else candidates


def assess_one(
    situation: Situation,
    design: Tensor,
    accuracy: Accuracy | None,
    score: Score | None = None,
    estimator: Estimator = InformationGain,
) -> Candidates:
    """One design [B, d] in each episode, as candidates [B, 1]."""
    return Assessor(situation, situation.rows, accuracy, score, estimator)(design[:, None])
