"""The supports and log densities of distributions, where torch's own are wrong or slow.

A `TransformedDistribution` declares only its last transform's codomain: 1 + Exponential(1) claims the whole line, and 2
· Poisson(3) claims to be continuous. The true support comes from the base distribution. The commonest distributions
also get log densities that make fewer passes over memory.
"""

import contextlib
import copy
import math
import threading
from collections.abc import Iterator
from typing import TypeGuard

import torch
from torch import Tensor
from torch.distributions import (
    Bernoulli,
    Binomial,
    Categorical,
    Distribution,
    Independent,
    MixtureSameFamily,
    Normal,
    Poisson,
    TransformedDistribution,
    constraints,
)
from torch.distributions.transforms import ComposeTransform, Transform
from torch.nn.functional import logsigmoid

IMPOSSIBLE = -1e4  # replaces a log density of -inf, which would turn sums into NaN
HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
_NEARLY_WHOLE = 0.02  # a count that was scaled, then rounded or typed with few digits, is still that count
_LEAST_CHANCE = 1e-30  # a Bernoulli probability is clamped here, so that its logarithm is finite
_LARGE_COUNT = 1000  # up to this count, single precision rounds a log probability by under 0.001


def log_density(distribution: Distribution, value: Tensor) -> Tensor:
    """`distribution.log_prob(value)`, with IMPOSSIBLE for -inf and outside a support that moves with the parameters."""
    if type(distribution) is Normal:
        scale = compact(distribution.scale)
        if scale.numel() == 1 and 0 < (sd := float(scale)) < math.inf and distribution.loc.dtype == value.dtype:
            residual = torch.add(value / sd, distribution.loc, alpha=-1 / sd)
        else:
            residual = (value - distribution.loc).div_(scale)
        out = None if residual.requires_grad else residual
        return torch.addcmul(-HALF_LOG_TWO_PI - scale.log(), residual, residual, value=-0.5, out=out)
    if type(distribution) is Independent:
        return _summed(log_density(distribution.base_dist, value), distribution.reinterpreted_batch_ndims)
    if type(distribution) is Bernoulli and "logits" not in vars(distribution):
        return torch.addcmul(1 - value, distribution.probs, 2 * value - 1).clamp_(min=_LEAST_CHANCE).log_()
    if value.dtype == torch.float32 and _has_large_counts(distribution, value):
        return _general_log_density(private_copy(distribution, double=True), compact(value).double(), value).float()
    return _general_log_density(distribution, compact(value), value)


def _has_large_counts(distribution: Distribution, value: Tensor) -> bool:
    """Whether counts are so large that their log probabilities, small differences of huge terms, need doubles."""
    if not value.numel() or value.device.type == "mps" or not is_discrete(distribution):  # MPS has no doubles
        return False
    base = innermost(distribution)
    counts = getattr(getattr(base, "base_dist", base), "total_count", value)
    return any(float(compact(torch.as_tensor(each)).max()) > _LARGE_COUNT for each in (value, counts))


def _general_log_density(distribution: Distribution, value: Tensor, like: Tensor) -> Tensor:
    """`log_density` for any distribution. `value` is the compact form of `like`."""
    if type(distribution) is Poisson:
        rate = compact(distribution.rate)
        density = (value * _floored_log(rate)).sub_(rate).sub_((value + 1).lgamma())
    elif type(distribution) is Binomial:  # torch would clamp a rare chance
        trials, (log_yes, log_no) = compact(distribution.total_count), _log_chances(distribution)
        failures = trials - value
        ways = (trials + 1).lgamma() - (value + 1).lgamma() - (failures + 1).lgamma()
        ways.masked_fill_((failures < 0) | (value < 0) | (value % 1 != 0), -math.inf)
        density = torch.addcmul(ways, value, log_yes).addcmul_(failures, log_no)
    else:
        with unvalidated():
            return log_prob(distribution, like.to(value)).nan_to_num(math.nan, math.inf, IMPOSSIBLE)
    shape = torch.broadcast_shapes(distribution.batch_shape, like.shape)
    return density.nan_to_num_(math.nan, math.inf, IMPOSSIBLE).expand(shape).contiguous()


