"""Ask and tell, with the measurement file as the only state."""

import os
import warnings
from pathlib import Path
from typing import Any

from stopwise.campaign.advice import Advice, advise, check_reading
from stopwise.errors import StopwiseError, StopwiseWarning
from stopwise.measurements.files import append_measurement, read_measurements
from stopwise.policies.policy import Policy, controller_of, load_policy


class Campaign:
    """A real campaign, advised by a policy (or the path of one) and recorded in the file at `path`.

    The file is read afresh on every `ask`, so it may be corrected by hand at any time.
    """

    def __init__(self, policy: Policy | str | os.PathLike[str], path: str | os.PathLike[str]) -> None:
        self._controller = controller_of(policy if isinstance(policy, Policy) else load_policy(policy))
        self._path, self._model = Path(path).absolute(), self._controller.setting.model
        self._shown_path = Path(path)

    def ask(self) -> Advice:
        """The advice, given the rows in the file. Its warnings are raised as Python warnings too."""
        rows = read_measurements(self._path, self._model.header, yes_no=self._model.yes_no)
        advice = advise(self._controller, self._shown_path, rows)
        for note in advice.warnings:
            warnings.warn(note, StopwiseWarning, stacklevel=2)
        return advice

    def tell(self, /, **values: Any) -> None:
        """Record one experiment: the design actually run and its outcomes, by name. It is on disk when this returns.

        Any other name fills the file's extra column of that name.
        """
        if missing := [name for name in self._model.header if name not in values]:
            raise StopwiseError(
                f"tell() lacks {', '.join(missing)}: it needs {', '.join(self._model.header)} and got "
                f"{', '.join(values) or 'nothing'}. Nothing was written."
            )
        numbers = {}
        for name in self._model.header:
            try:
                numbers[name] = float(values[name])
            except (TypeError, ValueError, RuntimeError) as error:
                raise StopwiseError(f"tell({name}={values[name]!r}): give one number. Nothing was written.") from error
        for name in self._model.outcome_names:
            check_reading(self._model, name, numbers[name], f"tell({name}=...)")
        extra = {name: value for name, value in values.items() if name not in numbers}
        append_measurement(self._path, self._model.header, numbers, extra, yes_no=self._model.yes_no)
