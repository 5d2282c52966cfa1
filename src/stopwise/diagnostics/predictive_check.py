"""Posterior predictive checks of real readings, one step ahead.

Each reading is compared with replicates: readings that the model would have given at the same design, in the light of
the earlier ones. `PredictiveCheck` scores a single reading as an outlier. `EProcess` tests whether the readings as a
whole fit the model, by a test that stays valid however often it is consulted (Ramdas et al., 2023).
"""

import copy
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError
from stopwise._utils.randomness import generator, seeded
from stopwise.beliefs.base import BeliefState, weights_of
from stopwise.beliefs.gaussian import GaussianBeliefState, Predictive
from stopwise.model.history import History
from stopwise.model.model import Model, random_step
from stopwise.model.outcomes.censoring import EXACT, MISSING

# A reading's outlier score is how far its log predictive density lies below that of all but 1% of the replicates.
# For Gaussian predictions, these two thresholds are at about 4.3 and 6.8 sd.
IMPROBABLE = 6.0
INCREDIBLE = 20.0
TAIL_SHARE = 0.01  # the share of the replicates that count as unusually improbable

_SURVEY = 4096  # readings from the prior predictive distribution, in which to look for atoms
_ATOM_REPEATS = 3  # a value that comes up this often is an atom
_ATOM_TOLERANCE = 1e-5  # the relative difference within which a typed reading is on an atom
_GAUSSIAN_FIT_MARGIN = 2  # nats below the least probable replicate under a Gaussian fit
_LEAST_CHANCE = 1e-12  # of the rarer of two answers, where rounding makes the other look certain
_STILL_VAGUE = 0.1  # a vague prior counts as such while this share of its variance is left
_LARGEST_ALLOWANCE = 15.0  # nats, by which a reading's score is lowered under a vague prior

# The e-process.
_REJECTION_LEVEL = 100.0  # the e-value at which the model is rejected, which gives false alarms a chance of 1%
_SCATTER_TILTS = 0.25, 0.5, 1.0  # the values of λ that are mixed
_DRIFT_TILTS = -1.5, -0.75, -0.3, 0.3, 0.75, 1.5
_LARGEST_Z = 5.0  # standardised statistics are clipped here, so that no single row can decide


class Finding(NamedTuple):
    score: float  # the outlier score, in nats
    updated: BeliefState | None = None  # the posterior after the reading, if the score needed it


class PredictiveCheck:
    """The checks of one campaign's readings, each against `replicates` draws from its predictive distribution."""

    def __init__(self, model: Model, replicates: int) -> None:
        self._predictive, self.e_process = _Predictive(model, replicates), EProcess()

    def copy(self) -> "PredictiveCheck":
        """A copy that goes on independently."""
        twin = copy.copy(self)
        twin.e_process = copy.copy(self.e_process)
        return twin

    def check(self, posteriors: BeliefState, history: History, updated: BeliefState | None = None) -> Finding:
        """Score the history's last reading, and add it to the e-process. The posteriors are those before it.

        A caller that has the posteriors after the reading too passes them as `updated`, which saves work.
        """
        censoring = history.censoring.get(history.stage - 1)
        usual, estimate = 0.0, 0.0
        if updated and censoring is None and posteriors.model.one_yes_no:
            usual, log_e_values = _yes_no_check(posteriors, updated, float(history.observations[0, -1]))
            self.e_process.add(*log_e_values)
            estimate = usual - float(updated.log_evidence)
        elif censoring is None or (censoring == EXACT).any():
            comparison = self._predictive.compare(posteriors, history, history.stage - 1)
            self.e_process.add(
                _log_e_values(-comparison.log_density[:, None], _SCATTER_TILTS),
                _log_e_values(comparison.drift_statistics, _DRIFT_TILTS),
            )
            usual = comparison.usual - float(comparison.offset[0])
            estimate = comparison.usual - float(comparison.log_density[0])
        if censoring is not None and (censoring > MISSING).any():
            usual += math.log(TAIL_SHARE)  # a censored reading has a probability, not a density
        elif estimate <= IMPROBABLE:
            return Finding(estimate)
        if updated is None:  # a few draws miss the far tails, so take the evidence from a real update
            updated = posteriors.copy()
            try:
                updated.update(history)
            except StopwiseError:  # so far out that its density overflows
                return Finding(math.inf)
        return Finding(usual - float(updated.log_evidence) - _vague_prior_allowance(posteriors, updated), updated)


