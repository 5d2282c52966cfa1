"""Means with their standard errors, and control variates."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

_EPISODES_PER_CONTROL = 50  # the fewest episodes for each control variate with which coefficients are estimated
_LEAST_SPREAD = 1e-3  # a control variate with a smaller sd is only rounding error


def mean_and_error(values: Tensor) -> tuple[float, float]:
    """The mean and its standard error."""
    values = values.double()
    return float(values.mean()), float(values.std() / math.sqrt(len(values))) if len(values) > 1 else 0.0


def entry(name: str, values: Tensor) -> dict[str, float]:
    """The mean under `name` and its standard error under `name_se`, as results store them."""
    return dict(zip((name, f"{name}_se"), mean_and_error(values), strict=True))


def entries(name: str, values: Mapping[str, Tensor]) -> dict[str, dict[str, float]]:
    """Like `entry`, for several named sets of values."""
    pairs = {key: mean_and_error(each) for key, each in values.items()}
    return {label: {key: pair[at] for key, pair in pairs.items()} for at, label in enumerate((name, f"{name}_se"))}


def control_coefficients(values: Tensor, controls: Tensor) -> Tensor:
    """The least-squares coefficients [J] of values [B] on control variates [B, J].

    They are 0 for a control variate that is constant, and where there are too few episodes to estimate them.
    """
    controls = controls.double() - controls.double().mean(0)
    if len(values) < _EPISODES_PER_CONTROL * controls.shape[1] or not controls.shape[1]:
        return controls.new_zeros(controls.shape[1])
    controls = controls * (controls.std(0) > _LEAST_SPREAD)
    return torch.linalg.pinv(controls.T @ controls, rtol=1e-6, hermitian=True) @ (controls.T @ values.double())


def all_finite(*tensors: Tensor) -> bool:
    """Whether every number is finite. A finite sum shows that in one operation, but an infinite one may be overflow."""
    return all(math.isfinite(each.sum().item()) or bool(each.isfinite().all()) for each in tensors)
