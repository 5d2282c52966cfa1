"""A method, and all else that decides a training run."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from stopwise._utils.errors import require_count
from stopwise.methods.curriculum import Curriculum, Schedule
from stopwise.policy.networks import Network
from stopwise.policy.stopping import Stopping
from stopwise.process.state import DecisionProblem

MAX_EPISODES = 1_000_000


class Method(ABC):
    """A way to get a policy, with its settings."""

    longest_horizon = 100
    may_be_gaussian = True  # whether `belief=auto` may pick the exact Gaussian update
    plans_for_pending = True  # whether it can be trained with a batch or a delay
    holds_rates = False  # whether it can find the multipliers of a `RatedDecision`
    untrained = False  # whether it has nothing to learn from episodes, and so is an `Untrained`

    @abstractmethod
    def budget(self, decision_problem: DecisionProblem) -> tuple[int, int]:
        """The default number of iterations (L), and of episodes in each (M)."""

    @abstractmethod
    def learner(self, plan: "Plan") -> Any:
        """A `Learner`, which this module does not name, since that would import Lightning."""


@dataclass(frozen=True)
class Plan:
    """Everything that decides a training run's result."""

    decision_problem: DecisionProblem
    method: Method
    network: Network
    stopping: Stopping
    curriculum: Curriculum
    schedule: Schedule
    iterations: int
    episodes: int
    seed: int
    may_end_early: bool = False  # whether the method may stop short of the iterations

    @classmethod
    def budgeted(
        cls,
        decision_problem: DecisionProblem,
        method: Method,
        network: Network,
        stopping: Stopping,
        curriculum: Curriculum,
        schedule: Schedule,
        iterations: int | None,
        episodes: int | None,
        seed: int,
    ) -> "Plan":
        """A plan in which a budget of None is the method's own."""
        own_iterations, own_episodes = method.budget(decision_problem)
        may_end_early = iterations is None
        iterations = require_count("iterations", own_iterations if iterations is None else iterations, 1)
        episodes = require_count("episodes", own_episodes if episodes is None else episodes, 2, MAX_EPISODES)
        stopping.check(decision_problem.horizon)
        seed = require_count("seed", seed, 0)
        return cls(
            decision_problem, method, network, stopping, curriculum, schedule, iterations, episodes, seed, may_end_early
        )
