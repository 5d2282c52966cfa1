"""Maps a problem's parameters to one vector of standard coordinates, on which all inference works.

The coordinates have no unit, are of order 1 under the prior, and are logarithmic for a positive parameter. Saved
networks read them, so any change to them needs a new version in `_compat/priors.py`.

A prior whose mass is concentrated at a bound is stretched over the real line. Beta(0.1, 0.9) has 3% of its mass below
1e-16, and Gamma(0.001, 0.001) has half of it below 1e-300. Such values round onto the bound, so the density and the
draws are computed in the logit or the logarithm, where nothing rounds.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import (
    AffineTransform,
    Beta,
    Distribution,
    Independent,
    LogNormal,
    Normal,
    VonMises,
    biject_to,
    constraints,
)
from torch.distributions.transforms import ComposeTransform, Transform, identity_transform
from torch.nn.functional import logsigmoid

from stopwise._utils.errors import StopwiseError, describe_failure
from stopwise._utils.randomness import seeded
from stopwise.model.outcomes.densities import (
    HALF_LOG_TWO_PI,
    declared_bounds,
    declared_support,
    innermost,
    is_discrete,
    log_prob,
    private_copy,
    sample,
    true_bounds,
    unwrap,
)

_KNEE = 8.0  # the scale is compressed beyond this many logits from the mode, since a vague prior spans thousands
_REACH = 16.0  # the half-width of a stretched prior's table, in compressed units: 35 million logits
_NODES = 2**14  # cells in that table
# A density is evaluated out to this many logits, and extrapolated as a power law beyond. The second depth is tried if
# the first fails.
_DEPTHS = 400.0, 25.0
_RESOLVED = 1e-9  # the least relative distance from a bound that a double holds to seven digits
_SLOPE_SPAN = 2.0  # the power law's exponent is measured over this many logits
_MASS_ERROR = 2e-3  # the table's total mass must be this close to 1
# Values stay this far from a bound, so that a likelihood can divide by them.
_LEAST_VALUE = {torch.float32: 1e-30, torch.float64: 1e-150}

_PILOT_DRAWS = 20_000  # draws from which a prior's quantiles are estimated
# The median, one sd to each side, and two levels in each tail.
_LEVELS = [0.001, 0.01, 0.1587, 0.5, 0.8413, 0.99, 0.999]
_FAR = 1e3  # sds from zero, past which single precision rounds a prior away
_NARROW = 100.0  # sds from zero, past which single precision rounds the terms of a log density badly
_ROUNDING = 1e-15  # an interval's end is 0 if it is within this fraction of the width
_NEAR_BOUND = 0.1  # a prior with a sixth of its mass within this many sds of its one bound needs a log scale
_TAIL_MASS = 1e-7  # the mass of a stretched prior that lies beyond its reach on each side
_STEEP = 5.0  # a density this many times higher near an interval's end than at the median needs a logit scale
_VAGUE = 0.15  # a tail with a smaller exponent spans too many decades even for a log scale
_SINGULAR = 0.95  # with a smaller exponent, a density is infinite at its bound
_ROUNDING_STEPS = 4  # in double precision, values are kept this many rounding errors inside a bound
_SINGLE_MARGIN = 1e-6  # the same margin for single precision, in coordinates
_DISCRETE_MARGIN = 1e-3  # the same margin for a discrete parameter, in its own units
_SCAN_POINTS = 8193  # points at which a density is evaluated to find where its support really ends


class _Constants(NamedTuple):
    """What maps a parameter's coordinates to its values, in one precision."""

    centre: Tensor
    scale: Tensor
    least: Tensor  # the lowest coordinates whose values lie safely inside the support
    most: Tensor


