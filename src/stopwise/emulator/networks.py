"""The emulator's network and its training.

Each output is Σ a(θ) b(x), with one network for the parameters and one for the inputs, as the branch and the trunk of a
DeepONet. Many parameters against many inputs then cost one matrix product. Both are small SiLU networks with Fourier
features, held as plain lists of tensors.

The optimiser is SOAP (Vyas et al., arXiv:2409.11321). On small networks and exact data it gets far closer than Adam in
the same time.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from stopwise._utils.terminal import if_slow

Layers = list[tuple[Tensor, Tensor]]  # the weight, [inputs, outputs], and the bias of each

_BETA_1, _BETA_2 = 0.95, 0.99  # the decay rates of SOAP's first and second moments
_LARGEST_UPDATE = 3  # each entry of a normalised update is clipped at this
_REFRESH_STEPS = 20  # steps between eigendecompositions
_TINY = 1e-30  # prevents a division by zero where all gradients are zero

_WARM_UP_SHARE = 0.03  # the fraction of the steps over which the learning rate rises

# Where an output's scale may turn logarithmic, as fractions of its largest value.
_KNEES = 1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-9, 1e-15, 1e-25
_SMALLEST = 1e-30
# An output of zero is raised to this fraction of the largest, since a rate of zero makes any count impossible.
_AS_ZERO = 1e-9

_GROUPS_PER_STEP = 8
_LEARNING_RATE = 0.01
_PARAMETER_FREQUENCY, _INPUT_FREQUENCY = 1.5, 3.0  # the lowest Fourier frequencies; one period about spans the range
_DROPPED_SHARE = 0.25  # truncation may add this fraction of the fit's own error, in quadrature
_BLOCK = 4096  # points evaluated at once: the activations then stay in the processor's cache


class Size(NamedTuple):
    """An architecture, with its training budget."""

    parameter_layers: tuple[int, ...]  # these decide the speed of training
    parameter_waves: int  # Fourier frequencies for each feature, which make sharp shapes easier to learn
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
    """The two networks, whose R terms are multiplied and summed."""

    of_parameters: Layers  # to R terms
    of_inputs: Layers  # to O × R

    @property
    def terms(self) -> int:
        return len(self.of_parameters[-1][1])

    def a(self, features: Tensor) -> Tensor:
        """The parameters' factors [R, ...] for features [D, ...]."""
        return _by_columns(self.of_parameters, features, _PARAMETER_FREQUENCY)

    def b(self, features: Tensor) -> Tensor:
        """The inputs' factors [O, R, ...] for features [F, ...]."""
        return _by_columns(self.of_inputs, features, _INPUT_FREQUENCY).unflatten(0, (-1, self.terms))

    def factors(self, parameters: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """a [G, K, R] and b [G, m × O, R]."""
        a = evaluate(
            self.of_parameters,
            _fourier_features(self.of_parameters, parameters.flatten(0, 1).T, _PARAMETER_FREQUENCY).T,
        )
        b = evaluate(self.of_inputs, _fourier_features(self.of_inputs, inputs.flatten(0, 1).T, _INPUT_FREQUENCY).T)
        return a.view(len(parameters), -1, self.terms), b.view(len(inputs), -1, self.terms)

    def crossed(self, parameters: Tensor, inputs: Tensor) -> Tensor:
        """The outputs for every pair of a group's parameters and inputs, [G, K, m, O]."""
        a, b = self.factors(parameters, inputs)
        return (a @ b.mT).unflatten(2, (inputs.shape[1], -1))

    def mean_square_error(self, examples: Examples) -> Tensor:
        errors = (self.crossed(examples.parameters, examples.inputs) - examples.outputs).square().mean((2, 3))
        return (errors * examples.present).sum() / examples.present.sum()


def fit_separable(examples: Examples, size: Size, progress: bool = False) -> Separable:
    """Train a network on the examples. The result depends on no global seed."""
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

        optimizer = _Soap([each.requires_grad_() for each in matrices])
        # The logarithm keeps the gradients of one size as the error falls by orders of magnitude.
        descend(optimizer, lambda: network().mean_square_error(batch()).log(), size.steps, _LEARNING_RATE, progress)
        matrices = [each.detach() for each in matrices]
        return _fewest_terms(network(), examples)


def _fewest_terms(network: Separable, examples: Examples) -> Separable:
    """Truncate the function's singular value decomposition, dropping terms that matter less than the fit's error."""
    a, b = (each.double() for each in network.factors(examples.parameters, examples.inputs))
    a, b = a[examples.present], b.flatten(0, 1)
    root_a, root_b = (torch.linalg.qr(each / len(each) ** 0.5).R for each in (a, b))
    left, singular_values, right = torch.linalg.svd(root_a @ root_b.T, full_matrices=False)
    beyond = singular_values.square().flip(0).cumsum(0).flip(0)
    kept = max(1, int((beyond > _DROPPED_SHARE**2 * network.mean_square_error(examples)).sum()))
    to_a = root_b.T @ right[:kept].T / singular_values[:kept]
    to_b = root_a.T @ left[:, :kept]

    def rotated(layers: Layers, change: Tensor) -> Layers:
        weight, bias = ((each.double().unflatten(-1, (-1, len(change))) @ change).flatten(-2) for each in layers[-1])
        return [*layers[:-1], (weight.float(), bias.float())]

    return Separable(rotated(network.of_parameters, to_a), rotated(network.of_inputs, to_b))


def _fourier_features(layers: Layers, columns: Tensor, frequency: float) -> Tensor:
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
        block = _fourier_features(layers, block, frequency)
        for depth, (weight, bias) in enumerate(layers):
            block = torch.addmm(bias[:, None], weight.T, functional.silu(block, inplace=True) if depth else block)
        results.append(block)
    return (torch.cat(results, 1) if len(results) > 1 else block).view(len(block), *features.shape[1:])


class Scale(NamedTuple):
    """The scale on which an output is fitted: (asinh(y / knee) - centre) / spread.

    It is linear near zero and logarithmic beyond the knee. With no knee it is linear everywhere.

    Attributes:
        low, high: the bounds at which the output is clamped, so that a rate stays positive and a probability under 1.
    """

    knee: float | None
    centre: float
    spread: float
    low: float
    high: float

    def standardised(self, values: Tensor) -> Tensor:
        return (_compressed(values, self.knee) - self.centre) / self.spread

    def restored(self, standard: Tensor) -> Tensor:
        """The inverse of `standardised`. It overwrites its argument."""
        compressed = standard.mul_(self.spread).add_(self.centre)
        if self.knee is not None:  # sinh, by exp2, which is several times faster
            growth = compressed.mul_(1 / math.log(2)).clamp_(-120, 120).exp2_()
            compressed = growth.sub_(growth.reciprocal()).mul_(self.knee / 2)
        return compressed.clamp_(self.low, self.high)


def scales_for(values: Tensor) -> list[Scale]:
    """The linear scale for these values, then ever more logarithmic ones."""
    least, most, largest = float(values.min()), float(values.max()), float(values.abs().max())
    low, high = least - (most - least), most + (most - least)
    smallest = max(float(values.abs()[values != 0].min()) if largest else 0, _SMALLEST)
    if least >= 0:
        low = max(low, smallest / 10 if least else min(smallest / 10, _AS_ZERO * largest))
    if least >= 0 and most <= 1:
        high = min(high, 1 - (1 - most) / 10)
    knees = [None, *(largest * share for share in _KNEES if largest * share > smallest / 1000)]
    compressed = [_compressed(values, knee) for knee in knees]
    return [
        Scale(knee, float(each.mean()), float(each.std(correction=0)) or _SMALLEST, min(low, high), high)
        for knee, each in zip(knees, compressed, strict=True)
    ]


def _compressed(values: Tensor, knee: float | None) -> Tensor:
    return values if knee is None else torch.asinh(values / knee)


def initial_layers(sizes: Sequence[int], random: np.random.Generator) -> Layers:
    def draw(inputs: int, *shape: int) -> Tensor:
        return torch.from_numpy(random.uniform(-1, 1, shape) * math.sqrt(3 / inputs)).float()

    return [(draw(inputs, inputs, outputs), draw(inputs, outputs)) for inputs, outputs in itertools.pairwise(sizes)]


def evaluate(layers: Layers, points: Tensor) -> Tensor:
    """The network's outputs [points, outputs] for [points, inputs]."""
    for weight, bias in layers[:-1]:
        points = functional.silu(torch.addmm(bias, points, weight), inplace=not torch.is_grad_enabled())
    weight, bias = layers[-1]
    return torch.addmm(bias, points, weight)


def named_tensors(prefix: str, layers: Layers) -> dict[str, Tensor]:
    return {
        f"{prefix}.{depth}.{name}": tensor
        for depth, layer in enumerate(layers)
        for name, tensor in zip(("weight", "bias"), layer, strict=True)
    }


def layers_named(prefix: str, tensors: Mapping[str, Tensor]) -> Layers:
    stems = itertools.takewhile(lambda stem: f"{stem}.bias" in tensors, (f"{prefix}.{n}" for n in itertools.count()))
    return [(tensors[f"{stem}.weight"], tensors[f"{stem}.bias"]) for stem in stems]


def descend(
    optimizer: torch.optim.Optimizer, loss: Callable[[], Tensor], steps: int, rate: float, progress: bool = False
) -> None:
    """Minimise a loss on fresh batches, at a learning rate that rises briefly and then falls linearly to zero."""
    for step in if_slow("fitting", range(steps), progress):
        rise, fall = (step + 1) / (_WARM_UP_SHARE * steps), 1 - step / steps
        optimizer.param_groups[0]["lr"] = rate * min(rise, fall)
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()


@contextlib.contextmanager
def isolated() -> Iterator[None]:
    """Make the weights independent of the caller's gradient mode, autocasting, default device and thread count."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.inference_mode(False), torch.enable_grad(), torch.autocast("cpu", enabled=False):
            default = torch.empty(0).device  # torch 2.6's get_default_device() is not to be relied on here
            on_cpu = default.type == "cpu"  # overriding the device slows every call
            with contextlib.nullcontext() if on_cpu else torch.device("cpu"):
                yield
    finally:
        torch.set_num_threads(threads)


class _Soap(torch.optim.Optimizer):
    """Adam in the eigenbasis of each weight matrix's gradient covariances."""

    def __init__(self, matrices: Sequence[Tensor]) -> None:
        super().__init__(matrices, {"lr": 0.0})
        self._moments, self._steps = [_Moments(each) for each in matrices], 0

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,) = self.param_groups
        self._steps += 1
        bias_correction = (1 - _BETA_2**self._steps) ** 0.5 / (1 - _BETA_1**self._steps)
        for matrix, moments in zip(group["params"], self._moments, strict=True):
            if self._steps > 1:  # the first gradient only sets the basis
                matrix.sub_(moments.direction(matrix.grad), alpha=group["lr"] * bias_correction)
            moments.observe(matrix.grad, refresh=self._steps % _REFRESH_STEPS == 1)


class _Moments:
    """SOAP's running statistics for one matrix."""

    def __init__(self, matrix: Tensor) -> None:
        self.mean, self.square = torch.zeros_like(matrix), torch.zeros_like(matrix)  # the square is in the eigenbasis
        self.rows, self.columns = (matrix.new_zeros(size, size) for size in matrix.shape)  # covariances

    def observe(self, gradient: Tensor, refresh: bool) -> None:
        self.rows.addmm_(gradient, gradient.T, beta=_BETA_2)
        self.columns.addmm_(gradient.T, gradient, beta=_BETA_2)
        if refresh:
            self.left, self.right = (torch.linalg.eigh(each.double())[1].float() for each in (self.rows, self.columns))

    def direction(self, gradient: Tensor) -> Tensor:
        self.mean.lerp_(gradient, 1 - _BETA_1)
        rotated, mean = (self.left.T @ each @ self.right for each in (gradient, self.mean))
        self.square.lerp_(rotated.square_(), 1 - _BETA_2)
        return (
            self.left
            @ mean.mul_(self.square.add(_TINY).rsqrt_()).clamp_(-_LARGEST_UPDATE, _LARGEST_UPDATE)
            @ self.right.T
        )
