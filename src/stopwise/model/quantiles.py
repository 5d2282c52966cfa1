"""Outcomes at given quantile levels: sampling without random numbers, for any batch alike."""

import torch
from torch import Tensor
from torch.distributions import ComposeTransform, Distribution, Independent, MixtureSameFamily, MultivariateNormal

from stopwise.model.densities import log_density
from stopwise.model.supports import declared_support, is_mapped

_EDGES = 0.6 * torch.linspace(-3.0, 3.0, 25).sinh()  # in sd from the centre: fine in the middle, out to 6


def few_values(distribution: Distribution, most: int = 32) -> Tensor | None:
    """Every value of a scalar distribution that has only a few."""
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


def quantile(distribution: Distribution, levels: Tensor) -> Tensor:
    """The outcomes at `levels` [*batch, *event]: even levels give outcomes that follow the distribution.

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
    """Each component takes its share of the levels."""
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
