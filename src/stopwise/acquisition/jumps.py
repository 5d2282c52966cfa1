"""Quadrature over an experiment's readings, for a payoff that may jump as a reading crosses a threshold.

The trapezoid rule would be off by a share of the jump, whatever else it gets right. So the jumps are located first, by
scanning the payoffs along the reading and zooming in. They become edges of a composite Gauss-Legendre rule.

An outcome with few values is summed exactly. Two others are integrated one inside the other, so a threshold may be any
curve. More than that, and outcomes that are censored or tied together, get quasi-Monte Carlo readings.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from stopwise._utils.errors import StopwiseError
from stopwise._utils.randomness import lattice_points
from stopwise.acquisition.points import Points, sources
from stopwise.acquisition.predictive import JointReadings, Prospect, joint_count, scalar_outcomes
from stopwise.acquisition.quadrature import TINY, has_nodes, listed_table, log_likelihoods, rough_quantiles
from stopwise.beliefs.base import weights_of
from stopwise.model.outcomes.censoring import Censored
from stopwise.model.outcomes.densities import declared_bounds, is_discrete, is_mapped
from stopwise.model.outcomes.quantiles import few_values, log_tail

PROBES = 8  # The parameter values under which jumps are sought.

# The sizes of the rules.
_MOST_LISTED = 128  # An outcome with at most this many values is summed exactly.
_MOST_INTEGRATED = 2
_CELLS_PER_NODE, _FEWEST_CELLS = 16, 1024  # The most combinations of the outcomes' nodes.
_FEWEST_PANELS = 4
_FEWEST_JUMPS, _NODES_PER_JUMP = 2, 32
_MORE_FOR_COUNTS = 2  # Times the panels for a count, whose sum is exact if they hold three values each.
_MORE_JOINT = 2  # Times the usual quasi-Monte Carlo readings, since a jump slows their convergence.

# The three-point Gauss-Legendre rule on [0, 1].
_NODES = 0.5 - 0.15**0.5, 0.5, 0.5 + 0.15**0.5
_WEIGHTS = 5 / 18, 8 / 18, 5 / 18

# The panels follow a pool of simulated readings, whose noise is widened.
_POOL, _WIDER_NOISE = 64, 1.5
_POOL_REACH = 2.4  # The normal score of the pool's last reading.
_FURTHEST_SCORE = 4.8  # The panels end this far into the noise.
_MOST_MISSED = 0.005  # If the nodes miss more of the probability, the distribution function gives each panel's.

# The search for jumps.
_SCAN_PER_PANEL = 6
_ZOOM = 12  # Each round narrows a jump's bracket by this factor.
_ROUNDS, _FINAL_ROUNDS = 2, 4

# Gives payoffs [L, C, X, Q] from readings [L, C, X, PROBES or 1, n], one under each probe.
Probe = Callable[[Tensor], Tensor]


class Readings(NamedTuple):
    """K readings that stand for all those of C designs in each of L episodes."""

    values: Tensor  # [L, C, K, n]
    chances: Tensor  # under each of M parameter points, [L, C, K, M]
    is_sample: bool  # whether they are quasi-Monte Carlo readings


class _Sizes(NamedTuple):
    panels: int
    jumps: int

    def of(self, outcome: Distribution) -> "_Sizes":
        return self._replace(panels=_MORE_FOR_COUNTS * self.panels) if is_discrete(outcome) else self

    @property
    def nodes(self) -> int:
        return len(_NODES) * (self.panels + self.jumps)


class ReadingRule:
    """How the readings of a prospect's outcomes are integrated, with about `nodes` for a single one.

    Attributes:
        size: the number of readings.
    """

    def __init__(self, prospect: Prospect, nodes: int, seeks_jumps: bool) -> None:
        self._nodes, self.size = nodes, joint_count(_MORE_JOINT * nodes, prospect.shape[3])
        self._is_product = False
        if (parts := scalar_outcomes(prospect.outcomes(), as_read=True)) is None:
            return
        self._listed = [few_values(each, _MOST_LISTED) for each in parts]
        others = [each for each, values in zip(parts, self._listed, strict=True) if values is None]
        if len(others) > _MOST_INTEGRATED or not all(map(_has_panels, others)):
            return
        panels = nodes // len(_NODES) if len(others) == 1 else round(2 * nodes ** (1 / 3))
        jumps = _FEWEST_JUMPS + (nodes // _NODES_PER_JUMP if len(others) == 1 else 0)
        self._sizes = _Sizes(max(_FEWEST_PANELS, panels), jumps * seeks_jumps)
        size = math.prod(len(each) for each in self._listed if each is not None)
        size *= math.prod(self._sizes.of(each).nodes for each in others)
        if size <= _FEWEST_CELLS * max(1, len(others)) + _CELLS_PER_NODE * nodes:
            self._is_product, self.size = True, size

    def readings(self, prospect: Prospect, points: Points, probe: Probe) -> Readings:
        outcomes = prospect.outcomes()
        if self._is_product:
            try:
                return self._product(prospect, scalar_outcomes(outcomes, as_read=True) or [], points, probe)
            except NotImplementedError:  # An outcome has no quantiles.
                pass
        joint = JointReadings(prospect, outcomes, points, _MORE_JOINT * self._nodes)
        return Readings(joint.readings[:, :, :, 0], joint.predictive().tables[0].chances, is_sample=True)

    def _product(self, prospect: Prospect, parts: list[Distribution], points: Points, probe: Probe) -> Readings:
        """Each outcome in turn gets its own nodes for each combination of the earlier ones' nodes."""
        shape, like = prospect.shape, prospect.designs
        unlisted = [at for at, values in enumerate(self._listed) if values is None]
        pools = _pools(prospect, points, unlisted)
        values, chances = like.new_zeros(*shape[:2], 1, len(parts)), None
        for at in sorted(range(len(parts)), key=lambda at: at in unlisted):
            if (listed := self._listed[at]) is not None:
                nodes = listed.to(like)
                table = listed_table(parts[at], nodes, shape, points.weights.dtype).chances[:, :, None]
            else:
                later = {other: pools[other] for other in unlisted if other > at}
                line = _Line(parts[at], pools[at], self._sizes.of(parts[at]), points.weights)
                nodes, table = line.table(line.edges(_along(probe, values, at, later), values.shape[2]))
            values = values[:, :, :, None].repeat(1, 1, 1, nodes.shape[-1], 1)
            values[..., at] = nodes
            values = values.flatten(2, 3)
            chances = (table if chances is None else table * chances[:, :, :, None]).flatten(2, 3)
        assert chances is not None
        return Readings(values, chances, is_sample=False)


