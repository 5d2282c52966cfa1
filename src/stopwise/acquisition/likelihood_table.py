"""The likelihood as a table over designs, readings and a grid's nodes, as in QUEST+ and ADOpy.

If the likelihood never reads the state, one table serves every stage of every episode. `tabulated_gain.py` scores
designs with it. The table is a product of factors, each for the outcomes that share some parameters.

Nothing is taken on trust. There is no table if the likelihood reads the state or is not finite, if the readings or a
continuous design cannot be resolved, or if the table would be too large. The nodes at which a table is inaccurate are
marked, so that a posterior with weight on them can be left to the general estimator.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.nn import functional

from stopwise._utils.errors import StopwiseError
from stopwise._utils.randomness import generator, lattice_points
from stopwise.acquisition.predictive import MOST_CROSSED, scalar_outcomes
from stopwise.acquisition.quadrature import (
    TINY,
    entropy_of,
    has_nodes,
    log_likelihoods,
    masses_at_limits,
    rough_quantiles,
)
from stopwise.beliefs.base import weights_of
from stopwise.beliefs.cells import Axis
from stopwise.model.model import Model, predict_without_state
from stopwise.model.outcomes.censoring import Censored
from stopwise.model.outcomes.densities import compact, declared_bounds, is_discrete
from stopwise.model.outcomes.quantiles import few_values
from stopwise.model.spaces import DesignSpace

# A table pays only while its products take less time than the general estimator, which tries few of many designs.
_MOST_ENTRIES_PER_DESIGN, _MOST_ENTRIES = 2**19, 2**22
_USUAL_READINGS = 24  # About this many of a factor's readings have any probability under one posterior.
_MOST_MARKED = 0.25  # A table is not worth keeping if more of the prior is on nodes at which it is inaccurate.
LEAST_CHANCE = 1e-9  # Smaller probabilities are set to 0, since their products would be slow denormal numbers.
_ROUNDING = 2e-5  # Probabilities that differ by a smaller share are the same.
# A reading is sharper than the grid if it tells neighbouring nodes further apart than Gaussians 1.2 sd apart.
_LEAST_AFFINITY = math.exp(-(1.2**2) / 8)

# The readings.
_MOST_LISTED = 32  # An outcome with at most this many values has a row for each.
_MOST_READINGS = 512
# The spacing of other readings, in sds of the noise. An entropy is smooth in the reading, but a decision has a kink,
# whose error averages out only over several outcomes.
_SPACING_FOR_ENTROPY, _SPACING_FOR_MEANS, _SPACING_FOR_SEVERAL = 0.8, 0.35, 0.6
_STAGGER = 1.06  # Each further outcome's spacing is this many times wider, so that no kink runs along a line of nodes.
_FINER = 1, 2, 4  # The spacing is divided by these, until the readings' probabilities add up to 1.
_SCORES = -4.5, -3.0, -1.0, 1.0, 3.0, 4.5  # The normal scores at which each node's readings are located.
_SURVEYED = 2**14, 48  # The readings are placed from about this many designs times nodes, and at least this many nodes.
_TOTAL_TOLERANCE, _TOTAL_TOLERANCE_OF_COUNTS = 0.005, 0.02
_MOST_OUT_OF_TOLERANCE = 0.01  # The share of the surveyed distributions whose total may miss the tolerance.
_MARKED_TOTAL = 0.05  # A node is marked if its total is this far from 1.
_STEP = 1e-3  # The step of a finite difference, in spacings.

# Continuous designs.
_KNOTS = {1: (33, 65, 129, 257, 513), 2: (17, 33, 65)}  # By the number of intervals. The last only tests the others.
_PROBED_PAIRS = 16  # The pairs of neighbouring nodes, and of distant ones, on which an interpolation is tested.
_INTERPOLATION_TOLERANCE = 0.04  # The error allowed, as a share of a pair's largest distance at any design.
_MOST_MISFITS = 2  # The pairs that may exceed it.
_LEAST_DISTANCE = 1e-5  # Smaller errors are rounding.


class _NoTable(Exception):
    """The likelihood cannot be tabulated accurately, or not at a useful size."""


class DesignGrid:
    """Every value of each choice, crossed with evenly spaced `knots` along each interval."""

    def __init__(self, space: DesignSpace, knots: int, dtype: torch.dtype, device: torch.device) -> None:
        self._space = space
        self.spacing = 4 / (knots - 1)  # between the `thinned` designs, in unit coordinates
        self._shape = [count or knots for count in space.choice_counts]
        units = [
            (2 * torch.arange(count) + 1) / count - 1 if count else torch.linspace(-1, 1, knots)
            for count in space.choice_counts
        ]
        crossed = torch.cartesian_prod(*units).reshape(-1, space.size) if units else torch.zeros(1, 0)
        self.designs = space.from_unit(crossed, dtype).to(device)

    def __len__(self) -> int:
        return len(self.designs)

    def thinned(self) -> Tensor:
        """The designs at every other knot, [count, d]."""
        steps = tuple(slice(None, None, 1 if count else 2) for count in self._space.choice_counts)
        return self.designs.unflatten(0, self._shape)[steps].flatten(0, -2)

    def stencil(self, designs: Tensor) -> tuple[Tensor, Tensor]:
        """The indices and weights [..., S] of a cubic interpolation from the grid's designs to designs [..., d]."""
        space, unit = self._space, self._space.to_unit(designs)
        index = torch.zeros(*designs.shape[:-1], 1, dtype=torch.long, device=designs.device)
        weights = unit.new_ones(index.shape)
        for axis, (name, size) in enumerate(zip(space.names, self._shape, strict=True)):
            if name in space.choices:
                index = index * size + space.places(name, designs)[..., None]
                continue
            position = (unit[..., axis, None] + 1) / 2 * (size - 1)
            first = (position.long() - 1).clamp(0, size - 4)
            a, b, c, d = (position - first - knot for knot in range(4))
            lagrange = torch.cat([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6], -1)
            index = (index[..., None] * size + (first + torch.arange(4).to(first))[..., None, :]).flatten(-2)
            weights = (weights[..., None] * lagrange[..., None, :]).flatten(-2)
        return index, weights


