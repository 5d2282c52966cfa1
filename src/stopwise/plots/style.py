"""What all figures share. They are built without pyplot, so they need no screen and change no global state."""

import io
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from stopwise._utils.storage import write_bytes

# Okabe and Ito's palette, which stays distinct under colour blindness.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999"]

_MOST_NAMES, _LEVEL_CHARACTERS = 12, 28  # on an axis; and in all its names, beyond which they are slanted


class _ShownFigure(Figure):
    """Jupyter shows a plain `Figure` as a picture only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        return render(self, "png", dpi=100)


def new_figure(
    rows: int = 1, columns: int = 1, panel: tuple[float, float] = (4.0, 3.0), **sharing: Any
) -> tuple[Figure, Any]:
    """A figure and its panels, as a two-dimensional array."""
    figure = _ShownFigure(figsize=(panel[0] * columns, panel[1] * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **sharing)
    for each in axes.flat:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def figure_of(drawings: Sequence[Callable[[Any], None]]) -> Figure:
    """A figure that is narrow enough for a notebook, with a panel for each function to draw in."""
    columns = 2 if len(drawings) in (1, 2, 4) else 3
    figure, axes = new_figure(-(-len(drawings) // columns), columns, panel=(4.0 if columns == 2 else 3.4, 2.9))
    for panel, draw in itertools.zip_longest(axes.flat, drawings):
        if draw is None:
            panel.remove()
        else:
            draw(panel)
    return figure


def name_ticks(axis: Any, names: Sequence[str] | None) -> None:
    """Label the places 0, 1, ... on an axis with these names, if there are any."""
    if names:
        places = range(0, len(names), -(-len(names) // _MOST_NAMES))
        labels = [escaped(names[place]) for place in places]
        is_crowded = axis.axis_name == "x" and sum(map(len, labels)) > _LEVEL_CHARACTERS
        axis.set_ticks(places, labels, **({"rotation": 30, "ha": "right", "fontsize": 8} if is_crowded else {}))


def escaped(text: object) -> str:
    """The text, escaped so that Matplotlib does not read it as mathematics."""
    return str(text).replace("$", r"\$")


def render(figure: Figure, kind: str, dpi: int = 110) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=dpi)
    return buffer.getvalue()


def save_figure(figure: Figure, path: Path) -> None:
    write_bytes(path, render(figure, path.suffix.lstrip(".").lower() or "png"))
