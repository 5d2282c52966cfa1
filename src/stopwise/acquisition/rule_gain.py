"""The expected gain of one more experiment, where the payoffs depend on the state in which the campaign ends.

Each possible reading moves the state through `advance` and `remember`, and the payoffs are worked out there, under the
posterior that this reading would give. The gain may be negative: a test that passes now may fail after the next one.

While the rule is far from changing its verdict, every gain is 0. So the hints tell a critic how a design would move the
variables that the payoffs read, and what it would teach.
"""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError
from stopwise.acquisition.gain import QUASI_RANDOM_ERROR, Estimate, in_tiles, least_gain
from stopwise.acquisition.jumps import PROBES, ReadingRule
from stopwise.acquisition.likelihood_table import LEAST_CHANCE
from stopwise.acquisition.points import Points, posterior_points, sources
from stopwise.acquisition.predictive import Prospect, scalar_outcomes
from stopwise.acquisition.presets import Accuracy
from stopwise.acquisition.quadrature import TINY, entropy_of
from stopwise.beliefs.base import BeliefState
from stopwise.beliefs.cells import Axis
from stopwise.beliefs.grid import GridBeliefState, tabulated
from stopwise.goals.base import SMALL_GAIN
from stopwise.goals.decision import RuleValue
from stopwise.model.history import History
from stopwise.model.model import Model, predict_without_state
from stopwise.model.outcomes.quantiles import few_values

_MOST_DRAWS, _MOST_DRAWS_OF_SEVERAL = 2**14, 2**11  # With one outcome, and with several, whose readings are many.
_MOST_ENTRIES = 2**22  # of a table of the likelihood
_MOST_VALUES = 256  # of each outcome in such a table
_LEAST_WEIGHT = 1e-15  # Smaller weights are set to 0, since their products would be slow denormal numbers.
_NUMBERS_PER_STATE = 32  # About the least memory that the user's code takes for each state.
_MOST_LOSS = 8.0  # A larger expected loss, in value scales, looks the same to a critic.


class _Outlook(NamedTuple):
    """K readings of C designs in each of L episodes, against M parameter points that are split into H halves."""

    table: Tensor  # with the weights, the joint probability of a reading and a point, [L, C, K, M]
    weights: Tensor  # [L, M, H]
    now: Tensor  # each action's payoff in the present state, [L, A, M]
    later: list[Tensor]  # the same after each reading, [L, C, K, M] each, or with size 1 where it does not vary
    physical: Tensor  # after each reading, [L, C, K, s]
    contrast: Tensor  # the probability of each reading times the anchors' standardised contrast after it, [L, C, K]
    information: Tensor  # that the reading would give about all the parameters, [L, C]
    is_sample: bool = False


