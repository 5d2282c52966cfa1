"""A campaign's measurements, in a file or in memory: reading them, adding a row, and completing one.

Other programs may write to the file, and they know nothing of our lock. So a text file gets each row in one appending
write, which is undone if it fails. `completion.py` has the rules for changing a row.
"""

import contextlib
import errno
import io
import os
import stat
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType

import filelock

from stopwise._utils.errors import StopwiseError, StopwiseWarning
from stopwise._utils.storage import sync_file, sync_folder, write_bytes
from stopwise._utils.terminal import if_slow
from stopwise.measurements import following
from stopwise.measurements.cell_values import checked_values, extra_cell
from stopwise.measurements.completion import completed, rewrite
from stopwise.measurements.contents import Contents, Row, blank_content
from stopwise.measurements.following import Follower, is_folder, is_surely_free, load, writers_of
from stopwise.measurements.layout import PLAIN, Layout
from stopwise.measurements.table import MAX_ROWS, Value, Vocabulary, extra_headers, match_names, tidy
from stopwise.measurements.text_files import TextFile, ended_lines, line_feed

if sys.platform != "win32":
    import fcntl

LOCK_SECONDS = 30.0  # the longest wait for the file's lock
_SEARCH_SECONDS = 1.0  # the time between searches for programs that would write over a row, which take milliseconds
_WRITE_PERMISSIONS = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
_RETRY_SECONDS = 10.0  # how long a row is retried while other programs keep changing the file


@dataclass(frozen=True)
class Measurements:
    """The rows at one moment."""

    rows: list[Row]
    watched: list[str]  # those of the watched names that are the header of an extra column
    warnings: Sequence[str] = ()  # about the file itself


