"""Measures an emulator's error on the solver's held-out runs, in units of the measurement noise."""

import contextlib
import copy
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError
from stopwise._utils.randomness import seeded
from stopwise.emulator.fitted import FittedEmulator
from stopwise.emulator.networks import Separable
from stopwise.model.history import History
from stopwise.model.model import Model, random_step
from stopwise.model.outcomes.densities import IMPOSSIBLE
from stopwise.model.problem import Problem

_READINGS = 16  # simulated readings from which each distance is estimated
_RULED_OUT = 5.0  # the log likelihood ratio that an impossible reading counts as
_CAMPAIGNS, _MOST_STAGES = 1024, 30  # the number and the greatest length of the random campaigns
_BLOCK = 2048


class Replay(FittedEmulator):
    """The emulator, corrected by its error at the nearest held-out run and that run's nearest input.

    It therefore reproduces the solver wherever that was run. `shift` [O] is added to the standardised outputs.
    """

    def __init__(self, emulator: FittedEmulator, shift: Tensor | None = None) -> None:
        super().__init__(
            emulator.features, emulator.inputs, emulator.scales, emulator.network, emulator.solved, emulator.held_out
        )
        self._corrections = emulator.residuals() + (0 if shift is None else shift[:, None, None])
        self._runs = self.features(self.held_out_values())
        self._places = self.inputs.features(self.held_out.inputs)

    def standardised(self, values: list[Tensor], table: Tensor) -> Tensor:
        emulated = super().standardised(values, table)
        parameters, inputs = (
            each.double().expand(*emulated.shape[1:], -1).reshape(-1, each.shape[-1])
            for each in (self.features(values), self.inputs.features(table))
        )
        parts = []
        for some, where in zip(parameters.split(_BLOCK), inputs.split(_BLOCK), strict=True):
            run = torch.cdist(some, self._runs).argmin(1)
            parts.append(self._corrections[:, run, torch.cdist(where[:, None], self._places[run])[:, 0].argmin(1)])
        return emulated + torch.cat(parts, 1).view_as(emulated).to(emulated)


def blank_network(parameters: int, inputs: int, outputs: int) -> Separable:
    """A network that gives 0, so that its `Replay` is a lookup table of the runs."""
    return Separable(
        [(torch.zeros(parameters, 1), torch.zeros(1))], [(torch.zeros(inputs, outputs), torch.zeros(outputs))]
    )


def fitted_emulators(problem: Problem) -> dict[str, FittedEmulator]:
    """The fitted emulators that a model's problem holds, by attribute name."""
    return {name: each for name, each in vars(problem).items() if isinstance(each, FittedEmulator)}


def with_emulators(problem: Problem, emulators: Mapping[str, FittedEmulator]) -> Problem:
    """A copy of the problem that holds these emulators."""
    other = copy.copy(problem)
    vars(other).update(emulators)
    return other


def swapped(model: Model, emulators: Mapping[str, FittedEmulator]) -> Model:
    """A copy of the model that calls these emulators."""
    other = copy.copy(model)
    other.problem = with_emulators(model.problem, emulators)
    return other


def as_solved(model: Model) -> Model:
    """A copy of the model that gives the solver's own values at the held-out runs."""
    return swapped(model, {name: Replay(each) for name, each in fitted_emulators(model.problem).items()})


def held_out_truths(model: Model) -> Tensor:
    """The coordinates of the held-out runs, [H, D]. With several emulators, those of the one that has fewest."""
    emulators = fitted_emulators(model.problem).values()
    return min((model.parameters.coordinates(each.held_out.theta) for each in emulators), key=len)


def random_campaigns(model: Model, horizon: int | None = None) -> tuple[Tensor, History]:
    """True parameters [B, D] that cycle through the held-out runs, and a history of random experiments for each."""
    truths = held_out_truths(model)
    truths = truths[torch.arange(max(_CAMPAIGNS, len(truths))) % len(truths)]
    theta, history = model.values(truths), model.start(len(truths))
    stages = min(horizon or model.problem.default_horizon, model.max_horizon or _MOST_STAGES, _MOST_STAGES)
    with seeded("emulator trial"):
        history = random_step(model, theta, history)
        with contextlib.suppress(StopwiseError):  # the horizon may be shorter
            for _ in range(1, stages):
                history = random_step(model, theta, history)
    return truths, history


def distances(truth: Model, other: Model, coordinates: Tensor, history: History) -> Tensor:
    """How far the other model's readings are from the true one's, in noise sds, [B, k]."""
    return torch.stack(list(_distances(truth, other, coordinates, history)), 1)


def _distances(truth: Model, other: Model, coordinates: Tensor, history: History) -> Iterator[Tensor]:
    """The distance ε at each stage.

    Two Gaussians that are ε sds apart have a log likelihood ratio of mean square ε² + ε⁴/4. Solving that for ε defines
    the distance between any two distributions.
    """
    theta = truth.values(coordinates)
    for stage in range(history.stage):
        place = theta, history.designs[:, stage].to(truth.dtype), history.physical[:, stage].to(truth.dtype), stage
        ours, theirs = truth.predict(*place), other.predict(*place)
        with seeded("emulator error", stage):
            readings = torch.stack([truth.draw_readings(ours, place[1], stage) for _ in range(_READINGS)])
        here, there = truth.log_density(ours, readings), other.log_density(theirs, readings)
        ratio = (here - there).where(there != IMPOSSIBLE, _RULED_OUT).nan_to_num(_RULED_OUT).double()
        yield (2 * ((1 + ratio.square().mean(0)).sqrt() - 1)).sqrt().expand(len(history))
