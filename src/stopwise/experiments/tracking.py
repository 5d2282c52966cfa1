"""Experiment tracking in MLflow. No other module imports MLflow.

The store is `mlflow.db` in the working folder, or wherever MLFLOW_TRACKING_URI points. A run carries the tag
`stopwise.format`, the version of this layout of parameters, metrics and artifacts. So does an experiment that
stopwise made.
"""

import contextlib
import json
import logging
import os
import re
import shutil
import sqlite3
import subprocess
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlparse
from urllib.request import url2pathname

from filelock import FileLock
from sqlalchemy.engine import make_url

from stopwise._compat.runs import IS_UNTAGGED_OWN_EXPERIMENT, job_name, with_goal
from stopwise._utils.errors import StopwiseError
from stopwise._utils.storage import draft_of
from stopwise._utils.terminal import command_line

# MLflow reads these settings when it is imported, so they come first.
for _name, _value in {
    "MLFLOW_DISABLE_TELEMETRY": "true",  # Make no network call that the user did not ask for.
    "MLFLOW_DISABLE_AGENT_HINT": "1",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",  # By default, a dead server holds up each call for minutes.
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "15",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_LOGGING_LEVEL": "ERROR",
}.items():
    os.environ.setdefault(_name, _value)

from mlflow import MlflowClient  # noqa: E402
from mlflow.entities import Experiment, Metric, Param  # noqa: E402
from mlflow.exceptions import MlflowException  # noqa: E402

logging.getLogger("alembic").setLevel(logging.WARNING)  # Under MLflow 3.9 it announces every connection.


FORMAT_VERSION = 1
SINGLE_RUNS = "stopwise"  # The experiment that holds the runs outside any sweep.

FORMAT_TAG = "stopwise.format"  # Marks the runs and the experiments that stopwise made.
JOB_TAG = "stopwise.job"  # A run's name within its sweep.
_GUEST_TAG = "stopwise.guest"  # Marks a run in an experiment that another program made.
_VIEW = "stopwise"

_ARTIFACTS = "mlartifacts"
_SERVED_SCHEME = "mlflow-artifacts:"  # Artifacts that were stored through a server have this scheme.
_RUN_ARTIFACTS = re.compile(rf"file:.*/{_ARTIFACTS}/(\w+/artifacts)")
_BUSY_TIMEOUT_SECONDS = 60  # How long to wait for another job's write.
_LONGEST_PARAMETER = 6000  # MLflow's limit, in characters.

_TAGS = {"format": FORMAT_TAG, "guest": _GUEST_TAG}
_OWN_RUNS = """
    SELECT run_uuid, artifact_uri, experiment_id FROM runs
    WHERE run_uuid IN (SELECT run_uuid FROM tags WHERE key = :format)
"""
_OWN_EXPERIMENTS = f"""
    SELECT experiment_id, artifact_location FROM experiments
    WHERE experiment_id IN (SELECT experiment_id FROM experiment_tags WHERE key = :format)
    OR {IS_UNTAGGED_OWN_EXPERIMENT}
"""

_log = logging.getLogger("stopwise")


@dataclass(frozen=True)
class TrackedRun:
    id: str
    name: str
    experiment: str
    experiment_id: str
    parameters: dict[str, str]
    tags: dict[str, str]
    artifact_uri: str
    job: str  # Its name within its sweep.


