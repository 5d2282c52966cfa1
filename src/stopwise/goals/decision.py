"""The goal of a decision: stopping earns the expected payoff of the action that is best by then.

One experiment's gain is its expected value of sample information (Raiffa and Schlaifer, 1961), which is also called the
knowledge gradient. The value scale is the expected value of perfect information.

Payoffs that read the final state are a `FinalRule`, whose terminal value is a `RuleValue`.
"""

import copy
import math
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError, StopwiseWarning
from stopwise._utils.statistics import entries, entry
from stopwise.beliefs.base import BeliefState, Table
from stopwise.beliefs.gaussian import LinearFunctions, linear_functions, where_exact
from stopwise.goals.base import SMALL_GAIN, Goal, Preposterior, TerminalValue, warn_of_heavy_tails
from stopwise.goals.final_rule import FinalRule
from stopwise.model.costs import Cost
from stopwise.model.declarations import defines, locate
from stopwise.model.derived import Derived, prior_draws
from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.model.problem import Values

# An action's shortfall is how much less it pays than the leader, which is the action with the best expected payoff.
# The runners-up are the actions whose expected shortfalls are the fewest sds from 0.

_TIE = 1e-6  # Payoffs this close are equally good.
_MOST_RUNNERS_UP = 4  # The networks get features of this many.
_MOST_SDS = 10  # A larger shortfall looks the same to the networks.
_LEAST_VALUE_SCALE = 1e-3
_LEAST_RULE_SCALE = 0.05  # Under a final rule, experiments may still gain or lose once the parameters are known.
_LEAST_SD = 1e-6
_CONTROL_TEMPERATURES = 0.15, 0.4  # Of the softmax in the control variates, in sds of the first runner-up's shortfall.
GAIN_TEMPERATURE = 0.3  # Of the soft maximum in the smoothed gain, in the same sds.
STRETCHES = 2.0, 5.0  # Hints give the gain with the moves multiplied by these, as if the experiment were repeated.
_TIE_BREAK = 1e-3  # This share of the smoothed gain ranks the designs where none can change the decision.

# The quadrature for the maximum of independent normal payoffs, by the belief's precision.
_MAXIMUM_NODES = {torch.float32: 24, torch.float64: 512}
# The nodes are densest over this share of their range or more.
_FINEST_STEP = {torch.float32: 1e-2, torch.float64: 1e-8}
_MAXIMUM_REACH = {torch.float32: 4.5, torch.float64: 8.0}  # A payoff is taken to lie within this many sds of its mean.
_EVEN_SDS = 6.0  # The nodes are evenly spaced over this many of the smallest sds, and then ever further apart.
# The arguments of erfc and of the loss integral are clipped where the results would be slow denormal numbers.
_LARGEST_SCORE, _LARGEST_LOSS_SCORE = 7.0, 30.0


class _Payoffs(NamedTuple):
    """The posterior of A actions' payoffs in B episodes."""

    means: Tensor  # [B, A]
    best: Tensor  # The expected payoff with perfect information, [B].
    chances: Tensor  # Each action's probability of being the best, [B, A].
    sd: Tensor  # The sd of each action's shortfall, [B, A].


