"""The plan under which a policy's error rates were found: what it may see, and whether a history has kept to it."""

import copy
from collections.abc import Collection
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from stopwise.model.history import History
from stopwise.model.outcomes.censoring import MISSING
from stopwise.model.spaces import DesignSpace
from stopwise.policy.controller import Controller
from stopwise.process.state import Experiment, State, receive, start

_ROUNDING = 0.005  # in unit coordinates. A design that is this near the advised one is taken to be that, rounded.


def as_planned(state: State) -> State:
    """The state without the readings that have come sooner than the batch and the delay would bring them.

    To act on them would be another policy, with other rates. A state that still waits for a reading that is due is
    returned as it is.
    """
    history, due = state.history, state.decision_problem.timing.readings_by(state.stage)
    if len(state.pending) == state.stage - due or any(each.stage < due for each in state.pending):
        return state
    planned = State.after(state.decision_problem, history.until(due), state.seed)
    for stage in range(due, history.stage):
        planned = start(planned, Experiment(history.designs[:, stage])).state
        planned.set_conditions(state.model.conditions_of(history)[:, stage + 1])
    return planned


@dataclass(frozen=True)
class Adherence:
    """Follows one campaign an experiment at a time, until it departs from the policy's plan.

    Attributes:
        known: the state as the plan has it when the latest experiment has just started.
        advised: the designs [n, d] of the present batch that have not been started.
        departure: the stage at which the campaign left the plan, and how.
    """

    controller: Controller
    known: State
    advised: Tensor
    departure: tuple[int, str] | None = None

    @classmethod
    def at_start(cls, controller: Controller) -> "Adherence":
        state = State(controller.decision_problem, 1, controller.seed)
        state.rough_risks = True
        return cls(controller, state, state.history.designs[0])

    @torch.no_grad()
    def after(self, history: History, pending: Collection[int]) -> "Adherence":
        """With one more experiment, which is the history's last unless the model describes none so late.

        The stages `pending` have readings that have not come.
        """
        if self.departure:
            return self
        problem, stage = self.controller.decision_problem, self.known.stage
        if stage >= problem.horizon:
            return replace(self, departure=(stage, "comes after the horizon"))
        if any(each < problem.timing.readings_by(stage) for each in pending):
            return replace(self, departure=(stage, "was started before a result that the plan waits for"))

        known, history = copy.copy(self.known), history.to(problem.model.dtype)
        known.posteriors, known.stopped = known.posteriors.copy(), torch.zeros_like(known.stopped)
        while stage - len(known.pending) < problem.timing.readings_by(stage):
            known = receive(known, history)
        known.set_conditions(problem.model.conditions_of(history)[:, stage])
        advised, design = self.advised, history.designs[:, stage]
        if not len(advised):
            verdict = self.controller.decide(known)
            if verdict.stop:
                return replace(self, departure=(stage, "comes after a STOP"))
            advised, known.planned = verdict.designs[0, : int(verdict.size)], None

        # Within a batch whose readings all come together, the order changes nothing.
        ignores_order = not (problem.timing.delay or problem.model.physical_names)
        matches = _are_same(problem.model.designs, advised if ignores_order else advised[:1], design).nonzero()
        if not len(matches):
            return replace(self, departure=(stage, "has another design than the one advised"))
        if stage not in pending and stage in history.censoring and (history.censoring[stage] == MISSING).any():
            return replace(self, departure=(stage, "has a missing reading"))
        rest = advised[torch.arange(len(advised)) != matches[0]]
        return replace(self, known=start(known, Experiment(design)).state, advised=rest)

    def room(self, pending: Collection[int]) -> int:
        """How many experiments the plan can start before it needs one of the readings of the stages `pending`."""
        timing, stage = self.controller.decision_problem.timing, self.known.stage
        return max(0, min(pending, default=stage) // timing.batch * timing.batch + timing.batch + timing.delay - stage)


def _are_same(space: DesignSpace, designs: Tensor, other: Tensor) -> Tensor:
    """Whether each of the designs [n, d] is the other one [1, d]."""
    tolerance = torch.tensor([0.0 if count else _ROUNDING for count in space.choice_counts])
    return ((space.to_unit(designs) - space.to_unit(other)).abs() <= tolerance).all(1)
