"""Readings that are missing, or known only by a limit.

A stage's gaps [..., n] say for each column which of `KINDS` its reading is.
"""

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal

from stopwise.errors import StopwiseError
from stopwise.model.densities import HALF_LOG_TWO_PI, IMPOSSIBLE, log_density, unvalidated
from stopwise.model.tails import log_tail

KINDS = "exact", "missing", "<", "<=", ">", ">="
EXACT, MISSING = 0, 1


def log_density_with_gaps(name: str, outcome: Distribution, value: Tensor, gaps: Tensor, filler: Tensor) -> Tensor:
    """Of what is known of one outcome. `filler` is any reading that it could give."""
    if not gaps.any():
        return log_density(outcome, value)
    if type(outcome) is Independent:
        each = log_density_with_gaps(name, outcome.base_dist, value, gaps, filler)
        return each.sum(list(range(-outcome.reinterpreted_batch_ndims, 0)))
    exact = value.where(gaps == EXACT, filler.to(value))
    if outcome.event_shape:
        return _joint(name, outcome, exact, gaps)
    density = log_density(outcome, exact).masked_fill(gaps == MISSING, 0)
    for kind in gaps[gaps > MISSING].unique().tolist():
        with unvalidated():
            tail = log_tail(outcome, KINDS[kind], value.where(gaps == kind, filler.to(value)))
        density = tail.clamp(min=IMPOSSIBLE).to(density).where(gaps == kind, density)
    return density


def _joint(name: str, outcome: Distribution, value: Tensor, gaps: Tensor) -> Tensor:
    entries = gaps.flatten(-len(outcome.event_shape))
    if isinstance(outcome, MultivariateNormal) and not (gaps > MISSING).any():
        known = gaps == EXACT
        apart = torch.eye(gaps.shape[-1]).to(outcome.loc)
        covariance = outcome.covariance_matrix.where(known[..., None] & known[..., None, :], apart)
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