class Decision(Goal):
    """Stopping earns the expected payoff of the best action.

    Attributes:
        actions: their names.
        rule: the payoffs, if they read the final state, and otherwise None.
    """

    name = "decision"
    stop_reason = "further experiments are expected to cost more than they add to the decision's payoff"
    typical_gain_share = 0.1
    has_plateaus = needs_policy_belief = True
    has_regret = True  # Which action pays most depends on the parameters. Only error rates can do without that.

    def set_up(self, model: Model, cost: Cost, horizon: int) -> None:
        """The origin is what deciding at once earns, and the unit is what perfect information would add to that."""
        if not defines(model.problem, "payoffs"):
            raise StopwiseError(
                f"goal=decision needs the final actions, but {locate(model.problem)} has no `payoffs`. Add a method "
                "such as: def payoffs(self, theta): return {'launch': 1000 * theta['effect'], 'abandon': 0.0}"
            )
        self._hook = Derived(model, "payoffs")
        self.actions = list(self._hook.shapes)
        rule = FinalRule(self._hook, horizon) if self._hook.takes_state and self.actions else None
        self.rule = rule if self._hook.read else None
        if len(self.actions) < 2 and not self.rule:
            raise StopwiseError(
                f"{self._hook.place} gives only {self.actions}, so there is nothing to decide. It needs two or more "
                "actions, unless the payoff depends on the final state: add what doing nothing earns."
            )
        if len(self.actions) == 2:
            self.boundary_label = f"expected payoff of {self.actions[0]} over {self.actions[1]}"
        elif model.parameters.size == 1 and not model.parameters.parameters[0].shape:
            self.boundary_label = f"estimate of {model.parameters.names[0]}"
        payoffs = self._fixed_payoffs(self._hook.theta(prior_draws(model)))[0]
        leader = 0 if self.rule else int(payoffs.mean(1).argmax())
        self._regrets = payoffs.amax(0) - payoffs[leader]
        self.origin, self.unit = float(payoffs.mean(1)[leader]), float(self._regrets.mean())
        if self.rule:  # Where nothing was seen to beat the start, any size of the payoffs will do.
            sizes = (payoffs[1] - payoffs[0]).abs().mean(), payoffs[0].std(), payoffs[0].abs().mean()
            self.unit = next((float(size) for size in (self.unit, *sizes) if size > _TIE * abs(self.origin)), 1.0)
        elif self.unit == 0:
            self.unit = self.unit_without_regret(self.actions[leader])

    @property
    def can_be_wrong(self) -> bool:
        """Whether the probability that another action pays more tells the user anything."""
        return self.has_regret and len(self.actions) > 1

    def unit_without_regret(self, leader: str) -> float:
        """Return the unit for payoffs under which one action is always best, or refuse them."""
        raise StopwiseError(
            f"{self._hook.place}: no action beats {leader!r} anywhere in the prior, so no "
            "experiment can change the decision. Check the payoffs' signs, or widen the prior."
        )

    def _fixed_payoffs(self, theta: Values) -> Tensor:
        """Return each action's payoff in the user's unit, [B, A, M]. A rule's anchors take the actions' place."""
        return self.rule.of_anchors(theta) if self.rule else torch.stack(list(self._hook(theta).values()), 1)

    def in_unit(self, payoffs: Tensor) -> Tensor:
        """Convert payoffs from the user's unit to the goal's."""
        return (payoffs - self.origin).div_(self.unit)

    def tabulate(self, coordinates: Tensor) -> Tensor:
        """Return each action's payoff in the goal's unit, [B, A, M]. A rule's anchors take the actions' place."""
        return self.in_unit(self._fixed_payoffs(self._hook.theta(coordinates))).to(coordinates)

    def _tabulate_all(self, coordinates: Tensor) -> Tensor:
        return _with_best(self.tabulate(coordinates))

    def stopping_value(self, posteriors: BeliefState, history: History) -> TerminalValue:
        if not self.rule:
            return self.terminal_value(posteriors, history.stage)
        physical = history.physical[:, -1]
        tables = self.rule.tables(posteriors, physical, history.stage)
        payoffs = _summarised(
            Table(_with_best(self.in_unit(values).to(weights)), weights) for values, weights in tables
        )
        return RuleValue(self, posteriors.mean, payoffs, self._tabulated(posteriors), physical, history.stage)

    def terminal_value(self, posteriors: BeliefState, stage: int) -> TerminalValue:
        if self.rule:
            raise StopwiseError(
                f"{self._hook.place} reads the final state, so the posterior alone does not value a stop."
            )
        if (linear := linear_functions(posteriors, self.tabulate)) is None:
            return DecisionValue(self, posteriors.mean, self._tabulated(posteriors), None)
        means, best, chances, sd = _normal_payoffs(linear, posteriors.mean.dtype)
        knows_best = linear.exact if len(self.actions) == 2 else linear.independent
        if not knows_best.all():
            drawn = self._tabulated(posteriors)
            means, sd = where_exact(linear.exact, means, drawn.means), where_exact(linear.exact, sd, drawn.sd)
            best, chances = where_exact(knows_best, best, drawn.best), where_exact(knows_best, chances, drawn.chances)
        return DecisionValue(self, posteriors.mean, _Payoffs(means, best, chances, sd), linear)

    def _tabulated(self, posteriors: BeliefState) -> _Payoffs:
        return _summarised(posteriors.tables(self._tabulate_all, stepped=True))

    def check(self) -> None:
        if not self.rule:
            self._hook.check()
        else:
            self.rule.check()
            if not self.rule.varies:
                message = (
                    f"{self._hook.place} gave the same payoffs in every state that random campaigns reached, so a "
                    "policy may find no reason to experiment. Check the rule's threshold, and the horizon."
                )
                warnings.warn(message, StopwiseWarning, stacklevel=2)
        warn_of_heavy_tails(self._regrets[self._regrets > 0], "The worth of knowing the best action")

    def behaviour(self, model: Model, theta: Values) -> dict[str, Tensor]:
        return Derived(model, "payoffs")(theta)

    def payoffs_at(self, theta: Values, statistics: dict[str, Tensor]) -> Tensor:
        """Return each action's payoff in the user's unit, [B, A, E], for parameters [B, 1, ...] and E stops.

        The stops' statistics are [B or 1, E, ...]. Payoffs that ignore the state are the same in all, so E is then 1.
        """
        if not self.rule:
            return self._fixed_payoffs(theta)
        stages, physical = statistics["stage"], statistics["physical"]
        rows = max(len(stages), len(next(iter(theta.values()))))
        payoffs = physical.new_zeros(rows, len(self.actions), stages.shape[1], dtype=torch.float64)
        for stage in stages.unique().tolist():
            # A state of another stage may be one in which the payoffs fail, so a real one takes its place.
            here = stages == stage
            columns = here.any(0)
            states = physical.where(here[..., None], physical[here][0])[:, columns]
            found = self.rule.stacked(theta, states, stage)
            payoffs[..., columns] = found.where(here[:, None, columns], payoffs[..., columns])
        return payoffs

    def earned_at(self, theta: Values, statistics: dict[str, Tensor]) -> Tensor:
        return self.payoffs_at(theta, statistics).take_along_dim(statistics["action"][:, None], 1)[:, 0]

    def findings(self, theta: Values, statistics: dict[str, Tensor]) -> dict[str, Any]:
        action = statistics["action"]
        payoffs = self.payoffs_at(theta, {name: each[:, None] for name, each in statistics.items()})[..., 0]
        wrong = payoffs.gather(1, action[:, None])[:, 0] < payoffs.amax(1) - _TIE * self.unit
        taken = {name: action == index for index, name in enumerate(self.actions)}
        mistaken = {name: each & wrong for name, each in taken.items()}
        return entries("action_shares", taken) | entries("wrong_action_shares", mistaken) | entry("wrong_share", wrong)


