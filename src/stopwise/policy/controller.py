"""A policy as the package itself uses it: on histories and situations."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from stopwise._utils.randomness import seeded
from stopwise.acquisition.function import Assessor, assess_one
from stopwise.acquisition.presets import CAREFUL, FINE, GOOD, SCOUTING, THOROUGH
from stopwise.acquisition.search import careful_search, is_close_call, is_uncertain, refined, search
from stopwise.goals.base import BLOCKED, FREE, STOP
from stopwise.model.history import History
from stopwise.policy.designers import Designer, Greedy
from stopwise.policy.stopping import Stopping, stops
from stopwise.process.episodes import Proposal
from stopwise.process.state import Setting, Situation

# What going on is worth where no single experiment pays: the campaign is simulated to its end, many times over.


_FUTURES = 128, 512  # at first, and where those leave the sign open
_CLEARLY = 2.0  # standard errors
_FURTHEST = 400  # experiments ahead. Beyond them, the policy's own guess stands for the rest
_MOST_SPENT = 2.0  # times what is at stake, after which a future is given up
_THRESHOLDS = 0.0, 0.1, 0.2, 0.35, 0.5, 0.7  # of the policy's own guess, as shares of the stake, at which to give up


def value_of_going_on(situation: Situation, designs: Tensor, propose: Callable[[Situation], Proposal]) -> Tensor:
    """Of running the designs [B, d] and then those of `propose`, over stopping now, [B]."""
    values = []
    for row in situation.rows:
        for count in _FUTURES:
            earned = _best_rule(*_simulated(situation.take(row.repeat(count)), designs[row], propose))
            if earned.mean().abs() > _CLEARLY * earned.std() / math.sqrt(count):
                break
        values.append(earned.mean())
    return torch.stack(values)


def _simulated(futures: Situation, design: Tensor, propose: Callable[[Situation], Proposal]) -> tuple[Tensor, Tensor]:
    """After each experiment, [F, T]: what stopping earns, and the policy's guess at going on as a share of the stake.

    The true parameters are drawn from the present posterior. A future that has ended keeps its last values.
    """
    setting, model, count = futures.setting, futures.setting.model, len(futures)
    truths, start, stake = (
        futures.posteriors.draw(count, futures.rows[:1])[0],
        futures.reward[0],
        futures.standing.headroom[0],
    )
    going, designs, latest = futures.rows, design.expand(count, -1), torch.zeros_like(futures.spent)
    earned: list[Tensor] = []
    guesses: list[Tensor] = []
    while len(going) and len(earned) < _FURTHEST:
        with seeded("rollout", futures.stage):
            readings = model.observe(model.values(truths[going]), designs, futures.physical, futures.stage)
            futures.advance(model.extend(futures.history, designs, readings))
            futures.give(model.conditions.draw(len(futures)))
        latest = latest.index_put((going,), futures.reward - start)
        guess = torch.full_like(latest, -math.inf)
        on = futures.rows[:0]
        if futures.stage < setting.horizon:
            on = ((futures.duty > STOP) & (latest[going] > -_MOST_SPENT * stake)).nonzero()[:, 0]
        if len(going := going[on]):
            futures = futures.take(on)
            proposal = propose(futures)
            designs, guess[going] = futures.rules.obeyed(proposal.design), proposal.gain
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


def over_conditions(
    propose: Callable[[Situation], Proposal], situation: Situation, given: Tensor
) -> tuple[Proposal, Tensor]:
    """The best on average of the proposals for a spread of conditions, and whether nothing is allowed in any, [B].

    `given` [B, c] is NaN where a condition is unknown. What follows an experiment is valued as for each case's own
    design. Designs that fewer cases forbid come first.
    """
    rows, count = situation.rows.repeat_interleave(_CASES), len(situation)
    cases, spread = situation.take(rows), situation.setting.model.conditions.spread(_CASES).repeat(count, 1)
    cases.give(given[rows].where(~given[rows].isnan(), spread))
    own = propose(cases)
    options = cases.rules.obeyed(own.design).unflatten(0, (count, _CASES))
    permitted = cases.rules.permit(options[rows], cases.rows).unflatten(0, (count, _CASES))
    net = Assessor(cases, cases.rows, FINE)(options[rows]).net.unflatten(0, (count, _CASES))  # [B, case, option]
    sequel = own.gain.view(count, _CASES) - net.diagonal(dim1=1, dim2=2)
    gains, support = (net + sequel[..., None]).where(permitted, 0).mean(1), permitted.sum(1)
    gain, best = gains.masked_fill(support < support.amax(1, keepdim=True), -torch.inf).max(1)
    return Proposal(options[situation.rows, best], gain), support.amax(1) == 0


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
    def setting(self) -> Setting:
        return self.designer.setting

    @property
    def checks_its_stops(self) -> bool:
        """Whether one experiment that pays would show a STOP to be wrong."""
        return self.stopping.by_value and self.setting.objective.gain_is_floor

    def propose(self, situation: Situation, careful: bool = False) -> Proposal:
        """`careful` is for real data, where a close call is worth far more work than in a simulation."""
        if not situation.is_shared or not self.designer.searches:
            return self._confirmed(situation, careful)
        first = self._first_proposal
        situation.stopped |= first.gain <= 0
        return replace(first, design=first.design.repeat(len(situation), 1), gain=first.gain.repeat(len(situation)))

    @cached_property
    def _first_proposal(self) -> Proposal:
        """It is the same in every episode, and its search is the longest."""
        return self._confirmed(Situation(self.setting, 1, self.seed), careful=True)

    def _confirmed(self, situation: Situation, careful: bool) -> Proposal:
        """The designer's proposal, unless a closer look overrules it."""
        proposal = self.designer.propose(situation)
        if careful and proposal.one_step and self.setting.objective.has_heavy_tails:
            best = search(situation, CAREFUL).best()
            proposal = Proposal(best.design[:, 0], best.net[:, 0], one_step=best)
        design, gain = proposal.design.clone(), proposal.gain.clone()
        is_open = ~situation.stopped & ~situation.rules.blocked
        if self.designer.searches and self.checks_its_stops:
            # One experiment and then stopping is always open, so its net gain is a floor under the value of going on.
            doubtful, one_step = gain <= 0, proposal.one_step if careful else None
            if one_step:
                doubtful |= is_close_call(one_step, self.setting)[:, 0]
            if len(rows := (doubtful & is_open).nonzero()[:, 0]):
                best = (careful_search(situation, rows) if careful else search(situation, THOROUGH, rows)).best()
                better = (best.net[:, 0] > gain[rows]) | bool(one_step)
                design[rows[better]], gain[rows[better]] = best.design[better, 0], best.net[better, 0]
                situation.stopped[rows] = gain[rows] <= 0
        elif careful and self._rolls_out:
            found = assess_one(situation, design, GOOD)
            pays = (gain > 0) & situation.standing.clearly_pays(found.hints[:, 0], found.cost[:, 0])
            is_open &= (situation.standing.duty == FREE) & (~pays | situation.is_shared)
            if len(rows := is_open.nonzero()[:, 0]):
                gain[rows] = value_of_going_on(situation.take(rows), design[rows], self._propose_in_rollouts)
        return Proposal(design, gain, one_step=proposal.one_step)

    @property
    def _rolls_out(self) -> bool:
        return self.designer.searches and self.stopping.by_value and self.setting.objective.needs_rollouts

    def _propose_in_rollouts(self, situation: Situation) -> Proposal:
        if not self.designer.is_greedy:
            return self.designer.propose(situation)
        best = search(situation, SCOUTING).best()
        return Proposal(best.design[:, 0], best.net[:, 0])

    @torch.no_grad()
    def figure(self, situation: Situation, verdict: Verdict) -> Figure:
        """The verdict's gain as a figure to report. The decision needed only its sign, which is quicker to find."""
        gain, error, uncertain = verdict.gain.clone(), torch.zeros_like(verdict.gain), torch.zeros_like(verdict.stop)
        objective, rows = self.setting.objective, verdict.is_rough.nonzero()[:, 0]
        if not len(rows):
            return Figure(gain, error, uncertain)
        if objective.gain_is_floor:
            found = refined(situation, rows, verdict.design[rows])
            gain[rows], error[rows] = objective.unit * found.net[:, 0], objective.unit * found.error[:, 0]
            uncertain[rows] = is_uncertain(found, verdict.stop[rows, None] if self.stopping.by_value else None)[:, 0]
        else:
            value = value_of_going_on(situation.take(rows), verdict.design[rows], self._propose_in_rollouts)
            gain[rows] = objective.unit * value
        if self.stopping.by_value:  # in a near tie, the finer figure may fall just on the other side
            tie = verdict.is_rough & ~uncertain & ((gain <= 0) != verdict.stop)
            gain = gain.where(~tie, _TIE * verdict.gain.clamp(min=0))
        return Figure(gain, error, uncertain)

    def situation_after(self, history: History) -> Situation:
        return Situation.after(self.setting, history, self.seed)

    @torch.no_grad()
    def decide(
        self, situation: Situation, duty: Tensor | None = None, given: Tensor | None = None, careful: bool = True
    ) -> Verdict:
        """`duty` overrules that of the policy's own belief. `given` are the conditions [B, c], NaN where unknown."""
        setting, stage = self.setting, situation.stage
        if given is not None:
            situation.give(given.where(~given.isnan(), setting.model.conditions.usual))
        if stage < setting.horizon:
            if given is not None and given.isnan().any():
                proposal, blocked = over_conditions(self.propose, situation, given)
                is_rough = False
            else:
                proposal, blocked = self.propose(situation, careful), situation.rules.blocked
                is_rough = bool(proposal.one_step) if setting.objective.gain_is_floor else self._rolls_out
                proposal = replace(proposal, design=situation.rules.obeyed(proposal.design))
            duty = (situation.standing.duty if duty is None else duty.to(proposal.gain)).masked_fill(blocked, BLOCKED)
            gain = proposal.gain.masked_fill(duty <= STOP, 0)
            stop = stops(self.stopping, setting.objective, gain, situation.reward, torch.full_like(gain, stage), duty)
            return Verdict(stop, proposal.design, setting.objective.unit * gain, blocked, (duty == FREE) & is_rough)
        at_the_end = stage == setting.model.max_horizon  # the model has no next experiment to describe
        design = situation.history.designs[:, -1] if at_the_end else Greedy(setting).propose(situation).design
        stop = torch.ones_like(situation.stopped)
        return Verdict(stop, design, torch.zeros_like(situation.spent), ~stop, ~stop)
