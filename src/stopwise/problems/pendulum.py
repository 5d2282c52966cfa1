"""Swinging a pendulum to learn its mass and length, as defined in TestBED (arXiv:2611.06633)."""

from torch.distributions import LogNormal

from stopwise.model.problem import PhysicalState, Values
from stopwise.model.spaces import Interval
from stopwise.problems.dynamics import GRAVITY, PRIOR_SD, Dynamics

_FRICTION = 0.1


class Pendulum(Dynamics):
    prior = {"mass": LogNormal(0.0, PRIOR_SD), "length": LogNormal(0.0, PRIOR_SD)}
    designs = {"torque": Interval(-1.0, 1.0)}
    initial_state = {"angle": 0.0, "spin": 0.0}
    default_contrastive = 20_000

    def rates(self, theta: Values, design: Values, state: PhysicalState) -> Values:
        mass, length = theta["mass"], theta["length"]
        gravity = -GRAVITY * state["angle"].sin() / (2 * length)
        drive = (design["torque"] - _FRICTION * state["spin"]) / (mass * length**2)
        return {"angle": state["spin"], "spin": 3 * (gravity + drive)}