def has_final_rule(objective: Goal) -> bool:
    """Return whether stopping earns payoffs that read the final state, so that an experiment may lose on average."""
    return isinstance(objective, Decision) and objective.rule is not None


def _with_best(payoffs: Tensor) -> Tensor:
    """Return payoffs [B, A, M], the best payoff, and whether each action is the best, [B, 2A + 1, M]."""
    best = payoffs.amax(1, keepdim=True)
    return torch.cat([payoffs, best, (payoffs >= best - _TIE).to(payoffs)], 1)


def _summarised(tables: Iterable[Table]) -> _Payoffs:
    """The tables' values are those of `_with_best`."""
    parts = []
    for table in tables:
        count = table.values.shape[1] // 2
        means, best, chances = table.means().split([count, 1, count], 1)
        deviations = table.values[:, :count] - means[..., None]
        of_leader = deviations[torch.arange(len(means), device=means.device), means.argmax(1), None]
        variances = Table(deviations.sub_(of_leader).square_(), table.weights).means()
        parts.append(_Payoffs(means, best[:, 0], chances, variances.sqrt().clamp(min=_LEAST_SD)))
    return _Payoffs(*map(torch.cat, zip(*parts, strict=True)))


class DecisionValue(TerminalValue):
    """The expected payoff of the leading action.

    Args:
        centre: the posterior mean of the coordinates, [B, D].

    Attributes:
        leader: the action to take, [B].
        runners_up, runner_up_sds: the closest other actions, closest first, and the sds of their shortfalls, [B, r].
    """

    def __init__(self, objective: Decision, centre: Tensor, payoffs: _Payoffs, linear: LinearFunctions | None) -> None:
        means, best, chances, sd = payoffs
        value, self.leader = means.max(1)
        super().__init__(value)
        self.objective, self.centre, self.means, self.chances = objective, centre, means, chances
        self.tabulator, self.linear = objective.tabulate, linear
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

    def taking(self, actions: Tensor) -> Self:
        """Return the value of stopping with these actions [B] in the leaders' place."""
        other = copy.copy(self)
        other.leader, other.value = actions, self.means.gather(1, actions[:, None])[:, 0]
        other.chance_wrong = (1 - self.chances.gather(1, actions[:, None])[:, 0]).clamp(0, 1)
        return other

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
        stretched = [mean((margins + each * moves).amax(-1, keepdim=True))[..., 0] for each in STRETCHES]
        temperature = GAIN_TEMPERATURE * self.runner_up_sds[rows, None, None, :1]
        later, now = (((margins + each) / temperature).logsumexp(-1, keepdim=True) for each in (moves, 0))
        smoothed = mean(temperature * (later - now))[..., 0].clamp(min=0)
        runners_up = moves.take_along_dim(self.runners_up[rows, None, None], -1)
        revealed = mean(runners_up.square()).sqrt(), mean(leader.square()).sqrt()
        return self.gain_and_hints(rows, [expected, *stretched, smoothed], *revealed, cost, final)

    def gain_and_hints(
        self, rows: Tensor, gains: list[Tensor], of_runners_up: Tensor, of_leader: Tensor, cost: Tensor, final: bool
    ) -> tuple[Tensor, Tensor]:
        """Assemble the result of `gain`.

        Args:
            gains: the expected improvement, that with each stretch, and the smoothed one, [L, C] each.
            of_runners_up, of_leader: the sds of the moves in the runners-up's expected shortfalls [L, C, r], and in the
                leader's expected payoff [L, C, 1].
        """
        sizes = torch.stack([*gains, -cost], -1) / (SMALL_GAIN * self.value_scale[rows, None, None])
        sd = self.runner_up_sds[rows, None]
        gain = gains[0] if final else torch.maximum(gains[0], _TIE_BREAK * gains[-1])
        return gain, torch.cat([sizes, of_runners_up / sd, of_leader / sd[..., :1]], -1).asinh()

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
            "chance_wrong": float(self.chance_wrong) if self.objective.can_be_wrong else None,
        }

    def reason(self) -> str:
        return self.objective.stop_reason


