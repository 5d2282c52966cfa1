"""The best achievable utility of the built-in problems, from closed forms or from dynamic programming."""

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

Array = NDArray[np.float64]
Counts = NDArray[np.int64]
OfCounts = Callable[[Counts, Counts], Array]  # A function of each arm's successes and failures, [S, arms] each.

_MOST_STATES = 3_000_000

# The discretisation of the nonlinear problem.
_LONGEST_NONLINEAR_HORIZON = 10
_STEEPEST_DESIGNS = 0.2, 1.0
_THETA_NODES = 400


@dataclass(frozen=True)
class Optimum:
    """The optimal policy's utility and mean stopping stage. A `program` also gives the regret of any other policy."""

    utility: float
    mean_stop: float
    program: "DynamicProgram | None" = None


def known_optimum(decision_problem: DecisionProblem) -> Optimum | None:
    """The optimum of a built-in problem whose costs depend only on the stage, and otherwise None."""
    problem, costs = decision_problem.model.problem, stage_costs(decision_problem.cost, decision_problem.horizon)
    solver = _SOLVERS.get((type(problem), type(decision_problem.goal)))
    if not (solver and costs and decision_problem.timing.is_immediate) or decision_problem.model.earlier:
        return None
    return solver(problem, decision_problem.goal, costs)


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


def best_arm_optimum(arms: int, costs: Sequence[float]) -> Optimum | None:
    """Choosing the best of several Bernoulli arms, each with a uniform prior."""

    def chances(successes: Counts, failures: Counts) -> Array:
        return (successes + 1) / (successes + failures + 2)

    return _by_dynamic_programming(arms, chances, chances, costs)


def wald_optimum(loss: float, costs: Sequence[float]) -> Optimum | None:
    """Wald's test between two success probabilities, which is a decision about a single arm."""

    def high(successes: Counts, failures: Counts) -> Array:
        for_high = successes * math.log(wald.HIGH / wald.LOW)
        return expit(for_high + failures * math.log((1 - wald.HIGH) / (1 - wald.LOW)))

    def chances(successes: Counts, failures: Counts) -> Array:
        return wald.LOW + (wald.HIGH - wald.LOW) * high(successes, failures)

    def payoffs(successes: Counts, failures: Counts) -> Array:
        return -loss * np.concatenate([high(successes, failures), 1 - high(successes, failures)], 1)

    return _by_dynamic_programming(1, chances, payoffs, costs)


def _by_dynamic_programming(arms: int, chances: OfCounts, payoffs: OfCounts, costs: Sequence[float]) -> Optimum | None:
    if not _is_tractable(arms, len(costs)):
        return None
    program = DynamicProgram(arms, chances, payoffs, costs)
    return Optimum(program.utility, program.mean_stop, program)


def _is_tractable(arms: int, horizon: int) -> bool:
    """Whether the states fit in memory, and their codes in 64-bit integers."""
    states = math.comb(horizon + 2 * arms, horizon) / math.factorial(arms)
    return states <= _MOST_STATES and (horizon + 1) ** (2 * arms) < 2**63


class DynamicProgram:
    """Exact backward induction for a decision after pulls of exchangeable Bernoulli arms.

    `chances` gives each arm's chance of success, [S, arms], and `payoffs` each action's expected payoff, [S, actions].
    The arms are exchangeable, so a state is their sorted counts, which are encoded as the digits of one integer.

    Attributes:
        utility, mean_stop: those of the optimal policy.
    """

    def __init__(self, arms: int, chances: OfCounts, payoffs: OfCounts, costs: Sequence[float]) -> None:
        self._chances, self._payoffs, self._costs, self._base = chances, payoffs, costs, len(costs) + 1
        self._places = (self._base**2) ** np.arange(arms, dtype=np.int64)
        self._states = [np.zeros(1, np.int64)]
        for _ in costs:
            self._states.append(np.unique(self._successors(self._digits(self._states[-1]))))
        self._values: dict[int, Array] = {}
        experiments = np.zeros(len(self._states[-1]))
        for stage in reversed(range(len(costs) + 1)):
            digits = self._digits(self._states[stage])
            self._values[stage] = stopping = payoffs(*np.divmod(digits, self._base)).max(1)
            if stage < len(costs):
                continuation, later = self._expected(digits, stage, self._values[stage + 1], experiments)
                chosen = np.arange(len(digits)), continuation.argmax(1)
                self._values[stage] = np.maximum(stopping, costs[stage] + continuation[chosen])
                experiments = (self._values[stage] > stopping) * (1 + later[chosen])
        self.utility, self.mean_stop = float(self._values[0][0]), float(experiments[0])

    def _digits(self, states: Counts) -> Counts:
        return states[:, None] // self._places % self._base**2

    def _state(self, digits: Counts) -> Counts:
        return np.sort(digits, -1) @ self._places

    def _successors(self, digits: Counts) -> Counts:
        """The states after a success and after a failure of each arm, [2, S, arms]."""
        pulls = np.eye(digits.shape[1], dtype=np.int64)
        return np.array([[self._state(digits + step * pull) for pull in pulls] for step in (self._base, 1)]).swapaxes(
            1, 2
        )

    def _expected(self, digits: Counts, stage: int, *tables: Array) -> list[Array]:
        """The expectation of each of the next stage's tables after a pull of each arm, [S, arms]."""
        successes, failures = np.searchsorted(self._states[stage + 1], self._successors(digits))
        chance = self._chances(*np.divmod(digits, self._base))
        return [chance * table[successes] + (1 - chance) * table[failures] for table in tables]

    def regrets(self, arms: Counts, successes: Counts, stop: Counts, action: Counts) -> Array:
        """Each episode's regret: the sum of what its choices lose against the optimal ones, [B].

        Its mean is the gap to the optimum. `arms` and `successes` are [B, N], and `action` is the one taken at the
        stage `stop`.
        """
        everyone, lost = np.arange(len(stop)), np.zeros(len(stop))
        digits = np.zeros((len(stop), len(self._places)), np.int64)
        for stage, states in enumerate(self._states):
            best = self._values[stage][np.searchsorted(states, self._state(digits))]
            lost += (stop == stage) * (best - self._payoffs(*np.divmod(digits, self._base))[everyone, action])
            if stage < len(self._costs):
                (continuation,) = self._expected(digits, stage, self._values[stage + 1])
                lost += (stop > stage) * (best - self._costs[stage] - continuation[everyone, arms[:, stage]])
                digits[everyone, arms[:, stage]] += np.where(successes[:, stage], self._base, 1)
        return lost


# Problems and goals are matched by their exact classes, since a subclass may change the model.
_SOLVERS: dict[tuple[type, type], Callable[[Any, Any, Sequence[float]], Optimum | None]] = {
    (linear_gaussian.LinearGaussian, Information): lambda problem, goal, costs: linear_gaussian_optimum(costs),
    (linear_gaussian.LinearGaussian, Variance): lambda problem, goal, costs: linear_gaussian_variance_optimum(
        sum(goal.weights.values()) if goal.weights else 1.0, costs
    ),
    (nonlinear.Nonlinear, Information): lambda problem, goal, costs: nonlinear_optimum(costs),
    (BestArm, Decision): lambda problem, goal, costs: best_arm_optimum(problem.arms, costs),
    (wald.Wald, Decision): lambda problem, goal, costs: wald_optimum(problem.loss, costs),
}
