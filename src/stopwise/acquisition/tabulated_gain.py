"""The expected gain of every design in every episode, as products of the posteriors' weights with a likelihood table.

The sums run over all the nodes of the belief's grid, so they have no sampling error. Between the table's designs, the
gain is interpolated. Episodes whose posteriors the table does not resolve are left to the general estimator.
"""

import functools
import math
import weakref
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stopwise._utils.randomness import generator
from stopwise.acquisition.gain import Estimate, ExpectedGain
from stopwise.acquisition.likelihood_table import Factor, LikelihoodTable, likelihood_table, padded
from stopwise.acquisition.presets import LEAST_GAIN, Accuracy
from stopwise.acquisition.quadrature import TINY, entropy_of
from stopwise.beliefs.base import BeliefState, Tabulator, blocks
from stopwise.beliefs.cells import Axis
from stopwise.beliefs.grid import GridBeliefState, tabulated
from stopwise.beliefs.independent import IndependentBeliefState
from stopwise.goals.base import Preposterior, TerminalValue, Valuation
from stopwise.goals.decision import RuleValue
from stopwise.model.history import History

_MOST_MARKED = 0.02  # A posterior with more weight where the table is inaccurate is left to the general estimator.
_LEAST_WEIGHT = 1e-15  # Smaller weights are set to 0, since their products would be slow denormal numbers.
_RARE = 1e-6  # Among several factors, a reading with less predictive probability is left out.
_MOST_NUMBERS = 2**16  # The most numbers that describe one episode's possible readings, or its functions' values.
_MOST_PRODUCTS = 2**24  # The most multiplications for one episode.
_USUAL_READINGS = 24  # About this many readings of each of several factors are kept.
_BLOCK_NUMBERS = 2**19
_ADDITIVITY_CHECKS = 4096  # The random nodes at which a goal's functions are seen to be sums over the parameters.
_ADDITIVITY_TOLERANCE = 1e-4  # As a share of a function's range.


class _Outlook(NamedTuple):
    """What each of a table's C designs would bring in R episodes."""

    expected: Tensor  # the information gain, or the expected improvement of the goal's value, [R, C]
    marked: Tensor  # the posterior's weight where the table is inaccurate, [R]
    # The rest is only for a goal that values means.
    start: Tensor | None = None  # of its valuation, [R, ...]
    chances: Tensor | None = None  # [R, C, K]
    moves: Tensor | None = None  # [R, C, F, K], since operations over a short last dimension are slow


# A decision asks about the same posteriors several times, so the latest rows and their outlook are kept.
_LATEST: weakref.WeakKeyDictionary[TerminalValue, tuple[Tensor, _Outlook]] = weakref.WeakKeyDictionary()


def _sums_for(terminal: TerminalValue, posteriors: BeliefState) -> "_Sums | None":
    """The sums over a likelihood table for this goal and belief, or None if there is no such table."""
    sums: _Sums
    if isinstance(terminal, RuleValue):  # No fixed functions of the parameters decide its value.
        return None
    # The subclasses move their nodes as readings come, so no table would last.
    if type(posteriors) is GridBeliefState:
        kind: type[_Sums] = _ProductSums
    elif type(posteriors) is IndependentBeliefState:
        kind = _IndependentSums
    else:
        return None
    for_means, device = terminal.tabulator is not None, posteriors.mean.device
    table = likelihood_table(posteriors.model, tuple(posteriors.axes), kind is _IndependentSums, for_means, device)
    if table is None:
        return None
    sums = kind(table, terminal, posteriors)
    return sums if sums.is_feasible() else None


def tabulated_gain(
    terminal: TerminalValue, posteriors: BeliefState, history: History, rows: Tensor, accuracy: Accuracy
) -> "TabulatedGain | None":
    """None if there is no table, or if the accuracy asks for importance samples in place of the grid's nodes."""
    sums = None if accuracy.reweighted else _sums_for(terminal, posteriors)
    return TabulatedGain(sums, history, rows, accuracy) if sums else None


def kept_numbers(terminal: TerminalValue, posteriors: BeliefState) -> int:
    """About how many numbers a `TabulatedGain` keeps for each episode, or 0 if there is no table."""
    sums = _sums_for(terminal, posteriors)
    return sums.kept if sums else 0


