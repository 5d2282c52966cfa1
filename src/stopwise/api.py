"""Training and evaluating from Python. Lightning takes seconds to import, so only a method that learns does so."""

import os
import sys
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from numbers import Integral
from typing import Any

from stopwise.beliefs.base import TOLERATED, Belief
from stopwise.beliefs.grid import Grid
from stopwise.beliefs.independent import Independent
from stopwise.beliefs.particles import Particles
from stopwise.campaign.earlier_rows import after_file
from stopwise.costs import CostLike, as_cost
from stopwise.errors import StopwiseError, StopwiseWarning, require_option, require_path
from stopwise.goals.base import Goal
from stopwise.goals.decision import Decision
from stopwise.goals.information import Information
from stopwise.goals.precision import Precision
from stopwise.goals.variance import Variance
from stopwise.policies.networks import BeliefSummary, Network, PaddedHistory
from stopwise.policies.policy import Policy, load_policy
from stopwise.policies.stopping import ByValue, Fixed, Stopping, Threshold
from stopwise.precision import own_default
from stopwise.problems.base import Problem
from stopwise.standins.doubts import error_reports, warnings_before_training
from stopwise.training.baselines import Greedy, Random
from stopwise.training.curriculum import Curriculum, Gradual, Sigmoid
from stopwise.training.plan import Method, Plan
from stopwise.training.preparation import prepare

_BELIEFS: dict[str, Callable[[], Belief | None]] = {
    "auto": lambda: None,
    "grid": Grid,
    "independent": Independent,
    "particles": Particles,
}
_GOALS: dict[str, Callable[[], Goal]] = {each.name: each for each in (Information, Decision, Variance, Precision)}
_METHODS = "tuned", "paper", "sac", "greedy", "random"


def _parts_of(method: str) -> tuple[Method, Network, Stopping, Curriculum]:
    summary, history = BeliefSummary([96, 96], "silu"), PaddedHistory([80, 80], "relu")
    if method == "greedy":
        return Greedy(), summary, ByValue(), Curriculum()
    if method == "random":
        return Random(), summary, Fixed(), Curriculum()

    from stopwise.training import paper, sac, tuned

    return {
        "tuned": (tuned.Tuned(), summary, ByValue(), Curriculum()),
        "paper": (paper.Paper(), history, ByValue(), Gradual()),
        "sac": (sac.SoftActorCritic(), history, ByValue(), Curriculum()),
    }[method]


def _as_goal(goal: str | Goal) -> Goal:
    if isinstance(goal, Goal):
        return goal
    require_option("goal", goal, _GOALS)
    return _GOALS[goal]()


def _as_stopping(stopping: str | int | Mapping[str, float]) -> Stopping:
    if isinstance(stopping, Mapping) and list(stopping) == ["threshold"]:
        return Threshold(stopping["threshold"])
    if isinstance(stopping, Integral):
        return Fixed(int(stopping))
    if stopping not in ("value", "fixed"):
        raise StopwiseError(
            f"stopping={stopping!r} is unknown: give 'value', 'fixed', a whole number or {{'threshold': 2.5}}."
        )
    return ByValue() if stopping == "value" else Fixed()


@own_default()
def train(
    problem: Problem,
    *,
    horizon: int | None = None,
    cost: CostLike = 0.0,
    goal: str | Goal = "information",
    seed: int = 0,
    method: str = "tuned",
    belief: str = "auto",
    iterations: int | None = None,
    episodes: int | None = None,
    accelerator: str = "cpu",
    progress: bool = True,
    earlier: str | os.PathLike[str] | None = None,
    stopping: str | int | Mapping[str, float] | None = None,
) -> Policy:
    """Learn which experiment to run next, and when to stop. No file is written.

    Args:
        horizon: the most experiments (N); by default the problem's `default_horizon`.
        cost: of an experiment, at most 0 and in the goal's unit: a number, a list with one for each stage, a
            `stopwise.Cost`, or a function of (design, state).
        goal: what stopping earns. "information" is in nats, and "decision" needs the problem's `payoffs`.
            "variance" is `stopwise.Variance()`, which may also weight names; `stopwise.Precision` sets targets for sds.
        method: "tuned", "paper", "sac", "greedy" or "random", each with the command line's defaults.
        belief: "grid", "independent", "particles", or "auto" to let a pilot run decide.
        iterations, episodes: the training budget, by default scaled from the problem.
        accelerator: Lightning's. Only "cpu" is tested.
        earlier: a measurement file, from whose posterior and state the campaign starts. The policy keeps its rows.
        stopping: "value", which weighs gain against cost; "fixed", at the horizon; a fixed number of experiments;
            or {"threshold": utility}. By default it is the method's own.
    """
    require_option("method", method, _METHODS)
    require_option("belief", belief, _BELIEFS)
    chosen, network, usual_rule, curriculum = _parts_of(method)
    rule = usual_rule if stopping is None else _as_stopping(stopping)
    resume = None if earlier is None else partial(after_file, require_path("earlier", earlier))
    setting = prepare(problem, as_cost(cost), horizon, _BELIEFS[belief](), _as_goal(goal), chosen, progress, resume)
    if progress:
        for line in error_reports(setting.model):
            print(line, file=sys.stderr)
    for note in warnings_before_training(setting.model, setting.horizon):
        warnings.warn(note, StopwiseWarning, stacklevel=3)
    plan = Plan.budgeted(setting, chosen, network, rule, curriculum, Sigmoid(), iterations, episodes, seed)
    if plan.method.untrained:
        return Policy(plan.method.untrained(setting), plan.stopping, plan.seed)

    from stopwise.training.fit import fit
    from stopwise.training.learner import start

    run = start(plan)
    policy = fit(run, accelerator, progress)
    if run.curves and run.curves[-1]["unreliable_posteriors"] > TOLERATED:
        warnings.warn(setting.belief.trouble(run.curves[-1]["unreliable_posteriors"]), StopwiseWarning, stacklevel=3)
    return policy


@own_default()
def evaluate(
    policy: Policy | str | os.PathLike[str],
    *,
    episodes: int | None = None,
    seed: int = 0,
    truth: Mapping[str, Any] | None = None,
    contrastive: int | None = None,
    progress: bool = True,
) -> dict[str, Any]:
    """A policy's results on held-out episodes, as `stopwise evaluate --json` prints them.

    Its warnings are raised as Python warnings too.

    Args:
        policy: or the path of one.
        episodes: by default scaled to the problem.
        seed: of the episodes.
        truth: values for some parameters, such as {"effect": 0}, in place of draws from the prior.
        contrastive: prior samples for the sPCE and sNMC bounds on the information.
    """
    from stopwise.evaluation import held_out, trial

    policy = policy if isinstance(policy, Policy) else load_policy(policy)
    result = held_out.evaluate(policy, trial.Trial(episodes, seed, contrastive), truth, progress=progress).result
    for note in result["warnings"]:
        warnings.warn(note, StopwiseWarning, stacklevel=3)
    return result
