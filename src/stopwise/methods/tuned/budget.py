"""How much the default method trains, unless the user says.

A dimension is a parameter, a design variable or a physical variable. The less noisy the targets, the less is needed.
"""

from stopwise.acquisition.search import is_tabulated
from stopwise.goals.decision import Decision, has_final_rule
from stopwise.model.rewards import has_rewards
from stopwise.process.state import DecisionProblem

_ITERATIONS_PER_DIMENSION = 12
_EXPECTED_ITERATIONS_PER_DIMENSION = 6  # where `learns_from_expected_gains`
_FEWEST_EXPECTED_DIMENSIONS = 6  # A small problem may still need much exploration.
_DIMINISHING_ITERATIONS_PER_DIMENSION = 7  # under diminishing returns, where greedy is nearly right
_PLATEAU_ITERATIONS_PER_DIMENSION = 6  # for a decision, whose expected gains leave little noise to average out
_FEWEST_PLATEAU_DIMENSIONS = 4
# A smaller decision needs fewer if its gains are exact, as from a table, unless values must cross a long horizon.
_FEWEST_TABULATED_ITERATIONS, _STAGES_PER_ITERATION = 12, 2
_ALTERNATIVES_ITERATIONS = 12  # however many there are, since they share what is learned
_EXTRA_ITERATIONS, _MOST_ITERATIONS = 6, 80

_STEPS_PER_ITERATION, _FEWEST_EPISODES, _MOST_EPISODES = 4096, 256, 1024
_PENDING_DIVISOR = 2  # of the episodes, where pending readings make each one several times dearer
_EXPECTED_DIVISOR = 2  # of the episodes, where `learns_from_expected_gains`

_CRITIC_STEPS_PER_DIMENSION, _MOST_CRITIC_STEPS = 20, 200


def learns_from_expected_gains(decision_problem: DecisionProblem) -> bool:
    """Whether it pays to estimate each experiment's gain again, finely, and to train on that for the realised one.

    It pays where a plan's steps prepare each other, since the noise of realised gains then hides the better plan.
    The estimate must be good, which it is on a grid and without nuisance parameters.
    """
    objective, model = decision_problem.objective, decision_problem.model
    needs_plan = objective.gain_is_floor and not (objective.has_plateaus or objective.returns_diminish)
    is_plain = decision_problem.timing.is_immediate and not (has_rewards(model) or model.parameters.has_nuisance)
    return needs_plan and is_plain and decision_problem.belief.noise_free


def iterations(decision_problem: DecisionProblem, one_step_gain: bool, shares_across_alternatives: bool) -> int:
    objective, dimensions = decision_problem.objective, _dimensions(decision_problem)
    if shares_across_alternatives:
        return _ALTERNATIVES_ITERATIONS
    if objective.has_plateaus:
        count = _PLATEAU_ITERATIONS_PER_DIMENSION * max(dimensions, _FEWEST_PLATEAU_DIMENSIONS)
        is_exact = not has_rewards(decision_problem.model) and (
            has_final_rule(objective) or is_tabulated(decision_problem)
        )
        if dimensions < _FEWEST_PLATEAU_DIMENSIONS and one_step_gain and is_exact:
            count = min(count, max(_FEWEST_TABULATED_ITERATIONS, decision_problem.horizon // _STAGES_PER_ITERATION))
    elif objective.returns_diminish:
        count = _DIMINISHING_ITERATIONS_PER_DIMENSION * dimensions + _EXTRA_ITERATIONS
    elif one_step_gain and learns_from_expected_gains(decision_problem):
        count = _EXPECTED_ITERATIONS_PER_DIMENSION * max(dimensions, _FEWEST_EXPECTED_DIMENSIONS) + _EXTRA_ITERATIONS
    else:
        count = _ITERATIONS_PER_DIMENSION * dimensions + _EXTRA_ITERATIONS
    return min(count, _MOST_ITERATIONS)


def episodes(decision_problem: DecisionProblem, one_step_gain: bool) -> int:
    """In each iteration. There are fewer when each is long."""
    count = min(_MOST_EPISODES, _STEPS_PER_ITERATION // decision_problem.horizon)
    if not decision_problem.timing.is_immediate:
        count //= _PENDING_DIVISOR
    if one_step_gain and learns_from_expected_gains(decision_problem):
        count //= _EXPECTED_DIVISOR
    return max(_FEWEST_EPISODES, count)


def critic_steps(decision_problem: DecisionProblem) -> int:
    """In each iteration."""
    if has_rewards(decision_problem.model) or has_final_rule(decision_problem.objective):
        return _MOST_CRITIC_STEPS
    return min(_CRITIC_STEPS_PER_DIMENSION * _dimensions(decision_problem), _MOST_CRITIC_STEPS)


def _dimensions(decision_problem: DecisionProblem) -> int:
    """A final rule may need many tallies to work out the few variables that its payoffs read. Only those count."""
    model, objective = decision_problem.model, decision_problem.objective
    variables = objective.rule.variables if isinstance(objective, Decision) and objective.rule else model.state_names
    return model.parameters.size + model.designs.size + len(variables) + model.conditions.size