class StoreFile:
    """A local tracking store as files: an SQLite database, with `mlartifacts/` beside it."""

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        self.artifacts = self.path.parent / _ARTIFACTS

    @classmethod
    def at(cls, uri: str) -> "StoreFile | None":
        """The file that the URI names, or None if it names another kind of store."""
        name = make_url(uri).database if uri.startswith("sqlite:///") else None
        return cls(Path(name)) if name else None

    @property
    def uri(self) -> str:
        """The store's URI. If the path needs escapes its slashes get them too, or older MLflows would create a folder
        with the escaped name.
        """
        path = self.path.as_posix()
        return "sqlite:///" + (quote(path, safe="") if re.search(r"[%?#@]", path) else path)

    def folder_of(self, artifact_uri: str) -> Path | None:
        """Where a run's files are, unless that is on another machine."""
        path = url2pathname(urlparse(artifact_uri).path)
        if artifact_uri.startswith(_SERVED_SCHEME):  # The server was started in this folder.
            return self.artifacts / path.lstrip("/\\")
        return Path(path) if artifact_uri.startswith("file:") else None

    def follow_move(self) -> None:
        """MLflow keeps absolute paths. Point those of a store that was moved or copied at its present folder.

        Other programs may share the store, so only the experiments and runs that stopwise made are changed.
        """
        here = self.artifacts.as_uri()
        with contextlib.closing(sqlite3.connect(self.path, _BUSY_TIMEOUT_SECONDS)) as database, database:
            own_experiments = dict(database.execute(_OWN_EXPERIMENTS, _TAGS).fetchall())
            for experiment, location in own_experiments.items():
                if location != here and re.fullmatch(rf"file:.*/{_ARTIFACTS}", location or ""):
                    change = "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?"
                    database.execute(change, (here, experiment))
            for run, uri, experiment in database.execute(_OWN_RUNS, _TAGS).fetchall():
                if (found := _RUN_ARTIFACTS.fullmatch(uri or "")) and (moved := f"{here}/{found[1]}") != uri:
                    has_no_files = not (old := self.folder_of(uri)) or not old.exists()
                    is_unfinished = has_no_files and experiment in own_experiments
                    if (self.artifacts / found[1]).exists() or is_unfinished:  # Otherwise its files did not move.
                        database.execute("UPDATE runs SET artifact_uri = ? WHERE run_uuid = ?", (moved, run))


