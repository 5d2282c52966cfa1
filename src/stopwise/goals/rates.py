"""Error rates: limits on the probability of a final action at stated truths.

A rate's error is the event whose probability it bounds from above: taking its action under `at_most`, and taking any
other under `at_least`. The probability of an error at a truth is the prior expectation of the error's indicator times
the likelihood ratio L = p(history | truth) / p(history). So with a Lagrange multiplier λ for each rate, the best final
action maximises its expected payoff less Σ λ L over the rates that count it as an error.

A method finds the multipliers, and hands its policy the goal that `RatedDecision.settled` gives.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError, listed, require_number
from stopwise.beliefs.base import BeliefState, Table
from stopwise.goals.base import Goal, TerminalValue
from stopwise.goals.decision import Decision, DecisionValue, _Payoffs, _summarised, _with_best
from stopwise.model.costs import Cost, exact_price
from stopwise.model.derived import prior_draws
from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.model.priors.parameters import with_fixed
from stopwise.model.problem import Values
from stopwise.model.truths import outside_support, read_truth

_EXAMPLE = "stopwise.Rate('approve', truth={'effect': 0}, at_most=0.025)"
# The draws over which a truth's likelihood is averaged, if it leaves out one number and if it leaves out more.
_DRAWS_OF_ONE, _DRAWS_OF_SEVERAL = 64, 512
_LEAST_LOG_LIKELIHOOD = -1e6  # It stands for that of a history which a truth rules out.
_LARGEST_LOG_RATIO = 600.0  # Larger likelihood ratios would overflow.


@dataclass(frozen=True)
class Rate:
    """A limit on how often a policy ends in an action when the parameters have given values.

    Args:
        action: the name of one of the problem's `payoffs`.
        truth: values for parameters, by name. Those that it leaves out are drawn from their prior.
        at_most: the highest allowed probability of the action, such as a type I error rate.
        at_least: the lowest allowed probability, such as a power. Give one of the two limits.

    Example:
        >>> import stopwise
        >>> print(stopwise.Rate("approve", truth={"effect": 0.0}, at_most=0.025))
        approve at most 2.5% at effect = 0
    """

    action: str
    truth: Mapping[str, Any]
    at_most: float | None = None
    at_least: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.action, str):
            raise StopwiseError(f"A rate's action must be a name from `payoffs`, not {self.action!r}.")
        if not isinstance(self.truth, Mapping):
            raise StopwiseError(f"A rate's truth={self.truth!r} must give values by name, like {{'effect': 0}}.")
        if (self.at_most is None) == (self.at_least is None):
            raise StopwiseError(f"The rate of {self.action!r} needs either at_most or at_least, as in {_EXAMPLE}.")
        key = "at_least" if self.at_most is None else "at_most"
        limit = require_number(key, getattr(self, key))
        if not 0 < limit < 1:
            raise StopwiseError(f"{key}={limit:g} is not allowed: give a probability over 0 and under 1, like 0.05.")
        object.__setattr__(self, key, limit)
        object.__setattr__(self, "truth", {name: _plain(value) for name, value in self.truth.items()})

    def __str__(self) -> str:
        return rate_in_words(self.described())

    def __hash__(self) -> int:
        return hash((self.action, self.at_most, self.at_least))

    @property
    def allowed_error(self) -> float:
        """The highest allowed probability of this rate's error."""
        return 1 - self.at_least if self.at_least else float(self.at_most or 0)

    def probability(self, error: float) -> float:
        """The action's probability, given the error's."""
        return 1 - error if self.at_least else error

    def described(self) -> dict[str, Any]:
        """The rate as a config, a saved policy and a result hold it."""
        limit = {"at_least": self.at_least} if self.at_least else {"at_most": self.at_most}
        return {"action": self.action, "truth": dict(self.truth)} | limit


def _plain(value: Any) -> Any:
    """The value in the types that JSON holds."""
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return value.tolist() if isinstance(value, Tensor | np.ndarray | np.generic) else value


