"""Completes a pending row: which values it may take, and how a text file is changed in its middle.

No one way of changing a file is safe both from other writers and from a kill, so `rewrite` picks one that is.

- A write in place keeps the file's links and its other writers. But a kill can cut it short at the end of a page, so
  it serves only a change within one page.
- A replacement of the whole file is atomic. But a program that has the old file open would go on writing to that, so
  it serves only while a lease shows that none has.
"""

import contextlib
import errno
import io
import os
import sys
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from stopwise._utils.errors import ColumnError, StopwiseError, StopwiseWarning, listed
from stopwise._utils.storage import sync_file, write_bytes
from stopwise.measurements import following
from stopwise.measurements.contents import Row
from stopwise.measurements.following import is_awaited, lease, load
from stopwise.measurements.table import PENDING, Value, Vocabulary, locate
from stopwise.measurements.text_files import Edit, line_feed

_PAGE = 4096  # bytes
_LEASE_TRIES = 8  # a reader, or a logger that opens the file for each row, is soon gone

# Adds lines that were made to follow some content, and gives their start, or None if they no longer fit.
Append = Callable[[Path, bytes, bytes], int | None]


class AlreadyCompleted(StopwiseError):
    """The row holds these very readings, as it does when a request is sent again."""


def completed(
    path: Path, rows: Sequence[Row], number: int, values: Mapping[str, Value], vocabulary: Vocabulary
) -> tuple[int, Row]:
    """The index of the pending row `number`, and that row with its readings.

    `values` are for some of the row's columns. Those of columns that are not pending must be the row's own.
    """
    waiting = [row.number for row in rows if row.pending]
    others = f"The pending rows are {listed(waiting)}." if len(waiting) > 1 else "No row is pending."
    others = f"Only row {waiting[0]} is pending." if len(waiting) == 1 else others
    index = next((index for index, row in enumerate(rows) if row.number == number), None)
    if index is None:
        raise StopwiseError(f"{path} has no measurement in row {number}. {others}")
    row, given = rows[index], {name: value for name, value in values.items() if value is not PENDING}
    for name, value in given.items():
        if row.values[name] not in (value, PENDING):
            held, sent = (_shown(vocabulary, name, each) for each in (row.values[name], value))
            advice = "A value that is recorded is never overwritten"
            if name not in vocabulary.readings:
                advice = "If the row has moved, give its present number; if it was corrected, give its present values"
            raise StopwiseError(
                f"{locate(path, number, name)}: the row holds {held}, not {sent}, so nothing was written. {advice}. "
                f"{others}"
            )
    if not any(name in given for name in row.pending):
        if any(name in vocabulary.readings for name in given):
            raise AlreadyCompleted(f"{locate(path, number)} holds these readings already. {others}")
        if row.pending:
            raise ColumnError(f"{locate(path, number)}: give the reading of {listed(row.pending)}.", row.pending[0])
        raise StopwiseError(f"{locate(path, number)} is not pending. {others}")
    return index, Row(number, row.values | given)


def _shown(vocabulary: Vocabulary, name: str, value: Value) -> str:
    return str(vocabulary.written(name, value)).removesuffix(".0")


def rewrite(path: Path, seen: bytes, edit: Edit, append: Append) -> bool:
    """Make an edit of the content `seen`, to which others may have added rows since.

    It returns False if the file has changed in another way. Then, as after an error, the rows are as they were.
    """
    with path.open("r+b", buffering=0) as file:
        for _ in range(_LEASE_TRIES if sys.platform == "linux" else 0):
            with lease(file, alone=True) as is_alone:
                if not is_alone:
                    time.sleep(following.POLL_SECONDS)
                    continue
                if not (present := _present(path, file, seen)):
                    return False
                if _within_a_page(edit.start, len(present) + max(0, edit.growth)):
                    _shift(file, present, edit)
                    return True
                if os.fstat(file.fileno()).st_nlink > 1:
                    break
                if not write_bytes(path, edit.applied(present), only_if=lambda: _is_unclaimed(path, file)):
                    continue
            _carry_over(path, file, len(present), append)
            return True
        if not (present := _present(path, file, seen)):
            return False
        if _within_a_page(edit.start, edit.end if edit.growth <= 0 else len(present) + edit.growth):
            return _edit_among_writers(path, file, present, edit, append)
        has_links = os.fstat(file.fileno()).st_nlink > 1
    if sys.platform == "win32" and not has_links:  # Windows itself refuses to replace a file that is open
        return write_bytes(path, edit.applied(present), only_if=lambda: load(path)[0] == present)
    cause = "it has a hard link, which would keep the old rows" if has_links else "another program may have it open"
    raise StopwiseError(
        f"{path} would have to be written anew to take this reading, but {cause}. Nothing was written. "
        f"{'Remove the link' if has_links else 'Close it there'} and try again, or type the reading into the file."
    )


