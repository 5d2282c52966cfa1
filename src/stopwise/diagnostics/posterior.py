"""The posterior of real readings, with the reasons to doubt it in words."""

import warnings
from collections.abc import Mapping
from typing import Any

from stopwise.beliefs.posterior import Posterior
from stopwise.beliefs.screening import Followed, Screening
from stopwise.beliefs.summaries import Mode, modes_in_words
from stopwise.diagnostics.prior_conflict import binding_bounds, conflicting_parameters, screened
from stopwise.errors import StopwiseWarning, listed
from stopwise.model.histories import as_history
from stopwise.precision import own_default
from stopwise.problems.base import Problem
from stopwise.standins.binding import built_model
from stopwise.standins.doubts import error_warnings, input_warnings, posterior_warnings
from stopwise.standins.replay import standins_of

_DRAWS = 256
_SOME_EVIDENCE, _STRONG_EVIDENCE = 5.0, 50.0  # Bayes factors for the values beyond a bound
_MISFITS = {
    "drift": "they drift away from what the earlier ones imply, as when a parameter changes over time",
    "scatter": "they scatter more than it allows",
}


@own_default()
def posterior(problem: Problem, designs: Any, observations: Any, conditions: Any = None) -> Posterior:
    """The posterior after designs [..., k, d] and observations [..., k, n], as arrays or tensors; k may be 0.

    A problem with `conditions` needs those too, [..., k, c].
    """
    model = built_model(problem).precise()
    history, batch = as_history(model, designs, observations, conditions)
    followed = screened(Screening(model, len(history), leave_out=False), history)
    found, notes = Posterior(followed.posteriors, history, batch), []
    if followed.improbable:
        notes.append(
            f"The readings at index [{listed(followed.improbable, last=', ')}] are very improbable under the model, "
            "given the earlier ones, and may have dragged the posterior far off."
        )
    for note in notes + posterior_doubts(followed) + mode_warnings(found.separate_modes) + emulator_doubts(followed):
        warnings.warn(note, StopwiseWarning, stacklevel=3)
    return found


def posterior_doubts(followed: Followed) -> list[str]:
    """Each of these makes any advice that rests on the posterior unreliable."""
    return _model_doubts(followed) + _inference_doubts(followed)


def _model_doubts(followed: Followed) -> list[str]:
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


def _inference_doubts(followed: Followed) -> list[str]:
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


def target_warnings(followed: Followed, targets: Mapping[str, Mapping[str, float]] | None) -> list[str]:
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


def memory_warnings(followed: Followed) -> list[str]:
    """If a state variable rests on a reading that is left out."""
    history = followed.history
    if not (stale := followed.posteriors.model.unremembered(history, history.ignored)):
        return []
    return [
        f"A reading that is left out is kept from `remember` too. That needs it for {listed(stale)}, which is left as "
        "it was, so later rows may mislead."
    ]


def emulator_doubts(followed: Followed) -> list[str]:
    model, history = followed.posteriors.model, followed.history
    if not standins_of(model.problem):
        return []
    draws = followed.posteriors.draw(_DRAWS)
    notes = input_warnings(model, draws[:, _DRAWS // 2], history, "Some rows")
    return notes + posterior_warnings(model, draws, history) + error_warnings(model, history.stage)
