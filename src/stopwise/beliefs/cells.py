"""What all grids share: the cells along an axis, the moments that follow from the marginals, and quantile functions.

A grid is a midpoint quadrature rule in the parameters' standard coordinates. Draws are made by inverse transform
sampling, with the density taken as constant within each cell.
"""

import copy
import functools
import math
from typing import Self

import numpy as np
import torch
from torch import Tensor

from stopwise._utils.randomness import even_points
from stopwise.beliefs.base import LEAST_LOG2_WEIGHT, BeliefState, blocks
from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.model.outcomes.densities import IMPOSSIBLE
from stopwise.model.priors.parameters import Parameter
from stopwise.model.problem import Values

RULED_OUT = -1e30  # a log weight that no readings can make up for
LEAST_SD = 0.5  # in cells; for a narrower posterior, sums over the nodes are no longer accurate integrals
_MOST_CUT_OFF = 1e-3  # the probability of an end cell above which the posterior runs off the grid
_FEW_VALUES = 64  # a discrete parameter with at most this many values always gets a cell for each
_HEAVY_TAILED_RANGE = 14  # in standard coordinates; a prior with a wider range gets cells that widen outwards
_END_CELL_POINTS = 64  # over which the prior's density is averaged in the first and the last cell
_LARGEST_SURPRISE = 100  # nats; this keeps cells that the prior excludes out of the control variate
_LEAST_CELL_PROBABILITY = 1e-5  # for interpolation; in a less probable cell, rounding would put a draw outside it

# Graded axes.
_OUTER_REACH = 64.0  # the outer cells extend to this many times the prior's range: over 300 sd of a Gaussian
_OUTER_SHARE = 0.05  # the share of the cells that lie beyond that range, on each side where the prior goes on
_LARGEST_VALUE = 1e100  # that a parameter may take in an outer cell
_NARROWEST = 1e-12  # the least width of a cell, as a share of its coordinate or of a prior sd
_KEPT_SHARE, _CORE_SHARE, _TAIL_SHARE = 0.3, 0.3, 0.4  # refined cells follow the first ones, the posterior, its tails
_TAIL_POWER = 0.25  # the cells for the tails are spread in proportion to this power of the density
_SINGULAR_POWER = 0.98  # a distribution function that grows from a bound by a lower power has infinite density there

# A hard edge of the posterior, which bounded noise makes, may lie anywhere within its cell.
_EDGE_RATIO = 10.0  # two neighbouring cells hold an edge if their densities differ by this factor
_LEAST_EDGE_PROBABILITY = 1e-3  # of the two cells, below which the edge moves no usual quantile
_WIDEST_EDGE = 0.05  # in posterior sds; cells that are further apart are divided
_EDGE_PARTS = 8  # into which each of them is divided


