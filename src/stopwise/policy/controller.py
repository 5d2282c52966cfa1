"""Where a STOP is decided. `Controller.decide` asks the designer, checks a close call, and applies the rule."""

import math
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
from stopwise.model.safety import has_risk_limit, max_risk
from stopwise.policy.batches import Propose, picked_in_turn, revised
from stopwise.policy.designers import Designer, Greedy, Proposal, one_step_proposal
from stopwise.policy.stopping import Fixed, Stopping, stops
from stopwise.process.episodes import Simulation, require_finite
from stopwise.process.state import Batch, DecisionProblem, Experiment, State, simulator

_TIE = 1e-3  # the share of a rough net gain that is reported when the refined one falls just on the other side of 0
_CONDITION_CASES = 24  # over which unknown conditions are averaged

# Rollouts. Amounts are multiples of the value scale of the state that they start from.
_ROLLOUT_COUNTS = 128, 512  # at first, and where those leave the sign open
_SIGNIFICANT = 2.0  # standard errors
_LONGEST_ROLLOUT = 400  # experiments. Beyond them, the policy's own estimate stands for the rest
_MOST_SPENT = 2.0  # after which a rollout is given up
_GIVE_UP_AT = 0.0, 0.1, 0.2, 0.35, 0.5, 0.7  # thresholds on the policy's estimate of going on

_UNTIL_BLOCKED = Fixed()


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

    def state_after(self, history: History, pending: int = 0) -> State:
        return State.after(self.decision_problem, history, self.seed, pending)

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
            count: how many designs are wanted unless it stops. By default, those that the policy would start now.
        """
        objective = state.objective
        if given is not None:
            state.set_conditions(given.where(~given.isnan(), state.model.conditions.usual))
        if state.stage >= state.horizon:
            return self._at_horizon(state)

        propose: Propose = self._propose_one
        if given is not None and given.isnan().any():
            proposal, blocked = _averaged_over_conditions(self._propose_one, state, given)
            design, is_rough = proposal.design, False
            propose = lambda later: _averaged_over_conditions(self._propose_one, later, given)[0]  # noqa: E731
        else:
            proposal, blocked = self.propose(state, careful), state.constraints.blocked
            design = state.constraints.enforce(proposal.design)
            is_rough = bool(proposal.one_step) if objective.gain_is_floor else self._uses_rollouts

        require_finite(proposal, state.stage)
        forced = state.foreseen(state.terminal.forced if forced is None else forced.to(proposal.gain))
        forced = forced.masked_fill(blocked, BLOCKED)
        gain = proposal.gain.masked_fill(forced <= STOP, 0)
        stop = stops(self.stopping, objective, gain, state.reward, torch.full_like(gain, state.stage), forced)
        batch = state.planned or Batch(design[:, None], gain[:, None], torch.ones_like(state.rows))
        if count is not None and not stop.all():
            batch = self._of_size(state, batch, min(count, state.horizon - state.stage), propose, careful)
        designs, size = batch.designs, batch.size.clamp(min=1).masked_fill(stop, 0)
        return Verdict(stop, designs[:, 0], objective.unit * gain, blocked, (forced == FREE) & is_rough, designs, size)

    def _of_size(self, state: State, own: Batch, count: int, propose: Propose, careful: bool) -> Batch:
        """`count` designs in place of the policy's own batch, or as many as the constraints allow."""
        if (own.size == count).all():
            return own
        first = Proposal(own.designs[:, 0], own.gains[:, 0])
        batch = picked_in_turn(state, count, first, propose, _UNTIL_BLOCKED, self.designer.is_exact)
        if has_risk_limit(state.model) and propose != self._propose_one:
            return batch  # Some conditions are unknown, and a revision would hold the limit only at their usual values.
        return revised(state, batch, self.designer, self._designers_proposal, careful)

    def _at_horizon(self, state: State) -> Verdict:
        """Always STOP, with greedy's design for a user who goes on regardless."""
        if state.stage == state.model.max_horizon:  # the model describes no further experiment
            design = state.history.designs[:, -1]
        else:
            design = Greedy(self.decision_problem).propose(state).design
        stop = torch.ones_like(state.stopped)
        return Verdict(stop, design, torch.zeros_like(state.spent), ~stop, ~stop, design[:, None], (~stop).long())

    def propose(self, state: State, careful: bool = False) -> Proposal:
        """The next design and the gain from continuing, before any stopping rule is applied.

        Where several experiments can be started, they are chosen together, and kept as `state.planned`.
        """
        if state.planned is None and state.room > 1:
            if state.is_shared and self.designer.searches:
                state.planned = self._first_batch.rows(torch.zeros_like(state.rows))
            else:
                state.planned = self._batch(state, careful)
            state.stopped = state.stopped | (state.planned.size < state.room)
        if state.planned is None:
            return self._propose_one(state, careful)
        return Proposal(state.planned.designs[:, 0], state.planned.gains[:, 0])

    def _batch(self, state: State, careful: bool) -> Batch:
        stopped = state.stopped.clone()  # One experiment that does not pay is no stop yet, since several may.
        first = self._propose_one(state, careful)
        state.stopped = stopped
        batch = picked_in_turn(state, state.room, first, self._propose_one, self.stopping, self.designer.is_exact)
        return revised(state, batch, self.designer, self._designers_proposal, careful)

    @cached_property
    def _first_batch(self) -> Batch:
        return self._batch(State(self.decision_problem, 1, self.seed), careful=True)

    def _propose_one(self, state: State, careful: bool = False) -> Proposal:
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
        proposal = self._designers_proposal(state)
        if careful and proposal.one_step and state.objective.has_heavy_tails:
            proposal = one_step_proposal(search(state, LIVE_SEARCH))
        design, gain = proposal.design.clone(), proposal.gain.clone()
        is_open = ~state.stopped & ~state.constraints.blocked
        if self.designer.searches and self.checks_its_stops:
            # A policy can always stop after one more experiment, so that one's net gain is a lower bound.
            doubtful, one_step = gain <= 0, proposal.one_step if careful else None
            if one_step:
                doubtful |= is_close_call(one_step, state)[:, 0]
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

    def _designers_proposal(self, state: State) -> Proposal:
        if not state.pending or self.designer.sees_pending:
            return self.designer.propose(state)
        if self.designer.is_greedy:
            return Greedy(self.decision_problem).propose(state)
        return _averaged_over_fantasies(self.designer, state)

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
    if has_risk_limit(state.model):  # An unknown condition is one more thing that a design's risk averages over.
        risks = cases.constraints.risks(options[rows], cases.rows).unflatten(0, shape).mean(1)
        support = support.where((risks <= max_risk(state.model)) | permitted.all(1), 0)
    gain, best = gains.masked_fill(support < support.amax(1, keepdim=True), -torch.inf).max(1)
    return Proposal(options[state.rows, best], gain), support.amax(1) == 0


