"""A problem's `unsafe`, which says where a design does harm if the parameters are known, and its `max_risk`."""

import warnings

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError, StopwiseWarning, describe_failure, require_number
from stopwise.model.declarations import locate
from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.model.problem import Values

_CROSSED = 61  # designs that are checked under every trial parameter; a prime, so that nothing broadcasts by accident
_MOST_DIFFERENT = 0.002  # the share of answers that rounding may change between batches of different shapes

# The record by which a saved policy notices that `unsafe` has changed.
_RECORDED_STAGES = 8
_BISECTIONS = 16


def has_risk_limit(model: Model) -> bool:
    return "unsafe" in model.hooks


def max_risk(model: Model) -> float:
    """The limit of a problem that defines `unsafe`."""
    problem = model.problem
    if problem.max_risk is None:
        raise StopwiseError(
            f"{locate(problem, 'unsafe')} needs a limit: set max_risk to the highest posterior probability of harm "
            "that a design may have, such as 0.05. With max_risk = 1, unsafe experiments are only counted. If the "
            "method is a helper of your own, rename it."
        )
    return require_number(f"{type(problem).__name__}.max_risk", problem.max_risk, 0, 1)


def unsafe_at(model: Model, theta: Values, designs: Tensor, physical: Tensor, stage: int) -> Tensor:
    """Whether it does harm, in the shape to which theta, the designs [..., d] and the states [..., s] broadcast."""
    first = model.parameters.parameters[0]
    of_theta = theta[first.name].shape[: theta[first.name].dim() - len(first.shape)]
    answer = model.at_truth("unsafe", theta, designs, physical, stage)
    try:
        if (unsafe := torch.as_tensor(answer, device=designs.device)).dtype != torch.bool:
            raise TypeError(f"it gave {unsafe.dtype}")
        return unsafe.expand(torch.broadcast_shapes(of_theta, designs.shape[:-1], physical.shape[:-1]))
    except (TypeError, ValueError, RuntimeError) as error:
        raise StopwiseError(
            f"{locate(model.problem, 'unsafe')} must return True or False for each parameter value and design, by "
            "elementwise comparisons joined with & and |, as in theta['slope'] * design['dose'] > 2: "
            f"{describe_failure(error)}."
        ) from error


def unsafe_counts(model: Model, theta: Values, history: History, stop: Tensor) -> Tensor:
    """How many of each episode's first `stop` [B] experiments do harm at its own parameters [B, 1, ...], [B]."""
    counts = torch.zeros_like(stop)
    for stage in range(int(stop.max())):
        unsafe = unsafe_at(model, theta, history.designs[:, stage, None], history.physical[:, stage, None], stage)
        counts += unsafe[:, 0] & (stage < stop)
    return counts


def check_safety(model: Model, theta: Values, trial: History, stages: list[int]) -> None:
    """Raise an error unless `max_risk` is a probability and `unsafe` is elementwise, on a trial's parameters [M]."""
    if not has_risk_limit(model):
        if model.problem.max_risk is not None:  # It may be an attribute that only shares the name.
            message = (
                f"{locate(model.problem)}: `max_risk` limits nothing, since the problem has no method "
                "unsafe(self, theta, design, state)."
            )
            warnings.warn(message, StopwiseWarning, stacklevel=2)
        return
    max_risk(model)
    row, column = ({name: value[index] for name, value in theta.items()} for index in (None, (slice(_CROSSED), None)))
    for stage in stages:
        designs, physical = trial.designs[:_CROSSED, stage, None], trial.physical[:_CROSSED, stage, None]
        crossed = unsafe_at(model, row, designs, physical, stage)
        paired = unsafe_at(model, column, designs, physical, stage)
        alone = unsafe_at(model, row, designs[-1:], physical[-1:], stage)
        differences = (crossed.diagonal() != paired[:, 0]).sum() + (crossed[-1] != alone[0]).sum()
        if differences > _MOST_DIFFERENT * sum(crossed.shape):
            raise StopwiseError(
                f"{locate(model.problem, 'unsafe')} gives another answer when the shape of its batch changes. Look for "
                "a sum, mean or `any` over the leading dimensions, or for random numbers in the formula."
            )


def unsafe_boundary(model: Model, theta: Values, history: History) -> list[Tensor]:
    """Numbers [B] that move with the boundary of the unsafe set, from B episodes and their parameters.

    A few answers would miss a small change of a threshold. So the boundary is located by bisection, on the line from
    each episode's parameters and design to those of every other.
    """
    every = max(1, history.stage // _RECORDED_STAGES)
    stages, record = sorted({*range(0, history.stage, every), history.stage - 1}), []
    for stage in stages:
        low = history.designs.new_zeros(len(history), len(history))
        high, first = low + 1, _unsafe_between(model, theta, history, stage, low)
        crosses = first != _unsafe_between(model, theta, history, stage, high)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_before = first == _unsafe_between(model, theta, history, stage, middle)
            low, high = middle.where(is_before, low), high.where(is_before, middle)
        record.append(1 + (first + low * crosses).mean(1))  # The 1 keeps a relative tolerance from vanishing.
    return record


def _unsafe_between(model: Model, theta: Values, history: History, stage: int, shares: Tensor) -> Tensor:
    """The answers [B, B] at these shares of the way from each episode to each other. A discrete value jumps halfway."""
    between = {}
    for parameter in model.parameters.parameters:
        value, share = theta[parameter.name], shares.view(*shares.shape, *[1] * len(parameter.shape))
        between[parameter.name] = value[:, None].lerp(value[None], share.round() if parameter.discrete else share)
    unit = model.designs.to_unit(history.designs[:, stage])
    designs = model.designs.from_unit(unit[:, None].lerp(unit[None], shares[..., None].to(unit)), model.dtype)
    return unsafe_at(model, between, designs, history.physical[:, stage, None], stage)