class Axis:
    """The cells along one parameter's coordinate: even, or widening outwards under a heavy-tailed prior.

    Attributes:
        exact: whether the cells stand for whole numbers, so that a posterior may lie in just one.
        divisible: whether each cell could be usefully cut in two.
        cut_off: 1 for an end cell beyond which the prior goes on, and else 0.
    """

    _least_log_prior = IMPOSSIBLE

    def __init__(self, parameter: Parameter, nodes: int) -> None:
        self.parameter = parameter
        low, high = float(parameter.low), float(parameter.high)
        unit = 1 / float(parameter.scale)
        self.exact = parameter.discrete and (high - low) / unit <= max(nodes, _FEW_VALUES)
        if self.exact:  # a cell for each whole number
            first, last = (float(parameter.base_value(end)) for end in (parameter.low, parameter.high))
            edges = (torch.arange(first - 0.5, last + 1, dtype=torch.float64) - parameter.centre) * unit
        elif high - low > _HEAVY_TAILED_RANGE:
            edges = 2 * torch.linspace(math.asinh(low / 2), math.asinh(high / 2), nodes + 1, dtype=torch.float64).sinh()
        else:
            edges = torch.linspace(low, high, nodes + 1, dtype=torch.float64)
        self._set_cells(edges)
        self.cut_off[0], self.cut_off[-1] = float(parameter.lower < low), float(parameter.upper > high)

    def _set_cells(self, edges: Tensor) -> None:
        self.edges, self.widths = edges, edges.diff()
        self.centres = self.edges[:-1] + self.widths / 2
        # Midpoints are the most accurate rule where the density is smooth, but it may be infinite at a bound.
        density = self.parameter.log_density(self.centres[:, None])
        density[[0, -1]] = self._end_densities()
        self.log_prior = (density + self.widths.log()).log_softmax(0).clamp(min=self._least_log_prior)
        surprise = (self.widths.log() - self.log_prior).clamp(max=_LARGEST_SURPRISE)
        self.surprise = surprise - (self.log_prior.exp() * surprise).sum()
        self._values: dict[torch.dtype, Tensor] = {}
        self.cut_off = torch.zeros_like(self.centres)
        self.divisible = torch.full_like(self.centres, not self.exact, dtype=torch.bool)

    def _end_densities(self) -> Tensor:
        """The logarithms of the mean densities over the first and the last cell."""
        inside_ends = self.edges[[0, -2], None] + self.widths[[0, -1], None] * even_points(_END_CELL_POINTS, 1).T
        return self.parameter.log_density(inside_ends[..., None]).logsumexp(-1) - math.log(_END_CELL_POINTS)

    def values(self, dtype: torch.dtype) -> Tensor:
        """The parameter at each centre. A stretched one is computed in `dtype`, so that it stays inside its bounds."""
        if dtype not in self._values:
            centres = self.centres[:, None].to(dtype if self.parameter.is_stretched else torch.float64)
            self._values[dtype] = self.parameter.value(centres).to(dtype)
        return self._values[dtype]

    @property
    def in_reach(self) -> slice:
        """The cells that hold nearly all of the prior, where the model is known to be defined."""
        start = torch.searchsorted(self.edges[1:], self.parameter.low, right=True)
        return slice(int(start), int(torch.searchsorted(self.edges[:-1], self.parameter.high)))


