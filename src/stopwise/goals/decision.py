"""The goal of a decision: stopping earns the expected payoff of the action that is best by then.

One experiment's gain is its expected value of sample information (Raiffa and Schlaifer, 1961), which is also called the
knowledge gradient. The value scale is the expected value of perfect information.
"""

from typing import Any

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError
from stopwise._utils.statistics import entries, entry
from stopwise.beliefs.base import BeliefState, Table
from stopwise.goals.base import SMALL_GAIN, Goal, Preposterior, TerminalValue, warn_of_heavy_tails
from stopwise.model.costs import Cost
from stopwise.model.declarations import defines, locate
from stopwise.model.derived import Derived, prior_draws
from stopwise.model.model import Model
from stopwise.model.problem import Values

# An action's shortfall is how much less it pays than the leader, which is the action with the best expected payoff.
# The runners-up are the actions whose expected shortfalls are the fewest sds from 0.

_TIE = 1e-6  # Payoffs this close are equally good.
_MOST_RUNNERS_UP = 4  # The networks get features of this many.
_MOST_SDS = 10  # A larger shortfall looks the same to the networks.
_LEAST_VALUE_SCALE = 1e-3
_LEAST_SD = 1e-6
_CONTROL_TEMPERATURES = 0.15, 0.4  # Of the softmax in the control variates, in sds of the first runner-up's shortfall.
_GAIN_TEMPERATURE = 0.3  # Of the soft maximum in the smoothed gain, in the same sds.
_STRETCHES = 2.0, 5.0  # Hints give the gain with the moves multiplied by these, as if the experiment were repeated.
_TIE_BREAK = 1e-3  # This share of the smoothed gain ranks the designs where none can change the decision.


