"""y = θ ξ + noise: conjugate, so its optimum is known exactly (Cheng and Huan, arXiv:2509.21734)."""

from torch.distributions import Normal

from stopwise.model.problem import PhysicalState, Problem, Values
from stopwise.model.spaces import Interval

PRIOR_SD = 3.0
NOISE_SD = 1.0
LARGEST_DESIGN = 3.0


class LinearGaussian(Problem):
    prior = {"theta": Normal(0.0, PRIOR_SD)}
    designs = {"design": Interval(0.1, LARGEST_DESIGN)}
    default_horizon = 3
    exploration_scale = 1.0

    def likelihood(self, theta: Values, design: Values, state: PhysicalState) -> dict[str, Normal]:
        return {"y": Normal(theta["theta"] * design["design"], NOISE_SD)}
