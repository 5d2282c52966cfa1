"""The default goal: information, the KL divergence from the prior to the posterior, in nats."""

from dataclasses import replace

import torch
from torch import Tensor

from stopwise.beliefs.base import Posteriors
from stopwise.costs import Cost
from stopwise.goals.base import Goal, Objective, Standing
from stopwise.goals.gain import LEAST_GAIN, Accuracy, Gain
from stopwise.goals.interest import gain_about_interest, grouped
from stopwise.goals.mutual_information import mutual_information
from stopwise.goals.readings import Prospect
from stopwise.model.history import History
from stopwise.model.model import Model

_POOL_SURPLUS = 4  # times the draws, from which the groups' values are taken


class Information(Goal):
    name = "information"

    def objective(self, model: Model, cost: Cost, horizon: int) -> Objective:
        return InformationObjective(model)


class InformationObjective(Objective):
    reads_tables = False

    def __init__(self, model: Model) -> None:
        # One experiment may prepare another by moving the state, or by pinning a nuisance down.
        self.returns_diminish = not (model.state_names or model.parameters.has_nuisance)

    def standing(self, posteriors: Posteriors, stage: int) -> Standing:
        return InformationStanding(posteriors)


class InformationStanding(Standing):
    def __init__(self, posteriors: Posteriors) -> None:
        super().__init__(posteriors.information)
        self._step = posteriors.step_information
        self.martingales = posteriors.prior_surprise[:, None]
        self.hedges = torch.ones_like(self.martingales[:, None])

    def gain(self, posteriors: Posteriors, history: History, rows: Tensor, accuracy: Accuracy) -> Gain:
        return InformationGain(posteriors, history, rows, accuracy)

    def rise(self, before: Standing) -> Tensor:
        """The KL from the last posterior: it has the mean of the rise in the KL from the prior, and less noise."""
        return self._step

    def controls(self, before: Standing) -> Tensor:
        """The differences between those two measures of a step and a third, the fall in entropy."""
        return torch.cat([(self.value - before.value - self._step)[:, None], super().controls(before)], 1)

    def reason(self) -> str:
        return "further experiments are expected to cost more than the information they bring"


class InformationGain(Gain):
    """I(y; φ) in nats, where φ are the parameters of interest."""

    def __init__(self, posteriors: Posteriors, history: History, rows: Tensor, accuracy: Accuracy) -> None:
        super().__init__(posteriors, history, rows)
        self.nodes = 2 if self.model.one_yes_no else accuracy.nodes
        self.readings = accuracy.readings
        self.groups = None
        if self.model.parameters.has_nuisance:
            pool = posteriors.draw_sharply(_POOL_SURPLUS * accuracy.draws, history, rows, accuracy.afresh)
            self.groups = grouped(posteriors, history, rows, pool, accuracy.groups, accuracy.members)
            self.draws = pool[:, (torch.arange(accuracy.draws) * _POOL_SURPLUS + _POOL_SURPLUS // 2)]
        else:
            self.draws = posteriors.draw_sharply(accuracy.draws, history, rows, accuracy.afresh)

    def __call__(self, designs: Tensor, lanes: Tensor) -> Tensor:
        draws = self.draws if self.groups is None else self.groups.draws.flatten(1, 2)
        return self.in_blocks(draws, designs, lanes, self.nodes, self._estimate).clamp_(min=LEAST_GAIN)

    def _estimate(self, prospect: Prospect, lanes: Tensor) -> Tensor:
        if self.groups is None:
            return mutual_information(prospect, self.nodes, self.readings)
        joint = (
            None if self.groups.complete else replace(prospect, theta=self.model.values(self.draws[lanes, None, None]))
        )
        return gain_about_interest(prospect, self.groups.weights[lanes], joint, self.nodes)
