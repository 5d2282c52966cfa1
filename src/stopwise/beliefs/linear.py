"""Recognising a linear-Gaussian model in an ordinary problem, from the values that its own code returns.

The outcomes' means at D + 1 values of the parameters give a linear form, and further values test it. Everything here
is in the parameters' standard coordinates and in double precision.
"""

import contextlib
import functools
import math
import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, LowRankMultivariateNormal, MultivariateNormal, Normal

from stopwise._utils.errors import StopwiseError
from stopwise._utils.randomness import generator, seeded
from stopwise.beliefs.base import Tabulator, blocks
from stopwise.model.derived import prior_draws
from stopwise.model.model import Model, predict_without_state, random_designs
from stopwise.model.priors.parameters import Parameter

_NOISE_TOLERANCE = 1e-4  # A mean may depart from its linear form, and a noise sd may vary, by this share of the sd.
_ROUNDING_STEPS = 8  # A mean may also be off by this many rounding errors in each of its terms.
_FUNCTION_TOLERANCE = 1e-5  # A goal's function may depart from its linear form by this share of its terms.
_DENSITY_TOLERANCE = 1e-5  # A prior's log density may depart from a parabola by this share of its fall.
_FARTHEST = 8.0  # The test points are spread this many times as widely as the prior, at most.
_ROUTINE_POINTS, _PROBE_POINTS = 4, 64  # The test points in every linearisation, and in a probe.
_PROBE_EPISODES = 96
_BLOCK_NUMBERS = 2**20
_MOST_TABLE_NUMBERS = 2**25  # A larger finite design set is linearised as its designs come up.

_MULTIVARIATE = MultivariateNormal, LowRankMultivariateNormal


class NotLinearGaussianError(StopwiseError):
    """Its message is the cause, as a clause."""


class Linearisation(NamedTuple):
    """The n outcomes of experiments [...], as readings = offset + slopes @ coordinates + noise."""

    offset: Tensor  # [..., n]
    slopes: Tensor  # [..., n, D]
    noise: Tensor  # The sds as a column [..., n, 1], or the Cholesky factor [..., n, n] if any noise is correlated.
    holds: Tensor  # Whether the problem agreed with this form at the test points, [..., n].

    @property
    def is_correlated(self) -> bool:
        return self.noise.shape[-1] > 1

    @property
    def sd(self) -> Tensor:
        """The sd of each outcome's noise, given that of the outcomes before it, [..., n]."""
        return _conditional_sd(self.noise)

    def whitened(self, columns: Tensor) -> Tensor:
        """Columns [..., n, m] in the units in which the noise is standard normal."""
        if self.is_correlated:
            return torch.linalg.solve_triangular(self.noise, columns, upper=False)
        return columns / self.noise


@functools.lru_cache(maxsize=16)
def linear_model(model: Model) -> "LinearModel":
    """Raises `NotLinearGaussianError` if the prior is not Gaussian."""
    return LinearModel(model)


