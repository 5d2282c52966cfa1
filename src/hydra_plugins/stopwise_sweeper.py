"""Hydra loads sweepers only from this namespace, and imports all of it in every application: keep this file light."""

from typing import Any

from hydra.plugins.sweeper import Sweeper
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig


class StopwiseSweeper(Sweeper):
    def __init__(self, params: Any = None, cases: Any = None) -> None:
        self.params, self.cases = params or {}, cases or [""]

    def setup(self, *, hydra_context: HydraContext, task_function: TaskFunction, config: DictConfig) -> None:
        self.hydra_context, self.task_function, self.config = hydra_context, task_function, config

    def sweep(self, arguments: list[str]) -> None:
        from stopwise.cli.sweep import run_sweep

        run_sweep(self, arguments)
