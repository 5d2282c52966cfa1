"""What a policy earns on fresh episodes, with as little noise as can be had."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from stopwise.beliefs.base import Belief
from stopwise.episodes import Episodes, World, at_stage, simulate, stopping_stage
from stopwise.evaluation.judging import Judgement, judge_episodes
from stopwise.goals.base import BLOCKED
from stopwise.model.parameters import with_fixed
from stopwise.policies.controller import Controller
from stopwise.problems.base import Values
from stopwise.statistics import slopes


@dataclass(frozen=True)
class Scores:
    """B episodes. Values are in the user's unit, and [B, N + 1] unless they say otherwise."""

    controller: Controller
    judge: Belief
    episodes: Episodes
    judgement: Judgement
    fixed: Values  # the parameters whose true values were given

    @cached_property
    def stops(self) -> Tensor:
        """[B, N]. As in a campaign, the finer belief says when the goal leaves no choice."""
        duty = self.judgement.duty.masked_fill(self.episodes.duty == BLOCKED, BLOCKED)
        return replace(self.episodes, duty=duty).stops(self.controller.stopping)

    @cached_property
    def stage(self) -> Tensor:
        """τ, [B]."""
        return stopping_stage(self.stops)

    def at_stop(self, values: Tensor) -> Tensor:
        return at_stage(values, self.stage)

    @cached_property
    def theta(self) -> Values:
        """The true parameters, [B, 1, ...]."""
        theta = with_fixed(self.controller.setting.model.values(self.episodes.truth), self.fixed)
        return {name: each[:, None] for name, each in theta.items()}

    @cached_property
    def spent(self) -> Tensor:
        return self.episodes.objective.unit * self.episodes.spent.double()

    @cached_property
    def reward(self) -> Tensor:
        """What stopping earns, costs included."""
        objective = self.episodes.objective
        if self.fixed and (realised := objective.earned_at(self.theta, self.judgement.traits)) is not None:
            return realised + self.spent
        earned = objective.earned(self.judgement.value.double())
        return self.without_luck(earned + self.spent) if objective.is_hedged else self.without_luck(earned) + self.spent

    @property
    def utility(self) -> Tensor:
        """[B]."""
        return self.at_stop(self.reward)

    @property
    def luck_is_fair(self) -> bool:
        """Whether the judgement's luck has a mean of zero, so that it can serve as a control variate."""
        return not self.fixed and (self.judge.noise_free or self.episodes.objective.is_hedged)

    def without_luck(self, values: Tensor) -> Tensor:
        """Values with the same mean at any stopping time, and less noise at the policy's own."""
        if not self.luck_is_fair:
            return values
        luck = self.judgement.luck.double()
        return values - luck @ slopes(self.at_stop(values), self.at_stop(luck))


def score(
    controller: Controller,
    count: int,
    stream: str,
    fixed: Values,
    on_block: Callable[[int], object],
    world: World | None = None,
) -> Scores:
    """`on_block` hears of each episode twice: when it has run, and when it has been judged."""
    setting = controller.setting
    episodes = simulate(setting, controller.propose, count, stream, controller.seed, None, on_block, fixed, world)
    judge = setting.belief.refined(setting.model)
    return Scores(controller, judge, episodes, judge_episodes(controller, judge, episodes, stream, on_block), fixed)
