"""A real reading beside replicates: readings that the model would have given, in the light of the earlier ones."""

import math
from typing import NamedTuple

import numpy as np
import torch

from stopwise._utils.errors import StopwiseError
from stopwise._utils.randomness import seeded
from stopwise.beliefs.base import BeliefState, weights_of
from stopwise.model.history import History
from stopwise.model.model import Model, random_step
from stopwise.model.outcomes.censoring import EXACT, MISSING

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
    def compare(self, posteriors: BeliefState, history: History, stage: int) -> Comparison:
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
        censoring = MISSING * (history.censoring[stage] != EXACT) if stage in history.censoring else None
        exact = np.ones(readings.shape[1], bool) if censoring is None else (censoring[0] == EXACT).numpy()
        readings[:, ~exact] = 0  # only the exact columns are compared
        distinct, index = _distinct(readings) if model.discrete_outcomes else (readings, slice(None))
        outcomes = model.predict(judges, designs[:, None], physical[:, None], stage)
        crossed = model.log_density(outcomes, torch.from_numpy(distinct).to(designs)[:, None], censoring).double()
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


# Whether the rows as a whole fit the model.
#
# Under the model, a reading is exchangeable with its replicates. So a bet on some statistic of it, exp(λ z) over the
# mean across them all, returns 1 on average, whatever the designs were. The winnings of a mixture of such bets then
# pass a level L with a chance of at most 1 / L, however often they are looked at (Ville's inequality).


_LEVEL = 100.0
_SCATTER_STAKES = 0.25, 0.5, 1.0
_DRIFT_STAKES = -1.5, -0.75, -0.3, 0.3, 0.75, 1.5
_WILDEST = 5.0  # sds, so that no single row can decide


class EProcess:
    """Bets that the rows scatter too much, or pull some outcome or parameter one way, from any row onwards."""

    def __init__(self) -> None:
        self._rows = 0
        self._winnings = {kind: np.array(-math.inf) for kind in ("scatter", "drift")}  # logarithms, for each bet
        self.rejection: str | None = None

    def add(self, comparison: Comparison) -> None:
        self._rows += 1
        joining = -math.log(self._rows * (self._rows + 1))  # these shares add up to 1
        returns = {
            "scatter": _log_returns(-comparison.log_density[:, None], _SCATTER_STAKES),
            "drift": _log_returns(comparison.pulls, _DRIFT_STAKES),
        }
        self._winnings = {kind: np.logaddexp(self._winnings[kind], joining) + each for kind, each in returns.items()}
        totals = {kind: np.logaddexp.reduce(each) - math.log(len(each)) for kind, each in self._winnings.items()}
        leader = max(totals, key=lambda kind: totals[kind])
        if totals[leader] > math.log(_LEVEL * len(totals)):
            self.rejection = leader


@np.errstate(all="ignore")
def _log_returns(statistics: np.ndarray, stakes: tuple[float, ...]) -> np.ndarray:
    """Of each stake on each of the statistics [1 + R, m] of the reading, [m stakes]."""
    median = np.sort(statistics, 0)[(len(statistics) - 1) // 2]
    centred = (statistics - median).clip(-1e150, 1e150)
    scores = (centred / np.sqrt(np.square(centred).mean(0))).clip(-_WILDEST, _WILDEST)
    scores[np.isnan(scores)] = 0
    bets = np.multiply.outer(scores, stakes).reshape(len(scores), -1)
    return bets[0] - np.log(np.exp(bets).mean(0))


# Judging each real reading by those before it.


# A reading's misfit is how far its log predictive density lies below that of all but 1% of the readings that the
# model would give. For Gaussian predictions, the two limits are about 4.3 and 6.8 sd.
IMPROBABLE = 6.0
INCREDIBLE = 20.0
_STILL_VAGUE = 0.1  # of the prior's variance
_MOST_ALLOWED = 15.0  # nats
_USUAL_LOG_CHANCE = math.log(0.01)  # of lying beyond a limit


class Finding(NamedTuple):
    score: float
    trial: BeliefState | None = None  # with the reading taken in, if it took that to judge it


class PredictiveCheck:
    """For a single campaign. Each reading meets `replicates` others that the model would have given."""

    def __init__(self, model: Model, replicates: int) -> None:
        self._predictive, self.e_process = Predictive(model, replicates), EProcess()

    def check(self, posteriors: BeliefState, history: History) -> Finding:
        """The history's last reading, which the posteriors have not taken in."""
        censoring = history.censoring.get(history.stage - 1)
        usual, rough = 0.0, 0.0
        if censoring is None or (censoring == EXACT).any():
            comparison = self._predictive.compare(posteriors, history, history.stage - 1)
            self.e_process.add(comparison)
            usual = comparison.usual - float(comparison.offset[0])
            rough = comparison.usual - float(comparison.log_density[0])
        if censoring is not None and (censoring > MISSING).any():
            usual += _USUAL_LOG_CHANCE
        elif rough <= IMPROBABLE:
            return Finding(rough)
        trial = posteriors.copy()  # a few draws miss the far tails, so take the evidence from a real update
        try:
            trial.update(history)
        except StopwiseError:  # so far out that its density overflows
            return Finding(math.inf)
        return Finding(usual - float(trial.log_evidence) - _allowance(posteriors, trial), trial)


def _allowance(before: BeliefState, after: BeliefState) -> float:
    """A vague prior such as Gamma(0.001, 0.001) expects only zeros, but it is meant to give way to any reading."""
    variances = before.model.parameters.split(before.covariance[0].diagonal())
    is_vague = any(parameter.is_stretched and (variance > _STILL_VAGUE).any() for parameter, variance in variances)
    return float(after.step_information.clamp(0, _MOST_ALLOWED)) if is_vague else 0.0
