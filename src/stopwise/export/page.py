"""A rule as one printable page for a protocol. It holds no script, and loads nothing."""

import base64
import importlib.metadata
import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import torch
from matplotlib.figure import Figure

from stopwise._utils.randomness import seeded
from stopwise.evaluation.summary import Columns, Result, characteristics_notes, characteristics_tables
from stopwise.export.files import FORMAT_VERSION, action_name, is_plain_mean, weights_and_offsets
from stopwise.export.rule import Rule
from stopwise.export.tables import decision_table, ending_in_words, pathways
from stopwise.goals.rates import RatedDecision, achieved_in_words
from stopwise.plots.boundaries import plot_boundaries
from stopwise.plots.characteristics import plot_characteristics
from stopwise.plots.style import render
from stopwise.policy.boundaries import Boundaries, Look, Region
from stopwise.process.state import DecisionProblem

_PRIOR_DRAWS = 4096
_LEVELS_OF_ONE, _LEVELS_OF_SEVERAL = (0.05, 0.25, 0.5, 0.75, 0.95), (0.1, 0.9)  # the quantiles that serve as truths
_SCALES = "the estimate", "Z"
_PRINT_DPI = 200
_MOST_VARIED = 4  # parameters
_BOUNDARY_DIGITS = 3  # past the first digit of the statistic's standard error


class Section(NamedTuple):
    title: str
    paragraphs: Sequence[str] = ()
    tables: Sequence[Columns] = ()
    figure: Figure | None = None
    warnings: Sequence[str] = ()


def rule_sections(rule: Rule) -> list[Section]:
    """The decision table and the pathways."""
    model, notes = rule.model, []
    if any(
        not hasattr(each, "upper_bound") and name not in model.yes_no for name, each in model.outcome_supports.items()
    ):
        notes.append("A count has no upper limit, so those too large to be expected under the prior are not listed.")
    if not rule.decision_problem.timing.is_immediate:
        notes.append("Readings count only once they are due. After a stop, those that are pending are awaited.")
    sections = [Section("Decision table", notes, [decision_table(rule)])]
    if table := pathways(rule):
        title = "first cohorts" if rule.decision_problem.timing.batch > 1 else "first experiments"
        sections.append(Section(f"Pathways of the {title}", tables=[table]))
    return sections


def boundary_sections(decision_problem: DecisionProblem, boundaries: Boundaries) -> list[Section]:
    """The boundaries on the scale of the estimate and on that of Z."""
    (outcome,) = decision_problem.model.outcome_names
    first, *looks = boundaries.looks

    def decision(look: Look, region: Region) -> str:
        if not region.starts:
            ending = ending_in_words(action_name(decision_problem, region.action))
            return ending if look.readings == look.started else "Stop, and wait for the readings"
        if decision_problem.timing.is_immediate:
            return "Continue"
        is_cut_short = region.stops and look.started + region.starts < decision_problem.horizon
        return f"Start {region.starts} more{', and no more after that' * is_cut_short}"

    opening = f"Before any reading: {decision(first, first.regions[0]).replace(' more', '', 1)}."
    if not looks:
        return [Section("Boundaries", [opening])]
    tables = []
    for is_final, caption in (False, "At each look"), (True, "Once the last reading of a stopped study has come"):
        if some := [look for look in looks if look.is_final == is_final]:
            labels = [[decision(look, region) for region in look.regions] for look in some]
            tables += [_boundary_table(some, labels, f"{caption}, by {scale}", scale == "Z") for scale in _SCALES]
    if is_plain_mean(boundaries):
        meaning = f"The estimate is the mean of the readings of {outcome} so far."
    else:
        meaning = (
            f"The estimate is the sum of weight × ({outcome} − offset) over the readings so far, over the information."
        )
        terms = zip(*weights_and_offsets(boundaries), strict=True)
        rows = [[str(at + 1), f"{weight:.6g}", f"{offset:.6g}"] for at, (weight, offset) in enumerate(terms)]
        tables.append(Columns("Each reading's part in the estimate", [["Reading", "Weight", "Offset"], *rows]))
    scales = "The information is 1 over its variance, and Z is the estimate over its standard error."
    figure = plot_boundaries(looks, decision)
    return [Section("Boundaries", [f"{meaning} {scales}", opening], tables, figure)]


def _boundary_table(looks: list[Look], labels: list[list[str]], caption: str, as_z: bool) -> Columns:
    """A row for each look, and a column for each decision."""
    decisions: list[str] = []
    rows = []
    for look, names in zip(looks, labels, strict=True):
        factor = math.sqrt(look.information) if as_z else 1.0
        decimals = max(0, _BOUNDARY_DIGITS - math.floor(math.log10(factor / math.sqrt(look.information))))
        cells, place = defaultdict(list), 0
        for region, name in zip(look.regions, names, strict=True):
            if name not in decisions:
                decisions.insert(place, name)
            place = decisions.index(name) + 1
            cells[name].append(_range_in_words(factor * region.low, factor * region.high, decimals))
        rows.append((look, cells))
    has_pending = any(look.started != look.readings for look in looks)
    header = ["Readings", *["Started"] * has_pending, "Information", *decisions]
    body = [
        [
            str(look.readings),
            *[str(look.started)] * has_pending,
            f"{look.information:.5g}",
            *(", or ".join(cells[name]) or "–" for name in decisions),
        ]
        for look, cells in rows
    ]
    return Columns(caption, [header, *body])