class TabulatedGain:
    """The gain of designs in the episodes `rows` [R]. The `accuracy` applies only where the table does not."""

    def __init__(self, sums: "_Sums", history: History, rows: Tensor, accuracy: Accuracy) -> None:
        self._terminal, self._posteriors, self.grid = sums.terminal, sums.posteriors, sums.table.grid
        self._history, self._rows, self._accuracy = history, rows, accuracy
        self._outlook, self._places = _outlook(sums, rows)
        self.covered = (self._outlook.marked[self._places] <= _MOST_MARKED) & ~sums.posteriors.unreliable[rows]

    def __call__(self, designs: Tensor, subset: Tensor, cost: Tensor) -> Estimate:
        width = designs.shape[1] * (1 if self._outlook.moves is None else self._outlook.moves[0, 0].numel())
        parts = [
            self._read(designs[some], subset[some], cost[some]) for some in blocks(len(subset), width, _BLOCK_NUMBERS)
        ]
        found = parts[0] if len(parts) == 1 else Estimate(*map(torch.cat, zip(*parts, strict=True)))
        in_space = (self._posteriors.model.designs.clip(designs) == designs).flatten(1).all(1)
        if len(rest := (~(self.covered[subset] & in_space)).nonzero()[:, 0]):
            rows, among_them = self._rows[subset[rest]].unique(return_inverse=True)
            general = ExpectedGain(self._terminal, self._posteriors, self._history, rows, self._accuracy)
            for whole, part in zip(found, general(designs[rest], among_them, cost[rest]), strict=True):
                whole[rest] = part
        return found

    def _read(self, designs: Tensor, subset: Tensor, cost: Tensor) -> Estimate:
        """The gain is interpolated. The hints about what the readings would do are those of the nearest design."""
        outlook, rows, places = self._outlook, self._rows[subset], self._places[subset]
        shared = designs[:1] if designs.stride(0) == 0 else designs  # Often all episodes try the same designs.
        index, weights = self.grid.stencil(shared)
        expected = (outlook.expected[places[:, None, None], index] * weights).sum(-1)
        expected = expected.clamp(min=LEAST_GAIN * self._terminal.scale[rows, None].float())
        if outlook.start is None or outlook.chances is None or outlook.moves is None:
            return Estimate(expected, torch.zeros_like(expected), cost.new_zeros(*cost.shape, 0))
        nearest = places[:, None], index.gather(-1, weights.argmax(-1, keepdim=True))[..., 0]
        after = Preposterior(outlook.chances[nearest], outlook.moves[nearest].mT)
        gain, hints = self._terminal.gain(rows, outlook.start[places], expected, after, cost, False)
        return Estimate(gain.float(), (gain - expected).abs().float(), hints.float())


def _outlook(sums: "_Sums", rows: Tensor) -> tuple[_Outlook, Tensor]:
    """The outlook of at least these episodes, and their places [R] in it."""
    if latest := _LATEST.get(sums.terminal):
        places, outlook = latest
        if (places[rows] >= 0).all():
            return outlook, places[rows]
    parts = [sums.outlook(rows[some]) for some in blocks(len(rows), sums.width, _BLOCK_NUMBERS)]
    outlook = parts[0] if len(parts) == 1 else _Outlook(*map(_joined, zip(*parts, strict=True)))
    places = rows.new_full((sums.posteriors.count,), -1)
    places[rows] = torch.arange(len(rows), device=rows.device)
    _LATEST[sums.terminal] = places, outlook
    return outlook, places[rows]


def _joined(parts: tuple[Any, ...]) -> Any:
    """One field of several blocks of episodes. A block that kept fewer readings gets more, of probability 0."""
    if parts[0] is None:
        return None
    if parts[0].dim() < 3:
        return torch.cat(parts)
    longest = max(part.shape[-1] for part in parts)
    return torch.cat([torch.nn.functional.pad(part, (0, longest - part.shape[-1])) for part in parts])


