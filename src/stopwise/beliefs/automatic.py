"""Choosing between a grid and particles."""

import functools
from collections.abc import Callable

from stopwise.beliefs.base import Belief
from stopwise.beliefs.grid import Grid, resolving_nodes
from stopwise.beliefs.independent import Independent, separable
from stopwise.beliefs.particles import Particles
from stopwise.model.history import History
from stopwise.model.model import Model

_LARGEST_GRID = 20_000  # past this, particles are faster


def choose_belief(model: Model, horizon: int, pilot: Callable[[], History]) -> Belief:
    """The problem's own grid; else the cheapest grids that resolve the pilot's posteriors; else particles."""
    if model.problem.grid_nodes is not None:
        return Grid().fitted(model, pilot)
    size, pilot = model.parameters.size, functools.cache(pilot)
    if any(each.shape for each in model.parameters.parameters):
        return Particles().fitted(model, pilot)
    apart = size > 1 and separable(model, horizon)
    if size <= (2 if apart else 3) and (nodes := resolving_nodes(model, pilot(), _LARGEST_GRID)):
        return Grid(nodes)
    return (Independent() if apart else Particles()).fitted(model, pilot)
