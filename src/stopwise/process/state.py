"""The decision process: its state, and the one `step` by which training, evaluation, forecasts and campaigns move.

A step is two events. `start` pays for an experiment and makes it pending, and `receive` takes in its reading.
`step` is the case in which the second follows the first at once.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from stopwise._utils.errors import require_count
from stopwise._utils.randomness import generator
from stopwise.beliefs.base import BeliefState, InferenceMethod
from stopwise.goals.base import BLOCKED, CONTINUE, FREE, STOP, Goal, TerminalValue
from stopwise.goals.information import Information
from stopwise.model.constraints import DesignConstraints
from stopwise.model.costs import Cost, price
from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.model.outcomes.censoring import EXACT, MISSING
from stopwise.model.problem import Values
from stopwise.model.rewards import SIMULATED_DRAWS, has_rewards
from stopwise.model.safety import has_risk_limit
from stopwise.process.fantasies import Pending, are_listed, fantasy_count, likely_readings
from stopwise.process.rewards import PosteriorRewards
from stopwise.process.risk import RiskSample

MAX_HORIZON = 10_000
_ENOUGH_PROBABILITY = 0.9  # A goal's forced stop comes early if the pending readings are this likely to bring it.


class Timing(NamedTuple):
    """When readings come: `batch` of them together, once `delay` more experiments have been started."""

    batch: int = 1
    delay: int = 0

    @classmethod
    def checked(cls, batch: int, delay: int) -> "Timing":
        return cls(require_count("batch", batch, 1, MAX_HORIZON), require_count("delay", delay, 0, MAX_HORIZON))

    def __str__(self) -> str:
        return " and ".join([f"batch={self.batch}"] * (self.batch > 1) + [f"delay={self.delay}"] * (self.delay > 0))

    @property
    def is_immediate(self) -> bool:
        return self.batch == 1 and self.delay == 0

    def readings_by(self, stage: int) -> int:
        """How many readings have come once `stage` experiments have been started."""
        return max(0, stage - self.delay) // self.batch * self.batch

    def room(self, pending: int) -> int:
        """How many experiments are started before the next readings come, when this many are pending."""
        return self.readings_by(pending) + self.batch + self.delay - pending


IMMEDIATE = Timing()


@dataclass(frozen=True)
class DecisionProblem:
    """The model, the cost, the most experiments (N), the inference method, the goal, and when readings come."""

    model: Model
    cost: Cost
    horizon: int
    belief: InferenceMethod
    goal: Goal = field(default_factory=Information)
    timing: Timing = IMMEDIATE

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


class Batch(NamedTuple):
    """n experiments in each of B episodes, which a policy has chosen together."""

    designs: Tensor  # [B, n, d]
    gains: Tensor  # from continuing, before each experiment, [B, n]
    size: Tensor  # how many are started before the policy stops, [B]

    def rows(self, index: Tensor) -> "Batch":
        return Batch(*(part[index] for part in self))

    def rest(self) -> "Batch | None":
        """What is left once the first experiment has started."""
        return Batch(self.designs[:, 1:], self.gains[:, 1:], self.size - 1) if self.gains.shape[1] > 1 else None


class Fantasies(NamedTuple):
    """K ways in which the pending readings of each of B episodes may turn out."""

    states: "State"  # B × K episodes with nothing pending, in which each episode's fantasies are adjacent
    weights: Tensor  # [B, K]
    is_sample: bool  # If so, they are in the order of their strata. If not, they are exact.

    def rows_of(self, rows: Tensor) -> Tensor:
        """The rows of `states` [R × K] that belong to the episodes `rows` [R]."""
        count = self.weights.shape[1]
        return (count * rows[:, None] + torch.arange(count, device=rows.device)).flatten()

    def mean(self, values: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        """The expectation [R, ...] of values [R × K, ...] in the fantasies of the episodes `rows`."""
        weights = self.weights[rows]
        values = values.unflatten(0, weights.shape)
        return (values * weights.view(*weights.shape, *[1] * (values.dim() - 2)).to(values)).sum(1)

    def sampling_error(self, values: Tensor, rows: Tensor) -> Tensor:
        """The standard error [R, C] of `mean`, for values [R × K, C].

        Each stratum has one fantasy. So its noise is judged by how far that lies off the line through its neighbours.
        """
        weights = self.weights[rows]
        values = values.unflatten(0, weights.shape)
        if not self.is_sample:
            return torch.zeros_like(values[:, 0])
        return (values.diff(2, 1) * weights[:, 1:-1, None]).norm(dim=1) / math.sqrt(6)  # 1 + 2² + 1 variances


class State:
    """The state s_k of B episodes: their histories and what follows from them. The true parameters are not in it.

    Attributes:
        history: the experiments that have been started, and the physical variables. A pending reading is missing.
        pending: the experiments whose readings have not come yet, oldest first.
        posteriors: the belief state, given the readings that have come.
        planned: the experiments that the policy has chosen and not yet started.
        spent: the costs of all the experiments started, in the objective's unit, [B]. Costs are negative, and added.
        earned: their rewards, likewise, each as it was expected when the experiment started, [B].
        stopped: whether the policy has already chosen to stop, in a simulation that runs on past that, [B].
        seed: fixes the particles and the candidate designs.
        simulated: False when the readings are real.
        few_fantasies: whether pending readings get no more fantasies than in a simulation.
        rough_risks: whether risks are estimated on no more points than in a simulation.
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
        self.few_fantasies = self.rough_risks = simulated
        self.history = decision_problem.model.start(count, device)
        self.pending: tuple[Pending, ...] = ()
        self.planned: Batch | None = None
        self.posteriors = decision_problem.belief.start(decision_problem.model, count, seed, device=device)
        self.spent, self.earned = torch.zeros(count, device=device), torch.zeros(count, device=device)
        self.stopped = torch.zeros(count, dtype=torch.bool, device=device)
        self._terminal: TerminalValue | None = None
        self._constraints: DesignConstraints | None = None
        self._fantasies: Fantasies | None = None
        self._posterior_rewards: PosteriorRewards | None = None
        self._risk_sample: RiskSample | None = None
        # The belief before the oldest pending experiment, which is kept only once a later reading has come.
        self._settled: BeliefState | None = None
        self._awaited: dict[int, Tensor] = {}  # for a stage that is pending in part, which of its readings are, [n]
        self._absorbed = 0  # the stages up to the latest reading that came at once

    @classmethod
    def after(cls, decision_problem: DecisionProblem, history: History, seed: int, pending: int = 0) -> "State":
        """The state that a recorded history leads to, in which the last `pending` readings have not come."""
        state = cls(decision_problem, len(history), seed)
        for stage in range(history.stage):
            state = step_as_recorded(state, history.until(stage + 1), stage >= history.stage - pending)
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
        twin = self._moved(self.history.rows(rows))
        twin.posteriors, twin._settled = self.posteriors.take(rows), self._settled and self._settled.take(rows)
        twin.pending = tuple(Pending(stage, None if idle is None else idle[rows]) for stage, idle in self.pending)
        twin.planned = self.planned and self.planned.rows(rows)
        twin._risk_sample = self._risk_sample and self._risk_sample.take(rows)
        twin.spent, twin.earned = self.spent[rows], self.earned[rows]
        twin.stopped = torch.zeros_like(self.stopped[rows])
        return twin

    def _moved(self, history: History) -> "State":
        """A copy with another history, and without what was computed from the old one. It shares the belief state."""
        twin = copy.copy(self)
        twin.history, twin._terminal, twin._fantasies, twin._posterior_rewards = history, None, None, None
        twin._risk_sample = None
        return twin

    def set_conditions(self, conditions: Tensor) -> None:
        """Make the next experiment's conditions [B, c] known."""
        self.history = self.model.given(self.history, conditions)
        self._fantasies = None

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
        return self.history.stage

    @property
    def room(self) -> int:
        """How many experiments can be started now, before any further reading comes.

        Each experiment brings its own conditions, so a problem that has any is planned one experiment at a time.
        """
        if self.model.conditions.size:
            return 1
        return max(1, min(self.decision_problem.timing.room(len(self.pending)), self.horizon - self.stage))

    @property
    def is_in_order(self) -> bool:
        """Whether the pending experiments are the latest ones."""
        return self._settled is None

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
            self._terminal = self.objective.stopping_value(self.posteriors, self.history)
        return self._terminal

    @property
    def reward(self) -> Tensor:
        """The terminal reward r_T: what stopping now would earn, costs and rewards included, [B]."""
        return self.terminal.value + self.spent + self.earned

    @property
    def posterior_rewards(self) -> PosteriorRewards:
        """Gives the expected rewards of designs, for a problem that has a `reward`."""
        if self._posterior_rewards is None:
            arguments = self.posteriors, self.history, SIMULATED_DRAWS, self.objective.unit
            self._posterior_rewards = PosteriorRewards.of(*arguments)
        return self._posterior_rewards

    @property
    def constraints(self) -> DesignConstraints:
        """The constraints on the next design. Its risk rests on the readings that have come."""
        if self._constraints is None or self._constraints.history is not self.history:
            self._constraints = self.model.constraints(self.history)
            if has_risk_limit(self.model):
                # A simulation allows the same first designs as a campaign, where they are few enough to afford that.
                is_rough = self.rough_risks and not (self.is_shared and self._constraints.is_finite)
                self._risk_sample = self._risk_sample or RiskSample.of(self.posteriors, self.history, is_rough)
                self._constraints = self._constraints.with_risk_limit(self._risk_sample)
        return self._constraints

    @property
    def forced(self) -> Tensor:
        """Where the goal or the constraints force a stop or a continuation, [B]."""
        return self.foreseen(self.terminal.forced).masked_fill(self.constraints.blocked, BLOCKED)

    def foreseen(self, forced: Tensor) -> Tensor:
        """The goal's forced choices [B], changed wherever the pending readings will most likely stop or free it."""
        if not (self.pending and self.objective.may_force):
            return forced
        fantasies = self.fantasies()
        later = fantasies.states.terminal.forced
        will_stop, will_be_free = (
            fantasies.mean((later == each).float()) >= _ENOUGH_PROBABILITY for each in (STOP, FREE)
        )
        return forced.masked_fill(will_be_free & (forced == CONTINUE), FREE).masked_fill(will_stop, STOP)

    def fantasies(self) -> Fantasies:
        """How the pending readings may turn out."""
        if self._fantasies is None:
            count = fantasy_count(self.objective, self.terminal, self.posteriors, self.few_fantasies)
            arguments = self.terminal, self.posteriors, self.history, self.pending
            readings, weights = likely_readings(*arguments, count, self.seed)
            copies = self.take(self.rows.repeat_interleave(weights.shape[1]))
            copies.rough_risks = True
            is_sample = count > 1 and not are_listed(self.model, self.history, self.pending, count)
            self._fantasies = Fantasies(with_readings(copies, readings.flatten(0, 1)), weights, is_sample)
        return self._fantasies


