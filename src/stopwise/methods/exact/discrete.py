"""Lists the states of a study with discrete outcomes and finitely many designs, one stage after the other.

A state is a posterior for each independent factor, and a context: the physical state, the options that are used up,
and the designs whose readings are pending. States are merged by a 64-bit key, which is a sum of hashes of those parts.
Exchangeable arms share their hashes, so that states which differ only in the arms' order are merged too.
"""

import contextlib
import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError
from stopwise.beliefs.base import blocks
from stopwise.methods.exact.induction import Stage
from stopwise.methods.exact.memory import Memory
from stopwise.methods.exact.posteriors import (
    Array,
    Factor,
    Indices,
    Layer,
    Nodes,
    Posteriors,
    Root,
    distinct,
    independent_columns,
    tied,
    with_pending,
)
from stopwise.methods.exact.symmetry import exchangeable_arms, ignores_order
from stopwise.model.history import History
from stopwise.model.model import Model, predict_without_state
from stopwise.model.problem import Values
from stopwise.process.lattice import (
    NEGLIGIBLE,
    NotListable,
    keys_with_pending,
    listed_readings,
    mixed,
    row_keys,
    state_keys,
)
from stopwise.process.state import DecisionProblem

_MOST_DESIGNS = 4096
_DESIGNS_PER_TRIAL = 8  # that one stage of random experiments is sure to try
_MOST_LEFT_OUT = 1e-5  # the probability of readings that are not listed
_FEW_TERMS = 64  # With more terms of the likelihood than this, their counts are a sparse matrix.
_BLOCK_NUMBERS = 2**21
# Bytes, with the values that an induction keeps: for an option, an action, a context's experiment and a reading's edge.
_OPTION_BYTES, _ACTION_BYTES, _EXPERIMENT_BYTES, _EDGE_BYTES = 24, 16, 32, 12
_PASSING_EDGE_BYTES = 64  # while the states that a stage's edges lead to are being merged


class _Tied(Exception):
    """A reading depends on several of the factors, at these places."""

    def __init__(self, places: list[int]) -> None:
        self.places = places


class _Readings(NamedTuple):
    """Some possible results of experiments at one stage. The tensors broadcast with each other."""

    designs: Tensor
    physical: Tensor
    observations: Tensor
    stage: int

    def log_likelihoods(self, model: Model, theta: Values) -> Tensor:
        """[E, R, M] for tensors [E or 1, R or 1, ...] and parameters [1, M, ...]."""
        theta = {name: value[None] for name, value in theta.items()}
        outcomes = model.predict(theta, self.designs[:, :, None], self.physical[:, :, None], self.stage)
        density = model.log_density(outcomes, self.observations[:, :, None].to(model.dtype)).double()
        points = next(iter(theta.values())).shape[2]
        return density.expand(len(self.designs), self.observations.shape[1], points)


class _Numbering:
    """Gives each new key the next number."""

    def __init__(self) -> None:
        self._keys, self._numbers = np.zeros(0, np.uint64), np.zeros(0, np.int32)

    def __len__(self) -> int:
        return len(self._keys)

    def __call__(self, keys: np.ndarray) -> tuple[Indices, Indices]:
        """The keys' numbers, and one place of each key that is new, in the order of their numbers."""
        first, kinds = distinct(keys)
        places = np.searchsorted(self._keys, keys[first])
        is_new = np.append(self._keys, np.uint64(0))[places] != keys[first]
        is_new |= places == len(self)
        numbers = np.append(self._numbers, np.int32(0))[places]
        numbers[is_new] = len(self) + np.arange(is_new.sum())
        self._keys = np.insert(self._keys, places[is_new], keys[first[is_new]])
        self._numbers = np.insert(self._numbers, places[is_new], numbers[is_new])
        return numbers[kinds], first[is_new]


