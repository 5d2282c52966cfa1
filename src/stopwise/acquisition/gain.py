"""The expected gain of one more experiment, for any goal and any outcomes.

It is a preposterior analysis: what the posterior would be worth after each reading, averaged over the predictive
distribution. The goal says only what a posterior is worth. `Accuracy` sets the number of points and nodes.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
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
_LEAST_FINAL_GAIN = 1e-12  # The counterpart of LEAST_GAIN in double precision.
_MOST_JOINT_DRAWS = 2048  # With many outcomes, further draws are traded for readings.
QUASI_RANDOM_ERROR = 0.5  # The error of quasi-Monte Carlo readings, as a share of that of random ones.
_SHARP = 0.1  # A reading is sharp if the nodes leave more than this many nats unresolved.
_MORE_NODES = 4  # A sharp reading gets this many times the nodes.
_SCREENING_NODES = 16  # Up to this many nodes only screen designs, where a tie does no harm, so they never grow.
_POINTS_PER_NODE = 2, 8  # The points that each node needs, with one parameter and with more.


class Estimate(NamedTuple):
    """The expected gains of C designs in each of L episodes, [L, C]."""

    gain: Tensor
    error: Tensor  # of the quadrature alone, without the belief's own errors
    hints: Tensor  # the goal's further features for a critic, [L, C, H]


class Gain(Protocol):
    def __call__(self, designs: Tensor, subset: Tensor, cost: Tensor) -> Estimate:
        """The gains of designs [L, C, d] at their costs [L, C], in the episodes `subset` [L]."""


Estimator = Callable[[TerminalValue, BeliefState, History, Tensor, Accuracy], Gain]


def least_gain(terminal: TerminalValue, rows: Tensor, accuracy: Accuracy) -> Tensor:
    """The floor [R, 1] under an estimate, since no experiment loses on average unless payoffs read the state."""
    return (_LEAST_FINAL_GAIN if accuracy.final else LEAST_GAIN) * terminal.scale[rows, None].float()


class ExpectedGain:
    """The gain of designs in the episodes `rows` [R]. The posteriors' points are chosen once, for all later calls."""

    def __init__(
        self, terminal: TerminalValue, posteriors: BeliefState, history: History, rows: Tensor, accuracy: Accuracy
    ) -> None:
        self._model, self._stage, self._physical = posteriors.model, history.stage, history.physical[rows, -1]
        if terminal.tabulator and len(self._model.outcome_names) > MOST_CROSSED and accuracy.draws > _MOST_JOINT_DRAWS:
            # With many outcomes, more readings improve the estimate more than further draws do.
            surplus = accuracy.draws // _MOST_JOINT_DRAWS
            accuracy = replace(accuracy, draws=_MOST_JOINT_DRAWS, nodes=accuracy.nodes * min(surplus, _MORE_NODES))
        self._accuracy = accuracy
        self._least = least_gain(terminal, rows, accuracy)
        self._groups, self._plain, self._valuation = 0, None, None
        if terminal.tabulator is None and self._model.parameters.has_nuisance:
            (points, self._groups, complete), plain = nuisance_groups(posteriors, history, rows, accuracy)
            self._plain = None if complete else self._in_precision(plain)
        else:
            points = posterior_points(posteriors, history, rows, accuracy, for_means=terminal.tabulator is not None)
        self._points = points = self._in_precision(points)
        if terminal.tabulator:
            shared = points.halves is None  # A grid has the same points in every episode.
            values = terminal.tabulator(points.coordinates[:1] if shared else points.coordinates).to(points.weights)
            values = values.expand(len(rows), -1, -1)
            self._valuation = terminal.valuation(rows, values, points.weights, own_means=accuracy.reweighted)
            self._columns = _columns(self._valuation, points)

    def _in_precision(self, points: Points) -> Points:
        return points._replace(weights=points.weights.to(torch.float64 if self._accuracy.final else torch.float32))

    def __call__(self, designs: Tensor, subset: Tensor, cost: Tensor) -> Estimate:
        nodes = 2 if self._model.one_yes_no else self._accuracy.nodes
        return self._in_blocks(designs, subset, cost, nodes)

    def _in_blocks(self, designs: Tensor, subset: Tensor, cost: Tensor, nodes: int) -> Estimate:
        return in_tiles(
            partial(self._estimate, nodes=nodes), designs, subset, cost, self._points.weights.shape[1] * nodes
        )

    def _prospect(self, points: Points, designs: Tensor, subset: Tensor) -> tuple[Prospect, Points]:
        if len(subset) > 1 or len(points.weights) > 1:
            points = points._replace(coordinates=points.coordinates[subset], weights=points.weights[subset])
        theta, physical = (
            self._model.values(points.coordinates[:, None, None]),
            self._physical[subset, None, None, None],
        )
        return Prospect(self._model, theta, designs[:, :, None, None], physical, self._stage), points

    def _estimate(self, designs: Tensor, subset: Tensor, cost: Tensor, nodes: int) -> Estimate:
        prospect, points = self._prospect(self._points, designs, subset)
        if self._valuation:
            found, unresolved = self._by_means(self._valuation, prospect, points, subset, cost, nodes)
            return self._with_finer_nodes(found, unresolved, designs, subset, cost, nodes)
        if self._groups:
            plain = self._plain and self._prospect(self._plain, designs, subset)
            gain, error = information_of_interest(prospect, points, self._groups, plain, nodes)
        else:
            gain, error = information(prospect, points, nodes)
        return Estimate(gain.float().clamp(min=self._least[subset]), error.float(), cost.new_zeros(*cost.shape, 0))

    def _by_means(
        self, valuation: Valuation, prospect: Prospect, points: Points, subset: Tensor, cost: Tensor, nodes: int
    ) -> tuple[Estimate, Tensor | None]:
        """The gain under a goal that values a posterior by the means of some functions, and the unresolved nats."""
        outcomes = prospect.outcomes()
        product = product_rule(prospect, outcomes, points, nodes)
        rule = product or JointReadings(prospect, outcomes, points, nodes).predictive()
        sums = rule.sums(self._columns[subset]).unflatten(-1, (-1, 1 + valuation.functions.shape[1]))

        def preposterior(sums: Tensor) -> Preposterior:
            chances = sums[..., 0]
            moves = sums[..., 1:] / chances[..., None].clamp(min=TINY)
            return Preposterior(chances / chances.sum(-1, keepdim=True), moves)

        def mean_rise(after: Preposterior) -> Tensor:
            rise = (after.chances * valuation.improvement(after.moves, subset)).sum(-1)
            if valuation.needs_levels:  # Each half of the points starts from its own means.
                rise = rise - valuation.improvement(after.chances[:, :, None] @ after.moves, subset)[..., 0]
            return rise

        whole = preposterior(sums.sum(-2))
        rise = mean_rise(whole)
        error = torch.zeros_like(rise)
        if points.halves is not None:
            # Sampling noise in the points biases the gain upwards. Half as many points have twice the bias, so a
            # split-half jackknife removes it.
            first, second = (mean_rise(preposterior(half)) for half in sums.unbind(-2))
            bias = (first + second) / 2 - rise
            rise, error = rise - bias, (first - second).abs() / 2 + bias.abs() / 2
        if product is None:
            deviations = whole.chances * (valuation.improvement(whole.moves, subset) - rise[..., None])
            error = torch.maximum(error, QUASI_RANDOM_ERROR * deviations.norm(dim=-1))
        gain, hints = valuation.gain(
            rise.clamp(min=self._least[subset].to(rise)), whole, cost, subset, self._accuracy.final
        )
        error = torch.maximum(error, (gain - rise).abs())  # What the goal adds to break ties counts as error.
        unresolved = (
            rule.unresolved(points.weights) if len(rule.tables) == 1 and self._finer_nodes(nodes) > nodes else []
        )
        return Estimate(gain.float(), error.float(), hints.float()), unresolved[0] if unresolved else None

    def _finer_nodes(self, nodes: int) -> int:
        """The nodes for a sharp reading: as many as the points can support. They grow only once."""
        most = self._points.weights.shape[1] // _POINTS_PER_NODE[self._model.parameters.size > 1]
        may_grow = _SCREENING_NODES < nodes == self._accuracy.nodes and not self._accuracy.final
        return min(_MORE_NODES * nodes, most) if may_grow else nodes

    def _with_finer_nodes(
        self, found: Estimate, unresolved: Tensor | None, designs: Tensor, subset: Tensor, cost: Tensor, nodes: int
    ) -> Estimate:
        """Readings that are sharper than the nodes' spacing would all seem alike, so they get more nodes."""
        if unresolved is None or not (sharp := unresolved > _SHARP).any():
            return found
        again = self._in_blocks(
            designs[sharp][:, None], subset[sharp.nonzero()[:, 0]], cost[sharp][:, None], self._finer_nodes(nodes)
        )
        return Estimate(*(whole.index_put((sharp,), part[:, 0]) for whole, part in zip(found, again, strict=True)))


def _columns(valuation: Valuation, points: Points) -> Tensor:
    """The weights, and the weights times each function's deviation from its mean, for each half, [R, M, H (1 + F)].

    Unless the goal needs the levels, each half is centred on its own mean, so that a useless experiment moves nothing.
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


def in_tiles(gain: Gain, designs: Tensor, subset: Tensor, cost: Tensor, width: int) -> Estimate:
    """A few episodes and designs at a time, so that the work stays in the cache. One design takes `width` numbers."""
    rows, columns = [], blocks(designs.shape[1], width, _BLOCK_NUMBERS)
    for block in blocks(len(designs), designs.shape[1] * width, _BLOCK_NUMBERS):
        rows.append(_joined([gain(designs[block, each], subset[block], cost[block, each]) for each in columns], 1))
    return _joined(rows, 0)


def _joined(parts: list[Estimate], dim: int) -> Estimate:
    return parts[0] if len(parts) == 1 else Estimate(*(torch.cat(each, dim) for each in zip(*parts, strict=True)))
