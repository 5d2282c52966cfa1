"""From what the user gave to a setting that is safe to train on."""

import torch

from stopwise.beliefs.automatic import choose_belief
from stopwise.beliefs.base import Belief
from stopwise.beliefs.particles import Particles
from stopwise.costs import Constant, Cost, check_cost
from stopwise.episodes import simulate
from stopwise.errors import StopwiseError, require_count
from stopwise.goals.base import Goal
from stopwise.goals.information import Information
from stopwise.model.checks import check_problem
from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.policies.designers import Greedy
from stopwise.problems.base import Problem
from stopwise.situation import MAX_HORIZON, Setting

_PILOT_EPISODES = 64


@torch.no_grad()
def prepare(
    problem: Problem, cost: Cost, horizon: int | None, belief: Belief | None = None, goal: Goal | None = None
) -> Setting:
    """Try the problem, the cost and the goal out, and settle whatever is left open."""
    model = Model(problem)
    stages = require_count("horizon", problem.default_horizon if horizon is None else horizon, 1, MAX_HORIZON)
    if problem.max_horizon is not None and stages > problem.max_horizon:
        raise StopwiseError(
            f"horizon={stages} is more than this {type(problem).__name__} describes: give at most "
            f"{problem.max_horizon}."
        )
    check_cost(cost, model, check_problem(model, stages))
    goal = goal or Information()
    goal.objective(model, cost, stages).check()

    def pilot() -> History:
        """Greedy designs, whose posteriors are about as narrow as any policy's."""
        free = Setting(model, Constant(0.0), stages, Particles())
        return simulate(free, Greedy(free).propose, _PILOT_EPISODES, "pilot", 0).history

    belief = choose_belief(model, stages, pilot) if belief is None else belief.fitted(model, pilot)
    return Setting(model, cost, stages, belief, goal)
