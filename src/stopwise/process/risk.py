"""The risk of a design, which is the posterior probability of the problem's `unsafe`, and the limit on it.

A policy's belief may be too coarse for a probability that must be right to 0.01. So risks are sums over importance
samples of the exact posterior, whose proposal is all that the belief shapes. A belief that is too weak even for that is
replaced by a fresh run of particles. Where the sample's error is not negligible, the limit is lowered to allow for it.

Most designs are far from the limit. They are settled on the first few points, and only the rest see the whole sample.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from stopwise._utils.randomness import generator
from stopwise.beliefs.base import BeliefState, blocks
from stopwise.beliefs.gaussian import GaussianBeliefState
from stopwise.beliefs.importance import FITTED_DRAWS, every_value, importance_sample, mixture_sample, sobol_levels
from stopwise.beliefs.particles import ParticleBeliefState, Particles
from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.model.problem import Values
from stopwise.model.safety import has_risk_limit, max_risk, unsafe_at

# The margin below the limit.
_STANDARD_ERRORS = 3.0  # A design is allowed if its risk plus this many is within the slack of the limit.
_SLACK, _SLACK_SHARE = 0.005, 0.1  # The slack is the lesser of a probability and a share of the limit.
_ROUNDING = 1e-6  # A risk that is exactly on the limit may be this share above it.

# Settling designs on part of the sample.
_FIRST_POINTS, _GROWTH = 64, 8
_CLEARLY = 4.0  # standard errors of plain Monte Carlo
_MERGED_FROM = 4096  # points, from which it pays to look for cases that repeat

_GOOD_SHARE = 0.15  # An importance sample with a smaller effective share is no better than a random one of that size.
_EFFECTIVE_PARTICLES = 0.1  # The share of particles that count as independent draws, after several resamplings.
_CELLS_PER_SD = 1.0  # that a grid needs to guide the sample of real readings
_FITTED_PER_DIMENSION = 128  # the least draws that a proposal is fitted to
_BLOCK_NUMBERS = 2**18


class _Sizes(NamedTuple):
    """How finely risks are estimated."""

    points: tuple[int, ...]  # with one parameter, with two, and with more
    fitted: int  # the draws that the proposal is fitted to
    particles: int  # the fewest that may guide the proposal
    fallback: int | None  # the particles of a run that replaces a poor importance sample, if not the guide's own

    def size(self, model: Model) -> int:
        return self.points[min(model.parameters.size, len(self.points)) - 1]


_REAL = _Sizes((4096, 16_384, 65_536), FITTED_DRAWS, 2048, 32_768)
_SIMULATED = _Sizes((512, 1024, 4096), 256, 256, None)


def slack(limit: float) -> float:
    """How far over a limit a risk may be without counting as over it."""
    return min(_SLACK, _SLACK_SHARE * limit)


def sample_width(model: Model) -> int:
    """How many numbers the sample of one posterior of real readings holds."""
    return _REAL.size(model) * (model.parameters.size + 1) if has_risk_limit(model) else 0


@dataclass(frozen=True)
class RiskSample:
    """Weighted points of S distinct posteriors, which B episodes share.

    Methods take N cases, each of a design [N, d], a physical state [N, s], and the episode `rows` [N] it belongs to.

    Attributes:
        theta, weights: [S, M, ...] and [S, M]. Unless they are `complete`, any first part of them is a sample too.
        error: the standard error of a risk, as a multiple of the sd of one draw, [S].
        sources: each episode's posterior, [B].
        complete: whether the points are all the values of discrete parameters.
        is_rough: whether it is the smaller sample that serves for simulated readings.
    """

    model: Model
    theta: Values
    weights: Tensor
    error: Tensor
    sources: Tensor
    complete: bool
    is_rough: bool

    @classmethod
    def of(cls, posteriors: BeliefState, history: History, is_rough: bool = False) -> "RiskSample":
        """The sample after a history."""
        model, (rows, sources) = posteriors.model, _distinct_histories(history)
        sizes = _SIMULATED if is_rough else _REAL
        if exact := every_value(model, history.rows(rows), 2 * sizes.size(model)):
            points = _Points(*exact, exact[1].new_zeros(len(rows)))
        else:
            points = _sampled(posteriors, history, rows, sizes)
        theta = model.values(points.coordinates)
        return cls(model, theta, points.weights.float(), points.error, sources, bool(exact), is_rough)

    @classmethod
    def afresh(cls, model: Model, history: History) -> "RiskSample":
        """The sample after a history for which no belief is at hand."""
        return cls.of(_particles(model, history, _guide_count(model, _REAL)), history)

    def take(self, rows: Tensor) -> "RiskSample":
        return replace(self, sources=self.sources[rows])

    @property
    def limit(self) -> Tensor:
        """The highest estimate that is allowed in each posterior: `max_risk`, less any margin for the error, [S]."""
        limit = max_risk(self.model)
        margin = _STANDARD_ERRORS * (limit * (1 - limit)) ** 0.5 * self.error - slack(limit)
        return ((limit - margin.clamp(min=0)).clamp(min=0) * (1 + _ROUNDING)).float()

    def risks(self, designs: Tensor, physical: Tensor, stage: int, rows: Tensor) -> Tensor:
        """The cases' posterior probabilities of harm, [N]."""
        return self._unsafe_weight(designs, physical, stage, self.sources[rows], slice(None)).clamp(max=1)

    def permit(self, designs: Tensor, physical: Tensor, stage: int, rows: Tensor) -> Tensor:
        """Whether each case is within the limit, [N]."""
        permitted = torch.ones_like(rows, dtype=torch.bool)
        if max_risk(self.model) == 1:
            return permitted
        cases, sources = torch.arange(len(rows), device=rows.device), self.sources[rows]
        limits, unsafe = self.limit[sources], self.weights.new_zeros(len(rows))
        for part, total, effective in self._parts:
            unsafe = unsafe + self._unsafe_weight(designs[cases], physical[cases], stage, sources, part)
            risks = unsafe / total[sources]
            permitted[cases] = risks <= limits
            variance = torch.maximum(risks * (1 - risks), limits * (1 - limits)) / effective[sources]
            is_open = ~((risks - limits).abs() > _CLEARLY * variance.sqrt())
            if not is_open.any():
                break
            cases, sources, limits, unsafe = cases[is_open], sources[is_open], limits[is_open], unsafe[is_open]
        return permitted

    @functools.cached_property
    def _parts(self) -> list[tuple[slice, Tensor, Tensor]]:
        """Ever larger slices of the points, each with the weight and the effective number of all up to its end, [S]."""
        size, start, parts = self.weights.shape[1], 0, []
        while start < size:
            end = size if self.complete else min(size, max(_FIRST_POINTS, _GROWTH * start))
            total = self.weights[:, :end].sum(1)
            parts.append((slice(start, end), total, total.square() / self.weights[:, :end].square().sum(1)))
            start = end
        return parts

    def _unsafe_weight(self, designs: Tensor, physical: Tensor, stage: int, sources: Tensor, part: slice) -> Tensor:
        """The weight [N] of those among some of the points at which each case does harm."""
        theta, weights = {name: value[:, part] for name, value in self.theta.items()}, self.weights[:, part]
        places: Tensor | slice = slice(None)
        if weights.shape[1] >= _MERGED_FROM and len(sources) > 1:
            first, places = _distinct_rows(torch.cat([sources[:, None].double(), designs, physical], 1))
            designs, physical, sources = designs[first], physical[first], sources[first]
        sums = weights.new_empty(len(sources))
        for block in blocks(len(sources), weights.shape[1] * self.model.parameters.size, _BLOCK_NUMBERS):
            own = sources[block] if len(weights) > 1 else sources[:1]
            at = {name: value.index_select(0, own) for name, value in theta.items()}
            unsafe = unsafe_at(self.model, at, designs[block, None], physical[block, None], stage)
            sums[block] = (weights.index_select(0, own) * unsafe).sum(1)
        return sums[places]


