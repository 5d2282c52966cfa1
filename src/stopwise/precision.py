"""stopwise's own tensors and random numbers are single precision, whatever default the caller has set.

torch has one default for the whole process. Unless it is single precision already, it is changed while any thread runs
stopwise's code, and restored when the last of them leaves.
"""

import contextlib
import threading
from collections.abc import Iterator

import torch


class _SharedDefault:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._threads: set[int] = set()  # those that run stopwise's code now
        self._replaced: torch.dtype | None = None  # the caller's default, while ours stands in for it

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


@contextlib.contextmanager
def _marked(is_inside: bool) -> Iterator[None]:
    was_inside = _default.mark_thread(is_inside)
    try:
        yield
    finally:
        _default.mark_thread(was_inside)


@contextlib.contextmanager
def own_default() -> Iterator[None]:
    """For every entry into the package."""
    with _marked(is_inside=True):
        yield


def callers_default() -> contextlib.AbstractContextManager[None]:
    """For calls back into the user's code."""
    return _marked(is_inside=False)