class GradedAxis(Axis):
    """Cells of any widths, for adaptive grids. A discrete parameter's edges are moved to lie between whole numbers."""

    _least_log_prior = RULED_OUT

    def __init__(self, parameter: Parameter, edges: Tensor, nodes: int) -> None:
        self.parameter, self.nodes, self.exact = parameter, nodes, parameter.discrete
        if parameter.discrete:
            numbers = (edges * parameter.scale + parameter.centre - 0.5).round()
            if numbers[-1] - numbers[0] <= max(nodes, _FEW_VALUES):
                numbers = torch.arange(float(numbers[0]), float(numbers[-1]) + 1, dtype=torch.float64)
            edges, narrowest = (numbers.unique() + 0.5 - parameter.centre) / parameter.scale, 0.5 / parameter.scale
        else:
            narrowest = _NARROWEST * (1 + parameter.centre.abs() / parameter.scale)
            edges = _distinct_edges(edges, float(narrowest))
        self._set_cells(edges)
        self.divisible = self.widths > 3 * narrowest
        slack = narrowest / 2
        self.cut_off[0], self.cut_off[-1] = parameter.lower < edges[0] - slack, parameter.upper > edges[-1] + slack

    @classmethod
    def initial(cls, parameter: Parameter, nodes: int, far: bool = True) -> "GradedAxis":
        """The initial axis. With `far`, ever wider cells extend beyond the prior's range, in case readings go there."""
        count = int(_OUTER_SHARE * nodes) if far else 0
        growth = torch.logspace(0, math.log10(_OUTER_REACH), count + 1, dtype=torch.float64)[1:]
        outer = torch.cat([parameter.low * growth, parameter.high * growth]).clamp(parameter.lower, parameter.upper)
        if count:
            usable = (outer < parameter.low) | (outer > parameter.high)
            usable &= parameter.value(outer[:, None]).abs() < _LARGEST_VALUE
            outer = outer[usable & parameter.log_density(outer[:, None]).isfinite()].unique()
        return cls(parameter, torch.cat([Axis(parameter, nodes - len(outer)).edges, outer]).unique(), nodes)

    def _end_densities(self) -> Tensor:
        """Next to a bound at which the density is infinite, it is integrated as a power law."""
        inwards = self.widths[[0, -1], None] * self.widths.new_tensor([[0.5, 0.25], [-0.5, -0.25]])
        middle, nearer = self.parameter.log_density((self.edges[[0, -1], None] + inwards)[..., None]).unbind(1)
        power = 1 + (middle - nearer) / math.log(2)
        on_bound = self.edges[[0, -1]] == torch.cat([self.parameter.lower, self.parameter.upper])
        is_singular = on_bound & (power > 0) & (power < _SINGULAR_POWER) & (not self.exact)
        return (middle + (power - 1) * math.log(2) - power.log()).where(is_singular, super()._end_densities())

    def roughness(self, marginal: Tensor) -> float:
        """The largest probability by which a marginal [nodes] changes from one divisible cell to the next."""
        spans = (self.widths * self.divisible).unfold(0, 2, 1).amax(1) * self.divisible.unfold(0, 2, 1).all(1)
        return float(((marginal / self.widths).diff().abs() * spans).max())

    def refined(self, marginal: Tensor, initial: "GradedAxis") -> "GradedAxis":
        """Cells that follow the marginal. Some follow the initial axis, in case later rows favour another mode."""

        def levels(masses: Tensor) -> np.ndarray:
            spread = torch.max_pool1d(masses[None], 3, 1, 1)[0]  # a peak may lie in the cell next to the highest
            return np.interp(places, self.edges.numpy(), np.r_[0, (spread.cumsum(0) / spread.sum()).numpy()])

        places = np.union1d(self.edges.numpy(), initial.edges.numpy())
        share = _KEPT_SHARE * np.interp(places, initial.edges.numpy(), np.linspace(0, 1, len(initial.edges)))
        share += _CORE_SHARE * levels(marginal)
        share += _TAIL_SHARE * levels((marginal / self.widths) ** _TAIL_POWER * self.widths)
        edges = np.interp(np.linspace(0, 1, self.nodes + 1), share / share[-1], places)
        return GradedAxis(self.parameter, torch.from_numpy(edges), self.nodes)

    def sharpened(self, marginal: Tensor) -> "GradedAxis":
        """The axis with finer cells at the marginal's hard edges, or else itself.

        The cell of an edge in a tail has too little probability to make the axis rough, yet it may be very wide.
        """
        if self.exact:
            return self
        values, masses = self.values(torch.float64), marginal.double()
        sd = (masses @ (values - masses @ values).square()).sqrt()
        lower, higher = (masses / self.widths).unfold(0, 2, 1).aminmax(dim=1)
        is_edge = (higher > _EDGE_RATIO * lower) & (masses[1:] + masses[:-1] > _LEAST_EDGE_PROBABILITY)
        places = (is_edge & (values.diff().abs() > _WIDEST_EDGE * sd)).nonzero()[:, 0]
        cells = torch.cat([places, places + 1]).unique()
        if not len(cells := cells[self.divisible[cells]]):
            return self
        inner = self.edges[cells, None] + self.widths[cells, None] * torch.arange(1, _EDGE_PARTS) / _EDGE_PARTS
        return GradedAxis(self.parameter, torch.cat([self.edges, inner.flatten()]).unique(), self.nodes)


@functools.lru_cache(maxsize=8)
def part_of(axis: Axis, start: int, stop: int) -> Axis:
    """A range of the axis's cells. The result is cached, so that tables over it are made only once."""
    part = copy.copy(axis)
    for name in "widths", "centres", "log_prior", "surprise", "cut_off", "divisible":
        setattr(part, name, getattr(axis, name)[start:stop].clone())
    part.edges, part._values = axis.edges[start : stop + 1], {}
    part.cut_off[0].clamp_(min=float(start > 0))
    part.cut_off[-1].clamp_(min=float(stop < len(axis.widths)))
    return part


def _distinct_edges(edges: Tensor, least: float) -> Tensor:
    """The edges, without inner ones that are closer together than `least`."""
    inner = edges[1:-1].where(edges.diff()[1:] > 10 * least, (edges[1:-1] / least).round() * least).unique()
    inner = inner[(inner > edges[0] + least) & (inner < edges[-1] - least)]
    return torch.cat([edges[:1], inner, edges[-1:]])


