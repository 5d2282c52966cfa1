"""True values that the user fixes for an evaluation."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from stopwise.errors import StopwiseError
from stopwise.model.checks import check_truth
from stopwise.model.parameter import Parameter
from stopwise.situation import Setting

_CLOSE = 1e-4  # of a discrete value to one of the prior's, in their spacing


def read_truth(setting: Setting, truth: Mapping[str, Any] | None) -> tuple[dict[str, Tensor], list[str]]:
    """The values by name, and a warning for each that the policy does not expect."""
    if truth is None:
        return {}, []
    if not isinstance(truth, Mapping):
        raise StopwiseError(f"truth={truth!r} must give values by name, like {{'effect': 0}}.")
    parameters = {each.name: each for each in setting.model.parameters.parameters}
    if unknown := [name for name in truth if name not in parameters]:
        raise StopwiseError(f"The truth names {unknown[0]!r}, which is no parameter: choose among {list(parameters)}.")
    places = {
        name: choice.names.index(truth[name])
        for name, choice in setting.model.priors.choices.items()
        if name in truth and choice.names and str(truth[name]) in choice.names
    }
    fixed = {name: _value(parameters[name], places.get(name, given)) for name, given in truth.items()}
    try:
        check_truth(setting.model, fixed)
    except StopwiseError as error:
        raise StopwiseError(f"The model is not defined at the truth {dict(truth)}. {error}") from error
    return fixed, [
        f"The truth {name}={value.tolist()} lies outside the prior, so the policy's posteriors cannot find it."
        for name, value in fixed.items()
        if not _expected(parameters[name], value)
    ]


def _value(parameter: Parameter, given: Any) -> Tensor:
    wanted = f"finite numbers of shape {list(parameter.shape)}" if parameter.shape else "one finite number"
    refusal = StopwiseError(f"The truth {parameter.name}={given!r} is not allowed: give {wanted}.")
    try:
        value = torch.as_tensor(given, dtype=torch.float64).expand(parameter.shape)
    except (TypeError, ValueError, RuntimeError) as error:
        raise refusal from error
    if not value.isfinite().all():
        raise refusal
    return value


def _expected(parameter: Parameter, value: Tensor) -> bool:
    at = parameter.coordinates(value)
    slack = _CLOSE / parameter.scale if parameter.discrete else _CLOSE
    within = (at >= parameter.low - slack) & (at <= parameter.high + slack)
    if parameter.discrete:
        within &= (parameter.coordinates(parameter.value(at)) - at).abs() <= slack
    return bool(within.all())
