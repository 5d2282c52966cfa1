"""The loop that fits every stand-in for a solver."""

import contextlib
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from stopwise.progress import if_slow

_WARM_UP_SHARE = 0.03


def descend(
    optimizer: torch.optim.Optimizer, loss: Callable[[], Tensor], steps: int, rate: float, progress: bool = False
) -> None:
    """Minimise a loss on fresh batches, at a learning rate that rises briefly and then falls linearly to zero."""
    for step in if_slow("fitting", range(steps), progress):
        rise, fall = (step + 1) / (_WARM_UP_SHARE * steps), 1 - step / steps
        optimizer.param_groups[0]["lr"] = rate * min(rise, fall)
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()


@contextlib.contextmanager
def isolated() -> Iterator[None]:
    """Make the weights independent of the caller's gradient mode, autocasting, default device and thread count."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.inference_mode(False), torch.enable_grad(), torch.autocast("cpu", enabled=False):
            default = torch.empty(0).device  # torch 2.6's get_default_device() is not to be relied on here
            on_cpu = default.type == "cpu"  # overriding the device slows every call
            with contextlib.nullcontext() if on_cpu else torch.device("cpu"):
                yield
    finally:
        torch.set_num_threads(threads)
