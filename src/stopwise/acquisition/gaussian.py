"""Closed forms for an experiment's gain under a Gaussian belief.

The information gain is a log determinant. The posterior variance of a linear estimand does not depend on the reading.
A decision among linear payoffs gains the knowledge gradient: the expected maximum of lines in one standard normal
variable, summed over the corners of their upper envelope (Frazier, Powell and Dayanik, 2009).
"""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from stopwise.acquisition.gain import Estimate, ExpectedGain, least_gain
from stopwise.acquisition.presets import Accuracy
from stopwise.beliefs.base import BeliefState, blocks
from stopwise.beliefs.gaussian import GaussianBeliefState, principal_directions, where_exact
from stopwise.beliefs.linear import NotLinearGaussianError, linear_model
from stopwise.goals.base import TerminalValue
from stopwise.goals.decision import GAIN_TEMPERATURE, STRETCHES, DecisionValue, normal_loss
from stopwise.goals.information import InformationValue
from stopwise.goals.precision import PrecisionValue
from stopwise.goals.variance import VarianceValue
from stopwise.model.history import History

_BLOCK_NUMBERS = 2**20
_FARTHEST_CORNER = 40.0  # A corner of the envelope that is more sds away than this adds nothing.
_LOGISTIC_SD = math.pi / math.sqrt(3)  # A soft maximum acts like noise with this sd, in units of its temperature.
_TINY = 1e-150


def has_closed_form(terminal: TerminalValue, posteriors: BeliefState) -> bool:
    """Whether `GaussianGain` serves this goal and belief."""
    if not isinstance(posteriors, GaussianBeliefState):
        return False
    if (
        isinstance(terminal, DecisionValue)
        and min(len(posteriors.model.outcome_names), terminal.means.shape[1] - 1) > 1
    ):
        return False  # Several outcomes move several payoffs in more than one direction.
    return isinstance(terminal, InformationValue) or terminal.linear is not None


class GaussianGain:
    """The exact gain of designs in the episodes `rows` [R]. Wherever that is not known, it is estimated from draws."""

    def __init__(
        self, terminal: TerminalValue, posteriors: BeliefState, history: History, rows: Tensor, accuracy: Accuracy
    ) -> None:
        self._arguments = terminal, posteriors, history, rows, accuracy
        self._closed_form, self._rows, self._final = _ClosedForm(terminal, posteriors, history), rows, accuracy.final
        self._least = least_gain(terminal, rows, accuracy)
        functions = 1 if terminal.linear is None else terminal.linear.means.shape[1]
        self._width = len(posteriors.model.outcome_names) * (posteriors.model.parameters.size + functions)

    @cached_property
    def _from_draws(self) -> ExpectedGain:
        return ExpectedGain(*self._arguments)

    def __call__(self, designs: Tensor, subset: Tensor, cost: Tensor) -> Estimate:
        parts = [
            self._estimate(designs[some], subset[some], cost[some])
            for some in blocks(len(designs), designs.shape[1] * self._width, _BLOCK_NUMBERS)
        ]
        return parts[0] if len(parts) == 1 else Estimate(*map(torch.cat, zip(*parts, strict=True)))

    def _estimate(self, designs: Tensor, subset: Tensor, cost: Tensor) -> Estimate:
        rows = self._rows[subset]
        experiments = self._closed_form.experiments(designs, rows)
        found = self._closed_form.estimate(experiments, rows, cost, self._least[subset], self._final)
        if experiments.exact.all():
            return found
        drawn = self._from_draws(designs, subset, cost)
        return Estimate(*(where_exact(experiments.exact, *pair) for pair in zip(found, drawn, strict=True)))


class _Experiments(NamedTuple):
    """C experiments in each of L episodes, whose posteriors are written in terms of D standard normals."""

    loadings: Tensor  # The readings' slopes with respect to those, in sds of their noise, [L, C, n, D].
    exact: Tensor  # Whether the closed forms hold, [L, C].


