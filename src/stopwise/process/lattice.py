"""What makes a decision process small enough to list: few readings, and histories that can be merged.

Two histories are equivalent if they have the same physical state, and their log likelihoods differ by a constant, since
they then have the same posterior. With discrete outcomes, the classes form a lattice. With one Gaussian outcome, they
may be told apart by a single sufficient statistic.

Where a model lacks such a structure, the functions here raise `NotListable`.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.distributions import Distribution, Normal

from stopwise._utils.errors import StopwiseError, listed
from stopwise._utils.randomness import generator, seeded
from stopwise.model.history import History
from stopwise.model.model import Model, random_step
from stopwise.model.outcomes.densities import log_density
from stopwise.model.outcomes.quantiles import few_values
from stopwise.model.priors.parameters import Parameter
from stopwise.model.problem import Values

Keys = NDArray[np.uint64]

NEGLIGIBLE = -35.0  # A reading with a lower log probability is impossible. Torch clamps a probability of 0 near here.
_PROBES = 2048  # draws from the prior, at which log likelihoods are compared
_MOST_SUPPORT = 128  # A prior with at most this many values is compared at all of them.
_RESOLUTION = {torch.float32: 1e-4, torch.float64: 1e-7}  # Log likelihoods that are closer count as equal.
_STATE_BITS = {torch.float32: 18, torch.float64: 36}  # Physical variables that agree in this many bits count as equal.

_TRIALS = 128  # random episodes, which show the possible readings and the form of a Gaussian outcome
_MOST_READINGS = 4096
_LEFT_OUT = 1e-9  # the probability of the counts that are too large to be listed
_GAUSSIAN_TOLERANCE = 1e-4  # in sds of the reading, and as a share of its mean


class NotListable(StopwiseError):
    """The process cannot be listed. The message is a clause that gives the cause, such as "the outcome y is ..."."""


def mixed(numbers: NDArray[np.integer], salt: int = 0) -> Keys:
    """A 64-bit hash of each whole number, by the finaliser of SplitMix64. Sums of hashes serve as keys of tuples."""
    keys = numbers.astype(np.uint64) + np.uint64((salt + 1) * 0x9E3779B97F4A7C15 % 2**64)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        keys = (keys ^ keys >> np.uint64(shift)) * np.uint64(factor)
    return keys ^ keys >> np.uint64(31)


def row_keys(numbers: NDArray[np.integer]) -> Keys:
    """A key [B] for each row of whole numbers [B, m]."""
    keys = np.zeros(len(numbers), np.uint64)
    for column in numbers.T:
        keys = mixed(keys + mixed(column))
    return keys


def _paired_keys(first: Keys, second: Keys) -> Keys:
    """A key [B] for each ordered pair. Their sum would not do, since two values could change places in it."""
    return row_keys(np.stack([first, second], 1))


def keys_with_pending(keys: Keys, designs: Tensor) -> Keys:
    """A key [B] for each of the keys together with its pending designs [B, p, d], in their order."""
    return _paired_keys(keys, row_keys(designs.flatten(1).double().contiguous().numpy().view(np.int64)))


def physical_keys(physical: Tensor) -> Keys:
    """A key [B] for each physical state [B, s], which ignores the order in which a total was added up."""
    fraction, exponent = torch.frexp(physical.double())
    bits = _STATE_BITS[physical.dtype]
    rounded = torch.ldexp((fraction * 2**bits).round(), exponent - bits)
    return row_keys((physical.double().where(physical == physical.round(), rounded) + 0.0).numpy().view(np.int64))


def state_keys(model: Model, history: History) -> Keys:
    """A key [B] for each history's last physical state, and for the options that it has used up."""
    keys = physical_keys(history.physical[:, -1])
    for salt, (name, choice) in enumerate(model.designs.choices.items()):
        if choice.once:
            keys += mixed(model.designs.places(name, history.designs).numpy(), salt).sum(1, dtype=np.uint64)
    return keys


