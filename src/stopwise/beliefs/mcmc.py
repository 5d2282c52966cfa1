"""Metropolis-Hastings moves for particles, which leave a tempered posterior invariant.

Two proposals alternate, and both take their scale from the particles themselves: an independence proposal from the
particles' Gaussian fit (Chopin, 2002), and differential evolution (ter Braak, 2006).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from stopwise.model.history import History
from stopwise.model.model import Model, add_log_likelihoods

_INDEPENDENCE_PERIOD = 4  # every fourth step uses the independence proposal

# Differential evolution.
_STEP_SCALE = 2.4  # over the square root of twice the dimension, it is the best step for a Gaussian
_LOG_STEP_RANGE = 2.5  # steps are shortened at random, by up to this much on a log scale
_JUMP_CHANCE = 0.1  # of stepping by a whole difference, which can jump between modes
_PRODUCTS_AT_ONCE = 2**15  # A covariance that needs more is computed row by row, to stay in the cache.


@dataclass(frozen=True)
class Population:
    """P particles in each of B episodes, with the terms of their log posterior."""

    coordinates: Tensor  # [B, D, P]
    log_prior: Tensor  # [B, P]
    earlier: Tensor  # the log likelihood of all readings but the latest
    latest: Tensor  # the log likelihood of the latest reading, which is tempered

    def parts(self) -> tuple[Tensor, ...]:
        return self.coordinates, self.log_prior, self.earlier, self.latest

    def rows(self, index: Tensor) -> "Population":
        return Population(*(part[index] for part in self.parts()))

    def assign(self, index: Tensor, other: "Population") -> None:
        for mine, theirs in zip(self.parts(), other.parts(), strict=True):
            mine[index] = theirs

    def take(self, picks: Tensor) -> "Population":
        coordinates = self.coordinates.gather(2, picks[:, None].expand(-1, self.coordinates.shape[1], -1))
        return Population(coordinates, *(part.gather(1, picks) for part in self.parts()[1:]))


def weighted_moments(coordinates: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Means [B, D] and covariances [B, D, D]. Sums, unlike matrix products, round alike in a batch of any size."""
    mean = (coordinates * weights[:, None]).sum(2)
    centred = coordinates - mean[..., None]
    weighted = centred * weights[:, None]
    if centred.numel() * centred.shape[1] <= _PRODUCTS_AT_ONCE:
        return mean, (weighted[:, None] * centred[:, :, None]).sum(3)
    return mean, torch.stack([(weighted * row[:, None]).sum(2) for row in centred.unbind(1)], 1)


def cholesky(covariance: Tensor, jitter: float = 1e-5) -> Tensor:
    """A lower-triangular factor, of the diagonal alone where the matrix is singular."""
    variance = covariance.diagonal(dim1=-2, dim2=-1) + 1e-20
    factor, failed = torch.linalg.cholesky_ex(covariance + torch.diag_embed(jitter * variance))
    return factor.where(failed[..., None, None] == 0, torch.diag_embed(variance.sqrt()))


def evaluated(coordinates: Tensor, model: Model, history: History) -> Population:
    """Particles [B, D, P] with the terms of their log posterior."""
    theta, last = model.values(coordinates.mT), max(history.stage - 1, 0)
    earlier = add_log_likelihoods(torch.zeros_like(coordinates[:, 0]), model, theta, history.until(last))
    latest = model.log_likelihood(theta, history, last) if history.stage else torch.zeros_like(earlier)
    latest = latest.to(earlier).expand_as(earlier)
    return Population(coordinates, model.parameters.log_density(coordinates.mT), earlier, latest)


def move(
    particles: Population,
    model: Model,
    history: History,
    power: Tensor,
    steps: int,
    random: torch.Generator,
    held: int = 0,
    admits: Callable[[Tensor], Tensor] | None = None,
    decorrelated: bool = False,
) -> Tensor:
    """Move equally weighted particles in place, with the latest likelihood at `power`. Returns the share that moved.

    The first `held` coordinates stay as they are. `admits` says which coordinates [B, D, P] may be moved to.
    The episodes share their random numbers unless they are `decorrelated`.
    """
    streams = len(particles.latest) if decorrelated else 1
    moved = torch.zeros_like(particles.latest, dtype=torch.bool)
    for step in range(steps):
        free = particles.coordinates[:, held:]
        coordinates, correction = (
            _independence_proposal(free, random, streams)
            if step % _INDEPENDENCE_PERIOD == 0
            else _differential_evolution(free, random)
        )
        if held:
            coordinates = torch.cat([particles.coordinates[:, :held], coordinates], 1)
        proposal = evaluated(coordinates, model, history)
        earlier, latest = proposal.earlier, proposal.latest
        ratio = (
            proposal.log_prior
            - particles.log_prior
            + (earlier - particles.earlier)
            + power[:, None] * (latest - particles.latest)
        )
        threshold = torch.rand(streams, ratio.shape[1], generator=random).log().to(ratio)
        accepted = ratio + correction > threshold  # never where the ratio is NaN
        if admits:
            accepted &= admits(coordinates)
        moved |= accepted & ((coordinates - particles.coordinates).abs_().sum(1) > 0)
        for mine, theirs in zip(particles.parts(), proposal.parts(), strict=True):
            torch.where(accepted[:, None] if mine.dim() == 3 else accepted, theirs, mine, out=mine)
    return moved.float().mean(1)


def _independence_proposal(coordinates: Tensor, random: torch.Generator, streams: int) -> tuple[Tensor, Tensor | float]:
    """Draws from the particles' Gaussian fit, and the log Hastings ratio. One step mixes a Gaussian posterior."""
    _, dimensions, size = coordinates.shape
    mean, covariance = weighted_moments(coordinates, coordinates.new_full((1, size), 1 / size))
    factor, noise = cholesky(covariance), torch.randn(streams, dimensions, size, generator=random).to(coordinates)
    proposal, whitened = mean[..., None].expand_as(coordinates).clone(), coordinates - mean[..., None]
    for index in range(dimensions):  # forward substitution, by hand for the same reason as in weighted_moments
        proposal += factor[:, :, index, None] * noise[:, index, None]
        whitened[:, index] /= factor[:, index, index, None]
        whitened[:, index + 1 :] -= factor[:, index + 1 :, index, None] * whitened[:, index, None]
    return proposal, 0.5 * (noise.square().sum(1) - whitened.square().sum(1))


def _differential_evolution(coordinates: Tensor, random: torch.Generator) -> tuple[Tensor, Tensor | float]:
    """Step along the difference of two other particles.

    The steps take the posterior's own scale and shape, mode by mode, and a whole difference jumps between modes.
    """
    _, dimensions, size = coordinates.shape
    first, second = (torch.randperm(size, generator=random).to(coordinates.device) for _ in range(2))
    length = (
        _STEP_SCALE / math.sqrt(2 * dimensions) * torch.exp(-_LOG_STEP_RANGE * torch.rand(size, generator=random) ** 2)
    )
    length[torch.rand(size, generator=random) < _JUMP_CHANCE] = 1.0
    changed = torch.rand(dimensions, size, generator=random) < 0.5
    changed |= ~changed.any(0) | (torch.rand(size, generator=random) < 0.5)  # half the steps change every coordinate
    difference = coordinates.gather(2, first.expand_as(coordinates)) - coordinates.gather(
        2, second.expand_as(coordinates)
    )
    return torch.addcmul(coordinates, difference, (length * changed).to(coordinates)), 0.0
