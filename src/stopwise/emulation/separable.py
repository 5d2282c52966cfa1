"""Outputs as Σ a(θ) b(x), with one network for the parameters and one for the inputs.

Many parameters against many inputs then cost one matrix product.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from stopwise.emulation.fitting import descend, isolated
from stopwise.emulation.layers import Layers, evaluate, initial_layers
from stopwise.emulation.soap import Soap

_GROUPS_PER_STEP = 8
_LEARNING_RATE = 0.01
_PARAMETER_FREQUENCY, _INPUT_FREQUENCY = 1.5, 3.0  # of the slowest wave, which about spans the range
_DROPPED_SHARE = 0.25  # of the fit's own error, that leaving terms out may add in quadrature
_BLOCK = 4096  # points evaluated at once: the activations then stay in the processor's cache


class Size(NamedTuple):
    parameter_layers: tuple[int, ...]  # these decide the speed of training
    parameter_waves: int  # sines and cosines of each feature, which make sharp shapes easier to learn
    input_layers: tuple[int, ...]
    input_waves: int
    terms: int
    steps: int
    points: int  # in each step, over all its groups


SIZES = (
    Size((24, 24), 0, (32, 32, 32), 1, terms=16, steps=1500, points=512),
    Size((48, 48), 0, (64, 64, 64), 3, terms=40, steps=3000, points=512),
    Size((96, 112), 4, (96, 96, 160), 6, terms=112, steps=6000, points=1024),
)


class Examples(NamedTuple):
    """G groups of K runs. The runs of a group share their m inputs."""

    parameters: Tensor  # [G, K, D]
    inputs: Tensor  # [G, m, F]
    outputs: Tensor  # standardised, [G, K, m, O]
    present: Tensor  # [G, K]


class Separable(NamedTuple):
    of_parameters: Layers  # to R terms
    of_inputs: Layers  # to O × R

    @property
    def terms(self) -> int:
        return len(self.of_parameters[-1][1])

    def a(self, features: Tensor) -> Tensor:
        """[R, ...], for [D, ...]."""
        return _by_columns(self.of_parameters, features, _PARAMETER_FREQUENCY)

    def b(self, features: Tensor) -> Tensor:
        """[O, R, ...], for [F, ...]."""
        return _by_columns(self.of_inputs, features, _INPUT_FREQUENCY).unflatten(0, (-1, self.terms))

    def factors(self, parameters: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """a [G, K, R] and b [G, m × O, R]."""
        a = evaluate(self.of_parameters, _waved(self.of_parameters, parameters.flatten(0, 1).T, _PARAMETER_FREQUENCY).T)
        b = evaluate(self.of_inputs, _waved(self.of_inputs, inputs.flatten(0, 1).T, _INPUT_FREQUENCY).T)
        return a.view(len(parameters), -1, self.terms), b.view(len(inputs), -1, self.terms)

    def crossed(self, parameters: Tensor, inputs: Tensor) -> Tensor:
        """[G, K, m, O]."""
        a, b = self.factors(parameters, inputs)
        return (a @ b.mT).unflatten(2, (inputs.shape[1], -1))

    def mean_square_error(self, examples: Examples) -> Tensor:
        errors = (self.crossed(examples.parameters, examples.inputs) - examples.outputs).square().mean((2, 3))
        return (errors * examples.present).sum() / examples.present.sum()


def _waved(layers: Layers, columns: Tensor, frequency: float) -> Tensor:
    """Features [D, n], then as many of their sines and cosines as the first layer takes."""
    if not (waves := len(layers[0][0]) // len(columns) // 2):
        return columns
    orders = torch.arange(1, waves + 1).to(columns)[:, None, None]
    angles = frequency * orders * columns
    return torch.cat([columns[None], *(each * (2 * orders).rsqrt() for each in (angles.sin(), angles.cos()))]).flatten(
        0, 1
    )


def _by_columns(layers: Layers, features: Tensor, frequency: float) -> Tensor:
    """`evaluate` with the points last, which is faster for narrow layers."""
    results = []
    for block in features.reshape(len(features), -1).split(_BLOCK, 1):
        block = _waved(layers, block, frequency)
        for depth, (weight, bias) in enumerate(layers):
            block = torch.addmm(bias[:, None], weight.T, functional.silu(block, inplace=True) if depth else block)
        results.append(block)
    return (torch.cat(results, 1) if len(results) > 1 else block).view(len(block), *features.shape[1:])


def fit_separable(examples: Examples, size: Size, progress: bool = False) -> Separable:
    random = np.random.default_rng(0)
    groups, _, points, outputs = examples.outputs.shape
    together = min(groups, _GROUPS_PER_STEP)

    def batch() -> Examples:
        some = torch.from_numpy(random.permutation(groups)[:together])
        where = torch.from_numpy(random.permutation(points)[: size.points // together])
        parameters, inputs, values, present = (part[some] for part in examples)
        return Examples(parameters, inputs[:, where], values[:, :, where], present)

    with isolated():
        parameters = examples.parameters.shape[2] * (1 + 2 * size.parameter_waves)
        inputs = examples.inputs.shape[2] * (1 + 2 * size.input_waves)
        first = initial_layers((parameters, *size.parameter_layers, size.terms), random)
        second = initial_layers((inputs, *size.input_layers, outputs * size.terms), random)
        matrices = [torch.cat([weight, bias[None]]) for weight, bias in first + second]

        def network() -> Separable:
            layers = [(each[:-1], each[-1]) for each in matrices]
            return Separable(layers[: len(first)], layers[len(first) :])

        optimizer = Soap([each.requires_grad_() for each in matrices])
        # The logarithm keeps the gradients of one size as the error falls by orders of magnitude.
        descend(optimizer, lambda: network().mean_square_error(batch()).log(), size.steps, _LEARNING_RATE, progress)
        matrices = [each.detach() for each in matrices]
        return _fewest_terms(network(), examples)


def _fewest_terms(network: Separable, examples: Examples) -> Separable:
    """The same function in its singular vectors, without those that matter less than the fit's own error."""
    a, b = (each.double() for each in network.factors(examples.parameters, examples.inputs))
    a, b = a[examples.present], b.flatten(0, 1)
    root_a, root_b = (torch.linalg.qr(each / len(each) ** 0.5).R for each in (a, b))
    left, strength, right = torch.linalg.svd(root_a @ root_b.T, full_matrices=False)
    beyond = strength.square().flip(0).cumsum(0).flip(0)
    kept = max(1, int((beyond > _DROPPED_SHARE**2 * network.mean_square_error(examples)).sum()))
    to_a = root_b.T @ right[:kept].T / strength[:kept]
    to_b = root_a.T @ left[:, :kept]

    def turned(layers: Layers, change: Tensor) -> Layers:
        weight, bias = ((each.double().unflatten(-1, (-1, len(change))) @ change).flatten(-2) for each in layers[-1])
        return [*layers[:-1], (weight.float(), bias.float())]

    return Separable(turned(network.of_parameters, to_a), turned(network.of_inputs, to_b))
