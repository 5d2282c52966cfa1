"""Judging each real reading by those before it."""

import math
from typing import NamedTuple

from stopwise.beliefs.base import Posteriors
from stopwise.beliefs.misfit import Misfit
from stopwise.beliefs.predictive import Predictive
from stopwise.errors import StopwiseError
from stopwise.model.history import History
from stopwise.model.model import Model

# A reading's misfit is how far its log predictive density lies below that of all but 1% of the readings that the
# model would give. For Gaussian predictions, the two limits are about 4.3 and 6.8 sd.
IMPROBABLE = 6.0
INCREDIBLE = 20.0


class Finding(NamedTuple):
    misfit: float
    trial: Posteriors | None = None  # with the reading taken in, if it took that to judge it


class Screen:
    """For a single campaign. Each reading meets `replicates` others that the model would have given."""

    def __init__(self, model: Model, replicates: int) -> None:
        self._predictive, self.overall = Predictive(model, replicates), Misfit()

    def judge(self, posteriors: Posteriors, history: History) -> Finding:
        """The history's last reading, which the posteriors have not taken in."""
        comparison = self._predictive.compare(posteriors, history, history.stage - 1)
        self.overall.add(comparison)
        rough = comparison.usual - float(comparison.log_density[0])
        if rough <= IMPROBABLE:
            return Finding(rough)
        trial = posteriors.copy()  # a few draws miss the far tails, so take the evidence from a real update
        try:
            trial.update(history)
        except StopwiseError:  # so far out that its density overflows
            return Finding(math.inf)
        return Finding(comparison.usual - float(trial.log_evidence) - float(comparison.offset[0]), trial)
