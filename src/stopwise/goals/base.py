"""What a campaign is for. A `Goal` is the user's choice, an `Objective` that choice for one problem, and a
`TerminalValue` what it makes of some posteriors.

Inside the package, values and costs are multiples of the objective's `unit`, so that no constant depends on the user's.
"""

import warnings
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseWarning
from stopwise._utils.mixins import Component
from stopwise.beliefs.base import BeliefState, Tabulator
from stopwise.model.costs import Cost
from stopwise.model.model import Model
from stopwise.model.problem import Values

GO_ON, FREE, STOP = 1.0, 0.0, -1.0  # duties
BLOCKED = -2.0  # the duty where no design is allowed, which no stopping rule overrides


class Preposterior(NamedTuple):
    """What K readings would do to the posterior, for C designs in each of L episodes."""

    chances: Tensor  # [L, C, K]
    moves: Tensor  # in the posterior means of a valuation's functions, [L, C, K, F]


class Valuation(ABC):
    """What R posteriors would be worth if the means of some functions moved. `lanes` [L] pick among the R.

    Attributes:
        functions: at the points that stand for the posteriors, [R, F, M].
        needs_levels: whether it needs the means themselves, as a variance does, and not merely their moves.
    """

    functions: Tensor
    needs_levels = False

    @abstractmethod
    def rise(self, moves: Tensor, lanes: Tensor) -> Tensor:
        """In a posterior's worth after the moves [L, C, K, F], [L, C, K]. Terms of mean zero may be left out."""

    @abstractmethod
    def gain(
        self, rise: Tensor, after: Preposterior, cost: Tensor, lanes: Tensor, final: bool
    ) -> tuple[Tensor, Tensor]:
        """The gain [L, C] that a search goes by, from the expected rise; and hints for a critic, [L, C, H].

        A `final` gain is a figure to report.
        """


class TerminalValue:
    """Where B episodes stand.

    Attributes:
        value: what stopping now earns, before costs, [B].
        headroom: the order of what more experiments could add to that, [B].
        scale: of the rounding errors in a gain, which are smaller where little is left to gain, [B].
        duty: GO_ON or STOP where the goal leaves no choice, and else FREE, [B].
        features: for a network to read, [B, F].
        martingales: posterior means of fixed functions, whose changes have mean zero, [B, K].
        hedges: J ways to weight those changes, which together follow the luck in the final value, [B, J, K].
        tabulator: the functions by whose posterior means the goal values a posterior. None if it does so by entropy.
    """

    tabulator: Tabulator | None = None

    def __init__(self, value: Tensor) -> None:
        self.value, self.value_scale, self.forced = value, torch.ones_like(value), torch.full_like(value, FREE)
        self.scale = self.value_scale
        self.features = self.martingales = value.new_zeros(len(value), 0)
        self.hedges = value.new_zeros(len(value), 0, 0)

    def valuation(self, rows: Tensor, values: Tensor, weights: Tensor, own_means: bool) -> Valuation:
        """For the episodes `rows`, from the tabulator's values [R, F, M] at points with these weights [R, M].

        Rough points give only the moves. With `own_means` they are truer than the belief, and give the start too.
        """
        raise NotImplementedError

    def clearly_pays(self, hints: Tensor, cost: Tensor) -> Tensor:
        """Where the objective needs rollouts: whether a design's hints [B, H] and cost [B] make them needless, [B]."""
        raise NotImplementedError

    def rise(self, before: "TerminalValue") -> Tensor:
        """What the latest experiment earned, [B]."""
        return self.value - before.value

    def luck(self, before: "TerminalValue", hedger: "TerminalValue") -> Tensor:
        """The latest changes in the martingales, under the hedges of `hedger`, [B, J]."""
        return (hedger.hedges * (self.martingales - before.martingales)[:, None]).sum(-1)

    def controls(self, before: "TerminalValue") -> Tensor:
        """Terms of mean zero that training regresses out of its targets, [B, J]."""
        return self.luck(before, before)

    def marks(self, own: "TerminalValue") -> Tensor:
        """What a policy earns by stopping, if it stands at `own` and this is the truer picture, [B]."""
        return self.value

    def traits(self, own: "TerminalValue") -> dict[str, Tensor]:
        """What an evaluation keeps of each stage, for `Objective.findings`, [B, ...] each."""
        return {}

    def advice(self) -> dict[str, Any]:
        """The goal's own fields of the advice, for a single episode."""
        return {}

    def reason(self) -> str:
        """Why the value rule stops here, for a single episode."""
        return "further experiments are expected to cost more than they bring"


class Objective(ABC):
    """The user's utility is `origin + unit * (value + costs)`."""

    origin, unit = 0.0, 1.0
    pace = 1.0  # the order of one experiment's gain, as a share of the headroom
    gain_is_floor = True  # whether the one-step gain is what one experiment and then stopping would earn
    has_plateaus = False  # whether one experiment is often worth nothing although several are worth much
    returns_diminish = False  # whether no experiment is expected to raise the gain of a later one
    has_heavy_tails = False  # whether parameters that the belief's draws seldom reach weigh much in a gain
    needs_rollouts = False  # whether only simulated campaigns can tell if going on pays
    may_force = False  # whether a standing may leave no choice
    is_hedged = False  # whether marks and hedges come from the policy's own belief, which an evaluation then replays
    reads_tables = True  # whether a standing comes from the posteriors' tables, which an evaluation then scatters
    is_priced = True  # whether the user has said what the goal is worth in the unit of the costs
    decider: str | None = None  # what the trait "decider" is, if one number says much about when to stop

    @abstractmethod
    def terminal_value(self, posteriors: BeliefState, stage: int) -> TerminalValue: ...

    def earned(self, value: Tensor) -> Tensor:
        """A standing's value in the user's unit."""
        return self.origin + self.unit * value

    def quality(self, value: Tensor) -> Tensor:
        """By which two studies count as equally good, whatever they cost."""
        return value

    def earned_at(self, theta: Values, traits: dict[str, Tensor]) -> Tensor | None:
        """What stopping at each stage earns at the true parameters [B, 1, ...], if it depends on them, [B, N + 1]."""
        return None

    def findings(self, theta: Values, traits: dict[str, Tensor]) -> dict[str, Any]:
        """The goal's own entries of a result, from the true parameters [B, 1, ...] and the traits at the stop."""
        return {}

    def warnings(self, result: dict[str, Any]) -> list[str]:
        return []

    def check(self) -> None:  # noqa: B027
        """Slower checks, before training."""


class Goal(Component, ABC):
    name: str

    @abstractmethod
    def objective(self, model: Model, cost: Cost, horizon: int) -> Objective:
        """Raises an error if the goal makes no sense for this problem."""

    def behaviour(self, model: Model, theta: Values) -> dict[str, Tensor]:
        """The values of the problem's hooks that the goal rests on, by name, for parameters [B, M, ...]."""
        return {}


# A check that a mean under the prior can be estimated at all.


_RAREST = 1e-3  # share of the draws
_DOMINANT = 0.5  # share of the mean


def warn_of_heavy_tails(draws: Tensor, what: str) -> None:
    """For draws [M] of something that is never negative."""
    if draws.topk(int(_RAREST * len(draws))).values.sum() > _DOMINANT * draws.sum():
        message = (
            f"{what} comes mostly from the rarest {_RAREST:.1%} of the prior, and may be infinite. The policy and its "
            "figures are unreliable: bound the prior, or use a quantity with lighter tails, such as a logarithm."
        )
        warnings.warn(message, StopwiseWarning, stacklevel=2)
