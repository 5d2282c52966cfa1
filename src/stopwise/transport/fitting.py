"""Fit the surrogate's networks to the finite-volume solver."""

import logging
import math
from time import perf_counter

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from stopwise.emulation.fitting import descend, isolated
from stopwise.emulation.layers import Layers, evaluate, initial_layers
from stopwise.errors import StopwiseError
from stopwise.transport.finite_volume import WALLS, Array, Mesh, solve_at_cells
from stopwise.transport.networks import HIDDEN_SIZES, Surrogate, SurrogateSettings

_OFFSET_SCALE = 5.0  # the plume is a few tenths wide
_SOURCE_SCALE = 0.1  # the source's own position matters only through the distant walls
_FIELD_SCALE = 0.2

logger = logging.getLogger("stopwise")


def fit_surrogate(settings: SurrogateSettings) -> Surrogate:
    """Solve for sources drawn from the prior, fit a network for each time, and test it on the sources held out."""
    began = perf_counter()
    low, high = settings.reach(settings.stages - 1)
    if low < WALLS[0] or high > WALLS[1]:
        raise StopwiseError(
            f"The sensor can reach [{low:g}, {high:g}]², beyond the solver's walls at {WALLS[0]:g} and {WALLS[1]:g}. "
            "Use fewer stages, shorter moves or problem.field=closed_form."
        )
    random = np.random.default_rng(settings.seed)
    sources = random.random((settings.sources, 2))
    held_out = settings.test_sources
    networks, mse, max_error = [], [], []
    with isolated():
        for stage, time in enumerate(settings.times):
            points, field = _examples(sources, stage, settings, random)
            network = _fit(points[held_out:].flatten(0, 1), field[held_out:].flatten(), settings, random)
            error = evaluate(network, points[:held_out].flatten(0, 1))[:, 0].clamp(min=0) - field[:held_out].flatten()
            networks.append(network)
            mse.append(error.square().mean().item())
            max_error.append(error.abs().max().item())
            if not math.isfinite(mse[-1]):
                raise StopwiseError(f"Fitting the surrogate diverged at time {time:g}. Lower its learning_rate.")
            logger.info("Fitted the surrogate at time %g: test mean squared error %.1e.", time, mse[-1])
    return Surrogate(settings, networks, mse, max_error, perf_counter() - began)


def _examples(
    sources: Array, stage: int, settings: SurrogateSettings, random: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """Inputs, [sources, points, 4], and the solver's values, at cells drawn uniformly from the sensor's reach."""
    mesh = Mesh(settings.cell_size, settings.time_step)
    low, high = settings.reach(stage)
    # One cell beyond each edge, so that the edge itself lies between centres.
    covered = np.flatnonzero((mesh.centres > low - mesh.cell_size) & (mesh.centres < high + mesh.cell_size))
    cells = random.choice(covered, (len(sources), settings.points_per_source, 2))
    field = solve_at_cells(sources, cells, settings.times[stage], mesh)
    points = np.concatenate([mesh.centres[cells], np.broadcast_to(sources[:, None], cells.shape)], axis=-1)
    return torch.from_numpy(points).float(), torch.from_numpy(field).float()


def _fit(points: Tensor, field: Tensor, settings: SurrogateSettings, random: np.random.Generator) -> Layers:
    """Least squares by Adam.

    The field depends mostly on z - θ, so the fit works on that and on θ. This change of coordinates is linear, and
    ends up folded into the first layer: the finished network takes (z, θ).
    """
    mixing = torch.tensor(np.kron([[_OFFSET_SCALE, 0], [-_OFFSET_SCALE, _SOURCE_SCALE]], np.eye(2))).float()
    inputs, targets = points @ mixing, field / _FIELD_SCALE
    network = initial_layers((4, *HIDDEN_SIZES, 1), random)
    parameters = [tensor.requires_grad_() for layer in network for tensor in layer]
    optimizer = torch.optim.Adam(parameters, betas=(0.9, 0.99), fused=True)

    def loss() -> Tensor:
        batch = torch.from_numpy(random.integers(len(inputs), size=settings.batch_size))
        return functional.mse_loss(evaluate(network, inputs.index_select(0, batch))[:, 0], targets[batch])

    descend(optimizer, loss, settings.steps, settings.learning_rate)
    first, *middle, last = [(weight.detach(), bias.detach()) for weight, bias in network]
    return [(mixing @ first[0], first[1]), *middle, (last[0] * _FIELD_SCALE, last[1] * _FIELD_SCALE)]
