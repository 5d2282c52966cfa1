"""A rule as plain arrays, which a policy stores, and the look-up of histories in them.

The arrays of the k-th stage after the root are named "design_k" and "gain_k", by state, and "action_k", by final state.
Each kind of table has more arrays, with which it finds a history's state.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from stopwise.methods.exact.discrete import Draw, Lattice
from stopwise.methods.exact.gaussian import Grids
from stopwise.methods.exact.induction import Rule, first_best
from stopwise.methods.exact.posteriors import Array, Indices, Root
from stopwise.model.history import History
from stopwise.model.outcomes.censoring import EXACT
from stopwise.process.lattice import physical_keys
from stopwise.process.state import DecisionProblem

Arrays = Mapping[str, NDArray[Any]]

INSIDE = -1  # in place of the row at which a history left the table
_GAIN_LIMITS = 1e-30, 1e30  # Single precision must keep the sign of a gain.


@dataclass(frozen=True)
class Position:
    """Where B histories stand in a table. For one that has left it, only `left_at` has a meaning."""

    stage: int  # the experiments started
    come: int  # the readings that have come
    state: Indices  # [B]
    left_at: Indices  # the first row that the table does not have, or INSIDE, [B]
    has_stopped: NDArray[np.bool_]  # whether the rule stopped at an earlier stage, [B]
    arms: Indices | None = None  # the posterior of each exchangeable arm, which a state holds in sorted order, [B, F]

    def moved(self, state: Indices, row: int) -> "Position":
        """In other states, of which -1 means that this row leaves the table."""
        left_at = np.where((state < 0) & (self.left_at == INSIDE), row, self.left_at)
        return replace(self, state=np.maximum(state, 0), left_at=left_at)

    def listed_design(self, design: Indices) -> Indices:
        """A design's place [B] in the state's own order of the arms."""
        if self.arms is None:
            return design
        return np.where(design < 0, -1, (self.arms < self.arms[np.arange(len(design)), design, None]).sum(1))

    def own_design(self, listed: Indices) -> Indices:
        """The inverse of `listed_design`. Of arms that are alike, it gives the first."""
        if self.arms is None:
            return listed
        return (self.arms == np.sort(self.arms)[np.arange(len(listed)), listed, None]).argmax(1)


class Table(ABC):
    """A rule for all the histories that follow a root, as long as their readings come on time."""

    def __init__(self, decision_problem: DecisionProblem, root: Root, arrays: Arrays) -> None:
        self.root, self.arrays, self._model, self._timing = (
            root,
            arrays,
            decision_problem.model,
            decision_problem.timing,
        )
        self.designs = self._model.designs.every(self._model.dtype)

    @staticmethod
    def of(decision_problem: DecisionProblem, root: Root, arrays: Arrays) -> "Table":
        return (_LatticeTable if "readings" in arrays else _GridTable)(decision_problem, root, arrays)

    @property
    def is_grid(self) -> bool:
        return isinstance(self, _GridTable)

    @property
    def size_in_bytes(self) -> int:
        return sum(each.nbytes for each in self.arrays.values())

    def _at(self, name: str, stage: int) -> NDArray[Any]:
        return self.arrays[f"{name}_{stage - self.root.stage}"]

    def path(self, history: History) -> Iterator[Position]:
        """The position at each stage from the root's to the history's. Readings that are not yet due are not read."""
        designs, readings = self.design_places(history), self._readings(history)
        zeros = np.zeros(len(history), np.int64)
        position = Position(
            self.root.stage, self.root.history.stage, zeros, zeros + INSIDE, zeros > 0, self._arms(zeros)
        )
        position = self._received(position, designs, readings, self.root.unseen, "arrival")
        yield position
        for stage in range(self.root.stage, history.stage):
            if f"gain_{stage + 1 - self.root.stage}" not in self.arrays:  # No state allows another experiment.
                yield replace(position.moved(zeros - 1, stage), stage=history.stage)
                return
            position = replace(position, has_stopped=position.has_stopped | (self.gains(position) <= 0))
            position = self._started(position, designs[:, stage])
            due = self._timing.readings_by(stage + 1 - position.come)
            position = replace(self._received(position, designs, readings, due, "arrival"), stage=stage + 1)
            yield position

    def position(self, history: History) -> Position:
        *_, last = self.path(history)
        return last

    def final_position(self, position: Position, history: History) -> Position:
        """After a stop at the position, once the pending readings of the history have come."""
        if position.come == position.stage or (position.left_at != INSIDE).all():
            return position
        pending = position.stage - position.come
        return self._received(position, self.design_places(history), self._readings(history), pending, "remaining")

    def gains(self, position: Position) -> Array:
        return self._at("gain", position.stage)[position.state]

    def next_designs(self, position: Position) -> Tensor:
        return self.designs[position.own_design(self._at("design", position.stage)[position.state].astype(np.int64))]

    def actions(self, final: Position) -> Indices:
        actions = self._at("action", final.stage)[final.state].astype(np.int64)
        if len(picks := self.arrays.get("arm_actions", ())):
            matches = actions[:, None] == picks
            return np.where(matches.any(1), np.asarray(picks)[final.own_design(matches.argmax(1))], actions)
        return actions

    def design_places(self, history: History) -> Indices:
        """Each design's place in the problem's list, or -1, [B, k]."""
        return _places(history.designs, self.designs)

    def is_unlisted(self, history: History) -> NDArray[np.bool_]:
        """Whether each row [B, k] has a design or a reading that no table has, such as a missing one."""
        return (self.design_places(history) < 0) | ~np.isfinite(self._readings(history))

    def _readings(self, history: History) -> Array:
        """A number for each reading, which is NaN if it is missing, censored, left out or unknown, [B, k]."""
        numbers = self._numbers(history.observations)
        for stage, kinds in history.censoring.items():
            numbers[(kinds != EXACT).any(1).numpy(), stage] = np.nan
        numbers[:, [stage for stage in history.ignored if stage < history.stage]] = np.nan
        return numbers

    def _arms(self, zeros: Indices) -> Indices | None:
        return None

    @abstractmethod
    def _numbers(self, observations: Tensor) -> Array: ...

    @abstractmethod
    def _started(self, position: Position, design: Indices) -> Position: ...

    @abstractmethod
    def _received(self, position: Position, designs: Indices, readings: Array, count: int, kind: str) -> Position:
        """After `count` more readings, which come after a start (an "arrival") or after a stop ("remaining")."""


class _LatticeTable(Table):
    """It follows the edges of a `Lattice`: "starts_k", and "arrival_k" and "remaining_k" for each reading in turn."""

    def _numbers(self, observations: Tensor) -> Array:
        places = _places(observations, torch.from_numpy(self.arrays["readings"]).to(self._model.dtype))
        return np.where(places < 0, np.nan, places)

    def _arms(self, zeros: Indices) -> Indices | None:
        return zeros[:, None].repeat(len(self.designs), 1) if "successors" in self.arrays else None

    def _started(self, position: Position, design: Indices) -> Position:
        started = self._at("starts", position.stage)[position.listed_design(design), position.state]
        return position.moved(np.where(design < 0, -1, started), position.stage)

    def _received(self, position: Position, designs: Indices, readings: Array, count: int, kind: str) -> Position:
        for turn, row in enumerate(range(position.come, position.come + count)):
            reading = np.nan_to_num(readings[:, row], nan=-1).astype(np.int64)
            children = self._at(f"{kind}{turn}", position.stage)[reading, position.state]
            position = position.moved(np.where(reading < 0, -1, children), row)
            if position.arms is not None:
                arms, pulled = position.arms.copy(), (np.arange(len(reading)), designs[:, row])
                arms[pulled] = self.arrays["successors"][reading, arms[pulled]] * (position.left_at == INSIDE)
                position = replace(position, arms=arms)
        return replace(position, come=position.come + count)


class _GridTable(Table):
    """It takes the cell that is nearest to the statistic, among "cells_r" after r more readings than the root's."""

    def _numbers(self, observations: Tensor) -> Array:
        offsets, weights = (self.arrays[name][: observations.shape[1]] for name in ("offsets", "weights"))
        return (observations[..., 0].double().numpy() - offsets) / weights

    def _started(self, position: Position, design: Indices) -> Position:
        return position.moved(np.where(design < 0, -1, position.state), position.stage)

    def _received(self, position: Position, designs: Indices, readings: Array, count: int, kind: str) -> Position:
        if not count:
            return position
        for row in range(position.come, position.come + count):
            position = position.moved(np.where(np.isfinite(readings[:, row]), 0, -1), row)
        rows = slice(self.root.history.stage, position.come + count)
        precisions, cells = self.arrays["precisions"][rows], self.arrays[f"cells_{rows.stop - rows.start}"]
        statistic = (readings[:, rows] * precisions).sum(1) / precisions.sum() / self.arrays["spacing"]
        above = np.searchsorted(cells, statistic).clip(1, len(cells) - 1)
        nearest = above - (2 * statistic < cells[above - 1] + cells[above].astype(float))
        return replace(position, come=rows.stop, state=nearest)


