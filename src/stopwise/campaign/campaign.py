"""Ask and tell, with the measurements as the only state."""

import os
import sys
import warnings
from typing import Any

from stopwise.campaign.advice import Advice
from stopwise.campaign.adviser import Adviser, Consultation
from stopwise.campaign.forecast import Forecast, forecast
from stopwise.campaign.rows import file_for, new_row, watched
from stopwise.errors import StopwiseError, StopwiseWarning, require_path
from stopwise.measurements.files import MeasurementFile, MeasurementList
from stopwise.policies.policy import Policy, controller_of, load_policy

_PACKAGE = os.path.dirname(os.path.dirname(__file__))


class Campaign:
    """A real campaign, advised by a policy (or the path of one) and recorded in the file at `path`, or in memory.

    The file is read on every `ask`, so it may be corrected by hand at any time.
    """

    def __init__(self, policy: Policy | str | os.PathLike[str], path: str | os.PathLike[str] | None = None) -> None:
        controller = controller_of(policy if isinstance(policy, Policy) else load_policy(policy))
        self._adviser, self._model = Adviser(controller), controller.setting.model
        self._measurements: MeasurementFile | MeasurementList
        if path is None:
            self._measurements = MeasurementList(self._model.header, watched(self._model))
            self._shown_path = self._measurements.path
        else:
            self._shown_path = require_path("path", path)
            self._measurements = file_for(self._model, self._shown_path.absolute())

    def ask(self, /, **conditions: Any) -> Advice:
        """The advice, given the rows so far. Its warnings are raised as Python warnings too.

        Give those of the next experiment's conditions that are known. The advice is the best on average over the rest.

        While rows come one by one and the quick checks find nothing, the fine posterior and the warnings that rest
        on it wait until the advice is asked for more than its decision.
        """
        consultation = self._consult(**conditions)
        raised = consultation.quick_warnings if consultation.is_routine else []
        _warn(raised)
        advice = consultation.advice(lambda notes: _warn([note for note in notes if note not in raised]))
        if not consultation.is_routine:
            advice.warnings  # noqa: B018
        return advice

    def tell(self, /, **values: Any) -> None:
        """Record one experiment: the design actually run, its conditions and its outcomes, by name.

        A reading may be None if it failed, or a limit such as "<0.05". Any other name fills an extra column, which
        a file must have unless it is new. With a file, the row is on disk when this returns.
        """
        self._measurements.append(*new_row(self._model, values, "tell()", "tell({})"))

    def forecast(self) -> Forecast:
        """About how many experiments remain, simulated from the present posterior."""
        return forecast(self._consult())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a campaign that is in memory to a new file, where it is recorded from then on."""
        shown = require_path("path", path)
        file = file_for(self._model, shown.absolute())
        if isinstance(self._measurements, MeasurementList):
            self._measurements.save(file)
            self._measurements, self._shown_path = file, shown
        elif file.path != self._measurements.path:
            raise StopwiseError(f"This campaign is recorded in {self._shown_path} already: copy that file instead.")

    def _consult(self, /, **conditions: Any) -> Consultation:
        return self._adviser.consult(self._shown_path, self._measurements.read(), conditions)


def _warn(notes: list[str]) -> None:
    """At the first line outside this package."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    for note in notes:
        warnings.warn(note, StopwiseWarning, stacklevel=level)
