"""SciPy's distributions as torch's."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Dirichlet, Distribution, MultivariateNormal, constraints

from stopwise.errors import StopwiseError
from stopwise.model.listed_values import over

_TINY = 1e-12  # a quantile level


def is_scipy(given: object) -> bool:
    return any(kind.__module__.startswith("scipy.stats") for kind in type(given).__mro__)


def from_scipy(key: str, given: Any) -> Distribution:
    inner = getattr(given, "dist", given)
    if type(given).__name__ == "multivariate_normal_frozen":
        return MultivariateNormal(torch.tensor(given.mean), torch.tensor(given.cov))
    if type(given).__name__ == "dirichlet_frozen":
        return Dirichlet(torch.tensor(given.alpha, dtype=torch.float64))
    if hasattr(inner, "xk"):  # a table of values, perhaps shifted
        return over(list(inner.xk + given.support()[0] - inner.xk.min()), list(inner.pk))
    if getattr(inner, "name", "") == "vonmises":
        raise StopwiseError(f"{key} is an angle: use torch.distributions.VonMises.")
    try:
        distribution = _Scalar(given)
        distribution.log_prob(distribution.icdf(torch.tensor(0.5)))
    except (AttributeError, TypeError, ValueError) as error:
        raise StopwiseError(
            f"{key} cannot be used. From SciPy, give a multivariate_normal, a dirichlet, or a distribution of one "
            f"number with valid arguments, such as scipy.stats.gamma(2, scale=3): {error}"
        ) from error
    return distribution


class _Scalar(Distribution):
    """Its draws come from torch's generator, through the quantile function."""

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
