"""A real reading beside replicates: readings that the model would have given, in the light of the earlier ones."""

import math
from typing import NamedTuple

import numpy as np
import torch

from stopwise.beliefs.base import Posteriors, weights_of
from stopwise.model.gaps import EXACT, MISSING
from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.model.trials import random_step
from stopwise.randomness import seeded

_SURVEY = 4096  # readings over the whole prior and design space, in which to look for atoms
_RARE = 0.01  # the share of replicates that are less probable than usual
_SAME = 1e-5  # the relative difference within which a typed reading is on an atom


class Comparison(NamedTuple):
    """Row 0 is the reading's, and the others are the replicates'. NumPy is the quicker on so few numbers."""

    log_density: np.ndarray  # predictive, plus `offset`, [1 + R]
    offset: np.ndarray  # that makes densities and probabilities comparable, whatever the unit, [1 + R]
    usual: float  # the log density that all but 1% of replicates reach
    pulls: np.ndarray  # the values themselves, and the posterior means that they would lead to, [1 + R, n + D]


class Predictive:
    """A continuous outcome may have atoms: values with a probability of their own, such as a detection limit."""

    def __init__(self, model: Model, replicates: int) -> None:
        self.model, self.replicates = model, replicates
        with seeded("survey"):
            theta = model.values(model.parameters.sample(_SURVEY))
            self.survey = random_step(model, theta, model.start(_SURVEY)).observations[:, 0].double().numpy()
        discrete = [column for name in model.discrete_outcomes for column in model.outcome_columns[name]]
        self.continuous = [index for index, name in enumerate(model.outcome_names) if name not in discrete]
        self.atoms = {index: _repeated(self.survey[:, index]) for index in self.continuous}

    @np.errstate(all="ignore")
    def compare(self, posteriors: Posteriors, history: History, stage: int) -> Comparison:
        model, designs, physical = self.model, history.designs[:, stage], history.physical[:, stage]
        # A replicate's own parameter would flatter it, so other draws judge it: the first third are its own.
        draws = (
            posteriors.draw(3 * self.replicates)[0].unflatten(0, (-1, 3))[:, [1, 0, 2]].transpose(0, 1).flatten(0, 1)
        )
        theta = model.values(draws)
        own = {name: value[: self.replicates] for name, value in theta.items()}
        judges = {name: value[None, self.replicates :] for name, value in theta.items()}
        with seeded("screening", stage):
            replicates = model.observe(own, designs.expand(self.replicates, -1), physical, stage)
        readings = torch.cat([history.observations[:, stage], replicates]).double().numpy()
        gaps = MISSING * (history.gaps[stage] != EXACT) if stage in history.gaps else None
        exact = np.ones(readings.shape[1], bool) if gaps is None else (gaps[0] == EXACT).numpy()
        readings[:, ~exact] = 0  # only the exact columns are compared
        distinct, index = _distinct(readings) if model.discrete_outcomes else (readings, slice(None))
        outcomes = model.predict(judges, designs[:, None], physical[:, None], stage)
        crossed = model.log_density(outcomes, torch.from_numpy(distinct).to(designs)[:, None], gaps).double()
        crossed = crossed.expand(-1, 2 * self.replicates).nan_to_num(-1e300, neginf=-1e300)
        best = crossed.amax(1, keepdim=True)
        weights = weights_of(crossed - best).numpy()

        offset = self._offset(readings, exact)
        log_density = (best.numpy()[:, 0] + np.log(weights.mean(1)))[index] + offset
        usual = float(np.sort(log_density[1:])[int(_RARE * (self.replicates - 1))])
        all_vary = np.ptp(readings[1:, exact], 0).all()  # unlike a reading that is sure to be censored
        if not model.discrete_outcomes and not offset.any() and all_vary:
            usual = max(usual, _lowest_under_gaussian_fit(readings[1:, exact]))
        means = np.einsum("rm,md->rd", weights, draws[self.replicates :].numpy()) / weights.sum(1, keepdims=True)
        return Comparison(log_density, offset, usual, np.concatenate([readings, means[index]], 1))

    def _offset(self, readings: np.ndarray, exact: np.ndarray) -> np.ndarray:
        """Where a column has atoms, its other values' densities are taken per sd of those values, [1 + R]."""
        offset = np.zeros(len(readings))
        for index in (each for each in self.continuous if exact[each]):
            values, surveyed = readings[:, index], self.survey[:, index]
            if not len(atoms := np.concatenate([self.atoms[index], _repeated(values[1:])])):
                continue
            everything = np.concatenate([values[1:], surveyed])
            within = values.clip(everything.min(), everything.max())  # a value beyond a limit stands for the limit
            on_atom = np.isclose(within[:, None], atoms, rtol=_SAME, atol=0).any(1)
            free = values[1:][~on_atom[1:]]
            spread = (free if len(free) > 2 else surveyed).std(ddof=1)
            offset += ~on_atom * np.nan_to_num(np.log(spread), nan=0, posinf=0, neginf=0)
        return offset


def _distinct(readings: np.ndarray) -> tuple[np.ndarray, np.ndarray | slice]:
    """Of a single column, the distinct rows, and where each of the readings is among them."""
    if readings.shape[1] > 1:
        return readings, slice(None)
    values, index = np.unique(readings[:, 0], return_inverse=True)
    return values[:, None], index


def _repeated(values: np.ndarray) -> np.ndarray:
    """Values that come up more often than rounding would explain."""
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts >= 3]


def _lowest_under_gaussian_fit(replicates: np.ndarray) -> float:
    """A precise instrument leaves gaps between the draws. A Gaussian fit has none, and errs on the low side too."""
    spread = replicates.std(0, ddof=1)
    fit = -0.5 * np.square((replicates - replicates.mean(0)) / spread) - np.log(math.sqrt(2 * math.pi) * spread)
    return float(fit.sum(1).min()) - 2
