"""The probability p_stop with which training obeys the stopping rule, by iteration."""

import math
from abc import ABC, abstractmethod

from stopwise._utils.errors import require_count

_ODDS = 999  # the smooth schedules reach 0.999 at the end of their ramp


class Schedule(ABC):
    @abstractmethod
    def __call__(self, progress: float) -> float:
        """The probability at `progress` along the ramp, which is 0 at its start and 1 at its end."""


class Linear(Schedule):
    def __call__(self, progress: float) -> float:
        return min(progress, 1.0)


class Exponential(Schedule):
    def __call__(self, progress: float) -> float:
        return 1 - (_ODDS + 1) ** -progress


class Sigmoid(Schedule):
    def __call__(self, progress: float) -> float:
        return 1 / (1 + math.exp(-math.log(_ODDS) * (2 * progress - 1)))


class Curriculum:
    """No curriculum: the rule is obeyed from the start."""

    def stop_probability(self, schedule: Schedule, iteration: int, iterations: int) -> float:
        return 1.0


class Gradual(Curriculum):
    """Ramp up by the schedule, and hold for the last `hold` iterations, or for half of a shorter run."""

    def __init__(self, hold: int = 30) -> None:
        self.hold = require_count("curriculum.hold", hold, 0)

    def stop_probability(self, schedule: Schedule, iteration: int, iterations: int) -> float:
        return schedule(iteration / max(iterations - self.hold, iterations / 2))
