"""Deciding before the next experiment's conditions are known."""

from collections.abc import Callable

import torch
from torch import Tensor

from stopwise.policies.designers import Proposal
from stopwise.search.assessor import Assessor
from stopwise.search.effort import FINE
from stopwise.situation import Situation

_CASES = 24


def over_conditions(
    propose: Callable[[Situation], Proposal], situation: Situation, given: Tensor
) -> tuple[Proposal, Tensor]:
    """The best on average of the proposals for a spread of conditions, and whether nothing is allowed in any, [B].

    `given` [B, c] is NaN where a condition is unknown. What follows an experiment is valued as for each case's own
    design. Designs that fewer cases forbid come first.
    """
    rows, count = situation.rows.repeat_interleave(_CASES), len(situation)
    cases, spread = situation.take(rows), situation.setting.model.conditions.spread(_CASES).repeat(count, 1)
    cases.give(given[rows].where(~given[rows].isnan(), spread))
    own = propose(cases)
    options = cases.rules.obeyed(own.design).unflatten(0, (count, _CASES))
    permitted = cases.rules.permit(options[rows], cases.rows).unflatten(0, (count, _CASES))
    net = Assessor(cases, cases.rows, FINE)(options[rows]).net.unflatten(0, (count, _CASES))  # [B, case, option]
    sequel = own.gain.view(count, _CASES) - net.diagonal(dim1=1, dim2=2)
    gains, support = (net + sequel[..., None]).where(permitted, 0).mean(1), permitted.sum(1)
    gain, best = gains.masked_fill(support < support.amax(1, keepdim=True), -torch.inf).max(1)
    return Proposal(options[situation.rows, best], gain), support.amax(1) == 0
