"""What a policy is for, and what it may look at."""

import copy
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from stopwise.beliefs.base import BeliefState, InferenceMethod
from stopwise.goals.base import BLOCKED, Goal, Objective, TerminalValue
from stopwise.goals.information import Information
from stopwise.model.constraints import DesignConstraints
from stopwise.model.costs import Cost, price
from stopwise.model.history import History
from stopwise.model.model import Model

MAX_HORIZON = 10_000


@dataclass(frozen=True)
class DecisionProblem:
    """A decision problem: the model, the cost, the most experiments (N), how posteriors are held, and the goal."""

    model: Model
    cost: Cost
    horizon: int
    belief: InferenceMethod
    goal: Goal = field(default_factory=Information)

    @cached_property
    def objective(self) -> Objective:
        return self.goal.objective(self.model, self.cost, self.horizon)

    def price(self, designs: Tensor, physical: Tensor, stage: int) -> Tensor:
        """Costs in the objective's unit."""
        return price(self.cost, self.model, designs, physical, stage, self.objective.unit)


class State:
    """The state s_k of B episodes: their histories and what follows from them. The true parameters are not in it.

    `seed` fixes the particles and the candidate designs. `simulated` is False when real data are being advised on.
    """

    def __init__(
        self,
        decision_problem: DecisionProblem,
        count: int,
        seed: int,
        device: torch.device | None = None,
        simulated: bool = False,
    ) -> None:
        self.decision_problem, self.seed, self.simulated = decision_problem, seed, simulated
        self.history = decision_problem.model.start(count, device)
        self.posteriors = decision_problem.belief.start(decision_problem.model, count, seed, device=device)
        self.spent = torch.zeros(count, device=device)  # the costs so far
        self.stopped = torch.zeros(count, dtype=torch.bool, device=device)  # a simulation runs on past its stop
        self._terminal: TerminalValue | None = None
        self._constraints: DesignConstraints | None = None

    @classmethod
    def after(cls, decision_problem: DecisionProblem, history: History, seed: int) -> "State":
        state = cls(decision_problem, len(history), seed)
        for stage in range(history.stage):
            state.advance(history.until(stage + 1))
        state.history = history
        return state

    @classmethod
    def holding(cls, decision_problem: DecisionProblem, history: History, posteriors: BeliefState) -> "State":
        """A situation to search in, on posteriors that are known already."""
        state = cls(decision_problem, len(history), seed=0)
        state.history, state.posteriors = history, posteriors
        return state

    def take(self, rows: Tensor) -> "State":
        """A copy with these episodes, which goes its own way. None of them has stopped."""
        twin = copy.copy(self)
        twin.history, twin.posteriors = self.history.rows(rows), self.posteriors.take(rows)
        twin.spent, twin.stopped, twin._terminal = self.spent[rows], torch.zeros_like(self.stopped[rows]), None
        return twin

    def __len__(self) -> int:
        return len(self.history)

    @property
    def model(self) -> Model:
        return self.decision_problem.model

    @property
    def objective(self) -> Objective:
        return self.decision_problem.objective

    @property
    def horizon(self) -> int:
        return self.decision_problem.horizon

    @property
    def rows(self) -> Tensor:
        return torch.arange(len(self), device=self.spent.device)

    @property
    def stage(self) -> int:
        return self.history.stage

    @property
    def physical(self) -> Tensor:
        return self.history.physical[:, -1]

    @property
    def terminal(self) -> TerminalValue:
        if self._terminal is None:
            self._terminal = self.decision_problem.objective.terminal_value(self.posteriors, self.stage)
        return self._terminal

    @property
    def is_shared(self) -> bool:
        """Whether all the episodes are alike, so that one search serves them."""
        return not (self.stage or self.decision_problem.model.conditions.size)

    @property
    def constraints(self) -> DesignConstraints:
        if self._constraints is None or self._constraints.history is not self.history:
            self._constraints = self.decision_problem.model.constraints(self.history)
        return self._constraints

    @property
    def forced(self) -> Tensor:
        return self.terminal.forced.masked_fill(self.constraints.blocked, BLOCKED)

    def give(self, conditions: Tensor) -> None:
        """Set the next experiment's conditions [B, c]."""
        self.history = self.decision_problem.model.given(self.history, conditions)

    @property
    def reward(self) -> Tensor:
        """The terminal reward r_T: what stopping now would earn."""
        return self.terminal.value + self.spent

    def advance(self, history: History) -> None:
        """Move on to a history that is one experiment longer."""
        self.spent = self.spent + self.decision_problem.price(
            history.designs[:, -1], history.physical[:, -2], self.stage
        )
        self.history, self._terminal = history, None
        self.posteriors.update(history)
