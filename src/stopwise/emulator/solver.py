"""Runs the user's solver in worker processes, keeps each run on disk, and verifies the runs.

The fingerprint misses environment variables and the files of outside programs, and a worker imports modules afresh. So
only solving again in the user's own process shows whether a run comes from the present solver.
"""

import contextlib
import copy
import io
import itertools
import json
import logging
import math
import os
import pickle
import signal
import subprocess
import sys
import threading
import zipfile
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from stopwise._utils.errors import StopwiseError, describe_failure
from stopwise._utils.storage import write_bytes, write_json
from stopwise._utils.terminal import progress_bar
from stopwise._utils.torch_runtime import callers_default
from stopwise.emulator.cache import LIBRARY_FOLDERS, Entry, file_digest, fingerprint, is_library, keeping_fingerprint
from stopwise.emulator.worker import checked

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_NO_FILE = "<dynamic-code>"  # the file name that cloudpickle gives to code that it pickles by value
_KEPT_PAYLOADS = 8  # pickled solvers that are kept in memory

_idle: dict[bytes, list["_Worker"]] = {}
_started: dict[bytes, list["_Worker"]] = {}
_payloads: dict[str, bytes] = {}  # the latest pickled solvers, by fingerprint

_SYSTEM_FOLDERS = (*LIBRARY_FOLDERS, "/proc/", "/sys/", "/dev/", "/etc/")
_FILES = "files.json"
_DAMAGE = OSError, ValueError, LookupError, EOFError, zipfile.BadZipFile

_log = logging.getLogger("stopwise")

CHECKED_RUNS = 2  # runs that are solved again in this process, to verify the others
_MOST_FAILURES = 2  # failures in this process that are tolerated, since a solver may fail now and then

# Differences that rounding explains, such as those between two numbers of threads.
_RELATIVE_TOLERANCE = 1e-3  # of a value, or of the output's range if that is less
_RANGE_TOLERANCE = 1e-5  # of the output's range, for values near zero
_DOUBLE_TOLERANCE = 1e-12  # of a value, for an output that hardly varies

# A noisy solver is replicated until the runs look typical of it, or until the replicates are used up.
_FEWEST_REPLICATES, _MOST_REPLICATES = 3, 8
_TYPICAL_SCORE = 2.0
_LARGEST_SCORE = 6.0  # Student's t with 7 degrees of freedom exceeds it with probability 0.0005

_Outputs = dict[str, np.ndarray]


class Request(NamedTuple):
    """The arguments of one run, and the number of values that each output must have."""

    theta: dict[str, Any]
    inputs: dict[str, Any]
    points: int


class _Answer(NamedTuple):
    outputs: dict[str, np.ndarray] | str  # or what went wrong
    parameters: list[str]  # the names of those that the solver read
    files: list[str]  # the files that it read


class Solver:
    """A pickled solver that can be sent wherever joblib runs its tasks. Each task there borrows a worker process."""

    def __init__(self, solve: Callable[..., object], timeout: float | None) -> None:
        self.payload, self.timeout = _payload(solve), timeout
        self.file = getattr(getattr(getattr(solve, "func", solve), "__code__", None), "co_filename", _NO_FILE)
        self.import_path, self.token = [os.path.abspath(entry) for entry in sys.path], os.urandom(8)

    def __call__(self, request: Request) -> _Answer:
        try:
            worker = _idle.setdefault(self.token, []).pop()
        except IndexError:
            worker = _Worker(self)
        answer = worker.solve(request, self.timeout)
        if worker.process.poll() is None:
            _idle[self.token].append(worker)
        if isinstance(answer.outputs, str):
            return answer._replace(outputs=answer.outputs.replace(_NO_FILE, self.file))
        return answer

    def close(self) -> None:
        """End this process's workers, including the busy ones."""
        _idle[self.token] = []
        for worker in _started.pop(self.token, []):
            worker.kill()


def too_late(timeout: float | None) -> str:
    """The fault of a run that was killed. With no timeout, it is the prefix that all such faults share."""
    return "ran past the timeout of " + (f"{timeout:g} s" if timeout else "")


