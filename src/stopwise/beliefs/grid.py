"""The grid as a belief: how many nodes it has, and when that is too few."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from stopwise.beliefs.base import IMPOSSIBLE, Belief, Posteriors, blocks
from stopwise.beliefs.grid_posteriors import Axis, GridPosteriors
from stopwise.beliefs.particles import Particles
from stopwise.errors import StopwiseError, require_count
from stopwise.problems.model import History, Model

MAX_NODES = 1_000_000
_CELLS_PER_SD = 1.2  # under random designs; good ones give narrower posteriors, and half a cell still suffices


class Grid(Belief):
    """`nodes` along each parameter's axis: one number, one for each, or None for the problem's own or a pilot's."""

    noise_free = True

    def __init__(self, nodes: int | Sequence[int] | None = None) -> None:
        self.nodes = nodes
        self._axes: tuple[Model, list[Axis]] | None = None

    def counts(self, model: Model) -> dict[str, int]:
        names = model.parameters.names
        if vectors := [each.name for each in model.parameters.parameters if each.shape]:
            raise StopwiseError(f"belief=grid needs scalar parameters, but {vectors[0]!r} is a vector: use belief=particles.")
        nodes = self.nodes if isinstance(self.nodes, list | tuple) else [self.nodes] * len(names)
        if len(nodes) != len(names):
            raise StopwiseError(f"belief.nodes={self.nodes} needs one number, or one for each of {names}.")
        counts = {name: require_count("belief.nodes", count, 2) for name, count in zip(names, nodes, strict=True)}
        if math.prod(counts.values()) > MAX_NODES:
            raise StopwiseError(
                f"belief.nodes={self.nodes} makes a grid of {math.prod(counts.values()):,} nodes, past the limit of "
                f"{MAX_NODES:,}: use fewer nodes, or belief=particles."
            )
        return counts

    def axes(self, model: Model) -> list[Axis]:
        if self._axes is None or self._axes[0].parameters is not model.parameters:
            counts = self.counts(model)
            self._axes = model, [Axis(each, counts[each.name]) for each in model.parameters.parameters]
        return self._axes[1]

    def start(
        self, model: Model, count: int, seed: int, dtype: torch.dtype = torch.float32, device: torch.device | None = None
    ) -> Posteriors:
        return GridPosteriors(model, self.axes(model), count, dtype, device)

    def width(self, model: Model) -> int:
        return math.prod(len(axis.centres) for axis in self.axes(model))

    def refined(self, model: Model) -> "Grid":
        counts = list(self.counts(model).values())
        factor = min(2.0, (MAX_NODES / math.prod(counts)) ** (1 / len(counts)))
        return Grid([int(count * factor) for count in counts])

    def fitted(self, model: Model, trial: History) -> "Grid":
        nodes = self.nodes if self.nodes is not None else model.problem.grid_nodes
        if nodes is None:
            wanted = pilot_nodes(model, trial)
            shrink = min(1.0, (MAX_NODES / 8 / math.prod(wanted)) ** (1 / len(wanted)))
            nodes = [max(2, int(count * shrink)) for count in wanted]
        grid = Grid(nodes)
        grid.counts(model)
        return grid

    def trouble(self, share: float) -> str:
        return (
            f"The grid (belief.nodes={self.nodes}) is too coarse for {share:.0%} of the posteriors: they are narrower "
            "than half a cell, or run off its edge. Raise belief.nodes, or use belief=particles."
        )


def pilot_nodes(model: Model, trial: History) -> list[int]:
    """Nodes for each parameter, in the prior's order, that resolve all but the narrowest of the trial's posteriors."""
    posteriors = Particles().follow(model, trial.rows(slice(100, 164)), seed=0)
    narrow = posteriors.covariance.diagonal(dim1=1, dim2=2).sqrt().quantile(0.05, dim=0).clamp(min=1e-6)
    least = 200 if model.parameters.size == 1 else 24
    nodes = {}
    for parameter, sd in model.parameters.split(narrow):
        low, high = float(parameter.low[0]), float(parameter.high[0])
        span = high - low if high - low <= 14 else 4 * float(torch.asinh(torch.tensor([-low, high]) / 2).sum())
        needed = max(least, 8 * math.ceil(_CELLS_PER_SD * span / float(sd[0]) / 8))
        nodes[parameter.name] = math.ceil((high - low) * float(parameter.scale[0])) + 1 if parameter.discrete else needed
    return [nodes[name] for name in model.parameters.names]
