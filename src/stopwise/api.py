"""Training and evaluation from Python.

Lightning takes seconds to import, so it is imported only for a method that learns.
"""

import os
import sys
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Any

from stopwise._utils.errors import StopwiseError, StopwiseWarning, require_path
from stopwise._utils.shipped import build_option, default_options
from stopwise._utils.torch_runtime import own_default
from stopwise.beliefs.base import UNRELIABLE_SHARE_LIMIT, InferenceMethod
from stopwise.campaign.rows import after_file
from stopwise.diagnostics.emulator import error_reports, warnings_before_training
from stopwise.goals.base import Goal
from stopwise.goals.rates import Rate, RatedDecision, with_rates
from stopwise.methods.base import Plan
from stopwise.methods.baselines import Untrained
from stopwise.methods.preparation import prepare
from stopwise.model.costs import CostLike, as_cost
from stopwise.model.problem import Problem
from stopwise.policy.policy import Policy, load_policy
from stopwise.policy.stopping import ByValue, Fixed, Stopping, Threshold
from stopwise.process.state import Timing

# The argument that sets the size of each kind of belief.
_SIZE_KEYS = {"grid": "nodes", "independent": "nodes", "particles": "count"}


@own_default()
def train(
    problem: Problem,
    *,
    horizon: int | None = None,
    cost: CostLike = 0.0,
    goal: str | Goal = "information",
    seed: int = 0,
    method: str | Mapping[str, float] = "tuned",
    belief: str | Mapping[str, Any] = "auto",
    iterations: int | None = None,
    episodes: int | None = None,
    accelerator: str = "cpu",
    progress: bool = True,
    earlier: str | os.PathLike[str] | None = None,
    stopping: str | int | Mapping[str, float] | None = None,
    batch: int = 1,
    delay: int = 0,
    rates: Sequence[Rate | Mapping[str, Any]] | None = None,
) -> Policy:
    """Learn which experiment to run next, and when to stop. No file is written.

    Args:
        problem: the model, prior and design space, as an instance of a subclass of `stopwise.Problem`.
        horizon: the largest number of experiments (N). By default it is the problem's `default_horizon`.
        cost: the cost of an experiment, at most 0 and in the goal's unit. Give a number, a list with one for each
            stage, a `stopwise.Cost`, or a function of (design, state).
        goal: what stopping earns. "information" is in nats, and "decision" needs the problem's `payoffs`.
            Under "reward" it earns nothing, and only the problem's `reward` counts, which adds to any goal.
            "variance" is `stopwise.Variance()`, which may also weight names; `stopwise.Precision` sets targets for sds.
        seed: the seed of every random choice in training.
        method: "tuned", "paper", "sac", "exact", "greedy" or "random", each with the command line's defaults.
            {"exact": 8} also sets the gigabytes that its states may take.
        belief: the inference method: "gaussian", "grid", "independent", "particles", or "auto" to choose one.
            {"grid": 200} also sets the nodes along each axis, and {"particles": 4000} their number.
        iterations: the number of training iterations. By default it is scaled to the problem.
        episodes: the number of simulated episodes in each iteration. By default it is scaled to the problem.
        accelerator: Lightning's accelerator. Only "cpu" is tested.
        progress: whether to show progress on stderr.
        earlier: a measurement file, from whose posterior and state the campaign starts. The policy keeps its rows.
        stopping: "value", which weighs gain against cost; "fixed", at the horizon; a fixed number of experiments;
            or {"threshold": utility}. By default it is the method's own.
        batch: the readings of this many experiments come together, once the last of them is started.
        delay: a reading, or a batch's readings, come once this many more experiments have been started.
        rates: under the goal "decision", limits on how often a final action is taken at given truths. The policy
            earns as much as it can within them, and `evaluate` reports what they came to.

    Returns:
        The policy. Pass it to `evaluate` or `Campaign`, or keep it with `policy.save(folder)`.

    Example:
        >>> import stopwise
        >>> from stopwise.problems.linear_gaussian import LinearGaussian
        >>> policy = stopwise.train(LinearGaussian(), horizon=3, cost=-0.5, method="greedy", progress=False)
        >>> policy.horizon
        3
    """
    method, settings = _as_method(method)
    options, chosen = default_options(method), build_option("method", method, **settings)
    network, rule, curriculum, schedule = (
        build_option(group, options[group]) for group in ("network", "stopping", "curriculum", "schedule")
    )
    rule = rule if stopping is None else _as_stopping(stopping)
    goal = with_rates(goal if isinstance(goal, Goal) else build_option("goal", goal), rates)
    resume = None if earlier is None else partial(after_file, require_path("earlier", earlier))
    timing = Timing.checked(batch, delay)
    decision_problem = prepare(
        problem, as_cost(cost), horizon, _as_belief(belief), goal, chosen, progress, resume, timing
    )
    if progress:
        for line in error_reports(decision_problem.model):
            print(line, file=sys.stderr)
    for note in warnings_before_training(decision_problem.model, decision_problem.horizon):
        warnings.warn(note, StopwiseWarning, stacklevel=3)
    plan = Plan.budgeted(decision_problem, chosen, network, rule, curriculum, schedule, iterations, episodes, seed)
    if isinstance(plan.method, Untrained):
        return Policy(plan.method.designer(plan), plan.stopping, plan.seed)

    from stopwise.methods.learner import fit, start

    run = start(plan)
    policy = fit(run, accelerator, progress)
    if isinstance(settled := run.designer.decision_problem.goal, RatedDecision):
        for note in settled.unheld_warnings():
            warnings.warn(note, StopwiseWarning, stacklevel=3)
    if run.curves and run.curves[-1]["unreliable_posteriors"] > UNRELIABLE_SHARE_LIMIT:
        warnings.warn(
            decision_problem.belief.unreliable_warning(run.curves[-1]["unreliable_posteriors"]),
            StopwiseWarning,
            stacklevel=3,
        )
    return policy


