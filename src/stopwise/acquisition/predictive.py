"""The predictive distribution of an experiment's reading, as weighted nodes.

Outcomes are independent given the parameters, so a few of them combine as a product of their own tables, which is
never formed whole. Outcomes that are many, or tied together, get quasi-Monte Carlo nodes instead.

The model is called with theta [B, 1, 1, M], designs [B, C, 1, 1, d] and readings [B, C, K, 1, n].
"""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.distributions import (
    Bernoulli,
    Distribution,
    Independent,
    Normal,
)

from stopwise._utils.randomness import lattice_points, seeded
from stopwise.acquisition.points import SOURCE_POWER, Points, sources
from stopwise.acquisition.quadrature import (
    POOL_PER_NODE,
    TINY,
    BernoulliTable,
    GaussianTable,
    Table,
    has_nodes,
    listed_table,
    table_on_nodes,
)
from stopwise.beliefs.base import blocks, weights_of
from stopwise.model.model import Model
from stopwise.model.outcomes.censoring import Censored, exact_quantile
from stopwise.model.outcomes.densities import IMPOSSIBLE, compact, is_discrete, is_mapped, sample, unwrap
from stopwise.model.outcomes.quantiles import few_values, quantile
from stopwise.model.problem import Values

MOST_CROSSED = 3  # The most outcomes whose nodes are combined in a product rule.
_MOST_LISTED = 32  # An outcome with at most this many values is always summed exactly.
_NODE_SHARES = {1: 1.0, 2: 0.7, 3: 0.4}  # Each outcome's share of the nodes, by the number of outcomes that need any.
# The most nodes for each outcome at `_FINEST_NODES`. With fewer the limit falls, so that refining always adds nodes.
_MOST_NODES = {1: math.inf, 2: 200, 3: 48}
_FINEST_NODES = 512
# From this many nodes, designs are estimated one at a time, so a table can be trimmed without affecting another design.
_NODES_FOR_ONE_DESIGN = 128
# Each further outcome gets this many times fewer nodes. Otherwise a decision's kink could run along a line of nodes.
_STAGGER = 1.06
_FEWEST_NODES = 8
_CELLS_PER_NODE = 16  # The combinations of listed values that are summed exactly, for each node of the budget.
_FEWER_CELLS = 4  # That number is divided by this for each outcome that needs nodes.
_JOINT_PER_NODE, _MANY_JOINT_PER_NODE = 2, 8  # Quasi-Monte Carlo readings for each node, below and from `_MANY_NODES`.
_MANY_NODES = 32
_WIDER_JOINT_NOISE = 0.8  # The extra sd of such readings when they are many. It shrinks with the number of outcomes.
_LEAST_LEVEL = 1e-7  # The closest that a quantile level comes to 0 or 1.
_LARGEST_TABLE = 2**25
_BLOCK_NUMBERS = 2**22