def _averaged_over_fantasies(designer: Designer, state: State) -> Proposal:
    """The proposal of a designer that knows only complete histories, when readings are pending.

    Each fantasy offers its own design, and the best on average is taken. What follows an experiment is valued as for
    the fantasy's own design.
    """
    state = state.take(state.rows)
    state.few_fantasies = True
    fantasies = state.fantasies()
    own = designer.propose(fantasies.states)
    designs = fantasies.states.constraints.enforce(own.design)
    later = own.gain - evaluate_design(fantasies.states, designs, FINALIST_ACCURACY).net[:, 0]
    options = designs.unflatten(0, fantasies.weights.shape)
    options = state.constraints.project(options, state.rows) if state.constraints.exist else options
    best = AcquisitionFunction(state, state.rows, FINALIST_ACCURACY)(options).best()
    return Proposal(best.design[:, 0], best.net[:, 0] + fantasies.mean(later))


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
    value_scale = state.terminal.value_scale[0]
    running, designs, latest = state.rows, design.expand(len(state), -1), torch.zeros_like(state.spent)
    with seeded("rollout", "pending"):
        simulation = Simulation.starting(state, model.values(truths))
    first_reward = simulation.informed.reward
    earned: list[Tensor] = []
    estimates: list[Tensor] = []
    while len(running) and len(earned) < _LONGEST_ROLLOUT:
        with seeded("rollout", simulation.known.stage):
            simulation.run(Experiment(designs), simulator(model, model.values(truths[running])))
            simulation.set_conditions(model.conditions.draw(len(simulation)))
        state, latest = (
            simulation.known,
            latest.index_put((running,), simulation.informed.reward - first_reward[running]),
        )
        estimate, kept = torch.full_like(latest, -math.inf), state.rows[:0]
        if state.stage < state.horizon:
            is_affordable = state.reward - first_reward[running] > -_MOST_SPENT * value_scale
            kept = ((state.forced > STOP) & is_affordable).nonzero()[:, 0]
        if len(running := running[kept]):
            simulation = simulation.take(kept)
            proposal = propose(simulation.known)
            designs, estimate[running] = simulation.known.constraints.enforce(proposal.design), proposal.gain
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
