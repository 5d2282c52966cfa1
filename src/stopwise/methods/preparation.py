"""From what the user gave to a decision problem that is safe to train on."""

import contextlib
from collections.abc import Callable

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError, require_count
from stopwise._utils.terminal import if_slow
from stopwise.acquisition.function import Candidates
from stopwise.acquisition.presets import PILOT_SEARCH
from stopwise.acquisition.search import search
from stopwise.beliefs.automatic import choose_belief, pilot_grid
from stopwise.beliefs.base import UNRELIABLE_SHARE_LIMIT, BeliefState, InferenceMethod, Pilot
from stopwise.beliefs.cells import LEAST_SD
from stopwise.beliefs.particles import Particles
from stopwise.diagnostics.safety import warn_if_nothing_is_safe
from stopwise.emulator.declaration import built_model
from stopwise.goals.base import Goal
from stopwise.goals.information import Information
from stopwise.goals.rates import RatedDecision
from stopwise.methods.base import Method
from stopwise.model.checks import check_problem
from stopwise.model.costs import Constant, Cost, check_cost
from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.model.problem import Problem
from stopwise.model.rewards import check_rewards, has_rewards
from stopwise.policy.designers import Proposal, one_step_proposal
from stopwise.process.episodes import simulate
from stopwise.process.state import IMMEDIATE, MAX_HORIZON, DecisionProblem, State, Timing

_PILOT_EPISODES, _PILOT_STAGES = 64, 100
_BRIEF_EPISODES, _BRIEF_STAGES = 16, 16  # where no training follows, and the pilot would be most of the wait


@torch.no_grad()
def prepare(
    problem: Problem,
    cost: Cost,
    horizon: int | None,
    belief: InferenceMethod | None = None,
    goal: Goal | None = None,
    method: Method | None = None,
    progress: bool = False,
    resume: Callable[[Model], Model] | None = None,
    timing: Timing = IMMEDIATE,
) -> DecisionProblem:
    """Try the problem, the cost and the goal out, and settle whatever is left open. `resume` adds earlier rows."""
    if method and not (timing.is_immediate or method.plans_for_pending):
        raise StopwiseError(
            f"{timing} leaves readings pending, but this method learns only from readings "
            "that come at once: use method=tuned or greedy."
        )
    if method and isinstance(goal, RatedDecision) and not method.holds_rates:
        raise StopwiseError(
            f"The method {type(method).__name__.lower()} cannot hold rates, since that takes a plan for the whole "
            "study with a price on each error: use method=tuned or exact."
        )
    model = built_model(problem, progress)
    model = resume(model) if resume else model
    stages = _checked_horizon(model, problem.default_horizon if horizon is None else horizon, method)
    trial = check_problem(model, stages)
    check_cost(cost, model, trial)
    check_rewards(model, trial)
    goal = goal or Information()
    goal.objective(model, cost, stages).check()
    pilot = _pilot(model, stages, brief=bool(method and method.untrained), progress=progress)
    may_be_gaussian = method is None or method.may_be_gaussian
    belief = choose_belief(model, pilot, may_be_gaussian) if belief is None else belief.fitted(model, pilot)
    decision_problem = DecisionProblem(model, cost, stages, belief, goal, timing)
    warn_if_nothing_is_safe(decision_problem)
    return decision_problem


def _checked_horizon(model: Model, horizon: int, method: Method | None) -> int:
    stages = require_count("horizon", horizon, 1, MAX_HORIZON)
    if model.max_horizon is not None and stages > model.max_horizon:
        raise StopwiseError(
            f"horizon={stages} is more than this {type(model.problem).__name__} describes: give at most "
            f"{model.max_horizon}."
        )
    if method and stages > method.longest_horizon:
        raise StopwiseError(
            f"horizon={stages} is more than this method can train for: give at most {method.longest_horizon}, or "
            f"use the method greedy, which goes up to {MAX_HORIZON:,}."
        )
    return stages


class _TooCoarse(Exception):
    """A pilot's grid does not resolve its posteriors."""


def _gain_or_reward(candidates: Candidates, rows: Tensor) -> Tensor:
    """Half of a pilot's episodes seek information. The others seek rewards, and so keep to a few designs."""
    return candidates.gain.where(rows[:, None] % 2 == 0, candidates.cost)


def _pilot(model: Model, horizon: int, brief: bool, progress: bool) -> Pilot:
    """Greedy designs, whose posteriors are about as narrow as any policy's. It tries a grid before particles."""
    episodes, most = (_BRIEF_EPISODES, _BRIEF_STAGES) if brief else (_PILOT_EPISODES, _PILOT_STAGES)
    stages = min(horizon, most)

    def run_on(belief: InferenceMethod) -> tuple[History, BeliefState]:
        ticks = if_slow("preparing", range(stages), progress)

        def require_resolved(unresolved: Tensor) -> None:
            if belief.noise_free and unresolved.float().mean() > UNRELIABLE_SHARE_LIMIT:
                raise _TooCoarse

        def propose(state: State) -> Proposal:
            next(ticks, None)
            require_resolved(state.posteriors.unreliable)
            return one_step_proposal(search(state, PILOT_SEARCH, score=_gain_or_reward if has_rewards(model) else None))

        with contextlib.closing(ticks):
            free = DecisionProblem(model, Constant(0.0), stages, belief)
            history = simulate(free, propose, episodes, "pilot", 0).history
        posteriors = belief.follow(model, history, seed=0)
        require_resolved(posteriors.unresolved(LEAST_SD))
        return history, posteriors

    def run() -> tuple[History, BeliefState]:
        if grid := pilot_grid(model, stages):
            # A model may also fail at a grid's outermost nodes, which particles never reach.
            with contextlib.suppress(_TooCoarse, StopwiseError):
                return run_on(grid)
        return run_on(Particles())

    return Pilot(run, stages, horizon)