class Transition(NamedTuple):
    """The state after an event, and what that event added to the reward."""

    state: State
    cost: Tensor  # in the objective's unit, [B]


Observer = Callable[[History, Experiment], History]  # gives the history with an experiment and its reading added


def start(state: State, experiment: Experiment) -> Transition:
    """Pay for an experiment, and make it pending. The two states share their belief state."""
    started, cost = _paid(state, experiment, _with_missing_reading(state.model, state.history, experiment))
    started.pending = (*state.pending, Pending(state.stage, experiment.idle))
    started._risk_sample = state._risk_sample
    return Transition(started, cost)


def receive(state: State, record: History) -> State:
    """Take in the reading of the oldest pending experiment, from a record that has it. Readings must come in order."""
    assert state.is_in_order
    (stage, _), *later = state.pending
    history, model = record.until(stage + 1), state.model
    state.posteriors.update(history)
    if model.remembers:  # The reading changes the physical variables of the later experiments.
        for each, idle in later:
            history = model.given(history, model.conditions_of(state.history)[:, each])
            history = _with_missing_reading(model, history, Experiment(state.history.designs[:, each], idle))
        history = model.given(history, model.conditions_of(state.history)[:, -1])
    else:
        history = state.history.with_reading(stage, record.observations[:, stage], record.censoring.get(stage))
    received = state._moved(history)
    received.pending = tuple(later)
    return received


