"""The fitted emulator, which a problem's code calls in place of its solver."""

import contextlib
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError
from stopwise.emulator.cache import Stored
from stopwise.emulator.inputs import Inputs
from stopwise.emulator.networks import Scale, Separable, layers_named, named_tensors
from stopwise.model.priors.parameters import ParameterSpace

_MOST_CACHED_NUMBERS = 2**26  # the largest a(θ) that is kept for the next call
_LONG_TAIL = 8.0  # features are compressed if a prior reaches further than this many sds


class Features:
    """The parameters that the solver reads, as the network sees them: their standard coordinates."""

    def __init__(self, space: ParameterSpace, names: Collection[str]) -> None:
        self.parameters = sorted((each for each in space.parameters if each.name in names), key=lambda each: each.name)
        self.names = [each.name for each in self.parameters]
        self.owners = [each.name for each in self.parameters for _ in range(each.size)]  # each column's parameter
        self._long_tailed = any(max(-each.low.min(), each.high.max()) > _LONG_TAIL for each in self.parameters)

    def values(self, theta: Mapping[str, Any]) -> list[Tensor]:
        if missing := [name for name in self.names if name not in theta]:
            raise StopwiseError(f"the emulator needs the parameters {self.names}, and was not given {missing[0]!r}")
        tensors = [torch.as_tensor(theta[name]).as_subclass(Tensor) for name in self.names]
        return [each if each.is_floating_point() else each.float() for each in tensors]

    def __call__(self, values: list[Tensor]) -> Tensor:
        """The features [..., D], laid out in memory with D first."""
        parts = [each.coordinates(value) for each, value in zip(self.parameters, values, strict=True)]
        shape = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
        features = torch.cat([part.expand(*shape, -1).movedim(-1, 0) for part in parts])
        features = features.nan_to_num_(-1e6, 1e6, -1e6).movedim(0, -1)  # NaN beyond the prior's support
        return 2 * torch.asinh(features / 2) if self._long_tailed else features


class HeldOut(NamedTuple):
    """H solver runs that were not used for fitting."""

    theta: dict[str, Tensor]  # [H, ...] each
    inputs: Tensor  # [H, m, d]
    outputs: Tensor  # [H, m, O]


class Call(NamedTuple):
    """The arguments of one call of a fitted emulator, for the diagnostics."""

    parameters: Tensor  # features, [..., D]
    inputs: Tensor  # [..., d]
    theta: Mapping[str, Any]


class _Outputs(dict[str, Tensor]):
    def __missing__(self, name: str) -> Tensor:
        raise StopwiseError(f"the solver gives no output {name!r}, only {list(self)}")


class FittedEmulator:
    """The network that approximates a solver, with its scales and the held-out runs that measure its error.

    Attributes:
        solved: the features of the runs that were fitted, [n, D].
        facts: how it was built and how accurate it is, in a form that JSON can hold.
    """

    def __init__(
        self,
        features: Features,
        inputs: Inputs,
        scales: dict[str, Scale],
        network: Separable,
        solved: Tensor,
        held_out: HeldOut,
    ) -> None:
        self.features, self.inputs, self.scales, self.network = features, inputs, scales, network
        self.solved, self.held_out = solved, held_out
        self.facts: dict[str, Any] = {}
        self._calls: list[Call] | None = None
        self._last: tuple[list[Tensor], Tensor] | None = None
        self._converted: dict[tuple[torch.dtype, torch.device], Separable] = {}

    @torch.no_grad()
    def __call__(self, theta: Mapping[str, Any], inputs: Mapping[str, Any] | None = None) -> dict[str, Tensor]:
        values, table = self.features.values(theta), self.inputs.table(inputs)
        if self._calls is not None:
            self._calls.append(Call(self.features(values), table, theta))
        standard = self.standardised(values, table)
        pairs = zip(self.scales.items(), standard, strict=True)
        return _Outputs({name: scale.restored(each) for (name, scale), each in pairs})

    def standardised(self, values: list[Tensor], table: Tensor) -> Tensor:
        """The outputs on the scales on which they were fitted, [O, ...]."""
        a = self._terms(values)
        b = self._like(a).b(self.inputs.features(table).to(a).movedim(-1, 0))
        return torch.einsum("r...,or...->o...", a, b)

    def _terms(self, values: list[Tensor]) -> Tensor:
        """The factors a(θ). The latest are cached, since a grid asks for the same parameters again and again."""
        last = self._last
        if last and all(old.dtype == new.dtype and old.equal(new) for old, new in zip(last[0], values, strict=True)):
            return last[1]
        features = self.features(values)
        terms = self._like(features).a(features.movedim(-1, 0))
        self._last = ([each.clone() for each in values], terms) if terms.numel() <= _MOST_CACHED_NUMBERS else None
        return terms

    def _like(self, tensor: Tensor) -> Separable:
        """The network in the tensor's dtype and on its device."""
        if (key := (tensor.dtype, tensor.device)) not in self._converted:
            halves = ([(weight.to(tensor), bias.to(tensor)) for weight, bias in layers] for layers in self.network)
            self._converted[key] = Separable(*halves)
        return self._converted[key]

    @contextlib.contextmanager
    def watched(self) -> Iterator[list[Call]]:
        """Record the calls that are made inside the block."""
        self._calls = []
        try:
            yield self._calls
        finally:
            self._calls = None

    def held_out_values(self) -> list[Tensor]:
        return [self.held_out.theta[name] for name in self.features.names]

    def residuals(self) -> Tensor:
        """The solver's standardised outputs less the network's, on the held-out runs, [O, H, m]."""
        pairs = zip(self.scales.values(), self.held_out.outputs.unbind(-1), strict=True)
        truth = torch.stack([scale.standardised(each) for scale, each in pairs])
        return truth - self.standardised([each[:, None] for each in self.held_out_values()], self.held_out.inputs)

    def stored(self) -> Stored:
        record = {
            "parameters": self.features.names,
            "inputs": self.inputs.described(),
            "scales": [[name, *scale] for name, scale in self.scales.items()],
            "facts": self.facts,
        }
        tensors = named_tensors("a", self.network.of_parameters) | named_tensors("b", self.network.of_inputs)
        tensors |= {"solved": self.solved, "inputs": self.held_out.inputs, "outputs": self.held_out.outputs}
        tensors |= {f"theta.{name}": values for name, values in self.held_out.theta.items()}
        return Stored(record, {name: each.clone() for name, each in tensors.items()})

    @classmethod
    def restored(cls, stored: Stored, space: ParameterSpace, inputs: Inputs) -> "FittedEmulator":
        record, tensors = stored
        theta = {name.removeprefix("theta."): each for name, each in tensors.items() if name.startswith("theta.")}
        emulator = cls(
            Features(space, record["parameters"]),
            inputs,
            {name: Scale(*numbers) for name, *numbers in record["scales"]},
            Separable(layers_named("a", tensors), layers_named("b", tensors)),
            tensors["solved"],
            HeldOut(theta, tensors["inputs"], tensors["outputs"]),
        )
        emulator.facts = record["facts"]
        return emulator
