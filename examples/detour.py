"""Problems on which greedy designs fail. The ablation and the tests use them."""

import torch
from torch import Tensor
from torch.distributions import Normal

import stopwise


class Detour(stopwise.Problem):
    """A useless first step to the right opens a far better measurement: ½ ln 101 nats against greedy's ½ ln 3."""

    prior = {"a": Normal(0.0, 1.0)}
    designs = {"step": stopwise.Choice([0, 1])}
    initial_state = {"place": 0.0}

    def advance(self, state: dict, design: dict[str, Tensor]) -> dict[str, Tensor]:
        return {"place": state["place"] + design["step"]}

    def likelihood(self, theta: dict[str, Tensor], design: dict[str, Tensor], state: dict) -> dict[str, Normal]:
        place = state["place"] + design["step"]
        return {"y": Normal(theta["a"] * ((place == 0) + 10.0 * (place == 2)), 1.0)}


class Trek(stopwise.Problem):
    """A weak signal is at hand, and one ten times as strong lies over three steps away, with nothing in between.

    In five experiments, the best plan reads at 1, 2, 3, 3.2 and 3.2, for 2.768 nats. Staying put earns ½ ln 6.
    """

    prior = {"a": Normal(0.0, 1.0)}
    designs = {"step": stopwise.Interval(-1.0, 1.0)}
    initial_state = {"place": 0.0}

    def advance(self, state: dict, design: dict[str, Tensor]) -> dict[str, Tensor]:
        return {"place": state["place"] + design["step"]}

    def likelihood(self, theta: dict[str, Tensor], design: dict[str, Tensor], state: dict) -> dict[str, Normal]:
        place = state["place"] + design["step"]
        near, far = torch.exp(-2 * place**2), 10 * torch.exp(-8 * (place - 3.2) ** 2)
        return {"y": Normal(theta["a"] * (near + far), 1.0)}
