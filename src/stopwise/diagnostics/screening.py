"""Following real readings as accurately as can be done quickly, and finding those that the model cannot explain."""

from dataclasses import dataclass, replace

import torch

from stopwise._utils.terminal import if_slow
from stopwise.beliefs.adaptive import AdaptiveGrid, AdaptiveIndependent
from stopwise.beliefs.base import BeliefState, InferenceMethod, differing_parameters
from stopwise.beliefs.independent import separable
from stopwise.beliefs.particles import Particles
from stopwise.diagnostics.outliers import IMPROBABLE, INCREDIBLE, PredictiveCheck
from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.model.symmetries import check_symmetries

_REPLICATES = 256
_SUSPECTS = 6
_GRID_NODES = {1: 8192, 2: 400}  # along each axis, by the number of parameters
_INDEPENDENT_NODES = 4096
_CELLS_PER_SD = 1.0
_PATIENCE = 8  # readings in a row that a grid fails to follow, after which it is given up
_PARTICLES = 16_384
_BATCH_NUMBERS = 2**25
_WITNESSES = 3  # independent swarms, each a quarter the size
_DISAGREEMENT = 0.15  # in cumulative probability


@dataclass(frozen=True)
class ScreenedPosterior:
    history: History  # with any readings that were left out marked as ignored
    belief: InferenceMethod
    posteriors: BeliefState
    improbable: list[int]  # stages that still count
    misfit: str | None  # how the readings as a whole depart from the model, if they do
    disputed: tuple[str, ...] = ()  # parameters about which independent swarms disagree
    conflicts: tuple[str, ...] = ()  # parameters whose priors take the blame for rows that agree with each other

    @property
    def accused(self) -> list[int]:
        return sorted([*self.history.ignored, *self.improbable])


