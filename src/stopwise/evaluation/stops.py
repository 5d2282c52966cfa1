"""The audit of a policy's stops."""

import math
from dataclasses import replace
from typing import Any

from torch import Tensor

from stopwise.beliefs.base import Belief
from stopwise.model.history import History
from stopwise.randomness import derive_seed
from stopwise.search.audit import best_missed
from stopwise.situation import Setting, Situation

CLEARLY = 1.25  # times its cost, that an experiment must be worth for a stop to be false
_MOST_AUDITED = 100
_EPISODES_PER_AUDIT = 10
_TOLERATED = 0.02


def audit_stops(setting: Setting, judge: Belief, history: History, stage: Tensor, stream: str) -> dict[str, Any]:
    """The share of campaigns that stopped while one experiment clearly paid, from a sample of the early stops."""
    early = (stage < setting.horizon).nonzero()[:, 0]
    sample = early[: min(_MOST_AUDITED, math.ceil(len(stage) / _EPISODES_PER_AUDIT))]
    finer, missed = replace(setting, belief=judge), 0
    for stop in stage[sample].unique().tolist():
        rows = sample[stage[sample] == stop]
        situation = Situation.after(finer, history.rows(rows).until(stop), derive_seed(stream))
        missed += int((best_missed(situation, CLEARLY).score > 0).sum())
    count, stopping_early = max(len(sample), 1), len(early) / len(stage)
    share = missed / count
    return {
        "false_stop_share": stopping_early * share,
        "false_stop_share_se": stopping_early * math.sqrt(share * (1 - share) / count),
        "audited_stops": len(sample),
    }


def audit_warnings(audit: dict[str, Any]) -> list[str]:
    if audit["false_stop_share"] - audit["false_stop_share_se"] <= _TOLERATED:
        return []
    return [
        f"About {audit['false_stop_share']:.0%} of campaigns stop while one more experiment is worth over {CLEARLY} "
        "times its cost. Use method=tuned or greedy; if you do, give the belief more nodes or particles, or point "
        "the search to good designs with the problem's `propose`."
    ]
