"""A group sequential test of a normal mean, scaled so that the fixed test with the same error rates has a size of 1."""

import math
from statistics import NormalDist

from torch.distributions import AffineTransform, Bernoulli, Normal, TransformedDistribution

from stopwise._utils.errors import StopwiseError, require_count, require_number
from stopwise.model.costs import Constant
from stopwise.model.problem import PhysicalState, Problem, Values

SIZE, POWER = 0.025, 0.9
EFFECT = NormalDist().inv_cdf(1 - SIZE) + NormalDist().inv_cdf(POWER)  # which the fixed test detects with that power
RATES = [
    {"action": "approve", "truth": {"effect": 0.0}, "at_most": SIZE},
    {"action": "approve", "truth": {"effect": EFFECT}, "at_least": POWER},
]


class GroupSequential(Problem):
    """The effect is 0 or EFFECT, and each group adds to a score. Only the size counts, so train it with `RATES`.

    Args:
        groups: the most groups, all of one size.
        inflation: their total size, as a multiple of the fixed test's.
    """

    prior = {"effect": TransformedDistribution(Bernoulli(0.5), AffineTransform(0.0, EFFECT))}

    def __init__(self, groups: int = 5, inflation: float = 1.1) -> None:
        self.group_size = _group_size(groups, inflation)
        self.default_horizon = groups

    def likelihood(self, theta: Values, design: Values, state: PhysicalState) -> dict[str, Normal]:
        return {"score": Normal(theta["effect"] * self.group_size, math.sqrt(self.group_size))}

    def payoffs(self, theta: Values) -> dict[str, float]:
        return {"approve": 0.0, "abandon": 0.0}


def group_cost(groups: int = 5, inflation: float = 1.1) -> Constant:
    """Each group costs its size."""
    return Constant(-_group_size(groups, inflation))


def _group_size(groups: int, inflation: float) -> float:
    if require_number("problem.inflation", inflation) <= 0:
        raise StopwiseError(f"problem.inflation={inflation} is not allowed: give a positive number, such as 1.1.")
    return inflation / require_count("problem.groups", groups, 1)
