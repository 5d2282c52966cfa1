"""A campaign as a figure and as a data frame."""

import contextlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from stopwise._utils.notebooks import optional_library
from stopwise.beliefs.summary import drawn_columns
from stopwise.campaign.advice import decision_line
from stopwise.campaign.adviser import Snapshot
from stopwise.campaign.server.page_data import page_data
from stopwise.measurements.contents import Row
from stopwise.measurements.table import PENDING, CensoredReading, Value, is_missing, tidy
from stopwise.model.arrays import number_and_kind, vocabulary_of
from stopwise.model.model import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


def campaign_figure(snapshot: Snapshot) -> "Figure":
    from stopwise.plots.campaign import Trace, plot_campaign
    from stopwise.plots.posterior import marginals_of

    advice, space, traces = snapshot.advice(), snapshot.model.designs, []
    for name, axis in space.axes.items():
        run, pending = (
            {
                row.number: number_and_kind(row.values[name])[0]
                for row in snapshot.measurements.rows
                if bool(row.pending) == is_pending
            }
            for is_pending in (False, True)
        )
        names = list(getattr(axis, "names", None) or ())
        advised = [names.index(each[name]) if names else float(each[name]) for each in advice.designs]
        traces.append(Trace(name, axis, run, pending, advised))
    title = f"After {advice.stage} experiment{'s' * (advice.stage != 1)}. {decision_line(advice, space)}"
    return plot_campaign(title, traces, page_data(snapshot)["bands"], marginals_of(drawn_columns(advice.posterior)))


def campaign_frame(model: Model, rows: Sequence[Row], extras: Sequence[tuple[str, list[object]]]) -> "DataFrame":
    pandas, vocabulary = optional_library("pandas", "to_frame()"), vocabulary_of(model)
    index = pandas.Index([row.number for row in rows], name="row", dtype=int)
    columns: dict[str, Any] = {}

    def add(name: str, column: Any) -> None:
        while name in columns or name in model.header:
            name += "_"
        columns[name] = column

    for name in model.header:
        values = [row.values[name] for row in rows]
        columns[name] = numbers = pandas.Series([number_and_kind(each)[0] for each in values], index, float)
        if names := vocabulary.names.get(name):
            labels = [int(each) if vocabulary.is_coded(name) else str(each) for each in names]
            columns[name] = pandas.Categorical.from_codes(numbers.fillna(-1).astype(int), labels)
        if set(statuses := [_status(each) for each in values]) - {"exact"}:
            add(f"{name}_status", statuses)
    for name, cells in extras:
        column = pandas.Series([None if is_missing(tidy(cell)) else cell for cell in cells], index)
        if pandas.api.types.infer_dtype(column) == "string":
            with contextlib.suppress(ValueError):
                column = pandas.to_numeric(column)
        add(name, column)
    return pandas.DataFrame(columns, index)


def _status(value: Value) -> str:
    if isinstance(value, CensoredReading):
        return value.side
    return "missing" if value is None else "pending" if value is PENDING else "exact"
