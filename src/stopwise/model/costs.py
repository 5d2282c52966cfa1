"""The cost c_k(ξ) of an experiment. It is at most 0, in the goal's unit, and is added to the terminal value."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError, require_number
from stopwise._utils.mixins import Component
from stopwise.model.checks import tried_stages
from stopwise.model.declarations import locate
from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.model.problem import PhysicalState, Values


class Cost(Component):
    """The cost of an experiment. Subclass this and define `__call__(self, design, state)` for a cost of your own.

    A call gets the design and the state as a likelihood does. It returns a number, or a tensor in their shape, that is
    at most 0 and in the goal's unit. Pass an instance as the `cost` of `stopwise.train`. A saved policy records the
    constructor's arguments, which it cannot do for a plain function.

    Example:
        >>> import stopwise, torch
        >>> class PerHour(stopwise.Cost):
        ...     def __init__(self, rate):
        ...         self.rate = rate
        ...
        ...     def __call__(self, design, state):
        ...         return -self.rate * design["hours"]
        >>> PerHour(0.25)({"hours": torch.tensor([1.0, 4.0])}, {"stage": 0}).tolist()
        [-0.25, -1.0]
    """

    def __call__(self, design: Values, state: PhysicalState) -> Tensor | float:
        """The cost, at most 0, of an experiment at `design`, given the state before it."""
        raise NotImplementedError("define __call__(self, design, state)")

    def _by_stage(self, horizon: int) -> list[float] | None:
        """Each stage's cost, or None if the cost depends on the design or the state."""
        return None


class Constant(Cost):
    """The same cost for every experiment."""

    def __init__(self, value: float = 0.0) -> None:
        self.value = _at_most_zero("cost.value", value)

    def __call__(self, design: Values, state: PhysicalState) -> float:
        return self.value

    def _by_stage(self, horizon: int) -> list[float]:
        return [self.value] * horizon


class Quadratic(Cost):
    """`value` times the design's squared Euclidean norm."""

    def __init__(self, value: float) -> None:
        self.value = _at_most_zero("cost.value", value)

    def __call__(self, design: Values, state: PhysicalState) -> Tensor:
        return self.value * _squared_norm(design)


class Movement(Cost):
    """`value` times the design's Euclidean norm."""

    def __init__(self, value: float) -> None:
        self.value = _at_most_zero("cost.value", value)

    def __call__(self, design: Values, state: PhysicalState) -> Tensor:
        return self.value * _squared_norm(design).sqrt()


class PerStage(Cost):
    """One cost for each stage."""

    def __init__(self, values: Sequence[float]) -> None:
        if not isinstance(values, list | tuple):
            raise StopwiseError(f"cost.values={values!r} must list each stage's cost, like cost.values=[-0.1,-0.2].")
        self.values = [_at_most_zero(f"cost.values[{stage}]", value) for stage, value in enumerate(values)]

    def __call__(self, design: Values, state: PhysicalState) -> float:
        return self.values[min(state["stage"], len(self.values) - 1)]  # a campaign may go on past the horizon

    def _by_stage(self, horizon: int) -> list[float]:
        if len(self.values) != horizon:
            raise StopwiseError(
                f"cost.values={self.values} has {len(self.values)} entries but horizon={horizon}: give one cost for "
                f"each stage, or set horizon={len(self.values)}."
            )
        return self.values


class Function(Cost):
    """A plain function as a cost. A saved policy cannot name it, so loading needs it passed again."""

    def __init__(self, function: Callable[[Values, PhysicalState], Any]) -> None:
        self.__wrapped__ = function

    def __call__(self, design: Values, state: PhysicalState) -> Tensor | float:
        return self.__wrapped__(design, state)


CostLike = float | Sequence[float] | Cost | Callable[[Values, PhysicalState], Any]


def as_cost(cost: CostLike) -> Cost:
    """A number, a list of numbers or a function as a `Cost`."""
    if isinstance(cost, Cost):
        return cost
    if callable(cost):
        return Function(cost)
    cost = cost.tolist() if hasattr(cost, "tolist") else cost
    if isinstance(cost, list | tuple):
        return PerStage(cost)
    return Constant(_at_most_zero("cost", cost))


def stage_costs(cost: Cost, horizon: int) -> list[float] | None:
    """Each stage's cost, if the design plays no part in it."""
    return cost._by_stage(horizon)


def price(cost: Cost, model: Model, designs: Tensor, physical: Tensor, stage: int, unit: float = 1.0) -> Tensor:
    """The costs [...] of designs [..., d] from physical states that broadcast with them, as multiples of `unit`."""
    if type(cost) is Constant:
        return torch.full(designs.shape[:-1], cost.value / unit, dtype=torch.float32, device=designs.device)
    return (exact_price(cost, model, designs, physical, stage) / unit).float().to(designs.device)


def exact_price(cost: Cost, model: Model, designs: Tensor, physical: Tensor, stage: int) -> Tensor:
    """The costs in double precision, so that dividing by the goal's unit does not change how they round."""
    if type(cost) is Constant:  # the usual cost needs no arguments, which are slow to build
        return torch.full(designs.shape[:-1], cost.value, dtype=torch.float64, device="cpu")
    value = model.call(cost, "__call__", model.named(designs), {**model.state(physical, stage), "stage": stage})
    try:
        return torch.as_tensor(value, dtype=torch.float64, device="cpu").expand(designs.shape[:-1])
    except (RuntimeError, TypeError) as error:
        raise StopwiseError(f"{locate(cost, '__call__')} must return one number for each design: {error}") from error


def check_cost(cost: Cost, model: Model, trial: History) -> None:
    """Raise an error unless the cost is finite and at most 0 on the histories that `check_problem` returns."""
    cost._by_stage(trial.stage)
    for stage in tried_stages(trial.stage):
        prices = price(cost, model, trial.designs[:, stage], trial.physical[:, stage], stage)
        if (wrong := ~(prices.isfinite() & (prices <= 0))).any():
            design = dict(zip(model.designs.names, trial.designs[wrong][0, stage].tolist(), strict=True))
            raise StopwiseError(
                f"The cost {locate(cost, '__call__')} is {float(prices[wrong][0]):g} at {design}, "
                f"stage {stage}. A cost is added to the utility, so it must be finite and at most 0: return minus "
                "the price."
            )


def _at_most_zero(key: str, value: object) -> float:
    number = require_number(key, value)
    if number > 0:
        raise StopwiseError(
            f"{key}={number:g} is positive, but a cost is added to the utility and so is at most 0: "
            f"write {key}={-number:g}."
        )
    return number


def _squared_norm(design: Values) -> Tensor:
    if not design:
        raise StopwiseError("this cost depends on the design, but the problem has no designs: use cost=constant")
    return torch.stack(list(design.values())).square().sum(0)
