"""The goal of a set precision: continue until each named posterior sd is under its target, at the least cost."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError, require_number
from stopwise._utils.randomness import even_points
from stopwise._utils.statistics import entry
from stopwise.beliefs.base import BeliefState
from stopwise.beliefs.gaussian import LinearFunctions
from stopwise.goals.base import CONTINUE, FREE, STOP, Goal, Preposterior, TerminalValue
from stopwise.goals.estimands import Estimands, Moments, named_quantities, positive_by_name
from stopwise.model.costs import Cost, exact_price
from stopwise.model.model import Model
from stopwise.model.problem import Values
from stopwise.model.rewards import has_rewards, typical_reward

_EXAMPLE = "goal.targets={rate:0.05} or stopwise.Precision({'rate': 0.05})"
_PRICED_DESIGNS = 256  # The typical cost is taken from this many designs at each stage.
_IMPLIED_WORTH = 2.0  # The reward for meeting the target, in the goal's unit, where the user gives no worth.
_MOST_WORTH = 1e3  # Beside a larger reward, single precision would lose the costs.
_CHEAPEST = 0.01  # A free experiment counts for this share of a typical cost, so that the best of several is chosen.
_LEAST_DISTANCE = 0.02  # A search always aims to lower a log variance by at least this much.
_LEAST_SHARE = 1e-5  # One reading is taken to leave at least this share of a variance.
_SAFETY_FACTOR = 2.0  # Continuing clearly pays if it would with this many times the predicted experiments.
_LEAST_MET_SHARE = 0.9  # An evaluation warns if fewer campaigns than this meet the target.


class Precision(Goal):
    """The goal of a set precision: continue until every posterior sd is under its target.

    The policy minimises the expected cost, or the number of experiments if they are free. A problem's rewards count
    against the costs, and once the target is met its campaign goes on for as long as that pays.

    Args:
        targets: the largest sd allowed, by the name of a parameter or of one of the problem's `quantities`.
        worth: what meeting all the targets is worth, in the unit of the costs. If it is given, a campaign gives up
            when meeting them no longer pays.

    Returns:
        A goal for `stopwise.train`, which can be used for several problems.

    Example:
        >>> import stopwise
        >>> from stopwise.problems.linear_gaussian import LinearGaussian
        >>> goal = stopwise.Precision({"theta": 0.3})
        >>> policy = stopwise.train(LinearGaussian(), goal=goal, cost=-1, horizon=4, method="greedy", progress=False)
        >>> bool(policy.decide([[3.0]], [[1.2]]).stop)  # The sd is 0.33.
        False
        >>> bool(policy.decide([[3.0], [3.0]], [[1.2], [0.7]]).stop)  # The sd is 0.23.
        True
    """

    name = "precision"
    gain_is_floor, may_force = False, True

    def __init__(self, targets: Mapping[str, float] | None = None, worth: float | None = None) -> None:
        self.targets = positive_by_name("goal.targets", targets, _EXAMPLE)
        self.worth = worth if worth is None else require_number("goal.worth", worth, 0)
        if worth == 0:
            raise StopwiseError("goal.worth=0 would give up at once: give a number above 0, or none.")

    def set_up(self, model: Model, cost: Cost, horizon: int) -> None:
        """The unit is the cost of a whole horizon of typical experiments."""
        typical_cost = max(_typical_cost(model, cost, horizon), typical_reward(model, horizon))
        self.estimands = estimands = Estimands(model, self.targets, "goal.targets")
        self.target_sds = [self.targets[name] for name in estimands.names]
        # The target variances, as shares of the prior's.
        self.allowed = estimands.prior_variances.new_tensor(self.target_sds).square() / estimands.prior_variances
        self.unit = horizon * (typical_cost or 1.0)
        # What meeting the target earns. Where the user gives no worth, this only steers training.
        self.target_reward = min(self.worth / self.unit, _MOST_WORTH) if self.worth and typical_cost else _IMPLIED_WORTH
        # Free experiments get a penalty, so that the fewest are run.
        self.step_penalty = 0.0 if typical_cost else 1 / horizon
        self.is_priced = self.needs_rollouts = bool(self.worth and typical_cost)
        self.typical_gain_share = 1 / horizon
        self.has_heavy_tails, self.boundary_label = estimands.has_heavy_tails, estimands.boundary_label

    def terminal_value(self, posteriors: BeliefState, stage: int) -> TerminalValue:
        return PrecisionValue(self, *self.estimands.moments(posteriors), stage)

    def behaviour(self, model: Model, theta: Values) -> dict[str, Tensor]:
        return named_quantities(model, theta, self.targets)

    def earned(self, value: Tensor) -> Tensor:
        return (self.worth or 0.0) * self.quality(value)

    def quality(self, value: Tensor) -> Tensor:
        return (value > 0).double()

    def findings(self, theta: Values, statistics: dict[str, Tensor]) -> dict[str, Any]:
        found = self.estimands.findings(theta, statistics)
        found |= entry("target_met_share", (statistics["variances"] <= self.allowed).all(1))
        return found | {"targets": dict(zip(self.estimands.labels, self.target_sds, strict=True))}

    def warnings(self, result: dict[str, Any]) -> list[str]:
        if result["target_met_share"] >= _LEAST_MET_SHARE:
            return []
        remedy = "Raise horizon, or loosen the target"
        missed = result["evaluation_episodes"] * (1 - result["target_met_share"])
        if self.is_priced and result["stop_counts"][-1] < missed / 2:
            remedy = "Most of the others give up: raise goal.worth or horizon, or loosen the target"
        return [f"The target is met in only {result['target_met_share']:.0%} of campaigns. {remedy}."]


class PrecisionValue(TerminalValue):
    """`excess` [B, E] is the log of each variance over its target, and `met` [B] is whether none is above 0."""

    needs_levels = True

    def __init__(self, objective: Precision, moments: Moments, linear: LinearFunctions | None, stage: int) -> None:
        self.objective, self.moments, self.stage = objective, moments, stage
        self.tabulator, self.linear = objective.estimands.tabulate, linear
        self.excess = (moments.variances / objective.allowed.to(moments.means)).log()
        self.met = (self.excess <= 0).all(1)
        super().__init__(objective.target_reward * self.met.to(self.excess) - objective.step_penalty * stage)
        self.may_earn = has_rewards(objective.model)  # If so, experiments may pay after the target is met.
        when_met, when_not = FREE if self.may_earn else STOP, FREE if objective.is_priced else CONTINUE
        self.value_scale = torch.where(self.met, float(self.may_earn), max(1.0, objective.target_reward)).to(
            self.excess
        )
        self.forced = torch.where(self.met, when_met, when_not).to(self.excess)
        self.features = torch.cat([self.excess, self.excess.clamp(min=0).sum(1, keepdim=True).sqrt()], 1)

    def start(self, rows: Tensor) -> Tensor:
        return _with_distance_left(self.excess[rows])

    def at_points(self, rows: Tensor, values: Tensor, weights: Tensor, own_means: bool) -> tuple[Tensor, Tensor]:
        """The functions are the estimands' columns in posterior sds and their squares, and the start is the excess."""
        estimands = self.objective.estimands
        columns, variances = estimands.in_posterior_sds(values, weights)
        excess = (variances / self.objective.allowed.to(values)).log() if own_means else self.excess[rows].to(values)
        return torch.cat([columns, estimands.members.to(columns).T @ columns.square()], 1), _with_distance_left(excess)

    def improvement(self, start: Tensor, moves: Tensor) -> Tensor:
        """One reading seldom changes the value itself, so this is the fall in the total positive excess."""
        members = self.objective.estimands.members.to(start)
        means, squares = moves.split(list(members.shape), -1)
        return _fall_in_excess(start, 1 + squares - means.square() @ members)

    def improvement_by_shares(self, start: Tensor, removed: Tensor) -> Tensor:
        """Return the improvement [L, C, K] if these shares [L, C, K, E] of the variances are removed."""
        return _fall_in_excess(start, 1 - removed)

    def gain(
        self, rows: Tensor, start: Tensor, expected: Tensor, after: Preposterior | None, cost: Tensor, final: bool
    ) -> tuple[Tensor, Tensor]:
        """The gain is an optimistic guess at the value of repeating the experiment until the target is met."""
        gain, hints = self._of_repeating(_distance(start), expected, cost)
        return gain.masked_fill(self.met[rows, None] & self.may_earn, 0), hints

    def pooled(
        self, rows: Tensor, gain: Tensor, hints: Tensor, cost: Tensor, mean: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """The guess is made once, from the mean distance and improvement in the fantasies that miss the target.

        A mean of guesses would favour the design that finishes the luckiest fantasies, and so repeat a pending one.
        """
        misses, distance = ~self.met[rows, None], _distance(self.start(rows)).to(gain)
        share, improvement = mean(misses.to(gain)), hints[..., 0].square() * distance
        distance, improvement = (mean(each * misses) / share for each in (distance, improvement))
        own_gain, own_hints = self._of_repeating(distance, improvement, cost)
        return (share * own_gain).where(share > 0, mean(gain)), own_hints.where(share[..., None] > 0, mean(hints))

    def _of_repeating(self, distance: Tensor, expected: Tensor, cost: Tensor) -> tuple[Tensor, Tensor]:
        objective = self.objective
        # This many experiments are needed if each adds as much precision as this one.
        experiments = distance.expm1() / expected.expm1()
        each = (objective.step_penalty - cost).clamp(min=_CHEAPEST / objective.horizon)
        # The logarithm allows for better designs later on, which cover a great distance in fewer experiments.
        total_cost = (each * experiments).log1p()
        chance = (max(1, objective.horizon - self.stage) * expected / distance).clamp(max=1).square()
        hints = torch.stack([(expected / distance).sqrt(), experiments.log(), total_cost, chance], -1)
        gain = objective.target_reward * chance - total_cost - cost.clamp(max=0)
        if self.may_earn:  # An experiment that pays for itself is worth at least that.
            gain = gain.where(cost <= 0, gain.clamp(min=0))
        return gain, hints

    def clearly_pays(self, hints: Tensor, cost: Tensor) -> Tensor:
        experiments = _SAFETY_FACTOR * hints[:, 1].exp().ceil()
        is_in_time = experiments <= self.objective.horizon - self.stage
        return (cost > 0) | (is_in_time & ~self.met & (self.objective.target_reward + experiments * cost > 0))

    def controls(self, before: TerminalValue) -> Tensor:
        """The changes in each mean, and in each mean squared distance from the earlier mean, in the earlier sds."""
        assert isinstance(before, PrecisionValue)
        members = self.objective.estimands.members.to(self.excess)
        moves = (self.moments.means - before.moments.means) / (before.moments.variances @ members.T).sqrt()
        squares = self.moments.variances / before.moments.variances + moves.square() @ members - 1
        return torch.cat([moves, squares], 1)

    def statistics(self, own: TerminalValue) -> dict[str, Tensor]:
        return self.objective.estimands.statistics(self.moments)

    def advice(self) -> dict[str, Any]:
        estimands = self.objective.estimands
        sds = estimands.sd(self.moments.variances)[0].tolist()
        rows = zip(estimands.labels, sds, self.objective.target_sds, strict=True)
        return {"targets": {label: {"sd": sd, "target": target} for label, sd, target in rows}}

    def reason(self) -> str:
        return "the target is met" if self.met else "meeting the target is expected to cost more than it is worth"


def _distance(excess: Tensor) -> Tensor:
    """The total positive excess, [L, 1]."""
    return excess.clamp(min=0).sum(1, keepdim=True)


def _with_distance_left(excess: Tensor) -> Tensor:
    """A simulated episode may continue after the target is met. It then aims a little further."""
    return excess + (_LEAST_DISTANCE - excess.amax(1, keepdim=True)).clamp(min=0)


def _fall_in_excess(start: Tensor, left: Tensor) -> Tensor:
    """Return the fall [L, C, K] in the positive excess [L, E] if shares [L, C, K, E] of the variances are left."""
    excess = start[:, None, None]
    return (excess.clamp(min=0) - (excess + left.clamp(min=_LEAST_SHARE).log()).clamp(min=0)).sum(-1)


def _typical_cost(model: Model, cost: Cost, horizon: int) -> float:
    """Return the lower quartile of the costs that are not 0. A mean would be swayed by costs that only forbid."""
    designs = model.designs.from_unit(2 * even_points(_PRICED_DESIGNS, 1 + model.designs.size)[:, 1:] - 1, model.dtype)
    start = model.start(1).physical[0]
    prices = -torch.cat([exact_price(cost, model, designs, start, stage) for stage in range(horizon)])
    return float(prices[prices > 0].quantile(0.25, interpolation="lower")) if (prices > 0).any() else 0.0
