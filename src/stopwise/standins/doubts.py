"""Reasons not to trust an emulator, in words."""

import contextlib
from collections.abc import Mapping

import torch
from torch import Tensor

from stopwise.errors import listed
from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.standins.replay import random_campaigns, standins_of
from stopwise.standins.standin import Call, Standin

# An error of ε noise sds that n readings share moves a posterior by up to ε √n of its own sds. At this shift, a 90%
# interval covers 88.5%.
_TOLERATED_SHIFT = 0.3
_TOLERATED_OF_SPREAD = 0.1  # for an output that the likelihood does not use
_MARGIN = 0.1  # prior sds beyond the outermost run
_GAP = 1.5  # times the farthest that a held-out run is from a fitted one
_LEAST_GAP = 0.75  # prior sds
_TOLERATED_OUTSIDE = 0.05  # of a posterior


def error_reports(model: Model) -> list[str]:
    return [
        f"Emulator {name!r}: {each.facts['runs']:,} solver runs, held-out error {each.facts['error']:.1%} of the noise."
        for name, each in standins_of(model.problem).items()
    ]


def warnings_before_training(model: Model, horizon: int) -> list[str]:
    if not standins_of(model.problem):
        return []
    strays = input_warnings(model, *random_campaigns(model, horizon), "Some experiments")
    return error_warnings(model, horizon) + failure_warnings(model) + strays


def error_warnings(model: Model, readings: float, error: float | None = None) -> list[str]:
    """For a campaign of so many readings. `error` is that of all the emulators together, by default as built."""
    standins, notes = standins_of(model.problem), []
    if error is None:
        error = sum(each.facts["error"] ** 2 for each in standins.values()) ** 0.5
    readings += model.first_stage
    if (shift := error * readings**0.5) > _TOLERATED_SHIFT:
        spent = any(each.facts["error"] > each.facts["tolerance"] for each in standins.values())
        remedy = "more `runs` or `points`, or narrow the prior" if spent else "a lower `tolerance`"
        notes.append(
            f"The emulator's held-out error is {error:.0%} of the measurement noise. Over {readings:.3g} readings, "
            f"that could move the posterior by {shift:.1f} of its sds. Give the Emulator {remedy}."
        )
    for standin in standins.values():
        for name in standin.facts["unseen"]:
            if (share := standin.facts["error_of_spread"][name]) > _TOLERATED_OF_SPREAD:
                notes.append(
                    f"The emulator's output {name!r} is off by {share:.0%} of its spread: give it more `runs`."
                )
    return notes


def failure_warnings(model: Model) -> list[str]:
    from stopwise.standins.failures import in_words

    return [
        f"The solver failed in {len(failures)} of {each.facts['runs']} runs, which were left out. {in_words(failures)}"
        for each in standins_of(model.problem).values()
        if (failures := each.facts["failures"])
    ]


def input_warnings(model: Model, coordinates: Tensor, history: History, what: str) -> list[str]:
    """Whether the experiments of `history` [B, k], at parameters [B, D], ask for inputs that were not fitted."""
    theta, strays = model.values(coordinates), set()
    for stage in range(history.stage):
        for standin, call in _calls(model, theta, history.designs[:, stage], history.physical[:, stage], stage):
            strays |= {name for name, outside in standin.inputs.strays(call.inputs).items() if outside.any()}
            fixed = model.priors.fixed.items()
            strays |= {name for name, value in fixed if name in call.theta and _differs(call.theta[name], value)}
    if not strays:
        return []
    return [
        f"{what} ask the emulator for {listed(sorted(strays))} outside the range that it was fitted on, where it is "
        "unreliable. Widen the Emulator's `inputs`, and train again."
    ]


def _differs(given: Tensor | float, fixed: Tensor) -> bool:
    return not torch.allclose(torch.as_tensor(given, dtype=torch.float64), fixed, atol=0)


def posterior_warnings(model: Model, draws: Tensor, history: History) -> list[str]:
    """Whether the posteriors, as draws [B, M, D], lie where the solver was run."""
    if not history.stage:
        return []
    place = history.designs[:, -1, None], history.physical[:, -2, None], history.stage - 1
    for standin, call in _calls(model, model.values(draws), *place):
        if where := _unsolved(standin, call.parameters.reshape(len(draws), -1, call.parameters.shape[-1]).double()):
            return [
                f"The posterior lies {where}, so the emulator, and with it this posterior, is unreliable. "
                "Widen the prior or give the Emulator more `runs`, and train again."
            ]
    return []


def _unsolved(standin: Standin, draws: Tensor) -> str | None:
    def often(flags: Tensor) -> Tensor:
        return flags.double().mean(1).amax(0) > _TOLERATED_OUTSIDE

    solved = standin.solved
    beyond = often((draws < solved.amin(0) - _MARGIN) | (draws > solved.amax(0) + _MARGIN))
    if names := list(dict.fromkeys(name for name, out in zip(standin.features.owners, beyond, strict=True) if out)):
        return f"beyond the range of {listed(names)} in which the solver was run"
    usual = torch.cdist(standin.features(standin.held_out_values()), solved).amin(1).max()
    gaps = torch.stack([torch.cdist(each, solved).amin(1) for each in draws])
    return "far from every run of the solver" if often(gaps > max(_GAP * float(usual), _LEAST_GAP)) else None


def _calls(
    model: Model, theta: Mapping[str, Tensor], designs: Tensor, physical: Tensor, stage: int
) -> list[tuple[Standin, Call]]:
    standins = list(standins_of(model.problem).values())
    with contextlib.ExitStack() as stack:
        logs = [stack.enter_context(each.watched()) for each in standins]
        model.predict(theta, designs.to(model.dtype), physical.to(model.dtype), stage)
    return [(standin, call) for standin, calls in zip(standins, logs, strict=True) for call in calls]