def as_rates(rates: Any) -> list[Rate]:
    """The user's rates, each given as a `Rate` or as a dict of its arguments."""
    if not isinstance(rates, Sequence) or isinstance(rates, str):
        raise StopwiseError(f"rates={rates!r} must be a list, such as [{_EXAMPLE}].")
    keys = {each.name for each in fields(Rate)}
    for each in rates:
        if not (isinstance(each, Rate) or (isinstance(each, Mapping) and {"action", "truth"} <= set(each) <= keys)):
            raise StopwiseError(
                f"{each!r} is no rate: give its action, its truth, and at_most or at_least, as in {_EXAMPLE} or "
                "{action:approve,truth:{effect:0},at_most:0.025}."
            )
    return [each if isinstance(each, Rate) else Rate(**each) for each in rates]


def with_rates(goal: Goal, rates: Any) -> Goal:
    """The goal under the user's rates, of which there may be none."""
    if rates is None or not (rates := as_rates(rates)):
        return goal
    if type(goal) is not Decision:
        raise StopwiseError(
            f"Rates limit how often a final action is taken, but the goal {goal.name} does not end in one of the "
            "problem's `payoffs`: use goal=decision."
        )
    return RatedDecision([rate.described() for rate in rates])


def truth_in_words(truth: Mapping[str, Any]) -> str:
    values = (
        f"{name} = {value:.6g}" if isinstance(value, float) else f"{name} = {value}" for name, value in truth.items()
    )
    return f"at {', '.join(values)}" if truth else "over the prior"


def rate_in_words(rate: Mapping[str, Any]) -> str:
    """A described rate, as it was stated."""
    key = "at_most" if "at_most" in rate else "at_least"
    return f"{rate['action']} {key.replace('_', ' ')} {100 * rate[key]:.6g}% {truth_in_words(rate['truth'])}"


def achieved_in_words(rate: Mapping[str, Any]) -> str:
    """An entry of a result's "rates": what was stated, what was achieved, and whether that holds the rate."""
    low, high = (f"{100 * end:.4g}%" for end in rate["interval"])
    how = "exact" if rate["episodes"] is None else f"{rate['confidence']:.0%} interval {low} to {high}"
    drawn = f", with {listed(rate['drawn_from_prior'])} drawn from the prior" if rate["drawn_from_prior"] else ""
    verdict = "held" if rate["held"] else "NOT shown to hold"
    return f"{rate_in_words(rate)}{drawn}: {100 * rate['achieved']:.4g}% ({how}), {verdict}"


class TruthLikelihoods(NamedTuple):
    """The log likelihood of B histories at T truths, which a belief state carries along as its companion.

    Attributes:
        points: parameters [1, M, ...] for one truth after the other, with draws for those that it leaves out.
        sizes: how many of the points each truth has.
        totals: the log likelihood at the points, [B, M].
    """

    model: Model
    points: Values
    sizes: list[int]
    totals: Tensor

    @classmethod
    def at_start(cls, model: Model, truths: Sequence[Values]) -> "TruthLikelihoods":
        parts = [_points(model, truth) for truth in truths]
        points = {name: torch.cat([part[name] for part in parts], 1) for name in parts[0]}
        sizes = [next(iter(part.values())).shape[1] for part in parts]
        return cls(model, points, sizes, torch.zeros(1, sum(sizes), dtype=torch.float64))

    def after(self, history: History) -> "TruthLikelihoods":
        """From the start, with all of a history's readings."""
        found = self._replace(totals=self.totals.expand(len(history), -1))
        for stage in range(history.stage):
            found = found.updated(history.until(stage + 1))
        return found

    def updated(self, history: History) -> "TruthLikelihoods":
        latest = self.model.log_likelihood(self.points, history.to(self.model.dtype), history.stage - 1)
        return self._replace(totals=self.totals + latest)

    def take(self, rows: Tensor) -> "TruthLikelihoods":
        return self._replace(totals=self.totals[rows])

    def log_marginals(self) -> Tensor:
        """ln p(history | truth), [B, T]."""
        totals = self.totals.nan_to_num(_LEAST_LOG_LIKELIHOOD, None, _LEAST_LOG_LIKELIHOOD)
        if max(self.sizes) == 1:
            return totals
        return torch.stack([part.logsumexp(1) - math.log(part.shape[1]) for part in totals.split(self.sizes, 1)], 1)


