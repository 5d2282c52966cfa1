"""Local search: rounds of moves away from the best design so far, until they bring no more."""

import math

import torch
from torch import Tensor

from stopwise.problems.spaces import DesignSpace
from stopwise.search.assessor import Assessor
from stopwise.search.candidates import Candidates, joined
from stopwise.search.effort import Effort
from stopwise.search.moves import ELITE, FOLLOW_UPS, followed_up, moved, moves_of_round, traded
from stopwise.search.walls import cut_short, stepped_back

_FIRST_RADIUS = 0.5  # in unit coordinates: the longest step
_AFTER_SUCCESS = 4.0  # the next radius, in lengths of the winning move
_AFTER_FAILURE = 0.2  # the next radius, as a share of this one
_PROGRESS = 0.002  # the share of the gain by which a round must raise the score
_TRAIL_RATE = 0.4  # at which the trail catches up with the best design


def climb(
    assess: Assessor, start: Candidates, episodes: Tensor, space: DesignSpace, effort: Effort, key: str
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
        if assess.situation.rules.exist:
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
