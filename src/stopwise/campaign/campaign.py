"""Ask and tell, with the measurement file as the only state."""

import os
import warnings
from typing import Any

import numpy as np

from stopwise.campaign.advice import Advice, advise
from stopwise.campaign.rows import check_reading, sheet_for
from stopwise.errors import StopwiseError, StopwiseWarning, require_path
from stopwise.measurements.cell_values import YES_NO
from stopwise.measurements.files import append_measurement
from stopwise.policies.policy import Policy, controller_of, load_policy


class Campaign:
    """A real campaign, advised by a policy (or the path of one) and recorded in the file at `path`.

    The file is read afresh on every `ask`, so it may be corrected by hand at any time.
    """

    def __init__(self, policy: Policy | str | os.PathLike[str], path: str | os.PathLike[str]) -> None:
        self._controller = controller_of(policy if isinstance(policy, Policy) else load_policy(policy))
        self._shown_path = require_path("path", path)
        self._path, self._model = self._shown_path.absolute(), self._controller.setting.model

    def ask(self) -> Advice:
        """The advice, given the rows in the file. Its warnings are raised as Python warnings too."""
        advice = advise(self._controller, self._shown_path, sheet_for(self._model, self._path))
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
        numbers = {name: self._number(name, values[name]) for name in self._model.header}
        for name in self._model.outcome_names:
            check_reading(self._model, name, numbers[name], f"tell({name}=...)")
        extra = {name: value for name, value in values.items() if name not in numbers}
        append_measurement(self._path, self._model.header, numbers, extra, yes_no=self._model.yes_no)

    def _number(self, name: str, value: Any) -> float:
        if isinstance(value, str) and name in self._model.yes_no:
            value = YES_NO.get(value.strip().lower(), value)
        try:
            if np.ma.is_masked(value) or isinstance(value, np.complexfloating):  # float() would alter either
                raise ValueError
            return float(value)
        except (TypeError, ValueError, RuntimeError, OverflowError) as error:
            raise StopwiseError(f"tell({name}={value!r}): give one number. Nothing was written.") from error
