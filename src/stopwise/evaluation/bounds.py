"""Contrastive bounds on the expected information gain, which need no approximate posterior.

They are sequential prior contrastive estimation (sPCE) and sequential nested Monte Carlo (sNMC), from Foster et al.
(2021), "Deep Adaptive Design".

With θ₀ the true parameter and θ₁ … θ_L fresh draws from the prior,
    sPCE = E ln[ p(h | θ₀) / mean over 0 … L of p(h | θ_l) ]  ≤  information  ≤  sNMC,
where sNMC takes the mean over 1 … L. sPCE cannot exceed ln(L + 1). Both hold at a stopping time too,
since stopping depends on the history alone.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from stopwise._utils.randomness import seeded
from stopwise.beliefs.base import blocks, weights_of
from stopwise.model.model import Model
from stopwise.process.episodes import Episodes

_SAMPLES_AT_ONCE = 2**12
_EPISODES_AT_ONCE = 2**6
# Log likelihood ratios are clamped to this range, in which their exponentials are finite and not denormal.
_LOG_RATIO_RANGE = -40.0, 70.0


@torch.no_grad()
def contrastive_bounds(
    model: Model, episodes: Episodes, samples: int, stream: str, on_block: Callable[[int], object] = lambda count: None
) -> tuple[Tensor, Tensor]:
    """Each episode's sPCE and sNMC terms after 0 to N experiments, [B, N + 1] each, in constant memory.

    Each block of episodes draws its own contrastive samples. Likelihood ratios are floored at e⁻⁴⁰, so an sNMC
    term of 40 means that no sample came near the truth.
    """
    history, totals = episodes.history, []
    for rows in blocks(len(history), 1, _EPISODES_AT_ONCE):
        block, truth = history.rows(rows), model.values(episodes.truth[rows, None])
        true_log_likelihood = [model.log_likelihood(truth, block, stage) for stage in range(block.stage)]
        total = episodes.truth.new_zeros(len(block), block.stage, dtype=torch.float64)
        for chunk in blocks(samples, 1, _SAMPLES_AT_ONCE):
            with seeded(stream, "contrast", rows.start, chunk.start):
                theta = model.values(model.truths(chunk.stop - chunk.start)[None].to(episodes.truth))
            log_ratio = episodes.truth.new_zeros(len(block), chunk.stop - chunk.start)
            for stage in range(block.stage):
                log_ratio.add_(model.log_likelihood(theta, block, stage)).sub_(true_log_likelihood[stage])
                total[:, stage] += weights_of(log_ratio.clamp(*_LOG_RATIO_RANGE)).sum(1)
        totals.append(total)
        on_block(len(block))
    total = torch.cat(totals)
    bounds = math.log(samples + 1) - total.log1p(), math.log(samples) - total.log()
    lower, upper = (torch.nn.functional.pad(bound, (1, 0)) for bound in bounds)
    return lower, upper
