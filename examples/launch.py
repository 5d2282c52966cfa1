"""Launch a product or abandon it, after noisy readings of its effect. `multirun=decisions` trains on it."""

from torch import Tensor
from torch.distributions import Normal

import stopwise


class Launch(stopwise.Problem):
    prior = {"effect": Normal(-0.5, 1.0)}
    default_horizon = 40

    def likelihood(self, theta: dict[str, Tensor], design: dict[str, Tensor], state: dict) -> dict[str, Normal]:
        return {"reading": Normal(theta["effect"], 3.0)}

    def payoffs(self, theta: dict[str, Tensor]) -> dict[str, Tensor | float]:
        return {"launch": theta["effect"], "abandon": 0.0}