class RuleValue(DecisionValue):
    """The expected payoff of the leading action in the present state, under payoffs that read the state.

    The martingales and the value scale are those of a choice among the rule's anchors. Only `RuleGain` knows its gains.
    """

    def __init__(
        self, objective: Decision, centre: Tensor, payoffs: _Payoffs, anchors: _Payoffs, physical: Tensor, stage: int
    ) -> None:
        super().__init__(objective, centre, anchors, None)
        assert objective.rule
        self.rule, self.physical, self.stage = objective.rule, physical, stage
        self.means, self.chances = payoffs.means, payoffs.chances
        self.value, self.leader = payoffs.means.max(1)
        self.chance_wrong = (1 - payoffs.chances.gather(1, self.leader[:, None])[:, 0]).clamp(0, 1)
        self.value_scale = self.scale = (anchors.best - self.value).clamp(min=0) + _LEAST_RULE_SCALE

        # The first two anchors' contrast says whether the rule's other verdict is wanted, and how surely.
        first, second = anchors.means[:, 0], anchors.means[:, 1]
        sd = anchors.sd[:, :2].amax(1) + _LEAST_VALUE_SCALE
        amounts = self.value, self.value - first, second - self.value, second - first, anchors.best - first
        certainty = ((second - first) / sd).clamp(-_MOST_SDS, _MOST_SDS).asinh(), sd.log(), anchors.chances[:, 1]
        overall = self.value_scale.log(), self.chance_wrong.sqrt()
        self.features = torch.stack([*overall, *(each.asinh() for each in amounts), *certainty], 1)

        # If the verdict stays, the value moves with the anchor that is nearest to it.
        nearest = (anchors.means - self.value[:, None]).abs().argmin(1, keepdim=True)
        places = torch.cat([nearest, torch.zeros_like(nearest), torch.ones_like(nearest)], 1)
        further = torch.nn.functional.one_hot(places, self.martingales.shape[1]).to(self.martingales)
        self.control_coefficients = torch.cat([self.control_coefficients, further], 1)

    def at_points(self, rows: Tensor, values: Tensor, weights: Tensor, own_means: bool) -> tuple[Tensor, Tensor]:
        raise NotImplementedError("No fixed functions of the parameters decide this value: use RuleGain.")

    def statistics(self, own: TerminalValue) -> dict[str, Tensor]:
        return super().statistics(own) | {"physical": self.physical, "stage": torch.full_like(self.leader, self.stage)}


