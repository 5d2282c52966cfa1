"""The moves of a climb, in unit coordinates. All episodes share them, and each scales them by its own radius."""

import functools
import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from stopwise._utils.randomness import generator
from stopwise.acquisition.function import AcquisitionFunction, Candidates, joined
from stopwise.acquisition.presets import Effort
from stopwise.model.spaces import DesignSpace

ELITE = 5  # the best designs of a climb, whose differences point along a ridge
_SHORTEST = 0.05  # step, as a share of the radius
_JUMPS_PER_CHOICE = 6
_NEWTON_MULTIPLES = 1.0, 4.0, 16.0
_TRAIL_MULTIPLES = 0.7, 2.5
_TRADE_SHARES, _MOST_TRADES = (1.0, 0.2), 30  # of the radius; pairs of axes
FOLLOW_UPS = 1 + len(_NEWTON_MULTIPLES) + len(_TRAIL_MULTIPLES)


class Moves(NamedTuple):
    """The m moves of one round."""

    step: Tensor  # times the radius, [m, d]
    jump: Tensor  # any distance, round the axis and in again at its other end, [m, d]
    flip: Tensor  # to the further bound, [m, d]
    stride: Tensor  # times the difference from another of the elite, [m, 1]
    other: Tensor  # which one, [m]
    probes: bool  # whether the first 2d are a step up each axis, then a step down each


def moved(space: DesignSpace, elite: Tensor, moves: Moves, radius: Tensor) -> Tensor:
    """Designs [L, m, d] around the best of the elite [L, ELITE, d]."""
    units = space.to_unit(elite)
    best, (step, jump, flip, stride, other) = units[:, :1], (part.to(units.device) for part in moves[:-1])
    unit = best + radius[..., None] * step + stride * (best - units[:, other])
    unit = ((best + 1 + jump) % 2 - 1).where(jump != 0, unit)
    return space.shifted(elite[:, :1], torch.where(best > 0, -1.0, 1.0).where(flip, unit))


