"""The final estimates of finished studies, and their bias, error and coverage at given true parameters.

An estimate is the posterior mean with the central 90% credible interval, for each parameter and each of the problem's
`quantities`.
"""

import math
from collections.abc import Iterator
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from stopwise.beliefs.base import BeliefState, blocks
from stopwise.beliefs.gaussian import is_gaussian
from stopwise.beliefs.summary import unwrapped
from stopwise.model.derived import Derived
from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.model.priors.parameters import Parameter
from stopwise.model.problem import Values
from stopwise.model.symmetries import period_of
from stopwise.process.lattice import mixed, row_keys
from stopwise.process.state import DecisionProblem

_REPLAYED_NUMBERS = 2**22
_TAILS = 0.05, 0.95
_NORMAL_REACH = NormalDist().inv_cdf(_TAILS[1])  # in sds
_QUANTITY_DRAWS = 1024  # evenly spread draws, from which a quantity's posterior is read
_ROUNDING = 1e-6  # A discrete value within this share of an interval's end is that end.
_LEAST_TAIL = 1e-12  # Cumulative probabilities are kept this far from 0 and 1, so that their probits are finite.


class Estimate(NamedTuple):
    """The posterior mean and the interval's ends for the E entries of one name, in B studies. Each is [B, E]."""

    mean: Tensor
    low: Tensor
    high: Tensor


class Accuracy(NamedTuple):
    """How B estimates compare with P truths each. The values are [B, P].

    Attributes:
        errors: the estimate less the truth, by name, with an index for each entry of a vector.
        covered: by name, the share of its entries whose interval holds the truth.
    """

    errors: dict[str, Tensor]
    covered: dict[str, Tensor]


def final_posteriors(
    decision_problem: DecisionProblem, history: History, size: Tensor, seed: int
) -> Iterator[tuple[Tensor, BeliefState]]:
    """Replay studies to their `size` [B] on a finer belief than the policy's. Yields rows, and their last posteriors.

    Studies share one posterior for as long as they have been alike.
    """
    model, belief = decision_problem.model, decision_problem.belief.refined(decision_problem.model)
    parts = history.designs, history.physical[:, :-1], history.observations.nan_to_num(0)
    experiments = torch.cat(parts, 2).double().numpy().view(np.int64)
    keys = row_keys(experiments.reshape(-1, experiments.shape[2])).reshape(experiments.shape[:2])
    order = torch.from_numpy(np.lexsort(keys.T[::-1])) if history.stage else torch.arange(len(history))
    for block in blocks(len(order), belief.width(model), _REPLAYED_NUMBERS):
        rows, posteriors = order[block], belief.start(model, 1, seed)
        places = torch.zeros_like(rows)  # each row's among the posteriors
        for stage in range(history.stage + 1):
            if (ended := size[rows] == stage).any():
                yield rows[ended], posteriors.take(places[ended])
            if ended.all():
                break
            rows, places = rows[~ended], places[~ended]
            _, firsts, kinds = np.unique(mixed(places.numpy()) + keys[rows.numpy(), stage], True, True)
            posteriors, places = posteriors.take(places[firsts]), torch.from_numpy(kinds)
            posteriors.update(history.until(stage + 1).rows(rows[firsts]))