def _distinct_rows(table: Tensor) -> tuple[Tensor, Tensor]:
    """The index of one of each distinct row of a table [N, m], and each row's place in that list."""
    rows = torch.arange(len(table), device=table.device)
    if len(table) == 1 or not table.shape[1]:
        return rows[:1], torch.zeros_like(rows)
    distinct, places = table.nan_to_num(0).unique(dim=0, return_inverse=True)
    return rows.new_zeros(len(distinct)).scatter(0, places, rows), places


def _distinct_histories(history: History) -> tuple[Tensor, Tensor]:
    """The next experiment's conditions change no posterior, and so do not tell histories apart."""
    parts = history.designs, history.observations, history.physical[:, :-1], *history.censoring.values()
    return _distinct_rows(torch.cat([part.flatten(1).double() for part in parts], 1))


class _Points(NamedTuple):
    """M weighted points of R posteriors, and the `error` of `RiskSample`."""

    coordinates: Tensor  # [R, M, D]
    weights: Tensor  # [R, M]
    error: Tensor  # [R]

    def put(self, places: Tensor, other: "_Points") -> None:
        for whole, part in zip(self, other, strict=True):
            whole[places] = part.to(whole)


def _sampled(posteriors: BeliefState, history: History, rows: Tensor, sizes: _Sizes) -> _Points:
    """Points for each of the episodes `rows`, by the best means that its own belief allows."""
    model, like, size = posteriors.model, history.designs, sizes.size(posteriors.model)
    shapes = (len(rows), size, model.parameters.size), (len(rows), size), (len(rows),)
    points = _Points(*(like.new_empty(shape) for shape in shapes))
    is_exact, is_strong = (each[rows] for each in _strength(posteriors, sizes))
    for places in _in_blocks(is_exact, points):
        assert isinstance(posteriors, GaussianBeliefState)
        points.put(places, _normal_points(posteriors, rows[places], size))
    for places in _in_blocks(is_strong, points):
        points.put(places, _guided(posteriors, history, rows[places], sizes))
    for places in _in_blocks(~is_exact & ~is_strong, points):
        own, count = history.rows(rows[places]), _guide_count(model, sizes)
        every = torch.arange(len(own), device=rows.device)
        points.put(places, _guided(_particles(model, own, count), own, every, sizes))
    return points