def _payload(solve: Callable[..., object]) -> bytes:
    """The pickled solver. If verifying it has left it unpicklable, with an open connection say, an earlier pickle."""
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
    """Pickle by value if possible, so that a worker need not import the problem's module, and with it torch."""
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


class _Worker:
    """One process that runs `worker.py`."""

    def __init__(self, solver: Solver) -> None:
        command = [sys.executable, "-P", str(Path(__file__).with_name("worker.py"))]
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process = subprocess.Popen(command, env=_ONE_THREAD | os.environ, start_new_session=True, **pipes)
        self._timed_out = False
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

    def solve(self, request: Request, timeout: float | None) -> _Answer:
        timer = threading.Timer(timeout or threading.TIMEOUT_MAX, self._time_out)
        timer.daemon = True
        timer.start()
        try:
            return _Answer(*self._exchange(pickle.dumps(tuple(request))))
        except (EOFError, OSError, pickle.UnpicklingError):
            self.kill()
            crash = f"crashed its process, with exit code {self.process.returncode}"
            return _Answer(too_late(timeout) if self._timed_out else crash, [], [])
        finally:
            timer.cancel()

    def _time_out(self) -> None:
        self._timed_out = True
        self.kill()

    def kill(self) -> None:
        if self.process.returncode is None and os.name == "posix":  # also end the programs that the solver started
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self.process.pid, signal.SIGKILL)
        self.process.kill()
        self.process.wait()


class Run(NamedTuple):
    outputs: dict[str, np.ndarray]  # [m] each
    fault: str  # empty, unless it failed
    parameters: list[str]  # the names of those that the solver read


class Runs:
    """A solver's runs by number, each written to the cache as soon as it ends.

    `identity` holds all that is known to determine them. The solver may also depend on files and on its environment, so
    each state of those has a folder of its own, called an edition. Undoing a change then brings the earlier runs back.
    """

    def __init__(self, identity: Mapping[str, Any]) -> None:
        self._entry = Entry("runs", identity)
        self._folder = self._entry.path / "0"
        self._found: dict[int, Run] = {}

    @property
    def edition(self) -> str:
        return f"{self._entry.path.name}/{self._folder.name}"

    def alone(self, work: Callable[[], Any]) -> Any:
        """Run `work` under a file lock, so that other jobs that need these runs wait for it."""
        return self._entry.alone(work)

    def open(self, mismatch: Callable[[dict[int, Run]], str | None] | None) -> None:
        """Take the edition that was used last among those of the present solver, or else start a new one.

        `mismatch` tells how the solver differs from an edition's runs. With None, only its files are compared.
        """
        folders = [each for each in self._entry.path.glob("*/") if _numbers_in(each)]
        for folder in sorted(folders, key=lambda each: each.stat().st_mtime_ns, reverse=True):
            self._folder, self._found = folder, {}
            if changed := self._changed_files():
                _log.info("The runs in %s were made before %s changed.", folder, changed[0])
            elif mismatch and (difference := mismatch(self.get(_numbers_in(folder)))):
                _log.info("The runs in %s are not of the present solver: %s.", folder, difference)
            else:
                with contextlib.suppress(PermissionError):  # in a shared cache, it may be another user's
                    os.utime(folder)
                return
        candidates = (self._entry.path / str(number) for number in itertools.count())
        self._folder, self._found = next(each for each in candidates if each not in folders), {}
        (self._folder / _FILES).unlink(missing_ok=True)

    def _files(self) -> dict[str, list[str]]:
        """The files that the solver has read, by absolute path, each with the name to try first and its digest."""
        try:
            return json.loads((self._folder / _FILES).read_bytes())
        except (OSError, ValueError):
            return {}

    def _changed_files(self) -> list[str]:
        files = self._files().items()
        return [name for path, (name, then) in files if (file_digest(name) or file_digest(path) or then) != then]

    def get(self, numbers: Sequence[int]) -> dict[int, Run]:
        """Those of these runs that have ended. A run whose outputs have other names than most counts as failed."""
        for number in set(numbers) - set(self._found):
            with contextlib.suppress(*_DAMAGE), np.load(self._folder / f"{number}.npz") as saved:
                names, fault, parameters = json.loads(str(saved["about"]))
                self._found[number] = Run(dict(zip(names, saved["values"], strict=True)), fault, parameters)
        found = {number: self._found[number] for number in numbers if number in self._found}
        for usual, _ in Counter(tuple(sorted(run.outputs)) for run in found.values() if not run.fault).most_common(1):
            for number, run in found.items():
                if not run.fault and tuple(sorted(run.outputs)) != usual:
                    found[number] = Run({}, f"returned {sorted(run.outputs)}, where most runs give {list(usual)}", [])
        return found

    def solve(
        self, solver: Solver, requests: Mapping[int, Request], progress: bool, should_abort: Callable[[int], bool]
    ) -> None:
        """Solve on every core, or as `joblib.parallel_config` says, until `should_abort(failures)` is true."""
        import joblib

        jobs, failed = joblib.parallel.get_active_backend()[1] or -1, 0
        parallel = joblib.Parallel(jobs, prefer="threads", batch_size=1, return_as="generator_unordered")
        tasks = (joblib.delayed(_numbered)(solver, *each) for each in requests.items() if not should_abort(failed))
        with progress_bar("solving", len(requests), progress, leave=False) as bar:
            for number, answer in parallel(tasks):
                failed += bool(self._keep(number, answer).fault)
                bar.update()

    def _keep(self, number: int, answer: _Answer) -> Run:
        outputs, fault = ({}, answer.outputs) if isinstance(answer.outputs, str) else (answer.outputs, "")
        sources = {_source_of(name) for name in answer.files if not name.startswith(_SYSTEM_FOLDERS)}
        known = self._files()
        if new := {
            name: [_as_recorded(name), digest] for name in sources - set(known) if (digest := file_digest(name))
        }:
            write_json(self._folder / _FILES, known | new)
        buffer, about = io.BytesIO(), json.dumps([list(outputs), fault, answer.parameters])
        np.savez(buffer, about=about, values=np.array(list(outputs.values())))
        write_bytes(self._folder / f"{number}.npz", buffer.getvalue())
        self._found[number] = Run(outputs, fault, answer.parameters)
        return self._found[number]

    def forget(self, numbers: Sequence[int]) -> None:
        for number in numbers:
            self._found.pop(number, None)
            (self._folder / f"{number}.npz").unlink(missing_ok=True)