class CountedFactor(Factor):
    """A factor whose log likelihood is a sum of terms, one for each distinct reading of each distinct experiment.

    Each posterior records the one that it was first reached from, and by which term.
    """

    def __init__(self, model: Model, root: Root, columns: list[int]) -> None:
        super().__init__(model, root, columns)
        self._theta = model.values(self.signatures.points[None])
        self._terms, self._posteriors = _Numbering(), _Numbering()
        self._signatures, _ = self.signatures.of(torch.zeros(1, len(self.signatures.points)))
        self._posteriors(self.signatures.keys(self._signatures))
        self._parents, self._last_terms = np.zeros((2, 1), np.int32)
        self._term_signatures, self._term_levels = self._signatures[:0], self._signatures[:0, 0]
        self._examples: list[_Readings] = []  # of the terms, in their order
        self._term_tables: dict[Nodes, Tensor] = {}

    def __len__(self) -> int:
        return len(self._posteriors)

    @property
    def size_in_bytes(self) -> int:
        return len(self) * (8 * self._signatures.shape[1] + 32)

    def terms(self, readings: _Readings) -> tuple[Indices, Array]:
        """Each reading's term, or -1 if it is impossible, and the constant of its log likelihood, [R, E] each."""
        values = readings.log_likelihoods(self.model, self._theta)
        if not float(values.exp().sum(1).mean(1).min()) > 1 - _MOST_LEFT_OUT:
            raise NotListable(f"the probabilities of the listed readings do not add up to 1 at stage {readings.stage}")
        experiment, reading = (values.amax(2) > NEGLIGIBLE).nonzero().unbind(1)
        signatures, levels = self.signatures.of(values[experiment, reading])
        numbers, new = self._terms(self.signatures.keys(signatures))
        if len(new):
            designs, physical = (each[experiment[new]] for each in readings[:2])
            self._examples.append(
                _Readings(designs, physical, readings.observations[0, reading[new], None], readings.stage)
            )
            self._term_signatures = torch.cat([self._term_signatures, signatures[new]])
            self._term_levels = torch.cat([self._term_levels, levels[new]])
        terms, constants = np.full(values.shape[1::-1], -1, np.int32), np.zeros(values.shape[1::-1])
        terms[reading.numpy(), experiment.numpy()], constants[reading.numpy(), experiment.numpy()] = numbers, levels
        return terms, constants

    def after(self, numbers: Indices, terms: Indices) -> tuple[Indices, Array]:
        """The posteriors [R, U] that terms [R, U] lead to from these [U], or -1, and the constants taken from them."""
        sums = self._signatures[numbers] + self._term_signatures[terms]
        signatures, constants = self.signatures.normalised(sums.flatten(0, 1))
        possible = np.flatnonzero((terms.ravel() >= 0) & constants.isfinite().numpy())
        found = np.full(terms.size, -1, np.int32)
        found[possible], new = self._posteriors(self.signatures.keys(signatures[possible]))
        new = possible[new]
        self._signatures = torch.cat([self._signatures, signatures[new]])
        self._parents = np.append(self._parents, numbers[new % len(numbers)])
        self._last_terms = np.append(self._last_terms, terms.ravel()[new])
        return found.reshape(terms.shape), constants.numpy().reshape(terms.shape)

    def log_likelihoods(self, numbers: Indices, nodes: Nodes) -> Tensor:
        if self.signatures.is_complete:
            return self._signatures[numbers]
        if nodes not in self._term_tables:
            parts = [each.log_likelihoods(self.model, nodes.theta)[:, 0] for each in self._examples]
            table = torch.cat([nodes.log_prior.new_zeros(0, len(nodes.points)), *parts])
            self._term_tables[nodes] = table - self._term_levels[:, None]
        counts, table = self._counts[numbers], self._term_tables[nodes]
        if len(table) <= _FEW_TERMS:
            return torch.from_numpy(counts.toarray()) @ table
        return torch.from_numpy(counts @ table.numpy())

    @functools.cached_property
    def _counts(self) -> scipy.sparse.csr_matrix:
        """How often each posterior has each term, by doubling the number of ancestors that are summed."""
        ones, rows, ancestors = np.ones(len(self) - 1), np.arange(1, len(self)), self._parents
        counts = scipy.sparse.csr_matrix((ones, (rows, self._last_terms[1:])), (len(self), len(self._terms)))
        while ancestors.any():
            counts, ancestors = counts + counts[ancestors], ancestors[ancestors]
        return counts


@dataclass
class Draw:
    """The arrival of one reading, with R possible values, in each of S states.

    Until `Lattice.weigh` has run, `probabilities` holds the constants that were taken from the log likelihoods.
    """

    children: Indices  # the next state, or -1 for an impossible reading, [R, S]
    probabilities: Array  # [R, S]
    posteriors: Indices  # of the next states, [S', F]

    def expect(self, values: Array) -> Array:
        return np.einsum("rs,rs->s", self.probabilities, values[self.children])

    def spread(self, masses: Array) -> Array:
        flows = (self.probabilities * masses).ravel()
        return np.bincount(self.children.ravel() + 1, flows, len(self.posteriors) + 1)[1:].astype(float, copy=False)


