"""Sweeps that can be run again: finished jobs are skipped, unfinished ones resume, and failures are listed.

submitit is optional, so only the functions that use it import it.
"""

import contextlib
import logging
import subprocess
import time
from collections.abc import Collection
from concurrent.futures import BrokenExecutor
from pathlib import Path
from typing import Any

from hydra.core.plugins import Plugins
from hydra.core.singleton import Singleton
from hydra.core.utils import JobReturn, JobStatus

from stopwise._utils.errors import StopwiseError, describe_failure
from stopwise._utils.storage import write_bytes
from stopwise.cli.run_spec import ineffective_keys, read_spec
from stopwise.cli.sweep_jobs import Job, list_jobs
from stopwise.experiments.tracking import Store

_REQUEUES = 20  # How often a job is requeued after a timeout, unless `hydra.launcher.max_num_timeout` is given.
_SLURM_ID = "slurm-job"  # The file, in a run's folder, that holds its Slurm job's id.
_POLL_SECONDS = 1.0  # The pause between checks for result files.
# Slurm is queried less often: the pause is a share of the wait so far, up to a limit in seconds.
_PAUSE_SHARE, _LONGEST_PAUSE = 0.1, 60.0
_GRACE_SECONDS = 10.0  # The time for a result to cross a network file system, or for a job to be requeued.

_GONE = "GONE"  # The state of a job that Slurm no longer knows.
_TOO_LONG = "it ran out of time: raise hydra.launcher.timeout_min or hydra.launcher.max_num_timeout"
_FINAL_STATES = {
    "TIMEOUT": _TOO_LONG,
    "DEADLINE": "it could not end before its deadline",
    "OUT_OF_MEMORY": "it ran out of memory: raise hydra.launcher.mem_gb",
    "CANCELLED": "it was cancelled",
    "PREEMPTED": "it was preempted, and the cluster did not requeue it",
    "NODE_FAIL": "its node failed",
    "BOOT_FAIL": "its node failed",
    "FAILED": "its process died or was killed",
    "COMPLETED": "its process ended with no result",
    _GONE: "it left the queue with no result",
}

_log = logging.getLogger("stopwise")


def run_sweep(sweeper: Any, arguments: list[str]) -> None:
    """Run the jobs that are not finished. If any fail, raises an error that lists them, once all have ended."""
    jobs, config = list_jobs(sweeper, arguments), sweeper.config
    store = Store()
    waiting, failures, ineffective = [], {}, []
    for job in jobs:
        try:
            spec = job.folder.continued(read_spec(job.config, progress=True))
            ineffective.append(
                (job, ineffective_keys([*job.given.values(), *config.hydra.overrides.hydra], spec.plan, True))
            )
            if job.is_finished(store) and not job.folder.changes(spec):
                store.select(str(job.folder.run_id))
            else:
                waiting.append(job)
        except StopwiseError as error:
            failures[job.name] = str(error)
            print(f"refused  {job.name}: {error}", flush=True)
    _warn_of_ineffective(ineffective)
    name, skipped = config.sweep, len(jobs) - len(waiting) - len(failures)
    print(f"Sweep {name}: {len(jobs)} jobs, {skipped} finished earlier and skipped, {len(waiting)} to run.", flush=True)
    # Only now, since a launcher's folders may hold the sweep's name.
    launcher = Plugins.instance().instantiate_launcher(sweeper.hydra_context, sweeper.task_function, config)
    failures |= _launch(launcher, waiting, store)
    if failures:
        lines = "".join(f"\n  {job}: {why}" for job, why in failures.items())
        raise StopwiseError(f"{len(failures)} of {len(jobs)} jobs failed. Running the sweep again retries them.{lines}")
    print(f"Sweep {name} is complete, in {config.hydra.sweep.dir}. See it with `stopwise report` or `stopwise ui`.")


