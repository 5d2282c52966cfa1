"""One training run, from its config to its tracked results. Each job of a sweep is such a run."""

import contextlib
import logging
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from stopwise._compat.policies import priors_as_in
from stopwise._compat.runs import with_goal
from stopwise._utils.errors import StopwiseError
from stopwise._utils.storage import write_json
from stopwise._utils.terminal import command_line
from stopwise.cli.main import configure_logging
from stopwise.cli.run_folder import RunFolder
from stopwise.cli.run_spec import GROUPS, RunSpec, flattened, ineffective_keys, read_spec
from stopwise.cli.sweep_jobs import TITLE_VARIABLE
from stopwise.evaluation.held_out import evaluate
from stopwise.evaluation.summary import headline, summary
from stopwise.experiments.tracking import JOB_TAG, SINGLE_RUNS, Store, Tracker
from stopwise.methods.learner import fit, start, trainer
from stopwise.policy.saving import package_versions

_log = logging.getLogger("stopwise")


def run_job(config: DictConfig) -> None:
    """Check the config, then train, evaluate and track the run, or resume it from wherever it stopped."""
    configure_logging()
    hydra = HydraConfig.get()
    in_sweep, path = hydra.mode == RunMode.MULTIRUN, Path(hydra.runtime.output_dir)
    folder = RunFolder(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)
    try:
        resumes = (config.resume or in_sweep) and folder.record.exists()
        with priors_as_in(folder.read("run.json")["probe"]) if resumes else contextlib.nullcontext():
            spec = read_spec(config, progress=not in_sweep)
        trainer(config.accelerator)
        if (
            config.resume
            and not in_sweep
            and not folder.record.exists()
            and path.parent.parts[-2:] == ("outputs", "runs")
        ):
            raise StopwiseError("resume=true needs the folder of the run to continue: add hydra.run.dir=FOLDER.")
        store = Store()
    except StopwiseError:
        with contextlib.suppress(OSError):
            path.rmdir()  # Hydra has made it already; this removes it only if it is empty
        raise

    choices = {group: hydra.runtime.choices[group] for group in GROUPS}
    name = hydra.job.name.rpartition("-")[0] if in_sweep else _run_name(spec, choices)
    if not in_sweep:  # a sweep warns once, for all its jobs
        for warning in ineffective_keys([*hydra.overrides.task, *hydra.overrides.hydra], spec.plan, in_sweep).values():
            _log.warning("Warning: %s", warning)
    with _locked(folder, wait=in_sweep):
        spec = folder.continued(spec) if config.resume or in_sweep else spec
        _keep_or_set_aside(folder, spec, config.resume, in_sweep)
        tags = {
            f"version.{key}": value
            for key, value in package_versions("pytorch-lightning", "hydra-core", "mlflow").items()
        }
        parameters = choices | dict(flattened(spec.settings))
        tags |= {"stopwise.folder": str(path), JOB_TAG: name}
        title = hydra.job.env_set.get(TITLE_VARIABLE, name)
        tracker = store.open_run(folder.run_id, config.sweep or SINGLE_RUNS, title, parameters, tags)
        with _logged(folder, tracker, in_sweep):
            folder.start(spec, tracker.run_id)
            result = (
                folder.read("result.json")
                if folder.result.exists()
                else _train(config, spec, folder, tracker, not in_sweep)
            )
            write_json(folder.result, result := result | {"mlflow_run_id": tracker.run_id})
            result = with_goal(result)
            text = summary(result, name, [("files", str(folder.path)), ("MLflow run", tracker.run_id)])
            with (folder.path / "train.log").open("a", encoding="utf-8") as log:
                print(text, file=log)
            tracked = tracker.finish(folder.read("curves.json")["curves"], result, folder.artifacts())
    print(f"done     {name}: {headline(result)}" if in_sweep else text, flush=True)
    if not tracked:
        _log.warning(
            "The run is saved in %s but not fully tracked. To send it, %s.",
            folder.path,
            _how_to_resume(folder, in_sweep),
        )


