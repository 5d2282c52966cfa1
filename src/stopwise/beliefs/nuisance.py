"""Integrating nuisance parameters η out, given draws of the parameters of interest φ."""

import math

import torch
from torch import Tensor

from stopwise.beliefs.base import blocks
from stopwise.beliefs.moves import cholesky
from stopwise.model.densities import IMPOSSIBLE
from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.randomness import even_points

_INNER = 32
_WIDEN = 1.3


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
    noise = torch.special.ndtri(even_points(_INNER - 1, space.size - wanted)).to(draws)
    from_prior = prior_draws[: _INNER // 4, wanted:]
    share = len(from_prior) / (len(from_prior) + _INNER)
    results = []
    for rows in blocks(len(draws), draws.shape[1] * _INNER * space.size):
        interest, own = draws[rows, :, None, :wanted], draws[rows, :, None, wanted:]
        slope, factor = conditional_gaussian(covariance[rows], wanted)
        factor = _WIDEN * factor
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
        for stage in range(history.stage):
            log_weights += model.log_likelihood(theta, history.rows(rows), stage, 2)
        results.append(log_weights.nan_to_num(IMPOSSIBLE, neginf=IMPOSSIBLE).logsumexp(2) - math.log(samples.shape[2]))
    return torch.cat(results)
