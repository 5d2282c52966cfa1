"""Idempotency keys: which request added which row, so that a retry adds none, even after the server was killed.

A receipt is written before its row, with the index that the row would have then. Another program's rows may come first,
so a receipt is valid while the file holds its values at that index or a later one. One whose row never followed is
void, as are all those of an earlier campaign under the same name. A reading that was pending may have come since.
"""

import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from stopwise._utils.errors import StopwiseError
from stopwise._utils.storage import write_bytes
from stopwise.measurements.contents import Row
from stopwise.measurements.files import MeasurementFile
from stopwise.measurements.table import PENDING, CensoredReading, Pending, Value

RECEIPTS_FORMAT = 1
_KEPT = 1000  # the most receipts that are stored


def append_once(
    file: MeasurementFile,
    key: str | None,
    values: dict[str, Value],
    extra: Mapping[str, object],
    check: Callable[[list[Row]], None] = lambda rows: None,
) -> int:
    """Add a row, unless a request with this key has done so, and return its number.

    `check` sees the rows before it, and may refuse it.
    """
    announced: list[Receipts] = []
    found: list[Row] = []

    def go_ahead(rows: list[Row]) -> bool:
        receipts = Receipts(file.path, rows)
        if (earlier := receipts.row_of(key)) is None:
            check(rows)
            receipts.announce(key, values)
            announced.append(receipts)
        elif receipts.values_of(key) == _plain(values):
            found.append(earlier)
        else:
            raise StopwiseError(
                f"This Idempotency-Key recorded row {earlier.number}, with other values: use a new one."
            )
        return earlier is None

    try:
        return file.append(values, extra, go_ahead, not_written=lambda: announced.pop().withdraw()) or found[0].number
    except StopwiseError:  # a retry has succeeded even if the file can take no further row just now
        if key is None or (recorded := _recorded_row(file, key, values)) is None:
            raise
        return recorded.number


class Receipts:
    """The receipts of one measurement file. Change them only while that file is locked."""

    def __init__(self, measurements: Path, rows: list[Row]) -> None:
        real = Path(os.path.realpath(measurements))
        self._path, self._rows = real.with_name(f".{real.name}.receipts"), rows
        self._stored = self._read()
        self._valid = _with_rows(self._stored, rows)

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

    def values_of(self, key: str | None) -> dict[str, Any] | None:
        """The values that came with the key, as they are stored."""
        return next((each["values"] for each in self._valid if each["key"] == key), None)

    def announce(self, key: str | None, values: dict[str, Value]) -> None:
        """Store the next row's receipt. With no key, only drop void receipts, which that row might make valid."""
        receipts = self._valid + [{"key": key, "index": len(self._rows), "values": _plain(values)}] * (key is not None)
        self._store(receipts)

    def withdraw(self) -> None:
        """Drop the receipt of a row that was not written, so that another program's equal row is not taken for it."""
        self._store(self._valid)

    def _store(self, receipts: list[dict[str, Any]]) -> None:
        if receipts != self._stored:
            content = {"format_version": RECEIPTS_FORMAT, "receipts": receipts[-_KEPT:]}
            write_bytes(self._path, json.dumps(content).encode())
            self._stored = receipts


def _recorded_row(file: MeasurementFile, key: str, values: dict[str, Value]) -> Row | None:
    try:
        receipts = Receipts(file.path, file.read().rows)
    except StopwiseError:
        return None
    return receipts.row_of(key) if receipts.values_of(key) == _plain(values) else None


def _plain(values: dict[str, Value]) -> dict[str, float | str | None]:
    return {
        name: str(value) if isinstance(value, CensoredReading | Pending) else value for name, value in values.items()
    }


def _is_receipt_of(receipt: dict[str, Any], values: dict[str, Any]) -> bool:
    """Whether a row has the receipt's values, but for any that were pending."""
    sent = receipt["values"]
    if sent == values or not isinstance(sent, dict) or sent.keys() != values.keys():
        return bool(sent == values)
    return all(each in (values[name], str(PENDING)) for name, each in sent.items())


def _with_rows(receipts: list[dict[str, Any]], rows: list[Row]) -> list[dict[str, Any]]:
    """The receipts that have a row, each with that row's present index. No two share one."""
    owners = {
        each["index"]: each
        for each in receipts
        if each["index"] < len(rows) and _is_receipt_of(each, _plain(rows[each["index"]].values))
    }
    if displaced := [each for each in receipts if owners.get(each["index"]) is not each]:
        values = [_plain(row.values) for row in rows]
        for each in displaced:
            later = (
                at for at in range(each["index"], len(rows)) if at not in owners and _is_receipt_of(each, values[at])
            )
            if (index := next(later, None)) is not None:
                owners[index] = each | {"index": index}
    return [owners[index] for index in sorted(owners)]