class Decision(Goal):
    name = "decision"
    typical_gain_share = 0.1
    has_plateaus = needs_policy_belief = True

    def set_up(self, model: Model, cost: Cost, horizon: int) -> None:
        """The origin is what deciding at once earns, and the unit is what perfect information would add to that."""
        if not defines(model.problem, "payoffs"):
            raise StopwiseError(
                f"goal=decision needs the final actions, but {locate(model.problem)} has no `payoffs`. Add a method "
                "such as: def payoffs(self, theta): return {'launch': 1000 * theta['effect'], 'abandon': 0.0}"
            )
        self._hook = Derived(model, "payoffs")
        self.actions = list(self._hook.shapes)
        if len(self.actions) < 2:
            raise StopwiseError(
                f"{self._hook.place} gives only {self.actions}, so there is nothing to decide. It needs two or more "
                "actions: add what doing nothing earns."
            )
        if len(self.actions) == 2:
            self.boundary_label = f"expected payoff of {self.actions[0]} over {self.actions[1]}"
        elif model.parameters.size == 1 and not model.parameters.parameters[0].shape:
            self.boundary_label = f"estimate of {model.parameters.names[0]}"
        payoffs = self._payoffs(self._hook.theta(prior_draws(model)))[0]
        origin, leader = payoffs.mean(1).max(0)
        self._regrets = payoffs.amax(0) - payoffs[leader]
        self.origin, self.unit = float(origin), float(self._regrets.mean())
        if self.unit == 0:
            raise StopwiseError(
                f"{self._hook.place}: no action beats {self.actions[leader]!r} anywhere in the prior, so no "
                "experiment can change the decision. Check the payoffs' signs, or widen the prior."
            )

    def _payoffs(self, theta: Values) -> Tensor:
        """Return each action's payoff in the user's unit, [B, A, M]."""
        return torch.stack(list(self._hook(theta).values()), 1)

    def tabulate(self, coordinates: Tensor) -> Tensor:
        """Return each action's payoff in the goal's unit, [B, A, M]."""
        return ((self._payoffs(self._hook.theta(coordinates)) - self.origin) / self.unit).to(coordinates)

    def _tabulate_all(self, coordinates: Tensor) -> Tensor:
        """Return each action's payoff, the best payoff, and whether each action is the best, [B, 2A + 1, M]."""
        payoffs = self.tabulate(coordinates)
        best = payoffs.amax(1, keepdim=True)
        return torch.cat([payoffs, best, (payoffs >= best - _TIE).to(payoffs)], 1)

    def terminal_value(self, posteriors: BeliefState, stage: int) -> TerminalValue:
        parts = [self._summarise(table) for table in posteriors.tables(self._tabulate_all, stepped=True)]
        return DecisionValue(self, posteriors.mean, *map(torch.cat, zip(*parts, strict=True)))

    def _summarise(self, table: Table) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the last four arguments of `DecisionValue`."""
        count = len(self.actions)
        means, best, chances = (table.values @ table.weights[..., None])[..., 0].split([count, 1, count], 1)
        deviations = table.values[:, :count] - means[..., None]
        of_leader = deviations.take_along_dim(means.argmax(1)[:, None, None], 1)
        variances = deviations.sub_(of_leader).square_() @ table.weights[..., None]
        return means, best[:, 0], chances, variances[..., 0].sqrt().clamp(min=_LEAST_SD)

    def check(self) -> None:
        self._hook.check()
        warn_of_heavy_tails(self._regrets[self._regrets > 0], "The worth of knowing the best action")

    def behaviour(self, model: Model, theta: Values) -> dict[str, Tensor]:
        return Derived(model, "payoffs")(theta)

    def earned_at(self, theta: Values, statistics: dict[str, Tensor]) -> Tensor:
        return self._payoffs(theta)[..., 0].gather(1, statistics["action"])

    def findings(self, theta: Values, statistics: dict[str, Tensor]) -> dict[str, Any]:
        action, payoffs = statistics["action"], self._payoffs(theta)[..., 0]
        wrong = payoffs.gather(1, action[:, None])[:, 0] < payoffs.amax(1) - _TIE * self.unit
        taken = {name: action == index for index, name in enumerate(self.actions)}
        mistaken = {name: each & wrong for name, each in taken.items()}
        return entries("action_shares", taken) | entries("wrong_action_shares", mistaken) | entry("wrong_share", wrong)


class DecisionValue(TerminalValue):
    """The expected payoff of the leading action.

    Args:
        centre: the posterior mean of the coordinates, [B, D].
        means: each action's expected payoff, [B, A].
        best: the expected payoff with perfect information, [B].
        chances: each action's probability of being the best, [B, A].
        sd: the sd of each action's shortfall, [B, A].

    Attributes:
        leader: the action to take, [B].
        runners_up, runner_up_sds: the closest other actions, closest first, and the sds of their shortfalls, [B, r].
    """

    def __init__(
        self, objective: Decision, centre: Tensor, means: Tensor, best: Tensor, chances: Tensor, sd: Tensor
    ) -> None:
        value, self.leader = means.max(1)
        super().__init__(value)
        self.objective, self.centre, self.means, self.tabulator = objective, centre, means, objective.tabulate
        self.value_scale = self.scale = (best - value).clamp(min=0) + _LEAST_VALUE_SCALE
        leading = torch.zeros_like(means).scatter(1, self.leader[:, None], 1)
        self.chance_wrong = (1 - (leading * chances).sum(1)).clamp(0, 1)

        shortfalls = (value[:, None] - means) / sd
        ranked = shortfalls.masked_fill(leading > 0, torch.inf).argsort(dim=1, stable=True)
        self.runners_up = ranked[:, :-1][:, :_MOST_RUNNERS_UP]
        self.runner_up_sds = sd.gather(1, self.runners_up)
        overall = torch.stack([self.value_scale.log(), self.chance_wrong.sqrt(), value.asinh()], 1)
        distances = shortfalls.gather(1, self.runners_up).clamp(max=_MOST_SDS).asinh()
        self.features = torch.cat([overall, distances, (self.runner_up_sds + _LEAST_VALUE_SCALE).log()], 1)

        # The final value moves with each action's mean by the chance that the action is chosen in the end.
        # Each control variate makes another guess at those chances, and the last one follows the best payoff.
        smoothed = [(means / (share * self.runner_up_sds[:, :1])).softmax(1) for share in _CONTROL_TEMPERATURES]
        by_action = torch.stack([leading, chances / chances.sum(1, keepdim=True), *smoothed], 1)
        self.martingales = torch.cat([means, best[:, None]], 1)
        self.control_coefficients = torch.nn.functional.pad(by_action, (0, 1, 0, 1))
        self.control_coefficients[:, -1, -1] = 1

    def at_points(self, rows: Tensor, values: Tensor, weights: Tensor, own_means: bool) -> tuple[Tensor, Tensor]:
        """The functions are the payoffs, and the start is each expected payoff less the leader's."""
        means = (values @ weights[..., None])[..., 0] if own_means else self.means[rows].to(values)
        return values, means - means.amax(1, keepdim=True)

    def improvement(self, start: Tensor, moves: Tensor) -> Tensor:
        """The leader's own move has mean zero, so subtracting it removes only noise."""
        return (start[:, None, None] + (moves - _of_leader(start, moves))).amax(-1)

    def gain(
        self, rows: Tensor, start: Tensor, expected: Tensor, after: Preposterior, cost: Tensor, final: bool
    ) -> tuple[Tensor, Tensor]:
        """One reading often cannot change the decision, so the hints also say how close it would come."""

        def mean(values: Tensor) -> Tensor:
            return (after.chances[..., None] * values).sum(2)

        leader = _of_leader(start, after.moves)
        moves, margins = after.moves - leader, start[:, None, None]
        stretched = [mean((margins + each * moves).amax(-1, keepdim=True))[..., 0] for each in _STRETCHES]
        sd = self.runner_up_sds[rows, None]
        temperature = _GAIN_TEMPERATURE * sd[..., None, :1]
        later, now = (((margins + each) / temperature).logsumexp(-1, keepdim=True) for each in (moves, 0))
        smoothed = mean(temperature * (later - now))[..., 0].clamp(min=0)
        small = SMALL_GAIN * self.value_scale[rows, None, None]
        sizes = torch.stack([expected, *stretched, smoothed, -cost], -1) / small

        # How much of each runner-up's shortfall, and of the leader's payoff, the experiment would reveal.
        runners_up = moves.take_along_dim(self.runners_up[rows, None, None], -1)
        revealed = [mean(runners_up.square()).sqrt() / sd, mean(leader.square()).sqrt() / sd[..., :1]]
        gain = expected if final else torch.maximum(expected, _TIE_BREAK * smoothed)
        return gain, torch.cat([sizes, *revealed], -1).asinh()

    def value_of_stop(self, own: TerminalValue) -> Tensor:
        assert isinstance(own, DecisionValue)
        return self.means.gather(1, own.leader[:, None])[:, 0]

    def statistics(self, own: TerminalValue) -> dict[str, Tensor]:
        assert isinstance(own, DecisionValue)
        statistics, objective = {"action": own.leader}, self.objective
        if len(objective.actions) == 2:
            statistics["boundary"] = objective.unit * (self.means[:, 0] - self.means[:, 1])
        elif objective.boundary_label:
            (statistics["boundary"],) = objective.model.parameters.values(self.centre, torch.float64).values()
        return statistics

    def advice(self) -> dict[str, Any]:
        return {
            "action": self.objective.actions[int(self.leader)],
            "expected_payoff": float(self.objective.earned(self.value)),
            "chance_wrong": float(self.chance_wrong),
        }

    def reason(self) -> str:
        return "further experiments are expected to cost more than they add to the decision's payoff"


def _of_leader(start: Tensor, moves: Tensor) -> Tensor:
    """Return the moves [L, C, K, 1] of the action that leads at the start [L, A]."""
    return moves.take_along_dim(start.argmax(1)[:, None, None, None], -1)
