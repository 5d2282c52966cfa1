"""From a decision problem to its dynamic program, and the exact regret of any policy's episodes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from stopwise._utils.errors import listed
from stopwise.goals.rates import RatedDecision
from stopwise.methods.exact.discrete import Lattice
from stopwise.methods.exact.earnings import Valuer, check_goal
from stopwise.methods.exact.gaussian import Grids
from stopwise.methods.exact.induction import Program, Rule
from stopwise.methods.exact.posteriors import Array, Indices, Root
from stopwise.methods.exact.tables import INSIDE, Position, Table, arrays_of
from stopwise.model.history import History
from stopwise.process.lattice import NotListable
from stopwise.process.state import DecisionProblem


@dataclass(frozen=True)
class Solution:
    """The states that follow a root, and the best rule in them. Under rates, it is that for the goal's multipliers."""

    decision_problem: DecisionProblem
    root: Root
    states: Lattice | Grids
    program: Program

    @classmethod
    @torch.no_grad()
    def of(
        cls, decision_problem: DecisionProblem, gigabytes: float, size: int | None = None, root: Root | None = None
    ) -> "Solution":
        """List the states, or raise `NotListable`. `size` fixes the number of experiments."""
        model = decision_problem.model
        root = root or Root.at_start(model)
        check_goal(decision_problem)
        if model.conditions.size:
            raise NotListable(f"each experiment has its own conditions, {listed(model.conditions.names)}")
        is_discrete = len(model.discrete_outcomes) == len(model.outcome_shapes)
        states = Lattice(decision_problem, root, gigabytes) if is_discrete else Grids(decision_problem, root, gigabytes)
        earnings = list(map(Valuer(decision_problem, states.posteriors, size), states.stages))
        return cls(decision_problem, root, states, Program(states.stages, earnings))

    @cached_property
    def rule(self) -> Rule:
        objective = self.decision_problem.objective
        if not isinstance(objective, RatedDecision):
            return self.program.solve()
        return self.program.solve((objective.multipliers[:, None] * objective.errors).numpy() / objective.unit)

    @cached_property
    def table(self) -> Table:
        return Table.of(self.decision_problem, self.root, arrays_of(self.states, self.rule))

    def regrets(self, history: History, stop: Indices, action: Indices | None) -> Array | None:
        """What each episode's choices lose against the best ones, in the objective's unit, [B].

        Their mean is the gap to the optimum. `action` is the one taken at the stage `stop`, if the goal has actions.
        It is None if an episode made a choice that the table does not have.
        """
        table, lost = self.table, np.zeros(len(stop))
        designs = np.pad(table.design_places(history), ((0, 0), (0, 1)))
        for position in table.path(history.until(int(stop.max()))):
            stage, final = position.stage, table.final_position(position, history)
            if ((position.left_at != INSIDE) & (stop >= stage) | (final.left_at != INSIDE) & (stop == stage)).any():
                return None
            option = np.where(stop > stage, 1 + position.listed_design(designs[:, stage]), 0)
            lost += np.where(stop >= stage, _shortfall(self.rule.values[2 * stage], position, option), 0)
            if action is not None:
                chosen = self._listed_action(final, action)
                lost += np.where(stop == stage, _shortfall(self.rule.values[2 * stage + 1], final, chosen), 0)
        return lost if np.isfinite(lost).all() else None

    def _listed_action(self, final: Position, action: Indices) -> Indices:
        if not (isinstance(self.states, Lattice) and (picks := self.states.arm_actions)):
            return action
        matches = action[:, None] == picks
        return np.where(matches.any(1), np.array(picks)[final.listed_design(matches.argmax(1))], action)


def _shortfall(values: Array, position: Position, choice: Indices) -> Array:
    own = values[:, position.state]
    return own.max(0) - own[choice, np.arange(len(choice))]
