"""Reasons to doubt a posterior as a whole, in words."""

from stopwise.beliefs.screening import Followed
from stopwise.beliefs.summaries import Mode, modes_in_words
from stopwise.errors import listed
from stopwise.standins.doubts import error_warnings, input_warnings, posterior_warnings
from stopwise.standins.replay import standins_of

_DRAWS = 256
_MISFITS = {
    "drift": "they drift away from what the earlier ones imply, as when a parameter changes over time",
    "scatter": "they scatter more than it allows",
}


def doubts(followed: Followed, separate_modes: dict[str, list[Mode]]) -> list[str]:
    notes = []
    if followed.misfit:
        notes.append(
            f"The rows as a whole do not fit the model: {_MISFITS[followed.misfit]}. The posterior is too confident, "
            "and a STOP may be early. Check the model's form and its noise."
        )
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
    if separate_modes:
        name, modes = next(iter(separate_modes.items()))
        notes.append(
            f"The posterior has separate modes, so the mean and sd of {listed(list(separate_modes))} mislead: "
            f"{name} lies at {modes_in_words(modes)}."
        )
    return notes


def emulator_doubts(followed: Followed) -> list[str]:
    model, history = followed.posteriors.model, followed.history
    if not standins_of(model.problem):
        return []
    draws = followed.posteriors.draw(_DRAWS)
    notes = input_warnings(model, draws[:, _DRAWS // 2], history, "Some rows")
    return notes + posterior_warnings(model, draws, history) + error_warnings(model, history.stage)
