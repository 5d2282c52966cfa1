"""Whether the rows as a whole fit the model.

Under the model, a reading is exchangeable with its replicates. So a bet on some statistic of it, exp(λ z) over the mean
of that across them all, returns 1 on average, whatever the designs were. The winnings of a mixture of such bets then
pass a level L with a chance of at most 1 / L, however often they are looked at (Ville's inequality).
"""

import math

import torch
from torch import Tensor

from stopwise.beliefs.predictive import Comparison

_LEVEL = 100.0
_SCATTER_STAKES = 0.25, 0.5, 1.0
_DRIFT_STAKES = -1.5, -0.75, -0.3, 0.3, 0.75, 1.5
_WILDEST = 5.0  # sds, so that no single row can decide


class Misfit:
    """Bets that the rows scatter too much, or pull some outcome or parameter one way, from any row onwards."""

    def __init__(self) -> None:
        self._rows = 0
        self._winnings = {kind: torch.tensor(-math.inf) for kind in ("scatter", "drift")}  # logarithms, for each bet
        self.found: str | None = None

    def add(self, comparison: Comparison) -> None:
        self._rows += 1
        joining = torch.tensor(-math.log(self._rows * (self._rows + 1)))  # these shares add up to 1
        returns = {
            "scatter": _log_returns(-comparison.log_density[:, None], _SCATTER_STAKES),
            "drift": _log_returns(comparison.pulls, _DRIFT_STAKES),
        }
        self._winnings = {kind: self._winnings[kind].logaddexp(joining) + each for kind, each in returns.items()}
        totals = {kind: float(each.logsumexp(0)) - math.log(len(each)) for kind, each in self._winnings.items()}
        leader = max(totals, key=lambda kind: totals[kind])
        if totals[leader] > math.log(_LEVEL * len(totals)):
            self.found = leader


def _log_returns(statistics: Tensor, stakes: tuple[float, ...]) -> Tensor:
    """Of each stake on each of the statistics [1 + R, m] of the reading, [m stakes]."""
    centred = (statistics - statistics.median(0).values).clamp(-1e150, 1e150)
    scores = (centred / centred.square().mean(0).sqrt()).nan_to_num(0).clamp(-_WILDEST, _WILDEST)
    bets = (scores[..., None] * scores.new_tensor(stakes)).flatten(1)
    return bets[0] - bets.logsumexp(0) + math.log(len(bets))
