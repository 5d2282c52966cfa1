"""The expected gain of one more experiment, from evenly spread draws of the posterior.

No random number enters, so the estimate is a function of the posterior and the design.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from stopwise.beliefs.base import Posteriors, blocks
from stopwise.goals.readings import Prospect
from stopwise.model.history import History

LEAST_GAIN = 1e-6  # an experiment never loses on average
_BLOCK_NUMBERS = 2**19


@dataclass(frozen=True)
class Accuracy:
    """How finely to estimate a gain."""

    draws: int  # from the posterior
    nodes: int  # readings that stand for the predictive distribution
    groups: int  # with a nuisance: values of the parameters of interest
    members: int  # and draws of the nuisance at each
    afresh: bool = False  # whether the draws are worth more work than picking among particles
    readings: int | None = None  # for information by nested averages; by default, they follow from the draws and nodes


class Gain:
    """The gain of designs in some episodes, `rows` [R], which may be asked about many times."""

    def __init__(self, posteriors: Posteriors, history: History, rows: Tensor) -> None:
        self.model, self.stage, self.physical = posteriors.model, history.stage, history.physical[rows, -1]

    def __call__(self, designs: Tensor, lanes: Tensor) -> Tensor:
        """The gains [L, C] of designs [L, C, d], where `lanes` [L] says which of the R episodes each row is for."""
        raise NotImplementedError

    def with_hints(self, designs: Tensor, lanes: Tensor, cost: Tensor) -> tuple[Tensor, Tensor]:
        """The gains of designs at their costs [L, C], and whatever else a critic should know of each, [L, C, H]."""
        return self(designs, lanes), cost.new_zeros(*cost.shape, 0)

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


Estimator = Callable[[Posteriors, History, Tensor, Accuracy], Gain]
