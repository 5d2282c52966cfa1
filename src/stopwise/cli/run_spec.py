"""From Hydra's config to the checked specification of a run."""

import hashlib
import json
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from stopwise._compat.runs import IMPLICIT_GOAL, stored_settings
from stopwise._utils.errors import StopwiseError, describe_failure, require_number, require_option
from stopwise.beliefs.base import InferenceMethod
from stopwise.campaign.rows import after_file
from stopwise.evaluation.held_out import EvaluationSettings
from stopwise.goals.base import Goal
from stopwise.goals.rates import with_rates
from stopwise.methods.base import Method, Plan
from stopwise.methods.curriculum import Curriculum, Schedule
from stopwise.methods.paper.learner import Paper
from stopwise.methods.preparation import prepare
from stopwise.model.costs import Cost
from stopwise.model.problem import Problem
from stopwise.model.spaces import Interval
from stopwise.policy.earlier import described
from stopwise.policy.networks import Network
from stopwise.policy.stopping import Fixed, Stopping
from stopwise.process.state import Timing

# Hydra's config groups, and the class that each builds.
GROUPS = {
    "problem": Problem,
    "goal": Goal,
    "cost": Cost,
    "belief": InferenceMethod,
    "method": Method,
    "network": Network,
    "stopping": Stopping,
    "curriculum": Curriculum,
    "schedule": Schedule,
}
# These keys do not affect the result, so they are no part of a run's settings.
INCIDENTAL_KEYS = ("resume", "checkpoint_seconds", "accelerator", "sweep", "hydra")
_TOP_LEVEL_KEYS = (
    "horizon",
    "batch",
    "delay",
    "rates",
    "seed",
    "iterations",
    "episodes",
    "quick",
    "evaluation",
    "earlier",
)
_SIZE_KEYS = "iterations", "episodes", "evaluation.episodes"
_TRAINING_KEYS = "network", "curriculum", "schedule", "iterations", "episodes", "accelerator", "checkpoint_seconds"

# How `quick=true` shrinks a run.
_QUICK_ITERATION_DIVISOR = 15
_QUICK_EPISODES = 200
_QUICK_EVALUATION_DIVISOR = 20
_QUICK_CONTRASTIVE = 1000


@dataclass(frozen=True)
class RunSpec:
    """What a run trains, and how it is evaluated.

    Attributes:
        settings: everything that decides the result, with the budgets and the horizon filled in.
        defaults: the keys of the sizes that the user left open.
    """

    plan: Plan
    evaluation: EvaluationSettings
    settings: dict[str, Any]
    defaults: frozenset[str]

    def sized_like(self, earlier: Mapping[str, Any]) -> "RunSpec":
        """A copy whose open sizes come from an earlier run, since their defaults differ between releases."""
        now, then = dict(flattened(self.settings)), dict(flattened(earlier))
        iterations, episodes, held_out = ((then if key in self.defaults else now)[key] for key in _SIZE_KEYS)
        plan, evaluation = (
            replace(self.plan, iterations=iterations, episodes=episodes),
            replace(self.evaluation, episodes=held_out),
        )
        return replace(self, plan=plan, evaluation=evaluation, settings=self.settings | _sizes(plan, evaluation))


