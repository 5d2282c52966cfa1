"""Choosing between a grid and particles, from the posteriors that random designs lead to."""

import math

from stopwise.beliefs.base import Belief
from stopwise.beliefs.grid import Grid, pilot_nodes
from stopwise.beliefs.particles import Particles
from stopwise.problems.model import History, Model

_LARGEST_GRID = 20_000  # past this, particles are faster


def choose_belief(model: Model, trial: History) -> Belief:
    """The problem's own grid; else one that resolves the trial's posteriors, if that is small; else particles."""
    if model.problem.grid_nodes is not None:
        return Grid().fitted(model, trial)
    if model.parameters.size <= 3 and not any(each.shape for each in model.parameters.parameters):
        nodes = pilot_nodes(model, trial)
        if math.prod(nodes) <= _LARGEST_GRID:
            return Grid(nodes)
    return Particles().fitted(model, trial)
