"""What stopping earns. A `Goal` is the user's choice, and a `TerminalValue` is its result for a batch of posteriors.

There are two ways to write a goal:

- If stopping earns a function of some posterior means, subclass `Goal` and define `functions` and `utility`.
- For full control, define `Goal.terminal_value` and return your own subclass of `TerminalValue`, as the built-in goals
  do. That lets a goal force a stop, give a critic more features, and reduce the noise of training and evaluation.

Inside the package, values and costs are multiples of the goal's `unit`, so that no constant depends on the user's.
"""

import copy
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError, StopwiseWarning
from stopwise._utils.mixins import Component
from stopwise.beliefs.base import BeliefState, Table, Tabulator
from stopwise.beliefs.gaussian import LinearFunctions
from stopwise.model.costs import Cost
from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.model.problem import Values
from stopwise.model.rewards import has_rewards

# The values of `forced`: a forced continuation, a free choice and a forced stop.
CONTINUE, FREE, STOP = 1.0, 0.0, -1.0
BLOCKED = -2.0  # No design is allowed, which forces a stop that no stopping rule overrides.

SMALL_GAIN = 0.01  # Below this share of the value scale, a critic's hints no longer tell gains apart.

# A mean counts as heavy-tailed if this share of the draws makes up more than this share of it.
_TAIL_DRAWS, _TAIL_SHARE = 1e-3, 0.5


class Goal(Component):
    """What a campaign is for.

    The user's instance holds only its arguments, so it can serve several problems. `objective` makes a copy that is
    set up for one problem, and the other methods are called on that copy.

    The user's utility is `origin + unit * (value + costs + rewards)`. Choose a `unit` that makes values of order 1.
    """

    name: str
    origin, unit = 0.0, 1.0
    model: Model  # `objective` sets this and the horizon.
    horizon: int

    # The attributes below are optional. They tell training and evaluation about the shape of the goal.

    # How gains behave.
    has_gains = True  # Readings can change the terminal value. If not, no gain is estimated.
    typical_gain_share = 1.0  # The order of one experiment's gain, as a share of the value scale.
    gain_is_floor = True  # The one-step gain is what one more experiment and then a stop would earn.
    has_plateaus = False  # One experiment is often worth nothing although several are worth much.
    returns_diminish = False  # No experiment is expected to raise the gain of a later one.
    has_heavy_tails = False  # Parameter values that draws seldom reach weigh much in a gain.

    # How stops are decided.
    is_priced = True  # The user has said what the goal is worth in the unit of the costs.
    may_force = False  # A terminal value may force a stop or a continuation.
    needs_rollouts = False  # Only simulated campaigns can tell whether continuing pays.

    # How a policy is evaluated.
    reads_tables = True  # The terminal value comes from `BeliefState.tables`, whose points an evaluation randomises.
    needs_policy_belief = False  # The final action or the control variates' coefficients come from the policy's belief.
    boundary_label: str | None = None  # The name of the statistic "boundary", on which the stopping boundary is drawn.

    def objective(self, model: Model, cost: Cost, horizon: int) -> Self:
        """Return a copy of this goal that is set up for one problem."""
        objective = copy.copy(self)
        objective.model, objective.horizon = model, horizon
        objective.set_up(model, cost, horizon)
        if has_rewards(model):  # One experiment may show where a later one earns.
            objective.returns_diminish = False
        return objective

    def set_up(self, model: Model, cost: Cost, horizon: int) -> None:
        """Set what depends on the problem, such as `unit`. Raise an error if the goal makes no sense for it."""

    def functions(self, theta: Values) -> list[Tensor]:
        """Return F functions of the parameters [B, M, ...], each [B, M], whose posterior means decide the utility."""
        raise NotImplementedError(f"{type(self).__name__} must define `functions` and `utility`, or `terminal_value`.")

    def utility(self, means: Tensor) -> Tensor:
        """Return what stopping earns [...], in the goal's unit, from the functions' posterior means [..., F]."""
        raise NotImplementedError(f"{type(self).__name__} must define `functions` and `utility`, or `terminal_value`.")

    def tabulate(self, coordinates: Tensor) -> Tensor:
        """Return the functions' values [B, F, M] at the coordinates [B, M, D] that a belief holds."""
        return torch.stack([each.to(coordinates) for each in self.functions(self.model.values(coordinates))], 1)

    def terminal_value(self, posteriors: BeliefState, stage: int) -> "TerminalValue":
        """Return what stopping would earn with these posteriors, after `stage` experiments."""
        means = [_means(*table) for table in posteriors.tables(self.tabulate)]
        return _UtilityOfMeans(self, torch.cat(means))

    def stopping_value(self, posteriors: BeliefState, history: History) -> "TerminalValue":
        """Return what stopping would earn after this history. Only a goal that reads the physical state defines it."""
        return self.terminal_value(posteriors, history.stage)

    def check(self) -> None:
        """Run the slower checks, once before training."""

    def behaviour(self, model: Model, theta: Values) -> dict[str, Tensor]:
        """Return the values of the problem's hooks that the goal uses, by name, for parameters [B, M, ...].

        A saved policy records them in order to notice a changed problem. This is called on the user's own instance.
        """
        return {}

    # What an evaluation reports.

    def earned(self, value: Tensor) -> Tensor:
        """Convert a terminal value to the user's unit."""
        return self.origin + self.unit * value

    def quality(self, value: Tensor) -> Tensor:
        """Return the measure by which two studies count as equally good, whatever they cost."""
        return value

    def earned_at(self, theta: Values, statistics: dict[str, Tensor]) -> Tensor | None:
        """Return what stopping at each stage earns [B, N + 1] at the true parameters [B, 1, ...], if they matter."""
        return None

    def findings(self, theta: Values, statistics: dict[str, Tensor]) -> dict[str, Any]:
        """Return the goal's entries of a result, from the truth [B, 1, ...] and the statistics at the stop."""
        return {}

    def warnings(self, result: dict[str, Any]) -> list[str]:
        """Return the goal's warnings about an evaluation's result."""
        return []


