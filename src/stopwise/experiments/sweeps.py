"""A table and figures for any sweep, whatever it varies."""

import contextlib
import statistics
import textwrap
from typing import Any

import numpy as np

from stopwise.evaluation.summary import in_nats
from stopwise.experiments.report import CONVERGENCE_CAPTION, ReportFigure, Section, Table, axis_label, convergence
from stopwise.experiments.runs import Case, difference
from stopwise.plots.style import COLOURS, escaped, new_figure

_MOST_CURVES = 12
_OPTIONAL_COLUMNS = {"wrong_share": "wrong action", "target_met_share": "target met", "optimum": "optimum"}

# A table's columns of settings start and end with these keys.
_LEADING_KEYS = [
    "problem",
    "problem._target_",
    "goal",
    "cost",
    "cost.value",
    "horizon",
    "method",
    "curriculum",
    "stopping",
]
_TRAILING_KEYS = ["iterations", "episodes", "evaluation.episodes", "evaluation.contrastive", "network"]


def sweep_section(name: str, cases: list[Case], with_curves: bool) -> Section:
    """A table of the cases and, `with_curves`, their training curves and their utility against a swept number."""
    keys = _varied_keys(cases)
    cases = sorted(
        cases, key=lambda case: [(isinstance(value := _number(case.settings.get(key)), str), value) for key in keys]
    )
    caption = (
        f"{axis_label('Held-out utility', cases)}: the mean, median and lowest over seeds. Differences are paired."
    )
    shown = keys or ["problem", "cost", "horizon", "method"]
    section = Section(f"Sweep: {name}", [Table(f"sweep-{name}", caption, [_row(case, shown, cases) for case in cases])])
    numeric = [key for key in keys if all(isinstance(_number(case.settings.get(key)), float) for case in cases)]
    if not with_curves:
        return section
    for along in numeric:
        rows = {problem: lines for problem, own in _by_problem(cases).items() if (lines := _lines(own, along))}
        if 2 * sum(len(line) for lines in rows.values() for line in lines) > len(cases):
            section.items.append(_against(name, rows, along))
            break
    if 0 < len(trained := [case for case in cases if case.runs[0].curves]) <= _MOST_CURVES:
        columns = {problem: dict(zip(_labels(own), own, strict=True)) for problem, own in _by_problem(trained).items()}
        section.items.append(ReportFigure(f"sweep-{name}-curves", CONVERGENCE_CAPTION, convergence(columns)))
    return section


def _row(case: Case, keys: list[str], cases: list[Case]) -> dict[str, Any]:
    """A case's row of the table. `cases` is searched for the greedy policy on the same task."""
    row: dict[str, Any] = {key: case.settings.get(key, "") for key in keys}
    row |= {
        "seeds": " ".join(run.tracked.parameters["seed"] for run in case.runs),
        "utility": case.mean(),
        "se": case.error(),
    }
    row |= {"median": float(np.median(case.values("utility"))), "lowest": float(case.values("utility").min())}
    result = case.runs[0].result
    earned = "information" if in_nats(result) else "payoff"
    row |= {earned: case.mean(earned), "experiments": case.mean("mean_stop")}
    row |= {label: case.mean(key) for key, label in _OPTIONAL_COLUMNS.items() if key in result}
    if "regret" in result:
        row |= {"median regret": float(np.median(case.values("regret"))), "regret se": case.error("regret")}
    if "spce" in result:
        row |= {"sPCE": case.mean("spce"), "sPCE se": case.error("spce"), "sNMC": case.mean("snmc")}
    if all("sace" in run.result for run in case.runs):
        row |= {"sACE": case.mean("sace"), "sACE se": case.error("sace")}
    if "gain_over_fixed" in result:
        row["best fixed horizon"] = case.mean("best_fixed_horizon")
        row |= {"over it": case.mean("gain_over_fixed"), "over it se": case.error("gain_over_fixed")}
    task = {
        key: value
        for key, value in case.settings.items()
        if key.startswith(("problem", "goal", "cost", "horizon", "evaluation.seed"))
    }
    greedy = next((other for other in cases if other.matches(task | {"method": "greedy", "stopping": "value"})), None)
    if greedy is not None and greedy is not case:
        row["over greedy"], row["over greedy se"] = difference(case, greedy)
    elif greedy is None and all("gain_over_greedy" in run.result for run in case.runs):
        row["over greedy"], row["over greedy se"] = case.mean("gain_over_greedy"), case.error("gain_over_greedy")
    return row | {
        "training (s)": case.mean("train_seconds"),
        "warnings": sum(len(run.result["warnings"]) for run in case.runs),
    }


