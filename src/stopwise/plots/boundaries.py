"""The stopping boundaries of a policy for one Gaussian statistic."""

import math
from collections.abc import Callable, Sequence

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from stopwise.plots.style import COLOURS, escaped, new_figure
from stopwise.policy.boundaries import Look, Region

_MARGIN = 1.0  # of Z, beyond the outermost boundary
_HATCHES = "//", "\\\\", "..", "xx", "--", "oo"  # They tell the decisions apart on paper without colour.


def plot_boundaries(looks: Sequence[Look], decision: Callable[[Look, Region], str]) -> Figure:
    """A bar for each look, which is cut into the ranges of Z that lead to each decision."""
    kinds = [[look for look in looks if look.is_final == is_final] for is_final in (False, True)]
    kinds = [each for each in kinds if each]
    figure, axes = new_figure(1, len(kinds), panel=(8.0 / len(kinds), 3.4), sharey=True)
    cuts = [region.low * math.sqrt(look.information) for look in looks for region in look.regions[1:]]
    bottom, top = min(cuts, default=0) - _MARGIN, max(cuts, default=0) + _MARGIN
    stops = list(dict.fromkeys(decision(look, each) for look in looks for each in look.regions if not each.starts))
    bars = {}
    for panel, some in zip(axes.flat, kinds, strict=True):
        width = 0.7 * min(
            (later.readings - look.readings for look, later in zip(some, some[1:], strict=False)), default=1
        )
        for look in some:
            for region in look.regions:
                name, style = decision(look, region), {"facecolor": "0.9", "edgecolor": "0.5"}
                if not region.starts:
                    colour, hatch = (each[stops.index(name) % len(_HATCHES)] for each in (COLOURS, _HATCHES))
                    style = {"facecolor": f"{colour}55", "edgecolor": colour, "hatch": hatch}
                low, high = (min(max(end * math.sqrt(look.information), bottom), top) for end in region[:2])
                bars[escaped(name)] = panel.bar(look.readings, high - low, width, low, linewidth=0.5, **style)
        panel.set(xlabel="readings at the final analysis" if some[0].is_final else "readings at the look")
        panel.set_ylim(bottom, top)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes[0, 0].set_ylabel("Z")
    figure.legend(bars.values(), bars.keys(), loc="outside upper center", ncols=3, frameon=False, fontsize=8)
    return figure
