"""A corner plot of a posterior: a histogram of each parameter, and a joint histogram of each pair."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from stopwise.plots.style import COLOURS, escaped, name_ticks, new_figure

_MOST_PARAMETERS = 6
_BINS, _JOINT_BINS = 50, 40
_TAIL = 0.001  # The share of the draws that is left off at each end.


class Marginal(NamedTuple):
    """The draws of one number, and the names of its values if it is a named choice."""

    label: str
    draws: np.ndarray
    names: Sequence[str] | None

    def bins(self, count: int) -> np.ndarray:
        """The edges of about so many bins. If the draws have few values, each has a bin of its own."""
        finite = self.draws[np.isfinite(self.draws)]
        values = np.arange(len(self.names)) if self.names else np.unique(finite)
        if len(values) <= count:
            half = 0.4 * np.diff(values).min() if len(values) > 1 else 0.5
            return np.stack([values - half, values + half], 1).flatten() if len(values) else np.arange(2)
        low, high = np.quantile(finite, [_TAIL, 1 - _TAIL])
        if (finite == finite.round()).all():  # Each bin holds equally many whole numbers.
            step = np.ceil((high - low + 1) / count)
            return np.arange(np.floor(low) - 0.5, high + step, step)
        return np.linspace(low, high, count + 1) if low < high else np.array([low - 0.5, high + 0.5])


def marginals_of(columns: Mapping[str, tuple[np.ndarray, Sequence[str] | None]]) -> list[Marginal]:
    return [Marginal(label, *each) for label, each in columns.items()]


def plot_posterior(marginals: Sequence[Marginal], title: str) -> Figure:
    size = min(len(marginals), _MOST_PARAMETERS)
    figure, axes = new_figure(size, size, panel=(2.6, 2.3) if size > 1 else (5.5, 3.5))
    for row, own in enumerate(marginals[:size]):
        draw_marginal(axes[row, row], own)
        for column, other in enumerate(marginals[:row]):
            panel = axes[row, column]
            panel.hist2d(other.draws, own.draws, [other.bins(_JOINT_BINS), own.bins(_JOINT_BINS)], cmap="Blues")
            panel.set_ylabel(escaped(own.label))
            name_ticks(panel.yaxis, own.names)
            _label(panel, other)
            axes[column, row].remove()
    shown = f" (the first {size} of {len(marginals)})" if size < len(marginals) else ""
    figure.suptitle(f"{title}{shown}; 90% intervals shaded", fontsize=11)
    return figure


def draw_marginal(panel: Any, marginal: Marginal) -> None:
    panel.hist(marginal.draws, marginal.bins(_BINS), density=True, color=COLOURS[0])
    if not marginal.names:
        panel.axvspan(*np.nanquantile(marginal.draws, [0.05, 0.95]), color=COLOURS[0], alpha=0.12, linewidth=0)
    panel.set(yticks=[], ylabel="posterior density")
    _label(panel, marginal)


def _label(panel: Any, marginal: Marginal) -> None:
    panel.set_xlabel(escaped(marginal.label))
    panel.locator_params(axis="x", nbins=4)
    name_ticks(panel.xaxis, marginal.names)
