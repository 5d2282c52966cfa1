"""Particles under a problem's symmetries, which map the posterior onto itself and leave the likelihood as it is."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from stopwise.beliefs.moves import Swarm
from stopwise.model.model import Model
from stopwise.model.symmetries import images, is_group


class Mirrors:
    def __init__(self, model: Model) -> None:
        self.model, self.is_group = model, is_group(model)

    def fold(self, swarm: Swarm) -> Callable[[Tensor], Tensor] | None:
        """Send each particle to its image nearest the best one, so that moves have one mode to fit and not many.

        Returns the test of whether coordinates are still on that side, as the moves must keep them. Only a whole
        group can be folded and spread out again without changing the posterior.
        """
        if not self.is_group:
            return None
        best = (swarm.log_prior + swarm.earlier + swarm.latest).argmax(1)
        reference = swarm.coordinates.take_along_dim(best[:, None, None], 2)

        def distances(options: Tensor) -> Tensor:
            return (options - reference).square_().sum(2)

        def admits(coordinates: Tensor) -> Tensor:
            own, *others = distances(self._options(coordinates))
            return own <= functools.reduce(torch.minimum, others, own)

        options = self._options(swarm.coordinates)
        self._place(swarm, options, distances(options).min(0).indices)
        return admits

    def spread(self, swarm: Swarm, random: torch.Generator) -> None:
        """Send each particle to a random one of its images, itself included."""
        options = self._options(swarm.coordinates)
        picks = torch.randperm(options.shape[-1], generator=random).to(options.device) % len(options)
        self._place(swarm, options, picks[None])

    def _options(self, coordinates: Tensor) -> Tensor:
        """The particles [B, D, P] and their images, [1 + m, B, D, P]."""
        return torch.stack([coordinates, *(image.mT for image in images(self.model, coordinates.mT))])

    def _place(self, swarm: Swarm, options: Tensor, picks: Tensor) -> None:
        chosen = options.take_along_dim(picks[None, :, None], 0)[0]
        log_prior = self.model.parameters.log_density(chosen.mT)
        inside = log_prior.isfinite()  # rounding can carry a particle at a bound across it
        swarm.coordinates.copy_(chosen.where(inside[:, None], swarm.coordinates))
        swarm.log_prior.copy_(log_prior.where(inside, swarm.log_prior))