def step(state: State, experiment: Experiment, observe: Observer) -> Transition:
    """Start an experiment, and receive its reading at once.

    A belief state is too large to copy at every step, so the new state takes it over from the old one.
    To branch, step from `state.take(rows)`.
    """
    stepped, cost = _paid(state, experiment, observe(state.history, experiment))
    del state.posteriors
    if state.pending and state.is_in_order:
        stepped._settled = stepped.posteriors.copy()
    for each in state.pending:  # A belief state is updated at every stage, so it passes over those that it skipped.
        if each.stage >= state._absorbed:
            stepped.posteriors.update(stepped.history.until(each.stage + 1))
    stepped.posteriors.update(stepped.history)
    stepped._absorbed = stepped.stage
    return Transition(stepped, cost)


def _paid(state: State, experiment: Experiment, history: History) -> Transition:
    """The state with a history that ends in this experiment, and its cost paid. The belief is still the old one."""
    cost = state.decision_problem.price(experiment.design, state.physical, state.stage)
    if experiment.idle is not None:
        cost = cost.masked_fill(experiment.idle, 0)
    paid = state._moved(history)
    paid.spent, paid.planned = state.spent + cost, state.planned and state.planned.rest()
    if has_rewards(state.model):
        reward = state.posterior_rewards(experiment.design[:, None], state.physical, state.stage, state.rows).mean[:, 0]
        paid.earned = state.earned + (reward if experiment.idle is None else reward.masked_fill(experiment.idle, 0))
    return Transition(paid, cost)


