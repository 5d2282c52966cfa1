"""From a policy and a campaign's rows to advice.

`CampaignState` carries the policy's own belief forward, and screens each reading against it for outliers. It always
takes rows one at a time, so a decision does not depend on how they arrived. A `Snapshot` makes the decision at one
moment, and `Adviser` keeps both between calls.

The posterior that the user sees is a finer one, the reference posterior. It is slow, so it is computed on demand.
"""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError
from stopwise._utils.terminal import if_slow
from stopwise._utils.torch_runtime import own_default
from stopwise.beliefs.summary import PosteriorSummary
from stopwise.campaign.advice import Advice, nothing_allowed
from stopwise.campaign.rows import (
    condition_warnings,
    conditions_tensor,
    constraint_warnings,
    design_warnings,
    given_conditions,
    missing_warnings,
    overlap_warnings,
    own_rows,
    reading_warnings,
    with_row,
)
from stopwise.diagnostics.posterior import (
    belief_warnings,
    emulator_warnings,
    memory_warnings,
    mode_warnings,
    posterior_warnings,
    stop_warnings,
    target_warnings,
)
from stopwise.diagnostics.predictive_check import IMPROBABLE, INCREDIBLE, PredictiveCheck
from stopwise.diagnostics.prior_conflict import screen_readings
from stopwise.diagnostics.screening import ScreenedPosterior, Screening
from stopwise.goals.base import STOP, TerminalValue
from stopwise.measurements.contents import Row
from stopwise.measurements.files import Measurements
from stopwise.measurements.table import Value
from stopwise.model.costs import exact_price
from stopwise.model.history import History
from stopwise.policy.controller import Controller, RefinedGain, Verdict
from stopwise.process.state import State, step_as_recorded

_REPLICATES = 100  # Simulated readings for each posterior predictive check.

# A reading whose outlier score is over a threshold is checked against the reference posterior at once. The thresholds
# leave room for the error of the policy's coarser belief. In the early rows the threshold is lower, because one outlier
# can mask the next, and the reference posterior is still quick to compute.
_EARLY_ROWS = 16
_SUSPECT_EARLY, _SUSPECT_LATER = IMPROBABLE - 2, INCREDIBLE / 2

_COST_DIGITS = 7  # A cost may be computed in single precision, which holds this many digits.
_GOAL_FIELDS = "action", "expected_payoff", "chance_wrong", "targets"


