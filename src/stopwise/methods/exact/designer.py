"""The exact method's policy: a look-up in its table, and a new backward induction where a campaign has left that."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError, StopwiseWarning
from stopwise.beliefs.base import BeliefState
from stopwise.goals.base import TerminalValue
from stopwise.goals.decision import Decision, DecisionValue
from stopwise.goals.rates import RatedDecision
from stopwise.methods.exact.posteriors import Root
from stopwise.methods.exact.solution import Solution
from stopwise.methods.exact.tables import INSIDE, Arrays, Table
from stopwise.model.history import History
from stopwise.model.model import predict_at_any_stage
from stopwise.policy.designers import Designer, Greedy, Proposal
from stopwise.process.lattice import HistoryKeys, NotListable
from stopwise.process.state import DecisionProblem, State

TABLE_FORMAT = 1
_KEPT_BYTES = 2e8  # of the tables from later roots


class ExactTable(Designer):
    """It gets its table from `load_state_dict`.

    Args:
        memory: the gigabytes that a new backward induction may use.
        size: the fixed number of experiments, if there is one.
        utility, mean_stop: those of the table's rule. The utility is in the user's unit, if the goal is priced.
        table_format: the version of the arrays' layout.
    """

    is_exact = sees_pending = True

    def __init__(
        self,
        decision_problem: DecisionProblem,
        memory: float,
        size: int | None,
        utility: float,
        mean_stop: float,
        table_format: int = TABLE_FORMAT,
    ) -> None:
        super().__init__(decision_problem)
        if table_format > TABLE_FORMAT:
            raise StopwiseError(
                f"its table has format {table_format}, which this release cannot read: upgrade stopwise"
            )
        self.memory, self.size, self.utility, self.mean_stop = memory, size, utility, mean_stop
        self._later: dict[tuple[object, ...], Table | str] = {}  # or why there is none
        self._keys = HistoryKeys(decision_problem.model)
        if isinstance(objective := decision_problem.objective, Decision):
            # Every final action is read from the objective, which is this policy's own.
            objective.stopping_value = self._stopping_value  # type: ignore[method-assign]

    def holding(self, arrays: Arrays) -> "ExactTable":
        self.load_state_dict({name: torch.from_numpy(array) for name, array in arrays.items()})
        return self

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        """The table's arrays have no shapes until they are given."""
        for name, tensor in state_dict.items():
            self.register_buffer(name, tensor)
        arrays = {name: tensor.numpy() for name, tensor in state_dict.items()}
        self.table = Table.of(self.decision_problem, Root.at_start(self.decision_problem.model), arrays)

    def _stopping_value(self, posteriors: BeliefState, history: History) -> TerminalValue:
        """The goal's value with the table's final action. Outside the table, the goal's own choice is the best."""
        objective = self.decision_problem.objective
        terminal = type(objective).stopping_value(objective, posteriors, history)
        assert isinstance(terminal, DecisionValue)
        final = self.table.final_position(self.table.position(history), history)
        if not (inside := final.left_at == INSIDE).any():
            return terminal
        actions = torch.from_numpy(self.table.actions(final))
        return terminal.taking(actions.where(torch.from_numpy(inside), terminal.leader))

    def propose(self, state: State) -> Proposal:
        position = self.table.position(state.history)
        design, gain = self.table.designs[:1].repeat(len(state), 1), torch.zeros(len(state))
        is_on_time = _is_on_time(state, position.come)
        if isinstance(state.objective, RatedDecision):  # The rates hold only if early readings wait for their turn.
            is_on_time = all(each.stage >= position.come for each in state.pending)
        inside = (position.left_at == INSIDE) & is_on_time
        if inside.any():
            design, gain = self.table.next_designs(position), torch.from_numpy(self.table.gains(position) * inside)
        # What follows a stop in a simulation counts for no figure of the policy's own.
        is_wanted = ~inside & ~(position.has_stopped & state.simulated) & ~state.constraints.blocked.numpy()
        for row in torch.from_numpy(np.flatnonzero(is_wanted))[:, None]:
            design[row], gain[row] = self._from_later_root(state, row)
        return Proposal(design, gain)

    def _from_later_root(self, state: State, row: Tensor) -> tuple[Tensor, Tensor]:
        """Solve the rest of one episode's study from the first stage that follows all its departures from the plan.

        The rows that come after that are then found in the same table.
        """
        history = state.history.rows(row)
        try:
            left_at = int(self.table.position(history).left_at[0])
            while True:
                table = self._table_from(self._root_after(state, history, left_at))
                position = table.position(history)
                if position.left_at[0] == INSIDE:
                    return table.next_designs(position), torch.from_numpy(table.gains(position))
                left_at = max(left_at + 1, int(position.left_at[0]))
        except NotListable as cause:
            message = (
                f"This campaign has left its exact policy's table, and the rest of it cannot be solved exactly, since "
                f"{cause}. The advice looks only one experiment ahead."
            )
            warnings.warn(message, StopwiseWarning, stacklevel=2)
            proposal = Greedy(self.decision_problem).propose(state.take(row))
            return proposal.design, proposal.gain

    def _root_after(self, state: State, history: History, left_at: int) -> Root:
        """The earliest root whose table may have this episode, given that an earlier one lacks the row `left_at`."""
        timing, come = self.decision_problem.timing, state.stage - len(state.pending)
        last, is_in_order = (
            max([left_at, *self.table.is_unlisted(history)[0, :come].nonzero()[0]]),
            _is_on_time(state, come),
        )
        if is_in_order and come == timing.readings_by(state.stage):
            for stage in range(last + 1, state.stage):
                if (settled := timing.readings_by(stage)) > last:
                    return Root(history.until(settled), history.designs[0, settled:stage])
        root = _present_root(state, history)
        if is_in_order and left_at < come and not timing.readings_by(len(state.pending)):
            root = root._replace(pending=root.pending[:0])  # Its table serves the whole of the coming batch.
        if is_in_order and self.table.is_grid and not self.table.is_unlisted(history)[0, :come].any():
            root = Root(history.until(0), root.pending, unseen=come)  # Its table serves any readings.
        return root

    def _table_from(self, root: Root) -> Table:
        key = root.stage, root.unseen, root.history.stage, int(self._keys(root.history)), root.pending.numpy().tobytes()
        if key not in self._later:
            while sum(each.size_in_bytes for each in self._later.values() if isinstance(each, Table)) > _KEPT_BYTES:
                del self._later[next(iter(self._later))]
            try:
                self._later[key] = Solution.of(self.decision_problem, self.memory, self.size, root).table
            except NotListable as cause:
                self._later[key] = str(cause)
        if isinstance(found := self._later[key], str):
            raise NotListable(found)
        return found


