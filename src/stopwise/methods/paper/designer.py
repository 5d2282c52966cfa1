"""The actor and the critic of Cheng and Huan (arXiv:2509.21734)."""

from typing import NamedTuple

import torch
from torch import Tensor

from stopwise.policy.designers import Designer, Proposal
from stopwise.policy.networks import Network
from stopwise.process.state import DecisionProblem, State


class Inputs(NamedTuple):
    """What a critic is asked about."""

    state: Tensor  # the network's encoding, [B, F]
    unit: Tensor  # the design in unit coordinates, [B, d]


class ActorCritic(Designer):
    """The actor μ_w gives the design, and the critic Q_η the value of continuing with it.

    With terminal rewards Q_η includes what has been earned so far; with incremental rewards it does not.
    """

    def __init__(self, decision_problem: DecisionProblem, network: Network, incremental: bool) -> None:
        super().__init__(decision_problem)
        self.network, self.incremental = network, incremental
        inputs, dimensions = network.size(decision_problem), decision_problem.model.designs.size
        self.actor = network.layers(inputs, dimensions)
        self.critic = network.layers(inputs + dimensions, 1)
        low, high = (
            torch.tensor([[axis.low, axis.high] for axis in decision_problem.model.designs.axes.values()]).view(-1, 2).T
        )
        self.register_buffer("bounds", torch.stack([(low + high) / 2, (high - low) / 2]), persistent=False)

    def act(self, encoded: Tensor) -> Tensor:
        """Designs in unit coordinates, bounded by a sigmoid."""
        return 2 * torch.sigmoid(self.actor(encoded)) - 1

    def critic_inputs(self, encoded: Tensor, unit: Tensor) -> Tensor:
        centre, radius = self.get_buffer("bounds")  # the paper's critic reads the design in its own units
        return torch.cat([encoded, centre + radius * unit], -1)

    def continuation_value(self, encoded: Tensor, unit: Tensor) -> Tensor:
        return self.critic(self.critic_inputs(encoded, unit))[..., 0]

    def propose(self, state: State) -> Proposal:
        encoded = self.network.encode(state)
        unit = self.act(encoded)
        value = self.continuation_value(encoded, unit)
        gain = value if self.incremental else value - state.reward
        return Proposal(self.from_unit(unit), gain, Inputs(encoded, unit))
