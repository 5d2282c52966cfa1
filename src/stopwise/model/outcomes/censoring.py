"""Censored and missing readings.

`Censored` is an outcome with a detection limit or a saturation level, as in a Tobit model. Any outcome may also have
single readings that are missing, or known only to lie on one side of a limit. A stage's `censoring` [..., n] holds the
index in `KINDS` of each reading.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Binomial,
    Distribution,
    Geometric,
    Independent,
    MultivariateNormal,
    NegativeBinomial,
    Poisson,
    constraints,
)

from stopwise._utils.errors import StopwiseError
from stopwise.model.outcomes.densities import (
    HALF_LOG_TWO_PI,
    IMPOSSIBLE,
    declared_support,
    is_discrete,
    log_density,
    log_prob,
    unvalidated,
)
from stopwise.model.outcomes.quantiles import log_tail, quantile

_SAME = 2e-7  # the relative difference within which a reading is at a limit
_SUMMED_COUNTS, _NEARLY_ALL = 32, 0.999  # a count's quantiles are exact if this many values hold this probability

KINDS = "exact", "missing", "<", "<=", ">", ">="  # what a reading may be; the last four are censored
EXACT, MISSING = 0, 1


class Censored(Distribution):
    """An outcome that an instrument reports only between two limits.

    Args:
        distribution: a torch distribution of one number.
        low: the detection limit. Any value up to it reads as `low`. By default there is none.
        high: the saturation level. Any value from it on reads as `high`. By default there is none.

    The limits are numbers, or tensors that depend on the design and the state. The result is a distribution for a
    likelihood to return, with a point mass at each limit.

    Example:
        >>> import stopwise, torch
        >>> from torch.distributions import Normal
        >>> reading = stopwise.Censored(Normal(0.0, 1.0), low=0.0)
        >>> round(float(reading.log_prob(torch.tensor(0.0)).exp()), 3)  # half of all readings are at the limit
        0.5
    """

    def __init__(
        self, distribution: Distribution, low: Tensor | float | None = None, high: Tensor | float | None = None
    ) -> None:
        if not isinstance(distribution, Distribution) or distribution.event_shape:
            raise StopwiseError("Censored needs a torch distribution of one number; put any Independent outside it")
        if is_discrete(distribution) != declared_support(distribution).is_discrete:
            raise StopwiseError("Censored needs counts as they are, not shifted or scaled")
        self.base_dist = distribution
        ends = -math.inf if low is None else low, math.inf if high is None else high
        self.low, self.high = (torch.as_tensor(end, dtype=torch.float64) for end in ends)
        if (self.low >= self.high).any():
            raise StopwiseError("Censored needs low < high")
        shape = torch.broadcast_shapes(distribution.batch_shape, self.low.shape, self.high.shape)
        super().__init__(shape, validate_args=False)

    @property
    def arg_constraints(self) -> dict[str, Any]:
        return {}

    @property
    def support(self) -> constraints.Constraint:
        support = declared_support(self.base_dist)
        if any(isinstance(bound, Tensor) for bound in vars(support).values()):  # a limit may lie beyond those
            return constraints.nonnegative_integer if support.is_discrete else constraints.real
        return support

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Censored":
        return Censored(self.base_dist.expand(batch_shape), self.low, self.high)

    def _clip(self, value: Tensor) -> Tensor:
        return value.clamp(self.low.to(value), self.high.to(value))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self._clip(self.base_dist.expand(self.batch_shape).sample(sample_shape))

    def icdf(self, value: Tensor) -> Tensor:
        return self._clip(quantile(self.base_dist, value))

    def log_prob(self, value: Tensor) -> Tensor:
        """The log probability of a reading at a limit, and the log density of any other."""
        density = log_prob(self.base_dist, value, screened=False)
        for side, end in ("<=", self.low), (">=", self.high):
            if end.isfinite().any():
                density = log_tail(self.base_dist, side, end.to(value)).where(_beyond(value, side, end), density)
        return density

    def log_tail(self, side: str, limit: Tensor) -> Tensor:
        """ln P(y `side` limit).

        People write a reading at the detection limit as "<low", so that includes the limit. For a count, "<3" still
        excludes 3.
        """
        if is_discrete(self.base_dist):
            return log_tail(self.base_dist, side, limit)
        at_end = _beyond(limit, side, self.low if side.startswith("<") else self.high)
        inclusive = log_tail(self.base_dist, side[0] + "=", self._clip(limit))
        return inclusive.where(at_end, log_tail(self.base_dist, side, limit))


def _beyond(value: Tensor, side: str, end: Tensor) -> Tensor:
    excess = end - value if side.startswith("<") else value - end
    return end.isfinite() & (excess >= -_SAME * end.abs())


def censored_log_density(
    name: str, outcome: Distribution, value: Tensor, censoring: Tensor, placeholder: Tensor
) -> Tensor:
    """The log likelihood of one outcome's readings, which may be exact, missing or censored.

    `placeholder` is any valid reading. It replaces those that are not exact, so that no NaN arises.
    """
    if not censoring.any():
        return log_density(outcome, value)
    if type(outcome) is Independent:
        each = censored_log_density(name, outcome.base_dist, value, censoring, placeholder)
        return each.sum(list(range(-outcome.reinterpreted_batch_ndims, 0)))
    exact = value.where(censoring == EXACT, placeholder.to(value))
    if outcome.event_shape:
        return _joint_log_density(name, outcome, exact, censoring)
    density = log_density(outcome, exact).masked_fill(censoring == MISSING, 0)
    for kind in censoring[censoring > MISSING].unique().tolist():
        with unvalidated():
            tail = log_tail(outcome, KINDS[kind], value.where(censoring == kind, placeholder.to(value)))
        density = tail.clamp(min=IMPOSSIBLE).to(density).where(censoring == kind, density)
    return density


def _joint_log_density(name: str, outcome: Distribution, value: Tensor, censoring: Tensor) -> Tensor:
    """For a vector outcome with dependent entries. Only a Gaussian can be marginalised over some of them."""
    entries = censoring.flatten(-len(outcome.event_shape))
    if isinstance(outcome, MultivariateNormal) and not (censoring > MISSING).any():
        known = censoring == EXACT
        identity = torch.eye(censoring.shape[-1]).to(outcome.loc)
        covariance = outcome.covariance_matrix.where(known[..., None] & known[..., None, :], identity)
        with unvalidated():
            rest = MultivariateNormal(outcome.loc.where(known, 0), scale_tril=torch.linalg.cholesky_ex(covariance).L)
            return rest.log_prob(value.where(known, 0)) + HALF_LOG_TWO_PI * (~known).sum(-1)
    lost = (entries == MISSING).all(-1)
    if not (lost | (entries == EXACT).all(-1)).all():
        raise StopwiseError(
            f"The entries of {name!r}, a {type(outcome).__name__}, are tied together, so none can be a limit, and "
            "they can only be missing all at once."
        )
    return log_density(outcome, value).masked_fill(lost, 0)


def exact_quantile(outcome: Distribution, levels: Tensor) -> Tensor:
    """`quantile`, of a censored outcome too, and with small counts summed exactly.

    It is slower, and serves where the readings' frequencies must be right.
    """
    if type(outcome) is Independent:
        return exact_quantile(outcome.base_dist, levels)
    if type(outcome) is Censored:
        return exact_quantile(outcome.base_dist, levels).clamp(outcome.low.to(levels), outcome.high.to(levels))
    rough = quantile(outcome, levels)
    if type(outcome) not in (Poisson, Binomial, NegativeBinomial, Geometric):
        return rough
    first = (outcome.mean.round() - _SUMMED_COUNTS // 2).clamp(min=0).expand(levels.shape)
    counts = first + torch.arange(_SUMMED_COUNTS).to(first).view(-1, *[1] * first.dim())
    below = log_density(outcome, counts).exp().cumsum(0)
    return (first + (below[:-1] < levels).sum(0)).where(below[-1] > _NEARLY_ALL, rough)
