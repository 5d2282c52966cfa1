"""Grid approximation: posteriors on a tensor-product grid over a few scalar parameters.

`Grid` holds the numbers of nodes, and `GridBeliefState` applies Bayes' rule at every node, in log space.
`resolving_nodes` finds how many nodes a model needs.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError, require_count
from stopwise._utils.randomness import even_points, lattice_points
from stopwise.beliefs.base import CACHE_ELEMENTS, Atoms, BeliefState, InferenceMethod, Pilot, Table, Tabulator, blocks
from stopwise.beliefs.cells import LEAST_SD, Axis, CellBeliefState, QuantileFunction, exp2
from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.model.priors.parameters import Parameter

_MOST_NODES = 1_000_000
_MOST_CHOSEN_NODES = _MOST_NODES // 8  # where the number is not given, which leaves room to refine the grid
_CELLS_PER_SD = 1.0  # for the narrow posteriors of a pilot; half a cell would still suffice
_NARROW_QUANTILE = 0.05  # the quantile of the pilot's posterior sds that counts as narrow
_FEWEST_NODES_ALONE, _FEWEST_NODES = 200, 24  # along an axis, with one parameter and with several
_MOST_UNRESOLVED = 0.1  # the share of a pilot's posteriors that a grid may fail to resolve
_LN2 = math.log(2)
_ATOMS_SURPLUS = 4  # a grid with at most this many times the points asked for gives its own nodes
_POINTS_PER_CELL, _MOST_POINTS = 16, 2**22  # for averaging a function over cells: in each, and in all
_LARGEST_CURVATURE = 30.0  # per squared cell; it is clipped here, so that a hard edge does not pass for a ridge


class Grid(InferenceMethod):
    """A grid with `nodes` along each parameter's axis: one number for all, or one for each.

    With None, it takes the problem's `grid_nodes`, or else as many as resolve a pilot's posteriors.
    """

    noise_free = True
    option = "grid"

    def __init__(self, nodes: int | Sequence[int] | None = None) -> None:
        self.nodes = nodes
        self._axes: tuple[Model, list[Axis]] | None = None

    def counts(self, model: Model) -> dict[str, int]:
        names = model.parameters.names
        if vectors := [each.name for each in model.parameters.parameters if each.shape]:
            raise StopwiseError(
                f"belief={self.option} needs scalar parameters, but {vectors[0]!r} is a vector: use belief=particles."
            )
        nodes = self.nodes if isinstance(self.nodes, list | tuple) else [self.nodes] * len(names)
        if len(nodes) != len(names):
            raise StopwiseError(f"belief.nodes={self.nodes} needs one number, or one for each of {names}.")
        counts = {name: require_count("belief.nodes", count, 2) for name, count in zip(names, nodes, strict=True)}
        if self.total(counts.values()) > _MOST_NODES:
            raise StopwiseError(
                f"belief.nodes={self.nodes} makes a grid of {self.total(counts.values()):,} nodes, past the limit of "
                f"{_MOST_NODES:,}: use fewer nodes, or belief=particles."
            )
        return counts

    @staticmethod
    def total(counts: Iterable[int]) -> int:
        """The nodes in all, given those along each axis."""
        return math.prod(counts)

    def axes(self, model: Model) -> list[Axis]:
        if self._axes is None or self._axes[0].parameters is not model.parameters:
            counts = self.counts(model)
            self._axes = model, [self._axis(each, counts[each.name]) for each in model.parameters.parameters]
        return self._axes[1]

    def _axis(self, parameter: Parameter, nodes: int) -> Axis:
        return Axis(parameter, nodes)

    def _state_class(self) -> type[CellBeliefState]:
        return GridBeliefState

    def from_prior(
        self,
        model: Model,
        count: int,
        seed: int,
        dtype: torch.dtype = torch.float32,
        device: torch.device | None = None,
    ) -> BeliefState:
        return self._state_class()(model, self.axes(model), count, dtype, device)

    def width(self, model: Model) -> int:
        return math.prod(len(axis.centres) for axis in self.axes(model))

    def refined(self, model: Model) -> "Grid":
        counts = list(self.counts(model).values())
        factor = min(2.0, (_MOST_NODES / math.prod(counts)) ** (1 / len(counts)))
        return Grid([int(count * factor) for count in counts])

    def fitted(self, model: Model, pilot: Pilot) -> "Grid":
        nodes = self.nodes if self.nodes is not None else model.problem.grid_nodes
        if nodes is None:
            Grid(2).counts(model)  # refuses what no grid can hold, before the pilot runs
            nodes = resolving_nodes(model, pilot, _MOST_CHOSEN_NODES)
            nodes = nodes or int(_MOST_CHOSEN_NODES ** (1 / model.parameters.size))
        grid = Grid(nodes)
        grid.counts(model)
        return grid

    def unreliable_warning(self, share: float) -> str:
        return (
            f"The grid (belief.nodes={self.nodes}) is too coarse for {share:.0%} of the posteriors: they are narrower "
            "than half a cell, or run off its edge. Raise belief.nodes, or use belief=particles."
        )


def marginal_nodes(model: Model, pilot: Pilot) -> list[int]:
    """Nodes for each parameter that resolve nearly all of a pilot's marginal posteriors."""
    least, by_name = _FEWEST_NODES_ALONE if model.parameters.size == 1 else _FEWEST_NODES, {}
    for parameter, narrow in model.parameters.split(pilot.final_sds.quantile(_NARROW_QUANTILE, dim=0).clamp(min=1e-6)):
        finest = float(Axis(parameter, 1000).widths.min())
        needed = max(least, 8 * math.ceil(_CELLS_PER_SD * 1000 * finest / float(narrow) / 8))
        whole_numbers = math.ceil(float((parameter.high - parameter.low) * parameter.scale)) + 1
        by_name[parameter.name] = whole_numbers if parameter.discrete else needed
    return [by_name[name] for name in model.parameters.names]