def _has_panels(outcome: Distribution) -> bool:
    """Whether it is a number with a density, or a count whose values are whole numbers."""
    return has_nodes(outcome) and type(outcome) is not Censored and not (is_discrete(outcome) and is_mapped(outcome))


def _pools(prospect: Prospect, points: Points, which: list[int]) -> dict[int, Tensor]:
    """Rising readings [L, C, _POOL] of some outcomes, of which the first and the last bound nearly all."""
    if not which:
        return {}
    under = prospect.under(sources(points, _POOL))
    parts, like = scalar_outcomes(under.outcomes(), as_read=True) or [], prospect.designs
    scores = _WIDER_NOISE * torch.special.ndtri(lattice_points(_POOL, 2)[:, 1]).to(like)
    scores = torch.stack([scores, *(torch.full_like(scores, side * _FURTHEST_SCORE) for side in (-1, 1))])
    pools = {}
    for at in which:
        readings = rough_quantiles(parts[at], scores.expand(*under.shape[:2], -1, -1)).to(like).nan_to_num()
        if is_discrete(parts[at]):  # The quantiles of a small count are rough.
            readings = (readings + readings.new_tensor([0, -1, 1])[:, None]).round()
        readings = readings.clamp(*(bound.to(like) for bound in declared_bounds(parts[at])))
        pool = readings[:, :, 0].sort(-1).values
        pool[..., 0], pool[..., -1] = readings.amin((2, 3)), readings.amax((2, 3))
        pools[at] = pool
    return pools


