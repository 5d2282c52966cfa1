"""The expected rewards of candidate designs, as accurately as each use needs them."""

from typing import NamedTuple

import torch
from torch import Tensor

from stopwise.acquisition.points import posterior_points
from stopwise.acquisition.presets import LIVE_FINALIST_ACCURACY, Accuracy
from stopwise.process.rewards import LIVE_DRAWS, PosteriorRewards
from stopwise.process.state import State

USUAL_ERROR = 0.03  # of a mean over a belief's own draws, as a share of the reward's sd
# With more parameters than this, importance samples are noisier than the belief, and only settle a close call.
_MOST_REWEIGHTED = 3


class RewardEstimate(NamedTuple):
    """The rewards of C designs in each of L episodes, in the objective's unit, [L, C]."""

    mean: Tensor
    sd: Tensor
    error: Tensor  # of the mean


class ExpectedReward:
    """The reward of designs in the episodes `rows` [R], given the readings that have come.

    A simulation uses the belief's own draws. Real data get importance samples of the exact posterior, which reach into
    its tails, since a rare loss may outweigh all else.
    """

    def __init__(self, state: State, rows: Tensor, accuracy: Accuracy | None) -> None:
        self._physical, self._stage, self._error = state.physical[rows], state.stage, USUAL_ERROR
        self._places, unit = torch.arange(len(rows), device=rows.device), state.objective.unit
        is_refined = accuracy is not None and accuracy.reweighted
        if is_refined or (not state.simulated and state.model.parameters.size <= _MOST_REWEIGHTED):
            finest = accuracy if accuracy and accuracy.final else LIVE_FINALIST_ACCURACY
            points = posterior_points(state.posteriors, state.history, rows, finest, for_means=True)
            self._rewards, self._error = PosteriorRewards(state.model, points.coordinates, points.weights, unit), 0.0
        elif state.simulated:
            self._rewards, self._places = state.posterior_rewards, rows
        else:
            self._rewards = PosteriorRewards.of(state.posteriors.take(rows), state.history.rows(rows), LIVE_DRAWS, unit)

    def __call__(self, designs: Tensor, subset: Tensor) -> RewardEstimate:
        mean, sd = self._rewards(designs, self._physical[subset], self._stage, self._places[subset])
        return RewardEstimate(mean, sd, self._error * sd)
