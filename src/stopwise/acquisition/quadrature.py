"""Quadrature over the readings of one outcome.

K nodes stand for all the readings that the outcome might give. The result is a table of each node's probability under
each of M parameter points, for C designs in each of L episodes: [L, C, K, M]. Each column adds up to 1.

- An outcome with few likely values has a node for each, so the sum is exact.
- The mass at a censoring limit has a node of its own.
- Other nodes reach into the predictive distribution's tails, and are weighted by the trapezoid rule.

Where the noise is narrower than the nodes' spacing, a node stands for the readings nearest to it.
"""

import functools
import math

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Beta, Binomial, Distribution, Gamma, Normal, Poisson, StudentT

from stopwise._utils.randomness import even_points, lattice_points
from stopwise.acquisition.points import Points, sources
from stopwise.beliefs.base import weights_of
from stopwise.model.outcomes.censoring import Censored
from stopwise.model.outcomes.densities import (
    HALF_LOG_TWO_PI,
    IMPOSSIBLE,
    compact,
    declared_bounds,
    declared_support,
    innermost,
    is_discrete,
    log_density,
    private_copy,
)
from stopwise.model.outcomes.quantiles import log_tail, quantile

GAUSSIAN_ENTROPY = 0.5 + HALF_LOG_TWO_PI
TINY = 1e-30
POOL_PER_NODE = 4  # The nodes are quantiles of a pool of simulated readings, with this many for each node.
# The pool's noise is widened, in a small pool and a large one, so that nodes reach rare but decisive readings.
_WIDER_NOISE = 1.5, 2.2
_LARGE_POOL = 96
_FURTHEST_SCORE = 5.0  # The largest normal score whose level single precision can still tell from 1.
_LAST_DIGITS = 8  # A proportion stays this many roundings under 1, where its density may be infinite.
_NARROWEST = 0.5  # The least sd that the trapezoid rule resolves, in spacings of the nodes.
_WIDEST = 3.0  # A node stands for at most this many times its shorter spacing, since clusters have no readings between.
_SPARE_COUNTS = 2  # Counts added beyond the pool's, since one may be too rare for the pool and still be informative.
_ENOUGH_MASS = 0.8  # If the nodes find this much of a point's distribution, the rest is put down to rounding.
_UNRESOLVED, _RESOLVED = 0.9, 1.3  # A column's entropy, in nats, at which the nodes are too coarse and fine enough.
_BARELY_COARSE = 1e-3  # A column's weight of being too coarse, below which no correction is computed.
_REACH_PER_LOG_NODE, _FURTHEST_REACH = 1.35, 6.0  # How far even nodes reach beyond the furthest mean, in sds.
_NEGLIGIBLE = {torch.float32: 1e-9, torch.float64: 1e-13}  # A point or a node with less weight is ignored.
_FAR = 1e15  # The most sds whose square single precision still holds.
_LARGEST_EXPONENT, _LEAST_LOG2 = 40, -60  # Bounds that keep an exponential finite, and free of slow denormal numbers.
_SHARPENING = 4.0  # The nodes beside a missed peak share its mass by this power of the density.
_SMOOTHING_STEPS = 7  # The neighbouring quantiles that are averaged to give one node.
# The five-point Gauss-Hermite rule for a standard normal variable.
_HERMITE_SCORES = -2.857, -1.3556, 0.0, 1.3556, 2.857
_HERMITE_WEIGHTS = 0.011257, 0.222076, 0.533334, 0.222076, 0.011257


class Table:
    """The probabilities `chances` [L, C, K, M] of K nodes. In this base class, the nodes are all possible readings."""

    def __init__(self, chances: Tensor) -> None:
        self.chances = chances

    @property
    def size(self) -> int:
        return self.chances.shape[-2]

    def sums(self, columns: Tensor) -> Tensor:
        """Σ over the points of chance × column, [L, C, K, F], for columns [L, M, F]."""
        return (self.chances.flatten(1, 2) @ columns).unflatten(1, self.chances.shape[1:3])

    def predictive(self, points: Points) -> Tensor:
        """Each node's probability [L, C, K]."""
        return self.chances.mean(-1) if points.even else self.sums(points.weights[..., None])[..., 0]

    def trim(self, points: Points) -> None:
        """Drop the nodes that have next to no probability."""
        kept = self.predictive(points).amax((0, 1)) > _NEGLIGIBLE[self.chances.dtype]
        _ = self.entropy, self.unresolved  # Both are cached while the table still matches its nodes.
        self.chances = self.chances[:, :, kept]

    @functools.cached_property
    def entropy(self) -> Tensor:
        """The entropy of the node under each point, [L, C, M or 1]."""
        return entropy_of(self.chances, -2)

    @functools.cached_property
    def unresolved(self) -> Tensor | None:
        """The information that is lost by rounding a reading to its node, in nats, [L, C, M]. None if none is."""
        return None


