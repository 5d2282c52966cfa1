"""Reads a problem's `prior` as torch distributions.

An entry may be a torch or SciPy distribution, a `Choice`, a fixed number, or samples from an earlier fit.
"""

import contextlib
import math
import reprlib
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import (
    Categorical,
    Dirichlet,
    Distribution,
    Multinomial,
    MultivariateNormal,
    OneHotCategorical,
    TransformedDistribution,
    constraints,
)
from torch.distributions.transforms import Transform

from stopwise._utils.errors import StopwiseError, StopwiseWarning, listed
from stopwise.model.outcomes.densities import innermost
from stopwise.model.priors.fits import FEWEST_SAMPLES, SAMPLES_PER_COLUMN, flattened
from stopwise.model.priors.parameters import ParameterSpace
from stopwise.model.priors.samples import Smoothed
from stopwise.model.problem import Values
from stopwise.model.spaces import Choice

_CORRECTS_BOUNDS = ContextVar("boundary correction", default=True)

_TINY = 1e-12  # quantile levels are kept this far from 0 and 1

_MOST_LEVELS = 50  # samples with at most this many distinct whole numbers are taken as discrete


class Priors:
    """The distributions of a dict such as a problem's `prior` or `conditions`. Messages call it `key`.

    Attributes:
        names: those of all the entries.
        distributions: the marginal distribution of each entry that is not fixed.
        joints: the joint distributions of entries that were given as samples of one length.
        corrects_bounds: whether `boundary_correction` was enabled when the priors were read.
    """

    def __init__(self, key: str, table: Mapping[str, Any]) -> None:
        self.names = list(table)
        self.corrects_bounds = _CORRECTS_BOUNDS.get()
        self.choices = {name: each for name, each in table.items() if isinstance(each, Choice)}
        self.fixed: dict[str, Tensor] = {}
        found: dict[str, Distribution] = {}
        samples: dict[str, Tensor] = {}
        for name, given in table.items():
            if is_distribution(given):
                found[name] = _distribution(f"{key}[{name!r}]", given)
            elif (numbers := _numbers(f"{key}[{name!r}]", flattened(given))).dim():
                samples[name] = numbers
            else:
                self.fixed[name] = numbers
        counts = {name: samples.pop(name) for name, each in list(samples.items()) if _are_counts(each)}
        for name, each in counts.items():
            found[name] = _finite_distribution(*(part.tolist() for part in each.unique(return_counts=True)))
            if others := [
                other for other, part in (samples | counts).items() if other != name and len(part) == len(each)
            ]:
                message = f"{key}[{name!r}] has whole numbers, so it is taken as independent of {listed(others)}."
                warnings.warn(message, StopwiseWarning, stacklevel=2)
        lengths = dict.fromkeys(map(len, samples.values()))
        groups = [
            Smoothed({name: each for name, each in samples.items() if len(each) == count}, self.corrects_bounds)
            for count in lengths
        ]
        for group in groups:
            found |= group.marginals
        self.joints = [group for group in groups if len(group.marginals) > 1]
        self.distributions = {name: found[name] for name in table if name in found}

    def seen(self, values: Values, dtype: torch.dtype) -> Values:
        """The values as a problem's hooks get them: with the fixed entries, and with choices that compare to names."""
        if not (self.fixed or self.choices):
            return values
        chosen = {name: choice.options.seen(values[name]) for name, choice in self.choices.items() if name in values}
        return {name: value.to(dtype) for name, value in self.fixed.items()} | dict(values) | chosen


def draw_coordinates(space: ParameterSpace, priors: Priors, count: int) -> Tensor:
    """Coordinates [count, D] of draws from the joint prior, from the global generator."""
    coordinates = space.sample(count)
    for joint in priors.joints:
        drawn, parts = joint.sample(count), space.split(coordinates)
        columns = [each.coordinates(drawn[each.name]) if each.name in drawn else part for each, part in parts]
        coordinates = torch.cat(columns, -1)
    return coordinates


@contextlib.contextmanager
def boundary_correction(enabled: bool) -> Iterator[None]:
    """Set whether the priors that are read inside the block get special care near their bounds, as by default.

    With it, a prior whose mass is concentrated at a bound is stretched over the real line, and skewed samples are
    smoothed through the transform that fits them best. The parameters' coordinates depend on this option.
    """
    token = _CORRECTS_BOUNDS.set(enabled)
    try:
        yield
    finally:
        _CORRECTS_BOUNDS.reset(token)


def is_distribution(given: object) -> bool:
    return isinstance(given, Distribution | Choice) or _is_scipy(given)


