"""The dependence between parameters that samples give, in the form of one reading's likelihood."""

import copy

from torch import Tensor

from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.problems.base import Values


class Ties(Model):
    """A model with independent priors, whose posterior after `history` is the given model's joint prior."""

    def __init__(self, model: Model) -> None:
        vars(self).update(vars(model), priors=copy.copy(model.priors))
        self._joints, self.priors.joints = model.priors.joints, []
        start = model.start(1)
        designs, readings = (part.new_zeros(1, part.shape[2]) for part in (start.designs, start.observations))
        self.history = start.extended(designs, readings, start.physical[:, 0], None)

    def log_likelihood(self, theta: Values, history: History, stage: int, rank: int = 1) -> Tensor:
        first, *others = (joint.log_ratio(theta) for joint in self._joints)
        return sum(others, first).to(self.dtype)
