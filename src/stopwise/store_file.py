"""A local tracking store as files: an SQLite database, with `mlartifacts/` beside it."""

import contextlib
import re
import sqlite3
from pathlib import Path
from urllib.parse import quote, urlparse
from urllib.request import url2pathname

from sqlalchemy.engine import make_url

_ARTIFACTS = "mlartifacts"
_SERVED = "mlflow-artifacts:"  # the scheme of what was stored through a server
_OF_A_RUN = re.compile(rf"file:.*/{_ARTIFACTS}/(\w+/artifacts)")
_PATIENCE = 60  # seconds to wait for another job's write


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
        """MLflow keeps absolute paths. Point those of a store that was moved or copied at its present folder."""
        here = self.artifacts.as_uri()
        with contextlib.closing(sqlite3.connect(self.path, _PATIENCE)) as database, database:
            for number, location in database.execute(
                "SELECT experiment_id, artifact_location FROM experiments"
            ).fetchall():
                if location != here and re.fullmatch(rf"file:.*/{_ARTIFACTS}", location or ""):
                    change = "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?"
                    database.execute(change, (here, number))
            for run, uri in database.execute("SELECT run_uuid, artifact_uri FROM runs").fetchall():
                if (found := _OF_A_RUN.fullmatch(uri or "")) and (moved := f"{here}/{found[1]}") != uri:
                    is_unfinished = not (old := self.folder_of(uri)) or not old.exists()
                    if (self.artifacts / found[1]).exists() or is_unfinished:  # else the database moved alone
                        database.execute("UPDATE runs SET artifact_uri = ? WHERE run_uuid = ?", (moved, run))
