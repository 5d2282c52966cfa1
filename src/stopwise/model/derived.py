"""A problem's functions of the parameters: its `quantities`, and its `payoffs`, which may read the final state too."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError, describe_failure
from stopwise._utils.randomness import seeded
from stopwise._utils.statistics import all_finite
from stopwise.model.declarations import defines, locate
from stopwise.model.model import Model
from stopwise.model.problem import Values

_PRIOR_DRAWS = 2**16
_TRIAL = 5, 7  # the batch shape of a trial call, which the user's own tensors are unlikely to have
_EXAMPLES = {
    "payoffs": "{'launch': 1000 * theta['effect'], 'abandon': 0.0}",
    "quantities": "{'half_life': 0.693 / theta['rate']}",
}
_BEFORE_ANY_READING = "A campaign may stop before its first reading, so guard any division by a count."


class Derived:
    """Calls the hook `payoffs` or `quantities`, and checks what it returns.

    It uses double precision where the hook accepts that, so that the choice of unit does not change the rounding.
    A state keeps the model's own precision, in which a stored 0.3 still equals 0.3.

    Attributes:
        shapes: the shape of each value, by name. It is empty if the problem lacks the hook.
        takes_state: whether the hook is given a state. Except in `in_states`, that is the initial one.
        read: the names in the state that the hook has read so far.
    """

    def __init__(self, model: Model, hook: str) -> None:
        self.model, self.hook, self.dtype = model, hook, torch.float64
        self.shapes: dict[str, torch.Size] = {}
        self.takes_state = hook in model.hooks
        self.read: set[str] = set()
        if not defines(model.problem, hook):
            return
        precisions = [(torch.float64, model.dtype), (torch.float32, torch.float32), (torch.float64, torch.float64)]
        errors = []
        for of_theta, of_state in precisions if self.takes_state else precisions[:2]:
            self.dtype, self._state_dtype = of_theta, of_state
            try:
                self._try_out()
                return
            except StopwiseError as error:
                errors.append(error)
        raise errors[1]

    @property
    def place(self) -> str:
        return locate(self.model.problem, self.hook)

    def theta(self, coordinates: Tensor) -> dict[str, Tensor]:
        return self.model.parameters.values(coordinates, self.dtype)

    def __call__(self, theta: Values) -> dict[str, Tensor]:
        """The values [B, M, *shape], for parameters [B, M, ...]. All are finite."""
        if not self.shapes:
            return {}
        first = self.model.parameters.parameters[0]
        like, values = theta[first.name], self._call(theta, *self._initial(theta))
        found = {
            name: values[name].to(like.device).expand(like.shape[:2] + shape) for name, shape in self.shapes.items()
        }
        for name, value in found.items():
            if not all_finite(value):
                wrong = (~value.isfinite()).nonzero()
                row, point = wrong[0, :2].tolist()
                where = ", ".join(f"{key}={_in_words(each[row, point])}" for key, each in theta.items())
                raise StopwiseError(
                    f"{self.place}: {name!r} is {float(value[tuple(wrong[0])]):g} at {where}. It must be finite "
                    "wherever the prior allows: change the formula, or narrow the prior."
                )
        return found

    def in_states(self, theta: Values, physical: Tensor, stage: int) -> list[Tensor]:
        """Each action's payoff, for parameters and physical variables [..., s] that broadcast. All are finite.

        Each has the rank of the physical variables' batch, with size 1 wherever it does not vary.
        """
        values, rank = self._call(theta, physical, stage), physical.dim() - 1
        if values.keys() != self.shapes.keys():
            raise StopwiseError(
                f"{self.place} gives the actions {list(values)} at stage {stage}, but {list(self.shapes)} at the "
                "start. Return the same ones at every stage, and give one that is ruled out a low payoff."
            )
        batches = [physical.shape[:-1], *(theta[each.name].shape[:rank] for each in self.model.parameters.parameters)]
        batch, found = [max(sizes) for sizes in zip(*batches, strict=True)], []
        for name in self.shapes:
            value = values[name].to(physical.device)
            value = value.reshape((1,) * (rank - value.dim()) + value.shape)
            if value.dim() > rank or any(size not in (1, full) for size, full in zip(value.shape, batch, strict=True)):
                raise StopwiseError(
                    f"{self.place}: {name!r} has the wrong shape, {list(value.shape)} where theta and state broadcast "
                    f"to {batch}. Write an elementwise formula."
                )
            if not all_finite(value):
                wrong = (~value.isfinite()).nonzero()
                given = dict(theta) | dict(zip(self.model.state_names, physical.unbind(-1), strict=False))
                index = wrong[0].tolist()
                where = ", ".join(f"{key}={_in_words(_entry(each, index))}" for key, each in given.items())
                raise StopwiseError(
                    f"{self.place}: {name!r} is {float(value[tuple(index)]):g} at stage {stage}, with {where}. It must "
                    f"be finite in every state in which a campaign may stop. {_BEFORE_ANY_READING}"
                )
            found.append(value)
        return found

    def check(self) -> None:
        """Raise an error unless the values are finite over the whole prior, out to its ends."""
        if self.shapes:
            self(self.theta(torch.cat([prior_draws(self.model), torch.stack(self.model.parameters.reach())[None]], 1)))

    def _initial(self, theta: Values, stage: int = 0) -> tuple[Tensor, int] | tuple[()]:
        """The initial physical variables for each of the parameters [B, M, ...], if the hook takes a state."""
        like = theta[self.model.parameters.names[0]]
        if not self.takes_state:
            return ()
        return self.model.start(1, like.device).physical.expand(*like.shape[:2], -1), stage

    def _with_state(self, theta: Values, physical: Tensor, stage: int) -> Any:
        model = self.model
        variables = dict(zip(model.state_names, physical.to(self._state_dtype).unbind(-1), strict=False))
        try:
            state = _ReadState({"stage": stage + model.first_stage} | variables, self.read)
            return model.call(model.problem, self.hook, theta, state)
        except StopwiseError as error:
            cause = error.__cause__
            if isinstance(cause, KeyError) and cause.args and cause.args[0] in model.conditions.names:
                raise StopwiseError(
                    f"{self.place} reads the condition {cause.args[0]!r}, which belongs to one experiment, and so is "
                    "not in the final state. Let `advance` keep what the payoffs need of it."
                ) from cause
            if isinstance(cause, ZeroDivisionError) and not stage:
                raise StopwiseError(f"{error} {_BEFORE_ANY_READING}") from cause
            raise

    def _call(self, theta: Values, physical: Tensor | None = None, stage: int = 0) -> dict[str, Tensor]:
        seen = self.model.priors.seen({name: each.to(self.dtype) for name, each in theta.items()}, self.dtype)
        if physical is None:
            values = self.model.call(self.model.problem, self.hook, seen)
        else:
            values = self._with_state(seen, physical, stage)
        try:
            if not isinstance(values, Mapping) or not all(isinstance(name, str) for name in values):
                raise TypeError(f"it returned {list(values) if isinstance(values, Mapping) else type(values).__name__}")
            return {name: torch.as_tensor(value, dtype=torch.float64) for name, value in values.items()}
        except (TypeError, ValueError, RuntimeError) as error:
            raise StopwiseError(
                f"{self.place} must return a dict of numbers or tensors by name, such as {_EXAMPLES[self.hook]}: "
                f"{describe_failure(error)}."
            ) from error

    def _try_out(self) -> None:
        """Find the values' shapes, and check that the formula is elementwise."""
        with seeded("try out"):
            coordinates = self.model.parameters.sample(_TRIAL[0] * _TRIAL[1]).unflatten(0, _TRIAL)
        theta, part = self.theta(coordinates), self.theta(coordinates[:2, :3])
        values, corner = self._call(theta, *self._initial(theta)), self._call(part, *self._initial(part))
        if self.takes_state:  # The start is often a special case, which says nothing of the precision that is needed.
            self._call(theta, *self._initial(theta, stage=1))
        for name, value in values.items():
            if value.dim() and (value.shape[:2] != _TRIAL or (self.hook == "payoffs" and value.dim() > 2)):
                raise StopwiseError(
                    f"{self.place}: {name!r} has the wrong shape, {list(value.shape)} for parameters of shape "
                    f"{list(_TRIAL)}. Write an elementwise formula."
                )
            expected = value[:2, :3] if value.dim() else value
            if corner[name].shape != expected.shape or not torch.allclose(corner[name], expected, 1e-3, 0, True):
                raise StopwiseError(
                    f"{self.place}: {name!r} changes with the shape of its batch. Look for a sum, mean or maximum "
                    "over the leading dimensions, or for random numbers in the formula."
                )
            if self.hook == "quantities" and name in self.model.parameters.names:
                raise StopwiseError(f"{self.place}: {name!r} names both a parameter and a quantity; rename one.")
        self.shapes = {name: value.shape[2:] for name, value in values.items()}


class _ReadState(Mapping[str, Any]):
    """A state that adds each name that is looked up to a set."""

    def __init__(self, values: dict[str, Any], read: set[str]) -> None:
        self._values, self._read = values, read

    def __getitem__(self, name: str) -> Any:
        value = self._values[name]
        self._read.add(name)
        return value

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


def prior_draws(model: Model) -> Tensor:
    """Coordinates [1, M, D] of draws from the prior, which are the same on every call."""
    with seeded("prior draws"):
        return model.truths(_PRIOR_DRAWS)[None]


def _entry(values: Tensor, index: list[int]) -> Tensor:
    """The entry at an index into the shape that the values broadcast to."""
    return values[tuple(min(place, size - 1) for place, size in zip(index, values.shape, strict=False))]


def _in_words(value: Tensor) -> str:
    return str(value.tolist()) if value.dim() else f"{float(value):.6g}"