def _range_in_words(low: float, high: float, decimals: int) -> str:
    first, last = (f"{round(end, decimals) + 0.0:.{decimals}f}".replace("-", "−") for end in (low, high))
    if math.isinf(low):
        return "always" if math.isinf(high) else f"below {last}"
    return f"above {first}" if math.isinf(high) else f"{first} to {last}"


def usual_truths(decision_problem: DecisionProblem) -> list[dict[str, Any]]:
    """The truths of any rates, and each parameter's prior quantiles in turn, with the others at their median."""
    model, goal = decision_problem.model, decision_problem.goal
    with seeded("usual truths"):
        draws = model.parameters.values(model.truths(_PRIOR_DRAWS), torch.float64)
    scalars = {each.name: each for each in model.parameters.parameters if not each.shape}

    def quantile(name: str, level: float) -> float:
        value = float(draws[name].quantile(level, interpolation="nearest"))
        if scalars[name].discrete:
            return float(f"{value:.7g}")
        quartiles = draws[name].quantile(draws[name].new_tensor([0.25, 0.75]))
        rounded = round(value, 1 - math.floor(math.log10(float(quartiles.diff()))))
        return rounded + 0.0 if draws[name].min() < rounded < draws[name].max() else value

    medians = {name: quantile(name, 0.5) for name in model.parameters.names if name in scalars}
    levels = _LEVELS_OF_ONE if len(medians) == 1 else _LEVELS_OF_SEVERAL
    truths = [dict(rate.truth) for rate in goal.rates if rate.truth] if isinstance(goal, RatedDecision) else []
    truths += [medians or {name: each[0].tolist() for name, each in draws.items()}]
    truths += [medians | {name: quantile(name, level)} for name in list(medians)[:_MOST_VARIED] for level in levels]
    distinct: dict[str, dict[str, Any]] = {}
    for truth in truths:  # A rate's truth and the same value of the prior may differ by rounding.
        key = {name: f"{value:.6g}" if isinstance(value, int | float) else value for name, value in truth.items()}
        distinct.setdefault(repr(sorted(key.items())), truth)
    found = list(distinct.values())
    is_line = all(list(map(type, truth.values())) in ([float], [int]) for truth in found)
    return sorted(found, key=lambda truth: list(truth.items())) if is_line else found


def page(decision_problem: DecisionProblem, rule: Sequence[Section], results: Sequence[Result]) -> bytes:
    """The page, from the sections that state the rule and the results at some truths."""
    warnings = list(dict.fromkeys(warning for result in results for warning in result["warnings"]))
    figure = plot_characteristics(results) if len(results) > 1 else None
    tables = characteristics_tables(results)
    characteristics = Section("Operating characteristics", characteristics_notes(results), tables, figure, warnings)
    environment = jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True)
    environment.filters["image"] = lambda figure: base64.b64encode(render(figure, "png", _PRINT_DPI)).decode()
    text = environment.get_template("page.html").render(
        problem=type(decision_problem.model.problem).__name__,
        facts=_facts(decision_problem),
        sections=[*_rates(decision_problem), *rule, characteristics],
        version=importlib.metadata.version("stopwise"),
        format_version=FORMAT_VERSION,
    )
    return text.encode()


def _facts(decision_problem: DecisionProblem) -> dict[str, str]:
    model, timing = decision_problem.model, decision_problem.timing
    facts = {"Most experiments": f"{decision_problem.horizon:,}", "Reading": ", ".join(model.outcome_names)}
    if model.designs.size:
        facts["Design"] = ", ".join(model.designs.names)
    if actions := getattr(decision_problem.objective, "actions", None):
        facts["Final actions"] = ", ".join(actions)
    else:
        facts["Goal"] = decision_problem.goal.name
    if timing.batch > 1:
        facts["Cohorts"] = f"The readings of {timing.batch} experiments come together."
    if timing.delay:
        facts["Delay"] = (
            f"Readings come once {timing.delay} more experiment{'s have' if timing.delay > 1 else ' has'} been started."
        )
    if "unsafe" in model.hooks:
        facts["Safety limit"] = (
            f"No design is run while its chance of being unsafe is over {model.problem.max_risk:.4g}."
        )
    if model.earlier:
        facts["Earlier rows"] = (
            f"The study starts from {model.earlier.history.stage} rows of {model.earlier.file_name}."
        )
    return facts


def _rates(decision_problem: DecisionProblem) -> list[Section]:
    if not isinstance(goal := decision_problem.goal, RatedDecision):
        return []
    scope = (
        "These rates are held at the stated truths only, and only if the rule is followed to the end, its stops "
        "included. At any other truth they may be worse: see the operating characteristics."
    )
    lines = [f"{achieved_in_words(each)}." for each in goal.achieved]
    return [Section("Error rates", [*lines, scope], warnings=goal.unheld_warnings())]
