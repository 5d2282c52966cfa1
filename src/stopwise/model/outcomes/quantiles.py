"""Quantile functions and tail probabilities of outcomes, including those for which torch has no `icdf` or `cdf`.

Quantiles give readings by inverse transform sampling, and tail probabilities are the likelihood of censored ones.
"""

import math

import torch
from torch import Tensor
from torch.distributions import (
    Beta,
    Binomial,
    ComposeTransform,
    Distribution,
    Exponential,
    Gamma,
    Independent,
    Laplace,
    MixtureSameFamily,
    MultivariateNormal,
    NegativeBinomial,
    Normal,
    Poisson,
    StudentT,
)
from torch.distributions import TransformedDistribution as Transformed

from stopwise._utils.errors import StopwiseError
from stopwise.model.outcomes.densities import declared_bounds, declared_support, is_discrete, is_mapped, log_density

# The edges of the histogram that `_tabulated` inverts, in sds from the centre. They reach out to 6.
_EDGES = 0.6 * torch.linspace(-3.0, 3.0, 25).sinh()

_MOST_TERMS = 10_000  # the most terms in a sum of probabilities over counts
_NEARLY_WHOLE = 1e-4  # a limit this close to a whole number is that number


def quantile(distribution: Distribution, levels: Tensor) -> Tensor:
    """The outcomes at `levels` [*batch, *event]. Uniform levels give outcomes that follow the distribution.

    Raises NotImplementedError for a distribution with no such map.
    """
    if isinstance(distribution, Independent):
        return quantile(distribution.base_dist, levels)
    if isinstance(distribution, MultivariateNormal):
        return distribution.loc + (distribution.scale_tril * torch.special.ndtri(levels)[..., None, :]).sum(-1)
    if is_mapped(distribution) and distribution.event_shape == distribution.base_dist.event_shape:
        return ComposeTransform(distribution.transforms)(quantile(distribution.base_dist, levels))
    if distribution.event_shape:
        raise NotImplementedError
    if isinstance(distribution, MixtureSameFamily):
        return _mixed(distribution, levels)
    if (values := few_values(distribution)) is not None:
        values = values.to(levels)
        cumulative = log_density(distribution, values.reshape([-1] + [1] * levels.dim())).exp().cumsum(0)
        return values[(cumulative < levels).sum(0).clamp_(max=len(values) - 1)]
    try:
        return distribution.icdf(levels)
    except NotImplementedError:
        return _tabulated(distribution, levels)


def _mixed(mixture: MixtureSameFamily, levels: Tensor) -> Tensor:
    """Each component gets a range of the levels as long as its weight. The map is therefore not monotone."""
    weights = mixture.mixture_distribution.probs.to(levels).expand(*levels.shape, -1)
    within = (levels[..., None] - weights.cumsum(-1)) / weights + 1
    component = (within > 1).sum(-1, keepdim=True).clamp_(max=weights.shape[-1] - 1)
    values = quantile(mixture.component_distribution, within.nan_to_num(0.5).clamp(1e-4, 1 - 1e-4))
    return values.gather(-1, component)[..., 0]


def _tabulated(distribution: Distribution, levels: Tensor) -> Tensor:
    """Invert a histogram of the density around its centre."""
    centre, spread = getattr(distribution, "loc", None), getattr(distribution, "scale", None)
    if centre is None or spread is None:
        centre, spread = distribution.mean, distribution.stddev
    support = declared_support(distribution)
    edges = centre + spread * _EDGES.to(levels).reshape([-1] + [1] * levels.dim())
    if not edges.isfinite().all():
        raise NotImplementedError
    half = 0.5 * support.is_discrete
    if support.is_discrete:  # cells of whole numbers, reaching a little further for the rare counts of a small mean
        edges[-1] += 1
        edges = edges.round() - half
    lower, upper = (
        torch.as_tensor(getattr(support, name, end))
        for name, end in (("lower_bound", -torch.inf), ("upper_bound", torch.inf))
    )
    edges = edges.clamp((lower - half).to(edges), (upper + half).to(edges)).expand(-1, *levels.shape)
    widths = edges.diff(dim=0)
    middles = edges[:-1] + widths / 2
    density = log_density(distribution, middles.floor() if support.is_discrete else middles)
    mass = (density + widths.log()).nan_to_num(-1e4, -1e4, -1e4).softmax(0)
    cumulative = mass.cumsum(0)
    cell = (cumulative < levels).sum(0, keepdim=True).clamp_(max=len(mass) - 1)
    excess = ((cumulative.gather(0, cell) - levels) / mass.gather(0, cell)).nan_to_num(0.5).clamp(0.01, 0.99)
    value = (edges[1:].gather(0, cell) - excess * widths.gather(0, cell))[0]
    return value.round() if support.is_discrete else value


