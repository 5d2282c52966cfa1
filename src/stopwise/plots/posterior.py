"""A corner plot of a posterior: a histogram of each parameter, and a joint histogram of each pair."""

from pathlib import Path

import numpy as np

from stopwise._utils.errors import StopwiseError
from stopwise.beliefs.summary import PosteriorSummary, unwrapped
from stopwise.plots.style import COLOURS, escaped, new_figure, save_figure

_MOST_PARAMETERS = 6
_DRAWS = 8000


def plot_posterior(posterior: PosteriorSummary, stage: int, path: Path) -> None:
    """Write the plot to `path`. `stage` is the number of experiments, for the title."""
    sample = posterior.sample(_DRAWS)
    sample |= {
        name: unwrapped(sample[name], posterior.mean[name], period) for name, period in posterior.periods.items()
    }
    columns = {
        name + (f"[{index}]" if draws.dim() > 1 else ""): column.numpy()
        for name, draws in sample.items()
        for index, column in enumerate(draws.reshape(len(draws), -1).T)
    }
    names = list(columns)[:_MOST_PARAMETERS]
    size = len(names)
    figure, axes = new_figure(size, size, panel=(2.6, 2.3) if size > 1 else (5.5, 3.5))
    ends = {name: np.quantile(columns[name], [0.001, 0.999]) for name in names}
    limits = {name: (low, high) if low < high else (low - 0.5, high + 0.5) for name, (low, high) in ends.items()}
    for row, name in enumerate(names):
        for column, other in enumerate(names):
            panel = axes[row, column]
            panel.set_visible(column <= row)
            if column == row:
                panel.hist(columns[name], 50, limits[name], density=True, color=COLOURS[0])
                panel.axvspan(*np.quantile(columns[name], [0.05, 0.95]), color=COLOURS[0], alpha=0.12, linewidth=0)
                panel.set(yticks=[], ylabel="density")
            else:
                panel.hist2d(columns[other], columns[name], 40, [limits[other], limits[name]], cmap="Blues")
                panel.set_ylabel(escaped(name))
            panel.set_xlabel(escaped(other))
            panel.locator_params(axis="x", nbins=4)
    shown = f" (the first {size} of {len(columns)})" if size < len(columns) else ""
    figure.suptitle(f"Posterior after {stage} experiment{'s' * (stage != 1)}{shown}; 90% intervals shaded")
    try:
        save_figure(figure, path)
    except (OSError, ValueError) as error:
        raise StopwiseError(f"--plot {path} cannot be written: {error}") from error
