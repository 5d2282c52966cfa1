"""Where a distribution has mass.

A `TransformedDistribution` declares only its last transform's codomain: 1 + Exponential(1) claims the whole line, and
2 · Poisson(3) claims to be continuous. The truth comes from the base distribution.
"""

import math
from typing import TypeGuard

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MixtureSameFamily, TransformedDistribution, constraints
from torch.distributions.transforms import ComposeTransform, Transform


def is_mapped(distribution: Distribution) -> TypeGuard[TransformedDistribution]:
    """Whether it is a transformed distribution that, unlike LogNormal say, states no support or density of its own."""
    kind = type(distribution)
    inherited = kind.support is TransformedDistribution.support and kind.log_prob is TransformedDistribution.log_prob
    return isinstance(distribution, TransformedDistribution) and inherited


def peeled(distribution: Distribution) -> tuple[Distribution, ComposeTransform]:
    """The distribution inside any `Independent` and transforms, and the map from its values to the given one's."""
    transforms: list[Transform] = []
    while isinstance(distribution, Independent) or is_mapped(distribution):
        transforms[:0] = getattr(distribution, "transforms", [])
        distribution = distribution.base_dist
    return distribution, ComposeTransform(transforms)


def innermost(distribution: Distribution) -> Distribution:
    """The distribution inside any `Independent`, transforms and mixtures."""
    base, _ = peeled(distribution)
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
    return (lower.min(), upper.max()) if isinstance(peeled(distribution)[0], MixtureSameFamily) else (lower, upper)


def true_bounds(distribution: Distribution) -> tuple[Tensor, Tensor]:
    """The base's bounds carried through the transforms, where those are monotone in each entry."""
    base, transform = peeled(distribution)
    declared = declared_bounds(distribution)
    try:
        transform.sign  # noqa: B018  # only such transforms have one
    except NotImplementedError:
        return declared
    first, second = (transform(end) for end in declared_bounds(base))
    return torch.fmax(torch.minimum(first, second), declared[0]), torch.fmin(torch.maximum(first, second), declared[1])
