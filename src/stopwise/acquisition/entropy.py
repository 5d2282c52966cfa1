"""The expected information gain (Lindley, 1956): the mutual information between the reading and the parameters.

It is found by quadrature where the outcomes allow a product rule, and otherwise by nested Monte Carlo.
Results are in nats, [L, C]. Each comes with an error: the part of it that rests on an approximation which more points
would not show to be wrong.
"""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from stopwise._utils.randomness import lattice_points
from stopwise.acquisition.points import Points, sources
from stopwise.acquisition.predictive import JointReadings, Prospect, gaussian_outcomes, joint_count, product_rule
from stopwise.acquisition.quadrature import TINY, entropy_of
from stopwise.beliefs.base import weights_of
from stopwise.beliefs.mcmc import cholesky
from stopwise.model.model import Model

_MOST_GAUSSIANS = 24  # The most outcomes for which a Gaussian fit of the readings is worth its cost.
_NODES_FOR_A_PRODUCT = 64  # With fewer nodes, that fit is quicker and more accurate than a product rule.
_NEGLIGIBLE = 0.02  # Unresolved information below this many nats is ignored.
_CEILING_MARGIN = 1.2  # Groups cannot show a gain that comes within this many nats of their own entropy.
_LEAST_CEILING = 0.35  # Even a few groups can show this share of their entropy.
_WINDOW = 3  # The neighbours over which the spacing of sorted means is measured.
_KERNEL_SPACINGS = 1.5  # A kernel's least sd, in those spacings.
_LARGEST_LOG = 60.0  # A log ratio is capped here, so that its exponential stays finite.


def information(prospect: Prospect, points: Points, nodes: int) -> tuple[Tensor, Tensor]:
    """I(y; θ), and the error."""
    outcomes = prospect.outcomes()
    several = 1 < len(prospect.model.outcome_names) <= _MOST_GAUSSIANS
    gaussians = gaussian_outcomes(prospect, outcomes) if several else None
    rule = None if gaussians and nodes < _NODES_FOR_A_PRODUCT else product_rule(prospect, outcomes, points, nodes)

    def from_whole_readings() -> tuple[Tensor, Tensor]:
        if gaussians:
            return _with_gaussian_fit(*gaussians, points, nodes)
        return _nested(prospect, outcomes, points, nodes)

    if rule is None:
        return from_whole_readings()
    gain = entropy_of(rule.chances(points), -1) - sum(_mean(table.entropy, points) for table in rule.tables)
    error, unresolved = torch.zeros_like(gain), rule.unresolved(points.weights)
    if not unresolved:
        return gain, error
    gain = torch.minimum(gain + sum(unresolved), _ceiling(prospect.model, points))
    # Two sharp readings may lie along a curve, so their unresolved information does not add up.
    if len(unresolved) > 1 and (tied := torch.stack(unresolved).topk(2, 0).values[1] > _NEGLIGIBLE).any():
        joint = from_whole_readings()
        return joint[0].where(tied, gain), joint[1].where(tied, error)
    return gain, error


def _mean(values: Tensor, points: Points) -> Tensor:
    """The weighted mean of values [L, C, M] over the points."""
    return values.mean(-1) if points.even else (values * points.weights[:, None]).sum(-1)


def _ceiling(model: Model, points: Points) -> Tensor:
    """Discrete parameters hold no more information than the sum of their entropies, [L, 1]."""
    parts, weights = model.parameters.split(points.coordinates), points.weights
    if not all(parameter.discrete for parameter, _ in parts):
        return weights.new_full((1, 1), torch.inf)
    values, order = torch.cat([each.base_value(part).reshape(part.shape) for each, part in parts], 2).mT.sort(-1)
    kinds = torch.nn.functional.pad((values.diff() != 0).cumsum(-1), (1, 0))
    ordered = weights[:, None].expand_as(order).gather(-1, order)
    return entropy_of(torch.zeros_like(ordered).scatter_add_(-1, kinds, ordered), -1).sum(1, keepdim=True)


