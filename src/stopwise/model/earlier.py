"""Measurements from before a campaign, from whose posterior it starts."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from stopwise.model.history import History


@dataclass(frozen=True, eq=False)
class Earlier:
    history: History  # of one episode
    file_name: str
    draw: Callable[[], Tensor]  # coordinates [M, D] from that posterior, which is slow

    @cached_property
    def draws(self) -> Tensor:
        return self.draw()
