"""What users are told about a risk limit: that no design is within it, or that an advised one may not be."""

import warnings

from stopwise._utils.errors import StopwiseWarning
from stopwise.model.declarations import locate
from stopwise.model.safety import has_risk_limit, max_risk
from stopwise.process.state import DecisionProblem, State


def nothing_safe(state: State) -> str | None:
    """Why a single episode allows no design, if the risk limit is the cause."""
    constraints = state.constraints
    if not has_risk_limit(state.model) or (least := constraints.least_risk()) is None:
        return None
    limit, others = max_risk(state.model), constraints.with_risk_limit(None).exist
    subject = f"every {'allowed ' * others}design{'' if constraints.is_finite else ' that the search tried'}"
    verdict = "is over" if least > limit else "is over, or too close to tell from,"
    return f"the risk of {subject} {verdict} max_risk = {limit:g} (the lowest is {least:.3g})"


def warn_if_nothing_is_safe(decision_problem: DecisionProblem) -> None:
    model = decision_problem.model
    if not has_risk_limit(model) or model.conditions.size:
        return
    state = State(decision_problem, 1, seed=0)
    if state.constraints.blocked and (reason := nothing_safe(state)):
        warnings.warn(
            f"{locate(model.problem, 'unsafe')}: at the start, {reason}. So the policy stops at once. Add a safer "
            "design, narrow the prior or raise the limit.",
            StopwiseWarning,
            stacklevel=2,
        )
