"""The search for the next design: screen many, score the promising ones, climb from the best, judge the last few."""

import torch
from torch import Tensor

from stopwise.acquisition.gain import Estimator
from stopwise.beliefs.base import blocks
from stopwise.randomness import lattice_points
from stopwise.search import starts
from stopwise.search.assessor import Assessor, Score
from stopwise.search.candidates import Candidates, joined
from stopwise.search.climb import climb
from stopwise.search.effort import Effort, patient
from stopwise.situation import Situation

_FEW = 32  # a finite space of at most this many designs needs no screening
_FEW_YES_NO = 64  # and one of this many is judged whole, if its outcome is so cheap to judge
_ALL_PER_POOL = 160  # a finite space is screened whole if it has at most this many times the effort's pool
_LONGER_SHORTLIST = 5  # times as long, from a whole space
_BLOCK_CANDIDATES = 2**21


def search(
    situation: Situation,
    effort: Effort,
    rows: Tensor | None = None,
    score: Score | None = None,
    suggestions: Tensor | None = None,
    estimator: Estimator | None = None,
) -> Candidates:
    """The best designs found for the episodes `rows`, by default all; without finalists, the first ones tried too.

    `score` is by default the one-step gain net of cost. `suggestions` [B, m, d] are for all the episodes.
    """
    rows = situation.rows if rows is None else rows
    if situation.is_shared:
        found = _search(situation, patient(effort), rows[:1], score, suggestions, estimator)
        return found.rows(torch.zeros_like(rows))
    space = situation.setting.model.designs
    width = max(space.size, 1) * (
        space.count if _screens_all(situation, effort) else 2 * effort.pool * space.size + _FEW
    )
    parts = [
        _search(situation, effort, rows[block], score, suggestions, estimator)
        for block in blocks(len(rows), int(width), _BLOCK_CANDIDATES)
    ]
    return Candidates(*map(torch.cat, zip(*parts, strict=True)))


def _screens_all(situation: Situation, effort: Effort) -> bool:
    return situation.setting.model.designs.count <= max(_FEW, _ALL_PER_POOL * effort.pool)


def _search(
    situation: Situation,
    effort: Effort,
    rows: Tensor,
    score: Score | None,
    suggestions: Tensor | None,
    estimator: Estimator | None,
) -> Candidates:
    space, lanes = situation.setting.model.designs, torch.arange(len(rows), device=rows.device)
    if effort.finalists and situation.setting.model.one_yes_no and _FEW < space.count <= _FEW_YES_NO:
        every = space.every(situation.setting.model.dtype).to(rows.device).expand(len(rows), -1, -1)
        return Assessor(situation, rows, effort.judging, score)(every)
    assess = Assessor(situation, rows, effort.accuracy, score, estimator)
    tried = assess(_first_designs(situation, effort, rows, score, suggestions))
    if space.count > _FEW and not (space.size == 1 and _screens_all(situation, effort)):
        first = tried.distinct_best(effort.lanes, space)
        count, key = first.score.shape[1], f"{situation.seed}/{situation.stage}"
        apart = Candidates(*(part.flatten(0, 1)[:, None] for part in first))
        reached = climb(assess, apart, lanes.repeat_interleave(count), space, effort, key)
        tried = joined(tried, Candidates(*(part.unflatten(0, (-1, count)).flatten(1, 2) for part in reached)))
    if not effort.finalists:
        return tried
    finalists = effort.finalists * (2 if space.count < torch.inf else 1)
    return Assessor(situation, rows, effort.judging, score)(tried.distinct_best(finalists, space).design)


def _first_designs(
    situation: Situation, effort: Effort, rows: Tensor, score: Score | None, suggestions: Tensor | None
) -> Tensor:
    model = situation.setting.model
    space = model.designs

    def together(parts: list[Tensor]) -> Tensor:
        return torch.cat([part.to(rows.device).expand(len(rows), -1, -1) for part in parts], 1)

    def allowed(parts: list[Tensor]) -> Tensor:
        """Every other forbidden design goes to the boundary, and the rest further in."""
        designs = together(parts)
        if not situation.rules.exist:
            return designs
        depths = lattice_points(designs.shape[1], 1)[:, 0].float() * (torch.arange(designs.shape[1]) % 2)
        return situation.rules.drawn_in(designs, rows, depths)

    if space.count <= _FEW:
        return together([space.every(model.dtype)[None]])
    special = starts.landmarks(situation, rows) + starts.proposed(situation, rows, effort.proposals)
    first = [] if suggestions is None else [suggestions[rows]]
    if effort.spread:
        first += [*special, starts.spread(situation, effort.spread * space.size)]
    if effort.pool:
        screen = Assessor(
            situation, rows, effort.screening, score if situation.setting.objective.has_plateaus else None
        )
        if _screens_all(situation, effort):
            best = screen(together([space.every(model.dtype)[None]])).best(_LONGER_SHORTLIST * effort.shortlist)
        else:
            pool = allowed(special + starts.pool(situation, rows, effort.pool * space.size))
            best = screen(pool).distinct_best(effort.shortlist, space)
        first.append(best.design)
    return allowed(first)