def _of_leader(start: Tensor, moves: Tensor) -> Tensor:
    """Return the moves [L, C, K, 1] of the action that leads at the start [L, A]."""
    return moves.take_along_dim(start.argmax(1)[:, None, None, None], -1)


def normal_loss(distance: Tensor) -> Tensor:
    """Return the unit normal loss integral E max(Z - distance, 0), for a standard normal Z."""
    scaled = distance.clamp(max=_LARGEST_LOSS_SCORE) * math.sqrt(0.5)
    return ((-scaled.square()).exp() / math.sqrt(math.pi) - scaled * scaled.erfc()) * math.sqrt(0.5)


def _normal_payoffs(linear: LinearFunctions, dtype: torch.dtype) -> _Payoffs:
    """Its `best` and `chances` hold for two actions, or where the payoffs are independent."""
    means, loadings = linear.means, linear.loadings
    value, leader = means.max(1, keepdim=True)
    sd = (loadings - loadings.take_along_dim(leader[..., None], 1)).norm(dim=-1)
    if means.shape[1] == 2:
        spread = sd.amax(1, keepdim=True).clamp(min=torch.finfo(sd.dtype).tiny)
        scores = (means - means.flip(1)) / spread
        rise, chances = spread * normal_loss(scores[:, :1].abs()), (scores * -math.sqrt(0.5)).erfc() / 2
    else:
        rise, chances = _independent_maximum((means - value).to(dtype), loadings.norm(dim=-1).to(dtype))
    return _Payoffs(
        means.to(dtype), (value + rise)[:, 0].to(dtype), chances.to(dtype), sd.to(dtype).clamp(min=_LEAST_SD)
    )


def _independent_maximum(means: Tensor, sds: Tensor) -> tuple[Tensor, Tensor]:
    """Return the expected maximum [B, 1] of independent normals [B, A], and each one's chance of being it [B, A].

    Both are integrals of the product of their distribution functions. That is 0 below the highest of their lower ends,
    and each normal that matters rises within a few of its own sds from there. So nodes that start there and grow
    geometrically resolve them all, however much their sds differ.
    """
    nodes, reach = _MAXIMUM_NODES[means.dtype], _MAXIMUM_REACH[means.dtype] * sds
    low, lowest = (means - reach).max(1, keepdim=True)
    width = ((means + reach).amax(1, keepdim=True) - low).clamp(min=_LEAST_SD)
    smallest = sds.where(means + reach >= low, math.inf).amin(1, keepdim=True)
    even = torch.maximum(_EVEN_SDS * smallest, _FINEST_STEP[means.dtype] * width)
    step = (width / even).asinh() / nodes
    angles = step * (torch.arange(nodes, device=means.device) + 0.5)
    points, weights = low + even * angles.sinh(), even * step * angles.cosh()

    sharpness = math.sqrt(0.5) / torch.maximum(sds, torch.finfo(sds.dtype).eps * width)
    scores = (means[..., None] - points[:, None]).mul_(sharpness[..., None]).clamp_(min=-_LARGEST_SCORE)
    below = scores.erfc().div_(2)
    all_below = below.prod(1)
    hazards = scores.square_().neg_().exp_().div_(below)
    chances = (hazards @ (weights * all_below)[..., None])[..., 0] * sharpness / math.sqrt(math.pi)
    # The normal that sets the lower end may be a constant, with no density, so it takes the chance that is left.
    chances = chances.scatter(1, lowest, 0)
    chances = chances.scatter(1, lowest, (1 - chances.sum(1, keepdim=True)).clamp(min=0))
    return low + (weights * (1 - all_below)).sum(1, keepdim=True), chances
