"""Finished runs, gathered into cases: runs that differ only in their seed."""

import json
import math
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from stopwise._compat.runs import with_goal
from stopwise._utils.errors import StopwiseError, describe_failure
from stopwise.experiments.tracking import FORMAT_TAG, FORMAT_VERSION, SINGLE_RUNS, Store, TrackedRun


@dataclass
class Run:
    """A finished run, whose files are read when they are first needed. A remote store's are downloaded to `scratch`."""

    tracked: TrackedRun
    store: Store
    scratch: Path

    def file(self, name: str) -> Path:
        folder = self.scratch / self.tracked.id
        return folder / name if (folder / name).exists() else self.store.download(self.tracked, name, folder)

    @cached_property
    def result(self) -> dict[str, Any]:
        return with_goal(json.loads(self.file("result.json").read_bytes()))

    @cached_property
    def curves(self) -> list[dict[str, float]]:
        return json.loads(self.file("curves.json").read_bytes())["curves"]

    @cached_property
    def episodes(self) -> dict[str, np.ndarray]:
        with np.load(self.file("episodes.npz")) as arrays:
            return dict(arrays)

    def fault(self) -> str | None:
        """Why the run cannot be reported, or None if it can."""
        try:
            if int(self.tracked.tags[FORMAT_TAG]) > FORMAT_VERSION:
                return "it was tracked in a newer format than this release reads: upgrade stopwise"
            _ = self.result["utility"], self.curves, self.episodes["utility"]
            _ = self.tracked.parameters["quick"], int(self.tracked.parameters["seed"])
        except StopwiseError as error:
            return str(error)
        except (OSError, ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            return f"its files or parameters are damaged ({describe_failure(error)})"
        return None

    def performed(self, stage: int | None = None) -> np.ndarray:
        """The designs [count, d] that were run before stopping, at one stage or at all."""
        designs = self.episodes["designs"]
        ran = np.arange(designs.shape[1]) < self.episodes["stage"][: len(designs), None]
        return designs[ran] if stage is None else designs[ran[:, stage], stage]


@dataclass
class Case:
    """Runs that differ only in their seed."""

    settings: dict[str, str]  # the runs' parameters, without the seed
    runs: list[Run]  # by seed

    def values(self, key: str) -> np.ndarray:
        return np.array([run.result[key] for run in self.runs])

    def mean(self, key: str = "utility") -> float:
        return float(self.values(key).mean())

    def error(self, key: str = "utility") -> float:
        """The standard error of the mean. All seeds meet the same episodes, so the episodes' error does not average
        out.
        """
        return math.hypot(_seed_error(self.values(key)), self.mean(f"{key}_se"))

    def estimate(self, key: str = "utility") -> str:
        return f"{self.mean(key):.3f} ± {self.error(key):.3f}"

    def curve(self, name: str) -> np.ndarray:
        """A training curve of each run, [seeds, iterations]."""
        return np.array([[point.get(name, np.nan) for point in run.curves] for run in self.runs])

    def matches(self, wanted: Mapping[str, object]) -> bool:
        return all(self.settings.get(key) == str(value) for key, value in wanted.items())


def _seed_error(values: np.ndarray) -> float:
    return float(values.std(ddof=1) / math.sqrt(len(values))) if len(values) > 1 else 0.0


def difference(first: Case, second: Case) -> tuple[float, float]:
    """The first case's utility minus the second's, and its standard error.

    The error combines that of the paired episodes with the spread over each case's seeds.
    """
    count = min(len(run.episodes["utility"]) for run in first.runs + second.runs)
    ours, theirs = (
        np.array([run.episodes["utility"][:count] for run in case.runs], dtype=float) for case in (first, second)
    )
    paired = ours.mean(0) - theirs.mean(0)
    return float(paired.mean()), math.hypot(_seed_error(paired), _seed_error(ours.mean(1)), _seed_error(theirs.mean(1)))


class Gathered(NamedTuple):
    sweeps: dict[str, list[Case]]
    quick: bool  # quick and full runs are never mixed
    left_out: list[str]  # the runs that cannot be read, each with the reason


def gather(store: Store, scratch: Path, sweeps: Iterable[str], quick: bool) -> Gathered:
    """The cases of each sweep. Where a job was run again with other settings, the latest counts."""
    tracked, names = store.finished_runs(), set(sweeps)
    known = sorted({run.experiment for run in tracked})
    if unknown := names - {*known, *(name.removesuffix("-quick") for name in known)}:
        raise StopwiseError(f"--sweep {min(unknown)} has no finished runs; these have: {', '.join(known) or 'none'}.")
    tracked = [run for run in tracked if not names or names & {run.experiment, run.experiment.removesuffix("-quick")}]
    runs = {each.id: Run(each, store, scratch) for each in tracked}
    faults = {name: fault for name, run in runs.items() if (fault := run.fault())}
    left_out = [f"The run {runs[name].tracked.name} ({name}) is left out: {fault}." for name, fault in faults.items()]
    if not (tracked := [run for run in tracked if run.id not in faults]) and left_out:
        raise StopwiseError(f"None of the {len(left_out)} runs can be read. {left_out[0]}")
    quick = quick or all(run.parameters["quick"] == "True" for run in tracked)
    latest = {
        (
            run.experiment,
            _key(run.parameters) if run.experiment == SINGLE_RUNS else run.job,
            run.parameters["seed"],
        ): run
        for run in tracked
        if run.parameters["quick"] == str(quick)
    }
    if not latest:
        raise StopwiseError(
            f"{store.shown} has no finished {'quick ' * bool(tracked)}runs to report: run `stopwise train` first."
        )
    cases: dict[str, dict[str, Case]] = {}
    for run in sorted(latest.values(), key=lambda run: int(run.parameters["seed"])):
        settings = {key: value for key, value in run.parameters.items() if key != "seed"}
        sweep = cases.setdefault(run.experiment.removesuffix("-quick") if quick else run.experiment, {})
        sweep.setdefault(_key(settings), Case(settings, [])).runs.append(runs[run.id])
    ordered = {name: [sweep[key] for key in sorted(sweep)] for name, sweep in sorted(cases.items())}
    return Gathered(ordered, quick, left_out)


def _key(settings: Mapping[str, str]) -> str:
    return json.dumps(settings, sort_keys=True)
