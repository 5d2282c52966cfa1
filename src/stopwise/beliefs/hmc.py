"""Hamiltonian Monte Carlo for one episode's particles, preconditioned and tuned by the particles themselves.

This is split HMC (Shahbaba et al., 2014). The dynamics under a Gaussian fit to the particles are a rotation, which is
followed exactly, and only the rest of the gradient is applied in discrete kicks. A quarter turn gives an independent
draw from a Gaussian posterior with one gradient, and from a nearly Gaussian one with two or three. The Metropolis
correction keeps the posterior invariant however poor the fit or the gradient is.
"""

import math

import torch
from torch import Tensor

from stopwise.beliefs.gradients import LogPosterior, Point
from stopwise.beliefs.mcmc import cholesky

QUARTER_TURN = math.pi / 2  # the length of a trajectory, and so the largest step size
_MOST_STEPS = 12  # in a trajectory; with smaller steps, it is shorter than a quarter turn
_SMALLEST_STEP = 1e-3
_STEP_JITTER = 0.7, 1.3  # each particle's step size is multiplied by a random number in this range
_LARGEST_KICK = 10.0  # along each whitened coordinate, so that a diverging trajectory stays where the model is defined
_TARGET_ACCEPTANCE = 0.7
_ADAPTATION_RATE = 1.5  # the change in the log step size, for each unit by which the acceptance rate is off
_MIXED = 0.5  # particles have mixed once no coordinate's correlation with its start exceeds this
_JITTER = 1e-12  # added to the particles' variances, as a share of them
_LARGEST_WIDENING = 4.0  # of the fit's variance over the particles' own, in any direction


class GaussianFit:
    """The Gaussian that best matches the particles and their gradients, in Fisher divergence.

    Its covariance is the geometric mean of the particles' covariance and the inverse of their gradients' covariance.
    For a Gaussian posterior that is exact, whereas the particles' own covariance is noisy in many dimensions.
    """

    def __init__(self, point: Point) -> None:
        factor = cholesky(torch.atleast_2d(point.position.cov()), _JITTER)
        precisions, axes = torch.linalg.eigh(torch.atleast_2d((factor.T @ point.gradient).cov()))
        sds = precisions.clamp(min=_LARGEST_WIDENING**-2) ** -0.25
        self.factor = factor @ axes * sds
        self.inverse = torch.linalg.solve_triangular(factor, (axes / sds).T, upper=False, left=False)
        self.mean = point.position.mean(1, keepdim=True) + self.factor @ (self.factor.T @ point.gradient.mean(1, True))

    def whitened(self, positions: Tensor) -> Tensor:
        return self.inverse @ (positions - self.mean)

    def positions(self, whitened: Tensor) -> Tensor:
        return self.mean + self.factor @ whitened


class Chains:
    """Parallel Markov chains that start at equally weighted particles [D, P], and share a step size.

    Attributes:
        point: where they are now.
        step_size: as adapted so far, for later chains to start with.
    """

    def __init__(self, target: LogPosterior, positions: Tensor, step_size: float, random: torch.Generator) -> None:
        target.prefer_single_precision(positions)
        self._target, self._random = target, random
        self.point, self.step_size = target(positions), step_size
        self._fit = GaussianFit(self.point)

    def mix(self, most: int) -> float:
        """Run trajectories until the chains have mixed, or `most` of them. Returns the share of chains that moved."""
        start = self.point.position
        for _ in range(most):
            acceptance = self._trajectory()
            step_size = self.step_size * math.exp(_ADAPTATION_RATE * (acceptance - _TARGET_ACCEPTANCE))
            self.step_size = min(max(step_size, _SMALLEST_STEP), QUARTER_TURN)
            if _correlations(start, self.point.position).max() < _MIXED:
                break
        return float((self.point.position != start).any(0).double().mean())

    def _trajectory(self) -> float:
        """One Metropolis-Hastings step of every chain. Returns the acceptance rate."""
        start = end = self.point
        fit, count = self._fit, start.position.shape[1]
        steps = round(QUARTER_TURN / self.step_size)
        jitter = torch.empty(count).uniform_(*_STEP_JITTER, generator=self._random).to(start.position)
        angle = QUARTER_TURN / steps * jitter
        cosine, sine = angle.cos(), angle.sin()

        def half_kick(point: Point, whitened: Tensor) -> Tensor:
            return (angle / 2 * (fit.factor.T @ point.gradient + whitened)).clamp_(-_LARGEST_KICK, _LARGEST_KICK)

        whitened = fit.whitened(start.position)
        momentum = torch.randn(whitened.shape, generator=self._random).to(whitened)
        energy, kick = momentum.square().sum(0) / 2 - start.log_density, half_kick(start, whitened)
        for _ in range(min(steps, _MOST_STEPS)):
            momentum = momentum + kick
            whitened, momentum = cosine * whitened + sine * momentum, cosine * momentum - sine * whitened
            end = self._target(fit.positions(whitened))
            kick = half_kick(end, whitened)
            momentum = momentum + kick
        log_ratio = energy - (momentum.square().sum(0) / 2 - end.log_density)
        accepted = log_ratio > torch.rand(count, generator=self._random).log().to(log_ratio)  # never where it is NaN
        self.point = Point(*(new.where(accepted, old) for new, old in zip(end, start, strict=True)))
        return float(accepted.double().mean())


def _correlations(first: Tensor, second: Tensor) -> Tensor:
    """Between the same rows of two tensors [D, P], [D]."""
    return torch.cosine_similarity(first - first.mean(1, True), second - second.mean(1, True), dim=1, eps=1e-300)
