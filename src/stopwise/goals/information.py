"""The default goal: information, the KL divergence from the prior to the posterior, in nats."""

import torch
from torch import Tensor

from stopwise.beliefs.base import BeliefState
from stopwise.goals.base import Goal, Objective, TerminalValue
from stopwise.model.costs import Cost
from stopwise.model.model import Model


class Information(Goal):
    name = "information"

    def objective(self, model: Model, cost: Cost, horizon: int) -> Objective:
        return InformationObjective(model)


class InformationObjective(Objective):
    reads_tables = False

    def __init__(self, model: Model) -> None:
        # One experiment may prepare another by moving the state, or by pinning a nuisance down.
        self.returns_diminish = not (model.state_names or model.parameters.has_nuisance)

    def terminal_value(self, posteriors: BeliefState, stage: int) -> TerminalValue:
        return InformationValue(posteriors)


class InformationValue(TerminalValue):
    def __init__(self, posteriors: BeliefState) -> None:
        super().__init__(posteriors.information)
        self._step = posteriors.step_information
        self.martingales = posteriors.prior_surprise[:, None]
        self.hedges = torch.ones_like(self.martingales[:, None])

    def rise(self, before: TerminalValue) -> Tensor:
        """The KL from the last posterior: it has the mean of the rise in the KL from the prior, and less noise."""
        return self._step

    def controls(self, before: TerminalValue) -> Tensor:
        """The differences between those two measures of a step and a third, the fall in entropy."""
        return torch.cat([(self.value - before.value - self._step)[:, None], super().controls(before)], 1)

    def reason(self) -> str:
        return "further experiments are expected to cost more than the information they bring"
