"""What an oracle would earn, who knows the parameters and so runs the best design at every stage, or none.

It is a fixed function of the parameters, so its posterior mean is a martingale. That makes it a baseline for a critic,
and a control variate for an evaluation. Neither use needs it to be exact, so a few designs and states stand for all.
"""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from stopwise._utils.randomness import even_points
from stopwise.model.costs import Cost, exact_price
from stopwise.model.model import Model
from stopwise.model.problem import Values
from stopwise.model.rewards import RandomStudy, rewards_at

_ALL_DESIGNS_UP_TO, _SPREAD_DESIGNS = 64, 16
_MOST_STATES = 6
_TRIAL_EPISODES = 64


class Oracle(nn.Module):
    """It is a module so that a saved critic keeps the designs and states that it was trained with.

    Attributes:
        designs: J designs that stand for the whole space, [J, d].
        physical, stages: K states that stand for all that a campaign passes through, [K, s] and [K].
        is_stationary: whether rewards and costs ignore the state, so that one state stands for all.
    """

    designs: Tensor
    physical: Tensor
    stages: Tensor

    def __init__(self, model: Model, cost: Cost, horizon: int) -> None:
        super().__init__()
        self.model, self.cost, self.horizon, space = model, cost, horizon, model.designs
        study = RandomStudy.simulated(model, horizon, _TRIAL_EPISODES)
        start = study.history.physical[:1, 0]
        self.is_stationary = all(
            torch.equal(self.net(study.theta, designs, physical, stage), self.net(study.theta, designs, start, 0))
            for designs, physical, stage in study.experiments()
        )
        self.has_every_design = space.count <= _ALL_DESIGNS_UP_TO
        if self.has_every_design:
            designs = space.every(model.dtype)
        else:
            designs = space.from_unit(2 * even_points(_SPREAD_DESIGNS, space.size) - 1, model.dtype)
        count = 1 if self.is_stationary else (horizon * (_MOST_STATES // horizon) or _MOST_STATES)
        stages = ((torch.arange(count) + 0.5) * horizon / count).long()
        self.register_buffer("designs", designs.clone())
        self.register_buffer("physical", study.history.physical[torch.arange(count), stages])
        self.register_buffer("stages", stages)

    def net(self, theta: Values, designs: Tensor, physical: Tensor, stage: int) -> Tensor:
        """Rewards plus costs. Where that is not finite, the design must be forbidden, and it counts as 0."""
        designs = designs.expand(*torch.broadcast_shapes(designs.shape[:-1], physical.shape[:-1]), -1)
        cost = exact_price(self.cost, self.model, designs, physical, stage).to(designs.device)
        return (rewards_at(self.model, theta, designs, physical, stage) + cost).nan_to_num_(0, 0, 0)

    def by_state(self, theta: Values) -> Iterator[Tensor]:
        """For each of its states, what its designs net at the parameters [B, M, ...], [B, J, M]."""
        theta = {name: value[:, None] for name, value in theta.items()}
        for physical, stage in zip(self.physical, self.stages.tolist(), strict=True):
            yield self.net(theta, self.designs[None, :, None], physical[None, None, None], stage)

    def stages_from(self, stage: int) -> Tensor:
        """How many of the stages from this one to the horizon each of its states stands for, [K]."""
        width = self.horizon / len(self.stages)
        return (width * torch.arange(1, len(self.stages) + 1, device=self.stages.device) - stage).clamp(0, width)

    def total(self, theta: Values) -> Tensor:
        """What it earns over the whole horizon at the parameters [B, M, ...], in the user's unit, [B, M]."""
        rates = torch.stack([best_rate(each) for each in self.by_state(theta)], -1)
        return rates @ self.stages_from(0).to(rates)


def best_rate(nets: Tensor) -> Tensor:
    """What the best of J designs nets [B, J, M], or 0 if it is better to run none, [B, M]."""
    return nets.amax(1).clamp(min=0)
