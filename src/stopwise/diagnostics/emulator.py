"""Warnings about an emulator: its held-out error, failed solver runs, and extrapolation beyond the runs."""

import contextlib
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError, listed
from stopwise.emulator.fitted import Call, FittedEmulator
from stopwise.emulator.validation import fitted_emulators, random_campaigns
from stopwise.model.derived import Derived
from stopwise.model.history import History
from stopwise.model.model import Model

# An error of ε noise sds that n readings share moves a posterior by up to ε √n of its own sds. At this shift, a 90%
# interval covers 88.5%.
_TOLERATED_SHIFT = 0.3
_TOLERATED_OF_SPREAD = 0.1  # the error of an output that the likelihood does not use, as a share of its spread
_MARGIN = 0.1  # a parameter is out of range from this many prior sds beyond the outermost run
# A point is far from every run if its distance exceeds both of these.
_FAR_FACTOR = 1.5  # times the largest distance from a held-out run to a fitted one
_LEAST_FAR = 0.75  # prior sds
_TOLERATED_OUTSIDE = 0.05  # the share of a posterior that may be out of range, or far from every run


def error_reports(model: Model) -> list[str]:
    return [
        f"Emulator {name!r}: {each.facts['runs']:,} solver runs, held-out error {each.facts['error']:.1%} of the noise."
        for name, each in fitted_emulators(model.problem).items()
    ]


def warnings_before_training(model: Model, horizon: int) -> list[str]:
    if not fitted_emulators(model.problem):
        return []
    out_of_range = input_warnings(model, *random_campaigns(model, horizon), "Some experiments")
    return error_warnings(model, horizon) + failure_warnings(model) + out_of_range


def error_warnings(model: Model, readings: float, error: float | None = None) -> list[str]:
    """For this many readings. `error` is that of all the emulators together, by default as built."""
    emulators, notes = fitted_emulators(model.problem), []
    if error is None:
        error = sum(each.facts["error"] ** 2 for each in emulators.values()) ** 0.5
    readings += model.first_stage
    if (shift := error * readings**0.5) > _TOLERATED_SHIFT:
        missed_tolerance = any(each.facts["error"] > each.facts["tolerance"] for each in emulators.values())
        remedy = "more `runs` or `points`, or narrow the prior" if missed_tolerance else "a lower `tolerance`"
        notes.append(
            f"The emulator's held-out error is {error:.0%} of the measurement noise. Over {readings:.3g} readings, "
            f"that could move the posterior by {shift:.1f} of its sds. Give the Emulator {remedy}."
        )
    for emulator in emulators.values():
        for name in emulator.facts["unseen"]:
            if (share := emulator.facts["error_of_spread"][name]) > _TOLERATED_OF_SPREAD:
                notes.append(
                    f"The emulator's output {name!r} is off by {share:.0%} of its spread: give it more `runs`."
                )
    return notes


def failure_warnings(model: Model) -> list[str]:
    if not (
        with_failures := [each.facts for each in fitted_emulators(model.problem).values() if each.facts["failures"]]
    ):
        return []
    from stopwise.emulator.building import describe_faults

    return [
        f"The solver failed in {len(facts['failures'])} of {facts['runs']} runs, which were left out. "
        + describe_faults(facts["failures"])
        for facts in with_failures
    ]


def input_warnings(model: Model, coordinates: Tensor, history: History, what: str) -> list[str]:
    """Whether the experiments of `history` [B, k], at parameters [B, D], ask for inputs that were not fitted."""
    theta = model.values(coordinates)
    with _recorded_calls(model) as calls:
        for stage in range(history.stage):
            _predict(model, theta, history.designs[:, stage], history.physical[:, stage], stage)
    out_of_range = {what: {name for pair in calls for name in _out_of_range(model, theta, *pair)}}
    for hook in "quantities", "payoffs":
        with contextlib.suppress(StopwiseError):  # a goal that needs the hook reports its faults
            derived = Derived(model, hook)
            with _recorded_calls(model) as calls:
                derived(theta := derived.theta(coordinates[None]))
            out_of_range[f"The problem's {hook}"] = {
                name for pair in calls for name in _out_of_range(model, theta, *pair)
            }
    return [
        f"{who} ask the emulator for {listed(sorted(names))} outside the range that it was fitted on, where it is "
        "unreliable. Widen the Emulator's `inputs`, or move that step into the solver, and train again."
        for who, names in out_of_range.items()
        if names
    ]


