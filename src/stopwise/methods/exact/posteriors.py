"""Expectations under the posteriors of a great many states, by Gauss-Legendre quadrature in double precision.

The posterior is a product of independent factors, such as the arms of a bandit. A factor has far fewer posteriors than
there are states, so they are numbered, and a state holds one number for each factor.

A posterior is smooth, and needs few nodes, but a payoff may jump. So a function is evaluated at many more points, and
projected onto the polynomials that interpolate the nodes of each panel. This is known as product integration.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.polynomial import legendre
from numpy.typing import NDArray
from torch import Tensor

from stopwise.beliefs.base import blocks
from stopwise.model.history import History
from stopwise.model.model import Model, add_log_likelihoods
from stopwise.model.outcomes.censoring import MISSING
from stopwise.model.priors.parameters import Parameter
from stopwise.model.problem import Values
from stopwise.process.lattice import NotListable, Signatures, physical_keys, probe_draws, whole_values

Array = NDArray[np.float64]
Indices = NDArray[np.integer[Any]]
Function = Callable[[Values, Tensor], Tensor]  # from parameters [1, M, ...] and some contexts [c] to values [c, K, M]

_PANEL = 8  # Gauss-Legendre nodes in each panel of an axis
_FEWEST_PANELS, _FEWEST_NODES = 3, 96
_HEAVY_TAILED_RANGE = 14  # in standard coordinates; a prior with a wider range gets panels that widen outwards
# A factor's nodes, and those times its posteriors. Up to the usual numbers they are raised to reach the wanted error.
_USUAL_NODES, _MOST_NODES = 2**15, 2**21
_USUAL_WORK, _MOST_WORK = 2e8, 2e10
_WANTED_ERROR, _LARGEST_ERROR = 1e-9, 3e-4  # in the log evidence, between two rules of quadrature
# The points at which a function is evaluated: with one continuous axis, with more, and in all of a stage's contexts.
_POINTS_OF_ONE, _POINTS_OF_SEVERAL, _POINTS_IN_ALL = 2**14, 2**18, 2**21
_CHECKED_POSTERIORS, _CHECKED_SHARE = 64, 0.75  # The others lie in the prior's far tails.
_KEPT_WEIGHTS = 2**23  # A factor with at most this many weights keeps them.
_KEPT_POINTS = 64  # sets of points at which functions are evaluated
_BLOCK_NUMBERS = 2**21
_LEAST_LOG_WEIGHT = -600.0  # Smaller weights would be slow denormal numbers.
_PAIR_PROBES = 128
_SAME = 1e-9, 1e-5  # the relative difference that is only rounding, in double and in single precision


class Root(NamedTuple):
    """Where a backward induction starts."""

    history: History  # one episode's experiments whose readings have come
    pending: Tensor  # the designs of those that were started after them, [p, d]
    unseen: int = 0  # readings that came between the two, of which a Gaussian statistic's grid takes any values

    @property
    def stage(self) -> int:
        return self.history.stage + self.unseen + len(self.pending)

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


class _Axis(NamedTuple):
    """The points along one axis at which a function is evaluated."""

    places: Tensor  # [m, columns]
    projection: Tensor | None  # from the values within a panel to those at its nodes, unless the points are the nodes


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
        return self.whole_nodes * (_PANEL * panels) ** self.continuous_axes

    def nodes(self, panels: int) -> Nodes:
        if panels not in self._nodes:
            self._nodes[panels] = self._rule(panels, {})
        return self._nodes[panels]

    def _rule(self, panels: int, fixed: Mapping[int, float]) -> Nodes:
        """The product rule, with some columns `fixed`."""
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
                    axes.append(_gauss_legendre(_panel_edges(parameter, entry, panels), _PANEL))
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
        return max(int(fitting), _FEWEST_PANELS)

    @functools.cached_property
    def panels(self) -> int:
        """How many panels resolve its posteriors. It must not be read before they are all numbered."""
        panels = self.panels_within(_FEWEST_NODES)
        most, usual = min(_MOST_NODES, _MOST_WORK / len(self)), min(_USUAL_NODES, _USUAL_WORK / len(self))
        while self.node_count(panels) <= most:
            error, finer = self.error(panels), panels + (panels + 1) // 2
            if error <= _WANTED_ERROR or (error <= _LARGEST_ERROR and self.node_count(finer) > usual):
                return panels
            panels = finer
        raise self.too_coarse()

    def axes(self, panels: int, parts: int, order: int) -> list[_Axis]:
        """The axes of its nodes, with each panel cut into `parts` of at least `order` points."""
        if self.signatures.is_complete:
            return [_Axis(self.signatures.points[:, self.columns], None)]
        found = []
        for parameter, entry in self._entries:
            if parameter.discrete:
                found.append(_Axis(whole_values(parameter, entry)[:, None], None))
                continue
            edges = _panel_edges(parameter, entry, panels)
            finer = np.interp(np.arange(panels * parts + 1) / parts, np.arange(panels + 1), edges)
            found.append(_Axis(_gauss_legendre(finer, order)[0][:, None], _projection(parts, order)))
            order += 1  # Otherwise many points would lie on a boundary such as a = b.
        return found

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


def _scaled_weights(log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """Weights [U, M] whose largest is 1, made in place, and the logarithms [U] of what they were divided by."""
    peaks = log_weights.amax(1, keepdim=True)
    return log_weights.sub_(peaks.nan_to_num(neginf=0)).clamp_(min=_LEAST_LOG_WEIGHT).exp_(), peaks[:, 0]


def _log_total(log_weights: Tensor) -> Tensor:
    weights, peaks = _scaled_weights(log_weights)
    return weights.sum(1).log() + peaks


def _panel_edges(parameter: Parameter, entry: int, panels: int) -> Array:
    low, high = float(parameter.low[entry]), float(parameter.high[entry])
    if high - low > _HEAVY_TAILED_RANGE:
        return 2 * np.sinh(np.linspace(math.asinh(low / 2), math.asinh(high / 2), panels + 1))
    return np.linspace(low, high, panels + 1)


def _gauss_legendre(edges: Array, order: int) -> tuple[Tensor, Tensor]:
    """The nodes and weights of the composite rule."""
    (places, weights), halves = legendre.leggauss(order), np.diff(edges)[:, None] / 2
    nodes = edges[:-1, None] + halves * (1 + places)
    return torch.from_numpy(nodes).flatten(), torch.from_numpy(halves * weights).flatten()


def _projection(parts: int, order: int) -> Tensor:
    """The matrix [parts × order, nodes] that takes a panel's values to those of their least-squares polynomial."""
    places, weights = (each.numpy() for each in _gauss_legendre(np.linspace(-1, 1, parts + 1), order))
    at_points, at_nodes = (legendre.legvander(each, _PANEL - 1) for each in (places, legendre.leggauss(_PANEL)[0]))
    return torch.from_numpy(weights[:, None] * at_points * (np.arange(_PANEL) + 0.5) @ at_nodes.T)


