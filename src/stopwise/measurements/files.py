"""A campaign's measurements, in a file or in memory: reading them, and adding a row."""

import functools
import os
import stat
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType

import filelock

from stopwise.errors import StopwiseError
from stopwise.measurements.columns import Value, Vocabulary
from stopwise.measurements.contents import Contents, Row, blank_content
from stopwise.measurements.new_rows import checked_values, extra_cell
from stopwise.measurements.table import MAX_BYTES, MAX_ROWS, extra_headers, match_names
from stopwise.progress import if_slow
from stopwise.storage import write_bytes

LOCK_SECONDS = 30.0


@dataclass(frozen=True)
class Sheet:
    rows: list[Row]
    watched: list[str]  # the names that were looked out for, and head an extra column


class MeasurementFile:
    """The file's bytes are read on every call, and parsed only where they have changed."""

    def __init__(self, path: Path, columns: Sequence[str], vocabulary: Vocabulary, watched: Sequence[str] = ()) -> None:
        self.path, self.columns, self.vocabulary, self.watched = path, columns, vocabulary, watched
        self._known: Contents | None = None

    def read(self) -> Sheet:
        """The experiments, in order; none if the file is missing, empty or only a header."""
        contents = self._parsed(_load(self.path))
        table = contents.file.table
        return Sheet(contents.rows, list(match_names(extra_headers(table), self.watched)) if table else [])

    def append(
        self,
        values: Mapping[str, Value],
        extra: Mapping[str, object] = MappingProxyType({}),
        go_ahead: Callable[[list[Row]], bool] = lambda rows: True,
    ) -> None:
        """Add one row in the file's own format, creating the file if need be. On any error the file is as it was.

        `extra` fills other columns by their headers; only a new file gains any. `go_ahead` sees the earlier rows
        while no other writer can, and may call the row off.
        """
        measured = checked_values(self.path, self.columns, values)
        notes = {name: extra_cell(self.path, name, value) for name, value in extra.items()}
        with _writing(self.path):
            before = self._parsed(_load(self.path) or blank_content(self.path), list(notes))
            after = before.with_row(measured, notes)
            if go_ahead(before.rows):
                write_bytes(self.path, after.file.content)
                self._known = after

    def _parsed(self, content: bytes, extras: Sequence[str] = ()) -> Contents:
        known = self._known
        if known and (list(known.extras) == list(extras) or "".join([*extras, *known.extras]).isascii()):
            self._known = known.updated(content)
        else:
            self._known = Contents.of(self.path, content, self.columns, self.vocabulary, extras)
        return self._known


class MeasurementList:
    """Rows in memory, numbered from 1."""

    path = Path("the campaign")  # for messages

    def __init__(self, columns: Sequence[str], watched: Sequence[str] = ()) -> None:
        self.columns, self.watched = columns, watched
        self._rows: list[Row] = []
        self._notes: list[dict[str, object]] = []
        self._extras: dict[str, None] = {}  # their names, in order

    def read(self) -> Sheet:
        return Sheet(list(self._rows), list(match_names(list(self._extras), self.watched)))

    def append(self, values: Mapping[str, Value], extra: Mapping[str, object] = MappingProxyType({})) -> None:
        if len(self._rows) == MAX_ROWS:
            raise StopwiseError(f"The campaign has reached the limit of {MAX_ROWS:,} rows.")
        measured = checked_values(self.path, self.columns, values)
        self._notes.append({name: extra_cell(self.path, name, value) for name, value in extra.items()})
        self._rows.append(Row(len(self._rows) + 1, measured))
        self._extras |= dict.fromkeys(extra)

    def save(self, file: MeasurementFile) -> None:
        """Into a file that does not exist yet, or is empty."""
        with _writing(file.path):
            if _load(file.path):
                raise StopwiseError(f"{file.path} already exists, and would be lost: save under another name.")
            blank = Contents.of(file.path, blank_content(file.path), self.columns, file.vocabulary)
            contents = blank.with_header(list(self._extras))
            for row, notes in if_slow("saving", list(zip(self._rows, self._notes, strict=True))):
                contents = contents.with_row(row.values, notes)
            write_bytes(file.path, contents.file.content)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        _check_writable(path)
        with _locked(path):
            yield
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


@functools.lru_cache(maxsize=16)
def _lock_for(real: Path) -> filelock.BaseFileLock:
    return filelock.FileLock(real.with_name(f".{real.name}.lock"))


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    real = Path(os.path.realpath(path))
    real.parent.mkdir(parents=True, exist_ok=True)
    try:
        with _lock_for(real).acquire(LOCK_SECONDS):
            yield
    except filelock.Timeout:
        raise StopwiseError(
            f"{path} is locked by another program that is adding a row. Try again when it has finished."
        ) from None