@dataclass(frozen=True)
class Prospect:
    """The model's inputs for C prospective experiments in each of B episodes, under M draws from each posterior."""

    model: Model
    theta: Values
    designs: Tensor
    physical: Tensor  # [B, 1, 1, 1, s]
    stage: int

    @property
    def shape(self) -> torch.Size:
        """[B, C, 1, M]."""
        return torch.Size([*self.designs.shape[:3], next(iter(self.theta.values())).shape[3]])

    def outcomes(self) -> Mapping[str, Distribution]:
        return self.model.predict(self.theta, self.designs, self.physical, self.stage)

    def log_likelihoods(self, outcomes: Mapping[str, Distribution], readings: Tensor) -> Tensor:
        """The log likelihood of each reading under each draw, [B, C, K, M]."""
        density = self.model.log_density(outcomes, readings).float().nan_to_num_(IMPOSSIBLE, 0, IMPOSSIBLE)
        return density.expand(*self.shape[:2], readings.shape[-3], self.shape[3])

    def under(self, picks: Tensor) -> "Prospect":
        """The same experiments under some of the draws, [B or 1, S]."""
        episodes = torch.arange(len(self.designs), device=self.designs.device)[:, None]
        theta = {name: value[episodes, 0, 0, picks][:, None, None] for name, value in self.theta.items()}
        return replace(self, theta=theta)

    def readings(
        self, picks: Tensor, levels: Tensor | None = None, invert: Callable[[Distribution, Tensor], Tensor] = quantile
    ) -> Tensor:
        """One reading under each of the draws `picks` [K] or [B, K], at quantile `levels` [K, n], by default even."""
        model, shape = self.model, torch.Size([*self.shape[:2], picks.shape[-1], 1])
        theta = {name: value.transpose(2, 3) for name, value in self.under(picks).theta.items()}
        if levels is None:
            levels = lattice_points(shape[2], len(model.outcome_names) + 1)[:, 1:]
        by_name = model.readings(levels[:, None].to(self.designs).expand(*shape, -1))
        outcomes = model.predict(theta, self.designs, self.physical, self.stage)
        try:
            parts = [invert(outcomes[name], each) for name, each in by_name.items()]
        except NotImplementedError:  # The outcome can only be sampled. Every episode gets the same random numbers.
            rows = [self._sampled(theta, row, shape) for row in range(shape[0])]
            parts = [torch.cat(each) for each in zip(*rows, strict=True)]
        return torch.cat([part.reshape(*shape, -1).to(self.designs) for part in parts], -1)

    def has_quantiles(self) -> bool:
        """Whether every outcome has a quantile function, so that `readings` can follow its levels."""
        outcomes = self.under(torch.zeros(1, 1, dtype=torch.long)).outcomes()
        try:
            for each in outcomes.values():
                quantile(each, self.designs.new_full((*self.shape[:3], 1, *each.event_shape), 0.5))
        except NotImplementedError:
            return False
        return True

    def _sampled(self, theta: Values, row: int, shape: torch.Size) -> list[Tensor]:
        own = {name: value[row, None] for name, value in theta.items()}
        outcomes = self.model.predict(own, self.designs[row, None], self.physical[row, None], self.stage)
        with seeded("lookahead", device=self.designs.device):
            return [sample(each, torch.Size([1, *shape[1:]])) for each in outcomes.values()]


class Predictive:
    """The product of the outcomes' tables. Its K nodes are all the combinations of theirs."""

    def __init__(self, tables: list[Table]) -> None:
        self.tables = sorted(tables, key=lambda table: table.size)

    def sums(self, columns: Tensor) -> Tensor:
        """Σ over the points of chance × column, [L, C, K, F], for columns [L, M, F]."""
        if len(self.tables) == 1:
            return self.tables[0].sums(columns)
        return _contracted([table.chances for table in self.tables], columns[:, None])

    def chances(self, points: Points) -> Tensor:
        """The predictive probability of each node, [L, C, K]."""
        if len(self.tables) == 1:
            return self.tables[0].predictive(points)
        return self.sums(points.weights[..., None])[..., 0]

    def by_group(self, weights: Tensor) -> Tensor:
        """The joint probabilities [L, C, G, K] of the groups and the nodes, for the points' weights [L, G, m]."""
        factors = [table.chances.unflatten(3, weights.shape[1:]).transpose(2, 3) for table in self.tables]
        if len(factors) == 1:
            return (factors[0] * weights[:, None, :, None]).sum(-1)
        return _contracted(factors, weights[:, None, :, :, None])[..., 0]

    def unresolved(self, weights: Tensor) -> list[Tensor]:
        """The mean information [L, C] that the nodes are too coarse to resolve, for each outcome that has any."""
        return [(each.unresolved * weights[:, None]).sum(-1) for each in self.tables if each.unresolved is not None]


def _contracted(factors: list[Tensor], columns: Tensor) -> Tensor:
    """Σ over M of the factors' [..., K, M] outer product times the columns [..., M, F], [..., ΠK, F]."""
    *others, last = factors
    width = last.shape[:-2].numel() * columns.shape[-1] * math.prod(each.shape[-2] for each in others)
    total = torch.zeros(())
    for some in blocks(last.shape[-1], width, _BLOCK_NUMBERS):
        product = columns[..., some, :].mT
        for factor in others:
            product = (factor[..., None, some] * product[..., None, :, :]).flatten(-3, -2)
        total = total + last[..., some] @ product.mT
    return total.flatten(-2).unflatten(-1, (-1, columns.shape[-1]))


