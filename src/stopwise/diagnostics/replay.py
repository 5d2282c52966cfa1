"""Going over simulated episodes again, each as far as it is needed."""

from collections.abc import Iterator

from torch import Tensor

from stopwise.beliefs.base import blocks
from stopwise.model.history import History
from stopwise.situation import Setting, Situation

_BLOCK_NUMBERS = 2**24


def replay(setting: Setting, history: History, last: Tensor, seed: int) -> Iterator[tuple[Tensor, Situation]]:
    """At each stage, the rows of the episodes whose `last` stage [B] is not yet past, and their situation."""
    for block in blocks(len(history), setting.belief.width(setting.model), _BLOCK_NUMBERS):
        whole = history.rows(block)
        situation = Situation(setting, len(whole), seed)
        situation.history = whole.until(0)  # with the first experiment's conditions
        rows = block.start + situation.rows
        yield rows, situation
        for stage in range(1, int(last[block].max()) + 1):
            kept = (last[rows] >= stage).nonzero()[:, 0]
            if len(kept) < len(rows):
                rows, whole, situation = rows[kept], whole.rows(kept), situation.take(kept)
            situation.advance(whole.until(stage))
            yield rows, situation