class RatedDecision(Decision):
    """A decision whose final action holds error rates. Its terminal value is still the user's own expected payoff.

    Args:
        rates: R rates, as `Rate.described` gives them.
        multipliers: each rate's Lagrange multiplier, in the user's unit. They are 0 until a method has found them.
        achieved: each rate's entry in a result, from `achievement`.

    Attributes:
        truths: the T distinct truths, each with the values that it fixes.
        truth_of: each rate's place among those, [R].
        errors: 1 where a rate counts an action as its error, and otherwise 0, [R, A].
        allowed: the highest allowed probability of each rate's error, [R].
        width: at how many parameter values the truths' likelihoods are followed.
    """

    # What one experiment adds to the user's payoff says nothing of whether it is needed to hold the rates.
    gain_is_floor = is_priced = False
    stop_reason = "the evidence has reached the policy's boundary, which was set to hold its error rates"

    def __init__(
        self,
        rates: Sequence[Mapping[str, Any]],
        multipliers: Sequence[float] | None = None,
        achieved: Sequence[Mapping[str, Any]] = (),
    ) -> None:
        self.rates, self.achieved = as_rates(rates), list(achieved)
        self.multipliers = torch.tensor(multipliers or [0.0] * len(rates), dtype=torch.float64)

    def set_up(self, model: Model, cost: Cost, horizon: int) -> None:
        self._cost, self.has_regret = cost, True
        super().set_up(model, cost, horizon)
        if len(self.actions) < 2:
            raise StopwiseError(f"Rates need a choice of final actions, but `payoffs` gives only {self.actions}.")
        if unknown := [rate.action for rate in self.rates if rate.action not in self.actions]:
            raise StopwiseError(f"A rate names {unknown[0]!r}, which is no action: choose among {self.actions}.")
        read = [_supported_truth(model, rate) for rate in self.rates]
        keys = [{name: value.tolist() for name, value in each.items()} for each in read]
        firsts = sorted({keys.index(key) for key in keys})
        self.truths = [read[place] for place in firsts]
        self.truth_of = torch.tensor([firsts.index(keys.index(key)) for key in keys])
        errors = [[(name == rate.action) != bool(rate.at_least) for name in self.actions] for rate in self.rates]
        self.errors = torch.tensor(errors, dtype=torch.float64)
        self.allowed = torch.tensor([rate.allowed_error for rate in self.rates], dtype=torch.float64)
        self._start = TruthLikelihoods.at_start(model, self.truths)
        self.width = sum(self._start.sizes)
        payoffs = self.tabulate(prior_draws(model))[0]
        self._constants = None if self.rule or (payoffs != payoffs[:, :1]).any() else payoffs[None, :, :1]

    def unit_without_regret(self, leader: str) -> float:
        """The rates give the experiments their purpose, so the payoffs may all be the same. The cost is the unit."""
        self.has_regret, start = False, self.model.start(1)
        middle = self.model.designs.from_unit(torch.zeros(1, self.model.designs.size), self.model.dtype)
        cost = -float(exact_price(self._cost, self.model, middle, start.physical[:, 0], 0))
        return self.horizon * cost if 0 < cost < math.inf else 1.0

    def _tabulated(self, posteriors: BeliefState) -> _Payoffs:
        """Payoffs that are constants, as they are when only the cost counts, need no sums over the posteriors."""
        if self._constants is None:
            return super()._tabulated(posteriors)
        values = _with_best(self._constants.to(posteriors.mean)).expand(posteriors.count, -1, -1)
        return _summarised([Table(values, torch.ones_like(posteriors.mean[:, :1]))])

    def left_out(self, rate: Rate) -> list[str]:
        """The parameters that this rate's truth leaves to their prior."""
        return [name for name in self.model.parameters.names if name not in rate.truth]

    def log_ratios(self, posteriors: BeliefState, history: History) -> Tensor:
        """The log likelihood ratio of each truth to the prior, in double precision, [B, T]."""
        if (
            not isinstance(followed := posteriors.companion, TruthLikelihoods)
            or followed.points is not self._start.points
        ):
            followed = posteriors.companion = self._start.after(history)
        return followed.log_marginals() - posteriors.log_marginal[:, None]

    def final_actions(self, shortfalls: Tensor, log_ratios: Tensor, multipliers: Tensor) -> Tensor:
        """The actions [B] with the least loss in the Lagrangian.

        Args:
            shortfalls: how much less each action is expected to pay than the best, [B, A].
            log_ratios: as `log_ratios` gives them.
            multipliers: in the unit of the shortfalls, [R].
        """
        ratios = log_ratios.double().clamp(max=_LARGEST_LOG_RATIO).exp()
        return (shortfalls + (ratios[:, self.truth_of] * multipliers) @ self.errors).argmin(1)

    def stopping_value(self, posteriors: BeliefState, history: History) -> TerminalValue:
        terminal = super().stopping_value(posteriors, history)
        assert isinstance(terminal, DecisionValue)
        shortfalls, log_ratios = terminal.value[:, None] - terminal.means, self.log_ratios(posteriors, history)
        return terminal.taking(self.final_actions(shortfalls, log_ratios, self.multipliers / self.unit))

    def achievement(
        self, rate: Rate, error: float, interval: tuple[float, float], episodes: int | None, confidence: float
    ) -> dict[str, Any]:
        """A rate's entry in a result. The rate is held only if the whole interval is allowed.

        Args:
            error, interval: the probability of the rate's error, and its confidence interval.
            episodes: on how many it was estimated. An exact sum has None, no width, and a confidence of 1.
        """
        return rate.described() | {
            "achieved": rate.probability(error),
            "interval": sorted(map(rate.probability, interval)),
            "confidence": confidence,
            "held": interval[1] <= rate.allowed_error,
            "episodes": episodes,
            "drawn_from_prior": self.left_out(rate),
        }

    def settled(self, multipliers: Sequence[float], achieved: Sequence[Mapping[str, Any]] = ()) -> Self:
        """The goal of a trained policy, which is not yet set up for a problem."""
        return type(self)([rate.described() for rate in self.rates], list(multipliers), achieved)

    def findings(self, theta: Values, statistics: dict[str, Tensor]) -> dict[str, Any]:
        return super().findings(theta, statistics) | {"rates": copy.deepcopy(self.achieved)}

    def warnings(self, result: dict[str, Any]) -> list[str]:
        return super().warnings(result) + self.unheld_warnings()

    def unheld_warnings(self) -> list[str]:
        return [
            f"Do not rely on this rate: {achieved_in_words(each)}. Train with more episodes, or raise the horizon."
            for each in self.achieved
            if not each["held"]
        ]


def _supported_truth(model: Model, rate: Rate) -> dict[str, Tensor]:
    fixed = read_truth(model, rate.truth)
    if outside := outside_support(model, fixed):
        raise StopwiseError(
            f"The rate '{rate}' has a truth that the prior of {outside[0]} rules out. Correct the value, or widen the "
            "prior so that it allows it."
        )
    return fixed


def _points(model: Model, truth: Values) -> Values:
    """Parameters [1, M, ...] at a truth. Those that it leaves out are draws from the prior, stratified by the first."""
    draws = prior_draws(model)[0]
    free = [part for each, part in model.parameters.split(draws) if each.name not in truth]
    if not free:
        return with_fixed(model.values(draws[None, :1]), truth)
    stride = len(draws) // (_DRAWS_OF_ONE if sum(part.shape[1] for part in free) == 1 else _DRAWS_OF_SEVERAL)
    return with_fixed(model.values(draws[free[0][:, 0].argsort(stable=True)[stride // 2 :: stride]][None]), truth)
