"""Named random streams, and quasi-Monte Carlo point sets.

Each stream is fixed by its keys, so nothing depends on a global seed or disturbs one.
"""

import contextlib
import functools
import hashlib
import itertools
import sys
import threading
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode

# These streams wrap whole training iterations and simulated episodes. Advice must use none of them.
_LONG_STREAMS = frozenset({"updates", "policy", "noise", "contrast"})

# These take no generator in older versions of torch, so each is replaced by the in-place operation that it runs.
_FILLS: dict[Any, Any] = {
    torch.rand_like: Tensor.uniform_,
    torch.randn_like: Tensor.normal_,
    torch.randint_like: Tensor.random_,
}
_RANDOM_OPERATIONS = frozenset(
    {
        *_FILLS,
        *(torch.rand, torch.randn, torch.randint, torch.randperm),
        *(torch.normal, torch.bernoulli, torch.binomial, torch.multinomial, torch.poisson),
        *(torch._standard_gamma, torch._sample_dirichlet),
        *(Tensor.uniform_, Tensor.normal_, Tensor.log_normal_, Tensor.exponential_, Tensor.cauchy_),
        *(Tensor.random_, Tensor.geometric_, Tensor.bernoulli_, Tensor.bernoulli, Tensor.multinomial),
        *(torch.nn.init.uniform_, torch.nn.init.normal_, torch.nn.init.kaiming_uniform_),
    }
)
_REENTRANT_LOCK = type(threading.RLock())


def derive_seed(*keys: int | str) -> int:
    """A 32-bit seed that is the same for the same keys in every process."""
    return int.from_bytes(hashlib.sha256("/".join(map(str, keys)).encode()).digest()[:4], "little")


def generator(*keys: int | str) -> torch.Generator:
    return torch.Generator().manual_seed(derive_seed(*keys))


@contextlib.contextmanager
def seeded(*keys: int | str, device: torch.device | None = None) -> Iterator[None]:
    """Fix the random numbers that this thread draws inside the block: `torch.distributions` takes no generator.

    The draws come from a private generator, so they neither affect another thread nor depend on it. That slows every
    torch operation in the block, so the long streams of training and evaluation seed the global generators instead.
    The numbers are the same either way. A nested block uses the same way as the outermost one.
    """
    seed, outer_is_global = derive_seed(*keys), _thread.seeds_globally
    accelerator = device if device is not None and device.type != "cpu" else None
    is_global = not _LONG_STREAMS.isdisjoint(keys) if outer_is_global is None else outer_is_global
    _thread.seeds_globally = is_global
    try:
        if is_global or accelerator:
            with _global_torch_seed(seed, accelerator), _global_numpy_seed(seed):
                yield
        else:
            with _exclusive_numpy_seed(seed), _PrivateGenerator(seed):
                yield
    finally:
        _thread.seeds_globally = outer_is_global


@functools.cache
def even_points(count: int, dimensions: int) -> Tensor:
    """Hammersley-style points in the unit cube, [count, dims], with every coordinate on a midpoint (i + ½) / count."""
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
    """Like `even_points`, but from a Kronecker sequence, so that the two show no pattern when they are paired."""
    primes = (number for number in itertools.count(2) if all(number % each for each in range(2, number)))
    steps = torch.tensor(list(itertools.islice(primes, dimensions)), dtype=torch.float64).sqrt()
    points = (torch.arange(count)[:, None] + 0.5) * steps % 1
    return (points.argsort(dim=0).argsort(dim=0).double() + 0.5) / count


class _ThreadState(threading.local):
    seeds_globally: bool | None = None  # None outside any `seeded` block


_thread = _ThreadState()


class _PrivateGenerator(TorchFunctionMode):
    """Passes its generator to each random operation on the CPU that has none. A mode affects only its own thread."""

    def __init__(self, seed: int) -> None:
        super().__init__()
        self._generator = torch.Generator().manual_seed(seed)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func not in _RANDOM_OPERATIONS or not _uses_global_generator([*args, *kwargs.values()], kwargs):
            return func(*args, **kwargs)
        kwargs = {name: value for name, value in kwargs.items() if name != "generator"}
        if func in _FILLS:
            needs_gradient = kwargs.pop("requires_grad", False)
            bounds = [kwargs.pop(name) for name in ("low", "high") if name in kwargs]
            empty = torch.empty_like(*args[:1], **kwargs)
            return _FILLS[func](empty, *args[1:], *bounds, generator=self._generator).requires_grad_(needs_gradient)
        return func(*args, **kwargs, generator=self._generator)


def _uses_global_generator(arguments: list[Any], keywords: Mapping[str, Any]) -> bool:
    """Whether a random operation with these arguments would draw from the CPU's global generator."""
    if any(isinstance(each, torch.Generator) for each in arguments):
        return False
    if (device := keywords.get("device")) is not None:
        return torch.device(device).type == "cpu"
    return all(each.is_cpu for each in arguments if isinstance(each, Tensor))


@contextlib.contextmanager
def _global_torch_seed(seed: int, accelerator: torch.device | None) -> Iterator[None]:
    devices = [accelerator] if accelerator else []
    with torch.random.fork_rng(devices, device_type=accelerator.type if accelerator else "cpu"):
        (torch.manual_seed if accelerator else torch.default_generator.manual_seed)(seed)
        yield


@contextlib.contextmanager
def _global_numpy_seed(seed: int) -> Iterator[None]:
    state = np.random.get_state(legacy=False)
    np.random.seed(seed)
    try:
        yield
    finally:
        np.random.set_state(state)


@contextlib.contextmanager
def _exclusive_numpy_seed(seed: int) -> Iterator[None]:
    """Seed NumPy's global generator for the user's code, where no other thread can draw from it meanwhile.

    Every draw takes the generator's lock. While we hold it, another thread waits, and then continues its own stream.
    It is made to wait only if a custom distribution exists, since stopwise itself never draws from this generator.
    Older NumPy's lock is not reentrant and would block our own draws, so there we seed only if no other thread runs.
    """
    lock = np.random.get_bit_generator().lock  # type: ignore[attr-defined]
    is_only_thread = len(sys._current_frames()) == 1
    if isinstance(lock, _REENTRANT_LOCK) and (is_only_thread or _has_custom_subclass(Distribution)):
        with lock, _global_numpy_seed(seed):
            yield
    else:
        with _global_numpy_seed(seed) if is_only_thread else contextlib.nullcontext():
            yield


def _has_custom_subclass(base: type[Distribution]) -> bool:
    return any(
        not each.__module__.startswith(("torch.", "stopwise.")) or _has_custom_subclass(each)
        for each in base.__subclasses__()
    )
