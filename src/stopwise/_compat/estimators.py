"""The estimators of an experiment's gain that the critics of policy formats 1 and 2 were trained on.

Such a critic has learned to correct its estimator's errors, so it is right only together with that estimator. Nothing
else uses this code, and its results must not change. That is also why it keeps its own copies of the goals' constants.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Distribution, Independent, Normal

from stopwise._utils.randomness import even_points, generator, lattice_points
from stopwise.acquisition.entropy import kernel_widths
from stopwise.acquisition.gain import Estimate, Estimator, ExpectedGain, Gain
from stopwise.acquisition.points import nuisance_groups
from stopwise.acquisition.predictive import Prospect
from stopwise.acquisition.presets import LEAST_GAIN, Accuracy
from stopwise.acquisition.quadrature import GAUSSIAN_ENTROPY
from stopwise.beliefs.base import BeliefState, blocks, weights_of
from stopwise.beliefs.mcmc import cholesky
from stopwise.beliefs.nuisance import conditional_gaussian
from stopwise.goals.base import TerminalValue
from stopwise.goals.decision import DecisionValue
from stopwise.goals.estimands import Estimands
from stopwise.goals.precision import Precision, PrecisionValue
from stopwise.goals.variance import VarianceValue
from stopwise.model.history import History
from stopwise.model.outcomes.densities import HALF_LOG_TWO_PI, IMPOSSIBLE, compact
from stopwise.model.outcomes.quantiles import few_values

_BLOCK_NUMBERS = 2**19

# For the information gain.
_NARROWEST = 0.5  # The midpoint rule resolves no smaller sd, in spacings of its nodes.
_MOST_GAUSSIANS = 24  # With more outcomes, a Gaussian fit of the readings is not worth its cost.
_DRAWS_PER_READING = 3  # Simulated readings are noisier than a quadrature's nodes, so more draws get more readings.
_LEAST_LOG = -60.0
_READINGS_PER_NODE = 8
_CEILING_MARGIN = 1.2  # Groups cannot show a gain that comes within this many nats of their own entropy.
_GROUPS = 3  # Format 1 conditions on this many values of the parameters of interest.

# For the other goals.
_MORE_DRAWS = 4  # Means take this many times the draws: they must be accurate, where an entropy need only be smooth.
_MOST_DRAWS = 4096
_POOL_PER_NODE = 6  # The nodes are quantiles of a pool with this many simulated readings for each.
_REACH = 2.5  # The nodes span this many of the pool's sds on each side.
_WIDER_NOISE = 1.5  # The pool's noise is widened, so that the nodes reach the rare readings that change a decision.
_MORE_VECTORS = 2  # A reading of several numbers takes this many times the nodes.
_TINY = 1e-20
_STRETCHES = 2.0, 5.0  # Hints give the gain with the moves multiplied by these, as if the experiment were repeated.
_TEMPERATURE = 0.3  # Of the smoothed gain, in sds of the first runner-up's shortfall.
_TIE_BREAK = 1e-3  # This share of the smoothed gain ranks the designs where none can change the decision.
_SMALL = 0.01  # Below this share of the value scale, hints no longer tell gains apart.
_FEWEST_ATOMS = 4.0  # A variance needs this effective sample size.
_CHEAPEST = 0.01  # A free experiment counts for this share of a typical cost.
_LEAST_DISTANCE = 0.02  # In log variance.
_LEAST_PROGRESS = 1e-6


class _OldGain:
    """The gain of designs in some episodes, `rows` [R], which may be asked about many times."""

    def __init__(self, posteriors: BeliefState, history: History, rows: Tensor) -> None:
        self.model, self.stage, self.physical = posteriors.model, history.stage, history.physical[rows, -1]

    def __call__(self, designs: Tensor, subset: Tensor, cost: Tensor) -> Estimate:
        gain, hints = self.with_hints(designs, subset, cost)
        return Estimate(gain, torch.zeros_like(gain), hints)

    def gains(self, designs: Tensor, subset: Tensor) -> Tensor:
        """The gains [L, C] of designs [L, C, d], where `subset` [L] says which of the R episodes each row is for."""
        raise NotImplementedError

    def with_hints(self, designs: Tensor, subset: Tensor, cost: Tensor) -> tuple[Tensor, Tensor]:
        """The gains of designs at their costs [L, C], and whatever else a critic should know of each, [L, C, H]."""
        return self.gains(designs, subset), cost.new_zeros(*cost.shape, 0)

    def in_blocks(
        self, draws: Tensor, designs: Tensor, subset: Tensor, nodes: int, estimate: Callable[[Prospect, Tensor], Tensor]
    ) -> Tensor:
        """Apply `estimate` to a few episodes and designs at a time, so that its work stays in the cache."""
        width, rows = draws.shape[1] * nodes, []
        for block in blocks(len(designs), designs.shape[1] * width, _BLOCK_NUMBERS):
            some = subset[block]
            theta, physical = self.model.values(draws[some, None, None]), self.physical[some, None, None, None]
            parts = [
                estimate(Prospect(self.model, theta, designs[block, columns, None, None], physical, self.stage), some)
                for columns in blocks(designs.shape[1], width, _BLOCK_NUMBERS)
            ]
            rows.append(torch.cat(parts, 1))
        return torch.cat(rows).float()


def _spread_draws(prospect: Prospect, count: int) -> Tensor:
    """The indices of `count` of the draws, or of all: one from each of as many equal runs."""
    draws = prospect.shape[3]
    count = min(count, draws)
    return ((torch.arange(count) + lattice_points(count, 1)[:, 0]) * draws / count).long()


# The information gain.


class _InformationGain(_OldGain):
    """Format 2's I(y; φ) in nats, where φ are the parameters of interest."""

    def __init__(self, posteriors: BeliefState, history: History, rows: Tensor, accuracy: Accuracy) -> None:
        super().__init__(posteriors, history, rows)
        self.nodes = 2 if self.model.one_yes_no else accuracy.nodes
        self.groups = None
        if self.model.parameters.has_nuisance:
            self.groups, plain = nuisance_groups(posteriors, history, rows, accuracy)
            self.draws = plain.coordinates
        else:
            self.draws = posteriors.draw_corrected(accuracy.draws, history, rows, accuracy.afresh)

    def gains(self, designs: Tensor, subset: Tensor) -> Tensor:
        draws = self.draws if self.groups is None else self.groups.points.coordinates
        return self.in_blocks(draws, designs, subset, self.nodes, self._estimate).clamp_(min=LEAST_GAIN)

    def _estimate(self, prospect: Prospect, subset: Tensor) -> Tensor:
        if self.groups is None:
            return _mutual_information(prospect, self.nodes)
        points, count, complete = self.groups
        joint = None if complete else replace(prospect, theta=self.model.values(self.draws[subset, None, None]))
        return _gain_about_interest(
            prospect, points.weights[subset].unflatten(1, (count, -1)).sum(2), joint, self.nodes
        )


