"""Lists the states of a study with one Gaussian sufficient statistic, as the cells of an even grid.

The statistic T is the least-squares estimate of the effect. Given its value after more readings, its earlier value is
Gaussian about that, whatever the parameters are. So the expectation of a value V over the coming readings is the
Gaussian smoothing of V times the predictive density of T, over the smoothing of that density.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from stopwise.methods.exact.induction import Stage
from stopwise.methods.exact.memory import Memory
from stopwise.methods.exact.posteriors import Array, Factor, Indices, Layer, Nodes, Posteriors, Root, with_pending
from stopwise.model.history import History
from stopwise.process.lattice import GaussianStatistic, NotListable, gaussian_statistic
from stopwise.process.state import DecisionProblem

_REACH = 7.5  # sds, of the statistic about the effect and of a smoothing
_LEAST_DENSITY = 1e-11  # Cells of less than this share of the highest predictive density are left out.
_LEAST_LOG_WEIGHT = -25.0  # So are values of the effect, by the ratio of their weight to the highest.
_RANGE_NODES = 2**14  # on which the effect's range is found
# Cells to one sd of the last statistic. The most are used that give no more than the usual number of states.
_CELLS_PER_SD, _USUAL_STATES = (256, 128, 64, 32, 16), 250_000
_STATE_BYTES, _EXPERIMENT_BYTES = 200, 32


class _StatisticFactor(Factor):
    """All the parameters, with a posterior for each cell of each grid."""

    def __init__(self, statistic: GaussianStatistic, root: Root) -> None:
        super().__init__(statistic.model, root, list(range(statistic.model.parameters.size)))
        self._statistic = statistic
        self.estimates, self.precisions = torch.zeros(2, 1, dtype=torch.float64)  # of each posterior
        self._effects: dict[Nodes, Tensor] = {}

    def __len__(self) -> int:
        return len(self.estimates)

    def effects(self, nodes: Nodes) -> Tensor:
        if nodes not in self._effects:
            self._effects[nodes] = self._statistic.effect(nodes.theta)[0].double()
        return self._effects[nodes]

    def effect_range(self) -> tuple[float, float]:
        if self.node_count(panels := self.panels_within(_RANGE_NODES)) > 64 * _RANGE_NODES:
            raise self.too_coarse()
        nodes = self.nodes(panels)
        effects = self.effects(nodes)[nodes.log_start > nodes.log_start.max() + _LEAST_LOG_WEIGHT]
        return float(effects.min()), float(effects.max())

    def log_likelihoods(self, numbers: Indices, nodes: Nodes) -> Tensor:
        distances = self.estimates[numbers, None] - self.effects(nodes)
        return distances.square_().mul_(-0.5 * self.precisions[numbers, None])


@dataclass(frozen=True)
class _Grid:
    """The statistic's likely values after some number of readings."""

    cells: Indices  # as multiples of the spacing, in increasing order
    numbers: Indices  # of their posteriors
    density: Array
    precision: float  # It is 0 before the first reading, when there is a single cell.