def entropy_of(chances: Tensor, dim: int) -> Tensor:
    return -chances.clamp(min=TINY).log_().mul_(chances).sum(dim)


class BernoulliTable(Table):
    """The table of a yes/no outcome, of which only the probabilities of a yes are stored."""

    size = 2

    def __init__(self, outcome: Bernoulli, shape: torch.Size, dtype: torch.dtype) -> None:
        self._yes = outcome.probs.to(dtype).expand(shape)[:, :, 0]

    @functools.cached_property
    def chances(self) -> Tensor:  # type: ignore[override]
        return torch.stack([1 - self._yes, self._yes], 2)

    def sums(self, columns: Tensor) -> Tensor:
        return torch.stack([(1 - self._yes) @ columns, self._yes @ columns], 2)

    def predictive(self, points: Points) -> Tensor:
        yes = self._yes.mean(-1) if points.even else (self._yes @ points.weights[..., None])[..., 0]
        return torch.stack([1 - yes, yes], 2)

    @functools.cached_property
    def entropy(self) -> Tensor:
        yes, no = self._yes.clamp(min=TINY), (1 - self._yes).clamp_(min=TINY)
        return yes.log().mul_(yes).addcmul_(no, no.log()).neg_()


def listed_table(outcome: Distribution, values: Tensor, shape: torch.Size, dtype: torch.dtype) -> Table:
    """The exact table of an outcome that takes only these values [K]."""
    chances = weights_of(log_likelihoods(outcome, values[:, None]).to(dtype))
    return Table(chances.expand(*shape[:2], len(values), shape[3]))


def has_nodes(outcome: Distribution) -> bool:
    """Whether it is one whole number, or one number with a density. A user's own class may hide an atom."""
    base = outcome.base_dist if type(outcome) is Censored else outcome
    if outcome.event_shape or is_discrete(base) != declared_support(base).is_discrete:
        return False
    return is_discrete(base) or type(innermost(base)).__module__.startswith("torch.")


def table_on_nodes(
    outcome: Distribution, source: Distribution, shape: torch.Size, count: int, pool_size: int, dtype: torch.dtype
) -> Table:
    """The trapezoid rule on `count` quantiles of the predictive distribution.

    `source` is the outcome under `pool_size` of the points. Raises NotImplementedError if it has no quantiles.
    """
    scores = _pool_scores(pool_size).to(_like(source)).expand(*shape[:3], -1)
    if type(outcome) is Censored and type(source) is Censored:
        return _CensoredTable(outcome, source, scores, shape, count, dtype)
    pool = rough_quantiles(source, scores)[:, :, 0].sort(-1).values
    return _TrapezoidTable(outcome, _nodes(outcome, pool, count), shape, dtype)


def _like(distribution: Distribution) -> Tensor:
    """A tensor of the precision that the distribution computes in."""
    parts = vars(distribution).values()
    inner = [_like(each) for each in parts if isinstance(each, Distribution)]
    own = [each for each in parts if isinstance(each, Tensor) and each.is_floating_point()]
    return max(inner or own, key=torch.Tensor.element_size, default=torch.zeros((), dtype=torch.float32))


@functools.cache
def _pool_scores(count: int) -> Tensor:
    scores = _WIDER_NOISE[count >= _LARGE_POOL] * torch.special.ndtri(lattice_points(count, 2)[:, 1])
    return scores.clamp(-_FURTHEST_SCORE, _FURTHEST_SCORE)