class _Envelope(NamedTuple):
    """The upper envelope of the expected payoffs, as lines in the one standard normal that a reading reveals."""

    slopes: Tensor  # Each payoff's slope, if the reading had no noise, [L, C, A].
    signal: Tensor  # The reading's ratio of signal variance to noise variance, [L, C, 1].
    bends: Tensor  # The change of slope at each corner, [L, C, E].
    distances: Tensor  # The corners' distances from 0, [L, C, E].

    @property
    def shrinkage(self) -> Tensor:
        """The factor [L, C, 1] by which the reading's noise scales the slopes."""
        return (self.signal / (1 + self.signal)).sqrt().clamp(min=_TINY)

    def knowledge_gradient(self, scales: Tensor) -> Tensor:
        """The expected rise [L, C, k] of the best payoff, with the slopes multiplied by `scales` [L, C, k]."""
        return scales * (self.bends[..., None, :] * normal_loss(self.distances[..., None, :] / scales[..., None])).sum(
            -1
        )


class _ClosedForm:
    def __init__(self, terminal: TerminalValue, posteriors: BeliefState, history: History) -> None:
        assert isinstance(posteriors, GaussianBeliefState)
        self._terminal, self._posteriors, self._history = terminal, posteriors, history
        self._exact = posteriors.exact if terminal.linear is None else terminal.linear.exact

    def experiments(self, designs: Tensor, rows: Tensor) -> _Experiments:
        model, history = self._posteriors.model, self._history
        try:
            form = linear_model(model).at(designs, history.physical[rows, -1], history.stage)
            holds = form.holds.all(-1)
            slopes = form.whitened(form.slopes)
            slopes = slopes if holds.all() else where_exact(holds, slopes, slopes.new_zeros(()))
        except NotLinearGaussianError:
            holds = designs.new_zeros(designs.shape[:2], dtype=torch.bool)
            slopes = designs.new_zeros(*holds.shape, 1, model.parameters.size, dtype=torch.float64)
        loadings = self._posteriors.loadings(slopes.flatten(1, 2), rows).view(slopes.shape)
        return _Experiments(loadings, holds & self._exact[rows, None])

    def estimate(self, experiments: _Experiments, rows: Tensor, cost: Tensor, least: Tensor, final: bool) -> Estimate:
        terminal = self._terminal
        if isinstance(terminal, DecisionValue):
            expected, gain, hints = self._decision(terminal, experiments, rows, cost, least, final)
        else:
            expected = self._improvement(experiments.loadings, rows).maximum(least)
            gain, hints = expected, cost.new_zeros(*cost.shape, 0)
            if isinstance(terminal, VarianceValue | PrecisionValue):
                gain, hints = terminal.gain(rows, terminal.start(rows).double(), expected, None, cost, final)
        return Estimate(gain.float(), (gain - expected).abs().float(), hints.float())

    def _improvement(self, loadings: Tensor, rows: Tensor) -> Tensor:
        """The expected improvement [L, C] under any goal but a decision."""
        terminal = self._terminal
        if isinstance(terminal, InformationValue):
            return self._information(loadings, rows)
        assert isinstance(terminal, VarianceValue | PrecisionValue)
        functions = self._functions(rows)[1]
        signal, slopes = _revealed(loadings, functions / functions.norm(dim=-1, keepdim=True).clamp(min=_TINY))
        shares = (signal / (1 + signal))[:, :, None] @ slopes.square()
        return terminal.improvement_by_shares(terminal.start(rows).double(), shares)[..., 0]

    def _functions(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The means [L, F] and the loadings [L, F, D] of the goal's functions."""
        linear = self._terminal.linear
        assert linear is not None
        return linear.means[rows], linear.loadings[rows]

    def _information(self, loadings: Tensor, rows: Tensor) -> Tensor:
        """I(y; θ), less I(y; η | φ) if there is a nuisance η beside the parameters of interest φ."""

        def about_everything(loadings: Tensor) -> Tensor:
            signal = loadings.square().sum(-1) if loadings.shape[-2] == 1 else torch.linalg.svdvals(loadings).square()
            return signal.log1p().sum(-1) / 2

        space = self._posteriors.model.parameters
        if not space.has_nuisance:
            return about_everything(loadings)
        of_interest = self._posteriors.loadings(torch.eye(space.interest_size, space.size).to(loadings)[None], rows)
        basis, flat = torch.linalg.qr(of_interest.mT).Q, loadings.flatten(1, 2)
        return about_everything(loadings) - about_everything((flat - flat @ basis @ basis.mT).view(loadings.shape))

    def _envelope(self, loadings: Tensor, rows: Tensor) -> _Envelope:
        means, functions = self._functions(rows)
        signal, slopes = _revealed(loadings, functions)
        if slopes.shape[2] > 1:
            # There are two actions, so only the move in their difference counts, as if it were one exact reading.
            moves = slopes * (signal / (1 + signal)).sqrt()[..., None]
            direction = torch.nn.functional.normalize(moves[..., :1] - moves[..., 1:], dim=2, eps=_TINY)
            signal, slopes = torch.full_like(signal[..., :1], 1 / _TINY), (moves * direction).sum(2, keepdim=True)
        slopes = slopes[:, :, 0]
        moves_one = bool((slopes.count_nonzero(-1) <= 1).all())
        return _Envelope(slopes, signal, *(_corner_of_one_line if moves_one else _corners)(means, slopes))

    def _decision(
        self, terminal: DecisionValue, experiments: _Experiments, rows: Tensor, cost: Tensor, least: Tensor, final: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The expected improvement, the gain and the hints, which mean what they do when they come from draws."""
        envelope = self._envelope(experiments.loadings, rows)
        shrinkage = envelope.shrinkage
        expected, *stretched = envelope.knowledge_gradient(shrinkage * shrinkage.new_tensor([1, *STRETCHES])).unbind(-1)
        expected = expected.maximum(least)

        blur = _LOGISTIC_SD * GAIN_TEMPERATURE * terminal.runner_up_sds[rows, :1, None].double()
        margins, blurred = envelope.bends * envelope.distances, (shrinkage * envelope.bends).hypot(blur)
        smoothed = (blurred * normal_loss(margins / blurred) - blur * normal_loss(margins / blur)).sum(-1).clamp(min=0)

        actions = torch.cat([terminal.leader[rows, None], terminal.runners_up[rows]], 1)
        moves = shrinkage * envelope.slopes.gather(2, actions[:, None].expand(-1, cost.shape[1], -1))
        revealed = (moves[..., 1:] - moves[..., :1]).abs().float(), moves[..., :1].abs().float()
        gains = [each.float() for each in (expected, *stretched, smoothed)]
        return gains[0], *terminal.gain_and_hints(rows, gains, *revealed, cost, final)


def _revealed(loadings: Tensor, functions: Tensor) -> tuple[Tensor, Tensor]:
    """The signal [L, C, k] along each direction that the readings measure, and the functions' slopes [L, C, k, F]."""
    signal, directions = principal_directions(loadings)
    return signal, (directions.flatten(1, 2) @ functions.mT).unflatten(1, directions.shape[1:3])


def _corner_of_one_line(means: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
    """`_corners`, where an experiment moves a single payoff, which can only cross the best of the others."""
    best, second = means.topk(2).values.split(1, 1)
    margins = torch.maximum(best - means, means - second)
    bends, moved = slopes.abs().max(-1, keepdim=True)
    return bends, margins.gather(1, moved[..., 0])[..., None] / bends.clamp(min=_TINY)


def _corners(means: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
    """The changes of slope and the distances [L, C, E] of the corners of max(means [L, A] + slopes [L, C, A] × z).

    It walks outwards from z = 0 on both sides, always to the steeper line that crosses the present one first.
    """
    slopes = torch.stack([slopes, -slopes], 2)
    means = means[:, None, None].expand_as(slopes)
    line, bends, distances = means.argmax(-1, keepdim=True), [], []
    for _ in range(slopes.shape[-1] - 1):
        steeper = slopes - slopes.gather(-1, line)
        crossings = (means.gather(-1, line) - means).div_(steeper).masked_fill_(steeper <= 0, math.inf)
        distance, following = crossings.min(-1, keepdim=True)
        is_corner = distance < _FARTHEST_CORNER
        bends.append(steeper.gather(-1, following).where(is_corner, 0))
        distances.append(distance.where(is_corner, 0).abs())
        if not is_corner.any():
            break
        line = following.where(is_corner, line)
    return torch.cat(bends, -1).flatten(2), torch.cat(distances, -1).flatten(2)
