"""From a policy and a campaign's rows to advice.

`CampaignState` carries the policy's own belief forward, and screens each reading against it for outliers. It always
takes rows one at a time, so a decision does not depend on how they arrived. A `Snapshot` makes the decision at one
moment, and `Adviser` keeps both between calls.

Rows count in the file's order, whenever their readings came. So when a pending row is completed, the state goes back to
a checkpoint just before that row, and takes the rest again.

The posterior that the user sees is a finer one, the reference posterior. It is slow, so it is computed on demand.
"""

import copy
import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import takewhile
from pathlib import Path
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError, require_count
from stopwise._utils.terminal import if_slow
from stopwise._utils.torch_runtime import own_default
from stopwise.beliefs.summary import PosteriorSummary
from stopwise.campaign.advice import Advice, nothing_allowed, rows_in_words
from stopwise.campaign.final_rule import expected_at_the_end
from stopwise.campaign.rates import rate_warnings
from stopwise.campaign.rows import (
    condition_warnings,
    conditions_tensor,
    constraint_warnings,
    design_warnings,
    given_conditions,
    missing_warnings,
    overlap_warnings,
    own_rows,
    pending_warnings,
    reading_warnings,
    with_row,
)
from stopwise.campaign.safety import Advised, advised, risk_violation, risk_warnings, stop_reason
from stopwise.diagnostics.posterior import (
    belief_warnings,
    emulator_warnings,
    gain_warnings,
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
from stopwise.goals.decision import DecisionValue, has_final_rule
from stopwise.goals.rates import RatedDecision
from stopwise.measurements.contents import Row
from stopwise.measurements.files import Measurements
from stopwise.measurements.table import PENDING
from stopwise.model.costs import exact_price
from stopwise.model.history import History
from stopwise.model.rewards import has_rewards
from stopwise.policy.controller import Controller, RefinedGain, Verdict
from stopwise.policy.protocol import Adherence
from stopwise.process.rewards import expected_total
from stopwise.process.state import MAX_HORIZON, State, step_as_recorded, step_in_part

_REPLICATES = 100  # Simulated readings for each posterior predictive check.

# A reading whose outlier score is over a threshold is checked against the reference posterior at once. The thresholds
# leave room for the error of the policy's coarser belief. In the early rows the threshold is lower, because one outlier
# can mask the next, and the reference posterior is still quick to compute.
_EARLY_ROWS = 16
_SUSPECT_EARLY, _SUSPECT_LATER = IMPROBABLE - 2, INCREDIBLE / 2

_CHECKPOINT_SPACING = 8  # The fewest rows between checkpoints, each of which holds a copy of the posteriors.
_KEPT_ANSWERS = 4  # A page and a rig may ask in turn for different counts or conditions.
_COST_DIGITS = 7  # A cost may be computed in single precision, which holds this many digits.
_GOAL_FIELDS = "action", "expected_payoff", "chance_wrong", "targets"


class CampaignState:
    """What follows from a campaign's rows so far.

    Attributes:
        history: the rows, in double precision if the model allows. No stage is marked as ignored, but the physical
            variables rest only on the readings that count.
        state: the policy's own state. It is not advanced to the horizon or beyond, where nothing is left to decide.
            Its belief state is never updated in place, so snapshots can share it.
        pending: the stages with a reading that has not come. In `history` such a reading is missing.
        improbable: the stages whose readings are improbable, but still count.
        outside: the stages whose designs lie outside the trained range.
        violations: by stage, the constraint that its design violates.
        adherence: for a policy with error rates, whether the rows have kept to its plan. Such a policy's own state goes
            on past the horizon, since the final action comes from it.
    """

    def __init__(self, controller: Controller) -> None:
        self.controller, self.model = controller, controller.decision_problem.model.precise()
        self.history, self.cost = self.model.start(1), 0.0
        self.state = State(controller.decision_problem, 1, controller.seed)
        self.screening = Screening(self.model, 1, leave_out=True)
        self.rows: list[Row] = []
        self.pending: list[int] = []
        self.improbable: list[int] = []
        self.outside: list[int] = []
        self.violations: dict[int, str] = {}
        has_rates = isinstance(controller.decision_problem.goal, RatedDecision)
        self.adherence = Adherence.at_start(controller) if has_rates else None
        self._predictive_check = PredictiveCheck(controller.decision_problem.model, _REPLICATES)
        self._is_consistent = True
        self._checkpoint: CampaignState | None = None  # the latest, which holds the one before

    @property
    def needs_review(self) -> bool:
        """Whether the quick checks have found fault with the belief, or with the rows as a whole."""
        return bool(self._predictive_check.e_process.rejection or self.state.posteriors.unreliable)

    def is_prefix_of(self, rows: list[Row]) -> bool:
        """Whether these rows start with those that have been taken, so that they can be caught up with."""
        if not self._is_consistent:
            return False
        if rows[: len(self.rows)] == self.rows:  # This is quick, since they are mostly the very same objects.
            return True
        return [row.values for row in rows[: len(self.rows)]] == [row.values for row in self.rows]

    def rewound(self, rows: list[Row]) -> "CampaignState":
        """The latest checkpoint from which these rows can be caught up with, or else the start."""
        same = (row.values == own.values for row, own in zip(rows, self.rows, strict=False))
        shared, checkpoint = sum(takewhile(bool, same)), self._checkpoint if self._is_consistent else None
        while checkpoint and len(checkpoint.rows) > shared:
            checkpoint = checkpoint._checkpoint
        if checkpoint is None:
            return CampaignState(self.controller)
        earlier = checkpoint._copy()
        earlier.screening, earlier._is_consistent = self.screening.rewound(len(earlier.rows)), True
        return earlier

    def _copy(self) -> "CampaignState":
        """A copy that goes on independently, but for its screening."""
        twin = copy.copy(self)
        twin.rows, twin.pending, twin.outside = list(self.rows), list(self.pending), list(self.outside)
        twin.violations, twin._predictive_check = dict(self.violations), self._predictive_check.copy()
        return twin

    def catch_up(self, path: Path, rows: list[Row]) -> None:
        self._is_consistent = False  # It stays so if an error or an interrupt comes in between.
        for row in if_slow("reading", rows[len(self.rows) :]):
            self._add_row(path, row)
        self._is_consistent = True

    def _add_row(self, path: Path, row: Row) -> None:
        stage = len(self.rows)
        if row.pending:
            if not self._checkpoint or stage - len(self._checkpoint.rows) >= _CHECKPOINT_SPACING:
                self._checkpoint = self._copy()
                self.screening.checkpoints |= {stage}
            self.pending.append(stage)
        self.history, outside, violation = with_row(self.model, self.history, path, row)
        self.rows.append(row)
        if outside:
            self.outside.append(stage)
        if self.history.stage > stage:
            self.cost += self._price(self.history, stage)
        if violation and not self._seemed_allowed(self.history.designs[:, stage], stage):
            self.violations[stage] = violation
        elif over_the_limit := risk_violation(self.state, self.history, stage):
            self.violations[stage] = over_the_limit
        if stage + 1 < self.controller.decision_problem.horizon or (self.adherence and self.history.stage > stage):
            self._advance(stage)
        self.adherence = self.adherence and self.adherence.after(self.state.history, self.pending)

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
        return _caught_up(self.state, own, self.rows)

    def _leave_out(self, own: History, ignored: frozenset[int]) -> History:
        """The policy's history without these readings. If an earlier one's status changes, the state is rebuilt."""
        decision_problem, stage = self.controller.decision_problem, own.stage - 1
        changes_the_past = ignored - {stage} != own.ignored
        own = decision_problem.model.ignoring(own, ignored)
        self.history = history = replace(self.model.ignoring(self.history, ignored), ignored=frozenset())
        if changes_the_past:
            self.state = _caught_up(State(decision_problem, 1, self.controller.seed), own.until(stage), self.rows)
            self.cost = sum(self._price(history, each) for each in range(history.stage))
        return own

    def _price(self, history: History, stage: int) -> float:
        design, physical = history.designs[:, stage], history.physical[:, stage]
        return float(exact_price(self.controller.decision_problem.cost, self.model, design, physical, stage))

    def _suspect_from(self, stage: int) -> float:
        if stage < _EARLY_ROWS:
            return _SUSPECT_EARLY
        return IMPROBABLE if any(each < _EARLY_ROWS for each in self.improbable) else _SUSPECT_LATER


def _caught_up(state: State, history: History, rows: Sequence[Row]) -> State:
    """A copy of the state that is stepped to the end of a history, which holds these rows."""
    state = copy.copy(state)
    state.posteriors = state.posteriors.copy()
    for stage in range(state.stage, history.stage):
        awaited = [rows[stage].values[name] is PENDING for name in state.model.outcome_names]
        record = history if stage + 1 == history.stage else history.until(stage + 1)
        if any(awaited) and not all(awaited):
            state = step_in_part(state, record, torch.tensor(awaited))
        else:
            state = step_as_recorded(state, record, pending=any(awaited))
    return state


class Snapshot:
    """A campaign at one moment. The decision is made at once, and the reference posterior only when it is needed.

    Attributes:
        is_open: whether the horizon has not been reached yet.
        quick_warnings: the warnings that need no reference posterior.
        is_routine: whether at most one result has come since the last decision, and nothing calls for the full
            diagnostics.
        count: how many designs are asked for, or None for as many as the policy starts together.
        pending: the rows with a reading that has not come.
    """

    def __init__(
        self,
        campaign_state: CampaignState,
        path: Path,
        measurements: Measurements,
        given: dict[str, float],
        count: int | None,
        is_next_row: bool,
    ) -> None:
        self.controller, self.model = campaign_state.controller, campaign_state.model
        self.path, self.measurements = path, measurements
        self.history, self._screening = campaign_state.history, campaign_state.screening
        self.outside = list(campaign_state.outside)
        self.state = copy.copy(campaign_state.state)
        self.state.stopped = torch.zeros_like(self.state.stopped)  # a decision writes to it
        self.is_open = len(measurements.rows) < self.controller.decision_problem.horizon
        self.given, self.count, self.violations = given, count, dict(campaign_state.violations)
        self.pending = [measurements.rows[stage] for stage in campaign_state.pending]
        awaited = [stage for stage in campaign_state.pending if stage < self.history.stage]  # those that will count
        self._design_warnings = [
            *overlap_warnings(self.model, path, measurements),
            *design_warnings(self.model, path, measurements, campaign_state.outside),
            *constraint_warnings(path, measurements.rows, campaign_state.violations),
            *missing_warnings(self.model, path, measurements.rows, campaign_state.history),
            *pending_warnings(self.model, path, measurements.rows, campaign_state.history, awaited),
            *condition_warnings(self.state, given),
        ]
        self.design_values: list[float] = []  # the advised design
        flagged = campaign_state.improbable, self.state.history.ignored
        self.quick_warnings = self._design_warnings + reading_warnings(self.model, path, measurements.rows, *flagged)
        self._verdict: Verdict | None = None
        self._advised: list[Advised] = []
        self._known: dict[str, Any] = {"designs": []} | self._decide()
        if adherence := campaign_state.adherence:
            if count is None and (room := adherence.room(awaited)) and not adherence.departure:
                self._known["designs"], self._advised = self._known["designs"][:room], self._advised[:room]
            wanted = max(len(self._known["designs"]), self.is_open)
            notes = rate_warnings(adherence, path, measurements.rows, awaited, self.state.history.ignored, wanted)
            self._design_warnings += notes
            self.quick_warnings += notes
        self._known["provisional"] = self._known["stop"] and bool(awaited)
        if self._known["provisional"]:
            numbers = [measurements.rows[stage].number for stage in awaited]
            self._known["reason"] += f"; wait for the pending {rows_in_words(numbers)}"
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

        designs = [dict(design) for design in self._known["designs"]]
        own: dict[str, Any] = {"design": dict(designs[0]) if designs else None, "designs": designs}
        risks = [each.risk for each in self._advised]
        own |= {"risk": risks[0] if risks else None, "risks": risks}
        return Advice.deferred(self._known | own | {"pending": [row.number for row in self.pending]}, rest)

    @cached_property
    @own_default()
    def reference(self) -> ScreenedPosterior:
        return screen_readings(self._screening, self.history)

    @cached_property
    def _terminal(self) -> TerminalValue:
        objective = self.controller.decision_problem.objective
        terminal = objective.stopping_value(self.reference.posteriors, self.reference.history)
        if isinstance(objective, RatedDecision):  # The rates hold for the action that the policy's own belief gives.
            own = self.state.terminal
            assert isinstance(terminal, DecisionValue) and isinstance(own, DecisionValue)
            return terminal.taking(own.leader)
        return terminal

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
            return {"stop": True, "reason": reason}
        given = conditions_tensor(self.model, self.given)
        self._verdict = verdict = controller.decide(self.state, terminal.forced, given, count=self.count)
        found = {"stop": bool(verdict.stop), "reason": None}
        if verdict.blocked and terminal.forced != STOP:
            unknown = [name for name in self.model.conditions.names if name not in self.given]
            return found | {"reason": stop_reason(self.state, unknown) or nothing_allowed(self.state.constraints)}
        if verdict.stop:
            return found | {"reason": self._reason(terminal)}
        designs = verdict.designs[0, : int(verdict.size)]
        if experiments := advised(self.state, designs, given):
            designs, self._advised = designs[: len(experiments)], experiments
        values = self.model.in_double(designs, self.history.designs.double().expand(len(designs), -1, -1)).tolist()
        self.design_values = values[0]
        return found | {"designs": [self.model.designs.by_name(each) for each in values]}

    def _reason(self, terminal: TerminalValue) -> str:
        """Why the policy stops short of the horizon, with designs to spare."""
        if self.pending and terminal.forced != STOP and self.state.foreseen(terminal.forced) == STOP:
            return "the readings still to come will most likely meet the goal"
        return terminal.reason() if self.controller.stopping.by_value else self.controller.stopping.reason()

    def _goal_fields(self) -> dict[str, Any]:
        if (
            self.pending
            and has_final_rule(self.state.objective)
            and not isinstance(self.state.objective, RatedDecision)
        ):
            state = _caught_up(self.state, self.reference.history.to(self.state.model.dtype), self.measurements.rows)
            if state.pending:
                return expected_at_the_end(state)
        return self._terminal.advice()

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
        goal_fields = dict.fromkeys(_GOAL_FIELDS) | self._goal_fields()
        remarks += target_warnings(reference, goal_fields["targets"])
        unreliable = posterior_warnings(reference)
        unreliable += belief_warnings(self.state, reference) if self.is_open else []
        unreliable += emulator_warnings(reference) + risk_warnings(self._advised, reference.posteriors)
        unreliable += self._decision_warnings(bool(posterior.separate_modes))
        found = {
            "posterior": posterior,
            "information": float(posterior.information),
            "rewards": expected_total(reference.posteriors, reference.history) if has_rewards(self.model) else None,
            "warnings": self._design_warnings + remarks + unreliable,
            "unreliable": bool(unreliable),
        }
        return found | goal_fields

    def _decision_warnings(self, has_separate_modes: bool) -> list[str]:
        """The warnings about the reported gain, and about a STOP."""
        decision_problem, reference, verdict = self.controller.decision_problem, self.reference, self._verdict
        gain = self._refined_gain if decision_problem.objective.gain_is_floor else None
        notes = [gain.warning()] if gain and gain.uncertain else []
        # The checks below know nothing of pending rows, and would ask for their information again.
        if (
            not verdict
            or self.pending
            or len(self.given) < self.model.conditions.size
            or self.state.constraints.blocked
        ):
            return notes
        history = self.model.given(reference.history, self.model.conditions_of(self.state.history)[:, -1])
        reference = replace(reference, history=history)
        if has_separate_modes and gain and verdict.is_rough and not (notes or decision_problem.belief.noise_free):
            notes += gain_warnings(decision_problem, reference, verdict.design, float(gain.gain))
        if self._known["stop"] and self.controller.checks_its_stops:
            notes += stop_warnings(decision_problem, reference)
        return notes


class Adviser:
    """Advises one campaign. It reuses its earlier work for as long as rows are only added or completed."""

    def __init__(self, controller: Controller) -> None:
        self.controller = controller
        self._state: CampaignState | None = None
        self._latest: Snapshot | None = None
        self._answers: deque[Snapshot] = deque(maxlen=_KEPT_ANSWERS)  # for the present rows

    @torch.no_grad()
    @own_default()
    def campaign_state(self, path: Path, measurements: Measurements) -> CampaignState:
        return self._state_at(path, measurements)

    def _state_at(self, path: Path, measurements: Measurements) -> CampaignState:
        rows = own_rows(self.controller.decision_problem.model, path, measurements).rows
        if not (self._state and self._state.is_prefix_of(rows)):
            self._state = self._state.rewound(rows) if self._state else CampaignState(self.controller)
            if self._latest and not _only_completes(self._latest.measurements.rows, rows):
                self._latest = None
        self._state.catch_up(path, rows)
        return self._state

    @torch.no_grad()
    @own_default()
    def snapshot(
        self,
        path: Path,
        measurements: Measurements,
        conditions: Mapping[str, Any] = MappingProxyType({}),
        count: int | None = None,
    ) -> Snapshot:
        """`conditions` are those of the next experiment that are known, and `count` is how many to choose."""
        count = None if count is None else require_count("count", count, 1, MAX_HORIZON)
        campaign_state, previous = self._state_at(path, measurements), self._latest
        measurements = own_rows(campaign_state.model, path, measurements)
        given = given_conditions(campaign_state.model, conditions)
        if not (previous and (previous.path, previous.measurements) == (path, measurements)):
            self._answers.clear()
        answer = next((each for each in self._answers if (each.given, each.count) == (given, count)), None)
        if answer is None:
            answer = Snapshot(campaign_state, path, measurements, given, count, _is_next_row(previous, campaign_state))
            self._answers.append(answer)
        self._latest = answer
        return answer


def _only_completes(before: list[Row], after: list[Row]) -> bool:
    """Whether rows differ from earlier ones only by readings that were pending, and by rows at the end."""
    return len(after) >= len(before) and all(
        old.values == new.values or all(value in (PENDING, new.values[name]) for name, value in old.values.items())
        for old, new in zip(before, after, strict=False)
    )


def _is_next_row(previous: Snapshot | None, campaign_state: CampaignState) -> bool:
    """Whether one result has come since that decision, or else only experiments have been started."""
    if previous is None:
        return False
    started = len(campaign_state.rows) - len(previous.measurements.rows)
    results = started - len(campaign_state.pending) + len(previous.pending)
    return results == 1 or (results == 0 and bool(campaign_state.pending))
