"""A policy as the package itself uses it: on histories and situations."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from stopwise.goals.base import BLOCKED, STOP
from stopwise.model.history import History
from stopwise.policies.designers import Designer, Greedy, Proposal
from stopwise.policies.stopping import Stopping, stops
from stopwise.policies.unforeseen import over_conditions
from stopwise.search.effort import THOROUGH
from stopwise.search.search import search
from stopwise.situation import Setting, Situation


class Verdict(NamedTuple):
    stop: Tensor  # [B]
    design: Tensor  # [B, d]
    gain: Tensor  # in the user's unit, [B]
    blocked: Tensor  # whether it stops since no design is allowed, [B]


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

    def propose(self, situation: Situation) -> Proposal:
        if not situation.is_shared or not self.designer.searches:
            return self._confirmed(situation)
        first = self._first_proposal
        situation.stopped |= first.gain <= 0
        return Proposal(first.design.repeat(len(situation), 1), first.gain.repeat(len(situation)))

    @cached_property
    def _first_proposal(self) -> Proposal:
        """It is the same in every episode, and its search is the longest."""
        return self._confirmed(Situation(self.setting, 1, self.seed))

    def _confirmed(self, situation: Situation) -> Proposal:
        """The designer's proposal, unless that would mean STOP and a harder search finds a better experiment.

        One experiment and then stopping is always open, so its net gain is a floor under the value of going on.
        """
        proposal = self.designer.propose(situation)
        design, gain = proposal.design.clone(), proposal.gain.clone()
        rows = ((gain <= 0) & ~situation.stopped & ~situation.rules.blocked).nonzero()[:, 0]
        if self.designer.searches and self.checks_its_stops and len(rows):
            best = search(situation, THOROUGH, rows).best()
            better = best.net[:, 0] > gain[rows]
            design[rows[better]], gain[rows[better]] = best.design[better, 0], best.net[better, 0]
            situation.stopped[rows] = gain[rows] <= 0
        return Proposal(design, gain)

    def situation_after(self, history: History) -> Situation:
        return Situation.after(self.setting, history, self.seed)

    @torch.no_grad()
    def decide(self, situation: Situation, duty: Tensor | None = None, given: Tensor | None = None) -> Verdict:
        """`duty` overrules that of the policy's own belief. `given` are the conditions [B, c], NaN where unknown."""
        setting, stage = self.setting, situation.stage
        if given is not None:
            situation.give(given.where(~given.isnan(), setting.model.conditions.usual))
        if stage < setting.horizon:
            if given is not None and given.isnan().any():
                proposal, blocked = over_conditions(self.propose, situation, given)
            else:
                proposal, blocked = self.propose(situation), situation.rules.blocked
                proposal = replace(proposal, design=situation.rules.obeyed(proposal.design))
            duty = (situation.standing.duty if duty is None else duty.to(proposal.gain)).masked_fill(blocked, BLOCKED)
            gain = proposal.gain.masked_fill(duty <= STOP, 0)
            stop = stops(self.stopping, setting.objective, gain, situation.reward, torch.full_like(gain, stage), duty)
            return Verdict(stop, proposal.design, setting.objective.unit * gain, blocked)
        at_the_end = stage == setting.model.max_horizon  # the model has no next experiment to describe
        design = situation.history.designs[:, -1] if at_the_end else Greedy(setting).propose(situation).design
        stop = torch.ones_like(situation.stopped)
        return Verdict(stop, design, torch.zeros_like(situation.spent), ~stop)
