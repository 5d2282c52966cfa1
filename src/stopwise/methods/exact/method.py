"""The exact method: backward induction over all the states of a small study."""

from dataclasses import replace

from stopwise._utils.errors import StopwiseError, require_number
from stopwise.goals.rates import RatedDecision
from stopwise.methods.base import Plan
from stopwise.methods.baselines import Untrained
from stopwise.methods.exact.designer import ExactTable
from stopwise.methods.exact.gaussian import Grids
from stopwise.methods.exact.rates import hold_rates
from stopwise.methods.exact.solution import Solution
from stopwise.methods.exact.tables import arrays_of
from stopwise.policy.stopping import ByValue, Fixed
from stopwise.process.lattice import NotListable


class Exact(Untrained):
    """`memory` is the most that its states may take, in gigabytes."""

    holds_rates = True

    def __init__(self, memory: float = 2.0) -> None:
        self.memory = require_number("method.memory", memory, 0.001)

    def designer(self, plan: Plan) -> ExactTable:
        if type(plan.stopping) not in (ByValue, Fixed):
            raise StopwiseError("method=exact finds the best stops itself: use stopping=value, or stopping=fixed.")
        size = None
        if isinstance(plan.stopping, Fixed):
            size = plan.decision_problem.horizon if plan.stopping.stage is None else plan.stopping.stage
        try:
            return self._solved(Solution.of(plan.decision_problem, self.memory, size), size)
        except NotListable as cause:
            name = type(plan.decision_problem.model.problem).__name__
            raise StopwiseError(
                f"method=exact cannot solve {name}, since {cause}. The method tuned has no such limit."
            ) from None

    def _solved(self, solution: Solution, size: int | None) -> ExactTable:
        decision_problem, program = solution.decision_problem, solution.program
        objective = decision_problem.objective
        if isinstance(objective, RatedDecision):
            held, margins, multipliers = hold_rates(program, objective, isinstance(solution.states, Grids))
            rule = program.solve(held.multipliers[:, None] * objective.errors.numpy(), held.bans)
            achieved = []
            for rate, error, margin in zip(objective.rates, held.errors.tolist(), margins.tolist(), strict=True):
                # An error that is on its limit may be a rounding error over it.
                low, middle, high = (min(max(error + side * margin, 0), rate.allowed_error) for side in (-1, 0, 1))
                achieved.append(objective.achievement(rate, middle, (low, high), None, 1.0))
            goal = objective.settled((objective.unit * multipliers).tolist(), achieved)
            decision_problem = replace(decision_problem, goal=goal)
        else:
            rule, decision_problem = (
                solution.rule,
                replace(decision_problem),
            )  # The policy gets an objective of its own.
        performance = program.performance(rule.choices)
        utility = objective.origin + objective.unit * performance.utility
        designer = ExactTable(decision_problem, self.memory, size, utility, performance.mean_stop)
        return designer.holding(arrays_of(solution.states, rule))
