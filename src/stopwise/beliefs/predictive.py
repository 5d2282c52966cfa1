"""A real reading beside replicates: readings that the model would have given, in the light of the earlier ones."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from stopwise.beliefs.base import Posteriors
from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.randomness import seeded

_SURVEY = 4096  # readings over the whole prior and design space, in which to look for atoms
_SAME = 1e-5  # the relative difference within which a typed reading is on an atom


class Comparison(NamedTuple):
    """Row 0 is the reading's, and the others are the replicates'."""

    log_density: Tensor  # predictive, plus `offset`, [1 + R]
    offset: Tensor  # that makes densities and probabilities comparable, whatever the unit, [1 + R]
    usual: float  # the log density that all but 1% of replicates reach
    pulls: Tensor  # the values themselves, and the posterior means that they would lead to, [1 + R, n + D]


class Predictive:
    """A continuous outcome may have atoms: values with a probability of their own, such as a detection limit."""

    def __init__(self, model: Model, replicates: int) -> None:
        self.model, self.replicates = model, replicates
        with seeded("survey"):
            theta = model.values(model.parameters.sample(_SURVEY))
            designs = model.designs.from_unit(2 * torch.rand(_SURVEY, model.designs.size) - 1, model.dtype)
            self.survey = model.observe(theta, designs, model.start(_SURVEY).physical[:, 0], 0).double()
        discrete = [column for name in model.discrete_outcomes for column in model.outcome_columns[name]]
        self.continuous = [index for index, name in enumerate(model.outcome_names) if name not in discrete]
        self.atoms = {index: _repeated(self.survey[:, index]) for index in self.continuous}

    def compare(self, posteriors: Posteriors, history: History, stage: int) -> Comparison:
        model, designs, physical = self.model, history.designs[:, stage], history.physical[:, stage]
        # A replicate's own parameter would flatter it, so other draws judge it.
        draws = posteriors.draw(3 * self.replicates)[0].unflatten(0, (-1, 3))
        own, judges = model.values(draws[:, 1]), draws[:, ::2].flatten(0, 1)
        with seeded("screening", stage):
            replicates = model.observe(own, designs.expand(self.replicates, -1), physical, stage)
        readings = torch.cat([history.observations[:, stage], replicates])
        outcomes = model.predict(model.values(judges[None]), designs[:, None], physical[:, None], stage)
        crossed = model.log_density(outcomes, readings[:, None]).double().expand(-1, len(judges))
        crossed = crossed.nan_to_num(-1e300, neginf=-1e300)

        offset = self._offset(readings.double())
        log_density = crossed.logsumexp(1) - math.log(len(judges)) + offset
        usual = float(log_density[1:].quantile(0.01, interpolation="lower"))
        if not model.discrete_outcomes and not offset.any():
            usual = max(usual, _lowest_under_gaussian_fit(replicates.double()))
        pulls = torch.cat([readings.double(), crossed.softmax(1) @ judges.double()], 1)
        return Comparison(log_density, offset, usual, pulls)

    def _offset(self, readings: Tensor) -> Tensor:
        """Where a column has atoms, its other values' densities are taken per sd of those values, [1 + R]."""
        offset = readings.new_zeros(len(readings))
        for index in self.continuous:
            values, surveyed = readings[:, index], self.survey[:, index]
            if not len(atoms := torch.cat([self.atoms[index], _repeated(values[1:])])):
                continue
            everything = torch.cat([values[1:], surveyed])
            within = values.clamp(everything.min(), everything.max())  # a value beyond a limit stands for the limit
            on_atom = torch.isclose(within[:, None], atoms, rtol=_SAME, atol=0).any(1)
            free = values[1:][~on_atom[1:]]
            spread = free.std() if len(free) > 2 else surveyed.std()
            offset += ~on_atom * spread.log().nan_to_num(0, 0, 0)
        return offset


def _repeated(values: Tensor) -> Tensor:
    """Values that come up more often than rounding would explain."""
    distinct, counts = values.unique(return_counts=True)
    return distinct[counts >= 3]


def _lowest_under_gaussian_fit(replicates: Tensor) -> float:
    """A precise instrument leaves gaps between the draws. A Gaussian fit has none, and errs on the low side too."""
    spread = replicates.std(0)
    fit = -0.5 * ((replicates - replicates.mean(0)) / spread).square() - (math.sqrt(2 * math.pi) * spread).log()
    return float(fit.sum(1).min()) - 2