def product_rule(
    prospect: Prospect, outcomes: Mapping[str, Distribution], points: Points, nodes: int
) -> Predictive | None:
    """The product of the outcomes' quadratures. None if they are too many, tied together, or known only by sampling."""
    shape, dtype = prospect.shape, points.weights.dtype
    if (parts := scalar_outcomes(outcomes)) is None:
        return None
    # An outcome that ignores the parameters tells nothing.
    informative = [at for at, each in enumerate(parts) if each.batch_shape[-1:].numel() > 1] or [0]
    tables: list[Table] = [
        BernoulliTable(each, shape, dtype) for at in informative if type(each := parts[at]) is Bernoulli
    ]
    unlisted = []
    for at in (each for each in informative if type(parts[each]) is not Bernoulli):
        if (values := few_values(parts[at], max(_MOST_LISTED, nodes))) is None:
            unlisted.append(at)
        else:
            tables.append(listed_table(parts[at], values.to(prospect.designs), shape, dtype))
    most_cells = max(_MOST_LISTED, _CELLS_PER_NODE * nodes // _FEWER_CELLS ** len(unlisted))
    if len(unlisted) > MOST_CROSSED or math.prod(table.size for table in tables) > most_cells:
        return None
    if not all(has_nodes(parts[at]) for at in unlisted):
        return None
    try:
        return Predictive(tables + _on_nodes(prospect, parts, unlisted, points, nodes) if unlisted else tables)
    except NotImplementedError:
        return None


def _on_nodes(
    prospect: Prospect, parts: list[Distribution], which: list[int], points: Points, nodes: int
) -> list[Table]:
    """Tables for some of the outcomes, which share a budget of combinations. Small counts leave more to others."""
    most = _MOST_NODES[len(which)] * (nodes / _FINEST_NODES) ** (1 / 3)
    cells = min(max(min(_FEWEST_NODES, nodes), _NODE_SHARES[len(which)] * nodes), most) ** len(which)
    tables: list[Table] = []
    trims = nodes >= _NODES_FOR_ONE_DESIGN
    for at in sorted(which, key=lambda at: _typical_count(parts[at])) if trims else which:
        left = len(which) - len(tables)
        count = min(round(cells ** (1 / left) / _STAGGER ** (left - 1)), max(nodes, _FEWEST_NODES))
        if type(outcome := parts[at]) is Normal:
            table: Table = GaussianTable(outcome, prospect.shape, count, points)
        else:
            picks = sources(points, POOL_PER_NODE * count)
            source = (scalar_outcomes(prospect.under(picks).outcomes()) or [])[at]
            table = table_on_nodes(outcome, source, prospect.shape, count, picks.shape[1], points.weights.dtype)
        if left > 1 and trims:
            table.trim(points)
        tables.append(table)
        cells /= table.size
    return tables


def _typical_count(outcome: Distribution) -> float:
    """The mean of a count, or infinity for a continuous outcome."""
    base = outcome.base_dist if isinstance(outcome, Censored) else outcome
    return float(base.mean.mean()) if is_discrete(base) else math.inf


def scalar_outcomes(outcomes: Mapping[str, Distribution], as_read: bool = False) -> list[Distribution] | None:
    """The outcomes as distributions of one number each, if they are independent.

    A shifted or scaled count becomes the count itself, unless the readings are wanted `as_read`.
    """
    try:
        return [part if as_read else _unmapped(part) for outcome in outcomes.values() for part in _entries(outcome)]
    except NotImplementedError:
        return None


def _unmapped(outcome: Distribution) -> Distribution:
    """A count that is shifted or scaled alike under every parameter tells what the count itself does."""
    if is_mapped(outcome) and is_discrete(outcome):
        base, transform = unwrap(outcome)
        if transform.bijective and transform(torch.zeros(())).shape[-1:].numel() == 1:
            return base
    return outcome


def _entries(outcome: Distribution) -> Iterator[Distribution]:
    """The outcome's scalar components. Raises NotImplementedError unless they are known to be independent."""
    if not outcome.event_shape:
        yield outcome
        return
    base = outcome.base_dist if type(outcome) is Independent else outcome
    members = vars(base).values()
    tensors = {name: each for name, each in vars(base).items() if isinstance(each, Tensor)}
    is_plain = type(base).__module__.startswith("torch.") and not any(
        isinstance(each, Distribution) for each in members
    )
    if base.event_shape or not is_plain or any(each.shape != base.batch_shape for each in tensors.values()):
        raise NotImplementedError
    for index in range(outcome.event_shape.numel()):
        entry = copy.copy(base)
        vars(entry).update(
            {name: each.flatten(-len(outcome.event_shape))[..., index] for name, each in tensors.items()}
        )
        entry._batch_shape = outcome.batch_shape
        yield entry


def joint_count(nodes: int, points: int) -> int:
    """How many quasi-Monte Carlo readings take the place of that many nodes."""
    return min((_JOINT_PER_NODE if nodes < _MANY_NODES else _MANY_JOINT_PER_NODE) * nodes, _LARGEST_TABLE // points)


class JointReadings:
    """Whole readings, simulated from the points at evenly spread quantile levels.

    Attributes:
        readings: [L, C, K, 1, n].
        picks: the point that gave each, [L or 1, K].
        masses: the share of the predictive distribution that each stands for, [L, 1, K].
        log_ratios: of each reading's likelihood under each point to its predictive density, [L, C, K, M].
    """

    def __init__(self, prospect: Prospect, outcomes: Mapping[str, Distribution], points: Points, nodes: int) -> None:
        weights, columns = points.weights, len(prospect.model.outcome_names)
        count, reaches_tails = joint_count(nodes, weights.shape[1]), nodes > _MANY_NODES
        power = SOURCE_POWER if reaches_tails else 1.0
        self.picks = sources(points, count, power)
        masses = weights.take_along_dim(self.picks, 1) ** (1 - power)
        levels = lattice_points(count, columns + 1)[:, 1:]
        if reaches_tails and prospect.has_quantiles():
            scores, width = torch.special.ndtri(levels), 1 + _WIDER_JOINT_NOISE / math.sqrt(columns)
            levels = torch.special.ndtr(width * scores).clamp(_LEAST_LEVEL, 1 - _LEAST_LEVEL)
            masses = masses * (0.5 * (1 - width**2) * scores.square().sum(1)).exp().to(masses)
        self.masses = (masses / masses.sum(1, keepdim=True))[:, None]
        self.readings = prospect.readings(self.picks, levels, exact_quantile)
        log_likelihoods = prospect.log_likelihoods(outcomes, self.readings).to(weights)
        log_weights = weights.clamp(min=TINY).log()[:, None, None]
        self.log_ratios = log_likelihoods - (log_likelihoods + log_weights).logsumexp(-1, keepdim=True)

    def predictive(self) -> Predictive:
        """The readings as a table. A point that is far from every reading gives its mass to the nearest."""
        log_chances = self.log_ratios + self.masses.clamp(min=TINY).log()[..., None]
        chances = weights_of(log_chances.sub_(log_chances.amax(2, keepdim=True)))
        return Predictive([Table(chances.div_(chances.sum(2, keepdim=True)))])


def gaussian_outcomes(prospect: Prospect, outcomes: Mapping[str, Distribution]) -> tuple[Tensor, Tensor] | None:
    """The means and sds [L, C, n, M], if the outcomes are all independent Gaussians."""
    means: list[Tensor] = []
    sds: list[Tensor] = []
    for outcome in outcomes.values():
        base = outcome.base_dist if type(outcome) is Independent else outcome
        if type(base) is not Normal:
            return None
        for parts, values in (means, base.loc), (sds, base.scale):
            parts.append(values.expand(prospect.shape + outcome.event_shape).reshape(*prospect.shape, -1)[:, :, 0].mT)
    return (means[0].contiguous(), compact(sds[0])) if len(means) == 1 else (torch.cat(means, 2), torch.cat(sds, 2))
