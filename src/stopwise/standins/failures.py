"""Which failures of a solver can be lived with."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from stopwise.emulation.runs import Run
from stopwise.standins.sampling import Sampling

_MOST_SHARE, _ALWAYS_SURVIVED = 0.1, 2
_CHANCE = 2e-3  # under which failures are taken to belong together
_FEWEST_IN_REGION = 3
_LARGEST_REGION = 0.005  # of the prior, that may go unsolved
_PRIOR_DRAWS = 4000
_EXAMPLES = 3


def too_many(failed: int, planned: int) -> bool:
    return failed > max(_ALWAYS_SURVIVED, _MOST_SHARE * planned)


class Failures:
    """Those among `runs`, by number."""

    def __init__(self, sampling: Sampling, runs: Mapping[int, Run]) -> None:
        self.sampling, self.runs = sampling, list(runs.values())
        self.numbers = [number for number, run in runs.items() if run.fault]
        self.coordinates = sampling.coordinates(max(runs) + 1)[list(runs)]
        self.theta = sampling.theta(self.coordinates)
        self.failed = torch.tensor([bool(run.fault) for run in self.runs])

    def records(self) -> list[dict[str, Any]]:
        return [
            {"fault": run.fault, "parameters": {name: values[row].tolist() for name, values in self.theta.items()}}
            for row, run in enumerate(self.runs)
            if run.fault
        ]

    def fatal(self, planned: int) -> str | None:
        """Why the build cannot go on, if it cannot."""
        if not self.numbers:
            return None
        region, where = self._stretch() or self._cluster() or (torch.zeros_like(self.failed), "")
        nearest = torch.cdist(self.sampling.draws[:_PRIOR_DRAWS], self.coordinates).argmin(1)
        share = float(region[nearest].double().mean())
        count = f"{len(self.numbers)} of {len(self.runs)} runs failed"
        if share > _LARGEST_REGION:
            cause = f"fails in a whole region, about {share:.1%} of the prior: {where}. {count}"
            return f"{cause}. {in_words(self.records())} Make it hold there, or narrow the prior."
        if too_many(len(self.numbers), planned):
            return f"fails too often: {count}. {in_words(self.records())}"
        return None

    def _stretch(self) -> tuple[Tensor, str] | None:
        """A range of one parameter in which every run fails."""
        best, rate = None, float(self.failed.double().mean())
        columns = {
            name if not values[0].dim() else f"{name}[{index}]": column
            for name, values in self.theta.items()
            for index, column in enumerate(values.reshape(len(values), -1).T)
        }
        for name, column in columns.items():
            ordered, order = column.sort(stable=True)
            edges = np.flatnonzero(np.diff([0, *self.failed[order].int().tolist(), 0])).reshape(-1, 2)
            start, end = edges[np.diff(edges).argmax()]
            at_an_end = start == 0 or end == len(column)
            chance = len(columns) * (2 if at_an_end else len(column)) * rate ** (end - start)
            if end - start >= _FEWEST_IN_REGION and chance < (best[0] if best else _CHANCE):
                low, high = f"{ordered[start]:.4g}", f"{ordered[end - 1]:.4g}"
                span = f"from {low} to {high}" if not at_an_end else f"up to {high}" if start == 0 else f"from {low} up"
                region = torch.zeros_like(self.failed).index_fill_(0, order[start:end], True)
                best = chance, region, f"wherever {name} is {low if low == high else span}"
        return best[1:] if best else None

    def _cluster(self) -> tuple[Tensor, str] | None:
        """Failures whose nearest neighbours fail too, more often than chance would have it."""
        distances = torch.cdist(self.coordinates[self.failed], self.coordinates)
        if len(distances) < _FEWEST_IN_REGION or self.failed.all():
            return None
        paired = self.failed[distances.topk(2, largest=False).indices[:, 1]]
        # Neighbours tend to name each other, so two count as one.
        chance = stats.binom.sf(int(paired.sum()) // 2 - 1, -(-len(paired) // 2), float(self.failed.double().mean()))
        if chance >= _CHANCE:
            return None
        region = torch.zeros_like(self.failed).index_fill_(0, self.failed.nonzero()[paired, 0], True)
        middle = {name: values[region].median(0).values.tolist() for name, values in self.theta.items()}
        return region, f"around {_place(middle)}"


def _place(theta: Mapping[str, Any]) -> str:
    return ", ".join(
        f"{name}={np.array2string(np.array(value), precision=4) if isinstance(value, list) else format(value, '.6g')}"
        for name, value in theta.items()
    )


def in_words(records: list[dict[str, Any]]) -> str:
    """The commonest faults, each with one place."""
    kinds = Counter(_kind(each) for each in records).most_common(_EXAMPLES)
    examples = [next(each for each in records if _kind(each) == kind) for kind, _ in kinds]
    return " ".join(f"At {_place(each['parameters'])} it {each['fault']}." for each in examples)


def _kind(record: dict[str, Any]) -> str:
    return record["fault"].partition(":")[0]
