"""A problem's `symmetries`, as maps of the coordinates."""

from collections.abc import Mapping

import torch
from torch import Tensor

from stopwise.errors import StopwiseError
from stopwise.model.all_stages import add_log_likelihoods
from stopwise.model.declarations import locate
from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.model.parameter import Parameter
from stopwise.problems.base import Problem
from stopwise.randomness import seeded

_TRIALS = 64
_STEP = 1e-5  # of the finite differences for a map's Jacobian
_AGREEING = 0.9  # the share of trials that must agree, since rounding can put a few on the wrong side of an edge


def has_symmetries(model: Model) -> bool:
    return type(model.problem).symmetries is not Problem.symmetries


def images(model: Model, coordinates: Tensor) -> list[Tensor]:
    """The coordinates [..., D] under each symmetry."""
    space = model.parameters
    theta = space.values(coordinates, coordinates.dtype)
    changes = model.call(model.problem, "symmetries", model.priors.seen(theta, coordinates.dtype))
    try:
        if not isinstance(changes, list | tuple) or not all(
            isinstance(each, Mapping) and set(each) <= set(model.problem.prior) for each in changes
        ):
            raise TypeError
        return [
            torch.cat([_changed(each, part, change.get(each.name)) for each, part in space.split(coordinates)], -1)
            for change in changes
        ]
    except (TypeError, RuntimeError, AttributeError) as error:
        raise StopwiseError(
            f"{locate(model.problem, 'symmetries')} must return a list of dicts, with names from {space.names} and "
            "values in the shapes of theta's, such as [{'a': theta['b'], 'b': theta['a']}]."
        ) from error


def _changed(parameter: Parameter, coordinates: Tensor, value: Tensor | None) -> Tensor:
    if value is None:
        return coordinates
    image = parameter.coordinates(value).reshape(coordinates.shape)
    if parameter.discrete:  # it keeps its place within the cell
        return image + coordinates - parameter.coordinates(parameter.value(coordinates))
    return image


def is_group(model: Model) -> bool:
    """Whether one symmetry after another always gives a listed one, or theta itself."""
    with seeded("symmetries"):
        points = model.parameters.sample(_TRIALS)
    orbit = torch.stack([points, *images(model, points)])
    return all(((image[:, None] - orbit).abs().mean((2, 3)).amin(1) < 1e-4).all() for image in images(model, orbit))


def check_symmetries(model: Model, history: History) -> None:
    """Refuse a symmetry that is none, since it would make every posterior wrong."""
    if not has_symmetries(model):
        return
    with seeded("symmetries"):
        coordinates = model.parameters.sample(_TRIALS)
    some = history.rows(slice(_TRIALS))

    def log_likelihood(points: Tensor) -> Tensor:
        theta = model.values(points[None])
        return add_log_likelihoods(points.new_zeros(len(some), len(points)), model, theta, some)

    nudged = images(model, coordinates[:, None] + _STEP * torch.eye(model.parameters.size))
    for number, (image, near) in enumerate(zip(images(model, coordinates), nudged, strict=True)):
        stretch = torch.linalg.slogdet((near - image[:, None]) / _STEP).logabsdet
        pairs = {
            "prior": (model.parameters.log_density(image) + stretch, model.parameters.log_density(coordinates)),
            "likelihood": (log_likelihood(image), log_likelihood(coordinates)),
        }
        for what, pair in pairs.items():
            if torch.isclose(*pair, rtol=1e-3, atol=0.02).float().mean() < _AGREEING:
                raise StopwiseError(
                    f"{locate(model.problem, 'symmetries')}: entry {number} is no symmetry, since the {what} tells it "
                    "from theta. Correct it, or take it out."
                )
