"""Neural surrogates of the finite-volume solver, one for each measurement time, built once and cached on disk."""

import logging
import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from time import perf_counter

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from stopwise._utils.errors import StopwiseError, StopwiseWarning
from stopwise.emulator.cache import Entry, Stored, cache_folder
from stopwise.emulator.networks import Layers, descend, evaluate, initial_layers, isolated, layers_named, named_tensors
from stopwise.problems.transport.closed_form import (
    MEASUREMENT_INTERVAL,
    SOURCE_STRENGTH,
    SOURCE_WIDTH,
    WIND_ACCELERATION,
)
from stopwise.problems.transport.finite_volume import WALLS, Array, Mesh, solve_at_cells

_HIDDEN_SIZES = (40, 80, 40, 20, 10)
_BLOCK = 2048  # points evaluated at once: the activations then stay in the processor's cache
_ROUNDING = 1e-5  # the tolerance for times and positions that went through single precision

_OFFSET_SCALE = 5.0  # the plume is a few tenths wide
_SOURCE_SCALE = 0.1  # the source's own position matters only through the distant walls
_FIELD_SCALE = 0.2

_log = logging.getLogger("stopwise")

_FORMAT_VERSION = 1  # raise it when the files, the solver or the fitting change


@dataclass(frozen=True)
class SurrogateSettings:
    """Everything that decides the weights. Each distinct setting has its own entry in the cache."""

    stages: int = 4  # measurement times, with a network for each
    start: float = 0.5  # the sensor's first position, on both axes
    max_move: float = 0.25  # along each axis, before each measurement
    cell_size: float = 0.01
    time_step: float = 5e-4
    sources: int = 2000
    test_share: float = 0.2
    points_per_source: int = 256
    steps: int = 15_000  # of Adam, for each network
    batch_size: int = 512
    learning_rate: float = 1e-2
    seed: int = 0

    def __post_init__(self) -> None:
        for name in ("stages", "sources", "points_per_source", "steps", "batch_size", "seed"):
            value, least = getattr(self, name), 0 if name == "seed" else 1
            if not isinstance(value, int) or value < least:
                raise StopwiseError(f"The surrogate's {name} must be an integer of at least {least}, got {value!r}.")
        for name in ("max_move", "cell_size", "time_step", "test_share", "learning_rate"):
            if not 0 < getattr(self, name) < math.inf:
                raise StopwiseError(f"The surrogate's {name} must be positive and finite, got {getattr(self, name)}.")
        if not math.isfinite(self.start):
            raise StopwiseError(f"The surrogate's start must be finite, got {self.start}.")
        if not 0 < self.test_sources < self.sources:
            raise StopwiseError("The surrogate's test_share must leave at least one source to fit and one to test.")

    @property
    def test_sources(self) -> int:
        return round(self.test_share * self.sources)

    @property
    def times(self) -> tuple[float, ...]:
        return tuple(round((stage + 1) * MEASUREMENT_INTERVAL, 12) for stage in range(self.stages))

    def reach(self, stage: int) -> tuple[float, float]:
        """The lowest and highest coordinate at which the sensor can take measurement `stage`, counted from 0."""
        distance = (stage + 1) * self.max_move
        return self.start - distance, self.start + distance


FULL = SurrogateSettings()
QUICK = SurrogateSettings(
    cell_size=0.025, time_step=2.5e-3, sources=200, points_per_source=128, steps=600, batch_size=256, learning_rate=2e-2
)


