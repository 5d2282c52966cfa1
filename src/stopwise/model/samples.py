"""Samples from an earlier fit as a prior: smoothed, and with their correlations."""

import itertools
from collections.abc import Mapping

import torch
from torch import Tensor
from torch.distributions import Distribution, ExpTransform, SigmoidTransform, TransformedDistribution
from torch.distributions.transforms import Transform, identity_transform

from stopwise.model.mixtures import fit_mixture
from stopwise.problems.base import Values

_MOST_FITTED = 8000
_CLEAR = 6.0  # sds from 0 or 1, beyond which no smoothing would cross it


class Smoothed:
    """Samples [n] or [n, d] by name, whose rows belong together. Those that are all positive, or all shares, stay so.

    Attributes:
        marginals: by name. `log_ratio` turns their product into the joint distribution.
    """

    def __init__(self, samples: Mapping[str, Tensor]) -> None:
        self._maps = {name: _from_the_line(each) for name, each in samples.items()}
        self._shapes = {name: each.shape[1:] for name, each in samples.items()}
        ends = [0, *itertools.accumulate(shape.numel() for shape in self._shapes.values())]
        self._columns = {name: slice(*pair) for name, pair in zip(samples, itertools.pairwise(ends), strict=True)}
        points = self._free(samples)
        self._mixture = fit_mixture(points[:: -(-len(points) // _MOST_FITTED)])
        self.marginals = {name: self._marginal(name) for name in samples}

    def _marginal(self, name: str) -> Distribution:
        free = self._mixture.marginal(self._columns[name]).distribution(scalar=not self._shapes[name])
        return free if self._maps[name] == identity_transform else TransformedDistribution(free, self._maps[name])

    def _free(self, theta: Values) -> Tensor:
        """[..., d], on the whole line."""
        parts = [self._maps[name].inv(theta[name].double()) for name in self._maps]
        parts = [part if shape else part[..., None] for part, shape in zip(parts, self._shapes.values(), strict=True)]
        batch = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return torch.cat([part.expand(*batch, -1) for part in parts], -1)

    def log_ratio(self, theta: Values) -> Tensor:
        """ln of the joint density over the product of the marginal ones."""
        free = self._free(theta)
        apart = [self._mixture.marginal(at).log_parts(free[..., at]).logsumexp(-1) for at in self._columns.values()]
        return self._mixture.log_parts(free).logsumexp(-1) - sum(apart)

    def sample(self, count: int) -> dict[str, Tensor]:
        free = self._mixture.distribution().sample(torch.Size([count]))
        return {name: self._maps[name](free[:, at]).view(-1, *self._shapes[name]) for name, at in self._columns.items()}


def _from_the_line(samples: Tensor) -> Transform:
    mean, reach = samples.mean(0), _CLEAR * samples.std(0)
    if ((samples > 0) & (samples < 1)).all() and (mean + reach > 1).any():
        return SigmoidTransform()
    return ExpTransform() if (samples > 0).all() and (mean < reach).any() else identity_transform
