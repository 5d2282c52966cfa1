"""The history of designs, readings and physical states, batched over episodes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

_COPIED_UP_TO = 128  # stages up to which a history is copied to extend it; longer ones grow into a buffer


@dataclass
class _Buffer:
    """Preallocated tensors, and the views of their filled part that the longest history holds."""

    whole: list[Tensor]
    used: list[Tensor]


@dataclass(frozen=True)
class History:
    """The k experiments so far in each of B episodes."""

    designs: Tensor  # [B, k, d]
    observations: Tensor  # [B, k, n], with NaN where a reading is missing
    physical: Tensor  # [B, k + 1, s], before each experiment and after the last: the state, then the conditions
    ignored: frozenset[int] = frozenset()  # stages whose readings say nothing about the parameters
    # For each stage with a missing or censored reading, every reading's index in `censoring.KINDS`, [B, n].
    censoring: Mapping[int, Tensor] = field(default_factory=dict)
    buffer: _Buffer | None = field(default=None, compare=False, repr=False)

    @property
    def stage(self) -> int:
        """The number of experiments so far."""
        return self.designs.shape[1]

    def __len__(self) -> int:
        return len(self.designs)

    def rows(self, index: slice | Tensor) -> "History":
        """The history of some of the episodes."""
        censoring = {stage: each[index] for stage, each in self.censoring.items()}
        return History(self.designs[index], self.observations[index], self.physical[index], self.ignored, censoring)

    def to(self, dtype: torch.dtype) -> "History":
        parts = self.designs.to(dtype), self.observations.to(dtype), self.physical.to(dtype)
        return History(*parts, self.ignored, self.censoring)

    def until(self, stage: int) -> "History":
        """The history of the first `stage` experiments."""
        parts = self.designs[:, :stage], self.observations[:, :stage], self.physical[:, : stage + 1]
        return History(*parts, self.ignored, {at: each for at, each in self.censoring.items() if at < stage})

    def with_reading(self, stage: int, observations: Tensor, censoring: Tensor | None) -> "History":
        """The history with other readings [B, n] at one stage. The physical variables are not worked out again."""
        all_observations, all_censoring = self.observations.clone(), dict(self.censoring)
        all_observations[:, stage] = observations
        all_censoring.pop(stage, None)
        if censoring is not None and censoring.any():
            all_censoring[stage] = censoring
        return History(self.designs, all_observations, self.physical, self.ignored, all_censoring)

    def extended(self, designs: Tensor, observations: Tensor, physical: Tensor, censoring: Tensor | None) -> "History":
        """The history with one more experiment, whose parts are [B, ...] each. It takes amortised constant time."""
        old, new = [self.designs, self.observations, self.physical], [designs, observations, physical]
        all_censoring = (
            {**self.censoring, self.stage: censoring} if censoring is not None and censoring.any() else self.censoring
        )
        if self.stage < _COPIED_UP_TO:
            longer = [torch.cat([part, last[:, None]], 1) for part, last in zip(old, new, strict=True)]
            return History(longer[0], longer[1], longer[2], self.ignored, all_censoring)
        buffer = self.buffer
        is_longest = buffer and all(ours is theirs for ours, theirs in zip(old, buffer.used, strict=True))
        if not (buffer and is_longest and self.stage < buffer.whole[0].shape[1]):
            buffer = _Buffer([part.repeat(1, 2, 1) for part in old], old)
        buffer.used = [whole[:, : part.shape[1] + 1] for whole, part in zip(buffer.whole, old, strict=True)]
        for part, last in zip(buffer.used, new, strict=True):
            part[:, -1] = last
        return History(buffer.used[0], buffer.used[1], buffer.used[2], self.ignored, all_censoring, buffer)


@dataclass(frozen=True, eq=False)
class Earlier:
    """Measurements from before a campaign, whose posterior is the campaign's prior."""

    history: History  # a single episode
    file_name: str
    draw: Callable[[], Tensor]  # draws coordinates [M, D] from that posterior, which is slow

    @cached_property
    def draws(self) -> Tensor:
        return self.draw()
