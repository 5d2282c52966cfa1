"""The concentration field between walls, by finite volumes.

Fluxes between cells are central differences, and nothing crosses a wall. A time step has four fractions: release half
of the step's contaminant, transport along x, transport along y, release the other half. Transport is Crank-Nicolson
with the wind at the middle of the step, and the two axes commute, so the whole is second order in space and in time.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stopwise._utils.errors import StopwiseError
from stopwise.problems.transport.closed_form import (
    MEASUREMENT_INTERVAL,
    SOURCE_STRENGTH,
    SOURCE_WIDTH,
    WIND_ACCELERATION,
)

Array = NDArray[np.float64]
Cells = NDArray[np.int64]

WALLS = (-1.0, 2.0)
MEASUREMENT_TIMES = tuple(round(count * MEASUREMENT_INTERVAL, 12) for count in range(1, 5))
_NEGLIGIBLE = 1e-100  # tails are kept at or above this, because denormal numbers are slow


def _count(length: float, unit: float, length_name: str, unit_name: str) -> int:
    count = round(length / unit) if math.isfinite(length) else 0
    if count < 1 or not math.isclose(count * unit, length, rel_tol=1e-6):
        raise StopwiseError(f"{length_name} must be a positive multiple of the {unit_name}, {unit:g}; got {length:g}.")
    return count


@dataclass(frozen=True)
class Mesh:
    """Square cells between the walls, and equal steps in time."""

    cell_size: float = 0.01
    time_step: float = 5e-4

    def __post_init__(self) -> None:
        if not (0 < self.cell_size < math.inf and 0 < self.time_step < math.inf):
            raise StopwiseError(f"The cell size and the time step must be positive and finite, got {self}.")
        _count(WALLS[1] - WALLS[0], self.cell_size, "The distance between the walls", "cell size")

    @property
    def centres(self) -> Array:
        """The cell centres along either axis."""
        cells = round((WALLS[1] - WALLS[0]) / self.cell_size)
        return WALLS[0] + self.cell_size * (np.arange(cells, dtype=np.float64) + 0.5)

    def steps_to(self, time: float) -> int:
        return _count(time, self.time_step, "A measurement time", "time step")


FULL_MESH = Mesh()


def solve(
    source_x: float, source_y: float, times: Sequence[float] = MEASUREMENT_TIMES, mesh: Mesh = FULL_MESH
) -> tuple[Array, Array]:
    """The cell centres, [cells], and the field of one source, [times, cells along x, cells along y].

    Matplotlib wants y first: draw `contourf(centres, centres, fields[k].T)`.
    """
    centres = mesh.centres
    ends = np.array([mesh.steps_to(time) for time in times], dtype=np.int64)
    along_x, along_y = _source_profiles([source_x, source_y], mesh).T
    half_release = SOURCE_STRENGTH * mesh.time_step / 2 * np.outer(along_x, along_y)
    field = np.zeros_like(half_release)
    fields = np.empty((len(ends), *field.shape))
    for step in range(ends.max(initial=0)):
        bands = _implicit_half(step, mesh)
        field = _transport(bands, _transport(bands, field + half_release).T).T + half_release
        fields[ends == step + 1] = field
    return centres, fields


def solve_at_cells(sources: Array, cells: Cells, time: float, mesh: Mesh = FULL_MESH) -> Array:
    """What `solve` gives, for many sources, [sources, 2], each at cells of its own, [sources, points, 2].

    The source is an x profile times a y profile, and transport keeps it so. The field is therefore a sum, over the
    moments of release, of products of two transported profiles. One matrix carries a profile from its release to
    `time`, whatever the source and the axis, so it is built once, from the last step backwards.
    """
    size, steps = len(mesh.centres), mesh.steps_to(time)
    if cells.min() < 0 or cells.max() >= size:
        raise StopwiseError(f"Cells are numbered 0 to {size - 1} along each axis, got {cells.min()} to {cells.max()}.")
    wanted, position = np.unique(cells, return_inverse=True)
    position = position.reshape(cells.shape) + len(wanted) * np.arange(len(sources))[:, None, None]
    axes = [(_source_profiles(sources[:, axis], mesh).T, position[..., axis].copy()) for axis in range(2)]
    carry = np.eye(size)[:, wanted] + _NEGLIGIBLE  # [cell of release, wanted cell]
    total = np.zeros(cells.shape[:2])
    for step in range(steps, -1, -1):
        if step < steps:
            carry = _transport(_transposed(_implicit_half(step, mesh)), carry)
        along_x, along_y = ((profiles @ carry).take(places) for profiles, places in axes)
        along_x *= along_y
        total += along_x / 2 if step in (0, steps) else along_x
    return SOURCE_STRENGTH * mesh.time_step * total


def _source_profiles(locations: ArrayLike, mesh: Mesh) -> Array:
    """The source's Gaussian factor along one axis, at the cell centres, [cells, locations]."""
    locations = np.asarray(locations, dtype=np.float64)
    if not np.all((locations > WALLS[0]) & (locations < WALLS[1])):
        raise StopwiseError(f"A source must lie between the walls, at {WALLS[0]:g} and {WALLS[1]:g} on each axis.")
    distance = (mesh.centres[:, None] - locations) / SOURCE_WIDTH
    return np.exp(np.maximum(-(distance**2) / 2, math.log(_NEGLIGIBLE))) / (SOURCE_WIDTH * math.sqrt(2 * math.pi))


def _implicit_half(step: int, mesh: Mesh) -> Array:
    """The three diagonals of B = I - A dt / 2, where A is the rate of transport along one axis during the step."""
    wind = WIND_ACCELERATION * (step + 0.5) * mesh.time_step
    diffusion, convection = 1 / mesh.cell_size**2, wind / (2 * mesh.cell_size)
    bands = np.zeros((3, len(mesh.centres)))
    bands[0, 1:] = -(diffusion - convection) * mesh.time_step / 2  # a cell gives to the one before it
    bands[2, :-1] = -(diffusion + convection) * mesh.time_step / 2  # and to the one after it
    bands[1] = 1 - bands[0] - bands[2]  # and loses just that, which conserves mass
    return bands


def _transposed(bands: Array) -> Array:
    return np.stack([np.roll(bands[2], 1), bands[1], np.roll(bands[0], -1)])


def _transport(bands: Array, field: Array) -> Array:
    """One Crank-Nicolson step along the first axis: B⁻¹(2I - B), which is 2B⁻¹ - I."""
    from scipy.linalg import solve_banded  # SciPy is slow to import, and advice from a saved policy does not need it

    return 2 * solve_banded((1, 1), bands, field, check_finite=False) - field
