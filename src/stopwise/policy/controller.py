"""Where a STOP is decided. `Controller.decide` asks the designer, checks a close call, and applies the rule."""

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
from stopwise.policy.designers import Designer, Greedy, Proposal, one_step_proposal
from stopwise.policy.stopping import Stopping, stops
from stopwise.process.episodes import require_finite
from stopwise.process.state import DecisionProblem, Experiment, State, simulator, step

_TIE = 1e-3  # the share of a rough net gain that is reported when the refined one falls just on the other side of 0
_CONDITION_CASES = 24  # over which unknown conditions are averaged

# Rollouts. Amounts are multiples of the value scale of the state that they start from.
_ROLLOUT_COUNTS = 128, 512  # at first, and where those leave the sign open
_SIGNIFICANT = 2.0  # standard errors
_LONGEST_ROLLOUT = 400  # experiments. Beyond them, the policy's own estimate stands for the rest
_MOST_SPENT = 2.0  # after which a rollout is given up
_GIVE_UP_AT = 0.0, 0.1, 0.2, 0.35, 0.5, 0.7  # thresholds on the policy's estimate of going on

Propose = Callable[[State], Proposal]


class Verdict(NamedTuple):
    """A decision in each of B episodes."""

    stop: Tensor  # [B]
    design: Tensor  # [B, d]
    gain: Tensor  # from continuing, in the user's unit, [B]
    blocked: Tensor  # whether it stops because no design is allowed, [B]
    is_rough: Tensor  # whether `Controller.refined_gain` can estimate the gain more exactly, [B]
    designs: Tensor  # all that can be started now, of which `design` is the first, [B, n, d]
    size: Tensor  # how many of those to start, [B]


class RefinedGain(NamedTuple):
    """The gain from continuing as it is reported, in the user's unit, [B] each."""

    gain: Tensor
    error: Tensor
    uncertain: Tensor  # whether that error is too large to pass without a warning

    def warning(self) -> str:
        """The warning for the first of the episodes that needs one."""
        row = self.uncertain.nonzero()[0]
        gain, error = float(self.gain[row]), float(self.error[row])
        return (
            f"One more experiment's expected gain, net of its cost, is {gain:.3g} ± {error:.2g}, and stopwise's "
            "estimates of it disagree. So it may not be clear whether to stop, or which design is best."
        )


