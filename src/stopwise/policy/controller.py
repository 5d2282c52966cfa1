"""A policy as the package itself uses it: on histories and situations."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from stopwise._utils.randomness import seeded
from stopwise.acquisition.function import AcquisitionFunction, evaluate_design
from stopwise.acquisition.presets import (
    FINALIST_ACCURACY,
    GREEDY_ACCURACY,
    LIVE_SEARCH,
    PILOT_SEARCH,
    STOP_CHECK_SEARCH,
)
from stopwise.acquisition.search import careful_search, is_close_call, is_uncertain, refined, search
from stopwise.goals.base import BLOCKED, FREE, STOP
from stopwise.model.history import History
from stopwise.policy.designers import Designer, Greedy, Proposal
from stopwise.policy.stopping import Stopping, stops
from stopwise.process.state import DecisionProblem, Experiment, State, simulator, step

# What going on is worth where no single experiment pays: the campaign is simulated to its end, many times over.


_FUTURES = 128, 512  # at first, and where those leave the sign open
_CLEARLY = 2.0  # standard errors
_FURTHEST = 400  # experiments ahead. Beyond them, the policy's own guess stands for the rest
_MOST_SPENT = 2.0  # times what is at stake, after which a future is given up
_THRESHOLDS = 0.0, 0.1, 0.2, 0.35, 0.5, 0.7  # of the policy's own guess, as shares of the stake, at which to give up


def value_of_going_on(state: State, designs: Tensor, propose: Callable[[State], Proposal]) -> Tensor:
    """Of running the designs [B, d] and then those of `propose`, over stopping now, [B]."""
    values = []
    for row in state.rows:
        for count in _FUTURES:
            earned = _best_rule(*_simulated(state.take(row.repeat(count)), designs[row], propose))
            if earned.mean().abs() > _CLEARLY * earned.std() / math.sqrt(count):
                break
        values.append(earned.mean())
    return torch.stack(values)


def _simulated(futures: State, design: Tensor, propose: Callable[[State], Proposal]) -> tuple[Tensor, Tensor]:
    """After each experiment, [F, T]: what stopping earns, and the policy's guess at going on as a share of the stake.

    The true parameters are drawn from the present posterior. A future that has ended keeps its last values.
    """
    decision_problem, model, count = futures.decision_problem, futures.model, len(futures)
    truths, start, stake = (
        futures.posteriors.draw(count, futures.rows[:1])[0],
        futures.reward[0],
        futures.terminal.value_scale[0],
    )
    going, designs, latest = futures.rows, design.expand(count, -1), torch.zeros_like(futures.spent)
    earned: list[Tensor] = []
    guesses: list[Tensor] = []
    while len(going) and len(earned) < _FURTHEST:
        with seeded("rollout", futures.stage):
            futures, _ = step(futures, Experiment(designs), simulator(model, model.values(truths[going])))
            futures.set_conditions(model.conditions.draw(len(futures)))
        latest = latest.index_put((going,), futures.reward - start)
        guess = torch.full_like(latest, -math.inf)
        on = futures.rows[:0]
        if futures.stage < decision_problem.horizon:
            on = ((futures.forced > STOP) & (latest[going] > -_MOST_SPENT * stake)).nonzero()[:, 0]
        if len(going := going[on]):
            futures = futures.take(on)
            proposal = propose(futures)
            designs, guess[going] = futures.constraints.enforce(proposal.design), proposal.gain
        earned.append(latest)
        guesses.append(guess)
    earned[-1] = earned[-1] + guesses[-1].clamp(min=0)
    return torch.stack(earned, 1), torch.stack(guesses, 1) / stake


def _best_rule(earned: Tensor, guesses: Tensor) -> Tensor:
    """What each future earns [F] under the best simple rule for giving up: at a threshold, or at a fixed stage."""
    stages, options = torch.arange(earned.shape[1], device=earned.device), []
    for threshold in -math.inf, *_THRESHOLDS:
        end = (guesses > threshold).long().cumprod(1).sum(1, keepdim=True)
        by_limit = earned.gather(1, torch.minimum(stages, end))
        options.append(by_limit[:, by_limit.mean(0).argmax()])
    return max(options, key=lambda each: float(each.mean()))


# Deciding before the next experiment's conditions are known.


_CASES = 24


def over_conditions(propose: Callable[[State], Proposal], state: State, given: Tensor) -> tuple[Proposal, Tensor]:
    """The best on average of the proposals for a spread of conditions, and whether nothing is allowed in any, [B].

    `given` [B, c] is NaN where a condition is unknown. What follows an experiment is valued as for each case's own
    design. Designs that fewer cases forbid come first.
    """
    rows, count = state.rows.repeat_interleave(_CASES), len(state)
    cases, spread = state.take(rows), state.model.conditions.spread(_CASES).repeat(count, 1)
    cases.set_conditions(given[rows].where(~given[rows].isnan(), spread))
    own = propose(cases)
    options = cases.constraints.enforce(own.design).unflatten(0, (count, _CASES))
    permitted = cases.constraints.permit(options[rows], cases.rows).unflatten(0, (count, _CASES))
    net = AcquisitionFunction(cases, cases.rows, FINALIST_ACCURACY)(options[rows]).net.unflatten(
        0, (count, _CASES)
    )  # [B, case, option]
    sequel = own.gain.view(count, _CASES) - net.diagonal(dim1=1, dim2=2)
    gains, support = (net + sequel[..., None]).where(permitted, 0).mean(1), permitted.sum(1)
    gain, best = gains.masked_fill(support < support.amax(1, keepdim=True), -torch.inf).max(1)
    return Proposal(options[state.rows, best], gain), support.amax(1) == 0


_TIE = 1e-3  # share of a rough net gain that stands for one that is only just positive


class Verdict(NamedTuple):
    stop: Tensor  # [B]
    design: Tensor  # [B, d]
    gain: Tensor  # in the user's unit, [B]
    blocked: Tensor  # whether it stops since no design is allowed, [B]
    is_rough: Tensor  # whether `Controller.figure` can say more exactly what the gain is, [B]


class Figure(NamedTuple):
    """In the user's unit, [B] each."""

    gain: Tensor
    error: Tensor
    uncertain: Tensor  # whether that error is too large to pass without a warning