class _FirstInformationGain(_OldGain):
    """Format 1's I(y; θ) - I(y; η | φ), with the draws of η shifted along the posterior's regression on φ."""

    def __init__(self, posteriors: BeliefState, history: History, rows: Tensor, accuracy: Accuracy) -> None:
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

    def gains(self, designs: Tensor, subset: Tensor) -> Tensor:
        gain, *about_nuisance = (
            self.in_blocks(draws, designs, subset, self.nodes, self._estimate) for draws in [self.draws, *self.shifted]
        )
        return (gain - sum(about_nuisance) / _GROUPS).clamp_(min=LEAST_GAIN)

    def _estimate(self, prospect: Prospect, subset: Tensor) -> Tensor:
        outcomes, shape = prospect.outcomes(), prospect.shape
        first, *others = outcomes.values()
        if not others and type(first) is Normal:
            return _by_midpoints(first.loc.expand(shape), compact(first.scale.expand(shape)), self.nodes)[0]
        if (exact := _enumerated(prospect, outcomes)) is not None:
            return exact
        stride = max(1, shape[3] // self.nodes)
        picks = torch.arange(stride // 2, shape[3], stride)
        levels = even_points(len(picks), len(self.model.outcome_names) + 1)[:, 1:]
        return _nested(prospect.log_likelihoods(outcomes, prospect.readings(picks, levels)))


def _mutual_information(prospect: Prospect, nodes: int) -> Tensor:
    """Return I(y; θ), with `nodes` readings standing for the predictive distribution."""
    outcomes = prospect.outcomes()
    if (exact := _enumerated(prospect, outcomes)) is not None:
        return exact
    gaussians = _gaussians(prospect, outcomes)
    if gaussians and len(prospect.model.outcome_names) == 1:
        mean, sd = (each[..., 0] for each in gaussians)
        return _one_gaussian(mean, compact(sd), nodes)
    count = min(max(nodes, prospect.shape[3] // _DRAWS_PER_READING), _DRAWS_PER_READING * nodes)
    if gaussians:
        return _several_gaussians(*gaussians, _spread_draws(prospect, count // 2))
    return _nested(prospect.log_likelihoods(outcomes, prospect.readings(_spread_draws(prospect, count))))


def _enumerated(prospect: Prospect, outcomes: Mapping[str, Distribution]) -> Tensor | None:
    """The exact sum, for a single outcome with few values."""
    first, *others = outcomes.values()
    if not others and type(first) is Bernoulli:
        chance = first.probs.float().expand(prospect.shape)[:, :, 0]
        return _bernoulli_entropy(chance.mean(-1)) - _bernoulli_entropy(chance).mean(-1)
    if others or (values := few_values(first)) is None:
        return None
    log_chance = prospect.log_likelihoods(outcomes, values.to(prospect.designs)[:, None, None]).clamp(min=_LEAST_LOG)
    chance = weights_of(log_chance)
    average = chance.mean(-1)
    return ((chance * log_chance).mean(-1) - average * average.log()).sum(-1)


def _bernoulli_entropy(chance: Tensor) -> Tensor:
    yes = chance.clamp(1e-7, 1 - 1e-7)
    no = 1 - yes
    return -yes.log().mul_(yes).addcmul_(no, no.log())


def _nested(log_likelihoods: Tensor) -> Tensor:
    """Nested Monte Carlo: the mean KL from equal weights to those after each reading. It cannot exceed ln M."""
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


def _by_midpoints(mean: Tensor, sd: Tensor, nodes: int) -> tuple[Tensor, Tensor]:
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
    gain, resolved = _by_midpoints(mean, sd, nodes)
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


def _gain_about_interest(prospect: Prospect, weights: Tensor, joint: Prospect | None, nodes: int) -> Tensor:
    """Return I(y; φ) [B, C] from groups of draws with equal φ. `joint` has plain draws, unless those are complete."""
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
        readings = prospect.readings(_spread_draws(prospect, nodes * (_READINGS_PER_NODE if scalar else 2)))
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
    about_nuisance = _mutual_information(each_group, nodes).unflatten(0, (-1, groups)).mT
    return _mutual_information(joint, nodes) - (weights * about_nuisance).sum(-1)


# The gains under the other goals, with the hints that critics read.


class _Channel(NamedTuple):
    """K readings under M weighted points (atoms), for C designs in each of L episodes: [L, C, K, M] each."""

    chances: Tensor  # Of the bin around each reading. They add up to 1 for every atom.
    log_likelihoods: Tensor | None  # Of each exact reading, or None if the outcome has only these K values.


class _Preposterior(_OldGain):
    """A gain that follows from posterior means of some functions, which `tabulator` gives."""

    def __init__(
        self,
        posteriors: BeliefState,
        history: History,
        rows: Tensor,
        accuracy: Accuracy,
        tabulator: Callable[[Tensor], Tensor],
    ) -> None:
        super().__init__(posteriors, history, rows)
        self.nodes = 2 if self.model.one_yes_no else accuracy.nodes
        count = min(_MORE_DRAWS * accuracy.draws, _MOST_DRAWS)
        self.atoms = atoms = posteriors.atoms(count, history, rows, accuracy.afresh)
        distinct = atoms.coordinates[:1] if atoms.exact else atoms.coordinates
        values = tabulator(distinct).to(atoms.weights)
        self.deviations = values - (values * atoms.weights[:, None]).sum(-1, keepdim=True)  # [R, F, M]
        self._posteriors, self._rows = posteriors, rows
        self._sources: Tensor | None = None

    def estimate(self, channel: _Channel, subset: Tensor) -> Tensor:
        """Return the subclass's figures for each design, [L, C, ...]."""
        raise NotImplementedError

    def estimates(self, designs: Tensor, subset: Tensor) -> Tensor:
        def estimate(prospect: Prospect, some: Tensor) -> Tensor:
            return self.estimate(self._channel(prospect, some), some)

        return self.in_blocks(self.atoms.coordinates, designs, subset, self.nodes, estimate)

    def _channel(self, prospect: Prospect, subset: Tensor) -> _Channel:
        outcomes = prospect.outcomes()
        first, *others = outcomes.values()
        if not others and (values := few_values(first)) is not None:
            log_chances = prospect.log_likelihoods(outcomes, values.to(prospect.designs)[:, None, None])
            return _Channel(weights_of(log_chances).to(self.deviations), None)
        if len(self.model.outcome_names) == 1:
            readings, log_widths = self._scalar_nodes(prospect, subset)
            log_likelihoods = _with_nearest_node(prospect.log_likelihoods(outcomes, readings), prospect, readings)
        else:
            source = self._source(prospect, subset)
            readings = source.readings(_spread_draws(source, _MORE_VECTORS * self.nodes))
            log_likelihoods = prospect.log_likelihoods(outcomes, readings)
            log_weights = self.atoms.weights[subset, None, None].clamp(min=_TINY).log()
            log_widths = -(log_likelihoods + log_weights).logsumexp(-1, keepdim=True)  # each stands for 1 / its density
        log_chances = log_likelihoods + log_widths
        chances = weights_of(log_chances.sub_(log_chances.amax(2, keepdim=True)))
        chances = chances.div_(chances.sum(2, keepdim=True)).to(self.deviations)
        return _Channel(chances, log_likelihoods.to(self.deviations))

    def _source(self, prospect: Prospect, subset: Tensor) -> Prospect:
        """The same experiments under equally likely draws, from which readings are simulated."""
        if self._sources is None:
            self._sources = self._posteriors.draw(_POOL_PER_NODE * self.nodes, self._rows)
        theta = self.model.values(self._sources[subset, None, None])
        return Prospect(self.model, theta, prospect.designs, prospect.physical, self.stage)

    def _scalar_nodes(self, prospect: Prospect, subset: Tensor) -> tuple[Tensor, Tensor]:
        """Return increasing readings [L, C, K, 1, 1], and the log of the width that each stands for, [L, C, K, 1]."""
        count = _POOL_PER_NODE * self.nodes
        noise = _WIDER_NOISE * torch.special.ndtri(lattice_points(count, 2)[:, 1:])
        pool = self._source(prospect, subset).readings(torch.arange(count), torch.special.ndtr(noise))
        ranks = (torch.special.ndtr(torch.linspace(-_REACH, _REACH, self.nodes)) * count).long()
        nodes = pool[..., 0].sort(2).values[:, :, ranks]
        gaps = nodes.diff(dim=2)
        widths = torch.cat([gaps[:, :, :1], gaps], 2) + torch.cat([gaps, gaps[:, :, -1:]], 2)
        shares = (widths / widths.amax(2, keepdim=True)).nan_to_num(1).clamp(min=_TINY)
        return nodes[..., None], shares.log().float()


def _with_nearest_node(log_likelihoods: Tensor, prospect: Prospect, nodes: Tensor) -> Tensor:
    """Assign an atom whose bounded noise reaches no node to the nearest node."""
    lost = log_likelihoods.amax(2, keepdim=True) == IMPOSSIBLE
    if not lost.any():
        return log_likelihoods
    atoms = torch.arange(prospect.shape[3])
    medians = prospect.readings(atoms, torch.full((len(atoms), 1), 0.5))[..., 0].transpose(2, 3)
    distance = (nodes[..., 0] - medians).abs()
    nearest = distance == distance.amin(2, keepdim=True)
    return log_likelihoods.masked_fill(lost & ~nearest, -math.inf)


class _DecisionGain(_Preposterior):
    """The atoms give only the moves of the means [R, A]. The means themselves come from the whole belief."""

    def __init__(
        self,
        posteriors: BeliefState,
        history: History,
        rows: Tensor,
        accuracy: Accuracy,
        terminal: DecisionValue,
    ) -> None:
        super().__init__(posteriors, history, rows, accuracy, terminal.objective.tabulate)
        means = terminal.means[rows]
        best, self.leader = means.max(1)
        self.shortfalls, self.value_scale = means - best[:, None], terminal.value_scale[rows]
        self.runners_up, self.runner_up_sds = terminal.runners_up[rows], terminal.runner_up_sds[rows]
        weights = self.atoms.weights[:, None]
        if not self.atoms.exact:
            first = torch.randperm(weights.shape[2], generator=generator("halves")).to(weights.device) % 2
            weights = weights * torch.stack([first, 1 - first])
        deviations = self.deviations[:, None].expand(-1, weights.shape[1], -1, -1)
        # A half's own mean is taken off, or an experiment that tells nothing would seem to move it.
        centres = (weights[:, :, None] * deviations).sum(-1, keepdim=True) / weights.sum(-1)[..., None, None]
        columns = torch.cat([torch.ones_like(deviations[:, :, :1]), deviations - centres], 2) * weights[:, :, None]
        self.columns, self.halves = columns.flatten(1, 2).mT, weights.shape[1]

    def gains(self, designs: Tensor, subset: Tensor) -> Tensor:
        return self.estimates(designs, subset)[..., 0]

    def with_hints(self, designs: Tensor, subset: Tensor, cost: Tensor) -> tuple[Tensor, Tensor]:
        found = self.estimates(designs, subset)
        return found[..., 0], torch.cat([found[..., 1:], self._relative(-cost, subset)[..., None]], -1)

    def _relative(self, gain: Tensor, subset: Tensor) -> Tensor:
        return (gain / (_SMALL * self.value_scale[subset, None])).asinh()

    def estimate(self, channel: _Channel, subset: Tensor) -> Tensor:
        """The gain, and then the hints."""
        sums = channel.chances.flatten(1, 2) @ self.columns[subset]
        sums = sums.view(*channel.chances.shape[:3], self.halves, -1)
        shortfalls = self.shortfalls[subset, None, None]
        # Cross-fitting: one half of the draws picks the action and the other values it, which avoids an upward bias.
        payoffs = sums[..., 1:] + sums[..., :1] * shortfalls[..., None, :]
        gain = payoffs.gather(-1, payoffs.argmax(-1, keepdim=True).flip(-2)).sum((2, 3, 4)).clamp(min=0)

        chance, moves = sums.sum(3).split([1, sums.shape[-1] - 1], -1)
        moves = moves / chance.clamp(min=_TINY)

        def expected(values: Tensor) -> Tensor:
            return (chance * values).sum(2)

        stretched = [expected((shortfalls + each * moves).amax(-1, keepdim=True))[..., 0] for each in _STRETCHES]
        temperature = _TEMPERATURE * self.runner_up_sds[subset, :1, None, None]
        after, before = (((shortfalls + each) / temperature).logsumexp(-1, keepdim=True) for each in (moves, 0))
        smoothed = expected(temperature * (after - before))[..., 0].clamp(min=0)

        leader = moves.take_along_dim(self.leader[subset, None, None, None], -1)
        against = moves.take_along_dim(self.runners_up[subset, None, None], -1) - leader
        sd = self.runner_up_sds[subset, None]
        learned = torch.cat(
            [expected(against.square()).sqrt() / sd, expected(leader.square()).sqrt() / sd[..., :1]], -1
        )
        hints = torch.stack([self._relative(each, subset) for each in (gain, *stretched, smoothed)], -1)
        gain = torch.maximum(gain, _TIE_BREAK * smoothed) + LEAST_GAIN
        return torch.cat([gain[..., None], hints, learned.asinh()], -1)


class _Shrinkage(_Preposterior):
    """The share of each variance that is left after each reading."""

    def __init__(
        self, posteriors: BeliefState, history: History, rows: Tensor, accuracy: Accuracy, estimands: Estimands
    ) -> None:
        super().__init__(posteriors, history, rows, accuracy, estimands.tabulate)
        self.members = estimands.members.to(self.deviations)
        spread = (self.deviations.square() @ self.atoms.weights[..., None]).sqrt().mT @ self.members
        self.columns = self.deviations.mT / (spread @ self.members.T).clamp(min=math.sqrt(_TINY))

    def shares(self, channel: _Channel, subset: Tensor) -> tuple[Tensor, Tensor]:
        """Each reading's chance [L, C, K, 1], and the shares after it, [L, C, K, E]."""
        weights = self.atoms.weights[subset, None, None]
        after = channel.chances * weights
        chance = after.sum(-1, keepdim=True)
        after = after.div_(chance.clamp(min=_TINY))
        if channel.log_likelihoods is not None:  # a reading tells more than its bin does, if the atoms can show it
            exact = channel.log_likelihoods + weights.clamp(min=_TINY).log()
            exact = weights_of(exact.sub_(exact.amax(-1, keepdim=True)))
            exact = exact.div_(exact.sum(-1, keepdim=True))
            enough = exact.square().sum(-1, keepdim=True) * _FEWEST_ATOMS < 1
            after = exact if self.atoms.exact else exact.where(enough, after)
        columns, shape = self.columns[subset], (*after.shape[:3], -1)
        means, squares = ((after.flatten(1, 2) @ each).view(shape) for each in (columns, columns.square()))
        within = (squares - means.square()).clamp(min=0) @ self.members
        between = (chance * (means - (chance * means).sum(2, keepdim=True)).square()).sum(
            2, keepdim=True
        ) @ self.members
        if not self.atoms.exact:  # a few draws understate their variance, even of something that the reading ignores
            crowding = after.square().sum(-1, keepdim=True).clamp(max=0.5)
            missed = within * ((1 - 1 / after.shape[-1]) / (1 - crowding) - 1)
            within, between = within + missed, (between - (chance * missed).sum(2, keepdim=True)).clamp(min=0)
        total = (chance * within).sum(2, keepdim=True) + between
        return chance, (within / total).where(total > _TINY, 1)


class _VarianceGain(_Shrinkage):
    def __init__(
        self,
        posteriors: BeliefState,
        history: History,
        rows: Tensor,
        accuracy: Accuracy,
        estimands: Estimands,
        losses: Tensor,
    ) -> None:
        super().__init__(posteriors, history, rows, accuracy, estimands)
        self.losses = losses

    def estimate(self, channel: _Channel, subset: Tensor) -> Tensor:
        chance, shares = self.shares(channel, subset)
        removed = (1 - (chance * shares).sum(2)).clamp(min=LEAST_GAIN)
        return (removed * self.losses[subset, None]).sum(-1)

    def gains(self, designs: Tensor, subset: Tensor) -> Tensor:
        return self.estimates(designs, subset)

    def with_hints(self, designs: Tensor, subset: Tensor, cost: Tensor) -> tuple[Tensor, Tensor]:
        gain, loss = self.gains(designs, subset), self.losses[subset].sum(1)[:, None, None]
        return gain, (torch.stack([gain, -cost], -1) / (_SMALL * loss)).asinh()


class _PrecisionGain(_Shrinkage):
    """One experiment seldom meets the target, so its gain is that of repeating it until the target is met."""

    def __init__(
        self,
        posteriors: BeliefState,
        history: History,
        rows: Tensor,
        accuracy: Accuracy,
        objective: Precision,
        excess: Tensor,
    ) -> None:
        super().__init__(posteriors, history, rows, accuracy, objective.estimands)
        # A simulated episode may continue after the target is met. It then aims a little further.
        self.objective, self.excess = objective, excess + (_LEAST_DISTANCE - excess.amax(1, keepdim=True)).clamp(min=0)

    def estimate(self, channel: _Channel, subset: Tensor) -> Tensor:
        """The expected fall in the log variances' excess over their targets."""
        chance, shares = self.shares(channel, subset)
        excess = self.excess[subset, None, None]
        fall = excess.clamp(min=0) - (excess + shares.log()).clamp(min=0)
        return (chance * fall).sum((2, 3)).clamp(min=_LEAST_PROGRESS)

    def with_hints(self, designs: Tensor, subset: Tensor, cost: Tensor) -> tuple[Tensor, Tensor]:
        objective, progress = self.objective, self.estimates(designs, subset)
        distance = self.excess[subset].clamp(min=0).sum(1, keepdim=True)
        experiments = distance.expm1() / progress.expm1()  # if each adds as much precision as this one
        each = (objective.step_penalty - cost).clamp(min=_CHEAPEST / objective.horizon)
        total_cost = (each * experiments).log1p()  # Better designs later on need fewer experiments.
        chance = (max(1, objective.horizon - self.stage) * progress / distance).clamp(max=1).square()
        hints = torch.stack([(progress / distance).sqrt(), experiments.log(), total_cost, chance], -1)
        return objective.target_reward * chance - total_cost - cost, hints


def _format_1(
    terminal: TerminalValue, posteriors: BeliefState, history: History, rows: Tensor, accuracy: Accuracy
) -> Gain:
    return _FirstInformationGain(posteriors, history, rows, accuracy)


def _format_2(
    terminal: TerminalValue, posteriors: BeliefState, history: History, rows: Tensor, accuracy: Accuracy
) -> Gain:
    common = posteriors, history, rows, accuracy
    if isinstance(terminal, DecisionValue):
        return _DecisionGain(*common, terminal)
    if isinstance(terminal, VarianceValue):
        return _VarianceGain(*common, terminal.objective.estimands, terminal.losses[rows])
    if isinstance(terminal, PrecisionValue):
        return _PrecisionGain(*common, terminal.objective, terminal.excess[rows])
    return _InformationGain(*common)


OLD_ESTIMATORS: dict[int, Estimator] = {1: _format_1, 2: _format_2, 3: ExpectedGain}
