"""The best rule that holds error rates, by column generation and branch and bound.

Backward induction under Lagrange multipliers gives a rule, and a forward pass its utility and error probabilities. A
small linear program mixes the rules found so far, and its dual solution gives the next multipliers. This converges to
the best mixture, which no rule can beat. A study cannot draw lots, so the search then branches on a choice over which
the mixed rules disagree, and keeps the best single rule that holds the rates.
"""

import heapq
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from stopwise._utils.errors import StopwiseError, listed
from stopwise.goals.rates import RatedDecision, truth_in_words
from stopwise.methods.exact.induction import Ban, Program
from stopwise.methods.exact.posteriors import Array, Indices
from stopwise.process.lattice import NotListable

# Utilities are shares of their range, and errors are multiples of what is allowed.
_EXCESS_PRICE = 1e4  # what a mixture loses for an error over its limit, and so the largest multiplier
_CONVERGED, _CLOSE_ENOUGH = 1e-7, 1e-4  # gaps to the bound: of the best mixture, and of the best single rule
_HELD = 1e-6  # A mixture with a smaller excess holds the rates.
_ROUNDING = 1e-12  # in a probability
_MOST_ROUNDS = 400  # of column generation
_TIGHTENINGS = 1e-4 * 3.0 ** np.arange(9)  # shares by which the limits are lowered, until a single rule holds them
# Branching ends after this much work. An induction counts for its states, and for a fixed amount at each stage.
# A grid's cells are so small that rounding a mixture loses little.
_BRANCHING_WORK, _BRANCHING_WORK_ON_A_GRID, _STAGE_WORK = 6e7, 3e6, 1500
# On a grid, an error stays under its limit by the lesser of a probability and a share of the limit.
_GRID_MARGIN, _GRID_MARGIN_SHARE = 1e-5, 1e-3
_MOST_LOST = 1e-6  # the probability of the states that are left out, at a truth


class Candidate(NamedTuple):
    """A rule, and what gave it."""

    choices: list[Indices]
    multipliers: Array
    bans: tuple[Ban, ...]
    utility: float
    errors: Array


class _Mixture(NamedTuple):
    bound: float  # on the utility of any rule that holds the limits
    rules: list[Candidate]
    shares: Array
    multipliers: Array
    excess: Array  # of each error over its limit, as a share of that


class HeldRates(NamedTuple):
    rule: Candidate
    margins: Array  # within which its errors are right
    multipliers: Array  # of the best mixture


def hold_rates(program: Program, objective: RatedDecision, is_grid: bool) -> HeldRates:
    """The best rule that is found to hold the rates. Its states are the cells of a grid, or else exact."""
    return _Search(program, objective, is_grid).run()


