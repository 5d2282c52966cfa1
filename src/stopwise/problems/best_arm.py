"""Choosing the best of several coins, from Hay, Russell et al. and from Callaway et al. (arXiv:1711.06892)."""

import torch
from torch.distributions import Bernoulli, Uniform

from stopwise._utils.errors import require_count
from stopwise.model.problem import PhysicalState, Problem, Values
from stopwise.model.spaces import Choice


class BestArm(Problem):
    """An experiment tosses one coin. The final action picks one, and earns its chance of heads."""

    default_horizon = 25

    def __init__(self, arms: int = 3) -> None:
        self.arms = require_count("problem.arms", arms, 2, 50)
        self.prior = {f"chance_{arm}": Uniform(0.0, 1.0) for arm in range(arms)}
        self.designs = {"arm": Choice(range(arms))}

    def likelihood(self, theta: Values, design: Values, state: PhysicalState) -> dict[str, Bernoulli]:
        chance = theta["chance_0"]
        for arm in range(1, self.arms):
            chance = torch.where(design["arm"] == arm, theta[f"chance_{arm}"], chance)
        return {"heads": Bernoulli(chance)}

    def payoffs(self, theta: Values) -> Values:
        return {f"arm_{arm}": theta[f"chance_{arm}"] for arm in range(self.arms)}
