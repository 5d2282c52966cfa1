"""The part of a policy that chooses the next design and says what going on is worth."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from stopwise._utils.mixins import Component
from stopwise._utils.randomness import generator
from stopwise.acquisition.function import AcquisitionFunction, Candidates, evaluate_design
from stopwise.acquisition.presets import FINALIST_ACCURACY, GREEDY_ACCURACY, GREEDY_SEARCH, STOP_CHECK_SEARCH
from stopwise.acquisition.search import search
from stopwise.process.episodes import Action
from stopwise.process.state import DecisionProblem, State

_REDRAWS = 200  # of a random design that is forbidden, before it is moved to an allowed one


@dataclass(frozen=True)
class Proposal(Action):
    """A designer's action. If its gain is just that of one experiment, `one_step` holds that estimate."""

    one_step: Candidates | None = None


def one_step_proposal(candidates: Candidates) -> Proposal:
    """The best of the candidates, valued as if the campaign stopped after it."""
    best = candidates.best()
    return Proposal(best.design[:, 0], best.net[:, 0], one_step=best)


class Designer(Component, nn.Module, ABC):
    """A method's networks, if it has any, and how they choose a design."""

    searches = False  # whether it finds its designs by a search, which a harder one may then overrule
    is_exact = False  # whether its gains are exact, so that no estimate should revise them
    sees_pending = False  # whether it can be asked about a state with readings pending

    def __init__(self, decision_problem: DecisionProblem) -> None:
        nn.Module.__init__(self)
        self.decision_problem = decision_problem

    @property
    def is_greedy(self) -> bool:
        """Whether its designs and stops are those of `Greedy`."""
        return False

    def from_unit(self, unit: Tensor) -> Tensor:
        return self.decision_problem.model.designs.from_unit(unit, self.decision_problem.model.dtype)

    @abstractmethod
    def propose(self, state: State) -> Proposal: ...

    def gains(self, state: State, designs: Tensor) -> Tensor:
        """The gains [B, C] from continuing with designs [B, C, d], up to a constant. A forbidden one gets -∞."""
        return AcquisitionFunction(state, state.rows, FINALIST_ACCURACY)(designs).score


class Greedy(Designer):
    """The design with the best one-step gain net of cost. That net gain is its value of going on."""

    searches = sees_pending = is_greedy = True

    def propose(self, state: State) -> Proposal:
        return one_step_proposal(search(state, STOP_CHECK_SEARCH if state.is_shared else GREEDY_SEARCH))


class Random(Designer):
    """Designs that ignore the data. Each simulated episode draws its own; real data get the seed's sequence."""

    sees_pending = True

    def propose(self, state: State) -> Proposal:
        constraints, random = state.constraints, generator(state.seed, "random", state.stage)
        designs = self._drawn(state, random)
        for _ in range(_REDRAWS if constraints.exist else 0):
            if (settled := constraints.permit(designs[:, None], constraints.rows) | constraints.blocked[:, None]).all():
                break
            designs = designs.where(settled, self._drawn(state, random))
        designs = constraints.enforce(designs)
        return Proposal(designs, evaluate_design(state, designs, GREEDY_ACCURACY).net[:, 0])

    def _drawn(self, state: State, random: torch.Generator) -> Tensor:
        model = self.decision_problem.model
        if state.simulated:
            uniform = torch.rand(len(state), model.designs.size)
        else:
            uniform = torch.rand(1, model.designs.size, generator=random)
        uniform = uniform.clamp(1e-7, 1 - 1e-7).to(state.physical.device).expand(len(state), -1)
        own = model.call(
            model.problem, "random_design", dict(zip(model.designs.names, uniform.unbind(-1), strict=True))
        )
        if own is None:
            return self.from_unit(2 * uniform - 1)
        return self.from_unit(model.designs.to_unit(model.columns(own, model.designs.names, uniform, "random_design")))
