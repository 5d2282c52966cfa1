"""One episode's tempered log posterior and its gradient, by automatic differentiation of the problem's own code.

`probe` finds out whether that gradient is any use. `LogPosterior` evaluates it on the whole real line, with all the
rows in one call where the problem allows that, and in single precision where that is accurate.
"""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError
from stopwise._utils.randomness import seeded
from stopwise.beliefs.base import blocks
from stopwise.model.history import History
from stopwise.model.model import JointPriorModel, Model, add_log_likelihoods, predict_at_any_stage, random_step
from stopwise.model.outcomes.densities import HALF_LOG_TWO_PI
from stopwise.model.priors.parameters import Parameter, ParameterSpace
from stopwise.model.problem import Values

# The probe compares gradients with finite differences along line segments, under simulated histories.
_SEGMENTS, _SEGMENT_POINTS, _PROBE_STAGES = 8, 33, 6
_SEGMENT_LENGTH = 0.3  # along each coordinate, in prior sds
_MOST_MISMATCH = 0.02  # as a share of the log posterior's total variation along a segment
_LEAST_MATCHING = 0.75  # the share of the segments on which they must match

_COMPARED_POINTS = 17  # at which two priors are compared
_SAME_PRIOR = 1e-5  # the difference within which their log densities and standardised values count as equal
_PRECISION_TRIALS = 8  # particles, at which single precision is compared with double
_PRECISION_TOLERANCE = 0.01  # nats
_LARGEST_PROBIT = 8.0  # beyond this, a coordinate rounds onto its bound
_HEAVY_TAILED_RANGE = 24  # in prior sds; Student's t with three degrees of freedom has a wider one

# Particles are evaluated in blocks, which bound the size of one temporary and of all that differentiation saves.
_TEMPORARY_NUMBERS, _SAVED_NUMBERS = 3 * 2**20, 2**26
_LEAST_WIDTH = 8  # the numbers in a temporary, for each pair of a row and a particle


class NoGradientError(Exception):
    """The problem's code cannot be differentiated at these rows and parameters."""


class Point(NamedTuple):
    """P positions, with the tempered log posterior and its parts at each, in double precision."""

    position: Tensor  # [D, P], unconstrained
    gradient: Tensor  # [D, P]
    log_density: Tensor  # [P], of the position
    terms: Tensor  # [3, P]: the log prior of the coordinates, and the untempered and the tempered rows' log likelihoods


class Probe(NamedTuple):
    """What is known of a model before any real reading."""

    differentiable: bool
    priors: "_Priors"
    saved: float  # the numbers that differentiation saves, for each pair of a row and a particle


@functools.lru_cache(maxsize=8)
def probe(model: Model) -> Probe:
    """Whether the log posterior's gradient predicts how it changes.

    Automatic differentiation succeeds on a likelihood that is detached in part, or that jumps, and gives a misleading
    gradient. So the gradient is integrated along segments, and compared with the differences of the values.
    """
    found, sizes = Probe(False, _Priors(model.parameters), 0.0), []
    if any(each.discrete for each in model.parameters.parameters):
        return found

    def count(tensor: Tensor) -> Tensor:
        sizes.append(tensor.numel())
        return tensor.detach()

    model, matching = model.after(None).precise(), 0
    try:
        with seeded("gradient probe"):
            truths, history = model.truths(_SEGMENTS), model.start(_SEGMENTS)
            for _ in range(min(_PROBE_STAGES, model.max_horizon or _PROBE_STAGES)):
                history = random_step(model, model.values(truths), history)
            directions = _SEGMENT_LENGTH * torch.randn(truths.shape).double()
        for row, (truth, direction) in enumerate(zip(truths, directions, strict=True)):
            target = LogPosterior(model, history.rows(slice(row, row + 1)), found)
            with torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor):
                matching += _gradient_matches(target, found.priors.unconstrained(truth[:, None]), direction)
    except (StopwiseError, NoGradientError):
        return found
    saved = sum(sizes) / (_SEGMENTS * _SEGMENT_POINTS * history.stage)
    return Probe(matching >= _LEAST_MATCHING * _SEGMENTS, found.priors, saved)