def _distribution(key: str, given: Any) -> Distribution:
    if isinstance(given, Choice):
        if given.once or len(given.values) < 2:
            raise StopwiseError(f"{key}={given} needs two or more options, and `once` is for designs alone.")
        return _finite_distribution(given.values)
    if not isinstance(given, Distribution):
        return _from_scipy(key, given)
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
        f"LogNormal(0.0, 1.0), a stopwise.Choice, one number, or {FEWEST_SAMPLES} or more finite samples that "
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
    if numbers.dim() and not (len(numbers) >= FEWEST_SAMPLES and numbers.dim() <= 2 and (numbers.std(0) > 0).all()):
        raise refusal
    if numbers.dim() == 2 and numbers.shape[1] > len(numbers) // SAMPLES_PER_COLUMN:
        raise StopwiseError(f"{key} has shape {list(numbers.shape)}: give a row for each sample, ten for each column.")
    return numbers


def _are_counts(samples: Tensor) -> bool:
    return samples.dim() == 1 and torch.equal(samples, samples.round()) and len(samples.unique()) <= _MOST_LEVELS


def _finite_distribution(values: Sequence[float], weights: Sequence[float] | None = None) -> Distribution:
    """A distribution over a finite set of numbers, which by default are equally likely."""
    ordered, order = torch.tensor(values, dtype=torch.float64).sort()
    chances = torch.ones_like(ordered) if weights is None else torch.tensor(weights, dtype=torch.float64)[order]
    return TransformedDistribution(Categorical(chances, validate_args=False), _Lookup(ordered), validate_args=False)


class _Lookup(Transform):
    """Maps indices to the entries of a sorted table of values."""

    domain = codomain = constraints.real
    bijective, sign = True, 1

    def __init__(self, values: Tensor) -> None:
        super().__init__()
        self.values = values

    def _call(self, places: Tensor) -> Tensor:
        values = self.values.to(places.device)[places.round().clamp(0, len(self.values) - 1).long()]
        return values.to(places) if places.is_floating_point() else values

    def _inverse(self, values: Tensor) -> Tensor:
        between = (self.values[1:] + self.values[:-1]) / 2
        return torch.bucketize(values.double().contiguous(), between.to(values.device)).to(values)

    def log_abs_det_jacobian(self, places: Tensor, values: Tensor) -> Tensor:
        return torch.zeros_like(values)


def _is_scipy(given: object) -> bool:
    return any(kind.__module__.startswith("scipy.stats") for kind in type(given).__mro__)


def _from_scipy(key: str, given: Any) -> Distribution:
    """A SciPy distribution as one of torch's. Messages call it `key`."""
    inner = getattr(given, "dist", given)
    if type(given).__name__ == "multivariate_normal_frozen":
        return MultivariateNormal(torch.tensor(given.mean), torch.tensor(given.cov))
    if type(given).__name__ == "dirichlet_frozen":
        return Dirichlet(torch.tensor(given.alpha, dtype=torch.float64))
    if hasattr(inner, "xk"):  # a table of values, perhaps shifted
        return _finite_distribution(list(inner.xk + given.support()[0] - inner.xk.min()), list(inner.pk))
    if getattr(inner, "name", "") == "vonmises":
        raise StopwiseError(f"{key} is an angle: use torch.distributions.VonMises.")
    try:
        distribution = _ScipyScalar(given)
        distribution.log_prob(distribution.icdf(torch.tensor(0.5)))
    except (AttributeError, TypeError, ValueError) as error:
        raise StopwiseError(
            f"{key} cannot be used. From SciPy, give a multivariate_normal, a dirichlet, or a distribution of one "
            f"number with valid arguments, such as scipy.stats.gamma(2, scale=3): {error}"
        ) from error
    return distribution


class _ScipyScalar(Distribution):
    """A SciPy distribution of one number. It samples by inversion, so that torch's generator fixes its draws."""

    def __init__(self, given: Any) -> None:
        self._quantile = getattr(given, "ppf", None) or given.icdf
        self._low, self._high = (float(end) for end in given.support())
        if not self._low < self._high:
            raise ValueError("it has no range of values")
        # A continuous distribution may have a `logpmf` too, which recurses for ever in a truncated or transformed one.
        kinds = [kind.__name__ for kind in type(getattr(given, "dist", given)).__mro__]
        self._is_discrete = "rv_discrete" in kinds or "DiscreteDistribution" in kinds
        self._log_density = given.logpmf if self._is_discrete else given.logpdf
        super().__init__(validate_args=False)

    @property
    def arg_constraints(self) -> dict[str, Any]:
        return {}

    @property
    def support(self) -> constraints.Constraint:
        low, high = self._low, self._high
        if self._is_discrete:
            return constraints.integer_interval(low, high)
        if math.isfinite(low):
            return constraints.interval(low, high) if math.isfinite(high) else constraints.greater_than(low)
        return constraints.less_than(high) if math.isfinite(high) else constraints.real

    def icdf(self, value: Tensor) -> Tensor:
        return torch.as_tensor(self._quantile(value.double().numpy()), dtype=torch.float64)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.icdf(torch.rand(tuple(sample_shape), dtype=torch.float64).clamp(_TINY, 1 - _TINY))

    def log_prob(self, value: Tensor) -> Tensor:
        with np.errstate(all="ignore"):
            return torch.as_tensor(self._log_density(value.double().numpy())).to(value)
