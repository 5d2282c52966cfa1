"""A report's sections, tables and figures, and writing them as one self-contained HTML page."""

import base64
import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from stopwise._utils.storage import write_bytes
from stopwise.evaluation.summary import in_nats
from stopwise.experiments.runs import Case
from stopwise.plots.style import COLOURS, escaped, new_figure, render

CONVERGENCE_CAPTION = "Training episodes, with exploration. Lines are means over seeds, and bands their range."
_QUICK_BANNER = "QUICK RUNS: a small trial of the pipeline, not results"
_SCIENTIFIC_BELOW = 1e-3  # Four decimals of a smaller number, such as a regret or a variance, would say too little.


@dataclass(frozen=True)
class Table:
    name: str  # The stem of its CSV file.
    caption: str
    rows: Sequence[Mapping[str, Any]]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(key for row in self.rows for key in row))


@dataclass(frozen=True)
class ReportFigure:
    name: str  # The stem of its PNG and PDF files.
    caption: str
    figure: Figure


@dataclass(frozen=True)
class Section:
    title: str
    items: list[Table | ReportFigure] = field(default_factory=list)


def write_report(sections: list[Section], quick: bool, folder: Path, left_out: Sequence[str] = ()) -> Path:
    """Write the page, with each figure and table also as a file of its own. Returns the page's path."""
    images: dict[str, str] = {}
    for item in (item for section in sections for item in section.items):
        stem = re.sub(r"[^\w.,=+-]", "_", item.name)
        if isinstance(item, ReportFigure):
            if quick:
                item.figure.suptitle(_QUICK_BANNER, color="#b00020", fontsize=10)
            files = {kind: render(item.figure, kind) for kind in ("png", "pdf")}
            for kind, content in files.items():
                write_bytes(folder / "figures" / f"{stem}.{kind}", content)
            images[item.name] = base64.b64encode(files["png"]).decode()
        else:
            write_bytes(folder / "tables" / f"{stem}.csv", _csv(item, quick))
    environment = jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True)
    environment.filters["cell"] = _cell
    page = environment.get_template("page.html").render(
        sections=sections, images=images, banner=_QUICK_BANNER * quick, left_out=left_out
    )
    write_bytes(folder / "index.html", page.encode())
    return folder / "index.html"


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    if value.is_integer():
        return str(int(value))
    return f"{value:.4f}" if abs(value) >= _SCIENTIFIC_BELOW else f"{value:.2e}"


def _csv(table: Table, quick: bool) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([*map(_formula_safe, table.columns), *["quick"] * quick])
    writer.writerows(
        [*(_formula_safe(row.get(column, "")) for column in table.columns), *[True] * quick] for row in table.rows
    )
    return text.getvalue().encode("utf-8-sig")


def _formula_safe(value: object) -> object:
    """Quote text that starts like a formula, which a spreadsheet would run. Numbers and estimates stay as they are."""
    risky = (
        isinstance(value, str)
        and value.lstrip().startswith(("=", "+", "-", "@"))
        and not re.fullmatch(r"[+-][\d.e+-]+( ± [\d.]+)?", value)
    )
    return f"'{value}" if risky else value


def convergence(columns: Mapping[str, Mapping[str, Case]]) -> Figure:
    """The reward above and the stopping stage below, with a column for each setting and a curve for each case."""
    figure, axes = new_figure(2, len(columns), panel=(4.0 if len(columns) > 1 else 7.0, 2.7), sharex="col")
    labels = list(dict.fromkeys(label for cases in columns.values() for label in cases))
    for (title, cases), panels in zip(columns.items(), axes.T, strict=True):
        for label, case in cases.items():
            index = labels.index(label)
            colour, line = COLOURS[index % len(COLOURS)], ["-", "--", ":"][index // len(COLOURS) % 3]
            for panel, name in zip(panels, ("reward", "stop_stage"), strict=True):
                curves = case.curve(name)
                steps = np.arange(1, curves.shape[1] + 1)
                panel.plot(steps, curves.mean(0), line, color=colour, linewidth=1.1, label=escaped(label))
                panel.fill_between(steps, curves.min(0), curves.max(0), color=colour, alpha=0.2, linewidth=0)
        optima = {case.runs[0].result.get("optimum") for case in cases.values()}
        if len(optima) == 1 and None not in optima:
            panels[0].axhline(optima.pop(), color="black", linestyle=":", linewidth=1, label="optimum")
        panels[0].set(title=escaped(title), ylabel=axis_label("reward", cases.values()))
        panels[1].set(xlabel="iteration", ylabel="stopping stage")
    entries = {
        label: handle for panel in axes[0] for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    across = max(1, int(10 * figure.get_figwidth()) // (max(map(len, entries)) + 8))  # about ten letters an inch
    figure.set_figheight(figure.get_figheight() + 0.22 * -(-len(entries) // across))
    figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=across, frameon=False)
    return figure


def axis_label(text: str, cases: Iterable[Case]) -> str:
    return f"{text} (nats)" if all(in_nats(case.runs[0].result) for case in cases) else text
