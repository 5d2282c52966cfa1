"""Which programs have a file open for writing. Only Linux tells, and only of this user's programs on this machine."""

import contextlib
import os
import signal
import stat
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple


class Writer(NamedTuple):
    process: int
    appends: bool  # if not, it writes at a position of its own, over whatever others have added there


def writers_of(path: Path) -> list[Writer]:
    """Those that can be found, which may be none."""
    try:
        return [] if not path.is_file() or is_surely_free(path) else list(_search(path.stat()))
    except OSError:
        return []


def is_surely_free(path: Path) -> bool:
    """A quick test that spares the search: the kernel grants a read lease only on a file that nobody is writing."""
    if sys.platform != "linux":
        return False
    import fcntl

    try:
        with path.open("rb") as file:
            # A program that opens the file meanwhile has us sent a signal. The default one would end this process.
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except OSError:
        return False
    return True


def _search(file: os.stat_result) -> Iterator[Writer]:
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
                        yield Writer(process, bool(flags & os.O_APPEND))


def _flags(process: int, descriptor: str) -> int:
    words = Path(f"/proc/{process}/fdinfo/{descriptor}").read_text().split()
    return int(words[words.index("flags:") + 1], 8)
