"""A policy for discrete outcomes as a graph of all the studies that it can run.

A node is a moment at which a reading has just come. It lists the experiments that the policy then starts, and has an
edge for each value of the next reading to come. With a batch or a delay, that reading belongs to an experiment that was
started earlier. A node with no reading left to come ends the study, and has the final action.

The graph is found by asking the policy itself, as a campaign would. Histories with the same posterior and state share a
node only while the policy decides alike on them, which is checked on several orders of their readings. If it does not,
or if it reads more of a history than the posterior, each history gets a node of its own. A policy that fails the check
lets rounding break its ties, and rounding depends on the size of a batch, so it is then asked one history at a time.
"""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError, listed
from stopwise._utils.randomness import generator
from stopwise.beliefs.base import blocks
from stopwise.beliefs.particles import Particles
from stopwise.goals.decision import DecisionValue
from stopwise.model.history import History
from stopwise.model.outcomes.densities import IMPOSSIBLE
from stopwise.policy.controller import Controller
from stopwise.policy.networks import PaddedHistory
from stopwise.process.fantasies import MOST_FANTASIES
from stopwise.process.lattice import NEGLIGIBLE, HistoryKeys, NotListable, keys_with_pending, listed_readings
from stopwise.process.risk import sample_width
from stopwise.process.state import DecisionProblem, Experiment, State, receive, start

NO_EDGE = NO_ACTION = -1

# The most nodes. An exact policy only looks its decisions up, and unmerged histories have the slowest beliefs.
_MOST_EXACT, _MOST_MERGED, _MOST_UNMERGED = 2_000_000, 200_000, 50_000
_MOST_NUMBERS = 2**27  # in the belief states that are held at once, when histories are merged
_BLOCK_NUMBERS = 2**22  # the same for one call of the policy, and for a block of unmerged histories

# The orders of a node's readings that are compared: the most, while a stage has no more histories than this in all.
_FEWEST_ORDERS, _MOST_ORDERS, _COMPARED_HISTORIES = 2, 16, 1024
_ASKED_ALONE = 64  # So many of the first nodes are decided again by themselves, as a campaign decides.
_PENDING_FACTOR = 8  # A decision with pending readings is far slower, so that budget and the most nodes are divided.

# The size of a tree is estimated from this many histories at each stage, and from few once it is surely too large.
_SAMPLED, _FEW_SAMPLED = 64, 8
_BEYOND_COUNTING = 1e15

_Progress = Callable[[int], object]


class TooLargeError(StopwiseError):
    """A policy's rule has too many nodes to list."""


class Nodes(NamedTuple):
    """K nodes with the same numbers of readings and of experiments started.

    Attributes:
        readings: how many readings have come.
        started: the designs of the experiments that are started here, [K, c, d].
        stops: whether the policy says here that nothing more is started after those.
        pending: the designs whose readings are then awaited, oldest first, [K, p, d]. With none, the study ends.
        physical: the physical variables before the oldest of those, [K, s].
        edges: the node that each possible reading leads to, or NO_EDGE, [K, V].
        action: where the study ends, the final action's place in `payoffs`, or NO_ACTION, [K].
        history: where the study ends, one history that leads to each node.
    """

    ids: Tensor
    readings: int
    started: Tensor
    stops: bool
    pending: Tensor
    physical: Tensor
    edges: Tensor
    action: Tensor
    history: History | None


@dataclass
class Graph:
    """The nodes are numbered from 0, where a study starts. Every edge leads to a later entry of `groups`.

    Attributes:
        readings: every possible reading, [V, n].
    """

    readings: Tensor
    groups: list[Nodes] = field(default_factory=list)
    size: int = 1


