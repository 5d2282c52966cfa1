"""What designs would gain and cost in given episodes."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from stopwise.acquisition.gain import Estimator, ExpectedGain
from stopwise.acquisition.presets import Accuracy, scaled
from stopwise.model.spaces import DesignSpace
from stopwise.process.state import State

# Designs that have been assessed.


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


Score = Callable[[Candidates, Tensor], Tensor]  # of candidates [L, C], for the situation's episodes [L]


class AcquisitionFunction:
    """For the situation's episodes `rows`. Its methods take designs [L, C, d], and `lanes` [L] that index the rows."""

    def __init__(
        self,
        state: State,
        rows: Tensor,
        accuracy: Accuracy | None,
        score: Score | None = None,
        estimator: Estimator | None = None,
    ) -> None:
        self.state, self.rows, self.score = state, rows, score
        accuracy = accuracy and scaled(accuracy, state.decision_problem, state.is_shared)
        estimator = estimator or ExpectedGain
        self.gain = accuracy and estimator(state.terminal, state.posteriors, state.history, rows, accuracy)

    def cost(self, designs: Tensor, lanes: Tensor) -> Tensor:
        """-∞ for a forbidden design."""
        constraints = self.state.constraints
        if not constraints.exist:
            return self._price(designs, lanes)
        return self._price(designs, lanes).masked_fill(~constraints.permit(designs, self.rows[lanes]), -math.inf)

    def _price(self, designs: Tensor, lanes: Tensor) -> Tensor:
        state = self.state
        return state.decision_problem.price(designs, state.physical[self.rows[lanes], None], state.stage)

    def __call__(self, designs: Tensor, lanes: Tensor | None = None) -> Candidates:
        """An allowed design takes the place of each forbidden one, with a score of -∞. Where none is, all is 0."""
        lanes = torch.arange(len(designs), device=designs.device) if lanes is None else lanes
        constraints, rows = self.state.constraints, self.rows[lanes]
        if not constraints.exist:
            return self._assessed(designs, lanes)
        permitted, blocked = constraints.permit(designs, rows), constraints.blocked[rows, None]
        found = self._assessed(designs.where(permitted[..., None], constraints.interior_points[rows]), lanes)
        parts = found.gain, found.cost, found.score.masked_fill(~permitted, -math.inf), found.error
        gain, cost, score, error = (part.masked_fill(blocked, 0) for part in parts)
        return Candidates(found.design, gain, cost, score, found.hints.masked_fill(blocked[..., None], 0), error)

    def _assessed(self, designs: Tensor, lanes: Tensor) -> Candidates:
        cost = self._price(designs, lanes)
        if self.gain:
            gain, error, hints = self.gain(designs, lanes, cost)
        else:
            gain, error, hints = torch.zeros_like(cost), torch.zeros_like(cost), cost.new_zeros(*cost.shape, 0)
        candidates = Candidates(designs, gain, cost, gain + cost, hints, error)
        return candidates._replace(score=self.score(candidates, self.rows[lanes])) if self.score else candidates


def evaluate_design(
    state: State,
    design: Tensor,
    accuracy: Accuracy | None,
    score: Score | None = None,
    estimator: Estimator | None = None,
) -> Candidates:
    """One design [B, d] in each episode, as candidates [B, 1]."""
    return AcquisitionFunction(state, state.rows, accuracy, score, estimator)(design[:, None])
