"""The posterior of real readings, with outliers screened out and the inference itself checked.

It is computed far more accurately than a policy's own belief: exactly if it is Gaussian, else on an adaptive grid if
one resolves it, and otherwise with many particles, which are compared with independent replicate runs. With many
parameters and a differentiable likelihood, a small set follows the rows by gradient moves, and is enlarged at the end.
"""

import copy
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch

from stopwise._utils.terminal import if_slow
from stopwise.beliefs.adaptive import AdaptiveGrid, AdaptiveIndependent
from stopwise.beliefs.base import BeliefState, InferenceMethod, differing_parameters
from stopwise.beliefs.gaussian import StrictGaussian, obstacle
from stopwise.beliefs.gradients import NoGradientError
from stopwise.beliefs.independent import separable
from stopwise.beliefs.particles import (
    FEWEST_PER_DIMENSION,
    HamiltonianBeliefState,
    HamiltonianParticles,
    Particles,
    suits_gradients,
)
from stopwise.beliefs.waste_free import Enlargement
from stopwise.diagnostics.predictive_check import IMPROBABLE, INCREDIBLE, PredictiveCheck
from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.model.symmetries import check_symmetries

_REPLICATES = 256  # readings, in each posterior predictive check
_MASKING_CANDIDATES = 6  # the first readings, each of which may be an outlier that makes later ones look wrong
_GRID_NODES = {1: 8192, 2: 400}  # along each axis, by the number of parameters
_INDEPENDENT_NODES = 4096
_FEWEST_NODES = 50
_CELLS_PER_SD = 1.0  # that a grid needs to resolve a posterior
_PATIENCE = 8  # readings in a row that a grid fails to follow, after which it is given up
_PARTICLES, _FEWEST_PARTICLES = 16_384, 1024
_BATCH_NUMBERS = 2**25  # a batch of posteriors gets fewer nodes or particles, to hold about this many numbers in all
_REPLICATE_RUNS = 3  # independent runs of the particles, each a quarter the size
_DISAGREEMENT = 0.15  # the Kolmogorov-Smirnov distance from which two runs disagree

# Gradient moves. With fewer coordinates than these, the other moves are as good for about the same work.
_GRADIENTS_FROM, _BATCH_GRADIENTS_FROM = 8, 12
_FOLLOWING_PARTICLES = 512  # in the small set
_RETRIED_UP_TO = 16  # coordinates, with which the other moves are affordable, and are tried if gradient moves fail


@dataclass(frozen=True)
class ScreenedPosterior:
    """A posterior, with what the diagnostics found on the way to it."""

    history: History  # with any readings that were left out marked as ignored
    belief: InferenceMethod
    posteriors: BeliefState
    improbable: list[int]  # the stages whose readings are improbable, but are used
    lack_of_fit: str | None  # how the readings as a whole depart from the model, if they do
    disagreements: tuple[str, ...] = ()  # parameters about which replicate runs disagree
    conflicts: tuple[str, ...] = ()  # parameters whose priors conflict with rows that agree with each other

    @property
    def flagged(self) -> list[int]:
        return sorted([*self.history.ignored, *self.improbable])


