"""Importance samples of the exact posterior, which are free of a belief's errors.

They are weighted by the prior times the likelihood of the whole history. The belief only shapes the
proposal, so neither a coarse grid nor a few particles bias the result. The proposal is a Gaussian copula on the
belief's marginals, made wider, so that rare parameters have points of their own. For separate modes and curved ridges
there is a second proposal, a mixture of Gaussians.
"""

import math

import torch
from torch import Tensor

from stopwise._utils.randomness import even_points, scrambled_ranks
from stopwise.beliefs.base import BeliefState, blocks
from stopwise.beliefs.mcmc import cholesky
from stopwise.model.history import History
from stopwise.model.model import Model, add_log_likelihoods

FITTED_DRAWS = 2048  # The belief's draws that the proposal is fitted to.
_KNOT_SPACING = 0.5  # The proposal's marginals are piecewise linear in normal scores, with knots this far apart.
_FITTED_KNOTS = 5  # The knots to either side of the median that the draws fix.
_TAIL_SLOPES = 1.0, 1.2, 1.5, 2.0, 3.0, 4.0, 6.0, 10.0, 16.0  # The further slopes, as multiples of the last fitted one.
_LEAST_SLOPE = 0.1  # The least slope, as a share of the median one, since copies of one particle would give 0.
_WIDER = 0.8  # The proposal's extra sd in one or two dimensions. It shrinks in more, or few samples would count.
_LEAST_SPREAD = 2e-3  # The least variance across a ridge. The marginals' knots are too rough to follow a thinner one.
_NEAREST = 1e-12  # The closest that a coordinate comes to a bound.
_NEGLIGIBLE = -32.0  # A point with a lower log weight is ignored.
_LEAST_EFFECTIVE = 0.03  # Below this effective sample size, as a share, the belief's own draws are the better guide.
_BLOCK_NUMBERS = 2**18

# The mixture proposal.
_CLUSTERS, _CLUSTERING_ROUNDS = 12, 8
_COMPONENTS = (
    (1.25, 0.85),
    (3.0, 0.15),
)  # Each cluster has two, with these multiples of its sd and shares of its weight.


def sobol_levels(count: int, dimensions: int) -> Tensor:
    """Scrambled Sobol points [count, dimensions], of which each half is evenly spread too."""
    return (scrambled_ranks(count, dimensions).T.double() + 0.5) / count


def importance_sample(
    posteriors: BeliefState, history: History, rows: Tensor, levels: Tensor, fitted: int = FITTED_DRAWS
) -> tuple[Tensor, Tensor]:
    """Coordinates [R, M, D] and weights [R, M] in double precision, from points [M, D] in the unit cube.

    The proposal is fitted to `fitted` of the belief's draws. The first coordinates depend on the first levels alone.
    """
    model, draws = posteriors.model, posteriors.draw(fitted, rows).double()
    transform = _SupportTransform(model, draws)
    ordered, order = transform.unbounded(draws).mT.sort(-1)
    scores = torch.special.ndtri(even_points(fitted, 1)[:, 0]).to(draws)
    scores = torch.empty_like(ordered).scatter_(-1, order, scores.expand_as(ordered))
    factor = cholesky(scores @ scores.mT / fitted, _LEAST_SPREAD)

    noise = torch.special.ndtri(levels).to(draws)
    width = 1 + _WIDER * min(1.0, math.sqrt(2 / levels.shape[1]))
    free, log_slopes = _through_knots(_knots(ordered), width * factor @ noise.T)
    coordinates, log_stretches = transform.bounded(free.mT)
    log_proposal = -0.5 * noise.square().sum(1) - log_slopes.sum(1) - log_stretches.sum(2)
    return _weighted(model, history.rows(rows), coordinates, log_proposal, transform, draws)


def is_degenerate(weights: Tensor) -> Tensor:
    """Whether a few importance samples hold all the weight, as they do between far modes in many dimensions, [R]."""
    return ~(weights.square().sum(1) * _LEAST_EFFECTIVE * weights.shape[1] < 1)


