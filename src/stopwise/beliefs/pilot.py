"""Typical histories, from which a belief takes its size."""

import math
from collections.abc import Callable
from functools import cached_property

from stopwise.model.history import History

_MARGIN = 1.5  # for posteriors that narrow faster than the square root of the stage


class Pilot:
    """`run` gives histories of `stages` experiments. It is slow, so it waits until they are needed."""

    def __init__(self, run: Callable[[], History], stages: int, horizon: int) -> None:
        self._run, self.stages = run, stages
        self.narrowing = 1.0 if stages == horizon else _MARGIN * math.sqrt(horizon / stages)  # by the horizon

    @cached_property
    def history(self) -> History:
        return self._run()