class Screening:
    """Computes the posteriors of `count` histories, and keeps its work for when they grow longer.

    With a single history, each reading is checked against the ones before. With `leave_out`, incredible ones are
    ignored. The result does not depend on whether the rows came together or one at a time.

    Attributes:
        checkpoints: the stages before which it keeps its work, so that it can be `rewound` to them.
    """

    def __init__(self, model: Model, count: int, leave_out: bool) -> None:
        self._model, self._count, self.leave_out = model, count, leave_out
        self._gaussian = None if obstacle(model, stages=1) else StrictGaussian()  # it tests each real row itself
        self.checkpoints: frozenset[int] = frozenset()
        self._forget()

    def rewound(self, stage: int) -> "Screening":
        """A copy for histories that agree with the earlier ones only before this stage."""
        twin = copy.copy(self)
        twin._forget()
        twin.checkpoints = frozenset(each for each in self.checkpoints if each < stage)
        if self._stage is not None:
            twin._filters = {key: run for key, each in self._filters.items() if (run := each.rewound(stage))}
            replicates = [run for each in self._replicate_runs if (run := each.rewound(stage))]
            twin._replicate_runs = replicates if len(replicates) == len(self._replicate_runs) else []
            twin._stage = min(stage, self._stage)
        return twin

    @cached_property
    def _approximations(self) -> list[InferenceMethod]:
        return _methods(self._model, self._count)

    def _methods_in_order(self) -> Iterator[InferenceMethod]:
        if self._gaussian:
            yield self._gaussian
        for method in self._approximations:
            if not isinstance(method, HamiltonianParticles) or suits_gradients(self._model):
                yield method

    def _forget(self) -> None:
        self._filters: dict[tuple[InferenceMethod, frozenset[int], bool], _Filter] = {}
        self._replicate_runs: list[_Filter] = []
        self._stage: int | None = 0  # None while at work, so that an error leaves nothing half done

    @torch.no_grad()
    def follow(self, history: History, outliers: frozenset[int] | None = None) -> ScreenedPosterior:
        """The posterior after the history, which must agree with those of earlier calls as far as they went.

        Given `outliers`, just those stages are left out, and no reading is checked.
        """
        check_symmetries(self._model, history)
        if self._stage is None or history.stage < self._stage:
            self._forget()
        self._stage = None
        screened = self._attempt(history, history.ignored if outliers is None else outliers, checked=outliers is None)
        # An early outlier can look plausible, and make the good readings after it look wrong (masking and swamping).
        # If leaving one out clears two or more others, it is the outlier.
        if self.leave_out and len(screened.flagged) > 1:
            for suspect in range(min(screened.flagged[0], _MASKING_CANDIDATES)):
                other = self._attempt(history, frozenset([suspect]))
                if len(other.flagged) < len(screened.flagged):
                    screened = other
                    break
        screened = replace(screened, disagreements=self._disagreements(screened))
        self._stage = history.stage
        return screened

    def _attempt(self, history: History, suspects: frozenset[int], checked: bool = True) -> ScreenedPosterior:
        """The result of the first method that resolves the posterior."""
        for belief in self._methods_in_order():
            if (belief, suspects, checked) not in self._filters:
                start = belief.start(self._model, self._count, 0, torch.float64)
                checker = PredictiveCheck(self._model, _REPLICATES) if checked and self._count == 1 else None
                self._filters[belief, suspects, checked] = _Filter(belief, start, suspects, checker, self.leave_out)
            run = self._filters[belief, suspects, checked]
            run.catch_up(history, self.checkpoints)
            if screened := run.result(history):
                return screened
        raise AssertionError("particles with the default moves always give a result")

    def _disagreements(self, screened: ScreenedPosterior) -> tuple[str, ...]:
        """A run of particles can lose a mode with no sign of collapse, but independent runs seldom lose the same.

        Particles with gradient moves have been compared already, when they were enlarged.
        """
        if type(screened.belief) is not Particles or not (screened.history.stage or self._model.inherits):
            return screened.disagreements
        ignored = screened.history.ignored
        if not self._replicate_runs or not all(each.may_ignore(ignored) for each in self._replicate_runs):
            count, moves = screened.belief.sizes(self._model)
            belief = Particles(max(count // 4, min(count, _FEWEST_PARTICLES)), moves)
            starts = [
                belief.start(self._model, self._count, 1 + each, torch.float64) for each in range(_REPLICATE_RUNS)
            ]
            self._replicate_runs = [_Filter(belief, start, ignored) for start in starts]
        for run in self._replicate_runs:
            run.ignored = ignored
            run.catch_up(screened.history, self.checkpoints)
            if names := differing_parameters(screened.posteriors, run.posteriors, _DISAGREEMENT):
                return tuple(names)
        return ()


class _Filter:
    """One inference method's pass through a history. A grid has `failed` once it is too coarse to go on with."""

    def __init__(
        self,
        belief: InferenceMethod,
        posteriors: BeliefState,
        ignored: frozenset[int],
        checker: PredictiveCheck | None = None,
        leave_out: bool = False,
    ) -> None:
        self.posteriors, self.ignored, self.checker, self.leave_out = posteriors, ignored, checker, leave_out
        self.belief, self.is_grid, self.failed = belief, belief.noise_free, False
        self.improbable: list[int] = []
        self.history: History | None = None  # so far, with the states that follow from the readings that count
        self._stage = self._failures = 0
        self._saved: _Filter | None = None  # this pass at its latest checkpoint, which holds the one before
        self._enlargement: Enlargement | None = None
        if isinstance(posteriors, HamiltonianBeliefState):
            posteriors.integrates_nuisance = False  # only the large set's information is reported
            size = _particle_count(posteriors.model, posteriors.count)
            self._enlargement = Enlargement(posteriors, size, _DISAGREEMENT)

    def result(self, history: History) -> ScreenedPosterior | None:
        """After `catch_up`. None if another method should be tried."""
        if self.is_grid and (self.failed or not _resolved(self.posteriors)):
            return None
        marked, disagreements = replace(self.history or history, ignored=self.ignored), list[str]()
        posteriors = self.posteriors.trimmed()
        if self._enlargement:
            try:
                posteriors, disagreements = self._enlargement.posteriors(marked)
            except NoGradientError:
                return None
            if (disagreements or posteriors.unreliable.any()) and posteriors.model.parameters.size <= _RETRIED_UP_TO:
                return None
        lack_of_fit = self.checker.e_process.rejection if self.checker else None
        return ScreenedPosterior(
            marked, self.belief, posteriors, list(self.improbable), lack_of_fit, tuple(disagreements)
        )

    def may_ignore(self, ignored: frozenset[int]) -> bool:
        """Whether ignoring these stages changes none of the readings that it has already used."""
        return all(stage >= self._stage for stage in ignored ^ self.ignored)

    def rewound(self, stage: int) -> "_Filter | None":
        """A copy of the latest state of this pass that rests on no reading from `stage` on, if one was kept."""
        run: _Filter | None = self
        while run and run.history and run.history.stage > stage:
            run = run._saved
        return run and run._copy()

    def _copy(self) -> "_Filter":
        twin = copy.copy(self)
        twin.posteriors, twin.improbable = self.posteriors.copy(), list(self.improbable)
        twin.checker = self.checker and self.checker.copy()
        twin._enlargement = self._enlargement and self._enlargement.copy()
        return twin

    def catch_up(self, history: History, checkpoints: Collection[int]) -> None:
        model = self.posteriors.model
        for stage in if_slow("posterior", range(self._stage, history.stage)):
            if self.failed:
                return
            if stage in checkpoints:
                self._saved = self._copy()
            before = self.history or history.until(0)
            self.history = model.continued(before, history, self.ignored)
            if self.checker and stage not in self.ignored:
                self._check(self.checker, self.history)
                if stage in self.ignored:
                    self.history = model.continued(before, history, self.ignored)
            if not self.failed:
                self.posteriors.update(self.history)
                self._stage += 1
                self._failures = self._failures + 1 if self.is_grid and self.posteriors.unreliable.any() else 0
                self.failed = self._failures >= _PATIENCE
                if self._enlargement and isinstance(self.posteriors, HamiltonianBeliefState):
                    self._enlargement.note(self.posteriors, self._stage)

    def _check(self, checker: PredictiveCheck, history: History) -> None:
        score, updated = checker.check(self.posteriors, history)
        if score <= IMPROBABLE:
            return
        if self.is_grid and updated and not _resolved(updated):
            self.failed = True
        elif self.leave_out and score > INCREDIBLE:
            self.ignored |= {history.stage - 1}
        else:
            self.improbable.append(history.stage - 1)


def _methods(model: Model, count: int) -> list[InferenceMethod]:
    """The approximate methods to try, in order."""
    size = model.parameters.size
    particles: list[InferenceMethod] = [Particles(_particle_count(model, count), max(6, 2 * size))]
    if size >= (_GRADIENTS_FROM if count == 1 else _BATCH_GRADIENTS_FROM):
        particles.insert(0, HamiltonianParticles(max(_FOLLOWING_PARTICLES, FEWEST_PER_DIMENSION * size)))
    if any(each.shape for each in model.parameters.parameters):
        return particles
    if size in _GRID_NODES:
        nodes = min(_GRID_NODES[size], int((_BATCH_NUMBERS / count) ** (1 / size)))
        return [AdaptiveGrid(max(_FEWEST_NODES, nodes)), *particles]
    if separable(model, 1):  # a later reading that ties the parameters together makes these grids unreliable
        nodes = min(_INDEPENDENT_NODES, _BATCH_NUMBERS // (count * size))
        return [AdaptiveIndependent(max(_FEWEST_NODES, nodes)), *particles]
    return particles


def _particle_count(model: Model, count: int) -> int:
    return max(_FEWEST_PARTICLES, min(_PARTICLES, _BATCH_NUMBERS // (count * (model.parameters.size + 4))))


def _resolved(posteriors: BeliefState) -> bool:
    return not posteriors.unresolved(_CELLS_PER_SD).any()
