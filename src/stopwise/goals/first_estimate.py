"""The estimate of the information gain that the critics of format 1 were trained on.

Such a critic has learned this estimate's errors as part of its remainder, so it is right only on top of this one.
Nothing else uses it: it takes the nuisance to be Gaussian, and overstates what a sharp reading tells of a few cases.
"""

import torch
from torch import Tensor
from torch.distributions import Normal

from stopwise.beliefs.base import Posteriors
from stopwise.beliefs.nuisance import conditional_gaussian
from stopwise.goals.gain import LEAST_GAIN, Accuracy, Gain
from stopwise.goals.mutual_information import by_midpoints, enumerated, nested
from stopwise.goals.readings import Prospect
from stopwise.model.densities import compact
from stopwise.model.history import History
from stopwise.randomness import even_points

_GROUPS = 3


class FirstEstimate(Gain):
    """I(y; θ) - I(y; η | φ), with the draws of η shifted along the posterior's regression on φ."""

    def __init__(self, posteriors: Posteriors, history: History, rows: Tensor, accuracy: Accuracy) -> None:
        super().__init__(posteriors, history, rows)
        self.draws, self.nodes = posteriors.draw(accuracy.draws, rows), accuracy.nodes
        self.shifted: list[Tensor] = []
        if self.model.parameters.has_nuisance:
            wanted, count = self.model.parameters.interest_size, accuracy.draws
            slope, _ = conditional_gaussian(posteriors.covariance[rows], wanted)
            interest, nuisance = self.draws[..., :wanted], self.draws[..., wanted:]
            for index in range(count // (2 * _GROUPS), count, -(-count // _GROUPS)):
                fixed = interest[:, index, None].expand_as(interest)
                self.shifted.append(torch.cat([fixed, nuisance + (fixed - interest) @ slope.mT], -1))

    def __call__(self, designs: Tensor, lanes: Tensor) -> Tensor:
        gain, *about_nuisance = (
            self.in_blocks(draws, designs, lanes, self.nodes, self._estimate) for draws in [self.draws, *self.shifted]
        )
        return (gain - sum(about_nuisance) / _GROUPS).clamp_(min=LEAST_GAIN)

    def _estimate(self, prospect: Prospect, lanes: Tensor) -> Tensor:
        outcomes, shape = prospect.outcomes(), prospect.shape
        first, *others = outcomes.values()
        if not others and type(first) is Normal:
            return by_midpoints(first.loc.expand(shape), compact(first.scale.expand(shape)), self.nodes)[0]
        if (exact := enumerated(prospect, outcomes)) is not None:
            return exact
        stride = max(1, shape[3] // self.nodes)
        picks = torch.arange(stride // 2, shape[3], stride)
        levels = even_points(len(picks), len(self.model.outcome_names) + 1)[:, 1:]
        return nested(prospect.log_likelihoods(outcomes, prospect.readings(picks, levels)))
