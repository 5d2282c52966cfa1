"""Bounds on the expected information that owe nothing to any posterior approximation (Foster et al., 2021).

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
_HOPELESS = 40.0  # nats below the true parameter's likelihood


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
        some, truth = history.rows(rows), model.values(episodes.truth[rows, None])
        own = [model.log_likelihood(truth, some, stage) for stage in range(some.stage)]
        total = episodes.truth.new_zeros(len(some), some.stage, dtype=torch.float64)
        for chunk in blocks(samples, 1, _SAMPLES_AT_ONCE):
            with seeded(stream, "contrast", rows.start, chunk.start):
                theta = model.values(model.truths(chunk.stop - chunk.start)[None].to(episodes.truth))
            log_ratio = episodes.truth.new_zeros(len(some), chunk.stop - chunk.start)
            for stage in range(some.stage):
                log_ratio.add_(model.log_likelihood(theta, some, stage)).sub_(own[stage])
                total[:, stage] += weights_of(log_ratio.clamp(-_HOPELESS, 70)).sum(1)
        totals.append(total)
        on_block(len(some))
    total = torch.cat(totals)
    bounds = math.log(samples + 1) - total.log1p(), math.log(samples) - total.log()
    lower, upper = (torch.nn.functional.pad(bound, (1, 0)) for bound in bounds)
    return lower, upper