class RuleGain:
    """The gain of designs in the episodes `rows` [R], under payoffs that read the final state."""

    def __init__(
        self, terminal: RuleValue, posteriors: BeliefState, history: History, rows: Tensor, accuracy: Accuracy
    ) -> None:
        self._terminal, self._posteriors, self._history, self._rows = terminal, posteriors, history, rows
        self._model, self._objective, self._rule = posteriors.model, terminal.objective, terminal.rule
        self._stage, self._physical = history.stage, history.physical[rows, -1]
        most = _MOST_DRAWS if len(self._model.outcome_names) == 1 else _MOST_DRAWS_OF_SEVERAL
        self._accuracy = replace(accuracy, draws=min(accuracy.draws, most))
        self._least = least_gain(terminal, rows, accuracy)
        self._table = None
        if type(posteriors) is GridBeliefState and not accuracy.reweighted:
            self._table = _listed_likelihood(self._model, tuple(posteriors.axes), rows.device)

    def __call__(self, designs: Tensor, subset: Tensor, cost: Tensor) -> Estimate:
        if self._table and torch.equal(self._model.designs.clip(designs), designs):
            return self._from_table(self._table, designs, subset, cost)
        return self._from_points(designs, subset, cost)

    def _after(self, designs: Tensor, subset: Tensor, readings: Tensor) -> Tensor:
        """The physical variables [L, C, ..., s] after the readings [L, C, ..., n] of designs [L, C, d]."""
        model = self._model
        moved = model.advance(self._physical[subset, None], designs, self._stage)
        moved = moved[(slice(None),) * 2 + (None,) * (readings.dim() - 3)].expand(*readings.shape[:-1], -1)
        if not (model.remembers and self._rule.variables):
            return moved
        by_variable = moved.movedim(-1, 0).flatten(1)  # The user's code is quicker on variables that are contiguous.
        return model.remember(by_variable.T, readings.flatten(0, -2), self._stage).view(moved.shape)

    def _from_table(self, table: "_Likelihood", designs: Tensor, subset: Tensor, cost: Tensor) -> Estimate:
        """Exact sums over the grid. Each runs over the axes that the payoffs ignore first."""
        grid, rule, space = self._posteriors, self._rule, self._model.designs
        assert isinstance(grid, GridBeliefState)
        points = rule.cell_points(grid, self._physical, self._stage + 1)
        anchors = tabulated(tuple(grid.axes), self._objective.tabulate, True)[0].to(table.entropy)

        def payoffs(physical: Tensor, stage: int) -> list[Tensor]:
            parts = rule.in_cells(points, physical, stage)
            return [self._objective.in_unit(part.mean(1)).to(table.entropy) for part in parts]

        def estimate(designs: Tensor, subset: Tensor, cost: Tensor) -> Estimate:
            places = designs.new_zeros(designs.shape[:2], dtype=torch.long)
            for name, count in zip(space.names, space.choice_counts, strict=True):
                places = places * count + space.places(name, designs)
            own = torch.arange(len(subset), device=subset.device)[:, None], places
            weights = torch.threshold_(grid.weights(self._rows[subset]).float(), _LEAST_WEIGHT, 0)
            physical = self._after(designs, subset, table.readings[places])
            now = payoffs(self._physical[subset], self._stage)
            later = payoffs(physical.flatten(0, 2), self._stage + 1)
            kept = torch.broadcast_shapes(*(each.shape[1:] for each in now + later))
            joint = _marginal(weights.unflatten(1, grid.shape), table.chances, kept)[own]
            contrast = weights * _standardised(anchors[1] - anchors[0], weights)
            outlook = _Outlook(
                joint,
                joint.new_ones(len(subset), kept.numel(), 1),
                torch.stack([each.expand(len(subset), *kept).flatten(1) for each in now], 1),
                [each.expand(joint.shape[:3].numel(), *kept).reshape(joint.shape) for each in later],
                physical,
                (contrast @ table.chances.flatten(0, 1).flatten(1).T).unflatten(1, table.chances.shape[:2])[own],
                entropy_of(joint.sum(-1), -1) - (weights @ table.entropy.T)[own],
            )
            return self._valued(outlook, subset, cost)

        trial = rule.in_cells(points, self._physical[:1], self._stage + 1)
        width = table.readings.shape[1] * max(_NUMBERS_PER_STATE, sum(each.numel() for each in trial))
        return in_tiles(estimate, designs, subset, cost, max(width, math.prod(grid.shape) // designs.shape[1]))

    @functools.cached_property
    def _points(self) -> Points:
        points = posterior_points(self._posteriors, self._history, self._rows, self._accuracy, for_means=True)
        return points._replace(weights=points.weights.to(torch.float64 if self._accuracy.final else torch.float32))

    def _prospect(self, designs: Tensor, subset: Tensor) -> tuple[Prospect, Points]:
        points = self._points._replace(
            coordinates=self._points.coordinates[subset], weights=self._points.weights[subset]
        )
        theta, physical = self._model.values(points.coordinates[:, None, None]), self._physical[subset]
        return Prospect(
            self._model, theta, designs[:, :, None, None], physical[:, None, None, None], self._stage
        ), points

    def _from_points(self, designs: Tensor, subset: Tensor, cost: Tensor) -> Estimate:
        hook, objective, stage = self._rule.hook, self._objective, self._stage
        seeks_jumps = self._model.remembers and bool(self._rule.variables)
        quadrature = ReadingRule(self._prospect(designs[:1, :1], subset[:1])[0], self._accuracy.nodes, seeks_jumps)

        def estimate(designs: Tensor, subset: Tensor, cost: Tensor) -> Estimate:
            prospect, points = self._prospect(designs, subset)
            coordinates, weights = points.coordinates, points.weights
            probes = hook.theta(coordinates.take_along_dim(sources(points, PROBES)[..., None], 1)[:, None, None])

            def probe(readings: Tensor) -> Tensor:
                parts = hook.in_states(probes, self._after(designs, subset, readings), stage + 1)
                return torch.cat([each.expand(*readings.shape[:3], -1) for each in parts], -1)

            readings, table, is_sample = quadrature.readings(prospect, points, probe)
            contrast = _standardised(objective.tabulate(coordinates)[:, :2].diff(dim=1)[:, 0].to(weights), weights)
            chances, moved = (table @ torch.stack([weights, weights * contrast], -1)[:, None]).unbind(-1)
            physical = self._after(designs, subset, _possible(readings, chances))
            later = hook.in_states(hook.theta(coordinates[:, None, None]), physical[:, :, :, None], stage + 1)
            now = self._rule.stacked(hook.theta(coordinates), self._physical[subset, None], stage)
            halves = (
                torch.ones_like(weights[:1]) if points.halves is None else torch.stack([points.halves, ~points.halves])
            )
            outlook = _Outlook(
                table,
                weights[..., None] * halves.T,
                objective.in_unit(now).to(weights),
                [objective.in_unit(each).to(weights) for each in later],
                physical,
                moved,
                entropy_of(chances, -1) - (entropy_of(table, 2) * weights[:, None]).sum(-1),
                is_sample,
            )
            return self._valued(outlook, subset, cost)

        width = quadrature.size * max(_NUMBERS_PER_STATE, self._points.weights.shape[1])
        return in_tiles(estimate, designs, subset, cost, width)

    def _valued(self, outlook: _Outlook, subset: Tensor, cost: Tensor) -> Estimate:
        table, weights, now = outlook.table, outlook.weights, outlook.now
        shares = table @ weights[:, None]  # [L, C, K, H]
        after = torch.stack(
            [shares * each if each.shape[3] == 1 else (table * each) @ weights[:, None] for each in outlook.later], -1
        )
        before = (table @ (weights[..., None] * now.mT[:, :, None]).flatten(2)[:, None]).view_as(after)

        def rises(after: Tensor, before: Tensor) -> Tensor:
            """Each reading's probability times what it adds to the present leader's payoff, from sums [L, C, K, A]."""
            leader = before.sum(2, keepdim=True).argmax(-1, keepdim=True)
            return after.amax(-1) - before.take_along_dim(leader, -1)[..., 0]

        chances, by_reading = shares.sum(-1), rises(after.sum(3), before.sum(3))
        gain = by_reading.sum(-1)
        error = torch.zeros_like(gain)
        if weights.shape[2] > 1:  # A split-half jackknife removes the bias that the points' noise gives a maximum.
            first, second = (
                rises(after[:, :, :, half], before[:, :, :, half]).sum(-1) / shares[..., half].sum(-1).clamp(min=TINY)
                for half in (0, 1)
            )
            bias = (first + second) / 2 - gain if len(outlook.later) > 1 else error
            gain, error = gain - bias, (first - second).abs() / 2 + bias.abs() / 2
        if outlook.is_sample:
            error = torch.maximum(error, QUASI_RANDOM_ERROR * (by_reading - chances * gain[..., None]).norm(dim=-1))
        # What is only rounding counts as a gain, so that a free experiment is run, as under any other goal.
        least = self._least[subset].to(gain)
        gain = gain.where(gain.abs() > least, least)
        hints = self._hints(outlook, subset, chances, by_reading, gain, cost)
        return Estimate(gain.float(), error.float(), hints.float())

    def _hints(
        self, outlook: _Outlook, subset: Tensor, chances: Tensor, by_reading: Tensor, gain: Tensor, cost: Tensor
    ) -> Tensor:
        """The gain's upside and downside, what the reading would teach, and the moments of the state's move."""
        scale, variables = self._terminal.value_scale[self._rows[subset], None, None], self._rule.variables
        upside, downside = by_reading.clamp(min=0).sum(-1), -by_reading.clamp(max=0).sum(-1)
        sizes = torch.stack([gain, upside, downside, -cost], -1) / scale
        revealed = (outlook.contrast.square() / chances.clamp(min=TINY)).sum(-1).sqrt()
        taught = torch.stack([revealed, outlook.information], -1)

        moves = (outlook.physical[..., variables] - self._physical[subset][:, None, None, variables]).to(chances)
        drift = (chances[..., None] * moves).sum(2)
        spread = (chances[..., None] * (moves - drift[:, :, None]).square()).sum(2).sqrt()
        along = (outlook.contrast[..., None] * moves).sum(2)
        parts = (sizes / SMALL_GAIN).asinh(), sizes[..., 1:3].clamp(max=_MOST_LOSS), taught, drift, spread, along
        return torch.cat(parts, -1)


def _standardised(values: Tensor, weights: Tensor) -> Tensor:
    """Values [L or none, M] less their mean under the weights [L, M], in their sds. Rounding alone gives about 0."""
    deviations = values - (weights * values).sum(1, keepdim=True)
    return deviations / ((weights * deviations.square()).sum(1, keepdim=True).sqrt() + SMALL_GAIN)


def _possible(readings: Tensor, chances: Tensor) -> Tensor:
    """The readings [..., K, n], with the likeliest in place of those that never occur, where `remember` may fail."""
    likeliest = readings.take_along_dim(chances.argmax(-1)[..., None, None], -2)
    return readings.where(chances[..., None] > TINY, likeliest)


class _Likelihood(NamedTuple):
    """The likelihood of every reading of every design, at a grid's nodes."""

    readings: Tensor  # [C, K, n]
    chances: Tensor  # [C, K, *axes]
    entropy: Tensor  # of the reading under each node, [C, M]


@functools.lru_cache(maxsize=4)
def _listed_likelihood(model: Model, axes: tuple[Axis, ...], device: torch.device) -> _Likelihood | None:
    """None unless the designs and the readings are few, and the likelihood never reads the state."""
    shape = [len(axis.centres) for axis in axes]
    if model.designs.count * math.prod(shape) > _MOST_ENTRIES:
        return None
    nodes = torch.cartesian_prod(*(axis.centres for axis in axes)).reshape(1, 1, -1, len(axes))
    designs = model.designs.every(model.dtype).to(device)
    try:
        outcomes = predict_without_state(model, model.values(nodes.to(device)), designs[:, None, None])
    except StopwiseError:
        return None
    listed = [few_values(each, _MOST_VALUES) for each in scalar_outcomes(outcomes, as_read=True) or []]
    values = [each.to(designs) for each in listed if each is not None]
    if len(values) < len(model.outcome_names) or len(designs) * math.prod([*shape, *map(len, values)]) > _MOST_ENTRIES:
        return None
    readings = torch.cartesian_prod(*values).reshape(1, -1, len(values)).expand(len(designs), -1, -1)
    chances = model.log_density(outcomes, readings[:, :, None]).float().exp().expand(-1, -1, math.prod(shape))
    chances = torch.threshold(chances, LEAST_CHANCE, 0)
    chances = chances / chances.sum(1, keepdim=True)
    return _Likelihood(_possible(readings, chances.sum(2)), chances.unflatten(2, shape), entropy_of(chances, 1))


def _marginal(weights: Tensor, chances: Tensor, kept: torch.Size) -> Tensor:
    """Weights [L, *axes] times chances [C, K, *axes], summed over the axes on which `kept` is 1, [L, C, K, M]."""
    order = sorted(range(len(kept)), key=lambda axis: kept[axis] == 1)
    left = weights.permute(0, *(1 + axis for axis in order)).reshape(len(weights), kept.numel(), -1)
    right = chances.permute(*(2 + axis for axis in order), 0, 1).reshape(kept.numel(), left.shape[2], -1)
    return (left.transpose(0, 1) @ right).permute(1, 2, 0).unflatten(1, chances.shape[:2])
