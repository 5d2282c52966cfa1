"""Follows a file that other programs are writing.

It tells a finished line from an unfinished one, and a deliberate deletion from a save that is under way. It also looks
for programs that have the file open for writing. Only Linux reveals those, and only this user's on this machine.
"""

import contextlib
import errno
import io
import os
import signal
import stat
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from stopwise._utils.errors import StopwiseError
from stopwise.measurements.contents import Contents, is_archive
from stopwise.measurements.table import MAX_BYTES
from stopwise.measurements.text_files import ended_lines

POLL_SECONDS = 0.005
GRACE_SECONDS = 0.05  # how long a known writer gets to end its line before the file is read without it
SETTLE_SECONDS = 1.0  # after this long with no change, an unended line or a loss of rows is taken as meant
_CUT_SHORT_SECONDS = 60.0  # the same for a line that stops before its last value
PATIENCE_SECONDS = 3.0  # the longest wait for any of these
_BLOCK = 4096  # bytes: buffered output reaches a file in multiples of this, wherever the lines end


class _View(NamedTuple):
    contents: Contents  # without any unfinished line
    is_unfinished: bool  # whether such a line follows


class Follower:
    """Remembers what a file held, so that it parses only what has changed, and notices lost rows.

    Attributes:
        known: the contents when they were last accepted.
        loss: the warning for the latest loss of rows.
    """

    def __init__(self, path: Path, parse: Callable[[bytes], Contents]) -> None:
        self.path, self._parse = path, parse
        self.known: Contents | None = None
        self.loss: str | None = None
        self._latest: tuple[bytes | None, float] = None, 0.0  # the bytes last loaded, and since when they are there

    def view(self, to_append: bool = False) -> _View:
        """The contents once the file stops changing, or after a while its finished lines."""
        known, deadline = self.known, time.monotonic() + PATIENCE_SECONDS
        while True:
            content, quiet = self._load()
            if known and content == known.file.content and not to_append:
                return _View(known, False)
            can_wait = time.monotonic() < deadline
            finished = self._finished_part(known, content, quiet, to_append, can_wait)
            if finished is not None:
                contents = self._parse(finished)
                if (
                    not known
                    or content.startswith(known.file.content)
                    or self._accepts(known, contents, quiet, can_wait)
                ):
                    self.known = contents
                    return _View(contents, finished != content)
            time.sleep(POLL_SECONDS)

    def _load(self) -> tuple[bytes, float]:
        """The bytes, and for how many seconds they have stayed the same. A share's clock may run ahead of ours."""
        (content, age), now = load(self.path), time.monotonic()
        if content != self._latest[0]:
            self._latest = content, now
        return content, max(age, now - self._latest[1])

    def _finished_part(
        self, known: Contents | None, content: bytes, quiet: float, to_append: bool, can_wait: bool
    ) -> bytes | None:
        """The content without a last line that is still being written. None if it is too soon to say."""
        if is_archive(content) or len(content) > MAX_BYTES or (ended := ended_lines(content)) == content:
            return content
        may_be_cut = quiet < _CUT_SHORT_SECONDS and (to_append or known is not None)
        if writers_of(self.path) or (may_be_cut and self._looks_cut_short(ended, content)):
            return None if can_wait and (to_append or quiet < GRACE_SECONDS) else ended
        is_at_rest = quiet >= SETTLE_SECONDS or _never_ends_its_last_line(known, content)
        if is_at_rest and load(self.path)[0] == content:  # a writer may have finished and gone since it was loaded
            return content
        return None if can_wait else ended

    def _looks_cut_short(self, ended: bytes, content: bytes) -> bool:
        try:
            return len(content) % _BLOCK == 0 or self._parse(ended).lacks_values(content[len(ended) :])
        except StopwiseError:  # the last line may be the header
            return False

    def _accepts(self, known: Contents, contents: Contents, quiet: float, can_wait: bool) -> bool:
        """Whether the contents can be used, given those before them. False if it is too soon to say."""
        had, has = len(known.rows), len(contents.rows)
        if has >= had or _lacks_one_inner_row(known, contents):
            return True
        savers = [writer.process for writer in writers_of(self.path) if not writer.appends]
        if can_wait and (savers or quiet < SETTLE_SECONDS):
            return False
        before = f"{self.path} had {had} row{'s' * (had != 1)}"
        if savers or quiet < SETTLE_SECONDS:
            raise StopwiseError(f"{before}, and another program is now writing it anew. Try again when it is saved.")
        if contents.file.table is None:
            raise StopwiseError(
                f"{before}, and is now {'empty' if self.path.exists() else 'gone'}. An editor may be saving it, or a "
                "share may be down: try again when it is back. To start a new campaign under this name, put the "
                "header alone in the file, or start stopwise again."
            )
        self.loss = (
            f"{before}, and now has {has}. If you did not delete any, restore the file: it may have been saved in part."
        )
        return True


