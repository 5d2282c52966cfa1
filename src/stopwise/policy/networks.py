"""What the networks see of a state, and their shape."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from stopwise._utils.errors import StopwiseError, require_count, require_option
from stopwise._utils.mixins import Component
from stopwise.process.state import DecisionProblem, State

_ACTIVATIONS = {"relu": nn.ReLU, "silu": nn.SiLU, "tanh": nn.Tanh}


class Network(Component, ABC):
    """An encoding of the state, and the hidden layers that read it."""

    def __init__(self, hidden: Sequence[int], activation: str) -> None:
        if not isinstance(hidden, list | tuple) or not 1 <= len(hidden) <= 16:
            raise StopwiseError(f"network.hidden={hidden!r} must list 1 to 16 layers' widths, like [80,80].")
        self.hidden = [require_count("network.hidden", width, 1, 4096) for width in hidden]
        require_option("network.activation", activation, _ACTIVATIONS)
        self.activation = _ACTIVATIONS[activation]

    @abstractmethod
    def encode(self, state: State) -> Tensor:
        """The inputs, [B, F]."""

    def size(self, decision_problem: DecisionProblem) -> int:
        return self.encode(State(decision_problem, 1, seed=0)).shape[1]

    def layers(self, inputs: int, outputs: int) -> nn.Sequential:
        layers: list[nn.Module] = []
        for width in self.hidden:
            layers += [nn.Linear(inputs, width), self.activation()]
            inputs = width
        with warnings.catch_warnings():  # a problem with no designs has an actor with no outputs
            warnings.filterwarnings("ignore", "Initializing zero-element tensors")
            return nn.Sequential(*layers, nn.Linear(inputs, outputs))


def one_hot_stage(state: State, bins: int | None = None) -> Tensor:
    """By default each stage has a column. With fewer `bins`, neighbouring stages share one."""
    bins = bins or state.horizon
    columns = state.spent.new_zeros(len(state), bins)
    columns[:, state.stage * bins // state.horizon] = 1
    return columns


class PaddedHistory(Network):
    """The one-hot stage, then the designs, then the observations, each padded with zeros: N + (N - 1)(d + n) inputs.

    Any conditions of the next experiment follow.
    """

    def encode(self, state: State) -> Tensor:
        history, missing = state.history, state.horizon - 1 - state.stage
        observations = history.observations.nan_to_num(0)
        observations[:, [stage for stage in history.ignored if stage < history.stage]] = 0
        padded = [
            nn.functional.pad(part, (0, 0, 0, missing)).flatten(1).float() for part in (history.designs, observations)
        ]
        conditions = state.model.conditions_of(history)[:, -1].float()
        return torch.cat([one_hot_stage(state), *padded, conditions], 1)


class BeliefSummary(Network):
    """The stage, the physical state, the posterior's information, means, log sds and correlations, and the goal's own.

    Past the one-hot stage, its size does not grow with the horizon.
    """

    def encode(self, state: State, stage_bins: int | None = None) -> Tensor:
        posteriors = state.posteriors
        sd = posteriors.covariance.diagonal(dim1=1, dim2=2).clamp(min=1e-12).sqrt()
        stage = torch.full_like(state.spent, state.stage / state.horizon)
        parts = [
            one_hot_stage(state, stage_bins),
            stage[:, None],
            state.physical.float(),
            posteriors.information[:, None],
        ]
        parts += [4 * torch.asinh(posteriors.mean / 4), sd.log()]
        if 1 < sd.shape[1] <= 8:
            rows, columns = torch.tril_indices(sd.shape[1], sd.shape[1], -1, device=sd.device)
            correlation = posteriors.covariance[:, rows, columns] / (sd[:, rows] * sd[:, columns])
            parts.append(torch.atanh(0.98 * correlation.clamp(-1, 1)))
        return torch.cat([*parts, state.terminal.features], 1)


class Standardise(nn.Module):
    """Shifts and scales each column by statistics of the first data that it is fitted to."""

    mean: Tensor
    scale: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(size))
        self.register_buffer("scale", torch.ones(size))

    def fit(self, data: Tensor) -> None:
        data = data.flatten(0, -2).cpu().double()  # Apple's MPS has no double precision
        spread = data.std(0, correction=0)
        constant = spread <= 1e-6 * data.abs().amax(0)
        indicator = ((data == 0) | (data == 1)).all(0)  # a rare one-hot column would be blown up
        self.mean.copy_(data.mean(0))
        self.scale.copy_(spread.where(~constant, data.abs().amax(0)).where(~indicator, 1))

    def forward(self, data: Tensor) -> Tensor:
        return (data - self.mean) / self.scale
