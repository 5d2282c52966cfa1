"""The interface that all ways of doing Bayesian inference share.

An `InferenceMethod`, such as a grid or particles, holds settings. Its `start` gives a `BeliefState`, which holds the
posteriors of a batch of episodes and is updated one reading at a time.
"""

import copy
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError
from stopwise._utils.mixins import Component
from stopwise._utils.statistics import all_finite
from stopwise._utils.torch_runtime import yield_to_other_processes
from stopwise.model.declarations import locate
from stopwise.model.history import History
from stopwise.model.model import JointPriorModel, Model
from stopwise.model.priors.parameters import Parameter

CACHE_ELEMENTS = 2**18  # work in blocks of about this many numbers, so that temporaries stay in the cache
UNRELIABLE_SHARE_LIMIT = 0.02  # the share of unreliable posteriors that passes without a warning
LEAST_LOG2_WEIGHT = -90  # smaller weights count as 0, since arithmetic on denormal numbers is slow
_NARROWING_MARGIN = 1.5  # allows for posteriors that narrow faster than the square root of the stage
_COMPARED_DRAWS = 2048  # from each of two posteriors whose distribution functions are compared


def blocks(count: int, width: int, budget: int = CACHE_ELEMENTS) -> list[slice]:
    """Slices of `count` rows of `width` numbers each, with about `budget` numbers to a slice."""
    rows = max(1, budget // width)
    return [slice(start, min(start + rows, count)) for start in range(0, count, rows)]


def weights_of(log_weights: Tensor) -> Tensor:
    """exp(log_weights), with negligible weights set to 0. It uses exp2, which some processors run faster."""
    return torch.threshold_(log_weights * (1 / math.log(2)), LEAST_LOG2_WEIGHT, -math.inf).exp2_()


class Pilot:
    """Typical histories, from which an inference method chooses its size.

    `run` simulates histories of `stages` experiments, and returns them with their final posteriors. It is slow, so it
    is called only if they are needed.
    `narrowing` is the factor by which posterior sds are expected to shrink between that stage and the horizon.
    """

    def __init__(self, run: "Callable[[], tuple[History, BeliefState]]", stages: int, horizon: int) -> None:
        self._run, self.stages = run, stages
        self.narrowing = 1.0 if stages == horizon else _NARROWING_MARGIN * math.sqrt(horizon / stages)

    @cached_property
    def _result(self) -> "tuple[History, BeliefState]":
        return self._run()

    @property
    def history(self) -> History:
        return self._result[0]

    @property
    def final_sds(self) -> Tensor:
        """The posterior sds of the coordinates that are expected at the horizon, [B, D]."""
        posteriors = self._result[1]
        variances = posteriors.covariance.diagonal(dim1=1, dim2=2) * (1 - posteriors.within_cell_share)
        return variances.sqrt() / self.narrowing


class Atoms(NamedTuple):
    """Weighted points that stand for R posteriors."""

    coordinates: Tensor  # [R, M, D]
    weights: Tensor  # [R, M]
    exact: bool  # whether they are the whole belief, and not draws from it


class Table(NamedTuple):
    """K functions of the parameters, at M weighted points of each posterior."""

    values: Tensor  # [B, K, M]
    weights: Tensor  # [B, M]

    def means(self) -> Tensor:
        """The functions' posterior means, [B, K]."""
        if self.values.stride(0) == 0:  # A grid's values are the same in every episode, which makes it one product.
            return self.weights @ self.values[0].T
        return (self.values @ self.weights[..., None])[..., 0]


Tabulator = Callable[[Tensor], Tensor]  # from coordinates [B, M, D] to values [B, K, M]


class Companion(Protocol):
    """A statistic of each episode's readings, which a belief state keeps in step with its own posteriors."""

    def updated(self, history: History) -> Self: ...

    def take(self, rows: Tensor) -> Self: ...


class BeliefState(ABC):
    """The posteriors of B episodes, in the parameters' standard coordinates.

    Each is a function of its own history and the seed, never of the other episodes, unless `decorrelate` is called.

    Attributes:
        information: KL from the prior to the posterior of the parameters of interest, in nats, [B].
        step_information: KL from the previous posterior to this one, [B].
        prior_surprise: E[-ln prior] under the posterior, less its value under the prior, [B]. Its expectation is 0
            at any stopping time, which makes it a control variate.
        log_evidence: ln p(latest reading | earlier readings), [B].
        log_marginal: ln p(all the readings that `update` has taken in), [B].
        mean, covariance: [B, D] and [B, D, D].
        within_cell_share: the share of each variance that is only the spread within a grid's cells, [B, D].
        origin: the belief that the episodes started from, if the model has a joint prior or earlier rows.
            `information` and `prior_surprise` are measured from it.
        unreliable: whether this representation has failed to follow the posterior, [B].
    """

    mean: Tensor
    covariance: Tensor
    origin: "BeliefState | None" = None
    companion: Companion | None = None
    interval_draws = 8192  # from which credible intervals are read

    def __init__(self, model: Model, count: int, dtype: torch.dtype, device: torch.device | None) -> None:
        self.model, self.count = model, count
        self.information, self.step_information, self.prior_surprise, self.log_evidence = torch.zeros(
            4, count, dtype=dtype, device=device
        )
        self.log_marginal = torch.zeros_like(self.information)
        self.within_cell_share = self.information.new_zeros(count, model.parameters.size)
        self.unreliable = torch.zeros(count, dtype=torch.bool, device=device)

    def update(self, history: History) -> None:
        """Take in the history's last reading. The tensors above are replaced, not overwritten."""
        yield_to_other_processes()
        if self.origin is None:
            self._update(history)
        else:
            self.information = self.information + self.origin.information
            self._update(history)
            self.information = self.information - self.origin.information
            self.prior_surprise = self.prior_surprise - self.origin.prior_surprise
        self.log_marginal = self.log_marginal + self.log_evidence
        self.companion = self.companion and self.companion.updated(history)

    @abstractmethod
    def _update(self, history: History) -> None:
        """`update`, with `information` and `prior_surprise` measured from the product of the marginal priors."""

    def decorrelate(self, seed: int) -> None:  # noqa: B027
        """Before the first update, give each episode random numbers of its own, if the method uses any.

        A Monte Carlo error that all episodes share biases their mean, and its standard error does not show that.
        """

    def as_prior(self, model: Model, count: int) -> Self:
        """`count` episodes of the model that have this single posterior as their prior."""
        clone = self.take(self.unreliable.new_zeros(count, dtype=torch.long))
        clone.model, clone.origin = model, self
        clone.information = clone.step_information = clone.prior_surprise = torch.zeros_like(clone.information)
        clone.log_marginal = torch.zeros_like(clone.information)
        return clone

    def take(self, rows: Tensor) -> Self:
        """A copy with these episodes, which later updates of either leave alone."""
        clone = copy.copy(self)
        clone.count = len(rows)
        clone.information, clone.step_information = self.information[rows], self.step_information[rows]
        clone.prior_surprise, clone.log_evidence = self.prior_surprise[rows], self.log_evidence[rows]
        clone.log_marginal, clone.companion = self.log_marginal[rows], self.companion and self.companion.take(rows)
        clone.mean, clone.covariance = self.mean[rows], self.covariance[rows]
        clone.within_cell_share, clone.unreliable = self.within_cell_share[rows], self.unreliable[rows]
        return clone

    def copy(self) -> Self:
        return self.take(torch.arange(self.count, device=self.mean.device))

    def trimmed(self) -> Self:
        """A copy without the negligible points far beyond the prior, at which the model may be undefined."""
        return self.copy()

    @abstractmethod
    def draw(self, count: int, rows: slice | Tensor = slice(None)) -> Tensor:
        """Evenly spread, deterministic draws from each posterior, [B, count, D]."""

    def draw_two_sets(self, count: int) -> Tensor:
        """`count` draws from the first posterior, and then twice as many others, [3 count, D]."""
        return self.draw(3 * count)[0].unflatten(0, (-1, 3))[:, [1, 0, 2]].transpose(0, 1).flatten(0, 1)

    def draw_rejuvenated(self, count: int, history: History, rows: Tensor) -> Tensor:
        """`draw`, improved by MCMC moves if the method has them. The draws are sorted by their first coordinate."""
        return self.draw(count, rows)

    def draw_corrected(self, count: int, history: History, rows: Tensor, afresh: bool) -> Tensor:
        """`draw`, or with `afresh` `draw_rejuvenated`, less the variance that cells add (Sheppard's correction)."""
        return self._without_cell_spread(
            self.draw_rejuvenated(count, history, rows) if afresh else self.draw(count, rows), rows
        )

    def _without_cell_spread(self, draws: Tensor, rows: slice | Tensor) -> Tensor:
        mean = self.mean[rows, None]
        return mean + (draws - mean) * (1 - self.within_cell_share[rows, None]).sqrt()

    def atoms(self, count: int, history: History, rows: Tensor, afresh: bool) -> Atoms:
        """About `count` points for each posterior."""
        draws = self.draw_corrected(count, history, rows, afresh)
        return Atoms(draws, torch.full_like(draws[..., 0], 1 / count), exact=False)

    @abstractmethod
    def tables(self, tabulator: Tabulator, stepped: bool = False) -> Iterator[Table]:
        """The tabulator's functions at weighted points of the posteriors, for one block of episodes at a time.

        `stepped` functions may jump, so a grid averages them over each cell.
        """

    @abstractmethod
    def draw_nuisance(self, interest: Tensor, count: int, history: History, rows: Tensor) -> Tensor:
        """Draws [R, G, count, D - w] of the nuisance, given G values [R, G, w] of the parameters of interest.

        `history` is that of all the episodes, and `rows` [R] picks among them.
        """

    @abstractmethod
    def marginal(self, parameter: Parameter) -> tuple[Tensor, Tensor]:
        """One parameter's coordinates [B or 1, m, size] and their probabilities [B, m]."""

    @abstractmethod
    def below(self, coordinates: Tensor) -> Tensor:
        """The marginal probability below each of the coordinates [B, D], [B, D]."""

    def unresolved(self, cells: float) -> Tensor:
        """A stricter and slower version of `unreliable`. A grid needs `cells` cells per sd in every direction."""
        return self.unreliable

    def _require_finite(self, history: History) -> None:
        if not all_finite(self.information, self.log_evidence):
            row = int((~(self.information.isfinite() & self.log_evidence.isfinite())).nonzero()[0])
            names = self.model.designs.names + self.model.outcome_names
            values = torch.cat([history.designs[row, -1], history.observations[row, -1]]).tolist()
            place = ", ".join(f"{name}={value:.6g}" for name, value in zip(names, values, strict=True))
            raise StopwiseError(
                f"{locate(self.model.problem, 'likelihood')} gave a NaN or infinite density for some parameters at "
                f"{place}, stage {history.stage - 1}. Make the formula hold there, or narrow the prior or the designs."
            )


class InferenceMethod(Component, ABC):
    """A way to represent and update posteriors."""

    noise_free = False  # whether expectations under it carry no sampling error

    def start(
        self,
        model: Model,
        count: int,
        seed: int,
        dtype: torch.dtype = torch.float32,
        device: torch.device | None = None,
    ) -> BeliefState:
        """What is known before the first experiment, for `count` episodes."""
        if model.inherits:
            return _inherited(self, model, seed, dtype, device).as_prior(model, count)
        return self.from_prior(model, count, seed, dtype, device)

    @abstractmethod
    def from_prior(
        self,
        model: Model,
        count: int,
        seed: int,
        dtype: torch.dtype = torch.float32,
        device: torch.device | None = None,
    ) -> BeliefState:
        """The product of the parameters' priors, for `count` episodes."""

    @abstractmethod
    def width(self, model: Model) -> int:
        """How many numbers one episode's posterior holds."""

    @abstractmethod
    def refined(self, model: Model) -> "InferenceMethod":
        """A more accurate version, to judge a policy with."""

    @abstractmethod
    def unreliable_warning(self, share: float) -> str:
        """The warning for when this share of the posteriors was unreliable."""

    def fitted(self, model: Model, pilot: Pilot) -> "InferenceMethod":
        """This method, with any settings that were left open chosen for the model."""
        return self

    def follow(self, model: Model, history: History, seed: int, dtype: torch.dtype = torch.float32) -> BeliefState:
        """The posteriors after a whole history."""
        posteriors = self.start(model, len(history), seed, dtype, history.designs.device)
        for stage in range(history.stage):
            posteriors.update(history.until(stage + 1))
        return posteriors


@functools.lru_cache(maxsize=8)
def _inherited(
    belief: InferenceMethod, model: Model, seed: int, dtype: torch.dtype, device: torch.device | None
) -> BeliefState:
    """One episode, updated with a joint prior's dependence, as if that were a reading, and with the earlier rows."""
    before = model.after(None)
    posteriors = belief.from_prior(before, 1, seed, dtype, device)
    if model.priors.joints:
        posteriors.model = ties = JointPriorModel(before)
        posteriors.update(ties.history)
        posteriors.model = before
    if model.earlier:
        history = model.earlier.history.to(model.dtype)
        for stage in range(history.stage):
            posteriors.update(history.until(stage + 1))
    return posteriors


def differing_parameters(first: BeliefState, second: BeliefState, tolerance: float) -> list[str]:
    """The parameters whose marginals differ by a Kolmogorov-Smirnov distance over `tolerance`, in some episode."""
    distances = distribution_distances(first.draw(_COMPARED_DRAWS), second.draw(_COMPARED_DRAWS))
    return parameters_above(first.model, distances, tolerance)


def distribution_distances(first: Tensor, second: Tensor) -> Tensor:
    """Each coordinate's Kolmogorov-Smirnov distance between two sets of draws [B, M, D], at its largest, [D]."""
    ours, theirs = (each.double().mT.contiguous().sort().values for each in (first, second))
    places = torch.cat([ours, theirs], -1)
    return (torch.searchsorted(ours, places) - torch.searchsorted(theirs, places)).abs().amax((0, 2)) / ours.shape[2]


def parameters_above(model: Model, values: Tensor, limit: float) -> list[str]:
    """The parameters that have a coordinate whose entry in `values` [D] exceeds the limit."""
    names = {parameter.name for parameter, part in model.parameters.split(values) if part.max() > limit}
    return [name for name in model.parameters.names if name in names]
