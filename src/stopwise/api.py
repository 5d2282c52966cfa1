"""Training from Python. Lightning is imported on the first call, since it takes seconds."""

import warnings
from collections.abc import Callable

from stopwise.beliefs.base import TOLERATED, Belief
from stopwise.beliefs.grid import Grid
from stopwise.beliefs.particles import Particles
from stopwise.costs import CostLike, as_cost
from stopwise.errors import StopwiseWarning, require_option
from stopwise.policies.networks import BeliefSummary, PaddedHistory
from stopwise.policies.policy import Policy
from stopwise.policies.stopping import ByValue, Fixed
from stopwise.precision import own_default
from stopwise.problems.base import Problem

_BELIEFS: dict[str, Callable[[], Belief | None]] = {"auto": lambda: None, "grid": Grid, "particles": Particles}


@own_default()
def train(
    problem: Problem,
    *,
    horizon: int | None = None,
    cost: CostLike = 0.0,
    seed: int = 0,
    method: str = "tuned",
    belief: str = "auto",
    iterations: int | None = None,
    episodes: int | None = None,
    accelerator: str = "cpu",
    progress: bool = True,
) -> Policy:
    """Learn which experiment to run next, and when to stop. No file is written.

    Args:
        horizon: the most experiments (N); by default the problem's `default_horizon`.
        cost: of an experiment, in nats and at most 0: a number, a list with one for each stage, a `stopwise.Cost`,
            or a function of (design, state).
        method: "tuned", "paper", "sac", "greedy" or "random", each with the command line's defaults.
        belief: "grid", "particles", or "auto" to let a pilot run decide.
        iterations, episodes: the training budget, by default scaled from the problem.
        accelerator: Lightning's. Only "cpu" is tested.
    """
    from stopwise.training import baselines, curriculum, learner, paper, sac, tuned
    from stopwise.training.fit import fit
    from stopwise.training.preparation import prepare

    summary, history, gradual = BeliefSummary([96, 96], "silu"), PaddedHistory([80, 80], "relu"), curriculum.Gradual()
    none = curriculum.Curriculum()
    recipes = {
        "tuned": (tuned.Tuned(), summary, ByValue(), none),
        "paper": (paper.Paper(), history, ByValue(), gradual),
        "sac": (sac.SoftActorCritic(), history, ByValue(), none),
        "greedy": (baselines.Greedy(), summary, ByValue(), none),
        "random": (baselines.Random(), summary, Fixed(), none),
    }
    require_option("method", method, recipes)
    require_option("belief", belief, _BELIEFS)
    setting = prepare(problem, as_cost(cost), horizon, _BELIEFS[belief]())
    run = learner.start(
        learner.Plan.budgeted(setting, *recipes[method], curriculum.Sigmoid(), iterations, episodes, seed)
    )
    policy = fit(run, accelerator, progress)
    if run.curves and run.curves[-1]["unreliable_posteriors"] > TOLERATED:
        warnings.warn(setting.belief.trouble(run.curves[-1]["unreliable_posteriors"]), StopwiseWarning, stacklevel=3)
    return policy
