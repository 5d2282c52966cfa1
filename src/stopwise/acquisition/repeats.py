"""What a decision would gain from several repeats of one experiment, as in KG* (Frazier and Powell, 2010).

One reading often cannot change a choice that five would, so the gain of b repeats first grows faster than b.
The outcomes' means and the payoffs are linearised around each posterior, at sigma points one sd from its mean.
That is exact for independent Gaussian alternatives. Elsewhere it is an approximation, which a critic corrects.
"""

import torch
from torch import Tensor

from stopwise.beliefs.base import blocks
from stopwise.goals.decision import DecisionValue, normal_loss
from stopwise.process.state import State

REPEATS = 1, 2, 3, 5, 8, 13, 21, 34
_TYPICAL_REPEATS = 8  # at which each design's closest contest is picked
_JITTER = 1e-5  # as a share of each variance, so that the covariance has a Cholesky factor
_TINY = 1e-12
_BLOCK_NUMBERS = 2**20


def has_moments(state: State) -> bool:
    """Whether every outcome has a mean and a variance, which a category, say, has not."""
    model = state.model
    theta = model.values(state.posteriors.mean)
    outcomes = model.predict(theta, model.designs.every(model.dtype)[:1], state.physical, state.stage)
    try:
        return all(each.mean.isfinite().all() and each.variance.isfinite().all() for each in outcomes.values())
    except NotImplementedError:
        return False


def repeated_gains(state: State, designs: Tensor) -> Tensor:
    """The gain, before costs, of each of the `REPEATS` of each design [C, d] and then a stop, [B, C, K].

    Repeats that would pass the horizon add nothing.
    """
    width = 2 * state.model.parameters.size * len(designs)
    return torch.cat([_gains(state, designs, rows) for rows in blocks(len(state), width, _BLOCK_NUMBERS)])


def _gains(state: State, designs: Tensor, rows: slice) -> Tensor:
    terminal = state.terminal
    assert isinstance(terminal, DecisionValue) and terminal.tabulator
    points = _sigma_points(state, rows)
    signal = _signal(state, designs, points, rows)  # [B, C, n, D]

    # Each action is compared with the leader: its expected shortfall, and that shortfall's slopes, [B, A, D].
    slopes, means = _slopes(terminal.tabulator(points)), terminal.means[rows]
    slopes = slopes - slopes.take_along_dim(terminal.leader[rows, None, None], 1)
    shortfalls = (means.amax(1, keepdim=True) - means)[:, None].expand(-1, len(designs), -1)
    covariances = torch.einsum("bcnd,bad->bcan", signal, slopes).square()
    most, strength = slopes.square().sum(-1)[:, None].expand_as(shortfalls), signal.square().sum(-1)[:, :, None]

    def gain(rivals: Tensor, repeats: Tensor) -> Tensor:
        """From the contests with the rivals [B, C, R], after repeats that broadcast with them."""
        moved = (covariances.take_along_dim(rivals[..., None], 2) / (strength + 1 / repeats[..., None])).sum(-1)
        sd = torch.minimum(moved, most.gather(2, rivals)).sqrt().clamp(min=_TINY)
        return sd * normal_loss(shortfalls.gather(2, rivals) / sd)

    every = torch.arange(means.shape[1], device=means.device).expand_as(shortfalls)
    closest = gain(every, means.new_tensor(_TYPICAL_REPEATS)).argmax(2, keepdim=True)
    return gain(closest, means.new_tensor(REPEATS).clamp(max=state.horizon - state.stage))


def _sigma_points(state: State, rows: slice) -> Tensor:
    """The mean plus each column of the covariance's Cholesky factor, and then the mean less each, [B, 2D, D]."""
    mean, covariance = state.posteriors.mean[rows], state.posteriors.covariance[rows]
    jitter = torch.diag_embed(_JITTER * covariance.diagonal(dim1=1, dim2=2) + _TINY)
    steps = torch.linalg.cholesky_ex(covariance + jitter).L.mT.nan_to_num(0)
    low, high = (each.to(mean) for each in state.model.parameters.reach())
    return (mean[:, None] + torch.cat([steps, -steps], 1)).clamp(low, high)


def _slopes(values: Tensor) -> Tensor:
    """Central differences [..., D] from values at the sigma points [..., 2D]."""
    above, below = values.chunk(2, -1)
    return (above - below) / 2


def _signal(state: State, designs: Tensor, points: Tensor, rows: slice) -> Tensor:
    """The slopes of each outcome's mean, in sds of its noise, [B, C, n, D]."""
    model, shape = state.model, (len(points), len(designs), points.shape[1])
    theta = model.values(points[:, None])
    outcomes = model.predict(theta, designs[None, :, None], state.physical[rows, None, None], state.stage)
    parts = []
    for outcome in outcomes.values():
        mean, variance = (
            each.expand(*shape, *outcome.event_shape).reshape(*shape, -1).mT
            for each in (outcome.mean, outcome.variance)
        )
        parts.append(_slopes(mean) / variance.mean(-1, keepdim=True).sqrt())
    return torch.cat(parts, 2).to(points).nan_to_num(0, 0, 0)