def traded(space: DesignSpace, best: Tensor, radius: Tensor) -> Tensor:
    """Designs [L, m, d] with some of one interval given to another: along a total, no other move may be allowed."""
    axes = torch.eye(space.size)[[not count for count in space.choice_counts]].to(radius)
    pairs = torch.tensor(list(itertools.permutations(range(len(axes)), 2))).view(-1, 2).long()
    pairs = pairs[:: max(1, len(pairs) // _MOST_TRADES)]
    steps = torch.cat([share * (axes[pairs[:, 0]] - axes[pairs[:, 1]]) for share in _TRADE_SHARES])
    return space.shifted(best, space.to_unit(best) + radius[..., None] * steps)


def followed_up(space: DesignSpace, before: Candidates, tried: Candidates, best: Tensor, trail: Tensor) -> Tensor:
    """What a round with probes suggests trying next, [L, FOLLOW_UPS, d].

    These are all its improvements of single coordinates at once; steps towards the top of each axis's parabola;
    and steps onward from the `trail`, which lags behind the `best` design and so points along a valley.
    """
    origin, rise = before.design[:, :1], (tried.score - before.score[:, :1]).nan_to_num(0)
    changed = tried.design != origin
    most, which = (rise[..., None] * (changed & (changed.sum(-1, keepdim=True) == 1))).max(1, keepdim=True)
    merged = tried.design.gather(1, which).where(most > 0, origin)

    up, down = rise[:, : space.size], rise[:, space.size : 2 * space.size]
    probed = space.to_unit(tried.design[:, : 2 * space.size]).unflatten(1, (2, -1)).diagonal(dim1=2, dim2=3)
    to_the_top = ((up - down) / (-2 * (up + down)).clamp(min=1e-12)).clamp(-1, 1) * (probed[:, 0] - probed[:, 1]) / 2
    newton = space.to_unit(origin) + to_the_top[:, None] * up.new_tensor(_NEWTON_MULTIPLES)[:, None]
    onward = space.to_unit(best) + (space.to_unit(best) - trail) * up.new_tensor(_TRAIL_MULTIPLES)[:, None]
    return torch.cat([merged, space.shifted(origin, newton), space.shifted(best, onward)], 1)


@functools.lru_cache(maxsize=4096)
def moves_of_round(choice_counts: tuple[int, ...], steps: int, with_jumps: bool, key: str, number: int) -> Moves:
    """About `steps` small moves for each dimension, in opposite pairs, and perhaps jumps."""
    random, dimensions = generator(key, "moves", number), len(choice_counts)
    probes = with_jumps and dimensions > 2
    pairs = max(2, (steps - 2 * probes) * dimensions // 2)
    lengths = _SHORTEST ** ((torch.randperm(pairs, generator=random) + torch.rand(pairs, generator=random)) / pairs)
    step, stride = torch.zeros(pairs, dimensions), torch.zeros(pairs, 1)
    kinds = ["trade", "direction"] if probes else ["direction", "axis"]
    if number and dimensions > 1:
        kinds += ["ridge", "trade"] if probes else ["ridge", "axis", "trade"]
    for pair in range(pairs):
        axes, kind = torch.randperm(dimensions, generator=random), kinds[(pair + number * pairs) % len(kinds)]
        if kind == "direction":
            step[pair] = functional.normalize(torch.randn(dimensions, generator=random), dim=0)
        elif kind == "axis":
            step[pair, axes[0]] = 1
        elif kind == "trade":  # along a budget or a total
            step[pair, axes[:2]] = torch.tensor([1.0, -1.0])
        else:
            stride[pair] = 2 * lengths[pair].sqrt()
    step, stride = torch.cat([step, -step]) * lengths.repeat(2)[:, None], torch.cat([stride, -stride / 4])
    if probes:
        along = torch.eye(dimensions) * _SHORTEST ** torch.empty(dimensions).uniform_(0.3, 0.7, generator=random)
        step, stride = torch.cat([along, -along, step]), functional.pad(stride, (0, 0, 2 * dimensions, 0))
    jump, flip = _jumps(choice_counts if with_jumps and dimensions > 1 else (), dimensions, random)
    step, stride = (functional.pad(part, (0, 0, 0, len(jump))) for part in (step, stride))
    jump, flip = (functional.pad(part, (0, 0, len(step) - len(part), 0)) for part in (jump, flip))
    return Moves(step, jump, flip, stride, torch.randint(1, ELITE, (len(step),), generator=random), probes)


def _jumps(choice_counts: tuple[int, ...], dimensions: int, random: torch.Generator) -> tuple[Tensor, Tensor]:
    """Changes of one coordinate that owe nothing to nearness: to other choices, to anywhere, or to a bound."""
    jumps, flips = [torch.zeros(0, dimensions)], [torch.zeros(0, dimensions)]
    for along, count in zip(torch.eye(dimensions), choice_counts, strict=False):
        if count:
            others = torch.randperm(count - 1, generator=random)[:_JUMPS_PER_CHOICE] + 1
            jumps.append(2 * others[:, None] / count * along)
            continue
        if dimensions > 2:
            flips.append(along[None])
        if torch.rand((), generator=random) < 2 / dimensions:
            jumps.append(2 * torch.rand(1, 1, generator=random) * along)
    jump, flip = torch.cat(jumps), torch.cat(flips)
    return torch.cat([jump, 0 * flip]), torch.cat([0 * jump, flip]).bool()


# Walls: where designs become forbidden, or their cost prohibitive. The best design often lies just before one.


_PROHIBITIVE = 10.0  # times the best design's gain and cost together
_BISECTIONS = 9
_CLEARANCE = 5e-5  # in unit coordinates: more than a design moves when it is printed and typed back


def _limit(best: Candidates) -> Tensor:
    return best.cost - _PROHIBITIVE * (best.gain.abs() - best.cost)


def cut_short(
    assess: AcquisitionFunction, space: DesignSpace, designs: Tensor, best: Candidates, lanes: Tensor
) -> Tensor:
    """Designs [L, m, d], with any beyond a wall drawn back towards the `best` [L, 1], to just before it."""
    limit = _limit(best)
    lane, move = (assess.cost(designs, lanes) < limit).nonzero().unbind(1)
    if not len(lane):
        return designs
    inside, outside = best.design[lane], designs[lane, move, None]
    for _ in range(_BISECTIONS):
        middle = space.clip((inside + outside) / 2)
        fits = (assess.cost(middle, lanes[lane]) >= limit[lane])[..., None]
        inside, outside = middle.where(fits, inside), outside.where(fits, middle)
    return designs.index_put((lane, move), inside[:, 0])


def stepped_back(assess: AcquisitionFunction, space: DesignSpace, found: Candidates, lanes: Tensor) -> Candidates:
    """The candidates, moved clear of any wall that rounding could carry them across."""
    unit, limit = space.to_unit(found.design), _limit(found)
    axes = _CLEARANCE * torch.eye(space.size).to(unit)
    nearby = space.shifted(found.design[:, :, None], unit[:, :, None] + torch.cat([axes, -axes]))
    blocked = assess.cost(nearby.flatten(1, 2), lanes).view(nearby.shape[:3]) < limit[..., None]
    if not blocked.any():
        return found
    above, below = blocked.float().chunk(2, -1)
    clear = space.shifted(found.design, unit + _CLEARANCE * (below - above))
    return found._replace(design=clear.where((assess.cost(clear, lanes) >= limit)[..., None], found.design))


# Local search: rounds of moves away from the best design so far, until they bring no more.


_FIRST_RADIUS = 0.5  # in unit coordinates: the longest step
_AFTER_SUCCESS = 4.0  # the next radius, in lengths of the winning move
_AFTER_FAILURE = 0.2  # the next radius, as a share of this one
_PROGRESS = 0.002  # the share of the gain by which a round must raise the score
_TRAIL_RATE = 0.4  # at which the trail catches up with the best design


def local_search(
    assess: AcquisitionFunction, start: Candidates, episodes: Tensor, space: DesignSpace, effort: Effort, key: str
) -> Candidates:
    """The best designs found from each of L starts [L, 1], for the `episodes` [L]. `key` fixes the moves."""
    elite = start.columns(torch.zeros(len(episodes), ELITE, dtype=torch.long, device=episodes.device))
    elite.score[:, 1:] = -math.inf
    radius, stalled = torch.full_like(start.score, _FIRST_RADIUS), torch.zeros_like(episodes)
    lanes, trail = torch.arange(len(episodes), device=episodes.device), space.to_unit(start.design)
    follow_ups = start.design.repeat(1, FOLLOW_UPS, 1)
    for number in range(max(1, effort.rounds * space.size)):
        moves = moves_of_round(tuple(space.choice_counts), effort.moves, bool(effort.rounds), key, number)
        before = elite.rows(lanes)
        designs = moved(space, before.design, moves, radius[lanes])
        if moves.probes and number:
            designs = torch.cat([designs, follow_ups[lanes]], 1)
        if assess.state.constraints.exist:
            designs = torch.cat([designs, traded(space, before.design[:, :1], radius[lanes])], 1)
        designs = cut_short(assess, space, designs, before.best(), episodes[lanes])
        tried = assess(designs, episodes[lanes])
        after = joined(before, _without_repeats(tried, before)).best(ELITE)
        for whole, part in zip(elite, after, strict=True):
            whole[lanes] = part

        rise = after.score[:, :1] - before.score[:, :1]
        length = (space.to_unit(after.design[:, :1]) - space.to_unit(before.design[:, :1])).norm(dim=-1)
        wider = (_AFTER_SUCCESS * length).clamp(_AFTER_FAILURE * radius[lanes], torch.ones_like(length))
        radius[lanes] = wider.where(rise > 0, _AFTER_FAILURE * radius[lanes])
        if moves.probes:
            follow_ups[lanes] = followed_up(space, before, tried, after.design[:, :1], trail[lanes])
            trail[lanes] = trail[lanes].lerp(space.to_unit(before.design[:, :1]), _TRAIL_RATE)
        stalled[lanes] = (stalled[lanes] + 1) * ~(rise > _PROGRESS * after.gain[:, :1].abs())[:, 0]
        if not len(lanes := lanes[stalled[lanes] < effort.patience]):
            break
    return stepped_back(assess, space, elite, episodes)


def _without_repeats(tried: Candidates, elite: Candidates) -> Candidates:
    """A move that a bound cuts to nothing must not crowd the elite."""
    return tried._replace(score=tried.score.masked_fill((tried.design == elite.design[:, :1]).all(-1), -math.inf))