def uncertain_gain(figure: Figure) -> str:
    """The warning for the first of the episodes that needs one."""
    row = figure.uncertain.nonzero()[0]
    gain, error = float(figure.gain[row]), float(figure.error[row])
    return (
        f"One more experiment's expected gain, net of its cost, is {gain:.3g} ± {error:.2g}, and stopwise's estimates "
        "of it disagree. So it may not be clear whether to stop, or which design is best."
    )


@dataclass(frozen=True)
class Controller:
    designer: Designer
    stopping: Stopping
    seed: int

    @property
    def decision_problem(self) -> DecisionProblem:
        return self.designer.decision_problem

    @property
    def checks_its_stops(self) -> bool:
        """Whether one experiment that pays would show a STOP to be wrong."""
        return self.stopping.by_value and self.decision_problem.objective.gain_is_floor

    def propose(self, state: State, careful: bool = False) -> Proposal:
        """`careful` is for real data, where a close call is worth far more work than in a simulation."""
        if not state.is_shared or not self.designer.searches:
            return self._confirmed(state, careful)
        first = self._first_proposal
        state.stopped |= first.gain <= 0
        return replace(first, design=first.design.repeat(len(state), 1), gain=first.gain.repeat(len(state)))

    @cached_property
    def _first_proposal(self) -> Proposal:
        """It is the same in every episode, and its search is the longest."""
        return self._confirmed(State(self.decision_problem, 1, self.seed), careful=True)

    def _confirmed(self, state: State, careful: bool) -> Proposal:
        """The designer's proposal, unless a closer look overrules it."""
        proposal = self.designer.propose(state)
        if careful and proposal.one_step and self.decision_problem.objective.has_heavy_tails:
            best = search(state, LIVE_SEARCH).best()
            proposal = Proposal(best.design[:, 0], best.net[:, 0], one_step=best)
        design, gain = proposal.design.clone(), proposal.gain.clone()
        is_open = ~state.stopped & ~state.constraints.blocked
        if self.designer.searches and self.checks_its_stops:
            # One experiment and then stopping is always open, so its net gain is a floor under the value of going on.
            doubtful, one_step = gain <= 0, proposal.one_step if careful else None
            if one_step:
                doubtful |= is_close_call(one_step, self.decision_problem)[:, 0]
            if len(rows := (doubtful & is_open).nonzero()[:, 0]):
                best = (careful_search(state, rows) if careful else search(state, STOP_CHECK_SEARCH, rows)).best()
                better = (best.net[:, 0] > gain[rows]) | bool(one_step)
                design[rows[better]], gain[rows[better]] = best.design[better, 0], best.net[better, 0]
                state.stopped[rows] = gain[rows] <= 0
        elif careful and self._rolls_out:
            found = evaluate_design(state, design, GREEDY_ACCURACY)
            pays = (gain > 0) & state.terminal.clearly_pays(found.hints[:, 0], found.cost[:, 0])
            is_open &= (state.terminal.forced == FREE) & (~pays | state.is_shared)
            if len(rows := is_open.nonzero()[:, 0]):
                gain[rows] = value_of_going_on(state.take(rows), design[rows], self._propose_in_rollouts)
        return Proposal(design, gain, one_step=proposal.one_step)

    @property
    def _rolls_out(self) -> bool:
        return self.designer.searches and self.stopping.by_value and self.decision_problem.objective.needs_rollouts

    def _propose_in_rollouts(self, state: State) -> Proposal:
        if not self.designer.is_greedy:
            return self.designer.propose(state)
        best = search(state, PILOT_SEARCH).best()
        return Proposal(best.design[:, 0], best.net[:, 0])

    @torch.no_grad()
    def figure(self, state: State, verdict: Verdict) -> Figure:
        """The verdict's gain as a figure to report. The decision needed only its sign, which is quicker to find."""
        gain, error, uncertain = verdict.gain.clone(), torch.zeros_like(verdict.gain), torch.zeros_like(verdict.stop)
        objective, rows = self.decision_problem.objective, verdict.is_rough.nonzero()[:, 0]
        if not len(rows):
            return Figure(gain, error, uncertain)
        if objective.gain_is_floor:
            found = refined(state, rows, verdict.design[rows])
            gain[rows], error[rows] = objective.unit * found.net[:, 0], objective.unit * found.error[:, 0]
            uncertain[rows] = is_uncertain(found, verdict.stop[rows, None] if self.stopping.by_value else None)[:, 0]
        else:
            value = value_of_going_on(state.take(rows), verdict.design[rows], self._propose_in_rollouts)
            gain[rows] = objective.unit * value
        if self.stopping.by_value:  # in a near tie, the finer figure may fall just on the other side
            tie = verdict.is_rough & ~uncertain & ((gain <= 0) != verdict.stop)
            gain = gain.where(~tie, _TIE * verdict.gain.clamp(min=0))
        return Figure(gain, error, uncertain)

    def state_after(self, history: History) -> State:
        return State.after(self.decision_problem, history, self.seed)

    @torch.no_grad()
    def decide(
        self, state: State, forced: Tensor | None = None, given: Tensor | None = None, careful: bool = True
    ) -> Verdict:
        """`forced` overrules that of the policy's own belief. `given` are the conditions [B, c], NaN where unknown."""
        decision_problem, stage = self.decision_problem, state.stage
        if given is not None:
            state.set_conditions(given.where(~given.isnan(), decision_problem.model.conditions.usual))
        if stage < decision_problem.horizon:
            if given is not None and given.isnan().any():
                proposal, blocked = over_conditions(self.propose, state, given)
                is_rough = False
            else:
                proposal, blocked = self.propose(state, careful), state.constraints.blocked
                is_rough = bool(proposal.one_step) if decision_problem.objective.gain_is_floor else self._rolls_out
                proposal = replace(proposal, design=state.constraints.enforce(proposal.design))
            forced = (state.terminal.forced if forced is None else forced.to(proposal.gain)).masked_fill(
                blocked, BLOCKED
            )
            gain = proposal.gain.masked_fill(forced <= STOP, 0)
            stop = stops(
                self.stopping, decision_problem.objective, gain, state.reward, torch.full_like(gain, stage), forced
            )
            return Verdict(
                stop, proposal.design, decision_problem.objective.unit * gain, blocked, (forced == FREE) & is_rough
            )
        at_the_end = stage == decision_problem.model.max_horizon  # the model has no next experiment to describe
        design = state.history.designs[:, -1] if at_the_end else Greedy(decision_problem).propose(state).design
        stop = torch.ones_like(state.stopped)
        return Verdict(stop, design, torch.zeros_like(state.spent), ~stop, ~stop)
