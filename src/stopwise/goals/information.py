"""The default goal: stopping earns the KL divergence from the prior to the posterior, in nats (Lindley, 1956)."""

import torch
from torch import Tensor

from stopwise.beliefs.base import BeliefState
from stopwise.goals.base import Goal, TerminalValue
from stopwise.model.costs import Cost
from stopwise.model.model import Model


class Information(Goal):
    name = "information"
    reads_tables = False

    def set_up(self, model: Model, cost: Cost, horizon: int) -> None:
        # One experiment may raise a later one's gain by moving the state, or by pinning a nuisance parameter down.
        self.returns_diminish = not (model.state_names or model.parameters.has_nuisance)

    def terminal_value(self, posteriors: BeliefState, stage: int) -> TerminalValue:
        return InformationValue(posteriors)


class InformationValue(TerminalValue):
    def __init__(self, posteriors: BeliefState) -> None:
        super().__init__(posteriors.information)
        self._step = posteriors.step_information
        self.martingales = posteriors.prior_surprise[:, None]
        self.control_coefficients = torch.ones_like(self.martingales[:, None])

    def increment(self, before: TerminalValue) -> Tensor:
        """The KL from the previous posterior has the same mean as the change in `value`, and less noise."""
        return self._step

    def controls(self, before: TerminalValue) -> Tensor:
        """The change in `value`, the increment and the fall in entropy share a mean, so their differences have none."""
        return torch.cat([(self.value - before.value - self._step)[:, None], super().controls(before)], 1)

    def reason(self) -> str:
        return "further experiments are expected to cost more than the information they bring"
