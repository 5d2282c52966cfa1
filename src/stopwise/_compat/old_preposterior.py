"""The old estimates of the gain under the other goals, with the hints that critics read. See `old_gain.py`."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from stopwise._compat.old_gain import OldGain
from stopwise.acquisition.accuracy import LEAST_GAIN, Accuracy
from stopwise.acquisition.prospect import Prospect
from stopwise.beliefs.base import Posteriors, Tabulator, weights_of
from stopwise.goals.decision import Rivals
from stopwise.goals.estimands import Estimands
from stopwise.goals.precision import PrecisionObjective
from stopwise.model.densities import IMPOSSIBLE
from stopwise.model.history import History
from stopwise.model.quantiles import few_values
from stopwise.randomness import generator, lattice_points

_MORE_DRAWS = 4  # than information needs: means must be right, where an entropy need only be smooth
_MOST_DRAWS = 4096
_POOL_PER_NODE = 6  # simulated readings, from whose quantiles the nodes are taken
_REACH = 2.5  # in sds of that pool
_WIDER_NOISE = 1.5  # in the pool, so that the nodes reach the rare readings that change a decision
_MORE_VECTORS = 2  # times the nodes, where a reading has several numbers
TINY = 1e-20
_STRETCHES = 2.0, 5.0  # of the moves in the means, as if the experiment were repeated
_TEMPERATURE = 0.3  # of the softened gain, in sds of the closest rival's shortfall
_TIE_BREAK = 1e-3  # the share of the softened gain that tells designs apart where none can change the decision
_SMALL = 0.01  # share of the headroom, below which hints no longer tell gains apart
_FEWEST_ATOMS = 4.0  # effective ones, from which a variance is believed
_CHEAPEST = 0.01  # share of a typical cost that a free experiment counts for, so that the best of several is chosen
_LEAST_DISTANCE = 0.02  # in log variance
_LEAST_PROGRESS = 1e-6


class Channel(NamedTuple):
    """K readings under M atoms, for C designs in each of L episodes: [L, C, K, M] each."""

    chances: Tensor  # of the readings nearest each; they add up to 1 for every atom
    log_likelihoods: Tensor | None  # of each exactly, unless the K are all there are


class Preposterior(OldGain):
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


class DecisionGain(Preposterior):
    """The atoms give only the moves of the means [R, A]. The means themselves come from the whole belief."""

    def __init__(
        self,
        posteriors: Posteriors,
        history: History,
        rows: Tensor,
        accuracy: Accuracy,
        tabulator: Tabulator,
        means: Tensor,
        headroom: Tensor,
        rivals: Rivals,
    ) -> None:
        super().__init__(posteriors, history, rows, accuracy, tabulator)
        best, self.leader = means.max(1)
        self.shortfalls, self.headroom, self.rivals = means - best[:, None], headroom, rivals
        weights = self.atoms.weights[:, None]
        if not self.atoms.exact:
            first = torch.randperm(weights.shape[2], generator=generator("halves")).to(weights.device) % 2
            weights = weights * torch.stack([first, 1 - first])
        deviations = self.deviations[:, None].expand(-1, weights.shape[1], -1, -1)
        # A half's own mean is taken off, or an experiment that tells nothing would seem to move it.
        centres = (weights[:, :, None] * deviations).sum(-1, keepdim=True) / weights.sum(-1)[..., None, None]
        columns = torch.cat([torch.ones_like(deviations[:, :, :1]), deviations - centres], 2) * weights[:, :, None]
        self.columns, self.halves = columns.flatten(1, 2).mT, weights.shape[1]

    def gains(self, designs: Tensor, lanes: Tensor) -> Tensor:
        return self.estimates(designs, lanes)[..., 0]

    def with_hints(self, designs: Tensor, lanes: Tensor, cost: Tensor) -> tuple[Tensor, Tensor]:
        found = self.estimates(designs, lanes)
        return found[..., 0], torch.cat([found[..., 1:], self._relative(-cost, lanes)[..., None]], -1)

    def _relative(self, gain: Tensor, lanes: Tensor) -> Tensor:
        return (gain / (_SMALL * self.headroom[lanes, None])).asinh()

    def estimate(self, channel: Channel, lanes: Tensor) -> Tensor:
        """The gain, and then the hints."""
        sums = channel.chances.flatten(1, 2) @ self.columns[lanes]
        sums = sums.view(*channel.chances.shape[:3], self.halves, -1)
        shortfalls = self.shortfalls[lanes, None, None]
        # Each half of the draws picks the action that the other half values, so that their errors earn nothing.
        payoffs = sums[..., 1:] + sums[..., :1] * shortfalls[..., None, :]
        gain = payoffs.gather(-1, payoffs.argmax(-1, keepdim=True).flip(-2)).sum((2, 3, 4)).clamp(min=0)

        chance, moves = sums.sum(3).split([1, sums.shape[-1] - 1], -1)
        moves = moves / chance.clamp(min=TINY)

        def expected(values: Tensor) -> Tensor:
            return (chance * values).sum(2)

        stretched = [expected((shortfalls + each * moves).amax(-1, keepdim=True))[..., 0] for each in _STRETCHES]
        temperature = _TEMPERATURE * self.rivals.sd[lanes, :1, None, None]
        after, before = (((shortfalls + each) / temperature).logsumexp(-1, keepdim=True) for each in (moves, 0))
        softened = expected(temperature * (after - before))[..., 0].clamp(min=0)

        leader = moves.take_along_dim(self.leader[lanes, None, None, None], -1)
        against = moves.take_along_dim(self.rivals.index[lanes, None, None], -1) - leader
        sd = self.rivals.sd[lanes, None]
        learned = torch.cat(
            [expected(against.square()).sqrt() / sd, expected(leader.square()).sqrt() / sd[..., :1]], -1
        )
        hints = torch.stack([self._relative(each, lanes) for each in (gain, *stretched, softened)], -1)
        gain = torch.maximum(gain, _TIE_BREAK * softened) + LEAST_GAIN
        return torch.cat([gain[..., None], hints, learned.asinh()], -1)


class Shrinkage(Preposterior):
    """The share of each variance that is left after each reading."""

    def __init__(
        self, posteriors: Posteriors, history: History, rows: Tensor, accuracy: Accuracy, estimands: Estimands
    ) -> None:
        super().__init__(posteriors, history, rows, accuracy, estimands.tabulate)
        self.members = estimands.members.to(self.deviations)
        spread = (self.deviations.square() @ self.atoms.weights[..., None]).sqrt().mT @ self.members
        self.columns = self.deviations.mT / (spread @ self.members.T).clamp(min=math.sqrt(TINY))

    def shares(self, channel: Channel, lanes: Tensor) -> tuple[Tensor, Tensor]:
        """Each reading's chance [L, C, K, 1], and the shares after it, [L, C, K, E]."""
        weights = self.atoms.weights[lanes, None, None]
        after = channel.chances * weights
        chance = after.sum(-1, keepdim=True)
        after = after.div_(chance.clamp(min=TINY))
        if channel.log_likelihoods is not None:  # a reading tells more than its bin does, if the atoms can show it
            exact = channel.log_likelihoods + weights.clamp(min=TINY).log()
            exact = weights_of(exact.sub_(exact.amax(-1, keepdim=True)))
            exact = exact.div_(exact.sum(-1, keepdim=True))
            enough = exact.square().sum(-1, keepdim=True) * _FEWEST_ATOMS < 1
            after = exact if self.atoms.exact else exact.where(enough, after)
        columns, shape = self.columns[lanes], (*after.shape[:3], -1)
        means, squares = ((after.flatten(1, 2) @ each).view(shape) for each in (columns, columns.square()))
        within = (squares - means.square()).clamp(min=0) @ self.members
        between = (chance * (means - (chance * means).sum(2, keepdim=True)).square()).sum(
            2, keepdim=True
        ) @ self.members
        if not self.atoms.exact:  # a few draws understate their variance, even of something that the reading ignores
            crowding = after.square().sum(-1, keepdim=True).clamp(max=0.5)
            missed = within * ((1 - 1 / after.shape[-1]) / (1 - crowding) - 1)
            within, between = within + missed, (between - (chance * missed).sum(2, keepdim=True)).clamp(min=0)
        total = (chance * within).sum(2, keepdim=True) + between
        return chance, (within / total).where(total > TINY, 1)