class _Sums(ABC):
    """The sums over a belief's nodes that give an outlook."""

    def __init__(self, table: LikelihoodTable, terminal: TerminalValue, posteriors: BeliefState) -> None:
        self.table, self.terminal, self.posteriors = table, terminal, posteriors
        sizes = [factor.chances.shape[1] for factor in table.factors]
        self._readings = len(table.grid) * math.prod(
            sizes if len(sizes) == 1 else (min(each, _USUAL_READINGS) for each in sizes)
        )

    @property
    @abstractmethod
    def width(self) -> int:
        """About the most numbers that one episode needs at a time."""

    @property
    def kept(self) -> int:
        """About the size of one episode's outlook."""
        return len(self.table.grid) if self.terminal.tabulator is None else self._readings * self._column_count

    @property
    @abstractmethod
    def _column_count(self) -> int:
        """One for the weights, and one for each of the goal's functions."""

    @abstractmethod
    def is_feasible(self) -> bool:
        """Whether the goal can be valued from the table, and more quickly than by the general estimator."""

    @abstractmethod
    def outlook(self, rows: Tensor) -> _Outlook: ...

    def _valued(self, valuation: Valuation, chances: Tensor, moves: Tensor, marked: Tensor) -> _Outlook:
        """From the readings' probabilities [R, C, K] and the moves [R, C, F, K] that they would bring."""
        improvement = self.terminal.improvement(valuation.start, moves.mT)
        return _Outlook((chances * improvement).sum(-1), marked, valuation.start, chances, moves)


def _columns(weights: Tensor, functions: Tensor) -> Tensor:
    """The weights [..., M], and their products with the deviations of functions [..., F, M], as [..., 1 + F, M]."""
    weights = weights[..., None, :]
    columns = weights.new_empty(*weights.shape[:-2], 1 + functions.shape[-2], weights.shape[-1])
    columns[..., :1, :] = weights
    torch.sub(functions, (weights @ functions.mT).mT, out=columns[..., 1:, :]).mul_(weights)
    return columns


def _preposterior(sums: Tensor) -> tuple[Tensor, Tensor]:
    """The readings' probabilities [R, C, K] and the moves [R, C, F, K], from the columns' sums [R, C, 1 + F, K]."""
    chances = sums[:, :, 0]
    return chances / chances.sum(-1, keepdim=True), sums[:, :, 1:] / chances[:, :, None].clamp(min=TINY)


def _likely(predictive: Tensor) -> tuple[Tensor, Tensor]:
    """The indices [R, C, k] of the readings that are not rare, and 0 for those that only fill up a shorter list."""
    chances, index = predictive.topk(int((predictive > _RARE).sum(-1).max()))
    return index, (chances > _RARE).to(predictive)