def whole_values(parameter: Parameter, entry: int) -> Tensor:
    """The coordinates of every value that one entry of a discrete parameter takes, within the prior's reach."""
    centre, scale = parameter.centre[entry], parameter.scale[entry]
    low, high = (float(centre + scale * end[entry]) for end in (parameter.low, parameter.high))
    return (torch.arange(round(low + 0.25), round(high - 0.25) + 1, dtype=torch.float64) - centre) / scale


@functools.lru_cache(maxsize=8)
def probe_draws(model: Model) -> Tensor:
    """Coordinates [M, D] of draws from the marginal priors, which are the same on every call. Do not write to them."""
    with seeded("lattice probes"):
        return model.parameters.sample(_PROBES)


class Signatures:
    """Short, additive summaries of log likelihoods, from which a key for the posterior follows.

    The posterior is that of some `columns` of the coordinates. If their prior has few values, a signature is the log
    likelihood at each of them. Otherwise it is two random projections of the centred log likelihood at prior draws.

    Attributes:
        points: the coordinates [M, D] at which log likelihoods are taken. The other columns hold one possible value.
        is_complete: whether those are the prior's whole support.
    """

    def __init__(self, model: Model, columns: list[int]) -> None:
        draws, self._resolution = probe_draws(model), _RESOLUTION[model.dtype]
        entries = [(each, entry) for each in model.parameters.parameters for entry in range(each.size)]
        axes = [whole_values(*entries[column]) for column in columns if entries[column][0].discrete]
        self.is_complete = len(axes) == len(columns) and math.prod(map(len, axes)) <= _MOST_SUPPORT
        own = torch.cartesian_prod(*axes).view(-1, len(axes)) if self.is_complete else draws[:, columns]
        points = draws[:1].repeat(len(own), 1)
        points[:, columns] = own
        self.points = points[model.parameters.log_density(points).isfinite()] if self.is_complete else points
        directions = torch.randn(len(self.points), 2, dtype=torch.float64, generator=generator("signatures"))
        self._directions = directions / math.sqrt(len(directions))

    def of(self, log_likelihoods: Tensor) -> tuple[Tensor, Tensor]:
        """The signatures [B, w] of single readings' log likelihoods [B, M], and the constants [B] taken from them."""
        values = log_likelihoods.double()
        if self.is_complete:
            return values.masked_fill(values < NEGLIGIBLE, -math.inf), values.new_zeros(len(values))
        level = values.mean(1)
        return (values - level[:, None]) @ self._directions, level

    def normalised(self, signatures: Tensor) -> tuple[Tensor, Tensor]:
        """Sums of signatures [B, w] less a constant [B], which is -inf for an impossible history."""
        if not self.is_complete:
            return signatures, signatures.new_zeros(len(signatures))
        level = signatures.amax(1)
        return signatures - level.nan_to_num(neginf=0)[:, None], level

    def keys(self, signatures: Tensor) -> Keys:
        """A key [B] for each normalised signature."""
        if self.is_complete:  # A value that is ruled out gets a number that no other has.
            signatures = signatures.nan_to_num(neginf=math.pi) @ self._directions
        return row_keys(((signatures / self._resolution).round() + 0.0).numpy().view(np.int64))


class HistoryKeys:
    """Keys for histories of one length, which are equal if the posterior, physical state and used options are.

    A missing reading adds nothing, so the designs of pending experiments are not part of the key. Rounding may give
    equivalent histories different keys, in about one case in a million.
    """

    def __init__(self, model: Model) -> None:
        self._model = model.precise()
        self._signatures = Signatures(self._model, list(range(model.parameters.size)))
        self._theta = self._model.values(self._signatures.points[None])

    @torch.no_grad()
    def __call__(self, history: History) -> Tensor:
        """The keys [B], as 64-bit integers."""
        total, _ = self._signatures.of(torch.zeros(1, len(self._signatures.points)))
        total, precise = total.repeat(len(history), 1), history.to(self._model.dtype)
        for stage in range(history.stage):
            total += self._signatures_at(precise, stage)
        posteriors = self._signatures.keys(self._signatures.normalised(total)[0])
        return torch.from_numpy(_paired_keys(posteriors, state_keys(self._model, history)).view(np.int64))

    def _signatures_at(self, history: History, stage: int) -> Tensor:
        parts = [history.designs[:, stage], history.physical[:, stage], history.observations[:, stage].nan_to_num(0)]
        parts += [history.censoring[stage]] if stage in history.censoring else []
        rows = row_keys(torch.cat([each.double() for each in parts], 1).numpy().view(np.int64))
        _, first, kinds = np.unique(rows, return_index=True, return_inverse=True)
        values = self._model.log_likelihood(self._theta, history.rows(torch.from_numpy(first)), stage)
        return self._signatures.of(values.expand(len(first), len(self._signatures.points)))[0][kinds]


