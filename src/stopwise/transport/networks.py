"""Networks that stand in for the finite-volume solver, one for each measurement time."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from stopwise.emulation.layers import Layers, evaluate
from stopwise.errors import StopwiseError, StopwiseWarning
from stopwise.transport.closed_form import MEASUREMENT_INTERVAL

HIDDEN_SIZES = (40, 80, 40, 20, 10)
_BLOCK = 2048  # points evaluated at once: the activations then stay in the processor's cache
_ROUNDING = 1e-5  # leeway for times and positions that went through single precision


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
