"""Adaptive grids, for the posterior of real readings.

They extend far beyond the prior, since real readings may contradict it, and move their cells as the posterior narrows.
An axis is refined when its marginal is too rough: when the probability changes too much from one cell to the next.
"""

import math
from abc import abstractmethod
from typing import Self

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError
from stopwise.beliefs.cells import RULED_OUT, Axis, CellBeliefState, GradedAxis, part_of
from stopwise.beliefs.grid import Grid, GridBeliefState
from stopwise.beliefs.independent import Independent, IndependentBeliefState
from stopwise.model.history import History
from stopwise.model.model import Model, add_log_likelihoods
from stopwise.model.priors.parameters import Parameter
from stopwise.model.problem import Values

# A Gaussian with c cells to an sd has a roughness of 0.24 / c², and a hard edge one of its cell's probability.
_ROUGHNESS = 8.0  # an axis is refined when its roughness exceeds this, divided by its number of nodes
_LEAST_ROUGHNESS = 0.002  # a smoother axis is never refined
_UNRELIABLE_ROUGHNESS = 0.15  # the roughness that makes a posterior unreliable
_PROGRESS = 0.7  # refining goes on while each round cuts the roughness to this share or less
_MOST_REFINEMENTS = 10  # for one reading
_NEGLIGIBLE = 2e-5  # outer cells with a smaller share of the probability and of the variance are trimmed


class AdaptiveGrid(Grid):
    """An adaptive tensor-product grid. Only a single posterior adapts; a batch shares fixed cells."""

    def _axis(self, parameter: Parameter, nodes: int) -> Axis:
        initial = axis = GradedAxis.initial(parameter, nodes)
        for _ in range(_MOST_REFINEMENTS):  # the prior itself may have narrow peaks
            if axis.roughness(axis.log_prior.exp()) > _tolerance(axis):
                axis = axis.refined(axis.log_prior.exp(), initial)
        return axis

    def _state_class(self) -> type[CellBeliefState]:
        return _AdaptiveProduct


class AdaptiveIndependent(AdaptiveGrid, Independent):
    """An adaptive grid for each parameter."""

    def _state_class(self) -> type[CellBeliefState]:
        return _AdaptiveIndependent


def _tolerance(axis: GradedAxis) -> float:
    return max(_LEAST_ROUGHNESS, _ROUGHNESS / axis.nodes)


