"""Symmetries of a model: those that its `symmetries` hook declares, and the periods of parameters that are angles."""

import contextlib
import math
from collections.abc import Mapping

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError
from stopwise._utils.randomness import seeded
from stopwise.model.declarations import locate
from stopwise.model.history import History
from stopwise.model.model import Model, add_log_likelihoods, random_step
from stopwise.model.priors.parameters import Parameter
from stopwise.model.problem import Problem

_TRIALS = 64  # draws from the prior on which a symmetry is tested
_STEP = 1e-5  # the step of the finite differences for a map's Jacobian
_SAME_POINT = 1e-4  # the mean distance in coordinates under which two images are the same
_LOG_TOLERANCE = 0.02  # log densities that differ by less are equal
_AGREEING = 0.9  # the share of trials that must agree, since rounding can put a few on the wrong side of an edge

_TURNS = 2 * math.pi, math.pi, 360.0, 180.0, 24.0  # whole and half turns in radians and degrees, and the hours of a day
_TURN_TOLERANCE = 2e-3  # the relative difference within which a prior spans one turn
_PART_TURN = 0.37  # a fraction of a turn after which a periodic likelihood should differ


def has_symmetries(model: Model) -> bool:
    return type(model.problem).symmetries is not Problem.symmetries


def images(model: Model, coordinates: Tensor) -> list[Tensor]:
    """The coordinates [..., D] under each symmetry."""
    space = model.parameters
    theta = space.values(coordinates, coordinates.dtype)
    changes = model.call(model.problem, "symmetries", model.priors.seen(theta, coordinates.dtype))
    try:
        if not isinstance(changes, list | tuple) or not all(
            isinstance(each, Mapping) and set(each) <= set(model.priors.names) for each in changes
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
    if parameter.discrete:  # the coordinate keeps its offset within the whole number's cell
        return image + coordinates - parameter.coordinates(parameter.value(coordinates))
    return image


def is_group(model: Model) -> bool:
    """Whether one symmetry after another always gives a listed one, or theta itself."""
    with seeded("symmetries"):
        points = model.parameters.sample(_TRIALS)
    orbit = torch.stack([points, *images(model, points)])
    return all(
        ((image[:, None] - orbit).abs().mean((2, 3)).amin(1) < _SAME_POINT).all() for image in images(model, orbit)
    )


def check_symmetries(model: Model, history: History) -> None:
    """Raise an error if a declared symmetry changes the prior or the likelihood. It would bias every posterior."""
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
        log_jacobian = torch.linalg.slogdet((near - image[:, None]) / _STEP).logabsdet
        pairs = {
            "prior": (model.parameters.log_density(image) + log_jacobian, model.parameters.log_density(coordinates)),
            "likelihood": (log_likelihood(image), log_likelihood(coordinates)),
        }
        for what, pair in pairs.items():
            if torch.isclose(*pair, rtol=1e-3, atol=_LOG_TOLERANCE).float().mean() < _AGREEING:
                raise StopwiseError(
                    f"{locate(model.problem, 'symmetries')}: entry {number} is no symmetry, since the {what} tells it "
                    "from theta. Correct it, or take it out."
                )


def period_of(model: Model, parameter: Parameter) -> Tensor | None:
    """The period of a parameter that is an angle, or else None.

    A parameter is an angle if its prior is von Mises, or spans one turn after which the likelihood repeats.
    """
    if parameter.period is not None or parameter.discrete:
        return parameter.period
    width = (parameter.upper - parameter.lower) * parameter.scale
    for turn in _TURNS:
        if ((width / turn - 1).abs() < _TURN_TOLERANCE).all() and _repeats(model, parameter.name, turn):
            return width.new_tensor(turn)
    return None


def _repeats(model: Model, name: str, turn: float) -> bool:
    """Whether the likelihood is the same after a whole turn of the parameter, and differs after part of one."""
    with seeded("angles"), contextlib.suppress(StopwiseError):  # the model need not be defined beyond the prior
        theta, start = model.values(model.parameters.sample(_TRIALS)), model.start(_TRIALS)
        history = random_step(model, theta, start)
        here, round_once, part_way = (
            model.log_likelihood(theta | {name: theta[name] + share * turn}, history, 0, 0)
            for share in (0, 1, _PART_TURN)
        )
        return torch.allclose(here, round_once, atol=_LOG_TOLERANCE) and not torch.allclose(
            here, part_way, atol=_LOG_TOLERANCE
        )
    return False
