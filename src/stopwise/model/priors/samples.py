"""Turns samples from an earlier fit into a smooth prior that keeps their correlations.

The samples are mapped to the real line, where a Gaussian mixture is fitted by expectation maximisation (EM), with the
number of components chosen by the Bayesian information criterion. The fit uses no random numbers, so that a saved
policy finds the same prior again.
"""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import (
    AffineTransform,
    Categorical,
    ComposeTransform,
    Distribution,
    ExpTransform,
    MixtureSameFamily,
    MultivariateNormal,
    Normal,
    SigmoidTransform,
    TransformedDistribution,
    constraints,
)
from torch.distributions.transforms import Transform, identity_transform

from stopwise._utils.randomness import even_points
from stopwise.model.problem import Values

_MOST_COMPONENTS = 8
_PATIENCE = 2  # the search ends once this many more components have fitted no better
_STEPS = 60  # iterations of EM
_LEAST_VARIANCE = 1e-6  # added to each component's variances, as a fraction of the samples' own
_SHRINKAGE = 1.0  # the weight of the pooled covariance in each component's, in points

_MOST_FITTED = 8000  # more samples than this are thinned
_CLEAR = 6.0  # samples whose mean is this many sds from 0 or 1 need no transform to stay on their side of it
_MOST_TRIED = 1000  # samples on which a map is tried
_KNEES = 1.0, 0.25, 4.0  # where a softplus map turns linear, as multiples of the mean, in the order of trial
_CLOSE = 0.03  # a map is accepted if it preserves the mean and the sd to within this many sds
_OFFSET = 1e-6  # samples that lie on a bound are moved this many sds inside
_OFFSET_SPREAD = 0.3  # the sd of those offsets' logarithms, so that a Gaussian can be fitted to them