class Parameter:
    """One entry of a prior, and the map between its values [..., *shape] and its coordinates [..., size].

    A discrete parameter is spread evenly over each whole number ± ½. That changes no information, and it lets grids
    and MCMC treat it as continuous.

    With `stretch`, a prior whose mass is concentrated at a bound gets coordinates that resolve that mass.

    Attributes:
        lower, upper: the coordinates at which the prior's support ends, perhaps infinite.
        low, high: a finite range of coordinates that holds almost all of the prior.
        period: the period of the values if the prior is von Mises, and otherwise None.
    """

    _base: Distribution
    _inner: Transform
    _outer: Transform

    def __init__(self, name: str, prior: Distribution, stretch: bool = False) -> None:
        self.name = name
        self.shape = prior.batch_shape + prior.event_shape
        self.discrete = is_discrete(prior)
        self.period = _period(prior)
        self.is_stretched = False
        try:
            self._choose_coordinates(prior, stretch and not self.discrete and self.period is None)
            if self.size == 1 and not self.discrete:
                self._find_hidden_bounds()
            self.log_density(torch.zeros(1, self.size))
        except (NotImplementedError, RuntimeError, TypeError, AttributeError) as error:
            raise StopwiseError(
                f"prior[{name!r}], a {type(prior).__name__}, cannot be used ({describe_failure(error)}). A prior needs "
                "`sample`, `log_prob` and a support of numbers or shares. For earlier samples, fit a distribution "
                "to them."
            ) from error

    def _choose_coordinates(self, prior: Distribution, stretch: bool) -> None:
        if stretch and _is_vague(prior) and self._fit_stretched(prior):
            return
        self._fit(prior, on_base=False)
        if self._needs_base(prior) or (stretch and unwrap(prior)[1].parts and self._peaks_at_a_bound()):
            self._fit(prior, on_base=True)
        if stretch and self._peaks_at_a_bound():
            self._fit_stretched(prior)

    def _peaks_at_a_bound(self) -> bool:
        """Whether the density on an interval is far higher next to an end than in the middle."""
        if self._inner != identity_transform or not (self.lower.isfinite() & self.upper.isfinite()).all():
            return False
        points = torch.cat([self._far_quantiles, torch.zeros_like(self.lower)[None]])
        next_to_ends = (self._far_quantiles - torch.stack([self.lower, self.upper])).abs() < _NEAR_BOUND
        by_entry = self._base.base_dist if type(self._base) is Independent else self._base
        density = log_prob(by_entry, self.base_value(points)).reshape(3, -1)
        return bool((next_to_ends & (density[:2] - density[2] > math.log(_STEEP))).any())

    def _fit_stretched(self, prior: Distribution) -> bool:
        """Set stretched coordinates if the prior allows that, and return whether it did."""
        precise = _in_double(prior)
        given, transform = unwrap(precise)
        if (base := _stretched(given)) is None:
            return False
        self.prior, self._base, self._inner = precise, base, identity_transform
        self._outer = ComposeTransform([base.to_support, *transform.parts])
        self._standardise(self._pilot_quantiles())
        reach = base.quantiles(torch.tensor([[_TAIL_MASS, 1 - _TAIL_MASS]], dtype=torch.float64))
        self.low, self.high = (reach - self.centre) / self.scale
        self.is_stretched = True
        return True

    def _needs_base(self, prior: Distribution) -> bool:
        """Whether a transformed prior's own values would make poor coordinates."""
        base, transform = unwrap(prior)
        if not transform.parts:
            return False
        if self.discrete or isinstance(innermost(prior), VonMises) or declared_support(base).event_dim:
            return True
        one_sided = self.lower.isfinite() != self.upper.isfinite()
        room = torch.minimum(self._near_low - self.lower, self.upper - self._near_high)
        return bool((one_sided & (room < _NEAR_BOUND)).any())

    def _fit(self, prior: Distribution, on_base: bool) -> None:
        """Set the coordinates: from the prior's values or, `on_base`, from those before its transforms."""
        for double in False, True:  # single precision rounds a prior far from zero, or with very long tails, away
            self.prior = private_copy(prior, double)
            self._base, self._outer = unwrap(self.prior) if on_base else (self.prior, identity_transform)
            self._inner = identity_transform if self.discrete else _from_the_line(self._base)
            quantiles = self._pilot_quantiles()
            far_low, low, near_low, centre, near_high, _, _ = quantiles
            if (centre.abs() < _FAR * (near_high - near_low) / 2).all() and (far_low < low).all():
                break
        self._standardise(quantiles)

    def _pilot_quantiles(self) -> Tensor:
        """The quantiles of draws from the prior before standardising, [levels, size]."""
        with seeded("prior pilot"):
            free = self._draw(_PILOT_DRAWS)
        return free.quantile(free.new_tensor(_LEVELS), dim=0)

    def _standardise(self, quantiles: Tensor) -> None:
        """Centre and scale the coordinates by the pilot quantiles, and set their range."""
        self._free_shape = self._inner.inverse_shape(self._base.batch_shape + self._base.event_shape)
        self.size = math.prod(self._free_shape)
        _, _, near_low, self.centre, near_high, _, _ = quantiles
        self.scale = (near_high - near_low) / 2
        if not ((self.scale > 0) & self.scale.isfinite()).all():
            raise StopwiseError(
                f"prior[{self.name!r}] = {self.prior} has no spread that can be computed with: widen or rescale it."
            )
        far_low, low, self._near_low, _, self._near_high, high, far_high = (quantiles - self.centre) / self.scale
        self.lower, self.upper = ((bound - self.centre) / self.scale for bound in self._free_bounds())
        # Either reach is a little over five sd for a Gaussian. The second is the shorter on a tail that drops steeply.
        self.low = torch.maximum(self.lower, torch.maximum(1.65 * far_low, far_low + 4 * (far_low - low)))
        self.high = torch.minimum(self.upper, torch.minimum(1.65 * far_high, far_high + 4 * (far_high - high)))
        self._far_quantiles = torch.stack([far_low, far_high])
        self._bounded = bool(self.lower.isfinite().any() or self.upper.isfinite().any())
        on_a_log_scale = self._inner != identity_transform
        self._is_narrow = bool((self.centre.abs().clamp(min=on_a_log_scale) > _NARROW * self.scale).any())
        self._precise_base = _in_double(self._base)
        self._converted: dict[tuple[torch.dtype, torch.device], _Constants] = {}
        if self.discrete:  # a rare value still needs its node
            self.low = self.lower.where(self.lower > -_FAR, self.low)
            self.high = self.upper.where(self.upper < _FAR, self.high)

    def _free_bounds(self) -> list[Tensor]:
        """The ends of the support before standardising, [size] each."""
        lower, upper = true_bounds(self._base)
        if isinstance(innermost(self._base), VonMises):  # it declares the whole line, on which it repeats
            lower, upper = torch.tensor([-math.pi, math.pi], dtype=torch.float64)
        if self.discrete:
            lower, upper = lower - 0.5, upper + 0.5
        elif self._inner.domain.event_dim:
            lower, upper = torch.tensor([-math.inf, math.inf], dtype=torch.float64)
        else:
            first, second = self._inner.inv(lower), self._inner.inv(upper)
            lower = torch.minimum(first, second).nan_to_num(-math.inf, math.inf, -math.inf)
            upper = torch.maximum(first, second).nan_to_num(math.inf, math.inf, -math.inf)
        return [bound.expand(self._free_shape).reshape(-1) for bound in (lower, upper)]

    def _find_hidden_bounds(self) -> None:
        """Narrow the bounds, since a mixture or a custom distribution may declare a wider support than it has."""
        scan = torch.linspace(float(self.low), float(self.high), _SCAN_POINTS, dtype=torch.float64)[1:-1, None]
        inside = scan[self.log_density(scan).isfinite()]
        if len(inside) and inside[0] > scan[0]:
            self.lower, self.low, self._bounded = inside[0], inside[0], True
        if len(inside) and inside[-1] < scan[-1]:
            self.upper, self.high, self._bounded = inside[-1], inside[-1], True
        self._converted.clear()

    def _draw(self, count: int) -> Tensor:
        values = sample(self._base, self._base.batch_shape, count).double()
        if self.discrete and unwrap(self._base)[0] is self._base and not torch.equal(values, values.round()):
            raise NotImplementedError("its components' values are not whole numbers")
        free = values + torch.rand_like(values) - 0.5 if self.discrete else self._inner.inv(values)
        return free.reshape(len(values), -1)

    def _constants(self, like: Tensor) -> _Constants:
        """They are kept for each precision, since on few points converting them takes longer than using them."""
        if (key := (like.dtype, like.device)) not in self._converted:
            margin = _DISCRETE_MARGIN / self.scale if self.discrete else self._margin(like.dtype)
            parts = self.centre, self.scale, self.lower + margin, self.upper - margin
            self._converted[key] = _Constants(*(part.to(like) for part in parts))
        return self._converted[key]

    def _unscaled(self, coordinates: Tensor) -> Tensor:
        constants = self._constants(coordinates)
        free = torch.addcmul(constants.centre, coordinates, constants.scale)
        return free.reshape(coordinates.shape[:-1] + self._free_shape)

    def sample(self, count: int) -> Tensor:
        """Coordinates [count, size] of draws from the prior, from the global generator."""
        return (self._draw(count) - self.centre) / self.scale

    def _margin(self, dtype: torch.dtype) -> Tensor | float:
        """The distance from a bound, in coordinates, within which rounding could put a value on it."""
        if dtype != torch.float64:
            return _SINGLE_MARGIN
        extent = torch.stack([self.lower, self.upper]).abs().nan_to_num(posinf=0).amax(0)
        return _ROUNDING_STEPS * torch.finfo(dtype).eps * (1 + extent + self.centre.abs() / self.scale)

    def base_value(self, coordinates: Tensor) -> Tensor:
        """The values before the prior's outer transforms. For a discrete parameter these are whole numbers."""
        if self._bounded:
            constants = self._constants(coordinates)
            coordinates = coordinates.clamp(constants.least, constants.most)
        free = self._unscaled(coordinates)
        return free.round() if self.discrete else self._inner(free)

    def value(self, coordinates: Tensor) -> Tensor:
        """Values at the coordinates. Any outside the support are moved just inside, where the model is defined."""
        return self._outer(self.base_value(coordinates)).to(coordinates)

    def unbounded_value(self, coordinates: Tensor) -> Tensor:
        """Like `value`, but extrapolated past the ends of an interval."""
        if self.discrete:
            return self.value(coordinates)
        return self._outer(self._inner(self._unscaled(coordinates))).to(coordinates)

    @property
    def bounds(self) -> tuple[float, float]:
        """The lowest and highest values of a continuous scalar, perhaps infinite."""
        ends = self.unbounded_value(torch.stack([self.lower, self.upper]))
        lower, upper = sorted(ends.tolist()) if self._bounded else map(float, true_bounds(self.prior))
        rounding = _ROUNDING * (upper - lower) if math.isfinite(upper - lower) else 0.0
        return 0.0 if abs(lower) < rounding else lower, 0.0 if abs(upper) < rounding else upper

    def coordinates(self, value: Tensor) -> Tensor:
        """The inverse of `value`. A discrete value gets the middle of its cell."""
        free = self._inner.inv(self._outer.inv(value))
        free = free.reshape(*value.shape[: value.dim() - len(self.shape)], self.size)
        return ((free - self.centre.to(value)) / self.scale.to(value)).to(value)

    def log_density(self, coordinates: Tensor) -> Tensor:
        """The prior's log density in coordinates; -inf outside the support, [...]."""
        base = self._base
        if isinstance(base, Normal | LogNormal) and type(base) in (Normal, LogNormal) and not self.shape:
            sd = float(base.scale) / float(self.scale)  # Gaussian in coordinates: the common case, and a cheap one
            distance = (coordinates[..., 0] - (float(base.loc) - float(self.centre)) / float(self.scale)).square_()
            return distance.mul_(-0.5 / sd**2).sub_(math.log(sd) + HALF_LOG_TWO_PI)
        here = coordinates.to("cpu", torch.float64 if self._is_narrow else coordinates.dtype)  # where the prior lives
        base = self._precise_base if here.dtype == torch.float64 else base
        batch, value = here.shape[:-1], self.base_value(here)
        density = log_prob(base, value).reshape(*batch, -1).sum(-1) + float(self.scale.log().sum())
        if self._inner != identity_transform:
            stretch = self._inner.log_abs_det_jacobian(self._unscaled(here), value)
            density = density + stretch.reshape(*batch, -1).sum(-1)
        outside = ((here < self.lower.to(here)) | (here > self.upper.to(here))).any(-1) | ~(density < math.inf)
        return density.masked_fill(outside, -math.inf).to(coordinates)