def _never_ends_its_last_line(known: Contents | None, content: bytes) -> bool:
    """Whether the writer puts the line break before each row, which shows when it has just done so again."""
    if not known or ended_lines(before := known.file.content) == before:
        return False
    return content.startswith((before + b"\n", before + b"\r"))


def _lacks_one_inner_row(known: Contents, contents: Contents) -> bool:
    """Whether just one row is gone, and not the last. That must be a deletion, since a partial save lacks its end."""
    before, after = ([row.values for row in each.rows] for each in (known, contents))
    place = next((place for place, values in enumerate(after) if values != before[place]), None)
    return place is not None and after[place:] == before[place + 1 :]


def load(path: Path) -> tuple[bytes, float]:
    """A file's bytes, and the seconds since it was changed. A missing file has none of either."""
    try:
        status = os.stat(path)
        if stat.S_ISDIR(status.st_mode):
            raise is_folder(path)
        if not stat.S_ISREG(status.st_mode):
            raise StopwiseError(f"{path} is not a regular file. Save the measurements as a CSV or xlsx file.")
        with open(path, "rb") as file:
            # Asking for the most that is allowed would allocate that much, however small the file.
            content = file.read() if status.st_size <= MAX_BYTES else file.read(MAX_BYTES + 1)
            return content, time.time() - os.fstat(file.fileno()).st_mtime
    except OSError as error:
        if error.errno == errno.ENOENT:
            return b"", 0.0
        raise StopwiseError(
            f"{path} cannot be read ({error.strerror or error}). Check its path and permissions, and close it in "
            "other programs."
        ) from error


def is_folder(path: Path) -> StopwiseError:
    """The error for a path that is a folder."""
    return StopwiseError(f"{path} is a directory. Name a file, such as {path / 'measurements.csv'}.")


class _Writer(NamedTuple):
    process: int
    appends: bool  # if not, it writes at a position of its own, over whatever others have added there


def writers_of(path: Path) -> list[_Writer]:
    """The programs that can be seen to have the file open for writing. There may be others."""
    try:
        return [] if not path.is_file() or is_surely_free(path) else list(_search(path.stat()))
    except OSError:
        return []


def is_surely_free(path: Path) -> bool:
    """A quick test that spares the search: the kernel grants a read lease only on a file that nobody is writing."""
    if sys.platform != "linux":
        return False
    try:
        with open(path, "rb", buffering=0) as file, lease(file, alone=False) as is_granted:
            return is_granted
    except OSError:
        return False


@contextlib.contextmanager
def lease(file: io.FileIO, alone: bool) -> Iterator[bool]:
    """Ask Linux for a lease on an open file, and yield whether it is granted.

    It is granted if no other program is writing the file, or with `alone` if none has it open at all. Any that would
    then waits until the block ends, and so would this process if it opened the file again.
    """
    if sys.platform != "linux":
        yield False
        return
    import fcntl

    try:
        # A program that opens the file meanwhile has us sent a signal. The default one would end this process.
        fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_WRLCK if alone else fcntl.F_RDLCK)
    except OSError:
        is_granted = False
    else:
        is_granted = True
    try:
        yield is_granted
    finally:
        with contextlib.suppress(OSError):
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_UNLCK)


def is_awaited(file: io.FileIO) -> bool:
    """Whether a program is waiting for a file that we have leased `alone`."""
    if sys.platform != "linux":
        return False
    import fcntl

    return fcntl.fcntl(file, fcntl.F_GETLEASE) != fcntl.F_WRLCK


def _search(file: os.stat_result) -> Iterator[_Writer]:
    for process in map(int, filter(str.isdigit, os.listdir("/proc"))):
        try:
            descriptors = os.listdir(f"/proc/{process}/fd")
        except OSError:  # it has ended, or is another user's
            continue
        for descriptor in descriptors:
            link = f"/proc/{process}/fd/{descriptor}"
            with contextlib.suppress(OSError):
                if os.lstat(link).st_mode & stat.S_IWUSR and os.path.samestat(os.stat(link), file):
                    flags = _flags(process, descriptor)
                    is_temporary = flags & (os.O_RDWR | os.O_APPEND) == os.O_RDWR and process == os.getpid()
                    if not is_temporary:  # `tempfile` leaves its caller such a handle, which is seldom used
                        yield _Writer(process, bool(flags & os.O_APPEND))


def _flags(process: int, descriptor: str) -> int:
    words = Path(f"/proc/{process}/fdinfo/{descriptor}").read_text().split()
    return int(words[words.index("flags:") + 1], 8)
