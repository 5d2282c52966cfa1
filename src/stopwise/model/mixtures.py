"""Fitting a mixture of Gaussians, with no random numbers, so that a saved policy meets the same prior again."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, MixtureSameFamily, MultivariateNormal, Normal

_MOST_COMPONENTS = 8
_PATIENCE = 2  # more components that fit no better
_STEPS = 60
_LEAST_VARIANCE = 1e-6  # of a component, as a share of the samples' own, in each direction
_SHRINKAGE = 1.0  # points' worth of the pooled covariance in each component's


class Mixture(NamedTuple):
    weights: Tensor  # [K]
    means: Tensor  # [K, d]
    covariances: Tensor  # [K, d, d]

    def log_parts(self, points: Tensor) -> Tensor:
        """Each component's weighted log density at points [..., d], [..., K]."""
        factors = torch.linalg.cholesky(self.covariances)
        offsets = torch.einsum("kij,...kj->...ki", factors.inverse(), points[..., None, :] - self.means)
        volumes = factors.diagonal(dim1=1, dim2=2).log().sum(1) + 0.5 * points.shape[-1] * math.log(2 * math.pi)
        return self.weights.log() - volumes - 0.5 * offsets.square().sum(-1)

    def marginal(self, columns: slice) -> "Mixture":
        return Mixture(self.weights, self.means[:, columns], self.covariances[:, columns, columns])

    def distribution(self, scalar: bool = False) -> Distribution:
        parts: Distribution = MultivariateNormal(self.means, self.covariances, validate_args=False)
        if scalar:
            parts = Normal(self.means[:, 0], self.covariances[:, 0, 0].sqrt(), validate_args=False)
        return MixtureSameFamily(Categorical(self.weights), parts, validate_args=False)


def fit_mixture(points: Tensor) -> Mixture:
    """To points [n, d], with the number of components that the Bayesian information criterion favours."""
    count, size = points.shape
    penalty = 0.5 * (1 + size + size * (size + 1) / 2) * math.log(len(points.unique(dim=0))) * _repeats(points)
    shares, scores = points.new_ones(count, 1), []
    for components in range(1, _MOST_COMPONENTS + 1):
        for _ in range(_STEPS if components > 1 else 1):
            mixture = _maximised(points, shares)
            shares = mixture.log_parts(points).softmax(1)
        scores.append((float(mixture.log_parts(points).logsumexp(1).sum()) - penalty * components, mixture))
        best = max(range(components), key=lambda at: scores[at][0])
        if components - 1 - best >= _PATIENCE:
            break
        shares = _split(points, shares, mixture)
    return scores[best][1]


def _repeats(points: Tensor) -> float:
    """How often each point occurs on average. A chain's rejections are no new evidence."""
    return len(points) / len(points.unique(dim=0))


def _maximised(points: Tensor, shares: Tensor) -> Mixture:
    totals = shares.sum(0) + 1e-9
    means = shares.T @ points / totals[:, None]
    offsets = points[None] - means[:, None]
    scatter = (offsets * shares.T[..., None]).mT @ offsets
    pooled = scatter.sum(0) / len(points)
    covariances = (scatter + _SHRINKAGE * pooled) / (totals + _SHRINKAGE)[:, None, None]
    return Mixture(totals / totals.sum(), means, covariances + _LEAST_VARIANCE * torch.diag(points.var(0)))


def _split(points: Tensor, shares: Tensor, mixture: Mixture) -> Tensor:
    """The shares with the largest component cut in two, across its longest axis."""
    scale = points.std(0)
    lengths, axes = torch.linalg.eigh(mixture.covariances / scale / scale[:, None])
    largest = int((mixture.weights * lengths[:, -1].sqrt()).argmax())
    beyond = ((points - mixture.means[largest]) / scale) @ axes[largest, :, -1] > 0
    shares = torch.cat([shares, (shares[:, largest] * beyond)[:, None]], 1)
    shares[:, largest] *= ~beyond
    return shares
