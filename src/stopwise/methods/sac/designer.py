"""The soft actor-critic baseline's policy, in which stopping is one more action."""

import torch
from torch import Tensor

from stopwise.policy.designers import Designer, Proposal
from stopwise.policy.networks import Network
from stopwise.process.state import DecisionProblem, State


class HybridActor(Designer):
    """A Bernoulli stop action, and a squashed Gaussian for the design.

    Training samples both. The deployed policy stops when that probability is over 0.5, and takes the mean design.

    It has no value of continuing. The gain it reports is the log odds of continuing times the temperature, which
    is what that value would be if the actor had fully caught up with its soft critics.
    """

    temperature: Tensor

    def __init__(self, decision_problem: DecisionProblem, network: Network) -> None:
        super().__init__(decision_problem)
        self.network, self.dimensions = network, decision_problem.model.designs.size
        self.actor = network.layers(network.size(decision_problem), 1 + 2 * self.dimensions)
        self.register_buffer("temperature", torch.ones(()))

    def heads(self, encoded: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log odds of continuing [B], and the design's mean and log sd before squashing, [B, d] each."""
        odds, mean, log_sd = self.actor(encoded).split([1, self.dimensions, self.dimensions], -1)
        return odds[..., 0], mean, log_sd.clamp(-5, 2)

    def propose(self, state: State) -> Proposal:
        odds, mean, _ = self.heads(self.network.encode(state))
        return Proposal(self.from_unit(mean.tanh()), odds * self.temperature)
