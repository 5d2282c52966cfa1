"""What a posterior would become after each of K readings that stand for all of an experiment's."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from stopwise.beliefs.base import Posteriors, weights_of
from stopwise.goals.gain import Accuracy, Gain
from stopwise.goals.readings import Prospect
from stopwise.model.densities import IMPOSSIBLE
from stopwise.model.history import History
from stopwise.model.quantiles import few_values
from stopwise.randomness import lattice_points

_MORE_DRAWS = 4  # than information needs: means must be right, where an entropy need only be smooth
_MOST_DRAWS = 4096
_POOL_PER_NODE = 6  # simulated readings, from whose quantiles the nodes are taken
_REACH = 2.5  # in sds of that pool
_WIDER_NOISE = 1.5  # in the pool, so that the nodes reach the rare readings that change a decision
_MORE_VECTORS = 2  # times the nodes, where a reading has several numbers
TINY = 1e-20


class Channel(NamedTuple):
    """K readings under M atoms, for C designs in each of L episodes: [L, C, K, M] each."""

    chances: Tensor  # of the readings nearest each; they add up to 1 for every atom
    log_likelihoods: Tensor | None  # of each exactly, unless the K are all there are


class Preposterior(Gain):
    """A gain that follows from posterior means of some functions, which `tabulator` gives."""

    def __init__(
        self,
        posteriors: Posteriors,
        history: History,
        rows: Tensor,
        accuracy: Accuracy,
        tabulator: Callable[[Tensor], Tensor],
    ) -> None:
        super().__init__(posteriors, history, rows)
        self.nodes = 2 if self.model.one_yes_no else accuracy.nodes
        count = min(_MORE_DRAWS * accuracy.draws, _MOST_DRAWS)
        self.atoms = atoms = posteriors.atoms(count, history, rows, accuracy.afresh)
        distinct = atoms.coordinates[:1] if atoms.exact else atoms.coordinates
        values = tabulator(distinct).to(atoms.weights)
        self.deviations = values - (values * atoms.weights[:, None]).sum(-1, keepdim=True)  # [R, F, M]
        self._posteriors, self._rows = posteriors, rows
        self._sources: Tensor | None = None

    def estimate(self, channel: Channel, lanes: Tensor) -> Tensor:
        """Whatever is wanted of each design, [L, C, ...]."""
        raise NotImplementedError

    def estimates(self, designs: Tensor, lanes: Tensor) -> Tensor:
        def estimate(prospect: Prospect, some: Tensor) -> Tensor:
            return self.estimate(self._channel(prospect, some), some)

        return self.in_blocks(self.atoms.coordinates, designs, lanes, self.nodes, estimate)

    def _channel(self, prospect: Prospect, lanes: Tensor) -> Channel:
        outcomes = prospect.outcomes()
        first, *others = outcomes.values()
        if not others and (values := few_values(first)) is not None:
            log_chances = prospect.log_likelihoods(outcomes, values.to(prospect.designs)[:, None, None])
            return Channel(weights_of(log_chances).to(self.deviations), None)
        if len(self.model.outcome_names) == 1:
            readings, log_widths = self._along_the_line(prospect, lanes)
            log_likelihoods = _never_impossible(prospect.log_likelihoods(outcomes, readings), prospect, readings)
        else:
            source = self._source(prospect, lanes)
            readings = source.readings(source.spread_draws(_MORE_VECTORS * self.nodes))
            log_likelihoods = prospect.log_likelihoods(outcomes, readings)
            log_weights = self.atoms.weights[lanes, None, None].clamp(min=TINY).log()
            log_widths = -(log_likelihoods + log_weights).logsumexp(-1, keepdim=True)  # each stands for 1 / its density
        log_chances = log_likelihoods + log_widths
        chances = weights_of(log_chances.sub_(log_chances.amax(2, keepdim=True)))
        chances = chances.div_(chances.sum(2, keepdim=True)).to(self.deviations)
        return Channel(chances, log_likelihoods.to(self.deviations))

    def _source(self, prospect: Prospect, lanes: Tensor) -> Prospect:
        """The same experiments under equally likely draws, from which readings are simulated."""
        if self._sources is None:
            self._sources = self._posteriors.draw(_POOL_PER_NODE * self.nodes, self._rows)
        theta = self.model.values(self._sources[lanes, None, None])
        return Prospect(self.model, theta, prospect.designs, prospect.physical, self.stage)

    def _along_the_line(self, prospect: Prospect, lanes: Tensor) -> tuple[Tensor, Tensor]:
        """Rising readings [L, C, K, 1, 1], and the log of the width that each stands for, [L, C, K, 1]."""
        count = _POOL_PER_NODE * self.nodes
        noise = _WIDER_NOISE * torch.special.ndtri(lattice_points(count, 2)[:, 1:])
        pool = self._source(prospect, lanes).readings(torch.arange(count), torch.special.ndtr(noise))
        ranks = (torch.special.ndtr(torch.linspace(-_REACH, _REACH, self.nodes)) * count).long()
        nodes = pool[..., 0].sort(2).values[:, :, ranks]
        gaps = nodes.diff(dim=2)
        widths = torch.cat([gaps[:, :, :1], gaps], 2) + torch.cat([gaps, gaps[:, :, -1:]], 2)
        shares = (widths / widths.amax(2, keepdim=True)).nan_to_num(1).clamp(min=TINY)
        return nodes[..., None], shares.log().float()


def _never_impossible(log_likelihoods: Tensor, prospect: Prospect, nodes: Tensor) -> Tensor:
    """An atom whose bounded noise reaches no node counts for the nearest one."""
    lost = log_likelihoods.amax(2, keepdim=True) == IMPOSSIBLE
    if not lost.any():
        return log_likelihoods
    atoms = torch.arange(prospect.shape[3])
    medians = prospect.readings(atoms, torch.full((len(atoms), 1), 0.5))[..., 0].transpose(2, 3)
    distance = (nodes[..., 0] - medians).abs()
    nearest = distance == distance.amin(2, keepdim=True)
    return log_likelihoods.masked_fill(lost & ~nearest, -math.inf)
