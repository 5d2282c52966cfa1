"""The cells of a grid along one parameter."""

import math

import torch

from stopwise.model.densities import IMPOSSIBLE
from stopwise.model.parameter import Parameter
from stopwise.randomness import even_points


class Axis:
    """The cells along one parameter's coordinate: even, or widening outwards under a heavy-tailed prior."""

    def __init__(self, parameter: Parameter, nodes: int) -> None:
        low, high = float(parameter.low), float(parameter.high)
        unit = 1 / float(parameter.scale)
        self.exact = parameter.discrete and (high - low) / unit <= max(nodes, 64)
        if self.exact:  # a cell for each whole number
            first, last = (float(parameter.base_value(end)) for end in (parameter.low, parameter.high))
            self.edges = (torch.arange(first - 0.5, last + 1, dtype=torch.float64) - parameter.centre) * unit
        elif high - low > 14:
            self.edges = (
                2 * torch.linspace(math.asinh(low / 2), math.asinh(high / 2), nodes + 1, dtype=torch.float64).sinh()
            )
        else:
            self.edges = torch.linspace(low, high, nodes + 1, dtype=torch.float64)
        self.widths = self.edges.diff()
        self.centres = self.edges[:-1] + self.widths / 2
        # Midpoints are the most accurate rule where the density is smooth, but it may be infinite at a bound.
        density = parameter.log_density(self.centres[:, None])
        inside_ends = self.edges[[0, -2], None] + self.widths[[0, -1], None] * even_points(64, 1).T
        density[[0, -1]] = parameter.log_density(inside_ends[..., None]).logsumexp(-1) - math.log(64)
        self.log_prior = (density + self.widths.log()).log_softmax(0).clamp(min=IMPOSSIBLE)
        surprise = (self.widths.log() - self.log_prior).clamp(max=100)
        self.surprise = surprise - (self.log_prior.exp() * surprise).sum()
        self.cut_off = torch.zeros_like(self.centres)  # marks end cells beyond which the prior goes on
        self.cut_off[0], self.cut_off[-1] = float(parameter.lower < low), float(parameter.upper > high)
