"""The policy's own belief, carried forward row by row.

Each reading is screened against it, which is quick. Only one that may have to be left out goes to the fine posterior
at once. Rows are always taken singly, so the outcome does not depend on how they arrived.
"""

import math
from dataclasses import replace
from pathlib import Path

from torch import Tensor

from stopwise.beliefs.screen import IMPROBABLE, INCREDIBLE, Screen
from stopwise.beliefs.screening import Screening
from stopwise.campaign.rows import broken_rule, untrained, with_row
from stopwise.costs import exact_price
from stopwise.diagnostics.prior_conflict import screened
from stopwise.errors import StopwiseError
from stopwise.measurements.columns import Value
from stopwise.measurements.contents import Row
from stopwise.model.history import History
from stopwise.policies.controller import Controller
from stopwise.progress import if_slow
from stopwise.situation import Situation

_REPLICATES = 100
_EARLY = 16  # rows, during which a wrong one may hide behind the next, and the fine posterior is quick to ask
_SUSPECT_EARLY, _SUSPECT_LATER = IMPROBABLE - 2, INCREDIBLE / 2  # misfits, with room for the rougher belief's error


class Course:
    """Attributes:
    history: in double precision if the model allows. No stage is marked as ignored, but its states rest only on
        the readings that count.
    situation: the policy's own. It stays behind from the horizon on, where nothing is left to decide.
    improbable: the stages whose readings are, but still count.
    outside: those whose designs lie outside the trained range.
    broken: the rule that a stage breaks, if any.
    """

    def __init__(self, controller: Controller) -> None:
        self.controller, self.model = controller, controller.setting.model.precise()
        self.history, self.cost = self.model.start(1), 0.0
        self.situation = Situation(controller.setting, 1, controller.seed)
        self.screening = Screening(self.model, 1, leave_out=True)
        self.values: list[dict[str, Value]] = []
        self.improbable: list[int] = []
        self.outside: list[int] = []
        self.broken: dict[int, str] = {}
        self._screen = Screen(controller.setting.model, _REPLICATES)
        self._is_whole = True

    @property
    def in_doubt(self) -> bool:
        """Whether the quick checks have found fault with the belief, or with the rows as a whole."""
        return bool(self._screen.overall.found or self.situation.posteriors.unreliable)

    def leads_to(self, rows: list[Row]) -> bool:
        return self._is_whole and [row.values for row in rows[: len(self.values)]] == self.values

    def follow(self, path: Path, rows: list[Row]) -> None:
        self._is_whole = False  # if an error or an interrupt comes in between
        for row in if_slow("reading", rows[len(self.values) :]):
            self._take(path, row)
        self._is_whole = True

    def _take(self, path: Path, row: Row) -> None:
        setting, stage = self.controller.setting, len(self.values)
        self.history = history = with_row(self.model, self.history, path, row)
        self.values.append(row.values)
        if untrained(self.model, row):
            self.outside.append(stage)
        if history.stage > stage:
            design = history.designs[:, stage]
            self.cost += self._price(history, stage)
            if (fault := broken_rule(self.model, history, stage)) and not self._seemed_allowed(design, stage):
                self.broken[stage] = fault
        if stage + 1 < setting.horizon:
            self._advance(stage)

    def _seemed_allowed(self, design: Tensor, stage: int) -> bool:
        """In the policy's own precision, in which a total may round the other way."""
        if self.situation.stage != stage:
            return False
        rules = self.controller.setting.model.rules(self._own_before(stage))
        return bool(rules.permit(design[:, None].to(rules.history.designs), rules.rows))

    def _own_before(self, stage: int) -> History:
        model = self.controller.setting.model
        return model.given(self.situation.history, model.conditions_of(self.history)[:, stage])

    def _advance(self, stage: int) -> None:
        model = self.controller.setting.model
        design, reading = (part[:, stage].to(model.dtype) for part in (self.history.designs, self.history.observations))
        own = model.extend(self._own_before(stage), design, reading, self.history.gaps.get(stage))
        try:
            misfit = self._screen.judge(self.situation.posteriors, own).misfit
        except StopwiseError:  # too large for the policy's precision
            misfit = math.inf
        if not misfit <= self._suspect_from(stage):
            followed = screened(self.screening, self.history)
            self.improbable, ignored = followed.improbable, followed.history.ignored
            if ignored != own.ignored:
                own = self._leave_out(own, ignored)
        elif misfit > IMPROBABLE:
            self.improbable = [*self.improbable, stage]
        self.situation.advance(own)

    def _leave_out(self, own: History, ignored: frozenset[int]) -> History:
        """The policy's history without these readings. What has rested on any earlier one is worked out again."""
        setting, stage = self.controller.setting, own.stage - 1
        changes_the_past = ignored - {stage} != own.ignored
        own = setting.model.ignoring(own, ignored)
        self.history = history = replace(self.model.ignoring(self.history, ignored), ignored=frozenset())
        if changes_the_past:
            self.situation = self.controller.situation_after(own.until(stage))
            self.cost = sum(self._price(history, each) for each in range(history.stage))
        return own

    def _price(self, history: History, stage: int) -> float:
        design, physical = history.designs[:, stage], history.physical[:, stage]
        return float(exact_price(self.controller.setting.cost, self.model, design, physical, stage))

    def _suspect_from(self, stage: int) -> float:
        if stage < _EARLY:
            return _SUSPECT_EARLY
        return IMPROBABLE if any(each < _EARLY for each in self.improbable) else _SUSPECT_LATER
