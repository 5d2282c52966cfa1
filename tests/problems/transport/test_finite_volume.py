from collections.abc import Callable

import numpy as np
import pytest
import torch

from stopwise._utils.errors import StopwiseError
from stopwise.problems.transport.closed_form import SOURCE_STRENGTH, concentration
from stopwise.problems.transport.finite_volume import MEASUREMENT_TIMES, Array, Mesh, solve, solve_at_cells

SOURCE = (0.43, 0.22)
COARSE = Mesh(0.05, 2.5e-3)


def error_within_reach(centres: Array, field: Array, time: float) -> float:
    """The largest difference from the closed form, away from the walls."""
    inside = (centres > -0.5) & (centres < 1.5)
    line = torch.from_numpy(centres[inside])
    source_x, source_y = torch.tensor(SOURCE, dtype=torch.float64)
    exact = concentration(line[:, None], line, source_x, source_y, time).numpy()
    return float(np.abs(field[np.ix_(inside, inside)] - exact).max())


@pytest.mark.slow
def test_agrees_with_the_closed_form_at_full_resolution() -> None:
    centres, fields = solve(*SOURCE)
    assert fields.shape == (4, 300, 300)
    assert centres[[0, -1]] == pytest.approx([-0.995, 1.995])
    assert fields.min() >= 0
    for time, field in zip(MEASUREMENT_TIMES, fields, strict=True):
        assert error_within_reach(centres, field, time) < 2e-3


@pytest.mark.slow
def test_is_second_order_in_space() -> None:
    errors = []
    for cell_size in (0.04, 0.02, 0.01):
        centres, fields = solve(*SOURCE, [0.05], Mesh(cell_size, 2e-4))
        errors.append(error_within_reach(centres, fields[0], 0.05))
    assert -np.diff(np.log2(errors)) == pytest.approx(2, abs=0.25)


def test_is_second_order_in_time() -> None:
    fields = np.stack([solve(*SOURCE, [0.1], Mesh(0.05, step))[1][0] for step in (1e-3, 5e-4, 2.5e-4, 1.25e-4)])
    changes = np.diff(fields, axis=0)
    for norm in (np.abs(changes).max(axis=(1, 2)), np.abs(changes).sum(axis=(1, 2))):
        assert -np.diff(np.log2(norm)) == pytest.approx(2, abs=0.1)


def test_conserves_mass_after_the_plume_meets_the_walls() -> None:
    times = [0.05, 0.2, 0.3]
    _, fields = solve(0.9, 0.95, times, Mesh(0.025, 2.5e-3))
    assert fields[-1, -1, -1] == fields[-1].max()
    assert fields.sum(axis=(1, 2)) * 0.025**2 == pytest.approx(SOURCE_STRENGTH * np.array(times), rel=1e-10)


@pytest.mark.parametrize("time", [0.0025, 0.2])
def test_solving_many_sources_together_changes_nothing(time: float) -> None:
    random = np.random.default_rng(0)
    sources, cells = random.random((3, 2)), random.integers(60, size=(3, 200, 2))
    for source, own, values in zip(sources, cells, solve_at_cells(sources, cells, time, COARSE), strict=True):
        field = solve(source[0], source[1], [time], COARSE)[1][0]
        np.testing.assert_allclose(values, field[own[:, 0], own[:, 1]], atol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Mesh(0.07), "multiple of the cell size"),
        (lambda: Mesh(time_step=0), "positive"),
        (lambda: solve(*SOURCE, [0.0512]), "multiple of the time step"),
        (lambda: solve(*SOURCE, [-0.05]), "positive multiple"),
        (lambda: solve(2.5, 0.5), "between the walls"),
        (lambda: solve(0.5, float("nan")), "between the walls"),
        (lambda: solve_at_cells(np.array([SOURCE]), np.array([[[0, 60]]]), 0.05, COARSE), "numbered 0 to 59"),
    ],
)
def test_refuses_bad_input(call: Callable[[], object], message: str) -> None:
    with pytest.raises(StopwiseError, match=message):
        call()
