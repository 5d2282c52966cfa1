"""A prior that is piled against a bound, stretched over the whole line.

Beta(0.1, 0.9) has 3% of its mass below 1e-16, and Gamma(0.001, 0.001) half of it below 1e-300. Such values round onto
the bound, so the density and the draws are taken in the logit, or the logarithm, where nothing rounds.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Beta, Distribution, constraints
from torch.distributions.transforms import Transform
from torch.nn.functional import logsigmoid

from stopwise.model.densities import log_prob
from stopwise.model.supports import declared_bounds

_KNEE = 8.0  # logits from the mode, beyond which the scale is compressed, since a vague prior spans thousands
_REACH = 16.0  # of the table, in compressed units: 35 million logits
_NODES = 2**14
_DEPTHS = 400.0, 25.0  # in logits, to which a density is trusted, in the order of trial. Beyond, it is a power law
_RESOLVED = 1e-9  # the least distance from a bound, as a share of it, that a double holds to seven digits
_SLOPE_SPAN = 2.0  # logits, over which the power is measured
_MASS_ERROR = 2e-3
_LEAST_VALUE = {torch.float32: 1e-30, torch.float64: 1e-150}  # with room for a likelihood to divide by it


class Squeeze(Transform):
    """From the line to (lower, upper), of which `upper` may be infinite. No value rounds onto a bound."""

    domain = codomain = constraints.real
    bijective, sign = True, 1

    def __init__(self, lower: Tensor, upper: Tensor, mode: Tensor) -> None:
        super().__init__()
        self.lower, self.upper, self.mode = lower, upper, mode
        self.is_interval = bool(upper.isfinite().all())

    def logits(self, free: Tensor) -> Tensor:
        """With no upper bound, these are the logarithms of the distance from the lower."""
        return self.mode.to(free) + _KNEE * free.sinh()

    def at_logits(self, logits: Tensor) -> Tensor:
        lower, upper = self.lower.to(logits), self.upper.to(logits)
        if not self.is_interval:
            return lower + logits.exp()
        distance = (upper - lower) * torch.sigmoid(-logits.abs())
        return torch.where(logits < 0, lower + distance, upper - distance)

    def _call(self, free: Tensor) -> Tensor:
        least, lower, upper = _LEAST_VALUE[free.dtype], self.lower.to(free), self.upper.to(free)
        lowest = torch.maximum(lower + least, lower.nextafter(upper))
        highest = torch.minimum(upper - least, upper.nextafter(lower)).clamp(max=1 / least)
        return self.at_logits(self.logits(free)).clamp(lowest, highest)

    def _inverse(self, values: Tensor) -> Tensor:
        logits = (values - self.lower.to(values)).log()
        if self.is_interval:
            logits = logits - (self.upper.to(values) - values).log()
        return ((logits - self.mode.to(values)) / _KNEE).asinh().clamp(-_REACH, _REACH)


class Stretched(Distribution):
    """The distribution on the line that `squeeze` carries to the given one, entry by entry, in double precision."""

    def __init__(self, given: Distribution, depth: float) -> None:
        lower, upper = (end.expand(given.batch_shape) for end in declared_bounds(given))
        self._given, self.squeeze = given, Squeeze(lower, upper, torch.zeros_like(lower))
        self._log_width = (upper - lower).log() if self.squeeze.is_interval else torch.zeros_like(lower)
        ends = lower, upper.where(upper.isfinite(), 0)
        first, last = (((_RESOLVED * end.abs()).log() - self._log_width).clamp(min=-depth) for end in ends)
        self._trusted = first, -last
        self._lower_slope, self._upper_slope = [
            ((self._of_logits(end) - self._of_logits(end + inwards)) / _SLOPE_SPAN).nan_to_num(-1e3, 0, -1e3)
            for end, inwards in zip(self._trusted, (_SLOPE_SPAN, -_SLOPE_SPAN), strict=True)
        ]
        super().__init__(given.batch_shape, validate_args=False)

        self._edges = torch.linspace(-_REACH, _REACH, _NODES + 1, dtype=torch.float64)
        middles = ((self._edges[1:] + self._edges[:-1]) / 2).view(-1, *[1] * lower.dim())
        logits = self.squeeze.logits(middles).clamp(*self._trusted)
        self.squeeze.mode = logits.gather(0, self._of_logits(logits).argmax(0, keepdim=True))[0]
        masses = self.log_prob(middles).exp().reshape(_NODES, -1).T * (2 * _REACH / _NODES)
        self._cumulative = torch.nn.functional.pad(masses.cumsum(1), (1, 0))

    @property
    def arg_constraints(self) -> dict[str, Any]:
        return {}

    @property
    def support(self) -> constraints.Constraint:
        return constraints.real

    @property
    def is_whole(self) -> bool:
        """Whether its mass is 1. It is not where the given density is inaccurate near a bound."""
        return bool(((self._cumulative[:, -1] - 1).abs() < _MASS_ERROR).all())

    def _of_logits(self, logits: Tensor) -> Tensor:
        stretch = logsigmoid(logits) + logsigmoid(-logits) if self.squeeze.is_interval else logits
        density = log_prob(self._given, self.squeeze.at_logits(logits)) + stretch + self._log_width
        return density.nan_to_num(-math.inf, -math.inf, -math.inf)

    def log_prob(self, value: Tensor) -> Tensor:
        if type(self._given) is Beta:  # the commonest case has a closed form, which is far quicker
            return self._beta_log_prob(self._given, value)
        free = value.double()
        logits = self.squeeze.logits(free)
        trusted = logits.clamp(*self._trusted)
        beyond = (logits - trusted).abs() * torch.where(logits < trusted, self._lower_slope, self._upper_slope)
        return (self._of_logits(trusted) + beyond + (_KNEE * free.cosh()).log()).to(value)

    def _beta_log_prob(self, beta: Beta, free: Tensor) -> Tensor:
        first, second, logits = beta.concentration1, beta.concentration0, self.squeeze.logits(free)
        constant = (first + second).lgamma() - first.lgamma() - second.lgamma() + math.log(_KNEE)
        density = first.to(free) * logsigmoid(logits) + second.to(free) * logsigmoid(-logits)
        return density + free.cosh().log() + constant.to(free)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        levels = torch.rand(len(self._cumulative), math.prod(sample_shape), dtype=torch.float64)
        return self.quantiles(levels).reshape(torch.Size(sample_shape) + self.batch_shape)

    def quantiles(self, levels: Tensor) -> Tensor:
        """At levels [entries or 1, M], [M, entries]."""
        table = self._cumulative
        levels = levels * table[:, -1:]
        cells = (torch.searchsorted(table, levels, right=True) - 1).clamp(0, _NODES - 1)
        below, above = table.gather(1, cells), table.gather(1, cells + 1)
        return (self._edges[cells] + (levels - below) / (above - below) * (2 * _REACH / _NODES)).T


def stretched(given: Distribution) -> Stretched | None:
    """For a distribution of single numbers with a lower bound, in double precision; None if that fails."""
    if given.event_shape or not declared_bounds(given)[0].isfinite().all():
        return None
    return next((each for depth in _DEPTHS if (each := Stretched(given, depth)).is_whole), None)
