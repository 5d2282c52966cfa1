"""What a report is made of, and the curves that many of its parts draw."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from stopwise.report.numbers import in_nats
from stopwise.report.runs import Case
from stopwise.report.style import COLOURS, new_figure, plain


@dataclass(frozen=True)
class Table:
    name: str  # of its CSV file
    caption: str
    rows: Sequence[Mapping[str, Any]]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(key for row in self.rows for key in row))


@dataclass(frozen=True)
class Picture:
    name: str  # of its PNG and PDF files
    caption: str
    figure: Figure


@dataclass(frozen=True)
class Section:
    title: str
    items: list[Table | Picture] = field(default_factory=list)


BANDS = "Training episodes, with exploration. Lines are means over seeds, and bands their range."


def axis_label(text: str, cases: Iterable[Case]) -> str:
    return f"{text} (nats)" if all(in_nats(case.runs[0].result) for case in cases) else text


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
                panel.plot(steps, curves.mean(0), line, color=colour, linewidth=1.1, label=plain(label))
                panel.fill_between(steps, curves.min(0), curves.max(0), color=colour, alpha=0.2, linewidth=0)
        optima = {case.runs[0].result.get("optimum") for case in cases.values()}
        if len(optima) == 1 and None not in optima:
            panels[0].axhline(optima.pop(), color="black", linestyle=":", linewidth=1, label="optimum")
        panels[0].set(title=plain(title), ylabel=axis_label("reward", cases.values()))
        panels[1].set(xlabel="iteration", ylabel="stopping stage")
    entries = {
        label: handle for panel in axes[0] for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    across = max(1, int(10 * figure.get_figwidth()) // (max(map(len, entries)) + 8))  # about ten letters an inch
    figure.set_figheight(figure.get_figheight() + 0.22 * -(-len(entries) // across))
    figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=across, frameon=False)
    return figure
