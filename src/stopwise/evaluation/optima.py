"""The best achievable utility, where it can be computed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import expit
from torch import Tensor

from stopwise.goals.decision import Decision
from stopwise.goals.information import Information
from stopwise.goals.variance import Variance
from stopwise.model.costs import stage_costs
from stopwise.problems import linear_gaussian, nonlinear, wald
from stopwise.problems.best_arm import BestArm
from stopwise.process.state import DecisionProblem

# Exact backward induction for decisions after tosses of interchangeable coins.


Array = NDArray[np.float64]
Counts = NDArray[np.int64]
Law = Callable[[Counts, Counts], Array]  # of each coin's heads and tails, [S, coins]

_MOST_STATES = 3_000_000


def is_tractable(coins: int, horizon: int) -> bool:
    states = math.comb(horizon + 2 * coins, horizon) / math.factorial(coins)
    return states <= _MOST_STATES and (horizon + 1) ** (2 * coins) < 2**63


class DynamicProgram:
    """`chances` gives each coin's chance of heads, and `payoffs` each action's expected payoff, [S, actions].

    A state is the coins' counts in rising order, as the digits of one number.

    Attributes:
        utility, mean_stop: of the best policy.
    """

    def __init__(self, coins: int, chances: Law, payoffs: Law, costs: Sequence[float]) -> None:
        self._chances, self._payoffs, self._costs, self._base = chances, payoffs, costs, len(costs) + 1
        self._places = (self._base**2) ** np.arange(coins, dtype=np.int64)
        self._states = [np.zeros(1, np.int64)]
        for _ in costs:
            self._states.append(np.unique(self._tossed(self._digits(self._states[-1]))))
        self._values: dict[int, Array] = {}
        experiments = np.zeros(len(self._states[-1]))
        for stage in reversed(range(len(costs) + 1)):
            digits = self._digits(self._states[stage])
            self._values[stage] = stopping = payoffs(*np.divmod(digits, self._base)).max(1)
            if stage < len(costs):
                going_on, later = self._expected(digits, stage, self._values[stage + 1], experiments)
                coin = np.arange(len(digits)), going_on.argmax(1)
                self._values[stage] = np.maximum(stopping, costs[stage] + going_on[coin])
                experiments = (self._values[stage] > stopping) * (1 + later[coin])
        self.utility, self.mean_stop = float(self._values[0][0]), float(experiments[0])

    def _digits(self, states: Counts) -> Counts:
        return states[:, None] // self._places % self._base**2

    def _state(self, digits: Counts) -> Counts:
        return np.sort(digits, -1) @ self._places

    def _tossed(self, digits: Counts) -> Counts:
        """The states after heads and after tails on each coin, [2, S, coins]."""
        tosses = np.eye(digits.shape[1], dtype=np.int64)
        return np.array([[self._state(digits + step * toss) for toss in tosses] for step in (self._base, 1)]).swapaxes(
            1, 2
        )

    def _expected(self, digits: Counts, stage: int, *tables: Array) -> list[Array]:
        """The mean of each of the next stage's tables after a toss of each coin, [S, coins]."""
        heads, tails = np.searchsorted(self._states[stage + 1], self._tossed(digits))
        chance = self._chances(*np.divmod(digits, self._base))
        return [chance * table[heads] + (1 - chance) * table[tails] for table in tables]

    def regrets(self, coins: Counts, heads: Counts, stop: Counts, action: Counts) -> Array:
        """What each campaign's choices lose against the best ones, in sum, [B]. The mean is the gap to the optimum.

        `coins` and `heads` are [B, N]; `action` is the one taken at the stage `stop`.
        """
        everyone, lost = np.arange(len(stop)), np.zeros(len(stop))
        digits = np.zeros((len(stop), len(self._places)), np.int64)
        for stage, states in enumerate(self._states):
            best = self._values[stage][np.searchsorted(states, self._state(digits))]
            lost += (stop == stage) * (best - self._payoffs(*np.divmod(digits, self._base))[everyone, action])
            if stage < len(self._costs):
                (going_on,) = self._expected(digits, stage, self._values[stage + 1])
                lost += (stop > stage) * (best - self._costs[stage] - going_on[everyone, coins[:, stage]])
                digits[everyone, coins[:, stage]] += np.where(heads[:, stage], self._base, 1)
        return lost


LONGEST_INDUCTION = 10


@dataclass(frozen=True)
class Optimum:
    utility: float
    mean_stop: float
    program: DynamicProgram | None = None  # which knows what each choice loses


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


def linear_gaussian_variance_optimum(weight: float, costs: Sequence[float]) -> Optimum:
    """The variance is that of the prior times exp(-2 × the information)."""
    free = linear_gaussian_utilities([0.0] * len(costs))
    losses = [weight * linear_gaussian.PRIOR_SD**2 * math.exp(-2 * information) for information in free]
    utilities = [sum(costs[:count]) - loss for count, loss in enumerate(losses)]
    return Optimum(max(utilities), utilities.index(max(utilities)))


def _by_dynamic_programming(coins: int, chances: Law, payoffs: Law, costs: Sequence[float]) -> Optimum | None:
    if not is_tractable(coins, len(costs)):
        return None
    program = DynamicProgram(coins, chances, payoffs, costs)
    return Optimum(program.utility, program.mean_stop, program)


def best_arm_optimum(arms: int, costs: Sequence[float]) -> Optimum | None:
    def chances(heads: Counts, tails: Counts) -> Array:
        return (heads + 1) / (heads + tails + 2)

    return _by_dynamic_programming(arms, chances, chances, costs)


def wald_optimum(loss: float, costs: Sequence[float]) -> Optimum | None:
    def high(successes: Counts, failures: Counts) -> Array:
        for_high = successes * math.log(wald.HIGH / wald.LOW)
        return expit(for_high + failures * math.log((1 - wald.HIGH) / (1 - wald.LOW)))

    def chances(successes: Counts, failures: Counts) -> Array:
        return wald.LOW + (wald.HIGH - wald.LOW) * high(successes, failures)

    def payoffs(successes: Counts, failures: Counts) -> Array:
        return -loss * np.concatenate([high(successes, failures), 1 - high(successes, failures)], 1)

    return _by_dynamic_programming(1, chances, payoffs, costs)


# By exact classes, since a subclass may change the model. Each solver takes the problem, the goal and the costs.
_SOLVERS: dict[tuple[type, type], Callable[[Any, Any, Sequence[float]], Optimum | None]] = {
    (linear_gaussian.LinearGaussian, Information): lambda problem, goal, costs: linear_gaussian_optimum(costs),
    (linear_gaussian.LinearGaussian, Variance): lambda problem, goal, costs: linear_gaussian_variance_optimum(
        sum(goal.weights.values()) if goal.weights else 1.0, costs
    ),
    (nonlinear.Nonlinear, Information): lambda problem, goal, costs: nonlinear_optimum(costs),
    (BestArm, Decision): lambda problem, goal, costs: best_arm_optimum(problem.arms, costs),
    (wald.Wald, Decision): lambda problem, goal, costs: wald_optimum(problem.loss, costs),
}


def known_optimum(decision_problem: DecisionProblem) -> Optimum | None:
    problem, costs = decision_problem.model.problem, stage_costs(decision_problem.cost, decision_problem.horizon)
    solver = _SOLVERS.get((type(problem), type(decision_problem.goal)))
    return (
        solver(problem, decision_problem.goal, costs)
        if solver and costs and not decision_problem.model.earlier
        else None
    )
