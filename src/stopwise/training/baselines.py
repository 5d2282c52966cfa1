"""The methods that need no training."""

from stopwise.policies import designers
from stopwise.situation import Setting
from stopwise.training.learner import Learner, Method, Plan


class Untrained(Method):
    designer: type[designers.Designer]

    def budget(self, setting: Setting) -> tuple[int, int]:
        return 1, 2  # the least that a plan accepts; none of it is used

    def learner(self, plan: Plan) -> Learner:
        learner = Learner(plan, self.designer(plan.setting))
        learner.iterations = 0
        return learner


class Greedy(Untrained):
    designer = designers.Greedy


class Random(Untrained):
    designer = designers.Random