class ParameterSpace:
    """All the parameters' coordinates as one vector, with those of interest first.

    A model's space may use `stretch`. An emulator's never does, so that its cached runs and networks stay valid.
    """

    def __init__(self, prior: Mapping[str, Distribution], interest: Iterable[str], stretch: bool = False) -> None:
        self.names = list(prior)
        wanted = set(interest)
        self.parameters = [
            Parameter(name, prior[name], stretch) for name in sorted(prior, key=lambda name: name not in wanted)
        ]
        self.sizes = [parameter.size for parameter in self.parameters]
        self.size = sum(self.sizes)
        self.interest_size = sum(parameter.size for parameter in self.parameters if parameter.name in wanted)
        self.nuisance = self.parameters[len(wanted) :]
        self.has_nuisance = bool(self.nuisance)

    def split(self, coordinates: Tensor) -> list[tuple[Parameter, Tensor]]:
        """Each parameter with its coordinates. Given those of interest alone, the nuisance is left out."""
        sizes = self.sizes if coordinates.shape[-1] == self.size else self.sizes[: -len(self.nuisance)]
        return list(zip(self.parameters, coordinates.split(sizes, -1), strict=False))

    def reach(self) -> tuple[Tensor, Tensor]:
        """The lowest and highest coordinates that a grid covers, [size] each."""
        return torch.cat([each.low for each in self.parameters]), torch.cat([each.high for each in self.parameters])

    def sample(self, count: int) -> Tensor:
        return torch.cat([parameter.sample(count) for parameter in self.parameters], -1)

    def values(self, coordinates: Tensor, dtype: torch.dtype) -> dict[str, Tensor]:
        return {parameter.name: parameter.value(part.to(dtype)) for parameter, part in self.split(coordinates)}

    def coordinates(self, values: Mapping[str, Tensor]) -> Tensor:
        return torch.cat([parameter.coordinates(values[parameter.name]) for parameter in self.parameters], -1)

    def log_density(self, coordinates: Tensor) -> Tensor:
        return torch.stack([parameter.log_density(part) for parameter, part in self.split(coordinates)]).sum(0)


