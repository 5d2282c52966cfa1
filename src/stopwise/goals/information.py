"""The expected information gain of one more experiment, from evenly spread draws of the posterior.

No random number enters, so the estimate is a function of the posterior and the design.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from stopwise.beliefs.base import Posteriors, blocks
from stopwise.goals.interest import gain_about_interest, grouped
from stopwise.goals.mutual_information import mutual_information
from stopwise.goals.readings import Prospect
from stopwise.model.history import History

LEAST_GAIN = 1e-6  # an experiment never loses information on average
_BLOCK_NUMBERS = 2**19
_POOL_SURPLUS = 4  # times the draws, from which the groups' values are taken


@dataclass(frozen=True)
class Accuracy:
    """How finely to estimate a gain."""

    draws: int  # from the posterior
    nodes: int  # readings that stand for the predictive distribution
    groups: int  # with a nuisance: values of the parameters of interest
    members: int  # and draws of the nuisance at each
    afresh: bool = False  # whether the draws are worth more work than picking among particles


class Gain:
    """The gain of designs in some episodes, `rows` [R], which may be asked about many times."""

    def __init__(self, posteriors: Posteriors, history: History, rows: Tensor) -> None:
        self.model, self.stage, self.physical = posteriors.model, history.stage, history.physical[rows, -1]

    def __call__(self, designs: Tensor, lanes: Tensor) -> Tensor:
        """The gains [L, C] of designs [L, C, d], where `lanes` [L] says which of the R episodes each row is for."""
        raise NotImplementedError

    def in_blocks(
        self, draws: Tensor, designs: Tensor, lanes: Tensor, nodes: int, estimate: Callable[[Prospect, Tensor], Tensor]
    ) -> Tensor:
        """`estimate` of a few lanes and designs at a time, so that its work stays in the cache."""
        gains, width = self.physical.new_empty(designs.shape[:2], dtype=torch.float32), draws.shape[1] * nodes
        for block in blocks(len(designs), designs.shape[1] * width, _BLOCK_NUMBERS):
            some = lanes[block]
            theta, physical = self.model.values(draws[some, None, None]), self.physical[some, None, None, None]
            for columns in blocks(designs.shape[1], width, _BLOCK_NUMBERS):
                prospect = Prospect(self.model, theta, designs[block, columns, None, None], physical, self.stage)
                gains[block, columns] = estimate(prospect, some)
        return gains


class InformationGain(Gain):
    """I(y; φ) in nats, where φ are the parameters of interest."""

    def __init__(self, posteriors: Posteriors, history: History, rows: Tensor, accuracy: Accuracy) -> None:
        super().__init__(posteriors, history, rows)
        self.nodes = 2 if self.model.one_yes_no else accuracy.nodes
        mean, sharpening = posteriors.mean[rows, None], (1 - posteriors.blur[rows, None]).sqrt()

        def draw(count: int) -> Tensor:
            draws = posteriors.draw_afresh(count, history, rows) if accuracy.afresh else posteriors.draw(count, rows)
            return mean + (draws - mean) * sharpening

        self.groups = None
        if self.model.parameters.has_nuisance:
            pool = draw(_POOL_SURPLUS * accuracy.draws)
            self.groups = grouped(posteriors, history, rows, pool, accuracy.groups, accuracy.members)
            self.draws = pool[:, (torch.arange(accuracy.draws) * _POOL_SURPLUS + _POOL_SURPLUS // 2)]
        else:
            self.draws = draw(accuracy.draws)

    def __call__(self, designs: Tensor, lanes: Tensor) -> Tensor:
        draws = self.draws if self.groups is None else self.groups.draws.flatten(1, 2)
        return self.in_blocks(draws, designs, lanes, self.nodes, self._estimate).clamp_(min=LEAST_GAIN)

    def _estimate(self, prospect: Prospect, lanes: Tensor) -> Tensor:
        if self.groups is None:
            return mutual_information(prospect, self.nodes)
        joint = (
            None if self.groups.complete else replace(prospect, theta=self.model.values(self.draws[lanes, None, None]))
        )
        return gain_about_interest(prospect, self.groups.weights[lanes], joint, self.nodes)
