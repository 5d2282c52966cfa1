"""Expectations under the posteriors of a great many states, by Gauss-Legendre quadrature in double precision.

The posterior is a product of independent factors, such as the arms of a bandit. A factor has far fewer posteriors than
there are states, so they are numbered, and a state holds one number for each factor.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from stopwise.beliefs.base import blocks
from stopwise.model.history import History
from stopwise.model.model import Model, add_log_likelihoods
from stopwise.model.outcomes.censoring import MISSING
from stopwise.model.problem import Values
from stopwise.process.lattice import NotListable, Signatures, probe_draws, whole_values

Array = NDArray[np.float64]
Indices = NDArray[np.integer[Any]]
Function = Callable[[Values, Tensor], Tensor]  # from parameters [1, M, ...] and some contexts [c] to values [c, K, M]

_PANEL = 8  # Gauss-Legendre nodes in each panel of an axis
_FEWEST_PANELS, _MOST_PANELS = 3, 512
_HEAVY_TAILED_RANGE = 14  # in standard coordinates; a prior with a wider range gets panels that widen outwards
_USUAL_NODES, _MOST_NODES = 2**16, 2**21  # of one factor
_JOINT_NODES = 2**18  # for a function of several factors
# A factor's posteriors times its nodes. Up to the first, more nodes than the likelihood needs resolve a payoff's steps.
_USUAL_WORK, _MOST_WORK = 2e8, 2e10
_WANTED_ERROR, _LARGEST_ERROR = 1e-6, 1e-3  # in the log evidence, between two rules of quadrature
_CHECKED_POSTERIORS, _CHECKED_SHARE = 64, 0.75  # The others lie in the prior's far tails.
_KEPT_WEIGHTS = 2**23  # A factor with at most this many weights keeps them.
_BLOCK_NUMBERS = 2**21
_LEAST_LOG_WEIGHT = -600.0  # Smaller weights would be slow denormal numbers.
_PAIR_PROBES = 128
_SAME = 1e-9, 1e-5  # the relative difference that is only rounding, in double and in single precision


class Root(NamedTuple):
    """Where a backward induction starts."""

    history: History  # one episode's experiments whose readings have come
    pending: Tensor  # the designs of those that were started after them, [p, d]

    @property
    def stage(self) -> int:
        return self.history.stage + len(self.pending)

    @classmethod
    def at_start(cls, model: Model) -> "Root":
        history = model.start(1)
        return cls(history, history.designs[0])


def with_pending(model: Model, history: History, designs: Tensor) -> History:
    """The histories with these designs [B, p, d] started, as a policy sees them: their readings are missing."""
    missing = history.physical.new_full((len(history), len(model.outcome_names)), math.nan)
    for design in designs.to(model.dtype).unbind(1):
        history = model.extend(history, design, missing, torch.full_like(missing, MISSING, dtype=torch.long))
    return history


class Layer(NamedTuple):
    """S states at one stage. A state's context is all that it holds besides its posterior."""

    posteriors: Indices  # the number of each factor's posterior, [S, F]
    context: Indices  # [S]
    history: History  # an example of each context, in which a pending reading is missing


@dataclass(frozen=True, eq=False)
class Nodes:
    """A rule of quadrature for one factor."""

    points: Tensor  # the coordinates of all the parameters, of which only the factor's vary, [M, D]
    theta: Values  # [1, M, ...]
    log_prior: Tensor  # normalised, [M]
    log_start: Tensor  # that plus the log likelihood of the root's history, [M]


