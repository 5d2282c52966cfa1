"""The worker process in which a solver runs, so that a hang or a crash does no harm.

It imports nothing from stopwise, so that it starts quickly. It reads pickles from stdin: the import path, the function,
and then (theta, inputs) for each run. It answers the function and each run with one pickle on stdout.
"""

import os
import pickle
import queue
import re
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, BinaryIO

import numpy as np

_FILE_TIME_LAG = 0.1  # seconds by which a file's modification time may lag the clock


class _TrackedParameters(dict[str, Any]):
    """A dict that records which entries are read."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        super().__init__(values)
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        self.read.add(name)
        return super().__getitem__(name)

    def __iter__(self) -> Iterator[str]:  # defining it also sends dict(theta) and **theta through __getitem__
        self.read.update(super().__iter__())
        return super().__iter__()

    def __repr__(self) -> str:
        return repr(dict(self))

    def get(self, name: str, default: Any = None) -> Any:
        self.read.add(name)
        return super().get(name, default)

    def __getattribute__(self, name: str) -> Any:
        if name in ("items", "values", "copy", "pop", "popitem", "setdefault"):
            iter(self)
        return super().__getattribute__(name)


class _TrackedFiles:
    """Records the files that are opened, and those that are named on the command lines that are run."""

    def __init__(self) -> None:
        self.named: set[str] = set()
        sys.addaudithook(self._audit)

    def _audit(self, event: str, details: tuple[Any, ...]) -> None:
        if event == "open":
            self.named.update(map(os.path.abspath, _texts([details[0]])))
        elif event in ("subprocess.Popen", "os.system"):
            command, folder = (details[0], None) if event == "os.system" else details[1:3]
            texts = _texts(command if isinstance(command, list | tuple) else [command])
            words = [word for text in texts for word in (text, *re.split(r"[\s=<'\"]+", text))]
            self.named.update(os.path.abspath(os.path.join(os.fsdecode(folder or "."), word)) for word in words)

    def older_than(self, moment: float) -> list[str]:
        """The files named since the last call, except those that the solver wrote itself."""
        named, self.named = self.named, set()
        return sorted(
            os.path.abspath(name) for name in named if os.path.isfile(name) and os.path.getmtime(name) < moment
        )


def _texts(words: Sequence[object]) -> list[str]:
    return [os.fsdecode(word) for word in words if isinstance(word, str | bytes | os.PathLike)]


def checked(returned: object, count: int) -> dict[str, np.ndarray] | str:
    """The outputs, or what is wrong with them."""
    if not (isinstance(returned, Mapping) and returned and all(isinstance(name, str) for name in returned)):
        return f"returned a {type(returned).__name__}, where a dict such as {{'name': array}} is needed"
    outputs = {}
    for name, given in returned.items():
        try:
            if np.iscomplexobj(given):
                raise TypeError
            values: np.ndarray = np.atleast_1d(np.ma.filled(np.ma.asarray(given, dtype=float), np.nan))
        except (TypeError, ValueError):
            return f"gave {name!r} as something other than real numbers"
        if values.shape != (count,):
            return f"gave {name!r} the shape {list(np.shape(given))}, where {count} inputs need [{count}]"
        if not np.isfinite(values).all():
            return f"gave a NaN or an infinity in {name!r}"
        outputs[name] = values
    return outputs


def _describe_error(error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)[1:]
    own = [frame for frame in frames if frame.filename == frames[0].filename]
    place = f" (at {own[-1].filename}, line {own[-1].lineno})" if own else ""
    return f"raised {type(error).__name__}: {str(error).strip().partition(os.linesep)[0]}".rstrip(": ") + place


def _run(solve: Callable[..., object], values: dict[str, Any], inputs: dict[str, Any], count: int) -> tuple[Any, Any]:
    theta = _TrackedParameters(values)
    try:
        return checked(solve(theta, inputs), count), sorted(theta.read)
    except BaseException as error:  # sys.exit, too
        return _describe_error(error), []


def _listen(source: BinaryIO, requests: queue.Queue[bytes]) -> None:
    """Queue the parent's messages. When it has gone, end at once, with whatever the solver has started."""
    try:
        while True:
            requests.put(pickle.load(source))
    finally:
        if os.name == "posix":
            os.killpg(os.getpid(), signal.SIGKILL)
        os._exit(1)


def main() -> None:
    source, sink = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what the solver prints must not mix with the answers
    requests: queue.Queue[bytes] = queue.Queue()
    threading.Thread(target=_listen, args=(source, requests), daemon=True).start()

    def answer(reply: object) -> None:
        sink.write(pickle.dumps(reply))
        sink.flush()

    sys.path += [entry for entry in pickle.loads(requests.get()) if entry not in sys.path]
    try:
        solve = pickle.loads(requests.get())
    except BaseException as error:
        return answer(_describe_error(error))
    answer(None)
    files, started = _TrackedFiles(), time.time() - _FILE_TIME_LAG
    while True:
        answer((*_run(solve, *pickle.loads(requests.get())), files.older_than(started)))


if __name__ == "__main__":
    main()
