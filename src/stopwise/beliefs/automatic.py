"""Choosing between a grid and particles."""

import math
from collections.abc import Callable

from torch import Tensor

from stopwise.beliefs.base import Belief
from stopwise.beliefs.grid import Grid, resolving_nodes
from stopwise.beliefs.particles import Particles
from stopwise.problems.model import Model

_LARGEST_GRID = 20_000  # past this, particles are faster


def choose_belief(model: Model, pilot: Callable[[], Tensor]) -> Belief:
    """The problem's own grid; else one that resolves the pilot's posteriors, if that is small; else particles."""
    if model.problem.grid_nodes is not None:
        return Grid().fitted(model, pilot)
    if model.parameters.size <= 3 and not any(each.shape for each in model.parameters.parameters):
        nodes = resolving_nodes(model, pilot())
        if math.prod(nodes) <= _LARGEST_GRID:
            return Grid(nodes)
    return Particles().fitted(model, pilot)
