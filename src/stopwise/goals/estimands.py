"""The estimands of the variance and precision goals: the parameters and quantities that they name."""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError, require_number
from stopwise._utils.statistics import entries
from stopwise.beliefs.base import BeliefState
from stopwise.beliefs.gaussian import LinearFunctions, linear_functions, where_exact
from stopwise.model.derived import Derived, prior_draws
from stopwise.model.model import Model
from stopwise.model.problem import Values
from stopwise.model.symmetries import period_of

_HEAVY_KURTOSIS = 12.0  # A Gaussian has 3, and an exponential 9.
_LEAST_VARIANCE = 1e-14  # As a share of the prior's.


def positive_by_name(key: str, numbers: object, example: str) -> dict[str, float]:
    """Check that the setting `key` gives a positive number for each of some names."""
    if not isinstance(numbers, Mapping) or not numbers:
        raise StopwiseError(f"{key}={numbers!r} must give a number for one or more names, like {example}.")
    checked = {name: require_number(f"{key}.{name}", value, 0) for name, value in numbers.items()}
    if zero := [name for name, value in checked.items() if not value]:
        raise StopwiseError(f"{key}.{zero[0]}=0 is not allowed: give a number above 0, or leave the name out.")
    return checked


def named_quantities(model: Model, theta: Values, names: Collection[str]) -> dict[str, Tensor]:
    """Return those of the problem's `quantities` that are among the names."""
    return {name: each for name, each in Derived(model, "quantities")(theta).items() if name in names}


class Moments(NamedTuple):
    means: Tensor  # Of the standardised columns, [B, K].
    variances: Tensor  # Of the estimands, as shares of the prior's, [B, E].


class Estimands:
    """E estimands, one for each entry of each name, held as K columns that are standardised under the prior.

    An angle takes two columns, a point on a circle, since a plain variance would depend on where it wraps.

    Attributes:
        names, labels: each estimand's name, and the name with its index if it is an entry of a vector.
        prior_variances: in the user's units, [E].
        prior_squares: the squared deviations from the prior mean at M draws from the prior, [E, M].
        members: which estimand each column belongs to, [K, E].
    """

    def __init__(self, model: Model, names: Collection[str], key: str) -> None:
        self._hook, self._wanted = Derived(model, "quantities"), list(names)
        known = [*model.parameters.names, *self._hook.shapes]
        if unknown := [name for name in names if name not in known]:
            raise StopwiseError(
                f"{key} names {unknown[0]!r}, which is neither a parameter nor one of the problem's `quantities`: "
                f"choose among {known}."
            )
        periods = {each.name: period_of(model, each) for each in model.parameters.parameters if each.name in names}
        self._periods = {name: period for name, period in periods.items() if period is not None}
        shapes = {each.name: each.shape for each in model.parameters.parameters} | self._hook.shapes
        self.names = [name for name in names for _ in range(shapes[name].numel())]
        self.labels = [
            f"{name}[{index}]" if shapes[name] else name for name in names for index in range(shapes[name].numel())
        ]
        owners = [at for at, name in enumerate(self.names) for _ in range(1 + (name in self._periods))]
        self.members = torch.nn.functional.one_hot(torch.tensor(owners)).double()

        columns = self._columns(self._hook.theta(prior_draws(model)))[0]
        self._centre = columns.mean(1, keepdim=True)
        self.prior_squares = self.members.T @ (columns - self._centre).square()
        self.prior_variances = self.prior_squares.mean(1)
        for label, constant in zip(self.labels, self.members.T @ (columns.amax(1) - columns.amin(1)) == 0, strict=True):
            if constant:
                raise StopwiseError(f"{key} names {label!r}, which is the same all over the prior: leave it out.")
        self._scale = (self.members @ self.prior_variances).sqrt()[:, None]

    def _columns(self, theta: Values) -> Tensor:
        """Return the columns in the user's units, [B, K, M]."""
        values, parts = {**theta, **(self._hook(theta) if set(self._wanted) - set(theta) else {})}, []
        for name in self._wanted:
            value = values[name].double()
            if name in self._periods:
                radius = self._periods[name].to(value) / (2 * math.pi)
                value = torch.stack([radius * (value / radius).cos(), radius * (value / radius).sin()], -1)
            parts.append(value.reshape(*value.shape[:2], -1))
        return torch.cat(parts, 2).mT

    def _standardised(self, theta: Values) -> Tensor:
        columns = self._columns(theta)
        return (columns - self._centre.to(columns)) / self._scale.to(columns)

    def tabulate(self, coordinates: Tensor) -> Tensor:
        """Return the standardised columns [B, K, M] at coordinates [B, M, D]."""
        return self._standardised(self._hook.theta(coordinates)).to(coordinates).contiguous()

    def moments(self, posteriors: BeliefState) -> tuple[Moments, LinearFunctions | None]:
        """Return the posterior moments, and the columns' exact distribution if it is Gaussian."""
        if (linear := linear_functions(posteriors, self.tabulate)) is None:
            return self._tabulated_moments(posteriors), None
        variances = linear.loadings.square().sum(-1).clamp(min=_LEAST_VARIANCE)
        moments = Moments(linear.means.to(posteriors.mean), variances.to(posteriors.mean))
        if not linear.exact.all():
            pairs = zip(moments, self._tabulated_moments(posteriors), strict=True)
            moments = Moments(*(where_exact(linear.exact, *pair) for pair in pairs))
        return moments, linear

    def _tabulated_moments(self, posteriors: BeliefState) -> Moments:
        parts = []
        for values, weights in posteriors.tables(self.tabulate):
            means = values @ weights[..., None]
            variances = ((values - means).square_() @ weights[..., None])[..., 0] @ self.members.to(means)
            parts.append((means[..., 0], variances.clamp(min=_LEAST_VARIANCE)))
        return Moments(*map(torch.cat, zip(*parts, strict=True)))

    def sd(self, variances: Tensor) -> Tensor:
        """Convert variances that are shares of the prior's to sds in the user's units."""
        return (variances * self.prior_variances.to(variances.device)).sqrt()

    @property
    def has_heavy_tails(self) -> bool:
        """Whether any estimand has a high kurtosis under the prior."""
        return bool((self.prior_squares.square().mean(1) > _HEAVY_KURTOSIS * self.prior_variances.square()).any())

    @property
    def boundary_label(self) -> str | None:
        return f"sd of {self.labels[0]}" if len(self.labels) == 1 else None

    def statistics(self, moments: Moments) -> dict[str, Tensor]:
        boundary = {"boundary": self.sd(moments.variances)[:, 0]} if self.boundary_label else {}
        return moments._asdict() | boundary

    def findings(self, theta: Values, statistics: dict[str, Tensor]) -> dict[str, Any]:
        """Return the mean sd at the stop, and the posterior mean's root mean square error, which should match it."""
        moments = Moments(statistics["means"], statistics["variances"])
        errors = (self._standardised(theta)[..., 0] - moments.means).square() @ self.members
        found = entries("sd", dict(zip(self.labels, self.sd(moments.variances).T, strict=True)))
        return found | {"error": dict(zip(self.labels, self.sd(errors.mean(0)).tolist(), strict=True))}

    def in_posterior_sds(self, columns: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Standardise columns [R, K, M] under the weights [R, M], and also return the variances [R, E]."""
        members = self.members.to(columns)
        deviations = columns - columns @ weights[..., None]
        variances = ((deviations.square() @ weights[..., None])[..., 0] @ members).clamp(min=_LEAST_VARIANCE)
        return deviations / (variances @ members.T).sqrt()[..., None], variances
