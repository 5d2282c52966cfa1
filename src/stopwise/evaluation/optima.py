"""The best achievable utility, where it can be computed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from stopwise.costs import stage_costs
from stopwise.problems import linear_gaussian, nonlinear
from stopwise.problems.base import Problem
from stopwise.situation import Setting

LONGEST_INDUCTION = 10


@dataclass(frozen=True)
class Optimum:
    utility: float
    mean_stop: float


def linear_gaussian_utilities(costs: Sequence[float]) -> list[float]:
    """U_K = ½ ln(1 + K (ξ σ₀ / σ)²) + Σ c_k at the largest design, for K = 0 to N."""
    ratio = (linear_gaussian.LARGEST_DESIGN * linear_gaussian.PRIOR_SD / linear_gaussian.NOISE_SD) ** 2
    return [0.5 * math.log1p(count * ratio) + sum(costs[:count]) for count in range(len(costs) + 1)]


def linear_gaussian_optimum(costs: Sequence[float]) -> Optimum:
    """The posterior's width ignores the readings, so the best policy is the best fixed horizon."""
    utilities = linear_gaussian_utilities(costs)
    return Optimum(max(utilities), utilities.index(max(utilities)))


def nonlinear_optimum(costs: Sequence[float]) -> Optimum | None:
    """Backward induction over the designs 0.2 and 1, where the response is steepest in θ.

    Other designs are left out, so this is the optimum or a tight lower bound on it. The state is each design's count
    and mean reading. Values are carried multiplied by the density of those means: the step back from count n + 1
    to n is then a Gaussian smoothing along one axis, the same for every θ.
    """
    horizon, noise = len(costs), nonlinear.NOISE_SD
    if horizon > LONGEST_INDUCTION:
        return None
    theta = (torch.arange(400, dtype=torch.float64) + 0.5) / 400
    responses = [nonlinear.response(theta, theta.new_tensor(design)) for design in (0.2, 1.0)]
    spacing = noise / max(horizon, 5)
    axes = [torch.arange(-5 * noise, float(each.max()) + 5 * noise, spacing, dtype=torch.float64) for each in responses]

    def log_chances(design: int, centres: Tensor, variance: float) -> Tensor:
        """Of each mean reading on the design's axis, about each centre, [means, centres]."""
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


# By exact class, since a subclass may change the model.
_SOLVERS: dict[type[Problem], Callable[[Sequence[float]], Optimum | None]] = {
    linear_gaussian.LinearGaussian: linear_gaussian_optimum,
    nonlinear.Nonlinear: nonlinear_optimum,
}


def known_optimum(setting: Setting) -> Optimum | None:
    solver, costs = _SOLVERS.get(type(setting.model.problem)), stage_costs(setting.cost, setting.horizon)
    return solver(costs) if solver and costs else None
