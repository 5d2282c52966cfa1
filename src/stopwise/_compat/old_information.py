"""The old estimates of the information gain. See `old_gain.py`."""

import math
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Distribution, Independent, Normal

from stopwise._compat.old_gain import OldGain
from stopwise.acquisition.accuracy import LEAST_GAIN, Accuracy
from stopwise.acquisition.entropy import kernel_widths
from stopwise.acquisition.points import nuisance_groups
from stopwise.acquisition.prospect import Prospect
from stopwise.acquisition.quadrature import GAUSSIAN_ENTROPY
from stopwise.beliefs.base import Posteriors, weights_of
from stopwise.beliefs.moves import cholesky
from stopwise.beliefs.nuisance import conditional_gaussian
from stopwise.model.densities import HALF_LOG_TWO_PI, compact
from stopwise.model.history import History
from stopwise.model.quantiles import few_values
from stopwise.randomness import even_points, lattice_points

_NARROWEST = 0.5  # the least sd, in nodes' spacings, that the midpoint rule resolves
_MOST_GAUSSIANS = 24  # outcomes for which a Gaussian fit of the readings is worth its cost
_DRAWS_PER_READING = 3  # simulated readings are noisier than a quadrature's nodes, so many draws get more of them
_LEAST_LOG = -60.0
_READINGS_PER_NODE = 8
_CEILING_MARGIN = 1.2  # nats. G groups cannot show a gain that comes closer than this to their own entropy
_GROUPS = 3  # of format 1's estimate


class InformationGain(OldGain):
    """Format 2's I(y; φ) in nats, where φ are the parameters of interest."""

    def __init__(self, posteriors: Posteriors, history: History, rows: Tensor, accuracy: Accuracy) -> None:
        super().__init__(posteriors, history, rows)
        self.nodes = 2 if self.model.one_yes_no else accuracy.nodes
        self.groups = None
        if self.model.parameters.has_nuisance:
            self.groups, plain = nuisance_groups(posteriors, history, rows, accuracy)
            self.draws = plain.coordinates
        else:
            self.draws = posteriors.draw_sharply(accuracy.draws, history, rows, accuracy.afresh)

    def gains(self, designs: Tensor, lanes: Tensor) -> Tensor:
        draws = self.draws if self.groups is None else self.groups.points.coordinates
        return self.in_blocks(draws, designs, lanes, self.nodes, self._estimate).clamp_(min=LEAST_GAIN)

    def _estimate(self, prospect: Prospect, lanes: Tensor) -> Tensor:
        if self.groups is None:
            return mutual_information(prospect, self.nodes)
        points, count, complete = self.groups
        joint = None if complete else replace(prospect, theta=self.model.values(self.draws[lanes, None, None]))
        return gain_about_interest(prospect, points.weights[lanes].unflatten(1, (count, -1)).sum(2), joint, self.nodes)


