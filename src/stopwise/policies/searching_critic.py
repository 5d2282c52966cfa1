"""The tuned method's policy: a critic of the gain from continuing, searched over candidate designs."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from stopwise.policies.designers import Designer, Proposal
from stopwise.policies.networks import Network, Standardise
from stopwise.search.search import COST, GAIN, Effort, distinct_rows, pick, search
from stopwise.situation import Setting, Situation

_SUGGESTIONS = 3  # the actor gives several designs, since the best one jumps as the posterior changes
_WIDTH = 64  # of the layers that run once for each candidate
_TRAINING = Effort(draws=32, nodes=20, spread=3, proposals=4, rounds=1, local=4)
_DEPLOYED = replace(_TRAINING, spread=6, proposals=8, rounds=2, local=6)


class Critic(nn.Module):
    """The remainder: what continuing with a design is worth beyond its cost and its estimated one-step gain."""

    def __init__(self, network: Network, inputs: int, candidate_inputs: int) -> None:
        super().__init__()
        self.state = network.layers(inputs, _WIDTH + 1)
        self.candidate = nn.Linear(candidate_inputs, _WIDTH, bias=False)
        self.joint = nn.Sequential(
            network.activation(), nn.Linear(_WIDTH, _WIDTH), network.activation(), nn.Linear(_WIDTH, 1)
        )
        for parameter in self.joint[-1].parameters():  # so that the untrained policy is the greedy one
            nn.init.zeros_(parameter)

    def forward(self, embedded: Tensor, candidates: Tensor) -> Tensor:
        """Remainders [B, C], from `self.state`'s output [B, ...] and the candidates' inputs [B, C, ...]."""
        return embedded[:, :1] + self.joint(self.candidate(candidates).add_(embedded[:, None, 1:]))[..., 0]


class SearchingCritic(Designer):
    """Continuing with design ξ gains c(ξ) + one-step gain(ξ) + remainder(s, ξ). Only the remainder is learned.

    With `one_step_gain` off, that estimate is 0 and the remainder is all there is.
    """

    level: Tensor
    myopia: Tensor

    def __init__(self, setting: Setting, network: Network, one_step_gain: bool = True) -> None:
        super().__init__(setting)
        self.network, self.one_step_gain = network, one_step_gain
        self.dimensions = setting.model.designs.size
        inputs, columns = network.size(setting), self.dimensions + len(setting.model.physical_names) + 1
        self.scale_state, self.scale_candidate = Standardise(inputs), Standardise(columns)
        self.actor = network.layers(inputs, _SUGGESTIONS * self.dimensions)
        self.critic = Critic(network, inputs, columns)
        self.register_buffer("level", torch.zeros(setting.horizon))  # each stage's constant part of the remainder
        self.register_buffer("myopia", torch.zeros(()))  # extra weight of the one-step net gain in choosing a design

    def suggest(self, state: Tensor) -> Tensor:
        """The actor's designs, [B, suggestions, d]. They may overshoot the bounds, and the search clips them."""
        return self.actor(self.scale_state(state)).unflatten(1, (_SUGGESTIONS, self.dimensions))

    def embed(self, state: Tensor) -> Tensor:
        return self.critic.state(self.scale_state(state))

    def gain(self, embedded: Tensor, table: Tensor) -> Tensor:
        """The gain from continuing [B, C] with each of a table of candidates, less the stage's level."""
        return table[..., COST] + table[..., GAIN] + self.critic(embedded, self.scale_candidate(table[..., :COST]))

    def consider(self, situation: Situation, training: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The encoded states [B, F], the candidates [B, C, ...] and their scores [B, C], in training their gains."""
        effort = _TRAINING if training else _DEPLOYED
        state = self.network.encode(situation)
        distinct = state[distinct_rows(situation)]
        embedded = self.embed(distinct)
        effort = effort if self.one_step_gain else replace(effort, draws=0)

        def score(table: Tensor) -> Tensor:
            return self.gain(embedded, table) + self.myopia * (table[..., GAIN] + table[..., COST])

        table, scores = search(situation, effort, score, self.suggest(distinct))
        return state, table, scores + self.level[situation.stage]

    def propose(self, situation: Situation) -> Proposal:
        _, table, scores = self.consider(situation, training=False)
        score, index = scores.max(1)
        best = pick(table, index)
        gain = score - self.myopia * (best[:, GAIN] + best[:, COST])
        return Proposal(best[:, : self.dimensions], at_least_cost(gain, best))


def at_least_cost(gain: Tensor, candidate: Tensor) -> Tensor:
    """One more experiment and then stopping is always open, so a free experiment is never worth less than nothing."""
    return torch.maximum(gain, candidate[..., COST] + 1e-6)
