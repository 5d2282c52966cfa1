"""The search for the next design, and the refinement of its gain where a stop hangs on it.

`search` screens many designs, scores the promising ones, improves the best by local search, and estimates a few
finalists again. `refined` estimates one design's gain on ever more importance samples, until two estimates agree.
"""

import itertools

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError
from stopwise._utils.randomness import even_points, generator, lattice_points
from stopwise.acquisition.function import AcquisitionFunction, Candidates, Score, joined
from stopwise.acquisition.gain import Estimator, ExpectedGain
from stopwise.acquisition.gaussian import has_closed_form
from stopwise.acquisition.likelihood_table import DesignGrid
from stopwise.acquisition.local_search import local_search
from stopwise.acquisition.particle_table import sums_over_particles
from stopwise.acquisition.presets import (
    LEAST_GAIN,
    LIVE_SEARCH,
    REFINEMENTS,
    Effort,
    adapted,
    for_first_stage,
    for_table,
)
from stopwise.acquisition.tabulated_gain import TabulatedGain, kept_numbers
from stopwise.beliefs.base import blocks
from stopwise.beliefs.gaussian import is_gaussian
from stopwise.model.declarations import locate
from stopwise.model.model import Model
from stopwise.model.problem import Problem
from stopwise.model.spaces import DesignSpace
from stopwise.process.state import DecisionProblem, State

_FEW = 32  # A finite space of at most this many designs needs no screening.
_FEW_YES_NO = 64  # With a yes/no outcome, which is cheap, a space of this many goes straight to the finalists.
_ALL_PER_POOL = 160  # A finite space is screened whole if it has at most this many times the effort's pool.
_LONGER_SHORTLIST = 5  # The shortlist from a whole space is this many times as long.
_BLOCK_CANDIDATES = 2**21
_NUMBERS_PER_CANDIDATE = 16  # About the memory that one takes.
_REMEMBERED = 4  # The pool is denser around this many of the latest designs.
_NEAREST, _FURTHEST = 0.005, 0.3  # The range of distances from such a design, in unit coordinates.
_MOST_PER_CHOICE = 4096  # The pool holds every value of a choice that has at most this many.
_PROBES = 8  # The designs that show which of them `advance` copies into the state.

_CLEARLY = 3.0  # The sign of a net gain is clear at this many errors from zero.
_USUAL_ERROR = 0.1  # The relative error of a gain that has not been refined, the belief's own error included.
_USUAL_ERROR_OF_PARTICLES = 0.27  # The same for a decision on particles, whose gain rests on their tails.
_NEARLY_SETTLED = 1e-3  # A decision's gain below this comes from parameters too rare for the belief's draws.
_CLOSE_ENOUGH = 0.025  # Two estimates agree if they differ by less than this share of the gain.
_MANY_DIMENSIONS = 8  # From this many parameters on, evenly spread points do little better than random ones.
_MATERIAL = 0.05  # An error of this share of the gain is reported if it leaves the sign of the net gain open.
_UNCERTAIN = 0.1  # An error of this share is always reported.
_LEAST_ERROR = 1e-11  # Smaller errors, in the objective's unit, are rounding.
_COST_TOLERANCE = 1e-3  # An error below this share of the cost never matters.