@dataclass(frozen=True)
class Controller:
    """A designer and a stopping rule, which together decide on states."""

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

    @property
    def _uses_rollouts(self) -> bool:
        return self.designer.searches and self.stopping.by_value and self.decision_problem.objective.needs_rollouts

    def state_after(self, history: History) -> State:
        return State.after(self.decision_problem, history, self.seed)

    @torch.no_grad()
    def decide(
        self,
        state: State,
        forced: Tensor | None = None,
        given: Tensor | None = None,
        careful: bool = True,
        count: int | None = None,
    ) -> Verdict:
        """Whether to stop, and which design to run otherwise.

        It gives the state its conditions, and marks the episodes that stop as `state.stopped`.

        Args:
            forced: a finer belief's forced stops and continuations, in place of those of the state's own.
            given: the next experiment's conditions [B, c], with NaN where one is unknown.
            careful: whether a close call is worth far more work than in a simulation, as it is on real data.
        """
        objective = state.objective
        if given is not None:
            state.set_conditions(given.where(~given.isnan(), state.model.conditions.usual))
        if state.stage >= state.horizon:
            return self._at_horizon(state)

        if given is not None and given.isnan().any():
            proposal, blocked = _averaged_over_conditions(self.propose, state, given)
            design, is_rough = proposal.design, False
        else:
            proposal, blocked = self.propose(state, careful), state.constraints.blocked
            design = state.constraints.enforce(proposal.design)
            is_rough = bool(proposal.one_step) if objective.gain_is_floor else self._uses_rollouts

        require_finite(proposal, state.stage)
        forced = state.terminal.forced if forced is None else forced.to(proposal.gain)
        forced = forced.masked_fill(blocked, BLOCKED)
        gain = proposal.gain.masked_fill(forced <= STOP, 0)
        stop = stops(self.stopping, objective, gain, state.reward, torch.full_like(gain, state.stage), forced)
        return Verdict(
            stop, design, objective.unit * gain, blocked, (forced == FREE) & is_rough, design[:, None], (~stop).long()
        )

    def _at_horizon(self, state: State) -> Verdict:
        """Always STOP, with greedy's design for a user who goes on regardless."""
        if state.stage == state.model.max_horizon:  # the model describes no further experiment
            design = state.history.designs[:, -1]
        else:
            design = Greedy(self.decision_problem).propose(state).design
        stop = torch.ones_like(state.stopped)
        return Verdict(stop, design, torch.zeros_like(state.spent), ~stop, ~stop, design[:, None], (~stop).long())

    def propose(self, state: State, careful: bool = False) -> Proposal:
        """The next design and the gain from continuing, before any stopping rule is applied."""
        if not state.is_shared or not self.designer.searches:
            return self._checked_proposal(state, careful)
        first = self._first_proposal
        state.stopped |= first.gain <= 0
        return replace(first, design=first.design.repeat(len(state), 1), gain=first.gain.repeat(len(state)))

    @cached_property
    def _first_proposal(self) -> Proposal:
        """The first proposal is the same in every episode, and its search is the longest, so it is kept."""
        return self._checked_proposal(State(self.decision_problem, 1, self.seed), careful=True)

    def _checked_proposal(self, state: State, careful: bool) -> Proposal:
        """The designer's proposal, unless a harder search or rollouts overrule it."""
        proposal = self.designer.propose(state)
        if careful and proposal.one_step and state.objective.has_heavy_tails:
            proposal = one_step_proposal(search(state, LIVE_SEARCH))
        design, gain = proposal.design.clone(), proposal.gain.clone()
        is_open = ~state.stopped & ~state.constraints.blocked
        if self.designer.searches and self.checks_its_stops:
            # A policy can always stop after one more experiment, so that one's net gain is a lower bound.
            doubtful, one_step = gain <= 0, proposal.one_step if careful else None
            if one_step:
                doubtful |= is_close_call(one_step, self.decision_problem)[:, 0]
            if len(rows := (doubtful & is_open).nonzero()[:, 0]):
                best = (careful_search(state, rows) if careful else search(state, STOP_CHECK_SEARCH, rows)).best()
                better = (best.net[:, 0] > gain[rows]) | bool(one_step)
                design[rows[better]], gain[rows[better]] = best.design[better, 0], best.net[better, 0]
                state.stopped[rows] = gain[rows] <= 0
        elif careful and self._uses_rollouts:
            found = evaluate_design(state, design, GREEDY_ACCURACY)
            pays = (gain > 0) & state.terminal.clearly_pays(found.hints[:, 0], found.cost[:, 0])
            is_open &= (state.terminal.forced == FREE) & (~pays | state.is_shared)
            if len(rows := is_open.nonzero()[:, 0]):
                gain[rows] = _rollout_gain(state.take(rows), design[rows], self._propose_in_rollouts)
        return Proposal(design, gain, one_step=proposal.one_step)

    def _propose_in_rollouts(self, state: State) -> Proposal:
        if self.designer.is_greedy:
            return one_step_proposal(search(state, PILOT_SEARCH))
        return self.designer.propose(state)

    @torch.no_grad()
    def refined_gain(self, state: State, verdict: Verdict) -> RefinedGain:
        """The verdict's gain as a figure to report. The decision needed only its sign, which is quicker to find."""
        gain, error, uncertain = verdict.gain.clone(), torch.zeros_like(verdict.gain), torch.zeros_like(verdict.stop)
        unit, rows = state.objective.unit, verdict.is_rough.nonzero()[:, 0]
        if not len(rows):
            return RefinedGain(gain, error, uncertain)
        if state.objective.gain_is_floor:
            found = refined(state, rows, verdict.design[rows])
            gain[rows], error[rows] = unit * found.net[:, 0], unit * found.error[:, 0]
            uncertain[rows] = is_uncertain(found, verdict.stop[rows, None] if self.stopping.by_value else None)[:, 0]
        else:
            gain[rows] = unit * _rollout_gain(state.take(rows), verdict.design[rows], self._propose_in_rollouts)
        if self.stopping.by_value:  # the reported sign must agree with the decision, even in a near tie
            tie = verdict.is_rough & ~uncertain & ((gain <= 0) != verdict.stop)
            gain = gain.where(~tie, _TIE * verdict.gain.clamp(min=0))
        return RefinedGain(gain, error, uncertain)