def _along(probe: Probe, earlier: Tensor, at: int, later: dict[int, Tensor]) -> Callable[[Tensor], Tensor]:
    """The probe's payoffs [L, C, P, T, Q] as a function of one outcome's readings [L, C, P, T].

    The outcomes that have nodes already are at the `earlier` ones [L, C, P, n]. Each probe has the `later` ones at
    another place in their pools, since one threshold may matter only when another is passed.
    """
    places = (torch.arange(PROBES) * (_POOL - 1) / (PROBES - 1)).long()

    def payoffs(readings: Tensor) -> Tensor:
        whole = earlier[:, :, :, None, None].repeat(1, 1, 1, readings.shape[3], PROBES if later else 1, 1)
        whole[..., at] = readings[..., None]
        for other, pool in later.items():
            whole[..., other] = pool[:, :, None, None, places]
        return probe(whole.flatten(2, 3)).unflatten(2, readings.shape[2:])

    return payoffs


class _Line:
    """The composite rule for one outcome. Its panels lie on a scale that is linear in the middle and then logarithmic.

    A count keeps its own scale, and its panels end halfway between whole numbers.
    """

    def __init__(self, outcome: Distribution, pool: Tensor, sizes: _Sizes, weights: Tensor) -> None:
        self._outcome, self._sizes, self._weights, self._whole = outcome, sizes, weights, is_discrete(outcome)
        self._pool, self._dtype = pool.double()[:, :, None], pool.dtype
        lower, self._centre, upper = (self._pool[..., [share * _POOL // 4]] for share in (1, 2, 3))
        self._radius = (upper - lower).clamp(min=TINY)

    def _readings(self, places: Tensor) -> Tensor:
        """The readings at places [L, C, P, T] on the scale."""
        readings = places.round() if self._whole else self._centre + self._radius * places.sinh()
        return readings.clamp(self._pool[..., :1], self._pool[..., -1:]).to(self._dtype)

    def edges(self, payoffs: Callable[[Tensor], Tensor], count: int) -> Tensor:
        """The panels' edges [L, C, P, E] on the scale, for `count` combinations P of the earlier outcomes."""
        panels = self._sizes.panels
        levels = torch.special.ndtr(torch.linspace(-_POOL_REACH, _POOL_REACH, panels + 1))
        edges = self._pool[..., (levels * _POOL).long()]
        if self._whole:
            first, last = edges[..., :1] - 0.5, edges[..., -1:] + 0.5
            one_by_one = (first + len(_NODES) * torch.arange(panels + 1).to(edges)).minimum(last)
            edges = torch.cat([first, edges[..., 1:] + 0.5], -1).where(one_by_one[..., -1:] < last, one_by_one)
        else:
            edges = ((edges - self._centre) / self._radius).asinh()
        edges = edges.expand(-1, -1, count, -1)
        if not self._sizes.jumps:
            return edges
        jumps = self._jumps(lambda places: payoffs(self._readings(places)), edges)
        if self._whole:
            jumps = (jumps.floor() + 0.5).clamp(edges[..., :1], edges[..., -1:])
        return torch.cat([edges, jumps], -1).sort(-1).values

    def _jumps(self, payoffs: Callable[[Tensor], Tensor], edges: Tensor) -> Tensor:
        """The places [L, C, P, J] of the largest jumps, by their sizes times their rough probabilities."""
        scan = _divided(edges[..., :-1], edges[..., 1:], _SCAN_PER_PANEL)[..., :-1].flatten(-2)
        scan = torch.cat([scan, edges[..., -1:]], -1)
        changes, widths = payoffs(scan).diff(dim=-2), scan.diff()[..., None].clamp(min=TINY)
        # A smooth payoff changes as it does in the gentler of the two neighbouring steps (the minmod limiter).
        slopes = torch.nn.functional.pad(changes / widths, (0, 0, 1, 1))
        left, right = slopes[..., :-2, :], slopes[..., 2:, :]
        trend = left.clamp(right.clamp(max=0), right.clamp(min=0)) * widths
        likeliness = (-torch.linspace(-_POOL_REACH, _POOL_REACH, changes.shape[-2]).to(scan).square() / 2).exp()
        sizes = (changes - trend).abs_().sum(-1) * likeliness
        steps = sizes.argsort(dim=-1, descending=True, stable=True)[..., : self._sizes.jumps]
        low, high = scan.gather(-1, steps), scan.gather(-1, steps + 1)
        for _ in range(_FINAL_ROUNDS if self._weights.dtype == torch.float64 else _ROUNDS):
            places = _divided(low, high, _ZOOM)
            changes = payoffs(places.flatten(-2)).unflatten(-2, places.shape[-2:]).diff(dim=-2)
            step = (changes - changes.mean(-2, keepdim=True)).abs_().sum(-1).argmax(-1, keepdim=True)
            low, high = places.gather(-1, step)[..., 0], places.gather(-1, step + 1)[..., 0]
        return (low + high) / 2

    def table(self, edges: Tensor) -> tuple[Tensor, Tensor]:
        """The nodes [L, C, P, K], and their probabilities under each point, [L, C, P, K, M]."""
        low, span = edges[..., :-1, None], edges.diff()[..., None]
        if self._whole:  # Each node stands for a run of counts.
            ends = (span * torch.arange(len(_NODES) + 1).to(span) / len(_NODES)).round()
            places, widths = low + (ends[..., 1:] + ends[..., :-1]) / 2, ends.diff()
        else:
            places = low + span * span.new_tensor(_NODES)
            widths = span * span.new_tensor(_WEIGHTS) * self._radius[..., None] * places.cosh()
        nodes, weights = self._readings(places.flatten(-2)), self._weights
        logs = log_likelihoods(self._outcome, nodes.flatten(2)[..., None]).to(weights).unflatten(2, widths.shape[2:])
        logs = (logs + widths.clamp(min=TINY).log().to(weights)[..., None]).expand(*widths.shape, weights.shape[1])
        peak = logs.amax((3, 4), keepdim=True)
        chances = weights_of(logs - peak)
        total = chances.sum((3, 4), keepdim=True)
        chances = chances.div_(total)
        found = (total * peak.clamp(max=1).exp()).flatten(3)
        missed = ((found - 1).abs() * weights[:, None, None]).sum(-1)
        if (is_coarse := missed > _MOST_MISSED).any() and (masses := self._masses(edges)) is not None:
            exact = logs.softmax(4) * masses.to(weights)[:, :, :, :, None]
            chances = exact.where(is_coarse[..., None, None, None], chances)
        return nodes, chances.flatten(3, 4)

    def _masses(self, edges: Tensor) -> Tensor | None:
        """Each panel's probability under each point, [L, C, P, E - 1, M]. None without a distribution function."""
        inner = edges[..., 1:-1] if self._whole else self._readings(edges[..., 1:-1])
        try:
            below = log_tail(self._outcome, "<=", inner.flatten(2)[..., None].to(self._dtype)).exp()
        except StopwiseError:
            return None
        below = below.unflatten(2, inner.shape[2:])
        zeros = torch.zeros_like(below[:, :, :, :1])
        return below.diff(dim=3, prepend=zeros, append=zeros + 1).clamp_(min=0)


def _divided(low: Tensor, high: Tensor, parts: int) -> Tensor:
    """Evenly spaced places [..., parts + 1] from each low end to its high end."""
    return low[..., None].lerp(high[..., None], torch.linspace(0, 1, parts + 1).to(low))
