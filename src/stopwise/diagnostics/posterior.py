"""The posterior of real readings, with the reasons to doubt it in words."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from stopwise._utils.errors import StopwiseWarning, listed
from stopwise._utils.torch_runtime import own_default
from stopwise.acquisition.presets import AUDIT_SEARCH, STOP_CHECK_SEARCH
from stopwise.acquisition.search import refined, search
from stopwise.beliefs.base import differing_parameters
from stopwise.beliefs.summary import Mode, PosteriorSummary, modes_in_words
from stopwise.diagnostics.emulator import error_warnings, extrapolation_warnings, input_warnings
from stopwise.diagnostics.prior_conflict import binding_bounds, conflicting_parameters, screen_readings
from stopwise.diagnostics.screening import ScreenedPosterior, Screening
from stopwise.emulator.declaration import built_model
from stopwise.emulator.validation import fitted_emulators
from stopwise.goals.information import Information
from stopwise.model.arrays import as_history
from stopwise.model.problem import Problem
from stopwise.process.state import DecisionProblem, State

_DRAWS = 256
_SOME_EVIDENCE, _STRONG_EVIDENCE = 5.0, 50.0  # Bayes factors for the values beyond a bound
_MISFITS = {
    "drift": "they drift away from what the earlier ones imply, as when a parameter changes over time",
    "scatter": "they scatter more than it allows",
}


@own_default()
def posterior(problem: Problem, designs: Any, observations: Any, conditions: Any = None) -> PosteriorSummary:
    """The posterior after designs [..., k, d] and observations [..., k, n], as arrays or tensors; k may be 0.

    A problem with `conditions` needs those too, [..., k, c].
    """
    model = built_model(problem).precise()
    history, batch = as_history(model, designs, observations, conditions)
    followed = screen_readings(Screening(model, len(history), leave_out=False), history)
    found, notes = PosteriorSummary(followed.posteriors, history, batch), []
    if followed.improbable:
        notes.append(
            f"The readings at index [{listed(followed.improbable, last=', ')}] are very improbable under the model, "
            "given the earlier ones, and may have dragged the posterior far off."
        )
    for note in (
        notes + posterior_warnings(followed) + mode_warnings(found.separate_modes) + emulator_warnings(followed)
    ):
        warnings.warn(note, StopwiseWarning, stacklevel=3)
    return found


def posterior_warnings(followed: ScreenedPosterior) -> list[str]:
    """Each of these makes any advice that rests on the posterior unreliable."""
    return _model_doubts(followed) + _inference_doubts(followed)


def _model_doubts(followed: ScreenedPosterior) -> list[str]:
    notes, history = [], followed.history
    if names := conflicting_parameters(followed):
        notes.append(
            f"The rows conflict with the prior of {listed(names)}: they point to values that it all but rules out. "
            "The posterior is a compromise between the two, and may be far off. Check the prior and the units, and "
            "widen the prior if the rows are right."
        )
    notes += [
        f"The posterior of {name} is piled against its prior's bound at {bound:.6g}, and the rows favour values beyond "
        "it. The bound, not the data, makes the sd small, so a precision target may only seem to be met. Move the "
        "bound, unless no value beyond it is possible."
        for name, bound in binding_bounds(followed, _STRONG_EVIDENCE).items()
    ]
    if 2 * len(history.ignored) > history.stage:
        notes.append(
            "Most of the readings so far are left out, so the posterior is little more than the prior. Unless they "
            "are slips, the prior or the model is wrong."
        )
    if followed.misfit and not (names and followed.misfit == "drift"):  # a posterior drifts as it leaves a wrong prior
        notes.append(
            f"The rows as a whole do not fit the model: {_MISFITS[followed.misfit]}. The posterior is too confident, "
            "and a STOP may be early. Check the model's form, its noise and its prior."
        )
    return notes


def _inference_doubts(followed: ScreenedPosterior) -> list[str]:
    notes = []
    if followed.posteriors.unreliable.any():
        notes.append(
            "The particles collapsed, so this posterior is unreliable. The readings may contradict the model, or "
            "leave it only a sliver of the prior."
        )
    if followed.disputed:
        notes.append(
            f"Independent swarms of particles disagree about {listed(followed.disputed)}, so this posterior is "
            "unreliable: a mode may be lost, or wrongly weighted. If some parameters can be exchanged or mirrored, "
            "say so in the problem's `symmetries`."
        )
    return notes


def mode_warnings(separate_modes: dict[str, list[Mode]]) -> list[str]:
    if not separate_modes:
        return []
    name, modes = next(iter(separate_modes.items()))
    return [
        f"The posterior has separate modes, so the mean and sd of {listed(list(separate_modes))} mislead: "
        f"{name} lies at {modes_in_words(modes)}."
    ]


def target_warnings(followed: ScreenedPosterior, targets: Mapping[str, Mapping[str, float]] | None) -> list[str]:
    """If a bound has met a precision target, though the rows are too few to show that the bound is wrong.

    That also befalls a truth just inside the bound, so it does not make the advice unreliable.
    """
    if not targets or any(each["sd"] > each["target"] for each in targets.values()):
        return []
    has_quantities = not set(targets) <= set(followed.posteriors.model.parameters.names)
    bounds = binding_bounds(followed, _SOME_EVIDENCE)
    doubted = binding_bounds(followed, _STRONG_EVIDENCE) if bounds else {}
    return [
        f"The target is met with the help of the prior's bound on {name} at {bound:.6g}: the posterior is piled "
        "against it, and the rows do not rule out values beyond it. Move the bound, unless none of those is possible."
        for name, bound in bounds.items()
        if name not in doubted and (name in targets or has_quantities)
    ]


def memory_warnings(followed: ScreenedPosterior) -> list[str]:
    """If a state variable rests on a reading that is left out."""
    history = followed.history
    if not (stale := followed.posteriors.model.unremembered(history, history.ignored)):
        return []
    return [
        f"A reading that is left out is kept from `remember` too. That needs it for {listed(stale)}, which is left as "
        "it was, so later rows may mislead."
    ]


def emulator_warnings(followed: ScreenedPosterior) -> list[str]:
    model, history = followed.posteriors.model, followed.history
    if not fitted_emulators(model.problem):
        return []
    draws = followed.posteriors.draw(_DRAWS)
    notes = input_warnings(model, draws[:, _DRAWS // 2], history, "Some rows")
    return notes + extrapolation_warnings(model, draws, history) + error_warnings(model, history.stage)


# A policy's decision, checked against the campaign's finer posterior.


_DISAGREEMENT = 0.3  # in cumulative probability
_CLEARLY = 1.1  # times its cost, that an experiment must be worth to cast doubt on a STOP
_NOTHING = 1e-4  # in the objective's unit


def belief_warnings(state: State, followed: ScreenedPosterior) -> list[str]:
    """If the belief that the policy decides on has lost track of the posterior."""
    belief, own = state.decision_problem.belief, state.posteriors
    if not belief.noise_free and own.unreliable.any():
        fault = "The policy's own particles collapsed"
    elif names := differing_parameters(own, followed.posteriors, _DISAGREEMENT):
        fault = f"The policy's own belief has lost track of {listed(names)}"
    else:
        return []
    remedy = "a larger belief.nodes, or belief=particles" if belief.noise_free else "a larger belief.count"
    return [f"{fault}, so this advice is unreliable, though the posterior shown is not affected. Train with {remedy}."]


def stop_warnings(decision_problem: DecisionProblem, followed: ScreenedPosterior) -> list[str]:
    """If the evidence that no experiment pays is weak."""
    model = followed.posteriors.model
    decision_problem = replace(decision_problem, model=model, belief=followed.belief)
    state = State.holding(decision_problem, followed.history, followed.posteriors)
    best = search(state, AUDIT_SEARCH, score=lambda each, rows: each.gain + _CLEARLY * each.cost).best()
    if best.score > 0:  # which may be the estimate's own error
        best = refined(state, state.rows, best.design[:, 0])
    if best.gain - best.error + _CLEARLY * best.cost > 0:
        named = model.designs.by_name(best.design[0, 0].tolist())
        design = ", ".join(
            f"{name} = {value if isinstance(value, str) else format(value, '.6g')}" for name, value in named.items()
        )
        place, unit = f", at {design}," if design else "", decision_problem.objective.unit
        return [
            f"The evidence for STOP is weak: a closer look finds that one more experiment{place} is worth "
            f"{unit * float(best.gain):.3g} and costs {-unit * float(best.cost):.3g}."
        ]
    may_be_known = all(each.discrete for each in model.parameters.parameters if each not in model.parameters.nuisance)
    if best.gain > _NOTHING or may_be_known or model.designs.count < float("inf"):
        return []
    if not isinstance(decision_problem.goal, Information):  # a design may tell much and yet earn nothing
        state = State.holding(
            replace(state.decision_problem, goal=Information()), followed.history, followed.posteriors
        )
    if search(state, STOP_CHECK_SEARCH, score=lambda each, rows: each.gain).gain.max() > _NOTHING:
        return []
    return [
        "The evidence for STOP is weak: no design that the search tried tells anything, so it may have missed a small "
        "region that does. If you know of one, narrow the designs or name it in the problem's `propose`."
    ]
