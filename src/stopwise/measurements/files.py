"""Reading a campaign's measurement file and appending to it. The format is in docs/measurement-files.md."""

import math
import numbers
import os
import re
import stat
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType

from stopwise.errors import StopwiseError
from stopwise.measurements.cell_values import YES_NO, is_number, read_values
from stopwise.measurements.table import MAX_BYTES, Table, extra_headers, extra_places, locate, match_names, show, tidy
from stopwise.measurements.text_files import TextFile, open_text
from stopwise.measurements.workbooks import Workbook, blank_workbook, open_workbook
from stopwise.storage import write_bytes

__all__ = ["Row", "Sheet", "append_measurement", "locate", "read_sheet"]

LOCK_SECONDS = 30.0

_UNWRITABLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_MAX_TEXT = 32_767  # characters in a cell of a spreadsheet


@dataclass(frozen=True)
class Row:
    number: int  # as an editor or a spreadsheet shows it
    values: dict[str, float]


@dataclass(frozen=True)
class Sheet:
    rows: list[Row]
    watched: list[str]  # the names that were looked out for, and head an extra column


def read_sheet(
    path: Path, columns: Sequence[str], *, yes_no: Collection[str] = (), watched: Sequence[str] = ()
) -> Sheet:
    """The experiments in a file, in order; none if it is missing, empty or only a header.

    Columns named in `yes_no` may hold yes, no, true or false for 1 and 0.
    """
    file = _open(path, _load(path), columns)
    return Sheet(_rows(file, yes_no), list(match_names(extra_headers(file.table), watched)) if file.table else [])


def append_measurement(
    path: Path,
    columns: Sequence[str],
    values: Mapping[str, float],
    extra: Mapping[str, object] = MappingProxyType({}),
    *,
    yes_no: Collection[str] = (),
) -> None:
    """Add one row in the file's own format, creating the file if need be. On any error the file is as it was.

    `extra` fills other columns that the file already has, by their headers.
    """
    measured = _checked_values(path, columns, values)
    notes = {name: _extra_cell(path, name, value) for name, value in extra.items()}
    try:
        _check_writable(path)
        with _locked(path):
            file = _open(path, _load(path) or _new_content(path), columns, list(notes))
            before = _rows(file, yes_no)
            if file.table is None:
                file = _open(path, file.with_header(), columns)
            assert file.table is not None
            cells = {place: notes[name] for name, place in extra_places(path, file.table, list(notes)).items()}
            for name, place in file.table.places.items():
                cells[place] = _as_answer(file.table, place, measured[name]) if name in yes_no else measured[name]
            write_bytes(path, _proven(file, cells, [*(row.values for row in before), measured], yes_no))
    except OSError as error:
        raise StopwiseError(
            f"{path} cannot be written ({error.strerror or error}). Close it in other programs, and check that "
            "its folder is writable and has room."
        ) from error


