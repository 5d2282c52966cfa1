"""The batched simulator that training and evaluation share."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError
from stopwise._utils.randomness import seeded
from stopwise.beliefs.base import blocks
from stopwise.goals.base import BLOCKED, Objective
from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.model.outcomes.censoring import MISSING
from stopwise.model.priors.parameters import with_fixed
from stopwise.model.problem import Values
from stopwise.process.state import DecisionProblem, State

_BLOCK_EPISODES = 1024
_BLOCK_NUMBERS = 2**25


@dataclass(frozen=True)
class Proposal:
    design: Tensor  # [B, d]
    gain: Tensor  # the continuation value less the terminal reward, in the objective's unit, [B]
    notes: dict[str, Tensor] = field(default_factory=dict)  # whatever training wants to keep, [B, ...] each
    one_step: Any = None  # the design's assessment, if the gain is just that of one experiment


@dataclass(frozen=True)
class Episodes:
    """B episodes, each run to the horizon N.

    Stopping changes nothing that came before it, so any stopping rule can be applied afterwards. Tensors with N + 1
    columns hold a value for each state, the first being the prior's; those with N hold one for each experiment.
    Values and costs are in the objective's unit.
    """

    objective: Objective
    truth: Tensor  # the true parameters' coordinates, [B, D]
    designs: Tensor  # [B, N, d]
    observations: Tensor  # [B, N, n]
    physical: Tensor  # [B, N + 1, s]
    value: Tensor  # of stopping, before costs, [B, N + 1]
    spent: Tensor  # [B, N + 1]
    forced: Tensor  # [B, N + 1]
    unreliable: Tensor  # [B, N + 1]
    rise: Tensor  # [B, N]
    controls: Tensor  # [B, N, J]
    gain: Tensor  # as the policy predicted it, [B, N]
    notes: dict[str, Tensor]  # the proposals' notes, [B, N, ...]

    @property
    def history(self) -> History:
        idle = self.forced[:, :-1] == BLOCKED
        width = self.observations.shape[2]
        censoring = {stage: _censoring(idle[:, stage], width) for stage in idle.any(0).nonzero()[:, 0].tolist()}
        return History(self.designs, self.observations, self.physical, censoring=censoring)

    @property
    def reward(self) -> Tensor:
        """The terminal reward of stopping at each stage, [B, N + 1]."""
        return self.value + self.spent

    @property
    def step_reward(self) -> Tensor:
        """The incremental reward of each experiment, [B, N]."""
        return self.rise + self.spent.diff()

    @property
    def stages(self) -> Tensor:
        return torch.arange(self.gain.shape[1], device=self.gain.device).expand_as(self.gain)


class World(NamedTuple):
    """What the readings come from."""

    model: Model
    truths: Tensor | None = None  # the coordinates for each episode, in place of draws

    def rows(self, rows: slice) -> "World":
        return self if self.truths is None else World(self.model, self.truths[rows])


def stopping_stage(stops: Tensor) -> Tensor:
    """τ: the first stage that stops, or else N, [B]."""
    return (~stops).long().cumprod(1).sum(1)


def at_stage(values: Tensor, stage: Tensor) -> Tensor:
    """Each episode's entry of values [B, N + 1, ...] at its own stage [B]."""
    return values[torch.arange(len(values), device=values.device), stage]


