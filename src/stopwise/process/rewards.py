"""The posterior expectation of a design's reward, which joins its cost wherever a design is priced."""

from typing import NamedTuple

import torch
from torch import Tensor

from stopwise.beliefs.base import BeliefState, blocks
from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.model.rewards import rewards_along, rewards_at

LIVE_DRAWS = 2048  # the points over which a reward is averaged on real data


class Moments(NamedTuple):
    """The posterior mean and sd of C designs' rewards in each of L episodes, [L, C]."""

    mean: Tensor
    sd: Tensor


class PosteriorRewards:
    """Averages rewards over weighted points of R posteriors.

    Args:
        coordinates, weights: the points [R, M, D], and their probabilities [R, M].
        unit: the goal's, of which the results are multiples.
    """

    def __init__(self, model: Model, coordinates: Tensor, weights: Tensor, unit: float) -> None:
        self.model, self.theta, self.unit = model, model.values(coordinates), unit
        self.weights = weights.double() / weights.double().sum(1, keepdim=True)

    @classmethod
    def of(cls, posteriors: BeliefState, history: History, count: int, unit: float) -> "PosteriorRewards":
        """On every value of discrete parameters, and otherwise on `count` evenly spread draws.

        A grid's own nodes would not do: a reward that jumps, as a sale's does, would be a staircase in the design.
        """
        model, rows = posteriors.model, torch.arange(len(history), device=history.designs.device)
        if all(each.discrete for each in model.parameters.parameters):
            coordinates, weights, _ = posteriors.atoms(count, history, rows, afresh=False)
            return cls(model, coordinates, weights, unit)
        draws = posteriors.draw_corrected(count, history, rows, afresh=False)
        return cls(model, draws, torch.ones_like(draws[..., 0]), unit)

    def values(self, designs: Tensor, physical: Tensor, stage: int, rows: Tensor) -> Tensor:
        """The rewards [L, C, M] of designs [L, C, d] from states [L, s], at the points of the episodes `rows` [L]."""
        theta = {name: value[rows, None] for name, value in self.theta.items()}
        return rewards_at(self.model, theta, designs[:, :, None], physical[:, None, None], stage) / self.unit

    def mean(self, values: Tensor, rows: Tensor) -> Tensor:
        """The expectation [L, C] of values [L, C, M]. A value may be undefined at a point that has no weight."""
        weights = self.weights[rows, :, None]
        mean = (values @ weights)[..., 0]
        return mean if mean.isfinite().all() else (values.where(weights.mT > 0, 0) @ weights)[..., 0]

    def moments(self, values: Tensor, rows: Tensor) -> Moments:
        mean = self.mean(values, rows)
        return Moments(mean.float(), self.mean((values - mean[..., None]).square_(), rows).sqrt().float())

    def __call__(self, designs: Tensor, physical: Tensor, stage: int, rows: Tensor) -> Moments:
        """The moments of `values`, a few episodes and designs at a time, so that the work stays in the cache."""
        points = self.weights.shape[1]
        mean, sd = designs.new_empty(2, *designs.shape[:2], dtype=torch.float32)
        for some in blocks(len(rows), designs.shape[1] * points):
            for columns in blocks(designs.shape[1], points):
                values = self.values(designs[some, columns], physical[some], stage, rows[some])
                mean[some, columns], sd[some, columns] = self.moments(values, rows[some])
        return Moments(mean, sd)


def expected_total(posteriors: BeliefState, history: History) -> float:
    """What one campaign's experiments are expected to have earned, by all that is known now, in the user's unit."""
    rewards = PosteriorRewards.of(posteriors, history, LIVE_DRAWS, 1.0)
    return float(rewards_along(posteriors.model, rewards.theta, history).sum(2)[0] @ rewards.weights[0])
