"""The methods that need no training."""

from typing import Any

from stopwise.methods.base import Method, Plan
from stopwise.policy import designers
from stopwise.process.state import MAX_HORIZON, DecisionProblem


class Untrained(Method):
    longest_horizon = MAX_HORIZON

    def budget(self, decision_problem: DecisionProblem) -> tuple[int, int]:
        return 1, 2  # the least that a plan accepts; none of it is used

    def learner(self, plan: Plan) -> Any:
        """For a tracked run, which treats every method alike."""
        from stopwise.methods.learner import Learner

        assert self.untrained
        learner = Learner(plan, self.untrained(plan.decision_problem))
        learner.iterations = 0
        return learner


class Greedy(Untrained):
    untrained = designers.Greedy


class Random(Untrained):
    untrained = designers.Random