class VarianceGain(Shrinkage):
    def __init__(
        self,
        posteriors: Posteriors,
        history: History,
        rows: Tensor,
        accuracy: Accuracy,
        estimands: Estimands,
        losses: Tensor,
    ) -> None:
        super().__init__(posteriors, history, rows, accuracy, estimands)
        self.losses = losses

    def estimate(self, channel: Channel, lanes: Tensor) -> Tensor:
        chance, shares = self.shares(channel, lanes)
        removed = (1 - (chance * shares).sum(2)).clamp(min=LEAST_GAIN)
        return (removed * self.losses[lanes, None]).sum(-1)

    def gains(self, designs: Tensor, lanes: Tensor) -> Tensor:
        return self.estimates(designs, lanes)

    def with_hints(self, designs: Tensor, lanes: Tensor, cost: Tensor) -> tuple[Tensor, Tensor]:
        gain, loss = self.gains(designs, lanes), self.losses[lanes].sum(1)[:, None, None]
        return gain, (torch.stack([gain, -cost], -1) / (_SMALL * loss)).asinh()


class PrecisionGain(Shrinkage):
    """One experiment seldom meets the target, so its gain is that of going on at its pace until the target is met."""

    def __init__(
        self,
        posteriors: Posteriors,
        history: History,
        rows: Tensor,
        accuracy: Accuracy,
        objective: PrecisionObjective,
        excess: Tensor,
    ) -> None:
        super().__init__(posteriors, history, rows, accuracy, objective.estimands)
        # A simulation runs on past the target, and then aims a little further.
        self.objective, self.excess = objective, excess + (_LEAST_DISTANCE - excess.amax(1, keepdim=True)).clamp(min=0)

    def estimate(self, channel: Channel, lanes: Tensor) -> Tensor:
        """The expected fall in the log variances' excess over their targets."""
        chance, shares = self.shares(channel, lanes)
        excess = self.excess[lanes, None, None]
        fall = excess.clamp(min=0) - (excess + shares.log()).clamp(min=0)
        return (chance * fall).sum((2, 3)).clamp(min=_LEAST_PROGRESS)

    def with_hints(self, designs: Tensor, lanes: Tensor, cost: Tensor) -> tuple[Tensor, Tensor]:
        objective, progress = self.objective, self.estimates(designs, lanes)
        distance = self.excess[lanes].clamp(min=0).sum(1, keepdim=True)
        experiments = distance.expm1() / progress.expm1()  # if each adds as much precision as this one
        each = (objective.toll - cost).clamp(min=_CHEAPEST / objective.horizon)
        outlay = (each * experiments).log1p()  # a great distance is covered faster than that
        chance = (max(1, objective.horizon - self.stage) * progress / distance).clamp(max=1).square()
        hints = torch.stack([(progress / distance).sqrt(), experiments.log(), outlay, chance], -1)
        return objective.prize * chance - outlay - cost, hints
