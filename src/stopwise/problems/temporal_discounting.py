"""How steeply a person discounts a delayed reward, as defined in TestBED (arXiv:2611.06633)."""

import torch
from torch.distributions import Bernoulli, HalfNormal, LogNormal

from stopwise.model.problem import PhysicalState, Problem, Values
from stopwise.model.spaces import Interval


class TemporalDiscounting(Problem):
    """Each question offers `reward` today or 100 after `delay` days; the answer is 1 for waiting."""

    prior = {"k": LogNormal(-4.25, 1.5), "alpha": HalfNormal(2.0)}
    designs = {"delay": Interval(1e-4, 1e6, log=True), "reward": Interval(0.0, 100.0)}
    default_horizon = 20
    default_contrastive = 50_000

    def likelihood(self, theta: Values, design: Values, state: PhysicalState) -> dict[str, Bernoulli]:
        margin = 100 / (1 + theta["k"] * design["delay"]) - design["reward"]
        return {"waits": Bernoulli(0.5 + 0.49 * torch.erf(margin * (0.5**0.5 / theta["alpha"])))}

    def propose(self, theta: Values, state: PhysicalState) -> list[Values]:
        """The point of indifference that is most sensitive to k, and for alpha a margin that does not depend on k."""
        return [
            {"delay": 1 / theta["k"], "reward": torch.full_like(theta["k"], 50.0)},
            {"delay": torch.zeros_like(theta["k"]), "reward": 100 - theta["alpha"]},
        ]

    def random_design(self, uniform: Values) -> Values:
        normal = {name: torch.special.ndtri(value) for name, value in uniform.items()}
        return {"delay": torch.exp(3.125 + normal["delay"]), "reward": 100 * torch.sigmoid(normal["reward"])}
