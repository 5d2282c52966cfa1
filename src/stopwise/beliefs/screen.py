"""Judging each real reading by those before it."""

import math
from typing import NamedTuple

from stopwise.beliefs.base import Posteriors
from stopwise.beliefs.misfit import Misfit
from stopwise.beliefs.predictive import Predictive
from stopwise.errors import StopwiseError
from stopwise.model.gaps import EXACT, MISSING
from stopwise.model.history import History
from stopwise.model.model import Model

# A reading's misfit is how far its log predictive density lies below that of all but 1% of the readings that the
# model would give. For Gaussian predictions, the two limits are about 4.3 and 6.8 sd.
IMPROBABLE = 6.0
INCREDIBLE = 20.0
_STILL_VAGUE = 0.1  # of the prior's variance
_MOST_ALLOWED = 15.0  # nats
_USUAL_LOG_CHANCE = math.log(0.01)  # of lying beyond a limit


class Finding(NamedTuple):
    misfit: float
    trial: Posteriors | None = None  # with the reading taken in, if it took that to judge it


class Screen:
    """For a single campaign. Each reading meets `replicates` others that the model would have given."""

    def __init__(self, model: Model, replicates: int) -> None:
        self._predictive, self.overall = Predictive(model, replicates), Misfit()

    def judge(self, posteriors: Posteriors, history: History) -> Finding:
        """The history's last reading, which the posteriors have not taken in."""
        gaps = history.gaps.get(history.stage - 1)
        usual, rough = 0.0, 0.0
        if gaps is None or (gaps == EXACT).any():
            comparison = self._predictive.compare(posteriors, history, history.stage - 1)
            self.overall.add(comparison)
            usual = comparison.usual - float(comparison.offset[0])
            rough = comparison.usual - float(comparison.log_density[0])
        if gaps is not None and (gaps > MISSING).any():
            usual += _USUAL_LOG_CHANCE
        elif rough <= IMPROBABLE:
            return Finding(rough)
        trial = posteriors.copy()  # a few draws miss the far tails, so take the evidence from a real update
        try:
            trial.update(history)
        except StopwiseError:  # so far out that its density overflows
            return Finding(math.inf)
        return Finding(usual - float(trial.log_evidence) - _allowance(posteriors, trial), trial)


def _allowance(before: Posteriors, after: Posteriors) -> float:
    """A vague prior such as Gamma(0.001, 0.001) expects only zeros, but it is meant to give way to any reading."""
    variances = before.model.parameters.split(before.covariance[0].diagonal())
    is_vague = any(parameter.is_stretched and (variance > _STILL_VAGUE).any() for parameter, variance in variances)
    return float(after.step_information.clamp(0, _MOST_ALLOWED)) if is_vague else 0.0