def _nested(
    prospect: Prospect, outcomes: Mapping[str, Distribution], points: Points, nodes: int
) -> tuple[Tensor, Tensor]:
    """Nested Monte Carlo: the mean KL divergence from the posterior after simulated readings.

    It is biased downwards where a reading singles out the point that it was simulated from.
    """
    readings = JointReadings(prospect, outcomes, points, nodes)
    after = weights_of(readings.log_ratios + points.weights.clamp(min=TINY).log()[:, None, None])
    gain = (readings.masses * (after * readings.log_ratios).sum(-1)).sum(-1)
    return gain, (readings.masses * after.square().sum(-1)).sum(-1) * (points.halves is not None)


def _with_gaussian_fit(mean: Tensor, sd: Tensor, points: Points, nodes: int) -> tuple[Tensor, Tensor]:
    """For Gaussian outcomes [L, C, n, M]: the gain if the readings were jointly Gaussian, less their negentropy.

    The fit is a control variate for the nested average, with little noise and no ceiling. Where the points are so
    sparse that a reading is explained by its own point alone, they cannot show the negentropy, and the fit is used.
    """
    weights, (outcomes, size) = points.weights, mean.shape[-2:]
    count = max(nodes // 2, joint_count(nodes, size) // 4)
    picks = sources(points, count, 1.0)[:, None, None]
    unit = sd.amax(-1, keepdim=True)
    mean, sd = (mean - (mean * weights[:, None, None]).sum(-1, keepdim=True)) / unit, (sd / unit).to(weights)
    exact, sd = mean.double(), sd.expand(mean.shape)
    noise_variance = (sd.square() * weights[:, None, None]).sum(-1)
    factor = cholesky((exact * weights[:, None, None]) @ exact.mT + torch.diag_embed(noise_variance), jitter=1e-14)
    log_volume, log_sd = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1), sd.log().sum(2)

    mean, noise = mean.to(weights), torch.special.ndtri(lattice_points(count, outcomes + 1)[:, 1:]).T.to(weights)
    readings = mean.take_along_dim(picks, -1) + sd.take_along_dim(picks, -1) * noise
    log_terms = (weights.clamp(min=TINY).log()[:, None] - log_sd)[:, :, None].repeat(1, 1, count, 1)
    for reading, centre, width in zip(readings.unbind(2), mean.unbind(2), sd.unbind(2), strict=True):
        distance = (reading[..., None] - centre[:, :, None]).div_(width[:, :, None])
        log_terms.addcmul_(distance, distance, value=-0.5)
    own = log_terms.take_along_dim(picks.mT, -1)
    total_over_own = weights_of(log_terms.sub_(own).clamp_(max=_LARGEST_LOG)).sum(-1)
    whitened = torch.linalg.solve_triangular(factor, readings.double(), upper=False)
    log_fit = -0.5 * whitened.square().sum(2).mean(-1) - log_volume
    # The share of a reading's own point is also the bias that it brings, unless the points are all that there are.
    own_share = total_over_own.reciprocal().mean(-1) * (points.halves is not None)
    negentropy = ((own[..., 0] + total_over_own.log()).mean(-1) - log_fit - own_share).clamp(min=0)
    gain = log_volume - _mean(log_sd, points) - (1 - own_share.square()) * negentropy
    return gain.to(weights), own_share.square().to(weights)