def _yes_no_check(
    before: BeliefState, after: BeliefState, reading: float
) -> tuple[float, tuple[np.ndarray, np.ndarray]]:
    """The usual log probability of a yes/no reading, and its log e-values, in the limit of many replicates.

    None need be drawn. The update's evidence gives the chance of both answers, and since a posterior mean is a
    martingale, the other answer would have moved it the opposite way. So each standardised statistic is 0 for the
    likelier answer, and ±1 / √p for the rarer one, whose chance is p.
    """
    chance = math.exp(min(float(after.log_evidence), 0))
    is_rarer = chance < 0.5
    rarer_chance = max(chance if is_rarer else 1 - chance, _LEAST_CHANCE)
    z = min(rarer_chance**-0.5, _LARGEST_Z)
    moves = np.sign([reading - 0.5, *(after.mean - before.mean)[0].tolist()])

    def log_e_values(exponents: np.ndarray) -> np.ndarray:
        return is_rarer * exponents - np.log1p(rarer_chance * np.expm1(exponents))

    scatter = log_e_values(np.multiply(z, _SCATTER_TILTS))
    drift = log_e_values(np.multiply.outer(moves * (z if is_rarer else -z), _DRIFT_TILTS).ravel())
    return math.log(rarer_chance if rarer_chance >= TAIL_SHARE else 1 - rarer_chance), (scatter, drift)


def _vague_prior_allowance(before: BeliefState, after: BeliefState) -> float:
    """A vague prior such as Gamma(0.001, 0.001) expects only zeros, but it is meant to give way to any reading."""
    variances = before.model.parameters.split(before.covariance[0].diagonal())
    is_vague = any(parameter.is_stretched and (variance > _STILL_VAGUE).any() for parameter, variance in variances)
    return float(after.step_information.clamp(0, _LARGEST_ALLOWANCE)) if is_vague else 0.0


class _Comparison(NamedTuple):
    """A reading, in row 0, and its R replicates. These are NumPy arrays, which are quicker for so few numbers."""

    log_density: np.ndarray  # the log predictive density, plus `offset`, [1 + R]
    offset: np.ndarray  # makes densities and probabilities comparable, whatever the unit, [1 + R]
    usual: float  # the log density that all but 1% of replicates reach
    drift_statistics: np.ndarray  # the readings, and the posterior means that they would lead to, [1 + R, n + D]


class _Predictive:
    """The posterior predictive distribution, estimated from posterior draws.

    A continuous outcome may have atoms: values with a probability of their own, such as a detection limit.
    """

    def __init__(self, model: Model, replicates: int) -> None:
        self.model, self.replicates = model, replicates
        with seeded("survey"):
            theta = model.values(model.parameters.sample(_SURVEY))
            self.survey = random_step(model, theta, model.start(_SURVEY)).observations[:, 0].double().numpy()
        discrete = [column for name in model.discrete_outcomes for column in model.outcome_columns[name]]
        self.continuous = [index for index, name in enumerate(model.outcome_names) if name not in discrete]
        self.atoms = {index: _repeated(self.survey[:, index]) for index in self.continuous}

    @np.errstate(all="ignore")
    def compare(self, posteriors: BeliefState, history: History, stage: int) -> _Comparison:
        is_complete = stage not in history.censoring
        if (
            is_complete
            and isinstance(posteriors, GaussianBeliefState)
            and (exact_form := posteriors.predictive(history))
        ):
            return self._compare_exactly(exact_form, history.observations[0, stage], stage)
        model, designs, physical = self.model, history.designs[:, stage], history.physical[:, stage]
        # A replicate is too probable under the draw that made it. So a third of the draws make the replicates, and
        # the others estimate their densities.
        draws = posteriors.draw_two_sets(self.replicates)
        theta = model.values(draws)
        own = {name: value[: self.replicates] for name, value in theta.items()}
        others = {name: value[None, self.replicates :] for name, value in theta.items()}
        repeated = designs.expand(self.replicates, -1)
        sources = model.predict(own, repeated, physical, stage)
        with seeded("screening", stage):
            replicates = model.draw_readings(sources, repeated, stage)
        readings = torch.cat([history.observations[:, stage], replicates]).double().numpy()
        censoring = MISSING * (history.censoring[stage] != EXACT) if stage in history.censoring else None
        exact = np.ones(readings.shape[1], bool) if censoring is None else (censoring[0] == EXACT).numpy()
        readings[:, ~exact] = 0  # only the exact columns are compared
        distinct, index = _distinct(readings) if model.discrete_outcomes else (readings, slice(None))
        outcomes = model.predict(others, designs[:, None], physical[:, None], stage)
        pairwise = model.log_density(outcomes, torch.from_numpy(distinct).to(designs)[:, None], censoring).double()
        pairwise = pairwise.expand(-1, 2 * self.replicates).nan_to_num(-1e300, neginf=-1e300)
        best = pairwise.amax(1, keepdim=True)
        weights = weights_of(pairwise - best)
        totals = weights.sum(1, keepdim=True)
        means = (weights @ draws[self.replicates :].double() / totals).numpy()

        offset = self._offset(readings, exact)
        log_density = (best + (totals / weights.shape[1]).log()).numpy()[index, 0] + offset
        usual = float(np.sort(log_density[1:])[int(TAIL_SHARE * (self.replicates - 1))])
        all_vary = np.ptp(readings[1:, exact], 0).all()  # unlike a reading that is sure to be censored
        if not model.discrete_outcomes and not offset.any() and all_vary:
            usual = max(usual, _lowest_under_gaussian_fit(readings[1:, exact]))
        return _Comparison(log_density, offset, usual, np.concatenate([readings, means[index]], 1))

    def _compare_exactly(self, predictive: Predictive, reading: Tensor, stage: int) -> _Comparison:
        """The same for a Gaussian predictive distribution, which needs no draws of the parameters."""
        mean, factor, moves = (part.numpy() for part in predictive)
        replicates = torch.randn(self.replicates, len(mean), generator=generator("screening", stage)).numpy()
        scores = np.concatenate([np.linalg.solve(factor, reading.numpy() - mean)[None], replicates])
        log_density = -np.square(scores).sum(1) / 2 - np.log(math.sqrt(2 * math.pi) * factor.diagonal()).sum()
        usual = float(np.sort(log_density[1:])[int(TAIL_SHARE * (self.replicates - 1))])
        statistics = np.concatenate([scores @ factor.T, scores @ moves], 1)
        return _Comparison(log_density, np.zeros(len(scores)), usual, statistics)

    def _offset(self, readings: np.ndarray, exact: np.ndarray) -> np.ndarray:
        """Where a column has atoms, its other values' densities are taken per sd of those values, [1 + R]."""
        offset = np.zeros(len(readings))
        for index in (each for each in self.continuous if exact[each]):
            values, surveyed = readings[:, index], self.survey[:, index]
            if not len(atoms := np.concatenate([self.atoms[index], _repeated(values[1:])])):
                continue
            everything = np.concatenate([values[1:], surveyed])
            within = values.clip(everything.min(), everything.max())  # a value beyond a limit stands for the limit
            on_atom = np.isclose(within[:, None], atoms, rtol=_ATOM_TOLERANCE, atol=0).any(1)
            free = values[1:][~on_atom[1:]]
            spread = (free if len(free) > 2 else surveyed).std(ddof=1)
            offset += ~on_atom * np.nan_to_num(np.log(spread), nan=0, posinf=0, neginf=0)
        return offset


