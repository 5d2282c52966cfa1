"""Choosing between a grid and particles."""

from collections.abc import Callable

from stopwise.beliefs.base import Belief
from stopwise.beliefs.grid import Grid, resolving_nodes
from stopwise.beliefs.particles import Particles
from stopwise.model.history import History
from stopwise.model.model import Model

_LARGEST_GRID = 20_000  # past this, particles are faster


def choose_belief(model: Model, pilot: Callable[[], History]) -> Belief:
    """The problem's own grid; else one that resolves the pilot's posteriors, if that is small; else particles."""
    if model.problem.grid_nodes is not None:
        return Grid().fitted(model, pilot)
    small = model.parameters.size <= 3 and not any(each.shape for each in model.parameters.parameters)
    if small and (nodes := resolving_nodes(model, pilot(), _LARGEST_GRID)):
        return Grid(nodes)
    return Particles().fitted(model, pilot)