def step_as_recorded(state: State, history: History, pending: bool = False) -> State:
    """Step to a recorded history that is one experiment longer: real rows, or an episode that is replayed.

    If that experiment is `pending`, the history has its reading as missing.
    """
    state.history = history.until(state.stage)  # the record knows the conditions under which the experiment ran
    experiment = Experiment(history.designs[:, -1])
    if not pending:
        return step(state, experiment, lambda *_: history).state
    started = _paid(state, experiment, history).state
    started.pending = (*state.pending, Pending(state.stage))
    return started


def step_in_part(state: State, history: History, awaited: Tensor) -> State:
    """Step to a recorded experiment of which only the readings `awaited` [n] are pending. The others count at once."""
    settled = state._settled or state.posteriors.copy()
    stepped = step_as_recorded(state, history)
    stepped.pending, stepped._settled = (*state.pending, Pending(state.stage)), settled
    stepped._awaited = state._awaited | {state.stage: awaited}
    return stepped


def with_readings(state: State, readings: Tensor) -> State:
    """The state once its P pending experiments have these readings [B, P, n]. It takes over the belief state."""
    record, model = state.history, state.model
    for (stage, idle), reading in zip(state.pending, readings.unbind(1), strict=True):
        censoring = None if idle is None else all_missing(idle, reading.shape[1])
        reading = reading if idle is None else reading.masked_fill(idle[:, None], torch.nan)
        if (awaited := state._awaited.get(stage)) is not None:
            reading = reading.where(awaited, record.observations[:, stage])
            censoring = record.censoring[stage].masked_fill(awaited, EXACT)
        record = record.with_reading(stage, reading, censoring)
    posteriors, history = state._settled or state.posteriors, record.until(state.pending[0].stage)
    while history.stage < record.stage:
        history = model.continued(history, record, record.ignored)
        posteriors.update(history)
    informed = state._moved(history)
    informed.posteriors, informed.pending, informed._settled, informed.planned = posteriors, (), None, None
    informed._awaited = {}
    return informed


def _with_missing_reading(model: Model, history: History, experiment: Experiment) -> History:
    """The history with an experiment that has no reading. An idle episode's physical variables stay as they are."""
    designs, idle = experiment
    observations = designs.new_full((len(designs), len(model.outcome_names)), torch.nan)
    censoring = torch.full_like(observations, MISSING, dtype=torch.long)
    longer = model.extend(history, designs, observations, censoring)
    if idle is None or not idle.any():
        return longer
    physical = history.physical[:, -1].where(idle[:, None], longer.physical[:, -1])
    return history.extended(designs, observations, physical, censoring)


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
