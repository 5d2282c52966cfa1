"""Sweeps that can be run again: finished jobs are skipped, unfinished ones resume, and failures are listed."""

import hashlib
import json
import re
import shlex
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.utils import JobStatus
from omegaconf import DictConfig, open_dict

from stopwise.cli.recipe import INCIDENTAL, read_recipe, settings_of
from stopwise.cli.run_folder import RunFolder
from stopwise.errors import StopwiseError, describe_failure
from stopwise.tracking import Store

_LONGEST_NAME = 150


@dataclass(frozen=True)
class Job:
    name: str
    overrides: list[str]
    config: DictConfig
    folder: RunFolder


def run_sweep(sweeper: Any, arguments: list[str]) -> None:
    jobs = _jobs(sweeper, arguments)
    store = Store()
    waiting, failures = [], {}
    for job in jobs:
        try:
            recipe, folder = job.folder.continued(read_recipe(job.config)), job.folder
            if not (
                folder.result.exists() and not folder.changes(recipe) and store.status(folder.run_id) == "FINISHED"
            ):
                waiting.append(job)
            else:
                store.select(str(folder.run_id))
        except StopwiseError as error:
            failures[job.name] = str(error)
            print(f"refused  {job.name}: {error}", flush=True)
    name, skipped = sweeper.config.sweep, len(jobs) - len(waiting) - len(failures)
    print(f"Sweep {name}: {len(jobs)} jobs, {skipped} finished earlier and skipped, {len(waiting)} to run.", flush=True)
    failures |= _launch(sweeper.launcher, waiting, store)
    if failures:
        lines = "".join(f"\n  {job}: {why}" for job, why in failures.items())
        raise StopwiseError(f"{len(failures)} of {len(jobs)} jobs failed. Running the sweep again retries them.{lines}")
    print(
        f"Sweep {name} is complete, in {sweeper.config.hydra.sweep.dir}. See it with `stopwise report` "
        "or `stopwise ui`."
    )


def _launch(launcher: Any, jobs: list[Job], store: Store) -> dict[str, str]:
    """Run the jobs, and return why each failed one did."""
    if not jobs:
        return {}
    try:
        returns = launcher.launch([job.overrides for job in jobs], initial_job_idx=0)
    except Exception as error:
        # A worker that is killed takes the whole launch with it. Run the jobs that were under way one at a time, to
        # find out whose fault it was, then the rest together.
        if not isinstance(error, BrokenExecutor) and not type(error).__module__.startswith("submitit"):
            raise
        left = [job for job in jobs if store.status(job.folder.run_id) != "FINISHED" or not job.folder.result.exists()]
        if not isinstance(error, BrokenExecutor) or len(jobs) == 1:
            return {job.name: "its process died or was killed, perhaps for want of memory or time" for job in left}
        suspects = [job for job in left if store.status(job.folder.run_id) == "RUNNING"] or left[:1]
        groups = [*([job] for job in suspects), [job for job in left if job not in suspects]]
        return {name: why for group in groups for name, why in _launch(launcher, group, store).items()}
    return {
        job.name: str(outcome._return_value)
        if isinstance(outcome._return_value, StopwiseError)
        else describe_failure(outcome._return_value)
        for job, outcome in zip(jobs, returns, strict=True)
        if outcome.status != JobStatus.COMPLETED
    }


def _jobs(sweeper: Any, arguments: list[str]) -> list[Job]:
    """Each case crossed with the params, where the command line has the last word."""
    master, loader = sweeper.config, sweeper.hydra_context.config_loader
    parser = OverridesParser.create(config_loader=loader)
    params = [f"{key}={values}" for key, values in sweeper.params.items()]
    combinations: list[dict[str, str]] = []
    for case in sweeper.cases:
        by_key = {
            each.get_key_element(): each for each in parser.parse_overrides([*shlex.split(case), *params, *arguments])
        }
        (batch,) = BasicSweeper.split_arguments(list(by_key.values()), None)
        combinations += [each for line in batch if (each := dict(zip(by_key, line, strict=True))) not in combinations]

    # Names must outlast a change in how many values are swept, or running again would not find the finished jobs.
    fixed = [each.get_key_element() for each in parser.parse_overrides(arguments) if not each.is_sweep_override()]
    own = {
        each.get_key_element()
        for case in sweeper.cases
        for each in parser.parse_overrides([*shlex.split(case), *params])
    }
    swept = [
        key for key in dict.fromkeys(key for each in combinations for key in each) if key in own or key not in fixed
    ]
    if master.sweep is None:
        constant = sorted(line for key, line in combinations[0].items() if key not in swept and key not in INCIDENTAL)
        master.sweep = f"by-{'-'.join(swept) or 'nothing'}-{_digest(constant)}"
    master.sweep = _safe(str(master.sweep)) + "-quick" * bool(master.quick)

    jobs = []
    for number, combination in enumerate(combinations):
        name = _safe(",".join(combination[key].lstrip("+") for key in swept if key in combination)) or "job"
        overrides = [*combination.values(), f"sweep='{master.sweep}'"]
        config = loader.load_sweep_config(master, overrides)
        with open_dict(config):
            config.hydra.job.num = config.hydra.job.id = number
            config.hydra.job.name = f"{name}-{_digest(settings_of(config))}"
        subdir = str(config.hydra.sweep.subdir)
        overrides += [f"hydra.job.name='{config.hydra.job.name}'", f"hydra.sweep.subdir='{subdir}'"]
        jobs.append(Job(name, overrides, config, RunFolder(Path(master.hydra.sweep.dir) / subdir)))
    return jobs


def _safe(text: str) -> str:
    """Text that can name a folder, and sit in an override."""
    return re.sub(r"[^\w.,=+-]", "_", text).lstrip(".")[:_LONGEST_NAME]


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:6]