class Smoothed:
    """A smooth joint distribution for named samples [n] or [n, d], whose rows belong together.

    Samples that all have one sign, or all lie between 0 and 1, give a distribution that does too.

    Attributes:
        marginals: each name's distribution. `log_ratio` turns their product into the joint distribution.
    """

    def __init__(self, samples: Mapping[str, Tensor], corrects_bounds: bool) -> None:
        if corrects_bounds:
            samples = {name: _off_the_bounds(each) for name, each in samples.items()}
        choose = _closest_map if corrects_bounds else _usual_map
        self._maps = {name: choose(each) for name, each in samples.items()}
        self._shapes = {name: each.shape[1:] for name, each in samples.items()}
        ends = [0, *itertools.accumulate(shape.numel() for shape in self._shapes.values())]
        self._columns = {name: slice(*pair) for name, pair in zip(samples, itertools.pairwise(ends), strict=True)}
        points = self._unconstrained(samples)
        self._mixture = _fit_mixture(points[:: -(-len(points) // _MOST_FITTED)])
        self.marginals = {name: self._marginal(name) for name in samples}

    def _marginal(self, name: str) -> Distribution:
        free = self._mixture.marginal(self._columns[name]).distribution(scalar=not self._shapes[name])
        return free if self._maps[name] == identity_transform else TransformedDistribution(free, self._maps[name])

    def _unconstrained(self, theta: Values) -> Tensor:
        """The parameters mapped to the real line, [..., d]."""
        parts = [self._maps[name].inv(theta[name].double()) for name in self._maps]
        parts = [part if shape else part[..., None] for part, shape in zip(parts, self._shapes.values(), strict=True)]
        batch = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return torch.cat([part.expand(*batch, -1) for part in parts], -1)

    def log_ratio(self, theta: Values) -> Tensor:
        """ln of the joint density over the product of the marginal ones."""
        free = self._unconstrained(theta)
        marginals = [self._mixture.marginal(at).log_parts(free[..., at]).logsumexp(-1) for at in self._columns.values()]
        return self._mixture.log_parts(free).logsumexp(-1) - sum(marginals)

    def sample(self, count: int) -> dict[str, Tensor]:
        free = self._mixture.distribution().sample(torch.Size([count]))
        return {name: self._maps[name](free[:, at]).view(-1, *self._shapes[name]) for name, at in self._columns.items()}


def _usual_map(samples: Tensor) -> Transform:
    """The map from the real line to the samples' range: a sigmoid, an exponential or the identity."""
    mean, reach = samples.mean(0), _CLEAR * samples.std(0)
    if ((samples > 0) & (samples < 1)).all() and (mean + reach > 1).any():
        return SigmoidTransform()
    return ExpTransform() if (samples > 0).all() and (mean < reach).any() else identity_transform


def _closest_map(samples: Tensor) -> Transform:
    """The map from the real line that preserves the samples' moments best.

    A log-normal has a far heavier tail than most skewed samples, so softplus maps are tried too.
    """
    if (samples < 0).all() and (mirrored := _closest_map(-samples)) != identity_transform:
        return ComposeTransform([mirrored, AffineTransform(0.0, -1.0)])
    if not isinstance(usual := _usual_map(samples), ExpTransform):
        return usual
    some, errors = samples[:: -(-len(samples) // _MOST_TRIED)], []
    maps = [usual, *(_Softplus(knee * samples.mean(0)) for knee in _KNEES)]
    for each in maps:
        errors.append(_moment_error(some.reshape(len(some), -1), each))
        if errors[-1] < _CLOSE:
            break
    return maps[errors.index(min(errors))]


def _moment_error(samples: Tensor, transform: Transform) -> float:
    """How far smoothing through the map moves a mean or an sd of the samples [n, d], in sds."""
    mixture = _fit_mixture(transform.inv(samples))
    scores = torch.linspace(-12, 12, 241, dtype=torch.float64)
    sds = mixture.covariances.diagonal(dim1=1, dim2=2).sqrt()
    values = transform(mixture.means + sds * scores[:, None, None]).flatten(0, 1)
    weights = torch.outer((-scores.square() / 2).softmax(0), mixture.weights).flatten()
    mean = weights @ values
    errors = torch.stack([mean - samples.mean(0), (weights @ (values - mean).square()).sqrt() - samples.std(0)])
    return float((errors.abs() / samples.std(0)).nan_to_num(torch.inf).max())


class _Softplus(Transform):
    """Exponential below the knee, and linear above it, where a Gaussian's tail stays as light as it is."""

    domain, codomain = constraints.real, constraints.positive
    bijective, sign = True, 1

    def __init__(self, knee: Tensor) -> None:
        super().__init__()
        self.knee = knee

    def _call(self, free: Tensor) -> Tensor:
        return self.knee.to(free) * torch.logaddexp(free, torch.zeros_like(free))

    def _inverse(self, values: Tensor) -> Tensor:
        scaled = values / self.knee.to(values)
        return scaled + (-(-scaled).expm1()).log()

    def log_abs_det_jacobian(self, free: Tensor, values: Tensor) -> Tensor:
        return self.knee.to(free).log() + torch.nn.functional.logsigmoid(free)


def _off_the_bounds(samples: Tensor) -> Tensor:
    """Move samples that lie exactly on a bound of 0 or 1 into a narrow peak just inside it."""
    scores = torch.special.ndtri(even_points(len(samples), 2)[:, 1]).view(-1, *[1] * (samples.dim() - 1))
    offsets = _OFFSET * samples.std(0) * (_OFFSET_SPREAD * scores).exp()
    if (samples <= 0).all():
        return samples.where(samples < 0, -offsets)
    if (samples <= 1).all() and (samples >= 0).all():
        samples = samples.where(samples < 1, 1 - offsets)
    return samples.where(samples > 0, offsets) if (samples >= 0).all() else samples


class _Mixture(NamedTuple):
    """A mixture of K Gaussians in d dimensions."""

    weights: Tensor  # [K]
    means: Tensor  # [K, d]
    covariances: Tensor  # [K, d, d]

    def log_parts(self, points: Tensor) -> Tensor:
        """Each component's weighted log density at points [..., d], [..., K]."""
        factors = torch.linalg.cholesky(self.covariances)
        offsets = torch.einsum("kij,...kj->...ki", factors.inverse(), points[..., None, :] - self.means)
        volumes = factors.diagonal(dim1=1, dim2=2).log().sum(1) + 0.5 * points.shape[-1] * math.log(2 * math.pi)
        return self.weights.log() - volumes - 0.5 * offsets.square().sum(-1)

    def marginal(self, columns: slice) -> "_Mixture":
        return _Mixture(self.weights, self.means[:, columns], self.covariances[:, columns, columns])

    def distribution(self, scalar: bool = False) -> Distribution:
        parts: Distribution = MultivariateNormal(self.means, self.covariances, validate_args=False)
        if scalar:
            parts = Normal(self.means[:, 0], self.covariances[:, 0, 0].sqrt(), validate_args=False)
        return MixtureSameFamily(Categorical(self.weights), parts, validate_args=False)


def _fit_mixture(points: Tensor) -> _Mixture:
    """The mixture for points [n, d] that the Bayesian information criterion favours."""
    count, size = points.shape
    penalty = 0.5 * (1 + size + size * (size + 1) / 2) * math.log(len(points.unique(dim=0))) * _repeats(points)
    responsibilities, scores = points.new_ones(count, 1), []
    for components in range(1, _MOST_COMPONENTS + 1):
        for _ in range(_STEPS if components > 1 else 1):
            mixture = _m_step(points, responsibilities)
            responsibilities = mixture.log_parts(points).softmax(1)
        scores.append((float(mixture.log_parts(points).logsumexp(1).sum()) - penalty * components, mixture))
        best = max(range(components), key=lambda at: scores[at][0])
        if components - 1 - best >= _PATIENCE:
            break
        responsibilities = _split(points, responsibilities, mixture)
    return scores[best][1]


def _repeats(points: Tensor) -> float:
    """How often each point occurs on average. The repeats in an MCMC chain are no new evidence."""
    return len(points) / len(points.unique(dim=0))


def _m_step(points: Tensor, responsibilities: Tensor) -> _Mixture:
    """The mixture that fits the points best, given the responsibilities [n, K]."""
    totals = responsibilities.sum(0) + 1e-9
    means = responsibilities.T @ points / totals[:, None]
    offsets = points[None] - means[:, None]
    scatter = (offsets * responsibilities.T[..., None]).mT @ offsets
    pooled = scatter.sum(0) / len(points)
    covariances = (scatter + _SHRINKAGE * pooled) / (totals + _SHRINKAGE)[:, None, None]
    return _Mixture(totals / totals.sum(), means, covariances + _LEAST_VARIANCE * torch.diag(points.var(0)))


def _split(points: Tensor, responsibilities: Tensor, mixture: _Mixture) -> Tensor:
    """The responsibilities with the largest component cut in two, across its longest axis."""
    scale = points.std(0)
    lengths, axes = torch.linalg.eigh(mixture.covariances / scale / scale[:, None])
    largest = int((mixture.weights * lengths[:, -1].sqrt()).argmax())
    beyond = ((points - mixture.means[largest]) / scale) @ axes[largest, :, -1] > 0
    responsibilities = torch.cat([responsibilities, (responsibilities[:, largest] * beyond)[:, None]], 1)
    responsibilities[:, largest] *= ~beyond
    return responsibilities