def mixture_sample(
    posteriors: BeliefState, history: History, rows: Tensor, count: int, fitted: int
) -> tuple[Tensor, Tensor]:
    """Like `importance_sample`, from a Gaussian mixture on the clusters of `fitted` draws."""
    model, draws = posteriors.model, posteriors.draw(fitted, rows).double()
    transform, levels = _SupportTransform(model, draws), sobol_levels(count, draws.shape[2] + 1).to(draws)
    shares, means, covariances = _clusters(transform.unbounded(draws))
    shares = torch.cat([share * shares for _, share in _COMPONENTS], 1)
    means = means.repeat(1, len(_COMPONENTS), 1)
    factors = torch.cat([multiple * cholesky(covariances) for multiple, _ in _COMPONENTS], 1)

    picks = (levels[:, :1] > shares.cumsum(1)[:, None, :-1]).sum(2)
    noise = torch.special.ndtri(levels[:, 1:])
    free = noise.new_zeros(len(rows), *noise.shape)
    for index in range(shares.shape[1]):
        free = (means[:, index, None] + noise @ factors[:, index].mT).where(picks[..., None] == index, free)
    log_proposal = torch.full_like(free[..., 0], -math.inf)
    for share, mean, factor in zip(shares.unbind(1), means.unbind(1), factors.unbind(1), strict=True):
        whitened = torch.linalg.solve_triangular(factor, (free - mean[:, None]).mT, upper=False)
        log_scale = share.log() - factor.diagonal(dim1=1, dim2=2).log().sum(1)
        log_proposal = log_proposal.logaddexp(log_scale[:, None] - 0.5 * whitened.square().sum(1))
    coordinates, log_stretches = transform.bounded(free)
    return _weighted(model, history.rows(rows), coordinates, log_proposal - log_stretches.sum(2), transform, draws)


