"""A check that a mean under the prior can be estimated at all."""

import warnings

from torch import Tensor

from stopwise.errors import StopwiseWarning

_RAREST = 1e-3  # share of the draws
_DOMINANT = 0.5  # share of the mean


def warn_of_heavy_tails(draws: Tensor, what: str) -> None:
    """For draws [M] of something that is never negative."""
    if draws.topk(int(_RAREST * len(draws))).values.sum() > _DOMINANT * draws.sum():
        message = (
            f"{what} comes mostly from the rarest {_RAREST:.1%} of the prior, and may be infinite. The policy and its "
            "figures are unreliable: bound the prior, or use a quantity with lighter tails, such as a logarithm."
        )
        warnings.warn(message, StopwiseWarning, stacklevel=2)
