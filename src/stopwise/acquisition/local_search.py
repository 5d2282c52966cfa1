"""Derivative-free local search for a design, in many episodes at once.

It is a pattern search with an adaptive radius. Each round tries random steps around the best design so far, steps along
the differences between the best few (as in differential evolution), and jumps of one coordinate. The best design often
lies on a constraint boundary, where designs become forbidden or their cost prohibitive, so a move that crosses one is
bisected back to it. Moves are in unit coordinates. All episodes share them, and each scales them by its own radius.
"""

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

_ELITE = 5  # A search keeps this many of its best designs, whose differences point along a ridge.
_AFTER_SUCCESS = 4.0  # The next radius, in lengths of the winning move.
_AFTER_FAILURE = 0.2  # The next radius, as a share of this one.
_PROGRESS = 0.002  # A round makes progress if it raises the score by this share of the gain.
_SHORTEST = 0.05  # The shortest step, as a share of the radius.
_PROBE_POWERS = 0.3, 0.7  # A probe's length is `_SHORTEST` to a power in this range.
_JUMPS_PER_CHOICE = 6
_NEWTON_MULTIPLES = 1.0, 4.0, 16.0  # The multiples of a Newton step that are tried.
_MOMENTUM_MULTIPLES = 0.7, 2.5  # The multiples of the step from the moving average to the best design.
_AVERAGING_RATE = 0.4  # The rate at which that average follows the best design.
_FOLLOW_UPS = 1 + len(_NEWTON_MULTIPLES) + len(_MOMENTUM_MULTIPLES)
_LEAST_CURVATURE = 1e-12
_TRANSFER_SHARES = 1.0, 0.2  # The amounts moved from one coordinate to another, as shares of the radius.
_MOST_TRANSFERS = 30  # About this many pairs of coordinates are tried.
_PROHIBITIVE = 10.0  # A cost is prohibitive at this many times the best design's gain and cost together.
_BISECTIONS = 9
_CLEARANCE = 5e-5  # The distance kept from a boundary. A design moves less when it is printed and typed back.


def local_search(
    acquisition: AcquisitionFunction, start: Candidates, subset: Tensor, space: DesignSpace, effort: Effort, key: str
) -> Candidates:
    """The best designs found from each of L starts [L, 1], for the `subset` [L]. `key` fixes the moves."""
    elite = start.columns(torch.zeros(len(subset), _ELITE, dtype=torch.long, device=subset.device))
    elite.score[:, 1:] = -math.inf
    radius, stalled = torch.full_like(start.score, effort.radius), torch.zeros_like(subset)
    active, average = torch.arange(len(subset), device=subset.device), space.to_unit(start.design)
    follow_ups = start.design.repeat(1, _FOLLOW_UPS, 1)
    for number in range(max(1, effort.rounds * space.size)):
        moves = _moves_of_round(tuple(space.choice_counts), effort.moves, bool(effort.rounds), key, number)
        before = elite.rows(active)
        designs = _moved(space, before.design, moves, radius[active])
        if moves.probes and number:
            designs = torch.cat([designs, follow_ups[active]], 1)
        if acquisition.state.constraints.exist:
            designs = torch.cat([designs, _transfers(space, before.design[:, :1], radius[active])], 1)
        designs = _bisected_to_boundary(acquisition, space, designs, before.best(), subset[active])
        tried = acquisition(designs, subset[active])
        after = joined(before, _without_repeats(tried, before)).best(_ELITE)
        for whole, part in zip(elite, after, strict=True):
            whole[active] = part

        rise = after.score[:, :1] - before.score[:, :1]
        length = (space.to_unit(after.design[:, :1]) - space.to_unit(before.design[:, :1])).norm(dim=-1)
        wider = (_AFTER_SUCCESS * length).clamp(_AFTER_FAILURE * radius[active], torch.ones_like(length))
        radius[active] = wider.where(rise > 0, _AFTER_FAILURE * radius[active])
        if moves.probes:
            follow_ups[active] = _follow_ups(space, before, tried, after.design[:, :1], average[active])
            average[active] = average[active].lerp(space.to_unit(before.design[:, :1]), _AVERAGING_RATE)
        stalled[active] = (stalled[active] + 1) * ~(rise > _PROGRESS * after.gain[:, :1].abs())[:, 0]
        if not len(active := active[stalled[active] < effort.patience]):
            break
    return _clear_of_boundary(acquisition, space, elite, subset)