@torch.no_grad()
def decision_graph(controller: Controller, on_nodes: _Progress = lambda count: None) -> Graph:
    """The policy's graph. It raises `NotListable` or `TooLargeError`. `on_nodes` is told of the progress."""
    model = controller.decision_problem.model
    if model.conditions.size:
        raise NotListable(f"each experiment has its own conditions, {listed(model.conditions.names)}")
    readings = listed_readings(model, controller.decision_problem.horizon)
    has_ties = False
    if (cause := order_dependence(controller)) is None:
        try:
            return _MergingWalk(controller, readings, on_nodes).run()
        except _OrderMattersError as error:
            cause, has_ties = str(error), True
    advice = f"No two of its histories can share a node, since {cause}. Use method=exact, or a shorter horizon."
    if (size := _SampledWalk(controller, readings).estimate()) > _MOST_UNMERGED:
        raise TooLargeError(
            f"The rule is too large to list: it has {_rough(size)} nodes, and the limit is {_MOST_UNMERGED:,}. {advice}"
        )
    return _TreeWalk(controller, readings, on_nodes, advice, one_by_one=has_ties).run()


def order_dependence(controller: Controller) -> str | None:
    """Why the policy may tell apart two histories that have the same posterior and state, if it is built to."""
    if is_exact(controller):
        return None
    if isinstance(getattr(controller.designer, "network", None), PaddedHistory):
        return "its networks read the readings in their order"
    if isinstance(controller.decision_problem.belief, Particles):
        return "its particles depend on the order of the readings"
    if controller.decision_problem.model.designs.count == math.inf:
        return "its designs are continuous"
    return None


def is_exact(controller: Controller) -> bool:
    return getattr(controller.designer, "is_exact", False)


def final_action(state: State) -> Tensor:
    """The place in `payoffs` of the action that is taken if the study ends here, or NO_ACTION, [B]."""
    terminal = state.terminal
    return terminal.leader if isinstance(terminal, DecisionValue) else torch.full_like(state.rows, NO_ACTION)


def choices(controller: Controller, state: State, careful: bool = True) -> tuple[Tensor, Tensor]:
    """The designs [B, n, d] that could be started now, and how many of them [B] the policy starts."""
    copies = 1 if state.decision_problem.timing.is_immediate or is_exact(controller) else MOST_FANTASIES
    width = copies * state.decision_problem.belief.width(state.model) + sample_width(state.model)
    parts = blocks(len(state), width, _BLOCK_NUMBERS)
    verdicts = [controller.decide(state.take(state.rows[part]), careful=careful) for part in parts]
    return torch.cat([each.designs for each in verdicts]), torch.cat([each.size for each in verdicts])


class _OrderMattersError(Exception):
    """The policy decides differently on two histories that were to share a node."""


class _Front(NamedTuple):
    """Histories that have just had a reading, and whose nodes are not yet recorded.

    Attributes:
        ids: each history's node, [B]. Those of one node are adjacent.
        is_open: whether the policy may still start experiments.
        weight: how many histories each stands for, in a sample.
    """

    state: State
    ids: Tensor
    is_open: bool = True
    weight: float = 1.0

    def take(self, rows: Tensor) -> "_Front":
        return self._replace(state=self.state.take(rows), ids=self.ids[rows])

    @property
    def firsts(self) -> Tensor:
        """The first row of each node."""
        return torch.cat([self.ids.new_ones(1, dtype=torch.bool), self.ids.diff() != 0]).nonzero()[:, 0]

    def require_agreement(self, decisions: Tensor) -> None:
        """Raise an error unless the histories of each node have the same decisions [B, ...]."""
        differs = (decisions[1:] != decisions[:-1]).reshape(len(decisions) - 1, decisions[0].numel()).any(1)
        if (differs & (self.ids.diff() == 0)).any():
            count = self.state.stage - len(self.state.pending)
            raise _OrderMattersError(
                f"it decides differently on two histories of {count} readings with the same posterior, as when "
                "rounding breaks a tie"
            )