class MeasurementFile:
    """A file of measurements. Its bytes are read on every call, and parsed only where they have changed."""

    def __init__(
        self,
        path: Path,
        columns: Sequence[str],
        vocabulary: Vocabulary,
        watched: Sequence[str] = (),
        layout: Layout = PLAIN,
    ) -> None:
        self.path, self.columns, self.vocabulary, self.watched, self.layout = path, columns, vocabulary, watched, layout
        self._follower = Follower(path, self._parsed)
        self._next_search = 0.0
        self._reported: tuple[str | None, bytes] = None, b""  # a loss of rows, and the content it was first told of

    def read(self) -> Measurements:
        """The experiments, in order; none if the file is missing, empty or only a header, and has had none."""
        contents, is_unfinished = self._follower.view()
        notes = contents.warnings() + self._loss(contents)
        if is_unfinished:
            notes.append(f"{self._unfinished()}, so it does not count yet. If it is whole, end it with a line break.")
        table = contents.file.table
        watched = list(match_names(extra_headers(table), self.watched)) if table and self.watched else []
        return Measurements(contents.rows, watched, notes)

    def with_extras(self) -> tuple[list[Row], list[tuple[str, list[object]]]]:
        """The rows, and each extra column's header with its cell in each of them."""
        contents, _ = self._follower.view()
        headers = map(tidy, extra_headers(contents.file.table) if contents.file.table else [])
        extras = [(name, [line.at(place) for line in contents.lines]) for place, name in enumerate(headers) if name]
        return contents.rows, extras

    def append(
        self,
        values: Mapping[str, Value],
        extra: Mapping[str, object] = MappingProxyType({}),
        go_ahead: Callable[[list[Row]], bool] = lambda rows: True,
        not_written: Callable[[], None] = lambda: None,
    ) -> int | None:
        """Add one row in the file's own format, creating the file if need be. On any error the file is as it was.

        It returns the row's number, or None if the row was called off.

        `extra` fills other columns by their headers; only a new file gains any. `go_ahead` sees the earlier rows
        while no other stopwise can write, and may call the row off. If it agreed but the row could not follow,
        `not_written` is called, and `go_ahead` may be asked again.
        """
        measured = checked_values(self.path, self.columns, values)
        notes = {name: extra_cell(self.path, name, value) for name, value in extra.items()}
        if (known := self._follower.known) and known.rows and not self.path.exists():
            self._follower.view()  # a share that is down is refused before the lock makes a folder in its place
        with _writing(self.path):
            deadline = time.monotonic() + _RETRY_SECONDS
            while time.monotonic() < deadline:
                seen = self._at_rest().file.content
                before = self._parsed(seen or blank_content(self.path), list(notes))
                after = before.with_row(measured, notes)
                if not go_ahead(before.rows):
                    return None
                try:
                    number = self._write(seen, after)
                except Exception:
                    with suppress(OSError):
                        not_written()
                    raise
                if number is not None:
                    return number
                not_written()
            raise self._keeps_changing()

    def complete(
        self,
        number: int,
        values: Mapping[str, Value],
        extra: Mapping[str, object] = MappingProxyType({}),
        check: Callable[[list[Row], Row], None] = lambda rows, row: None,
    ) -> None:
        """Fill in readings of the pending row `number`. On any error the rows are as they were.

        `values` are as for `completed`. `check` sees the rows, and that one as it would be, and may refuse it.
        """
        notes = {name: extra_cell(self.path, name, value) for name, value in extra.items()}
        if not self.path.exists():  # it is refused before the lock makes a folder
            completed(self.path, self.read().rows, number, values, self.vocabulary)
        with _writing(self.path):
            deadline = time.monotonic() + _RETRY_SECONDS
            while time.monotonic() < deadline:
                self._next_search = 0.0  # a program that does not append could write over any part of the file
                seen = self._at_rest().file.content
                before = self._parsed(seen, list(notes))
                index, row = completed(self.path, before.rows, number, values, self.vocabulary)
                after, edit = before.with_readings(index, row, notes)
                check(before.rows, row)
                if edit is None:
                    if self.replace(seen, after):
                        return
                elif rewrite(self.path, seen, edit, append_lines):
                    self._follower.known = after
                    return
            raise self._keeps_changing()

    def replace(self, seen: bytes, contents: Contents) -> bool:
        """Write the whole file, unless it no longer holds what was `seen`."""
        if is_written := write_bytes(self.path, contents.file.content, only_if=lambda: load(self.path)[0] == seen):
            self._follower.known = contents
        return is_written

    def _keeps_changing(self) -> StopwiseError:
        return StopwiseError(f"{self.path} keeps being changed by another program. Nothing was written: try again.")

    def _write(self, seen: bytes, after: Contents) -> int | None:
        """Bring the file from `seen` to `after`, and return the new row's number.

        None, with nothing written, if the file has changed too much meanwhile.
        """
        number = after.rows[-1].number
        if not isinstance(after.file, TextFile):
            return number if self.replace(seen, after) else None
        start = append_lines(self.path, seen, after.file.content[len(seen) :])
        if start == len(seen):  # no other row came between, so the next read need not parse this one
            self._follower.known = after
        elif start is not None:
            with suppress(StopwiseError):  # the row stands, so reporting a failure would have it added twice
                number += after.file.lines_in(load(self.path)[0][len(seen) : start])
        return None if start is None else number

    def _wait_for_other_writers(self) -> None:
        """Wait for programs that write at a position of their own, as an editor or a logger in mode "w" does."""
        if time.monotonic() < self._next_search or not self.path.is_file() or is_surely_free(self.path):
            return
        deadline = time.monotonic() + following.PATIENCE_SECONDS
        while others := [writer.process for writer in writers_of(self.path) if not writer.appends]:
            if time.monotonic() >= deadline:
                raise StopwiseError(
                    f"{self.path} is open in process {others[0]}, which does not append, and so would write over a "
                    'new row. Nothing was written. Let it finish, or have it open the file in append mode ("a", >>).'
                )
            time.sleep(following.POLL_SECONDS)
        self._next_search = time.monotonic() + _SEARCH_SECONDS

    def _at_rest(self) -> Contents:
        """The contents, once a row can safely follow them."""
        self._wait_for_other_writers()
        contents, is_unfinished = self._follower.view(to_append=True)
        if is_unfinished:
            raise StopwiseError(
                f"{self._unfinished()}. Nothing was written: try again when it has ended. If it is whole, end it "
                "with a line break; and have a logger flush after each row."
            )
        if self._follower.loss not in (None, self._reported[0]):
            warnings.warn(str(self._follower.loss), StopwiseWarning, stacklevel=4)
        return contents

    def _unfinished(self) -> str:
        return f"{self.path}: the last line has no end, and another program seems to be writing it still"

    def _loss(self, contents: Contents) -> list[str]:
        """The warning for lost rows. Once given, it stands until the file changes again."""
        loss = self._follower.loss
        if loss != self._reported[0]:
            self._reported = loss, contents.file.content
        elif contents.file.content != self._reported[1]:
            loss = self._follower.loss = None
            self._reported = None, b""
        return [loss] if loss else []

    def _parsed(self, content: bytes, extras: Sequence[str] = ()) -> Contents:
        known = self._follower.known
        can_grow = known and (list(known.extras) == list(extras) or "".join([*extras, *known.extras]).isascii())
        if known and can_grow and (grown := known.grown(content)):
            return grown
        return Contents.of(self.path, content, self.columns, self.vocabulary, extras, self.layout)


