"""Designs that have been assessed."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from stopwise.problems.spaces import DesignSpace

_NEAR = 0.15  # in unit coordinates: closer designs count as one optimum
_CONTENDERS = 6  # times the number wanted, among which to look for distinct ones


class Candidates(NamedTuple):
    """C designs in each of B episodes."""

    design: Tensor  # [B, C, d]
    gain: Tensor  # expected from that one experiment, [B, C]
    cost: Tensor
    score: Tensor  # what the search maximises
    hints: Tensor  # what else the goal tells a critic, [B, C, H]
    error: Tensor  # of the gain, as the estimator puts it

    @property
    def net(self) -> Tensor:
        return self.gain + self.cost

    def rows(self, index: Tensor) -> "Candidates":
        return Candidates(*(part[index] for part in self))

    def columns(self, index: Tensor) -> "Candidates":
        """Each episode's candidates at its own indices [B, m]."""
        return Candidates(*(part.take_along_dim(index if part.dim() == 2 else index[..., None], 1) for part in self))

    def best(self, count: int = 1) -> "Candidates":
        """In order of score; of equals, the earliest."""
        if count == 1:
            return self.columns(self.score.argmax(1, keepdim=True))
        return self.columns(self.score.argsort(dim=1, descending=True, stable=True)[:, :count])

    def distinct_best(self, count: int, space: DesignSpace) -> "Candidates":
        """The best, then the best that is not near it, and so on."""
        if count == 1 or count >= self.score.shape[1]:
            return self.best(count)
        ranked = self.best(_CONTENDERS * count)
        unit, places = space.to_unit(ranked.design), ranked.score.shape[1]
        reach = unit.new_tensor([0.0 if size else _NEAR for size in space.choice_counts])
        order, picks = torch.arange(places).to(unit).expand(len(unit), -1), []
        for _ in range(count):
            picks.append(order.argmin(1, keepdim=True))
            near = ((unit - unit.take_along_dim(picks[-1][..., None], 1)).abs() <= reach).all(-1)
            order = (order + places * near).scatter(1, picks[-1], math.inf)
        return ranked.columns(torch.cat(picks, 1))


def joined(*tables: Candidates) -> Candidates:
    return Candidates(*(torch.cat(parts, 1) for parts in zip(*tables, strict=True)))