def _warn_of_ineffective(ineffective: list[tuple[Job, dict[str, str]]]) -> None:
    """Warn of a key that affects no job, or that makes some jobs into copies of each other.

    A key that matters to some jobs may otherwise have no effect on the rest.
    """
    for key, warning in {key: warning for _, found in ineffective for key, warning in found.items()}.items():
        affected = [job for job, found in ineffective if key in found]
        rest = {tuple(line for name, line in job.given.items() if name.lstrip("+") != key) for job in affected}
        is_always = not any(key not in found and {key, f"+{key}"} & set(job.given) for job, found in ineffective)
        if len(rest) < len(affected):
            _log.warning("Warning: %s Jobs that differ only in it are identical.", warning)
        elif is_always:
            _log.warning("Warning: %s", warning)


def _launch(launcher: Any, jobs: list[Job], store: Store) -> dict[str, str]:
    """Run the jobs, and return why each failed one did."""
    if not jobs:
        return {}
    try:
        if _is_submitit(launcher):
            outcomes = _launch_with_submitit(launcher, jobs)
        else:
            outcomes = launcher.launch([job.overrides for job in jobs], initial_job_idx=0)
    except BrokenExecutor:
        return _retry_after_worker_death(launcher, jobs, store)
    return {job.name: cause for job, outcome in zip(jobs, outcomes, strict=True) if (cause := _cause(outcome))}


def _retry_after_worker_death(launcher: Any, jobs: list[Job], store: Store) -> dict[str, str]:
    """Carry on after a worker was killed, which aborts the whole launch.

    The jobs that were under way run one at a time, to find the one at fault, and then the rest run together.
    """
    left = [job for job in jobs if not job.is_finished(store)]
    if len(jobs) == 1:
        return {job.name: "its process died or was killed, perhaps for want of memory" for job in left}
    suspects = [job for job in left if store.status(job.folder.run_id) == "RUNNING"] or left[:1]
    groups = [*([job] for job in suspects), [job for job in left if job not in suspects]]
    return {name: why for group in groups for name, why in _launch(launcher, group, store).items()}


def _cause(outcome: JobReturn | str) -> str | None:
    """Why a job failed, or None if it did not."""
    if isinstance(outcome, str):
        return outcome
    if outcome.status == JobStatus.COMPLETED:
        return None
    try:
        return str(outcome.return_value)  # reading it raises the job's error
    except Exception as error:
        return str(error) if isinstance(error, StopwiseError) else describe_failure(error)


def _is_submitit(launcher: Any) -> bool:
    return any(kind.__name__ == "BaseSubmititLauncher" for kind in type(launcher).__mro__)


def _launch_with_submitit(launcher: Any, jobs: list[Job]) -> list[JobReturn | str]:
    """Submit the jobs and wait for them all. Returns each one's outcome, or why it has none.

    Hydra's own launcher is not used, since it gives up at the first failure while the others are still running.
    """
    on_slurm = any(kind.__name__ == "SlurmLauncher" for kind in type(launcher).__mro__)
    handles = _still_queued(launcher, jobs) if on_slurm else {}
    if handles:
        _log.info("%d jobs are still in the queue from before, and are not submitted again.", len(handles))
    if fresh := [number for number in range(len(jobs)) if number not in handles]:
        calls = [(jobs[n].overrides, "hydra.sweep.dir", n, f"job_id_for_{n}", Singleton.get_state()) for n in fresh]
        executor = _executor(launcher, "slurm" if on_slurm else "local")
        handles |= dict(zip(fresh, executor.map_array(launcher, *zip(*calls, strict=True)), strict=True))
    if not on_slurm:
        return [_outcome(handles[number], "FAILED") for number in range(len(jobs))]
    for number in fresh:
        write_bytes(jobs[number].folder.path / _SLURM_ID, handles[number].job_id.encode())
    ends = _wait(list(handles.values()))
    return [_outcome(handles[number], ends.get(handles[number].job_id)) for number in range(len(jobs))]