def with_fixed(theta: Mapping[str, Tensor], fixed: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """A batch of parameters, with some set to one value throughout."""
    return {name: fixed[name].to(value).expand_as(value) if name in fixed else value for name, value in theta.items()}


def _in_double(distribution: Distribution) -> Distribution:
    """A copy in double precision, or in single for those of torch's distributions that fail in double."""
    precise = private_copy(distribution, double=True)
    try:
        with seeded("prior pilot"):
            log_prob(precise, sample(distribution, distribution.batch_shape, 1).double())
    except RuntimeError:
        return private_copy(distribution, double=False)
    return precise


def _is_vague(prior: Distribution) -> bool:
    """Whether a prior with only a lower bound has so much mass near it, or far from it, that values would round."""
    base = unwrap(_in_double(prior))[0]
    lower, upper = declared_bounds(base)
    if base.event_shape or not (lower.isfinite().all() and upper.isinf().all()):
        return False
    near = (1e-9 * lower.abs()).clamp(min=1e-100).expand(base.batch_shape)
    distances = torch.stack([near, math.e * near, 1e100 + 0 * near, math.e * 1e100 + 0 * near])
    density = log_prob(base, lower + distances) + distances.log()
    near_power, far_power = density[1] - density[0], density[2] - density[3]
    limit = torch.where(lower == 0, _VAGUE, _SINGULAR)
    return bool(((near_power > 0) & (near_power < limit) | (far_power > 0) & (far_power < _VAGUE)).any())


def _from_the_line(distribution: Distribution) -> Transform:
    """The map from unconstrained numbers to the declared support. An interval keeps its own scale."""
    support = declared_support(distribution)
    if support.event_dim:
        return biject_to(support)
    lower, upper = declared_bounds(distribution)
    if lower.isfinite().all() and upper.isinf().all():
        return biject_to(constraints.greater_than(lower if lower.dim() else float(lower)))
    if lower.isinf().all() and upper.isfinite().all():
        return biject_to(constraints.less_than(upper if upper.dim() else float(upper)))
    return identity_transform


def _period(prior: Distribution) -> Tensor | None:
    parts = unwrap(prior)[1].parts
    scales = [part.scale for part in parts if isinstance(part, AffineTransform)]
    if not isinstance(innermost(prior), VonMises) or len(scales) < len(parts):
        return None
    return 2 * math.pi * torch.as_tensor(math.prod(scales), dtype=torch.float64).abs()


class _ToSupport(Transform):
    """Maps the real line to (lower, upper), where `upper` may be infinite. No value rounds onto a bound."""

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


class _Stretched(Distribution):
    """The distribution on the real line that `to_support` maps to the given one, entry by entry, in doubles."""

    def __init__(self, given: Distribution, depth: float) -> None:
        lower, upper = (end.expand(given.batch_shape) for end in declared_bounds(given))
        self._given, self.to_support = given, _ToSupport(lower, upper, torch.zeros_like(lower))
        self._log_width = (upper - lower).log() if self.to_support.is_interval else torch.zeros_like(lower)
        ends = lower, upper.where(upper.isfinite(), 0)
        first, last = (((_RESOLVED * end.abs()).log() - self._log_width).clamp(min=-depth) for end in ends)
        self._accurate = first, -last
        self._lower_slope, self._upper_slope = [
            ((self._of_logits(end) - self._of_logits(end + inwards)) / _SLOPE_SPAN).nan_to_num(-1e3, 0, -1e3)
            for end, inwards in zip(self._accurate, (_SLOPE_SPAN, -_SLOPE_SPAN), strict=True)
        ]
        super().__init__(given.batch_shape, validate_args=False)

        self._edges = torch.linspace(-_REACH, _REACH, _NODES + 1, dtype=torch.float64)
        middles = ((self._edges[1:] + self._edges[:-1]) / 2).view(-1, *[1] * lower.dim())
        logits = self.to_support.logits(middles).clamp(*self._accurate)
        self.to_support.mode = logits.gather(0, self._of_logits(logits).argmax(0, keepdim=True))[0]
        masses = self.log_prob(middles).exp().reshape(_NODES, -1).T * (2 * _REACH / _NODES)
        self._cumulative = torch.nn.functional.pad(masses.cumsum(1), (1, 0))

    @property
    def arg_constraints(self) -> dict[str, Any]:
        return {}

    @property
    def support(self) -> constraints.Constraint:
        return constraints.real

    @property
    def is_normalised(self) -> bool:
        """Whether its mass is 1. It is not where the given density is inaccurate near a bound."""
        return bool(((self._cumulative[:, -1] - 1).abs() < _MASS_ERROR).all())

    def _of_logits(self, logits: Tensor) -> Tensor:
        """The log density of the logits."""
        stretch = logsigmoid(logits) + logsigmoid(-logits) if self.to_support.is_interval else logits
        density = log_prob(self._given, self.to_support.at_logits(logits)) + stretch + self._log_width
        return density.nan_to_num(-math.inf, -math.inf, -math.inf)

    def log_prob(self, value: Tensor) -> Tensor:
        if type(self._given) is Beta:  # the commonest case has a closed form, which is far quicker
            return self._beta_log_prob(self._given, value)
        free = value.double()
        logits = self.to_support.logits(free)
        accurate = logits.clamp(*self._accurate)
        beyond = (logits - accurate).abs() * torch.where(logits < accurate, self._lower_slope, self._upper_slope)
        return (self._of_logits(accurate) + beyond + (_KNEE * free.cosh()).log()).to(value)

    def _beta_log_prob(self, beta: Beta, free: Tensor) -> Tensor:
        first, second, logits = beta.concentration1, beta.concentration0, self.to_support.logits(free)
        constant = (first + second).lgamma() - first.lgamma() - second.lgamma() + math.log(_KNEE)
        density = first.to(free) * logsigmoid(logits) + second.to(free) * logsigmoid(-logits)
        return density + free.cosh().log() + constant.to(free)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        levels = torch.rand(len(self._cumulative), math.prod(sample_shape), dtype=torch.float64)
        return self.quantiles(levels).reshape(torch.Size(sample_shape) + self.batch_shape)

    def quantiles(self, levels: Tensor) -> Tensor:
        """The quantiles [M, entries] at levels [entries or 1, M]."""
        table = self._cumulative
        levels = levels * table[:, -1:]
        cells = (torch.searchsorted(table, levels, right=True) - 1).clamp(0, _NODES - 1)
        below, above = table.gather(1, cells), table.gather(1, cells + 1)
        return (self._edges[cells] + (levels - below) / (above - below) * (2 * _REACH / _NODES)).T


def _stretched(given: Distribution) -> _Stretched | None:
    """A scalar distribution with a lower bound, stretched over the real line; None if that is not possible."""
    if given.event_shape or not declared_bounds(given)[0].isfinite().all():
        return None
    return next((each for depth in _DEPTHS if (each := _Stretched(given, depth)).is_normalised), None)
