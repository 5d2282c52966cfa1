"""Adding lines to a text file in place, beside programs that know nothing of our lock."""

import contextlib
import errno
import io
import os
from pathlib import Path

from stopwise.errors import StopwiseError
from stopwise.measurements.text_encodings import ended_lines, line_feed
from stopwise.storage import sync_file, sync_folder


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
    """Others may have added whole lines, unless ours bring the header, or the end of the line above."""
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
            start = _step_out_of_line(path, start, lines)
        sync_file(file.fileno())
    except BaseException:
        try:
            _take_back(path, start, lines[:count], line_feed(present + lines))
        except OSError as error:
            if count == len(lines):
                return start  # the row stands, so reporting a failure would have it added twice
            raise StopwiseError(
                f"{path} took only a part of the row, which cannot be removed ({error.strerror}). "
                "Delete that part at the end of the file, and add the row again."
            ) from error
        raise
    return start


def _step_out_of_line(path: Path, start: int, lines: bytes) -> int:
    """Another program wrote in the instant before we did. If it began a line, ours change places with that beginning.

    The file's length stays the same, so the rest of its line joins on, whether or not that has come yet.
    Returns where our lines now start.
    """
    with path.open("r+b", buffering=0) as file:
        above = file.readall()[:start]
        whole = len(ended_lines(above))
        if whole < start:
            file.seek(whole)
            file.write(lines + above[whole:])
    return whole


def _take_back(path: Path, start: int, written: bytes, blank: bytes) -> None:
    """Where others have written since, our bytes become empty lines."""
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
