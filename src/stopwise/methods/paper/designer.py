"""The paper's pair of networks."""

import torch
from torch import Tensor

from stopwise.policy.designers import Designer
from stopwise.policy.networks import Network
from stopwise.process.episodes import Proposal
from stopwise.process.state import Setting, Situation


class ActorCritic(Designer):
    """The actor μ_w gives the design, and the critic Q_η the value of continuing with it.

    With terminal rewards Q_η includes what has been earned so far; with incremental rewards it does not.
    """

    def __init__(self, setting: Setting, network: Network, incremental: bool) -> None:
        super().__init__(setting)
        self.network, self.incremental = network, incremental
        inputs, dimensions = network.size(setting), setting.model.designs.size
        self.actor = network.layers(inputs, dimensions)
        self.critic = network.layers(inputs + dimensions, 1)
        low, high = torch.tensor([[axis.low, axis.high] for axis in setting.model.designs.axes.values()]).view(-1, 2).T
        self.register_buffer("bounds", torch.stack([(low + high) / 2, (high - low) / 2]), persistent=False)

    def act(self, state: Tensor) -> Tensor:
        """Designs in unit coordinates, bounded by a sigmoid."""
        return 2 * torch.sigmoid(self.actor(state)) - 1

    def critic_inputs(self, state: Tensor, unit: Tensor) -> Tensor:
        centre, radius = self.get_buffer("bounds")  # the paper's critic reads the design in its own units
        return torch.cat([state, centre + radius * unit], -1)

    def continuation_value(self, state: Tensor, unit: Tensor) -> Tensor:
        return self.critic(self.critic_inputs(state, unit))[..., 0]

    def propose(self, situation: Situation) -> Proposal:
        state = self.network.encode(situation)
        unit = self.act(state)
        value = self.continuation_value(state, unit)
        gain = value if self.incremental else value - situation.reward
        return Proposal(self.from_unit(unit), gain, {"state": state, "unit": unit})