def _projected(values: Tensor, axes: list[_Axis]) -> Tensor:
    """From values [k, m] at the product of the axes' points to those at the product of the nodes."""
    values = values.view(-1, *(len(axis.places) for axis in axes))
    for axis in reversed(axes):
        if axis.projection is not None:
            values = (values.unflatten(-1, (-1, len(axis.projection))) @ axis.projection).flatten(-2)
        values = values.movedim(-1, 1)
    return values.flatten(1)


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
        self._rules: dict[tuple[int, ...], list[int]] = {}
        self._points = functools.lru_cache(_KEPT_POINTS)(self._points_of)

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
        """The posterior means [K, S] of the function's values. Of a state's context, it reads the physical state."""
        first, kinds = distinct(physical_keys(layer.history.physical[:, -1]))
        contexts, kind_of_state = torch.from_numpy(first), kinds[layer.context]
        parts = contexts.split(_BLOCK_NUMBERS // self.dependence.size) if len(self.factors) > 1 else [contexts[:1]]
        depends = torch.cat(
            [self.dependence.of(functools.partial(_in_contexts, function, each)) for each in parts]
        ).any(0)
        depends[:, 0] |= ~depends.any(1)
        found = np.empty((len(depends), len(layer.context)))
        for pattern in depends.unique(dim=0):
            wanted, places = (depends == pattern).all(1).nonzero()[:, 0], tuple(pattern.nonzero()[:, 0].tolist())
            tables, panels = [self.tables[place] for place in places], self._panels(places)
            rules = [table.nodes(count) for table, count in zip(tables, panels, strict=True)]
            axes, theta = self._points(places, _parts_of_a_panel(tables, rules, len(contexts)))
            width = len(depends) * math.prod(len(axis.places) for axis in axes)
            for rows, values in _by_context(function, theta, wanted, contexts, kind_of_state, width):
                at_nodes = _projected(values, axes).reshape(-1, *(len(each.points) for each in rules))
                means = _contracted(at_nodes, tables, rules, layer.posteriors[rows][:, places])
                for place, each, least, most in zip(wanted.tolist(), means, *values.aminmax(dim=1), strict=True):
                    found[place, rows] = each.clip(float(least), float(most))
        return found

    def _panels(self, places: tuple[int, ...]) -> list[int]:
        """The panels of each of these factors, for a function of them all."""
        if places not in self._rules:
            tables = [self.tables[place] for place in places]
            self._rules[places] = [tables[0].panels] if len(tables) == 1 else _shared_panels(tables)
        return self._rules[places]

    def _points_of(self, places: tuple[int, ...], parts: int) -> tuple[list[_Axis], Values]:
        """The axes along which a function of these factors is evaluated, and the parameters at their product."""
        axes, order = [], _PANEL
        for place, panels in zip(places, self._panels(places), strict=True):
            axes += self.tables[place].axes(panels, parts, order)
            order += self.tables[place].continuous_axes
        picks = torch.cartesian_prod(*(torch.arange(len(axis.places)) for axis in axes)).view(-1, len(axes))
        points = probe_draws(self.model)[:1].repeat(len(picks), 1)
        columns = [column for place in places for column in self.factors[place].columns]
        points[:, columns] = torch.cat([axis.places[pick] for axis, pick in zip(axes, picks.T, strict=True)], 1)
        return axes, self.model.values(points[None])


def _parts_of_a_panel(factors: list[Factor], rules: list[Nodes], contexts: int) -> int:
    """Into how many parts to cut each panel, to evaluate a function of these factors in this many contexts."""
    axes = sum(each.continuous_axes for each in factors)
    points = min(_POINTS_OF_ONE if axes == 1 else _POINTS_OF_SEVERAL, _POINTS_IN_ALL >> contexts.bit_length() - 1)
    return max(1, int((points / math.prod(len(each.points) for each in rules)) ** (1 / axes))) if axes else 1


def _in_contexts(function: Function, contexts: Tensor, theta: Values) -> Tensor:
    return function(theta, contexts)


def _shared_panels(factors: list[Factor]) -> list[int]:
    """The panels of each factor, for a function of them all."""
    axes = max(1, sum(each.continuous_axes for each in factors))
    fitting = (_USUAL_NODES / math.prod(each.whole_nodes for each in factors)) ** (1 / axes) / _PANEL
    panels = [min(each.panels, max(int(fitting), _FEWEST_PANELS)) for each in factors]
    is_large = math.prod(each.node_count(count) for each, count in zip(factors, panels, strict=True)) > _MOST_NODES
    if is_large or any(each.error(count) > _LARGEST_ERROR for each, count in zip(factors, panels, strict=True)):
        raise NotListable(f"a payoff, reward or quantity joins {axes} parameters, too many to sum over on a fine grid")
    return panels


def _by_context(
    function: Function, theta: Values, wanted: Tensor, contexts: Tensor, place_of_state: Indices, width: int
) -> Iterator[tuple[slice | Indices, Tensor]]:
    """The states in groups whose contexts give the same values [k, M], each with those values."""
    if len(contexts) == 1:
        yield slice(None), function(theta, contexts)[0, wanted]
        return
    order = np.argsort(place_of_state, kind="stable")
    ordered = place_of_state[order]
    for some in blocks(len(contexts), width, _BLOCK_NUMBERS):
        values = function(theta, contexts[some])[:, wanted]
        direction = torch.arange(1, values[0].numel() + 1, dtype=torch.float64).sin()
        first, kinds = distinct((values.flatten(1) * direction).sum(1).numpy())
        rows = order[slice(*np.searchsorted(ordered, [some.start, some.stop]))]
        kind_of_row = kinds[place_of_state[rows] - some.start]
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
