"""A live campaign under a risk limit: the advised designs' risks, and the rows that were run over the limit."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from stopwise._utils.errors import listed
from stopwise.beliefs.base import BeliefState
from stopwise.diagnostics.safety import nothing_safe
from stopwise.model.history import History
from stopwise.model.safety import has_risk_limit, max_risk, unsafe_at
from stopwise.process.risk import RiskSample, slack
from stopwise.process.state import Experiment, State, start

_CONDITION_CASES = 24  # over which a risk is averaged where conditions are unknown
_REFERENCE_DRAWS = 8192
_CLEARLY_OVER = 0.025  # by the reference posterior's draws, whose own error may be a third of this


class Advised(NamedTuple):
    """An advised experiment, under each of K cases of its unknown conditions."""

    designs: Tensor  # [K, d]
    physical: Tensor  # [K, s]
    stage: int
    risk: float  # on average over the cases


def advised(state: State, designs: Tensor, given: Tensor | None) -> list[Advised]:
    """The designs [n, d] as they are started in turn, with the conditions `given` [1, c], which are NaN if unknown.

    A batch is planned under usual values of the unknown ones. It is cut short where that hides a risk.
    """
    if not has_risk_limit(state.model):
        return []
    if given is not None and given.isnan().any():
        state = state.take(state.rows.repeat(_CONDITION_CASES))
        state.set_conditions(given.where(~given.isnan(), state.model.conditions.spread(_CONDITION_CASES)))
    found: list[Advised] = []
    for design in designs:
        cases = design.expand(len(state), -1)
        risk = float(state.constraints.risks(cases[:, None], state.rows).mean())
        if found and risk > (limit := max_risk(state.model)) + slack(limit):
            break
        found.append(Advised(cases, state.physical, state.stage, risk))
        if len(found) < len(designs):
            state = start(state, Experiment(cases)).state
    return found


def risk_warnings(experiments: list[Advised], reference: BeliefState) -> list[str]:
    """Warns if the posterior that the user sees, which is computed in another way, finds a design over the limit."""
    if not experiments:
        return []
    model = reference.model
    theta, risks = model.values(reference.draw(_REFERENCE_DRAWS)), []
    for designs, physical, stage, _ in experiments:
        unsafe = unsafe_at(model, theta, designs[:, None].to(model.dtype), physical[:, None].to(model.dtype), stage)
        risks.append(float(unsafe.double().mean()))
    if max(risks) <= max_risk(model) + _CLEARLY_OVER:
        return []
    return [
        f"By the posterior shown, the advised design has a risk of {max(risks):.3g}, which is over max_risk = "
        f"{max_risk(model):g}. The two estimates of the posterior disagree, so do not rely on this advice being safe."
    ]


def stop_reason(state: State, unknown: list[str]) -> str | None:
    """Why no design is allowed, if the risk limit is the cause. `unknown` names the conditions that are not given."""
    if unknown and has_risk_limit(state.model) and not state.constraints.with_risk_limit(None).blocked:
        limit = max_risk(state.model)
        return f"no design was found within max_risk = {limit:g} while {listed(unknown)} is unknown; give it to go on"
    return nothing_safe(state)


def risk_violation(state: State, history: History, stage: int) -> str | None:
    """How the row at this stage was over the limit, in words, or None if it was not.

    `state` is the policy's own before that row, or its last if the horizon has passed. A file does not say when the
    readings came. So under a batch or a delay, a row must be over the limit both with and without the latest ones.
    """
    model = state.model
    if not has_risk_limit(model) or history.stage <= stage:
        return None
    history, limit = replace(history.to(model.dtype), ignored=state.history.ignored), max_risk(model)

    def risk(sample: RiskSample) -> float:
        return float(sample.risks(history.designs[:, stage], history.physical[:, stage], stage, torch.tensor([0])))

    before = history.until(stage)
    if state.stage == stage:
        # A rough estimate clears most rows, and a long file would be slow to read without it.
        if risk(RiskSample.of(state.posteriors, before, is_rough=True)) <= limit + slack(limit) / 2:
            return None
        found = risk(RiskSample.of(state.posteriors, before))
    else:
        found = risk(RiskSample.afresh(model, before))
    arrived = state.decision_problem.timing.readings_by(stage)
    if found > limit + slack(limit) and arrived < stage:
        found = risk(RiskSample.afresh(model, history.until(arrived)))
    if found <= limit + slack(limit):
        return None
    return f"has a risk over max_risk = {limit:g}, given the readings in earlier rows (which may have come only later)"