def _load(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise _is_folder(path)
        if not stat.S_ISREG(path.stat().st_mode):
            raise StopwiseError(f"{path} is not a regular file. Save the measurements as a CSV or xlsx file.")
        with path.open("rb") as file:
            return file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        return b""
    except OSError as error:
        raise StopwiseError(
            f"{path} cannot be read ({error.strerror or error}). Check its path and permissions, and close it in "
            "other programs."
        ) from error


def _is_folder(path: Path) -> StopwiseError:
    return StopwiseError(f"{path} is a directory. Name a file, such as {path / 'measurements.csv'}.")


def _open(path: Path, content: bytes, columns: Sequence[str], extras: Sequence[str] = ()) -> TextFile | Workbook:
    if len(content) > MAX_BYTES:
        raise StopwiseError(f"{path} is past the limit of {MAX_BYTES // 10**6} MB. Keep one campaign in each file.")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise StopwiseError(f"{path} is an old .xls workbook or has a password. Save it as plain xlsx or CSV.")
    if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return open_workbook(path, content, columns)
    return open_text(path, content, columns, extras)


def _rows(file: TextFile | Workbook, yes_no: Collection[str]) -> list[Row]:
    if (table := file.table) is None:
        return []
    for line in table.header.above:  # sorting a whole sheet moves the header below the numbers
        cells = {name: line.at(place) for name, place in table.places.items()}
        if all(is_number(cell) or (name in yes_no and tidy(cell).lower() in YES_NO) for name, cell in cells.items()):
            raise StopwiseError(
                f"{locate(file.path, line.number)}: this looks like a measurement, but the header is below it, in "
                f"row {table.header.line.number}. Move the header above it, or delete the row."
            )
    values = read_values(file.path, table, yes_no)
    return [Row(line.number, each) for line, each in zip(table.lines, values, strict=True)]


def _checked_values(path: Path, columns: Sequence[str], values: Mapping[str, float]) -> dict[str, float]:
    if set(values) != set(columns):
        given = ", ".join(map(str, values)) or "none"
        raise StopwiseError(f"{path}: the new row has values for {given}. Give one for each of {', '.join(columns)}.")
    checked = {}
    for name in columns:
        try:
            checked[name] = float(values[name])
        except (TypeError, ValueError, OverflowError):
            checked[name] = math.nan
        if not math.isfinite(checked[name]):
            raise StopwiseError(f"{path}, new row, column '{name}': {show(values[name])} is not a finite number.")
    return checked


def _extra_cell(path: Path, name: str, value: object) -> object:
    if value is None or isinstance(value, bool):
        return "" if value is None else value
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real) and math.isfinite(value):
        return float(value)
    text = str(value)
    if _UNWRITABLE.search(text) or len(text) > _MAX_TEXT:
        raise StopwiseError(
            f"{path}, new row, column '{name}': {show(text)} cannot go in a cell. "
            f"Give text of at most {_MAX_TEXT:,} characters, without control characters."
        )
    return text


def _as_answer(table: Table, place: int, value: float) -> object:
    """A 1 or 0 in the words that the row above uses."""
    last = table.lines[-1].at(place) if table.lines else ""
    written = tidy(last)
    if value not in (0, 1) or written.lower() not in YES_NO:
        return value
    if isinstance(last, bool):
        return bool(value)
    word = (("no", "yes") if written.lower() in ("no", "yes") else ("false", "true"))[int(value)]
    return word.upper() if written.isupper() else word.title() if written.istitle() else word


def _new_content(path: Path) -> bytes:
    if path.suffix.lower() in (".xls", ".xlsm", ".xlsb", ".ods", ".numbers"):
        raise StopwiseError(f"{path}: cannot create a {path.suffix} file. End the name in .csv, .tsv or .xlsx.")
    return blank_workbook() if path.suffix.lower() == ".xlsx" else b""


def _proven(
    file: TextFile | Workbook, cells: Mapping[int, object], expected: list[dict[str, float]], yes_no: Collection[str]
) -> bytes:
    """The content with the new row, once it is seen to read back exactly."""
    content = file.with_row(cells)
    try:
        rows = _rows(_open(file.path, content, file.columns), yes_no)
    except StopwiseError as error:
        raise StopwiseError(f"The row was not added, since the file would then be refused: {error}") from None
    if [row.values for row in rows] != expected:
        raise StopwiseError(
            f"{file.path}: the row was not added, since the file would not read back the same. "
            "Look for a stray quote, or add the row yourself."
        )
    return content


def _check_writable(path: Path) -> None:
    if path.is_dir():
        raise _is_folder(path)
    # Replacing a file needs no permission on the file itself, so nothing else would honour this.
    if path.exists() and not (os.access(path, os.W_OK) and path.stat().st_mode & 0o222):
        raise StopwiseError(f"{path} is read-only. Make it writable, or work on a copy.")
    real = Path(os.path.realpath(path))
    for name in (f"~${real.name}", f".~lock.{real.name}#"):  # left by Excel and LibreOffice while a file is open
        if real.with_name(name).exists():
            raise StopwiseError(
                f"{path} is locked by a spreadsheet, whose next save would drop the new row. "
                f"Close it there; if it is not open, delete {real.with_name(name)}."
            )


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    import filelock

    real = Path(os.path.realpath(path))
    real.parent.mkdir(parents=True, exist_ok=True)
    try:
        with filelock.FileLock(real.with_name(f".{real.name}.lock"), timeout=LOCK_SECONDS):
            yield
    except filelock.Timeout:
        raise StopwiseError(
            f"{path} is locked by another program that is adding a row. Try again when it has finished."
        ) from None