class CellBeliefState(BeliefState):
    """Posteriors on cells. Subclasses keep `_marginals` up to date, and then call `_summarise`."""

    _sd_in_cells: Tensor

    def __init__(
        self, model: Model, axes: list[Axis], count: int, dtype: torch.dtype, device: torch.device | None
    ) -> None:
        super().__init__(model, count, dtype, device)
        self._set_axes(axes)
        like = self.information
        self._marginals = [axis.log_prior.exp().to(like)[None] for axis in axes]
        self._summarise(None)
        self._marginals = [marginal.expand(count, -1) for marginal in self._marginals]
        self.mean, self.covariance = self.mean.expand(count, -1), self.covariance.expand(count, -1, -1)
        self.within_cell_share, self._sd_in_cells = (
            self.within_cell_share.expand(count, -1),
            self._sd_in_cells.expand(count, -1),
        )
        self.unreliable = torch.zeros_like(like, dtype=torch.bool)
        self.prior_surprise = torch.zeros_like(like)

    def _set_axes(self, axes: list[Axis]) -> None:
        """Adopt these axes, and precompute what depends only on their cells."""
        self.axes, self.shape = axes, [len(axis.centres) for axis in axes]
        like = self.information
        self._centres = [axis.centres.to(like) for axis in axes]
        self._tables = [
            torch.stack([axis.log_prior, axis.surprise, axis.widths, axis.cut_off], -1).to(like) for axis in axes
        ]

    def _log_likelihood(self, theta: Values, history: History, rank: int) -> Tensor:
        """The log likelihood of the history's last reading."""
        return self.model.log_likelihood(theta, history, history.stage - 1, rank)

    def take(self, rows: Tensor) -> Self:
        clone = super().take(rows)
        clone._marginals, clone._sd_in_cells = [each[rows] for each in self._marginals], self._sd_in_cells[rows]
        return clone

    def _summarise(self, products: Tensor | None) -> Tensor:
        """Set the moments from the marginals and the lower triangle of E[u uᵀ], or None under independence.

        Returns the mean log prior of the cells.
        """
        pairs = list(zip(self._marginals, self._centres, strict=True))
        self.mean = torch.stack([(marginal * centres).sum(1) for marginal, centres in pairs], 1)
        variance = torch.stack(
            [
                (marginal * (centres - self.mean[:, i, None]).square()).sum(1)
                for i, (marginal, centres) in enumerate(pairs)
            ],
            1,
        )
        tables = torch.stack(
            [marginal @ table for marginal, table in zip(self._marginals, self._tables, strict=True)], 1
        )
        log_prior, surprise, cell, cut_off = tables.unbind(-1)
        self.prior_surprise = surprise[:, : self.model.parameters.interest_size].sum(1)
        continuous = cell.new_tensor([not axis.exact for axis in self.axes])
        self._sd_in_cells = (variance.sqrt() / cell).where(continuous > 0, math.inf)
        self.unreliable = ((self._sd_in_cells < LEAST_SD) | (cut_off > _MOST_CUT_OFF)).any(1)
        within_cells = cell.square() / 12
        resolved = self._sd_in_cells.isfinite() & (self._sd_in_cells >= LEAST_SD)
        self.within_cell_share = (within_cells / (variance + within_cells)).where(resolved, 0)
        self.covariance = torch.diag_embed(variance + within_cells)
        if products is not None:
            lower = (products - self.mean[:, :, None] * self.mean[:, None]).tril(-1)
            self.covariance += lower + lower.mT
        return log_prior.sum(1)

    def marginal(self, parameter: Parameter) -> tuple[Tensor, Tensor]:
        index = self.model.parameters.parameters.index(parameter)
        return self._centres[index][None, :, None], self._marginals[index]

    def below(self, coordinates: Tensor) -> Tensor:
        shares = []
        for index, (marginal, centres) in enumerate(zip(self._marginals, self._centres, strict=True)):
            covered = (coordinates[:, index, None].to(centres) - centres) / self._tables[index][:, 2] + 0.5
            shares.append((marginal * covered.clamp(0, 1)).sum(1))
        return torch.stack(shares, 1)