class Estimator:
    """Reads a model's estimates from posteriors, and compares them with truths."""

    def __init__(self, model: Model) -> None:
        self._model, self._quantities = model, Derived(model, "quantities")
        self._parameters = sorted(model.parameters.parameters, key=lambda each: model.parameters.names.index(each.name))
        self._periods = {each.name: period_of(model, each) for each in self._parameters}
        self._stepped = {each.name for each in self._parameters if each.discrete} | set(self._quantities.shapes)
        # Names and the rows of a table have no distance between them, and so no bias.
        self._unordered = {name for name, choice in model.priors.choices.items() if choice.options.is_listed}

    def estimates(self, posteriors: BeliefState) -> dict[str, Estimate]:
        found = {parameter.name: self._of_parameter(posteriors, parameter) for parameter in self._parameters}
        if self._quantities.shapes:
            for name, values in self._quantities(self._quantities.theta(posteriors.draw(_QUANTITY_DRAWS))).items():
                values = values.double().reshape(*values.shape[:2], -1)
                found[name] = _summarised(values, torch.full_like(values, 1 / _QUANTITY_DRAWS), is_smooth=False)
        return found

    def _of_parameter(self, posteriors: BeliefState, parameter: Parameter) -> Estimate:
        coordinates, weights = posteriors.marginal(parameter)
        weights = (weights.double() / weights.double().sum(1, keepdim=True))[..., None]
        values = parameter.value(coordinates.double())
        values = values.reshape(*values.shape[:2], -1).expand(len(weights), -1, -1)
        if is_gaussian(posteriors):  # Its few points have the right moments, but not the right quantiles.
            mean = (weights * values).sum(1)
            reach = _NORMAL_REACH * (weights * (values - mean[:, None]).square()).sum(1).sqrt()
            return Estimate(mean, mean - reach, mean + reach)
        if (period := self._periods[parameter.name]) is not None:
            radius = period.flatten() / (2 * math.pi)
            sine, cosine = ((weights * part(values / radius)).sum(1, keepdim=True) for part in (torch.sin, torch.cos))
            values = unwrapped(values, radius * sine.atan2(cosine), period.flatten())
        return _summarised(values, weights, is_smooth=not parameter.discrete)

    def accuracy(self, estimates: dict[str, Estimate], theta: Values) -> Accuracy:
        """Compare the estimates with true parameters [B or 1, P, ...]."""
        quantities = self._quantities({name: each.to(self._quantities.dtype) for name, each in theta.items()})
        truths, found = {**theta, **quantities}, Accuracy({}, {})
        for name, estimate in estimates.items():
            truth = truths[name].double().reshape(*truths[name].shape[:2], -1)
            mean, low, high = (each[:, None] for each in estimate)
            if (period := self._periods.get(name)) is not None:
                truth = unwrapped(truth, mean, period.flatten())
            slack = _ROUNDING * truth.abs() if name in self._stepped else 0.0
            found.covered[name] = ((low - slack <= truth) & (truth <= high + slack)).double().mean(2)
            if name not in self._unordered:
                for index, error in enumerate((mean - truth).unbind(2)):
                    found.errors[f"{name}[{index}]" if truths[name].dim() > 2 else name] = error
        return found


def _summarised(values: Tensor, weights: Tensor, is_smooth: bool) -> Estimate:
    """The estimate from weighted points [B, m, E].

    In a smooth posterior each point stands for the cell around it. The distribution function is interpolated across
    that cell on the probit scale, on which it is nearly straight, so that a coarse grid gives accurate quantiles too.
    """
    mean, (values, order) = (weights * values).sum(1), values.sort(1)
    cumulative = weights.expand_as(values).gather(1, order).cumsum(1)
    ends = []
    for level in _TAILS:
        cell = (cumulative < level).sum(1, keepdim=True).clamp(max=values.shape[1] - 1)
        end = values.gather(1, cell)
        if is_smooth:
            before, after = (cell - 1).clamp(min=0), (cell + 1).clamp(max=values.shape[1] - 1)
            left, right = (end + values.gather(1, before)) / 2, (end + values.gather(1, after)) / 2
            levels = cumulative.gather(1, before) * (cell > 0), cumulative.gather(1, cell), torch.full_like(end, level)
            first, last, wanted = (torch.special.ndtri(each.clamp(_LEAST_TAIL, 1 - _LEAST_TAIL)) for each in levels)
            end = left + (right - left) * ((wanted - first) / (last - first)).nan_to_num(0.5).clamp(0, 1)
        ends.append(end[:, 0])
    return Estimate(mean, *ends)