class Factor(NamedTuple):
    """The joint table of some outcomes at C designs, K readings and M nodes."""

    chances: Tensor  # [C, K, M]
    entropy: Tensor  # of the reading under each node, [C, M]
    marked: Tensor  # 1 at the nodes where the table is inaccurate, [1 or C, M]
    # On a product grid, the axes whose nodes it crosses. With independent parameters, the one axis of each design, [C].
    axes: Tensor


class LikelihoodTable(NamedTuple):
    """Given the parameters, the factors are independent, and no two of them depend on the same parameter."""

    grid: DesignGrid
    factors: list[Factor]


@functools.lru_cache(maxsize=4)
def likelihood_table(
    model: Model, axes: tuple[Axis, ...], independent: bool, for_means: bool, device: torch.device
) -> LikelihoodTable | None:
    """The table on a product grid's axes, or on those of `independent` parameters. None if there can be none.

    `for_means` says that it is to give posterior means, not an entropy.
    """
    try:
        with torch.no_grad():
            builder = _Builder(model, axes, for_means, device)
            grid = builder.design_grid()
            factors = builder.independent_factors(grid) if independent else builder.product_factors(grid)
    except (_NoTable, StopwiseError, NotImplementedError):
        return None
    return LikelihoodTable(grid, factors)


def padded(parts: Sequence[Tensor]) -> Tensor:
    """Tensors [B, ..., m] as one [B, parts, ..., M], with zeros after the shorter ones."""
    longest = max(part.shape[-1] for part in parts)
    return torch.stack([functional.pad(part, (0, longest - part.shape[-1])) for part in parts], 1)


