"""The probability that an outcome lies on one side of a limit."""

import math

import torch
from torch import Tensor
from torch.distributions import Beta, ComposeTransform, Distribution, MixtureSameFamily, Normal, Poisson, StudentT
from torch.distributions import TransformedDistribution as Transformed

from stopwise.errors import StopwiseError
from stopwise.model.supports import declared_bounds, is_discrete

_MOST_TERMS = 10_000  # of a sum over counts
_NEARLY_WHOLE = 1e-4


def log_tail(distribution: Distribution, side: str, limit: Tensor) -> Tensor:
    """ln P(y `side` limit), where `side` is "<", "<=", ">" or ">="."""
    below = side.startswith("<")
    if hasattr(distribution, "log_tail"):
        return distribution.log_tail(side, limit)
    if isinstance(distribution, MixtureSameFamily):
        each = log_tail(distribution.component_distribution, side, limit[..., None])
        return (each + distribution.mixture_distribution.logits).logsumexp(-1)
    if isinstance(distribution, Transformed):
        return _through_transforms(distribution, side, limit)
    if isinstance(distribution, Normal):
        distance = (limit - distribution.loc) / distribution.scale
        return torch.special.log_ndtr(distance if below else -distance)
    if is_discrete(distribution):
        last = (limit + _NEARLY_WHOLE).floor() if side in ("<=", ">") else (limit - _NEARLY_WHOLE).ceil() - 1
        share = _up_to(distribution, last.double())
    else:
        lower, upper = declared_bounds(distribution)
        share = _cdf(distribution, limit.double().clamp(lower, upper))
    return (share if below else 1 - share).clamp(0, 1).log().to(limit)


def _through_transforms(distribution: Transformed, side: str, limit: Tensor) -> Tensor:
    transform = ComposeTransform(distribution.transforms)
    lower, upper = (each.to(limit) for each in declared_bounds(distribution))
    inner, mirrored = transform.inv(limit.clamp(lower, upper)), side.translate(str.maketrans("<>", "><"))
    rising = torch.as_tensor(transform.sign) > 0
    if rising.all():
        return log_tail(distribution.base_dist, side, inner)
    return log_tail(distribution.base_dist, side, inner).where(
        rising, log_tail(distribution.base_dist, mirrored, inner)
    )


def _up_to(distribution: Distribution, last: Tensor) -> Tensor:
    if isinstance(distribution, Poisson):
        return torch.special.gammaincc((last + 1).clamp(min=1), distribution.rate.double()) * (last >= 0)
    lower, upper = declared_bounds(distribution)
    first, end = float(lower.min()), float(torch.minimum(last.max(), upper.max()))
    if not end - first < _MOST_TERMS:
        raise _unknown(distribution)
    shape = torch.broadcast_shapes(distribution.batch_shape, last.shape)
    total = last.new_zeros(shape)
    for count in range(int(first), math.floor(max(end, first - 1)) + 1):
        chance = distribution.log_prob(torch.full(distribution.batch_shape, float(count))).exp()
        total += chance.where((count <= last) & (count <= upper), 0)
    return total


def _cdf(distribution: Distribution, limit: Tensor) -> Tensor:
    if isinstance(distribution, StudentT | Beta):
        from scipy import special  # slow to import

        if isinstance(distribution, Beta):
            function, arguments = special.betainc, [distribution.concentration1, distribution.concentration0, limit]
        else:
            function, arguments = special.stdtr, [distribution.df, (limit - distribution.loc) / distribution.scale]
        return torch.as_tensor(function(*(each.numpy() for each in arguments)))
    try:
        return distribution.cdf(limit).double()
    except NotImplementedError:
        raise _unknown(distribution) from None


def _unknown(distribution: Distribution) -> StopwiseError:
    return StopwiseError(f"A limit needs the outcome's `cdf`, which this {type(distribution).__name__} lacks.")