class _Walk:
    """Follows the policy through every reading. A subclass says which histories share a node, and which are kept."""

    careful = True

    def __init__(self, controller: Controller, readings: Tensor, on_nodes: _Progress = lambda count: None) -> None:
        self.controller, self.decision_problem, self.on_nodes = controller, controller.decision_problem, on_nodes
        self.graph = Graph(readings)
        model = self.decision_problem.model
        self.width = self.decision_problem.belief.width(model)
        # A yes or a no is never quite impossible in the model, but an extreme count may be very rare and yet possible.
        self.least_evidence = NEGLIGIBLE if model.yes_no == model.outcome_names else IMPOSSIBLE / 2

    def run(self) -> Graph:
        fronts = [_Front(State(self.decision_problem, 1, self.controller.seed), torch.zeros(1, dtype=torch.long))]
        while fronts:
            arrived = fronts.pop()
            for front in self._after_starting(arrived):
                fronts += self._record(front, arrived)
        return self.graph

    def _after_starting(self, front: _Front) -> Iterator[_Front]:
        """Start all that the policy starts before the next reading. Yields the histories, by how many that is."""
        state = front.state
        if not front.is_open or state.decision_problem.timing.readings_by(state.stage) > _readings(state):
            yield front
            return
        if state.stage == state.horizon:
            yield front._replace(is_open=False)
            return
        designs, sizes = choices(self.controller, state, self.careful)
        self._check(front, designs, sizes)
        for size in sizes.unique().tolist():
            rows = (sizes == size).nonzero()[:, 0]
            state = front.state.take(rows)
            for design in designs[rows, :size].unbind(1):
                state = self._start(state, design)
            is_open = size == designs.shape[1] and state.stage < state.horizon
            yield from self._after_starting(_Front(state, front.ids[rows], is_open, front.weight))

    def _start(self, state: State, design: Tensor) -> State:
        return start(state, Experiment(design)).state

    def _check(self, front: _Front, designs: Tensor, sizes: Tensor) -> None:
        """Raise an error if these choices show that histories cannot share their nodes."""

    def _record(self, front: _Front, arrived: _Front) -> list[_Front]:
        """Add the front's nodes to the graph, and return the histories after the next reading."""
        state, firsts = front.state, front.firsts
        history, readings = state.history.rows(firsts), _readings(state)
        later: list[_Front] = []
        edges = torch.full((len(firsts), len(self.graph.readings)), NO_EDGE)
        action = torch.full_like(firsts, NO_ACTION)
        if state.pending:
            edges, later = self._branch(front)
        else:
            front.require_agreement(actions := final_action(state))
            action = actions[firsts]
        nodes = Nodes(
            ids=front.ids[firsts],
            readings=readings,
            started=history.designs[:, arrived.state.stage :].clone(),
            stops=arrived.is_open and not front.is_open,
            pending=history.designs[:, readings:].clone(),
            physical=history.physical[:, readings].clone(),
            edges=edges,
            action=action,
            history=None if state.pending else history,
        )
        self.graph.groups.append(nodes)
        self.on_nodes(len(firsts))
        return later

    def _branch(self, front: _Front) -> tuple[Tensor, list[_Front]]:
        """The edges of the front's nodes, and the histories that they lead to."""
        state, values, stage = front.state, self.graph.readings, _readings(front.state)
        parents = state.rows.repeat_interleave(len(values))
        before, readings = state.history.rows(parents), values.to(state.model.dtype).repeat(len(state), 1)
        record = state.model.extend(before.until(stage), before.designs[:, stage], readings)
        places, kept = self._group(record, before.designs[:, stage + 1 :])
        ids, later, done = torch.full((int(places.max()) + 1,), NO_EDGE), [], 0
        weight = front.weight * self._share(len(record), len(kept))
        for children in self._receive(state, parents[kept], record.rows(kept)):
            own, done = places[kept[done : done + len(children)]], done + len(children)
            # Readings that no parameter can give, such as more successes than trials, get no edge.
            possible = (children.posteriors.log_evidence > self.least_evidence).nonzero()[:, 0]
            if len(found := own[possible].unique()):
                ids[found] = self.graph.size + torch.arange(len(found))
                self.graph.size += len(found)
                children = children if len(possible) == len(children) else children.take(possible)
                later += self._queued(_Front(children, ids[own[possible]], front.is_open, weight), len(found))
        return ids[places].view(len(state), -1)[front.firsts], later

    def _receive(self, state: State, parents: Tensor, record: History) -> list[State]:
        """The states once these rows have the record's last readings, in one part or in several."""
        return [receive(state.take(parents), record)]

    def _group(self, record: History, pending: Tensor) -> tuple[Tensor, Tensor]:
        """Each history's node, counted from 0, and the rows to go on with, in the order of their nodes."""
        return torch.arange(len(record)), torch.arange(len(record))

    def _share(self, histories: int, kept: int) -> float:
        return histories / kept

    def _queued(self, front: _Front, nodes: int) -> list[_Front]:
        """The parts in which new histories are followed. It raises an error if there are too many."""
        raise NotImplementedError