def _out_of_range(model: Model, theta: Mapping[str, Tensor], emulator: FittedEmulator, call: Call) -> list[str]:
    """The inputs, and the parameters that the problem's code has altered, which lie outside what was fitted."""
    names = [name for name, outside in emulator.inputs.out_of_range(call.inputs).items() if outside.any()]
    names += [name for name, value in model.priors.fixed.items() if _differs(call.theta.get(name, value), value)]
    given = dict(zip(emulator.features.names, emulator.features.values(call.theta), strict=True))
    altered = [name for name, value in given.items() if not value.unique().equal(theta[name].unique().to(value))]
    outside = _beyond(emulator, call.parameters).reshape(-1, len(emulator.features.owners)).any(0)
    return names + [
        name for name, out in zip(emulator.features.owners, outside, strict=True) if out and name in altered
    ]


def _beyond(emulator: FittedEmulator, features: Tensor) -> Tensor:
    return (features < emulator.solved.amin(0) - _MARGIN) | (features > emulator.solved.amax(0) + _MARGIN)


def _differs(given: Tensor | float, fixed: Tensor) -> bool:
    return not torch.allclose(torch.as_tensor(given, dtype=torch.float64), fixed, atol=0)


def extrapolation_warnings(model: Model, draws: Tensor, history: History) -> list[str]:
    """Whether the posteriors, as draws [B, M, D], lie where the solver was run."""
    if not history.stage:
        return []
    with _recorded_calls(model) as calls:
        place = history.designs[:, -1, None], history.physical[:, -2, None], history.stage - 1
        _predict(model, model.values(draws), *place)
    for emulator, call in calls:
        if where := _uncovered(emulator, call.parameters.reshape(len(draws), -1, call.parameters.shape[-1]).double()):
            return [
                f"The posterior lies {where}, so the emulator, and with it this posterior, is unreliable. "
                "Widen the prior or give the Emulator more `runs`, and train again."
            ]
    return []


def _uncovered(emulator: FittedEmulator, draws: Tensor) -> str | None:
    """Where the draws lie, in words, if too many are not covered by the solver's runs."""

    def often(flags: Tensor) -> Tensor:
        return flags.double().mean(1).amax(0) > _TOLERATED_OUTSIDE

    solved = emulator.solved
    beyond = often(_beyond(emulator, draws))
    if names := list(dict.fromkeys(name for name, out in zip(emulator.features.owners, beyond, strict=True) if out)):
        return f"beyond the range of {listed(names)} in which the solver was run"
    usual = torch.cdist(emulator.features(emulator.held_out_values()), solved).amin(1).max()
    distances = torch.stack([torch.cdist(each, solved).amin(1) for each in draws])
    return (
        "far from every run of the solver" if often(distances > max(_FAR_FACTOR * float(usual), _LEAST_FAR)) else None
    )


def _predict(model: Model, theta: Mapping[str, Tensor], designs: Tensor, physical: Tensor, stage: int) -> None:
    model.predict(theta, designs.to(model.dtype), physical.to(model.dtype), stage)


@contextlib.contextmanager
def _recorded_calls(model: Model) -> Iterator[list[tuple[FittedEmulator, Call]]]:
    """A list that holds, afterwards, the calls that were made to any emulator."""
    found: list[tuple[FittedEmulator, Call]] = []
    with contextlib.ExitStack() as stack:
        logs = {each: stack.enter_context(each.watched()) for each in fitted_emulators(model.problem).values()}
        yield found
    found += [(emulator, call) for emulator, calls in logs.items() for call in calls]