class _States(NamedTuple):
    """S states in C contexts."""

    posteriors: Indices  # [S, F]
    context: Indices  # [S]
    settled: History  # an example of each context's experiments whose readings have come
    pending: Tensor  # the designs of the others, in double precision, [C, p, d]
    least_design: Indices  # the first that may be started, where the order within a batch is immaterial, [C]


class Lattice:
    """All the states that can follow from a root.

    Attributes:
        readings: the possible readings, [R, n].
        arm_actions: if the designs are exchangeable arms, the final action that picks each, or none. Otherwise None.
        successors: with such arms, the posterior that each reading of an arm leads to, [R, posteriors].
    """

    def __init__(self, decision_problem: DecisionProblem, root: Root, gigabytes: float) -> None:
        self._decision_problem, self._root, self._model = decision_problem, root, decision_problem.model.precise()
        space = self._model.designs
        if space.count > _MOST_DESIGNS:
            how = "is an Interval, not a Choice" if math.isinf(space.count) else f"has over {_MOST_DESIGNS:,} values"
            raise NotListable(f"the design {how}")
        self._designs, self._is_stateless = space.every(torch.float64), _is_stateless(self._model)
        is_uniform = self._is_stateless and not self._model.has_constraints  # Then every stage has the same readings.
        stages = 2 + len(self._designs) // _DESIGNS_PER_TRIAL if is_uniform else decision_problem.horizon
        self.readings = listed_readings(self._model, stages)
        self._sorts_batches = self._is_stateless and ignores_order(decision_problem, self._model)
        groups = independent_columns(self._model, root)
        self.arm_actions = None
        if self._is_stateless and not root.stage:
            self.arm_actions = exchangeable_arms(decision_problem, self._model, groups, self.readings)
        while True:
            try:
                self._list(groups, gigabytes)
                break
            except _Tied as tie:
                groups = tied(groups, tie.places)
        self._weigh()

    def _list(self, groups: list[list[int]], gigabytes: float) -> None:
        decision_problem, root = self._decision_problem, self._root
        factors = [CountedFactor(self._model, root, columns) for columns in groups]
        self.posteriors = Posteriors(list(factors), is_shared=self.arm_actions is not None)
        self._tables = factors[:1] if self.arm_actions is not None else factors
        self._dependence = self.posteriors.dependence
        self._known_experiments: dict[np.uint64, tuple[int, Indices, Array]] = {}
        may_end = self._model.has_constraints or any(each.signatures.is_complete for each in factors)
        self._memory = Memory(gigabytes, root.stage, decision_problem.horizon, decision_problem.timing.batch, may_end)
        self._draws: list[Draw] = []
        self.stages: list[Stage] = []
        zero = np.zeros(1, np.int32)
        states: _States | None = _States(
            np.zeros((1, len(groups)), np.int32), zero, root.history, root.pending[None].double(), zero
        )
        while states:
            states = self._add_stage(states)
            self._memory.end_stage()
        if self.arm_actions is not None:
            (table,), (_, terms, _) = self._tables, self._experiments(self._designs[:1], root.history)
            self.successors, _ = table.after(np.arange(len(table)), terms.repeat(len(table), 1))

    def _add_stage(self, states: _States) -> _States | None:
        """List the stage of these states, and return those of the next one, if there are any."""
        model, count = self._decision_problem.model, len(states.context)
        layer = Layer(states.posteriors, states.context, with_pending(model, states.settled, states.pending))
        final, remaining = self._received(states, states.pending.shape[1])
        actions = len(getattr(self._decision_problem.objective, "actions", "."))
        size = count * (1 + len(self._designs)) * _OPTION_BYTES + len(final.context) * actions * _ACTION_BYTES
        self._memory.add(size + len(layer.history) * layer.history.stage * _EXPERIMENT_BYTES, count)

        allowed = np.arange(len(self._designs))[:, None] >= states.least_design
        if layer.history.stage == self._decision_problem.horizon:
            allowed = allowed[:0]
        elif model.has_constraints:
            constraints, designs = model.constraints(layer.history), self._designs.to(model.dtype)
            allowed &= constraints.permit(designs.expand(len(layer.history), -1, -1), constraints.rows).numpy().T
        starts: Indices = np.zeros((0, count), np.int32)
        later, arrivals = None, list[Draw]()
        if allowed.any():
            starts, started = self._started(states, allowed)
            later, arrivals = self._received(
                started, self._decision_problem.timing.readings_by(started.pending.shape[1])
            )
        last = Layer(final.posteriors, final.context, final.settled)
        self.stages.append(Stage(layer, starts, arrivals, remaining, last))
        return later

    def _started(self, states: _States, allowed: np.ndarray) -> tuple[Indices, _States]:
        """Each state with each design that its context allows [D, C] pending, and their places [D, S]."""
        permitted = allowed[:, states.context]
        self._memory.require(
            permitted.sum() * (len(self.readings) * _PASSING_EDGE_BYTES + 8 * states.posteriors.shape[1])
        )
        design, context = allowed.nonzero()
        pending = torch.cat([states.pending[context], self._designs[design, None]], 1)
        is_amid_batch = self._sorts_batches and pending.shape[1] % self._decision_problem.timing.batch
        started = _States(
            states.posteriors[permitted.nonzero()[1]],
            _places(allowed)[:, states.context][permitted],
            states.settled.rows(torch.from_numpy(context)),
            pending,
            design if is_amid_batch else np.zeros_like(design),
        )
        return _places(permitted), started

    def _received(self, states: _States, count: int) -> tuple[_States, list[Draw]]:
        """The states once the oldest `count` pending readings have come."""
        draws = []
        for _ in range(count):
            self._memory.require(len(states.context) * len(self.readings) * _PASSING_EDGE_BYTES)
            before = sum(each.size_in_bytes for each in self._tables)
            states, draw = self._draw(states)
            grown = sum(each.size_in_bytes for each in self._tables) - before
            self._memory.add(draw.children.size * _EDGE_BYTES + draw.posteriors.nbytes + states.context.nbytes + grown)
            draws.append(draw)
        self._draws += draws
        return states, draws

    def _draw(self, states: _States) -> tuple[_States, Draw]:
        factors, terms, levels = self._experiments(states.pending[:, 0], states.settled)
        factor, everyone = factors[states.context], np.arange(len(states.context))
        before = states.posteriors[everyone, factor]
        after, constants = self._updated(states.context, factor, before, terms, levels)
        contexts, later = self._contexts_after(states, (terms >= 0))

        # A child's key is its parent's, with the hashes of the changed factor and of the context replaced.
        is_shared, most = self.arm_actions is not None, max(map(len, self._tables))
        hashes = np.stack([mixed(np.arange(most), salt) for salt in range(len(self._tables))])
        own = np.zeros_like(factor) if is_shared else factor
        keys = hashes[own, after] - hashes[own, before]
        keys += sum(hashes[0 if is_shared else place][each] for place, each in enumerate(states.posteriors.T))
        if len(later.settled) > 1:
            keys += mixed(contexts, -1)[:, states.context]
        possible = np.flatnonzero(after.ravel() >= 0)
        first, kinds = distinct(keys.ravel()[possible])
        children = np.full(after.shape, -1, np.int32)
        children.ravel()[possible] = kinds

        reading, parent = np.divmod(possible[first], len(everyone))
        posteriors = states.posteriors[parent]
        posteriors[np.arange(len(parent)), factor[parent]] = after[reading, parent]
        if is_shared:
            posteriors.sort(1)
        context = contexts[reading, states.context[parent]]
        examples, context = distinct(used := context, len(later.settled))
        return _in_contexts(later, used[examples], posteriors, context), Draw(children, constants, posteriors)

    def _updated(
        self, context: Indices, factor: Indices, before: Indices, terms: Indices, levels: Array
    ) -> tuple[Indices, Array]:
        """The informed factor's posterior after each reading [R, S], and the constants of the log likelihoods."""
        _, experiment = distinct(row_keys(np.concatenate([terms, levels.view(np.int64)]).T))
        after, constants = np.empty((len(terms), len(context)), np.int32), np.empty((len(terms), len(context)))
        for place, table in enumerate(self._tables):
            rows = np.flatnonzero(factor == place) if len(self._tables) > 1 else slice(None)
            if len(own := context[rows]):
                codes = experiment[own].astype(np.int64) * len(table) + before[rows]
                first, kinds = distinct(codes, len(experiment) * len(table))
                found, taken = table.after(before[rows][first], terms[:, own[first]])
                after[:, rows], constants[:, rows] = found[:, kinds], (taken + levels[:, own[first]])[:, kinds]
        return after, constants

    def _experiments(self, designs: Tensor, settled: History) -> tuple[Indices, Indices, Array]:
        """For the next experiment [C, d] of each history: the factor that it informs [C], and its `terms` [R, C]."""
        physical = settled.physical[:, -1].to(self._model.dtype)
        given = designs if self._is_stateless else torch.cat([designs, physical], 1)
        keys = row_keys(given.contiguous().numpy().view(np.int64))
        first, kinds = distinct(keys)
        known = self._known_experiments if self._is_stateless else {}
        new = torch.tensor([place for place in first if keys[place] not in known], dtype=torch.long)
        for rows in blocks(len(new), len(self.readings) * self._dependence.size, _BLOCK_NUMBERS):
            some = new[rows]
            readings = _Readings(
                designs[some, None].to(self._model.dtype), physical[some, None], self.readings[None], settled.stage
            )
            known.update(zip(keys[some.numpy()], self._terms_of(readings), strict=True))
        factors, terms, levels = (np.stack(each, -1) for each in zip(*(known[key] for key in keys[first]), strict=True))
        return factors[kinds], terms[:, kinds], levels[:, kinds]

    def _terms_of(self, readings: _Readings) -> list[tuple[int, Indices, Array]]:
        depends = self._dependence.of(lambda theta: readings.log_likelihoods(self._model, theta)).any(1)
        if (several := depends.sum(1) > 1).any():
            raise _Tied(depends[several][0].nonzero()[:, 0].tolist())
        factors, found = depends.long().argmax(1).tolist(), []
        for place, factor in enumerate(factors):
            one = readings._replace(designs=readings.designs[place, None], physical=readings.physical[place, None])
            if self.arm_actions is not None:  # Every arm has the terms of the first.
                one = one._replace(designs=self._designs[:1, None].to(one.designs))
            terms, levels = self._tables[factor % len(self._tables)].terms(one)
            found.append((factor, terms[:, 0], levels[:, 0]))
        return found

    def _contexts_after(self, states: _States, possible: np.ndarray) -> tuple[Indices, _States]:
        """The context [R, C] after each possible reading [R, C], and those contexts, with no states in them yet."""
        model = self._decision_problem.model
        if model.remembers:
            reading, context = map(torch.from_numpy, possible.nonzero())
        else:
            reading, context = torch.from_numpy(possible.argmax(0)), torch.arange(len(states.settled))
        designs, observations = states.pending[context, 0].to(model.dtype), self.readings[reading].to(model.dtype)
        settled, pending = (
            model.extend(states.settled.rows(context), designs, observations),
            states.pending[context, 1:],
        )
        first, kinds = distinct(keys_with_pending(state_keys(model, settled), pending))
        contexts = kinds[_places(possible)] if model.remembers else np.broadcast_to(kinds, possible.shape)
        later = _States(kinds[:0], kinds[:0], settled, pending, states.least_design[context.numpy()])
        return contexts, _in_contexts(later, first, kinds[:0], kinds[:0])

    def _weigh(self) -> None:
        """A reading's predictive probability is the ratio of the evidence after it to that before."""
        evidences = [table.log_evidences for table in self.posteriors.tables]
        for draw in self._draws:
            logs = draw.probabilities
            logs += self.posteriors.total(evidences, draw.posteriors)[draw.children]
            logs[draw.children < 0] = -np.inf
            logs -= logs.max(0)
            np.exp(logs, out=logs)
            logs /= logs.sum(0)


def _in_contexts(states: _States, kept: Indices, posteriors: Indices, context: Indices) -> _States:
    """Other states, in some of the contexts of these."""
    rows = torch.from_numpy(kept).long()
    return _States(posteriors, context, states.settled.rows(rows), states.pending[rows], states.least_design[kept])


def _places(mask: np.ndarray) -> Indices:
    """Each true entry's place among the true ones, and -1 for the others."""
    return np.where(mask, np.cumsum(mask, dtype=np.int32).reshape(mask.shape) - 1, np.int32(-1))


def _is_stateless(model: Model) -> bool:
    """Whether the likelihood reads neither the stage nor the physical state."""
    theta = model.values(torch.zeros(1, model.parameters.size, dtype=torch.float64))
    with contextlib.suppress(StopwiseError):
        predict_without_state(model, theta, model.designs.every(model.dtype)[:1])
        return True
    return False