def _places(rows: Tensor, listed: Tensor) -> Indices:
    """The place of each of the rows [B, k, m] in a list [L, m], or -1."""
    keys, wanted = physical_keys(listed), physical_keys(rows.flatten(0, 1).to(listed))
    order = np.argsort(keys)
    places = order[np.searchsorted(keys, wanted, sorter=order).clip(max=len(keys) - 1)]
    return np.where(keys[places] == wanted, places, -1).reshape(rows.shape[:2])


def arrays_of(states: Lattice | Grids, rule: Rule) -> dict[str, NDArray[Any]]:
    """The arrays of a rule, whose values were kept."""
    arrays = _edges(states) if isinstance(states, Lattice) else _cells(states)
    for place in range(len(states.stages)):
        values, option = rule.values[2 * place], rule.choices[2 * place]
        going = values[1:] if len(values) > 1 else np.full_like(values, -np.inf)
        best = going.max(0)
        with np.errstate(invalid="ignore"):
            size = np.nan_to_num(np.abs(best - values[0]), posinf=0).clip(*_GAIN_LIMITS)
        arrays[f"gain_{place}"] = np.where(option > 0, size, -size * (size > _GAIN_LIMITS[0])).astype(np.float32)
        arrays[f"design_{place}"] = np.where(option > 0, option - 1, first_best(going, best)).astype(np.int16)
        arrays[f"action_{place}"] = rule.choices[2 * place + 1].astype(np.int16)
    return arrays


def _edges(lattice: Lattice) -> dict[str, NDArray[Any]]:
    arrays: dict[str, NDArray[Any]] = {"readings": lattice.readings.numpy()}
    if lattice.arm_actions is not None:
        arrays |= {"successors": lattice.successors, "arm_actions": np.array(lattice.arm_actions, np.int64)}
    for place, stage in enumerate(lattice.stages):
        arrays[f"starts_{place}"] = stage.starts
        for kind, draws in ("arrival", stage.arrivals), ("remaining", stage.remaining):
            arrays |= {
                f"{kind}{turn}_{place}": each.children for turn, each in enumerate(draws) if isinstance(each, Draw)
            }
    return arrays


def _cells(grids: Grids) -> dict[str, NDArray[Any]]:
    arrays = {name: getattr(grids.statistic, name).numpy().copy() for name in ("offsets", "weights", "precisions")}
    return (
        arrays | {"spacing": np.array(grids.spacing)} | {f"cells_{come}": each for come, each in enumerate(grids.cells)}
    )
