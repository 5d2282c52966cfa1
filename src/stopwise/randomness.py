"""Named random streams. Each draw is fixed by its keys, so nothing depends on, or disturbs, a global seed."""

import contextlib
import functools
import hashlib
import itertools
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor


def derive_seed(*keys: int | str) -> int:
    return int.from_bytes(hashlib.sha256("/".join(map(str, keys)).encode()).digest()[:4], "little")


def generator(*keys: int | str) -> torch.Generator:
    return torch.Generator().manual_seed(derive_seed(*keys))


@contextlib.contextmanager
def seeded(*keys: int | str, device: torch.device | None = None) -> Iterator[None]:
    """Seed the global generators for a while: `torch.distributions` and NumPy models take no generator."""
    seed, numpy_state = derive_seed(*keys), np.random.get_state()
    accelerators = [device] if device is not None and device.type != "cpu" else []
    with torch.random.fork_rng(accelerators, device_type=accelerators[0].type if accelerators else "cpu"):
        (torch.manual_seed if accelerators else torch.default_generator.manual_seed)(seed)
        np.random.seed(seed)
        try:
            yield
        finally:
            np.random.set_state(numpy_state)


@functools.cache
def even_points(count: int, dimensions: int) -> Tensor:
    """Points that fill the unit cube evenly, with every coordinate on the midpoints (i + ½) / count, [count, dims]."""
    sobol = torch.quasirandom.SobolEngine(max(dimensions - 1, 1)).draw(count)[:, : dimensions - 1]
    ranks = torch.cat([torch.arange(count)[:, None], sobol.argsort(dim=0, stable=True).argsort(dim=0)], dim=1)
    return (ranks.double() + 0.5) / count


@functools.cache
def scrambled_ranks(count: int, dimensions: int) -> Tensor:
    """The ranks [dims, count] of scrambled Sobol points along each axis.

    `even_points` has a point that is the lowest along every axis, which inflates a maximum or a product's variance.
    """
    sobol = torch.quasirandom.SobolEngine(dimensions, scramble=True, seed=0).draw(count)
    return sobol.T.argsort(dim=1, stable=True).argsort(dim=1)


@functools.cache
def lattice_points(count: int, dimensions: int) -> Tensor:
    """Like `even_points`, but from another family, so that the two show no pattern when paired, [count, dims]."""
    primes = (number for number in itertools.count(2) if all(number % each for each in range(2, number)))
    steps = torch.tensor(list(itertools.islice(primes, dimensions)), dtype=torch.float64).sqrt()
    points = (torch.arange(count)[:, None] + 0.5) * steps % 1
    return (points.argsort(dim=0).argsort(dim=0).double() + 0.5) / count
