"""What the server does, apart from HTTP. It is not thread-safe."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any

import torch

from stopwise.campaign.adviser import Adviser, Consultation
from stopwise.campaign.rows import file_for, new_row, with_row
from stopwise.errors import ColumnError, StopwiseError
from stopwise.measurements.columns import Value
from stopwise.measurements.contents import Row
from stopwise.measurements.files import Sheet
from stopwise.measurements.layout import PLAIN, Layout
from stopwise.measurements.receipts import append_once
from stopwise.measurements.table import show
from stopwise.policies.controller import Controller
from stopwise.precision import own_default


class Desk:
    def __init__(self, controller: Controller, path: Path, layout: Layout = PLAIN) -> None:
        self.model, self.shown_path = controller.setting.model, path
        self._adviser, self._file = Adviser(controller), file_for(self.model, path.absolute(), layout)

    def consult(self, conditions: Mapping[str, Any] = MappingProxyType({})) -> Consultation:
        return self._adviser.consult(self.shown_path, self._file.read(), conditions)

    def advice(self, conditions: Mapping[str, Any] = MappingProxyType({})) -> dict[str, Any]:
        """As `stopwise next --json` prints it."""
        return self.consult(conditions).advice().as_dict() | {"header": self.model.header}

    def record(self, body: bytes, key: str | None) -> None:
        """Add the row in a request's body, unless a request with this key has done so."""
        numbers, extra = new_row(self.model, self._file.layout, _parsed(body), "The row", "{}")
        append_once(self._file, key, numbers, extra, check=lambda rows: self._try_out(rows, numbers))

    @torch.no_grad()
    @own_default()
    def _try_out(self, rows: list[Row], values: dict[str, Value]) -> None:
        """A row that would leave the campaign without advice is not written."""
        try:
            course = self._adviser.course(self.shown_path, Sheet(rows, []))
        except ColumnError as error:  # of an earlier row, so no fault of this one
            raise StopwiseError(str(error)) from error
        row = Row(rows[-1].number + 1 if rows else 2, values)
        with_row(course.model, course.history, self.shown_path, row)
        for name in self.model.designs.names + self.model.conditions.names:
            if not math.isfinite(torch.tensor(values[name], dtype=torch.float64).to(self.model.dtype)):
                raise ColumnError(f"{name}={values[name]:g} is too large for the model.", name)


def _parsed(body: bytes) -> dict[str, Any]:
    def once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for name, value in pairs:
            if name in values:
                raise ColumnError(f"The row gives {show(name)} twice.", name)
            values[name] = value
        return values

    try:
        values = json.loads(body, object_pairs_hook=once_each)
    except ColumnError:
        raise
    except (ValueError, RecursionError) as error:
        raise ColumnError(f"The body is not JSON: {error}.") from error
    if not isinstance(values, dict):
        raise ColumnError("The body must be one JSON object, with a value for each column's name.")
    for name, value in values.items():
        if isinstance(value, list | dict):
            raise ColumnError(f"The row gives several values for {show(name)}: send one row at a time.", name)
    return values