def resolving_nodes(model: Model, pilot: Pilot, most: int) -> list[int] | None:
    """Nodes for each parameter that resolve the joint posteriors too, or None if that takes over `most`."""
    nodes = marginal_nodes(model, pilot)
    while math.prod(nodes) <= most:  # the marginal sds say nothing of thin ridges or of separate modes
        posteriors, shares = Grid(nodes).start(model, len(pilot.history), 0), []
        for stage in range(pilot.stages):
            posteriors.update(pilot.history.until(stage + 1))
            shares.append(float(posteriors.unresolved(LEAST_SD * pilot.narrowing).float().mean()))
        if max(shares) <= _MOST_UNRESOLVED:
            return nodes
        nodes = [count * 3 // 2 for count in nodes]
    return None


class _Sums(NamedTuple):
    """What an update sums over the grid with the weights w, for each episode."""

    peak: Tensor  # the largest log weight, which was subtracted from all of them
    marginals: list[Tensor]  # along each axis
    products: list[Tensor]  # Σ w u v, for each pair of axes
    logarithms: list[Tensor]  # with no nuisance: Σ w ln(likelihood) and Σ w log₂ w
    divergences: list[Tensor]  # with one: the KL from the previous posterior and that from the prior

    @classmethod
    def joined(cls, parts: list["_Sums"]) -> "_Sums":
        peaks, *lists = zip(*parts, strict=True)
        return cls(torch.cat(peaks), *([torch.cat(each) for each in zip(*field, strict=True)] for field in lists))


class GridBeliefState(CellBeliefState):
    """Each parameter keeps its own tensor dimension, so that a separable model is evaluated axis by axis.

    `log_weights` are in base 2 and not normalised, which saves passes over the grid.
    """

    def __init__(
        self, model: Model, axes: list[Axis], count: int, dtype: torch.dtype, device: torch.device | None
    ) -> None:
        super().__init__(model, axes, count, dtype, device)
        self.log_weights = (self._log_prior() / _LN2).expand(count, *self.shape)
        self._log_total = torch.zeros_like(self.information)

    def _set_axes(self, axes: list[Axis]) -> None:
        super()._set_axes(axes)
        device, dtype = self.information.device, self.model.dtype
        self.theta = {
            axis.parameter.name: self._along(index, axis.values(dtype)).to(device) for index, axis in enumerate(axes)
        }
        self._cached_quantiles: QuantileFunction | None = None
        self._log_prior_of_interest = self._log_prior(self.model.parameters.interest_size).flatten()

    def _along(self, index: int, values: Tensor) -> Tensor:
        return values.reshape([1] + [-1 if other == index else 1 for other in range(len(self.axes))])

    def _log_prior(self, first_axes: int | None = None) -> Tensor:
        axes = enumerate(self.axes[:first_axes])
        first, *others = (self._along(index, axis.log_prior.to(self.information)) for index, axis in axes)
        return sum(others, first)

    def take(self, rows: Tensor) -> Self:
        clone = super().take(rows)
        clone.log_weights, clone._log_total, clone._cached_quantiles = (
            self.log_weights[rows],
            self._log_total[rows],
            None,
        )
        return clone

    def _update(self, history: History) -> None:
        previous, dimensions = self.log_weights, len(self.shape)
        if history.stage == 1:  # the prior is shared until the first reading
            self.log_weights = previous.new_empty(previous.shape)
        self._cached_quantiles, parts = None, []
        for rows in blocks(self.count, math.prod(self.shape), 2 * CACHE_ELEMENTS):
            likelihood = self._log_likelihood(self.theta, history.rows(rows), dimensions)
            parts.append(self._update_block(previous[rows], likelihood.to(previous), self.log_weights[rows]))
        sums = _Sums.joined(parts)

        total = sums.marginals[0].sum(1)
        self._marginals = [each / total[:, None] for each in sums.marginals]
        products = total.new_zeros(self.count, dimensions, dimensions)
        for (other, index), product in zip(itertools.combinations(range(dimensions), 2), sums.products, strict=True):
            products[:, index, other] = product / total
        log_prior = self._summarise(products)
        self.log_evidence = sums.peak * _LN2 + total.log() - self._log_total
        self._log_total = total.log()
        if sums.divergences:
            self.step_information, self.information = sums.divergences
        else:
            log_likelihood, log_weight = sums.logarithms
            self.step_information = log_likelihood / total - self.log_evidence
            self.information = log_weight * _LN2 / total - self._log_total - log_prior
        self._require_finite(history)

    def _update_block(self, previous: Tensor, likelihood: Tensor, out: Tensor) -> _Sums:
        """Bayes' rule for a few episodes, with every sum that needs the whole grid, while that is in the cache."""
        before = self._of_interest(exp2(previous)) if self.model.parameters.has_nuisance else None
        log_weights = torch.add(previous, likelihood, alpha=1 / _LN2, out=out).flatten(1)
        peak = log_weights.amax(1)
        weights = exp2(log_weights.sub_(peak[:, None]))
        cube = weights.view_as(out)
        marginals = [_sum_except(cube, index) for index in range(len(self.shape))]
        products = [
            _sum_except(cube, other, index) @ self._centres[index] @ self._centres[other]
            for other, index in itertools.combinations(range(len(self.shape)), 2)
        ]
        if before is not None:
            after = self._of_interest(cube)
            bases = before.log(), self._log_prior_of_interest
            return _Sums(peak, marginals, products, [], [(after * (after.log() - base)).sum(1) for base in bases])
        weighted = (likelihood.mul_(cube) if likelihood.shape == cube.shape else likelihood * cube).flatten(1)
        logarithms = [weighted.sum(1), torch.mul(weights, log_weights, out=weighted).sum(1)]
        return _Sums(peak, marginals, products, logarithms, [])

    def _of_interest(self, weights: Tensor) -> Tensor:
        marginal = weights.reshape(len(weights), len(self._log_prior_of_interest), -1).sum(2)
        return (marginal / marginal.sum(1, keepdim=True)).clamp_(min=1e-30)

    def draw(self, count: int, rows: slice | Tensor = slice(None)) -> Tensor:
        line = torch.zeros_like(self.information[rows], dtype=torch.long)[:, None].expand(-1, count)
        return self._quantile_function().at(even_points(count, len(self.shape)), line, rows)

    def atoms(self, count: int, history: History, rows: Tensor, afresh: bool) -> Atoms:
        if math.prod(self.shape) > _ATOMS_SURPLUS * count:
            return super().atoms(count, history, rows, afresh)
        nodes = _cartesian_product(self._centres).expand(len(rows), -1, -1)
        return Atoms(nodes, self.weights(rows), exact=True)

    def tables(self, tabulator: Tabulator, stepped: bool = False) -> Iterator[Table]:
        values = tabulated(tuple(self.axes), tabulator, stepped).to(self.information)
        for rows in blocks(self.count, values.numel(), 4 * CACHE_ELEMENTS):
            weights = self.weights(rows)
            yield Table(values.expand(len(weights), -1, -1), weights)

    def weights(self, rows: slice | Tensor) -> Tensor:
        """The nodes' probabilities, [R, M]."""
        weights = exp2(self.log_weights[rows]).flatten(1)
        return weights.div_(weights.sum(1, keepdim=True))

    def draw_nuisance(self, interest: Tensor, count: int, history: History, rows: Tensor) -> Tensor:
        quantiles, (_, groups, wanted) = self._quantile_function(), interest.shape
        levels = even_points(count, len(self.shape) - wanted).repeat(groups, 1)
        line = quantiles.line_of(interest).repeat_interleave(count, 1)
        return quantiles.at(levels, line, rows).unflatten(1, (groups, count))

    def _quantile_function(self) -> QuantileFunction:
        if self._cached_quantiles is None:
            self._cached_quantiles = QuantileFunction(self.log_weights, self.axes)
        return self._cached_quantiles

    def unresolved(self, cells: float) -> Tensor:
        """A thin ridge or ring has wide marginals. Its width shows in the log weights' curvature along each axis."""
        unresolved = self.unreliable | (self._sd_in_cells < cells).any(1)
        for rows in blocks(self.count, math.prod(self.shape)):
            log_weights = self.log_weights[rows]
            weights = exp2(log_weights)
            for index, axis in enumerate(self.axes):
                if axis.divisible.any() and len(axis.centres) > 2:
                    weighted = self._curvatures(log_weights, index) * weights.narrow(
                        index + 1, 1, len(axis.centres) - 2
                    )
                    unresolved[rows] |= weighted.flatten(1).sum(1) / weights.flatten(1).sum(1) > cells**-2
        return unresolved

    def _curvatures(self, log_weights: Tensor, index: int) -> Tensor:
        """The curvature of minus the log density along an axis, per squared cell, at all but its end cells."""
        axis = self.axes[index]
        log_widths, gaps, spans = (
            self._along(index, each.to(log_weights))
            for each in (axis.widths.log(), axis.centres.diff(), (axis.widths * axis.divisible)[1:-1])
        )
        slopes = torch.add(log_widths, log_weights, alpha=-_LN2).diff(1, index + 1).div_(gaps)
        return slopes.diff(1, index + 1).mul_(spans).clamp_(-_LARGEST_CURVATURE, _LARGEST_CURVATURE)


def _cartesian_product(by_axis: list[Tensor]) -> Tensor:
    """Every combination, in the order of the flattened grid, [M, D]."""
    return torch.cartesian_prod(*by_axis).reshape(-1, len(by_axis))


@functools.lru_cache(maxsize=8)
def tabulated(axes: tuple[Axis, ...], tabulator: Tabulator, stepped: bool) -> Tensor:
    """The functions at each node, or their averages over each cell, [1, K, M]."""
    nodes, widths = (
        _cartesian_product([axis.centres for axis in axes]),
        _cartesian_product([axis.widths for axis in axes]),
    )
    pairs = max(1, min(_POINTS_PER_CELL, _MOST_POINTS // len(nodes)) // 2)
    half = lattice_points(2 * pairs, len(axes))[:pairs] - 0.5
    offsets = torch.cat([half, -half]) if stepped else torch.zeros(1, len(axes))  # linear functions stay exact
    total = sum(tabulator((nodes + offset * widths)[None]) for offset in offsets)
    return torch.as_tensor(total) / len(offsets)


def _sum_except(weights: Tensor, *kept: int) -> Tensor:
    """Sum weights [B, *axes] over all axes but the kept ones."""
    others = [axis + 1 for axis in range(weights.dim() - 1) if axis not in kept]
    return weights.sum(others) if others else weights