def _in_blocks(mask: Tensor, points: _Points) -> Iterator[Tensor]:
    places = mask.nonzero()[:, 0]
    return (places[block] for block in blocks(len(places), points.coordinates[0].numel(), _BLOCK_NUMBERS))


def _strength(posteriors: BeliefState, sizes: _Sizes) -> tuple[Tensor, Tensor]:
    """Which beliefs are exactly Gaussian, and which of the others can be relied on to have found every mode, [B]."""
    none = torch.zeros_like(posteriors.unreliable)
    if isinstance(posteriors, GaussianBeliefState):
        return posteriors.exact, none
    if isinstance(posteriors, ParticleBeliefState):
        return none, ~posteriors.unreliable & (posteriors.size >= sizes.particles)
    return none, ~(posteriors.unresolved(_CELLS_PER_SD) if sizes is _REAL else posteriors.unreliable)


def _even_error(effective: Tensor, dimensions: int) -> Tensor:
    """The error of evenly spread points, which fall on the wrong side only along a set's boundary."""
    return effective ** -(0.5 + 0.5 / dimensions)


def _normal_points(posteriors: GaussianBeliefState, rows: Tensor, size: int) -> _Points:
    mean = posteriors.mean[rows].double()
    factor = posteriors.take(rows).loadings(torch.eye(mean.shape[1]).to(mean)[None])
    normals = torch.special.ndtri(sobol_levels(size, factor.shape[2])).to(factor)
    error = _even_error(mean.new_full((len(rows),), size), mean.shape[1])
    return _Points(mean[:, None] + normals @ factor.mT, mean.new_full((len(rows), size), 1 / size), error)


def _guided(guide: BeliefState, history: History, rows: Tensor, sizes: _Sizes) -> _Points:
    """Importance samples around a belief, from the first proposal that fits it. If neither does, plain draws."""
    model, dimensions, size = guide.model, guide.model.parameters.size, sizes.size(guide.model)
    fitted = max(sizes.fitted, _FITTED_PER_DIMENSION * dimensions)
    levels = sobol_levels(size, dimensions)
    points, is_poor = _judged(*importance_sample(guide, history, rows, levels, fitted), dimensions)
    if len(places := is_poor.nonzero()[:, 0]):
        other, is_poor[places] = _judged(*mixture_sample(guide, history, rows[places], size, fitted), dimensions + 1)
        better = other.error < points.error[places]
        points.put(places[better], _Points(*(part[better] for part in other)))

    particles = sizes.fallback or (guide.size if isinstance(guide, ParticleBeliefState) else None)
    independent = min(size, _EFFECTIVE_PARTICLES * particles) if particles else size
    if len(places := (is_poor & (points.error > independent**-0.5)).nonzero()[:, 0]):
        if sizes.fallback:
            draws = _particles(model, history.rows(rows[places]), sizes.fallback).draw(size)
        else:
            draws = guide.draw_corrected(size, history, rows[places], afresh=False)
        points.put(places, _shuffled(draws, independent))
    return points


def _judged(coordinates: Tensor, weights: Tensor, dimensions: int) -> tuple[_Points, Tensor]:
    """Importance samples that were spread evenly in so many dimensions, with their errors, and which are poor, [R]."""
    effective = (1 / weights.square().sum(1)).nan_to_num(0)
    is_poor = effective < _GOOD_SHARE * weights.shape[1]
    return _Points(coordinates, weights, (effective**-0.5).where(is_poor, _even_error(effective, dimensions))), is_poor


def _shuffled(draws: Tensor, independent: float) -> _Points:
    """Draws come in order of their first coordinate, but any first part of a sample must stand for the whole."""
    count, size, _ = draws.shape
    order = torch.randperm(size, generator=generator("risk")).to(draws.device)
    return _Points(
        draws[:, order], draws.new_full((count, size), 1 / size), draws.new_full((count,), independent**-0.5)
    )


def _guide_count(model: Model, sizes: _Sizes) -> int:
    return max(sizes.particles, Particles().sizes(model)[0])


def _particles(model: Model, history: History, count: int) -> BeliefState:
    """A fresh run of particles through the history."""
    posteriors = _method(model, count).start(model, len(history), 0, device=history.designs.device)
    assert isinstance(posteriors, ParticleBeliefState)
    posteriors.integrates_nuisance = False
    for stage in range(history.stage):
        posteriors.update(history.until(stage + 1))
    return posteriors


@functools.lru_cache(maxsize=8)
def _method(model: Model, count: int) -> Particles:
    """It is kept, so that the start from a joint prior or from earlier rows is computed once."""
    return Particles(count).suited_to(model)
