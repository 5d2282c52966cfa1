"""The goal of a decision: stopping earns the expected payoff of the action that is best by then."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError
from stopwise._utils.statistics import entries, entry
from stopwise.beliefs.base import BeliefState, Table
from stopwise.goals.base import Goal, Objective, Preposterior, TerminalValue, Valuation, warn_of_heavy_tails
from stopwise.model.costs import Cost
from stopwise.model.declarations import defines, locate
from stopwise.model.derived import Derived, prior_draws
from stopwise.model.model import Model
from stopwise.model.problem import Values

_TIE = 1e-6  # payoffs this close are equally good
_MOST_RIVALS = 4  # of the leading action, that a network is told of
_LEAST_HEADROOM = 1e-3
_LEAST_SD = 1e-6
_TEMPERATURES = 0.15, 0.4  # of the hedges, in sds of the closest rival's shortfall
_STRETCHES = 2.0, 5.0  # of the moves in the means, as if the experiment were repeated
_SOFTNESS = 0.3  # of the softened gain, in sds of the closest rival's shortfall
_TIE_BREAK = 1e-3  # the share of the softened gain that tells designs apart where none can change the decision
_SMALL = 0.01  # share of the headroom, below which hints no longer tell gains apart


class Rivals(NamedTuple):
    """The actions that come closest to the leading one, closest first, [B, r] each."""

    index: Tensor  # type: ignore[assignment]
    sd: Tensor  # of its shortfall


class Decision(Goal):
    name = "decision"

    def objective(self, model: Model, cost: Cost, horizon: int) -> Objective:
        return DecisionObjective(model)

    def behaviour(self, model: Model, theta: Values) -> dict[str, Tensor]:
        return Derived(model, "payoffs")(theta)


class DecisionObjective(Objective):
    """Its unit is what perfect information would be worth at the start, and its origin what deciding then earns."""

    pace = 0.1
    has_plateaus = is_hedged = True

    def __init__(self, model: Model) -> None:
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
        self.parameters = model.parameters
        if len(self.actions) == 2:
            self.decider = f"expected payoff of {self.actions[0]} over {self.actions[1]}"
        elif model.parameters.size == 1 and not model.parameters.parameters[0].shape:
            self.decider = f"estimate of {model.parameters.names[0]}"
        payoffs = self._payoffs(self._hook.theta(prior_draws(model)))[0]
        origin, favourite = payoffs.mean(1).max(0)
        self._regrets = payoffs.amax(0) - payoffs[favourite]
        self.origin, self.unit = float(origin), float(self._regrets.mean())
        if self.unit == 0:
            raise StopwiseError(
                f"{self._hook.place}: no action beats {self.actions[favourite]!r} anywhere in the prior, so no "
                "experiment can change the decision. Check the payoffs' signs, or widen the prior."
            )

    def check(self) -> None:
        self._hook.check()
        warn_of_heavy_tails(self._regrets[self._regrets > 0], "The worth of knowing the best action")

    def _payoffs(self, theta: Values) -> Tensor:
        """In the user's unit, [B, A, M]."""
        return torch.stack(list(self._hook(theta).values()), 1)

    def tabulate(self, coordinates: Tensor) -> Tensor:
        """Each action's payoff, [B, A, M]."""
        return ((self._payoffs(self._hook.theta(coordinates)) - self.origin) / self.unit).to(coordinates)

    def _tabulate_all(self, coordinates: Tensor) -> Tensor:
        """Each action's payoff, the best one, and whether each action is best, [B, 2A + 1, M]."""
        payoffs = self.tabulate(coordinates)
        best = payoffs.amax(1, keepdim=True)
        return torch.cat([payoffs, best, (payoffs >= best - _TIE).to(payoffs)], 1)

    def terminal_value(self, posteriors: BeliefState, stage: int) -> TerminalValue:
        parts = [self._summarise(table) for table in posteriors.tables(self._tabulate_all, stepped=True)]
        return DecisionValue(self, posteriors.mean, *map(torch.cat, zip(*parts, strict=True)))

    def _summarise(self, table: Table) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The last four arguments of a standing."""
        count = len(self.actions)
        means, best, chances = (table.values @ table.weights[..., None])[..., 0].split([count, 1, count], 1)
        deviations = table.values[:, :count] - means[..., None]
        leads = deviations.take_along_dim(means.argmax(1)[:, None, None], 1)
        variances = deviations.sub_(leads).square_() @ table.weights[..., None]
        return means, best[:, 0], chances, variances[..., 0].sqrt().clamp(min=_LEAST_SD)

    def earned_at(self, theta: Values, traits: dict[str, Tensor]) -> Tensor:
        return self._payoffs(theta)[..., 0].gather(1, traits["action"])

    def findings(self, theta: Values, traits: dict[str, Tensor]) -> dict[str, Any]:
        action, payoffs = traits["action"], self._payoffs(theta)[..., 0]
        wrong = payoffs.gather(1, action[:, None])[:, 0] < payoffs.amax(1) - _TIE * self.unit
        taken = {name: action == index for index, name in enumerate(self.actions)}
        mistaken = {name: each & wrong for name, each in taken.items()}
        return entries("action_shares", taken) | entries("wrong_action_shares", mistaken) | entry("wrong_share", wrong)


class DecisionValue(TerminalValue):
    """From the mean coordinates [B, D], each action's expected payoff [B, A], the expected best payoff [B], each
    action's chance of being the best [B, A], and the sd of its shortfall from the leading action [B, A].
    """

    def __init__(
        self, objective: DecisionObjective, centre: Tensor, means: Tensor, best: Tensor, chances: Tensor, sd: Tensor
    ) -> None:
        value, self.leader = means.max(1)
        super().__init__(value)
        self.objective, self.centre, self.means, self.tabulator = objective, centre, means, objective.tabulate
        self.value_scale = self.scale = (best - value).clamp(min=0) + _LEAST_HEADROOM
        leading = torch.zeros_like(means).scatter(1, self.leader[:, None], 1)
        self.chance_wrong = (1 - (leading * chances).sum(1)).clamp(0, 1)

        shortfalls = (value[:, None] - means) / sd
        closest = shortfalls.masked_fill(leading > 0, torch.inf).argsort(dim=1, stable=True)[:, :-1][:, :_MOST_RIVALS]
        self.rivals = Rivals(closest, sd.gather(1, closest))
        overall = torch.stack([self.value_scale.log(), self.chance_wrong.sqrt(), value.asinh()], 1)
        by_rival = shortfalls.gather(1, closest).clamp(max=10).asinh(), (self.rivals.sd + _LEAST_HEADROOM).log()
        self.features = torch.cat([overall, *by_rival], 1)

        # The final value moves with each action's mean by the chance that the action is chosen in the end.
        softened = [(means / (share * self.rivals.sd[:, :1])).softmax(1) for share in _TEMPERATURES]
        by_action = torch.stack([leading, chances / chances.sum(1, keepdim=True), *softened], 1)
        self.martingales = torch.cat([means, best[:, None]], 1)
        self.hedges = torch.nn.functional.pad(by_action, (0, 1, 0, 1))
        self.hedges[:, -1, -1] = 1

    def valuation(self, rows: Tensor, values: Tensor, weights: Tensor, own_means: bool) -> Valuation:
        means = (values @ weights[..., None])[..., 0] if own_means else self.means[rows].to(values)
        return DecisionValuation(values, means, self.value_scale[rows], Rivals(*(each[rows] for each in self.rivals)))

    def marks(self, own: TerminalValue) -> Tensor:
        assert isinstance(own, DecisionValue)
        return self.means.gather(1, own.leader[:, None])[:, 0]

    def traits(self, own: TerminalValue) -> dict[str, Tensor]:
        assert isinstance(own, DecisionValue)
        traits, objective = {"action": own.leader}, self.objective
        if len(objective.actions) == 2:
            traits["decider"] = objective.unit * (self.means[:, 0] - self.means[:, 1])
        elif objective.decider:
            (traits["decider"],) = objective.parameters.values(self.centre, torch.float64).values()
        return traits

    def advice(self) -> dict[str, Any]:
        return {
            "action": self.objective.actions[int(self.leader)],
            "expected_payoff": float(self.objective.earned(self.value)),
            "chance_wrong": float(self.chance_wrong),
        }

    def reason(self) -> str:
        return "further experiments are expected to cost more than they add to the decision's payoff"


class DecisionValuation(Valuation):
    """A posterior is worth the best of the actions' expected payoffs, which are now `means` [R, A]."""

    def __init__(self, payoffs: Tensor, means: Tensor, value_scale: Tensor, rivals: Rivals) -> None:
        best, leader = means.max(1)
        self.functions, self._shortfalls = payoffs, (means - best[:, None])[:, None, None]
        self._leader, self._value_scale, self._rivals = leader[:, None, None, None], value_scale, rivals

    def _against_leader(self, moves: Tensor, lanes: Tensor) -> Tensor:
        """The leading action's own move has mean zero, so leaving it out takes away only noise."""
        return moves - moves.take_along_dim(self._leader[lanes], -1)

    def rise(self, moves: Tensor, lanes: Tensor) -> Tensor:
        return (self._shortfalls[lanes] + self._against_leader(moves, lanes)).amax(-1)

    def gain(
        self, rise: Tensor, after: Preposterior, cost: Tensor, lanes: Tensor, final: bool
    ) -> tuple[Tensor, Tensor]:
        def expected(values: Tensor) -> Tensor:
            return (after.chances[..., None] * values).sum(2)

        moves, shortfalls = self._against_leader(after.moves, lanes), self._shortfalls[lanes]
        stretched = [expected((shortfalls + each * moves).amax(-1, keepdim=True))[..., 0] for each in _STRETCHES]
        sd = self._rivals.sd[lanes, None]
        softness = _SOFTNESS * sd[..., None, :1]
        later, now = (((shortfalls + each) / softness).logsumexp(-1, keepdim=True) for each in (moves, 0))
        softened = expected(softness * (later - now))[..., 0].clamp(min=0)
        sizes = torch.stack([rise, *stretched, softened, -cost], -1) / (_SMALL * self._value_scale[lanes, None, None])

        # How much of each rival's shortfall, and of the leader's payoff, the experiment would reveal.
        rivals = moves.take_along_dim(self._rivals.index[lanes, None, None], -1)
        leader = after.moves.take_along_dim(self._leader[lanes], -1)
        revealed = [expected(rivals.square()).sqrt() / sd, expected(leader.square()).sqrt() / sd[..., :1]]
        gain = rise if final else torch.maximum(rise, _TIE_BREAK * softened)
        return gain, torch.cat([sizes, *revealed], -1).asinh()
