"""What every method that learns shares: the iteration, its checkpoint, and the loop under Lightning's Trainer."""

import contextlib
import logging
import math
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, cast

import pytorch_lightning as pl
import torch
from pytorch_lightning.core.optimizer import LightningOptimizer
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities.exceptions import MisconfigurationException, SIGTERMException
from torch import Tensor

from stopwise._utils.errors import StopwiseError, listed
from stopwise._utils.randomness import derive_seed, seeded
from stopwise._utils.terminal import duration, progress_bar, remark
from stopwise.goals.rates import RatedDecision
from stopwise.methods.base import Plan
from stopwise.policy.designers import Designer
from stopwise.policy.policy import Policy
from stopwise.process.episodes import Action, Episodes, GoesOn, Record, at_stage, simulate
from stopwise.process.state import State

_ESTIMATE_AFTER = 2.0  # seconds, if the first iteration has not ended by then
_LONG_HORIZON = 10  # a shorter one is seldom worth cutting


class Learner(pl.LightningModule):
    """One training step is one iteration: simulate, then update the critic and the actor.

    An iteration's random numbers depend on the seed and its number alone, so a checkpoint needs no random state.
    """

    episodes_simulated: Tensor
    closing_work = 0  # what follows the last iteration, in iterations

    def __init__(self, plan: Plan, designer: Designer) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.plan, self.designer = plan, designer
        self.iterations = plan.iterations
        self.curves: list[dict[str, float]] = []  # one entry for each finished iteration
        self.replay: list[dict[str, Tensor]] = []  # the replay buffer, an entry for each iteration that it holds
        self.register_buffer("episodes_simulated", torch.zeros((), dtype=torch.long))
        self.own_optimizers: list[torch.optim.Optimizer] = []  # the critic's, then the actor's
        self.on_stage: Callable[[float], object] = lambda share: None  # hears what share of an iteration comes next

    @property
    def iteration(self) -> int:
        return len(self.curves)

    @property
    def stop_probability(self) -> float:
        return self.plan.curriculum.stop_probability(self.plan.schedule, self.iteration, self.iterations)

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        for optimizer in self.own_optimizers:  # reloading moves a resumed optimiser's state to the parameters' device
            optimizer.load_state_dict(optimizer.state_dict())
        self.replay = [{name: tensor.to(self.device) for name, tensor in part.items()} for part in self.replay]
        return self.own_optimizers

    def training_step(self, batch: int) -> None:
        with seeded(self.plan.seed, "updates", self.iteration, device=self.device):
            metrics = self.iterate()
        for name, value in metrics.items():
            if not math.isfinite(value):
                raise StopwiseError(
                    f"Training diverged: {name} is {value} in iteration {self.iteration + 1}. Lower the method's "
                    "learning rates, or rescale the cost. No policy was saved."
                )
        self.curves.append(metrics)

    def iterate(self) -> dict[str, float]:
        """Run one iteration, and return its point on each curve."""
        raise NotImplementedError

    def simulate(
        self, act: Callable[[State], Action[Record]], purpose: str = "training", goes_on: GoesOn | None = None
    ) -> Episodes[Record]:
        def timed(state: State) -> Action[Record]:
            self.on_stage(len(state) / (self.plan.episodes * state.horizon))
            return act(state)

        self.episodes_simulated += self.plan.episodes
        problem, stream = self.plan.decision_problem, f"{purpose}/{self.plan.seed}/{self.iteration}"
        return simulate(problem, timed, self.plan.episodes, stream, derive_seed(stream), self.device, goes_on=goes_on)

    def obeyed(self, stops: Tensor) -> Tensor:
        """The stops that training obeys, each with the curriculum's probability."""
        return stops & (torch.rand(stops.shape, device=stops.device) < self.stop_probability)

    def summarise(self, episodes: Episodes, stage: Tensor) -> dict[str, float]:
        objective = episodes.objective
        reward = objective.earned(episodes.value) + objective.unit * (episodes.spent + episodes.earned)
        return {
            "reward": float(at_stage(reward, stage).mean()),
            "stop_stage": float(stage.float().mean()),
            "stop_probability": self.stop_probability,
            "unreliable_posteriors": float(at_stage(episodes.unreliable, stage).float().mean()),
        }

    def critic_and_actor_optimizers(self) -> list[LightningOptimizer]:
        return cast(list[LightningOptimizer], self.optimizers())

    def descend(self, optimizer: LightningOptimizer, loss: Tensor) -> Tensor:
        """One step down a loss, for the optimizer's own parameters only."""
        optimizer.zero_grad()
        self.manual_backward(loss, inputs=optimizer.param_groups[0]["params"])
        optimizer.step()
        return loss.detach()

    def snapshot(self) -> dict[str, Any]:
        optimizers = [optimizer.state_dict() for optimizer in self.own_optimizers]
        progress = {"curves": self.curves, "iterations": self.iterations}
        # Released checkpoints call the optimizers "updaters".
        return {"weights": self.state_dict(), "updaters": optimizers, "replay": self.replay} | progress

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.load_state_dict(snapshot["weights"])
        for optimizer, state in zip(self.own_optimizers, snapshot["updaters"], strict=True):
            optimizer.load_state_dict(state)
        self.replay, self.curves = snapshot["replay"], snapshot["curves"]
        self.iterations = snapshot.get("iterations", self.iterations)


def set_rate(optimizer: torch.optim.Optimizer | LightningOptimizer, rate: float) -> None:
    optimizer.param_groups[0]["lr"] = rate


def start(plan: Plan) -> Learner:
    """The plan's learner, with initial weights from the plan's seed."""
    with seeded(plan.seed, "weights"):
        return plan.method.learner(plan)


class _TimeEstimate:
    """Says once how long a training will take, as soon as its first stages have shown their speed."""

    def __init__(self, learner: Learner) -> None:
        self.learner, self.began, self.is_told = learner, time.monotonic(), False
        self.iterations = learner.iterations - learner.iteration
        self.shares: list[float] = []  # of an iteration, for each stage that has begun

    def before_stage(self, share: float) -> None:
        # All the episodes share the first stage's search, so that stage says little about the others.
        if len(self.shares) > 1 and time.monotonic() - self.began > _ESTIMATE_AFTER:
            self.tell(sum(self.shares))
        if not self.is_told:
            self.shares.append(share)

    def tell(self, iterations_done: float) -> None:
        if self.is_told:
            return
        self.is_told, plan = True, self.learner.plan
        seconds = (time.monotonic() - self.began) / iterations_done * (self.iterations + self.learner.closing_work)
        settings = [f"iterations={plan.iterations}", f"episodes={plan.episodes}"]
        if plan.decision_problem.horizon > _LONG_HORIZON:
            settings.append(f"horizon={plan.decision_problem.horizon}")
        ending = "." if isinstance(plan.decision_problem.goal, RatedDecision) else "; method=greedy needs none."
        remark(
            f"Training will take up to about {duration(seconds)}. "
            f"To shorten it, lower {listed(settings, ' or ')}{ending}"
        )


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
            estimate = _TimeEstimate(learner) if progress else None
            if estimate:
                learner.on_stage = estimate.before_stage

            def report() -> None:
                if estimate and learner.iteration < learner.iterations:
                    estimate.tell(iterations_done=1)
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
