"""The plan under which a policy's error rates were found: what it may see, and whether a history has kept to it."""

from stopwise.model.history import History
from stopwise.process.state import DecisionProblem, Experiment, State, start


def as_planned(state: State) -> State:
    """The state without the readings that have come sooner than the batch and the delay would bring them.

    To act on them would be another policy, with other rates. A state that still waits for a reading that is due is
    returned as it is.
    """
    due = state.decision_problem.timing.readings_by(state.stage)
    if len(state.pending) == state.stage - due or any(each.stage < due for each in state.pending):
        return state
    return _waiting_from(due, state.decision_problem, state.history, state.seed)


def _waiting_from(due: int, decision_problem: DecisionProblem, history: History, seed: int) -> State:
    """The state after a history, with the readings from stage `due` on still pending."""
    state, conditions = (
        State.after(decision_problem, history.until(due), seed),
        decision_problem.model.conditions_of(history),
    )
    for stage in range(due, history.stage):
        state = start(state, Experiment(history.designs[:, stage])).state
        state.set_conditions(conditions[:, stage + 1])
    return state