def _without_repeats(tried: Candidates, elite: Candidates) -> Candidates:
    """A move that a bound cuts to nothing repeats the best design, and must not displace others from the elite."""
    return tried._replace(score=tried.score.masked_fill((tried.design == elite.design[:, :1]).all(-1), -math.inf))


class _Moves(NamedTuple):
    """The m moves of one round, as terms that are added to the best design."""

    step: Tensor  # in multiples of the radius, [m, d]
    jump: Tensor  # a distance that wraps around the axis, [m, d]
    flip: Tensor  # whether a coordinate goes to its further bound, [m, d]
    stride: Tensor  # in multiples of the difference from another of the elite, [m, 1]
    other: Tensor  # which one, [m]
    probes: bool  # whether the first 2d are a step up each axis, then a step down each


def _moved(space: DesignSpace, elite: Tensor, moves: _Moves, radius: Tensor) -> Tensor:
    """Designs [L, m, d] around the best of the elite [L, _ELITE, d]."""
    units = space.to_unit(elite)
    best, (step, jump, flip, stride, other) = units[:, :1], (part.to(units.device) for part in moves[:-1])
    unit = best + radius[..., None] * step + stride * (best - units[:, other])
    unit = ((best + 1 + jump) % 2 - 1).where(jump != 0, unit)
    return space.shifted(elite[:, :1], torch.where(best > 0, -1.0, 1.0).where(flip, unit))


