"""A grid along each parameter, for experiments that leave them independent, such as trials of separate arms."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Self

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError
from stopwise._utils.randomness import even_points, generator, scrambled_ranks, seeded
from stopwise.beliefs.base import Pilot, Table, Tabulator, blocks, weights_of
from stopwise.beliefs.cells import Axis, CellBeliefState, even_quantiles
from stopwise.beliefs.grid import Grid, marginal_nodes
from stopwise.model.history import History
from stopwise.model.model import Model, predict_without_state, random_step

_FINER = 3  # nodes are cheap here, so an axis gets this many times the number that it needs
_MOST_NODES = 4096
# Functions of several parameters are averaged over this many draws for each node of the longest axis.
_DRAWS_PER_NODE, _MOST_DRAWS = 4, 4096
_OFFSETS = 16  # a decorrelated episode shifts its draws' quantile levels by one of this many offsets

# The test of whether a log likelihood is a sum over the parameters.
_TRIALS = 2048  # random histories
_CHECKS = 8  # parameter values at which each reading is tested
_TOLERANCE = 1e-3  # in nats, and as a share of the terms' square root
_ROUNDING = 1e-6  # as a share of the terms

# The test of which parameters each design's reading depends on.
_MOST_PROBED = 2**22  # designs times nodes times readings
_PROBED_READINGS = 8
_NO_CHANGE = 1e-5  # a smaller share of a log likelihood is rounding


class Independent(Grid):
    """A grid for each parameter. It is exact if each log likelihood is a sum of terms with one parameter each."""

    option = "independent"

    @staticmethod
    def total(counts: Iterable[int]) -> int:
        return sum(counts)

    def _state_class(self) -> type[CellBeliefState]:
        return IndependentBeliefState

    def width(self, model: Model) -> int:
        return _DRAWS_PER_NODE * sum(len(axis.centres) for axis in self.axes(model))

    def refined(self, model: Model) -> "Independent":
        return Independent([2 * count for count in self.counts(model).values()])

    def fitted(self, model: Model, pilot: Pilot) -> "Independent":
        Independent(2 if self.nodes is None else self.nodes).counts(model)  # refuses bad input before the pilot runs
        if not separable(model, pilot.stages):
            raise StopwiseError(
                "belief=independent needs each outcome to depend on one parameter at a time, but these readings tie "
                "parameters together: use belief=auto."
            )
        if self.nodes is not None:
            return Independent(self.nodes)
        return Independent([min(_FINER * count, _MOST_NODES) for count in marginal_nodes(model, pilot)])

    def unreliable_warning(self, share: float) -> str:
        return (
            f"The grids (belief.nodes={self.nodes}) fail for {share:.0%} of the posteriors: they are too coarse, or "
            "some readings tie parameters together. Raise belief.nodes, or use belief=particles."
        )


@functools.lru_cache(maxsize=8)
def separable(model: Model, horizon: int) -> bool:
    """Whether the log likelihood is a sum over the parameters, on histories of random designs."""
    if model.priors.joints:
        return False
    model = model.precise()  # otherwise the rounding of one parameter's huge term could look like an interaction
    with seeded("separable"):
        truth, history = model.values(model.parameters.sample(_TRIALS)), model.start(_TRIALS)
        first, second = (model.values(model.parameters.sample(_CHECKS)[None]) for _ in range(2))
        for stage in range(horizon):
            history = random_step(model, truth, history)
            at_first, at_second = (model.log_likelihood(theta, history, stage) for theta in (first, second))
            moved = [model.log_likelihood(first | {name: second[name]}, history, stage) for name in first]
            if not _adds_up([each - at_first for each in moved], at_second - at_first, at_first).all():
                return False
    return True


def _adds_up(changes: list[Tensor], change: Tensor, origin: Tensor) -> Tensor:
    """Whether the changes from moving each parameter alone add up to the change from moving them all."""
    size = 1 + origin.abs() + sum(each.abs() for each in changes)
    return (sum(changes) - change).abs() <= _TOLERANCE * size.sqrt() + _ROUNDING * size


@functools.lru_cache(maxsize=8)
def _informed(model: Model, axes: tuple[Axis, ...]) -> Tensor | None:
    """Which parameters the reading of each design of a finite space depends on, [designs, D].

    None if that may vary with the state, or if there are too many designs to try them all.
    """
    values = {axis.parameter.name: axis.values(model.dtype) for axis in axes}
    if model.designs.count * max(map(len, values.values())) * _PROBED_READINGS > _MOST_PROBED:
        return None
    designs, columns = model.designs.every(model.dtype).repeat_interleave(_PROBED_READINGS, 0), []
    try:
        with seeded("informed"):
            truths = model.values(model.parameters.sample(len(designs)))
            readings = model.draw_readings(predict_without_state(model, truths, designs), designs, 0)
        for name, nodes in values.items():
            theta = {each: truth[:, None] for each, truth in truths.items()} | {name: nodes[None]}
            density = model.log_density(predict_without_state(model, theta, designs[:, None]), readings[:, None])
            density = density.expand(len(designs), -1)
            columns.append(~density.isclose(density[:, :1], _NO_CHANGE, _NO_CHANGE).all(1))
    except StopwiseError:
        return None
    return torch.stack(columns, 1).unflatten(0, (-1, _PROBED_READINGS)).any(1)


class IndependentBeliefState(CellBeliefState):
    """An update varies one parameter at a time, with the others at the mode, to find its term of the likelihood.

    Where each design is known to inform one parameter, such as its arm, only that one is varied.
    """

    _has_fixed_axes = True

    def __init__(
        self, model: Model, axes: list[Axis], count: int, dtype: torch.dtype, device: torch.device | None
    ) -> None:
        super().__init__(model, axes, count, dtype, device)
        self._log_marginals = [each.expand(count, -1) for each in self._log_priors]
        self._interacting = torch.zeros_like(self.unreliable)
        self._table_size = min(2 ** round(math.log2(_DRAWS_PER_NODE * max(self.shape))), _MOST_DRAWS)
        self._digital_shifts = torch.zeros(count, len(axes), 1, dtype=torch.long, device=device)
        self._offsets = self.information.new_full(self._digital_shifts.shape, 0.5)

    def _set_axes(self, axes: list[Axis]) -> None:
        super()._set_axes(axes)
        device, dtype = self.information.device, self.model.dtype
        self._values = {axis.parameter.name: axis.values(dtype).to(device) for axis in axes}
        self._log_priors = [axis.log_prior.to(self.information) for axis in axes]
        self._checked_cells = [
            torch.randint(axis.in_reach.start, axis.in_reach.stop, (_CHECKS,), generator=generator("checks", at))
            for at, axis in enumerate(axes)
        ]

    def decorrelate(self, seed: int) -> None:
        """A random digital shift of the ranks keeps the draws evenly spread, and makes averages over them unbiased."""
        random, shape = generator(seed, "scatter"), self._digital_shifts.shape
        self._digital_shifts = torch.randint(self._table_size, shape, generator=random).to(self._digital_shifts)
        self._offsets = (torch.randint(_OFFSETS, shape, generator=random).to(self._offsets) + 0.5) / _OFFSETS

    def take(self, rows: Tensor) -> Self:
        clone = super().take(rows)
        clone._log_marginals, clone._interacting = [each[rows] for each in self._log_marginals], self._interacting[rows]
        clone._digital_shifts, clone._offsets = self._digital_shifts[rows], self._offsets[rows]
        return clone

    def _update(self, history: History) -> None:
        def change(theta: dict[str, Tensor]) -> Tensor:
            """In the log likelihood, from the mode to these values [B or 1, m] of some parameters."""
            points = next(iter(theta.values())).shape[1]
            return self._log_likelihood(mode | theta, history, 1).to(at_mode).expand(self.count, points) - at_mode

        def adds_up(terms: dict[int, Tensor]) -> Tensor:
            changes = [term[:, self._checked_cells[at]] for at, term in terms.items()]
            return _adds_up(changes, elsewhere, at_mode).all(1)

        mode, named = self._mode(), list(self._values.items())
        at_mode = self._log_likelihood(mode, history, 1).to(self.information).expand(self.count, 1)
        elsewhere = change(
            {name: each[None, pick] for (name, each), pick in zip(named, self._checked_cells, strict=True)}
        )
        terms = self._own_terms(history.designs[:, -1], mode, change)
        if terms is None or not adds_up(terms).all():
            terms = {at: change({name: each[None]}) for at, (name, each) in enumerate(named)}
            self._interacting = self._interacting | ~adds_up(terms)
        self._add_terms(terms, at_mode[:, 0])
        self._require_finite(history)

    def _own_terms(
        self, designs: Tensor, mode: dict[str, Tensor], change: Callable[[dict[str, Tensor]], Tensor]
    ) -> dict[int, Tensor] | None:
        """The terms of the axes that the designs [B, d] inform, from one call. None unless each informs at most one."""
        space = self.model.designs
        informed = _informed(self.model, tuple(self.axes)) if self._has_fixed_axes else None
        if informed is None or informed.sum(1).max() > 1 or not torch.equal(space.clip(designs), designs):
            return None
        place = designs.new_zeros(len(designs), dtype=torch.long)
        for name, count in zip(space.names, space.choice_counts, strict=True):
            place = place * count + space.places(name, designs)
        informed, named = informed.to(designs.device)[place], list(self._values.items())
        if not (touched := informed.any(0).nonzero()[:, 0].tolist()):
            return None
        cells, theta = torch.arange(max(self.shape), device=designs.device), {}
        for at in touched:
            name, values = named[at]
            theta[name] = values[cells.clamp(max=len(values) - 1)].where(informed[:, at, None], mode[name])
        term = change(theta)
        return {at: term[:, : self.shape[at]] * informed[:, at, None] for at in touched}

    def _mode(self) -> dict[str, Tensor]:
        cells = [each.argmax(1, keepdim=True) for each in self._log_marginals]
        return {name: values[cell] for (name, values), cell in zip(self._values.items(), cells, strict=True)}

    def _add_terms(self, terms: dict[int, Tensor], constant: Tensor) -> None:
        before, self.log_evidence = self._log_marginals, constant
        self._log_marginals, self._marginals = list(before), list(self._marginals)
        for at, term in terms.items():
            joint = before[at] + term
            total = joint.logsumexp(1)
            self._log_marginals[at], self.log_evidence = joint - total[:, None], self.log_evidence + total
            self._marginals[at] = weights_of(self._log_marginals[at])
        self.information, self.step_information = self._divergence(self._log_priors), self._divergence(before)
        self._summarise(None)
        self.unreliable = self.unreliable | self._interacting

    def _divergence(self, log_bases: list[Tensor]) -> Tensor:
        """The KL divergence from the given marginals to the present ones, for the parameters of interest."""
        wanted = range(self.model.parameters.interest_size)
        parts = [(self._marginals[at] * (self._log_marginals[at] - log_bases[at])).sum(1) for at in wanted]
        return torch.stack(parts).sum(0)

    def _draw_last(self, dimensions: int, count: int, rows: slice | Tensor) -> Tensor:
        """Coordinates [R, count, dimensions] along the last axes."""
        ranks = (even_points(count, dimensions) * count).long().T.to(self.information.device)
        along = zip(self._marginals[-dimensions:], self.axes[-dimensions:], ranks, strict=True)
        draws = [even_quantiles(marginal[rows], axis, count).index_select(1, rank) for marginal, axis, rank in along]
        return torch.stack(draws, 1).mT

    def draw(self, count: int, rows: slice | Tensor = slice(None)) -> Tensor:
        return self._draw_last(len(self.shape), count, rows)

    def draw_nuisance(self, interest: Tensor, count: int, history: History, rows: Tensor) -> Tensor:
        nuisance = self._draw_last(len(self.shape) - interest.shape[2], count, rows)
        return nuisance[:, None].expand(-1, interest.shape[1], -1, -1)

    def tables(self, tabulator: Tabulator, stepped: bool = False) -> Iterator[Table]:
        for rows in blocks(self.count, self._table_size * len(self.shape)):
            values = tabulator(self._without_cell_spread(self._table_draws(rows), rows)).to(self.information)
            yield Table(values, torch.full_like(values[:, 0], 1 / self._table_size))

    def _table_draws(self, rows: slice) -> Tensor:
        ranks = scrambled_ranks(self._table_size, len(self.shape)).to(self._digital_shifts)
        draws = []
        for at, (marginal, axis) in enumerate(zip(self._marginals, self.axes, strict=True)):
            quantiles = even_quantiles(marginal[rows], axis, self._table_size, self._offsets[rows, at])
            draws.append(quantiles.gather(1, ranks[at] ^ self._digital_shifts[rows, at]))
        return torch.stack(draws, 1).mT
