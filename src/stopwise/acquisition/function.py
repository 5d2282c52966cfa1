"""The acquisition function: the expected gain, the cost and the score of candidate designs in a batch of episodes.

Throughout the package, R counts the episodes that a function was built for, L those of one call, and C the designs in
each. `subset` [L] says which of the R episodes each row of a call belongs to, and may name one several times.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from stopwise.acquisition.gain import Estimate, Estimator, ExpectedGain, Gain
from stopwise.acquisition.gaussian import GaussianGain, has_closed_form
from stopwise.acquisition.particle_table import ParticleGain, sums_over_particles
from stopwise.acquisition.presets import Accuracy, adapted, shared_out
from stopwise.acquisition.rewards import ExpectedReward
from stopwise.acquisition.rule_gain import RuleGain
from stopwise.acquisition.tabulated_gain import tabulated_gain
from stopwise.beliefs.base import BeliefState
from stopwise.goals.base import TerminalValue
from stopwise.goals.decision import RuleValue
from stopwise.model.history import History
from stopwise.model.rewards import has_rewards
from stopwise.model.spaces import DesignSpace
from stopwise.process.state import State

_NEAR = 0.15  # Designs that are closer than this, in unit coordinates, count as one optimum.
_CONTENDERS = 6  # Distinct designs are sought among this many times the number wanted.


class Candidates(NamedTuple):
    """C evaluated designs in each of B episodes."""

    design: Tensor  # [B, C, d]
    gain: Tensor  # expected from that one experiment, [B, C]
    cost: Tensor  # with the expected reward, if the problem has one, so it may be positive
    score: Tensor  # what the search maximises
    hints: Tensor  # the goal's further features for a critic, and then any reward's sd, [B, C, H]
    error: Tensor  # the estimator's own estimate of the gain's error

    @property
    def net(self) -> Tensor:
        return self.gain + self.cost

    def rows(self, index: Tensor) -> "Candidates":
        return Candidates(*(part[index] for part in self))

    def columns(self, index: Tensor) -> "Candidates":
        """Each episode's candidates at its own indices [B, m]."""
        if len(index) == 1:
            places = index[0]
            return Candidates(*(part.index_select(1, places) for part in self))
        return Candidates(*(part.take_along_dim(index if part.dim() == 2 else index[..., None], 1) for part in self))

    def best(self, count: int = 1) -> "Candidates":
        """The best `count` of each episode, in order of score. A tie goes to the earlier candidate."""
        if count == 1:
            return self.columns(self.score.argmax(1, keepdim=True))
        return self.columns(self.score.argsort(dim=1, descending=True, stable=True)[:, :count])

    def distinct_best(self, count: int, space: DesignSpace) -> "Candidates":
        """Non-maximum suppression: the best, then the best that is not near it, and so on."""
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


def joined(*groups: Candidates) -> Candidates:
    """The candidates side by side, for the same episodes."""
    return Candidates(*(torch.cat(parts, 1) for parts in zip(*groups, strict=True)))


# Scores candidates [L, C], given the rows [L] of the state that they belong to.
Score = Callable[[Candidates, Tensor], Tensor]