class Factor(ABC):
    """Some columns of the coordinates that stay independent of the others, and all their numbered posteriors.

    `model` is in double precision, if it allows that.
    """

    def __init__(self, model: Model, root: Root, columns: list[int]) -> None:
        self.model, self.columns, self._history = model, columns, root.history.to(model.dtype)
        self.signatures = Signatures(model, columns)
        entries = [(each, entry) for each in model.parameters.parameters for entry in range(each.size)]
        self._entries = [entries[column] for column in columns]
        self.continuous_axes = sum(not parameter.discrete for parameter, _ in self._entries)
        self.whole_nodes = math.prod(len(whole_values(*each)) for each in self._entries if each[0].discrete)
        self._nodes: dict[int, Nodes] = {}
        self._weights: dict[Nodes, Tensor] = {}

    @abstractmethod
    def __len__(self) -> int:
        """The number of its posteriors."""

    @abstractmethod
    def log_likelihoods(self, numbers: Indices, nodes: Nodes) -> Tensor:
        """Those of the readings after the root that lead to these posteriors, [U, M]."""

    def node_count(self, panels: int) -> int:
        return self.whole_nodes * math.prod(_PANEL * (panels + place) for place in range(self.continuous_axes))

    def nodes(self, panels: int) -> Nodes:
        if panels not in self._nodes:
            self._nodes[panels] = self._rule(panels, {})
        return self._nodes[panels]

    def _rule(self, panels: int, fixed: Mapping[int, float]) -> Nodes:
        """The product rule, with some columns `fixed`. Axes differ in their panels, so that no nodes lie on a = b."""
        if self.signatures.is_complete:
            points = self.signatures.points
            log_prior = self._log_prior(points)
            for column, value in fixed.items():
                distances = (points[:, column] - value).abs()
                log_prior = log_prior.masked_fill(distances > distances.min() + _SAME[0], -math.inf)
        else:
            base, axes = probe_draws(self.model)[:1], []
            for column, (parameter, entry) in zip(self.columns, self._entries, strict=True):
                if column in fixed or parameter.discrete:
                    places = base[:, column] if column in fixed else whole_values(parameter, entry)
                    axes.append((places, torch.ones_like(places)))
                else:
                    axes.append(_gauss_legendre(float(parameter.low[entry]), float(parameter.high[entry]), panels))
                    panels += 1
            own, widths = (torch.cartesian_prod(*each).view(-1, len(axes)) for each in zip(*axes, strict=True))
            points = base.repeat(len(own), 1)
            points[:, self.columns] = own
            log_prior = self._log_prior(points) + widths.log().sum(1)
            for column, value in fixed.items():
                points[:, column] = value
        theta, log_prior = self.model.values(points[None]), log_prior.log_softmax(0)
        rows = (self.model.log_likelihood(theta, self._history, stage) for stage in range(self._history.stage))
        return Nodes(points, theta, log_prior, sum(rows, log_prior[None])[0])

    def _log_prior(self, points: Tensor) -> Tensor:
        return log_posterior(self.model, self._history.until(0), points)

    def panels_within(self, most_nodes: float) -> int:
        fitting = (most_nodes / self.whole_nodes) ** (1 / max(1, self.continuous_axes)) / _PANEL
        return min(max(int(fitting), _FEWEST_PANELS), _MOST_PANELS)

    @functools.cached_property
    def panels(self) -> int:
        """How many panels resolve its posteriors. It must not be read before they are all numbered."""
        most_nodes = min(_MOST_NODES, _MOST_WORK / len(self))
        panels = self.panels_within(min(_USUAL_NODES, _USUAL_WORK / len(self)))
        if self.node_count(panels) > most_nodes:
            raise self.too_coarse()
        while (error := self.error(panels)) > _WANTED_ERROR and self.node_count(_finer(panels)) <= most_nodes:
            if error < _LARGEST_ERROR and self.node_count(panels) > _USUAL_NODES:
                break
            panels = _finer(panels)
        if error > _LARGEST_ERROR:
            raise self.too_coarse()
        return panels

    def error(self, panels: int) -> float:
        """How much the log evidence of its later posteriors changes under a slightly finer rule."""
        if not self.continuous_axes:
            return 0.0
        numbers = np.linspace(len(self) // 2, len(self) - 1, min(len(self), _CHECKED_POSTERIORS)).astype(int)
        rules = self.nodes(panels), self._rule(panels + 1 + panels // 8, {})
        first, second = (self._log_evidences(numbers, each) for each in rules)
        return float(np.quantile(np.abs(first - second), _CHECKED_SHARE))

    def too_coarse(self) -> NotListable:
        names = list(dict.fromkeys(parameter.name for parameter, _ in self._entries))
        return NotListable(f"the posteriors of {', '.join(names)} need a finer grid than can be summed over")

    def _log_evidences(self, numbers: Indices, nodes: Nodes) -> Array:
        parts = blocks(len(numbers), len(nodes.points))
        found = [_log_total(self.log_likelihoods(numbers[rows], nodes) + nodes.log_start) for rows in parts]
        return torch.cat(found).numpy()

    @functools.cached_property
    def log_evidences(self) -> Array:
        """Each posterior's prior mean of the likelihood, as a logarithm."""
        return self._log_evidences(np.arange(len(self)), self.nodes(self.panels))

    def log_ratios(self, truth: Mapping[int, float]) -> Array:
        """Each posterior's log likelihood ratio of a truth to the prior. The truth gives coordinates by column."""
        fixed = {column: value for column, value in truth.items() if column in self.columns}
        if not fixed:
            return np.zeros(len(self))
        return self._log_evidences(np.arange(len(self)), self._rule(self.panels, fixed)) - self.log_evidences

    def weights(self, numbers: Indices, nodes: Nodes) -> Tensor:
        """The posteriors' probabilities of the nodes, [U, M]."""
        if len(self) * len(nodes.points) > _KEPT_WEIGHTS:
            return self._normalised(numbers, nodes)
        return self.kept_weights(nodes)[torch.from_numpy(numbers).long()]

    def kept_weights(self, nodes: Nodes) -> Tensor:
        if nodes not in self._weights:
            self._weights[nodes] = self._normalised(np.arange(len(self)), nodes)
        return self._weights[nodes]

    def _normalised(self, numbers: Indices, nodes: Nodes) -> Tensor:
        weights, _ = _scaled_weights(self.log_likelihoods(numbers, nodes) + nodes.log_start)
        return weights.div_(weights.sum(1, keepdim=True))

    def information(self, numbers: Indices) -> Array:
        """Each posterior's KL divergence from the prior, for the parameters of interest."""
        wanted = [column for column in self.columns if column < self.model.parameters.interest_size]
        if not wanted:
            return np.zeros(len(numbers))
        nodes = self.nodes(self.panels)
        values, kinds = nodes.points[:, wanted].unique(dim=0, return_inverse=True)

        def marginal(weights: Tensor) -> Tensor:
            if wanted == self.columns:
                return weights
            return weights.new_zeros(len(weights), len(values)).index_add_(1, kinds, weights)

        log_prior, parts = marginal(nodes.log_prior.exp()[None])[0].log().clamp(min=_LEAST_LOG_WEIGHT), []
        for rows in blocks(len(numbers), len(nodes.points)):
            posterior = marginal(self.weights(numbers[rows], nodes))
            parts.append((posterior * (posterior.log() - log_prior)).sum(1))
        return torch.cat(parts).numpy()


def _finer(panels: int) -> int:
    return panels + (panels + 1) // 2


def _scaled_weights(log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """Weights [U, M] whose largest is 1, made in place, and the logarithms [U] of what they were divided by."""
    peaks = log_weights.amax(1, keepdim=True)
    return log_weights.sub_(peaks.nan_to_num(neginf=0)).clamp_(min=_LEAST_LOG_WEIGHT).exp_(), peaks[:, 0]


def _log_total(log_weights: Tensor) -> Tensor:
    weights, peaks = _scaled_weights(log_weights)
    return weights.sum(1).log() + peaks


def _gauss_legendre(low: float, high: float, panels: int) -> tuple[Tensor, Tensor]:
    """The nodes and weights of the composite rule."""
    if high - low > _HEAVY_TAILED_RANGE:
        edges = 2 * np.sinh(np.linspace(math.asinh(low / 2), math.asinh(high / 2), panels + 1))
    else:
        edges = np.linspace(low, high, panels + 1)
    (places, weights), halves = np.polynomial.legendre.leggauss(_PANEL), np.diff(edges)[:, None] / 2
    nodes = edges[:-1, None] + halves * (1 + places)
    return torch.from_numpy(nodes).flatten(), torch.from_numpy(halves * weights).flatten()


def log_posterior(model: Model, history: History, points: Tensor) -> Tensor:
    """The log density [M] at coordinates [M, D], up to a constant. It includes a joint prior and earlier rows."""
    total = model.parameters.log_density(points)[None].clone()
    return add_log_likelihoods(total, model, model.values(points[None]), history)[0]


def differ(first: Tensor, second: Tensor, model: Model) -> Tensor:
    """Where two results of the model's code differ by more than rounding."""
    tolerance = _SAME[model.dtype == torch.float32]
    return ~torch.isclose(first, second, tolerance, tolerance)


def tied(groups: list[list[int]], places: list[int]) -> list[list[int]]:
    """The groups of columns, with those at these places joined."""
    joined = sorted(column for place in places for column in groups[place])
    return sorted([joined, *(group for place, group in enumerate(groups) if place not in places)])


def independent_columns(model: Model, root: Root) -> list[list[int]]:
    """The smallest groups of columns between which the posterior at the root is independent."""
    size, history = model.parameters.size, root.history.to(model.dtype)
    groups = [[column] for column in range(size)]
    if not (model.inherits or history.stage or size > len(model.parameters.parameters)):
        return groups
    here, there = probe_draws(model)[: 2 * _PAIR_PROBES].chunk(2)

    def moved(masks: Tensor) -> Tensor:
        return log_posterior(model, history, there.where(masks[:, None], here).flatten(0, 1)).view(len(masks), -1)

    alone = torch.eye(size, dtype=torch.bool)
    base, singly = log_posterior(model, history, here), moved(alone)
    for column in range(size - 1):
        later = slice(column + 1, None)
        both, apart = moved(alone[later] | alone[column]) + base, singly[later] + singly[column]
        partners = {column, *(column + 1 + differ(both, apart, model).any(1).nonzero()[:, 0]).tolist()}
        groups = tied(groups, [place for place, group in enumerate(groups) if partners & set(group)])
    return groups


class Dependence:
    """Finds the groups of columns that a function depends on, by changing one group at a time in prior draws."""

    def __init__(self, model: Model, groups: list[list[int]]) -> None:
        self._model, draws = model, probe_draws(model)
        changed = [draws.clone() for _ in groups]
        for points, group in zip(changed, groups, strict=True):
            points[:, group] = draws[:, group].roll(1, 0)
        self._theta, *self._others = (model.values(each[None]) for each in (draws, *changed))
        self.size = len(draws)

    def of(self, function: Callable[[Values], Tensor]) -> Tensor:
        """Whether each of the function's values [..., M] depends on each group, [..., F]."""
        base = function(self._theta)
        if len(self._others) == 1:
            return torch.ones(*base.shape[:-1], 1, dtype=torch.bool)
        return torch.stack([differ(function(each), base, self._model).any(-1) for each in self._others], -1)


def distinct(codes: NDArray[Any], bound: float = math.inf) -> tuple[Indices, Indices]:
    """One place of each distinct code, in the codes' order, and each code's index among those.

    A `bound` on codes that count from 0 may spare the sort.
    """
    if bound <= 4 * len(codes):
        places = np.full(int(bound), -1, np.int32)
        places[codes] = np.arange(len(codes), dtype=np.int32)
        return places[places >= 0], (np.cumsum(places >= 0, dtype=np.int32) - 1)[codes]
    order = np.argsort(codes)
    ordered, is_new, kinds = codes[order], np.ones(len(codes), bool), np.empty(len(codes), np.int32)
    is_new[1:] = ordered[1:] != ordered[:-1]
    kinds[order] = np.cumsum(is_new, dtype=np.int32) - 1
    return order[is_new], kinds


class Posteriors:
    """The factors of a model's posterior. Exchangeable arms share one numbering, and so one of the `tables`."""

    def __init__(self, factors: list[Factor], is_shared: bool = False) -> None:
        self.factors, self.model = factors, factors[0].model
        self.tables = [factors[0]] * len(factors) if is_shared else factors
        self.dependence = Dependence(self.model, [each.columns for each in factors])
        self._joint: dict[tuple[int, ...], tuple[list[Nodes], Values]] = {}

    def total(self, by_factor: list[Array], posteriors: Indices) -> Array:
        """The sum [S] over the factors of a number for each of their posteriors."""
        return sum((each[column] for each, column in zip(by_factor, posteriors.T, strict=True)), np.zeros(1))

    def information(self, layer: Layer) -> Array:
        total = np.zeros(len(layer.context))
        for table, numbers in zip(self.tables, layer.posteriors.T, strict=True):
            first, kinds = distinct(numbers, len(table))
            total += table.information(numbers[first])[kinds]
        return total

    def means(self, function: Function, layer: Layer) -> Array:
        """The posterior means [K, S] of the function's values in each state's own context."""
        contexts = torch.arange(len(layer.history))
        parts = contexts.split(_BLOCK_NUMBERS // self.dependence.size) if len(self.factors) > 1 else [contexts[:1]]
        depends = torch.cat(
            [self.dependence.of(functools.partial(_in_contexts, function, each)) for each in parts]
        ).any(0)
        depends[:, 0] |= ~depends.any(1)
        found = np.empty((len(depends), len(layer.context)))
        for pattern in depends.unique(dim=0):
            wanted = (depends == pattern).all(1).nonzero()[:, 0]
            places = tuple(pattern.nonzero()[:, 0].tolist())
            rules, theta = self._joint_rule(places)
            shape = [len(each.points) for each in rules]
            for rows, values in _by_context(function, theta, wanted, layer, len(depends) * math.prod(shape)):
                numbers = layer.posteriors[rows][:, places]
                means = _contracted(values.view(-1, *shape), [self.tables[each] for each in places], rules, numbers)
                for place, each in zip(wanted.tolist(), means, strict=True):
                    found[place, rows] = each
        return found

    def _joint_rule(self, places: tuple[int, ...]) -> tuple[list[Nodes], Values]:
        """A rule for each of these factors, and the parameters at their product."""
        if places not in self._joint:
            tables = [self.tables[place] for place in places]
            panels = [each.panels for each in tables] if len(places) == 1 else _shared_panels(tables)
            rules = [table.nodes(count) for table, count in zip(tables, panels, strict=True)]
            picks = torch.cartesian_prod(*(torch.arange(len(each.points)) for each in rules)).view(-1, len(rules))
            points = probe_draws(self.model)[:1].repeat(len(picks), 1)
            for place, table, rule, pick in zip(places, tables, rules, picks.T, strict=True):
                points[:, self.factors[place].columns] = rule.points[:, table.columns][pick]
            self._joint[places] = rules, self.model.values(points[None])
        return self._joint[places]


def _in_contexts(function: Function, contexts: Tensor, theta: Values) -> Tensor:
    return function(theta, contexts)


def _shared_panels(factors: list[Factor]) -> list[int]:
    """The panels of each factor, for a function of them all."""
    axes = max(1, sum(each.continuous_axes for each in factors))
    fitting = (_JOINT_NODES / math.prod(each.whole_nodes for each in factors)) ** (1 / axes) / _PANEL
    panels = [max(int(fitting) - 1, _FEWEST_PANELS) + place for place in range(len(factors))]
    is_large = math.prod(each.node_count(count) for each, count in zip(factors, panels, strict=True)) > _MOST_NODES
    if is_large or any(each.error(count) > _LARGEST_ERROR for each, count in zip(factors, panels, strict=True)):
        raise NotListable(f"a payoff, reward or quantity joins {axes} parameters, too many to sum over on a fine grid")
    return panels


def _by_context(
    function: Function, theta: Values, wanted: Tensor, layer: Layer, width: int
) -> Iterator[tuple[slice | Indices, Tensor]]:
    """The states in groups whose contexts give the same values [k, M], each with those values."""
    if len(layer.history) == 1:
        yield slice(None), function(theta, torch.zeros(1, dtype=torch.long))[0, wanted]
        return
    order = np.argsort(layer.context, kind="stable")
    ordered = layer.context[order]
    for some in blocks(len(layer.history), width, _BLOCK_NUMBERS):
        values = function(theta, torch.arange(some.start, some.stop))[:, wanted]
        direction = torch.arange(1, values[0].numel() + 1, dtype=torch.float64).sin()
        first, kinds = distinct((values.flatten(1) * direction).sum(1).numpy())
        rows = order[slice(*np.searchsorted(ordered, [some.start, some.stop]))]
        kind_of_row = kinds[layer.context[rows] - some.start]
        for kind, example in enumerate(first):
            if len(own := rows[kind_of_row == kind]):
                yield own, values[example]


def _contracted(values: Tensor, factors: list[Factor], rules: list[Nodes], numbers: Indices) -> Array:
    """The means [k, S] of values [k, M₁, M₂, ...] under the factors' posteriors [S, f], one factor at a time."""
    if len(factors) == 1 and len(factors[0]) * values.shape[1] <= _KEPT_WEIGHTS and len(numbers) >= len(factors[0]):
        return (values @ factors[0].kept_weights(rules[0]).T).numpy()[:, numbers[:, 0]]
    codes = np.ravel_multi_index(tuple(numbers.T), [len(each) for each in factors])
    first, kinds = distinct(codes, math.prod(map(len, factors)))
    by_first, parts = values.movedim(1, 0).flatten(1), []
    for rows in blocks(len(first), max(by_first.shape), _BLOCK_NUMBERS):
        some, prefix = numbers[first[rows]], np.zeros(rows.stop - rows.start, np.int64)
        for place, (factor, rule) in enumerate(zip(factors, rules, strict=True)):
            examples, longer = distinct(prefix * len(factor) + some[:, place])
            weights = factor.weights(some[examples, place], rule)
            if place == 0:
                left = weights @ by_first
            else:
                left = left[torch.from_numpy(prefix[examples])].view(len(weights), len(values), len(rule.points), -1)
                left = (weights[:, None, None] @ left).flatten(1)
            prefix = longer.astype(np.int64)
        parts.append(left[torch.from_numpy(prefix)])
    return torch.cat(parts).numpy().T[:, kinds]
