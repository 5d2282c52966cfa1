"""What `stopwise.evaluate` returns: a dict, or a list of them, that can also show itself."""

from typing import TYPE_CHECKING, Any

import numpy as np
import yaml

from stopwise._utils.notebooks import html_output, html_table, optional_library
from stopwise.evaluation.summary import (
    characteristics_notes,
    characteristics_summary,
    characteristics_tables,
    summary,
    summary_notes,
    summary_rows,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Result(dict[str, Any]):
    """An evaluation's figures, by the keys in docs/reference/formats.md. A notebook shows it as a table."""

    def __init__(self, *entries: Any, drawn: dict[str, Any] | None = None) -> None:
        super().__init__(*entries)
        self._drawn = drawn or {}  # what the figures need of the episodes, from `drawn_from`

    def plot(self) -> "Figure":
        """When the policy stops, what it runs, how it compares with a fixed size, and whether it is calibrated."""
        from stopwise.plots.runs import plot_result

        return plot_result(self, self._drawn)

    def _repr_html_(self) -> str | None:
        try:
            return html_output(html_table("Evaluation", summary_rows(self)), notes=summary_notes(self))
        except KeyError:  # The user has taken entries out, so it shows as any dict does.
            return None

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(summary(self, "Evaluation") if self._repr_html_() else repr(self))


class Results(list[Result]):
    """The results at several truths. `print` and a notebook show them as tables."""

    def __getitem__(self, place: Any) -> Any:
        """A slice can still be shown and plotted."""
        found = super().__getitem__(place)
        return Results(found) if isinstance(place, slice) and found else found

    def plot(self) -> "Figure":
        """The operating characteristics against the truth."""
        from stopwise.plots.characteristics import plot_characteristics

        return plot_characteristics(self)

    def to_frame(self) -> "DataFrame":
        """A pandas frame with a row for each result. Nested keys are joined by dots, as in "truth.effect"."""
        frame = optional_library("pandas", "to_frame()").json_normalize([dict(result) for result in self])
        return frame.iloc[:, np.argsort([not name.startswith("truth.") for name in frame.columns], kind="stable")]

    def __str__(self) -> str:
        return characteristics_summary(self, "Operating characteristics")

    def _repr_html_(self) -> str:
        tables = [html_table(caption, rows, header) for caption, (header, *rows) in characteristics_tables(self)]
        warnings = dict.fromkeys(f"Warning: {warning}" for result in self for warning in result["warnings"])
        return html_output(*tables, notes=[*characteristics_notes(self), *warnings])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


# PyYAML goes by an object's exact type, and programs write results with it.
for _dumper in yaml.SafeDumper, yaml.Dumper:
    yaml.add_representer(Result, yaml.SafeDumper.represent_dict, _dumper)  # type: ignore[arg-type]
    yaml.add_representer(Results, yaml.SafeDumper.represent_list, _dumper)  # type: ignore[arg-type]
