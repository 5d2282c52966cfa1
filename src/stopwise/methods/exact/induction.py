"""Backward induction over listed states, and the forward pass that gives a rule's exact probabilities.

At each stage a state has options: option 0 stops, and option 1 + d starts design d. Readings then arrive, which moves
the state at random. After a stop, the pending readings arrive too, and the final state chooses an action.
Values are in the objective's unit.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from stopwise.methods.exact.posteriors import Array, Indices, Layer

TIE = 1e-11  # Options whose values are closer count as equal, and the first is taken.


class Arrival(Protocol):
    """The random move from S states to the next ones, as readings come."""

    def expect(self, values: Array) -> Array:
        """The expectation [S] of values in the next states."""

    def spread(self, masses: Array) -> Array:
        """The probabilities of the next states, from those [S] of these."""


@dataclass(frozen=True)
class Stage:
    """The states in which a decision is made after some number of experiments, and where each option leads.

    Attributes:
        starts: the place of each design's start among those that `arrivals` move, or -1 if it is not allowed, [D, S].
        arrivals: what comes after a start. They end in the next stage's states.
        remaining: what comes after a stop. They end in the `final` states.
    """

    layer: Layer
    starts: Indices
    arrivals: Sequence[Arrival]
    remaining: Sequence[Arrival]
    final: Layer


class Earnings(NamedTuple):
    """What the options at one stage earn."""

    by_option: Array  # the cost and the reward, or -inf if the option is barred, [1 + D, S]
    by_action: Array  # what stopping earns in the final states. A goal with no actions has one row, [A, S']
    ratios: Array  # the likelihood ratio of each rate's truth to the prior, [R, S']


class Ban(NamedTuple):
    """One choice that a rule must not make. Slot 2k holds the options at the k-th stage, and 2k + 1 its actions."""

    slot: int
    state: int
    choice: int


class Rule(NamedTuple):
    """The best rule under some penalties and bans."""

    choices: list[Indices]  # by slot
    values: list[Array]  # by slot, the value of each choice in each state, if they were kept


class Performance(NamedTuple):
    utility: float
    mean_stop: float
    final_ratios: Array  # each action's probability at each rate's truth, [R, A]
    masses: list[Array]  # by slot, each state's probability under the prior


@dataclass(frozen=True)
class Program:
    """A dynamic program. `performance` needs the first stage to have a single state."""

    stages: list[Stage]
    earnings: list[Earnings]

    @property
    def size(self) -> int:
        return sum(len(each.layer.context) for each in self.stages)

    def solve(self, penalties: Array | None = None, bans: Sequence[Ban] = (), keep: bool = True) -> Rule:
        """The best rule, when an action loses its `penalties` [R, A] times the likelihood ratios."""
        choices: list[Indices] = []
        kept: list[Array] = []

        def best(values: Array, slot: int) -> Array:
            if own := [(each.choice, each.state) for each in bans if each.slot == slot]:
                values = values.copy()
                values[tuple(zip(*own, strict=True))] = -np.inf
            largest = values.max(0)
            choices.append(first_best(values, largest))
            kept.extend([values] * keep)
            return largest

        later = None
        for place in reversed(range(len(self.stages))):
            stage, (by_option, by_action, ratios) = self.stages[place], self.earnings[place]
            stopping = best(by_action if penalties is None else by_action - penalties.T @ ratios, 2 * place + 1)
            values = by_option.copy()
            values[0] += expected(stage.remaining, stopping)
            if later is not None:
                values[1:] += expected(stage.arrivals, later)[stage.starts]
            later = best(values, 2 * place)
        return Rule(choices[::-1], kept[::-1])

    def performance(self, choices: Sequence[Indices]) -> Performance:
        """What a rule earns and how it ends, by summing over the states that it reaches."""
        mass, utility, mean_stop, masses = np.ones(1), 0.0, 0.0, []
        final_ratios = np.zeros((len(self.earnings[0].ratios), len(self.earnings[0].by_action)))
        for place, (stage, earnings) in enumerate(zip(self.stages, self.earnings, strict=True)):
            options, actions = choices[2 * place], choices[2 * place + 1]
            stopped = _spread(stage.remaining, mass * (options == 0))
            by_action = stopped * (actions == np.arange(len(earnings.by_action))[:, None])
            final_ratios += earnings.ratios @ by_action.T
            masses += [mass, stopped]
            going = np.flatnonzero(options)
            taken, flow = options[going], mass[going]
            utility += float(np.vdot(by_action, earnings.by_action) + flow @ earnings.by_option[taken, going])
            mean_stop += float(flow.sum())
            if place + 1 < len(self.stages):
                started = np.zeros(stage.starts.max() + 1)
                started[stage.starts[taken - 1, going]] = flow
                mass = _spread(stage.arrivals, started)
        return Performance(utility, mean_stop, final_ratios, masses)


def first_best(values: Array, largest: Array) -> Indices:
    """The first of the choices [n, S] that is as good as the `largest` [S], but for rounding."""
    enough, found = largest - TIE, np.zeros(len(largest), np.min_scalar_type(len(values)))
    is_open = np.ones(len(largest), bool)
    for row in values[:-1]:
        is_open &= row < enough
        found += is_open
    return found


def expected(arrivals: Sequence[Arrival], values: Array) -> Array:
    for arrival in reversed(arrivals):
        values = arrival.expect(values)
    return values


def _spread(arrivals: Sequence[Arrival], masses: Array) -> Array:
    for arrival in arrivals:
        masses = arrival.spread(masses)
    return masses
