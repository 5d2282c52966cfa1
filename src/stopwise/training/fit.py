"""Running a learner under Lightning's Trainer, quietly and interruptibly."""

import contextlib
import logging
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities.exceptions import MisconfigurationException, SIGTERMException

from stopwise.errors import StopwiseError
from stopwise.policies.policy import Policy
from stopwise.progress import progress_bar
from stopwise.training.learner import Learner


class _AfterIteration(pl.Callback):
    def __init__(self, action: Callable[[], object]) -> None:
        self.action = action

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        self.action()


class _OwnSigterm(pl.Callback):
    """Takes SIGTERM back from Lightning. A job under submitit must outlive that signal, to be requeued."""

    def __init__(self) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, *_: Any) -> None:
        if self.handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self.handler)


def fit(
    learner: Learner,
    accelerator: str = "cpu",
    progress: bool = True,
    after_iteration: Callable[[], object] = lambda: None,
) -> Policy:
    """Run the learner's remaining iterations."""
    if learner.iteration < learner.iterations:
        with progress_bar("training", learner.iterations, progress, learner.iteration) as bar, _contained():

            def report() -> None:
                bar.total = learner.iterations
                learner.trainer.should_stop = learner.iteration == learner.iterations  # a method may end early
                latest = learner.curves[-1]
                bar.set_postfix_str(f"reward {latest['reward']:.3f}, stage {latest['stop_stage']:.2f}", refresh=False)
                bar.update()
                after_iteration()

            trainer(accelerator, _AfterIteration(report)).fit(learner, range(learner.iteration, learner.iterations))
    return Policy(learner.designer, learner.plan.stopping, learner.plan.seed)


def trainer(accelerator: str, *callbacks: pl.Callback) -> pl.Trainer:
    try:
        with _contained():
            return pl.Trainer(
                accelerator=accelerator,
                devices=1,
                max_epochs=1,
                callbacks=[_OwnSigterm(), *callbacks],
                default_root_dir=Path(__file__).parent,  # unused, but under Slurm any hpc_ckpt_* in it would be loaded
                plugins=[LightningEnvironment()],  # or it would take a Slurm job for a distributed run
                logger=False,
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
            )
    except (MisconfigurationException, ValueError) as error:
        raise StopwiseError(f"accelerator={accelerator!r} is not available here: use accelerator=cpu.") from error


@contextlib.contextmanager
def _contained() -> Iterator[None]:
    """Silence Lightning, and undo its handling of signals, under which SIGTERM would look like success."""
    loggers = {logger: logger.level for logger in map(logging.getLogger, ("pytorch_lightning", "lightning_fabric"))}
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            yield
    except SIGTERMException:
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as error:
        if isinstance(error.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    finally:
        for logger, level in loggers.items():
            logger.setLevel(level)
        if threading.current_thread() is threading.main_thread():
            for number, handler in handlers.items():
                if handler is not None:
                    signal.signal(number, handler)