class _Adaptive(CellBeliefState):
    """When a reading leaves a marginal too rough, the cells move and the whole likelihood is evaluated again."""

    axes: list[GradedAxis]  # type: ignore[assignment]

    def __init__(
        self, model: Model, axes: list[Axis], count: int, dtype: torch.dtype, device: torch.device | None
    ) -> None:
        super().__init__(model, axes, count, dtype, device)
        self._initial_axes, self._tolerances = self.axes, [_tolerance(axis) for axis in self.axes]
        self._total_log_evidence = torch.zeros_like(self.information)
        reach = model.parameters.values(torch.stack(model.parameters.reach()), model.dtype)
        self._reach = {name: values.sort().values for name, values in reach.items()}

    def take(self, rows: Tensor) -> Self:
        clone = super().take(rows)
        clone._total_log_evidence = self._total_log_evidence[rows]
        return clone

    def _update(self, history: History) -> None:
        try:
            self._refining_update(history)
        except StopwiseError:  # the model may refuse parameters that are far beyond the prior
            self._initial_axes = [GradedAxis.initial(axis.parameter, axis.nodes, far=False) for axis in self.axes]
            self._restart(self._initial_axes, history.until(history.stage - 1))
            self._refining_update(history)
        self._total_log_evidence = self._total_log_evidence + self.log_evidence

    def _refining_update(self, history: History) -> None:
        super()._update(history)  # type: ignore[safe-super]
        if self.count > 1:
            return
        roughness, before = self._roughness(), math.inf
        for _ in range(_MOST_REFINEMENTS):
            rough = [each > tolerance for each, tolerance in zip(roughness, self._tolerances, strict=True)]
            if not any(rough) or _PROGRESS * before < max(roughness) < _UNRELIABLE_ROUGHNESS:
                break
            along = zip(self.axes, self._marginals, self._initial_axes, rough, strict=True)
            axes = [axis.refined(each[0], initial) if moves else axis for axis, each, initial, moves in along]
            self._restart(axes, history.until(history.stage - 1))
            super()._update(history)  # type: ignore[safe-super]
            roughness, before = self._roughness(), max(roughness)
        if before < math.inf:  # relax a tolerance that could not be met, or every later reading would try again
            reached = zip(self.axes, roughness, strict=True)
            self._tolerances = [max(_tolerance(axis), min(2 * each, _UNRELIABLE_ROUGHNESS)) for axis, each in reached]
        if max(roughness) > _UNRELIABLE_ROUGHNESS:
            self.unreliable = torch.ones_like(self.unreliable)
            return
        axes = [axis.sharpened(marginal[0]) for axis, marginal in zip(self.axes, self._marginals, strict=True)]
        if axes != self.axes:
            self._restart(axes, history.until(history.stage - 1))
            super()._update(history)  # type: ignore[safe-super]

    def _roughness(self) -> list[float]:
        return [axis.roughness(marginal[0]) for axis, marginal in zip(self.axes, self._marginals, strict=True)]

    @abstractmethod
    def _restart(self, axes: list[GradedAxis], history: History) -> None:
        """Move to new cells, with the log weights of the posterior after the history. An update must follow."""

    @abstractmethod
    def _keep(self, parts: list[slice]) -> None:
        """Cut the log weights down to these cells."""

    def _log_likelihood(self, theta: Values, history: History, rank: int) -> Tensor:
        return self._where_defined(super()._log_likelihood(theta, history, rank), theta)

    def _log_likelihoods(self, theta: Values, history: History, shape: list[int]) -> Tensor:
        """The log likelihood of all the readings, [B, *shape]."""
        total = self.information.new_zeros(self.count, *shape)
        return self._where_defined(add_log_likelihoods(total, self.model, theta, history), theta)

    def _where_defined(self, density: Tensor, theta: Values) -> Tensor:
        """Beyond the prior's reach the model need not be defined, and a value at which it is not is ruled out."""
        if density.sum().isfinite():
            return density
        beyond = torch.tensor(False)
        for name, (low, high) in self._reach.items():
            beyond = beyond | (theta[name] < low) | (theta[name] > high)
        return torch.where(beyond & ~density.isfinite(), RULED_OUT, density)

    def trimmed(self) -> Self:
        clone, parts = self.copy(), [_relevant_cells(*pair) for pair in zip(self.axes, self._marginals, strict=True)]
        if all(part == slice(0, size) for part, size in zip(parts, self.shape, strict=True)):
            return clone
        clone._keep(parts)
        clone._set_axes([part_of(axis, part.start, part.stop) for axis, part in zip(self.axes, parts, strict=True)])
        kept = [marginal[:, part] for marginal, part in zip(clone._marginals, parts, strict=True)]
        clone._marginals = [marginal / marginal.sum(1, keepdim=True) for marginal in kept]
        return clone


def _relevant_cells(axis: Axis, marginals: Tensor) -> slice:
    """The cells in the prior's range, and those beyond it that hold some of the probability or of the variance."""
    values, in_reach = axis.values(torch.float64), axis.in_reach
    if in_reach == slice(0, len(values)):
        return in_reach
    squares = marginals * (values - (marginals @ values)[:, None]).square()
    shares = (marginals + (squares / squares.sum(1, keepdim=True)).nan_to_num()).amax(0)
    start, after = (int((each.cumsum(0) < _NEGLIGIBLE).sum()) for each in (shares, shares.flip(0)))
    return slice(min(start, in_reach.start), max(len(values) - after, in_reach.stop))


class _AdaptiveProduct(_Adaptive, GridBeliefState):  # type: ignore[misc]
    def _restart(self, axes: list[GradedAxis], history: History) -> None:
        self._set_axes(list(axes))
        evidence = self._total_log_evidence.view(-1, *[1] * len(axes))
        joint = self._log_likelihoods(self.theta, history, self.shape) + self._log_prior()
        self.log_weights, self._log_total = (joint - evidence) / math.log(2), torch.zeros_like(self._log_total)

    def _keep(self, parts: list[slice]) -> None:
        self.log_weights = self.log_weights[(slice(None), *parts)].contiguous()


class _AdaptiveIndependent(_Adaptive, IndependentBeliefState):  # type: ignore[misc]
    _has_fixed_axes = False

    def _restart(self, axes: list[GradedAxis], history: History) -> None:
        mode = self._mode()
        self._set_axes(list(axes))
        at_mode = self._log_likelihoods(mode, history, [1])
        self._log_marginals = [
            prior + self._log_likelihoods(mode | {name: values[None]}, history, [len(values)]) - at_mode
            for prior, (name, values) in zip(self._log_priors, self._values.items(), strict=True)
        ]
        self._log_marginals[0] += at_mode - self._total_log_evidence[:, None]

    def _keep(self, parts: list[slice]) -> None:
        self._log_marginals = [each[:, part] for each, part in zip(self._log_marginals, parts, strict=True)]
