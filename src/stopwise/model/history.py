"""The experiments so far."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class History:
    """The k experiments so far in each of B episodes."""

    designs: Tensor  # [B, k, d]
    observations: Tensor  # [B, k, n]
    physical: Tensor  # [B, k + 1, s], before each experiment and after the last
    ignored: frozenset[int] = frozenset()  # stages whose readings say nothing about the parameters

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