def _gradient_matches(target: "LogPosterior", start: Tensor, direction: Tensor) -> bool:
    point = target(start + direction[:, None] * torch.linspace(0, 1, _SEGMENT_POINTS))
    slopes, changes = direction @ point.gradient / (_SEGMENT_POINTS - 1), point.log_density.diff()
    mismatch = (changes - (slopes[1:] + slopes[:-1]) / 2).abs().sum()
    return bool(mismatch.isfinite() and mismatch <= _MOST_MISMATCH * changes.abs().sum())


class LogPosterior:
    """The log posterior of a single history, with its last reading's likelihood raised to `power`.

    With `temper_all`, the power applies to every reading, and to whatever the model inherits.
    """

    def __init__(self, model: Model, history: History, found: Probe, power: float = 1.0, temper_all: bool = False):
        self.priors, self.power = found.priors, power
        self._model, self._temper_all = model, temper_all
        self._rows = _grouped(model, history, 0 if temper_all else history.stage - 1)
        if model.earlier:
            earlier = model.earlier.history
            self._rows += _grouped(model.after(None), earlier, 0 if temper_all else earlier.stage)
        self._no_rows = history.until(0)
        rows = max(1, sum(len(each.stages) for each in self._rows))
        width = max(_LEAST_WIDTH, *model.parameters.sizes, found.saved * _TEMPORARY_NUMBERS / _SAVED_NUMBERS)
        self._width, self._dtype = math.ceil(rows * width), model.dtype

    def prefer_single_precision(self, positions: Tensor) -> None:
        """Use it from now on if it is accurate at some of these positions. It takes about a third of the time."""
        if self._dtype == torch.float32:
            return
        some = positions[:, :: max(1, positions.shape[1] // _PRECISION_TRIALS)]
        with contextlib.suppress(StopwiseError, RuntimeError):  # the problem's code may accept only double
            single, double = (self._evaluate(some, dtype)[1] for dtype in (torch.float32, torch.float64))
            if (single - double).abs().max() < _PRECISION_TOLERANCE:
                self._dtype = torch.float32

    def __call__(self, positions: Tensor) -> Point:
        parts = []
        for block in blocks(positions.shape[1], self._width, _TEMPORARY_NUMBERS):
            try:
                with torch.enable_grad():
                    some = positions[:, block].detach().requires_grad_()
                    density, terms = self._evaluate(some, self._dtype)
                    (gradient,) = torch.autograd.grad(density.sum(), some)
            except (StopwiseError, RuntimeError) as error:
                raise NoGradientError from error
            parts.append((gradient.nan_to_num(0, 0, 0), density.detach(), terms.detach()))
        return Point(positions, *(torch.cat(each, -1) for each in zip(*parts, strict=True)))

    def log_density(self, positions: Tensor) -> Tensor:
        """The values alone, [P]."""
        some = blocks(positions.shape[1], self._width, _TEMPORARY_NUMBERS)
        return torch.cat([self._evaluate(positions[:, block], self._dtype)[0] for block in some])

    def _evaluate(self, positions: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        coordinates, log_jacobian = self.priors.constrained(positions)
        theta, log_prior = self.priors.evaluate(coordinates, dtype)
        likelihoods = positions.new_zeros(2, positions.shape[1])
        if self._model.priors.joints:
            joint = add_log_likelihoods(
                torch.zeros_like(log_prior)[None], self._model.after(None), theta, self._no_rows
            )
            likelihoods = likelihoods + joint * joint.new_tensor([[not self._temper_all], [self._temper_all]])
        for rows in self._rows:
            likelihoods = likelihoods + rows.log_likelihoods(theta, dtype)
        density = log_prior + log_jacobian + likelihoods[0] + self.power * likelihoods[1]
        return density.nan_to_num(-math.inf, -math.inf, -math.inf), torch.cat([log_prior[None], likelihoods])


class _Rows:
    """Some stages of a single history, which are either all censored or all exact.

    `counts` [2, rows] says how often each is among the untempered readings, and among the tempered ones.
    """

    def __init__(self, model: Model, history: History, stages: list[int], first_tempered: int) -> None:
        self._model, self._history = model, history
        self._stages_as_given, self._first_tempered = stages, first_tempered
        self._at_once = not isinstance(model, JointPriorModel)  # whose one "reading" is not the problem's
        parts = [part[0, stages] for part in (history.designs, history.physical, history.observations)]
        if stages[0] in history.censoring:
            parts.append(torch.cat([history.censoring[stage] for stage in stages]))
        keys = torch.cat([part.double() for part in parts], 1).nan_to_num().cpu().numpy()
        _, first, places = np.unique(keys, return_index=True, return_inverse=True, axis=0)
        counts = np.zeros((2, len(first)))
        np.add.at(counts, ((np.array(stages) >= first_tempered).astype(int), places.reshape(-1)), 1)
        self.stages = [stages[each] for each in first]
        self._counts = torch.as_tensor(counts, device=history.designs.device)
        self._parts = [part[first][None, :, None] for part in parts]

    def log_likelihoods(self, theta: Values, dtype: torch.dtype) -> Tensor:
        """The sums over the untempered and the tempered readings [2, P], for theta [1, P]."""
        model = self._model if dtype == self._model.dtype else self._model.in_precision(dtype)
        if self._at_once:
            with contextlib.suppress(StopwiseError):  # the likelihood may depend on the stage
                designs, physical, observations = (part.to(dtype) for part in self._parts[:3])
                spread = {name: value[:, None] for name, value in theta.items()}
                outcomes = predict_at_any_stage(model, spread, designs, physical)
                return self._counts @ model.log_density(outcomes, observations, *self._parts[3:])[0].double()
        history = self._history.to(dtype)
        each = [model.log_likelihood(theta, history, stage)[0].double() for stage in self._stages_as_given]
        tempered = self._counts.new_tensor([stage >= self._first_tempered for stage in self._stages_as_given])
        return torch.stack([1 - tempered, tempered]) @ torch.stack(torch.broadcast_tensors(*each))


def _grouped(model: Model, history: History, first_tempered: int) -> list[_Rows]:
    used = [stage for stage in range(history.stage) if stage not in history.ignored]
    groups = [[stage for stage in used if (stage in history.censoring) == censored] for censored in (False, True)]
    return [_Rows(model, history, stages, first_tempered) for stages in groups if stages]


class _Family(NamedTuple):
    """Parameters whose priors differ at most in location and scale, so that the first can be evaluated for all."""

    members: list[Parameter]
    rows: Tensor  # their places among the coordinates, [members, size]
    shifts: Tensor  # each one's value is its shift, plus its factor times the first's value, [members, 1]
    factors: Tensor


class _Priors:
    """A parameter space in few operations, and in the unconstrained positions in which chains move.

    With dozens of scalar parameters, differentiating each prior by itself would cost more than the likelihood.
    A coordinate's position is its probit if it lies on an interval, and its inverse sinh if it has heavy tails.
    """

    def __init__(self, space: ParameterSpace) -> None:
        self._families = list(_families(space))
        lower, upper = (torch.cat([getattr(each, end) for each in space.parameters]) for end in ("lower", "upper"))
        (low, high), is_bounded = space.reach(), lower.isfinite() & upper.isfinite()
        self._bounded = is_bounded.nonzero()[:, 0]
        self._heavy_tailed = (~is_bounded & (high - low > _HEAVY_TAILED_RANGE)).nonzero()[:, 0]
        self._lower, self._range = lower[self._bounded, None], (upper - lower)[self._bounded, None]

    def unconstrained(self, coordinates: Tensor) -> Tensor:
        """The positions [D, P] of coordinates [D, P]."""
        positions = coordinates.to(torch.float64, copy=True)
        shares = (positions[self._bounded] - self._lower.to(positions)) / self._range.to(positions)
        positions[self._bounded] = torch.special.ndtri(shares.clamp(0, 1)).clamp(-_LARGEST_PROBIT, _LARGEST_PROBIT)
        positions[self._heavy_tailed] = positions[self._heavy_tailed].asinh()
        return positions

    def constrained(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """The coordinates [D, P] of positions, and the logarithm of that map's Jacobian, [P]."""
        coordinates, log_jacobian = positions, positions.new_zeros(positions.shape[1])
        if len(self._bounded):
            probits, lower, extent = positions[self._bounded], self._lower.to(positions), self._range.to(positions)
            coordinates = coordinates.index_put((self._bounded,), lower + extent * torch.special.ndtr(probits))
            log_jacobian = log_jacobian + (extent.log() - probits.square() / 2 - HALF_LOG_TWO_PI).sum(0)
        if len(self._heavy_tailed):
            compressed = positions[self._heavy_tailed]
            coordinates = coordinates.index_put((self._heavy_tailed,), compressed.sinh())
            log_jacobian = log_jacobian + compressed.cosh().log().sum(0)
        return coordinates, log_jacobian

    def evaluate(self, coordinates: Tensor, dtype: torch.dtype) -> tuple[Values, Tensor]:
        """The parameters' values [1, P, ...] and their log prior [P], at coordinates [D, P]."""
        theta: dict[str, Tensor] = {}
        log_prior = coordinates.new_zeros(coordinates.shape[1])
        for members, rows, shifts, factors in self._families:
            part = coordinates[rows].mT
            values = members[0].value(part.to(dtype))
            if len(members) > 1:
                values = torch.addcmul(shifts.to(values), factors.to(values), values)
            theta |= {each.name: value for each, value in zip(members, values[:, None].unbind(), strict=True)}
            log_prior = log_prior + members[0].log_density(part).sum(0)
        return theta, log_prior


def _families(space: ParameterSpace) -> Iterator[_Family]:
    left = space.split(torch.arange(space.size))
    while left:
        (first, rows), *others = left
        alike = [(first, rows), *(pair for pair in others if _same_family(first, pair[0]))]
        members = [each for each, _ in alike]
        maps = torch.tensor([_affine_map(first, each) for each in members], dtype=torch.float64)
        yield _Family(members, torch.stack([rows for _, rows in alike]), maps[:, :1], maps[:, 1:])
        left = [pair for pair in others if pair[0] not in members]


def _affine_map(first: Parameter, other: Parameter) -> tuple[float, float]:
    """The shift and the factor that give the other's values from the first's, if any do."""
    factor = float(other.scale[0] / first.scale[0])
    return float(other.centre[0] - factor * first.centre[0]), factor


def _same_family(first: Parameter, other: Parameter) -> bool:
    if first.shape or other.shape or type(first.prior) is not type(other.prior):
        return False
    shift, factor = _affine_map(first, other)
    points = torch.linspace(float(first.low), float(first.high), _COMPARED_POINTS + 2).double()[1:-1, None]
    values = other.value(points)
    pairs = [
        (first.log_density(points), other.log_density(points)),
        (torch.cat([first.lower, first.upper]), torch.cat([other.lower, other.upper])),
    ]
    same_values = (
        (shift + factor * first.value(points) - values).abs() <= _SAME_PRIOR * values.diff().abs().min()
    ).all()
    return bool(same_values) and all(torch.allclose(*pair, rtol=_SAME_PRIOR, atol=_SAME_PRIOR) for pair in pairs)
