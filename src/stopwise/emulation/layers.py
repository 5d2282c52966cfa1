"""Small SiLU networks, as plain lists of tensors."""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

Layers = list[tuple[Tensor, Tensor]]  # the weight, [inputs, outputs], and the bias of each


def initial_layers(sizes: Sequence[int], random: np.random.Generator) -> Layers:
    def draw(inputs: int, *shape: int) -> Tensor:
        return torch.from_numpy(random.uniform(-1, 1, shape) * math.sqrt(3 / inputs)).float()

    return [(draw(inputs, inputs, outputs), draw(inputs, outputs)) for inputs, outputs in itertools.pairwise(sizes)]


def evaluate(layers: Layers, points: Tensor) -> Tensor:
    """[points, outputs], for [points, inputs]."""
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
