"""What all figures share. They are built without pyplot, so they need no screen and change no global state."""

import io
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from stopwise._utils.storage import write_bytes

# Okabe and Ito's palette, which stays distinct under colour blindness.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999"]


def new_figure(
    rows: int = 1, columns: int = 1, panel: tuple[float, float] = (4.0, 3.0), **sharing: Any
) -> tuple[Figure, Any]:
    """A figure and its panels, as a two-dimensional array."""
    figure = Figure(figsize=(panel[0] * columns, panel[1] * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **sharing)
    for each in axes.flat:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def escaped(text: object) -> str:
    """The text, escaped so that Matplotlib does not read it as mathematics."""
    return str(text).replace("$", r"\$")


def render(figure: Figure, kind: str, dpi: int = 110) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=dpi)
    return buffer.getvalue()


def save_figure(figure: Figure, path: Path) -> None:
    write_bytes(path, render(figure, path.suffix.lstrip(".").lower() or "png"))