def _distinct(readings: np.ndarray) -> tuple[np.ndarray, np.ndarray | slice]:
    """The distinct readings, and each reading's place among them. Only a single column is deduplicated."""
    if readings.shape[1] > 1:
        return readings, slice(None)
    values, index = np.unique(readings[:, 0], return_inverse=True)
    return values[:, None], index


def _repeated(values: np.ndarray) -> np.ndarray:
    """Values that come up more often than rounding would explain."""
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts >= _ATOM_REPEATS]


def _lowest_under_gaussian_fit(replicates: np.ndarray) -> float:
    """A second lower bound on the usual log density, from a Gaussian fit to the replicates.

    With a precise instrument, the mixture over posterior draws is far too low between the draws.
    """
    spread = replicates.std(0, ddof=1)
    fit = -0.5 * np.square((replicates - replicates.mean(0)) / spread) - np.log(math.sqrt(2 * math.pi) * spread)
    return float(fit.sum(1).min()) - _GAUSSIAN_FIT_MARGIN


class EProcess:
    """A sequential test of whether the rows scatter too much, or drift in some outcome or parameter.

    Under the model, a reading is exchangeable with its replicates. So for a statistic z, exp(λ z) of the reading over
    its mean across them all has expectation 1, whatever the design: it is an e-value. Products of e-values are mixed
    over λ, over the statistics, and over the row at which the misfit begins. By Ville's inequality, the mixture ever
    exceeds a level L with a chance of at most 1 / L.

    Attributes:
        rejection: "scatter" or "drift" once the model has been rejected, and None until then.
    """

    def __init__(self) -> None:
        self._rows = 0
        self._log_products = {kind: np.array(-math.inf) for kind in ("scatter", "drift")}  # one for each λ and z
        self.rejection: str | None = None

    def add(self, scatter: np.ndarray, drift: np.ndarray) -> None:
        """Take in one row's log e-values of each kind."""
        self._rows += 1
        log_weight = -math.log(self._rows * (self._rows + 1))  # the prior weight of a misfit that begins here
        log_e_values = {"scatter": scatter, "drift": drift}
        self._log_products = {
            kind: np.logaddexp(self._log_products[kind], log_weight) + each for kind, each in log_e_values.items()
        }
        totals = {kind: np.logaddexp.reduce(each) - math.log(len(each)) for kind, each in self._log_products.items()}
        leader = max(totals, key=lambda kind: totals[kind])
        if totals[leader] > math.log(_REJECTION_LEVEL * len(totals)):
            self.rejection = leader


@np.errstate(all="ignore")
def _log_e_values(statistics: np.ndarray, tilts: tuple[float, ...]) -> np.ndarray:
    """The reading's log e-value for each of the statistics [1 + R, m] and each λ among the tilts, flattened."""
    median = np.sort(statistics, 0)[(len(statistics) - 1) // 2]
    centred = (statistics - median).clip(-1e150, 1e150)
    scores = (centred / np.sqrt(np.square(centred).mean(0))).clip(-_LARGEST_Z, _LARGEST_Z)
    scores[np.isnan(scores)] = 0
    exponents = np.multiply.outer(tilts, scores)  # the long axes come last, where NumPy is quickest
    return (exponents[:, 0] - np.log(np.exp(exponents).mean(1))).T.ravel()
