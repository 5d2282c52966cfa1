"""Truths: values that a user fixes for some of the parameters. The others are drawn from their prior."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError
from stopwise.model.checks import check_truth
from stopwise.model.model import Model
from stopwise.model.priors.parameters import Parameter

# How far a fixed truth may lie from the prior's support. For a discrete parameter it is a share of the spacing.
_SUPPORT_TOLERANCE = 1e-4


def read_truth(model: Model, truth: Mapping[str, Any] | None) -> dict[str, Tensor]:
    """The true values that the user has fixed, by name and in double precision. Bad ones raise an error."""
    if truth is None:
        return {}
    if not isinstance(truth, Mapping):
        raise StopwiseError(f"truth={truth!r} must give values by name, like {{'effect': 0}}.")
    parameters = {each.name: each for each in model.parameters.parameters}
    if unknown := [name for name in truth if name not in parameters]:
        raise StopwiseError(f"The truth names {unknown[0]!r}, which is no parameter: choose among {list(parameters)}.")
    places = {
        name: choice.names.index(truth[name])
        for name, choice in model.priors.choices.items()
        if name in truth and choice.names and str(truth[name]) in choice.names
    }
    fixed = {name: _truth_value(parameters[name], places.get(name, given)) for name, given in truth.items()}
    try:
        check_truth(model, fixed)
    except StopwiseError as error:
        raise StopwiseError(f"The model is not defined at the truth {dict(truth)}. {error}") from error
    return fixed


def truth_warnings(model: Model, fixed: Mapping[str, Tensor]) -> list[str]:
    """A warning for each fixed value that lies beyond the range that holds almost all of its prior."""
    parameters = {each.name: each for each in model.parameters.parameters}
    return [
        f"The truth {name}={value.tolist()} lies outside the prior, so the policy's posteriors cannot find it."
        for name, value in fixed.items()
        if not _is_between(parameters[name], value, parameters[name].low, parameters[name].high)
    ]


def outside_support(model: Model, fixed: Mapping[str, Tensor]) -> list[str]:
    """The names of the fixed values that their priors rule out. A value far out in a tail is not among them."""
    return [
        each.name
        for each in model.parameters.parameters
        if each.name in fixed and not _is_between(each, fixed[each.name], each.lower, each.upper)
    ]


def _truth_value(parameter: Parameter, given: Any) -> Tensor:
    wanted = f"finite numbers of shape {list(parameter.shape)}" if parameter.shape else "one finite number"
    refusal = StopwiseError(f"The truth {parameter.name}={given!r} is not allowed: give {wanted}.")
    try:
        value = torch.as_tensor(given, dtype=torch.float64).expand(parameter.shape)
    except (TypeError, ValueError, RuntimeError) as error:
        raise refusal from error
    if not value.isfinite().all():
        raise refusal
    return value


def _is_between(parameter: Parameter, value: Tensor, low: Tensor, high: Tensor) -> bool:
    """Whether the parameter can take this value, and its coordinates lie from `low` to `high`."""
    at = parameter.coordinates(value)
    slack = _SUPPORT_TOLERANCE / parameter.scale if parameter.discrete else _SUPPORT_TOLERANCE
    within = (at >= low - slack) & (at <= high + slack)
    if parameter.discrete:
        within &= (parameter.coordinates(parameter.value(at)) - at).abs() <= slack
    return bool(within.all())
