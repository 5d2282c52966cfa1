"""Two process-wide settings of torch that stopwise manages: the default dtype, and whether idle threads spin.

stopwise's own tensors and random numbers are single precision, whatever default the caller has set. torch has one
default for the whole process, so it is changed while any thread runs stopwise's code, and restored when the last of
them leaves.

Between operations, OpenMP's threads spin. That is fast on a quiet machine, but beside one busy process it makes two
threads three times as slow as one. They sleep instead whenever there are more of them than cores, so idle extra ones
are kept for as long as the machine is busy. The number of working threads stays the same, and so does every result.
This holds for GNU's OpenMP, which torch uses on Linux. Elsewhere nothing is done.
"""

import contextlib
import os
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch

_STATISTICS = Path("/proc/stat")
_BUSY_COLUMNS = 1, 2, 3  # the columns of a core's line in that file: user, nice and system time
_INTERVAL = 0.25  # seconds over which the load is measured
_CROWDING = 0.4  # the fraction of a core that our threads may lack before they are made to sleep
_PARALLEL_SIZE = 2**17  # a tensor of this size is large enough for torch to use all its threads


@contextlib.contextmanager
def own_default() -> Iterator[None]:
    """Make single precision the default. Every entry point of the package runs inside this."""
    with _marked(is_inside=True):
        yield


def callers_default() -> contextlib.AbstractContextManager[None]:
    """Restore the caller's default dtype, for a call back into the user's code."""
    return _marked(is_inside=False)


@contextlib.contextmanager
def _marked(is_inside: bool) -> Iterator[None]:
    was_inside = _default.mark_thread(is_inside)
    try:
        yield
    finally:
        _default.mark_thread(was_inside)


class _SharedDefault:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._threads: set[int] = set()  # those that run stopwise's code now
        self._replaced: torch.dtype | None = None  # the caller's default, while ours replaces it

    def mark_thread(self, is_inside: bool) -> bool:
        """Record whether this thread runs stopwise's code from now on. Returns whether it did until now."""
        thread = threading.get_ident()
        with self._lock:
            was_inside = thread in self._threads
            (self._threads.add if is_inside else self._threads.discard)(thread)
            if is_inside and torch.get_default_dtype() != torch.float32:
                self._replaced = torch.get_default_dtype()
                torch.set_default_dtype(torch.float32)
            elif self._replaced is not None and not self._threads:
                torch.set_default_dtype(self._replaced)
                self._replaced = None
        return was_inside


_default = _SharedDefault()


class Clocks(NamedTuple):
    """Elapsed times in seconds."""

    wall: float
    others: float  # the time that other processes have worked on the cores which this one may use


def _clocks(cores: set[int]) -> Clocks:
    names = {f"cpu{core}" for core in cores}
    lines = [line.split() for line in _STATISTICS.read_text().splitlines() if line.startswith("cpu")]
    ticks = sum(int(line[column]) for line in lines if line[0] in names for column in _BUSY_COLUMNS)
    return Clocks(time.monotonic(), ticks / os.sysconf("SC_CLK_TCK") - time.process_time())


def _idle_team(released: threading.Event) -> None:
    """A thread that has run a parallel operation keeps its OpenMP threads until it ends."""
    torch.empty(_PARALLEL_SIZE, device="cpu").fill_(0)
    released.wait()


class SpinControl:
    """Makes torch's idle threads sleep rather than spin while other processes need the cores."""

    def __init__(self) -> None:
        self._can_tell = hasattr(os, "sched_getaffinity") and os.access(_STATISTICS, os.R_OK)
        self._before: Clocks | None = None
        self._release: threading.Event | None = None

    def __call__(self) -> None:
        """Call this often during long work. Most calls only read the time."""
        before, threads = self._before, torch.get_num_threads()
        if not self._can_tell or threads == 1 or (before and time.monotonic() < before.wall + _INTERVAL):
            return
        cores = os.sched_getaffinity(0)
        self._before = now = _clocks(cores)
        if before is None:
            return
        free = len(cores) - (now.others - before.others) / (now.wall - before.wall)
        if free < threads - _CROWDING:
            self._start_idle_threads(teams=(len(cores) - 1) // (threads - 1))
        elif self._release:
            self._release.set()
            self._release = None

    def _start_idle_threads(self, teams: int) -> None:
        if self._release is None:
            self._release = threading.Event()
            for _ in range(teams):
                threading.Thread(target=_idle_team, args=[self._release], name="stopwise-idle", daemon=True).start()


yield_to_other_processes = SpinControl()
