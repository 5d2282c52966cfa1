"""The best achievable utility of the built-in problems, from closed forms or from dynamic programming."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from stopwise.goals.decision import Decision
from stopwise.goals.information import Information
from stopwise.goals.reward import Reward
from stopwise.goals.variance import Variance
from stopwise.methods.exact.solution import Solution
from stopwise.model.costs import stage_costs
from stopwise.problems import linear_gaussian, nonlinear
from stopwise.problems.bandit import Bandit
from stopwise.problems.best_arm import BestArm
from stopwise.problems.wald import Wald
from stopwise.process.lattice import NotListable
from stopwise.process.state import DecisionProblem

# The gigabytes that an evaluation spends on an exact solution. Pending readings multiply the states, and so the time.
_MEMORY, _MEMORY_WITH_PENDING = 2.5, 0.2

# The discretisation of the nonlinear problem.
_LONGEST_NONLINEAR_HORIZON = 10
_STEEPEST_DESIGNS = 0.2, 1.0
_THETA_NODES = 400


@dataclass(frozen=True)
class Optimum:
    """The optimal policy's utility and mean stopping stage. A `solution` also gives the regret of any other policy."""

    utility: float
    mean_stop: float
    solution: Solution | None = None


def known_optimum(decision_problem: DecisionProblem) -> Optimum | None:
    """The optimum of a built-in problem, where that can be computed, and otherwise None."""
    problem, costs = decision_problem.model.problem, stage_costs(decision_problem.cost, decision_problem.horizon)
    case, is_immediate = (type(problem), type(decision_problem.goal)), decision_problem.timing.is_immediate
    if decision_problem.model.earlier:
        return None
    if case in _SOLVED_EXACTLY:
        return exact_optimum(decision_problem, _MEMORY if is_immediate else _MEMORY_WITH_PENDING)
    if case not in _FORMULAS or not costs or not (is_immediate or isinstance(problem, linear_gaussian.LinearGaussian)):
        return None
    return _FORMULAS[case](decision_problem.goal, costs)


def exact_optimum(decision_problem: DecisionProblem, gigabytes: float) -> Optimum | None:
    """The exact method's optimum, or None if its states would not fit."""
    try:
        solution = Solution.of(decision_problem, gigabytes)
    except NotListable:
        return None
    objective, performance = decision_problem.objective, solution.program.performance(solution.rule.choices)
    return Optimum(objective.origin + objective.unit * performance.utility, performance.mean_stop, solution)


def linear_gaussian_utilities(costs: Sequence[float]) -> list[float]:
    """U_K = ½ ln(1 + K (ξ σ₀ / σ)²) + Σ c_k at the largest design, for K = 0 to N."""
    ratio = (linear_gaussian.LARGEST_DESIGN * linear_gaussian.PRIOR_SD / linear_gaussian.NOISE_SD) ** 2
    return [0.5 * math.log1p(count * ratio) + sum(costs[:count]) for count in range(len(costs) + 1)]


def linear_gaussian_optimum(costs: Sequence[float]) -> Optimum:
    """The posterior's width ignores the readings, so the best policy is the best fixed horizon."""
    utilities = linear_gaussian_utilities(costs)
    return Optimum(max(utilities), utilities.index(max(utilities)))


def linear_gaussian_variance_optimum(weight: float, costs: Sequence[float]) -> Optimum:
    """The variance is that of the prior times exp(-2 × the information)."""
    free = linear_gaussian_utilities([0.0] * len(costs))
    losses = [weight * linear_gaussian.PRIOR_SD**2 * math.exp(-2 * information) for information in free]
    utilities = [sum(costs[:count]) - loss for count, loss in enumerate(losses)]
    return Optimum(max(utilities), utilities.index(max(utilities)))


def nonlinear_optimum(costs: Sequence[float]) -> Optimum | None:
    """Backward induction over the designs 0.2 and 1, where the response is steepest in θ.

    Other designs are left out, so this is the optimum or a tight lower bound on it. The state is each design's count
    and mean reading. Values are carried multiplied by the density of those means: the step back from count n + 1
    to n is then a Gaussian smoothing along one axis, the same for every θ.
    """
    horizon, noise = len(costs), nonlinear.NOISE_SD
    if horizon > _LONGEST_NONLINEAR_HORIZON:
        return None
    theta = (torch.arange(_THETA_NODES, dtype=torch.float64) + 0.5) / _THETA_NODES
    responses = [nonlinear.response(theta, theta.new_tensor(design)) for design in _STEEPEST_DESIGNS]
    spacing = noise / max(horizon, 5)
    axes = [torch.arange(-5 * noise, float(each.max()) + 5 * noise, spacing, dtype=torch.float64) for each in responses]

    def log_chances(design: int, centres: Tensor, variance: float) -> Tensor:
        """The log probability of each mean reading on the design's axis, about each centre, [means, centres]."""
        return (-0.5 * (axes[design][:, None] - centres) ** 2 / variance).log_softmax(0).clamp(min=-200)

    def stopped(counts: tuple[int, int]) -> Tensor:
        """The density times the terminal reward, and times the stage, [2, means, means]."""
        first, second = (
            log_chances(design, responses[design], noise**2 / count) if count else torch.zeros_like(theta)[None]
            for design, count in enumerate(counts)
        )
        left, right = first.exp() / len(theta), second.exp().T
        density = left @ right
        information = (left * first) @ right + left @ (right * second.T) - density * density.log()
        return torch.stack([information + density * sum(costs[: sum(counts)]), density * sum(counts)])

    def step_back(value: Tensor, design: int, count: int) -> Tensor:
        if count == 0:
            return value.sum(design + 1, keepdim=True)
        kernel = log_chances(design, axes[design], noise**2 / (count * (count + 1))).exp()
        return kernel @ value if design == 0 else value @ kernel.T

    values = [stopped((first, horizon - first)) for first in range(horizon + 1)]  # by the first design's count
    for stage in reversed(range(horizon)):
        later, values = values, []
        for first in range(stage + 1):
            best = stopped((first, stage - first))
            for option in step_back(later[first + 1], 0, first), step_back(later[first], 1, stage - first):
                best = option.where(option[0] > best[0], best)
            values.append(best)
    utility, mean_stop = values[0].flatten().tolist()
    return Optimum(round(utility, 10) + 0.0, mean_stop)


# Problems and goals are matched by their exact classes, since a subclass may change the model.
_SOLVED_EXACTLY = (Bandit, Reward), (BestArm, Decision), (Wald, Decision)
# These have continuous designs, which the exact method does not take.
_FORMULAS: dict[tuple[type, type], Callable[[Any, Sequence[float]], Optimum | None]] = {
    (linear_gaussian.LinearGaussian, Information): lambda goal, costs: linear_gaussian_optimum(costs),
    (linear_gaussian.LinearGaussian, Variance): lambda goal, costs: linear_gaussian_variance_optimum(
        sum(goal.weights.values()) if goal.weights else 1.0, costs
    ),
    (nonlinear.Nonlinear, Information): lambda goal, costs: nonlinear_optimum(costs),
}