class AcquisitionFunction:
    """Evaluates designs [L, C, d] in the episodes `rows` [R] of a state.

    Without an `accuracy`, no gain is estimated. The default `score` is the one-step gain net of the cost.
    With readings pending, the gain is what an experiment adds to those.
    """

    def __init__(
        self,
        state: State,
        rows: Tensor,
        accuracy: Accuracy | None,
        score: Score | None = None,
        estimator: Estimator | None = None,
    ) -> None:
        self.state, self.rows, self.score = state, rows, score
        accuracy = accuracy and adapted(accuracy, state.decision_problem, state.is_shared)
        self.reward = ExpectedReward(state, rows, accuracy) if has_rewards(state.model) else None
        accuracy = accuracy if state.objective.has_gains else None
        self.gain = accuracy and _gain_in(state, rows, accuracy, estimator or _best_estimator)

    def cost(self, designs: Tensor, subset: Tensor) -> Tensor:
        """The cost [L, C] without any reward: negative, and -∞ for a forbidden design."""
        constraints, cost = self.state.constraints, self._price(designs, subset)
        if not constraints.exist:
            return cost
        return cost.masked_fill(~constraints.permit(designs, self.rows[subset]), -math.inf)

    def _price(self, designs: Tensor, subset: Tensor) -> Tensor:
        state = self.state
        return state.decision_problem.price(designs, state.physical[self.rows[subset], None], state.stage)

    def __call__(self, designs: Tensor, subset: Tensor | None = None) -> Candidates:
        """Each forbidden design is replaced by an allowed one, with a score of -∞.

        In an episode that allows no design at all, every figure is 0.
        """
        subset = torch.arange(len(designs), device=designs.device) if subset is None else subset
        if not (constraints := self.state.constraints).exist:
            return self._evaluated(designs, subset)
        rows = self.rows[subset]
        permitted, blocked = constraints.permit(designs, rows), constraints.blocked[rows, None]
        found = self._evaluated(designs.where(permitted[..., None], constraints.interior_points[rows]), subset)
        parts = found.gain, found.cost, found.score.masked_fill(~permitted, -math.inf), found.error
        gain, cost, score, error = (part.masked_fill(blocked, 0) for part in parts)
        return Candidates(found.design, gain, cost, score, found.hints.masked_fill(blocked[..., None], 0), error)

    def _evaluated(self, designs: Tensor, subset: Tensor) -> Candidates:
        cost = self._price(designs, subset)
        if reward := self.reward and self.reward(designs, subset):
            cost = cost + reward.mean
        if self.gain:
            gain, error, hints = self.gain(designs, subset, cost)
        else:
            gain, error, hints = torch.zeros_like(cost), torch.zeros_like(cost), cost.new_zeros(*cost.shape, 0)
        if reward:
            error, hints = error + reward.error, torch.cat([hints, reward.sd[..., None]], -1)
        candidates = Candidates(designs, gain, cost, gain + cost, hints, error)
        return candidates._replace(score=self.score(candidates, self.rows[subset])) if self.score else candidates


def _gain_in(state: State, rows: Tensor, accuracy: Accuracy, estimator: Estimator) -> Gain:
    if not state.pending:
        return estimator(state.terminal, state.posteriors, state.history, rows, accuracy)
    fantasies = state.fantasies()
    count, accuracy = fantasies.weights.shape[1], shared_out(accuracy, fantasies.weights.shape[1])
    in_fantasies = _gain_in(fantasies.states, fantasies.rows_of(rows), accuracy, estimator)

    def averaged(designs: Tensor, subset: Tensor, cost: Tensor) -> Estimate:
        each = designs.repeat_interleave(count, 0), fantasies.rows_of(subset), cost.repeat_interleave(count, 0)
        found, mean = in_fantasies(*each), partial(fantasies.mean, rows=rows[subset])
        gain, hints = fantasies.states.terminal.pooled(
            fantasies.rows_of(rows[subset]), found.gain, found.hints, cost, mean
        )
        error = mean(found.error)
        if accuracy.final:
            error = error.maximum(fantasies.sampling_error(found.gain, rows[subset]))
        return Estimate(gain, error, hints)

    return averaged


def _best_estimator(
    terminal: TerminalValue, posteriors: BeliefState, history: History, rows: Tensor, accuracy: Accuracy
) -> Gain:
    """A closed form where there is one, else a table of the likelihood, and else the general estimator."""
    arguments = terminal, posteriors, history, rows, accuracy
    if isinstance(terminal, RuleValue):
        return RuleGain(terminal, posteriors, history, rows, accuracy)
    if has_closed_form(terminal, posteriors):
        return GaussianGain(*arguments)
    if sums_over_particles(terminal, posteriors, accuracy):
        return ParticleGain(posteriors, history, rows)
    return tabulated_gain(*arguments) or ExpectedGain(*arguments)


def evaluate_design(
    state: State,
    design: Tensor,
    accuracy: Accuracy | None,
    score: Score | None = None,
    estimator: Estimator | None = None,
) -> Candidates:
    """One design [B, d] in each episode, as candidates [B, 1]."""
    return AcquisitionFunction(state, state.rows, accuracy, score, estimator)(design[:, None])