def _within_a_page(start: int, end: int) -> bool:
    return start // _PAGE == (end - 1) // _PAGE


def _present(path: Path, file: io.FileIO, seen: bytes) -> bytes | None:
    """The open file's content, if that starts with `seen` and the path still leads to it."""
    file.seek(0)
    present = file.readall()
    return present if present.startswith(seen) and os.path.samestat(os.fstat(file.fileno()), path.stat()) else None


def _is_unclaimed(path: Path, file: io.FileIO) -> bool:
    """Whether no program is waiting to open the leased file, and no editor has put another in its place."""
    return os.path.samestat(os.fstat(file.fileno()), path.stat()) and not is_awaited(file)


def _shift(file: io.FileIO, present: bytes, edit: Edit) -> None:
    """Edit a file that nobody else has open. If it shrinks, it ends in empty lines until it is cut to size."""
    edited = edit.applied(present)
    try:
        _overwrite(file, edit.start, present[edit.start :], edited[edit.start :] + _empty_lines(present, -edit.growth))
    except BaseException:
        with contextlib.suppress(OSError):
            file.truncate(len(present))
        raise
    with contextlib.suppress(OSError):
        file.truncate(len(edited))


def _edit_among_writers(path: Path, file: io.FileIO, present: bytes, edit: Edit, append: Append) -> bool:
    """Edit a file to which others may append at any moment, and which can therefore never be cut.

    A shorter text is padded with spaces. For a longer one, empty lines are appended, and the rows move down over them.
    """
    if edit.growth <= 0:
        padding = edit.space * (-edit.growth // len(edit.space))
        _overwrite(file, edit.start, present[edit.start : edit.end], edit.new + padding)
        return True
    room = _empty_lines(present, edit.growth)
    if (start := append(path, present, room)) is None or not (longer := _present(path, file, present)):
        return False
    end = start + len(room)
    if longer[start:end] != room or not _within_a_page(edit.start, end):
        return False
    _overwrite(file, edit.start, longer[edit.start : end], edit.applied(longer[:start])[edit.start :])
    return True


def _empty_lines(content: bytes, size: int) -> bytes:
    feed = line_feed(content)
    return feed * (size // len(feed))


def _overwrite(file: io.FileIO, start: int, old: bytes, new: bytes) -> None:
    """Put `new` on the disk in one write, and put `old` back if that fails."""
    try:
        file.seek(start)
        if file.write(new) < len(new):
            raise OSError(errno.ENOSPC, "only a part of the reading could be written")
        sync_file(file.fileno())
    except BaseException:
        file.seek(start)
        file.write(old)
        raise


def _carry_over(path: Path, old: io.FileIO, size: int, append: Append) -> None:
    """Bring along the rows of a program that opened the old file in the instant before it was replaced."""
    deadline, is_alone = time.monotonic() + following.PATIENCE_SECONDS, False
    while not is_alone and time.monotonic() < deadline:
        time.sleep(following.POLL_SECONDS)
        with lease(old, alone=True) as is_alone:
            pass
    old.seek(size)
    late, is_saved = old.readall(), False
    with contextlib.suppress(OSError, StopwiseError):
        is_saved = not late or any(append(path, load(path)[0], late) is not None for _ in range(_LEASE_TRIES))
    if not (is_alone and is_saved):
        warnings.warn(
            f"{path}: the row is completed, but another program opened the file just as it was written anew, and "
            "its rows may not reach the new one. Check the file, and have that program open it again.",
            StopwiseWarning,
            stacklevel=2,
        )
