"""A rule or its boundaries as JSON and as CSV. docs/guides/exporting.md describes both formats."""

import csv
import io
import json
import math
import re
from typing import Any

from stopwise.export.rule import Design, Node, Rule, Value, reading_key
from stopwise.goals.rates import RatedDecision
from stopwise.policy.boundaries import Boundaries, Look, Region
from stopwise.policy.graph import NO_ACTION
from stopwise.process.state import DecisionProblem

FORMAT_VERSION = 1
_ROUNDING = 1e-6  # Weights, or offsets in sds, that are this close count as equal.

# A spreadsheet would take these texts for a formula, a number, a date or a truth value, or would drop their first mark.
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_NO_TEXT = re.compile(
    rf"\s*([-=+@'#＝＋－＠].*|true|false|[\W\d]*\d([\W\de]|am|pm)*|[\W\d]*{_MONTH}\W*\d[\W\d]*|\d+\W*{_MONTH})\s*",
    re.IGNORECASE | re.DOTALL,
)
_PLAIN_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,10}")  # It is shown as it is written, so it needs no guard.


def rule_as_json(rule: Rule) -> bytes:
    names, is_immediate = rule.model.designs.names, rule.decision_problem.timing.is_immediate
    keys = list(map(reading_key, rule.readings))

    def named(design: Design) -> dict[str, Value]:
        return dict(zip(names, design, strict=True))

    def described(node: Node) -> dict[str, Any]:
        if not node.pending:
            return {"action": node.action}
        edges = {"design": named(node.pending[0]), "next": {keys[reading]: target for reading, target in node.edges}}
        return edges if is_immediate else edges | {"designs": list(map(named, node.started)), "stop": node.stops}

    head = _head(rule.decision_problem, "graph") | {"start": 0}
    return _json_with_list(head, "nodes", list(map(described, rule.nodes)))


def rule_as_csv(rule: Rule) -> bytes:
    """A row for each edge, and one for each node at which the study ends."""
    model, is_immediate = rule.model, rule.decision_problem.timing.is_immediate
    columns = [
        *(f"design:{name}" for name in model.designs.names),
        *(f"reading:{name}" for name in model.outcome_names),
    ]
    timing = [] if is_immediate else ["start", *(f"start:{name}" for name in model.designs.names), "stop"]
    rows: list[list[Any]] = [["node", "readings", "decision", *columns, "next", "action", *timing, "format_version"]]
    for number, node in enumerate(rule.nodes):
        started: list[Any] = []
        if not is_immediate:
            by_name = [[design[at] for design in node.started] for at in range(model.designs.size)]
            started = [len(node.started), *(reading_key(tuple(each)) for each in by_name), int(node.stops)]
        for reading, target in node.edges:
            edge = *node.pending[0], *rule.readings[reading], target
            rows.append([number, node.readings, "continue", *edge, None, *started, FORMAT_VERSION])
        if not node.pending:
            nothing = [None] * (len(columns) + 1)
            rows.append([number, node.readings, "stop", *nothing, node.action, *started, FORMAT_VERSION])
    return _csv(rows)


def boundaries_as_json(decision_problem: DecisionProblem, boundaries: Boundaries) -> bytes:
    weights, offsets = weights_and_offsets(boundaries)
    head = _head(decision_problem, "boundaries") | {"weights": weights, "offsets": offsets}
    looks = [
        _of_look(look) | {"regions": [_of_region(decision_problem, look, region) for region in look.regions]}
        for look in boundaries.looks
    ]
    return _json_with_list(head, "looks", looks)


def boundaries_as_csv(decision_problem: DecisionProblem, boundaries: Boundaries) -> bytes:
    """A row for each region of each look."""
    terms = (
        {}
        if is_plain_mean(boundaries)
        else dict(zip(("weights", "offsets"), weights_and_offsets(boundaries), strict=True))
    )
    records = [
        _of_look(look)
        | _of_region(decision_problem, look, region)
        | {name: " ".join(map(repr, values[: look.readings])) for name, values in terms.items()}
        | {"format_version": FORMAT_VERSION}
        for look in boundaries.looks
        for region in look.regions
    ]
    return _csv([list(records[0]), *(list(record.values()) for record in records)])


def weights_and_offsets(boundaries: Boundaries) -> tuple[list[float], list[float]]:
    """The statistic is the sum of weight × (reading − offset), over the look's information."""
    statistic = boundaries.statistic
    offsets = statistic.offsets.where(statistic.offsets.abs() > _ROUNDING * statistic.sds, 0)
    return (statistic.weights / statistic.sds.square()).tolist(), offsets.tolist()


def is_plain_mean(boundaries: Boundaries) -> bool:
    """Whether the statistic is the mean of the readings."""
    statistic = boundaries.statistic
    parts = statistic.weights - 1, statistic.offsets / statistic.sds, statistic.sds / statistic.sds[0] - 1
    return all(bool(each.abs().max() < _ROUNDING) for each in parts)


def action_name(decision_problem: DecisionProblem, action: int) -> str | None:
    return None if action == NO_ACTION else getattr(decision_problem.objective, "actions", [])[action]


def _of_look(look: Look) -> dict[str, Any]:
    return {"readings": look.readings, "started": look.started, "final": look.is_final, "information": look.information}


def _of_region(decision_problem: DecisionProblem, look: Look, region: Region) -> dict[str, Any]:
    ends = {"low": region.low, "high": region.high}
    ends |= {f"z_{name}": end * math.sqrt(look.information) for name, end in ends.items()}
    finite = {name: end if math.isfinite(end) else None for name, end in ends.items()}
    return finite | {
        "start": region.starts,
        "stop": region.stops,
        "action": action_name(decision_problem, region.action),
    }


def _head(decision_problem: DecisionProblem, kind: str) -> dict[str, Any]:
    model, goal = decision_problem.model, decision_problem.goal
    head = {"format_version": FORMAT_VERSION, "kind": kind, "problem": type(model.problem).__name__}
    head |= {"horizon": decision_problem.horizon, **decision_problem.timing._asdict(), "outcomes": model.outcome_names}
    return head | ({"rates": goal.achieved} if isinstance(goal, RatedDecision) else {})


def _json_with_list(head: dict[str, Any], key: str, items: list[Any]) -> bytes:
    """JSON with a line for each entry of the head, and for each item of one long list."""

    def text(value: Any) -> str:
        return json.dumps(value, allow_nan=False)

    entries = "".join(f" {text(name)}: {text(value)},\n" for name, value in head.items())
    lines = ",\n".join(f"  {text(item)}" for item in items)
    return f"{{\n{entries} {text(key)}: [\n{lines}\n ]\n}}\n".encode()


def as_text(name: str) -> str:
    """A name, with an apostrophe in front if a spreadsheet would otherwise take it for anything but text."""
    return f"'{name}" if _NO_TEXT.fullmatch(name) and not _PLAIN_WHOLE_NUMBER.fullmatch(name) else name


def _csv(rows: list[list[Any]]) -> bytes:
    """Every text is quoted, so that no other separator splits it. A byte order mark tells Excel of any accents."""

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            return as_text(value)
        return int(value) if isinstance(value, bool) else value

    file = io.StringIO()
    csv.writer(file, quoting=csv.QUOTE_NONNUMERIC).writerows([map(cell, row) for row in rows])
    return file.getvalue().encode("ascii" if file.getvalue().isascii() else "utf-8-sig")
