"""The log likelihood of many readings, which a likelihood that ignores the stage gives in a few calls."""

import contextlib
import copy
from collections.abc import Iterable
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError
from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.model.problem import Values

_ONE_BY_ONE_UP_TO = 32  # stages
_BLOCK_NUMBERS = 2**17


class AnyStage:
    """Stands in for the stage's number, and notes whether the problem looks at it."""

    def __init__(self) -> None:
        self.used = False

    def _refuse(self, *_: object) -> NoReturn:
        self.used = True
        raise TypeError("the stage is needed")

    __eq__ = __hash__ = __bool__ = __index__ = __float__ = __str__ = __format__ = _refuse
    __lt__ = __le__ = __gt__ = __ge__ = __array__ = _refuse


def predict_at_any_stage(model: Model, theta: Values, designs: Tensor, physical: Tensor) -> Any:
    """`model.predict`, which raises an error if the likelihood depends on the stage."""
    stage: Any = AnyStage()
    outcomes = model.predict(theta, designs, physical, stage)
    if stage.used:
        raise StopwiseError("The likelihood depends on the stage.")
    return outcomes


def add_log_likelihoods(total: Tensor, model: Model, theta: Values, history: History) -> Tensor:
    """Add those of all the history's readings to `total` [B, ...], in place, for theta of that shape.

    Whatever the model inherits counts too, so the sum is all that sets the posterior apart from the priors' product.
    """
    if model.earlier:
        add_log_likelihoods(total, model.after(None), theta, model.earlier.history.to(model.dtype))
    else:
        for joint in model.priors.joints:
            total += joint.log_ratio(theta)
    singly: Iterable[int] = range(history.stage)
    if history.stage > _ONE_BY_ONE_UP_TO:
        with contextlib.suppress(StopwiseError):
            total += _at_once(model, theta, history, total.shape)
            singly = history.censoring
    for stage in singly:
        total += model.log_likelihood(theta, history, stage, total.dim() - 1)
    return total


def _at_once(model: Model, theta: Values, history: History, shape: torch.Size) -> Tensor:
    """Of the stages with no gaps. The sum is in double precision, so that their grouping makes no difference."""
    parts = history.designs, history.physical[:, :-1], history.observations
    stages, counts = _distinct(torch.cat(parts, 2), history.ignored.union(history.censoring))
    theta = {name: value[:, None] for name, value in theta.items()}
    total = counts.new_zeros(shape)
    together = max(1, _BLOCK_NUMBERS // shape.numel())
    for some, times in zip(stages.split(together), counts.split(together), strict=True):
        index = (slice(None), some) + (None,) * (len(shape) - 1)
        designs, physical, observations = (part[index] for part in parts)
        density = model.log_density(predict_at_any_stage(model, theta, designs, physical), observations)
        total += density.movedim(1, -1).double() @ times
    return total


def _distinct(experiments: Tensor, ignored: frozenset[int]) -> tuple[Tensor, Tensor]:
    """The stages that count, and how often: a single campaign [1, k, m] may repeat an experiment and its reading."""
    stages = np.delete(np.arange(experiments.shape[1]), [each for each in ignored if each < experiments.shape[1]])
    counts: np.ndarray = np.ones(len(stages))
    if len(experiments) == 1:
        _, first, counts = np.unique(
            experiments[0].cpu().numpy()[stages], return_index=True, return_counts=True, axis=0
        )
        stages = stages[first]
    return torch.as_tensor(stages), torch.as_tensor(counts, dtype=torch.float64, device=experiments.device)


# The dependence between parameters that samples give, in the form of one reading's likelihood.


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
