"""The joint choice of several experiments that start before any further reading comes.

The designs are first picked in turn, each with the earlier ones pending. Coordinate exchange (Meyer and Nachtsheim,
1995) then revises them: each design in turn is chosen again with all the others pending, until none changes.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError
from stopwise._utils.randomness import generator
from stopwise.acquisition.function import evaluate_design
from stopwise.acquisition.presets import FINALIST_ACCURACY
from stopwise.goals.base import STOP
from stopwise.model.model import predict_at_any_stage, predict_without_state
from stopwise.policy.designers import Designer, Proposal
from stopwise.policy.stopping import Stopping, stops
from stopwise.process.episodes import stopping_stage
from stopwise.process.fantasies import fantasy_count
from stopwise.process.state import Batch, Experiment, State, start

# The most passes of coordinate exchange over a batch: in a simulation, on real data, and where gains are exact.
_SIMULATED_SWEEPS, _CAREFUL_SWEEPS, _EXACT_SWEEPS = 1, 3, 30
_EXACT_STARTS = 24  # Where gains are exact they are also cheap, so the exchange starts from random batches too.
_LEAST_IMPROVEMENT = 2e-5  # as a share of the value scale
_SAME = 1e-5  # Two orders of a batch are equivalent if their costs and final states differ by less than this share.

Propose = Callable[[State], Proposal]


def picked_in_turn(
    state: State, count: int, first: Proposal, propose: Propose, rule: Stopping, is_exact: bool
) -> Batch:
    """The designs one after the other, beginning with the proposal `first`. Exact gains are kept as they are."""
    designs, gains, nets, rewards, forced = [], [], [], [], []
    adds_up = state.objective.gain_is_floor and not is_exact
    for place in range(count):
        proposal = propose(state) if place else first
        designs.append(state.constraints.enforce(proposal.design))
        gains.append(proposal.gain)
        rewards.append(state.reward)
        forced.append(state.forced)
        if place + 1 < count:
            if adds_up:
                nets.append(_net_gain(state, designs[-1]))
            state = _with_pending(state, designs[-1])
    # No reading comes within a batch, so going on gains this experiment's net gain, and then whatever the next does.
    for place, net in reversed(list(enumerate(nets))):
        gains[place] = net + gains[place + 1].clamp(min=0).where(forced[place + 1] > STOP, 0)
    gain, reward, force = (torch.stack(each, 1) for each in (gains, rewards, forced))
    stages = (state.stage + 1 - count + torch.arange(count, device=gain.device)).expand_as(gain)
    size = stopping_stage(stops(rule, state.objective, gain, reward, stages, force))
    return Batch(torch.stack(designs, 1), gain, size)


def revised(state: State, batch: Batch, designer: Designer, propose: Propose, careful: bool) -> Batch:
    """The batch after coordinate exchange among the designs that are started."""
    if not (designer.searches and state.model.designs.size and _ignores_order(state)):
        return batch
    is_exact = fantasy_count(state.objective, state.terminal, state.posteriors, few=True) == 1
    sweeps = _SIMULATED_SWEEPS if not careful else _EXACT_SWEEPS if is_exact else _CAREFUL_SWEEPS
    starts, designs, gains = _EXACT_STARTS if careful and is_exact else 1, batch.designs.clone(), batch.gains.clone()
    for size in batch.size[batch.size > 1].unique().tolist():
        rows = (batch.size == size).nonzero()[:, 0]
        copies = state.take(rows.repeat_interleave(starts))
        found = _exchanged(copies, _starting_batches(copies, designs[rows, :size], starts), designer, propose, sweeps)
        if careful:
            values = _batch_value(copies, found, designer).view(len(rows), starts)
            # The policy's own start is kept unless another is clearly better.
            values[:, 1:] -= _LEAST_IMPROVEMENT * state.terminal.value_scale[rows, None]
            value, best = values.max(1)
            found = found[starts * torch.arange(len(rows), device=rows.device) + best]
            if state.objective.gain_is_floor:
                before = _batch_value(state.take(rows), designs[rows, :size], designer)
                gains[rows, 0] += (value - before).nan_to_num(0, 0, 0).clamp(min=0)
        designs[rows, :size] = found
    return Batch(designs, gains, batch.size)


def _with_pending(state: State, design: Tensor) -> State:
    """The state with one more design [B, d] started. It only serves to compare designs, so few fantasies will do."""
    started = start(state, Experiment(design, state.constraints.blocked)).state
    started.few_fantasies, started.stopped, started.planned = True, state.stopped.clone(), None
    return started


def _with_all_pending(state: State, designs: Tensor) -> tuple[State, Tensor]:
    """The state with designs [B, n, d] started in their order, and whether each episode allowed them all, [B]."""
    allowed = torch.ones_like(state.stopped)
    for design in designs.unbind(1):
        if state.constraints.exist:
            allowed = allowed & state.constraints.permit(design[:, None], state.rows)[:, 0]
            design = state.constraints.enforce(design)
        state = _with_pending(state, design)
    return state, allowed


def _net_gain(state: State, design: Tensor) -> Tensor:
    return evaluate_design(state, design, FINALIST_ACCURACY).net[:, 0]


def _ignores_order(state: State) -> bool:
    """Whether a design tells the same wherever it stands in a batch."""
    model = state.model
    theta, designs = model.values(state.posteriors.mean[:1]), state.constraints.enforce(_middle(state))[:1]
    try:
        if model.state_names:
            predict_without_state(model, theta, designs)
        else:
            predict_at_any_stage(model, theta, designs, state.physical[:1])
    except StopwiseError:
        return False
    return True


def _middle(state: State) -> Tensor:
    space = state.model.designs
    return space.from_unit(state.physical.new_zeros(len(state), space.size).float(), state.model.dtype)


def _starting_batches(copies: State, designs: Tensor, starts: int) -> Tensor:
    """For each batch [R, n, d], itself and then random allowed ones, [R × starts, n, d]."""
    if starts == 1:
        return designs
    space, own = copies.model.designs, designs.repeat_interleave(starts, 0)
    unit = 2 * torch.rand(starts, *designs.shape[1:], generator=generator(copies.seed, "batch", copies.stage)) - 1
    drawn = space.from_unit(unit.to(designs.device), designs.dtype).repeat(len(designs), 1, 1)
    is_random = _with_all_pending(copies, drawn)[1] & (copies.rows % starts > 0)
    return drawn.where(is_random[:, None, None], own)


def _exchanged(state: State, designs: Tensor, designer: Designer, propose: Propose, sweeps: int) -> Tensor:
    """Batches [B, n, d] after coordinate exchange. An episode is left alone once n exchanges in a row have failed."""
    designs, size = designs.clone(), designs.shape[1]
    failures = torch.zeros_like(state.rows)
    for turn in range(sweeps * size):
        if not len(rows := (failures < size).nonzero()[:, 0]):
            break
        place, part, own = turn % size, state.take(rows), designs[rows]
        others, _ = _with_all_pending(part, torch.cat([own[:, :place], own[:, place + 1 :]], 1))
        new = others.constraints.enforce(propose(others).design)
        old_value, new_value = designer.gains(others, torch.stack([own[:, place], new], 1)).unbind(1)
        better = old_value.isfinite() & (new_value > old_value + _LEAST_IMPROVEMENT * part.terminal.value_scale)

        # The new design was valued as the last, which is right only if the order changes nothing.
        own[:, place] = new
        (in_place, allowed), as_last = _with_all_pending(part, own), _with_pending(others, new)
        better &= allowed & _is_same(in_place.spent[:, None], as_last.spent[:, None])
        better &= _is_same(in_place.earned[:, None], as_last.earned[:, None])
        better &= _is_same(in_place.physical, as_last.physical)
        designs[rows[better], place] = new[better]
        failures[rows] = (failures[rows] + 1).where(~better, 0)
    return designs


def _is_same(first: Tensor, second: Tensor) -> Tensor:
    return torch.isclose(first, second, rtol=_SAME, atol=_SAME).all(1)


def _batch_value(state: State, designs: Tensor, designer: Designer) -> Tensor:
    """The gain from continuing with whole batches [B, n, d], by the chain rule, [B]."""
    *earlier, last = designs.unbind(1)
    total = torch.zeros_like(state.spent)
    for design in earlier:
        total, state = total + _net_gain(state, design), _with_pending(state, design)
    return total + designer.gains(state, last[:, None])[:, 0]
