"""The cells of a grid along one parameter."""

import copy
import functools
import math

import numpy as np
import torch
from torch import Tensor

from stopwise.model.densities import IMPOSSIBLE
from stopwise.model.parameter import Parameter
from stopwise.randomness import even_points

RULED_OUT = -1e30  # a log weight that no readings can make up for
_OUTER_REACH = 64.0  # times the prior's own reach: over 300 sd of a Gaussian
_OUTER_SHARE = 0.05  # of the cells, on each side where the prior goes on
_LARGEST_VALUE = 1e100
_NARROWEST = 1e-12  # cell, as a share of its coordinate or of a prior sd
_KEPT_SHARE, _CORE_SHARE, _TAIL_SHARE = 0.3, 0.3, 0.4  # of a refined axis's cells
_TAIL_POWER = 0.25  # of the density, by which the cells for the tails are spread
_INFINITE_AT_BOUND = 0.98  # the power of a distribution function, below which its density is that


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
        self.exact = parameter.discrete and (high - low) / unit <= max(nodes, 64)
        if self.exact:  # a cell for each whole number
            first, last = (float(parameter.base_value(end)) for end in (parameter.low, parameter.high))
            edges = (torch.arange(first - 0.5, last + 1, dtype=torch.float64) - parameter.centre) * unit
        elif high - low > 14:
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
        surprise = (self.widths.log() - self.log_prior).clamp(max=100)
        self.surprise = surprise - (self.log_prior.exp() * surprise).sum()
        self._values: dict[torch.dtype, Tensor] = {}
        self.cut_off = torch.zeros_like(self.centres)
        self.divisible = torch.full_like(self.centres, not self.exact, dtype=torch.bool)

    def _end_densities(self) -> Tensor:
        """The logarithms of the mean densities over the first and the last cell."""
        inside_ends = self.edges[[0, -2], None] + self.widths[[0, -1], None] * even_points(64, 1).T
        return self.parameter.log_density(inside_ends[..., None]).logsumexp(-1) - math.log(64)

    def values(self, dtype: torch.dtype) -> Tensor:
        """The parameter at each centre. A stretched one keeps itself off its bounds in any precision."""
        if dtype not in self._values:
            centres = self.centres[:, None].to(dtype if self.parameter.is_stretched else torch.float64)
            self._values[dtype] = self.parameter.value(centres).to(dtype)
        return self._values[dtype]

    @property
    def in_reach(self) -> slice:
        """The cells that hold all but a trace of the prior, on which the model has been tried."""
        start = torch.searchsorted(self.edges[1:], self.parameter.low, right=True)
        return slice(int(start), int(torch.searchsorted(self.edges[:-1], self.parameter.high)))


class GradedAxis(Axis):
    """Cells between any edges. For a discrete parameter those are moved to lie between whole numbers."""

    _least_log_prior = RULED_OUT

    def __init__(self, parameter: Parameter, edges: Tensor, nodes: int) -> None:
        self.parameter, self.nodes, self.exact = parameter, nodes, parameter.discrete
        if parameter.discrete:
            numbers = (edges * parameter.scale + parameter.centre - 0.5).round()
            if numbers[-1] - numbers[0] <= max(nodes, 64):
                numbers = torch.arange(float(numbers[0]), float(numbers[-1]) + 1, dtype=torch.float64)
            edges, narrowest = (numbers.unique() + 0.5 - parameter.centre) / parameter.scale, 0.5 / parameter.scale
        else:
            narrowest = _NARROWEST * (1 + parameter.centre.abs() / parameter.scale)
            edges = _apart(edges, float(narrowest))
        self._set_cells(edges)
        self.divisible = self.widths > 3 * narrowest
        slack = narrowest / 2
        self.cut_off[0], self.cut_off[-1] = parameter.lower < edges[0] - slack, parameter.upper > edges[-1] + slack

    @classmethod
    def outline(cls, parameter: Parameter, nodes: int, far: bool = True) -> "GradedAxis":
        """The usual cells and, with `far`, ever wider ones beyond them, where readings may yet put the parameter."""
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
        is_singular = on_bound & (power > 0) & (power < _INFINITE_AT_BOUND) & (not self.exact)
        return (middle + (power - 1) * math.log(2) - power.log()).where(is_singular, super()._end_densities())

    def roughness(self, marginal: Tensor) -> float:
        """The largest probability by which a marginal [nodes] changes from one divisible cell to the next."""
        spans = (self.widths * self.divisible).unfold(0, 2, 1).amax(1) * self.divisible.unfold(0, 2, 1).all(1)
        return float(((marginal / self.widths).diff().abs() * spans).max())

    def refined(self, marginal: Tensor, outline: "GradedAxis") -> "GradedAxis":
        """Cells that follow the marginal. Some keep to the outline, so a mode that later rows favour is not lost."""

        def levels(masses: Tensor) -> np.ndarray:
            spread = torch.max_pool1d(masses[None], 3, 1, 1)[0]  # a peak may lie in the cell next to the highest
            return np.interp(places, self.edges.numpy(), np.r_[0, (spread.cumsum(0) / spread.sum()).numpy()])

        places = np.union1d(self.edges.numpy(), outline.edges.numpy())
        share = _KEPT_SHARE * np.interp(places, outline.edges.numpy(), np.linspace(0, 1, len(outline.edges)))
        share += _CORE_SHARE * levels(marginal)
        share += _TAIL_SHARE * levels((marginal / self.widths) ** _TAIL_POWER * self.widths)
        edges = np.interp(np.linspace(0, 1, self.nodes + 1), share / share[-1], places)
        return GradedAxis(self.parameter, torch.from_numpy(edges), self.nodes)


@functools.lru_cache(maxsize=8)
def part_of(axis: Axis, start: int, stop: int) -> Axis:
    """Some of the cells. The same part is the same object, so that tables over it are made once."""
    part = copy.copy(axis)
    for name in "widths", "centres", "log_prior", "surprise", "cut_off", "divisible":
        setattr(part, name, getattr(axis, name)[start:stop].clone())
    part.edges, part._values = axis.edges[start : stop + 1], {}
    part.cut_off[0].clamp_(min=float(start > 0))
    part.cut_off[-1].clamp_(min=float(stop < len(axis.widths)))
    return part


def _apart(edges: Tensor, least: float) -> Tensor:
    """Without the edges that are too close to tell apart. The ends stay."""
    inner = edges[1:-1].where(edges.diff()[1:] > 10 * least, (edges[1:-1] / least).round() * least).unique()
    inner = inner[(inner > edges[0] + least) & (inner < edges[-1] - least)]
    return torch.cat([edges[:1], inner, edges[-1:]])