def _log_chances(distribution: Binomial) -> tuple[Tensor, Tensor]:
    """The finite log probabilities of a success and a failure, from whichever parameter was given."""
    given = next(name for name in vars(distribution) if name in ("probs", "logits"))  # torch caches the other later
    if given == "logits":
        logits = compact(distribution.logits).clamp(IMPOSSIBLE, -IMPOSSIBLE)
        return logsigmoid(logits), logsigmoid(-logits)
    chance = compact(distribution.probs)
    return _floored_log(chance.clamp(min=0)), (-chance).clamp_(min=torch.finfo(chance.dtype).eps / 2 - 1).log1p_()


def _floored_log(values: Tensor) -> Tensor:
    """A logarithm that is finite at 0, so that a count of 0 times it is 0."""
    return values.log().clamp_(min=IMPOSSIBLE)


def log_prob(distribution: Distribution, value: Tensor, screened: bool = True) -> Tensor:
    """The log density or probability, which unlike torch's own is -inf wherever the distribution has no mass.

    A `screened` value is known to respect any bounds that are plain numbers.
    """
    if type(distribution) is Independent:
        return _summed(log_prob(distribution.base_dist, value, screened), distribution.reinterpreted_batch_ndims)
    if type(distribution) is MixtureSameFamily:
        each = log_prob(distribution.component_distribution, value.unsqueeze(-1 - len(distribution.event_shape)), False)
        return (each + distribution.mixture_distribution.logits).logsumexp(-1)
    if is_mapped(distribution):
        return _mapped_log_prob(distribution, value)
    support = declared_support(distribution)
    if screened and not any(isinstance(bound, Tensor) for bound in vars(support).values()):
        return distribution.log_prob(value)
    if support is constraints.real:
        return distribution.log_prob(value)
    inside = distribution.support.check(value)  # type: ignore[union-attr]
    if isinstance(distribution, Categorical):  # it looks the value up
        value = value.where(inside, 0)
    return distribution.log_prob(value).masked_fill(~inside, -math.inf)


def _mapped_log_prob(distribution: TransformedDistribution, value: Tensor) -> Tensor:
    """`log_prob` of a transformed distribution, by the change of variables."""
    base, transform = distribution.base_dist, ComposeTransform(distribution.transforms)
    inner = transform.inv(value)
    if is_discrete(base):  # probabilities, unlike densities, do not change with the scale
        whole = inner if is_mapped(base) else inner.round()
        between = _summed(~((inner - whole).abs() < _NEARLY_WHOLE), len(base.event_shape)) > 0
        return log_prob(base, whole.nan_to_num(0, 0, 0), False).masked_fill(between, -math.inf)
    density = log_prob(base, inner, False)
    log_jacobian = _summed(
        transform.log_abs_det_jacobian(inner, value), len(base.event_shape) - transform.domain.event_dim
    )
    # Rounding can put a value exactly on a bound at which the density is infinite.
    outside = density.isinf() | (_summed(~inner.isfinite(), len(base.event_shape)) > 0)
    return (density - log_jacobian).masked_fill(outside, -math.inf)


def _summed(values: Tensor, dimensions: int) -> Tensor:
    """The sum over the last `dimensions` dimensions."""
    return values.sum(list(range(-dimensions, 0))) if dimensions else values


def sample(distribution: Distribution, batch: torch.Size, *counts: int) -> Tensor:
    """Draws [*counts, *batch, *event] from the global generator."""
    # A mixture whose weights lack its components' batch shape fails to sample until it is expanded.
    if distribution.batch_shape != batch or isinstance(unwrap(distribution)[0], MixtureSameFamily):
        distribution = distribution.expand(batch)
    return distribution.sample(torch.Size(counts)) if counts else distribution.sample()


def compact(tensor: Tensor) -> Tensor:
    """Undo broadcasting: dimensions along which the tensor merely repeats shrink to size 1."""
    return tensor[tuple(slice(0, 1) if stride == 0 else slice(None) for stride in tensor.stride())]


