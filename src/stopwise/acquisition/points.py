"""Weighted points that stand for the posteriors while an experiment's gain is estimated.

They are the belief's own draws or nodes, which are quick, or else importance samples of the exact posterior.
No random number differs between calls, so an estimate is a function of the history and the design.

The importance samples are weighted by the prior times the likelihood of the whole history. The belief only shapes the
proposal, so neither a coarse grid nor a few particles bias the result. The proposal is a Gaussian copula on the
belief's marginals, made wider, so that rare parameters have points of their own.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from stopwise._utils.randomness import even_points, generator, lattice_points, scrambled_ranks
from stopwise.acquisition.presets import Accuracy
from stopwise.beliefs.base import BeliefState, blocks
from stopwise.beliefs.mcmc import cholesky
from stopwise.model.history import History
from stopwise.model.model import Model, add_log_likelihoods

SOURCE_POWER = 0.4  # Points are picked to give readings by this power of their weights, so that rare ones are too.
_MORE_FOR_MEANS = 4  # Times the draws for posterior means, which must be right, where an entropy need only be smooth.
_MOST_DRAWS = 4096
_POOL_SURPLUS = 4  # The groups' values are taken from a pool of this many times the draws.
_MORE_GROUPS = 3  # Times the groups where the parameters of interest have several dimensions.
_RIDGE = 1.0  # The ridge penalty of matching the groups' moments to the pool's.
_LEAST_WEIGHT = 0.1  # A group's least weight, as a share of an even one.

_LEAST_EFFECTIVE = 0.03  # Below this effective sample size, as a share, the belief's own draws are the better guide.
_FITTED_DRAWS = 2048  # The belief's draws that the proposal is fitted to.
_KNOT_SPACING = 0.5  # The proposal's marginals are piecewise linear in normal scores, with knots this far apart.
_FITTED_KNOTS = 5  # The knots to either side of the median that the draws fix.
_TAIL_SLOPES = 1.0, 1.2, 1.5, 2.0, 3.0, 4.0, 6.0, 10.0, 16.0  # The further slopes, as multiples of the last fitted one.
_LEAST_SLOPE = 0.1  # The least slope, as a share of the median one, since copies of one particle would give 0.
_WIDER = 0.8  # The proposal's extra sd in one or two dimensions. It shrinks in more, or few samples would count.
_LEAST_SPREAD = 2e-3  # The least variance across a ridge. The marginals' knots are too rough to follow a thinner one.
_NEAREST = 1e-12  # The closest that a coordinate comes to a bound.
_NEGLIGIBLE = -32.0  # A point with a lower log weight is ignored.
_BLOCK_NUMBERS = 2**18


class Points(NamedTuple):
    """M points for each of R posteriors."""

    coordinates: Tensor  # [R, M, D]
    weights: Tensor  # [R, M]
    even: bool = False  # whether the weights are equal
    halves: Tensor | None = None  # a mask [M] for a split-half jackknife; None if the points are the whole belief


class Groups(NamedTuple):
    """A nested sample: G groups of points, each with one value of interest and several draws of the nuisance."""

    points: Points
    number: int
    complete: bool  # whether they hold every value that the parameters of interest can take


def posterior_points(
    posteriors: BeliefState, history: History, rows: Tensor, accuracy: Accuracy, for_means: bool
) -> Points:
    """The points of the episodes `rows`. `for_means` says that they are to give posterior means, not an entropy."""
    if accuracy.reweighted:
        return _reweighted(posteriors, history, rows, accuracy.draws)
    count = min(_MORE_FOR_MEANS * accuracy.draws, _MOST_DRAWS) if for_means else accuracy.draws
    if for_means or all(each.discrete for each in posteriors.model.parameters.parameters):
        atoms = posteriors.atoms(count, history, rows, accuracy.afresh)
        if atoms.exact:
            return Points(atoms.coordinates, atoms.weights)
        return _evenly_weighted(atoms.coordinates)
    return _evenly_weighted(posteriors.draw_corrected(count, history, rows, accuracy.afresh))


def sources(points: Points, count: int, power: float = SOURCE_POWER) -> Tensor:
    """The indices [L or 1, count] of points, picked systematically by a power of their weights."""
    weights = points.weights
    levels = ((torch.arange(count) + lattice_points(count, 1)[:, 0]) / count).to(weights.device)
    if points.even:
        return (levels * weights.shape[1]).long()[None]
    cumulative = (weights.double() ** power).cumsum(1)
    return torch.searchsorted(cumulative, levels * cumulative[:, -1:]).clamp_(max=weights.shape[1] - 1)


def _evenly_weighted(draws: Tensor) -> Points:
    count = draws.shape[1]
    return Points(draws, draws.new_full(draws.shape[:2], 1 / count), True, _halves(count).to(draws.device))


@functools.cache
def _halves(count: int) -> Tensor:
    """A mask with one of each two neighbours. A regular pattern would line up with that of the evenly spread draws."""
    first = torch.rand((count + 1) // 2, generator=generator("halves")) < 0.5
    return torch.stack([first, ~first], 1).flatten()[:count]


def _levels(count: int, dimensions: int) -> Tensor:
    """Scrambled Sobol points [count, dimensions], of which each half is evenly spread too."""
    return (scrambled_ranks(count, dimensions).T.double() + 0.5) / count


def _reweighted(posteriors: BeliefState, history: History, rows: Tensor, count: int) -> Points:
    """Every value of discrete parameters, or else importance samples, or the belief's draws where those fail."""
    if (exact := _every_value(posteriors.model, history.rows(rows), 2 * count)) is not None:
        return Points(*exact)
    coordinates, weights = _importance_sample(
        posteriors, history, rows, _levels(count, posteriors.model.parameters.size)
    )
    if (failed := _degenerate(weights)).any():
        draws = posteriors.draw_corrected(count, history, rows[failed], afresh=True)
        order = _halves(count).byte().argsort(stable=True).to(draws.device)
        coordinates[failed], weights[failed] = draws[:, order].to(coordinates), 1 / count
    return Points(coordinates, weights, halves=torch.arange(count, device=weights.device) < count // 2)


def _degenerate(weights: Tensor) -> Tensor:
    """Whether a few importance samples hold all the weight, as they do between far modes in many dimensions, [R]."""
    return ~(weights.square().sum(1) * _LEAST_EFFECTIVE * weights.shape[1] < 1)


def nuisance_groups(
    posteriors: BeliefState, history: History, rows: Tensor, accuracy: Accuracy
) -> tuple[Groups, Points]:
    """The nested sample of the episodes `rows`, and ungrouped points of the same posteriors."""
    if accuracy.reweighted:
        plain = _reweighted(posteriors, history, rows, accuracy.draws)
        return _reweighted_groups(posteriors, history, rows, accuracy, plain), plain
    pool = posteriors.draw_corrected(_POOL_SURPLUS * accuracy.draws, history, rows, accuracy.afresh)
    plain = _evenly_weighted(pool[:, torch.arange(accuracy.draws) * _POOL_SURPLUS + _POOL_SURPLUS // 2])
    return _drawn_groups(posteriors, history, rows, pool, accuracy), plain


def _reweighted_groups(
    posteriors: BeliefState, history: History, rows: Tensor, accuracy: Accuracy, plain: Points
) -> Groups:
    space = posteriors.model.parameters
    wanted = space.interest_size
    if plain.halves is None:  # Every value is listed, and those of interest change slowest.
        return Groups(plain, len(plain.coordinates[0, :, :wanted].unique(dim=0)), True)
    count = accuracy.groups * (2 if wanted > 1 else 1)
    interest, nuisance = _levels(count, wanted), _levels(accuracy.members, space.size - wanted)
    levels = torch.cat([interest.repeat_interleave(len(nuisance), 0), nuisance.repeat(count, 1)], 1)
    coordinates, weights = _importance_sample(posteriors, history, rows, levels)
    if (failed := _degenerate(weights)).any():
        pool = posteriors.draw_corrected(accuracy.draws, history, rows[failed], afresh=True)[..., :wanted]
        values, shares = _representatives(pool, count) if wanted == 1 else _balanced(pool, count)
        drawn = _with_nuisance(posteriors, history, rows[failed], values, shares, accuracy.members)
        coordinates[failed], weights[failed] = drawn.coordinates.to(coordinates), drawn.weights.to(weights)
    return Groups(Points(coordinates, weights), count, False)


def _drawn_groups(posteriors: BeliefState, history: History, rows: Tensor, draws: Tensor, accuracy: Accuracy) -> Groups:
    """Groups whose values of interest are taken from joint `draws` in order of their first coordinate."""
    pool, count = draws[..., : posteriors.model.parameters.interest_size], accuracy.groups
    if (every := _shares_of_values(posteriors, pool, 2 * count)) is not None:
        interest, weights = every
    elif pool.shape[2] == 1:
        interest, weights = _representatives(pool, count)
    else:
        interest, weights = _balanced(pool, _MORE_GROUPS * count)
    points = _with_nuisance(posteriors, history, rows, interest, weights, accuracy.members)
    return Groups(points, interest.shape[1], bool(every))


def _with_nuisance(
    posteriors: BeliefState, history: History, rows: Tensor, interest: Tensor, weights: Tensor, members: int
) -> Points:
    nuisance = posteriors.draw_nuisance(interest, members, history, rows)
    coordinates = torch.cat([interest[:, :, None].expand(-1, -1, members, -1), nuisance], -1).flatten(1, 2)
    return Points(coordinates, weights.repeat_interleave(members, 1).to(coordinates) / members)


def _shares_of_values(posteriors: BeliefState, pool: Tensor, most: int) -> tuple[Tensor, Tensor] | None:
    """The values [B, G, w] and probabilities [B, G] of discrete parameters of interest, if there are at most `most`."""
    space = posteriors.model.parameters
    wanted = [parameter for parameter, _ in space.split(pool)]
    if not all(parameter.discrete for parameter in wanted):
        return None
    low, high = (end[: space.interest_size] for end in space.reach())
    scale = torch.cat([parameter.scale for parameter in wanted])
    counts = ((high - low) * scale).round()
    if counts.prod() > most or any(
        (each.low != each.lower).any() or (each.high != each.upper).any() for each in wanted
    ):
        return None
    cells = torch.cartesian_prod(*(torch.arange(int(count)) for count in counts)).reshape(-1, len(counts))
    drawn = ((pool - low.to(pool)) * scale.to(pool)).floor()
    shares = (drawn[:, None] == cells.to(pool)[:, None]).all(-1).float().mean(-1)
    return (low + (cells + 0.5) / scale).to(pool).expand(len(pool), -1, -1), shares / shares.sum(1, keepdim=True)


def _representatives(pool: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Weighted values of interest, from draws in order of their first coordinate. They reach into the tails."""
    even = even_points(count, 1)[:, 0]
    levels, weights = even.square() * (3 - 2 * even), even * (1 - even)
    return pool[:, (levels * pool.shape[1]).long()], (weights / weights.sum()).to(pool).expand(len(pool), -1)


def _balanced(pool: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Values of interest in several dimensions, weighted so that their first two moments come close to the pool's."""
    picks = ((torch.arange(count) + lattice_points(count, 1)[:, 0]) * pool.shape[1] / count).long()
    centred = pool - pool.mean(1, keepdim=True)
    factor = cholesky(centred.mT @ centred / pool.shape[1])
    whitened = torch.linalg.solve_triangular(factor, centred.mT, upper=False).mT
    first, second = torch.triu_indices(pool.shape[2], pool.shape[2])
    moments = torch.cat([whitened, whitened[..., first] * whitened[..., second]], -1)
    own = moments[:, picks] - moments[:, picks].mean(1, keepdim=True)
    shortfall = moments.mean(1) - moments[:, picks].mean(1)
    gram = (own.mT @ own + _RIDGE * torch.eye(own.shape[2]).to(own)) / count
    weights = (1 + (own @ torch.linalg.solve(gram, shortfall[..., None]))[..., 0]).clamp(min=_LEAST_WEIGHT)
    return pool[:, picks], weights / weights.sum(1, keepdim=True)


def _importance_sample(
    posteriors: BeliefState, history: History, rows: Tensor, levels: Tensor
) -> tuple[Tensor, Tensor]:
    """Coordinates [R, M, D] and weights [R, M] in double precision, from points [M, D] in the unit cube.

    The first coordinates depend on the first levels alone.
    """
    model, draws = posteriors.model, posteriors.draw(_FITTED_DRAWS, rows).double()
    transform = _SupportTransform(model, draws)
    ordered, order = transform.unbounded(draws).mT.sort(-1)
    scores = torch.special.ndtri(even_points(_FITTED_DRAWS, 1)[:, 0]).to(draws)
    scores = torch.empty_like(ordered).scatter_(-1, order, scores.expand_as(ordered))
    factor = cholesky(scores @ scores.mT / _FITTED_DRAWS, _LEAST_SPREAD)

    noise = torch.special.ndtri(levels).to(draws)
    width = 1 + _WIDER * min(1.0, math.sqrt(2 / levels.shape[1]))
    free, log_slopes = _through_knots(_knots(ordered), width * factor @ noise.T)
    coordinates, log_stretches = transform.bounded(free.mT)
    log_proposal = -0.5 * noise.square().sum(1) - log_slopes.sum(1) - log_stretches.sum(2)

    # The model need not be defined far beyond both the prior and the belief.
    beyond = transform.is_far(coordinates)
    coordinates = coordinates.where(~beyond[..., None], draws[:, _FITTED_DRAWS // 2, None])
    log_weights = _log_posterior(model, history.rows(rows), coordinates) - log_proposal
    return _normalised(coordinates, log_weights.masked_fill(beyond, -math.inf))


def _every_value(model: Model, history: History, most: int) -> tuple[Tensor, Tensor] | None:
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
