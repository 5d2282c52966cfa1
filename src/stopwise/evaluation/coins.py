"""Exact backward induction for decisions after tosses of interchangeable coins."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Counts = NDArray[np.int64]
Law = Callable[[Counts, Counts], Array]  # of each coin's heads and tails, [S, coins]

_MOST_STATES = 3_000_000


def within_reach(coins: int, horizon: int) -> bool:
    states = math.comb(horizon + 2 * coins, horizon) / math.factorial(coins)
    return states <= _MOST_STATES and (horizon + 1) ** (2 * coins) < 2**63


class Induction:
    """`chances` gives each coin's chance of heads, and `payoffs` each action's expected payoff, [S, actions].

    A state is the coins' counts in rising order, as the digits of one number.

    Attributes:
        utility, mean_stop: of the best policy.
    """

    def __init__(self, coins: int, chances: Law, payoffs: Law, costs: Sequence[float]) -> None:
        self._chances, self._payoffs, self._costs, self._base = chances, payoffs, costs, len(costs) + 1
        self._places = (self._base**2) ** np.arange(coins, dtype=np.int64)
        self._states = [np.zeros(1, np.int64)]
        for _ in costs:
            self._states.append(np.unique(self._tossed(self._digits(self._states[-1]))))
        self._values: dict[int, Array] = {}
        experiments = np.zeros(len(self._states[-1]))
        for stage in reversed(range(len(costs) + 1)):
            digits = self._digits(self._states[stage])
            self._values[stage] = stopping = payoffs(*np.divmod(digits, self._base)).max(1)
            if stage < len(costs):
                going_on, later = self._expected(digits, stage, self._values[stage + 1], experiments)
                coin = np.arange(len(digits)), going_on.argmax(1)
                self._values[stage] = np.maximum(stopping, costs[stage] + going_on[coin])
                experiments = (self._values[stage] > stopping) * (1 + later[coin])
        self.utility, self.mean_stop = float(self._values[0][0]), float(experiments[0])

    def _digits(self, states: Counts) -> Counts:
        return states[:, None] // self._places % self._base**2

    def _state(self, digits: Counts) -> Counts:
        return np.sort(digits, -1) @ self._places

    def _tossed(self, digits: Counts) -> Counts:
        """The states after heads and after tails on each coin, [2, S, coins]."""
        tosses = np.eye(digits.shape[1], dtype=np.int64)
        return np.array([[self._state(digits + step * toss) for toss in tosses] for step in (self._base, 1)]).swapaxes(
            1, 2
        )

    def _expected(self, digits: Counts, stage: int, *tables: Array) -> list[Array]:
        """The mean of each of the next stage's tables after a toss of each coin, [S, coins]."""
        heads, tails = np.searchsorted(self._states[stage + 1], self._tossed(digits))
        chance = self._chances(*np.divmod(digits, self._base))
        return [chance * table[heads] + (1 - chance) * table[tails] for table in tables]

    def regrets(self, coins: Counts, heads: Counts, stop: Counts, action: Counts) -> Array:
        """What each campaign's choices lose against the best ones, in sum, [B]. The mean is the gap to the optimum.

        `coins` and `heads` are [B, N]; `action` is the one taken at the stage `stop`.
        """
        everyone, lost = np.arange(len(stop)), np.zeros(len(stop))
        digits = np.zeros((len(stop), len(self._places)), np.int64)
        for stage, states in enumerate(self._states):
            best = self._values[stage][np.searchsorted(states, self._state(digits))]
            lost += (stop == stage) * (best - self._payoffs(*np.divmod(digits, self._base))[everyone, action])
            if stage < len(self._costs):
                (going_on,) = self._expected(digits, stage, self._values[stage + 1])
                lost += (stop > stage) * (best - self._costs[stage] - going_on[everyone, coins[:, stage]])
                digits[everyone, coins[:, stage]] += np.where(heads[:, stage], self._base, 1)
        return lost
