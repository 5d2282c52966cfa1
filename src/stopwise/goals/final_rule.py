"""Payoffs that depend on the state in which a campaign ends, as when someone else's fixed rule judges the data.

The expected payoff is then no martingale, and no fixed set of functions of the parameters decides it. So it is always
worked out in the state at hand. A few *anchors* serve where a guess will do: for the unit, the value scale, the
networks' features and the control variates. Each is one action in one state, such as a submission that has passed.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError
from stopwise._utils.randomness import generator, lattice_points, seeded
from stopwise.beliefs.base import BeliefState, Table, blocks
from stopwise.beliefs.grid import GridBeliefState
from stopwise.model.checks import tried_stages
from stopwise.model.derived import Derived, prior_draws
from stopwise.model.history import History
from stopwise.model.model import Model, random_designs
from stopwise.model.problem import Values

# The survey of the states that random campaigns reach.
_EPISODES, _FEWEST_EPISODES = 256, 16
_MOST_DRIVEN = 4  # Some campaigns seek the extremes of this many of the variables that the payoffs read.
_MOST_STAGES = 512  # Later stages are tried with the physical variables of this one.
_DRAWS, _FEW_DRAWS = 512, 16  # from the prior, at which the payoffs in those states are compared, and told apart
_MOST_PAYOFFS = 2**22
_MOST_ANCHORS = 8
_LEAST_RISE = 0.02  # A further anchor must add this share of what the others add to the best payoff.
_ROUNDING = 1e-6  # Payoffs that differ by a smaller share are the same.
_RECORDED = 4  # The parameter values under which a saved policy records the payoffs.

# Payoffs may jump between a grid's nodes, so they are averaged over pairs of points in each cell.
_MOST_PAIRS, _POINTS_IN_ALL = 4, 2048


class Anchor(NamedTuple):
    physical: Tensor  # [s]
    stage: int
    action: int


class FinalRule:
    """A problem's `payoffs(theta, state)`, in the user's unit.

    Attributes:
        variables: the places of the physical variables that the payoffs read.
        anchors: two or more. The first is the best action at the start, and each further one adds most to the expected
            payoff that could be had by choosing among them with perfect information.
        varies: whether the survey met any payoffs other than the first anchor's.
    """

    def __init__(self, hook: Derived, horizon: int) -> None:
        self.hook, self.model = hook, hook.model
        self.variables = self._read()
        self._physical = _surveyed_states(self.model, min(horizon, _MOST_STAGES), self.variables)
        self._stages, self._draws = tried_stages(horizon + 1), prior_draws(self.model)[:, :_DRAWS]
        self.anchors, self.varies = self._chosen_anchors()
        self.variables = self._read()  # Later stages may have read more.

    def _read(self) -> list[int]:
        return [place for place, name in enumerate(self.model.state_names) if name in self.hook.read]

    def _surveyed(self, stage: int) -> Tensor:
        return self._physical[:, min(stage, _MOST_STAGES)]

    def _chosen_anchors(self) -> tuple[list[Anchor], bool]:
        theta, actions = self.hook.theta(self._draws), len(self.hook.shapes)
        episodes = max(_FEWEST_EPISODES, _MOST_PAYOFFS // (actions * _DRAWS * len(self._stages)))
        candidates, parts = [], []
        for stage in self._stages:
            physical = self._surveyed(stage)
            keys = self.verdicts(physical[None], stage)[0].tolist()  # Distinct ones go first, to keep the rare.
            firsts = [keys.index(key) for key in dict.fromkeys(keys)]
            physical = physical[list(dict.fromkeys([*firsts, *range(len(keys))]))[: episodes if stage else 1]]
            candidates += [Anchor(each, stage, action) for each in physical for action in range(actions)]
            parts.append(self.stacked(theta, physical[:, None], stage).flatten(0, 1))
        payoffs = torch.cat(parts)
        picks = [int(parts[0].mean(1).argmax())]
        payoffs = payoffs - payoffs[picks[0]]
        distances = payoffs.abs().mean(1)
        negligible, best = _ROUNDING * distances.max(), torch.zeros_like(payoffs[0])
        while len(picks) < _MOST_ANCHORS:
            rises = (payoffs - best).clamp_(min=0).mean(1)
            if rises.max() <= _LEAST_RISE * best.mean() + negligible:
                break
            picks.append(_first_largest(rises))
            best = torch.maximum(best, payoffs[picks[-1]])
        if len(picks) == 1:  # Nothing beats the start, so the second anchor shows what can be lost.
            picks.append(_first_largest(distances))
        return [candidates[pick] for pick in picks], bool(distances.any())

    def check(self) -> None:
        """Raise an error unless the payoffs are elementwise in the state, and finite out to the prior's ends."""
        ends = torch.stack(self.model.parameters.reach())[None]
        theta = self.hook.theta(torch.cat([self._draws[:, :_FEW_DRAWS], ends], 1))
        for stage in self._stages:
            physical = self._surveyed(stage)[:, None]
            whole, part = (self.stacked(theta, each, stage) for each in (physical, physical[:_FEWEST_EPISODES]))
            if not torch.allclose(whole[:_FEWEST_EPISODES], part, 1e-3, _ROUNDING * float(whole.abs().max())):
                raise StopwiseError(
                    f"{self.hook.place} changes with the shape of its batch of states. Look for a sum, mean or maximum "
                    "over the leading dimensions, or for random numbers in the formula."
                )

    def stacked(self, theta: Values, physical: Tensor, stage: int) -> Tensor:
        """Each action's payoff [B, A, M], for parameters [B or 1, M or 1, ...] and states [B or 1, M or 1, s]."""
        like = theta[self.model.parameters.names[0]]
        shape = torch.broadcast_shapes(like.shape[:2], physical.shape[:2])
        return torch.stack([each.expand(shape) for each in self.hook.in_states(theta, physical, stage)], 1)

    def verdicts(self, physical: Tensor, stage: int) -> Tensor:
        """A number [B, L] for each state [B, L, s], which tells different payoffs apart: a random average of them."""
        theta = self.hook.theta(self._draws[:, :_FEW_DRAWS].to(physical.device))
        payoffs = self.stacked(theta, physical.flatten(0, 1)[:, None], stage).flatten(1)
        weights = torch.rand(payoffs.shape[1], dtype=torch.float64, generator=generator("final rule")).to(payoffs)
        return (payoffs * weights).mean(1).view(physical.shape[:2])

    def of_anchors(self, theta: Values) -> Tensor:
        """Each anchor's payoff [B, R, M], for parameters [B, M, ...]."""
        like = theta[self.model.parameters.names[0]]
        parts = [
            self.hook.in_states(theta, physical.to(like.device)[None, None], stage)[action]
            for physical, stage, action in self.anchors
        ]
        return torch.stack([part.expand(like.shape[:2]) for part in parts], 1)

    def tables(self, posteriors: BeliefState, physical: Tensor, stage: int) -> Iterator[Table]:
        """Each action's payoff in the episodes' states [B, s], at weighted points of their posteriors."""
        if isinstance(posteriors, GridBeliefState):
            points = self.cell_points(posteriors, physical, stage)
            for rows in blocks(len(physical), len(self.hook.shapes) * math.prod(posteriors.shape)):
                parts = torch.broadcast_tensors(*self.in_cells(points, physical[rows], stage))
                weights = posteriors.weights(rows).unflatten(1, (1, *posteriors.shape))
                values = torch.stack(parts, 1).expand(len(weights), *[-1] * weights.dim())
                weights = weights.sum_to_size(len(weights), 1, *values.shape[3:]) / values.shape[2]
                yield Table(values.flatten(2), weights.expand_as(values[:, 0]).flatten(1))
            return
        first = 0
        for coordinates, weights in posteriors.tables(_coordinates):
            own, first = physical[first : first + len(weights), None], first + len(weights)
            yield Table(self.stacked(self.hook.theta(coordinates.mT), own, stage), weights)

    def cell_points(self, grid: GridBeliefState, physical: Tensor, stage: int) -> Values:
        """The parameters at S points in each cell, [1, S, *axes], each with size 1 along the other axes.

        The payoffs' shapes then show which axes they depend on, and they cost no more than those axes have nodes.
        """

        def at(offsets: Tensor) -> Values:
            theta = {}
            for index, axis in enumerate(grid.axes):
                centres = axis.centres[None] if axis.exact else axis.centres + offsets[:, index, None] * axis.widths
                shape = [-1 if other == index else 1 for other in range(len(grid.axes))]
                values = axis.parameter.value(centres[..., None]).to(physical.device)
                theta[axis.parameter.name] = values.view(1, len(centres), *shape)
            return theta

        trial = self.in_cells(at(torch.zeros(1, len(grid.axes))), physical[:1], stage)
        pairs = min(_MOST_PAIRS, max(1, _POINTS_IN_ALL // (2 * max(each.numel() for each in trial))))
        half = lattice_points(2 * pairs, len(grid.axes))[:pairs] - 0.5
        return at(torch.cat([half, -half]))  # Linear payoffs stay exact.

    def in_cells(self, points: Values, physical: Tensor, stage: int) -> list[Tensor]:
        """Each action's payoff [N, S, *axes] in the states [N, s], with size 1 wherever it does not vary."""
        return self.hook.in_states(points, physical[(slice(None),) + (None,) * (1 + len(points))], stage)


def _coordinates(coordinates: Tensor) -> Tensor:
    return coordinates.mT


def _first_largest(values: Tensor) -> int:
    """Values that differ by rounding alone count as a tie, so that every machine picks the same."""
    return int((values >= (1 - _ROUNDING) * values.max()).nonzero()[0])


def _surveyed_states(model: Model, stages: int, variables: list[int]) -> Tensor:
    """The physical variables [E, stages + 1, s] of random campaigns, half of which keep to their first design.

    A pass may be rare, so some campaigns are driven to the extremes of these variables by multilevel splitting.
    """
    history = model.start(_EPISODES)
    if not model.state_names:
        return history.physical.expand(-1, stages + 1, -1)
    keeps_design, states = torch.arange(_EPISODES)[:, None] % 2 == 0, [history.physical[:, 0]]
    with seeded("final rule"):
        truths = model.truths(_EPISODES)
        for stage in range(stages):
            history, designs = random_designs(model, history)
            if stage:
                designs = model.constraints(history).enforce(history.designs[:, -1].where(keeps_design, designs))
            readings = model.observe(model.values(truths), designs, history.physical[:, -1], stage)
            history = model.extend(history, designs, readings)
            states.append(history.physical[:, -1])
            rows = _split(states[-1], variables[:_MOST_DRIVEN])
            history, truths = history.rows(rows), truths[rows]
    return torch.stack(states, 1)


def _split(physical: Tensor, variables: list[int]) -> Tensor:
    """The episodes that go on. Each variable and direction has a group, in which the leading half is doubled."""
    rows = torch.arange(len(physical))
    ends = [sign * physical[:, variable] for variable in variables for sign in (1, -1)]
    for group, values in zip(rows[len(rows) // 2 :].chunk(len(ends) or 1), ends, strict=False):
        ranked = group[values[group].argsort(descending=True, stable=True)]
        group.copy_(ranked[torch.arange(len(group)) // 2])
    return rows


def payoffs_along(model: Model, theta: Values, history: History) -> list[Tensor]:
    """Each action's payoff at each stage of B histories, under a few of the parameters [B, ...], [B, M] each."""
    hook, row = Derived(model, "payoffs"), {name: value[None, :_RECORDED] for name, value in theta.items()}
    return [
        each.expand(len(history), _RECORDED)
        for stage in range(history.stage + 1)
        for each in hook.in_states(row, history.physical[:, stage, None], stage)
    ]