def _numbers_in(folder: Path) -> list[int]:
    return [int(each.stem) for each in folder.glob("*.npz") if each.stem.isdecimal()]


def _numbered(solver: Solver, number: int, request: Request) -> tuple[int, _Answer]:
    return number, solver(request)


def _source_of(name: str) -> str:
    """The source of a .pyc file, which is what counts, since the .pyc is only updated at the next import."""
    path = Path(name)
    return str(path.parents[1] / f"{path.name.partition('.')[0]}.py") if path.parent.name == "__pycache__" else name


def _as_recorded(name: str) -> str:
    """The name, made relative if it is in the working folder, since another folder may have its own such file."""
    return str(Path(name).relative_to(Path.cwd())) if Path(name).is_relative_to(Path.cwd()) else name


class Verifier:
    """Solves the requests of numbered runs in this process, and remembers the results. Messages call it `label`."""

    def __init__(self, label: str, solve: Callable[..., object], request_of: Callable[[int], Request]) -> None:
        self._label, self._solve, self._request_of = label, solve, request_of
        self._replicates: dict[int, list[_Outputs]] = defaultdict(list)
        self._failures = 0

    def mismatch(self, runs: Mapping[int, Run]) -> str | None:
        """How the solver here differs from the first and the last of these runs that succeeded. None if it does not."""
        if not (succeeded := sorted(number for number, run in runs.items() if not run.fault)):
            return None
        given = {number: runs[number].outputs for number in (succeeded[0], succeeded[-1])}
        for number, outputs in given.items():
            if (names := sorted(self._solved(number, 1)[0])) != sorted(outputs):
                return f"it returns {names} here, and {sorted(outputs)} there"
        differences = (self._difference(name, given) for name in given[succeeded[0]])
        return next(filter(None, differences), None)

    def _difference(self, name: str, given: Mapping[int, _Outputs]) -> str | None:
        values = np.concatenate([outputs[name] for outputs in given.values()])

        def replicated(count: int) -> np.ndarray:
            return np.hstack([[each[name] for each in self._solved(number, count)] for number in given])

        tolerance = _tolerance(values)
        if (np.abs(replicated(1) - values) <= tolerance).all():
            return None
        starts = np.cumsum([0, *(len(outputs[name]) for outputs in given.values())])[:-1]
        if _is_within_noise(values, replicated, tolerance, starts):
            return None
        ours = replicated(_FEWEST_REPLICATES).mean(0)
        worst = int(np.abs(ours - values).argmax())
        theta = self._request_of(list(given)[int((starts <= worst).sum()) - 1]).theta
        return f"at {_in_words(theta)} it gives {name} = {ours[worst]:.9g} here, and {values[worst]:.9g} there"

    def _solved(self, number: int, count: int) -> list[_Outputs]:
        replicates = self._replicates[number]
        while len(replicates) < count:
            request = self._request_of(number)
            if not isinstance(outputs := _solved_here(self._solve, request), str):
                replicates.append(outputs)
                continue
            self._failures += 1
            if self._failures > _MOST_FAILURES:
                raise StopwiseError(
                    f"The solver of {self._label} {outputs} in this process, at {_in_words(request.theta)}, where it "
                    "has succeeded in another. So its runs cannot be checked against it. Make it work here, or trust "
                    "the runs with Emulator(..., check_solver=False)."
                )
        return replicates[:count]


