"""Which request added which row, so that a retry adds none, even after the server was killed.

A receipt is written before its row, and counts only while the file holds those values in that place. So one whose row
never followed is void, as are all those of an earlier campaign under the same name.
"""

import json
import os
from pathlib import Path
from typing import Any

from stopwise.errors import StopwiseError
from stopwise.limits import Limit
from stopwise.measurements.columns import Value
from stopwise.measurements.contents import Row
from stopwise.storage import write_bytes

RECEIPTS_FORMAT = 1
_KEPT = 1000


def _plain(values: dict[str, Value]) -> dict[str, float | str | None]:
    return {name: str(value) if isinstance(value, Limit) else value for name, value in values.items()}


class Receipts:
    """Use it while the measurement file is locked."""

    def __init__(self, measurements: Path, rows: list[Row]) -> None:
        real = Path(os.path.realpath(measurements))
        self._path, self._rows = real.with_name(f".{real.name}.receipts"), rows
        self._stored = self._read()
        self._valid = [
            each
            for each in self._stored
            if each["index"] < len(rows) and _plain(rows[each["index"]].values) == each["values"]
        ]

    def _read(self) -> list[dict[str, Any]]:
        try:
            content = json.loads(self._path.read_bytes())
            if content["format_version"] > RECEIPTS_FORMAT:
                raise StopwiseError(f"{self._path} is from a newer stopwise: upgrade, or delete it.")
            return [
                {"key": each["key"], "index": int(each["index"]), "values": each["values"]}
                for each in content["receipts"]
            ]
        except FileNotFoundError:
            return []
        except (json.JSONDecodeError, UnicodeDecodeError, LookupError, TypeError) as error:
            raise StopwiseError(f"{self._path} is damaged. It only tells retries from new rows: delete it.") from error

    def row_of(self, key: str | None) -> Row | None:
        return next((self._rows[each["index"]] for each in self._valid if each["key"] == key), None)

    def announce(self, key: str | None, values: dict[str, Value]) -> None:
        """Before the next row is written. Without a key it only drops void receipts, which that row might revive."""
        receipts = self._valid + [{"key": key, "index": len(self._rows), "values": _plain(values)}] * (key is not None)
        if receipts != self._stored:
            content = {"format_version": RECEIPTS_FORMAT, "receipts": receipts[-_KEPT:]}
            write_bytes(self._path, json.dumps(content).encode())
