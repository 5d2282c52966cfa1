"""What one more experiment adds to the best action's expected payoff: E max μ' - max μ, for the means μ' after it."""

from typing import NamedTuple

import torch
from torch import Tensor

from stopwise.beliefs.base import Posteriors, Tabulator
from stopwise.goals.gain import LEAST_GAIN, Accuracy
from stopwise.goals.preposterior import TINY, Channel, Preposterior
from stopwise.model.history import History
from stopwise.randomness import generator

_STRETCHES = 2.0, 5.0  # of the moves in the means, as if the experiment were repeated
_TEMPERATURE = 0.3  # of the softened gain, in sds of the closest rival's shortfall
_TIE_BREAK = 1e-3  # the share of the softened gain that tells designs apart where none can change the decision
_SMALL = 0.01  # share of the headroom, below which hints no longer tell gains apart


class Rivals(NamedTuple):
    """The actions that come closest to the leading one, closest first, [B, r] each."""

    index: Tensor  # type: ignore[assignment]
    sd: Tensor  # of its shortfall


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

    def __call__(self, designs: Tensor, lanes: Tensor) -> Tensor:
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