class Screening:
    """The posteriors on a fine grid if that resolves them, and else on many particles, which follow any narrowing.

    A single history's readings are each judged by the ones before. With `leave_out`, incredible ones are ignored.
    Given a longer history it carries on from where it was, to the result that a fresh one would reach.
    """

    def __init__(self, model: Model, count: int, leave_out: bool) -> None:
        self._model, self._count, self.leave_out = model, count, leave_out
        self._beliefs = _beliefs(model, count)
        self._forget()

    def _forget(self) -> None:
        self._followers: dict[tuple[InferenceMethod, frozenset[int], bool], _Follower] = {}
        self._witnesses: list[_Follower] = []
        self._stage: int | None = 0  # None while at work, so that an error leaves nothing half done

    @torch.no_grad()
    def follow(self, history: History, slips: frozenset[int] | None = None) -> ScreenedPosterior:
        """The history must agree with the earlier ones as far as they went.

        Given `slips`, just those stages are left out, and no reading is judged.
        """
        check_symmetries(self._model, history)
        if self._stage is None or history.stage < self._stage:
            self._forget()
        self._stage = None
        followed = self._attempt(history, history.ignored if slips is None else slips, judged=slips is None)
        # A wrong early reading can look plausible, and make the good ones after it look wrong. If leaving one out
        # clears two or more, blame that one.
        if self.leave_out and len(followed.accused) > 1:
            for suspect in range(min(followed.accused[0], _SUSPECTS)):
                other = self._attempt(history, frozenset([suspect]))
                if len(other.accused) < len(followed.accused):
                    followed = other
                    break
        followed = replace(followed, disputed=self._disputed(followed))
        self._stage = history.stage
        return followed

    def _attempt(self, history: History, suspects: frozenset[int], judged: bool = True) -> ScreenedPosterior:
        for belief in self._beliefs:
            if (belief, suspects, judged) not in self._followers:
                start = belief.start(self._model, self._count, 0, torch.float64)
                screen = PredictiveCheck(self._model, _REPLICATES) if judged and self._count == 1 else None
                self._followers[belief, suspects, judged] = _Follower(belief, start, suspects, screen, self.leave_out)
            follower = self._followers[belief, suspects, judged]
            follower.catch_up(history)
            if not belief.noise_free or (not follower.lost and _resolved(follower.posteriors)):
                break
        misfit = follower.screen.e_process.rejection if follower.screen else None
        marked = replace(follower.history or history, ignored=follower.ignored)
        return ScreenedPosterior(marked, belief, follower.posteriors.trimmed(), list(follower.improbable), misfit)

    def _disputed(self, followed: ScreenedPosterior) -> tuple[str, ...]:
        """A swarm can lose a mode with no sign of collapse, but independent ones seldom lose the same."""
        if not isinstance(followed.belief, Particles) or not (followed.history.stage or self._model.inherits):
            return ()
        ignored = followed.history.ignored
        if not self._witnesses or not all(each.may_ignore(ignored) for each in self._witnesses):
            count, moves = followed.belief.sizes(self._model)
            belief = Particles(max(count // 4, min(count, 1024)), moves)
            starts = [belief.start(self._model, self._count, 1 + each, torch.float64) for each in range(_WITNESSES)]
            self._witnesses = [_Follower(belief, start, ignored) for start in starts]
        for witness in self._witnesses:
            witness.ignored = ignored
            witness.catch_up(followed.history)
            if names := differing_parameters(followed.posteriors, witness.posteriors, _DISAGREEMENT):
                return tuple(names)
        return ()


class _Follower:
    """One belief, on its way through a history. A grid is `lost` once it is too coarse to go on with."""

    def __init__(
        self,
        belief: InferenceMethod,
        posteriors: BeliefState,
        ignored: frozenset[int],
        screen: PredictiveCheck | None = None,
        leave_out: bool = False,
    ) -> None:
        self.posteriors, self.ignored, self.screen, self.leave_out = posteriors, ignored, screen, leave_out
        self.is_grid, self.lost = belief.noise_free, False
        self.improbable: list[int] = []
        self.history: History | None = None  # so far, with the states that follow from the readings that count
        self._stage = self._failures = 0

    def may_ignore(self, ignored: frozenset[int]) -> bool:
        """Whether that changes nothing that it has taken in."""
        return all(stage >= self._stage for stage in ignored ^ self.ignored)

    def catch_up(self, history: History) -> None:
        model = self.posteriors.model
        for stage in if_slow("posterior", range(self._stage, history.stage)):
            if self.lost:
                return
            before = self.history or history.until(0)
            self.history = model.continued(before, history, self.ignored)
            if self.screen and stage not in self.ignored:
                self._judge(self.screen, self.history)
                if stage in self.ignored:
                    self.history = model.continued(before, history, self.ignored)
            if not self.lost:
                self.posteriors.update(self.history)
                self._stage += 1
                self._failures = self._failures + 1 if self.is_grid and self.posteriors.unreliable.any() else 0
                self.lost = self._failures >= _PATIENCE

    def _judge(self, screen: PredictiveCheck, history: History) -> None:
        misfit, trial = screen.check(self.posteriors, history)
        if misfit <= IMPROBABLE:
            return
        if self.is_grid and trial and not _resolved(trial):
            self.lost = True
        elif self.leave_out and misfit > INCREDIBLE:
            self.ignored |= {history.stage - 1}
        else:
            self.improbable.append(history.stage - 1)


def _beliefs(model: Model, count: int) -> list[InferenceMethod]:
    size = model.parameters.size
    particles = Particles(max(1024, min(_PARTICLES, _BATCH_NUMBERS // (count * (size + 4)))), max(6, 2 * size))
    if any(each.shape for each in model.parameters.parameters):
        return [particles]
    if size in _GRID_NODES:
        return [AdaptiveGrid(max(50, min(_GRID_NODES[size], int((_BATCH_NUMBERS / count) ** (1 / size))))), particles]
    if separable(model, 1):  # a later reading that ties the parameters together makes these grids unreliable
        return [AdaptiveIndependent(max(50, min(_INDEPENDENT_NODES, _BATCH_NUMBERS // (count * size)))), particles]
    return [particles]


def _resolved(posteriors: BeliefState) -> bool:
    return not posteriors.unresolved(_CELLS_PER_SD).any()