def exp2(log_weights: Tensor) -> Tensor:
    """Weights from log weights in base 2, with negligible ones set to 0."""
    return torch.threshold(log_weights, LEAST_LOG2_WEIGHT, -math.inf).exp2_()


class QuantileFunction:
    """The quantile functions of B posteriors, from their log weights in base 2, [B, *axes].

    Each axis is inverted given the cells of the earlier axes (the inverse Rosenblatt transform). A line is the cells
    along one axis at given cells of the earlier ones. An axis's table holds each line's cumulative probabilities plus
    the line's number, so that one sorted search serves draws on any of the lines.
    """

    def __init__(self, log_weights: Tensor, axes: list[Axis]) -> None:
        self.axes, count = axes, len(log_weights)
        self.shape = list(log_weights.shape[1:])
        self.tables = [log_weights.new_empty(count, math.prod(self.shape[: end + 1])) for end in range(len(axes))]
        for rows in blocks(count, math.prod(self.shape)):
            weights = exp2(log_weights[rows]).flatten(1)
            for table, size in zip(reversed(self.tables), reversed(self.shape), strict=True):
                lines = table[rows].view(len(weights), -1, size)
                torch.cumsum(weights.view_as(lines), 2, out=lines)
                weights = lines[..., -1].clone()
                numbers = torch.arange(lines.shape[1], device=lines.device)[:, None]
                lines.div_(weights.clamp(min=2.0**LEAST_LOG2_WEIGHT)[..., None]).add_(numbers)

    def line_of(self, coordinates: Tensor) -> Tensor:
        """The line [B, m] that goes on from coordinates [B, m, w] along the first w axes."""
        line = torch.zeros_like(coordinates[..., 0], dtype=torch.long)
        for axis, size, values in zip(self.axes, self.shape, coordinates.unbind(-1), strict=False):
            line = line * size + torch.bucketize(values.contiguous(), axis.edges[1:-1].to(values))
        return line

    def at(self, levels: Tensor, line: Tensor, rows: slice | Tensor) -> Tensor:
        """Coordinates [B, m, r] along the last r axes, at quantile levels [m, r], starting on the lines [B, m]."""
        values, rows = [], _as_slice(rows)
        for index, level in enumerate(levels.unbind(1), len(self.shape) - levels.shape[1]):
            table, size, axis = self.tables[index][rows], self.shape[index], self.axes[index]
            target, first = line + level.to(table), line * size
            found = torch.searchsorted(table, target).clamp_(first, first + size - 1)
            above = table.gather(1, found)
            below = table.gather(1, (found - 1).clamp_(min=0)).where(found > first, line)
            within = ((target - below) / (above - below)).nan_to_num_(0.5).clamp_(0, 1)
            cell, line = found - first, found
            values.append(axis.edges.to(table)[cell] + within * axis.widths.to(table)[cell])
        return torch.stack(values, -1)


def _as_slice(rows: slice | Tensor) -> slice | Tensor:
    """Consecutive rows as a slice, which copies no table."""
    if isinstance(rows, slice) or not len(rows) or not (rows.diff() == 1).all():
        return rows
    return slice(int(rows[0]), int(rows[-1]) + 1)


def even_quantiles(marginals: Tensor, axis: Axis, count: int, offset: Tensor | float = 0.5) -> Tensor:
    """The quantiles [B, count] of marginals [B, nodes] at the levels (i + offset) / count, which need no search.

    `offset` is between 0 and 1: one number, or [B, 1].
    """
    above = marginals.cumsum(1)
    levels_below = (above[:, :-1] * count + (1 - offset)).long().clamp_(max=count)
    steps = torch.zeros(len(marginals), count + 1, dtype=torch.long, device=marginals.device)
    cells = steps.scatter_add_(1, levels_below, torch.ones_like(levels_below))[:, :-1].cumsum(1)
    slopes = axis.widths.to(marginals) / marginals.clamp(min=_LEAST_CELL_PROBABILITY)
    intercepts = axis.edges[:-1].to(marginals) - slopes * (above - marginals)
    levels = (torch.arange(count).to(marginals) + offset) / count
    return intercepts.gather(1, cells).addcmul_(slopes.gather(1, cells), levels)