def read_spec(config: DictConfig, progress: bool) -> RunSpec:
    """Build the specification. Any bad input raises an error here, before anything is trained or written."""
    if os.getcwd() not in sys.path:  # a console script, or a worker, starts without it
        sys.path.insert(0, os.getcwd())
    settings = settings_of(config)
    for key in "resume", "quick":
        require_option(key, config[key], [True, False])
    require_number("checkpoint_seconds", config.checkpoint_seconds, 0)
    parts = {group: _build(group, settings.get(group, IMPLICIT_GOAL)) for group in GROUPS}
    unknown = set(settings) - {*GROUPS, *_TOP_LEVEL_KEYS}
    unknown |= {f"evaluation.{key}" for key in set(settings["evaluation"]) - set(vars(EvaluationSettings()))}
    if unknown:
        raise StopwiseError(f"{min(unknown)} is an unknown key, and would have no effect: remove it.")

    evaluation = EvaluationSettings(**settings["evaluation"])
    problem, cost, belief, goal = (parts.pop(group) for group in ("problem", "cost", "belief", "goal"))
    goal = with_rates(goal, settings.get("rates"))
    resume = None if config.earlier is None else partial(after_file, Path(str(config.earlier)))
    timing = Timing.checked(config.batch, config.delay)
    decision_problem = prepare(problem, cost, config.horizon, belief, goal, parts["method"], progress, resume, timing)
    if resume:  # so that a run with other rows is another run
        rows = json.dumps(described(decision_problem.model))
        settings["earlier_rows"] = hashlib.sha256(rows.encode()).hexdigest()[:16]
    plan = Plan.budgeted(
        decision_problem, **parts, iterations=config.iterations, episodes=config.episodes, seed=config.seed
    )
    episodes, samples = evaluation.sizes(decision_problem)
    if config.quick:
        iterations = config.iterations or -(-plan.iterations // _QUICK_ITERATION_DIVISOR)
        per_iteration = config.episodes or min(plan.episodes, _QUICK_EPISODES)
        plan = replace(plan, iterations=iterations, episodes=per_iteration, may_end_early=False)
        episodes = evaluation.episodes or episodes // _QUICK_EVALUATION_DIVISOR
        samples = min(samples, _QUICK_CONTRASTIVE)
    evaluation = EvaluationSettings(episodes, evaluation.seed, samples)

    defaults = frozenset(key for key, value in flattened(settings) if key in _SIZE_KEYS and value is None)
    settings |= {"horizon": decision_problem.horizon} | _sizes(plan, evaluation)
    if isinstance(settings["cost"].get("value"), int):  # so that 0 and 0.0 are one setting
        settings["cost"]["value"] = float(settings["cost"]["value"])
    return RunSpec(plan, evaluation, settings, defaults)


def settings_of(config: DictConfig) -> dict[str, Any]:
    """The keys that decide the result, as the user gave them."""
    kept = [str(key) for key in config if key not in INCIDENTAL_KEYS]
    for group in GROUPS:
        if not isinstance(config[group], DictConfig):
            raise StopwiseError(f"{group}={config[group]} is unknown: `stopwise train --help` lists the options.")
        if OmegaConf.is_missing(config[group], "_target_"):
            raise StopwiseError(f"{group}=custom needs your class: add {group}._target_=my_module.My{group.title()}.")
    values = {key: config[key] for key in kept}
    return stored_settings(
        {
            key: OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value
            for key, value in values.items()
        }
    )


def flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The settings as pairs of a dotted key and a value."""
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _build(group: str, node: dict[str, Any]) -> Any:
    """Instantiate a group's option, with Hydra's errors turned into plain ones."""
    if group == "belief" and not node:
        return None
    target = f"{group}._target_={node.get('_target_')}"
    try:
        built = instantiate(node, _convert_="all")
    except InstantiationException as error:
        cause: BaseException = error
        while cause.__cause__ is not None and not isinstance(cause, StopwiseError):
            cause = cause.__cause__
        if isinstance(cause, StopwiseError):
            raise StopwiseError(describe_failure(cause)) from error
        advice = (
            "Write it as module.Class, with the module in the working folder or installed."
            if "Error locating target" in str(error)
            else f"Its arguments are written +{group}.NAME=VALUE."
        )
        raise StopwiseError(f"{target} cannot be built: {describe_failure(cause).rstrip('.')}. {advice}") from error
    if not isinstance(built, GROUPS[group]):
        raise StopwiseError(f"{target} must name a subclass of stopwise's {GROUPS[group].__name__}.")
    return built


def _sizes(plan: Plan, evaluation: EvaluationSettings) -> dict[str, Any]:
    return {"iterations": plan.iterations, "episodes": plan.episodes, "evaluation": vars(evaluation)}


def ineffective_keys(overrides: Iterable[str], plan: Plan, in_sweep: bool) -> dict[str, str]:
    """A warning for each key among the overrides that can have no effect on this run."""
    keys = [override.partition("=")[0].lstrip("+~") for override in overrides]
    found: dict[str, str] = {}
    for names, reason in _ineffective_groups(plan, in_sweep):
        for key in keys:
            if any(key == name or key.startswith(f"{name}.") for name in names):
                found.setdefault(key, f"{key} has no effect, since {reason}.")
    return found


def _ineffective_groups(plan: Plan, in_sweep: bool) -> Iterator[tuple[Iterable[str], str]]:
    """The keys that would have no effect on this plan, in groups, each with the reason."""
    if in_sweep:
        yield ["resume"], "a sweep always resumes: leave it out"
        yield ["hydra.run.dir"], "this is a sweep: set hydra.sweep.dir, or name it with sweep=NAME"
    else:
        yield ["hydra.sweep", "hydra.sweeper", "hydra.launcher", "hydra/launcher"], "this is a single run: add -m"
    if plan.method.untrained:
        yield _TRAINING_KEYS, "this method does no training: choose one that does, such as method=tuned"
    if isinstance(plan.stopping, Fixed) and plan.stopping.stage in (None, plan.decision_problem.horizon):
        yield ["curriculum", "schedule"], "no episode stops before the horizon: add stopping=value"
    if type(plan.curriculum) is Curriculum:
        yield ["schedule"], "there is no curriculum: add curriculum=gradual"
    if isinstance(plan.method, Paper):
        axes = plan.decision_problem.model.designs.axes.values()
        if not any(isinstance(axis, Interval) for axis in axes):
            yield ["method.exploration"], "it applies to an Interval, and the problem has none: leave it out"
        if not axes or (plan.method.exploration == 0 and all(isinstance(axis, Interval) for axis in axes)):
            yield ["method.exploration_decay"], "no design is explored: leave it out, or raise method.exploration"
