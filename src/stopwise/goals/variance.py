"""The goal of small errors: stopping earns minus a weighted sum of posterior variances (Bayesian A-optimality)."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from stopwise.beliefs.base import BeliefState
from stopwise.beliefs.gaussian import LinearFunctions
from stopwise.goals.base import SMALL_GAIN, Goal, Preposterior, TerminalValue, warn_of_heavy_tails
from stopwise.goals.estimands import Estimands, Moments, named_quantities, positive_by_name
from stopwise.model.costs import Cost
from stopwise.model.model import Model
from stopwise.model.problem import Values


class Variance(Goal):
    """The goal of small errors: stopping earns -Σ weight × posterior variance.

    Args:
        weights: what a squared error of 1 costs, in the unit of the costs, by the name of a parameter or of one of the
            problem's `quantities`. By default each parameter of interest has a weight of 1.

    Returns:
        A goal for `stopwise.train`, which can be used for several problems.

    Example:
        >>> import stopwise
        >>> from stopwise.problems.linear_gaussian import LinearGaussian
        >>> goal = stopwise.Variance({"theta": 10})
        >>> policy = stopwise.train(LinearGaussian(), goal=goal, cost=-1, horizon=4, method="greedy", progress=False)
        >>> bool(policy.decide([[3.0]], [[1.2]]).stop)  # A second reading would save about 0.55, and costs 1.
        True
    """

    name = "variance"
    needs_policy_belief = True

    def __init__(self, weights: Mapping[str, float] | None = None) -> None:
        self.weights = None if weights is None else positive_by_name("goal.weights", weights, "{rate: 100}")

    def set_up(self, model: Model, cost: Cost, horizon: int) -> None:
        """The unit is the loss under the prior, and `shares` [E] are the estimands' parts of it."""
        weights = self.weights or dict.fromkeys(model.problem.interest or model.parameters.names, 1)
        self.estimands = estimands = Estimands(model, weights, "goal.weights")
        losses = estimands.prior_variances.new_tensor([weights[name] for name in estimands.names])
        losses *= estimands.prior_variances
        self.unit = float(losses.sum())
        self.shares = losses / self.unit
        self.has_heavy_tails, self.boundary_label = estimands.has_heavy_tails, estimands.boundary_label

    def terminal_value(self, posteriors: BeliefState, stage: int) -> TerminalValue:
        return VarianceValue(self, *self.estimands.moments(posteriors))

    def check(self) -> None:
        for label, squares in zip(self.estimands.labels, self.estimands.prior_squares, strict=True):
            warn_of_heavy_tails(squares, f"The variance of {label}")

    def behaviour(self, model: Model, theta: Values) -> dict[str, Tensor]:
        return named_quantities(model, theta, self.weights or ())

    def findings(self, theta: Values, statistics: dict[str, Tensor]) -> dict[str, Any]:
        return self.estimands.findings(theta, statistics)


class VarianceValue(TerminalValue):
    """`losses` [B, E] are the estimands' weighted variances, in the goal's unit."""

    def __init__(self, objective: Variance, moments: Moments, linear: LinearFunctions | None) -> None:
        shares, members = objective.shares.to(moments.means), objective.estimands.members.to(moments.means)
        self.objective, self.moments, self.losses = objective, moments, shares * moments.variances
        super().__init__(-self.losses.sum(1))
        self.tabulator, self.linear = objective.estimands.tabulate, linear
        self.value_scale = self.scale = -self.value
        self.features = torch.cat([self.value_scale[:, None].log(), moments.variances.log()], 1)
        # The control variate is the change in E (q - its earlier mean)², which follows from those in E q² and E q.
        weights = members @ shares
        squares = (weights * moments.means.square()).sum(1, keepdim=True) + self.value_scale[:, None]
        self.martingales = torch.cat([squares, moments.means], 1)
        self.control_coefficients = torch.cat([torch.ones_like(squares), -2 * weights * moments.means], 1)[:, None]

    def start(self, rows: Tensor) -> Tensor:
        return self.losses[rows]

    def at_points(self, rows: Tensor, values: Tensor, weights: Tensor, own_means: bool) -> tuple[Tensor, Tensor]:
        """The functions are the estimands' columns in posterior sds, and the start is the losses."""
        columns, variances = self.objective.estimands.in_posterior_sds(values, weights)
        return columns, self.objective.shares.to(values) * variances if own_means else self.start(rows).to(values)

    def improvement(self, start: Tensor, moves: Tensor) -> Tensor:
        """By the law of total variance, a variance falls on average by the square of its mean's move."""
        by_column = start @ self.objective.estimands.members.T.to(start)
        return (moves.square() * by_column[:, None, None]).sum(-1)

    def improvement_by_shares(self, start: Tensor, removed: Tensor) -> Tensor:
        """Return the improvement [L, C, K] if these shares [L, C, K, E] of the variances are removed."""
        return (removed * start[:, None, None]).sum(-1)

    def gain(
        self, rows: Tensor, start: Tensor, expected: Tensor, after: Preposterior | None, cost: Tensor, final: bool
    ) -> tuple[Tensor, Tensor]:
        """The hints are the gain and the cost, relative to the loss that is left."""
        return expected, (torch.stack([expected, -cost], -1) / (SMALL_GAIN * start.sum(1)[:, None, None])).asinh()

    def statistics(self, own: TerminalValue) -> dict[str, Tensor]:
        return self.objective.estimands.statistics(self.moments)

    def advice(self) -> dict[str, Any]:
        return {"expected_payoff": float(self.objective.earned(self.value))}

    def reason(self) -> str:
        return "further experiments are expected to cost more than the error they remove"