def _averaged_over_conditions(propose: Propose, state: State, given: Tensor) -> tuple[Proposal, Tensor]:
    """The proposal that is best on average over unknown conditions, and whether no case allows any design, [B].

    Each case of the conditions offers its own best design, and all those options are tried in all the cases.
    What follows an experiment is valued as for the case's own design. Options that fewer cases forbid come first.
    """
    rows, shape = state.rows.repeat_interleave(_CONDITION_CASES), (len(state), _CONDITION_CASES)
    cases, spread = state.take(rows), state.model.conditions.spread(_CONDITION_CASES).repeat(len(state), 1)
    cases.set_conditions(given[rows].where(~given[rows].isnan(), spread))
    own = propose(cases)
    options = cases.constraints.enforce(own.design).unflatten(0, shape)

    # These are [B, case, option].
    permitted = cases.constraints.permit(options[rows], cases.rows).unflatten(0, shape)
    net = AcquisitionFunction(cases, cases.rows, FINALIST_ACCURACY)(options[rows]).net.unflatten(0, shape)

    later = own.gain.view(shape) - net.diagonal(dim1=1, dim2=2)
    gains, support = (net + later[..., None]).where(permitted, 0).mean(1), permitted.sum(1)
    gain, best = gains.masked_fill(support < support.amax(1, keepdim=True), -torch.inf).max(1)
    return Proposal(options[state.rows, best], gain), support.amax(1) == 0


def _rollout_gain(state: State, designs: Tensor, propose: Propose) -> Tensor:
    """The gain [B] from running the designs [B, d] and then following `propose`, by Monte Carlo rollouts.

    It serves goals under which no single experiment pays, so that only a whole campaign shows whether to go on.
    """
    gains = []
    for row in state.rows:
        for count in _ROLLOUT_COUNTS:
            earned = _under_best_rule(*_rollouts(state.take(row.repeat(count)), designs[row], propose))
            if earned.mean().abs() > _SIGNIFICANT * earned.std() / math.sqrt(count):
                break
        gains.append(earned.mean())
    return torch.stack(gains)


def _rollouts(state: State, design: Tensor, propose: Propose) -> tuple[Tensor, Tensor]:
    """Run R copies of one state on, with true parameters drawn from its posterior.

    Returns what stopping after each experiment gains, and the policy's estimate of going on, [R, T] each.
    A rollout that has ended keeps its last gain.
    """
    model, truths = state.model, state.posteriors.draw(len(state), state.rows[:1])[0]
    first_reward, value_scale = state.reward[0], state.terminal.value_scale[0]
    running, designs, latest = state.rows, design.expand(len(state), -1), torch.zeros_like(state.spent)
    earned: list[Tensor] = []
    estimates: list[Tensor] = []
    while len(running) and len(earned) < _LONGEST_ROLLOUT:
        with seeded("rollout", state.stage):
            state, _ = step(state, Experiment(designs), simulator(model, model.values(truths[running])))
            state.set_conditions(model.conditions.draw(len(state)))
        latest = latest.index_put((running,), state.reward - first_reward)
        estimate, kept = torch.full_like(latest, -math.inf), state.rows[:0]
        if state.stage < state.horizon:
            kept = ((state.forced > STOP) & (latest[running] > -_MOST_SPENT * value_scale)).nonzero()[:, 0]
        if len(running := running[kept]):
            state = state.take(kept)
            proposal = propose(state)
            designs, estimate[running] = state.constraints.enforce(proposal.design), proposal.gain
        earned.append(latest)
        estimates.append(estimate)
    earned[-1] = earned[-1] + estimates[-1].clamp(min=0)
    return torch.stack(earned, 1), torch.stack(estimates, 1) / value_scale


def _under_best_rule(earned: Tensor, estimates: Tensor) -> Tensor:
    """What each rollout earns [R] under the best simple rule for giving up: at a threshold, or at a fixed stage."""
    stages, options = torch.arange(earned.shape[1], device=earned.device), []
    for threshold in -math.inf, *_GIVE_UP_AT:
        end = (estimates > threshold).long().cumprod(1).sum(1, keepdim=True)
        by_limit = earned.gather(1, torch.minimum(stages, end))
        options.append(by_limit[:, by_limit.mean(0).argmax()])
    return max(options, key=lambda each: float(each.mean()))