class _Search:
    def __init__(self, program: Program, objective: RatedDecision, is_grid: bool) -> None:
        self._program, self._objective, self._is_error = program, objective, objective.errors.numpy()
        self._margins = is_grid * np.minimum(_GRID_MARGIN, _GRID_MARGIN_SHARE * objective.allowed.numpy())
        self._allowed = objective.allowed.numpy() - self._margins
        self._most_work = _BRANCHING_WORK_ON_A_GRID if is_grid else _BRANCHING_WORK
        self._best: Candidate | None = None
        self._work = 0.0
        by_option = sum(np.abs(each.by_option[np.isfinite(each.by_option)]).max() for each in program.earnings)
        self._range = float(by_option + max(np.abs(each.by_action).max() for each in program.earnings)) or 1.0

    def run(self) -> HeldRates:
        first = self._mixed([self._rule(np.zeros(len(self._allowed)), ())], (), self._allowed)
        if first.excess.max() > _HELD:
            raise self._out_of_reach(first)
        rules = first.rules
        for share in _TIGHTENINGS:
            if self._is_settled(first.bound):
                break
            tighter = self._mixed(rules, (), (1 - share) * self._allowed)
            rules = tighter.rules
            if self._is_settled(tighter.bound) or tighter.excess.max() > _HELD:
                break
        self._branch(first._replace(rules=rules, shares=np.pad(first.shares, (0, len(rules) - len(first.rules)))))
        if self._best is None:
            closest = min(rules, key=lambda each: (each.errors / self._allowed).max())
            raise StopwiseError(
                f"{self._refusal()}, unless the study draws lots. The closest rule that was found gives "
                f"{self._in_words(closest.errors)}. Raise the horizon a little, or loosen a rate."
            )
        return HeldRates(self._best, self._margins, first.multipliers)

    def _is_settled(self, bound: float) -> bool:
        """Whether rules with this bound cannot do much better than the best so far."""
        return self._best is not None and bound - self._best.utility <= _CLOSE_ENOUGH * self._range

    def _rule(self, multipliers: Array, bans: tuple[Ban, ...]) -> Candidate:
        """The best rule under these multipliers. It is kept if it is the best so far that holds the rates."""
        choices = self._program.solve(multipliers[:, None] * self._is_error, bans, keep=False).choices
        performance = self._program.performance(choices)
        self._work += self._program.size + _STAGE_WORK * len(self._program.stages)
        for rate, total in zip(self._objective.rates, performance.final_ratios.sum(1), strict=True):
            if not abs(total - 1) < _MOST_LOST:
                raise NotListable(f"the truth of the rate '{rate}' lies too far in the prior's tail")
        errors = (performance.final_ratios * self._is_error).sum(1)
        rule = Candidate(choices, multipliers, bans, performance.utility, errors)
        if (errors <= self._allowed + _ROUNDING).all() and (self._best is None or rule.utility > self._best.utility):
            self._best = rule
        return rule

    def _mixed(
        self, rules: Sequence[Candidate], bans: tuple[Ban, ...], limits: Array, prices: Array | float = _EXCESS_PRICE
    ) -> _Mixture:
        """The best mixture of rules that obey the bans, by column generation from some of them."""
        rules, bound, count = list(rules), np.inf, len(limits)
        for _ in range(_MOST_ROUNDS):
            losses = np.append([-each.utility / self._range for each in rules], prices * np.ones(count))
            errors = np.hstack([np.stack([each.errors / limits for each in rules], 1), -np.eye(count)])
            total = np.append(np.ones(len(rules)), np.zeros(count))[None]
            found = linprog(
                losses, errors, np.ones(count), total, [1.0], method="highs-ds", options={"presolve": False}
            )
            multipliers = np.maximum(-found.ineqlin.marginals, 0) * self._range / limits
            new = self._rule(multipliers, bans)
            bound = min(bound, new.utility - multipliers @ (new.errors - limits))
            is_known = any(new.utility == each.utility and (new.errors == each.errors).all() for each in rules)
            rules.append(new)
            if is_known or bound / self._range + found.fun < _CONVERGED or (bans and self._is_settled(bound)):
                break
        return _Mixture(bound, rules, np.append(found.x[:-count], 0), multipliers, found.x[-count:])

    def _branch(self, first: _Mixture) -> None:
        """Best-first branch and bound. Each branch bans a choice, or all the others in that state."""
        order, limit = itertools.count(), self._work + self._most_work
        waiting: list[tuple[float, int, _Mixture, tuple[Ban, ...]]] = [(-first.bound, next(order), first, ())]
        while waiting and self._work < limit and not self._is_settled(-waiting[0][0]):
            _, _, parent, bans = heapq.heappop(waiting)
            for added in self._branches(parent):
                rules = [each for each in parent.rules if all(each.choices[at][row] != no for at, row, no in added)]
                child = self._mixed(rules, bans + added, self._allowed)
                if child.excess.max() <= _HELD and not self._is_settled(child.bound):
                    heapq.heappush(waiting, (-child.bound, next(order), child, bans + added))

    def _branches(self, mixture: _Mixture) -> list[tuple[Ban, ...]]:
        """The two ways to settle the likeliest disagreement between the mixture's main rule and another."""
        main, *others = (mixture.rules[at] for at in np.argsort(-mixture.shares) if mixture.shares[at] > 0)
        masses, most, found = self._program.performance(main.choices).masses, 0.0, None
        for other in others:
            other_masses = self._program.performance(other.choices).masses
            for slot, (ours, theirs) in enumerate(zip(main.choices, other.choices, strict=True)):
                shared = np.minimum(masses[slot], other_masses[slot]) * (ours != theirs)
                if shared.max() > most:
                    most, found = shared.max(), Ban(slot, int(shared.argmax()), int(ours[shared.argmax()]))
        if found is None:
            return []
        earnings = self._program.earnings[found.slot // 2]
        choices = range(len(earnings.by_action if found.slot % 2 else earnings.by_option))
        return [(found,), tuple(found._replace(choice=each) for each in choices if each != found.choice)]

    def _refusal(self) -> str:
        return f"No rule can hold these rates within horizon={self._objective.horizon}"

    def _out_of_reach(self, closest: _Mixture) -> StopwiseError:
        """The refusal says how near each rate can come while the others are held."""
        reaches = []
        for place in range(len(self._allowed)):
            is_own = np.arange(len(self._allowed)) == place
            prices = np.where(is_own, np.sqrt(_EXCESS_PRICE) * self._allowed[place], _EXCESS_PRICE)
            excess = self._mixed(closest.rules, (), self._allowed, prices).excess
            if excess[~is_own].max(initial=0) <= _HELD:
                reaches.append(self._in_words(self._allowed * (1 + excess), place))
        if reaches:
            reach = f"With the others held, one of them can reach about {listed(reaches, ', or ')}"
        else:
            reach = f"Together they can reach about {self._in_words(self._allowed * (1 + closest.excess))}"
        return StopwiseError(f"{self._refusal()}. {reach}. Raise the horizon, or loosen a rate.")

    def _in_words(self, errors: Array, place: int | None = None) -> str:
        phrases = [
            f"{100 * rate.probability(error):.3g}% for {rate.action} {truth_in_words(rate.truth)}"
            for rate, error in zip(self._objective.rates, errors, strict=True)
        ]
        return listed(phrases) if place is None else phrases[place]