class Tracker:
    """Logs one run. Losing the store never stops the run: whatever was missed is sent when the run finishes."""

    def __init__(self, client: MlflowClient, run_id: str, points_logged: int, folder: Path | None) -> None:
        """`folder` holds the run's files if the store is local, and is None otherwise."""
        self._folder = folder
        self._client, self.run_id, self._points_logged = client, run_id, points_logged
        self._lost = False

    def log_curves(self, curves: Sequence[Mapping[str, float]]) -> None:
        if not self._lost:  # After a failure only `finish` tries again, so that training is not held up.
            with self._tolerating_failure():
                self._send_curves(curves)

    def _send_curves(self, curves: Sequence[Mapping[str, float]]) -> None:
        self._send_metrics(list(enumerate(curves))[self._points_logged :])
        self._points_logged = len(curves)

    def _send_metrics(self, points: Sequence[tuple[int, Mapping[str, float]]]) -> None:
        """Send the points, each of which is a step and its metrics."""
        now = int(time.time() * 1000)
        metrics = [Metric(key, value, now, step) for step, point in points for key, value in point.items()]
        self._client.log_batch(self.run_id, metrics)

    def finish(
        self, curves: Sequence[Mapping[str, float]], result: Mapping[str, Any], artifacts: Sequence[Path]
    ) -> bool:
        """Log the results and files. Returns whether the store has it all."""
        self._lost = False
        numbers = {
            key: value for key, value in result.items() if isinstance(value, int | float) and key != "format_version"
        }
        numbers |= {"coverage." + re.sub(r"[^\w.\- ]", "_", name): share for name, share in result["coverage"].items()}
        for place, rate in enumerate(result.get("rates", [])):
            figures = rate["achieved"], *rate["interval"], rate["held"]
            numbers |= zip(
                (f"rates.{place}.{key}" for key in ("achieved", "low", "high", "held")), figures, strict=True
            )
        with self._tolerating_failure():
            self._send_curves(curves)
            self._send_metrics([(0, numbers)])
            for path in artifacts:
                self._send_file(path)
            self._client.set_terminated(self.run_id, "FINISHED")
        return not self._lost

    def _send_file(self, path: Path) -> None:
        if self._folder:  # MLflow cannot copy to a local store if a server made the experiment.
            self._folder.mkdir(parents=True, exist_ok=True)
            copy: Any = partial(shutil.copytree, dirs_exist_ok=True) if path.is_dir() else shutil.copy2
            copy(path, self._folder / path.name)
        elif path.is_dir():
            self._client.log_artifacts(self.run_id, str(path), path.name)
        else:
            self._client.log_artifact(self.run_id, str(path))

    def abandon(self, status: str) -> None:
        """End the run with a status such as FAILED or KILLED."""
        if not self._lost:
            with self._tolerating_failure():
                self._client.set_terminated(self.run_id, status)

    @contextlib.contextmanager
    def _tolerating_failure(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._lost = True
            _log.warning(
                "The tracking store is not answering (%s). The run's own files are not affected.", type(error).__name__
            )


class Store:
    """A connection to the tracking store. Making one proves that the store can be reached."""

    def __init__(self, create: bool = True) -> None:
        self.uri = os.environ.get("MLFLOW_TRACKING_URI") or StoreFile(Path("mlflow.db")).uri
        self.shown = re.sub(r"//[^/@]+@", "//", self.uri)  # without any password
        self.file = file = StoreFile.at(self.uri)
        if file and not file.path.exists() and not create:
            raise StopwiseError(f"There are no tracked runs in {file.path.parent}: run `stopwise train` there first.")
        with self._explaining_failure(), self._lock():
            if file and not file.path.exists():
                _create(file)
            self._client = MlflowClient(self.uri)
            self._client.search_experiments(max_results=1)
            if file:
                file.follow_move()

    def _lock(self) -> contextlib.AbstractContextManager[Any]:
        return FileLock(f"{self.file.path}.lock") if self.file else contextlib.nullcontext()

    @contextlib.contextmanager
    def _explaining_failure(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if "mlflow db upgrade" in str(error):
                upgrade = command_line("mlflow", "db", "upgrade", self.shown)
                raise StopwiseError(
                    f"The tracking store at {self.shown} was made by another version of MLflow. If that was older, "
                    f"back the store up and run `{upgrade}`; if newer, upgrade MLflow."
                ) from error
            cause = str(error).strip().split("\n")[0].replace(self.uri, self.shown)[:160]
            raise StopwiseError(
                f"The MLflow tracking store at {self.shown} cannot be reached ({cause}). Check it, or unset "
                "MLFLOW_TRACKING_URI to track in the working folder."
            ) from error

    def _experiment(self, name: str) -> Experiment:
        location = self.file.artifacts.as_uri() if self.file else None
        with self._lock():
            if self._client.get_experiment_by_name(name) is None:
                with contextlib.suppress(MlflowException):  # on a server, another job may be first
                    self._client.create_experiment(name, location, {FORMAT_TAG: str(FORMAT_VERSION)})
            experiment = self._client.get_experiment_by_name(name)
            if experiment is None:
                raise RuntimeError(f"the experiment {name!r} cannot be created")
            if experiment.lifecycle_stage != "active":
                self._client.restore_experiment(experiment.experiment_id)  # This revives its deleted runs too.
                for run in _all_pages(self._client.search_runs, [experiment.experiment_id]):
                    self._client.delete_run(run.info.run_id)
        return experiment

    def _create_run(self, experiment: Experiment, name: str, tags: Mapping[str, str]) -> str:
        tags = {FORMAT_TAG: str(FORMAT_VERSION), **tags, **_commits()}
        if self.file and experiment.artifact_location != self.file.artifacts.as_uri():  # All of ours point there.
            tags[_GUEST_TAG] = "true"
        return self._client.create_run(experiment.experiment_id, run_name=name, tags=tags).info.run_id

    def status(self, run_id: str | None) -> str | None:
        """RUNNING, FINISHED and so on; None if the store has no such run, or it was deleted."""
        with self._explaining_failure():
            try:
                info = self._client.get_run(run_id).info if run_id else None
            except MlflowException as error:
                if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                    raise
                return None
        return info.status if info and info.lifecycle_stage == "active" else None

    def open_run(
        self, run_id: str | None, experiment: str, name: str, parameters: Mapping[str, Any], tags: Mapping[str, str]
    ) -> Tracker:
        """Continue the run with this id, or start one if the store does not have it."""
        known = self.status(run_id)
        with self._explaining_failure():
            if run_id and known:
                self._client.update_run(run_id, status="RUNNING")
            else:
                run_id = self._create_run(self._experiment(experiment), name, tags)
            run = self._client.get_run(run_id)
            logged = run.data.params  # a parameter cannot be logged twice
            pairs = (
                (re.sub(r"[^\w.\-/ ]", "_", key), str(value)[:_LONGEST_PARAMETER]) for key, value in parameters.items()
            )
            self._client.log_batch(run_id, params=[Param(key, value) for key, value in pairs if key not in logged])
            points = len(self._client.get_metric_history(run_id, "reward"))
            return Tracker(self._client, run_id, points, self._folder_of(run.info.artifact_uri))

    def _folder_of(self, artifact_uri: str) -> Path | None:
        return self.file.folder_of(artifact_uri) if self.file else None

    def select(self, run_id: str) -> None:
        """Make a finished run the latest of its job again, when a sweep returns to its settings."""
        with self._explaining_failure():
            self._client.set_tag(run_id, "stopwise.selected", str(int(time.time() * 1000)))

    def finished_runs(self) -> list[TrackedRun]:
        """The finished runs, oldest first. A killed run stays RUNNING for ever, so it is not among them."""
        with self._explaining_failure():
            names = {each.experiment_id: each.name for each in _all_pages(self._client.search_experiments)}
            runs = _all_pages(self._client.search_runs, list(names), "attributes.status = 'FINISHED'")
        return [
            TrackedRun(
                run.info.run_id,
                run.info.run_name,
                names[run.info.experiment_id],
                run.info.experiment_id,
                with_goal(run.data.params),
                run.data.tags,
                run.info.artifact_uri,
                job_name(run.data.tags.get(JOB_TAG), run.info.run_name),
            )
            for run in sorted(runs, key=lambda run: int(run.data.tags.get("stopwise.selected", run.info.start_time)))
            if FORMAT_TAG in run.data.tags
        ]

    def download(self, run: TrackedRun, artifact: str, folder: Path) -> Path:
        """The path of a run's artifact: in the store if that is local, and otherwise a copy in `folder`."""
        if (local := self._folder_of(run.artifact_uri)) and (local / artifact).exists():
            return local / artifact
        folder.mkdir(parents=True, exist_ok=True)
        try:
            if local:
                raise FileNotFoundError(local / artifact)
            return Path(self._client.download_artifacts(run.id, artifact, str(folder)))
        except (MlflowException, OSError) as error:
            raise StopwiseError(f"its {artifact} cannot be read from the store") from error

    def view(self, experiment_id: str, parameters: Sequence[str], metrics: Sequence[str]) -> str:
        """Save a table of runs with these columns, ordered by the first metric. Returns the end of its link."""
        columns = [f"metrics.`{key}`" for key in metrics]
        state = {"orderByKey": columns[0], "orderByAsc": False, "searchFilter": "", "startTime": "ALL"}
        state["selectedColumns"] = columns + [f"params.`{key}`" for key in parameters]
        link = f"#/experiments/{experiment_id}/runs?workflowType=machine_learning"
        try:
            self._client.set_experiment_tag(experiment_id, f"mlflow.sharedViewState.{_VIEW}", json.dumps(state))
        except MlflowException:  # a server may not let this user write
            return link
        return f"{link}&viewStateShareKey={_VIEW}"


def _create(file: StoreFile) -> None:
    """A kill during the migrations would leave a store that never opens, so it is built under another name."""
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    draft = StoreFile(draft_of(file.path))
    SqlAlchemyStore(draft.uri, file.artifacts.as_uri()).engine.dispose()  # Windows cannot rename an open file
    draft.path.rename(file.path)


def _all_pages(search: Any, *arguments: Any) -> list[Any]:
    page = search(*arguments)
    found = list(page)
    while page.token:
        page = search(*arguments, page_token=page.token)
        found += page
    return found


def _commits() -> dict[str, str]:
    """The git commits of the working folder and, if it runs from a checkout, of stopwise."""
    places = {"mlflow.source.git.commit": Path.cwd()}
    if Path(__file__).parents[2].name == "src":
        places["stopwise.commit"] = Path(__file__).parent
    commits = {}
    for tag, place in places.items():
        command = ["git", "-C", str(place), "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
        with contextlib.suppress(OSError, subprocess.SubprocessError):
            commits[tag] = subprocess.run(
                command, capture_output=True, text=True, check=True, timeout=10
            ).stdout.strip()
    return commits
