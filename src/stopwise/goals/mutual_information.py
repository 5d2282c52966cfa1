"""I(y; θ) in nats, [B, C]: what a reading tells of which posterior draw is the truth."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Distribution, Independent, Normal

from stopwise.beliefs.base import weights_of
from stopwise.beliefs.moves import cholesky
from stopwise.goals.readings import Prospect
from stopwise.model.densities import HALF_LOG_TWO_PI, compact
from stopwise.model.quantiles import few_values
from stopwise.randomness import even_points, lattice_points

GAUSSIAN_ENTROPY = 0.5 + HALF_LOG_TWO_PI
_NARROWEST = 0.5  # the least sd, in nodes' spacings, that the midpoint rule resolves
_WINDOW = 3  # neighbours over which the spacing of sorted means is measured
_KERNEL_SPACINGS = 1.5
_MOST_GAUSSIANS = 24  # outcomes for which a Gaussian fit of the readings is worth its cost
_DRAWS_PER_READING = 3  # simulated readings are noisier than a quadrature's nodes, so many draws get more of them
_LEAST_LOG = -60.0


def mutual_information(prospect: Prospect, nodes: int, readings: int | None = None) -> Tensor:
    """`nodes` readings stand for the predictive distribution. `readings` sets their number for nested averages."""
    outcomes = prospect.outcomes()
    if (exact := enumerated(prospect, outcomes)) is not None:
        return exact
    gaussians = _gaussians(prospect, outcomes)
    if gaussians and len(prospect.model.outcome_names) == 1:
        mean, sd = (each[..., 0] for each in gaussians)
        return _one_gaussian(mean, compact(sd), nodes)
    count = min(max(nodes, prospect.shape[3] // _DRAWS_PER_READING), _DRAWS_PER_READING * nodes)
    if gaussians:
        return _several_gaussians(*gaussians, prospect.spread_draws(count // 2))
    typical = prospect.readings(prospect.spread_draws(readings or count))
    gain = typical.new_zeros(prospect.shape[:2], dtype=torch.float32)
    for part in typical.split(count, 2):  # so that more readings take no more memory
        share = part.shape[2] / typical.shape[2]
        gain += share * nested(prospect.log_likelihoods(outcomes, part))
    return gain


def enumerated(prospect: Prospect, outcomes: Mapping[str, Distribution]) -> Tensor | None:
    """The exact sum, for a single outcome with few values."""
    first, *others = outcomes.values()
    if not others and type(first) is Bernoulli:
        chance = first.probs.float().expand(prospect.shape)[:, :, 0]
        return _coin_entropy(chance.mean(-1)) - _coin_entropy(chance).mean(-1)
    if others or (values := few_values(first)) is None:
        return None
    log_chance = prospect.log_likelihoods(outcomes, values.to(prospect.designs)[:, None, None]).clamp(min=_LEAST_LOG)
    chance = weights_of(log_chance)
    average = chance.mean(-1)
    return ((chance * log_chance).mean(-1) - average * average.log()).sum(-1)


def _coin_entropy(chance: Tensor) -> Tensor:
    yes = chance.clamp(1e-7, 1 - 1e-7)
    no = 1 - yes
    return -yes.log().mul_(yes).addcmul_(no, no.log())


def nested(log_likelihoods: Tensor) -> Tensor:
    """The mean KL from equal weights to those after each typical reading. It cannot exceed ln M."""
    log_weights = log_likelihoods.log_softmax(-1).clamp_(min=_LEAST_LOG)
    return (weights_of(log_weights) * log_weights).sum(-1).mean(-1) + math.log(log_weights.shape[-1])


def _gaussians(prospect: Prospect, outcomes: Mapping[str, Distribution]) -> tuple[Tensor, Tensor] | None:
    """The means and sds [B, C, 1, M, n], if the outcomes are a few independent Gaussians."""
    means, sds = [], []
    for outcome in outcomes.values():
        base = outcome.base_dist if type(outcome) is Independent else outcome
        if type(base) is not Normal:
            return None
        means.append(base.loc.expand(prospect.shape + outcome.event_shape).reshape(*prospect.shape, -1))
        sds.append(base.scale.expand(prospect.shape + outcome.event_shape).reshape(*prospect.shape, -1))
    if len(prospect.model.outcome_names) > _MOST_GAUSSIANS:
        return None
    return (means[0], sds[0]) if len(means) == 1 else (torch.cat(means, -1), torch.cat(sds, -1))


def by_midpoints(mean: Tensor, sd: Tensor, nodes: int) -> tuple[Tensor, Tensor]:
    """H(y) - H(y | θ) for Gaussians [B, C, 1, M], with H(y) by the midpoint rule; and where that resolves them all.

    Components narrower than the nodes' spacing are widened to it, which overstates the gain if they form clusters.
    """
    low = (mean - 4 * sd).amin(-1, keepdim=True)
    spacing = ((mean + 4 * sd).amax(-1, keepdim=True) - low) / nodes
    position, width = ((mean - low) / spacing).float() - nodes / 2, (sd / spacing).float()
    sharpness = (2 * math.log(2)) ** -0.5 / width.clamp(min=_NARROWEST)
    steepness = sharpness.square()
    slope = steepness * position
    # A component's log density is a quadratic in the node, so one matrix product gives them all.
    terms = torch.stack([torch.addcmul(sharpness.log2(), slope, position, value=-1), slope, steepness.expand_as(slope)])
    midpoints = torch.arange(0.5, nodes, device=mean.device).to(terms) - nodes / 2
    powers = torch.stack([torch.ones_like(midpoints), 2 * midpoints, -midpoints.square()], 1)
    densities = (powers @ terms.view(3, -1)).clamp_(min=-40).exp2_()
    mass = densities.view(nodes, *slope.shape[:-2], -1).sum(-1).movedim(0, -1)
    mass /= mass.sum(-1, keepdim=True)
    gain = -(mass * mass.log()).sum(-1) - width.log().mean((-2, -1)) - GAUSSIAN_ENTROPY
    return gain, width.amin((-2, -1)) >= _NARROWEST


def _one_gaussian(mean: Tensor, sd: Tensor, nodes: int) -> Tensor:
    gain, resolved = by_midpoints(mean, sd, nodes)
    if not resolved.all():
        gain[~resolved] = _by_quantiles(mean[~resolved][:, 0], sd.expand_as(mean)[~resolved][:, 0], nodes)
    return gain


def kernel_widths(ordered: Tensor, sd: Tensor) -> Tensor:
    """Sds [..., M] widened to the spacing of their sorted means, so that M draws give a smooth density.

    The spacing is that on a mean's closer side: a gap between two clusters is real, and is not smoothed over.
    """
    window = min(_WINDOW, ordered.shape[-1] // 2)
    spacing = (ordered[..., window:] - ordered[..., :-window]) / window
    below, above = (torch.nn.functional.pad(spacing, ends, value=math.inf) for ends in ((window, 0), (0, window)))
    return torch.maximum(sd, _KERNEL_SPACINGS * torch.minimum(below, above))


def _by_quantiles(mean: Tensor, sd: Tensor, nodes: int) -> Tensor:
    """H(y) - H(y | θ) for sharp Gaussians [R, M], with H(y) from nodes that follow the mixture's own quantiles."""
    mean, order = (mean - mean.median(1, keepdim=True).values).sort(1)
    sd = sd.gather(1, order)
    unit = sd.amax(1, keepdim=True)
    mean, sd, count = (mean / unit).float(), (sd / unit).float(), mean.shape[1]
    width = kernel_widths(mean, sd)
    noise = torch.special.ndtri(lattice_points(count, 1)[:, 0]).to(mean)
    readings = (mean + width * noise).sort(1).values
    typical = readings[:, (even_points(min(nodes, count), 1)[:, 0] * count).long(), None]
    distance = (typical - mean[:, None]).div_(width[:, None])
    log_kernels = torch.addcmul(-width.log()[:, None], distance, distance, value=-0.5, out=distance)
    log_density = weights_of(log_kernels).mean(-1).log() - HALF_LOG_TWO_PI
    return -log_density.mean(1) - sd.log().mean(1) - GAUSSIAN_ENTROPY