@torch.no_grad()
def simulate(
    decision_problem: DecisionProblem,
    propose: Callable[[State], Proposal],
    count: int,
    stream: str,
    policy_seed: int,
    device: torch.device | None = None,
    on_block: Callable[[int], object] = lambda count: None,
    fixed: Values | None = None,
    world: World | None = None,
) -> Episodes:
    """Run `count` episodes, a block at a time so that memory is bounded.

    `stream` fixes the true parameters and the noise. Policies given the same stream and belief meet the same ones.
    `fixed` gives true values for some parameters, in place of draws from the prior.
    """
    world = world or World(decision_problem.model)
    # glibc hands freed memory back to the system, and pays a page fault for every page that is asked for again, until
    # it has seen a block this large freed. Those faults would otherwise take half the time.
    torch.empty(31 * 2**20, dtype=torch.uint8)
    parts = []
    together = max(1, min(_BLOCK_EPISODES, _BLOCK_NUMBERS // decision_problem.belief.width(decision_problem.model)))
    for rows in blocks(count, 1, together):
        state = State(decision_problem, rows.stop - rows.start, policy_seed, device, simulated=True)
        parts.append(_run(state, propose, f"{stream}/{rows.start}", fixed or {}, world.rows(rows)))
        on_block(len(state))
    return Episodes(decision_problem.objective, **join(parts, torch.cat, 0))


def _run(
    state: State, propose: Callable[[State], Proposal], stream: str, fixed: Values, world: World
) -> dict[str, Any]:
    """The fields of `Episodes`, for one block."""
    model, device = state.model, state.spent.device
    with seeded(stream, "truth"):
        truth = (model.truths(len(state)) if world.truths is None else world.truths).to(device, model.dtype)
    theta = with_fixed(model.values(truth), fixed)

    def snapshot() -> dict[str, Tensor]:
        """It first draws the next experiment's conditions."""
        if model.conditions.size:
            with seeded(stream, "conditions", state.stage):
                state.give(model.conditions.draw(len(state)))
        forced = state.terminal.forced if state.stage == state.horizon else state.forced
        unreliable = state.posteriors.unreliable
        return {"spent": state.spent, "value": state.terminal.value, "forced": forced, "unreliable": unreliable}

    states, steps = [snapshot()], []
    for stage in range(state.horizon):
        with seeded(stream, "policy", stage, device=device):
            proposal = propose(state)
        if not (proposal.design.isfinite().all() and proposal.gain.isfinite().all()):
            raise StopwiseError(
                f"The policy's design or gain is NaN at stage {stage}: the likelihood or the cost is NaN at a design "
                "it tried, or training has diverged, in which case lower the learning rate."
            )
        before = state.terminal
        with seeded(stream, "noise", stage, device=device):
            _experiment(state, world.model, theta, state.constraints.enforce(proposal.design))
        states.append(snapshot())
        earned = {"rise": state.terminal.rise(before), "controls": state.terminal.controls(before)}
        steps.append(earned | {"gain": proposal.gain, "notes": proposal.notes})
    history = {name: getattr(state.history, name) for name in ("designs", "observations", "physical")}
    return {"truth": truth} | history | join(states, torch.stack, 1) | join(steps, torch.stack, 1)


def _experiment(state: State, model: Model, theta: Values, designs: Tensor) -> None:
    """Run the designs. An episode in which nothing is allowed idles: it has no reading, no cost and no move."""
    history, idle = state.history, state.constraints.blocked
    if not idle.any():
        observations = model.observe(theta, designs, state.physical, history.stage)
        return state.advance(model.extend(history, designs, observations))
    observations = designs.new_full((len(designs), len(model.outcome_names)), torch.nan)
    physical, spent = state.physical, state.spent
    if not idle.all():
        rows = state.rows.where(~idle, (~idle).nonzero()[0])  # a stand-in keeps the others' noise as it is
        readings = model.observe(theta, designs[rows], physical[rows], history.stage)
        moved = model.extend(history.rows(rows), designs[rows], readings).physical[:, -1]
        observations, physical = observations.where(idle[:, None], readings), physical.where(idle[:, None], moved)
    state.advance(history.extended(designs, observations, physical, _censoring(idle, observations.shape[1])))
    state.spent = spent.where(idle, state.spent)


def _censoring(idle: Tensor, outcomes: int) -> Tensor:
    return (MISSING * idle)[:, None].expand(-1, outcomes)


def join(parts: list[Any], how: Callable[..., Tensor], dim: int) -> Any:
    """Join like-named tensors across a list of nested dicts."""
    if isinstance(parts[0], dict):
        return {name: join([part[name] for part in parts], how, dim) for name in parts[0]}
    return how(parts, dim)


# Going over simulated episodes again, each as far as it is needed.


_REPLAYED_NUMBERS = 2**24


def replay(
    decision_problem: DecisionProblem, history: History, last: Tensor, seed: int
) -> Iterator[tuple[Tensor, State]]:
    """At each stage, the rows of the episodes whose `last` stage [B] is not yet past, and their situation."""
    for block in blocks(len(history), decision_problem.belief.width(decision_problem.model), _REPLAYED_NUMBERS):
        whole = history.rows(block)
        state = State(decision_problem, len(whole), seed)
        state.history = whole.until(0)  # with the first experiment's conditions
        rows = block.start + state.rows
        yield rows, state
        for stage in range(1, int(last[block].max()) + 1):
            kept = (last[rows] >= stage).nonzero()[:, 0]
            if len(kept) < len(rows):
                rows, whole, state = rows[kept], whole.rows(kept), state.take(kept)
            state.advance(whole.until(stage))
            yield rows, state
