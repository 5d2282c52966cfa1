"""The goal of small errors: stopping earns minus a weighted sum of posterior variances."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from stopwise.beliefs.base import BeliefState
from stopwise.goals.base import Goal, Objective, Preposterior, TerminalValue, Valuation, warn_of_heavy_tails
from stopwise.goals.estimands import Estimands, Moments, named_quantities, positive_by_name
from stopwise.model.costs import Cost
from stopwise.model.model import Model
from stopwise.model.problem import Values

_SMALL = 0.01  # share of the headroom, below which hints no longer tell gains apart


class Variance(Goal):
    """Stopping earns -Σ weight × variance, so a weight is what a squared error of 1 costs.

    Args:
        weights: by the name of a parameter or a quantity. By default each parameter of interest has 1.
    """

    name = "variance"

    def __init__(self, weights: Mapping[str, float] | None = None) -> None:
        self.weights = None if weights is None else positive_by_name("goal.weights", weights, "{rate: 100}")

    def objective(self, model: Model, cost: Cost, horizon: int) -> Objective:
        names = model.problem.interest or model.parameters.names
        return VarianceObjective(model, self.weights or dict.fromkeys(names, 1))

    def behaviour(self, model: Model, theta: Values) -> dict[str, Tensor]:
        return named_quantities(model, theta, self.weights or ())


class VarianceObjective(Objective):
    """Its unit is the loss under the prior."""

    is_hedged = True

    def __init__(self, model: Model, weights: Mapping[str, float]) -> None:
        self.estimands = Estimands(model, weights, "goal.weights")
        losses = self.estimands.prior_variances.new_tensor([weights[name] for name in self.estimands.names])
        losses *= self.estimands.prior_variances
        self.unit, self.has_heavy_tails = float(losses.sum()), self.estimands.has_heavy_tails
        self.shares, self.decider = losses / self.unit, self.estimands.decider

    def check(self) -> None:
        for label, squares in zip(self.estimands.labels, self.estimands.prior_squares, strict=True):
            warn_of_heavy_tails(squares, f"The variance of {label}")

    def terminal_value(self, posteriors: BeliefState, stage: int) -> TerminalValue:
        return VarianceValue(self, self.estimands.moments(posteriors))

    def findings(self, theta: Values, traits: dict[str, Tensor]) -> dict[str, Any]:
        return self.estimands.findings(theta, traits)


class VarianceValue(TerminalValue):
    def __init__(self, objective: VarianceObjective, moments: Moments) -> None:
        shares, members = objective.shares.to(moments.means), objective.estimands.members.to(moments.means)
        self.objective, self.moments, self.losses = objective, moments, shares * moments.variances
        super().__init__(-self.losses.sum(1))
        self.value_scale, self.tabulator = -self.value, objective.estimands.tabulate
        self.scale = self.value_scale
        self.features = torch.cat([self.value_scale[:, None].log(), moments.variances.log()], 1)
        # The change in E (q - its earlier mean)², from those in E q² and E q.
        weights = members @ shares
        squares = (weights * moments.means.square()).sum(1, keepdim=True) + self.value_scale[:, None]
        self.martingales = torch.cat([squares, moments.means], 1)
        self.hedges = torch.cat([torch.ones_like(squares), -2 * weights * moments.means], 1)[:, None]

    def valuation(self, rows: Tensor, values: Tensor, weights: Tensor, own_means: bool) -> Valuation:
        estimands = self.objective.estimands
        columns, variances = estimands.in_posterior_sds(values, weights)
        losses = self.objective.shares.to(values) * variances if own_means else self.losses[rows].to(values)
        return VarianceValuation(columns, losses @ estimands.members.T.to(values), losses.sum(1))

    def traits(self, own: TerminalValue) -> dict[str, Tensor]:
        return self.objective.estimands.traits(self.moments)

    def advice(self) -> dict[str, Any]:
        return {"expected_payoff": float(self.objective.earned(self.value))}

    def reason(self) -> str:
        return "further experiments are expected to cost more than the error they remove"


class VarianceValuation(Valuation):
    """By the law of total variance, a variance falls on average by the square of its mean's move."""

    def __init__(self, columns: Tensor, losses: Tensor, total: Tensor) -> None:
        """`losses` [R, K] are those of each column's estimand, and `total` [R] that of all."""
        self.functions, self._losses, self._total = columns, losses, total

    def rise(self, moves: Tensor, lanes: Tensor) -> Tensor:
        return (moves.square() * self._losses[lanes, None, None]).sum(-1)

    def gain(
        self, rise: Tensor, after: Preposterior, cost: Tensor, lanes: Tensor, final: bool
    ) -> tuple[Tensor, Tensor]:
        return rise, (torch.stack([rise, -cost], -1) / (_SMALL * self._total[lanes, None, None])).asinh()