def _is_on_time(state: State, come: int) -> bool:
    """Whether the pending readings are exactly those after the first `come`."""
    return [each.stage for each in state.pending] == list(range(come, state.stage))


def _present_root(state: State, history: History) -> Root:
    """One episode as a root. If readings came out of order, its pending rows are moved to the end."""
    pending = [each.stage for each in state.pending]
    come = [stage for stage in range(state.stage) if stage not in pending]
    if history.observations[0, pending].isfinite().any():
        raise NotListable("a row is pending only in part")
    if _is_on_time(state, len(come)):
        return Root(history.until(len(come)), history.designs[0, pending])
    if state.model.physical_names or _reads_stage(state, history):
        raise NotListable("its readings came out of order, and the model depends on their order")
    settled = replace(
        history.until(len(come)),
        designs=history.designs[:, come],
        observations=history.observations[:, come],
        ignored=frozenset(come.index(stage) for stage in history.ignored if stage in come),
        censoring={come.index(stage): kinds for stage, kinds in history.censoring.items() if stage in come},
    )
    return Root(settled, history.designs[0, pending])


def _reads_stage(state: State, history: History) -> bool:
    theta = state.model.values(state.posteriors.mean[:1])
    try:
        predict_at_any_stage(state.model, theta, history.designs[:, 0], history.physical[:, 0])
    except StopwiseError:
        return True
    return False
