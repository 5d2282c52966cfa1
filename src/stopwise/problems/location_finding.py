"""Two hidden sources in the plane, as defined in TestBED (arXiv:2611.06633)."""

import torch
from torch.distributions import Normal

from stopwise.model.problem import PhysicalState, Problem, Values
from stopwise.model.spaces import Interval


class LocationFinding(Problem):
    """The sources are exchangeable, so a posterior has two mirrored modes and its mean says little."""

    prior = {name: Normal(0.0, 1.0) for name in ("x1", "y1", "x2", "y2")}
    designs = {"x": Interval(-5.0, 5.0), "y": Interval(-5.0, 5.0)}
    default_horizon = 30
    default_contrastive = 100_000

    def likelihood(self, theta: Values, design: Values, state: PhysicalState) -> dict[str, Normal]:
        first = 1 / (1e-4 + (theta["x1"] - design["x"]) ** 2 + (theta["y1"] - design["y"]) ** 2)
        second = 1 / (1e-4 + (theta["x2"] - design["x"]) ** 2 + (theta["y2"] - design["y"]) ** 2)
        return {"log_intensity": Normal(torch.log(0.1 + first + second), 0.5)}

    def propose(self, theta: Values, state: PhysicalState) -> list[Values]:
        return [{"x": theta["x1"], "y": theta["y1"]}, {"x": theta["x2"], "y": theta["y2"]}]

    def symmetries(self, theta: Values) -> list[Values]:
        return [{"x1": theta["x2"], "y1": theta["y2"], "x2": theta["x1"], "y2": theta["y1"]}]

    def random_design(self, uniform: Values) -> Values:
        return {name: torch.special.ndtri(value) for name, value in uniform.items()}