class LinearModel:
    """A model with a Gaussian prior, whose outcomes are expected to be linear-Gaussian.

    Attributes:
        prior_mean, prior_factor: the mean [D] and the Cholesky factor [D, D] of the coordinates under the prior.
    """

    def __init__(self, model: Model) -> None:
        if model.priors.joints:
            raise NotLinearGaussianError("the prior is given by samples")
        means, factors = zip(*map(_gaussian_prior, model.parameters.parameters), strict=True)
        self.prior_mean, self.prior_factor = torch.cat(means), torch.block_diag(*factors)
        self._given_dtype, self._model = model.dtype, model.precise()

    def at(self, designs: Tensor, physical: Tensor, stage: int) -> Linearisation:
        """The linear form at designs [L, C, d] and physical states [L, s].

        Raises `NotLinearGaussianError` if an outcome's distribution is not Gaussian at this stage.
        """
        if self._table is not None and (index := self._table.find(designs)) is not None:
            return Linearisation(*(part.to(designs.device)[index] for part in self._table.forms))
        return self._linearised(designs, physical, stage, _ROUTINE_POINTS)

    def holds_at(self, form: Linearisation, points: Tensor, designs: Tensor, physical: Tensor, stage: int) -> Tensor:
        """Whether a form [L, C] at those designs also holds at each episode's own points [L, P, D], [L, C, n]."""
        theta = self._model.values(points[:, None])
        return torch.logical_and(*_agreement(form, points[:, None], *self._moments(theta, designs, physical, stage)))

    def probe(self, stages: int) -> None:
        """Raise `NotLinearGaussianError` unless the form holds along random histories, far out into the prior."""
        if self._table is not None:
            return
        model = self._model
        landmarks = model.designs.landmarks()[: _PROBE_EPISODES // 2]
        with seeded("linearity"), _quietly():
            truth, history = model.values(model.parameters.sample(_PROBE_EPISODES)), model.start(_PROBE_EPISODES)
            for stage in range(stages):
                history, designs = random_designs(model, history, landmarks)
                physical = history.physical[:, -1]
                # Most models fail within the prior's bulk, and so are never called beyond it.
                for count, spread in (_ROUTINE_POINTS, 1.0), (_PROBE_POINTS, _FARTHEST):
                    self._require_linear(designs, physical, stage, count, spread)
                history = model.extend(history, designs, model.observe(truth, designs, physical, stage))

    def _require_linear(self, designs: Tensor, physical: Tensor, stage: int, count: int, spread: float) -> None:
        points = _form_and_test_points(self, count, spread)
        means, noise = self._moments(self._model.values(points[None, None]), designs[:, None], physical, stage)
        agreement = _agreement(_form(means, noise, points), points, means, noise)
        faults = "mean of {!r} is not linear in the parameters", "noise of {!r} is not free of the parameters"
        for agrees, fault in zip(agreement, faults, strict=True):
            if not agrees.all():
                row, _, column = (~agrees).nonzero()[0].tolist()
                named = self._model.designs.by_name(designs[row].tolist())
                place = [f"{name}={each if isinstance(each, str) else f'{each:.6g}'}" for name, each in named.items()]
                place.append(f"stage {stage + self._model.first_stage}")
                cause = fault.format(self._model.outcome_names[column])
                raise NotLinearGaussianError(f"the {cause} at {', '.join(place)}")

    def _linearised(self, designs: Tensor, physical: Tensor | None, stage: int, count: int) -> Linearisation:
        spread = _FARTHEST if count > _ROUTINE_POINTS else _FARTHEST / 2
        points = _form_and_test_points(self, count, spread).to(designs.device)
        theta, width, rows = self._model.values(points[None, None]), points.numel(), []
        for some in blocks(len(designs), designs.shape[1] * width, _BLOCK_NUMBERS):
            parts = []
            for columns in blocks(designs.shape[1], width, _BLOCK_NUMBERS):
                state = None if physical is None else physical[some]
                means, noise = self._moments(theta, designs[some, columns], state, stage)
                form = _form(means, noise, points)
                parts.append(form._replace(holds=torch.logical_and(*_agreement(form, points, means, noise))))
            rows.append(_joined(parts, 1))
        return _joined(rows, 0)

    def _moments(self, theta: Any, designs: Tensor, physical: Tensor | None, stage: int) -> tuple[Tensor, Tensor]:
        """The outcomes' means [L, C, P, n] and noise [L, C, P, n, 1 or n], for parameters [L or 1, 1, P, ...].

        Without a physical state, this raises an error if the likelihood reads its `state`.
        """
        model, first = self._model, self._model.parameters.parameters[0]
        shape = torch.Size([*designs.shape[:2], theta[first.name].shape[2]])
        designs = designs[:, :, None].to(model.dtype)
        if physical is None:
            outcomes = predict_without_state(model, theta, designs)
        else:
            outcomes = model.predict(theta, designs, physical[:, None, None].to(model.dtype), stage)
        means, noises = zip(
            *(_gaussian_outcome(name, outcomes[name], shape) for name in model.outcome_shapes), strict=True
        )
        return (means[0], noises[0]) if len(means) == 1 else (torch.cat(means, -1), _joint_noise(noises))

    @cached_property
    def _table(self) -> "_DesignTable | None":
        """The forms of all the designs, if they are few, all linear, and the same in every state and at every stage."""
        space, size = self._model.designs, len(self.prior_mean)
        if space.count * size * (size + _PROBE_POINTS) > _MOST_TABLE_NUMBERS:
            return None
        designs = space.every(self._given_dtype)
        with contextlib.suppress(StopwiseError), _quietly():
            if self._linearised(designs[None, :1], None, 0, _ROUTINE_POINTS).holds.all():
                forms = self._linearised(designs[None], None, 0, _PROBE_POINTS)
                return _DesignTable(designs, Linearisation(*(each[0] for each in forms))) if forms.holds.all() else None
        return None


class _DesignTable:
    """The linear forms [N] of a finite set of designs [N, d], which is a product of its axes' values."""

    def __init__(self, designs: Tensor, forms: Linearisation) -> None:
        self._axes = [column.double().unique() for column in designs.T]
        order = self._places(designs)[0].argsort()
        self.forms = Linearisation(*(part[order] for part in forms))

    def find(self, designs: Tensor) -> Tensor | None:
        """The designs' places in the table [...], or None if any of them is not in it."""
        places, all_found = self._places(designs)
        return places if all_found else None

    def _places(self, designs: Tensor) -> tuple[Tensor, bool]:
        places, all_found = designs.new_zeros(designs.shape[:-1], dtype=torch.long), True
        for axis, column in zip(self._axes, designs.unbind(-1), strict=True):
            values, wanted = axis.to(designs.device), column.double().contiguous()
            place = torch.searchsorted(values, wanted).clamp_(max=len(values) - 1)
            places, all_found = places * len(values) + place, all_found and torch.equal(values[place], wanted)
        return places, all_found


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """A problem may warn, or fail, at parameters that its prior all but rules out. A failure ends the probe."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except NotLinearGaussianError:
        raise
    except (StopwiseError, RuntimeError) as error:
        raise NotLinearGaussianError(f"a test of its linearity failed: {str(error).rstrip('.')}") from error


def _gaussian_prior(parameter: Parameter) -> tuple[Tensor, Tensor]:
    """The mean [size] and the Cholesky factor [size, size] of one parameter's coordinates."""
    prior, size = _without_independent(parameter.prior), parameter.size
    if type(prior) is Normal:
        mean, factor = prior.loc, torch.diag(prior.scale.double().flatten())
    elif type(prior) in _MULTIVARIATE:
        mean, factor = prior.loc, torch.block_diag(*prior.scale_tril.double().reshape(-1, *2 * prior.event_shape))
    elif size == 1 and (found := _parabola(parameter)):
        return found
    else:
        raise NotLinearGaussianError(f"the prior of {parameter.name!r} is not normal")
    return (mean.double().flatten() - parameter.centre) / parameter.scale, factor / parameter.scale[:, None]


def _parabola(parameter: Parameter) -> tuple[Tensor, Tensor] | None:
    """The same for a scalar that is normal under another name, such as SciPy's or a shifted one."""
    if parameter.discrete or parameter.lower.isfinite().any() or parameter.upper.isfinite().any():
        return None
    points = torch.linspace(-_FARTHEST, _FARTHEST, 257, dtype=torch.float64)
    density, values = parameter.log_density(points[:, None]), parameter.value(points[:, None]).flatten()
    low, middle, high = density[[0, len(points) // 2, -1]]
    precision, slope = (2 * middle - low - high) / _FARTHEST**2, (high - low) / (2 * _FARTHEST)
    fall = precision * points.square() / 2 - slope * points
    is_parabola = ((middle - density - fall).abs() <= _DENSITY_TOLERANCE * (1 + fall.abs())).all()
    is_affine = torch.allclose(values.diff(), values.diff().mean(), _DENSITY_TOLERANCE, 0)
    if not (is_parabola and is_affine and precision > 0):
        return None
    return (slope / precision).view(1), precision.rsqrt().view(1, 1)


def _without_independent(distribution: Distribution) -> Any:
    while type(distribution) is Independent:
        distribution = distribution.base_dist
    return distribution


def _gaussian_outcome(name: str, outcome: Distribution, shape: torch.Size) -> tuple[Tensor, Tensor]:
    """One outcome's means [*shape, k] and noise [*shape, k, 1 or k]."""
    base, full = _without_independent(outcome), shape + outcome.event_shape
    if type(base) is Normal:
        return base.loc.expand(full).reshape(*shape, -1), base.scale.expand(full).reshape(*shape, -1, 1)
    if type(outcome) in _MULTIVARIATE:
        return base.loc.expand(full), base.scale_tril.expand(full + outcome.event_shape)
    raise NotLinearGaussianError(f"the outcome {name!r} is a {type(base).__name__}, not a Normal")


def _joint_noise(parts: tuple[Tensor, ...]) -> Tensor:
    """The noise of several outcomes together: one column of sds, or a block-diagonal factor."""
    if all(part.shape[-1] == 1 for part in parts):
        return torch.cat(parts, -2)
    size, start, rows = sum(part.shape[-2] for part in parts), 0, []
    for part in parts:
        block = torch.diag_embed(part[..., 0]) if part.shape[-1] == 1 else part
        rows.append(torch.nn.functional.pad(block, (start, size - start - block.shape[-1])))
        start += block.shape[-1]
    return torch.cat(rows, -2)


def _conditional_sd(noise: Tensor) -> Tensor:
    return noise.diagonal(dim1=-2, dim2=-1) if noise.shape[-1] > 1 else noise[..., 0]


@functools.lru_cache(maxsize=64)
def _form_and_test_points(linear: LinearModel, count: int, spread: float) -> Tensor:
    """The origin, a unit step along each axis, and `count` test points, [1 + D + count, D].

    Those come in opposite pairs, from the prior's own spread up to `spread` times that.
    """
    size = len(linear.prior_mean)
    noise = torch.randn(count // 2, size, generator=generator("linearity"), dtype=torch.float64)
    steps = (noise * torch.logspace(0, math.log10(spread), count // 2)[:, None]) @ linear.prior_factor.T
    return torch.cat(
        [steps.new_zeros(1, size), torch.eye(size).to(steps), linear.prior_mean + torch.cat([steps, -steps])]
    )


def _form(means: Tensor, noise: Tensor, points: Tensor) -> Linearisation:
    """The form through the first D + 1 of the points [P, D], from the means and the noise at them. It is untested."""
    offset = means[..., 0, :].double()
    slopes = means[..., 1 : 1 + points.shape[1], :].mT - offset[..., None]
    return Linearisation(offset, slopes, noise[..., 0, :, :].double(), torch.ones_like(offset, dtype=torch.bool))


def _agreement(form: Linearisation, points: Tensor, means: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Whether means [..., P, n] at points [..., P, D] follow the form, and whether the noise does: [..., n] each."""
    offset, sd, sizes = form.offset[..., None, :], form.sd[..., None, :], points.abs()
    error = (means - offset - (form.slopes @ points.mT).mT).abs_()
    terms = offset.abs() * (1 + sizes.sum(-1, keepdim=True)) + (form.slopes.abs() @ sizes.mT).mT
    tolerance = _NOISE_TOLERANCE * sd.abs() + _ROUNDING_STEPS * torch.finfo(means.dtype).eps * terms
    change = (noise - form.noise[..., None, :, :]).abs_().amax(-1)
    is_fixed = (change < _NOISE_TOLERANCE * sd).all(-2) & (form.sd < math.inf)
    return (error <= tolerance).all(-2), is_fixed


def _joined(parts: list[Linearisation], dim: int) -> Linearisation:
    return parts[0] if len(parts) == 1 else Linearisation(*(torch.cat(each, dim) for each in zip(*parts, strict=True)))


@functools.lru_cache(maxsize=16)
def function_slopes(tabulator: Tabulator, model: Model) -> Tensor | None:
    """The slopes [F, D] of a goal's functions, or None unless they are linear over the prior and far beyond it."""
    points = torch.cat([_form_and_test_points(linear_model(model), _PROBE_POINTS, _FARTHEST), prior_draws(model)[0]])
    with contextlib.suppress(StopwiseError), _quietly():
        values = tabulator(points[None])[0]
        offset = values[:, :1]
        slopes = values[:, 1 : 1 + points.shape[1]] - offset
        terms = 1 + slopes.abs() @ points.abs().T
        if ((values - offset - slopes @ points.T).abs() <= _FUNCTION_TOLERANCE * terms).all():
            return slopes
    return None