class MeasurementList:
    """Rows in memory, numbered from 1."""

    path = Path("the campaign")  # for messages

    def __init__(
        self, columns: Sequence[str], watched: Sequence[str] = (), vocabulary: Vocabulary | None = None
    ) -> None:
        self.columns, self.watched, self.vocabulary = columns, watched, vocabulary or Vocabulary()
        self._rows: list[Row] = []
        self._notes: list[dict[str, object]] = []
        self._extras: dict[str, None] = {}  # their names, in order

    def read(self) -> Measurements:
        return Measurements(list(self._rows), list(match_names(list(self._extras), self.watched)))

    def with_extras(self) -> tuple[list[Row], list[tuple[str, list[object]]]]:
        return list(self._rows), [(name, [notes.get(name, "") for notes in self._notes]) for name in self._extras]

    def append(self, values: Mapping[str, Value], extra: Mapping[str, object] = MappingProxyType({})) -> int:
        if len(self._rows) == MAX_ROWS:
            raise StopwiseError(f"The campaign has reached the limit of {MAX_ROWS:,} rows.")
        measured = checked_values(self.path, self.columns, values)
        self._notes.append({name: extra_cell(self.path, name, value) for name, value in extra.items()})
        self._rows.append(Row(len(self._rows) + 1, measured))
        self._extras |= dict.fromkeys(extra)
        return len(self._rows)

    def complete(
        self, number: int, values: Mapping[str, Value], extra: Mapping[str, object] = MappingProxyType({})
    ) -> None:
        index, row = completed(self.path, self._rows, number, values, self.vocabulary)
        self._notes[index] |= {name: extra_cell(self.path, name, value) for name, value in extra.items()}
        self._rows[index] = row
        self._extras |= dict.fromkeys(extra)

    def save(self, file: MeasurementFile) -> list[int]:
        """Write the rows to a file that does not exist yet, or is empty, and return their numbers there."""
        taken = StopwiseError(f"{file.path} already exists, and would be lost: save under another name.")
        with _writing(file.path):
            if load(file.path)[0]:
                raise taken
            blank = Contents.of(file.path, blank_content(file.path), self.columns, file.vocabulary, (), file.layout)
            contents = blank.with_header(list(self._extras))
            for row, notes in if_slow("saving", list(zip(self._rows, self._notes, strict=True))):
                contents = contents.with_row(row.values, notes)
            if not file.replace(b"", contents):
                raise taken
        return [row.number for row in contents.rows]


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    """Hold the file's lock, once the file is seen to be writable. An OSError in the block becomes a plain error."""
    try:
        folder, name = os.path.split(os.path.realpath(path))
        _check_writable(path, folder, name)
        with _locked(path, os.path.join(folder, f".{name}.lock")):
            yield
    except OSError as error:
        raise StopwiseError(
            f"{path} cannot be written ({error.strerror or error}). Close it in other programs, and check that "
            "its folder is writable and has room."
        ) from error


def _check_writable(path: Path, folder: str, name: str) -> None:
    """`folder` and `name` are those of the real file, behind any links."""
    with suppress(FileNotFoundError):
        mode = os.stat(path).st_mode
        if stat.S_ISDIR(mode):
            raise is_folder(path)
        # Replacing a workbook needs no permission on the file itself, so nothing else would honour this.
        if not (mode & _WRITE_PERMISSIONS and os.access(path, os.W_OK)):
            raise StopwiseError(f"{path} is read-only. Make it writable, or work on a copy.")
    for marker in (f"~${name}", f".~lock.{name}#"):  # left by Excel and LibreOffice while a file is open
        if os.path.exists(place := os.path.join(folder, marker)):
            raise StopwiseError(
                f"{path} is locked by a spreadsheet, whose next save would drop the new row. "
                f"Close it there; if it is not open, delete {place}."
            )


