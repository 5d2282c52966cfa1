"""The figure of a policy's operating characteristics over several truths."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from stopwise.evaluation.summary import Result, truth_label
from stopwise.plots.style import COLOURS, escaped, new_figure

_MOST_ESTIMATES = 4
_MOST_LABELS = 12  # on an axis of truths that are no numbers
_LEGEND = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 4, "frameon": False, "fontsize": 8, "borderpad": 0}
_MARKERS = "osD^v<>P"  # They tell the lines apart on paper without colour.


def plot_characteristics(results: Sequence[Result]) -> Figure:
    """Each action's probability (or else the utility), the size, and the final estimates' bias and coverage."""
    figure, axes = new_figure(2, 2, panel=(4.4, 2.9))
    varying = _only_varying_number(results)
    if varying:
        results = sorted(results, key=lambda result: result["truth"][varying])
    places = np.array([result["truth"][varying] for result in results] if varying else range(len(results)))

    def draw(panel: Any, index: int, label: str, values: list[float], errors: list[float]) -> Any:
        style = {"color": COLOURS[index % len(COLOURS)], "marker": _MARKERS[index % len(_MARKERS)], "markersize": 4}
        style |= {"linestyle": "-" if varying and len(places) > 2 else "none", "linewidth": 1.2}
        return panel.errorbar(places, values, 2 * np.array(errors), **style), escaped(label)

    def draw_named(panel: Any, key: str, names: Sequence[str]) -> None:
        lines = [
            draw(panel, index, name, *([result[each][name] for result in results] for each in (key, f"{key}_se")))
            for index, name in enumerate(names)
        ]
        if lines:  # Labels are passed apart, since a legend would leave out those that start with an underscore.
            panel.legend(*zip(*lines, strict=True), **_LEGEND)

    def columns(key: str) -> tuple[list[float], list[float]]:
        return [result[key] for result in results], [result[f"{key}_se"] for result in results]

    outcome, size, bias, coverage = axes.flat
    if "action_shares" in results[0]:
        draw_named(outcome, "action_shares", list(results[0]["action_shares"]))
        outcome.set(ylabel="chance of each action", ylim=(-0.03, 1.03))
        outcome.yaxis.set_major_formatter(PercentFormatter(1))
    else:
        draw(outcome, 0, "utility", *columns("utility"))
        outcome.set_ylabel("utility")

    low, high = ([result["stop_quantiles"][level] for result in results] for level in ("0.1", "0.9"))
    spread = size.vlines(places, low, high, color=COLOURS[0], alpha=0.25, linewidth=6)
    mean, _ = draw(size, 0, "mean", *columns("mean_stop"))
    size.legend([mean, spread], ["mean", "10% to 90%"], **_LEGEND)
    size.set(ylabel="experiments", ylim=(0, 1.05 * max(*high, *columns("mean_stop")[0], 1)))
    size.yaxis.set_major_locator(MaxNLocator(integer=True))

    bias.axhline(0, color=COLOURS[7], linewidth=0.8)
    draw_named(bias, "bias", list(results[0]["bias"])[:_MOST_ESTIMATES])
    bias.set_ylabel("bias of the posterior mean")
    coverage.axhline(0.9, color=COLOURS[7], linewidth=0.8)
    draw_named(coverage, "coverage", list(results[0]["coverage"])[:_MOST_ESTIMATES])
    coverage.set_ylabel("coverage of the 90% interval")
    coverage.yaxis.set_major_formatter(PercentFormatter(1))

    for panel in axes.flat:
        if varying:
            panel.set_xlabel(f"true {escaped(varying)}")
        else:
            shown = places[:: math.ceil(len(places) / _MOST_LABELS)]
            labels = [escaped(truth_label(results[place])) for place in shown]
            panel.set_xticks(shown, labels, rotation=30, ha="right", fontsize=7)
            panel.set_xlim(-0.5, len(places) - 0.5)
    if not all(result["exact"] for result in results):
        figure.supxlabel("Thin bars are ± 2 standard errors.", fontsize=8)
    return figure


def _only_varying_number(results: Sequence[Result]) -> str | None:
    """The one scalar parameter in which the truths differ, if there is just one."""
    truths = [result["truth"] for result in results]
    if any(set(truth) != set(truths[0]) for truth in truths):
        return None
    varying = [name for name in truths[0] if any(truth[name] != truths[0][name] for truth in truths)]
    return varying[0] if len(varying) == 1 and isinstance(truths[0][varying[0]], float) else None
