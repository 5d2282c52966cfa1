"""A solver's runs, each kept on disk as soon as it ends."""

import contextlib
import io
import itertools
import json
import logging
import os
import zipfile
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from stopwise.emulation.cache import Entry
from stopwise.emulation.fingerprint import LIBRARY_FOLDERS, file_digest
from stopwise.emulation.solver import Answer, Request, Solver
from stopwise.progress import progress_bar
from stopwise.storage import write_bytes, write_json

_SYSTEM_FOLDERS = (*LIBRARY_FOLDERS, "/proc/", "/sys/", "/dev/", "/etc/")
_FILES = "files.json"
_DAMAGE = OSError, ValueError, LookupError, EOFError, zipfile.BadZipFile

_log = logging.getLogger("stopwise")


class Run(NamedTuple):
    outputs: dict[str, np.ndarray]  # [m] each
    fault: str  # empty, unless it failed
    parameters: list[str]  # that the solver read


class Runs:
    """The runs by number.

    `identity` is all that is known to decide them. The solver may also depend on files and on its environment, so each
    of its states has a folder, an edition. Undoing a change then brings the earlier runs back.
    """

    def __init__(self, identity: Mapping[str, Any]) -> None:
        self._place = Entry("runs", identity)
        self._folder = self._place.path / "0"
        self._found: dict[int, Run] = {}

    @property
    def edition(self) -> str:
        return f"{self._place.path.name}/{self._folder.name}"

    def alone(self, work: Callable[[], Any]) -> Any:
        """Only `work` may use the runs, and other jobs wait for it."""
        return self._place.alone(work)

    def open(self, mismatch: Callable[[dict[int, Run]], str | None] | None) -> None:
        """Take the edition that was used last among those of the present solver, or else start a new one.

        `mismatch` tells how the solver differs from an edition's runs. With None, only its files are compared.
        """
        folders = [each for each in self._place.path.glob("*/") if _numbers_in(each)]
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
        candidates = (self._place.path / str(number) for number in itertools.count())
        self._folder, self._found = next(each for each in candidates if each not in folders), {}
        (self._folder / _FILES).unlink(missing_ok=True)

    def _files(self) -> dict[str, list[str]]:
        """Those that the solver has read, by absolute path: the name that is looked for first, and the digest."""
        try:
            return json.loads((self._folder / _FILES).read_bytes())
        except (OSError, ValueError):
            return {}

    def _changed_files(self) -> list[str]:
        files = self._files().items()
        return [name for path, (name, then) in files if (file_digest(name) or file_digest(path) or then) != then]

    def get(self, numbers: Sequence[int]) -> dict[int, Run]:
        """Those that have ended. One that names other outputs than most do has failed."""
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
        self, solver: Solver, requests: Mapping[int, Request], progress: bool, hopeless: Callable[[int], bool]
    ) -> None:
        """On every core, or as `joblib.parallel_config` says. It ends early at a `hopeless` number of failures."""
        import joblib

        jobs, failed = joblib.parallel.get_active_backend()[1] or -1, 0
        parallel = joblib.Parallel(jobs, prefer="threads", batch_size=1, return_as="generator_unordered")
        tasks = (joblib.delayed(_numbered)(solver, *each) for each in requests.items() if not hopeless(failed))
        with progress_bar("solving", len(requests), progress, leave=False) as bar:
            for number, answer in parallel(tasks):
                failed += bool(self._keep(number, answer).fault)
                bar.update()

    def _keep(self, number: int, answer: Answer) -> Run:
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


def _numbered(solver: Solver, number: int, request: Request) -> tuple[int, Answer]:
    return number, solver(request)


def _source_of(name: str) -> str:
    """An import opens the compiled file, which follows its source only at the next import."""
    path = Path(name)
    return str(path.parents[1] / f"{path.name.partition('.')[0]}.py") if path.parent.name == "__pycache__" else name


def _as_recorded(name: str) -> str:
    """Relative, if it lies in the working folder: another folder may have a file of its own by that name."""
    return str(Path(name).relative_to(Path.cwd())) if Path(name).is_relative_to(Path.cwd()) else name
