"""Draws from posteriors on a grid, by inverting each axis's distribution given the cells of the earlier ones."""

import math

import torch
from torch import Tensor

from stopwise.beliefs.axis import Axis
from stopwise.beliefs.base import blocks

_NEGLIGIBLE = -90  # a log weight in base 2, below which exp2 gives denormal numbers, which are slow
_LEAST_SLOPING = 1e-5  # a cell's probability, below which rounding would throw a draw out of it


def exp2(log_weights: Tensor) -> Tensor:
    return torch.threshold(log_weights, _NEGLIGIBLE, -math.inf).exp2_()


class Inverse:
    """The quantile functions of B posteriors, from their log weights in base 2, [B, *axes].

    A line is the cells along one axis at given cells of the earlier axes. An axis's table holds each line's cumulative
    probabilities plus the line's number, so that one sorted search serves draws on any of the lines.
    """

    def __init__(self, log_weights: Tensor, axes: list[Axis]) -> None:
        self.axes, count = axes, len(log_weights)
        self.shape = list(log_weights.shape[1:])
        self.tables = [log_weights.new_empty(count, math.prod(self.shape[: end + 1])) for end in range(len(axes))]
        for rows in blocks(count, math.prod(self.shape)):
            weights = exp2(log_weights[rows]).flatten(1)
            for table, size in zip(reversed(self.tables), reversed(self.shape), strict=True):
                lines = table[rows].view(len(weights), -1, size)
                torch.cumsum(weights.view_as(lines), 2, out=lines)
                weights = lines[..., -1].clone()
                numbers = torch.arange(lines.shape[1], device=lines.device)[:, None]
                lines.div_(weights.clamp(min=2.0**_NEGLIGIBLE)[..., None]).add_(numbers)

    def line_of(self, coordinates: Tensor) -> Tensor:
        """The line [B, m] that goes on from coordinates [B, m, w] along the first w axes."""
        line = torch.zeros_like(coordinates[..., 0], dtype=torch.long)
        for axis, size, values in zip(self.axes, self.shape, coordinates.unbind(-1), strict=False):
            line = line * size + torch.bucketize(values.contiguous(), axis.edges[1:-1].to(values))
        return line

    def at(self, levels: Tensor, line: Tensor, rows: slice | Tensor) -> Tensor:
        """Coordinates [B, m, r] along the last r axes, at quantile levels [m, r], starting on the lines [B, m]."""
        values, rows = [], _as_slice(rows)
        for index, level in enumerate(levels.unbind(1), len(self.shape) - levels.shape[1]):
            table, size, axis = self.tables[index][rows], self.shape[index], self.axes[index]
            target, first = line + level.to(table), line * size
            found = torch.searchsorted(table, target).clamp_(first, first + size - 1)
            above = table.gather(1, found)
            below = table.gather(1, (found - 1).clamp_(min=0)).where(found > first, line)
            within = ((target - below) / (above - below)).nan_to_num_(0.5).clamp_(0, 1)
            cell, line = found - first, found
            values.append(axis.edges.to(table)[cell] + within * axis.widths.to(table)[cell])
        return torch.stack(values, -1)


def _as_slice(rows: slice | Tensor) -> slice | Tensor:
    """Consecutive rows as a slice, which copies no table."""
    if isinstance(rows, slice) or not len(rows) or not (rows.diff() == 1).all():
        return rows
    return slice(int(rows[0]), int(rows[-1]) + 1)


def even_quantiles(marginals: Tensor, axis: Axis, count: int, offset: Tensor | float = 0.5) -> Tensor:
    """The quantiles [B, count] of marginals [B, nodes] at the levels (i + offset) / count, which need no search.

    `offset` is between 0 and 1: one number, or [B, 1].
    """
    above = marginals.cumsum(1)
    levels_below = (above[:, :-1] * count + (1 - offset)).long().clamp_(max=count)
    steps = torch.zeros(len(marginals), count + 1, dtype=torch.long, device=marginals.device)
    cells = steps.scatter_add_(1, levels_below, torch.ones_like(levels_below))[:, :-1].cumsum(1)
    slopes = axis.widths.to(marginals) / marginals.clamp(min=_LEAST_SLOPING)
    intercepts = axis.edges[:-1].to(marginals) - slopes * (above - marginals)
    levels = (torch.arange(count).to(marginals) + offset) / count
    return intercepts.gather(1, cells).addcmul_(slopes.gather(1, cells), levels)
