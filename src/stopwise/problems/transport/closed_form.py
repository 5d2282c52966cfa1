"""The concentration field in free space, where it has a closed form."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

SOURCE_WIDTH = 0.05  # h
SOURCE_STRENGTH = 2.0  # q
WIND_ACCELERATION = 50.0  # the wind is 50 t along each axis
MEASUREMENT_INTERVAL = 0.05  # experiment k measures at (k + 1) times this
# Gauss-Legendre nodes over the time of release.
_NODES = 16
_FLOOR = -50  # the least log2 of a factor, which keeps products clear of slow denormal numbers


def concentration(x: Tensor, y: Tensor, source_x: Tensor, source_y: Tensor, time: float) -> Tensor:
    """The field G(z, t; θ) at z = (x, y), for tensors that broadcast against each other.

    What was released at time s is by now a Gaussian puff of variance v = h² + 2(t - s), carried 25(t² - s²) along
    each axis, and G sums the puffs. Each is an x factor times a y factor, so on a grid the sum is a matrix product.
    """
    offset_x, offset_y = x - source_x, y - source_y
    drift, sharpness, log_height = _puffs(time).to(offset_x)
    if offset_x.shape == offset_y.shape:  # no grid: each puff's exponent is linear in three terms of the offset
        terms = torch.stack([offset_x.square() + offset_y.square(), offset_x + offset_y, torch.ones_like(offset_x)])
        steepness = sharpness.square()
        slopes = torch.stack([-steepness, 2 * drift * steepness, log_height - 2 * drift.square() * steepness], 1)
        return (slopes @ terms.view(3, -1)).clamp_(min=2 * _FLOOR).exp2_().sum(0).view_as(offset_x)

    def factor(offset: Tensor) -> Tensor:
        distance = torch.addcmul(-drift * sharpness, offset[..., None], sharpness)
        return torch.addcmul(log_height / 2, distance, distance, value=-1, out=distance).clamp_(min=_FLOOR).exp2_()

    return torch.einsum("...q,...q->...", factor(offset_x), factor(offset_y))


@functools.cache
def _puffs(time: float) -> Tensor:
    """Drift, inverse width and log height of the puffs at the Gauss-Legendre nodes in ln v, [3, nodes].

    The last two are in base 2, since torch's exp2 is several times faster than its exp on some processors.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    half_range = 0.5 * math.log1p(2 * time / SOURCE_WIDTH**2)
    variance = SOURCE_WIDTH**2 * np.exp(half_range * (nodes + 1))
    released = time - (variance - SOURCE_WIDTH**2) / 2
    drift = WIND_ACCELERATION / 2 * (time**2 - released**2)
    height = SOURCE_STRENGTH / (4 * math.pi) * half_range * weights  # ds = v d(ln v) / 2 cancels the 1 / v
    return torch.tensor(np.stack([drift, (2 * math.log(2) * variance) ** -0.5, np.log2(height)]), device="cpu")