def private_copy(distribution: Distribution, double: bool) -> Distribution:
    """A copy that validates nothing, perhaps in double precision."""
    distribution = copy.copy(distribution)
    distribution._validate_args = False
    for name, part in vars(distribution).items():
        if isinstance(part, Distribution):
            vars(distribution)[name] = private_copy(part, double)
        elif double and isinstance(part, Tensor) and part.is_floating_point():
            vars(distribution)[name] = compact(part).double().expand_as(part)
    return distribution


@contextlib.contextmanager
def unvalidated() -> Iterator[None]:
    """Turn torch's validation off in this thread. It is slow, and it raises where a density should simply be zero."""
    with _Validation.lock:
        if not isinstance(Distribution._validate_args, _Validation):
            _Validation.usual = Distribution._validate_args
            Distribution._validate_args = _Validation()  # type: ignore[assignment]
        _Validation.threads.append(threading.get_ident())
    try:
        yield
    finally:
        with _Validation.lock:
            _Validation.threads.remove(threading.get_ident())
            if not _Validation.threads and isinstance(Distribution._validate_args, _Validation):
                Distribution._validate_args = _Validation.usual


class _Validation:
    """Replaces torch's validation flag, which all threads share, while some of them are in `unvalidated`."""

    lock = threading.Lock()
    threads: list[int] = []  # once for each time that they have entered
    usual = True

    def __bool__(self) -> bool:
        return self.usual and threading.get_ident() not in self.threads


def is_mapped(distribution: Distribution) -> TypeGuard[TransformedDistribution]:
    """Whether it is a transformed distribution that, unlike LogNormal say, states no support or density of its own."""
    kind = type(distribution)
    inherited = kind.support is TransformedDistribution.support and kind.log_prob is TransformedDistribution.log_prob
    return isinstance(distribution, TransformedDistribution) and inherited


def unwrap(distribution: Distribution) -> tuple[Distribution, ComposeTransform]:
    """The distribution inside any `Independent` and transforms, and the map from its values to the given one's."""
    transforms: list[Transform] = []
    while isinstance(distribution, Independent) or is_mapped(distribution):
        transforms[:0] = getattr(distribution, "transforms", [])
        distribution = distribution.base_dist
    return distribution, ComposeTransform(transforms)


def innermost(distribution: Distribution) -> Distribution:
    """The distribution inside any `Independent`, transforms and mixtures."""
    base, _ = unwrap(distribution)
    return innermost(base.component_distribution) if isinstance(base, MixtureSameFamily) else base


def declared_support(distribution: Distribution) -> constraints.Constraint:
    """The constraint that it declares for each entry of a value."""
    try:
        support = distribution.support or constraints.real
    except NotImplementedError:
        return constraints.real
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def is_discrete(distribution: Distribution) -> bool:
    return declared_support(innermost(distribution)).is_discrete


def declared_bounds(distribution: Distribution) -> tuple[Tensor, Tensor]:
    """The lowest and highest values that it declares, perhaps infinite."""
    support = declared_support(distribution)
    if support is constraints.boolean:
        support = constraints.unit_interval
    lower = torch.as_tensor(getattr(support, "lower_bound", -math.inf), dtype=torch.float64)
    upper = torch.as_tensor(getattr(support, "upper_bound", math.inf), dtype=torch.float64)
    return (lower.min(), upper.max()) if isinstance(unwrap(distribution)[0], MixtureSameFamily) else (lower, upper)


def true_bounds(distribution: Distribution) -> tuple[Tensor, Tensor]:
    """The base's bounds carried through the transforms, where those are monotone in each entry."""
    base, transform = unwrap(distribution)
    declared = declared_bounds(distribution)
    try:
        transform.sign  # noqa: B018  # only such transforms have one
    except NotImplementedError:
        return declared
    first, second = (transform(end) for end in declared_bounds(base))
    return torch.fmax(torch.minimum(first, second), declared[0]), torch.fmin(torch.maximum(first, second), declared[1])
