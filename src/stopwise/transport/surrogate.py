"""Networks that stand in for the finite-volume solver, one for each measurement time, kept in a cache on disk."""

import hashlib
import json
import logging
import math
import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from filelock import FileLock, Timeout
from torch import Tensor
from torch.nn import functional

from stopwise.errors import StopwiseError, StopwiseWarning
from stopwise.storage import write_bytes, write_json
from stopwise.transport.closed_form import MEASUREMENT_INTERVAL, SOURCE_STRENGTH, SOURCE_WIDTH, WIND_ACCELERATION

FORMAT_VERSION = 1  # raise it when the files, the solver or the fitting change
HIDDEN_SIZES = (40, 80, 40, 20, 10)
_BLOCK = 2048  # points evaluated at once: the activations then stay in the processor's cache
_ROUNDING = 1e-5  # leeway for times and positions that went through single precision

Network = list[tuple[Tensor, Tensor]]  # the weight, [inputs, outputs], and the bias of each layer

logger = logging.getLogger("stopwise")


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
    networks: list[Network]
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


def evaluate(network: Network, points: Tensor) -> Tensor:
    """The network's output, [points], for rows of (x, y, source x, source y)."""
    for weight, bias in network[:-1]:
        points = functional.silu(torch.addmm(bias, points, weight), inplace=not torch.is_grad_enabled())
    weight, bias = network[-1]
    return torch.addmm(bias, points, weight).squeeze(1)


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


def cache_folder() -> Path:
    if folder := os.environ.get("STOPWISE_CACHE"):
        return Path(folder).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "stopwise"


def is_cached(settings: SurrogateSettings = FULL) -> bool:
    """Whether the cache holds this surrogate undamaged, so that loading it builds nothing."""
    return _read(settings) is not None


def load_surrogate(settings: SurrogateSettings = FULL) -> Surrogate:
    """The cached surrogate, built first if need be. Of several jobs that miss it, one builds and the rest wait."""
    if surrogate := _read(settings):
        return surrogate
    try:
        cache_folder().mkdir(parents=True, exist_ok=True)
        lock = FileLock(_path(settings, "lock"))
        try:
            held = lock.acquire(timeout=0)
        except Timeout:
            logger.info("Waiting for another job to build the surrogate in %s.", cache_folder())
            held = lock.acquire()
        with held:
            return _read(settings) or _build(settings)
    except OSError as error:
        raise StopwiseError(
            f"Cannot keep the surrogate in {cache_folder()}: {error}. Set STOPWISE_CACHE to a folder you can write to."
        ) from error


def _build(settings: SurrogateSettings) -> Surrogate:
    from stopwise.transport.fitting import fit_surrogate  # brings in SciPy, which a cached surrogate does not need

    if _path(settings, "json").exists():
        logger.warning("The cached surrogate %s is damaged and will be replaced.", _path(settings, "json"))
    logger.info("Building the surrogate once, into %s. At full size this takes a minute or two.", cache_folder())
    surrogate = fit_surrogate(settings)
    weights = safetensors.torch.save(
        {
            f"{stage}.{depth}.{name}": tensor
            for stage, network in enumerate(surrogate.networks)
            for depth, layer in enumerate(network)
            for name, tensor in zip(("weight", "bias"), layer, strict=True)
        }
    )
    write_bytes(_path(settings, "safetensors"), weights)
    write_json(  # last, since it vouches for the weights
        _path(settings, "json"),
        {
            **_identity(settings),
            "weights_sha256": hashlib.sha256(weights).hexdigest(),
            "test_mse": surrogate.test_mse,
            "test_max_error": surrogate.test_max_error,
            "build_seconds": surrogate.build_seconds,
        },
    )
    return surrogate


def _read(settings: SurrogateSettings) -> Surrogate | None:
    """The cached surrogate, or None if it is missing or damaged."""
    try:
        record = json.loads(_path(settings, "json").read_bytes())
        weights = _path(settings, "safetensors").read_bytes()
        expected = {**_identity(settings), "weights_sha256": hashlib.sha256(weights).hexdigest()}
        mse, max_error = ([float(error) for error in record[key]] for key in ("test_mse", "test_max_error"))
        if any(record[key] != expected[key] for key in expected) or not len(mse) == len(max_error) == settings.stages:
            return None
        tensors = safetensors.torch.load(weights)
        depths = range(len(HIDDEN_SIZES) + 1)
        networks = [
            [(tensors[f"{stage}.{depth}.weight"], tensors[f"{stage}.{depth}.bias"]) for depth in depths]
            for stage in range(settings.stages)
        ]
        return Surrogate(settings, networks, mse, max_error, float(record["build_seconds"]))
    except (OSError, ValueError, KeyError, TypeError, safetensors.SafetensorError):
        return None


def _identity(settings: SurrogateSettings) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "settings": asdict(settings),
        "hidden_sizes": list(HIDDEN_SIZES),
        "physics": [SOURCE_WIDTH, SOURCE_STRENGTH, WIND_ACCELERATION, MEASUREMENT_INTERVAL],
    }


def _path(settings: SurrogateSettings, suffix: str) -> Path:
    key = hashlib.sha256(json.dumps(_identity(settings), sort_keys=True).encode()).hexdigest()[:16]
    return cache_folder() / f"surrogate-{key}.{suffix}"
