"""I(y; φ) in nats: what a reading tells of the parameters of interest φ, whatever the nuisance η.

The posterior is cut into G groups, each one value of φ with draws of η given that value. A group's predictive
distribution is then p(y | φ), and the gain is the mutual information between the reading and the group.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Normal

from stopwise.beliefs.base import Posteriors, weights_of
from stopwise.beliefs.moves import cholesky
from stopwise.goals.mutual_information import kernel_widths, mutual_information
from stopwise.goals.readings import Prospect
from stopwise.model.history import History
from stopwise.model.quantiles import few_values
from stopwise.randomness import even_points, lattice_points

_MORE_GROUPS = 3  # times as many where φ has several dimensions
_RIDGE, _LEAST_WEIGHT = 1.0, 0.1  # in groups, and as a share of an even weight
_READINGS_PER_NODE = 8
_CEILING_MARGIN = 1.2  # nats. G groups cannot show a gain that comes closer than this to their own entropy


class Groups(NamedTuple):
    draws: Tensor  # [B, G, M, D]
    weights: Tensor  # [B, G]
    complete: bool  # whether they hold every value that φ can take


def grouped(posteriors: Posteriors, history: History, rows: Tensor, draws: Tensor, count: int, members: int) -> Groups:
    """About `count` groups, whose values are taken from joint `draws` in order of their first coordinate."""
    space = posteriors.model.parameters
    pool = draws[..., : space.interest_size]
    if (every := _every_value(posteriors, pool, 2 * count)) is not None:
        interest, weights = every
    elif space.interest_size == 1:
        interest, weights = _representatives(pool, count)
    else:
        interest, weights = _balanced(pool, _MORE_GROUPS * count)
    nuisance = posteriors.draw_nuisance(interest, members, history, rows)
    return Groups(torch.cat([interest[:, :, None].expand(-1, -1, members, -1), nuisance], -1), weights, bool(every))


def _every_value(posteriors: Posteriors, pool: Tensor, most: int) -> tuple[Tensor, Tensor] | None:
    """The values [B, G, w] and probabilities [B, G] of a discrete φ, if there are at most `most`."""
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
    """Weighted values of φ, from draws in order of their first coordinate. They reach into the tails."""
    even = even_points(count, 1)[:, 0]
    levels, weights = even.square() * (3 - 2 * even), even * (1 - even)
    return pool[:, (levels * pool.shape[1]).long()], (weights / weights.sum()).to(pool).expand(len(pool), -1)


def _balanced(pool: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The same in several dimensions, weighted so that their first two moments come close to the pool's."""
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


def gain_about_interest(prospect: Prospect, weights: Tensor, joint: Prospect | None, nodes: int) -> Tensor:
    """[B, C], for a prospect whose draws are the groups' in turn. `joint` has plain draws, unless they are complete."""
    weights = weights[:, None, None].float()
    chances = _chances(prospect, weights.shape[-1], nodes)
    overall = (weights * chances).sum(-1, keepdim=True)
    gain = (weights * chances * (chances / overall).log()).sum((-2, -1))
    ceiling = torch.special.entr(weights).sum((-2, -1)) - _CEILING_MARGIN
    if joint is not None and (gain > ceiling).any():
        gain = torch.maximum(gain, _by_difference(prospect, weights[:, 0], joint, nodes)).where(gain > ceiling, gain)
    return gain


def _chances(prospect: Prospect, groups: int, nodes: int) -> Tensor:
    """Each group's probabilities of K readings that stand for them all, [B, C, K, G]."""
    outcomes = prospect.outcomes()
    first, *others = outcomes.values()
    values = None if others else few_values(first)
    if values is not None:
        log_likelihoods = prospect.log_likelihoods(outcomes, values.to(prospect.designs)[:, None, None])
        return weights_of(log_likelihoods).unflatten(-1, (groups, -1)).mean(-1).clamp_(min=1e-20)
    nodes = max(nodes, 3 * groups // 2)
    if not others and type(first) is Normal:
        log_likelihoods = _smoothed(first, prospect.shape, groups, nodes)
    else:
        scalar = len(prospect.model.outcome_names) == 1
        readings = prospect.readings(prospect.spread_draws(nodes * (_READINGS_PER_NODE if scalar else 2)))
        readings = _quantiles(readings, nodes, 2) if scalar else readings
        log_likelihoods = prospect.log_likelihoods(outcomes, readings)
    likelihoods = weights_of(log_likelihoods - log_likelihoods.amax(-1, keepdim=True))
    likelihoods = likelihoods.unflatten(-1, (groups, -1)).sum(-1)
    chances = (likelihoods / likelihoods.sum(-1, keepdim=True)).clamp_(min=1e-20)  # the readings come from all groups
    return chances / chances.sum(-2, keepdim=True)


def _quantiles(values: Tensor, count: int, dim: int) -> Tensor:
    index = (even_points(min(count, values.shape[dim]), 1)[:, 0] * values.shape[dim]).long()
    return values.sort(dim).values.index_select(dim, index.to(values.device))


def _smoothed(outcome: Normal, shape: torch.Size, groups: int, nodes: int) -> Tensor:
    """Log likelihoods [B, C, K, G M] of typical readings, widened so that each group's few draws leave no gaps."""
    mean, sd = outcome.loc.expand(shape), outcome.scale.expand(shape)
    unit = sd.amax(-1, keepdim=True)
    mean, order = ((mean - mean[..., :1]) / unit).float().unflatten(-1, (groups, -1)).sort(-1)
    sd = (sd / unit).float().unflatten(-1, (groups, -1)).gather(-1, order)
    mean, width = mean.flatten(-2), kernel_widths(mean, sd).flatten(-2)
    noise = torch.special.ndtri(lattice_points(shape[3], 1)[:, 0]).to(mean)
    distance = (_quantiles(mean + width * noise, nodes, -1).mT - mean).div_(width)
    return torch.addcmul(-width.log(), distance, distance, value=-0.5, out=distance)


def _by_difference(prospect: Prospect, weights: Tensor, joint: Prospect, nodes: int) -> Tensor:
    """I(y; θ) - I(y; η | φ), which has no ceiling but needs a large gain to stand out from its errors."""
    groups = weights.shape[-1]
    each_group = replace(
        prospect,
        theta={
            name: value[:, 0, 0].unflatten(1, (groups, -1)).flatten(0, 1)[:, None, None]
            for name, value in prospect.theta.items()
        },
        designs=prospect.designs.repeat_interleave(groups, 0),
        physical=prospect.physical.repeat_interleave(groups, 0),
    )
    about_nuisance = mutual_information(each_group, nodes).unflatten(0, (-1, groups)).mT
    return mutual_information(joint, nodes) - (weights * about_nuisance).sum(-1)
