"""Batches of simulated episodes of the decision process, which training and evaluation share."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError
from stopwise._utils.randomness import seeded
from stopwise._utils.statistics import all_finite
from stopwise.beliefs.base import blocks
from stopwise.goals.base import BLOCKED, Goal
from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.model.priors.parameters import with_fixed
from stopwise.model.problem import Values
from stopwise.process.fantasies import drawn_readings, simulated_count
from stopwise.process.state import (
    DecisionProblem,
    Experiment,
    Observer,
    State,
    all_missing,
    receive,
    simulator,
    start,
    step,
    step_as_recorded,
    with_readings,
)

# A block of episodes that run together is limited in their number, and in the size of their belief states.
_BLOCK_EPISODES = 1024
_BLOCK_NUMBERS = 2**25
_REPLAYED_NUMBERS = 2**24
_LARGE_ALLOCATION = 31 * 2**20  # bytes: just under the most to which glibc raises its threshold for mmap

Record = TypeVar("Record")


@dataclass(frozen=True)
class Action(Generic[Record]):
    """What a policy makes of a state: the next design, and what going on with it is expected to gain."""

    design: Tensor  # [B, d]
    gain: Tensor  # the continuation value less the terminal reward, in the objective's unit, [B]
    record: Record = None  # type: ignore[assignment]  # a tensor or a named tuple for a learner to keep, [B, ...]


# From a state, its action and its episodes' places in their block: whether to simulate each one further, [B].
GoesOn = Callable[[State, Action, Tensor], Tensor]


@dataclass(frozen=True)
class Episodes(Generic[Record]):
    """B episodes, by default each run to the horizon N.

    Stopping changes nothing that came before it, so any stopping rule can be applied afterwards. Tensors with N + 1
    columns hold a value for each state, the first being the prior's; those with N hold one for each experiment.
    Values and costs are in the objective's unit.

    Readings that are pending at a stop still come, so the values at stage k rest on all k readings. Only the actions,
    `forced` and `known_value` rest on those that had come.

    An episode that was ended early has its last state and that state's action, and then zeros.
    """

    objective: Goal
    truth: Tensor  # the true parameters' coordinates, [B, D]
    length: Tensor  # the number of experiments that were run, [B]
    designs: Tensor  # [B, N, d]
    observations: Tensor  # [B, N, n]
    physical: Tensor  # [B, N + 1, s]
    value: Tensor  # of stopping, before costs, [B, N + 1]
    known_value: Tensor  # the same by the readings that had come, [B, N + 1]
    spent: Tensor  # [B, N + 1]
    earned: Tensor  # the rewards so far, as the policy expected them, [B, N + 1]
    forced: Tensor  # [B, N + 1]
    unreliable: Tensor  # [B, N + 1]
    rise: Tensor  # what each experiment added to the terminal value, [B, N]
    controls: Tensor  # control variates of mean zero, [B, N, J]
    gain: Tensor  # as the policy predicted it, [B, N]
    record: Record  # the actions' records, [B, N, ...]

    @property
    def history(self) -> History:
        idle = self.forced[:, :-1] == BLOCKED
        width = self.observations.shape[2]
        censoring = {stage: all_missing(idle[:, stage], width) for stage in idle.any(0).nonzero()[:, 0].tolist()}
        return History(self.designs, self.observations, self.physical, censoring=censoring)

    @property
    def reward(self) -> Tensor:
        """The terminal reward of stopping at each stage, [B, N + 1]."""
        return self.value + self.spent + self.earned

    @property
    def known_reward(self) -> Tensor:
        """The terminal reward as a stopping rule saw it before each experiment, [B, N]."""
        return (self.known_value + self.spent + self.earned)[:, :-1]

    @property
    def step_reward(self) -> Tensor:
        """The incremental reward of each experiment, [B, N]."""
        return self.rise + self.spent.diff() + self.earned.diff()

    @property
    def stages(self) -> Tensor:
        return torch.arange(self.gain.shape[1], device=self.gain.device).expand_as(self.gain)


class World(NamedTuple):
    """The data-generating model, where it is not the one that the policy assumes."""

    model: Model
    truths: Tensor | None = None  # the coordinates for each episode, in place of draws

    def rows(self, rows: slice) -> "World":
        return self if self.truths is None else World(self.model, self.truths[rows])


class Simulation:
    """B simulated campaigns, whose readings come when the decision problem's timing says.

    Attributes:
        known: the state that a policy may see.
        informed: the state once every reading has come, which is what a stop leads to. Without a batch or a delay, the
            two are one object.
    """

    def __init__(self, known: State, informed: State) -> None:
        self.known, self.informed = known, informed

    @classmethod
    def starting(cls, state: State, theta: Values | None = None) -> "Simulation":
        """Campaigns that go on from a state, which they take over. Its pending readings are drawn at `theta`."""
        is_immediate = state.decision_problem.timing.is_immediate
        state.few_fantasies = state.rough_risks = True
        if not state.pending:
            return cls(state, state if is_immediate else state.take(state.rows))
        assert theta is not None
        readings = drawn_readings(state.model, state.history, state.pending, theta)
        informed = with_readings(state.take(state.rows), readings)
        # Readings that are overdue, or that the policy was not trained to wait for, are taken to come at once.
        return cls(state, informed) if state.is_in_order and not is_immediate else cls.starting(informed)

    def __len__(self) -> int:
        return len(self.known)

    def take(self, rows: Tensor) -> "Simulation":
        known = self.known.take(rows)
        return Simulation(known, known if self.informed is self.known else self.informed.take(rows))

    def set_conditions(self, conditions: Tensor) -> None:
        self.informed.set_conditions(conditions)
        if self.known is not self.informed:
            self.known.set_conditions(conditions)

    def run(self, experiment: Experiment, observe: Observer) -> None:
        """Start an experiment, and take in the readings that are due."""
        timing = self.known.decision_problem.timing
        if timing.is_immediate:
            self.known = self.informed = step(self.known, experiment, observe).state
            return
        self.known, self.informed = start(self.known, experiment).state, step(self.informed, experiment, observe).state
        for _ in range(timing.readings_by(len(self.known.pending))):
            self.known = receive(self.known, self.informed.history)


def stopping_stage(stops: Tensor) -> Tensor:
    """τ: the first stage that stops, or else N, [B]."""
    return (~stops).long().cumprod(1).sum(1)


def at_stage(values: Tensor, stage: Tensor) -> Tensor:
    """Each episode's entry of values [B, N + 1, ...] at its own stage [B]."""
    return values[torch.arange(len(values), device=values.device), stage]