class _TreeWalk(_Walk):
    """Gives each history a node. It goes depth first, a block at a time, so that memory is bounded."""

    def __init__(
        self, controller: Controller, readings: Tensor, on_nodes: _Progress, advice: str, one_by_one: bool
    ) -> None:
        super().__init__(controller, readings, on_nodes)
        self.advice, self.one_by_one = advice, one_by_one

    def _receive(self, state: State, parents: Tensor, record: History) -> list[State]:
        if not self.one_by_one:
            return super()._receive(state, parents, record)
        return [receive(state.take(parents[row]), record.rows(row)) for row in torch.arange(len(parents))[:, None]]

    def _queued(self, front: _Front, nodes: int) -> list[_Front]:
        if self.graph.size > _MOST_UNMERGED:
            raise TooLargeError(f"The rule is too large to list: it has over {_MOST_UNMERGED:,} nodes. {self.advice}")
        parts = blocks(nodes, self.width * len(self.graph.readings), _BLOCK_NUMBERS)
        return [front.take(front.state.rows[part]) for part in parts]


class _SampledWalk(_Walk):
    """Estimates the number of histories from a random sample of those at each stage (Knuth's estimator)."""

    careful, total = False, 1.0

    def estimate(self) -> float:
        self.run()
        return self.total

    @property
    def depth(self) -> int:
        """The most readings in a study of the sample."""
        return max(nodes.readings for nodes in self.graph.groups)

    def _group(self, record: History, pending: Tensor) -> tuple[Tensor, Tensor]:
        count = _SAMPLED if self.total <= _MOST_UNMERGED else _FEW_SAMPLED
        order = torch.randperm(len(record), generator=generator("sampled histories", self.graph.size))
        return torch.arange(len(record)), order[:count].sort().values

    def _queued(self, front: _Front, nodes: int) -> list[_Front]:
        self.total += front.weight * nodes
        return [front] if self.total < _BEYOND_COUNTING else []


