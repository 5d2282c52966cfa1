"""Pushing a cart with a hanging pole to learn their masses and its length, as in TestBED (arXiv:2611.06633)."""

from torch.distributions import LogNormal

from stopwise.model.problem import PhysicalState, Values
from stopwise.model.spaces import Interval
from stopwise.problems.dynamics import GRAVITY, PRIOR_SD, Dynamics

_DAMPING = 0.01  # the damping and also the stiffness, of both the cart and the pole


class CartPole(Dynamics):
    prior = dict.fromkeys(["pole_mass", "cart_mass", "length"], LogNormal(0.0, PRIOR_SD))
    designs = {"force": Interval(-5.0, 5.0)}
    initial_state = {"position": 0.0, "angle": 0.0, "speed": 0.0, "spin": 0.0}
    default_contrastive = 200_000

    def rates(self, theta: Values, design: Values, state: PhysicalState) -> Values:
        pole, cart, length = theta["pole_mass"], theta["cart_mass"], theta["length"]
        sine, cosine, spin = state["angle"].sin(), state["angle"].cos(), state["spin"]
        force, on_cart = design["force"], _DAMPING * (state["position"] + state["speed"])
        on_pole = _DAMPING * (state["angle"] + spin) * cosine / length
        centrifugal, inertia = pole * length * spin**2 * sine, cart + pole * sine**2
        forward = force + centrifugal + pole * GRAVITY * sine * cosine - on_cart - on_pole
        around = (force + centrifugal + on_cart + on_pole) * cosine + (cart + pole) * GRAVITY * sine
        return {
            "position": state["speed"],
            "angle": spin,
            "speed": forward / inertia,
            "spin": -around / (length * inertia),
        }