def _train(config: DictConfig, spec: RunSpec, folder: RunFolder, tracker: Tracker, progress: bool) -> dict[str, Any]:
    """Train from the folder's checkpoint, if it has one, then evaluate and save. Returns the result."""
    began = time.monotonic()
    learner = start(spec.plan)  # The exact method does all its work here.
    began -= folder.restore(learner)
    if learner.iteration:
        _log.info("Resuming %s after iteration %d of %d.", folder.path, learner.iteration, learner.iterations)
    seconds, saved = time.monotonic() - began, time.monotonic()

    def checkpoint() -> None:
        nonlocal seconds, saved
        seconds = time.monotonic() - began
        if learner.iteration in (1, learner.iterations) or time.monotonic() - saved >= config.checkpoint_seconds:
            folder.save_checkpoint(learner, seconds)
            tracker.log_curves(learner.curves)  # after the checkpoint, so that a resumed run repeats no point
            saved = time.monotonic()

    policy = fit(learner, config.accelerator, progress, checkpoint)
    evaluation = evaluate(policy, spec.evaluation, progress=progress)  # Before saving, since it may yet meet a NaN.
    policy.save(folder.path / "policy")
    folder.save_evaluation(evaluation, learner.curves)
    spent = {"train_seconds": seconds, "episodes_simulated": int(learner.episodes_simulated)}
    spent["ended_early"] = 0 < learner.iterations < spec.plan.iterations
    return evaluation.result | spent | {"quick": config.quick}


def _how_to_resume(folder: RunFolder, in_sweep: bool) -> str:
    if in_sweep:
        return "run the sweep again"
    place = str(folder.path).replace("${", "\\${")  # or Hydra would fill it in
    return f"repeat the command with `{command_line('resume=true', f'hydra.run.dir={place}')}`"


def _run_name(spec: RunSpec, choices: dict[str, str]) -> str:
    settings = spec.settings
    problem = (
        type(spec.plan.decision_problem.model.problem).__name__
        if choices["problem"] == "custom"
        else choices["problem"]
    )
    cost = f"{choices['cost']} cost {settings['cost'].get('value', '')}".strip()
    goal = [choices["goal"]] * ("goal" in settings)
    parts = [problem, *goal, choices["method"], f"N={settings['horizon']}", cost, f"seed {settings['seed']}"]
    return ", ".join(parts + ["QUICK"] * settings["quick"])


@contextlib.contextmanager
def _locked(folder: RunFolder, wait: bool) -> Iterator[None]:
    """Hold the folder's lock, so that no two runs write to it at once."""
    try:
        lock = FileLock(folder.path / ".lock").acquire(timeout=-1 if wait else 0)
    except Timeout:
        raise StopwiseError(
            f"Another run is working in {folder.path}: wait for it, or choose another hydra.run.dir."
        ) from None
    with lock:
        yield


def _keep_or_set_aside(folder: RunFolder, spec: RunSpec, resume: bool, in_sweep: bool) -> None:
    """Keep the folder's files if this run continues them; otherwise move them aside."""
    if (resume or in_sweep) and folder.record.exists():
        if not (changes := folder.changes(spec)):
            return
        if not in_sweep:
            raise StopwiseError(
                f"resume=true is refused, since the settings have changed: {'; '.join(changes)}. Restore them, or "
                "start a new run in another folder."
            )
    elif resume and not in_sweep:
        _log.info("%s holds no run to resume, so a new one starts there.", folder.path)
    if moved := folder.set_aside():
        _log.info("The files of an earlier run in this folder are now in %s.", moved)


@contextlib.contextmanager
def _logged(folder: RunFolder, tracker: Tracker, in_sweep: bool) -> Iterator[None]:
    """Copy messages to the run's log, and record a bad end there and in the store."""
    handler = logging.FileHandler(folder.path / "train.log", encoding="utf-8")
    _log.addHandler(handler)
    try:
        yield
    except Exception as error:
        handler.handle(
            logging.makeLogRecord({"msg": "The run failed.", "exc_info": (type(error), error, error.__traceback__)})
        )
        tracker.abandon("FAILED")
        raise
    except BaseException:
        _log.info("To continue, %s.", _how_to_resume(folder, in_sweep))
        tracker.abandon("KILLED")
        raise
    finally:
        _log.removeHandler(handler)
        handler.close()
