"""Finding the readings that the model cannot explain, before they drag the posterior somewhere absurd."""

import copy
import math
from dataclasses import dataclass, replace

import torch

from stopwise.beliefs.base import Belief, Posteriors
from stopwise.beliefs.summary import accurate_beliefs, resolved
from stopwise.errors import StopwiseError
from stopwise.problems.model import History, Model
from stopwise.randomness import seeded

# A reading's misfit is how far its log predictive density lies below that of all but 1% of the readings that the
# model would give. For Gaussian predictions, the two limits are about 4.3 and 6.8 sd.
IMPROBABLE = 6.0
INCREDIBLE = 20.0
_REPLICATES = 256
_DRAWS = 512
_SUSPECTS = 6


@dataclass(frozen=True)
class Screened:
    history: History  # with the incredible readings marked as ignored
    posteriors: Posteriors
    improbable: list[int]  # stages that still count


@torch.no_grad()
def screen(model: Model, history: History) -> Screened:
    """Follow one history, judging each reading by the ones before it."""
    for belief in accurate_beliefs(model):
        screened = _follow(model, belief, history)
        if resolved(screened.posteriors):
            break
    # A wrong early reading can look plausible, and make the good ones after it look wrong. If leaving one out
    # clears two or more, blame that one.
    accused = sorted([*screened.history.ignored, *screened.improbable])
    if len(accused) > 1:
        for suspect in range(min(accused[0], _SUSPECTS)):
            other = _follow(model, belief, replace(history, ignored=frozenset([suspect])))
            if len(other.history.ignored) + len(other.improbable) < len(accused) and resolved(other.posteriors):
                return other
    return screened


def _follow(model: Model, belief: Belief, history: History) -> Screened:
    posteriors, improbable = belief.start(model, 1, 0, torch.float64), []
    for stage in range(history.stage):
        if stage not in history.ignored:
            rough, usual = _predictive(model, posteriors, history, stage)
            if usual - rough > IMPROBABLE:  # a few draws miss the far tails, so take the evidence from a real update
                misfit = usual - _log_evidence(posteriors, history.until(stage + 1))
                if misfit > INCREDIBLE:
                    history = replace(history, ignored=history.ignored | {stage})
                elif misfit > IMPROBABLE:
                    improbable.append(stage)
        posteriors.update(history.until(stage + 1))
    return Screened(history, posteriors, improbable)


def _log_evidence(posteriors: Posteriors, history: History) -> float:
    trial = copy.deepcopy(posteriors, {id(posteriors.model): posteriors.model})
    try:
        trial.update(history)
    except StopwiseError:  # so far out that its density overflows
        return -math.inf
    return float(trial.log_evidence)


def _predictive(model: Model, posteriors: Posteriors, history: History, stage: int) -> tuple[float, float]:
    """The log predictive density of the stage's reading, and its 1% quantile over replicated readings."""
    theta = model.values(posteriors.draw(_DRAWS))
    designs, physical = history.designs[:, stage], history.physical[:, stage]
    some = {name: value[0, :: _DRAWS // _REPLICATES] for name, value in theta.items()}
    with seeded("screening"):
        replicates = model.observe(some, designs.expand(_REPLICATES, -1), physical.expand(_REPLICATES, -1), stage)
    readings = torch.cat([history.observations[:, stage], replicates])[:, None]
    density = model.log_density(model.predict(theta, designs[:, None], physical[:, None], stage), readings)
    density = density.double().nan_to_num(-math.inf, neginf=-math.inf).expand(-1, _DRAWS).logsumexp(1) - math.log(
        _DRAWS
    )
    return float(density[0]), float(density[1:].quantile(0.01))
