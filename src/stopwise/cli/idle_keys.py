"""Keys that were given, but can have no effect."""

from collections.abc import Iterable, Iterator

from stopwise.policies.stopping import Fixed
from stopwise.problems.spaces import Interval
from stopwise.training.curriculum import Curriculum
from stopwise.training.paper import Paper
from stopwise.training.plan import Plan

_OF_TRAINING = "network", "curriculum", "schedule", "iterations", "episodes", "accelerator", "checkpoint_seconds"


def idle_keys(overrides: Iterable[str], plan: Plan, in_sweep: bool) -> dict[str, str]:
    """A warning for each such key among the overrides."""
    keys = [override.partition("=")[0].lstrip("+~") for override in overrides]
    found: dict[str, str] = {}
    for names, reason in _reasons(plan, in_sweep):
        for key in keys:
            if any(key == name or key.startswith(f"{name}.") for name in names):
                found.setdefault(key, f"{key} has no effect, since {reason}.")
    return found


def _reasons(plan: Plan, in_sweep: bool) -> Iterator[tuple[Iterable[str], str]]:
    if in_sweep:
        yield ["resume"], "a sweep always resumes: leave it out"
        yield ["hydra.run.dir"], "this is a sweep: set hydra.sweep.dir, or name it with sweep=NAME"
    else:
        yield ["hydra.sweep", "hydra.sweeper", "hydra.launcher", "hydra/launcher"], "this is a single run: add -m"
    if plan.method.untrained:
        yield _OF_TRAINING, "this method does no training: choose one that does, such as method=tuned"
    if isinstance(plan.stopping, Fixed) and plan.stopping.stage in (None, plan.setting.horizon):
        yield ["curriculum", "schedule"], "no episode stops before the horizon: add stopping=value"
    if type(plan.curriculum) is Curriculum:
        yield ["schedule"], "there is no curriculum: add curriculum=gradual"
    if isinstance(plan.method, Paper):
        axes = plan.setting.model.designs.axes.values()
        if not any(isinstance(axis, Interval) for axis in axes):
            yield ["method.exploration"], "it applies to an Interval, and the problem has none: leave it out"
        if not axes or (plan.method.exploration == 0 and all(isinstance(axis, Interval) for axis in axes)):
            yield ["method.exploration_decay"], "no design is explored: leave it out, or raise method.exploration"