@dataclass(frozen=True)
class _Smoothing:
    """The arrival of the readings between two grids."""

    before: _Grid
    after: _Grid
    spacing: float

    def expect(self, values: Array) -> Array:
        return self._smoothed(values * self.after.density, self.after, self.before) / self._totals

    def spread(self, masses: Array) -> Array:
        return self._smoothed(masses / self._totals, self.before, self.after) * self.after.density

    @cached_property
    def _totals(self) -> Array:
        return np.maximum(self._smoothed(self.after.density, self.after, self.before), _LEAST_DENSITY**2)

    @cached_property
    def _kernel(self) -> Array:
        sd = math.sqrt(1 / self.before.precision - 1 / self.after.precision) / self.spacing
        return np.exp(-0.5 * (np.arange(-math.ceil(_REACH * sd), math.ceil(_REACH * sd) + 1) / sd) ** 2)

    def _smoothed(self, values: Array, source: _Grid, target: _Grid) -> Array:
        if not self.before.precision:
            return np.full(len(target.cells), values.sum())
        even = np.zeros(source.cells[-1] - source.cells[0] + 1)
        even[source.cells - source.cells[0]] = values
        size = scipy.fft.next_fast_len(len(even) + len(self._kernel), real=True)
        smoothed = scipy.fft.irfft(scipy.fft.rfft(even, size) * scipy.fft.rfft(self._kernel, size), size)
        return smoothed.take(target.cells - source.cells[0] + len(self._kernel) // 2, mode="clip")


class Grids:
    """All the states that can follow from a root. The statistic is that of the readings after the root's own.

    Attributes:
        cells: after each number of those readings, the statistic in each state, as a multiple of the `spacing`.
    """

    def __init__(self, decision_problem: DecisionProblem, root: Root, gigabytes: float) -> None:
        self._decision_problem, self._root = decision_problem, root
        self.statistic = gaussian_statistic(decision_problem.model, decision_problem.horizon)
        if not (root.pending == decision_problem.model.designs.every(root.pending.dtype)).all():
            raise NotListable("a pending design is not the problem's own")
        factor = _StatisticFactor(self.statistic, root)
        self.posteriors = Posteriors([factor])
        self._grids = self._laid_out(factor, Memory(gigabytes, root.stage, decision_problem.horizon))
        self.cells = [each.cells for each in self._grids]
        self._histories: dict[int, History] = {}
        self.stages: list[Stage] = []
        come, pending = root.unseen, len(root.pending)
        while self._add_stage(come, pending):
            due = decision_problem.timing.readings_by(pending + 1)
            come, pending = come + due, pending + 1 - due

    def _laid_out(self, factor: _StatisticFactor, memory: Memory) -> list[_Grid]:
        added = self.statistic.precisions[self._root.history.stage :].numpy()
        precisions, (low, high) = added.cumsum(), factor.effect_range()
        reaches = _REACH / np.sqrt(precisions)
        finest = math.sqrt((added[1:] / precisions[1:] / precisions[:-1]).min(initial=np.inf))  # of the smoothings
        for cells_per_sd in _CELLS_PER_SD:
            self.spacing = min(precisions[-1] ** -0.5 / cells_per_sd, finest / 2)
            if (states := (high - low + 2 * reaches).sum() / self.spacing) <= _USUAL_STATES:
                break
        histories = self._decision_problem.model.remembers * len(added) * _EXPERIMENT_BYTES
        memory.add(states * (_STATE_BYTES + histories), states)
        cells = [
            np.arange((low - each) // self.spacing, (high + each) // self.spacing + 2, dtype=int) for each in reaches
        ]
        factor.estimates = torch.from_numpy(np.concatenate([[0], *cells]) * self.spacing)
        factor.precisions = torch.from_numpy(np.append(0, precisions.repeat(list(map(len, cells)))))
        grids, first = [_Grid(np.zeros(1, int), np.zeros(1, int), np.ones(1), 0.0)], 1
        for each, precision in zip(cells, precisions.tolist(), strict=True):
            logs = factor.log_evidences[first : first + len(each)]
            density = np.exp(logs - logs.max())
            likely = np.flatnonzero(density > _LEAST_DENSITY)
            grids.append(_Grid(each[likely], first + likely, density[likely], precision))
            first += len(each)
        return grids

    def _add_stage(self, come: int, pending: int) -> bool:
        """List the stage at which this many readings have come and are pending. Return whether another follows."""
        model, layer = self._decision_problem.model, self._layer(come)
        designs = model.designs.every(model.dtype).expand(len(layer.history), 1, -1)
        layer = layer._replace(history=with_pending(model, layer.history, designs.expand(-1, pending, -1)))
        starts, arrivals = np.zeros((0, len(layer.context)), int), []
        if layer.history.stage < self._decision_problem.horizon:
            constraints = model.constraints(layer.history)
            allowed = constraints.permit(designs, constraints.rows)[:, 0].numpy()[layer.context]
            if allowed.any():
                starts = np.where(allowed, np.arange(len(allowed)), -1)[None]
                arrivals = self._arrivals(come, self._decision_problem.timing.readings_by(pending + 1))
        self.stages.append(Stage(layer, starts, arrivals, self._arrivals(come, pending), self._layer(come + pending)))
        return bool(len(starts))

    def _arrivals(self, come: int, count: int) -> list[_Smoothing]:
        return [_Smoothing(self._grids[come], self._grids[come + count], self.spacing)] if count else []

    def _layer(self, come: int) -> Layer:
        """The states after this many readings. Each has a context of its own if the problem remembers readings."""
        model, grid = self._decision_problem.model, self._grids[come]
        context = np.arange(len(grid.cells)) * model.remembers
        if come not in self._histories:
            estimates = torch.from_numpy(grid.cells[: context[-1] + 1, None] * self.spacing)
            history = self._root.history.rows(torch.zeros(len(estimates), dtype=torch.long))
            for stage in range(history.stage, history.stage + come):
                readings = estimates * self.statistic.weights[stage] + self.statistic.offsets[stage]
                designs = model.designs.every(model.dtype).expand(len(estimates), -1)
                history = model.extend(history, designs, readings.to(model.dtype))
            self._histories[come] = history
        return Layer(grid.numbers[:, None], context, self._histories[come])
