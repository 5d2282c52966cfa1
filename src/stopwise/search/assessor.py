"""What designs would gain and cost in given episodes."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from stopwise.acquisition.accuracy import Accuracy
from stopwise.acquisition.gain import Estimator, ExpectedGain
from stopwise.search.candidates import Candidates
from stopwise.search.effort import scaled
from stopwise.situation import Situation

Score = Callable[[Candidates, Tensor], Tensor]  # of candidates [L, C], for the situation's episodes [L]


class Assessor:
    """For the situation's episodes `rows`. Its methods take designs [L, C, d], and `lanes` [L] that index the rows."""

    def __init__(
        self,
        situation: Situation,
        rows: Tensor,
        accuracy: Accuracy | None,
        score: Score | None = None,
        estimator: Estimator | None = None,
    ) -> None:
        self.situation, self.rows, self.score = situation, rows, score
        accuracy = accuracy and scaled(accuracy, situation.setting, situation.is_shared)
        estimator = estimator or ExpectedGain
        self.gain = accuracy and estimator(situation.standing, situation.posteriors, situation.history, rows, accuracy)

    def cost(self, designs: Tensor, lanes: Tensor) -> Tensor:
        """-∞ for a forbidden design."""
        rules = self.situation.rules
        if not rules.exist:
            return self._price(designs, lanes)
        return self._price(designs, lanes).masked_fill(~rules.permit(designs, self.rows[lanes]), -math.inf)

    def _price(self, designs: Tensor, lanes: Tensor) -> Tensor:
        situation = self.situation
        return situation.setting.price(designs, situation.physical[self.rows[lanes], None], situation.stage)

    def __call__(self, designs: Tensor, lanes: Tensor | None = None) -> Candidates:
        """An allowed design takes the place of each forbidden one, with a score of -∞. Where none is, all is 0."""
        lanes = torch.arange(len(designs), device=designs.device) if lanes is None else lanes
        rules, rows = self.situation.rules, self.rows[lanes]
        if not rules.exist:
            return self._assessed(designs, lanes)
        permitted, blocked = rules.permit(designs, rows), rules.blocked[rows, None]
        found = self._assessed(designs.where(permitted[..., None], rules.anchors[rows]), lanes)
        parts = found.gain, found.cost, found.score.masked_fill(~permitted, -math.inf), found.error
        gain, cost, score, error = (part.masked_fill(blocked, 0) for part in parts)
        return Candidates(found.design, gain, cost, score, found.hints.masked_fill(blocked[..., None], 0), error)

    def _assessed(self, designs: Tensor, lanes: Tensor) -> Candidates:
        cost = self._price(designs, lanes)
        if self.gain:
            gain, error, hints = self.gain(designs, lanes, cost)
        else:
            gain, error, hints = torch.zeros_like(cost), torch.zeros_like(cost), cost.new_zeros(*cost.shape, 0)
        candidates = Candidates(designs, gain, cost, gain + cost, hints, error)
        return candidates._replace(score=self.score(candidates, self.rows[lanes])) if self.score else candidates


def assess_one(
    situation: Situation,
    design: Tensor,
    accuracy: Accuracy | None,
    score: Score | None = None,
    estimator: Estimator | None = None,
) -> Candidates:
    """One design [B, d] in each episode, as candidates [B, 1]."""
    return Assessor(situation, situation.rows, accuracy, score, estimator)(design[:, None])
