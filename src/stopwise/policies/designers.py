"""The part of a policy that chooses the next design and says what going on is worth."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from stopwise.component import Component
from stopwise.costs import price
from stopwise.goals.information import one_step_gain, with_nuisance_groups
from stopwise.randomness import generator
from stopwise.search.search import COST, GAIN, Effort, pick, search
from stopwise.situation import Setting, Situation


@dataclass(frozen=True)
class Proposal:
    unit: Tensor  # the next design in unit coordinates, [B, d]
    gain: Tensor  # the continuation value less the terminal reward, in nats, [B]
    notes: dict[str, Tensor] = field(default_factory=dict)  # whatever training wants to keep, [B, ...] each


class Designer(Component, nn.Module, ABC):
    def __init__(self, setting: Setting) -> None:
        nn.Module.__init__(self)
        self.setting = setting

    @abstractmethod
    def propose(self, situation: Situation) -> Proposal: ...


class Greedy(Designer):
    """The design with the best one-step information gain net of cost. That net gain is its value of going on."""

    effort = Effort(draws=64, nodes=32, spread=12, proposals=8, rounds=2, local=8)

    def propose(self, situation: Situation) -> Proposal:
        table, scores = search(situation, self.effort, lambda table: table[..., GAIN] + table[..., COST])
        gain, best = scores.max(1)
        return Proposal(pick(table, best)[:, : self.setting.model.designs.size], gain)


class Random(Designer):
    """Designs that ignore the data. Each simulated episode draws its own; real data get the seed's sequence."""

    def propose(self, situation: Situation) -> Proposal:
        model, stage, physical = self.setting.model, situation.stage, situation.physical
        if situation.simulated:
            uniform = torch.rand(len(situation), model.designs.size)
        else:
            uniform = torch.rand(1, model.designs.size, generator=generator(situation.seed, "random", stage))
        uniform = uniform.clamp(1e-7, 1 - 1e-7).to(physical.device).expand(len(situation), -1)
        own = model.call(model.problem, "random_design", model.named(uniform))
        unit = (
            2 * uniform - 1
            if own is None
            else model.designs.to_unit(model.columns(own, model.designs.names, uniform, "random_design"))
        )
        designs = model.designs.from_unit(unit, model.dtype)
        groups = with_nuisance_groups(
            model, situation.posteriors.draw(Greedy.effort.draws), situation.posteriors.covariance
        )
        gain = one_step_gain(model, groups, designs[:, None], physical, stage, Greedy.effort.nodes)[:, 0]
        return Proposal(unit, gain + price(self.setting.cost, model, designs, physical, stage))