def _trial(model: Model, horizon: int) -> tuple[Values, History]:
    """True parameters, the most extreme probes among them, and histories of random designs under them."""
    draws = probe_draws(model)
    chosen = torch.cat([draws.argmin(0), draws.argmax(0), torch.arange(_TRIALS)])[:_TRIALS]
    with seeded("lattice trial"), torch.no_grad():
        theta, history = model.values(draws[chosen]), model.start(_TRIALS)
        for _ in range(horizon):
            history = random_step(model, theta, history)
    return theta, history


@torch.no_grad()
def listed_readings(model: Model, horizon: int) -> Tensor:
    """Every reading of the discrete outcomes [R, n], in double precision and in increasing order.

    Some may be impossible at some designs. An unbounded count is cut off where less than 1e-9 of it is left.
    """
    if continuous := [name for name in model.outcome_shapes if name not in model.discrete_outcomes]:
        raise NotListable(f"the outcome {listed(continuous)} is continuous")
    model = model.precise()
    theta, history = _trial(model, horizon)
    theta = {name: value[:, None] for name, value in theta.items()}
    outcomes = [
        model.predict(theta, history.designs[:, stage, None], history.physical[:, stage, None], stage)
        for stage in range(horizon)
    ]
    seen = model.readings(history.observations.flatten(0, 1))
    tables = [_values_of(name, [each[name] for each in outcomes], seen[name]) for name in model.outcome_shapes]
    _require_few(math.prod(map(len, tables)), "the outcomes together have")
    places = torch.cartesian_prod(*(torch.arange(len(each)) for each in tables)).view(-1, len(tables))
    return torch.cat([each[place].reshape(len(places), -1) for each, place in zip(tables, places.T, strict=True)], 1)


def _values_of(name: str, distributions: list[Distribution], seen: Tensor) -> Tensor:
    """One outcome's values [R, ...]. Whole numbers join those that were `seen` until no probability is left out."""
    shape, known = seen.shape[1:], [few_values(each, _MOST_READINGS) for each in distributions]
    if all(each is not None for each in known):
        return torch.cat([each.double() for each in known if each is not None]).unique()
    values, low, high = seen.double().unique(), math.floor(min(0, float(seen.min()))), math.ceil(float(seen.max()))
    while True:
        _require_few((high - low + 1) ** shape.numel(), f"the outcome {name} has")
        axis = torch.cat([values, torch.arange(low, high + 1, dtype=torch.float64)]).unique()
        table = torch.cartesian_prod(*[axis] * shape.numel()).view(-1, *shape)
        masses = [log_density(each, table.to(seen)[None]).double().exp().mean(0) for each in distributions]
        if min(float(each.sum()) for each in masses) > 1 - max(_LEFT_OUT, 100 * torch.finfo(seen.dtype).eps):
            return table[torch.stack(masses).amax(0) > math.exp(NEGLIGIBLE)]
        low, high = math.floor(1.5 * low), math.ceil(1.5 * high) + 1


def _require_few(count: int, subject: str) -> None:
    if count > _MOST_READINGS:
        raise NotListable(f"{subject} more than {_MOST_READINGS:,} possible values")


