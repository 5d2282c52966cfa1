"""The expected gain of one more experiment, for any goal and any outcomes.

It is a preposterior analysis: what the posterior would be worth after each reading, averaged over the predictive
distribution. The goal says only what a posterior is worth. `Accuracy` sets the number of points and nodes.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from stopwise.acquisition.entropy import information, information_of_interest
from stopwise.acquisition.points import Points, nuisance_groups, posterior_points
from stopwise.acquisition.predictive import MOST_CROSSED, JointReadings, Prospect, product_rule
from stopwise.acquisition.presets import LEAST_GAIN, Accuracy
from stopwise.acquisition.quadrature import TINY
from stopwise.beliefs.base import BeliefState, blocks
from stopwise.goals.base import Preposterior, TerminalValue, Valuation
from stopwise.model.history import History

_BLOCK_NUMBERS = 2**19
_LEAST_FINAL_GAIN = 1e-12
_MOST_JOINT_DRAWS = 2048
_EVENNESS = 0.5  # the error of quasi-Monte Carlo readings, as a share of that of random ones
_SHARP = 0.1  # nats that the nodes fail to show, from which more nodes are worth their cost
_MORE_NODES = 4  # times as many, for such a reading
_SCREENING_NODES = 16  # or fewer only pick out promising designs, for which a tie does no harm
_POINTS_PER_NODE = 2, 8  # that those need, for one parameter and for more


class Estimate(NamedTuple):
    """For C designs in each of L episodes, [L, C]."""

    gain: Tensor
    error: Tensor  # as far as these points and nodes can tell. The belief's own errors are not in it
    hints: Tensor  # what else the goal tells a critic, [L, C, H]


class Gain(Protocol):
    def __call__(self, designs: Tensor, lanes: Tensor, cost: Tensor) -> Estimate:
        """Of designs [L, C, d] at their costs [L, C]. `lanes` [L] says which of the R episodes each row is for."""


Estimator = Callable[[TerminalValue, BeliefState, History, Tensor, Accuracy], Gain]


class ExpectedGain:
    """The gain of designs in some episodes, `rows` [R], which may be asked about many times."""

    def __init__(
        self, terminal: TerminalValue, posteriors: BeliefState, history: History, rows: Tensor, accuracy: Accuracy
    ) -> None:
        self._model, self._stage, self._physical = posteriors.model, history.stage, history.physical[rows, -1]
        if terminal.tabulator and len(self._model.outcome_names) > MOST_CROSSED and accuracy.draws > _MOST_JOINT_DRAWS:
            # Among many outcomes, it is more readings that make the estimate better.
            surplus = accuracy.draws // _MOST_JOINT_DRAWS
            accuracy = replace(accuracy, draws=_MOST_JOINT_DRAWS, nodes=accuracy.nodes * min(surplus, _MORE_NODES))
        self._accuracy = accuracy
        self._least = (_LEAST_FINAL_GAIN if accuracy.final else LEAST_GAIN) * terminal.scale[rows, None].float()
        self._groups, self._plain, self._valuation = 0, None, None
        if terminal.tabulator is None and self._model.parameters.has_nuisance:
            (points, self._groups, complete), plain = nuisance_groups(posteriors, history, rows, accuracy)
            self._plain = None if complete else self._in_precision(plain)
        else:
            points = posterior_points(posteriors, history, rows, accuracy, for_means=terminal.tabulator is not None)
        self._points = points = self._in_precision(points)
        if terminal.tabulator:
            shared = points.halves is None  # the same nodes in every episode
            values = terminal.tabulator(points.coordinates[:1] if shared else points.coordinates).to(points.weights)
            values = values.expand(len(rows), -1, -1)
            self._valuation = terminal.valuation(rows, values, points.weights, own_means=accuracy.reweighted)
            self._columns = _columns(self._valuation, points)

    def _in_precision(self, points: Points) -> Points:
        return points._replace(weights=points.weights.to(torch.float64 if self._accuracy.final else torch.float32))

    def __call__(self, designs: Tensor, lanes: Tensor, cost: Tensor) -> Estimate:
        nodes = 2 if self._model.one_yes_no else self._accuracy.nodes
        return self._in_blocks(designs, lanes, cost, nodes)

    def _in_blocks(self, designs: Tensor, lanes: Tensor, cost: Tensor, nodes: int) -> Estimate:
        """A few lanes and designs at a time, so that the work stays in the cache."""
        rows = []
        for block, columns in _tiles(designs, self._points.weights.shape[1] * nodes):
            parts = [self._estimate(designs[block, each], lanes[block], cost[block, each], nodes) for each in columns]
            rows.append(_joined(parts, 1))
        return _joined(rows, 0)

    def _prospect(self, points: Points, designs: Tensor, lanes: Tensor) -> tuple[Prospect, Points]:
        if len(lanes) > 1 or len(points.weights) > 1:
            points = points._replace(coordinates=points.coordinates[lanes], weights=points.weights[lanes])
        theta, physical = self._model.values(points.coordinates[:, None, None]), self._physical[lanes, None, None, None]
        return Prospect(self._model, theta, designs[:, :, None, None], physical, self._stage), points

    def _estimate(self, designs: Tensor, lanes: Tensor, cost: Tensor, nodes: int) -> Estimate:
        prospect, points = self._prospect(self._points, designs, lanes)
        if self._valuation:
            found, sharpness = self._by_means(self._valuation, prospect, points, lanes, cost, nodes)
            return self._sharpened(found, sharpness, designs, lanes, cost, nodes)
        if self._groups:
            plain = self._plain and self._prospect(self._plain, designs, lanes)
            gain, error = information_of_interest(prospect, points, self._groups, plain, nodes)
        else:
            gain, error = information(prospect, points, nodes)
        return Estimate(gain.float().clamp(min=self._least[lanes]), error.float(), cost.new_zeros(*cost.shape, 0))

    def _by_means(
        self, valuation: Valuation, prospect: Prospect, points: Points, lanes: Tensor, cost: Tensor, nodes: int
    ) -> tuple[Estimate, Tensor | None]:
        """For a goal that values a posterior by the means of some functions. Also the nats that the nodes hide."""
        outcomes = prospect.outcomes()
        product = product_rule(prospect, outcomes, points, nodes)
        rule = product or JointReadings(prospect, outcomes, points, nodes).predictive()
        sums = rule.sums(self._columns[lanes]).unflatten(-1, (-1, 1 + valuation.functions.shape[1]))

        def preposterior(sums: Tensor) -> Preposterior:
            chances = sums[..., 0]
            moves = sums[..., 1:] / chances[..., None].clamp(min=TINY)
            return Preposterior(chances / chances.sum(-1, keepdim=True), moves)

        def mean_rise(after: Preposterior) -> Tensor:
            rise = (after.chances * valuation.rise(after.moves, lanes)).sum(-1)
            if valuation.needs_levels:  # a half starts from means of its own
                rise = rise - valuation.rise(after.chances[:, :, None] @ after.moves, lanes)[..., 0]
            return rise

        whole = preposterior(sums.sum(-2))
        rise = mean_rise(whole)
        error = torch.zeros_like(rise)
        if points.halves is not None:
            # The points' own noise looks like something to learn. Half as many have twice that bias: a jackknife.
            first, second = (mean_rise(preposterior(half)) for half in sums.unbind(-2))
            bias = (first + second) / 2 - rise
            rise, error = rise - bias, (first - second).abs() / 2 + bias.abs() / 2
        if product is None:
            deviations = whole.chances * (valuation.rise(whole.moves, lanes) - rise[..., None])
            error = torch.maximum(error, _EVENNESS * deviations.norm(dim=-1))
        gain, hints = valuation.gain(
            rise.clamp(min=self._least[lanes].to(rise)), whole, cost, lanes, self._accuracy.final
        )
        error = torch.maximum(error, (gain - rise).abs())  # whatever breaks a tie is no gain
        hidden = rule.hidden(points.weights) if len(rule.tables) == 1 and self._finer_nodes(nodes) > nodes else []
        return Estimate(gain.float(), error.float(), hints.float()), hidden[0] if hidden else None

    def _finer_nodes(self, nodes: int) -> int:
        """As many as the points can fill. Only the first pass may ask for more."""
        most = self._points.weights.shape[1] // _POINTS_PER_NODE[self._model.parameters.size > 1]
        may_grow = _SCREENING_NODES < nodes == self._accuracy.nodes and not self._accuracy.final
        return min(_MORE_NODES * nodes, most) if may_grow else nodes

    def _sharpened(
        self, found: Estimate, hidden: Tensor | None, designs: Tensor, lanes: Tensor, cost: Tensor, nodes: int
    ) -> Estimate:
        """Readings that are sharper than the nodes' spacing would all seem alike, so they get more nodes."""
        if hidden is None or not (sharp := hidden > _SHARP).any():
            return found
        again = self._in_blocks(
            designs[sharp][:, None], lanes[sharp.nonzero()[:, 0]], cost[sharp][:, None], self._finer_nodes(nodes)
        )
        return Estimate(*(whole.index_put((sharp,), part[:, 0]) for whole, part in zip(found, again, strict=True)))


def _columns(valuation: Valuation, points: Points) -> Tensor:
    """The weights, and the weights times each function's deviation from its mean, for each half, [R, M, H (1 + F)].

    Unless the goal needs the levels, that is a half's own mean, so that a useless experiment moves nothing.
    """
    weights = points.weights[:, None]
    if points.halves is not None:
        weights = weights * torch.stack([points.halves, ~points.halves])
    functions, weights, over = (
        valuation.functions[:, None],
        weights[:, :, None],
        (1, 3) if valuation.needs_levels else 3,
    )
    means = (weights * functions).sum(over, keepdim=True) / weights.sum(over, keepdim=True).clamp(min=TINY)
    return torch.cat([weights, weights * (functions - means)], 2).flatten(1, 2).mT


def _tiles(designs: Tensor, width: int) -> Iterator[tuple[slice, list[slice]]]:
    for block in blocks(len(designs), designs.shape[1] * width, _BLOCK_NUMBERS):
        yield block, blocks(designs.shape[1], width, _BLOCK_NUMBERS)


def _joined(parts: list[Estimate], dim: int) -> Estimate:
    return parts[0] if len(parts) == 1 else Estimate(*(torch.cat(each, dim) for each in zip(*parts, strict=True)))
