"""A local tracking store as files: an SQLite database, with `mlartifacts/` beside it."""

import contextlib
import re
import sqlite3
from pathlib import Path
from urllib.parse import quote, urlparse
from urllib.request import url2pathname

from sqlalchemy.engine import make_url

FORMAT_TAG = "stopwise.format"  # marks the runs and the experiments that stopwise made
GUEST_TAG = "stopwise.guest"  # marks a run in an experiment that another program made

_ARTIFACTS = "mlartifacts"
_SERVED = "mlflow-artifacts:"  # the scheme of what was stored through a server
_OF_A_RUN = re.compile(rf"file:.*/{_ARTIFACTS}/(\w+/artifacts)")
_PATIENCE = 60  # seconds to wait for another job's write

_TAGS = {"format": FORMAT_TAG, "guest": GUEST_TAG}
_OWN_RUNS = """
    SELECT run_uuid, artifact_uri, experiment_id FROM runs
    WHERE run_uuid IN (SELECT run_uuid FROM tags WHERE key = :format)
"""
# Earlier releases did not tag an experiment, but they made each one for its first run, which they did tag.
_OWN_EXPERIMENTS = """
    SELECT experiment_id, artifact_location FROM experiments
    WHERE experiment_id IN (SELECT experiment_id FROM experiment_tags WHERE key = :format)
    OR (SELECT run_uuid FROM runs WHERE runs.experiment_id = experiments.experiment_id ORDER BY start_time LIMIT 1)
    IN (SELECT run_uuid FROM tags WHERE key = :format EXCEPT SELECT run_uuid FROM tags WHERE key = :guest)
"""


class StoreFile:
    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        self.artifacts = self.path.parent / _ARTIFACTS

    @classmethod
    def at(cls, uri: str) -> "StoreFile | None":
        """None unless the URI is of an SQLite file."""
        name = make_url(uri).database if uri.startswith("sqlite:///") else None
        return cls(Path(name)) if name else None

    @property
    def uri(self) -> str:
        """A path that needs escapes has its slashes escaped too, or older MLflows would make its escaped folder."""
        path = self.path.as_posix()
        return "sqlite:///" + (quote(path, safe="") if re.search(r"[%?#@]", path) else path)

    def folder_of(self, artifact_uri: str) -> Path | None:
        """Where a run's files are, unless that is on another machine."""
        path = url2pathname(urlparse(artifact_uri).path)
        if artifact_uri.startswith(_SERVED):  # by a server that was started in this folder
            return self.artifacts / path.lstrip("/\\")
        return Path(path) if artifact_uri.startswith("file:") else None

    def follow_move(self) -> None:
        """MLflow keeps absolute paths. Point those of a store that was moved or copied at its present folder.

        Other programs may share the store, so only the experiments and runs that stopwise made are changed.
        """
        here = self.artifacts.as_uri()
        with contextlib.closing(sqlite3.connect(self.path, _PATIENCE)) as database, database:
            own_experiments = dict(database.execute(_OWN_EXPERIMENTS, _TAGS).fetchall())
            for experiment, location in own_experiments.items():
                if location != here and re.fullmatch(rf"file:.*/{_ARTIFACTS}", location or ""):
                    change = "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?"
                    database.execute(change, (here, experiment))
            for run, uri, experiment in database.execute(_OWN_RUNS, _TAGS).fetchall():
                if (found := _OF_A_RUN.fullmatch(uri or "")) and (moved := f"{here}/{found[1]}") != uri:
                    has_no_files = not (old := self.folder_of(uri)) or not old.exists()
                    is_unfinished = has_no_files and experiment in own_experiments
                    if (self.artifacts / found[1]).exists() or is_unfinished:  # else its files did not move
                        database.execute("UPDATE runs SET artifact_uri = ? WHERE run_uuid = ?", (moved, run))