def rough_quantiles(outcome: Distribution, scores: Tensor) -> Tensor:
    """Readings at about these normal scores. They only place the nodes, so a quick formula will do."""
    if type(outcome) is Normal:
        return outcome.loc + outcome.scale * scores
    if type(outcome) is Poisson or type(outcome) is Binomial:  # Cornish-Fisher
        skew = 1 - 2 * outcome.probs if isinstance(outcome, Binomial) else 1
        return outcome.mean + outcome.stddev * scores + skew * (scores.square() - 1) / 6
    if type(outcome) is StudentT:
        growth = (scores.square() / outcome.df).clamp(max=_LARGEST_EXPONENT).expm1()
        return outcome.loc + outcome.scale * scores.sign() * (outcome.df * growth).sqrt()
    if isinstance(outcome, Gamma):
        return (_gamma_quantiles(outcome.concentration, scores) / outcome.rate).clamp(min=TINY)
    if type(outcome) is Beta:
        yes, no = _gamma_quantiles(outcome.concentration1, scores), _gamma_quantiles(outcome.concentration0, -scores)
        return (yes / (yes + no)).clamp(TINY, 1 - _LAST_DIGITS * torch.finfo(scores.dtype).eps)
    return quantile(outcome, torch.special.ndtr(scores))


def _gamma_quantiles(shape: Tensor, scores: Tensor) -> Tensor:
    """Approximate quantiles, by Wilson and Hilferty's formula and the power law of the lower tail."""
    cubic = shape * (1 - 1 / (9 * shape) + scores / (3 * shape.sqrt())) ** 3
    return torch.maximum(cubic, ((torch.special.log_ndtr(scores) + (shape + 1).lgamma()) / shape).exp())


@functools.cache
def _smoother(size: int, count: int) -> Tensor:
    """Weights [size, count] that turn a sorted pool into its quantiles at evenly spaced normal scores.

    Each is averaged over its neighbourhood, so that the gaps between the nodes change gently.
    """
    scores = torch.special.ndtri(even_points(size, 1)[:, 0])
    spacing = float(scores[-1] - scores[0]) / (count - 1)
    weights, columns = torch.zeros(size, count, dtype=torch.float64), torch.arange(count)
    for offset in torch.linspace(-1, 1, _SMOOTHING_STEPS + 2, dtype=torch.float64)[1:-1]:
        wanted = (scores[0] + spacing * (columns + offset)).clamp(scores[0], scores[-1])
        below, share = _bracket(scores, wanted)
        weights[below, columns] += (1 - offset.abs()) * (1 - share)
        weights[below + 1, columns] += (1 - offset.abs()) * share
    return weights / weights.sum(0)