class CampaignState:
    """What follows from a campaign's rows so far.

    Attributes:
        history: the rows, in double precision if the model allows. No stage is marked as ignored, but the physical
            variables rest only on the readings that count.
        state: the policy's own state. It is not advanced to the horizon or beyond, where nothing is left to decide.
            Its belief state is never updated in place, so snapshots can share it.
        improbable: the stages whose readings are improbable, but still count.
        outside: the stages whose designs lie outside the trained range.
        violations: by stage, the constraint that its design violates.
    """

    def __init__(self, controller: Controller) -> None:
        self.controller, self.model = controller, controller.decision_problem.model.precise()
        self.history, self.cost = self.model.start(1), 0.0
        self.state = State(controller.decision_problem, 1, controller.seed)
        self.screening = Screening(self.model, 1, leave_out=True)
        self.values: list[dict[str, Value]] = []
        self.improbable: list[int] = []
        self.outside: list[int] = []
        self.violations: dict[int, str] = {}
        self._predictive_check = PredictiveCheck(controller.decision_problem.model, _REPLICATES)
        self._is_consistent = True

    @property
    def needs_review(self) -> bool:
        """Whether the quick checks have found fault with the belief, or with the rows as a whole."""
        return bool(self._predictive_check.e_process.rejection or self.state.posteriors.unreliable)

    def is_prefix_of(self, rows: list[Row]) -> bool:
        """Whether these rows start with those that have been taken, so that they can be caught up with."""
        return self._is_consistent and [row.values for row in rows[: len(self.values)]] == self.values

    def catch_up(self, path: Path, rows: list[Row]) -> None:
        self._is_consistent = False  # It stays so if an error or an interrupt comes in between.
        for row in if_slow("reading", rows[len(self.values) :]):
            self._add_row(path, row)
        self._is_consistent = True

    def _add_row(self, path: Path, row: Row) -> None:
        stage = len(self.values)
        self.history, outside, violation = with_row(self.model, self.history, path, row)
        self.values.append(row.values)
        if outside:
            self.outside.append(stage)
        if self.history.stage > stage:
            self.cost += self._price(self.history, stage)
        if violation and not self._seemed_allowed(self.history.designs[:, stage], stage):
            self.violations[stage] = violation
        if stage + 1 < self.controller.decision_problem.horizon:
            self._advance(stage)

    def _seemed_allowed(self, design: Tensor, stage: int) -> bool:
        """Whether the design is allowed in the policy's own precision, in which a total may round the other way."""
        if self.state.stage != stage:
            return False
        constraints = self.controller.decision_problem.model.constraints(self._own_before(stage))
        return bool(constraints.permit(design[:, None].to(constraints.history.designs), constraints.rows))

    def _own_before(self, stage: int) -> History:
        """The policy's history before this stage, with the conditions under which the stage ran."""
        model = self.controller.decision_problem.model
        if not model.conditions.size:
            return self.state.history
        return model.given(self.state.history, model.conditions_of(self.history)[:, stage])

    def _advance(self, stage: int) -> None:
        """Screen this stage's reading, and step the policy's state."""
        model = self.controller.decision_problem.model
        design, reading = (part[:, stage].to(model.dtype) for part in (self.history.designs, self.history.observations))
        own = model.extend(self._own_before(stage), design, reading, self.history.censoring.get(stage))
        stepped = None
        try:
            stepped = self._stepped(own)
            score = self._predictive_check.check(self.state.posteriors, own, stepped.posteriors).score
        except StopwiseError:  # The reading is too large for the policy's precision.
            score = math.inf
        if not score <= self._suspect_from(stage):
            reference = screen_readings(self.screening, self.history)
            self.improbable, ignored = reference.improbable, reference.history.ignored
            if ignored != own.ignored:
                own, stepped = self._leave_out(own, ignored), None
        elif score > IMPROBABLE:
            self.improbable = [*self.improbable, stage]
        self.state = stepped or self._stepped(own)

    def _stepped(self, own: History) -> State:
        """The policy's state after the history's last row. The present one is left as it is."""
        state = copy.copy(self.state)
        state.posteriors = state.posteriors.copy()
        return step_as_recorded(state, own)

    def _leave_out(self, own: History, ignored: frozenset[int]) -> History:
        """The policy's history without these readings. If an earlier one's status changes, the state is rebuilt."""
        decision_problem, stage = self.controller.decision_problem, own.stage - 1
        changes_the_past = ignored - {stage} != own.ignored
        own = decision_problem.model.ignoring(own, ignored)
        self.history = history = replace(self.model.ignoring(self.history, ignored), ignored=frozenset())
        if changes_the_past:
            self.state = self.controller.state_after(own.until(stage))
            self.cost = sum(self._price(history, each) for each in range(history.stage))
        return own

    def _price(self, history: History, stage: int) -> float:
        design, physical = history.designs[:, stage], history.physical[:, stage]
        return float(exact_price(self.controller.decision_problem.cost, self.model, design, physical, stage))

    def _suspect_from(self, stage: int) -> float:
        if stage < _EARLY_ROWS:
            return _SUSPECT_EARLY
        return IMPROBABLE if any(each < _EARLY_ROWS for each in self.improbable) else _SUSPECT_LATER


