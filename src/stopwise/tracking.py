"""The store of runs in MLflow. Only this file and `tracker` import it.

The store is `mlflow.db` in the working folder, or wherever MLFLOW_TRACKING_URI points. A run carries the tag
`stopwise.format`, the version of this layout of parameters, metrics and artifacts. So does an experiment that
stopwise made.
"""

import contextlib
import json
import logging
import os
import re
import subprocess
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock

from stopwise.errors import StopwiseError
from stopwise.shell import command_line
from stopwise.storage import draft_of
from stopwise.store_file import FORMAT_TAG, GUEST_TAG, StoreFile
from stopwise.tracker import Tracker

for _name, _value in {
    "MLFLOW_DISABLE_TELEMETRY": "true",  # no network call that the user did not ask for
    "MLFLOW_DISABLE_AGENT_HINT": "1",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",  # by default a dead server holds each call up for minutes
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "15",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_LOGGING_LEVEL": "ERROR",
}.items():
    os.environ.setdefault(_name, _value)

from mlflow import MlflowClient  # noqa: E402
from mlflow.entities import Experiment, Param  # noqa: E402
from mlflow.exceptions import MlflowException  # noqa: E402

logging.getLogger("alembic").setLevel(logging.WARNING)  # MLflow 3.9 has it announce every connection

FORMAT_VERSION = 1
SINGLE_RUNS = "stopwise"  # the experiment of runs outside a sweep
JOB_TAG = "stopwise.job"
_VIEW = "stopwise"


@dataclass(frozen=True)
class TrackedRun:
    id: str
    name: str
    experiment: str
    experiment_id: str
    parameters: dict[str, str]
    tags: dict[str, str]
    artifact_uri: str

    @property
    def job(self) -> str:
        """Its name within its sweep, which earlier releases gave to the run itself."""
        return self.tags.get(JOB_TAG, self.name)


class Store:
    """A connection to the tracking store. Making one proves that the store can be reached."""

    def __init__(self, create: bool = True) -> None:
        self.uri = os.environ.get("MLFLOW_TRACKING_URI") or StoreFile(Path("mlflow.db")).uri
        self.shown = re.sub(r"//[^/@]+@", "//", self.uri)  # without any password
        self.file = file = StoreFile.at(self.uri)
        if file and not file.path.exists() and not create:
            raise StopwiseError(f"There are no tracked runs in {file.path.parent}: run `stopwise train` there first.")
        with self._reaching(), self._lock():
            if file and not file.path.exists():
                _create(file)
            self._client = MlflowClient(self.uri)
            self._client.search_experiments(max_results=1)
            if file:
                file.follow_move()

    def _lock(self) -> contextlib.AbstractContextManager[Any]:
        return FileLock(f"{self.file.path}.lock") if self.file else contextlib.nullcontext()

    @contextlib.contextmanager
    def _reaching(self) -> Iterator[None]:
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
                self._client.restore_experiment(experiment.experiment_id)  # which revives its runs too
                for run in _all_pages(self._client.search_runs, [experiment.experiment_id]):
                    self._client.delete_run(run.info.run_id)
        return experiment

    def _create_run(self, experiment: Experiment, name: str, tags: Mapping[str, str]) -> str:
        tags = {FORMAT_TAG: str(FORMAT_VERSION), **tags, **_commits()}
        if self.file and experiment.artifact_location != self.file.artifacts.as_uri():  # where all of ours point
            tags[GUEST_TAG] = "true"
        return self._client.create_run(experiment.experiment_id, run_name=name, tags=tags).info.run_id

    def status(self, run_id: str | None) -> str | None:
        """RUNNING, FINISHED and so on; None if the store has no such run, or it was deleted."""
        with self._reaching():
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
        with self._reaching():
            if run_id and known:
                self._client.update_run(run_id, status="RUNNING")
            else:
                run_id = self._create_run(self._experiment(experiment), name, tags)
            run = self._client.get_run(run_id)
            logged = run.data.params  # a parameter cannot be logged twice
            pairs = ((re.sub(r"[^\w.\-/ ]", "_", key), str(value)[:6000]) for key, value in parameters.items())
            self._client.log_batch(run_id, params=[Param(key, value) for key, value in pairs if key not in logged])
            points = len(self._client.get_metric_history(run_id, "reward"))
            return Tracker(self._client, run_id, points, self._folder_of(run.info.artifact_uri))

    def _folder_of(self, artifact_uri: str) -> Path | None:
        return self.file.folder_of(artifact_uri) if self.file else None

    def select(self, run_id: str) -> None:
        """Make a finished run the latest of its job again, when a sweep returns to its settings."""
        with self._reaching():
            self._client.set_tag(run_id, "stopwise.selected", str(int(time.time() * 1000)))

    def finished_runs(self) -> list[TrackedRun]:
        """Oldest first. A killed run stays RUNNING for ever, and is not among them."""
        with self._reaching():
            names = {each.experiment_id: each.name for each in _all_pages(self._client.search_experiments)}
            runs = _all_pages(self._client.search_runs, list(names), "attributes.status = 'FINISHED'")
        return [
            TrackedRun(
                run.info.run_id,
                run.info.run_name,
                names[run.info.experiment_id],
                run.info.experiment_id,
                run.data.params,
                run.data.tags,
                run.info.artifact_uri,
            )
            for run in sorted(runs, key=lambda run: int(run.data.tags.get("stopwise.selected", run.info.start_time)))
            if FORMAT_TAG in run.data.tags
        ]

    def download(self, run: TrackedRun, artifact: str, folder: Path) -> Path:
        """Its path: in the store if that is local, and otherwise in `folder`."""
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
    if Path(__file__).parents[1].name == "src":
        places["stopwise.commit"] = Path(__file__).parent
    commits = {}
    for tag, place in places.items():
        command = ["git", "-C", str(place), "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
        with contextlib.suppress(OSError, subprocess.SubprocessError):
            commits[tag] = subprocess.run(
                command, capture_output=True, text=True, check=True, timeout=10
            ).stdout.strip()
    return commits