class _MergingWalk(_Walk):
    """Gives one node to the histories with the same posterior, physical state and pending designs."""

    def __init__(self, controller: Controller, readings: Tensor, on_nodes: _Progress) -> None:
        super().__init__(controller, readings, on_nodes)
        self.keys = HistoryKeys(self.decision_problem.model)
        factor = 1 if self.decision_problem.timing.is_immediate else _PENDING_FACTOR
        self.most = _MOST_EXACT if is_exact(controller) else _MOST_MERGED // factor
        self.compared = _COMPARED_HISTORIES // factor
        self.unasked = 0 if is_exact(controller) else _ASKED_ALONE // factor
        self.without_rewards = _without_rewards(self.decision_problem)
        self.sample: _SampledWalk | None = None

    def _group(self, record: History, pending: Tensor) -> tuple[Tensor, Tensor]:
        keys = keys_with_pending(self.keys(record).numpy().view(np.uint64), pending)
        places = torch.from_numpy(np.unique(keys, return_inverse=True)[1])
        nodes = int(places.max()) + 1
        orders = 1 if is_exact(self.controller) else min(max(self.compared // nodes, _FEWEST_ORDERS), _MOST_ORDERS)
        self._check_size(record.stage, nodes, orders)
        shuffled = torch.randperm(len(record), generator=generator("orders", record.stage))
        shuffled = shuffled if orders > 1 else torch.arange(len(record))  # First histories share long beginnings.
        rows = shuffled[places[shuffled].argsort(stable=True)]
        rank = torch.arange(len(rows)) - torch.searchsorted(places[rows], places[rows])
        return places, rows[rank < orders]

    def _start(self, state: State, design: Tensor) -> State:
        if not is_exact(self.controller):
            return super()._start(state, design)
        # A table does not read the expected rewards so far, which would take longer than all the rest.
        state = copy.copy(state)
        state.decision_problem = self.without_rewards
        state = super()._start(state, design)
        state.decision_problem = self.decision_problem
        return state

    def _check(self, front: _Front, designs: Tensor, sizes: Tensor) -> None:
        own = _as_rows(designs, sizes)
        front.require_agreement(own)
        for row in front.firsts[: self.unasked, None]:
            self.unasked -= 1
            pair = front._replace(ids=front.ids[row].repeat(2))
            pair.require_agreement(torch.cat([own[row], _as_rows(*choices(self.controller, front.state.take(row)))]))

    def _share(self, histories: int, kept: int) -> float:
        return 1.0

    def _queued(self, front: _Front, nodes: int) -> list[_Front]:
        return [front]

    def _check_size(self, readings: int, nodes: int, orders: int) -> None:
        """Refuse as early as the nodes so far show that the whole rule will have too many."""

        def projected(depth: int) -> int:
            """Later stages are taken to have half as many nodes as this one, though they usually have more."""
            return self.graph.size + nodes + nodes * max(0, depth - readings) // 2

        too_wide = nodes * orders * self.width > _MOST_NUMBERS
        if not too_wide and projected(self.decision_problem.horizon) <= self.most:
            return
        if self.sample is None:
            self.sample = _SampledWalk(self.controller, self.graph.readings)
            self.sample.estimate()
        if too_wide or projected(self.sample.depth) > self.most:
            limit = "whose posteriors do not fit in memory" if too_wide else f"and the limit is {self.most:,} in all"
            raise TooLargeError(
                f"The rule is too large to list: it has {_rough(self.sample.total)} histories. Even with equal "
                f"posteriors merged, they make {nodes:,} nodes at reading {readings} of up to "
                f"{max(readings, self.sample.depth)}, {limit}. Use a shorter horizon or fewer designs."
            )


def _as_rows(designs: Tensor, sizes: Tensor) -> Tensor:
    """Each history's choice as a row of numbers, without the designs that it does not start."""
    started = designs * (torch.arange(designs.shape[1]) < sizes[:, None])[..., None]
    return torch.cat([started.flatten(1), sizes[:, None]], 1)


def _without_rewards(decision_problem: DecisionProblem) -> DecisionProblem:
    other = replace(decision_problem, model=copy.copy(decision_problem.model))
    other.model.hooks, vars(other)["objective"] = other.model.hooks - {"reward"}, decision_problem.objective
    return other


def _readings(state: State) -> int:
    return state.stage - len(state.pending)


def _rough(count: float) -> str:
    if count >= _BEYOND_COUNTING:
        return f"over {_BEYOND_COUNTING:.0e}"
    rounded = float(f"{count:.2g}")
    return f"about {rounded:,.0f}" if count < 1e9 else f"about {rounded:.0e}"
