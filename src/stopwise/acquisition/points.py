"""Weighted points that stand for the posteriors while an experiment's gain is estimated.

They are the belief's own draws or nodes, which are quick, or else importance samples of the exact posterior.
No random number differs between calls, so an estimate is a function of the history and the design.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from stopwise._utils.randomness import even_points, generator, lattice_points
from stopwise.acquisition.presets import Accuracy
from stopwise.beliefs.base import BeliefState
from stopwise.beliefs.importance import every_value, importance_sample, is_degenerate, sobol_levels
from stopwise.beliefs.mcmc import cholesky
from stopwise.model.history import History

SOURCE_POWER = 0.4  # Points are picked to give readings by this power of their weights, so that rare ones are too.
_MORE_FOR_MEANS = 4  # Times the draws for posterior means, which must be right, where an entropy need only be smooth.
_MOST_DRAWS = 4096
_POOL_SURPLUS = 4  # The groups' values are taken from a pool of this many times the draws.
_MORE_GROUPS = 3  # Times the groups where the parameters of interest have several dimensions.
_RIDGE = 1.0  # The ridge penalty of matching the groups' moments to the pool's.
_LEAST_WEIGHT = 0.1  # A group's least weight, as a share of an even one.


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


def _reweighted(posteriors: BeliefState, history: History, rows: Tensor, count: int) -> Points:
    """Every value of discrete parameters, or else importance samples, or the belief's draws where those fail."""
    if (exact := every_value(posteriors.model, history.rows(rows), 2 * count)) is not None:
        return Points(*exact)
    levels = sobol_levels(count, posteriors.model.parameters.size)
    coordinates, weights = importance_sample(posteriors, history, rows, levels)
    if (failed := is_degenerate(weights)).any():
        draws = posteriors.draw_corrected(count, history, rows[failed], afresh=True)
        order = _halves(count).byte().argsort(stable=True).to(draws.device)
        coordinates[failed], weights[failed] = draws[:, order].to(coordinates), 1 / count
    return Points(coordinates, weights, halves=torch.arange(count, device=weights.device) < count // 2)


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
    # A rare value may hold most of what is left to learn, and evenly spread groups would pass over it.
    if every := _shares_of_values(posteriors, plain.coordinates[..., :wanted], count, plain.weights):
        values, shares = every
        points = _with_nuisance(posteriors, history, rows, values.to(posteriors.mean), shares, accuracy.members)
        return Groups(Points(points.coordinates.double(), points.weights.double()), values.shape[1], True)
    interest, nuisance = sobol_levels(count, wanted), sobol_levels(accuracy.members, space.size - wanted)
    levels = torch.cat([interest.repeat_interleave(len(nuisance), 0), nuisance.repeat(count, 1)], 1)
    coordinates, weights = importance_sample(posteriors, history, rows, levels)
    if (failed := is_degenerate(weights)).any():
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


def _shares_of_values(
    posteriors: BeliefState, pool: Tensor, most: int, weights: Tensor | None = None
) -> tuple[Tensor, Tensor] | None:
    """The values [B, G, w] and probabilities [B, G] of discrete parameters of interest, if there are at most `most`.

    The draws in the `pool` [B, M, w] may have `weights` [B, M].
    """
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
    matches = (drawn[:, None] == cells.to(pool)[:, None]).all(-1)
    shares = matches.float().mean(-1) if weights is None else (matches * weights[:, None]).sum(-1)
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
