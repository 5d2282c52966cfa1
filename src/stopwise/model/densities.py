"""Log densities of outcomes. The commonest distributions get versions with fewer passes over memory."""

import contextlib
import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Distribution, Normal

IMPOSSIBLE = -1e4  # stands in for a log density of -inf, which would turn sums into NaN
HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


@contextlib.contextmanager
def unvalidated() -> Iterator[None]:
    """Turn torch's validation off. It is slow, and it raises where a density should simply be zero."""
    validating, Distribution._validate_args = Distribution._validate_args, False
    try:
        yield
    finally:
        Distribution._validate_args = validating


def compact(tensor: Tensor) -> Tensor:
    """Undo broadcasting: dimensions along which the tensor merely repeats shrink to size 1."""
    return tensor[tuple(slice(0, 1) if stride == 0 else slice(None) for stride in tensor.stride())]


def log_density(distribution: Distribution, value: Tensor) -> Tensor:
    """`distribution.log_prob(value)`, with IMPOSSIBLE for -inf and outside a support that moves with the parameters."""
    if type(distribution) is Normal:
        scale = compact(distribution.scale)
        if scale.numel() == 1 and 0 < (sd := float(scale)) < math.inf and distribution.loc.dtype == value.dtype:
            residual = torch.add(value / sd, distribution.loc, alpha=-1 / sd)
        else:
            residual = (value - distribution.loc).div_(scale)
        return torch.addcmul(-HALF_LOG_TWO_PI - scale.log(), residual, residual, value=-0.5, out=residual)
    if type(distribution) is Bernoulli and "logits" not in vars(distribution):
        return torch.addcmul(1 - value, distribution.probs, 2 * value - 1).clamp_(min=1e-7).log_()
    with unvalidated():
        density = distribution.log_prob(value)
    with contextlib.suppress(NotImplementedError):
        support = distribution.support
        if support is not None and any(isinstance(bound, Tensor) for bound in vars(support).values()):
            density = density.masked_fill(~support.check(value), -math.inf)
    return density.nan_to_num(math.nan, math.inf, IMPOSSIBLE)