class _Builder:
    """Evaluates the likelihood at the nodes of some axes. A set of nodes is given as their indices, [M, D]."""

    def __init__(self, model: Model, axes: tuple[Axis, ...], for_means: bool, device: torch.device) -> None:
        self._model, self._axes, self._for_means, self._device = model, axes, for_means, device
        self._priors = [axis.log_prior.exp().float().to(device) for axis in axes]
        self._outcomes = list(model.outcome_shapes)
        several = _SPACING_FOR_SEVERAL if len(model.outcome_names) > 1 else _SPACING_FOR_MEANS
        self._spacing = several if for_means else _SPACING_FOR_ENTROPY

    def design_grid(self) -> DesignGrid:
        """The coarsest grid from which the likelihood's effects at all designs can be interpolated.

        The effects tested are the Hellinger distances between the readings of neighbouring nodes, which decide the
        gain of a narrow posterior, and those between distant nodes, which decide that of a wide one.
        """
        space, dtype = self._model.designs, self._model.dtype
        intervals = space.size - len(space.choices)
        if intervals and intervals not in _KNOTS:
            raise _NoTable
        *options, finest = _KNOTS.get(intervals, (2,))
        _require_at_most(math.prod(count or finest for count in space.choice_counts) * _PROBED_PAIRS, _MOST_ENTRIES)
        fine = DesignGrid(space, finest, dtype, self._device)
        if not intervals:
            return fine
        exact = self._distances(fine)
        allowed = _INTERPOLATION_TOLERANCE * exact.amax(0) + _LEAST_DISTANCE
        for knots in options:
            grid = DesignGrid(space, knots, dtype, self._device)
            index, weights = grid.stencil(fine.designs)
            at_knots = _interpolated(exact, *fine.stencil(grid.designs))
            if ((_interpolated(at_knots, index, weights) - exact).abs().amax(0) > allowed).sum() <= _MOST_MISFITS:
                return grid
        raise _NoTable

    def _distances(self, grid: DesignGrid) -> Tensor:
        """Squared Hellinger distances [C, pairs] between the readings of pairs of nodes from the prior."""
        random, columns = generator("table"), []
        for prior in self._priors:
            first, far = torch.multinomial(prior.cpu(), 2 * _PROBED_PAIRS, True, generator=random).chunk(2)
            step = 2 * torch.randint(2, first.shape, generator=random) - 1
            near = (first + step).where((first + step >= 0) & (first + step < len(prior)), first - step)
            columns.append(torch.cat([first, near.clamp(0, len(prior) - 1), far]))
        affinity = torch.ones(())
        for chances, _ in self._tables(grid, torch.stack(columns, 1), self._outcomes, _SPACING_FOR_ENTROPY):
            first, near, far = chances.double().sqrt().chunk(3, -1)
            affinity = affinity * torch.cat([(first * near).sum(1), (first * far).sum(1)], 1)
        return (1 - affinity).float()

    def product_factors(self, grid: DesignGrid) -> list[Factor]:
        """A factor for each group of outcomes that share axes, which the shapes of their distributions show."""
        groups, factors = self._groups(grid), []
        for axes, outcomes in groups:
            chances, marked = _joint(self._tables(grid, self._nodes(axes), outcomes), _most_entries(grid))
            marked = (marked | self._sharp(chances, axes)).any(0).float()
            prior = functools.reduce(torch.kron, [self._priors[axis] for axis in axes])
            _require_at_most(float(prior @ marked), _MOST_MARKED)
            factors.append(Factor(chances, entropy_of(chances, 1), marked[None], torch.tensor(axes)))
        if len(factors) > 1:
            nodes = math.prod(factor.chances.shape[2] for factor in factors)
            readings = math.prod(min(factor.chances.shape[1], _USUAL_READINGS) for factor in factors)
            _require_at_most(len(grid) * max(nodes, readings) * readings ** (1 / len(factors)), _most_entries(grid))
        return factors

    def _groups(self, grid: DesignGrid) -> list[tuple[list[int], list[str]]]:
        """Disjoint sets of axes, each with the outcomes that depend on them. Other outcomes tell nothing."""
        rank, theta = len(self._axes), {}
        _require_at_most(len(grid) * math.prod(map(len, self._priors)), _MOST_ENTRIES)
        for index, axis in enumerate(self._axes):
            shape = [-1 if other == index else 1 for other in range(rank)]
            theta[axis.parameter.name] = axis.values(self._model.dtype).to(self._device).view(1, *shape)
        outcomes = predict_without_state(self._model, theta, grid.designs[(slice(None),) + (None,) * rank])
        whole = not self._for_means and self._model.parameters.has_nuisance  # The nuisance ties all factors together.
        groups: list[tuple[set[int], list[str]]] = []
        for name, outcome in outcomes.items():
            sizes = reversed(outcome.batch_shape[-rank:])
            if not (axes := {rank - 1 - back for back, size in enumerate(sizes) if size > 1}):
                continue
            axes, names = set(range(rank)) if whole else axes, [name]
            for group in [each for each in groups if each[0] & axes]:
                groups.remove(group)
                axes, names = axes | group[0], group[1] + names
            groups.append((axes, names))
        if not groups:
            raise _NoTable
        return [(sorted(axes), names) for axes, names in groups]

    def independent_factors(self, grid: DesignGrid) -> list[Factor]:
        """A factor for each group of outcomes that depend on the same one parameter at each design."""
        count = len(self._axes)
        _require_at_most(len(grid) * count * max(map(len, self._priors)), _MOST_ENTRIES)
        by_axis = [self._own_axes(grid, axis) for axis in range(count)]
        groups: list[tuple[Tensor, list[int]]] = []  # each design's axis or -1, and the outcomes
        for outcome in range(len(by_axis[0])):
            depends = torch.stack([each[outcome][0] for each in by_axis], 1)
            _require_at_most(int(depends.sum(1).max()), 1)
            axis, members = depends.long().argmax(1).where(depends.any(1), -1), [outcome]
            for other, earlier in [each for each in groups if ((each[0] == axis) & (axis >= 0)).any()]:
                if ((other != axis) & (other >= 0) & (axis >= 0)).any():
                    raise _NoTable
                groups = [each for each in groups if each[1] is not earlier]
                axis, members = torch.maximum(axis, other), earlier + members
            groups.append((axis, members))

        factors, priors = [], padded([prior[None] for prior in self._priors])[0]
        for axis, members in groups:
            if (axis < 0).all():
                continue
            tables = [self._chosen([each[outcome] for each in by_axis], axis) for outcome in members]
            chances, marked = _joint(tables, _most_entries(grid))
            axis = axis.clamp(min=0)
            _require_at_most(float((priors[axis] * marked).sum(1).max()), _MOST_MARKED)
            factors.append(Factor(chances, entropy_of(chances, 1), marked.float(), axis))
        if not 0 < len(factors) <= MOST_CROSSED:
            raise _NoTable
        return factors

    def _own_axes(self, grid: DesignGrid, axis: int) -> list[tuple[Tensor, Tensor, Tensor]]:
        """For each outcome, which designs [C] depend on the axis, and just those designs' tables and marks along it."""
        found = []
        for chances, marked in self._tables(grid, self._nodes([axis]), self._outcomes):
            depends = (~chances.isclose(chances[..., :1], _ROUNDING, LEAST_CHANCE)).flatten(1).any(1)
            found.append((depends, chances[depends], (marked | self._sharp(chances, [axis]))[depends]))
        return found

    def _chosen(self, by_axis: list[tuple[Tensor, Tensor, Tensor]], axis: Tensor) -> tuple[Tensor, Tensor]:
        """One outcome's tables along each design's own axis. Where it tells nothing, it has a single reading."""
        readings, nodes = max(each[1].shape[1] for each in by_axis), max(map(len, self._priors))
        chances = torch.zeros(len(axis), readings, nodes, device=self._device)
        chances[:, 0], marked = 1, torch.zeros_like(chances[:, 0], dtype=torch.bool)
        for depends, table, marks in by_axis:
            chances[depends] = functional.pad(table, (0, nodes - table.shape[2], 0, readings - table.shape[1]))
            marked[depends, : marks.shape[1]] = marks
        return chances, marked

    def _nodes(self, axes: list[int]) -> Tensor:
        """Every combination of the nodes of some axes, with the other axes at their likeliest."""
        along = [
            torch.arange(len(prior)) if axis in axes else prior.argmax()[None].cpu()
            for axis, prior in enumerate(self._priors)
        ]
        return torch.cartesian_prod(*along).reshape(-1, len(along))

    def _sharp(self, chances: Tensor, axes: list[int]) -> Tensor:
        """Where a reading tells a node from its neighbour so well that sums over nodes miss what it shows, [C, M]."""
        roots = chances.sqrt().unflatten(2, [len(self._priors[axis]) for axis in axes])
        sharp = torch.zeros_like(roots[:, 0], dtype=torch.bool)
        for dim, axis in enumerate(axes, 1):
            if not self._axes[axis].exact:
                pairs = sharp.shape[dim] - 1
                apart = (roots.narrow(dim + 1, 0, pairs) * roots.narrow(dim + 1, 1, pairs)).sum(1) < _LEAST_AFFINITY
                for start in 0, 1:
                    sharp.narrow(dim, start, pairs).logical_or_(apart)
        return sharp.flatten(1)

    def _predicted(self, grid: DesignGrid, nodes: Tensor, names: list[str]) -> list[Distribution]:
        """The named outcomes as distributions of one number each, whose batch shapes broadcast to [1, C, 1, M]."""
        theta = {
            axis.parameter.name: axis.values(self._model.dtype)[index].to(self._device)[None, None, None]
            for axis, index in zip(self._axes, nodes.T, strict=True)
        }
        outcomes = predict_without_state(self._model, theta, grid.designs[None, :, None, None])
        if (parts := scalar_outcomes({name: outcomes[name] for name in names})) is None:
            raise _NoTable
        return parts

    def _tables(
        self, grid: DesignGrid, nodes: Tensor, names: list[str], spacing: float | None = None
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """For each scalar outcome, its probabilities [C, K, M], and where they had to be rescaled much, [C, M]."""
        count = min(len(nodes), max(_SURVEYED[0] // len(grid), _SURVEYED[1]))
        surveyed = ((torch.arange(count) + lattice_points(count, 1)[:, 0]) * len(nodes) / count).long()
        surveyed[0], surveyed[-1] = 0, len(nodes) - 1
        pairs = zip(self._predicted(grid, nodes, names), self._predicted(grid, nodes[surveyed], names), strict=True)
        for index, (outcome, survey) in enumerate(pairs):
            rule = _rule(
                survey, grid.designs.new_zeros(1, len(grid), 1, count), (spacing or self._spacing) * _STAGGER**index
            )
            _require_at_most(len(grid) * rule.nodes.shape[1] * len(nodes), _MOST_ENTRIES)
            chances = _chances(outcome, rule, torch.Size([1, len(grid), 1, len(nodes)]))
            total = chances.sum(1, keepdim=True)
            if not (total > 0).logical_and(total.isfinite()).all():
                raise _NoTable
            yield chances.div_(total), (total[:, 0] - 1).abs() > _MARKED_TOTAL


def _require_at_most(value: float, most: float) -> None:
    if not value <= most:
        raise _NoTable


def _most_entries(grid: DesignGrid) -> int:
    return min(_MOST_ENTRIES_PER_DESIGN * len(grid), _MOST_ENTRIES)


def _interpolated(values: Tensor, index: Tensor, weights: Tensor) -> Tensor:
    return (values[index] * weights[..., None]).sum(1)


def _joint(tables: Iterable[tuple[Tensor, Tensor]], most: int) -> tuple[Tensor, Tensor]:
    """The table of every combination of the outcomes' readings, without those that never occur, and its marks."""
    (joint, marked), *others = tables
    for chances, marks in others:
        _require_at_most(joint.numel() * chances.shape[1], 4 * most)
        joint, marked = (joint[:, :, None] * chances[:, None]).flatten(1, 2), marked | marks
        joint = joint[:, joint.amax((0, 2)) > LEAST_CHANCE]
    joint = torch.threshold(joint[:, joint.amax((0, 2)) > LEAST_CHANCE], LEAST_CHANCE, 0)
    _require_at_most(joint.numel(), most)
    return joint, marked


class _Rule(NamedTuple):
    """A quadrature rule over one outcome's readings at each design, [1 or C, K] each."""

    nodes: Tensor
    widths: Tensor


class _Scale(NamedTuple):
    """A map of the readings, under which evenly spaced nodes may resolve the noise of every parameter value."""

    forward: Callable[[Tensor], Tensor]
    inverse: Callable[[Tensor], Tensor]


def _chances(outcome: Distribution, rule: _Rule, shape: torch.Size) -> Tensor:
    """The probabilities [C, K, M] of the rule's nodes, and of any censoring limits."""
    base = outcome.base_dist if type(outcome) is Censored else outcome
    log_chances = log_likelihoods(base, rule.nodes[None, :, :, None]) + rule.widths.log()[..., None]
    chances = weights_of(log_chances.float()).expand(*shape[:2], -1, shape[3])
    limits = masses_at_limits(outcome, shape) if type(outcome) is Censored else []
    return torch.cat([chances, *(each.float() for each in limits)], 2)[0]


def _rule(outcome: Distribution, like: Tensor, spacing: float) -> _Rule:
    """The smallest rule that resolves the outcome under each of the parameter values, for a batch `like` [1, C, 1, M].

    The candidates are trapezoid rules, evenly spaced on some variance-stabilising scale.
    """
    if type(outcome) is not Censored and (values := few_values(outcome, _MOST_LISTED)) is not None:
        return _Rule(values.to(like)[None], like.new_ones(1, len(values)))
    base = outcome.base_dist if type(outcome) is Censored else outcome
    whole, (lower, upper) = is_discrete(base), declared_bounds(base)
    if not has_nodes(outcome) or (not whole and (lower.dim() or upper.dim())):  # A moving bound has no fixed nodes.
        raise _NoTable
    scores = like.new_tensor(_SCORES)[:, None].expand(*like.shape[:2], -1, like.shape[3])
    quantiles = rough_quantiles(base, scores)[0].double().clamp(float(lower.min()), float(upper.max()))
    first, last = quantiles.amin((1, 2))[:, None], quantiles.amax((1, 2))[:, None]
    if whole:
        first, last = first.floor(), last.ceil()
    if type(outcome) is Censored:
        low, high = (compact(end.expand(like.shape))[0, :, 0, :1].to(first) for end in (outcome.low, outcome.high))
        low, high = (low.floor() + 1, high.ceil() - 1) if whole else (low, high)
        first, last = first.clamp(low, high), last.clamp(low, high)
    below, above = quantiles[:, _SCORES.index(-1.0)] - whole / 2, quantiles[:, _SCORES.index(1.0)] + whole / 2

    candidates: list[tuple[float, _Scale]] = []
    for scale in _scales(float(lower.min()), float(upper.max()), whole, below, above):
        narrowest = (scale.forward(above) - scale.forward(below)).amin(1, keepdim=True) / 2
        steps = float(((scale.forward(last) - scale.forward(first)) / (spacing * narrowest)).max())
        candidates += [(finer * steps + 2, scale) for finer in _FINER if finer * steps < _MOST_READINGS]
    if whole:
        candidates.append((float((last - first).max()) + 1, _LINEAR))
    tolerance = _TOTAL_TOLERANCE_OF_COUNTS if whole else _TOTAL_TOLERANCE
    for count, scale in sorted(candidates, key=lambda each: each[0]):
        _require_at_most(count, min(_MOST_READINGS, _MOST_ENTRIES / like.numel()))
        rule = (_whole_rule if whole else _midpoint_rule)(scale, first, last, max(int(count), 2))
        is_right = (_chances(outcome, rule, like.shape).sum(1) - 1).abs() <= tolerance
        if is_right.float().mean() >= 1 - _MOST_OUT_OF_TOLERANCE:
            return rule
    raise _NoTable


_LINEAR = _Scale(lambda y: y, lambda u: u)


def _scales(lower: float, upper: float, whole: bool, below: Tensor, above: Tensor) -> list[_Scale]:
    """Those that suit the outcome's support, given its readings one sd to each side, [C, M]."""
    low, high = below.amin(1, keepdim=True), above.amax(1, keepdim=True)
    centre, radius, origin = (low + high) / 2, (high - low) / 2, lower - whole
    heavy_tails = _Scale(lambda y: ((y - centre) / radius).asinh(), lambda u: centre + radius * u.sinh())
    if math.isinf(lower):
        return [_LINEAR, heavy_tails]
    root = _Scale(lambda y: (y - origin).sqrt(), lambda u: origin + u.square())
    log = _Scale(lambda y: (y - origin).clamp(min=TINY).log(), lambda u: origin + u.exp())
    if whole or math.isinf(upper):
        return [_LINEAR, root, log]
    logit = _Scale(lambda y: ((y - lower) / (upper - lower)).logit(), lambda u: lower + (upper - lower) * u.sigmoid())
    return [_LINEAR, logit]


def _midpoint_rule(scale: _Scale, first: Tensor, last: Tensor, count: int) -> _Rule:
    step = (scale.forward(last) - scale.forward(first)) / count
    places = scale.forward(first) + step * (torch.arange(count).to(step) + 0.5)
    widths = (scale.inverse(places + _STEP * step) - scale.inverse(places - _STEP * step)) / (2 * _STEP)
    return _Rule(scale.inverse(places), widths)


def _whole_rule(scale: _Scale, first: Tensor, last: Tensor, count: int) -> _Rule:
    """Nodes at whole numbers from the first to the last. Any that coincide share that number's weight."""
    nodes = scale.inverse(scale.forward(first).lerp(scale.forward(last), torch.linspace(0, 1, count).to(first))).round()
    extended = torch.cat([first - 1, nodes, last + 1], 1)
    return _Rule(nodes, (extended[:, 2:] - extended[:, :-2]) / 2)
