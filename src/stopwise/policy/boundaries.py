"""A policy for one Gaussian sufficient statistic as its stopping boundaries at each look.

They are found by asking the policy itself along a line of values of the statistic, and closing in wherever its decision
changes. Simulated studies, whose readings differ among themselves, then check that nothing else moves the decision.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from stopwise._utils.randomness import seeded
from stopwise.beliefs.base import blocks
from stopwise.model.history import History
from stopwise.model.model import random_step
from stopwise.policy.controller import Controller
from stopwise.policy.graph import NO_ACTION, TooLargeError, choices, final_action, order_dependence
from stopwise.process.lattice import GaussianStatistic, NotListable, gaussian_statistic, probe_draws
from stopwise.process.state import Experiment, start

# Distances are in standard errors of the statistic.
_REACH = 6.0  # The scan goes this far beyond the effects that the prior allows.
_SPACING, _MOST_SCANNED = 0.1, 4096
_ROUNDS, _PIECES = 3, 32  # A gap in which the decision changes is cut into so many pieces, so many times.
_NARROWEST = 1e-3  # A narrower region is rounding error at a boundary.

_MOST_REGIONS = 12  # at one look
_MOST_READINGS = 50_000  # over all looks, each of which takes in its readings afresh
_CHECKED_STUDIES = 128
_BLOCK_NUMBERS = 2**22


class Region(NamedTuple):
    """What the policy does while the statistic lies from `low` to `high`, either of which may be infinite.

    Attributes:
        starts: how many experiments it starts now.
        stops: whether nothing is ever started after those.
        action: if the study ends at once, the final action's place in `payoffs`. Otherwise it is NO_ACTION.
    """

    low: float
    high: float
    starts: int
    stops: bool
    action: int


class Look(NamedTuple):
    """A decision on the first `readings` readings, once `started` experiments have been started.

    Attributes:
        is_final: whether it is the analysis of a study that has stopped, and whose last reading has now come.
        information: the reciprocal of the statistic's variance.
    """

    readings: int
    started: int
    is_final: bool
    information: float
    regions: list[Region]


@dataclass(frozen=True)
class Boundaries:
    statistic: GaussianStatistic
    looks: list[Look]


@torch.no_grad()
def stopping_boundaries(controller: Controller, on_look: Callable[[int], object] = lambda count: None) -> Boundaries:
    """The policy's boundaries. It raises `NotListable` or `TooLargeError`. `on_look` is told of the progress."""
    horizon, timing = controller.decision_problem.horizon, controller.decision_problem.timing
    if (horizon // timing.batch + 1) * horizon // 2 > _MOST_READINGS:
        raise TooLargeError(
            f"The rule is too large to list: it has up to {horizon // timing.batch:,} looks at up to {horizon:,} "
            "readings. Train it with a larger batch, or let each experiment stand for a group of readings."
        )
    scan = _Scan(controller, gaussian_statistic(controller.decision_problem.model, horizon))
    if cause := order_dependence(controller):
        raise NotListable(f"{cause}, so it has no boundaries in one statistic")
    looks: list[Look] = []
    started, final_sizes = 0, set()
    while True:
        looks.append(look := scan.look(timing.readings_by(started), started, is_final=False))
        on_look(1)
        final_sizes |= {started + each.starts for each in look.regions if each.stops} - {look.readings}
        if all(each.stops for each in look.regions):
            break
        started += max(each.starts for each in look.regions)
    return Boundaries(scan.statistic, looks + [scan.look(size, size, is_final=True) for size in sorted(final_sizes)])


class _Scan:
    def __init__(self, controller: Controller, statistic: GaussianStatistic) -> None:
        self.controller, self.statistic, self.model = controller, statistic, controller.decision_problem.model
        model, horizon = self.model, controller.decision_problem.horizon
        points = torch.cat([probe_draws(model), torch.stack(model.parameters.reach())])
        self.effects = statistic.effect(statistic.model.values(points[None])).double().flatten()
        with seeded("checked studies"):
            theta, self.studies = model.values(model.truths(_CHECKED_STUDIES)), model.start(_CHECKED_STUDIES)
            for _ in range(horizon):
                self.studies = random_step(model, theta, self.studies)

    def look(self, readings: int, started: int, is_final: bool) -> Look:
        def decide(values: Tensor) -> Tensor:
            return self._decisions(self.statistic.history_with(self.model, values, readings), started, is_final)

        if not readings:
            only = self._decisions(self.model.start(1), started, is_final)[0].tolist()
            return Look(0, started, is_final, 0.0, [self._region(-math.inf, math.inf, only, started, is_final)])
        information = float(self.statistic.precisions[:readings].sum())
        error = information**-0.5
        values = self._first_values(error)
        decisions = decide(values)
        for _ in range(_ROUNDS):
            changes = (decisions[1:] != decisions[:-1]).any(1).nonzero()[:, 0]
            if not 0 < len(changes) <= _PIECES * _MOST_REGIONS:
                break
            shares = torch.arange(1, _PIECES, dtype=torch.float64) / _PIECES
            between = torch.lerp(values[changes, None], values[changes + 1, None], shares).flatten()
            values, order = torch.cat([values, between]).sort()
            decisions = torch.cat([decisions, decide(between)])[order]

        cuts, kept = _without_slivers(values, decisions, _NARROWEST * error)
        if len(kept) > _MOST_REGIONS:
            raise NotListable(f"its decision changes {len(cuts)} times along the statistic after {readings} readings")
        self._check(cuts, kept, readings, started, is_final, _NARROWEST * error)
        ends = itertools.pairwise([-math.inf, *cuts.tolist(), math.inf])
        regions = [self._region(*pair, each, started, is_final) for pair, each in zip(ends, kept.tolist(), strict=True)]
        return Look(readings, started, is_final, information, regions)

    def _first_values(self, error: float) -> Tensor:
        """Evenly spaced values. Under a prior that is too wide for them, its draws and the values near 0 are added."""
        low, high = float(self.effects.min()) - _REACH * error, float(self.effects.max()) + _REACH * error
        count = math.ceil((high - low) / (_SPACING * error)) + 1
        values = torch.linspace(low, high, min(count, _MOST_SCANNED), dtype=torch.float64)
        if count <= _MOST_SCANNED:
            return values
        near_zero = _SPACING * error * torch.arange(-_MOST_SCANNED // 8, _MOST_SCANNED // 8, dtype=torch.float64)
        return torch.cat([values, self.effects, near_zero.clamp(low, high)]).unique()

    def _decisions(self, history: History, started: int, is_final: bool) -> Tensor:
        """For each history, how many experiments are started, and the action if the study ends at once, [B, 2]."""
        parts, decision_problem = [], self.controller.decision_problem
        for rows in blocks(len(history), decision_problem.belief.width(self.model), _BLOCK_NUMBERS):
            state = self.controller.state_after(history.rows(rows))
            while state.stage < started:
                state = start(
                    state, Experiment(self.model.designs.every(self.model.dtype).expand(len(state), -1))
                ).state
            starts = torch.zeros_like(state.rows)
            if not is_final and started < state.horizon:
                _, starts = choices(self.controller, state)
            action = torch.full_like(starts, NO_ACTION) if state.pending else final_action(state)
            parts.append(torch.stack([starts, action.masked_fill(starts > 0, NO_ACTION)], 1))
        return torch.cat(parts)

    def _region(self, low: float, high: float, decision: list[int], started: int, is_final: bool) -> Region:
        (starts, action), timing = decision, self.controller.decision_problem.timing
        room = timing.room(started - timing.readings_by(started))
        is_last = started + starts == self.controller.decision_problem.horizon and not timing.is_immediate
        return Region(low, high, starts, is_final or is_last or starts < room, action)

    def _check(self, cuts: Tensor, kept: Tensor, readings: int, started: int, is_final: bool, slack: float) -> None:
        """Raise an error unless the regions give the policy's own decisions in the simulated studies."""
        history = self.studies.until(readings)
        values = self.statistic.of(history.observations[..., 0])
        differs = (self._decisions(history, started, is_final) != kept[torch.searchsorted(cuts, values)]).any(1)
        if (differs & ((values[:, None] - cuts).abs() > slack).all(1)).any():
            raise NotListable(f"its decision after {readings} readings does not follow from their weighted mean alone")


def _without_slivers(values: Tensor, decisions: Tensor, narrowest: float) -> tuple[Tensor, Tensor]:
    """The C points at which the decisions [B, 2] at rising values [B] change, and the C + 1 decisions around them."""
    changes = (decisions[1:] != decisions[:-1]).any(1).nonzero()[:, 0]
    cuts, kept = (values[changes] + values[changes + 1]) / 2, torch.cat([decisions[:1], decisions[changes + 1]])
    if len(cuts) > 1:
        is_wide = torch.nn.functional.pad(cuts.diff() > narrowest, (1, 1), value=True)
        cuts, kept = cuts[is_wide[1:]], kept[is_wide]
    differs = (kept[1:] != kept[:-1]).any(1)
    return cuts[differs], torch.cat([kept[:1], kept[1:][differs]])
