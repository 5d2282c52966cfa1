"""The choice of an inference method for `belief=auto`."""

from stopwise.beliefs.base import InferenceMethod, Pilot
from stopwise.beliefs.gaussian import Gaussian, obstacle
from stopwise.beliefs.grid import Grid, resolving_nodes
from stopwise.beliefs.independent import Independent, separable
from stopwise.beliefs.particles import Particles
from stopwise.model.model import Model
from stopwise.model.rewards import has_rewards

_LARGEST_GRID = 20_000  # nodes; beyond this, particles are faster
_PILOT_NODES_ALONE, _PILOT_NODES_APART, _PILOT_NODES_OF_TWO = 1024, 384, 96  # along each axis of a pilot's grid


def choose_belief(model: Model, pilot: Pilot, may_be_gaussian: bool = True) -> InferenceMethod:
    """The problem's own grid; else the exact Gaussian; else the cheapest grids that will do; else particles."""
    if model.problem.grid_nodes is not None:
        return Grid().fitted(model, pilot)
    if may_be_gaussian and not obstacle(model, pilot.stages):
        return Gaussian()
    size = model.parameters.size
    if any(each.shape for each in model.parameters.parameters):
        return Particles().fitted(model, pilot)
    is_separable = size > 1 and separable(model, pilot.stages)
    if is_separable and has_rewards(model):  # Rewards are averaged over draws, which these make fastest and finest.
        return Independent().fitted(model, pilot)
    most_axes = 2 if is_separable or pilot.narrowing > 1 else 3
    if size <= most_axes and (nodes := resolving_nodes(model, pilot, _LARGEST_GRID)):
        return Grid(nodes)
    return (Independent() if is_separable else Particles()).fitted(model, pilot)


def pilot_grid(model: Model, stages: int) -> Grid | None:
    """A generous grid on which a pilot may run, far more quickly than on particles. None if there is no small one."""
    size = model.parameters.size
    if any(each.shape for each in model.parameters.parameters):
        return None
    if size == 1:
        return Grid(_PILOT_NODES_ALONE)
    if separable(model, stages):
        return Independent(_PILOT_NODES_APART)
    return Grid(_PILOT_NODES_OF_TWO) if size == 2 else None
