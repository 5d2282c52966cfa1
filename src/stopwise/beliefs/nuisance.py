"""Nuisance parameters η under particles: integrating them out, and drawing them given the parameters of interest φ."""

import math

import torch
from torch import Tensor

from stopwise._utils.randomness import even_points
from stopwise.beliefs.base import blocks
from stopwise.beliefs.mcmc import Population, cholesky, evaluated, move
from stopwise.model.history import History
from stopwise.model.model import Model, add_log_likelihoods
from stopwise.model.outcomes.densities import IMPOSSIBLE

_IMPORTANCE_DRAWS = 32  # of η for each φ
_PROPOSAL_WIDENING = 1.3  # the importance proposal's sd, as a multiple of the Gaussian fit's
NEIGHBOURHOOD = 512  # posterior draws among which the nearest neighbours of a φ are found
_NEIGHBOURS = 48
_BURN_IN_STEPS = 1, 6  # two runs of MCMC; improbable particles are replaced before each
_IMPROBABLE_MARGIN = 6.0  # they lie this many nats below their group's best, plus one for each dimension


def conditional_gaussian(covariance: Tensor, wanted: int) -> tuple[Tensor, Tensor]:
    """The slope [B, η, φ] of E[η | φ] and a factor [B, η, η] of Cov(η | φ), where φ is the first `wanted` entries."""
    factor = cholesky(covariance)
    slope = torch.linalg.solve_triangular(
        factor[:, :wanted, :wanted], factor[:, wanted:, :wanted], upper=False, left=False
    )
    return slope, factor[:, wanted:, wanted:]


def log_marginal_likelihood(
    model: Model, history: History, draws: Tensor, mean: Tensor, covariance: Tensor, prior_draws: Tensor
) -> Tensor:
    """ln p(history | φ) at the φ of posterior draws [B, M, D], [B, M].

    It is importance sampling over η. The proposal mixes the posterior's Gaussian fit given φ with the prior, which
    keeps the weights bounded where that fit is poor. Each draw's own η is one of the samples: an estimate can then
    be too high, but never absurdly low.
    """
    space, wanted = model.parameters, model.parameters.interest_size
    nuisance = space.nuisance
    noise = torch.special.ndtri(even_points(_IMPORTANCE_DRAWS - 1, space.size - wanted)).to(draws)
    from_prior = prior_draws[: _IMPORTANCE_DRAWS // 4, wanted:]
    share = len(from_prior) / (len(from_prior) + _IMPORTANCE_DRAWS)
    results = []
    for rows in blocks(len(draws), draws.shape[1] * _IMPORTANCE_DRAWS * space.size):
        interest, own = draws[rows, :, None, :wanted], draws[rows, :, None, wanted:]
        slope, factor = conditional_gaussian(covariance[rows], wanted)
        factor = _PROPOSAL_WIDENING * factor
        centre = mean[rows, None, None, wanted:] + (interest - mean[rows, None, None, :wanted]) @ slope.mT[:, None]
        samples = torch.cat([own, centre + (noise @ factor.mT)[:, None], from_prior.expand(*own.shape[:2], -1, -1)], 2)
        whitened = torch.linalg.solve_triangular(factor[:, None], (samples - centre).mT, upper=False)
        log_scale = factor.diagonal(dim1=1, dim2=2).log().sum(1) + 0.5 * noise.shape[1] * math.log(2 * math.pi)
        log_gaussian = -0.5 * whitened.square().sum(2) - log_scale[:, None, None]
        parts = samples.split([each.size for each in nuisance], -1)
        log_prior = sum(each.log_density(part) for each, part in zip(nuisance, parts, strict=True))
        assert isinstance(log_prior, Tensor)
        log_weights = log_prior - torch.logaddexp(math.log(1 - share) + log_gaussian, math.log(share) + log_prior)
        theta = model.values(torch.cat([interest.expand(-1, -1, samples.shape[2], -1), samples], -1))
        add_log_likelihoods(log_weights, model, theta, history.rows(rows))
        results.append(log_weights.nan_to_num(IMPOSSIBLE, neginf=IMPOSSIBLE).logsumexp(2) - math.log(samples.shape[2]))
    return torch.cat(results)


def nuisance_given(
    model: Model, history: History, draws: Tensor, interest: Tensor, count: int, random: torch.Generator
) -> Tensor:
    """Draws [B, G, count, η] from p(η | φ, history) at each φ of `interest` [B, G, w], given joint draws [B, P, D].

    The η of the draws nearest in φ start an MCMC with φ held fixed, so no shape is assumed.
    """
    _, groups, wanted = interest.shape
    if not (history.stage or model.inherits):  # parameters are independent under the prior
        picks = (even_points(count, 1)[:, 0] * draws.shape[1]).long()
        ordered = draws[:, draws[0, :, wanted].argsort(stable=True)]
        return ordered[:, None, picks, wanted:].expand(-1, groups, -1, -1)
    starts = _neighbours(draws, interest)
    starts = starts[:, :, torch.arange(count) % starts.shape[2]]
    coordinates = torch.cat([interest[:, :, None].expand(-1, -1, count, -1), starts], -1).flatten(0, 1).mT
    history = history.rows(torch.arange(len(history)).repeat_interleave(groups))
    particles, power = evaluated(coordinates, model, history), coordinates.new_ones(len(coordinates))
    for steps in _BURN_IN_STEPS:
        particles = _without_improbable(particles, _IMPROBABLE_MARGIN + starts.shape[-1])
        move(particles, model, history, power, steps, random, held=wanted)
    return particles.coordinates[:, wanted:].mT.unflatten(0, (-1, groups))


def _neighbours(draws: Tensor, interest: Tensor) -> Tensor:
    """The η [B, G, m, η] of the draws nearest to each φ, carried there along their own regression on φ."""
    wanted = interest.shape[-1]
    spread = draws[..., :wanted].std(1, keepdim=True).clamp(min=1e-12)
    offsets = (draws[:, None, :, :wanted] - interest[:, :, None]) / spread[:, None]
    nearest = offsets.square().sum(-1).argsort(dim=-1, stable=True)[..., :_NEIGHBOURS, None]
    offsets, nuisance = offsets.take_along_dim(nearest, 2), draws[:, None, :, wanted:].take_along_dim(nearest, 2)
    centred = offsets - offsets.mean(2, keepdim=True)
    gram = centred.mT @ centred + 1e-2 * torch.eye(wanted).to(centred)
    return nuisance - offsets @ torch.linalg.solve(gram, centred.mT @ (nuisance - nuisance.mean(2, keepdim=True)))


def _without_improbable(particles: Population, margin: float) -> Population:
    """Replace particles that are far less probable than their episode's best by copies of the others."""
    density = (particles.log_prior + particles.earlier + particles.latest).nan_to_num(-math.inf, neginf=-math.inf)
    kept = density >= density.amax(1, keepdim=True) - margin
    order = (~kept).byte().argsort(dim=1, stable=True)
    return particles.take(order.gather(1, torch.arange(kept.shape[1], device=kept.device) % kept.sum(1, keepdim=True)))
