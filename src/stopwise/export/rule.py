"""A policy's graph in the user's names, with as few nodes as give the same decisions."""

import csv
import io
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from stopwise.model.model import Model
from stopwise.policy.graph import NO_ACTION, NO_EDGE, Graph
from stopwise.process.state import DecisionProblem

Value = float | int | str
Design = tuple[Value, ...]  # in the order of the problem's `designs`
Reading = tuple[Value, ...]  # in the order of a measurement file's columns

_SINGLE_DIGITS = 7  # A reading may have been computed in single precision, which holds this many digits.


class Node(NamedTuple):
    """The moment at which `readings` readings have come.

    Attributes:
        started: the experiments to start now.
        stops: whether nothing is ever started after those.
        pending: the experiments whose readings are then awaited, oldest first. With none, the study ends.
        edges: for each value that the oldest one's reading can have, its place in `Rule.readings` and the next node.
        action: where the study ends, the final action if the goal has any.
    """

    readings: int
    started: tuple[Design, ...]
    stops: bool
    pending: tuple[Design, ...]
    edges: tuple[tuple[int, int], ...]
    action: str | None


@dataclass(frozen=True)
class Rule:
    """A study starts at node 0, and every edge leads to a later node."""

    decision_problem: DecisionProblem
    readings: list[Reading]
    nodes: list[Node]

    @property
    def model(self) -> Model:
        return self.decision_problem.model


def rule_of(decision_problem: DecisionProblem, graph: Graph) -> Rule:
    """The graph by name. Nodes from which the policy does the same, whatever it reads, become one."""
    model, actions = decision_problem.model, getattr(decision_problem.objective, "actions", [])
    distinct: dict[Node, int] = {}
    places = [NO_EDGE] * graph.size
    for nodes in reversed(graph.groups):
        parts = _named(model, nodes.started), _named(model, nodes.pending), nodes.edges.tolist(), nodes.action.tolist()
        for own, started, pending, targets, action in zip(nodes.ids.tolist(), *parts, strict=True):
            edges = tuple((reading, places[target]) for reading, target in enumerate(targets) if target != NO_EDGE)
            name = None if action == NO_ACTION else actions[action]
            node = Node(nodes.readings, started, nodes.stops, pending, edges, name)
            places[own] = distinct.setdefault(node, len(distinct))

    # They are numbered again, breadth first.
    unordered, order, numbers = list(distinct), [places[0]], {places[0]: 0}
    for place in order:
        for _, target in unordered[place].edges:
            if target not in numbers:
                numbers[target] = len(order)
                order.append(target)
    ordered = [unordered[place] for place in order]
    ordered = [node._replace(edges=tuple((at, numbers[target]) for at, target in node.edges)) for node in ordered]
    return Rule(decision_problem, [_reading(model, each) for each in graph.readings.tolist()], ordered)


def reading_key(reading: Reading) -> str:
    """A reading as a measurement file holds it, with commas between several outcomes."""
    if len(reading) == 1:
        return str(reading[0])
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow(reading)
    return line.getvalue()


def named_design(model: Model, design: list[float]) -> Design:
    return tuple(map(_whole_if_so, model.designs.by_name(design).values()))


def _named(model: Model, designs: Tensor) -> list[tuple[Design, ...]]:
    """Designs [K, c, d] as a campaign would advise them."""
    if not designs.numel():
        return [((),) * designs.shape[1]] * len(designs)
    distinct, places = designs.flatten(0, 1).unique(dim=0, return_inverse=True)
    exact = model.in_double(distinct, distinct.double().new_zeros(len(distinct), 0, distinct.shape[1]))
    names = [named_design(model, design) for design in exact.tolist()]
    return [tuple(names[place] for place in row) for row in places.view(designs.shape[:2]).tolist()]


def _reading(model: Model, values: list[float]) -> Reading:
    def cell(name: str, value: float) -> Value:
        if name in model.categories and (names := model.categories[name].names):
            return names[int(value)]
        return _whole_if_so(value if value.is_integer() else float(f"{value:.{_SINGLE_DIGITS}g}"))

    return tuple(map(cell, model.outcome_names, values))


def _whole_if_so(value: Value) -> Value:
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**53 else value