def information_of_interest(
    prospect: Prospect, points: Points, groups: int, plain: tuple[Prospect, Points] | None, nodes: int
) -> tuple[Tensor, Tensor]:
    """I(y; φ) for the parameters of interest φ, whatever the nuisance η, and the error.

    The points come in groups with one φ each, so it is the mutual information between the reading and the group.
    `plain` has ungrouped points, unless the groups hold every value of φ.
    """
    weights = points.weights.unflatten(1, (groups, -1))
    outcomes, nodes = prospect.outcomes(), max(nodes, 3 * groups // 2)
    outcomes = _smoothed(outcomes, prospect.shape, groups) if _has_continuous_nuisance(prospect.model) else outcomes
    rule = product_rule(prospect, outcomes, points, nodes)
    joint = (rule or JointReadings(prospect, outcomes, points, nodes).predictive()).by_group(weights)
    joint = joint / joint.sum((2, 3), keepdim=True)
    apart = joint.sum(2, keepdim=True) * joint.sum(3, keepdim=True)
    gain = (joint * (joint.clamp(min=TINY) / apart.clamp(min=TINY)).log()).sum((2, 3))

    shares = weights.sum(2)
    entropy = entropy_of(shares, 1)[:, None]
    ceiling = torch.maximum(entropy - _CEILING_MARGIN, _LEAST_CEILING * entropy)
    # The gain falls short if it nears that, or if a reading is sharper than its nodes.
    short = gain > ceiling
    for unresolved in rule.unresolved(points.weights) if rule and nodes >= _NODES_FOR_A_PRODUCT else ():
        short |= unresolved > _NEGLIGIBLE
    if plain is None or not short.any():
        return gain, torch.zeros_like(gain)
    # I(y; θ) - I(y; η | φ) has no ceiling, but needs a large gain to stand out from its errors.
    whole, error = information(*_only(*plain, short), nodes)
    prospect, points = _only(prospect, points, short)
    about_nuisance = information(*_each_group(prospect, points, groups), nodes)[0].view(-1, groups)
    difference = whole[:, 0] - (shares[short.nonzero()[:, 0]] * about_nuisance).sum(1)
    gain[short] = torch.maximum(gain[short], difference.to(gain))
    return gain, torch.zeros_like(gain).index_put_((short,), error[:, 0].to(gain))


def _only(prospect: Prospect, points: Points, wanted: Tensor) -> tuple[Prospect, Points]:
    """The `wanted` designs [L, C], each as an episode of its own."""
    subset = wanted.nonzero()[:, 0]
    theta = {name: value[subset] for name, value in prospect.theta.items()}
    prospect = replace(
        prospect, theta=theta, designs=prospect.designs[wanted][:, None], physical=prospect.physical[subset]
    )
    return prospect, points._replace(coordinates=points.coordinates[subset], weights=points.weights[subset])


def _has_continuous_nuisance(model: Model) -> bool:
    return not all(each.discrete for each in model.parameters.nuisance)


def _each_group(prospect: Prospect, points: Points, groups: int) -> tuple[Prospect, Points]:
    """The groups as episodes of their own."""

    def apart(values: Tensor) -> Tensor:
        return values.unflatten(1, (groups, -1)).flatten(0, 1)

    theta = {name: apart(value[:, 0, 0])[:, None, None] for name, value in prospect.theta.items()}
    designs, physical = (each.repeat_interleave(groups, 0) for each in (prospect.designs, prospect.physical))
    weights = apart(points.weights) + TINY
    halves = torch.arange(weights.shape[1]) % 2 == 0
    within = Points(apart(points.coordinates), weights / weights.sum(1, keepdim=True), halves=halves)
    return replace(prospect, theta=theta, designs=designs, physical=physical), within


def _smoothed(outcomes: Mapping[str, Distribution], shape: torch.Size, groups: int) -> Mapping[str, Distribution]:
    """A single Gaussian outcome, widened so that each group's few points give a smooth kernel density."""
    (name, outcome), *others = outcomes.items()
    if others or type(outcome) is not Normal:
        return outcomes
    mean, order = outcome.loc.expand(shape).unflatten(-1, (groups, -1)).sort(-1)
    sd = kernel_widths(mean, outcome.scale.expand(shape).unflatten(-1, (groups, -1)).gather(-1, order))
    return {name: Normal(outcome.loc, torch.empty_like(sd).scatter_(-1, order, sd).flatten(-2), validate_args=False)}


def kernel_widths(ordered: Tensor, sd: Tensor) -> Tensor:
    """Sds [..., M] widened to the spacing of their sorted means, so that M draws give a smooth density.

    The spacing is that on a mean's closer side: a gap between two clusters is real, and is not smoothed over.
    """
    window = min(_WINDOW, ordered.shape[-1] // 2)
    spacing = (ordered[..., window:] - ordered[..., :-window]) / window
    below, above = (torch.nn.functional.pad(spacing, ends, value=torch.inf) for ends in ((window, 0), (0, window)))
    return torch.maximum(sd, _KERNEL_SPACINGS * torch.minimum(below, above))