class _ProductSums(_Sums):
    """On a product grid. Several factors are contracted with it one after the other, each along its own axes."""

    posteriors: GridBeliefState

    @functools.cached_property
    def _values(self) -> Tensor | None:
        """The goal's functions at the nodes, [1, F, M]."""
        if self.terminal.tabulator is None:
            return None
        return tabulated(tuple(self.posteriors.axes), self.terminal.tabulator, True).to(self.table.factors[0].chances)

    @property
    def _column_count(self) -> int:
        return 1 if self._values is None else 1 + self._values.shape[1]

    @property
    def _groups(self) -> int:
        """The nodes of the parameters of interest, if information is wanted about them alone."""
        space = self.posteriors.model.parameters
        return (
            math.prod(self.posteriors.shape[: space.interest_size])
            if space.has_nuisance and self._values is None
            else 1
        )

    @property
    def width(self) -> int:
        return self._column_count * max(math.prod(self.posteriors.shape), self._readings * self._groups)

    def is_feasible(self) -> bool:
        entries = sum(factor.chances.numel() for factor in self.table.factors)
        numbers = self._readings * self._column_count * self._groups
        return numbers <= _MOST_NUMBERS and entries * self._column_count <= _MOST_PRODUCTS

    def outlook(self, rows: Tensor) -> _Outlook:
        factors, weights = self.table.factors, torch.threshold_(self.posteriors.weights(rows).float(), _LEAST_WEIGHT, 0)
        marginals = [self._arranged(weights, [factor]) for factor in factors]
        pairs = list(zip(factors, marginals, strict=True))
        marked = torch.stack([marginal @ factor.marked[0] for factor, marginal in pairs]).sum(0)
        if self._values is not None:
            valuation = self.terminal.valuation(rows, self._values.expand(len(rows), -1, -1), weights, own_means=False)
            sums = self._contracted(_columns(weights, valuation.functions), marginals)
            return self._valued(valuation, *_preposterior(sums), marked)
        if self._groups > 1:
            return _Outlook(self._information_of_interest(weights), marked)
        noise = torch.stack([marginal @ factor.entropy.T for factor, marginal in pairs]).sum(0)
        return _Outlook(entropy_of(self._contracted(weights[:, None], marginals)[:, :, 0], -1) - noise, marked)

    def _arranged(self, columns: Tensor, factors: list[Factor]) -> Tensor:
        """Columns [..., nodes] summed over the axes that the factors do not cross, and with the rest in their order."""
        shape, kept = self.posteriors.shape, [axis for factor in factors for axis in factor.axes.tolist()]
        cube = columns.reshape(-1, *shape)
        if others := [1 + axis for axis in range(len(shape)) if axis not in kept]:
            cube = cube.sum(others)
        return cube.permute(0, *(1 + sorted(kept).index(axis) for axis in kept)).reshape(*columns.shape[:-1], -1)

    def _contracted(self, columns: Tensor, marginals: list[Tensor]) -> Tensor:
        """The sums [R, C, F, K] over the nodes of the readings' probabilities times columns [R, F, nodes]."""
        factors, (count, functions, _) = self.table.factors, columns.shape
        columns = self._arranged(columns, factors)
        if len(factors) == 1:
            chances = factors[0].chances
            return (columns @ chances.flatten(0, 1).T).unflatten(2, chances.shape[:2]).transpose(1, 2)
        designs = torch.arange(len(self.table.grid), device=columns.device)[:, None]
        sums = columns.view(count, 1, -1)
        for factor, marginal in zip(reversed(factors), reversed(marginals), strict=True):
            index, kept = _likely((marginal @ factor.chances.flatten(0, 1).T).unflatten(1, factor.chances.shape[:2]))
            chances = factor.chances[designs, index].mul_(kept[..., None])
            sums = (chances @ sums.unflatten(2, (-1, chances.shape[-1])).mT).flatten(2)
        return sums.unflatten(2, (-1, functions)).mT.contiguous()

    def _information_of_interest(self, weights: Tensor) -> Tensor:
        """The mutual information [R, C] between the reading and the first axes, which are those of interest."""
        chances, weights = self.table.factors[0].chances, weights.unflatten(1, (self._groups, -1)).transpose(0, 1)
        by_group = chances.flatten(0, 1).unflatten(1, (self._groups, -1)).permute(1, 2, 0)
        joint = (weights @ by_group).unflatten(2, chances.shape[:2])
        given_group = joint / weights.sum(2).clamp(min=TINY)[..., None, None]
        return entropy_of(joint.sum(0), -1) + given_group.clamp_(min=TINY).log_().mul_(joint).sum((0, 3))


class _Terms(NamedTuple):
    """Functions that are sums of terms with one parameter each."""

    constant: Tensor  # [F]
    terms: Tensor  # at each axis's nodes, [D, F, M]


@functools.lru_cache(maxsize=8)
def _additive_terms(axes: tuple[Axis, ...], tabulator: Tabulator) -> _Terms | None:
    """None if the functions are no such sums."""
    origin = torch.stack([axis.centres[axis.log_prior.argmax()] for axis in axes])
    constant, terms = tabulator(origin[None, None])[0], []
    for index, axis in enumerate(axes):
        points = origin.repeat(len(axis.centres), 1)
        points[:, index] = axis.centres
        terms.append(tabulator(points[None])[0] - constant)
    random = generator("additivity")
    picks = [torch.randint(len(axis.centres), (_ADDITIVITY_CHECKS,), generator=random) for axis in axes]
    values = tabulator(torch.stack([axis.centres[pick] for axis, pick in zip(axes, picks, strict=True)], 1)[None])[0]
    error = constant + sum(term[:, pick] for term, pick in zip(terms, picks, strict=True)) - values
    if not (error.abs().amax(1) <= _ADDITIVITY_TOLERANCE * (values.amax(1) - values.amin(1))).all():
        return None
    return _Terms(constant[:, 0], padded([term[None] for term in terms])[0])


