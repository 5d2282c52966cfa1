"""The base of the estimates of an experiment's gain that the critics of policy formats 1 and 2 were trained on.

Such a critic has learned its estimate's errors as part of its remainder, so it is right only on top of that estimate.
Nothing else uses them, and they must not change.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from stopwise.acquisition.gain import Estimate
from stopwise.acquisition.prospect import Prospect
from stopwise.beliefs.base import Posteriors, blocks
from stopwise.model.history import History

_BLOCK_NUMBERS = 2**19


class OldGain:
    """The gain of designs in some episodes, `rows` [R], which may be asked about many times."""

    def __init__(self, posteriors: Posteriors, history: History, rows: Tensor) -> None:
        self.model, self.stage, self.physical = posteriors.model, history.stage, history.physical[rows, -1]

    def __call__(self, designs: Tensor, lanes: Tensor, cost: Tensor) -> Estimate:
        gain, hints = self.with_hints(designs, lanes, cost)
        return Estimate(gain, torch.zeros_like(gain), hints)

    def gains(self, designs: Tensor, lanes: Tensor) -> Tensor:
        """The gains [L, C] of designs [L, C, d], where `lanes` [L] says which of the R episodes each row is for."""
        raise NotImplementedError

    def with_hints(self, designs: Tensor, lanes: Tensor, cost: Tensor) -> tuple[Tensor, Tensor]:
        """The gains of designs at their costs [L, C], and whatever else a critic should know of each, [L, C, H]."""
        return self.gains(designs, lanes), cost.new_zeros(*cost.shape, 0)

    def in_blocks(
        self, draws: Tensor, designs: Tensor, lanes: Tensor, nodes: int, estimate: Callable[[Prospect, Tensor], Tensor]
    ) -> Tensor:
        """`estimate` of a few lanes and designs at a time, so that its work stays in the cache."""
        width, rows = draws.shape[1] * nodes, []
        for block in blocks(len(designs), designs.shape[1] * width, _BLOCK_NUMBERS):
            some = lanes[block]
            theta, physical = self.model.values(draws[some, None, None]), self.physical[some, None, None, None]
            parts = [
                estimate(Prospect(self.model, theta, designs[block, columns, None, None], physical, self.stage), some)
                for columns in blocks(designs.shape[1], width, _BLOCK_NUMBERS)
            ]
            rows.append(torch.cat(parts, 1))
        return torch.cat(rows).float()
