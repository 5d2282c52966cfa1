"""A problem on which greedy designs fail. The ablation and the tests use it."""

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