class Preposterior(NamedTuple):
    """What K possible readings would do to the posterior, for C designs in each of L episodes."""

    chances: Tensor  # The readings' predictive probabilities, [L, C, K].
    moves: Tensor  # The changes in the posterior means of F functions, [L, C, K, F].


class TerminalValue:
    """What stopping now would earn in each of B episodes. Only `value` is required.

    Attributes:
        value: what stopping earns, before costs, [B].
        value_scale: the order of what more experiments could add to that, [B].
        scale: the scale of a gain's rounding errors, which are smaller where little is left to gain, [B].
        forced: CONTINUE or STOP where the goal leaves no choice, and otherwise FREE, [B].
        features: extra inputs for the networks, [B, F].
        martingales: posterior means of fixed functions, whose changes therefore have mean zero, [B, K].
        control_coefficients: the weights of those changes in each of J control variates, [B, J, K].
        tabulator: the functions whose posterior means decide the value. It is None if entropy decides it.
        linear: the exact distribution of those functions, if they are linear and the belief is Gaussian.
        needs_levels: whether `improvement` depends on the means themselves, as a variance does, or only on their moves.
    """

    tabulator: Tabulator | None = None
    linear: LinearFunctions | None = None
    needs_levels = False

    def __init__(self, value: Tensor) -> None:
        self.value, self.value_scale, self.forced = value, torch.ones_like(value), torch.full_like(value, FREE)
        self.scale = self.value_scale
        self.features = self.martingales = value.new_zeros(len(value), 0)
        self.control_coefficients = value.new_zeros(len(value), 0, 0)

    def take(self, rows: Tensor) -> Self:
        """Return a copy with these episodes. Every tensor that it holds, also in a named tuple, has them first."""
        part = copy.copy(self)
        for name, held in vars(self).items():
            if isinstance(held, Tensor):
                setattr(part, name, held[rows])
            elif isinstance(held, tuple) and hasattr(held, "_fields"):
                setattr(part, name, type(held)(*(each[rows] if isinstance(each, Tensor) else each for each in held)))
        return part

    # What one more experiment would gain. A terminal value with a tabulator defines `at_points` and `improvement`.

    def valuation(self, rows: Tensor, values: Tensor, weights: Tensor, own_means: bool) -> "Valuation":
        """Prepare the estimate of gains in the episodes `rows` [R]. The arguments are those of `at_points`."""
        return Valuation(self, rows, *self.at_points(rows, values, weights, own_means))

    def at_points(self, rows: Tensor, values: Tensor, weights: Tensor, own_means: bool) -> tuple[Tensor, Tensor]:
        """Return the functions [R, F, M] whose means a reading moves, and the numbers [R, ...] that it starts from.

        Args:
            rows: the episodes, [R].
            values, weights: the tabulator's values [R, F, M] at points that stand for the posteriors, and the points'
                weights [R, M].
            own_means: whether the points are more accurate than the belief, and so should give the start as well.
        """
        raise NotImplementedError

    def improvement(self, start: Tensor, moves: Tensor) -> Tensor:
        """Return the change in value [L, C, K] from `start` [L, ...] if the means move by `moves` [L, C, K, F].

        Terms of mean zero may be left out.
        """
        raise NotImplementedError

    def gain(
        self, rows: Tensor, start: Tensor, expected: Tensor, after: Preposterior, cost: Tensor, final: bool
    ) -> tuple[Tensor, Tensor]:
        """Return the gain [L, C] that a search maximises, and hints [L, C, H] that a critic reads about each design.

        `expected` [L, C] is the expected improvement. A `final` gain is reported, so it must not include a tie-break.
        """
        return expected, cost.new_zeros(*cost.shape, 0)

    def pooled(
        self, rows: Tensor, gain: Tensor, hints: Tensor, cost: Tensor, mean: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Return the gain and hints of episodes with pending readings, from those in their fantasies `rows`.

        `mean` takes the expectation over each episode's fantasies, and `cost` [L, C] is the episodes' own.
        """
        return mean(gain), mean(hints)

    def clearly_pays(self, hints: Tensor, cost: Tensor) -> Tensor:
        """For a goal that needs rollouts, return whether a design's hints [B, H] and cost [B] make them needless."""
        raise NotImplementedError

    # What the latest experiment earned.

    def increment(self, before: "TerminalValue") -> Tensor:
        """Return the latest experiment's incremental reward before its cost, [B]."""
        return self.value - before.value

    def control_variates(self, before: "TerminalValue", weighted_by: "TerminalValue") -> Tensor:
        """Return the martingales' latest changes under the coefficients of `weighted_by`, [B, J]."""
        return (weighted_by.control_coefficients * (self.martingales - before.martingales)[:, None]).sum(-1)

    def controls(self, before: "TerminalValue") -> Tensor:
        """Return the control variates that training regresses out of its targets, [B, J]."""
        return self.control_variates(before, before)

    # For an evaluation, where this value comes from a finer belief than the policy's `own`.

    def value_of_stop(self, own: "TerminalValue") -> Tensor:
        """Return what the policy earns by stopping and acting on its own belief, [B]."""
        return self.value

    def statistics(self, own: "TerminalValue") -> dict[str, Tensor]:
        """Return what an evaluation keeps of each stage for `Goal.findings`, [B, ...] each."""
        return {}

    # For a campaign, which has a single episode.

    def advice(self) -> dict[str, Any]:
        """Return the goal's own fields of the advice."""
        return {}

    def reason(self) -> str:
        """Return why the value rule stops here."""
        return "further experiments are expected to cost more than they bring"


class Valuation(NamedTuple):
    """A terminal value as an estimator of gains sees it, in R episodes. A `subset` [L] picks among those."""

    terminal: TerminalValue
    rows: Tensor
    functions: Tensor
    start: Tensor

    @property
    def needs_levels(self) -> bool:
        return self.terminal.needs_levels

    def improvement(self, moves: Tensor, subset: Tensor) -> Tensor:
        return self.terminal.improvement(self.start[subset], moves)

    def gain(
        self, expected: Tensor, after: Preposterior, cost: Tensor, subset: Tensor, final: bool
    ) -> tuple[Tensor, Tensor]:
        return self.terminal.gain(self.rows[subset], self.start[subset], expected, after, cost, final)


class _UtilityOfMeans(TerminalValue):
    """The terminal value of a goal that defines only `functions` and `utility`."""

    needs_levels = True

    def __init__(self, goal: Goal, means: Tensor) -> None:
        self._goal, self.tabulator = goal, goal.tabulate
        super().__init__(self._utility(means))
        self.features = means

    def _utility(self, means: Tensor) -> Tensor:
        utility = self._goal.utility(means)
        if (wrong := ~utility.isfinite() & means.isfinite().all(-1)).any():
            raise StopwiseError(
                f"{type(self._goal).__name__}.utility gives {float(utility[wrong][0])} for the means "
                f"{means[wrong][0].tolist()}. It must be finite over each function's whole range, the ends included."
            )
        return utility

    def at_points(self, rows: Tensor, values: Tensor, weights: Tensor, own_means: bool) -> tuple[Tensor, Tensor]:
        """The start is the points' own means, and each function's least and greatest value, [R, 3, F]."""
        return values, torch.stack([_means(values, weights), *values.aminmax(dim=-1)], 1)

    def improvement(self, start: Tensor, moves: Tensor) -> Tensor:
        means, least, greatest = start[:, None, None].unbind(-2)
        return self._utility((means + moves).clamp(least, greatest)) - self._utility(means)

    def advice(self) -> dict[str, Any]:
        return {"expected_payoff": float(self._goal.earned(self.value))}


def _means(values: Tensor, weights: Tensor) -> Tensor:
    """Weighted means [B, F] of values [B, F, M]. Rounding must not take a probability past 0 or 1."""
    return Table(values, weights).means().clamp(*values.aminmax(dim=-1))


def warn_of_heavy_tails(draws: Tensor, what: str) -> None:
    """Warn if the mean of non-negative draws [M] from the prior comes mostly from a few of them."""
    if draws.topk(int(_TAIL_DRAWS * len(draws))).values.sum() > _TAIL_SHARE * draws.sum():
        message = (
            f"{what} comes mostly from the rarest {_TAIL_DRAWS:.1%} of the prior, and may be infinite. The policy and "
            "its figures are unreliable: bound the prior, or use a quantity with lighter tails, such as a logarithm."
        )
        warnings.warn(message, StopwiseWarning, stacklevel=2)
