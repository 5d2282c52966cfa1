"""A rule for discrete outcomes as tables for a person: the decision table, and the pathways of the first cohorts.

The decision table lists the counts so far wherever those settle the decision, which is checked on every path. Otherwise
it lists the rule's nodes as numbered steps.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from stopwise.evaluation.summary import Columns
from stopwise.export.rule import Design, Node, Rule, Value, reading_key
from stopwise.policy.graph import TooLargeError

_MOST_ROWS = 4000  # About a hundred pages.
_FEW_ROWS, _FAR_LONGER = (
    250,
    4,
)  # A table of counts gives way to one of steps if it is long, and that many times longer.
_MOST_TALLIES = 100_000  # Pairs of a node and the counts with which it is reached.
_MOST_COUNT_COLUMNS = 12
_MOST_PATHWAYS, _FEW_PATHWAYS = 100, 20  # With no designs, they add little to the decision table.
_MOST_COHORTS = 3
_MOST_BRANCHES, _MOST_ORDERS = 64, 4096  # The ways in which a cohort's readings can go, in a step and in a pathway.
_ORDERS = " Within a cohort, readings of one design may come in any order, unless other orders are listed."
_NONE = "–"


class _Tally(NamedTuple):
    """What a study has seen: for each design, its number of readings and then each of their totals."""

    counts: tuple[int, ...]
    latest: Design | None = None


def decision_table(rule: Rule) -> Columns:
    table = _by_counts(rule, with_latest=False) or _by_counts(rule, with_latest=True)
    if table is None or len(table.rows) > _FEW_ROWS:
        steps = _by_steps(rule)
        table = steps if table is None or _FAR_LONGER * len(steps.rows) < len(table.rows) else table
    if len(table.rows) > _MOST_ROWS:
        raise TooLargeError(
            f"The rule is too large to print: its table has {len(table.rows) - 1:,} rows, and the limit is "
            f"{_MOST_ROWS:,}. Export it as .json or .csv."
        )
    return table


def decision_in_words(rule: Rule, node: Node) -> str:
    if not node.pending:
        return ending_in_words(node.action)
    if not node.started:
        return "Stop, and wait for the readings" if node.stops else "Wait for the next reading"
    is_last = node.stops and node.readings + len(node.pending) < rule.decision_problem.horizon
    if rule.model.designs.size:
        return f"Run {_designs_in_words(rule, node.started)}{', and no more' * is_last}"
    if rule.decision_problem.timing.is_immediate:
        return "Continue"
    return f"Start {len(node.started)} more{', and no more after that' * is_last}"


def ending_in_words(action: str | None) -> str:
    return "Stop" if action is None else f"Stop: {action}"


def _is_a_look(node: Node) -> bool:
    """Whether something is decided at the node, which is not so in the middle of a batch."""
    return bool(node.started or node.stops or not node.pending)


def _design_in_words(rule: Rule, design: Design) -> str:
    return ", ".join(f"{name} {_text(value)}" for name, value in zip(rule.model.designs.names, design, strict=True))


def _designs_in_words(rule: Rule, designs: Sequence[Design]) -> str:
    if not rule.model.designs.size:
        return str(len(designs))
    runs = [(_design_in_words(rule, design), len(list(same))) for design, same in itertools.groupby(designs)]
    return "; ".join(f"{count} × {text}" if count > 1 else text for text, count in runs)


def _text(value: Value) -> str:
    return f"{value:.7g}" if isinstance(value, float) else str(value)


def _totals(rule: Rule) -> tuple[list[str], list[list[int]]]:
    """The names of the totals that sum up a design's readings, and what each reading adds to them.

    Whole numbers are summed. Any other values are counted, but for the first, whose count follows from the rest.
    """
    names, columns = [], []
    for name, values in zip(rule.model.outcome_names, zip(*rule.readings, strict=True), strict=True):
        if all(isinstance(value, int) for value in values):
            names.append(name)
            columns.append(list(values))
            continue
        for value in list(dict.fromkeys(values))[1:]:
            names.append(f"{name} = {value}")
            columns.append([int(each == value) for each in values])
    return names, [list(each) for each in zip(*columns, strict=True)]


def _by_counts(rule: Rule, with_latest: bool) -> Columns | None:
    """The table by the counts so far, perhaps with the latest design, or None if those do not settle the decision."""
    designs = sorted({node.pending[0] for node in rule.nodes if node.pending})
    names, additions = _totals(rule)
    if not (designs and names) or len(designs) * len(names) > _MOST_COUNT_COLUMNS:
        return None
    if (decisions := _decisions_by_tally(rule, designs, additions, with_latest)) is None:
        return None

    # A row covers a range of one total, the last of the last design that has readings.
    width, ranges = 1 + len(names), defaultdict(list)
    for ((counts, latest), pending), decision in decisions.items():
        last = max((at for at in range(0, len(counts), width) if counts[at]), default=0) + width - 1
        sizes, others = counts[::width], (*counts[:last], 0, *counts[last + 1 :])
        key = sum(sizes), tuple(-size for size in sizes), others, last, latest or (), pending
        ranges[key].append((counts[last], decision))

    has_pending, rows = bool(rule.decision_problem.timing.delay), []
    for (readings, _, others, last, latest, pending), values in sorted(ranges.items()):
        context = [_design_in_words(rule, latest) if latest else _NONE] * with_latest
        context += [_designs_in_words(rule, pending) if pending else _NONE] * has_pending
        for decision, same in itertools.groupby(sorted(values), key=lambda pair: pair[1]):
            texts = [*map(str, others[:last]), _span([value for value, _ in same]), *map(str, others[last + 1 :])]
            cells = texts[1:]
            if len(designs) > 1:
                parts = [texts[at : at + width] for at in range(0, len(texts), width)]
                cells = [_NONE if size == "0" else f"{', '.join(totals)} (n = {size})" for size, *totals in parts]
            rows.append([str(readings), *cells, *context, decision])

    caption = "Find the row for the readings so far. Counts that this rule cannot reach are not listed."
    header = [f"Total of {name}" for name in names]
    if len(designs) > 1:
        header = [_design_in_words(rule, design) for design in designs]
        caption += f" A cell is the total of {', '.join(names)} at one design, from n readings."
    header += ["Latest"] * with_latest + ["Pending"] * has_pending
    table = Columns(caption, [["Readings", *header, "Decision"], *rows])
    return _one_row_a_look(table) if len(header) == 1 else table


def _decisions_by_tally(
    rule: Rule, designs: list[Design], additions: list[list[int]], with_latest: bool
) -> dict[tuple[_Tally, tuple[Design, ...]], str] | None:
    """The decision for each tally and list of pending designs, or None if one of them has two decisions."""
    width, seen = 1 + len(additions[0]), 0
    decisions: dict[tuple[_Tally, tuple[Design, ...]], str] = {}
    tallies: dict[int, set[_Tally]] = defaultdict(set, {0: {_Tally((0,) * width * len(designs))}})
    for number, node in enumerate(rule.nodes):
        here, decision = tallies.pop(number), decision_in_words(rule, node)
        if (seen := seen + len(here)) > _MOST_TALLIES:
            return None
        waiting = node.pending[: len(node.pending) - len(node.started)]
        for tally in here if _is_a_look(node) else ():
            if decisions.setdefault((tally, waiting), decision) != decision:
                return None
        for reading, target in node.edges:
            at, latest = width * designs.index(node.pending[0]), node.pending[0] if with_latest else None
            for counts, _ in here:
                changed = map(sum, zip(counts[at:], (1, *additions[reading]), strict=False))
                tallies[target].add(_Tally((*counts[:at], *changed, *counts[at + width :]), latest))
    return decisions


def _span(values: Sequence[int]) -> str:
    return str(values[0]) if len(values) == 1 else f"{values[0]} to {values[-1]}"


def _one_row_a_look(table: Columns) -> Columns:
    """A table of one total, with a row for each number of readings and a column for each decision."""
    (_, total, _), *rows = table.rows
    cells: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    decisions: list[str] = []
    for readings, same in itertools.groupby(rows, key=lambda row: row[0]):
        place = 0  # A new decision goes after the one at the next lower total, so that totals rise along a row.
        for _, span, decision in same:
            if decision not in decisions:
                decisions.insert(place, decision)
            place = decisions.index(decision) + 1
            cells[readings][decision].append(span)
    body = [[readings, *(", ".join(row[each]) or _NONE for each in decisions)] for readings, row in cells.items()]
    caption = (
        f"Each cell is the {total[0].lower()}{total[1:]} so far at which its column's decision is made. "
        "Totals that this rule cannot reach are not listed."
    )
    return Columns(caption, [["Readings", *decisions], *body])


def _by_steps(rule: Rule) -> Columns:
    """The nodes as numbered steps, a cohort at a time if possible. An ending is written where it is reached."""
    batch = rule.decision_problem.timing.batch
    size = batch if len(rule.readings) ** batch <= _MOST_BRANCHES else 1
    places = [place for place, node in enumerate(rule.nodes) if node.pending and not node.readings % size]
    numbers, rows = {place: str(at + 1) for at, place in enumerate(places)}, []
    for place, number in numbers.items():
        node, following = rule.nodes[place], defaultdict(list)
        for readings, target in _courses(rule, place, size):
            then = f"step {numbers[target]}" if target in numbers else ending_in_words(rule.nodes[target].action)
            following[then].append(readings)
        branches = "\n".join(f"{' or '.join(readings)} → {then}" for then, readings in following.items())
        rows.append([number, str(node.readings), decision_in_words(rule, node), branches])
    rows = rows or [["1", "0", decision_in_words(rule, rule.nodes[0]), _NONE]]
    caption = "Begin at step 1. Take the readings in the order in which their experiments were started."
    caption += _ORDERS * (size > 1)
    return Columns(caption, [["Step", "Readings", "Decision", f"Next {', '.join(rule.model.outcome_names)}"], *rows])


def _courses(rule: Rule, start: int, size: int) -> list[tuple[str, int]]:
    """The ways in which the next `size` readings can go, in words, and the node that each leads to.

    Orders of the same readings at the same designs are listed once if they all lead to one node.
    """
    designs = rule.nodes[start].pending[:size]
    courses: list[tuple[tuple[int, ...], int]] = [((), start)]
    for _ in designs:
        courses = [((*seen, reading), target) for seen, node in courses for reading, target in rule.nodes[node].edges]
    orders = defaultdict(list)
    for seen, node in courses:
        orders[tuple(sorted(zip(designs, seen, strict=True)))].append((seen, node))
    kept = [
        course for same in orders.values() for course in (same if len({node for _, node in same}) > 1 else same[:1])
    ]
    return [("; ".join(reading_key(rule.readings[at]) for at in seen), node) for seen, node in kept]


class _Pathway(NamedTuple):
    cells: list[str]  # for each cohort so far, its designs and its readings
    node: int


def pathways(rule: Rule) -> Columns | None:
    """Every course of the first cohorts, and what follows it, for as many cohorts as fit on about two pages.

    In dose finding these are called dose transition pathways. A cohort is a batch, or else one experiment.
    """
    if len(rule.readings) ** rule.decision_problem.timing.batch > _MOST_ORDERS:
        return None
    paths, cohorts = [_Pathway([], 0)], 0
    while cohorts < _MOST_COHORTS and any(rule.nodes[path.node].pending for path in paths):
        longer = [_after_a_cohort(rule, path) for path in paths]
        if sum(map(len, longer)) > (_MOST_PATHWAYS if rule.model.designs.size else _FEW_PATHWAYS):
            break
        paths, cohorts = [path for each in longer for path in each], cohorts + 1
    if not cohorts:
        return None
    outcomes, has_designs = ", ".join(rule.model.outcome_names), bool(rule.model.designs.size)
    parts = ["run", outcomes] if has_designs else [outcomes]
    kind = "Cohort" if rule.decision_problem.timing.batch > 1 else "Experiment"
    header = [f"{kind} {number + 1}\n{part}" for number in range(cohorts) for part in parts]
    rows = [
        [*path.cells[not has_designs :: 2 - has_designs], decision_in_words(rule, rule.nodes[path.node])]
        for path in paths
    ]
    caption = f"Each row is one way in which the study can begin.{_ORDERS * (rule.decision_problem.timing.batch > 1)}"
    return Columns(caption, [[*header, "Then"], *rows])


def _after_a_cohort(rule: Rule, path: _Pathway) -> list[_Pathway]:
    """The pathway's continuations through one more cohort. Its last two cells are empty if it has ended."""
    batch = rule.decision_problem.timing.batch
    if not (designs := rule.nodes[path.node].pending[:batch]):
        return [path._replace(cells=[*path.cells, "", ""])]
    run = _designs_in_words(rule, designs)
    return [_Pathway([*path.cells, run, readings], node) for readings, node in _courses(rule, path.node, batch)]
