"""The goal of a set precision: go on until each named sd is under its target, at the least expected cost."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError, require_number
from stopwise._utils.randomness import even_points
from stopwise._utils.statistics import entry
from stopwise.beliefs.base import BeliefState
from stopwise.goals.base import FREE, GO_ON, STOP, Goal, Objective, Preposterior, TerminalValue, Valuation
from stopwise.goals.estimands import Estimands, Moments, named_quantities, positive_by_name
from stopwise.model.costs import Cost, exact_price
from stopwise.model.model import Model
from stopwise.model.problem import Values

_EXAMPLE = "goal.targets={rate:0.05} or stopwise.Precision({'rate': 0.05})"
_PRICED_DESIGNS = 256
# In the objective's unit, which is the cost of a whole horizon of typical experiments:
_IMPLIED_WORTH = 2.0  # of a target that must be met
_MOST_WORTH = 1e3  # beside more, single precision would lose the costs
_CHEAPEST = 0.01  # share of a typical cost that a free experiment counts for, so that the best of several is chosen
_LEAST_DISTANCE = 0.02  # in log variance
_LEAST_SHARE = 1e-5  # of a variance that one reading is believed to leave
_LEEWAY = 2.0  # times the experiments that the present pace would need, which must still pay for no doubt to remain
_USUALLY = 0.9  # the share of campaigns that should meet the target


class Precision(Goal):
    """Go on until every sd is under its target: at the least expected cost, or in the fewest free experiments.

    Args:
        targets: the largest sd allowed, by the name of a parameter or a quantity.
        worth: of meeting them all, in the unit of the costs. With one, a campaign gives up when that no longer pays.
    """

    name = "precision"

    def __init__(self, targets: Mapping[str, float] | None = None, worth: float | None = None) -> None:
        self.targets = positive_by_name("goal.targets", targets, _EXAMPLE)
        self.worth = worth if worth is None else require_number("goal.worth", worth, 0)
        if worth == 0:
            raise StopwiseError("goal.worth=0 would give up at once: give a number above 0, or none.")

    def objective(self, model: Model, cost: Cost, horizon: int) -> Objective:
        return PrecisionObjective(model, self, _typical_cost(model, cost, horizon), horizon)

    def behaviour(self, model: Model, theta: Values) -> dict[str, Tensor]:
        return named_quantities(model, theta, self.targets)


def _typical_cost(model: Model, cost: Cost, horizon: int) -> float:
    """The lower quartile of what experiments cost that are not free, since some costs only forbid a design."""
    designs = model.designs.from_unit(2 * even_points(_PRICED_DESIGNS, 1 + model.designs.size)[:, 1:] - 1, model.dtype)
    start = model.start(1).physical[0]
    prices = -torch.cat([exact_price(cost, model, designs, start, stage) for stage in range(horizon)])
    return float(prices[prices > 0].quantile(0.25, interpolation="lower")) if (prices > 0).any() else 0.0


class PrecisionObjective(Objective):
    """Meeting the target earns `prize`. Where the user gives no worth, that only steers training."""

    gain_is_floor, may_force = False, True

    def __init__(self, model: Model, goal: Precision, typical_cost: float, horizon: int) -> None:
        self.estimands, self.worth, self.horizon = Estimands(model, goal.targets, "goal.targets"), goal.worth, horizon
        self.targets = [goal.targets[name] for name in self.estimands.names]
        self.allowed = self.estimands.prior_variances.new_tensor(self.targets).square() / self.estimands.prior_variances
        self.unit = horizon * (typical_cost or 1.0)
        self.is_priced, self.decider = bool(goal.worth and typical_cost), self.estimands.decider
        self.prize = min(goal.worth / self.unit, _MOST_WORTH) if goal.worth and typical_cost else _IMPLIED_WORTH
        self.has_heavy_tails = self.estimands.has_heavy_tails
        self.pace, self.needs_rollouts = 1 / horizon, self.is_priced
        self.toll = 0.0 if typical_cost else 1 / horizon  # on each experiment, so that the fewest are run

    def terminal_value(self, posteriors: BeliefState, stage: int) -> TerminalValue:
        return PrecisionValue(self, self.estimands.moments(posteriors), stage)

    def earned(self, value: Tensor) -> Tensor:
        return (self.worth or 0.0) * self.quality(value)

    def quality(self, value: Tensor) -> Tensor:
        return (value > 0).double()

    def findings(self, theta: Values, traits: dict[str, Tensor]) -> dict[str, Any]:
        found = self.estimands.findings(theta, traits)
        found |= entry("target_met_share", (traits["variances"] <= self.allowed).all(1))
        return found | {"targets": dict(zip(self.estimands.labels, self.targets, strict=True))}

    def warnings(self, result: dict[str, Any]) -> list[str]:
        if result["target_met_share"] >= _USUALLY:
            return []
        remedy = "Raise horizon, or loosen the target"
        missed = result["evaluation_episodes"] * (1 - result["target_met_share"])
        if self.is_priced and result["stop_counts"][-1] < missed / 2:
            remedy = "Most of the others give up: raise goal.worth or horizon, or loosen the target"
        return [f"The target is met in only {result['target_met_share']:.0%} of campaigns. {remedy}."]


class PrecisionValue(TerminalValue):
    def __init__(self, objective: PrecisionObjective, moments: Moments, stage: int) -> None:
        self.objective, self.moments, self.stage = objective, moments, stage
        self.tabulator = objective.estimands.tabulate
        self.excess = (moments.variances / objective.allowed.to(moments.means)).log()
        self.met = (self.excess <= 0).all(1)
        super().__init__(objective.prize * self.met.to(self.excess) - objective.toll * stage)
        self.value_scale = max(1.0, objective.prize) * (~self.met).to(self.excess)
        self.forced = torch.where(self.met, STOP, FREE if objective.is_priced else GO_ON).to(self.excess)
        self.features = torch.cat([self.excess, self.excess.clamp(min=0).sum(1, keepdim=True).sqrt()], 1)

    def valuation(self, rows: Tensor, values: Tensor, weights: Tensor, own_means: bool) -> Valuation:
        columns, variances = self.objective.estimands.in_posterior_sds(values, weights)
        excess = (variances / self.objective.allowed.to(values)).log() if own_means else self.excess[rows].to(values)
        return PrecisionValuation(self.objective, columns, excess, self.stage)

    def clearly_pays(self, hints: Tensor, cost: Tensor) -> Tensor:
        experiments = _LEEWAY * hints[:, 1].exp().ceil()
        return (experiments <= self.objective.horizon - self.stage) & (self.objective.prize + experiments * cost > 0)

    def controls(self, before: TerminalValue) -> Tensor:
        """The changes in each mean, and in each mean squared distance from the earlier mean, in the earlier sds."""
        assert isinstance(before, PrecisionValue)
        members = self.objective.estimands.members.to(self.excess)
        moves = (self.moments.means - before.moments.means) / (before.moments.variances @ members.T).sqrt()
        squares = self.moments.variances / before.moments.variances + moves.square() @ members - 1
        return torch.cat([moves, squares], 1)

    def traits(self, own: TerminalValue) -> dict[str, Tensor]:
        return self.objective.estimands.traits(self.moments)

    def advice(self) -> dict[str, Any]:
        estimands = self.objective.estimands
        rows = zip(
            estimands.labels, estimands.sd(self.moments.variances)[0].tolist(), self.objective.targets, strict=True
        )
        return {"targets": {label: {"sd": sd, "target": target} for label, sd, target in rows}}

    def reason(self) -> str:
        return "the target is met" if self.met else "meeting the target is expected to cost more than it is worth"


class PrecisionValuation(Valuation):
    """A posterior is worth the less, the further its log variances are above their targets."""

    needs_levels = True

    def __init__(self, objective: PrecisionObjective, columns: Tensor, excess: Tensor, stage: int) -> None:
        self._objective, self._stage, self._members = objective, stage, objective.estimands.members.to(columns)
        self.functions = torch.cat([columns, self._members.T @ columns.square()], 1)
        # A simulation runs on past the target, and then aims a little further.
        self._excess = excess + (_LEAST_DISTANCE - excess.amax(1, keepdim=True)).clamp(min=0)

    def rise(self, moves: Tensor, lanes: Tensor) -> Tensor:
        means, squares = moves.split(list(self._members.shape), -1)
        shares = (1 + squares - means.square() @ self._members).clamp(min=_LEAST_SHARE)
        excess = self._excess[lanes, None, None]
        return (excess.clamp(min=0) - (excess + shares.log()).clamp(min=0)).sum(-1)

    def gain(
        self, rise: Tensor, after: Preposterior, cost: Tensor, lanes: Tensor, final: bool
    ) -> tuple[Tensor, Tensor]:
        """One experiment seldom meets the target, so this is a hopeful guess at going on at its pace until then."""
        objective, distance = self._objective, self._excess[lanes].clamp(min=0).sum(1, keepdim=True)
        experiments = distance.expm1() / rise.expm1()  # if each adds as much precision as this one
        each = (objective.toll - cost).clamp(min=_CHEAPEST / objective.horizon)
        outlay = (each * experiments).log1p()  # a great distance is covered faster than that
        chance = (max(1, objective.horizon - self._stage) * rise / distance).clamp(max=1).square()
        hints = torch.stack([(rise / distance).sqrt(), experiments.log(), outlay, chance], -1)
        return objective.prize * chance - outlay - cost, hints
