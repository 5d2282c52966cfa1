"""Metropolis-Hastings moves that leave a tempered posterior unchanged."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from stopwise.model.history import History
from stopwise.model.model import Model, add_log_likelihoods


@dataclass(frozen=True)
class Swarm:
    """P particles in each of B episodes, with the terms of their log posterior."""

    coordinates: Tensor  # [B, D, P]
    log_prior: Tensor  # [B, P]
    earlier: Tensor  # the log likelihood of all readings but the latest
    latest: Tensor

    def parts(self) -> tuple[Tensor, ...]:
        return self.coordinates, self.log_prior, self.earlier, self.latest

    def rows(self, index: Tensor) -> "Swarm":
        return Swarm(*(part[index] for part in self.parts()))

    def assign(self, index: Tensor, other: "Swarm") -> None:
        for mine, theirs in zip(self.parts(), other.parts(), strict=True):
            mine[index] = theirs

    def take(self, particles: Tensor) -> "Swarm":
        coordinates = self.coordinates.gather(2, particles[:, None].expand(-1, self.coordinates.shape[1], -1))
        return Swarm(coordinates, *(part.gather(1, particles) for part in self.parts()[1:]))


def weighted_moments(coordinates: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Means [B, D] and covariances [B, D, D]. Sums, unlike matrix products, round alike in a batch of any size."""
    mean = (coordinates * weights[:, None]).sum(2)
    centred = coordinates - mean[..., None]
    weighted = centred * weights[:, None]
    return mean, torch.stack([(weighted * row[:, None]).sum(2) for row in centred.unbind(1)], 1)


def cholesky(covariance: Tensor, jitter: float = 1e-5) -> Tensor:
    """A lower-triangular factor, of the diagonal alone where the matrix is singular."""
    variance = covariance.diagonal(dim1=-2, dim2=-1) + 1e-20
    factor, failed = torch.linalg.cholesky_ex(covariance + torch.diag_embed(jitter * variance))
    return factor.where(failed[..., None, None] == 0, torch.diag_embed(variance.sqrt()))


def scored(coordinates: Tensor, model: Model, history: History) -> Swarm:
    """Particles [B, D, P] with the terms of their log posterior."""
    theta, last = model.values(coordinates.mT), max(history.stage - 1, 0)
    earlier = add_log_likelihoods(torch.zeros_like(coordinates[:, 0]), model, theta, history.until(last))
    latest = model.log_likelihood(theta, history, last) if history.stage else torch.zeros_like(earlier)
    latest = latest.to(earlier).expand_as(earlier)
    return Swarm(coordinates, model.parameters.log_density(coordinates.mT), earlier, latest)


def move(
    swarm: Swarm,
    model: Model,
    history: History,
    power: Tensor,
    steps: int,
    random: torch.Generator,
    held: int = 0,
    admits: Callable[[Tensor], Tensor] | None = None,
    scattered: bool = False,
) -> Tensor:
    """Move equally weighted particles in place, with the latest likelihood at `power`. Returns the share that moved.

    The first `held` coordinates stay as they are. `admits` says which coordinates [B, D, P] may be moved to.
    The episodes share their random numbers unless they are `scattered`.
    """
    streams = len(swarm.latest) if scattered else 1
    moved = torch.zeros_like(swarm.latest, dtype=torch.bool)
    for step in range(steps):
        free = swarm.coordinates[:, held:]
        coordinates, correction = _gaussian(free, random, streams) if step % 4 == 0 else _differences(free, random)
        if held:
            coordinates = torch.cat([swarm.coordinates[:, :held], coordinates], 1)
        proposal = scored(coordinates, model, history)
        earlier, latest = proposal.earlier, proposal.latest
        ratio = (
            proposal.log_prior - swarm.log_prior + (earlier - swarm.earlier) + power[:, None] * (latest - swarm.latest)
        )
        threshold = torch.rand(streams, ratio.shape[1], generator=random).log().to(ratio)
        accepted = ratio + correction > threshold  # never where the ratio is NaN
        if admits:
            accepted &= admits(coordinates)
        moved |= accepted & ((coordinates - swarm.coordinates).abs_().sum(1) > 0)
        for mine, theirs in zip(swarm.parts(), proposal.parts(), strict=True):
            torch.where(accepted[:, None] if mine.dim() == 3 else accepted, theirs, mine, out=mine)
    return moved.float().mean(1)


def _gaussian(coordinates: Tensor, random: torch.Generator, streams: int) -> tuple[Tensor, Tensor | float]:
    """Fresh draws from the particles' Gaussian fit. One step mixes a posterior that is nearly Gaussian."""
    _, dimensions, size = coordinates.shape
    mean, covariance = weighted_moments(coordinates, coordinates.new_full((1, size), 1 / size))
    factor, noise = cholesky(covariance), torch.randn(streams, dimensions, size, generator=random).to(coordinates)
    proposal, whitened = mean[..., None].expand_as(coordinates).clone(), coordinates - mean[..., None]
    for index in range(dimensions):  # forward substitution, by hand for the same reason as in weighted_moments
        proposal += factor[:, :, index, None] * noise[:, index, None]
        whitened[:, index] /= factor[:, index, index, None]
        whitened[:, index + 1 :] -= factor[:, index + 1 :, index, None] * whitened[:, index, None]
    return proposal, 0.5 * (noise.square().sum(1) - whitened.square().sum(1))


def _differences(coordinates: Tensor, random: torch.Generator) -> tuple[Tensor, Tensor | float]:
    """Differential evolution (ter Braak, 2006): step along the difference of two other particles.

    The steps take the posterior's own scale and shape, mode by mode, and a whole difference jumps between modes.
    """
    _, dimensions, size = coordinates.shape
    first, second = (torch.randperm(size, generator=random).to(coordinates.device) for _ in range(2))
    length = 2.4 / math.sqrt(2 * dimensions) * torch.exp(-2.5 * torch.rand(size, generator=random) ** 2)
    length[torch.rand(size, generator=random) < 0.1] = 1.0
    changed = torch.rand(dimensions, size, generator=random) < 0.5
    changed |= ~changed.any(0) | (torch.rand(size, generator=random) < 0.5)  # half the steps change every coordinate
    difference = coordinates.gather(2, first.expand_as(coordinates)) - coordinates.gather(
        2, second.expand_as(coordinates)
    )
    return torch.addcmul(coordinates, difference, (length * changed).to(coordinates)), 0.0
