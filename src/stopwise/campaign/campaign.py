"""`Campaign`, the ask-and-tell interface to a policy. The measurements are its only state."""

import operator
import os
import sys
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from stopwise._utils.errors import StopwiseError, StopwiseWarning, require_path
from stopwise.campaign.advice import Advice
from stopwise.campaign.adviser import Adviser, Snapshot
from stopwise.campaign.forecast import Forecast, forecast
from stopwise.campaign.rows import file_for, layout_for, new_row, part_of_row, watched
from stopwise.campaign.views import campaign_figure, campaign_frame
from stopwise.measurements.files import MeasurementFile, MeasurementList
from stopwise.measurements.table import Value
from stopwise.model.arrays import vocabulary_of
from stopwise.policy.policy import Policy, controller_of, load_policy

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_PACKAGE = os.path.dirname(os.path.dirname(__file__))


class _RowNumber(int):
    """A row's number, as `tell` returns it. It knows its row, so no reading goes to one that took its place."""

    settings: dict[str, Value]  # the row's design and conditions
    is_in_memory: bool


class Campaign:
    """A real campaign: `ask` for the next experiment, run it, and `tell` the result, until the advice is to stop.

    If a result comes late, `tell` the reading as "pending" when the experiment starts, and `complete` the row later.

    The file is read on every `ask`, so it may be corrected by hand at any time, and other programs may add rows.
    `columns`, `where` and `replace` read an instrument's file as it is. `tell` then writes rows that they read back.

    Args:
        policy: a trained policy, or the path of a saved one.
        path: the CSV or xlsx file that holds the measurements. It need not exist yet. Without it they are kept in
            memory, until `save` is called.
        columns: the file's header for each of the problem's names that it spells otherwise, such as
            `{"level": "trials.intensity"}`.
        where: by header, the value, or list of values, that a row must hold to be a measurement, such as
            `{"EVID": 0}`. None or "" stands for an empty cell.
        replace: what the file's own words stand for, such as `{"OVRFLW": ">4"}`.

    Example:
        `ask` returns an `Advice`, which has the decision, the posterior and any warnings.

        >>> import stopwise
        >>> from stopwise.problems.linear_gaussian import LinearGaussian
        >>> policy = stopwise.train(LinearGaussian(), horizon=3, cost=-0.5, method="greedy", progress=False)
        >>> campaign = stopwise.Campaign(policy)
        >>> advice = campaign.ask()
        >>> advice.stop, advice.design
        (False, {'design': 3.0})
        >>> campaign.tell(**advice.design, y=4.5)
        1
        >>> advice = campaign.ask()
        >>> advice.stop, round(float(advice.posterior.mean["theta"]), 1)
        (True, 1.5)
    """

    def __init__(
        self,
        policy: Policy | str | os.PathLike[str],
        path: str | os.PathLike[str] | None = None,
        *,
        columns: Mapping[str, str] | None = None,
        where: Mapping[str, Any] | None = None,
        replace: Mapping[Any, Any] | None = None,
    ) -> None:
        controller = controller_of(policy if isinstance(policy, Policy) else load_policy(policy))
        self._adviser, self._model = Adviser(controller), controller.decision_problem.model
        self._layout = layout_for(self._model, columns, where, replace)
        self._measurements: MeasurementFile | MeasurementList
        self._saved_as: list[int] = []  # the number in the file of each row that was in memory
        if path is None:
            self._measurements = MeasurementList(self._model.header, watched(self._model), vocabulary_of(self._model))
            self._shown_path = self._measurements.path
        else:
            self._shown_path = require_path("path", path)
            self._measurements = file_for(self._model, self._shown_path.absolute(), self._layout)

    def ask(self, count: int | None = None, /, **conditions: Any) -> Advice:
        """The advice, given the rows so far. Its warnings are raised as Python warnings too.

        While rows come one by one and the quick checks find nothing, the reference posterior and the warnings that
        rest on it are computed only when more than the decision is read from the advice.

        Args:
            count: as in `ask(8)`, the advice's `designs` then holds up to so many experiments, chosen to run together.
                By default it holds the rest of the policy's batch, which is one design unless it was trained with more.
            **conditions: those of the next experiment's conditions that are known. The advice is the best on average
                over the rest.

        Returns:
            An `Advice`, with the decision, the posterior and any warnings.
        """
        snapshot = self._snapshot(count, **conditions)
        raised = snapshot.quick_warnings if snapshot.is_routine else []
        _warn(raised)
        advice = snapshot.advice(lambda notes: _warn([note for note in notes if note not in raised]))
        if not snapshot.is_routine:
            advice.warnings  # noqa: B018 (reading them runs the full diagnostics)
        return advice

    def tell(self, /, **values: Any) -> int:
        """Record one experiment: the design actually run, its conditions and its outcomes, by name.

        A reading may be None if it failed, "pending" if it has not come, or a limit such as "<0.05". Any other name
        fills an extra column, which a file must have unless it is new. With a file, the row is on disk when this
        returns, and nothing is written if it raises an error.

        Returns:
            The row's number, as an editor or a spreadsheet shows it. In memory, rows count from 1.
        """
        own, extra = new_row(self._model, self._layout, values, "tell()", "tell({})")
        number = self._measurements.append(own, extra)
        assert number is not None
        row = _RowNumber(number)
        row.settings = {name: value for name, value in own.items() if name not in self._model.outcome_names}
        row.is_in_memory = isinstance(self._measurements, MeasurementList)
        return row

    def complete(self, row: int, /, **readings: Any) -> None:
        """Fill in some or all of a pending row's readings, in any form that `tell` takes.

        A value that is recorded is never overwritten, so a design that is given too only confirms the row. Any other
        name fills an extra column. The reading is on disk when this returns, and nothing is written if it raises an
        error.

        Args:
            row: the row's number, from `tell` or from the advice's `pending`.
            **readings: the values, by the name of their outcome or column.

        Example:
            >>> import stopwise
            >>> from stopwise.problems.linear_gaussian import LinearGaussian
            >>> policy = stopwise.train(LinearGaussian(), horizon=3, method="greedy", progress=False)
            >>> campaign = stopwise.Campaign(policy)
            >>> first, second = (campaign.tell(design=each, y="pending") for each in (1.0, 3.0))
            >>> campaign.complete(second, y=4.5)
            >>> campaign.ask().pending
            [1]
        """
        if isinstance(row, bool) or not hasattr(row, "__index__"):
            raise StopwiseError(f"complete({row!r}): give the row's number first, as `tell` returned it.")
        own, extra = part_of_row(self._model, self._layout, readings, "complete({})")
        number = operator.index(row)
        if isinstance(row, _RowNumber):
            own = row.settings | own
            if row.is_in_memory and number <= len(self._saved_as):
                number = self._saved_as[number - 1]
        self._measurements.complete(number, own, extra)

    def forecast(self) -> Forecast:
        """About how many experiments remain, from 64 simulations that start at the present posterior.

        Returns:
            A `Forecast`, with their `median` and their central 90% `interval`.
        """
        return forecast(self._snapshot())

    def plot(self) -> "Figure":
        """The designs row by row, the readings beside their posterior predictive interval, and the posterior."""
        snapshot = self._snapshot()
        _warn(snapshot.advice().warnings)
        return campaign_figure(snapshot)

    def to_frame(self) -> "DataFrame":
        """The rows as a pandas frame, indexed by their numbers: the problem's columns, and then any extra ones.

        A missing or pending reading is NaN, and a limit is its number. An outcome with any of those has a second
        column, NAME_status, which holds "exact", "missing", "pending", or the limit's side, such as "<".
        """
        _warn(list(self._measurements.read().warnings))
        return campaign_frame(self._model, *self._measurements.with_extras())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a campaign that is in memory to a new file, where it is recorded from then on.

        Args:
            path: the file, which is xlsx or tab-separated if it ends in .xlsx or .tsv, and otherwise CSV.
        """
        shown = require_path("path", path)
        file = file_for(self._model, shown.absolute(), self._layout)
        if isinstance(self._measurements, MeasurementList):
            self._saved_as = self._measurements.save(file)
            self._measurements, self._shown_path = file, shown
        elif file.path != self._measurements.path:
            raise StopwiseError(f"This campaign is recorded in {self._shown_path} already: copy that file instead.")

    def _snapshot(self, count: int | None = None, /, **conditions: Any) -> Snapshot:
        return self._adviser.snapshot(self._shown_path, self._measurements.read(), conditions, count)


def _warn(notes: list[str]) -> None:
    """Raise the warnings at the caller's first line outside this package."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    for note in notes:
        warnings.warn(note, StopwiseWarning, stacklevel=level)
