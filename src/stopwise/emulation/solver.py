"""Calling the user's solver in helper processes."""

import contextlib
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from stopwise.emulation.fingerprint import fingerprint, is_library
from stopwise.errors import StopwiseError, describe_failure

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_NO_FILE = "<dynamic-code>"  # what cloudpickle puts for the file of the code that it carries
_KEPT_PAYLOADS = 8


class Request(NamedTuple):
    theta: dict[str, Any]
    inputs: dict[str, Any]
    points: int


class Answer(NamedTuple):
    outputs: dict[str, np.ndarray] | str  # or what went wrong
    parameters: list[str]  # that were read
    files: list[str]  # likewise


class Solver:
    """A function, ready to be sent wherever joblib runs its tasks. Each task there borrows a helper."""

    def __init__(self, solve: Callable[..., object], timeout: float | None) -> None:
        self.payload, self.timeout = _payload(solve), timeout
        self.file = getattr(getattr(getattr(solve, "func", solve), "__code__", None), "co_filename", _NO_FILE)
        self.import_path, self.token = [os.path.abspath(entry) for entry in sys.path], os.urandom(8)

    def __call__(self, request: Request) -> Answer:
        try:
            helper = _idle.setdefault(self.token, []).pop()
        except IndexError:
            helper = _Helper(self)
        answer = helper.solve(request, self.timeout)
        if helper.process.poll() is None:
            _idle[self.token].append(helper)
        if isinstance(answer.outputs, str):
            return answer._replace(outputs=answer.outputs.replace(_NO_FILE, self.file))
        return answer

    def close(self) -> None:
        """End this process's helpers, the busy ones too."""
        _idle[self.token] = []
        for helper in _started.pop(self.token, []):
            helper.kill()


_idle: dict[bytes, list["_Helper"]] = {}
_started: dict[bytes, list["_Helper"]] = {}
_payloads: dict[str, bytes] = {}  # of the latest solvers, by fingerprint


def too_late(timeout: float | None) -> str:
    """The fault of a run that was killed. With no timeout, just the start that all such faults share."""
    return "ran past the timeout of " + (f"{timeout:g} s" if timeout else "")


def _payload(solve: Callable[..., object]) -> bytes:
    """The check's calls may have left the solver holding a connection, say. It is then sent as it was before them."""
    key = fingerprint(solve)
    try:
        payload = _payloads[key] = _pickled(solve)
    except StopwiseError:
        if key not in _payloads:
            raise
        return _payloads[key]
    for oldest in list(_payloads)[:-_KEPT_PAYLOADS]:
        _payloads.pop(oldest, None)
    return payload


def _pickled(solve: Callable[..., object]) -> bytes:
    """With the code itself if that can be done, so that a helper need not import the problem's module, and torch."""
    name = getattr(getattr(solve, "func", solve), "__module__", None) or ""
    if name in sys.modules and not is_library(name) and name not in cloudpickle.list_registry_pickle_by_value():
        cloudpickle.register_pickle_by_value(sys.modules[name])
        try:
            with contextlib.suppress(Exception):
                return cloudpickle.dumps(solve)
        finally:
            cloudpickle.unregister_pickle_by_value(sys.modules[name])
    try:
        return cloudpickle.dumps(solve)
    except Exception as error:
        raise StopwiseError(
            f"The solver cannot be sent to another process: {describe_failure(error)}. Make it a function at the top "
            "of a module, which opens its own files and connections."
        ) from error


class _Helper:
    def __init__(self, solver: Solver) -> None:
        command = [sys.executable, "-P", str(Path(__file__).with_name("helper.py"))]
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process = subprocess.Popen(command, env=_ONE_THREAD | os.environ, start_new_session=True, **pipes)
        self._late = False
        _started.setdefault(solver.token, []).append(self)
        try:
            fault = self._exchange(pickle.dumps(solver.import_path), solver.payload)
        except (EOFError, OSError):
            fault = "ended the process"
        if fault:
            self.kill()
            raise StopwiseError(f"Loading the solver in another process {fault}.")

    def _exchange(self, *messages: bytes) -> Any:
        assert self.process.stdin and self.process.stdout
        for message in messages:
            pickle.dump(message, self.process.stdin)
        self.process.stdin.flush()
        return pickle.load(self.process.stdout)

    def solve(self, request: Request, timeout: float | None) -> Answer:
        timer = threading.Timer(timeout or threading.TIMEOUT_MAX, self._give_up)
        timer.daemon = True
        timer.start()
        try:
            return Answer(*self._exchange(pickle.dumps(tuple(request))))
        except (EOFError, OSError, pickle.UnpicklingError):
            self.kill()
            crash = f"crashed its process, with exit code {self.process.returncode}"
            return Answer(too_late(timeout) if self._late else crash, [], [])
        finally:
            timer.cancel()

    def _give_up(self) -> None:
        self._late = True
        self.kill()

    def kill(self) -> None:
        if self.process.returncode is None and os.name == "posix":  # with the programs that the solver started
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self.process.pid, signal.SIGKILL)
        self.process.kill()
        self.process.wait()