def _bracket(rising: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """For each value, the entry of `rising` below it, and its share of the way to the next."""
    below = (torch.searchsorted(rising.contiguous(), values.contiguous()) - 1).clamp_(0, rising.shape[-1] - 2)
    low, high = rising.gather(-1, below), rising.gather(-1, below + 1)
    return below, ((values - low) / (high - low)).nan_to_num_(0).clamp_(0, 1)


def _interpolated(rising: Tensor, heights: Tensor, values: Tensor) -> Tensor:
    below, share = _bracket(rising, values)
    return heights.gather(-1, below).lerp(heights.gather(-1, below + 1), share.to(heights))


def _quantile_nodes(pool: Tensor, count: int) -> Tensor:
    largest = torch.finfo(pool.dtype).max / 4
    return (pool.nan_to_num(0).clamp_(-largest, largest) @ _smoother(pool.shape[-1], count).to(pool)).cummax(-1).values


def _nodes(outcome: Distribution, pool: Tensor, count: int, lowest: Tensor | None = None) -> Tensor:
    """Rising readings [..., K] from a sorted pool. Counts are distinct, and consecutive if K of them cover it."""
    nodes = _quantile_nodes(pool, count)
    if not is_discrete(outcome):
        return nodes
    lowest = declared_bounds(outcome)[0].min() if lowest is None else lowest
    nodes, steps = nodes.double().round(), torch.arange(count, device=pool.device)
    first, last = pool[..., :1].round() - _SPARE_COUNTS, pool[..., -1:].round() + _SPARE_COUNTS
    first = torch.maximum(first.double(), lowest.to(nodes))
    starts = torch.maximum(nodes - _SPARE_COUNTS - steps, first).cummax(-1).values
    return starts.where(last - first >= count, first) + steps


def _widths(nodes: Tensor, whole: bool) -> Tensor:
    """The range of readings that each node stands for."""
    gaps = nodes.diff()
    below, above = torch.cat([gaps[..., :1], gaps], -1), torch.cat([gaps, gaps[..., -1:]], -1)
    if whole:
        below[..., 0] = 1
    return torch.minimum((below + above) / 2, _WIDEST * torch.minimum(below, above)).clamp_(min=TINY)


def log_likelihoods(outcome: Distribution, readings: Tensor) -> Tensor:
    """The log likelihoods of readings [..., K, 1]. Counts use double precision, which holds for millions."""
    if type(outcome) in (Poisson, Binomial):
        return log_density(private_copy(outcome, double=True), readings.double())
    return log_density(outcome, readings.to(_like(outcome))).nan_to_num(IMPOSSIBLE, IMPOSSIBLE, IMPOSSIBLE)


class _TrapezoidTable(Table):
    """The trapezoid rule on any rising nodes [L, C, K].

    For a part of the distribution, `log_total` [L, C, 1, M] is its probability and `inside` [L, C, K] marks its nodes.
    """

    def __init__(
        self,
        outcome: Distribution,
        nodes: Tensor,
        shape: torch.Size,
        dtype: torch.dtype,
        log_total: Tensor | None = None,
        inside: Tensor | None = None,
    ) -> None:
        self._outcome, self._shape, self._whole = outcome, shape, is_discrete(outcome)
        log_widths = _widths(nodes, self._whole).log()
        self._log_widths = log_widths.to(dtype)
        if type(outcome) is Normal:  # It is widened to the nodes' spacing, to keep the table smooth in the design.
            spacing = _interpolated(nodes, log_widths, outcome.loc.expand(shape)[:, :, 0].to(nodes)).exp()
            sd = torch.maximum(outcome.scale, _NARROWEST * spacing[:, :, None])
            outcome = Normal(outcome.loc, sd, validate_args=False)
        log_densities = log_likelihoods(outcome, nodes[..., None]).expand(*nodes.shape, shape[3])
        log_chances = log_densities + log_widths[..., None]
        if log_total is not None and inside is not None:
            log_chances = (log_chances - log_total).masked_fill_(~inside[..., None], -math.inf)
        chances = weights_of(log_chances.to(dtype).clamp_(max=-math.log(TINY)))
        found = chances.sum(2, keepdim=True)
        self.chances = chances.div_(found.clamp(min=_ENOUGH_MASS))
        if (found < _ENOUGH_MASS).any():  # The peak fell between two nodes. The tails are right as they are.
            missed = (1 - found / _ENOUGH_MASS).clamp_(min=0)
            self.chances.addcmul_(missed, self._nearest(nodes, log_densities, inside).to(dtype))

    def _nearest(self, nodes: Tensor, log_densities: Tensor, inside: Tensor | None) -> Tensor:
        """Each point's shares of the nodes beside its peak, [L, C, K, M]."""
        best = log_densities.amax(2, keepdim=True)
        closeness = _SHARPENING * (log_densities - best)
        if (lost := (best == IMPOSSIBLE) | best.isinf()).any():  # Bounded noise may reach no node.
            middle = rough_quantiles(self._outcome, nodes.new_zeros(self._shape).to(_like(self._outcome)))
            distance = (nodes[..., None] - middle).abs()
            closeness = closeness.where(~lost, (distance > distance.amin(2, keepdim=True)) * IMPOSSIBLE)
        if inside is not None:
            closeness = closeness.masked_fill(~inside[..., None], -math.inf)
        return closeness.nan_to_num(IMPOSSIBLE, 0, IMPOSSIBLE).softmax(2)

    @functools.cached_property
    def unresolved(self) -> Tensor | None:
        coarse = ((_RESOLVED - self.entropy) / (_RESOLVED - _UNRESOLVED)).clamp_(0, 1)
        if self._whole:  # A node between consecutive counts is a single count, and loses nothing.
            coarse *= ((self._log_widths > 0).to(coarse)[:, :, None] @ self.chances)[:, :, 0]
        if not (coarse > _BARELY_COARSE).any():
            return None
        shown = self.entropy + (self._log_widths[:, :, None] @ self.chances)[:, :, 0]
        return coarse * (shown - self._noise_entropy().to(shown)).nan_to_num_(0, 0, 0).clamp_(min=0)

    def _noise_entropy(self) -> Tensor:
        """The reading's entropy under each point, [L, C, M]: in closed form, or else by Gauss-Hermite quadrature."""
        outcome, like = self._outcome, _like(self._outcome)
        if not self._whole:
            try:
                return outcome.entropy().expand(self._shape)[:, :, 0]
            except NotImplementedError:
                pass
        total = torch.zeros(())
        for score, weight in zip(_HERMITE_SCORES, _HERMITE_WEIGHTS, strict=True):
            readings = rough_quantiles(outcome, like.new_full(self._shape, score))
            readings = readings.round().clamp(min=0) if self._whole else readings
            total = total - weight * log_likelihoods(outcome, readings)[:, :, 0]
        return total


class _CensoredTable(Table):
    """A node for the mass at each limit, and the trapezoid rule between them."""

    def __init__(
        self, outcome: Censored, source: Censored, scores: Tensor, shape: torch.Size, count: int, dtype: torch.dtype
    ) -> None:
        base, whole = outcome.base_dist, int(is_discrete(outcome.base_dist))
        low, high = (
            compact(end.expand(shape))[..., :1].expand(*shape[:3], 1)[:, :, 0] for end in (outcome.low, outcome.high)
        )
        pool = self._pool(source, scores).clamp(low + whole, torch.maximum(low + whole, high - whole))
        nodes = _nodes(base, pool, count, torch.maximum(low.floor() + 1, declared_bounds(base)[0].min()))
        below, above = masses_at_limits(outcome, shape)
        between = (1 - below - above).clamp_(min=TINY)
        inside = nodes < high if whole else torch.ones_like(nodes, dtype=torch.bool)
        self._between = between.to(dtype)
        self._interior = _TrapezoidTable(
            base, nodes.to(scores) if not whole else nodes, shape, dtype, between.log(), inside
        )
        self.chances = torch.cat([below.to(dtype), self._between * self._interior.chances, above.to(dtype)], 2)

    @staticmethod
    def _pool(source: Censored, scores: Tensor) -> Tensor:
        """Sorted readings between the limits, mostly from the points that are likely to give any."""
        below, above = masses_at_limits(source, scores.shape)
        between = (1 - below - above).clamp_(min=TINY)
        levels = below + between * torch.special.ndtr(scores.double())
        inner = torch.special.ndtri(levels).clamp(-_FURTHEST_SCORE, _FURTHEST_SCORE)
        pool, order = rough_quantiles(source.base_dist, inner.to(scores))[:, :, 0].double().sort(-1)
        weights = between[:, :, 0].sqrt().gather(-1, order)
        middles = weights.cumsum(-1) - weights / 2
        even = torch.linspace(0, 1, pool.shape[-1]).to(pool)
        return _interpolated(middles, pool, middles[..., :1].lerp(middles[..., -1:], even))

    @functools.cached_property
    def unresolved(self) -> Tensor | None:
        return None if self._interior.unresolved is None else self._between[:, :, 0] * self._interior.unresolved


def masses_at_limits(outcome: Censored, shape: torch.Size) -> list[Tensor]:
    """The probabilities of a reading at the lower and at the upper limit, in double precision."""
    masses = []
    for side, end in ("<=", outcome.low), (">=", outcome.high):
        end = compact(end.expand(shape))
        mass = log_tail(outcome.base_dist, side, end).exp() if end.isfinite().any() else end
        masses.append(mass.where(end.isfinite(), 0).expand(shape))
    return masses


class GaussianTable(Table):
    """The trapezoid rule for a Gaussian outcome. Evenly spaced nodes make the table one matrix product."""

    def __init__(self, outcome: Normal, shape: torch.Size, count: int, points: Points) -> None:
        mean, sd = outcome.loc.expand(shape)[:, :, 0], compact(outcome.scale.expand(shape))[:, :, 0]
        dtype, reach = points.weights.dtype, min(_FURTHEST_REACH, _REACH_PER_LOG_NODE * math.log(count))
        if not points.even:  # A point of negligible weight must not stretch the nodes.
            counts, likeliest = (points.weights > _NEGLIGIBLE[dtype])[:, None], points.weights.argmax(1)[:, None, None]
            mean = mean.where(counts, mean.take_along_dim(likeliest, 2))
            sd = sd if sd.shape[2] == 1 else sd.where(counts, sd.expand_as(mean).take_along_dim(likeliest, 2))
        low = (mean - reach * sd).amin(-1, keepdim=True)
        spacing = ((mean + reach * sd).amax(-1, keepdim=True) - low) / count
        self._width = width = (sd / spacing).to(dtype)
        self._coarse = ~(width.amin(-1) >= _NARROWEST)
        self._uneven: Tensor | None = None
        position, self.unresolved = ((mean - low) / spacing).to(dtype), None
        if (coarse := int(self._coarse.sum())) <= self._coarse.numel() // 4:
            self.chances = _on_even_nodes(position, width, count)
        else:  # So many designs need uneven nodes that it pays to leave them out here.
            even, self.chances = ~self._coarse, width.new_empty(*shape[:2], count, shape[3])
            self.chances[even] = _on_even_nodes(position[even][None], width[even][None], count)[0]
        if coarse:
            picks = sources(points, POOL_PER_NODE * count)[:, None].expand(*shape[:2], -1)[self._coarse]
            self._uneven, unresolved = _on_quantiles(
                mean[self._coarse], sd.expand_as(mean)[self._coarse], picks, count, dtype
            )
            self.chances[self._coarse] = self._uneven
            self.unresolved = width.new_zeros(mean.shape).index_put_((self._coarse,), unresolved)

    @functools.cached_property
    def entropy(self) -> Tensor:
        entropy = self._width.log() + GAUSSIAN_ENTROPY
        if self._uneven is None:
            return entropy
        entropy = entropy.expand(*self._coarse.shape, self._uneven.shape[2])
        return entropy.index_put((self._coarse,), entropy_of(self._uneven, 1))

    def predictive(self, points: Points) -> Tensor:
        by_node = self.chances.movedim(2, 0)  # This is the order in memory.
        mass = (by_node.sum(-1) if points.even else (by_node * points.weights[:, None]).sum(-1)).movedim(0, 2)
        return mass / mass.sum(-1, keepdim=True)


def _on_even_nodes(position: Tensor, width: Tensor, count: int) -> Tensor:
    """The table of Gaussians [L, C, M] whose means and sds are in nodes' spacings."""
    position = position - count / 2
    sharpness = (2 * math.log(2)) ** -0.5 / width.clamp(min=_NARROWEST)
    steepness = sharpness.square()
    slope = steepness * position
    height = torch.addcmul((sharpness * math.sqrt(math.log(2) / math.pi)).log2(), slope, position, value=-1)
    terms = torch.stack([height, slope, steepness.expand_as(slope)]).flatten(1)
    return (_powers(count).to(terms) @ terms).clamp_(min=_LEAST_LOG2).exp2_().view(count, *position.shape).movedim(0, 2)


@functools.cache
def _powers(count: int) -> Tensor:
    """The powers of the nodes, [K, 3]. A Gaussian's log density is a quadratic in them."""
    nodes = torch.arange(0.5, count, dtype=torch.float64) - count / 2
    return torch.stack([torch.ones_like(nodes), 2 * nodes, -nodes.square()], 1)


def _on_quantiles(mean: Tensor, sd: Tensor, picks: Tensor, count: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The table [N, K, M] of Gaussians [N, M] that even nodes are too coarse for, and its unresolved nats.

    Each is widened to the nodes' spacing around it, so that the table stays smooth in the design.
    """
    unit = sd.gather(1, picks).mean(1, keepdim=True)
    mean, sd = ((mean - mean.gather(1, picks[:, picks.shape[1] // 2, None])) / unit).to(dtype), (sd / unit).to(dtype)
    pool = torch.addcmul(mean.gather(1, picks), sd.gather(1, picks), _pool_scores(picks.shape[1]).to(mean))
    nodes = _quantile_nodes(pool.sort(-1).values, count)
    log_widths = _widths(nodes, whole=False).log()
    widened = torch.maximum(sd, _NARROWEST * _interpolated(nodes, log_widths, mean).exp())
    distance = (nodes[..., None] - mean[:, None]).div_(widened[:, None]).clamp_(-_FAR, _FAR)
    log_chances = torch.addcmul(log_widths[..., None], distance, distance, value=-0.5, out=distance)
    chances = weights_of(log_chances.sub_(log_chances.amax(1, keepdim=True)))
    return chances.div_(chances.sum(1, keepdim=True)), (widened / sd).log()
