"""The estimator of an experiment's gain that a critic reads, by the version that it was trained on."""

from torch import Tensor

from stopwise._compat.old_information import FirstEstimate, InformationGain
from stopwise._compat.old_preposterior import DecisionGain, PrecisionGain, VarianceGain
from stopwise.acquisition.accuracy import Accuracy
from stopwise.acquisition.gain import Estimator, Gain
from stopwise.beliefs.base import Posteriors
from stopwise.goals.base import Standing
from stopwise.goals.decision import DecisionStanding, Rivals
from stopwise.goals.precision import PrecisionStanding
from stopwise.goals.variance import VarianceStanding
from stopwise.model.history import History


def _first(standing: Standing, posteriors: Posteriors, history: History, rows: Tensor, accuracy: Accuracy) -> Gain:
    return FirstEstimate(posteriors, history, rows, accuracy)


def _second(standing: Standing, posteriors: Posteriors, history: History, rows: Tensor, accuracy: Accuracy) -> Gain:
    common = posteriors, history, rows, accuracy
    if isinstance(standing, DecisionStanding):
        rivals = Rivals(*(each[rows] for each in standing.rivals))
        return DecisionGain(*common, standing.objective.tabulate, standing.means[rows], standing.headroom[rows], rivals)
    if isinstance(standing, VarianceStanding):
        return VarianceGain(*common, standing.objective.estimands, standing.losses[rows])
    if isinstance(standing, PrecisionStanding):
        return PrecisionGain(*common, standing.objective, standing.excess[rows])
    return InformationGain(*common)


OLD_ESTIMATORS: dict[int, Estimator] = {1: _first, 2: _second}