def _against(name: str, rows: dict[str, list[list[Case]]], along: str) -> ReportFigure:
    """Utility and stopping stage against one swept number, with a row of panels for each problem."""
    figure, axes = new_figure(len(rows), 2, panel=(4.6, 3.3))
    for (problem, lines), panels in zip(rows.items(), axes, strict=True):
        texts = _labels([Case(line[0].settings | {along: ""}, []) for line in lines])
        for index, (text, line) in enumerate(zip(texts, lines, strict=True)):
            positions, colour = [float(case.settings[along]) for case in line], COLOURS[index % len(COLOURS)]
            for panel, key, best in zip(
                panels, ("utility", "mean_stop"), ("optimum", "optimum_mean_stop"), strict=True
            ):
                means, errors = [case.mean(key) for case in line], [2 * case.error(key) for case in line]
                panel.errorbar(positions, means, errors, fmt="o-", markersize=4, color=colour, label=escaped(text))
                if all(best in case.runs[0].result for case in line):
                    optima = [case.mean(best) for case in line]
                    panel.plot(positions, optima, "kx", markersize=8, label="optimum" if index == 0 else None)
        panels[0].set(xlabel=escaped(along), ylabel=axis_label("utility", sum(lines, [])), title=escaped(problem))
        panels[1].set(xlabel=escaped(along), ylabel="stopping stage")
        panels[0].legend(frameon=False, fontsize=8)
    return ReportFigure(
        f"sweep-{name}", f"Held-out means over seeds against {along}, with two standard errors.", figure
    )


def _varied_keys(cases: list[Case]) -> list[str]:
    """The keys that tell the cases apart, leaving out those that merely follow from another's choice."""
    keys = {key for case in cases for key in case.settings if len({other.settings.get(key) for other in cases}) > 1}
    rank = {key: number for number, key in enumerate(_LEADING_KEYS)} | dict.fromkeys(_TRAILING_KEYS, 99)
    kept: list[str] = []
    for key in sorted(keys, key=lambda key: (rank.get(key, 50 + key.count(".")), key)):
        told_apart = [len({tuple(map(case.settings.get, each)) for case in cases}) for each in (kept, [*kept, key])]
        if told_apart[1] > told_apart[0] or key in ("cost.value", "horizon"):
            kept.append(key)
    return kept


def _labels(cases: list[Case]) -> list[str]:
    """A label for what sets each case apart. If many keys vary, it names only those that differ from their commonest
    value.
    """
    keys = _varied_keys(cases)
    usual = {key: statistics.mode(case.settings.get(key) for case in cases) for key in keys} if len(keys) > 2 else {}
    texts = [
        ", ".join(f"{key}={case.settings[key]}" for key in keys if case.settings.get(key) not in (None, usual.get(key)))
        for case in cases
    ]
    return [textwrap.fill(text or ("the rest as usual" if keys else cases[0].settings["method"]), 60) for text in texts]


def _problem(case: Case) -> str:
    return case.settings["problem._target_" if case.settings["problem"] == "custom" else "problem"]


def _by_problem(cases: list[Case]) -> dict[str, list[Case]]:
    return {name: [case for case in cases if _problem(case) == name] for name in dict.fromkeys(map(_problem, cases))}


def _lines(cases: list[Case], along: str) -> list[list[Case]]:
    """The groups of two or more cases that differ only in the numeric key `along`. Each is one line of a figure."""
    others, lines = [key for key in _varied_keys(cases) if key != along], dict[tuple[str | None, ...], list[Case]]()
    for case in sorted(cases, key=lambda case: float(case.settings[along])):
        lines.setdefault(tuple(map(case.settings.get, others)), []).append(case)
    return [line for line in lines.values() if len(line) > 1]


def _number(text: str | None) -> float | str:
    with contextlib.suppress(ValueError):
        return float(text or "")
    return text or ""
