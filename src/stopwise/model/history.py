"""The experiments so far."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

_COPIED_UP_TO = 128  # stages. Longer histories grow into spare room


@dataclass
class _Room:
    """Tensors with stages to spare, and the views of them that the longest history holds."""

    whole: list[Tensor]
    used: list[Tensor]


@dataclass(frozen=True)
class History:
    """The k experiments so far in each of B episodes."""

    designs: Tensor  # [B, k, d]
    observations: Tensor  # [B, k, n], with NaN where a reading is missing
    physical: Tensor  # [B, k + 1, s], before each experiment and after the last: the state, then the conditions
    ignored: frozenset[int] = frozenset()  # stages whose readings say nothing about the parameters
    censoring: Mapping[int, Tensor] = field(default_factory=dict)  # [B, n], for each stage that has any
    room: _Room | None = field(default=None, compare=False, repr=False)

    @property
    def stage(self) -> int:
        return self.designs.shape[1]

    def __len__(self) -> int:
        return len(self.designs)

    def rows(self, index: slice | Tensor) -> "History":
        censoring = {stage: each[index] for stage, each in self.censoring.items()}
        return History(self.designs[index], self.observations[index], self.physical[index], self.ignored, censoring)

    def to(self, dtype: torch.dtype) -> "History":
        parts = self.designs.to(dtype), self.observations.to(dtype), self.physical.to(dtype)
        return History(*parts, self.ignored, self.censoring)

    def until(self, stage: int) -> "History":
        parts = self.designs[:, :stage], self.observations[:, :stage], self.physical[:, : stage + 1]
        return History(*parts, self.ignored, {at: each for at, each in self.censoring.items() if at < stage})

    def extended(self, designs: Tensor, observations: Tensor, physical: Tensor, censoring: Tensor | None) -> "History":
        """With one more experiment, [B, ...] each, in a time that does not grow with the history."""
        old, new = [self.designs, self.observations, self.physical], [designs, observations, physical]
        all_censoring = (
            {**self.censoring, self.stage: censoring} if censoring is not None and censoring.any() else self.censoring
        )
        if self.stage < _COPIED_UP_TO:
            longer = [torch.cat([part, last[:, None]], 1) for part, last in zip(old, new, strict=True)]
            return History(longer[0], longer[1], longer[2], self.ignored, all_censoring)
        room = self.room
        is_longest = room and all(ours is theirs for ours, theirs in zip(old, room.used, strict=True))
        if not (room and is_longest and self.stage < room.whole[0].shape[1]):
            room = _Room([part.repeat(1, 2, 1) for part in old], old)
        room.used = [whole[:, : part.shape[1] + 1] for whole, part in zip(room.whole, old, strict=True)]
        for part, last in zip(room.used, new, strict=True):
            part[:, -1] = last
        return History(room.used[0], room.used[1], room.used[2], self.ignored, all_censoring, room)


# Measurements from before a campaign, from whose posterior it starts.


@dataclass(frozen=True, eq=False)
class Earlier:
    history: History  # of one episode
    file_name: str
    draw: Callable[[], Tensor]  # coordinates [M, D] from that posterior, which is slow

    @cached_property
    def draws(self) -> Tensor:
        return self.draw()
