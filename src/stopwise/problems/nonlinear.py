"""One parameter, whose best design depends on its own value (Cheng and Huan, arXiv:2509.21734)."""

import torch
from torch import Tensor
from torch.distributions import Normal, Uniform

from stopwise.model.problem import PhysicalState, Problem, Values
from stopwise.model.spaces import Interval

NOISE_SD = 0.03


def response(theta: Tensor, design: Tensor) -> Tensor:
    return theta**3 * design**2 + theta * torch.exp(-(0.2 - design).abs())


class Nonlinear(Problem):
    prior = {"theta": Uniform(0.0, 1.0)}
    designs = {"design": Interval(0.0, 1.0)}
    default_horizon = 3
    exploration_scale = 1.0

    def likelihood(self, theta: Values, design: Values, state: PhysicalState) -> dict[str, Normal]:
        return {"y": Normal(response(theta["theta"], design["design"]), NOISE_SD)}
