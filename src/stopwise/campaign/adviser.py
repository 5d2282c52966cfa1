"""From a policy and a campaign's rows to advice."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import Any

import torch

from stopwise.beliefs.posterior import Posterior
from stopwise.beliefs.screening import Followed
from stopwise.campaign.advice import Advice
from stopwise.campaign.course import Course
from stopwise.campaign.earlier_rows import overlap_warnings, own_rows
from stopwise.campaign.next_conditions import as_row, condition_warnings, given_conditions
from stopwise.campaign.rows import design_warnings, gap_warnings, reading_warnings, rule_warnings
from stopwise.campaign.second_opinion import belief_warnings, stop_warnings
from stopwise.campaign.words import nothing_allowed
from stopwise.diagnostics.posterior import (
    emulator_doubts,
    memory_warnings,
    mode_warnings,
    posterior_doubts,
    target_warnings,
)
from stopwise.diagnostics.prior_conflict import screened
from stopwise.goals.base import STOP, Standing
from stopwise.measurements.files import Sheet
from stopwise.policies.controller import Controller, Figure, Verdict, uncertain_gain
from stopwise.precision import own_default

_COST_DIGITS = 7  # as many as single precision, in which a cost may be computed, holds
_GOAL_FIELDS = "action", "expected_payoff", "chance_wrong", "targets"


class Adviser:
    """It keeps what it has worked out for as long as rows are only added."""

    def __init__(self, controller: Controller) -> None:
        self.controller = controller
        self._course: Course | None = None
        self._latest: Consultation | None = None

    @torch.no_grad()
    @own_default()
    def course(self, path: Path, sheet: Sheet) -> Course:
        rows = own_rows(self.controller.setting.model, path, sheet).rows
        if not (self._course and self._course.leads_to(rows)):
            self._course, self._latest = Course(self.controller), None
        self._course.follow(path, rows)
        return self._course

    @torch.no_grad()
    @own_default()
    def consult(self, path: Path, sheet: Sheet, conditions: Mapping[str, Any] = MappingProxyType({})) -> "Consultation":
        """`conditions` are those of the next experiment that are known."""
        course, before = self.course(path, sheet), self._latest
        sheet, given = own_rows(course.model, path, sheet), given_conditions(course.model, conditions)
        if not (before and (before.path, before.sheet, before.given) == (path, sheet, given)):
            in_step = before is not None and len(sheet.rows) == len(before.sheet.rows) + 1
            self._latest = Consultation(course, path, sheet, given, in_step)
        assert self._latest
        return self._latest


class Consultation:
    """A campaign at one moment. The decision is made at once, and the fine posterior waits until it is needed.

    Attributes:
        quick_warnings: those that need no fine posterior.
        is_routine: whether one row has come since the last decision, and nothing calls for a closer look.
    """

    def __init__(self, course: Course, path: Path, sheet: Sheet, given: dict[str, float], in_step: bool) -> None:
        self.controller, self.model, self.path, self.sheet = course.controller, course.model, path, sheet
        self.history, self.outside, self._screening = course.history, list(course.outside), course.screening
        self.situation = course.situation.take(course.situation.rows)
        self.is_open = len(sheet.rows) < self.controller.setting.horizon
        self.given, self.broken = given, dict(course.broken)
        self._design_warnings = [
            *overlap_warnings(self.model, path, sheet),
            *design_warnings(self.model, path, sheet, course.outside),
            *rule_warnings(path, sheet.rows, course.broken),
            *gap_warnings(self.model, path, sheet.rows, course.history),
            *condition_warnings(self.situation, given),
        ]
        self.numbers: list[float] = []  # the advised design
        accused = course.improbable, self.situation.history.ignored
        self.quick_warnings = self._design_warnings + reading_warnings(self.model, path, sheet.rows, *accused)
        self._verdict: Verdict | None = None
        self._known: dict[str, Any] = self._decide()
        self._known |= {"stage": len(sheet.rows), "goal": self.controller.setting.goal.name}
        self._known["cost"] = float(f"{course.cost:.{_COST_DIGITS}g}")
        self.is_routine = in_step and not (self._known["stop"] or course.in_doubt)

    def advice(self, on_review: Callable[[list[str]], None] = lambda warnings: None) -> Advice:
        """`on_review` is given all the warnings, once they are known."""

        def rest(name: str) -> dict[str, Any]:
            if name == "expected_gain":
                return {name: float(self._figure.gain) if self._figure else 0.0}
            on_review(self._review["warnings"])
            return self._review | {"warnings": list(self._review["warnings"])}

        design = self._known["design"]
        return Advice.deferred(self._known | {"design": design and dict(design)}, rest)

    @cached_property
    @own_default()
    def followed(self) -> Followed:
        return screened(self._screening, self.history)

    @cached_property
    def _standing(self) -> Standing:
        return self.controller.setting.objective.standing(self.followed.posteriors, len(self.sheet.rows))

    @cached_property
    @own_default()
    def _figure(self) -> Figure | None:
        return self._verdict and self.controller.figure(self.situation, self._verdict)

    def _decide(self) -> dict[str, Any]:
        controller, setting = self.controller, self.controller.setting
        standing = self._standing if setting.objective.has_duties else self.situation.standing
        if not self.is_open:
            horizon = f"the horizon of {setting.horizon} experiments is reached"
            reason = standing.reason() if standing.duty == STOP else horizon
            return {"stop": True, "reason": reason, "design": None}
        self._verdict = verdict = controller.decide(self.situation, standing.duty, as_row(self.model, self.given))
        found = {"stop": bool(verdict.stop), "reason": None, "design": None}
        if verdict.blocked and standing.duty != STOP:
            return found | {"reason": nothing_allowed(self.situation.rules)}
        if verdict.stop:
            return found | {
                "reason": standing.reason() if controller.stopping.by_value else controller.stopping.reason()
            }
        self.numbers = self.model.in_double(verdict.design, self.history.designs.double())[0].tolist()
        return found | {"design": self.model.designs.by_name(self.numbers)}

    @cached_property
    @torch.no_grad()
    @own_default()
    def _review(self) -> dict[str, Any]:
        """The fields that need the fine posterior."""
        followed = self.followed
        posterior = Posterior(followed.posteriors, followed.history, torch.Size())
        readings = reading_warnings(
            self.model, self.path, self.sheet.rows, followed.improbable, followed.history.ignored
        )
        remarks = readings + memory_warnings(followed) + mode_warnings(posterior.separate_modes)
        of_the_goal = dict.fromkeys(_GOAL_FIELDS) | self._standing.advice()
        remarks += target_warnings(followed, of_the_goal["targets"])
        objections = posterior_doubts(followed)
        objections += belief_warnings(self.situation, followed) if self.is_open else []
        objections += emulator_doubts(followed)
        if self.controller.setting.objective.gain_is_floor and self._figure and self._figure.uncertain:
            objections.append(uncertain_gain(self._figure))
        may_go_on = self.is_open and len(self.given) == self.model.conditions.size and not self.situation.rules.blocked
        if may_go_on and self._known["stop"] and self.controller.checks_its_stops:
            history = self.model.given(followed.history, self.model.conditions_of(self.situation.history)[:, -1])
            objections += stop_warnings(self.controller.setting, replace(followed, history=history))
        found = {
            "posterior": posterior,
            "information": float(posterior.information),
            "warnings": self._design_warnings + remarks + objections,
            "unreliable": bool(objections),
        }
        return found | of_the_goal