class Snapshot:
    """A campaign at one moment. The decision is made at once, and the reference posterior only when it is needed.

    Attributes:
        is_open: whether the horizon has not been reached yet.
        quick_warnings: the warnings that need no reference posterior.
        is_routine: whether one row has come since the last decision, and nothing calls for the full diagnostics.
    """

    def __init__(
        self,
        campaign_state: CampaignState,
        path: Path,
        measurements: Measurements,
        given: dict[str, float],
        is_next_row: bool,
    ) -> None:
        self.controller, self.model = campaign_state.controller, campaign_state.model
        self.path, self.measurements = path, measurements
        self.history, self._screening = campaign_state.history, campaign_state.screening
        self.outside = list(campaign_state.outside)
        self.state = copy.copy(campaign_state.state)
        self.state.stopped = torch.zeros_like(self.state.stopped)  # a decision writes to it
        self.is_open = len(measurements.rows) < self.controller.decision_problem.horizon
        self.given, self.violations = given, dict(campaign_state.violations)
        self._design_warnings = [
            *overlap_warnings(self.model, path, measurements),
            *design_warnings(self.model, path, measurements, campaign_state.outside),
            *constraint_warnings(path, measurements.rows, campaign_state.violations),
            *missing_warnings(self.model, path, measurements.rows, campaign_state.history),
            *condition_warnings(self.state, given),
        ]
        self.design_values: list[float] = []  # the advised design
        flagged = campaign_state.improbable, self.state.history.ignored
        self.quick_warnings = self._design_warnings + reading_warnings(self.model, path, measurements.rows, *flagged)
        self._verdict: Verdict | None = None
        self._known: dict[str, Any] = self._decide()
        self._known |= {"stage": len(measurements.rows), "goal": self.controller.decision_problem.goal.name}
        self._known["cost"] = float(f"{campaign_state.cost:.{_COST_DIGITS}g}")
        self.is_routine = is_next_row and not (self._known["stop"] or campaign_state.needs_review)

    def advice(self, on_review: Callable[[list[str]], None] = lambda warnings: None) -> Advice:
        """The advice, with its slow fields deferred. `on_review` is given all the warnings, once they are known."""

        def rest(name: str) -> dict[str, Any]:
            if name == "expected_gain":
                return {name: float(self._refined_gain.gain) if self._refined_gain else 0.0}
            on_review(self._reviewed["warnings"])
            return self._reviewed | {"warnings": list(self._reviewed["warnings"])}

        design = self._known["design"]
        return Advice.deferred(self._known | {"design": design and dict(design)}, rest)

    @cached_property
    @own_default()
    def reference(self) -> ScreenedPosterior:
        return screen_readings(self._screening, self.history)

    @cached_property
    def _terminal(self) -> TerminalValue:
        return self.controller.decision_problem.objective.stopping_value(
            self.reference.posteriors, self.reference.history
        )

    @cached_property
    @own_default()
    def _refined_gain(self) -> RefinedGain | None:
        return self._verdict and self.controller.refined_gain(self.state, self._verdict)

    def _decide(self) -> dict[str, Any]:
        controller, decision_problem = self.controller, self.controller.decision_problem
        terminal = self._terminal if decision_problem.objective.may_force else self.state.terminal
        if not self.is_open:
            horizon = f"the horizon of {decision_problem.horizon} experiments is reached"
            reason = terminal.reason() if terminal.forced == STOP else horizon
            return {"stop": True, "reason": reason, "design": None}
        self._verdict = verdict = controller.decide(
            self.state, terminal.forced, conditions_tensor(self.model, self.given)
        )
        found = {"stop": bool(verdict.stop), "reason": None, "design": None}
        if verdict.blocked and terminal.forced != STOP:
            return found | {"reason": nothing_allowed(self.state.constraints)}
        if verdict.stop:
            return found | {
                "reason": terminal.reason() if controller.stopping.by_value else controller.stopping.reason()
            }
        self.design_values = self.model.in_double(verdict.design, self.history.designs.double())[0].tolist()
        return found | {"design": self.model.designs.by_name(self.design_values)}

    @cached_property
    @torch.no_grad()
    @own_default()
    def _reviewed(self) -> dict[str, Any]:
        """The fields of the advice that need the reference posterior, the diagnostics' warnings among them."""
        reference = self.reference
        posterior = PosteriorSummary(reference.posteriors, reference.history, torch.Size())
        readings = reading_warnings(
            self.model, self.path, self.measurements.rows, reference.improbable, reference.history.ignored
        )
        remarks = readings + memory_warnings(reference) + mode_warnings(posterior.separate_modes)
        goal_fields = dict.fromkeys(_GOAL_FIELDS) | self._terminal.advice()
        remarks += target_warnings(reference, goal_fields["targets"])
        unreliable = posterior_warnings(reference)
        unreliable += belief_warnings(self.state, reference) if self.is_open else []
        unreliable += emulator_warnings(reference)
        if (
            self.controller.decision_problem.objective.gain_is_floor
            and self._refined_gain
            and self._refined_gain.uncertain
        ):
            unreliable.append(self._refined_gain.warning())
        may_go_on = (
            self.is_open and len(self.given) == self.model.conditions.size and not self.state.constraints.blocked
        )
        if may_go_on and self._known["stop"] and self.controller.checks_its_stops:
            history = self.model.given(reference.history, self.model.conditions_of(self.state.history)[:, -1])
            unreliable += stop_warnings(self.controller.decision_problem, replace(reference, history=history))
        found = {
            "posterior": posterior,
            "information": float(posterior.information),
            "warnings": self._design_warnings + remarks + unreliable,
            "unreliable": bool(unreliable),
        }
        return found | goal_fields


class Adviser:
    """Advises one campaign. It reuses its earlier work for as long as rows are only added."""

    def __init__(self, controller: Controller) -> None:
        self.controller = controller
        self._state: CampaignState | None = None
        self._latest: Snapshot | None = None

    @torch.no_grad()
    @own_default()
    def campaign_state(self, path: Path, measurements: Measurements) -> CampaignState:
        rows = own_rows(self.controller.decision_problem.model, path, measurements).rows
        if not (self._state and self._state.is_prefix_of(rows)):
            self._state, self._latest = CampaignState(self.controller), None
        self._state.catch_up(path, rows)
        return self._state

    @torch.no_grad()
    @own_default()
    def snapshot(
        self, path: Path, measurements: Measurements, conditions: Mapping[str, Any] = MappingProxyType({})
    ) -> Snapshot:
        """`conditions` are those of the next experiment that are known."""
        campaign_state, previous = self.campaign_state(path, measurements), self._latest
        measurements = own_rows(campaign_state.model, path, measurements)
        given = given_conditions(campaign_state.model, conditions)
        if not (previous and (previous.path, previous.measurements, previous.given) == (path, measurements, given)):
            is_next_row = previous is not None and len(measurements.rows) == len(previous.measurements.rows) + 1
            self._latest = Snapshot(campaign_state, path, measurements, given, is_next_row)
        assert self._latest
        return self._latest
