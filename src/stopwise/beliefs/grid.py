"""The grid as a belief: how many nodes it has, and when that is too few."""

import math
from collections.abc import Iterable, Sequence

import torch

from stopwise.beliefs.axis import Axis
from stopwise.beliefs.base import Belief, Posteriors
from stopwise.beliefs.cells import LEAST_SD, CellPosteriors
from stopwise.beliefs.grid_posteriors import GridPosteriors
from stopwise.beliefs.particles import Particles
from stopwise.beliefs.pilot import Pilot
from stopwise.errors import StopwiseError, require_count
from stopwise.model.model import Model
from stopwise.model.parameter import Parameter

MAX_NODES = 1_000_000
_CELLS_PER_SD = 1.0  # of the narrow posteriors in a pilot; half a cell still suffices


class Grid(Belief):
    """`nodes` along each parameter's axis: one number, one for each, or None for the problem's own or a pilot's."""

    noise_free = True
    option = "grid"

    def __init__(self, nodes: int | Sequence[int] | None = None) -> None:
        self.nodes = nodes
        self._axes: tuple[Model, list[Axis]] | None = None

    def counts(self, model: Model) -> dict[str, int]:
        names = model.parameters.names
        if vectors := [each.name for each in model.parameters.parameters if each.shape]:
            raise StopwiseError(
                f"belief={self.option} needs scalar parameters, but {vectors[0]!r} is a vector: use belief=particles."
            )
        nodes = self.nodes if isinstance(self.nodes, list | tuple) else [self.nodes] * len(names)
        if len(nodes) != len(names):
            raise StopwiseError(f"belief.nodes={self.nodes} needs one number, or one for each of {names}.")
        counts = {name: require_count("belief.nodes", count, 2) for name, count in zip(names, nodes, strict=True)}
        if self.total(counts.values()) > MAX_NODES:
            raise StopwiseError(
                f"belief.nodes={self.nodes} makes a grid of {self.total(counts.values()):,} nodes, past the limit of "
                f"{MAX_NODES:,}: use fewer nodes, or belief=particles."
            )
        return counts

    @staticmethod
    def total(counts: Iterable[int]) -> int:
        """The nodes in all, given those along each axis."""
        return math.prod(counts)

    def axes(self, model: Model) -> list[Axis]:
        if self._axes is None or self._axes[0].parameters is not model.parameters:
            counts = self.counts(model)
            self._axes = model, [self._axis(each, counts[each.name]) for each in model.parameters.parameters]
        return self._axes[1]

    def _axis(self, parameter: Parameter, nodes: int) -> Axis:
        return Axis(parameter, nodes)

    def _kind(self) -> type[CellPosteriors]:
        return GridPosteriors

    def blank(
        self,
        model: Model,
        count: int,
        seed: int,
        dtype: torch.dtype = torch.float32,
        device: torch.device | None = None,
    ) -> Posteriors:
        return self._kind()(model, self.axes(model), count, dtype, device)

    def width(self, model: Model) -> int:
        return math.prod(len(axis.centres) for axis in self.axes(model))

    def refined(self, model: Model) -> "Grid":
        counts = list(self.counts(model).values())
        factor = min(2.0, (MAX_NODES / math.prod(counts)) ** (1 / len(counts)))
        return Grid([int(count * factor) for count in counts])

    def fitted(self, model: Model, pilot: Pilot) -> "Grid":
        nodes = self.nodes if self.nodes is not None else model.problem.grid_nodes
        if nodes is None:
            Grid(2).counts(model)  # refuses what no grid can hold, before the pilot runs
            nodes = resolving_nodes(model, pilot, MAX_NODES // 8) or int((MAX_NODES / 8) ** (1 / model.parameters.size))
        grid = Grid(nodes)
        grid.counts(model)
        return grid

    def trouble(self, share: float) -> str:
        return (
            f"The grid (belief.nodes={self.nodes}) is too coarse for {share:.0%} of the posteriors: they are narrower "
            "than half a cell, or run off its edge. Raise belief.nodes, or use belief=particles."
        )


def marginal_nodes(model: Model, pilot: Pilot) -> list[int]:
    """Nodes for each parameter that resolve nearly all of a pilot's marginal posteriors."""
    sd = Particles().follow(model, pilot.history, seed=0).covariance.diagonal(dim1=1, dim2=2).sqrt() / pilot.narrowing
    least, by_name = 200 if model.parameters.size == 1 else 24, {}
    for parameter, narrow in model.parameters.split(sd.quantile(0.05, dim=0).clamp(min=1e-6)):
        finest = float(Axis(parameter, 1000).widths.min())
        needed = max(least, 8 * math.ceil(_CELLS_PER_SD * 1000 * finest / float(narrow) / 8))
        whole_numbers = math.ceil(float((parameter.high - parameter.low) * parameter.scale)) + 1
        by_name[parameter.name] = whole_numbers if parameter.discrete else needed
    return [by_name[name] for name in model.parameters.names]


def resolving_nodes(model: Model, pilot: Pilot, most: int) -> list[int] | None:
    """Nodes for each parameter that resolve the joint posteriors too, or None if that takes over `most`."""
    nodes = marginal_nodes(model, pilot)
    while math.prod(nodes) <= most:  # the marginal sds say nothing of thin ridges or of separate modes
        posteriors, shares = Grid(nodes).start(model, len(pilot.history), 0), []
        for stage in range(pilot.stages):
            posteriors.update(pilot.history.until(stage + 1))
            shares.append(float(posteriors.scrutinise(LEAST_SD * pilot.narrowing).float().mean()))
        if max(shares) <= 0.1:
            return nodes
        nodes = [count * 3 // 2 for count in nodes]
    return None
