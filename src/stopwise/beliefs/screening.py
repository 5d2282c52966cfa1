"""Following real readings as accurately as can be done quickly, and finding those that the model cannot explain."""

import copy
import math
from dataclasses import dataclass, replace

import torch

from stopwise.beliefs.agreement import disputed
from stopwise.beliefs.base import Belief, Posteriors
from stopwise.beliefs.grid import Grid
from stopwise.beliefs.misfit import Misfit
from stopwise.beliefs.particles import Particles
from stopwise.beliefs.predictive import Predictive
from stopwise.errors import StopwiseError
from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.model.symmetries import check_symmetries

# A reading's misfit is how far its log predictive density lies below that of all but 1% of the readings that the
# model would give. For Gaussian predictions, the two limits are about 4.3 and 6.8 sd.
IMPROBABLE = 6.0
INCREDIBLE = 20.0
_SUSPECTS = 6
_GRID_NODES = {1: 8192, 2: 400}  # along each axis, by the number of parameters
_CELLS_PER_SD = 1.0
_PARTICLES = 16_384
_BATCH_NUMBERS = 2**25
_WITNESSES = 3  # independent swarms, each a quarter the size
_DISAGREEMENT = 0.15  # in cumulative probability


@dataclass(frozen=True)
class Followed:
    history: History  # with any readings that were left out marked as ignored
    belief: Belief
    posteriors: Posteriors
    improbable: list[int]  # stages that still count
    misfit: str | None  # how the readings as a whole depart from the model, if they do
    disputed: tuple[str, ...] = ()  # parameters about which independent swarms disagree

    @property
    def accused(self) -> list[int]:
        return sorted([*self.history.ignored, *self.improbable])


@torch.no_grad()
def follow(model: Model, history: History, leave_out: bool) -> Followed:
    """The posteriors on a fine grid if that resolves them, and else on many particles, which follow any narrowing.

    A single history's readings are each judged by the ones before. With `leave_out`, incredible ones are ignored.
    """
    check_symmetries(model, history)
    *grids, particles = _beliefs(model, len(history))

    def attempt(history: History) -> Followed:
        for grid in grids:
            if (followed := _follow(model, grid, history, leave_out)) and _resolved(followed.posteriors):
                return followed
        followed = _follow(model, particles, history, leave_out)
        assert followed is not None
        return followed

    followed = attempt(history)
    # A wrong early reading can look plausible, and make the good ones after it look wrong. If leaving one out
    # clears two or more, blame that one.
    if leave_out and len(followed.accused) > 1:
        for suspect in range(min(followed.accused[0], _SUSPECTS)):
            other = attempt(replace(history, ignored=frozenset([suspect])))
            if len(other.accused) < len(followed.accused):
                followed = other
                break
    return replace(followed, disputed=_disputed(model, followed))


def _disputed(model: Model, followed: Followed) -> tuple[str, ...]:
    """A swarm can lose a mode with no sign of collapse, but independent ones seldom lose the same."""
    if not isinstance(followed.belief, Particles) or not followed.history.stage:
        return ()
    count, moves = followed.belief.sizes(model)
    witness = Particles(max(count // 4, min(count, 1024)), moves)
    for seed in range(1, _WITNESSES + 1):
        other = witness.follow(model, followed.history, seed, torch.float64)
        if names := disputed(followed.posteriors, other, _DISAGREEMENT):
            return tuple(names)
    return ()


def _beliefs(model: Model, count: int) -> list[Belief]:
    size = model.parameters.size
    particles = Particles(max(1024, min(_PARTICLES, _BATCH_NUMBERS // (count * (size + 4)))), max(6, 2 * size))
    if size not in _GRID_NODES or any(each.shape for each in model.parameters.parameters):
        return [particles]
    return [Grid(max(50, min(_GRID_NODES[size], int((_BATCH_NUMBERS / count) ** (1 / size))))), particles]


def _resolved(posteriors: Posteriors) -> bool:
    return not posteriors.scrutinise(_CELLS_PER_SD).any()


def _follow(model: Model, belief: Belief, history: History, leave_out: bool) -> Followed | None:
    """None if a grid is too coarse to judge a reading."""
    posteriors, improbable = belief.start(model, len(history), 0, torch.float64), []
    predictive, overall = Predictive(model) if len(history) == 1 and history.stage else None, Misfit()
    for stage in range(history.stage):
        if predictive and stage not in history.ignored:
            comparison = predictive.compare(posteriors, history, stage)
            overall.add(comparison)
            rough, usual = float(comparison.log_density[0]), comparison.usual
            if usual - rough > IMPROBABLE:  # a few draws miss the far tails, so take the evidence from a real update
                trial = copy.deepcopy(posteriors, {id(model): model})
                try:
                    trial.update(history.until(stage + 1))
                    misfit = usual - float(trial.log_evidence + comparison.offset[0])
                    if belief.noise_free and misfit > IMPROBABLE and not _resolved(trial):
                        return None
                except StopwiseError:  # so far out that its density overflows
                    misfit = math.inf
                if leave_out and misfit > INCREDIBLE:
                    history = replace(history, ignored=history.ignored | {stage})
                elif misfit > IMPROBABLE:
                    improbable.append(stage)
        posteriors.update(history.until(stage + 1))
    return Followed(history, belief, posteriors, improbable, overall.found)
