"""Experiments that might be run, and the readings that they might give, without random numbers.

Throughout, theta is [B, 1, 1, M], designs are [B, C, 1, 1, d], and readings are [B, C, K, 1, n].
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.distributions import Distribution

from stopwise.model.densities import IMPOSSIBLE, sample
from stopwise.model.model import Model
from stopwise.model.quantiles import quantile
from stopwise.problems.base import Values
from stopwise.randomness import lattice_points, seeded


@dataclass(frozen=True)
class Prospect:
    """C experiments in each of B episodes, and M draws from each episode's posterior."""

    model: Model
    theta: Values
    designs: Tensor
    physical: Tensor  # [B, 1, 1, 1, s]
    stage: int

    @property
    def shape(self) -> torch.Size:
        """[B, C, 1, M]."""
        return torch.Size([*self.designs.shape[:3], next(iter(self.theta.values())).shape[3]])

    def outcomes(self) -> Mapping[str, Distribution]:
        return self.model.predict(self.theta, self.designs, self.physical, self.stage)

    def log_likelihoods(self, outcomes: Mapping[str, Distribution], readings: Tensor) -> Tensor:
        """Of each reading under each draw, [B, C, K, M]."""
        density = self.model.log_density(outcomes, readings).float().nan_to_num_(IMPOSSIBLE, 0, IMPOSSIBLE)
        return density.expand(*self.shape[:2], readings.shape[-3], self.shape[3])

    def under(self, picks: Tensor) -> "Prospect":
        """The same experiments under some of the draws, [B or 1, S]."""
        episodes = torch.arange(len(self.designs), device=self.designs.device)[:, None]
        theta = {name: value[episodes, 0, 0, picks][:, None, None] for name, value in self.theta.items()}
        return replace(self, theta=theta)

    def spread_draws(self, count: int) -> Tensor:
        """The indices of `count` of the draws, or of all: one from each of as many equal runs."""
        draws = self.shape[3]
        count = min(count, draws)
        return ((torch.arange(count) + lattice_points(count, 1)[:, 0]) * draws / count).long()

    def readings(
        self, picks: Tensor, levels: Tensor | None = None, invert: Callable[[Distribution, Tensor], Tensor] = quantile
    ) -> Tensor:
        """One reading under each of the draws `picks` [K] or [B, K], at quantile `levels` [K, n], by default even."""
        model, shape = self.model, torch.Size([*self.shape[:2], picks.shape[-1], 1])
        theta = {name: value.transpose(2, 3) for name, value in self.under(picks).theta.items()}
        if levels is None:
            levels = lattice_points(shape[2], len(model.outcome_names) + 1)[:, 1:]
        by_name = model.readings(levels[:, None].to(self.designs).expand(*shape, -1))
        outcomes = model.predict(theta, self.designs, self.physical, self.stage)
        try:
            parts = [invert(outcomes[name], each) for name, each in by_name.items()]
        except NotImplementedError:  # sampling is all there is: use the same random numbers for every episode
            rows = [self._sampled(theta, row, shape) for row in range(shape[0])]
            parts = [torch.cat(each) for each in zip(*rows, strict=True)]
        return torch.cat([part.reshape(*shape, -1).to(self.designs) for part in parts], -1)

    def has_quantiles(self) -> bool:
        """Whether `readings` heeds its levels."""
        outcomes = self.under(torch.zeros(1, 1, dtype=torch.long)).outcomes()
        try:
            for each in outcomes.values():
                quantile(each, self.designs.new_full((*self.shape[:3], 1, *each.event_shape), 0.5))
        except NotImplementedError:
            return False
        return True

    def _sampled(self, theta: Values, row: int, shape: torch.Size) -> list[Tensor]:
        own = {name: value[row, None] for name, value in theta.items()}
        outcomes = self.model.predict(own, self.designs[row, None], self.physical[row, None], self.stage)
        with seeded("lookahead", device=self.designs.device):
            return [sample(each, torch.Size([1, *shape[1:]])) for each in outcomes.values()]
