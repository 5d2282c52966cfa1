"""A policy's utility on fresh episodes, estimated with as little bias and variance as possible.

Each history is replayed on a reference belief that is finer than the policy's own, so that a policy is not scored by
its own approximation. Control variates then reduce the variance of the returns.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from stopwise._utils.randomness import derive_seed
from stopwise._utils.statistics import control_coefficients
from stopwise.beliefs.base import InferenceMethod, blocks
from stopwise.evaluation.rewards import earned_at_truth, explained_by, oracle_control
from stopwise.goals.base import BLOCKED
from stopwise.model.history import History
from stopwise.model.priors.parameters import with_fixed
from stopwise.model.problem import Values
from stopwise.model.rewards import has_rewards
from stopwise.policy.controller import Controller
from stopwise.policy.stopping import stops_in
from stopwise.process.episodes import Episodes, World, at_stage, join, simulate, stopping_stage
from stopwise.process.state import DecisionProblem, State, step_as_recorded

# Episodes are replayed in blocks of about `_BLOCK_NUMBERS` numbers, of which each takes at least `_LEAST_WIDTH`.
_LEAST_WIDTH, _BLOCK_NUMBERS = 2**14, 2**22


@dataclass(frozen=True)
class Replay:
    """What the reference belief makes of each state of B episodes. Every tensor is [B, N + 1, ...].

    Attributes:
        value: the value of stopping, in the objective's unit.
        rise: what the latest experiment earned, which is 0 at the start.
        control_variates: running sums of J terms with mean zero.
        rank: each of the D parameters' posterior probability of lying below its true value.
    """

    value: Tensor
    rise: Tensor
    control_variates: Tensor
    forced: Tensor
    information: Tensor
    rank: Tensor
    unreliable: Tensor
    traits: dict[str, Tensor]


@dataclass(frozen=True)
class Scores:
    """B simulated episodes and their replay. Values are in the user's unit, and [B, N + 1] unless stated otherwise.

    Attributes:
        reference: the inference method of the replay.
        fixed: the parameters whose true values the user gave.
    """

    controller: Controller
    reference: InferenceMethod
    episodes: Episodes
    replay: Replay
    fixed: Values

    @cached_property
    def stops(self) -> Tensor:
        """Where the policy stops, [B, N]. As in a campaign, the reference belief decides the forced stops.

        With pending readings it cannot, since a replay sees each reading at once.
        """
        if not self.controller.decision_problem.timing.is_immediate:
            return stops_in(self.episodes, self.controller.stopping)
        forced = self.replay.forced.masked_fill(self.episodes.forced == BLOCKED, BLOCKED)
        return stops_in(replace(self.episodes, forced=forced), self.controller.stopping)

    @cached_property
    def stage(self) -> Tensor:
        """The stopping stage τ, [B]."""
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
    def earned(self) -> Tensor:
        """The problem's rewards so far, at the true parameters."""
        if not has_rewards(self.controller.decision_problem.model):
            return torch.zeros_like(self.spent)
        return earned_at_truth(self.controller.decision_problem, self.episodes, self.theta)

    @cached_property
    def _reward_noise(self) -> tuple[Tensor, Tensor]:
        """The part of `earned` that is due to an easy or a hard truth: by stage, and at the stop [B]. Its mean is 0."""
        if self.fixed or not has_rewards(self.controller.decision_problem.model):
            return torch.zeros_like(self.spent), torch.zeros_like(self.spent[:, 0])
        control = oracle_control(self.controller.decision_problem, self.theta)
        noise = explained_by(control, torch.cat([self.earned, self.at_stop(self.earned)[:, None]], 1))
        return noise[:, :-1], noise[:, -1]

    @property
    def total_earned(self) -> Tensor:
        """The rewards up to the stop, with less noise, [B]."""
        return self.at_stop(self.earned) - self._reward_noise[1]

    @cached_property
    def reward(self) -> Tensor:
        """What stopping earns, costs and rewards included."""
        return self._without_rewards() + self.earned

    @property
    def fixed_horizon_utility(self) -> Tensor:
        """`reward` with less noise. Unlike that, it has the right mean only at a stage that is fixed beforehand."""
        return self.reward - self._reward_noise[0]

    def _without_rewards(self) -> Tensor:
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
        """The reward at the stopping stage, [B]."""
        return self.at_stop(self.reward) - self._reward_noise[1]

    @property
    def has_control_variates(self) -> bool:
        """Whether the replay's control variates have a mean of zero, and so can be used."""
        return not self.fixed and (self.reference.noise_free or self.episodes.objective.needs_policy_belief)

    def variance_reduced(self, values: Tensor) -> Tensor:
        """Values with the same mean at any stopping time, and less noise at the policy's own."""
        if not self.has_control_variates:
            return values
        control_variates = self.replay.control_variates.double()
        return values - control_variates @ control_coefficients(self.at_stop(values), self.at_stop(control_variates))


def score(
    controller: Controller,
    count: int,
    stream: str,
    fixed: Values,
    on_block: Callable[[int], object],
    world: World | None = None,
) -> Scores:
    """Simulate and replay `count` episodes. `on_block` is told of each episode twice, once for each pass."""
    decision_problem = controller.decision_problem
    episodes = simulate(
        decision_problem, controller.propose, count, stream, controller.seed, None, on_block, fixed, world
    )
    reference = decision_problem.belief.refined(decision_problem.model)
    return Scores(
        controller, reference, episodes, replay_episodes(controller, reference, episodes, stream, on_block), fixed
    )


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


def replay_blocks(decision_problem: DecisionProblem, reference: InferenceMethod, count: int) -> list[slice]:
    return blocks(count, max(reference.width(decision_problem.model), _LEAST_WIDTH), _BLOCK_NUMBERS)


def _replay(
    controller: Controller, reference: InferenceMethod, history: History, truth: Tensor, seed: int
) -> dict[str, Any]:
    decision_problem, objective = controller.decision_problem, controller.decision_problem.objective
    posteriors = reference.start(decision_problem.model, len(history), seed)
    if objective.reads_tables:
        posteriors.decorrelate(seed)
    state = State(decision_problem, len(history), controller.seed) if objective.needs_policy_belief else None
    terminal = objective.stopping_value(posteriors, history.until(0))
    own = state.terminal if state else terminal
    control_variates, states = torch.zeros_like(terminal.control_variates(terminal, own)), []
    rise = torch.zeros_like(terminal.value)
    for stage in range(history.stage + 1):
        if stage:
            posteriors.update(history.until(stage))
            before, terminal = terminal, objective.stopping_value(posteriors, history.until(stage))
            control_variates, rise = (
                control_variates + terminal.control_variates(before, weighted_by=own),
                terminal.increment(before),
            )
            if state:
                state = step_as_recorded(state, history.until(stage))
            own = state.terminal if state else terminal
        values = {
            "value": terminal.value_of_stop(own),
            "control_variates": control_variates,
            "forced": terminal.forced,
            "traits": terminal.statistics(own),
        }
        checks = {"rank": posteriors.below(truth), "unreliable": posteriors.unreliable}
        states.append(values | checks | {"information": posteriors.information, "rise": rise})
    return join(states, torch.stack, 1)
