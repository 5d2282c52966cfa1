"""The information in a yes/no outcome, summed over all the particles of a belief.

Between two resamplings only the particles' weights change. So a campaign tabulates the likelihood over its designs and
particles once, and until they move again each trial takes one matrix product, as in QUEST+.
"""

import functools
from collections.abc import Mapping

import torch
from torch import Tensor
from torch.distributions import Distribution

from stopwise._utils.errors import StopwiseError
from stopwise.acquisition.gain import Estimate
from stopwise.acquisition.likelihood_table import LEAST_CHANCE
from stopwise.acquisition.presets import LEAST_GAIN, Accuracy
from stopwise.acquisition.quadrature import entropy_of
from stopwise.beliefs.base import BeliefState, weights_of
from stopwise.beliefs.particles import ParticleBeliefState
from stopwise.goals.base import TerminalValue
from stopwise.model.history import History
from stopwise.model.model import Model, TensorKey, predict_without_state
from stopwise.model.outcomes.densities import IMPOSSIBLE

_KEPT_TABLES = 16  # This many campaigns can take turns, as interleaved staircases do, and each keep its table.
_BLOCK_NUMBERS = 2**17  # The designs times particles in one table.


def sums_over_particles(terminal: TerminalValue, posteriors: BeliefState, accuracy: Accuracy) -> bool:
    """Whether `ParticleGain` applies. It replaces as many resampled draws as there are particles, or more."""
    return (
        isinstance(posteriors, ParticleBeliefState)
        and posteriors.size <= accuracy.draws
        and not (accuracy.afresh or accuracy.reweighted)
        and posteriors.model.one_yes_no
        and terminal.tabulator is None
        and not posteriors.model.parameters.has_nuisance
    )


class ParticleGain:
    """The mutual information between the reading and the parameters, in the episodes `rows` [R]."""

    def __init__(self, posteriors: BeliefState, history: History, rows: Tensor) -> None:
        assert isinstance(posteriors, ParticleBeliefState)
        self._posteriors, self._history, self._rows = posteriors, history, rows

    def __call__(self, designs: Tensor, subset: Tensor, cost: Tensor) -> Estimate:
        gain = self._information(designs, self._rows[subset])
        return Estimate(gain, torch.zeros_like(gain), cost.new_zeros(*cost.shape, 0))

    def _information(self, designs: Tensor, rows: Tensor) -> Tensor:
        """For designs [L, C, d]. It is computed by halves if a table of them all would be too large."""
        episodes, count = designs.shape[:2]
        if episodes * count > 1 and episodes * count * self._posteriors.size > _BLOCK_NUMBERS:
            if episodes > 1:
                return torch.cat(list(map(self._information, designs.chunk(2), rows.chunk(2))))
            return torch.cat([self._information(half, rows) for half in designs.chunk(2, 1)], 1)
        weights = weights_of(self._posteriors.log_weights.index_select(0, rows)).float()
        means = torch.bmm(self._table(designs, rows), weights[..., None]).view(episodes, 3, count)
        return (entropy_of(means[:, :2], 1) - means[:, 2]).clamp_(min=LEAST_GAIN)

    def _table(self, designs: Tensor, rows: Tensor) -> Tensor:
        model, coordinates = self._posteriors.model, self._posteriors.particles.coordinates
        if len(self._history) == 1 and len(rows) == 1:
            table = _stateless_table(model, TensorKey(coordinates), TensorKey(designs))
            if table is not None:
                return table
        coordinates = coordinates[rows]
        theta, physical = model.values(coordinates.mT[:, None, None]), self._history.physical[rows, -1]
        outcomes = model.predict(theta, designs[:, None, :, None], physical[:, None, None, None], self._history.stage)
        return _tabulated(model, outcomes, designs, coordinates)


@functools.lru_cache(maxsize=_KEPT_TABLES)
def _stateless_table(model: Model, coordinates: TensorKey, designs: TensorKey) -> Tensor | None:
    """The table for every stage, or None if the likelihood reads the state."""
    theta = model.values(coordinates.tensor.mT[:, None, None])
    try:
        outcomes = predict_without_state(model, theta, designs.tensor[:, None, :, None])
    except StopwiseError:
        return None
    return _tabulated(model, outcomes, designs.tensor, coordinates.tensor)


def _tabulated(model: Model, outcomes: Mapping[str, Distribution], designs: Tensor, coordinates: Tensor) -> Tensor:
    """The chances of a no and of a yes, and their entropy, at C designs and P particles, [L, 3 C, P]."""
    answers = torch.arange(2).to(designs).view(1, 2, 1, 1, 1)
    log_chances = model.log_density(outcomes, answers).float().nan_to_num_(IMPOSSIBLE, 0, IMPOSSIBLE)
    chances = torch.threshold_(weights_of(log_chances), LEAST_CHANCE, 0)
    chances = chances.expand(len(designs), 2, designs.shape[1], coordinates.shape[2])
    return torch.cat([chances, entropy_of(chances, 1)[:, None]], 1).flatten(1, 2)
