"""A problem's functions of the parameters alone: its `payoffs` and its `quantities`."""

from collections.abc import Mapping

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError, describe_failure
from stopwise._utils.randomness import seeded
from stopwise.model.declarations import defines, locate
from stopwise.model.model import Model
from stopwise.model.problem import Values

_PRIOR_DRAWS = 2**16
_TRIAL = 5, 7  # the batch shape of a trial call, which the user's own tensors are unlikely to have
_EXAMPLES = {
    "payoffs": "{'launch': 1000 * theta['effect'], 'abandon': 0.0}",
    "quantities": "{'half_life': 0.693 / theta['rate']}",
}


class Derived:
    """Calls the hook `payoffs` or `quantities`, and checks what it returns.

    It uses double precision where the hook accepts that, so that the choice of unit does not change the rounding.

    Attributes:
        shapes: the shape of each value, by name. It is empty if the problem lacks the hook.
    """

    def __init__(self, model: Model, hook: str) -> None:
        self.model, self.hook, self.dtype = model, hook, torch.float64
        self.shapes: dict[str, torch.Size] = {}
        if defines(model.problem, hook):
            try:
                self._try_out()
            except StopwiseError:
                self.dtype = torch.float32
                self._try_out()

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
        like, values = theta[first.name], self._call(theta)
        found = {
            name: values[name].to(like.device).expand(like.shape[:2] + shape) for name, shape in self.shapes.items()
        }
        for name, value in found.items():
            if not value.sum().isfinite() and len(wrong := (~value.isfinite()).nonzero()):
                row, point = wrong[0, :2].tolist()
                where = ", ".join(f"{key}={_in_words(each[row, point])}" for key, each in theta.items())
                raise StopwiseError(
                    f"{self.place}: {name!r} is {float(value[tuple(wrong[0])]):g} at {where}. It must be finite "
                    "wherever the prior allows: change the formula, or narrow the prior."
                )
        return found

    def check(self) -> None:
        """Raise an error unless the values are finite over the whole prior, out to its ends."""
        if self.shapes:
            self(self.theta(torch.cat([prior_draws(self.model), torch.stack(self.model.parameters.reach())[None]], 1)))

    def _call(self, theta: Values) -> dict[str, Tensor]:
        seen = self.model.priors.seen({name: each.to(self.dtype) for name, each in theta.items()}, self.dtype)
        values = self.model.call(self.model.problem, self.hook, seen)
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
        values, corner = self._call(self.theta(coordinates)), self._call(self.theta(coordinates[:2, :3]))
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


def prior_draws(model: Model) -> Tensor:
    """Coordinates [1, M, D] of draws from the prior, which are the same on every call."""
    with seeded("prior draws"):
        return model.truths(_PRIOR_DRAWS)[None]


def _in_words(value: Tensor) -> str:
    return str(value.tolist()) if value.dim() else f"{float(value):.6g}"