def _transfers(space: DesignSpace, best: Tensor, radius: Tensor) -> Tensor:
    """Designs [L, m, d] that move an amount between two coordinates. A limit on a total may allow no other move."""
    axes = torch.eye(space.size)[[not count for count in space.choice_counts]].to(radius)
    pairs = torch.tensor(list(itertools.permutations(range(len(axes)), 2))).view(-1, 2).long()
    pairs = pairs[:: max(1, len(pairs) // _MOST_TRANSFERS)]
    steps = torch.cat([share * (axes[pairs[:, 0]] - axes[pairs[:, 1]]) for share in _TRANSFER_SHARES])
    return space.shifted(best, space.to_unit(best) + radius[..., None] * steps)


def _follow_ups(space: DesignSpace, before: Candidates, tried: Candidates, best: Tensor, average: Tensor) -> Tensor:
    """What a round with probes suggests trying next, [L, _FOLLOW_UPS, d].

    These are all its improvements of single coordinates at once, Newton steps on each axis's parabola, and momentum
    steps. The moving `average` lags behind the `best` design, so their difference points along a ridge.
    """
    origin, rise = before.design[:, :1], (tried.score - before.score[:, :1]).nan_to_num(0)
    changed = tried.design != origin
    most, which = (rise[..., None] * (changed & (changed.sum(-1, keepdim=True) == 1))).max(1, keepdim=True)
    merged = tried.design.gather(1, which).where(most > 0, origin)

    up, down = rise[:, : space.size], rise[:, space.size : 2 * space.size]
    probed = space.to_unit(tried.design[:, : 2 * space.size]).unflatten(1, (2, -1)).diagonal(dim1=2, dim2=3)
    to_the_top = (
        ((up - down) / (-2 * (up + down)).clamp(min=_LEAST_CURVATURE)).clamp(-1, 1) * (probed[:, 0] - probed[:, 1]) / 2
    )
    newton = space.to_unit(origin) + to_the_top[:, None] * up.new_tensor(_NEWTON_MULTIPLES)[:, None]
    onward = space.to_unit(best) + (space.to_unit(best) - average) * up.new_tensor(_MOMENTUM_MULTIPLES)[:, None]
    return torch.cat([merged, space.shifted(origin, newton), space.shifted(best, onward)], 1)


@functools.lru_cache(maxsize=4096)
def _moves_of_round(choice_counts: tuple[int, ...], steps: int, with_jumps: bool, key: str, number: int) -> _Moves:
    """About `steps` small moves for each dimension, in opposite pairs, and perhaps jumps."""
    random, dimensions = generator(key, "moves", number), len(choice_counts)
    probes = with_jumps and dimensions > 2
    pairs = max(2, (steps - 2 * probes) * dimensions // 2)
    lengths = _SHORTEST ** ((torch.randperm(pairs, generator=random) + torch.rand(pairs, generator=random)) / pairs)
    step, stride = torch.zeros(pairs, dimensions), torch.zeros(pairs, 1)
    kinds = ["transfer", "direction"] if probes else ["direction", "axis"]
    if number and dimensions > 1:
        kinds += ["ridge", "transfer"] if probes else ["ridge", "axis", "transfer"]
    for pair in range(pairs):
        axes, kind = torch.randperm(dimensions, generator=random), kinds[(pair + number * pairs) % len(kinds)]
        if kind == "direction":
            step[pair] = functional.normalize(torch.randn(dimensions, generator=random), dim=0)
        elif kind == "axis":
            step[pair, axes[0]] = 1
        elif kind == "transfer":  # It keeps a budget or a total as it is.
            step[pair, axes[:2]] = torch.tensor([1.0, -1.0])
        else:
            stride[pair] = 2 * lengths[pair].sqrt()
    step, stride = torch.cat([step, -step]) * lengths.repeat(2)[:, None], torch.cat([stride, -stride / 4])
    if probes:
        along = torch.eye(dimensions) * _SHORTEST ** torch.empty(dimensions).uniform_(*_PROBE_POWERS, generator=random)
        step, stride = torch.cat([along, -along, step]), functional.pad(stride, (0, 0, 2 * dimensions, 0))
    jump, flip = _jumps(choice_counts if with_jumps and dimensions > 1 else (), dimensions, random)
    step, stride = (functional.pad(part, (0, 0, 0, len(jump))) for part in (step, stride))
    jump, flip = (functional.pad(part, (0, 0, len(step) - len(part), 0)) for part in (jump, flip))
    return _Moves(step, jump, flip, stride, torch.randint(1, _ELITE, (len(step),), generator=random), probes)


def _jumps(choice_counts: tuple[int, ...], dimensions: int, random: torch.Generator) -> tuple[Tensor, Tensor]:
    """Non-local changes of one coordinate: to other choices, to a random value, or to a bound."""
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


def _boundary_cost(acquisition: AcquisitionFunction, best: Candidates, subset: Tensor) -> Tensor:
    """The cost that marks the constraint boundary. Costs are negative, so a design beyond it has a lower one."""
    if not acquisition.reward:
        return best.cost - _PROHIBITIVE * (best.gain.abs() - best.cost)
    reward = acquisition.reward(best.design, subset)
    cost = (best.cost - reward.mean).clamp(max=0)  # The candidates' own includes the reward, and may be positive.
    return cost - _PROHIBITIVE * (best.gain.abs() + reward.mean.abs() + reward.sd - cost)


def _bisected_to_boundary(
    acquisition: AcquisitionFunction, space: DesignSpace, designs: Tensor, best: Candidates, subset: Tensor
) -> Tensor:
    """Designs [L, m, d], with any beyond a constraint boundary drawn back to it, towards the `best` [L, 1]."""
    limit = _boundary_cost(acquisition, best, subset)
    row, move = (acquisition.cost(designs, subset) < limit).nonzero().unbind(1)
    if not len(row):
        return designs
    inside, outside = best.design[row], designs[row, move, None]
    for _ in range(_BISECTIONS):
        middle = space.clip((inside + outside) / 2)
        fits = (acquisition.cost(middle, subset[row]) >= limit[row])[..., None]
        inside, outside = middle.where(fits, inside), outside.where(fits, middle)
    return designs.index_put((row, move), inside[:, 0])


def _clear_of_boundary(
    acquisition: AcquisitionFunction, space: DesignSpace, found: Candidates, subset: Tensor
) -> Candidates:
    """The candidates, moved clear of any constraint boundary that rounding could carry them across."""
    unit, limit = space.to_unit(found.design), _boundary_cost(acquisition, found, subset)
    axes = _CLEARANCE * torch.eye(space.size).to(unit)
    nearby = space.shifted(found.design[:, :, None], unit[:, :, None] + torch.cat([axes, -axes]))
    blocked = acquisition.cost(nearby.flatten(1, 2), subset).view(nearby.shape[:3]) < limit[..., None]
    if not blocked.any():
        return found
    above, below = blocked.float().chunk(2, -1)
    clear = space.shifted(found.design, unit + _CLEARANCE * (below - above))
    return found._replace(design=clear.where((acquisition.cost(clear, subset) >= limit)[..., None], found.design))