@own_default()
def evaluate(
    policy: Policy | str | os.PathLike[str],
    *,
    episodes: int | None = None,
    seed: int = 0,
    truth: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    contrastive: int | None = None,
    progress: bool = True,
) -> Any:
    """Estimate a policy's utility on held-out episodes, compare it with baselines, and check its calibration.

    Args:
        policy: a trained policy, or the path of a saved one.
        episodes: the number of episodes. By default it is scaled to the problem.
        seed: the seed of the episodes. Policies that are evaluated with the same seed meet the same episodes.
        truth: values for some parameters, such as {"effect": 0}, in place of draws from the prior. The result then
            has the operating characteristics. A list of truths gives a list of results, which prints as a table and
            has `plot()` and `to_frame()`.
        contrastive: the number of prior samples for the sPCE, sNMC and sACE bounds on the information, or 0 for none.
            By default it is the problem's `default_contrastive`, where the bounds apply.
        progress: whether to show progress on stderr.

    Returns:
        The result, as `stopwise evaluate --json` prints it and docs/reference/formats.md describes it.
        An estimate such as "utility" has its standard error under "utility_se".
        Its "warnings" are raised as Python warnings too. It is a dict that also has a `plot()`.

    Example:
        >>> import stopwise
        >>> from stopwise.problems.linear_gaussian import LinearGaussian
        >>> policy = stopwise.train(LinearGaussian(), horizon=3, cost=-0.5, method="greedy", progress=False)
        >>> result = stopwise.evaluate(policy, episodes=50, progress=False)
        >>> round(result["utility"], 1), result["mean_stop"]
        (1.7, 1.0)
    """
    from stopwise.evaluation import held_out
    from stopwise.evaluation.drawn import drawn_from
    from stopwise.evaluation.held_out import EvaluationSettings
    from stopwise.evaluation.results import Result, Results

    policy = policy if isinstance(policy, Policy) else load_policy(policy)
    settings = EvaluationSettings(episodes, seed, contrastive)
    if isinstance(truth, Sequence) and not isinstance(truth, str):
        found: Any = Results(map(Result, held_out.evaluate_truths(policy, settings, truth, progress=progress)))
    else:
        evaluation = held_out.evaluate(policy, settings, truth, progress=progress)
        found = Result(evaluation.result, drawn=drawn_from(evaluation))
    results = found if isinstance(found, list) else [found]
    for note in dict.fromkeys(note for result in results for note in result["warnings"]):
        warnings.warn(note, StopwiseWarning, stacklevel=3)
    return found


def _as_method(method: str | Mapping[str, float]) -> tuple[str, dict[str, float]]:
    if not isinstance(method, Mapping):
        return method, {}
    if list(method) != ["exact"]:
        raise StopwiseError(f"method={method!r} is unknown: give a name, or gigabytes as in {{'exact': 8}}.")
    return "exact", {"memory": method["exact"]}


def _as_belief(belief: str | Mapping[str, Any]) -> InferenceMethod | None:
    if not isinstance(belief, Mapping):
        return build_option("belief", belief)
    if len(belief) != 1 or not set(belief) <= set(_SIZE_KEYS):
        raise StopwiseError(
            f"belief={belief!r} is unknown: give a size to one of {list(_SIZE_KEYS)}, like {{'grid': 200}}."
        )
    ((option, size),) = belief.items()
    return build_option("belief", option, **{_SIZE_KEYS[option]: size})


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
