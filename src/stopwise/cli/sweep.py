"""Sweeps that can be run again: finished jobs are skipped, unfinished ones resume, and failures are listed."""

import logging
from concurrent.futures import BrokenExecutor
from typing import Any

from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus

from stopwise.cli import cluster
from stopwise.cli.idle_keys import idle_keys
from stopwise.cli.recipe import read_recipe
from stopwise.cli.sweep_jobs import Job, list_jobs
from stopwise.errors import StopwiseError, describe_failure
from stopwise.tracking import Store

_log = logging.getLogger("stopwise")


def run_sweep(sweeper: Any, arguments: list[str]) -> None:
    jobs, config = list_jobs(sweeper, arguments), sweeper.config
    store = Store()
    waiting, failures, idle = [], {}, []
    for job in jobs:
        try:
            recipe = job.folder.continued(read_recipe(job.config, progress=True))
            idle.append((job, idle_keys([*job.given.values(), *config.hydra.overrides.hydra], recipe.plan, True)))
            if job.is_finished(store) and not job.folder.changes(recipe):
                store.select(str(job.folder.run_id))
            else:
                waiting.append(job)
        except StopwiseError as error:
            failures[job.name] = str(error)
            print(f"refused  {job.name}: {error}", flush=True)
    _warn_of(idle)
    name, skipped = config.sweep, len(jobs) - len(waiting) - len(failures)
    print(f"Sweep {name}: {len(jobs)} jobs, {skipped} finished earlier and skipped, {len(waiting)} to run.", flush=True)
    # Only now, since a launcher's folders may hold the sweep's name.
    launcher = Plugins.instance().instantiate_launcher(sweeper.hydra_context, sweeper.task_function, config)
    failures |= _launch(launcher, waiting, store)
    if failures:
        lines = "".join(f"\n  {job}: {why}" for job, why in failures.items())
        raise StopwiseError(f"{len(failures)} of {len(jobs)} jobs failed. Running the sweep again retries them.{lines}")
    print(f"Sweep {name} is complete, in {config.hydra.sweep.dir}. See it with `stopwise report` or `stopwise ui`.")


def _warn_of(idle: list[tuple[Job, dict[str, str]]]) -> None:
    """A key that matters to some jobs may be idle in others, unless it makes those into copies of each other."""
    for key, warning in {key: warning for _, found in idle for key, warning in found.items()}.items():
        affected = [job for job, found in idle if key in found]
        rest = {tuple(line for name, line in job.given.items() if name.lstrip("+") != key) for job in affected}
        is_always = not any(key not in found and {key, f"+{key}"} & set(job.given) for job, found in idle)
        if len(rest) < len(affected):
            _log.warning("Warning: %s Jobs that differ only in it are identical.", warning)
        elif is_always:
            _log.warning("Warning: %s", warning)


def _launch(launcher: Any, jobs: list[Job], store: Store) -> dict[str, str]:
    """Run the jobs, and return why each failed one did."""
    if not jobs:
        return {}
    try:
        if cluster.is_submitit(launcher):
            outcomes = cluster.launch(launcher, jobs)
        else:
            outcomes = launcher.launch([job.overrides for job in jobs], initial_job_idx=0)
    except BrokenExecutor:
        return _after_a_death(launcher, jobs, store)
    return {job.name: cause for job, outcome in zip(jobs, outcomes, strict=True) if (cause := _cause(outcome))}


def _after_a_death(launcher: Any, jobs: list[Job], store: Store) -> dict[str, str]:
    """A worker that is killed takes the whole launch with it.

    The jobs that were under way run one at a time, to find out whose fault it was, and then the rest together.
    """
    left = [job for job in jobs if not job.is_finished(store)]
    if len(jobs) == 1:
        return {job.name: "its process died or was killed, perhaps for want of memory" for job in left}
    suspects = [job for job in left if store.status(job.folder.run_id) == "RUNNING"] or left[:1]
    groups = [*([job] for job in suspects), [job for job in left if job not in suspects]]
    return {name: why for group in groups for name, why in _launch(launcher, group, store).items()}


def _cause(outcome: JobReturn | str) -> str | None:
    if isinstance(outcome, str):
        return outcome
    if outcome.status == JobStatus.COMPLETED:
        return None
    try:
        return str(outcome.return_value)  # reading it raises the job's error
    except Exception as error:
        return str(error) if isinstance(error, StopwiseError) else describe_failure(error)