class _IndependentSums(_Sums):
    """For independent parameters. A factor informs one of them, so it needs only that one's marginal.

    That holds for a goal that values means only if its functions are sums of terms with one parameter each.
    """

    posteriors: IndependentBeliefState

    @functools.cached_property
    def _terms(self) -> _Terms | None:
        return self.terminal.tabulator and _additive_terms(tuple(self.posteriors.axes), self.terminal.tabulator)

    @property
    def width(self) -> int:
        nodes = max(len(self.table.grid), len(self.posteriors.shape)) * max(self.posteriors.shape)
        return max(nodes, self._readings) * self._column_count

    @property
    def _column_count(self) -> int:
        return 1 + len(self._terms.constant) if self._terms else 1

    def is_feasible(self) -> bool:
        if self.terminal.tabulator is None:
            return True
        if self._terms is None or self.width > _MOST_NUMBERS:
            return False
        # The square of a sum over two parameters is no such sum, which matters if one experiment informs both.
        parameters_in_each = (self._terms.terms != 0).any(2).sum(0)
        return not (self.terminal.needs_levels and len(self.table.factors) > 1 and (parameters_in_each > 1).any())

    def outlook(self, rows: Tensor) -> _Outlook:
        factors, parameters = self.table.factors, self.posteriors.model.parameters
        marginals = padded([self.posteriors.marginal(each)[1][rows].float() for each in parameters.parameters])
        torch.threshold_(marginals, _LEAST_WEIGHT, 0)
        weights = [marginals[:, factor.axes] for factor in factors]
        pairs = list(zip(factors, weights, strict=True))
        marked = torch.stack([(own * factor.marked).sum(2).amax(1) for factor, own in pairs]).sum(0)
        if self._terms is None:
            gains = []
            for factor, own in pairs:
                gain = entropy_of(_by_design(own[:, :, None], factor)[:, :, 0], -1) - (own * factor.entropy).sum(2)
                gains.append(gain * (factor.axes < parameters.interest_size))
            return _Outlook(torch.stack(gains).sum(0), marked)

        valuation, functions = self._valuation(self._terms, rows, marginals)
        parts = [_preposterior(_by_design(_columns(own, functions[:, factor.axes]), factor)) for factor, own in pairs]
        return self._valued(valuation, *functools.reduce(_together, parts), marked)

    def _valuation(self, terms: _Terms, rows: Tensor, marginals: Tensor) -> tuple[Valuation, Tensor]:
        """The valuation, and its functions [R, D, F, M] along each axis with the other terms at their means.

        Two points, one sd to either side, give the valuation the exact means and variances. The others have no weight.
        """
        values, weights = terms.terms.to(marginals), marginals[:, :, None]
        means = torch.einsum("rdm,dfm->rdf", marginals, values)
        deviations = values - means[..., None]
        mean = (terms.constant.to(means) + means.sum(1))[..., None]
        sd = (deviations.square() * weights).sum((1, 3)).sqrt()[..., None]
        points = torch.cat([-sd, sd, deviations.transpose(1, 2).flatten(2)], 2).add_(mean)
        halves = torch.zeros_like(points[:, 0])
        halves[:, :2] = 0.5
        valuation = self.terminal.valuation(rows, points, halves, own_means=False)
        return valuation, valuation.functions[..., 2:].unflatten(2, marginals.shape[1:]).transpose(1, 2)


def _by_design(columns: Tensor, factor: Factor) -> Tensor:
    """The sums [R, C, F, K] of the readings' probabilities times each design's own columns [R, C, F, M]."""
    sums = columns.transpose(0, 1).flatten(1, 2) @ factor.chances.mT
    return sums.unflatten(1, (len(columns), -1)).transpose(0, 1)


def _together(first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    """The probabilities and moves of independent readings in combination, without the rare ones."""
    kept = []
    for chances, moves in first, second:
        index, is_kept = _likely(chances)
        kept.append((chances.gather(-1, index) * is_kept, moves.take_along_dim(index[:, :, None], -1)))
    (chances, moves), (other_chances, other_moves) = kept
    joint = (chances[..., None] * other_chances[..., None, :]).flatten(-2)
    return joint, (moves[..., None] + other_moves[..., None, :]).flatten(-2)