def _several_gaussians(mean: Tensor, sd: Tensor, picks: Tensor) -> Tensor:
    """The gain if the readings were jointly Gaussian, less their negentropy, from a reading for each of the `picks`.

    That has little noise and no ceiling. Where the draws are so sparse that a reading is explained by its own draw
    alone, they cannot show the negentropy, and the Gaussian figure stands.
    """
    mean, sd = mean[:, :, 0].mT.contiguous(), compact(sd[:, :, 0].mT)  # [B, C, n, M]
    unit = sd.amax(-1, keepdim=True)
    mean, sd, (outcomes, draws) = (mean - mean.mean(-1, keepdim=True)) / unit, (sd / unit).float(), mean.shape[-2:]
    exact = mean.double()
    covariance = exact @ exact.mT / draws + torch.diag_embed(sd.square().mean(-1).expand(mean.shape[:-1]))
    factor, log_sd = cholesky(covariance, jitter=1e-14), sd.log().expand(-1, -1, outcomes, -1).sum(2, keepdim=True)
    log_volume = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)

    mean, sd = mean.float(), sd.expand(mean.shape)
    noise = torch.special.ndtri(lattice_points(len(picks), outcomes + 1)[:, 1:]).T.to(mean)
    readings = mean[..., picks] + sd[..., picks] * noise
    log_likelihoods = (-log_sd).expand(*mean.shape[:2], len(picks), draws).clone()
    for reading, centre, width in zip(readings.unbind(2), mean.unbind(2), sd.unbind(2), strict=True):
        distance = (reading[..., None] - centre[:, :, None]).div_(width[:, :, None])
        log_likelihoods.addcmul_(distance, distance, value=-0.5)
    own = log_likelihoods[:, :, torch.arange(len(picks)), picks]
    total_over_own = weights_of(log_likelihoods.sub_(own[..., None]).clamp_(max=-_LEAST_LOG)).sum(-1)
    whitened = torch.linalg.solve_triangular(factor, readings.double(), upper=False)
    log_fit = -0.5 * whitened.square().sum(2).mean(-1) - log_volume
    own_share = total_over_own.reciprocal().mean(-1)  # which is also the bias that a reading's own draw brings
    negentropy = (own + (total_over_own / draws).log()).mean(-1) - log_fit - own_share
    return (log_volume - log_sd.mean((2, 3)) - (1 - own_share.square()) * negentropy.clamp(min=0)).float()
