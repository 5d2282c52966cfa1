"""A campaign's figure: the designs that were run, the readings beside their predictions, and the posterior."""

import textwrap
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from stopwise.model.spaces import Choice, Interval
from stopwise.plots.posterior import Marginal, draw_marginal
from stopwise.plots.style import COLOURS, escaped, figure_of, name_ticks

_MOST_PANELS = 3, 3, 6  # for the designs, the outcomes and the parameters
_TITLE_WIDTH = 70  # In characters.


class Trace(NamedTuple):
    """One design's values: by row number for those that were run or are pending, and in order for those advised."""

    name: str
    axis: Interval | Choice
    run: Mapping[int, float]
    pending: Mapping[int, float]
    advised: Sequence[float]


def plot_campaign(
    title: str, traces: Sequence[Trace], bands: Sequence[Mapping[str, Any]], marginals: Sequence[Marginal]
) -> Figure:
    """`bands` are each outcome's readings and posterior predictive interval, as the campaign's page gets them."""
    names = {each.name: each.axis.names for each in traces if isinstance(each.axis, Choice)}
    groups: list[list[Any]] = [
        [partial(_draw_trace, trace=each) for each in traces],
        [partial(_draw_band, band=each, names=names.get(each["axis"])) for each in bands],
        [partial(draw_marginal, marginal=each) for each in marginals],
    ]
    figure = figure_of([each for group, most in zip(groups, _MOST_PANELS, strict=True) for each in group[:most]])
    figure.suptitle(escaped(textwrap.fill(title, _TITLE_WIDTH)), fontsize=11)
    entries = {
        label: handle for panel in figure.axes for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    if entries:
        figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=4, frameon=False, fontsize=8)
    return figure


def _draw_trace(panel: Any, trace: Trace) -> None:
    advised = dict(enumerate(trace.advised, max([0, *trace.run, *trace.pending]) + 1))
    kinds: list[tuple[str, Any, dict[str, Any]]] = [
        ("measured", trace.run, {"marker": "o", "color": COLOURS[0]}),
        ("pending", trace.pending, {"marker": "o", "color": COLOURS[0], "fillstyle": "none"}),
        ("advised", advised, {"marker": "*", "color": COLOURS[2], "markersize": 10}),
    ]
    for label, points, style in kinds:
        if points:
            panel.plot(list(points), list(points.values()), linestyle="none", label=label, **style)
    panel.set(xlabel="row", ylabel=escaped(trace.name))
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if isinstance(trace.axis, Choice):
        name_ticks(panel.yaxis, trace.axis.names)
    elif trace.axis.log:
        panel.set_yscale("log")


def _draw_band(panel: Any, band: Mapping[str, Any], names: Sequence[str] | None) -> None:
    places, style = band["places"], {"color": COLOURS[5], "label": "90% predictive interval"}
    if band["joined"] and not names:
        panel.fill_between(places, band["low"], band["high"], alpha=0.35, linewidth=0, **style)
        panel.plot(places, band["middle"], color=COLOURS[5])
    else:
        panel.vlines(places, band["low"], band["high"], alpha=0.35, linewidth=5, **style)
        panel.plot(places, band["middle"], "_", color=COLOURS[5])
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        name_ticks(panel.xaxis, names)
    x, y, is_flagged = np.array(band["readings"], dtype=float).reshape(-1, 3).T
    for label, flag, marker, colour in ("measured", 0, "o", COLOURS[0]), ("flagged", 1, "X", COLOURS[1]):
        if (chosen := is_flagged == flag).any():
            panel.plot(x[chosen], y[chosen], marker, color=colour, label=label)
    panel.set(xlabel=escaped(band["axis"]), ylabel=escaped(band["name"] + ", and its chance" * band["yes_no"]))
    panel.set_title(escaped(textwrap.fill(band["remark"].lstrip("; "), _TITLE_WIDTH * 2 // 3)), fontsize=8)
    if band["log"]:
        panel.set_xscale("log")
