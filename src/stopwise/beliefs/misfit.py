"""Whether the rows as a whole fit the model.

Under the model, a reading is exchangeable with its replicates. So a bet on some statistic of it, exp(λ z) over the mean
of that across them all, returns 1 on average, whatever the designs were. The winnings of a mixture of such bets then
pass a level L with a chance of at most 1 / L, however often they are looked at (Ville's inequality).
"""

import math

import numpy as np

from stopwise.beliefs.predictive import Comparison

_LEVEL = 100.0
_SCATTER_STAKES = 0.25, 0.5, 1.0
_DRIFT_STAKES = -1.5, -0.75, -0.3, 0.3, 0.75, 1.5
_WILDEST = 5.0  # sds, so that no single row can decide


class Misfit:
    """Bets that the rows scatter too much, or pull some outcome or parameter one way, from any row onwards."""

    def __init__(self) -> None:
        self._rows = 0
        self._winnings = {kind: np.array(-math.inf) for kind in ("scatter", "drift")}  # logarithms, for each bet
        self.found: str | None = None

    def add(self, comparison: Comparison) -> None:
        self._rows += 1
        joining = -math.log(self._rows * (self._rows + 1))  # these shares add up to 1
        returns = {
            "scatter": _log_returns(-comparison.log_density[:, None], _SCATTER_STAKES),
            "drift": _log_returns(comparison.pulls, _DRIFT_STAKES),
        }
        self._winnings = {kind: np.logaddexp(self._winnings[kind], joining) + each for kind, each in returns.items()}
        totals = {kind: np.logaddexp.reduce(each) - math.log(len(each)) for kind, each in self._winnings.items()}
        leader = max(totals, key=lambda kind: totals[kind])
        if totals[leader] > math.log(_LEVEL * len(totals)):
            self.found = leader


@np.errstate(all="ignore")
def _log_returns(statistics: np.ndarray, stakes: tuple[float, ...]) -> np.ndarray:
    """Of each stake on each of the statistics [1 + R, m] of the reading, [m stakes]."""
    median = np.sort(statistics, 0)[(len(statistics) - 1) // 2]
    centred = (statistics - median).clip(-1e150, 1e150)
    scores = (centred / np.sqrt(np.square(centred).mean(0))).clip(-_WILDEST, _WILDEST)
    scores[np.isnan(scores)] = 0
    bets = np.multiply.outer(scores, stakes).reshape(len(scores), -1)
    return bets[0] - np.log(np.exp(bets).mean(0))
