"""Build or load the surrogate, then print its errors and its speed against the solver and the closed form."""

import argparse
import functools
import logging
import os
import statistics
import timeit
from collections.abc import Callable

# Time everything on one thread. NumPy reads these as it is imported.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import numpy as np
import torch

from stopwise._utils.errors import StopwiseError
from stopwise.problems.transport import closed_form
from stopwise.problems.transport.finite_volume import Mesh, solve, solve_at_cells
from stopwise.problems.transport.surrogate import FULL, QUICK, Surrogate, cache_folder, load_surrogate

GRID_SIDE = 50  # of the grid of candidate sources
SENSORS = 100


def seconds(work: Callable[[], object], calls: int = 1, repeats: int = 3) -> float:
    """The median time of one call."""
    return statistics.median(timeit.repeat(work, number=calls, repeat=repeats)) / calls


def print_errors(surrogate: Surrogate) -> None:
    settings = surrogate.settings
    generator = torch.Generator().manual_seed(0)
    print(f"Errors against the solver on {settings.test_sources} held-out sources, over the sensor's reach,")
    print("and against the closed form, which has no walls, at 100,000 random points of the same region:")
    print(f"{'time':>6}{'test MSE':>12}{'largest error':>16}{'MSE to closed form':>21}")
    for stage, time in enumerate(surrogate.times):
        low, high = settings.reach(stage)
        x, y, source_x, source_y = torch.rand(4, 100_000, generator=generator)
        query = (low + (high - low) * x, low + (high - low) * y, source_x, source_y, time)
        gap = (surrogate.concentration(*query) - closed_form.concentration(*query)).square().mean()
        print(f"{time:6.2f}{surrogate.test_mse[stage]:12.1e}{surrogate.test_max_error[stage]:16.1e}{gap:21.1e}")


def print_solver_gap(surrogate: Surrogate) -> None:
    settings = surrogate.settings
    print(f"\nLargest gap between solver and closed form within the sensor's reach, at t = {settings.times}:")
    for source in ((0.43, 0.22), (1.0, 1.0)):  # the second sends its plume furthest into the walls
        centres, fields = solve(*source, settings.times, Mesh(settings.cell_size, settings.time_step))
        source_x, source_y = torch.tensor(source, dtype=torch.float64)
        gaps = []
        for stage, time in enumerate(settings.times):
            low, high = settings.reach(stage)
            inside = (centres >= low) & (centres <= high)
            line = torch.from_numpy(centres[inside])
            exact = closed_form.concentration(line[:, None], line, source_x, source_y, time).numpy()
            gaps.append(np.abs(fields[stage][np.ix_(inside, inside)] - exact).max())
        print(f"source {source!s:<14}", *(f"{gap:9.1e}" for gap in gaps))


def print_speeds(surrogate: Surrogate) -> None:
    time, mesh = surrogate.times[-1], Mesh(surrogate.settings.cell_size, surrogate.settings.time_step)
    side = (np.arange(GRID_SIDE) + 0.5) / GRID_SIDE
    sources = np.stack(np.meshgrid(side, side, indexing="ij"), axis=-1).reshape(-1, 2)
    inside = np.flatnonzero((mesh.centres > 0) & (mesh.centres < 1))
    cells = np.random.default_rng(0).choice(inside, (SENSORS, 2))
    all_cells = np.broadcast_to(cells, (len(sources), SENSORS, 2))
    one_solve = seconds(lambda: solve(0.43, 0.22, [time], mesh))
    joint_solve = seconds(lambda: solve_at_cells(sources, all_cells, time, mesh), repeats=1)

    x, y = torch.tensor(mesh.centres[cells]).float().T[..., None, None]
    grid, square = torch.tensor(side).float(), torch.tensor(mesh.centres[inside]).float()
    source = torch.tensor([0.43, 0.22])
    fields: list[Callable[..., torch.Tensor]] = [surrogate.concentration, closed_form.concentration]
    tasks = [
        ("one source, one point", one_solve, (x[0], y[0], *source), 200),
        (f"one source, {len(square)} x {len(square)} cells", one_solve, (square[:, None], square, *source), 20),
        (f"{len(sources):,} sources, {SENSORS} points each", joint_solve, (x, y, grid[:, None], grid), 3),
    ]
    print(f"\nSeconds to get the field at t = {time:g} on one thread. Speed-up is solver over surrogate:")
    print(f"{'task':<34}{'solver':>10}{'surrogate':>11}{'speed-up':>10}{'closed form':>13}")
    for name, solver, query, calls in tasks:
        network, formula = (seconds(functools.partial(field, *query, time), calls, repeats=5) for field in fields)
        print(f"{name:<34}{solver:10.1e}{network:11.1e}{solver / network:10,.0f}{formula:13.1e}")
    per_value = network / (len(sources) * SENSORS)
    print("The solver works in double precision, the others in single. For one source it computes every cell;")
    print("for many it shares the work between them, using the separation by axis.")
    print(f"One whole solve takes as long as {one_solve / per_value:.1e} surrogate values in a large batch.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use the small surrogate, which builds in seconds")
    settings = QUICK if parser.parse_args().quick else FULL
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    torch.set_num_threads(1)
    surrogate = load_surrogate(settings)
    print(f"The surrogate in {cache_folder()} took {surrogate.build_seconds:.0f} s to build.\n")
    print_errors(surrogate)
    print_solver_gap(surrogate)
    print_speeds(surrogate)


if __name__ == "__main__":
    try:
        main()
    except StopwiseError as error:
        raise SystemExit(str(error)) from None