@contextmanager
def _locked(path: Path, lock_path: str) -> Iterator[None]:
    if (descriptor := _flock_if_free(lock_path)) is not None:
        try:
            yield
        finally:
            _unlock(descriptor)
        return
    os.makedirs(os.path.dirname(lock_path), exist_ok=True)
    try:
        with filelock.FileLock(lock_path).acquire(LOCK_SECONDS):
            yield
    except filelock.Timeout:
        raise StopwiseError(
            f"{path} is locked by another program that is adding a row. Try again when it has finished."
        ) from None


def _flock_if_free(lock_path: str) -> int | None:
    """Take the lock that `filelock` would, without its overhead, if its file exists and nobody holds it.

    Returns the descriptor that holds it, or None. Creating the file, waiting, and systems that have no `flock` are
    left to `filelock`.
    """
    if sys.platform == "win32":
        return None
    try:
        descriptor = os.open(lock_path, os.O_RDWR | os.O_NOFOLLOW)
    except OSError:
        return None
    with suppress(OSError):
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if os.fstat(descriptor).st_nlink:  # the last holder may have deleted the file meanwhile
            return descriptor
    _unlock(descriptor)
    return None


def _unlock(descriptor: int) -> None:
    """Closing alone would not release the lock while a forked child has a copy of the descriptor."""
    with suppress(OSError):
        fcntl.flock(descriptor, fcntl.LOCK_UN)
    with suppress(OSError):
        os.close(descriptor)


def append_lines(path: Path, seen: bytes, lines: bytes) -> int | None:
    """Add `lines`, which were made to follow the content `seen`, in one appending write.

    Returns where they start. If they no longer fit what the file holds it returns None, and like an error leaves
    nothing of them.
    """
    is_new = not path.exists()
    if is_new and seen:
        return None
    with contextlib.ExitStack() as cleanup:
        file = path.open("a+b", buffering=0)
        cleanup.callback(_close, file)
        if is_new:
            sync_folder(Path(os.path.realpath(path)).parent)
            cleanup.callback(_remove_if_empty, path)
        file.seek(0)
        present = file.readall()
        if not (_still_fits(seen, present) and os.path.samestat(os.fstat(file.fileno()), path.stat())):
            return None
        if os.fstat(file.fileno()).st_size != len(present):
            return None
        return _write(path, file, present, lines)


def _still_fits(seen: bytes, present: bytes) -> bool:
    """Whether our lines can follow. Others may have added whole lines, unless ours bring a header or a line end."""
    if present == seen:
        return True
    return bool(seen) and present.startswith(seen) and all(ended_lines(each) == each for each in (seen, present))


def _write(path: Path, file: io.FileIO, present: bytes, lines: bytes) -> int:
    count = file.write(lines)
    start = file.tell() - count
    try:
        if count < len(lines):
            raise OSError(errno.ENOSPC, "only a part of the row could be written")
        if start > len(present) and ended_lines(present) == present:
            start = _move_before_partial_line(path, start, lines)
        sync_file(file.fileno())
    except BaseException:
        try:
            _undo_write(path, start, lines[:count], line_feed(present + lines))
        except OSError as error:
            if count == len(lines):
                return start  # the row stands, so reporting a failure would have it added twice
            raise StopwiseError(
                f"{path} took only a part of the row, which cannot be removed ({error.strerror}). "
                "Delete that part at the end of the file, and add the row again."
            ) from error
        raise
    return start


def _move_before_partial_line(path: Path, start: int, lines: bytes) -> int:
    """Swap our lines with a partial line that another program wrote just before them, and return their new start.

    The file's length stays the same, so the rest of that line joins on, whether or not it has come yet.
    """
    with path.open("r+b", buffering=0) as file:
        above = file.readall()[:start]
        whole = len(ended_lines(above))
        if whole < start:
            file.seek(whole)
            file.write(lines + above[whole:])
    return whole


def _undo_write(path: Path, start: int, written: bytes, blank: bytes) -> None:
    """Remove our bytes. If others have written after them, they become empty lines instead."""
    with path.open("r+b", buffering=0) as file:
        file.seek(start)
        found = file.readall()
        if found == written:
            file.truncate(start)
        elif found.startswith(written):
            file.seek(start)
            file.write((blank * len(written))[: len(written)])


def _close(file: io.FileIO) -> None:
    with contextlib.suppress(OSError):  # the sync has settled whether the row is written
        file.close()


def _remove_if_empty(path: Path) -> None:
    with contextlib.suppress(OSError):
        if not path.lstat().st_size:
            path.unlink()
