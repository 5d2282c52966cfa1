"""Where a posterior is dense: its joint mode, and its marginal densities."""

import math

import torch
from torch import Tensor

from stopwise.beliefs.base import Posteriors
from stopwise.model.all_stages import add_log_likelihoods
from stopwise.model.densities import log_prob
from stopwise.model.history import History
from stopwise.randomness import generator

_STARTS = 2048
_ROUNDS, _STEPS = 40, 256
_LONGEST, _SHORTEST = 1.0, 1e-3  # step, in differences between draws
_POINTS = 101
_WINDOW = 0.02  # the probability to either side over which a density is averaged, less in the tails


@torch.no_grad()
def joint_mode(posteriors: Posteriors, history: History) -> Tensor:
    """Coordinates [B, D], by a random search from the best of many draws, along their differences."""
    model, random = posteriors.model, generator("mode")
    draws = posteriors.draw(_STARTS)

    def best_of(points: Tensor) -> Tensor:
        theta = model.values(points)
        total = add_log_likelihoods(torch.zeros_like(points[..., 0]), model, theta, history)
        for each in model.parameters.parameters:
            total += log_prob(each.prior, theta[each.name]).reshape(*total.shape, -1).sum(-1)
        total = total.masked_fill(total.isnan() | model.parameters.log_density(points).isinf(), -math.inf)
        return points.take_along_dim(total.argmax(1)[:, None, None], 1)

    best = best_of(draws)
    for _ in range(_ROUNDS):
        first, second = torch.randint(_STARTS, (2, _STEPS), generator=random)
        lengths = _LONGEST * (_SHORTEST / _LONGEST) ** torch.rand(_STEPS, 1, generator=random)
        changed = (torch.rand(_STEPS, draws.shape[2], generator=random) < 0.5) | (
            torch.arange(_STEPS)[:, None] % 2 == 0
        )
        best = best_of(torch.cat([best, best + lengths * changed * (draws[:, first] - draws[:, second])], 1))
    return best[:, 0]


def marginal_density(draws: Tensor) -> tuple[Tensor, Tensor]:
    """From evenly spread draws [..., M]: quantiles [..., P], and the density at each, from the gap between others."""
    ordered, count = draws.sort(-1).values, draws.shape[-1]
    levels = torch.special.ndtr(torch.linspace(-3, 3, _POINTS, dtype=torch.float64))
    reach = (0.4 * torch.minimum(levels, 1 - levels)).clamp(max=_WINDOW)
    low, middle, high = ((count * (levels + side * reach)).long() for side in (-1, 0, 1))
    return ordered[..., middle], (high - low) / count / (ordered[..., high] - ordered[..., low])
