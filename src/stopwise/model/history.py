"""The experiments so far."""

from dataclasses import dataclass, field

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
    observations: Tensor  # [B, k, n]
    physical: Tensor  # [B, k + 1, s], before each experiment and after the last
    ignored: frozenset[int] = frozenset()  # stages whose readings say nothing about the parameters
    room: _Room | None = field(default=None, compare=False, repr=False)

    @property
    def stage(self) -> int:
        return self.designs.shape[1]

    def __len__(self) -> int:
        return len(self.designs)

    def rows(self, index: slice | Tensor) -> "History":
        return History(self.designs[index], self.observations[index], self.physical[index], self.ignored)

    def until(self, stage: int) -> "History":
        return History(
            self.designs[:, :stage], self.observations[:, :stage], self.physical[:, : stage + 1], self.ignored
        )

    def extended(self, designs: Tensor, observations: Tensor, physical: Tensor) -> "History":
        """With one more experiment, [B, ...] each, in a time that does not grow with the history."""
        old, new = [self.designs, self.observations, self.physical], [designs, observations, physical]
        if self.stage < _COPIED_UP_TO:
            longer = [torch.cat([part, last[:, None]], 1) for part, last in zip(old, new, strict=True)]
            return History(longer[0], longer[1], longer[2], self.ignored)
        room = self.room
        is_longest = room and all(ours is theirs for ours, theirs in zip(old, room.used, strict=True))
        if not (room and is_longest and self.stage < room.whole[0].shape[1]):
            room = _Room([part.repeat(1, 2, 1) for part in old], old)
        room.used = [whole[:, : part.shape[1] + 1] for whole, part in zip(room.whole, old, strict=True)]
        for part, last in zip(room.used, new, strict=True):
            part[:, -1] = last
        return History(room.used[0], room.used[1], room.used[2], self.ignored, room)
