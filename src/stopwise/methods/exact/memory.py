"""The count of states that comes before any backward induction, and the refusal of a study that is too large."""

import math

from stopwise.process.lattice import NotListable

_GIGABYTE = 1e9
# Growth is extrapolated once this share of the memory is used. It takes longer to show that states keep multiplying
# where constraints or a prior with few values may put an end to it.
_EVIDENT_SHARE, _EVIDENT_SHARE_IF_BOUNDED = 0.01, 0.25
_MARGIN = 1.5  # by which an extrapolation must exceed the memory


class Memory:
    """Adds up the states and their bytes stage by stage, and refuses as soon as the horizon is seen to be too far."""

    def __init__(
        self, gigabytes: float, first_stage: int, horizon: int, period: int = 1, may_end: bool = False
    ) -> None:
        self._limit, self._first_stage, self._horizon, self._period = (
            gigabytes * _GIGABYTE,
            first_stage,
            horizon,
            period,
        )
        self._evident = self._limit * (_EVIDENT_SHARE_IF_BOUNDED if may_end else _EVIDENT_SHARE)
        self._states = self._bytes = 0.0
        self._totals: list[float] = []  # the bytes up to each stage

    def add(self, size: float, states: float = 0) -> None:
        self._bytes, self._states = self._bytes + size, self._states + states
        self.require(0)

    def require(self, passing: float) -> None:
        """Refuse unless this many more bytes fit for a moment."""
        if self._bytes + passing > self._limit:
            raise self._refusal(max(self._bytes + passing, self._extrapolated(self._horizon)))

    def end_stage(self) -> None:
        self._totals.append(self._bytes)
        if self._bytes > self._evident and (needed := self._extrapolated(self._horizon)) > _MARGIN * self._limit:
            raise self._refusal(needed)

    def _extrapolated(self, horizon: int) -> float:
        """The bytes up to a horizon by a power law, which errs on the low side for a lattice."""
        count = len(self._totals)
        if count <= self._period:
            return self._bytes
        power = math.log(self._totals[-1] / self._totals[-1 - self._period]) / math.log(count / (count - self._period))
        return self._totals[-1] * math.exp(min(power * math.log((horizon - self._first_stage + 1) / count), 100))

    def _refusal(self, needed: float) -> NotListable:
        states = self._states * needed / self._bytes
        return NotListable(
            f"horizon={self._horizon} gives it about {float(f'{states:.2g}'):,.0f} states or more, which need "
            f"{float(f'{needed / _GIGABYTE:.2g}'):,g} GB, and it may use {self._limit / _GIGABYTE:g} GB. Lower the "
            "horizon, or state more gigabytes: method.memory=8 in a command, or method={'exact': 8} in Python"
        )