def _executor(launcher: Any, cluster: str) -> Any:
    import submitit
    from hydra_plugins.hydra_submitit_launcher.config import BaseQueueConf

    settings = dict(launcher.params)
    folder, requeues = settings.pop("submitit_folder"), settings.pop("max_num_timeout", 0)
    is_given = any("hydra.launcher.max_num_timeout=" in each for each in launcher.config.hydra.overrides.hydra)
    limit = {"slurm_max_num_timeout": requeues if requeues or is_given else _REQUEUES} if cluster == "slurm" else {}
    executor = submitit.AutoExecutor(folder, cluster, **limit)
    general = BaseQueueConf.__dataclass_fields__
    executor.update_parameters(
        **{key if key in general else f"{cluster}_{key}": each for key, each in settings.items()}
    )
    return executor


def _still_queued(launcher: Any, jobs: list[Job]) -> dict[int, Any]:
    """The jobs of an earlier call that was interrupted, by their number."""
    import submitit

    files = {number: job.folder.path / _SLURM_ID for number, job in enumerate(jobs)}
    known = {number: path.read_text() for number, path in files.items() if path.exists()}
    states = _states(known.values())
    return {
        number: submitit.SlurmJob(launcher.params["submitit_folder"], name)
        for number, name in known.items()
        if states.get(name, _GONE) not in _FINAL_STATES
    }


def _wait(handles: list[Any]) -> dict[str, str]:
    """Wait until every job has ended. Returns the last states of those that left no result."""
    began = asked = time.monotonic()
    ended: dict[str, float] = {}  # when each was first seen in a final state
    lost: dict[str, str] = {}
    while open_ids := [each.job_id for each in handles if not (each.job_id in lost or _has_result(each))]:
        if (now := time.monotonic()) - asked >= min(_LONGEST_PAUSE, _PAUSE_SHARE * (now - began)):
            states, asked = _states(open_ids), now
            ended = {name: ended.get(name, now) for name in open_ids if states.get(name) in _FINAL_STATES}
            lost |= {name: states[name] for name, since in ended.items() if now - since >= _GRACE_SECONDS}
        time.sleep(_POLL_SECONDS)
    return lost


def _has_result(handle: Any) -> bool:
    with contextlib.suppress(OSError):
        list(handle.paths.folder.iterdir())  # it makes a network file system look again
    return handle.paths.result_pickle.exists()


def _states(ids: Collection[str]) -> dict[str, str]:
    """Each job's state, from Slurm's accounting or else from its queue. A job is left out if Slurm does not answer."""
    from submitit.slurm.slurm import SlurmJob

    if not ids:
        return {}
    arrays = ",".join(sorted({name.partition("_")[0] for name in ids}))
    accounts = SlurmJob.watcher.read_info(
        _ask("sacct", "-o", "JobID,State,NodeList", "--parsable2", "-j", arrays) or ""
    )
    states = {name: accounts[name]["State"].split()[0] for name in ids if accounts.get(name, {}).get("State")}
    if len(states) < len(ids) and (queue := _ask("squeue", "--me", "-h", "-r", "-t", "all", "-o", "%i %T")) is not None:
        queued = dict(line.split()[:2] for line in queue.splitlines() if " " in line)
        states = {name: queued.get(name, _GONE) for name in ids} | states
    return states


def _ask(*command: str) -> str | None:
    try:
        return subprocess.run(command, capture_output=True, text=True, check=True, timeout=_LONGEST_PAUSE).stdout
    except (OSError, subprocess.SubprocessError):
        return None


def _outcome(handle: Any, state: str | None) -> JobReturn | str:
    from submitit.core.utils import FailedJobError, UncompletedJobError
    from submitit.slurm.slurm import SlurmJob

    log: Path = handle.paths.stderr
    if isinstance(handle, SlurmJob) and not _has_result(handle):
        return f"{_FINAL_STATES[state or _GONE]} (job {handle.job_id}; its log is {log})"
    try:
        outcome = handle.results()[0]
    except FailedJobError as error:
        last_line = str(error).rpartition("-" * 22)[0].strip().rpartition("\n")[2]
        return _TOO_LONG if "timed-out" in last_line else f"{last_line} (its log is {log})"
    except UncompletedJobError:
        return f"{_FINAL_STATES['FAILED']} (its log is {log})"
    # submitit ends a job that may not be requeued by raising an error wherever the job then is.
    return _TOO_LONG if "Job not requeued because: timed-out" in (handle.stdout() or "") else outcome
