"""One run's logging. Losing the store never stops the run: what is missed is sent with the next call."""

import contextlib
import logging
import re
import shutil
import time
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mlflow import MlflowClient

_log = logging.getLogger("stopwise")


class Tracker:
    def __init__(self, client: "MlflowClient", run_id: str, points_logged: int, folder: Path | None) -> None:
        """`folder` is that of the run's files, in a local store."""
        self._folder = folder
        self._client, self.run_id, self._points_logged = client, run_id, points_logged
        self._lost = False

    def log_curves(self, curves: Sequence[Mapping[str, float]]) -> None:
        if not self._lost:  # once it is lost, only the end tries again, so that training is not held up
            with self._surviving():
                self._send_curves(curves)

    def _send_curves(self, curves: Sequence[Mapping[str, float]]) -> None:
        self._send_metrics(list(enumerate(curves))[self._points_logged :])
        self._points_logged = len(curves)

    def _send_metrics(self, points: Sequence[tuple[int, Mapping[str, float]]]) -> None:
        """Each point with its step."""
        from mlflow.entities import Metric  # only now that `tracking` has set MLflow up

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
        with self._surviving():
            self._send_curves(curves)
            self._send_metrics([(0, numbers)])
            for path in artifacts:
                self._send_file(path)
            self._client.set_terminated(self.run_id, "FINISHED")
        return not self._lost

    def _send_file(self, path: Path) -> None:
        if self._folder:  # MLflow cannot, where a server made the experiment
            self._folder.mkdir(parents=True, exist_ok=True)
            copy: Any = partial(shutil.copytree, dirs_exist_ok=True) if path.is_dir() else shutil.copy2
            copy(path, self._folder / path.name)
        elif path.is_dir():
            self._client.log_artifacts(self.run_id, str(path), path.name)
        else:
            self._client.log_artifact(self.run_id, str(path))

    def abandon(self, status: str) -> None:
        if not self._lost:
            with self._surviving():
                self._client.set_terminated(self.run_id, status)

    @contextlib.contextmanager
    def _surviving(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._lost = True
            _log.warning(
                "The tracking store is not answering (%s). The run's own files are not affected.", type(error).__name__
            )
