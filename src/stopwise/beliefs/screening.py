"""Following real readings as accurately as can be done quickly, and finding those that the model cannot explain."""

import copy
import math
from dataclasses import dataclass, replace

import torch

from stopwise.beliefs.base import Belief, Posteriors
from stopwise.beliefs.grid import Grid
from stopwise.beliefs.particles import Particles
from stopwise.errors import StopwiseError
from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.randomness import seeded

# A reading's misfit is how far its log predictive density lies below that of all but 1% of the readings that the
# model would give. For Gaussian predictions, the two limits are about 4.3 and 6.8 sd.
IMPROBABLE = 6.0
INCREDIBLE = 20.0
_REPLICATES = 256
_SUSPECTS = 6
_GRID_NODES = {1: 8192, 2: 400}  # along each axis, by the number of parameters
_CELLS_PER_SD = 1.0
_PARTICLES = 16_384
_BATCH_NUMBERS = 2**25


@dataclass(frozen=True)
class Followed:
    history: History  # with any readings that were left out marked as ignored
    posteriors: Posteriors
    improbable: list[int]  # stages that still count

    @property
    def accused(self) -> list[int]:
        return sorted([*self.history.ignored, *self.improbable])


@torch.no_grad()
def follow(model: Model, history: History, leave_out: bool) -> Followed:
    """The posteriors on a fine grid if that resolves them, and else on many particles, which follow any narrowing.

    A single history's readings are each judged by the ones before. With `leave_out`, incredible ones are ignored.
    """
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
                return other
    return followed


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
    for stage in range(history.stage):
        if len(history) == 1 and stage not in history.ignored:
            rough, usual = _predictive(model, posteriors, history, stage)
            if usual - rough > IMPROBABLE:  # a few draws miss the far tails, so take the evidence from a real update
                trial = copy.deepcopy(posteriors, {id(model): model})
                try:
                    trial.update(history.until(stage + 1))
                    misfit = usual - float(trial.log_evidence)
                    if belief.noise_free and misfit > IMPROBABLE and not _resolved(trial):
                        return None
                except StopwiseError:  # so far out that its density overflows
                    misfit = math.inf
                if leave_out and misfit > INCREDIBLE:
                    history = replace(history, ignored=history.ignored | {stage})
                elif misfit > IMPROBABLE:
                    improbable.append(stage)
        posteriors.update(history.until(stage + 1))
    return Followed(history, posteriors, improbable)


def _predictive(model: Model, posteriors: Posteriors, history: History, stage: int) -> tuple[float, float]:
    """The log predictive density of the stage's reading, and its 1% quantile over replicated readings."""
    theta = model.values(posteriors.draw(2 * _REPLICATES))
    designs, physical = history.designs[:, stage], history.physical[:, stage]
    some = {name: value[0, ::2] for name, value in theta.items()}
    with seeded("screening"):
        replicates = model.observe(some, designs.expand(_REPLICATES, -1), physical.expand(_REPLICATES, -1), stage)
    readings = torch.cat([history.observations[:, stage], replicates])[:, None]
    density = model.log_density(model.predict(theta, designs[:, None], physical[:, None], stage), readings)
    density = density.double().nan_to_num(-math.inf, neginf=-math.inf).expand(-1, 2 * _REPLICATES).clone()
    density[1:, ::2].fill_diagonal_(-math.inf)  # a replicate's own parameter would flatter it
    density = density.logsumexp(1) - math.log(2 * _REPLICATES)
    usual = float(density[1:].quantile(0.01, interpolation="lower"))
    if not model.discrete_outcomes:
        # A precise instrument leaves gaps between the draws. A Gaussian fit has none, and errs on the low side too.
        spread = replicates.double().std(0)
        fit = -0.5 * ((replicates - replicates.mean(0)) / spread).square() - (math.sqrt(2 * math.pi) * spread).log()
        usual = max(usual, float(fit.sum(1).min()) - 2)
    return float(density[0]), usual