class FirstEstimate(OldGain):
    """Format 1's I(y; θ) - I(y; η | φ), with the draws of η shifted along the posterior's regression on φ."""

    def __init__(self, posteriors: Posteriors, history: History, rows: Tensor, accuracy: Accuracy) -> None:
        super().__init__(posteriors, history, rows)
        self.draws, self.nodes = posteriors.draw(accuracy.draws, rows), accuracy.nodes
        self.shifted: list[Tensor] = []
        if self.model.parameters.has_nuisance:
            wanted, count = self.model.parameters.interest_size, accuracy.draws
            slope, _ = conditional_gaussian(posteriors.covariance[rows], wanted)
            interest, nuisance = self.draws[..., :wanted], self.draws[..., wanted:]
            for index in range(count // (2 * _GROUPS), count, -(-count // _GROUPS)):
                fixed = interest[:, index, None].expand_as(interest)
                self.shifted.append(torch.cat([fixed, nuisance + (fixed - interest) @ slope.mT], -1))

    def gains(self, designs: Tensor, lanes: Tensor) -> Tensor:
        gain, *about_nuisance = (
            self.in_blocks(draws, designs, lanes, self.nodes, self._estimate) for draws in [self.draws, *self.shifted]
        )
        return (gain - sum(about_nuisance) / _GROUPS).clamp_(min=LEAST_GAIN)

    def _estimate(self, prospect: Prospect, lanes: Tensor) -> Tensor:
        outcomes, shape = prospect.outcomes(), prospect.shape
        first, *others = outcomes.values()
        if not others and type(first) is Normal:
            return by_midpoints(first.loc.expand(shape), compact(first.scale.expand(shape)), self.nodes)[0]
        if (exact := enumerated(prospect, outcomes)) is not None:
            return exact
        stride = max(1, shape[3] // self.nodes)
        picks = torch.arange(stride // 2, shape[3], stride)
        levels = even_points(len(picks), len(self.model.outcome_names) + 1)[:, 1:]
        return nested(prospect.log_likelihoods(outcomes, prospect.readings(picks, levels)))


def mutual_information(prospect: Prospect, nodes: int) -> Tensor:
    """`nodes` readings stand for the predictive distribution."""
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
    return nested(prospect.log_likelihoods(outcomes, prospect.readings(prospect.spread_draws(count))))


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


def gain_about_interest(prospect: Prospect, weights: Tensor, joint: Prospect | None, nodes: int) -> Tensor:
    """[B, C], for a prospect whose draws are the groups' in turn. `joint` has plain draws, unless they are complete."""
    weights = weights[:, None, None].float()
    chances = _chances(prospect, weights.shape[-1], nodes)
    overall = (weights * chances).sum(-1, keepdim=True)
    gain = (weights * chances * (chances / overall).log()).sum((-2, -1))
    ceiling = torch.special.entr(weights).sum((-2, -1)) - _CEILING_MARGIN
    if joint is not None and (gain > ceiling).any():
        gain = torch.maximum(gain, _by_difference(prospect, weights[:, 0], joint, nodes)).where(gain > ceiling, gain)
    return gain


def _chances(prospect: Prospect, groups: int, nodes: int) -> Tensor:
    """Each group's probabilities of K readings that stand for them all, [B, C, K, G]."""
    outcomes = prospect.outcomes()
    first, *others = outcomes.values()
    values = None if others else few_values(first)
    if values is not None:
        log_likelihoods = prospect.log_likelihoods(outcomes, values.to(prospect.designs)[:, None, None])
        return weights_of(log_likelihoods).unflatten(-1, (groups, -1)).mean(-1).clamp_(min=1e-20)
    nodes = max(nodes, 3 * groups // 2)
    if not others and type(first) is Normal:
        log_likelihoods = _smoothed(first, prospect.shape, groups, nodes)
    else:
        scalar = len(prospect.model.outcome_names) == 1
        readings = prospect.readings(prospect.spread_draws(nodes * (_READINGS_PER_NODE if scalar else 2)))
        readings = _quantiles(readings, nodes, 2) if scalar else readings
        log_likelihoods = prospect.log_likelihoods(outcomes, readings)
    likelihoods = weights_of(log_likelihoods - log_likelihoods.amax(-1, keepdim=True))
    likelihoods = likelihoods.unflatten(-1, (groups, -1)).sum(-1)
    chances = (likelihoods / likelihoods.sum(-1, keepdim=True)).clamp_(min=1e-20)  # the readings come from all groups
    return chances / chances.sum(-2, keepdim=True)


def _quantiles(values: Tensor, count: int, dim: int) -> Tensor:
    index = (even_points(min(count, values.shape[dim]), 1)[:, 0] * values.shape[dim]).long()
    return values.sort(dim).values.index_select(dim, index.to(values.device))


def _smoothed(outcome: Normal, shape: torch.Size, groups: int, nodes: int) -> Tensor:
    """Log likelihoods [B, C, K, G M] of typical readings, widened so that each group's few draws leave no gaps."""
    mean, sd = outcome.loc.expand(shape), outcome.scale.expand(shape)
    unit = sd.amax(-1, keepdim=True)
    mean, order = ((mean - mean[..., :1]) / unit).float().unflatten(-1, (groups, -1)).sort(-1)
    sd = (sd / unit).float().unflatten(-1, (groups, -1)).gather(-1, order)
    mean, width = mean.flatten(-2), kernel_widths(mean, sd).flatten(-2)
    noise = torch.special.ndtri(lattice_points(shape[3], 1)[:, 0]).to(mean)
    distance = (_quantiles(mean + width * noise, nodes, -1).mT - mean).div_(width)
    return torch.addcmul(-width.log(), distance, distance, value=-0.5, out=distance)


def _by_difference(prospect: Prospect, weights: Tensor, joint: Prospect, nodes: int) -> Tensor:
    """I(y; θ) - I(y; η | φ), which has no ceiling but needs a large gain to stand out from its errors."""
    groups = weights.shape[-1]
    each_group = replace(
        prospect,
        theta={
            name: value[:, 0, 0].unflatten(1, (groups, -1)).flatten(0, 1)[:, None, None]
            for name, value in prospect.theta.items()
        },
        designs=prospect.designs.repeat_interleave(groups, 0),
        physical=prospect.physical.repeat_interleave(groups, 0),
    )
    about_nuisance = mutual_information(each_group, nodes).unflatten(0, (-1, groups)).mT
    return mutual_information(joint, nodes) - (weights * about_nuisance).sum(-1)
