"""The decision process: its state, and the one `step` by which training, evaluation, forecasts and campaigns move.

A step is two events. `start` pays for an experiment and makes it pending, and `receive` takes in its reading.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from stopwise._utils.randomness import generator
from stopwise.beliefs.base import BeliefState, InferenceMethod
from stopwise.goals.base import BLOCKED, Goal, TerminalValue
from stopwise.goals.information import Information
from stopwise.model.constraints import DesignConstraints
from stopwise.model.costs import Cost, price
from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.model.outcomes.censoring import MISSING
from stopwise.model.problem import Values

MAX_HORIZON = 10_000


@dataclass(frozen=True)
class DecisionProblem:
    """The model, the cost, the most experiments (N), the inference method and the goal."""

    model: Model
    cost: Cost
    horizon: int
    belief: InferenceMethod
    goal: Goal = field(default_factory=Information)

    @cached_property
    def objective(self) -> Goal:
        """The goal, set up for this problem."""
        return self.goal.objective(self.model, self.cost, self.horizon)

    def price(self, designs: Tensor, physical: Tensor, stage: int) -> Tensor:
        """The designs' costs, in the objective's unit."""
        return price(self.cost, self.model, designs, physical, stage, self.objective.unit)


class Experiment(NamedTuple):
    """One experiment in each of B episodes."""

    design: Tensor  # [B, d]
    idle: Tensor | None = None  # the episodes that run nothing, since no design is allowed in them, [B]


class State:
    """The state s_k of B episodes: their histories and what follows from them. The true parameters are not in it.

    Attributes:
        history: the experiments whose readings have come, and the physical variables.
        pending: the experiments that have been started and have no reading yet, oldest first.
        posteriors: the belief state, given the history.
        spent: the costs of all the experiments started, in the objective's unit, [B]. Costs are negative, and added.
        stopped: whether the policy has already chosen to stop, in a simulation that runs on past that, [B].
        seed: fixes the particles and the candidate designs.
        simulated: False when the readings are real.
    """

    def __init__(
        self,
        decision_problem: DecisionProblem,
        count: int,
        seed: int,
        device: torch.device | None = None,
        simulated: bool = False,
    ) -> None:
        """The state before the first experiment."""
        self.decision_problem, self.seed, self.simulated = decision_problem, seed, simulated
        self.history = decision_problem.model.start(count, device)
        self.pending: tuple[Experiment, ...] = ()
        self.posteriors = decision_problem.belief.start(decision_problem.model, count, seed, device=device)
        self.spent = torch.zeros(count, device=device)
        self.stopped = torch.zeros(count, dtype=torch.bool, device=device)
        self._terminal: TerminalValue | None = None
        self._constraints: DesignConstraints | None = None

    @classmethod
    def after(cls, decision_problem: DecisionProblem, history: History, seed: int) -> "State":
        """The state that a recorded history leads to."""
        state = cls(decision_problem, len(history), seed)
        for stage in range(history.stage):
            state = step_as_recorded(state, history.until(stage + 1))
        state.history = history
        return state

    @classmethod
    def holding(cls, decision_problem: DecisionProblem, history: History, posteriors: BeliefState) -> "State":
        """A state to search in, whose posteriors are known already."""
        state = cls(decision_problem, len(history), seed=0)
        state.history, state.posteriors = history, posteriors
        return state

    def take(self, rows: Tensor) -> "State":
        """An independent copy with these episodes, none of which counts as stopped."""
        twin = copy.copy(self)
        twin.history, twin.posteriors = self.history.rows(rows), self.posteriors.take(rows)
        twin.pending = tuple(
            Experiment(design[rows], None if idle is None else idle[rows]) for design, idle in self.pending
        )
        twin.spent, twin.stopped, twin._terminal = self.spent[rows], torch.zeros_like(self.stopped[rows]), None
        return twin

    def set_conditions(self, conditions: Tensor) -> None:
        """Make the next experiment's conditions [B, c] known."""
        self.history = self.model.given(self.history, conditions)

    def __len__(self) -> int:
        return len(self.history)

    @property
    def model(self) -> Model:
        return self.decision_problem.model

    @property
    def objective(self) -> Goal:
        return self.decision_problem.objective

    @property
    def horizon(self) -> int:
        return self.decision_problem.horizon

    @property
    def rows(self) -> Tensor:
        """The indices of all the episodes."""
        return torch.arange(len(self), device=self.spent.device)

    @property
    def stage(self) -> int:
        """The number of experiments started."""
        return self.history.stage + len(self.pending)

    @property
    def physical(self) -> Tensor:
        return self.history.physical[:, -1]

    @property
    def is_shared(self) -> bool:
        """Whether all the episodes are alike, so that one search serves them."""
        return not (self.stage or self.model.conditions.size)

    def distinct(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """One of the episodes `rows` for each distinct history among them, and each row's place in that list.

        Only discrete readings can coincide. Histories are told apart by a random projection in double precision.
        """
        model, places = self.model, torch.arange(len(rows), device=rows.device)
        if len(rows) == 1 or model.conditions.size or len(model.discrete_outcomes) < len(model.outcome_shapes):
            return rows, places
        history = self.history.rows(rows)
        parts = history.designs, history.observations.nan_to_num(0), *history.censoring.values()
        numbers = torch.cat([part.flatten(1).cpu().double() for part in parts], 1)
        # Ranks within each column keep a large number from hiding a difference in a small one.
        ranks = torch.searchsorted(numbers.T.contiguous().sort().values, numbers.T.contiguous()).double()
        weights = torch.rand(len(ranks), 1, dtype=torch.float64, generator=generator("distinct"))
        keys, kinds = (weights * ranks).sum(0).unique(return_inverse=True)
        kinds = kinds.to(rows.device)
        return rows[places.new_zeros(len(keys)).scatter(0, kinds, places)], kinds

    @property
    def terminal(self) -> TerminalValue:
        if self._terminal is None:
            self._terminal = self.objective.terminal_value(self.posteriors, self.stage)
        return self._terminal

    @property
    def reward(self) -> Tensor:
        """The terminal reward r_T: what stopping now would earn, costs included, [B]."""
        return self.terminal.value + self.spent

    @property
    def constraints(self) -> DesignConstraints:
        """The constraints on the next design."""
        if self._constraints is None or self._constraints.history is not self.history:
            self._constraints = self.model.constraints(self.history)
        return self._constraints

    @property
    def forced(self) -> Tensor:
        """Where the goal or the constraints force a stop or a continuation, [B]."""
        return self.terminal.forced.masked_fill(self.constraints.blocked, BLOCKED)


class Transition(NamedTuple):
    """The state after an event, and what that event added to the reward."""

    state: State
    cost: Tensor  # in the objective's unit, [B]


Observer = Callable[[History, Experiment], History]  # gives the history with an experiment and its reading added


def start(state: State, experiment: Experiment) -> Transition:
    """Pay for an experiment, and make it pending."""
    cost = state.decision_problem.price(experiment.design, state.physical, state.stage)
    if experiment.idle is not None:
        cost = cost.masked_fill(experiment.idle, 0)
    started = copy.copy(state)
    started.pending, started.spent, started._terminal = (*state.pending, experiment), state.spent + cost, None
    return Transition(started, cost)


def receive(state: State, observe: Observer) -> State:
    """Take in the reading of the oldest pending experiment."""
    received = copy.copy(state)
    received.history, received.pending = observe(state.history, state.pending[0]), state.pending[1:]
    received.posteriors.update(received.history)
    received._terminal = None
    return received


def step(state: State, experiment: Experiment, observe: Observer) -> Transition:
    """Start an experiment, and receive its reading at once.

    A belief state is too large to copy at every step, so the new state takes it over from the old one.
    To branch, step from `state.take(rows)`.
    """
    started, cost = start(state, experiment)
    del state.posteriors
    return Transition(receive(started, observe), cost)


def step_as_recorded(state: State, history: History) -> State:
    """Step to a recorded history that is one experiment longer: real rows, or an episode that is replayed."""
    state.history = history.until(state.stage)  # the record knows the conditions under which the experiment ran
    return step(state, Experiment(history.designs[:, -1]), lambda *_: history).state


def simulator(model: Model, theta: Values, running: Tensor | None = None) -> Observer:
    """Draws readings at the true parameters `theta`, with the global generator.

    `running` are the rows of `theta` whose episodes the state still holds, by default all.
    """

    def draw(designs: Tensor, physical: Tensor, stage: int) -> Tensor:
        if running is None:
            return model.observe(theta, designs, physical, stage)
        # Ended episodes copy a running one, so that no episode's noise depends on which others still run.
        rows = running.new_zeros(len(next(iter(theta.values()))))
        rows[running] = torch.arange(len(running), device=running.device)
        own = {name: value[running[rows]] for name, value in theta.items()}
        return model.observe(own, designs[rows], physical[rows], stage)[running]

    def observe(history: History, experiment: Experiment) -> History:
        (designs, idle), physical = experiment, history.physical[:, -1]
        if idle is None or not idle.any():
            return model.extend(history, designs, draw(designs, physical, history.stage))
        # An idle episode has a missing reading, and its physical variables stay as they are.
        observations = designs.new_full((len(designs), len(model.outcome_names)), torch.nan)
        if not idle.all():
            # Idle episodes copy a busy one's design, which is sure to be allowed.
            rows = torch.arange(len(idle), device=idle.device).where(~idle, (~idle).nonzero()[0])
            readings = draw(designs[rows], physical[rows], history.stage)
            moved = model.extend(history.rows(rows), designs[rows], readings).physical[:, -1]
            observations, physical = observations.where(idle[:, None], readings), physical.where(idle[:, None], moved)
        return history.extended(designs, observations, physical, all_missing(idle, observations.shape[1]))

    return observe


def all_missing(idle: Tensor, outcomes: int) -> Tensor:
    """The kinds of the readings [B, n], when every outcome is missing in the idle episodes [B]."""
    return (MISSING * idle)[:, None].expand(-1, outcomes)
