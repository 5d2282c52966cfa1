"""What stopping earns while readings are pending, under payoffs that read the final state.

That state will have seen the pending readings too, so the figures are averaged over them. A rule such as a test's
threshold is a step in the readings, so a figure to report needs far more fantasies than a decision does.
"""

from typing import Any

import torch

from stopwise.beliefs.base import blocks
from stopwise.goals.decision import DecisionValue
from stopwise.process.fantasies import likely_readings
from stopwise.process.state import State, with_readings

_FANTASIES = 512
_BLOCK_NUMBERS = 2**21


def expected_at_the_end(state: State) -> dict[str, Any]:
    """The advice's `action`, `expected_payoff` and `chance_wrong`, for one episode with pending readings."""
    arguments = state.terminal, state.posteriors, state.history, state.pending
    (readings,), (weights,) = likely_readings(*arguments, _FANTASIES, state.seed)
    finals = []
    for some in blocks(len(weights), state.decision_problem.belief.width(state.model), _BLOCK_NUMBERS):
        final = with_readings(state.take(state.rows.repeat(len(weights[some]))), readings[some]).terminal
        assert isinstance(final, DecisionValue)
        finals.append((final.value, final.means, final.chances))
    value, means, chances = (weights.to(each) @ each for each in map(torch.cat, zip(*finals, strict=True)))
    assert isinstance(state.terminal, DecisionValue)
    objective, action = state.terminal.objective, int(means.argmax())
    return {
        "action": objective.actions[action],
        "expected_payoff": float(objective.earned(value)),
        "chance_wrong": max(0.0, 1 - float(chances[action])) if objective.can_be_wrong else None,
    }
