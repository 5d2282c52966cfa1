"""Whatever may stand for a distribution, as one of torch's."""

import reprlib
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Multinomial, OneHotCategorical

from stopwise.errors import StopwiseError, StopwiseWarning, listed
from stopwise.model.from_scipy import from_scipy, is_scipy
from stopwise.model.listed_values import over
from stopwise.model.parameters import ParameterSpace
from stopwise.model.prior_versions import version_in_force
from stopwise.model.samples import Smoothed
from stopwise.model.supports import innermost
from stopwise.problems.base import Values
from stopwise.problems.spaces import Choice

_FEWEST_SAMPLES = 30
_MOST_LEVELS = 50  # of whole numbers, for samples to count as discrete


def is_distribution(given: object) -> bool:
    return isinstance(given, Distribution | Choice) or is_scipy(given)


class Priors:
    """A table such as a problem's `prior`. Messages call it `key`.

    Attributes:
        distributions: of each entry alone, but for the fixed ones.
        joints: the groups of samples that tie several entries together.
    """

    def __init__(self, key: str, table: Mapping[str, Any]) -> None:
        self.version = version_in_force()
        self.choices = {name: each for name, each in table.items() if isinstance(each, Choice)}
        self.fixed: dict[str, Tensor] = {}
        found: dict[str, Distribution] = {}
        samples: dict[str, Tensor] = {}
        for name, given in table.items():
            if is_distribution(given):
                found[name] = _distribution(f"{key}[{name!r}]", given)
            elif (numbers := _numbers(f"{key}[{name!r}]", given)).dim():
                samples[name] = numbers
            else:
                self.fixed[name] = numbers
        counts = {name: samples.pop(name) for name, each in list(samples.items()) if _are_counts(each)}
        for name, each in counts.items():
            found[name] = over(*(part.tolist() for part in each.unique(return_counts=True)))
            if others := [
                other for other, part in (samples | counts).items() if other != name and len(part) == len(each)
            ]:
                message = f"{key}[{name!r}] has whole numbers, so it is taken as independent of {listed(others)}."
                warnings.warn(message, StopwiseWarning, stacklevel=2)
        lengths = dict.fromkeys(map(len, samples.values()))
        groups = [
            Smoothed({name: each for name, each in samples.items() if len(each) == count}, self.version)
            for count in lengths
        ]
        for group in groups:
            found |= group.marginals
        self.joints = [group for group in groups if len(group.marginals) > 1]
        self.distributions = {name: found[name] for name in table if name in found}

    def seen(self, values: Values, dtype: torch.dtype) -> Values:
        """What a problem's methods get: with the fixed entries, and with names that compare."""
        if not (self.fixed or self.choices):
            return values
        chosen = {name: choice.options.seen(values[name]) for name, choice in self.choices.items() if name in values}
        return {name: value.to(dtype) for name, value in self.fixed.items()} | dict(values) | chosen


def draw_coordinates(space: ParameterSpace, priors: Priors, count: int) -> Tensor:
    """[count, D], from the joint prior, by the global generator."""
    coordinates = space.sample(count)
    for joint in priors.joints:
        tied, parts = joint.sample(count), space.split(coordinates)
        columns = [each.coordinates(tied[each.name]) if each.name in tied else part for each, part in parts]
        coordinates = torch.cat(columns, -1)
    return coordinates


def _distribution(key: str, given: Any) -> Distribution:
    if isinstance(given, Choice):
        if given.once or len(given.values) < 2:
            raise StopwiseError(f"{key}={given} needs two or more options, and `once` is for designs alone.")
        return over(given.values)
    if not isinstance(given, Distribution):
        return from_scipy(key, given)
    if isinstance(innermost(given), OneHotCategorical | Multinomial):
        raise StopwiseError(
            f"{key} has entries tied to a fixed total, which is not supported. Use Categorical for one of several "
            "cases, or Dirichlet for shares."
        )
    return given


def _numbers(key: str, given: Any) -> Tensor:
    """One number, or samples [n] or [n, d]."""
    refusal = StopwiseError(
        f"{key} is {reprlib.repr(given)}: give a distribution such as "
        f"LogNormal(0.0, 1.0), a stopwise.Choice, one number, or {_FEWEST_SAMPLES} or more finite samples that "
        "differ, of shape [n] or [n, d]."
    )
    try:
        if isinstance(given, str | bytes | None) or np.ma.is_masked(given):
            raise TypeError
        numbers = torch.tensor(np.asarray(given.detach() if isinstance(given, Tensor) else given).astype(float))
    except (TypeError, ValueError) as error:
        raise refusal from error
    if not numbers.isfinite().all():
        raise refusal
    if numbers.dim() and not (len(numbers) >= _FEWEST_SAMPLES and numbers.dim() <= 2 and (numbers.std(0) > 0).all()):
        raise refusal
    if numbers.dim() == 2 and numbers.shape[1] > len(numbers) // 10:
        raise StopwiseError(f"{key} has shape {list(numbers.shape)}: give a row for each sample, ten for each column.")
    return numbers


def _are_counts(samples: Tensor) -> bool:
    return samples.dim() == 1 and torch.equal(samples, samples.round()) and len(samples.unique()) <= _MOST_LEVELS
