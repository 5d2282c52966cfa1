"""A policy as the package itself uses it: on histories and situations."""

from dataclasses import dataclass

import torch
from torch import Tensor

from stopwise.model.history import History
from stopwise.policies.designers import Designer, Greedy
from stopwise.policies.stopping import Stopping
from stopwise.situation import Setting, Situation


@dataclass(frozen=True)
class Controller:
    designer: Designer
    stopping: Stopping
    seed: int

    @property
    def setting(self) -> Setting:
        return self.designer.setting

    @torch.no_grad()
    def decide(self, history: History) -> tuple[Tensor, Tensor, Tensor]:
        """Whether to stop, the design in unit coordinates, and the gain."""
        setting = self.setting
        situation = Situation(setting, len(history), self.seed)
        for stage in range(history.stage):
            situation.advance(history.until(stage + 1))
        gain = torch.zeros(len(history))
        if history.stage < setting.horizon:
            proposal = self.designer.propose(situation)
            stop = self.stopping.stops(proposal.gain, situation.reward, torch.full_like(gain, history.stage))
            return stop, proposal.unit, proposal.gain
        if history.stage == setting.model.problem.max_horizon:  # the model has no next experiment to describe
            return gain == 0, setting.model.designs.to_unit(history.designs[:, -1]), gain
        return gain == 0, Greedy(setting).propose(situation).unit, gain