def few_values(distribution: Distribution, most: int = 32) -> Tensor | None:
    """Every value of a scalar distribution, or None if it has more than `most`."""
    if is_mapped(distribution) and not distribution.event_shape:
        inner = few_values(distribution.base_dist, most)
        if inner is None:
            return None
        mapped = ComposeTransform(distribution.transforms)(
            inner.float().reshape([-1] + [1] * len(distribution.batch_shape))
        )
        return mapped.flatten() if mapped.numel() == len(inner) else None  # the values may move with the design
    if not distribution.has_enumerate_support or distribution.event_shape:
        return None
    try:
        values = distribution.enumerate_support(expand=False).flatten()
    except NotImplementedError:  # a Binomial whose count varies
        return None
    return values if len(values) <= most else None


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
        return _count_tail(distribution, last.double(), below).clamp(0, 1).log().to(limit)
    lower, upper = declared_bounds(distribution)
    inside = limit.double().clamp(lower, upper)
    if isinstance(distribution, Exponential):
        log_survival = -distribution.rate * inside
        return ((-log_survival.expm1()).log() if below else log_survival).to(limit)
    return _continuous_tail(distribution, inside, below).clamp(0, 1).log().to(limit)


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


def _count_tail(distribution: Distribution, last: Tensor, below: bool) -> Tensor:
    """P(y <= last) or P(y > last). Each has its own formula if possible, since 1 - p loses a far tail."""
    first_beyond = (last + 1).clamp(min=1)
    if isinstance(distribution, Poisson):
        function = torch.special.gammaincc if below else torch.special.gammainc
        share = function(first_beyond, distribution.rate.double())
    elif isinstance(distribution, Binomial):
        rest = distribution.total_count.double() - last
        share = _beta_tail(first_beyond, rest.clamp(min=1), distribution.probs, not below).where(rest > 0, float(below))
    elif isinstance(distribution, NegativeBinomial):
        share = _beta_tail(first_beyond, distribution.total_count, distribution.probs, not below)
    else:
        return _summed_cdf(distribution, last) if below else 1 - _summed_cdf(distribution, last)
    return share.where(last >= 0, float(not below))


def _summed_cdf(distribution: Distribution, last: Tensor) -> Tensor:
    lower, upper = declared_bounds(distribution)
    first, end = float(lower.min()), float(torch.minimum(last.max(), upper.max()))
    if not end - first < _MOST_TERMS:
        raise _lacks_cdf(distribution)
    shape = torch.broadcast_shapes(distribution.batch_shape, last.shape)
    total = last.new_zeros(shape)
    for count in range(int(first), math.floor(max(end, first - 1)) + 1):
        chance = distribution.log_prob(torch.full(distribution.batch_shape, float(count))).exp()
        total += chance.where((count <= last) & (count <= upper), 0)
    return total


def _continuous_tail(distribution: Distribution, limit: Tensor, below: bool) -> Tensor:
    if isinstance(distribution, Beta):
        return _beta_tail(distribution.concentration1, distribution.concentration0, limit, below)
    if isinstance(distribution, Gamma):
        function = torch.special.gammainc if below else torch.special.gammaincc
        return function(distribution.concentration.double(), distribution.rate.double() * limit)
    if isinstance(distribution, StudentT | Laplace):  # each is symmetric
        distance = (limit - distribution.loc) / distribution.scale * (1 if below else -1)
        if isinstance(distribution, Laplace):
            return (distance.exp() / 2).where(distance < 0, 1 - (-distance).exp() / 2)
        return _from_scipy("stdtr", distribution.df, distance)
    try:
        share = distribution.cdf(limit).double()
    except NotImplementedError:
        raise _lacks_cdf(distribution) from None
    return share if below else 1 - share


def _beta_tail(first: Tensor, second: Tensor, limit: Tensor, below: bool) -> Tensor:
    if below:
        return _from_scipy("betainc", first, second, limit)
    return _from_scipy("betainc", second, first, 1 - limit.double())


def _from_scipy(function: str, *arguments: Tensor) -> Tensor:
    from scipy import special  # slow to import

    values = getattr(special, function)(*(each.double().cpu().numpy() for each in arguments))
    return torch.as_tensor(values, device=arguments[0].device)


def _lacks_cdf(distribution: Distribution) -> StopwiseError:
    return StopwiseError(f"A limit needs the outcome's `cdf`, which this {type(distribution).__name__} lacks.")
