"""The Bernoulli bandit with a finite horizon, as in Jacko's BinaryBandit."""

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Uniform

from stopwise._utils.errors import require_count
from stopwise.model.problem import PhysicalState, Problem, Values
from stopwise.model.spaces import Choice


class Bandit(Problem):
    """An experiment treats one patient on one arm, whose rate of success is unknown. Each success earns 1."""

    default_horizon = 60

    def __init__(self, arms: int = 2) -> None:
        self.arms = require_count("problem.arms", arms, 2, 50)
        self.prior = {f"rate_{arm}": Uniform(0.0, 1.0) for arm in range(arms)}
        self.designs = {"arm": Choice(range(arms))}

    def likelihood(self, theta: Values, design: Values, state: PhysicalState) -> dict[str, Bernoulli]:
        return {"success": Bernoulli(self._rate(theta, design))}

    def reward(self, theta: Values, design: Values, state: PhysicalState) -> Tensor:
        return self._rate(theta, design)

    def _rate(self, theta: Values, design: Values) -> Tensor:
        rate = theta["rate_0"]
        for arm in range(1, self.arms):
            rate = torch.where(design["arm"] == arm, theta[f"rate_{arm}"], rate)
        return rate
