"""What a policy earns on fresh episodes, with as little noise as can be had."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from stopwise._utils.randomness import derive_seed
from stopwise._utils.statistics import control_coefficients
from stopwise.beliefs.base import InferenceMethod, blocks
from stopwise.goals.base import BLOCKED
from stopwise.model.history import History
from stopwise.model.priors.parameters import with_fixed
from stopwise.model.problem import Values
from stopwise.policy.controller import Controller
from stopwise.policy.stopping import stops_in
from stopwise.process.episodes import Episodes, World, at_stage, join, simulate, stopping_stage
from stopwise.process.state import DecisionProblem, State, step_as_recorded

# Replaying histories on a finer belief, so that a policy is not marked by its own approximation.


_LEAST_WIDTH, _BLOCK_NUMBERS = 2**14, 2**22


@dataclass(frozen=True)
class Replay:
    """Each state of B episodes, [B, N + 1, ...]."""

    value: Tensor  # of stopping, in the objective's unit
    rise: Tensor  # what the latest experiment earned; 0 at the start
    luck: Tensor  # running sums of terms with mean zero, [B, N + 1, J]
    forced: Tensor
    information: Tensor
    rank: Tensor  # the marginal probabilities below the truth, [B, N + 1, D]
    unreliable: Tensor
    traits: dict[str, Tensor]


def replay_blocks(decision_problem: DecisionProblem, reference: InferenceMethod, count: int) -> list[slice]:
    return blocks(count, max(reference.width(decision_problem.model), _LEAST_WIDTH), _BLOCK_NUMBERS)


def replay_episodes(
    controller: Controller,
    reference: InferenceMethod,
    episodes: Episodes,
    stream: str,
    on_block: Callable[[int], object],
) -> Replay:
    parts = []
    for rows in replay_blocks(controller.decision_problem, reference, len(episodes.truth)):
        seed = derive_seed(stream, "judge", rows.start)
        parts.append(_replay(controller, reference, episodes.history.rows(rows), episodes.truth[rows], seed))
        on_block(rows.stop - rows.start)
    return Replay(**join(parts, torch.cat, 0))


def _replay(
    controller: Controller, reference: InferenceMethod, history: History, truth: Tensor, seed: int
) -> dict[str, Any]:
    decision_problem, objective = controller.decision_problem, controller.decision_problem.objective
    posteriors = reference.start(decision_problem.model, len(history), seed)
    if objective.reads_tables:
        posteriors.decorrelate(seed)
    state = State(decision_problem, len(history), controller.seed) if objective.needs_policy_belief else None
    terminal = objective.terminal_value(posteriors, 0)
    own = state.terminal if state else terminal
    luck, states = torch.zeros_like(terminal.control_variates(terminal, own)), []
    rise = torch.zeros_like(terminal.value)
    for stage in range(history.stage + 1):
        if stage:
            posteriors.update(history.until(stage))
            before, terminal = terminal, objective.terminal_value(posteriors, stage)
            luck, rise = luck + terminal.control_variates(before, weighted_by=own), terminal.increment(before)
            if state:
                state = step_as_recorded(state, history.until(stage))
            own = state.terminal if state else terminal
        marks = {
            "value": terminal.value_of_stop(own),
            "luck": luck,
            "forced": terminal.forced,
            "traits": terminal.statistics(own),
        }
        checks = {"rank": posteriors.below(truth), "unreliable": posteriors.unreliable}
        states.append(marks | checks | {"information": posteriors.information, "rise": rise})
    return join(states, torch.stack, 1)


@dataclass(frozen=True)
class Scores:
    """B episodes. Values are in the user's unit, and [B, N + 1] unless they say otherwise."""

    controller: Controller
    reference: InferenceMethod
    episodes: Episodes
    replay: Replay
    fixed: Values  # the parameters whose true values were given

    @cached_property
    def stops(self) -> Tensor:
        """[B, N]. As in a campaign, the finer belief says when the goal leaves no choice."""
        forced = self.replay.forced.masked_fill(self.episodes.forced == BLOCKED, BLOCKED)
        return stops_in(replace(self.episodes, forced=forced), self.controller.stopping)

    @cached_property
    def stage(self) -> Tensor:
        """τ, [B]."""
        return stopping_stage(self.stops)

    def at_stop(self, values: Tensor) -> Tensor:
        return at_stage(values, self.stage)

    @cached_property
    def theta(self) -> Values:
        """The true parameters, [B, 1, ...]."""
        theta = with_fixed(self.controller.decision_problem.model.values(self.episodes.truth), self.fixed)
        return {name: each[:, None] for name, each in theta.items()}

    @cached_property
    def spent(self) -> Tensor:
        return self.episodes.objective.unit * self.episodes.spent.double()

    @cached_property
    def reward(self) -> Tensor:
        """What stopping earns, costs included."""
        objective = self.episodes.objective
        if self.fixed and (realised := objective.earned_at(self.theta, self.replay.traits)) is not None:
            return realised + self.spent
        earned = objective.earned(self.replay.value.double())
        return (
            self.variance_reduced(earned + self.spent)
            if objective.needs_policy_belief
            else self.variance_reduced(earned) + self.spent
        )

    @property
    def utility(self) -> Tensor:
        """[B]."""
        return self.at_stop(self.reward)

    @property
    def has_control_variates(self) -> bool:
        """Whether the judgement's luck has a mean of zero, so that it can serve as a control variate."""
        return not self.fixed and (self.reference.noise_free or self.episodes.objective.needs_policy_belief)

    def variance_reduced(self, values: Tensor) -> Tensor:
        """Values with the same mean at any stopping time, and less noise at the policy's own."""
        if not self.has_control_variates:
            return values
        luck = self.replay.luck.double()
        return values - luck @ control_coefficients(self.at_stop(values), self.at_stop(luck))


def score(
    controller: Controller,
    count: int,
    stream: str,
    fixed: Values,
    on_block: Callable[[int], object],
    world: World | None = None,
) -> Scores:
    """`on_block` hears of each episode twice: when it has run, and when it has been judged."""
    decision_problem = controller.decision_problem
    episodes = simulate(
        decision_problem, controller.propose, count, stream, controller.seed, None, on_block, fixed, world
    )
    reference = decision_problem.belief.refined(decision_problem.model)
    return Scores(
        controller, reference, episodes, replay_episodes(controller, reference, episodes, stream, on_block), fixed
    )