@dataclass(frozen=True, eq=False)
class Surrogate:
    """The fitted networks, with their errors against the solver on the sources that were held out."""

    settings: SurrogateSettings
    networks: list[Layers]
    test_mse: list[float]
    test_max_error: list[float]
    build_seconds: float

    @property
    def times(self) -> tuple[float, ...]:
        return self.settings.times

    @torch.no_grad()
    def concentration(self, x: Tensor, y: Tensor, source_x: Tensor, source_y: Tensor, time: float) -> Tensor:
        """The field G(z, t; θ) at z = (x, y), for tensors that broadcast against each other."""
        stage = self._stage_at(time)
        inputs = (x, y, source_x, source_y)
        dtype = torch.promote_types(torch.result_type(x, source_x), torch.result_type(y, source_y))
        dtype = dtype if dtype.is_floating_point else torch.get_default_dtype()
        device = next((part.device for part in inputs if part.device.type != "cpu"), x.device)
        network = [(weight.to(device, dtype), bias.to(device, dtype)) for weight, bias in self.networks[stage]]
        columns = torch.broadcast_tensors(*(part.to(device, dtype) for part in inputs))
        field = torch.empty(columns[0].shape, dtype=dtype, device=device)
        if field.numel() == 0:
            return field
        self._warn_if_unfitted(stage, "sensor", (x, y), self.settings.reach(stage))
        self._warn_if_unfitted(stage, "source", (source_x, source_y), (0.0, 1.0))
        for target, *block in _blocks([field, *columns]):
            points = torch.stack(block).view(4, -1).T
            target.copy_(evaluate(network, points).view(target.shape))
        return field.clamp_(min=0)

    def _stage_at(self, time: float) -> int:
        for stage, known in enumerate(self.times):
            if abs(time - known) < _ROUNDING:
                return stage
        raise StopwiseError(
            f"The surrogate has no network for time {time:g}, only for {', '.join(map(str, self.times))}. "
            "Use problem.field=closed_form, which covers any time."
        )

    def _warn_if_unfitted(self, stage: int, name: str, position: Sequence[Tensor], span: tuple[float, float]) -> None:
        low, high = span
        if any(part.min() < low - _ROUNDING or part.max() > high + _ROUNDING for part in position):
            warnings.warn(
                f"At time {self.times[stage]:g} the surrogate was fitted for a {name} in [{low:g}, {high:g}]², and its "
                "values elsewhere are unreliable. Use problem.field=closed_form, which covers any position.",
                StopwiseWarning,
                stacklevel=4,  # past concentration and its decorator
            )


def _blocks(tensors: Sequence[Tensor]) -> Iterator[Sequence[Tensor]]:
    """Matching views of tensors of one shape, of at most `_BLOCK` elements each. Nothing is copied."""
    first = tensors[0]
    if first.numel() <= _BLOCK:
        yield tensors
        return
    axis = next(axis for axis, size in enumerate(first.shape) if size > 1)
    rows = max(1, _BLOCK * first.shape[axis] // first.numel())
    for start in range(0, first.shape[axis], rows):
        yield from _blocks([tensor.narrow(axis, start, min(rows, first.shape[axis] - start)) for tensor in tensors])


def load_surrogate(settings: SurrogateSettings = FULL) -> Surrogate:
    """The cached surrogate, built first if need be."""
    record, tensors = _entry(settings).fetch(lambda: _build(settings))
    networks = [layers_named(str(stage), tensors) for stage in range(settings.stages)]
    return Surrogate(settings, networks, record["test_mse"], record["test_max_error"], record["build_seconds"])


def is_cached(settings: SurrogateSettings = FULL) -> bool:
    """Whether the cache holds this surrogate undamaged, so that loading it builds nothing."""
    return _entry(settings).read() is not None


def _entry(settings: SurrogateSettings) -> Entry:
    identity = {
        "format_version": _FORMAT_VERSION,
        "settings": asdict(settings),
        "hidden_sizes": list(_HIDDEN_SIZES),
        "physics": [SOURCE_WIDTH, SOURCE_STRENGTH, WIND_ACCELERATION, MEASUREMENT_INTERVAL],
    }
    return Entry("surrogate", identity)


def _build(settings: SurrogateSettings) -> Stored:
    _log.info("Building the surrogate once, into %s. At full size this takes a minute or two.", cache_folder())
    built = fit_surrogate(settings)
    named = [named_tensors(str(stage), network) for stage, network in enumerate(built.networks)]
    tensors = {name: tensor for each in named for name, tensor in each.items()}
    return Stored({key: getattr(built, key) for key in ("test_mse", "test_max_error", "build_seconds")}, tensors)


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
            _log.info("Fitted the surrogate at time %g: test mean squared error %.1e.", time, mse[-1])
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
    network = initial_layers((4, *_HIDDEN_SIZES, 1), random)
    parameters = [tensor.requires_grad_() for layer in network for tensor in layer]
    optimizer = torch.optim.Adam(parameters, betas=(0.9, 0.99), fused=True)

    def loss() -> Tensor:
        batch = torch.from_numpy(random.integers(len(inputs), size=settings.batch_size))
        return functional.mse_loss(evaluate(network, inputs.index_select(0, batch))[:, 0], targets[batch])

    descend(optimizer, loss, settings.steps, settings.learning_rate)
    first, *middle, last = [(weight.detach(), bias.detach()) for weight, bias in network]
    return [(mixing @ first[0], first[1]), *middle, (last[0] * _FIELD_SCALE, last[1] * _FIELD_SCALE)]
