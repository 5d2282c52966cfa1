"""The files of one run: its settings, checkpoint, results and figures."""

import io
import itertools
import json
import pickle
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import OmegaConf

from stopwise._utils.errors import StopwiseError
from stopwise._utils.storage import write_bytes, write_json
from stopwise.cli.run_spec import RunSpec, flattened
from stopwise.evaluation.held_out import Evaluation
from stopwise.methods.learner import Learner
from stopwise.plots.runs import all_figures
from stopwise.plots.style import save_figure
from stopwise.policy import probe

FORMAT_VERSION = 1  # The version of run.json, curves.json and episodes.npz.
_CHECKPOINT_VERSION = 2
_ARTIFACTS = ("result.json", "policy", "figures", "config.yaml", "curves.json", "episodes.npz", "train.log")
_KEPT_EPISODES = 2000  # This many episodes' designs and rewards are stored, for figures.


class RunFolder:
    """A run's folder. `run.json` is written first and identifies the run, and `result.json` is written last and marks
    it done.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.record, self.checkpoint, self.result = path / "run.json", path / "checkpoint.pt", path / "result.json"

    def read(self, name: str) -> dict[str, Any]:
        try:
            content = json.loads((self.path / name).read_bytes())
            version = content["format_version"]
        except (OSError, ValueError, LookupError, TypeError) as error:
            raise StopwiseError(
                f"{self.path / name} is damaged or missing: start the run afresh, without resume=true."
            ) from error
        return _supported(self.path / name, version, content)

    @property
    def run_id(self) -> str | None:
        return self.read("run.json")["mlflow_run_id"] if self.record.exists() else None

    def continued(self, spec: RunSpec) -> RunSpec:
        """The spec at this folder's own sizes, if it otherwise matches the one that the folder was started with."""
        if not self.record.exists():
            return spec
        resized = spec.sized_like(self.read("run.json")["settings"])
        return spec if self.changes(resized) else resized

    def changes(self, spec: RunSpec) -> list[str]:
        """How the spec differs from the one that this folder was started with."""
        record, decision_problem = self.read("run.json"), spec.plan.decision_problem
        then, now = dict(flattened(record["settings"])), dict(flattened(spec.settings))
        changes = [
            f"{key} was {then.get(key)} and is now {now.get(key)}"
            for key in then | now
            if then.get(key) != now.get(key)
        ]
        if not changes:
            try:
                probe.verify(decision_problem, record["probe"])
            except StopwiseError:
                changes.append("the code of the problem or the cost gives other values")
        return changes

    def set_aside(self) -> Path | None:
        """Move an earlier run's files to a subfolder, and return that."""
        names = [name for name in (*_ARTIFACTS, "checkpoint.pt", "run.json") if (self.path / name).exists()]
        if not names:
            return None
        if not self.record.exists():
            if names == ["train.log"]:  # a run that was killed as it began
                return None
            raise StopwiseError(
                f"{self.path} already holds {', '.join(names)}, from something other than a run: choose "
                "another hydra.run.dir."
            )
        target = next(
            path for number in itertools.count(1) if not (path := self.path / "previous" / str(number)).exists()
        )
        target.mkdir(parents=True)
        for name in names:
            (self.path / name).rename(target / name)
        return target

    def start(self, spec: RunSpec, run_id: str) -> None:
        record = {
            "format_version": FORMAT_VERSION,
            "mlflow_run_id": run_id,
            "settings": spec.settings,
            "probe": probe.record(spec.plan.decision_problem),
        }
        write_bytes(self.record, json.dumps(record).encode())
        write_bytes(self.path / "config.yaml", OmegaConf.to_yaml(spec.settings).encode())

    def save_checkpoint(self, learner: Learner, seconds: float) -> None:
        buffer, state = io.BytesIO(), learner.snapshot()
        if learner.iteration == learner.iterations:
            state["replay"] = []  # it is large, and nothing more will be learned from it
        torch.save({"format_version": _CHECKPOINT_VERSION, "seconds": seconds, **state}, buffer)
        write_bytes(self.checkpoint, buffer.getvalue())

    def restore(self, learner: Learner) -> float:
        """Load the checkpoint, if there is one. Returns the seconds of training that it holds."""
        if not self.checkpoint.exists():
            return 0.0
        try:
            state = torch.load(self.checkpoint, "cpu", weights_only=True)
            learner.restore(_supported(self.checkpoint, state["format_version"], state, _CHECKPOINT_VERSION))
        except (RuntimeError, OSError, EOFError, LookupError, pickle.UnpicklingError) as error:
            raise StopwiseError(
                f"{self.checkpoint} is damaged: delete it, and the run starts from iteration 1."
            ) from error
        return state["seconds"]

    def save_evaluation(self, evaluation: Evaluation, curves: list[dict[str, float]]) -> None:
        scores, buffer = evaluation.scores, io.BytesIO()
        objective, episodes = scores.episodes.objective, scores.episodes
        reward = objective.earned(episodes.value) + objective.unit * (episodes.spent + episodes.earned)
        arrays = {"utility": scores.utility, "stage": scores.stage.short()}
        arrays |= {"designs": episodes.designs[:_KEPT_EPISODES], "reward": reward[:_KEPT_EPISODES]}
        tables: dict[str, Any] = {name: tensor.numpy() for name, tensor in arrays.items()}
        np.savez_compressed(buffer, format_version=FORMAT_VERSION, **tables)
        write_bytes(self.path / "episodes.npz", buffer.getvalue())
        write_json(self.path / "curves.json", {"format_version": FORMAT_VERSION, "curves": curves})
        for name, figure in all_figures(evaluation, curves).items():
            save_figure(figure, self.path / "figures" / f"{name}.png")

    def artifacts(self) -> list[Path]:
        return [self.path / name for name in _ARTIFACTS if (self.path / name).exists()]


def _supported(path: Path, version: int, content: dict[str, Any], latest: int = FORMAT_VERSION) -> dict[str, Any]:
    if version > latest:
        raise StopwiseError(f"{path} has format version {version}, newer than this release reads: upgrade stopwise.")
    return content