def _solved_here(solve: Callable[..., object], request: Request) -> _Outputs | str:
    """The outputs, or what went wrong."""
    try:
        with keeping_fingerprint(solve), contextlib.chdir(os.getcwd()), callers_default():
            outputs = checked(solve(request.theta, request.inputs), request.points)
    except (Exception, SystemExit) as error:
        return f"raised {describe_failure(error)}"
    return copy.deepcopy(outputs)  # the solver may fill the same arrays again


def _tolerance(values: np.ndarray) -> np.ndarray:
    sizes, span = np.abs(values), np.ptp(values)
    return _RELATIVE_TOLERANCE * np.minimum(sizes, span) + _RANGE_TOLERANCE * span + _DOUBLE_TOLERANCE * sizes


def _is_within_noise(
    values: np.ndarray, replicated: Callable[[int], np.ndarray], tolerance: np.ndarray, starts: np.ndarray
) -> bool:
    """Whether the values [n] could be one more of the solver's replicates, of which `replicated` gives [count, n]."""
    for count in range(_FEWEST_REPLICATES, _MOST_REPLICATES + 1):
        replicates = replicated(count)
        if (np.ptp(replicates, axis=0) <= _DOUBLE_TOLERANCE * np.abs(values)).all():  # it has no noise
            return False
        if (score := _score(values, replicates, tolerance, starts)) <= _TYPICAL_SCORE:
            return True
    return score <= _LARGEST_SCORE


def _score(values: np.ndarray, replicates: np.ndarray, tolerance: np.ndarray, starts: np.ndarray) -> float:
    """A pooled t statistic of the values against the replicates. Each run's values begin at one of `starts`.

    It is the largest of three: for single values, for sums of neighbours, and for each run's sum. The sums reveal a
    shift that is smaller than the noise, and their scatter allows for noise that is correlated between inputs.
    """
    scores, size = [], len(values)
    for blocks in np.arange(size), np.arange(0, size, math.isqrt(size)), starts:
        theirs, ours, slack = (np.add.reduceat(each, blocks, axis=-1) for each in (values, replicates, tolerance))
        variance = ours.var(0, ddof=1) * (1 + 1 / len(ours)) + slack**2
        scores.append(math.sqrt(np.square(theirs - ours.mean(0)).sum() / max(variance.sum(), np.finfo(float).tiny)))
    return max(scores)


def _in_words(theta: Mapping[str, object]) -> str:
    return ", ".join(
        f"{name}={value:.6g}" if isinstance(value, float) else f"{name}={value}" for name, value in theta.items()
    )
