"""Parameters in standard coordinates: unit-free, of order 1 under the prior, and on a log scale where positive."""

import copy
import math
from collections.abc import Iterable, Mapping

import torch
from torch import Tensor
from torch.distributions import Distribution, LogNormal, MixtureSameFamily, Normal, VonMises, biject_to, constraints
from torch.distributions.transforms import identity_transform

from stopwise.errors import StopwiseError
from stopwise.model.densities import HALF_LOG_TWO_PI
from stopwise.randomness import seeded

_PILOT_DRAWS = 20_000
_LEVELS = [0.001, 0.01, 0.1587, 0.5, 0.8413, 0.99, 0.999]


class Parameter:
    """One entry of a prior, and the map between its values [..., *shape] and its coordinates [..., size].

    A whole-number parameter is spread evenly over value ± ½. That changes no information, and it lets grids and
    MCMC treat it as continuous.

    Attributes:
        lower, upper: the coordinates at which the prior's support ends, perhaps infinite.
        low, high: a finite range of coordinates that holds all but a trace of the prior.
    """

    def __init__(self, name: str, prior: Distribution) -> None:
        self.name = name
        self.shape = prior.batch_shape + prior.event_shape
        support = base_support(prior)
        self.discrete = support.is_discrete
        lower = torch.as_tensor(getattr(support, "lower_bound", -math.inf)).double()
        upper = torch.as_tensor(getattr(support, "upper_bound", math.inf)).double()
        if isinstance(prior, MixtureSameFamily):
            lower, upper = lower.min(), upper.max()
        if isinstance(prior, VonMises):  # it declares the whole line, on which it repeats
            lower, upper = torch.tensor([-math.pi, math.pi], dtype=torch.float64)
        if support is constraints.boolean:
            lower, upper = torch.zeros(()).double(), torch.ones(()).double()
        if self.discrete:
            lower, upper = lower - 0.5, upper + 0.5
        self._transform = identity_transform
        if not self.discrete and not (lower.isfinite().all() and upper.isfinite().all()):
            self._transform = biject_to(support)
            lower, upper = torch.tensor(-math.inf).double(), torch.tensor(math.inf).double()
        self._free_shape = self._transform.inverse_shape(self.shape)
        self.size = math.prod(self._free_shape)

        for double in False, True:  # single precision rounds a prior far from zero, or with very long tails, away
            self.prior = _private_copy(prior, double)
            with seeded("prior pilot"):
                free = self._draw(_PILOT_DRAWS)
            far_low, low, near_low, self.centre, near_high, high, far_high = free.quantile(
                free.new_tensor(_LEVELS), dim=0
            )
            self.scale = (near_high - near_low) / 2
            if (self.centre.abs() < 1e3 * self.scale).all() and (far_low < low).all():
                break
        if not ((self.scale > 0) & self.scale.isfinite()).all():
            raise StopwiseError(
                f"prior[{name!r}] = {prior} has no spread that can be computed with: widen or rescale it."
            )
        self.lower, self.upper = (
            (bound.expand(self._free_shape).reshape(-1) - self.centre) / self.scale for bound in (lower, upper)
        )
        # Either reach is a little over five sd for a Gaussian. The second is the shorter on a tail that drops steeply.
        below = torch.maximum(1.65 * (far_low - self.centre), far_low - self.centre + 4 * (far_low - low))
        above = torch.minimum(1.65 * (far_high - self.centre), far_high - self.centre + 4 * (far_high - high))
        self.low, self.high = (
            torch.maximum(self.lower, below / self.scale),
            torch.minimum(self.upper, above / self.scale),
        )
        self._bounded = bool(self.lower.isfinite().any() or self.upper.isfinite().any())
        self._far_out = bool((self.centre.abs() > 1e3 * self.scale).any())
        if self.discrete:  # a rare value still needs its node
            self.low, self.high = (
                self.lower.where(self.lower > -1e3, self.low),
                self.upper.where(self.upper < 1e3, self.high),
            )
        elif self.size == 1:
            self._find_hidden_bounds()

    def _find_hidden_bounds(self) -> None:
        """A transformed distribution, a log-uniform say, declares a wider support than it has."""
        scan = torch.linspace(float(self.low), float(self.high), 8193, dtype=torch.float64)[1:-1, None]
        inside = scan[self.log_density(scan).isfinite()]
        if len(inside) and inside[0] > scan[0]:
            self.lower, self.low, self._bounded = inside[0], inside[0], True
        if len(inside) and inside[-1] < scan[-1]:
            self.upper, self.high, self._bounded = inside[-1], inside[-1], True

    def _draw(self, count: int) -> Tensor:
        values = self.prior.sample(torch.Size([count])).double()
        free = values + torch.rand_like(values) - 0.5 if self.discrete else self._transform.inv(values)
        return free.reshape(len(values), -1)

    def _unscaled(self, coordinates: Tensor) -> Tensor:
        free = torch.addcmul(self.centre.to(coordinates), coordinates, self.scale.to(coordinates))
        return free.reshape(coordinates.shape[:-1] + self._free_shape)

    def sample(self, count: int) -> Tensor:
        """Coordinates of draws from the prior, by the global generator, [count, size]."""
        return (self._draw(count) - self.centre) / self.scale

    def value(self, coordinates: Tensor) -> Tensor:
        """Values at the coordinates. Any outside the support are moved just inside, where the model is defined."""
        if self._bounded:
            margin = 1e-3 / self.scale if self.discrete else 1e-6
            coordinates = coordinates.clamp(
                (self.lower + margin).to(coordinates), (self.upper - margin).to(coordinates)
            )
        free = self._unscaled(coordinates)
        return free.round() if self.discrete else self._transform(free)

    def log_density(self, coordinates: Tensor) -> Tensor:
        """The prior's log density in coordinates; -inf outside the support, [...]."""
        prior = self.prior
        if isinstance(prior, Normal | LogNormal) and type(prior) in (Normal, LogNormal) and not self.shape:
            sd = float(prior.scale) / float(self.scale)  # Gaussian in coordinates: the common case, and a cheap one
            distance = (coordinates[..., 0] - (float(prior.loc) - float(self.centre)) / float(self.scale)).square_()
            return distance.mul_(-0.5 / sd**2).sub_(math.log(sd) + HALF_LOG_TWO_PI)
        here = coordinates.to("cpu", torch.float64 if self._far_out else coordinates.dtype)  # where the prior lives
        batch, value = here.shape[:-1], self.value(here)
        density = self.prior.log_prob(value).reshape(*batch, -1).sum(-1) + float(self.scale.log().sum())
        if self._transform != identity_transform:
            density = density + self._transform.log_abs_det_jacobian(self._unscaled(here), value).reshape(
                *batch, -1
            ).sum(-1)
        outside = ((here < self.lower.to(here)) | (here > self.upper.to(here))).any(-1) | density.isnan()
        return density.masked_fill(outside, -math.inf).to(coordinates)


class ParameterSpace:
    """All the parameters' coordinates as one vector, with those of interest first."""

    def __init__(self, prior: Mapping[str, Distribution], interest: Iterable[str]) -> None:
        self.names = list(prior)
        wanted = set(interest)
        self.parameters = [Parameter(name, prior[name]) for name in sorted(prior, key=lambda name: name not in wanted)]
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

    def log_density(self, coordinates: Tensor) -> Tensor:
        return torch.stack([parameter.log_density(part) for parameter, part in self.split(coordinates)]).sum(0)


def base_support(distribution: Distribution) -> constraints.Constraint:
    try:
        support = distribution.support or constraints.real
    except NotImplementedError:
        return constraints.real
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def _private_copy(distribution: Distribution, double: bool) -> Distribution:
    """A copy that validates nothing, perhaps in double precision."""
    distribution = copy.copy(distribution)
    distribution._validate_args = False
    for name, part in vars(distribution).items():
        if isinstance(part, Distribution):
            vars(distribution)[name] = _private_copy(part, double)
        elif double and isinstance(part, Tensor) and part.is_floating_point():
            vars(distribution)[name] = part.double()
    return distribution
