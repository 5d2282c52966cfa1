"""From a policy and a measurement file to advice."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from stopwise.beliefs.doubts import doubts
from stopwise.beliefs.posterior import Posterior
from stopwise.beliefs.screening import follow
from stopwise.campaign.rows import history_of, row_warnings
from stopwise.campaign.second_opinion import belief_warnings, stop_warnings
from stopwise.costs import exact_price
from stopwise.goals.base import STOP
from stopwise.measurements.files import Sheet
from stopwise.policies.controller import Controller
from stopwise.precision import own_default

_COST_DIGITS = 7  # as many as single precision, in which a cost may be computed, holds


@dataclass(frozen=True)
class Advice:
    """Where a campaign stands, and what to do next.

    Attributes:
        stop: whether to stop; `reason` says why, and is None otherwise.
        design: the next design by name, or None on STOP.
        expected_gain: what going on is expected to bring, net of its costs, in the goal's unit.
        information, cost: gained so far, in nats, and spent so far, in the goal's unit.
        stage: the number of experiments so far.
        posterior: as from `stopwise.posterior`.
        warnings: reasons for doubt, each naming any rows that it concerns.
        unreliable: whether one of them is that stopwise's own figures may be wrong: the posterior, the belief that
            the policy decided on, or the evidence for STOP.
        goal: its name. The fields below are None under goals that lack them.
        action, chance_wrong: the action that is best now, and the chance that another is in truth better.
        expected_payoff: what stopping now earns, before costs.
        targets: each `sd` and its `target`, by name.
    """

    stop: bool
    reason: str | None
    design: dict[str, float] | None
    expected_gain: float
    information: float
    cost: float
    stage: int
    posterior: Posterior
    warnings: list[str]
    unreliable: bool = False
    goal: str = "information"
    action: str | None = None
    expected_payoff: float | None = None
    chance_wrong: float | None = None
    targets: dict[str, dict[str, float]] | None = None

    def as_dict(self) -> dict[str, Any]:
        """The advice as plain data, as `stopwise next --json` prints it."""
        intervals = self.posterior.interval(0.9)
        posterior: dict[str, dict[str, Any]] = {
            name: {
                "mean": mean.tolist(),
                "sd": self.posterior.sd[name].tolist(),
                "interval": [end.tolist() for end in intervals[name]],
            }
            for name, mean in self.posterior.mean.items()
        }
        for name, table in self.posterior.probabilities.items():
            posterior[name]["probabilities"] = {str(value): chance.tolist() for value, chance in table.items()}
        modes = {name: [mode._asdict() for mode in each] for name, each in self.posterior.separate_modes.items()}
        return {"format_version": 1} | vars(self) | {"posterior": posterior, "separate_modes": modes}


@torch.no_grad()
@own_default()
def advise(controller: Controller, path: Path, sheet: Sheet) -> Advice:
    setting, model = controller.setting, controller.setting.model.precise()
    stage, rows = len(sheet.rows), sheet.rows[: model.problem.max_horizon]
    history = history_of(model, path, sheet.rows)
    followed = follow(model, history, leave_out=True)
    posterior = Posterior(followed.posteriors, torch.Size())
    notes = row_warnings(model, path, sheet, followed) + doubts(followed, posterior.separate_modes)
    unreliable = bool(followed.posteriors.unreliable.any() or followed.disputed)
    standing = setting.objective.standing(followed.posteriors, stage)

    reason: str | None
    if stage >= setting.horizon:
        horizon = f"the horizon of {setting.horizon} experiments is reached"
        design, gain, reason = None, 0.0, standing.reason() if standing.duty == STOP else horizon
    else:
        own = replace(setting.model.replay(history.designs, history.observations), ignored=followed.history.ignored)
        situation = controller.situation_after(own)
        verdict = controller.decide(situation, standing.duty)
        values = model.in_double(verdict.design, history.designs.double())[0].tolist()
        design = None if verdict.stop else dict(zip(model.designs.names, values, strict=True))
        why = standing.reason() if controller.stopping.by_value else controller.stopping.reason()
        gain, reason = float(verdict.gain), why if verdict.stop else None
        objections = belief_warnings(situation, followed)
        if verdict.stop and controller.checks_its_stops:
            objections += stop_warnings(replace(setting, model=model), followed)
        notes, unreliable = notes + objections, unreliable or bool(objections)
    prices = [
        exact_price(setting.cost, model, history.designs[:, k], history.physical[:, k], k) for k in range(len(rows))
    ]
    cost, information = float(f"{sum(map(float, prices)):.{_COST_DIGITS}g}"), float(posterior.information)
    usual = design is None, reason, design, gain, information, cost, stage, posterior, notes, unreliable
    return Advice(*usual, setting.goal.name, **standing.advice())
