"""The methods that need no training."""

from abc import abstractmethod
from typing import Any

from stopwise.methods.base import Method, Plan
from stopwise.policy import designers
from stopwise.process.state import MAX_HORIZON, DecisionProblem


class Untrained(Method):
    longest_horizon = MAX_HORIZON
    untrained = True

    @abstractmethod
    def designer(self, plan: Plan) -> designers.Designer: ...

    def budget(self, decision_problem: DecisionProblem) -> tuple[int, int]:
        return 1, 2  # the least that a plan accepts; none of it is used

    def learner(self, plan: Plan) -> Any:
        """For a tracked run, which treats every method alike."""
        from stopwise.methods.learner import Learner

        learner = Learner(plan, self.designer(plan))
        learner.iterations = 0
        return learner


class Greedy(Untrained):
    def designer(self, plan: Plan) -> designers.Greedy:
        return designers.Greedy(plan.decision_problem)


class Random(Untrained):
    def designer(self, plan: Plan) -> designers.Random:
        return designers.Random(plan.decision_problem)