@dataclass(frozen=True)
class GaussianStatistic:
    """Reading k is N(weights[k] × effect(θ) + offsets[k], sds[k]²), so a weighted mean of the readings is sufficient.

    That statistic is the least-squares estimate of the effect, which is the mean of the first reading. The tensors are
    [N], in double precision.
    """

    model: Model
    weights: Tensor
    offsets: Tensor
    sds: Tensor

    @property
    def precisions(self) -> Tensor:
        """What each reading adds to the reciprocal of the statistic's variance, [N]."""
        return (self.weights / self.sds).square()

    def effect(self, theta: Values) -> Tensor:
        """The effect [B, M] at parameters [B, M, ...]."""
        return _normal_at(self.model, theta, self.model.designs.every(self.model.dtype), self.model.start(1), 0).loc

    def estimates(self, readings: Tensor) -> Tensor:
        """The estimate of the effect from each single reading, [B, k], given the first readings [B, k]."""
        return (readings.double() - self.offsets[: readings.shape[1]]) / self.weights[: readings.shape[1]]

    def of(self, readings: Tensor) -> Tensor:
        """The statistic [B] of the first readings [B, k], for k of at least 1."""
        precisions = self.precisions[: readings.shape[1]]
        return self.estimates(readings) @ precisions / precisions.sum()

    def history_with(self, model: Model, statistic: Tensor, stage: int) -> History:
        """Histories of `stage` experiments that have these statistics [B], in the precision of `model`."""
        readings = statistic[:, None] * self.weights[:stage] + self.offsets[:stage]
        return model.replay(model.designs.every(model.dtype).expand(len(statistic), stage, -1), readings[..., None])


@torch.no_grad()
def gaussian_statistic(model: Model, horizon: int) -> GaussianStatistic:
    """The one number that holds all that the readings say, about the parameters and about the physical state."""
    if model.conditions.size:
        raise NotListable(f"each experiment has its own conditions, {listed(model.conditions.names)}")
    if len(model.outcome_names) > 1:
        raise NotListable(f"an experiment gives several readings, {listed(model.outcome_names)}, not all discrete")
    if model.designs.count > 1:
        raise NotListable(f"a continuous reading comes with a choice of {listed(model.designs.names)}")
    model = model.precise()
    theta, history = _trial(model, horizon)
    theta, terms = {name: value[None] for name, value in theta.items()}, []
    for stage in range(horizon):
        normal = _normal_at(model, theta, history.designs[:1, stage], history, stage)
        means, sds = (each.double().expand(_TRIALS, _TRIALS) for each in (normal.loc, normal.scale))
        if not stage:
            effect = means[0]
        centred = effect - effect.mean()
        weight = means[0] @ centred / centred.square().sum()
        fitted, sd = means[0].mean() + weight * centred, sds[0, 0]
        if not torch.allclose(sds, sd, _GAUSSIAN_TOLERANCE, 0):
            raise NotListable(f"the sd of {model.outcome_names[0]} depends on the parameters or on earlier readings")
        if not (
            weight.abs() > 0 and torch.allclose(means, fitted, _GAUSSIAN_TOLERANCE, _GAUSSIAN_TOLERANCE * float(sd))
        ):
            raise NotListable(f"the readings of {model.outcome_names[0]} do not all measure one and the same effect")
        terms.append(torch.stack([weight, means[0].mean() - weight * effect.mean(), sd]))
    found = GaussianStatistic(model, *torch.stack(terms, 1))
    for stage in range(1, horizon + 1) if model.remembers else ():
        even = found.history_with(model, found.of(history.observations[:, :stage, 0]), stage).physical[:, -1]
        if ((even - history.physical[:, stage]).abs() > _GAUSSIAN_TOLERANCE * even.std(0).add(1e-9)).any():
            raise NotListable("`remember` keeps more of the readings than their weighted mean")
    return found


def _normal_at(model: Model, theta: Values, designs: Tensor, history: History, stage: int) -> Normal:
    """The outcome's distribution [B, M] in each of the histories, at one design [1, d]."""
    ((name, outcome),) = model.predict(theta, designs[:, None], history.physical[:, stage, None], stage).items()
    if type(outcome) is not Normal:
        raise NotListable(f"the outcome {name} is a {type(outcome).__name__}, which is neither discrete nor a Normal")
    return outcome
