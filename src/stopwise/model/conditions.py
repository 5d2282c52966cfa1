"""Values that are recorded with each experiment, but not chosen."""

import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from stopwise.errors import StopwiseError, StopwiseWarning
from stopwise.model.declarations import locate
from stopwise.model.densities import sample
from stopwise.model.priors import Priors, is_distribution
from stopwise.problems.base import Problem
from stopwise.randomness import even_points, seeded

_SURVEY = 4096


class Conditions:
    """Each experiment draws its own. A problem with none has `size` 0."""

    def __init__(self, problem: Problem) -> None:
        self.priors = Priors(f"{type(problem).__name__}.conditions", _declared(problem))
        self.names = list(self.priors.distributions)
        self.size = len(self.names)
        for name in self.priors.fixed:
            raise StopwiseError(
                f"{locate(problem)}: conditions[{name!r}] is a number. Give how it varies, or take it out."
            )
        for name, each in self.priors.distributions.items():
            if each.batch_shape or each.event_shape:
                raise StopwiseError(f"{locate(problem)}: conditions[{name!r}] must be one number; name each entry.")
            if name in ("stage", *problem.designs, *problem.initial_state):
                raise StopwiseError(f"{locate(problem)}: {name!r} is a condition and something else too; rename one.")
        with seeded("conditions"):
            self._ordered = self.draw(_SURVEY).sort(0).values
        self.usual = self._ordered[_SURVEY // 2]

    def draw(self, count: int) -> Tensor:
        """By the global generator, [count, c]."""
        draws = {name: sample(each, torch.Size(), count) for name, each in self.priors.distributions.items()}
        for joint in self.priors.joints:
            draws |= joint.sample(count)
        return torch.stack([each.double() for each in draws.values()], 1) if draws else torch.zeros(count, 0).double()

    def spread(self, count: int) -> Tensor:
        """Evenly over each one's distribution, [count, c]."""
        return self._ordered.gather(0, (even_points(count, self.size) * _SURVEY).long())

    def unusual(self, values: Mapping[str, Any]) -> list[str]:
        """The names whose values lie beyond all of some thousands of draws."""
        ranges = zip(self.names, *self._ordered[[0, -1]].tolist(), strict=True)
        slack = 0.01 * (self._ordered[-1] - self._ordered[0])
        return [
            name
            for (name, low, high), room in zip(ranges, slack.tolist(), strict=True)
            if values.get(name) is not None and not low - room <= values[name] <= high + room
        ]

    def in_words(self, name: str) -> str:
        low, high = self._ordered[[0, -1], self.names.index(name)].tolist()
        return f"about {low:.3g} to {high:.3g}"


def _declared(problem: Problem) -> Mapping[str, Any]:
    table = problem.conditions
    if isinstance(table, Mapping) and (
        not table or any(is_distribution(each) or _is_array(each) for each in table.values())
    ):
        return table
    message = f"{locate(problem)}: `conditions` is not used, since it is no dict of distributions."
    warnings.warn(message, StopwiseWarning, stacklevel=2)  # it may be an attribute that only shares the name
    return {}


def _is_array(given: object) -> bool:
    return bool(getattr(given, "ndim", 0))