def episodes_together(decision_problem: DecisionProblem) -> int:
    """The most episodes in one block."""
    width = decision_problem.belief.width(decision_problem.model)
    copies = 1 if decision_problem.timing.is_immediate else simulated_count(decision_problem.objective)
    return max(1, min(_BLOCK_EPISODES, _BLOCK_NUMBERS // (width * copies)))


@torch.no_grad()
def simulate(
    decision_problem: DecisionProblem,
    act: Callable[[State], Action[Record]],
    count: int,
    stream: str,
    policy_seed: int,
    device: torch.device | None = None,
    on_block: Callable[[int], object] = lambda count: None,
    fixed: Values | None = None,
    world: World | None = None,
    goes_on: GoesOn | None = None,
) -> Episodes[Record]:
    """Run `count` episodes, a block at a time so that memory is bounded.

    `stream` fixes the true parameters and the noise. Policies given the same stream and belief meet the same ones.
    `fixed` gives true values for some parameters, in place of draws from the prior.
    `goes_on` ends episodes early, and nothing more is computed for them.
    """
    world = world or World(decision_problem.model)
    # glibc hands freed memory back to the system, and pays a page fault for every page that is asked for again, until
    # it has seen a block this large freed. Those faults would otherwise take half the time.
    torch.empty(_LARGE_ALLOCATION, dtype=torch.uint8)
    parts = []
    for rows in blocks(count, 1, episodes_together(decision_problem)):
        state = State(decision_problem, rows.stop - rows.start, policy_seed, device, simulated=True)
        parts.append(_run(state, act, goes_on, f"{stream}/{rows.start}", fixed or {}, world.rows(rows)))
        on_block(len(state))
    return Episodes(decision_problem.objective, **join(parts, torch.cat, 0))


def _run(
    state: State, act: Callable[[State], Action], goes_on: GoesOn | None, stream: str, fixed: Values, world: World
) -> dict[str, Any]:
    """The fields of `Episodes`, for one block."""
    model, device, count, horizon = state.model, state.spent.device, len(state), state.horizon
    with seeded(stream, "truth"):
        truth = (model.truths(count) if world.truths is None else world.truths).to(device, model.dtype)
    theta, running = with_fixed(model.values(truth), fixed), state.rows
    fields: dict[str, Any] = {"truth": truth, "length": torch.zeros_like(running)}

    def write(values: dict[str, Any], column: int, columns: int) -> None:
        for name, value in values.items():
            fields[name] = _written(fields.get(name), value, running, column, (count, columns))

    def arrive() -> None:
        known, informed = simulation.known, simulation.informed
        if model.conditions.size:
            with seeded(stream, "conditions", known.stage):
                simulation.set_conditions(model.conditions.draw(count).to(device)[running])
        forced = informed.terminal.forced if known.stage == horizon else known.forced
        values = {"physical": informed.physical, "value": informed.terminal.value, "spent": informed.spent}
        values |= {"known_value": known.terminal.value, "forced": forced, "unreliable": informed.posteriors.unreliable}
        write(values | {"earned": known.earned}, known.stage, horizon + 1)

    simulation = Simulation.starting(state)
    arrive()
    for stage in range(horizon):
        state = simulation.known
        with seeded(stream, "policy", stage, device=device):
            action = act(state)
            # The first experiment always runs, so that every field has its shape.
            kept = goes_on(state, action, running).nonzero()[:, 0] if goes_on and stage else state.rows
        require_finite(action, stage)
        write({"gain": action.gain, "record": action.record}, stage, horizon)
        if not len(kept):
            break
        experiment = Experiment(state.constraints.enforce(action.design)[kept], state.constraints.blocked[kept])
        before = simulation.informed.terminal
        if len(kept) < len(running):
            simulation, running, before = simulation.take(kept), running[kept], before.take(kept)

        observe = simulator(world.model, theta, running if len(running) < count else None)
        with seeded(stream, "noise", stage, device=device):
            simulation.run(experiment, observe)
        arrive()
        history, terminal = simulation.informed.history, simulation.informed.terminal
        write({"designs": history.designs[:, -1], "observations": history.observations[:, -1]}, stage, horizon)
        write({"rise": terminal.increment(before), "controls": terminal.controls(before)}, stage, horizon)
        fields["length"][running] += 1
    return fields


def _written(table: Any, values: Any, rows: Tensor, column: int, shape: tuple[int, int]) -> Any:
    """The table with values in some rows of one column. It starts as zeros, and may be a named tuple of tables."""
    if isinstance(values, tuple):
        pairs = zip(table or [None] * len(values), values, strict=True)
        return type(values)(*(_written(part, each, rows, column, shape) for part, each in pairs))
    if values is not None:
        table = values.new_zeros(*shape, *values.shape[1:]) if table is None else table
        table[rows, column] = values
    return table


def require_finite(action: Action, stage: int) -> None:
    if not all_finite(action.design, action.gain):
        raise StopwiseError(
            f"The policy's design or gain is NaN at stage {stage}: the likelihood, the cost or the reward is NaN at a "
            "design it tried, or training has diverged, in which case lower the learning rate."
        )


def join(parts: list[Any], how: Callable[..., Tensor], dim: int) -> Any:
    """Stack or concatenate the matching tensors of several dicts or named tuples, which may be nested."""
    first = parts[0]
    if isinstance(first, dict):
        return {name: join([part[name] for part in parts], how, dim) for name in first}
    if isinstance(first, tuple):
        return type(first)(*(join(list(field), how, dim) for field in zip(*parts, strict=True)))
    return None if first is None else how(parts, dim)


def replay(
    decision_problem: DecisionProblem, history: History, last: Tensor, seed: int
) -> Iterator[tuple[Tensor, State]]:
    """Go over recorded episodes, each up to its `last` stage [B]. Yields the rows still going, and their state."""
    for block in blocks(len(history), decision_problem.belief.width(decision_problem.model), _REPLAYED_NUMBERS):
        whole = history.rows(block)
        state = State(decision_problem, len(whole), seed)
        state.rough_risks = True  # so that it allows the designs that the simulation allowed
        state.history = whole.until(0)  # with the first experiment's conditions
        rows = block.start + state.rows
        yield rows, state
        for stage in range(1, int(last[block].max()) + 1):
            kept = (last[rows] >= stage).nonzero()[:, 0]
            if len(kept) < len(rows):
                rows, whole, state = rows[kept], whole.rows(kept), state.take(kept)
            state = step_as_recorded(state, whole.until(stage))
            yield rows, state