def search(
    state: State,
    effort: Effort,
    rows: Tensor | None = None,
    score: Score | None = None,
    suggestions: Tensor | None = None,
    estimator: Estimator | None = None,
) -> Candidates:
    """The best designs found for the episodes `rows`, by default all.

    If the effort has no finalists, the designs that the search started from are returned too.
    `score` is by default the one-step gain net of cost. `suggestions` [B, m, d] are for all the episodes.
    """
    rows = state.rows if rows is None else rows
    if state.is_shared:
        found = _search(state, for_first_stage(effort), rows[:1], score, suggestions, estimator)
        return found.rows(torch.zeros_like(rows))
    if len(rows) == 1:
        return _search(state, effort, rows, score, suggestions, estimator)
    space, (rows, places) = state.model.designs, state.distinct(rows)  # Identical histories share one search.
    width = max(space.size, 1) * (space.count if _screens_all(state, effort) else 2 * effort.pool * space.size + _FEW)
    width = max(width, kept_numbers(state.terminal, state.posteriors) // _NUMBERS_PER_CANDIDATE)
    width *= state.fantasies().weights.shape[1] if state.pending else 1
    parts = [
        _search(state, effort, rows[block], score, suggestions, estimator)
        for block in blocks(len(rows), int(width), _BLOCK_CANDIDATES)
    ]
    return Candidates(*map(torch.cat, zip(*parts, strict=True))).rows(places)


def is_exhaustive(space: DesignSpace) -> bool:
    """Whether every search scores all the designs, whatever its effort and suggestions."""
    return space.count <= _FEW


def is_tabulated(decision_problem: DecisionProblem) -> bool:
    """Whether gains come from a table of the likelihood."""
    state = State(decision_problem, 1, seed=0)
    return kept_numbers(state.terminal, state.posteriors) > 0


def _screens_all(state: State, effort: Effort) -> bool:
    return state.model.designs.count <= max(_FEW, _ALL_PER_POOL * effort.pool)


def _judges_all(state: State, effort: Effort, score: Score | None) -> bool:
    """Whether accurate gains are so cheap that screening a finite space first would only add work."""
    count = state.model.designs.count
    if state.model.one_yes_no:
        accuracy = adapted(effort.finalist_accuracy, state.decision_problem, state.is_shared)
        is_cheap = count > _FEW or sums_over_particles(state.terminal, state.posteriors, accuracy)
        return is_cheap and count <= _FEW_YES_NO
    is_exact = is_gaussian(state.posteriors) and has_closed_form(state.terminal, state.posteriors)
    return is_exact and score is None and _screens_all(state, effort)


def _search(
    state: State,
    effort: Effort,
    rows: Tensor,
    score: Score | None,
    suggestions: Tensor | None,
    estimator: Estimator | None,
) -> Candidates:
    space = state.model.designs
    if effort.finalists and _judges_all(state, effort, score):
        every = space.every(state.model.dtype).to(rows.device).expand(len(rows), -1, -1)
        return AcquisitionFunction(state, rows, effort.finalist_accuracy, score)(every)
    acquisition = AcquisitionFunction(state, rows, effort.accuracy, score, estimator)
    table = acquisition.gain if isinstance(acquisition.gain, TabulatedGain) else None
    if table:
        effort = for_table(effort, table.grid.spacing, is_plain=not (state.is_shared or state.constraints.exist))
    tried = acquisition(
        _first_designs(state, effort, rows, score, suggestions, estimator, table.grid if table else None)
    )
    has_seen_all = space.count < torch.inf if table else space.size == 1 and _screens_all(state, effort)
    if not (is_exhaustive(space) or has_seen_all):
        first = tried.distinct_best(effort.starts, space)
        count, key = first.score.shape[1], f"{state.seed}/{state.stage}"
        apart = Candidates(*(part.flatten(0, 1)[:, None] for part in first))
        subset = torch.arange(len(rows), device=rows.device).repeat_interleave(count)
        reached = local_search(acquisition, apart, subset, space, effort, key)
        tried = joined(tried, Candidates(*(part.unflatten(0, (-1, count)).flatten(1, 2) for part in reached)))
    if not effort.finalists or (table and table.covered.all()):  # A table would give the same gains again.
        return tried
    finalists = tried.distinct_best(effort.finalists * (2 if space.count < torch.inf else 1), space)
    found = AcquisitionFunction(state, rows, effort.finalist_accuracy, score)(finalists.design)
    if state.objective.has_plateaus and not effort.finalist_accuracy.reweighted:
        # A decision's gain may rest on rare readings. If the rough estimates miss those, they have misled the search.
        return found._replace(error=found.error.maximum((found.gain - finalists.gain).abs()))
    return found


def _first_designs(
    state: State,
    effort: Effort,
    rows: Tensor,
    score: Score | None,
    suggestions: Tensor | None,
    estimator: Estimator | None,
    grid: DesignGrid | None,
) -> Tensor:
    """The designs [R, m, d] that are scored before the local search. `grid` holds those of a likelihood table."""
    model = state.model
    space = model.designs

    def together(parts: list[Tensor]) -> Tensor:
        expanded = [part.to(rows.device).expand(len(rows), -1, -1) for part in parts]
        return expanded[0] if len(parts) == 1 else torch.cat(expanded, 1)

    def allowed(parts: list[Tensor]) -> Tensor:
        """Half of the forbidden designs move to the constraint boundary, and the rest further inside."""
        designs = together(parts)
        if not state.constraints.exist:
            return designs
        depths = lattice_points(designs.shape[1], 1)[:, 0].float() * (torch.arange(designs.shape[1]) % 2)
        return state.constraints.project(designs, rows, depths)

    if is_exhaustive(space):
        return together([space.every(model.dtype)[None]])
    special = landmarks(state, rows) + proposed(state, rows, effort.proposals)
    first = [] if suggestions is None else [suggestions[rows]]
    if effort.spread:
        first += [*special, _spread(state, effort.spread * space.size)]
    if effort.pool:
        screening_score = score if state.objective.has_plateaus else None
        # A critic that was trained on an older estimator keeps the screening that it was trained with, too.
        screener = ExpectedGain if estimator else None
        screen = AcquisitionFunction(state, rows, effort.screening, screening_score, screener)
        if _screens_all(state, effort) or (grid and space.count < torch.inf):
            best = screen(together([space.every(model.dtype)[None]])).best(_LONGER_SHORTLIST * effort.shortlist)
        else:
            pool = [grid.thinned()[None]] if grid else _screening_pool(state, rows, effort.pool * space.size)
            best = screen(allowed(special + pool)).distinct_best(effort.shortlist, space)
        first.append(best.design)
    return allowed(first)


def _spread(state: State, count: int) -> Tensor:
    """Designs [1, count, d] that are spread evenly over the space."""
    model = state.model
    return model.designs.from_unit(_even(state, count, "candidates"), model.dtype)[None]


def _even(state: State, count: int, stream: str) -> Tensor:
    """Low-discrepancy points in unit coordinates, with a random shift for each stage and stream."""
    dimensions = state.model.designs.size
    shift = torch.rand(dimensions, generator=generator(state.seed, stream, state.stage))
    return (2 * ((even_points(count, dimensions) + shift) % 1) - 1).to(state.physical.device, torch.float32)


def _screening_pool(state: State, rows: Tensor, count: int) -> list[Tensor]:
    """Designs [R or 1, m, d] all over the space, with every value of each choice, in its corners and near the latest.

    Where the useful designs lie on a thin ridge, it moves little from one experiment to the next.
    """
    model = state.model
    space, latest = model.designs, state.history.designs[rows, -_REMEMBERED:]
    units = [_even(state, max(count, min(max(space.choice_counts), _MOST_PER_CHOICE)), "pool")[None]]
    if space.size > 2:
        units.append(_even(state, count // 2, "corners").sign()[None])
    if state.stage and space.size > 1:
        steps = _even(state, count // 2, "nearby")
        lengths = torch.logspace(0, 1, len(steps), _FURTHEST / _NEAREST) * _NEAREST
        centres = space.to_unit(latest)[:, torch.arange(len(steps)) % latest.shape[1]]
        units.append(
            centres + steps * lengths[torch.randperm(len(steps), generator=generator("nearby")), None].to(steps)
        )
    return [space.from_unit(unit.clamp(-1, 1), model.dtype) for unit in units]


def landmarks(state: State, rows: Tensor) -> list[Tensor]:
    """Designs that chance would never hit exactly: bounds, zero, the latest design, and the current position."""
    model = state.model
    marks = model.designs.from_unit(model.designs.landmarks().to(state.physical.device), model.dtype)
    latest = state.history.designs[rows, -1:]
    found = [marks[None], model.designs.clip(latest)]
    if copied := _copied_to_state(model):
        here = (latest if state.stage else marks[len(marks) // 2].expand(len(rows), 1, -1)).clone()
        here[:, 0, list(copied)] = state.physical[rows][:, list(copied.values())]
        found.append(model.designs.clip(here))
    return found


def _copied_to_state(model: Model) -> dict[int, int]:
    """For each design that `advance` stores as it is, such as a position, the variable that holds it."""
    if not model.state_names:
        return {}
    designs = model.designs.from_unit(2 * even_points(_PROBES, model.designs.size) - 1, model.dtype)
    after = model.advance(model.start(1).physical[0], designs, 0)
    return dict((designs[:, :, None] == after[:, None]).all(0).nonzero().tolist())


def proposed(state: State, rows: Tensor, count: int) -> list[Tensor]:
    """The problem's own candidates, for `count` draws from each posterior."""
    model = state.model
    if type(model.problem).propose is Problem.propose:
        return []
    # These differ from the draws of the gain's estimate, which would overrate a design aimed at one of its own.
    draws, physical = state.posteriors.draw(count, rows), model.state(state.physical[rows, None], state.stage)
    proposals = model.call(model.problem, "propose", model.priors.seen(model.values(draws), model.dtype), physical)
    if not isinstance(proposals, list | tuple):
        raise StopwiseError(f"{locate(model.problem, 'propose')} must return a list of dicts, one for each design.")
    return [
        model.designs.clip(model.columns(each, model.designs.names, draws, "propose").nan_to_num(0))
        for each in proposals
    ]


def _may_have_wrong_sign(found: Candidates, usual_error: float = _USUAL_ERROR) -> Tensor:
    return found.net.abs() <= _CLEARLY * torch.maximum(found.error, usual_error * found.gain.abs()) + LEAST_GAIN


def is_close_call(found: Candidates, state: State) -> Tensor:
    """Whether a search on the belief's own draws may have made the wrong choice of stopping, or of a design."""
    decision_problem, model = state.decision_problem, state.model
    is_noisy = model.parameters.size >= _MANY_DIMENSIONS and not decision_problem.belief.noise_free
    if is_noisy and model.designs.size and state.terminal.tabulator:
        # In many dimensions, particles give the moves of posterior means too roughly to rank the designs.
        return torch.ones_like(found.gain, dtype=torch.bool)
    if not decision_problem.objective.has_plateaus:
        return _may_have_wrong_sign(found)
    usual_error = _USUAL_ERROR if decision_problem.belief.noise_free else _USUAL_ERROR_OF_PARTICLES
    return _may_have_wrong_sign(found, usual_error) | (found.gain < _NEARLY_SETTLED)


def is_uncertain(found: Candidates, stop: Tensor | None) -> Tensor:
    """Whether a refined estimate is too rough to rely on, or at odds with the decision to `stop`.

    A near tie is neither, since little hangs on it.
    """
    net, gain, error = found.net, found.gain.abs(), found.error
    is_rough = error > _negligible(found) + gain * torch.where(net.abs() <= _CLEARLY * error, _MATERIAL, _UNCERTAIN)
    return (
        is_rough if stop is None else is_rough | (((net <= 0) != stop) & (net.abs() > _LEAST_ERROR + _MATERIAL * gain))
    )


def _negligible(found: Candidates) -> Tensor:
    """The error that does not matter. A free experiment is run whatever its gain."""
    return (_LEAST_ERROR + _COST_TOLERANCE * found.cost.abs()).where(found.cost != 0, LEAST_GAIN)


def careful_search(state: State, rows: Tensor) -> Candidates:
    """The best experiment in each of the episodes, [R, 1], refined until it is clear whether it pays."""
    best = _clear_best(state, rows, search(state, LIVE_SEARCH, rows))
    close = _may_have_wrong_sign(best)[:, 0]
    if close.any():
        finer = refined(state, rows[close], best.design[close, 0], sign_only=True)
        best = Candidates(*(whole.index_put((close,), part) for whole, part in zip(best, finer, strict=True)))
    return best


def _clear_best(state: State, rows: Tensor, finalists: Candidates) -> Candidates:
    """The best of the finalists, [R, 1]. Where their errors leave that open, they are compared on more samples.

    With many parameters, a gain that rests on rare readings can be off by far more than its own size.
    """
    best = finalists.best()
    margin = best.score + _UNCERTAIN * best.gain.abs() + _negligible(best)
    is_rival = (finalists.design != best.design).any(-1) & (finalists.score + _CLEARLY * finalists.error > margin)
    for index in is_rival.any(1).nonzero()[:, 0].tolist():
        contenders = torch.cat([best.design[index], finalists.design[index, is_rival[index]]])
        winner = AcquisitionFunction(state, rows[index, None], REFINEMENTS[1])(contenders[None]).best()
        for whole, part in zip(best, winner, strict=True):
            whole[index] = part[0]
    return best


def refined(state: State, rows: Tensor, designs: Tensor, sign_only: bool = False) -> Candidates:
    """Designs [R, d] as candidates [R, 1]. The error is the last change, or the estimator's own if that is larger."""
    if state.is_shared and len(rows) > 1 and (designs == designs[0]).all():
        return refined(state, rows[:1], designs[:1], sign_only).rows(torch.zeros_like(rows))
    found = AcquisitionFunction(state, rows, REFINEMENTS[0])(designs[:, None])
    for index in range(len(rows)):  # The finest tables are large, so episodes go one at a time.
        for coarser, accuracy in itertools.pairwise(REFINEMENTS):
            latest = AcquisitionFunction(state, rows[index, None], accuracy)(designs[index, None, None])
            error = torch.maximum((latest.gain - found.gain[index]).abs(), latest.error)
            if state.model.parameters.size >= _MANY_DIMENSIONS or latest.gain <= _LEAST_ERROR:
                # Two estimates may agree by chance, or because both are at the floor.
                # But the error cannot fall faster than that of plain Monte Carlo.
                error = error.maximum(found.error[index] * (coarser.draws / accuracy.draws) ** 0.5)
            for whole, part in zip(found, latest._replace(error=error), strict=True):
                whole[index] = part[0]
            is_clear = sign_only and latest.net.abs() > _CLEARLY * error
            if is_clear or error <= _CLOSE_ENOUGH * latest.gain.abs() + _negligible(latest):
                break
    return found