def _clusters(draws: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The shares [R, K], means [R, K, D] and covariances [R, K, D, D] of the k-means clusters of draws [R, N, D]."""
    _, count, dimensions = draws.shape
    spread = draws.std(1, keepdim=True).clamp(min=_NEAREST)
    means = draws[:, (even_points(_CLUSTERS, 1)[:, 0] * count).long()]
    for _ in range(_CLUSTERING_ROUNDS):
        nearest = torch.cdist(draws / spread, means / spread).argmin(2)
        members = torch.nn.functional.one_hot(nearest, _CLUSTERS).mT.to(draws)
        sizes = members.sum(2, keepdim=True)
        means = (members @ draws / sizes).where(sizes > 0, means)
    centred = draws - means.take_along_dim(nearest[..., None], 1)
    scatter = (members[..., None] * centred[:, None]).mT @ centred[:, None]
    # A cluster with few draws borrows the shape that all have on average.
    borrowed = (dimensions + 1) * scatter.sum(1, keepdim=True) / count
    return sizes[..., 0] / count, means, (scatter + borrowed) / (sizes[..., None] + dimensions + 1)


def _weighted(
    model: Model,
    history: History,
    coordinates: Tensor,
    log_proposal: Tensor,
    transform: "_SupportTransform",
    draws: Tensor,
) -> tuple[Tensor, Tensor]:
    """A proposal's points and their weights. The model need not be defined far beyond both the prior and the draws."""
    beyond = transform.is_far(coordinates)
    coordinates = coordinates.where(~beyond[..., None], draws[:, draws.shape[1] // 2, None])
    log_weights = _log_posterior(model, history, coordinates) - log_proposal
    return _normalised(coordinates, log_weights.masked_fill(beyond, -math.inf))


def every_value(model: Model, history: History, most: int) -> tuple[Tensor, Tensor] | None:
    """All the parameters' values and their probabilities, if they are discrete and at most `most` are in play."""
    parameters = model.parameters.parameters
    if not all(each.discrete for each in parameters):
        return None
    lower, upper, centre, scale = (
        torch.cat([getattr(each, name) for each in parameters]) for name in ("lower", "upper", "centre", "scale")
    )
    low, high = model.parameters.reach()
    first = (torch.maximum(lower, 2 * low - high) * scale + centre + 0.5).round()
    last = (torch.minimum(upper, 2 * high - low) * scale + centre - 0.5).round()
    if not (last - first + 1).prod() <= most:
        return None
    axes = [
        torch.arange(start, end + 1, dtype=scale.dtype)
        for start, end in zip(first.tolist(), last.tolist(), strict=True)
    ]
    values = (torch.cartesian_prod(*axes).reshape(-1, len(axes)) - centre) / scale
    coordinates = values.to(history.designs.device).expand(len(history), -1, -1)
    log_weights = _log_posterior(model, history, coordinates).log_softmax(1)
    at_open_end = ((values == values[0]) & (2 * low - high > lower)) | (
        (values == values[-1]) & (2 * high - low < upper)
    )
    return None if (log_weights[:, at_open_end.any(1)] > _NEGLIGIBLE).any() else (coordinates, log_weights.exp())


def _log_posterior(model: Model, history: History, coordinates: Tensor) -> Tensor:
    """The log posterior density up to a constant, [R, M]."""
    total = model.parameters.log_density(coordinates).double()
    for some in blocks(len(total), total.shape[1], _BLOCK_NUMBERS):
        add_log_likelihoods(total[some], model, model.values(coordinates[some]), history.rows(some))
    return total.nan_to_num(-math.inf, -math.inf, -math.inf)


def _normalised(coordinates: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """Normalised weights. A negligible point moves to the likeliest one, so that no formula overflows at it."""
    log_weights = log_weights.log_softmax(1)
    counts, best = log_weights > _NEGLIGIBLE, log_weights.nan_to_num(-math.inf).argmax(1)
    likeliest = coordinates.take_along_dim(best[:, None, None], 1)
    return coordinates.where(counts[..., None], likeliest), log_weights.exp().masked_fill(log_weights <= _NEGLIGIBLE, 0)


def _knots(ordered: Tensor) -> Tensor:
    """Quantiles at evenly spaced normal scores, from sorted draws [R, D, N], with heavier tails beyond the draws."""
    scores = _KNOT_SPACING * torch.arange(-_FITTED_KNOTS, _FITTED_KNOTS + 1)
    quantiles = ordered[..., (torch.special.ndtr(scores) * ordered.shape[-1]).long()]
    gaps = quantiles.diff()
    usual = gaps.median(-1, keepdim=True).values.clamp(min=_NEAREST)
    gaps, slopes = torch.maximum(gaps, _LEAST_SLOPE * usual), gaps.new_tensor(_TAIL_SLOPES)
    below, above = (torch.maximum(end.mean(-1, keepdim=True), usual) for end in (gaps[..., :2], gaps[..., -2:]))
    knots = torch.cat([0 * usual, below * slopes.flip(0), gaps, above * slopes], -1).cumsum(-1)
    return knots - knots[..., knots.shape[-1] // 2, None] + quantiles[..., _FITTED_KNOTS, None]


def _through_knots(knots: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
    """The piecewise linear map of normal scores [R, D, M], and the log of its slope."""
    place = scores / _KNOT_SPACING + knots.shape[-1] // 2
    segment = place.floor().clamp(0, knots.shape[-1] - 2).long()
    slopes = knots.diff().gather(-1, segment)
    return knots.gather(-1, segment) + (place - segment) * slopes, slopes.log()


class _SupportTransform:
    """The bijection between the prior's bounded support and unconstrained space, by logarithms and logits."""

    def __init__(self, model: Model, draws: Tensor) -> None:
        parameters = model.parameters.parameters
        self.lower = torch.cat([each.lower for each in parameters]).to(draws)
        self.upper = torch.cat([each.upper for each in parameters]).to(draws)
        low, high = (end.to(draws) for end in model.parameters.reach())
        margin = (high - low) / 2
        self._lowest = torch.minimum(low, draws.amin(1, keepdim=True)) - margin
        self._highest = torch.maximum(high, draws.amax(1, keepdim=True)) + margin

    def is_far(self, coordinates: Tensor) -> Tensor:
        return ~((coordinates >= self._lowest) & (coordinates <= self._highest)).all(-1)

    def unbounded(self, coordinates: Tensor) -> Tensor:
        has_lower, has_upper = self.lower.isfinite(), self.upper.isfinite()
        above = (coordinates - self.lower).clamp(min=_NEAREST).log().where(has_lower, 0)
        below = (self.upper - coordinates).clamp(min=_NEAREST).log().where(has_upper, 0)
        return (above - below).where(has_lower | has_upper, coordinates)

    def bounded(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse, and the log of its slope."""
        columns, log_slopes = [], []
        for value, lower, upper in zip(free.unbind(-1), self.lower.tolist(), self.upper.tolist(), strict=True):
            if math.isfinite(upper - lower):
                columns.append(lower + (upper - lower) * value.sigmoid())
                log_slopes.append(-value.abs() - 2 * (-value.abs()).exp().log1p())
            elif math.isfinite(lower):
                columns.append(lower + value.exp())
                log_slopes.append(value)
            elif math.isfinite(upper):
                columns.append(upper - (-value).exp())
                log_slopes.append(-value)
            else:
                columns.append(value)
                log_slopes.append(torch.zeros_like(value))
        return torch.stack(columns, -1), torch.stack(log_slopes, -1)
