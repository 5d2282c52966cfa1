"""The part of a policy that chooses the next design and says what going on is worth."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from stopwise._utils.component import Component
from stopwise._utils.randomness import generator
from stopwise.acquisition.function import assess_one
from stopwise.acquisition.presets import GOOD, GREEDY, THOROUGH
from stopwise.acquisition.search import search
from stopwise.process.episodes import Proposal
from stopwise.process.state import Setting, Situation

_REDRAWS = 200  # of a random design that is forbidden, before it is moved to an allowed one


class Designer(Component, nn.Module, ABC):
    searches = False  # whether it finds its designs by a search, which a harder one may then overrule

    def __init__(self, setting: Setting) -> None:
        nn.Module.__init__(self)
        self.setting = setting

    @property
    def is_greedy(self) -> bool:
        """Whether its designs and stops are those of `Greedy`."""
        return False

    def from_unit(self, unit: Tensor) -> Tensor:
        return self.setting.model.designs.from_unit(unit, self.setting.model.dtype)

    @abstractmethod
    def propose(self, situation: Situation) -> Proposal: ...


class Greedy(Designer):
    """The design with the best one-step gain net of cost. That net gain is its value of going on."""

    searches = is_greedy = True

    def propose(self, situation: Situation) -> Proposal:
        best = search(situation, THOROUGH if situation.is_shared else GREEDY).best()
        return Proposal(best.design[:, 0], best.net[:, 0], one_step=best)


class Random(Designer):
    """Designs that ignore the data. Each simulated episode draws its own; real data get the seed's sequence."""

    def propose(self, situation: Situation) -> Proposal:
        rules, random = situation.rules, generator(situation.seed, "random", situation.stage)
        designs = self._drawn(situation, random)
        for _ in range(_REDRAWS if rules.exist else 0):
            if (settled := rules.permit(designs[:, None], rules.rows) | rules.blocked[:, None]).all():
                break
            designs = designs.where(settled, self._drawn(situation, random))
        designs = rules.obeyed(designs)
        return Proposal(designs, assess_one(situation, designs, GOOD).net[:, 0])

    def _drawn(self, situation: Situation, random: torch.Generator) -> Tensor:
        model = self.setting.model
        if situation.simulated:
            uniform = torch.rand(len(situation), model.designs.size)
        else:
            uniform = torch.rand(1, model.designs.size, generator=random)
        uniform = uniform.clamp(1e-7, 1 - 1e-7).to(situation.physical.device).expand(len(situation), -1)
        own = model.call(
            model.problem, "random_design", dict(zip(model.designs.names, uniform.unbind(-1), strict=True))
        )
        if own is None:
            return self.from_unit(2 * uniform - 1)
        return self.from_unit(model.designs.to_unit(model.columns(own, model.designs.names, uniform, "random_design")))
