"""What a policy is for, and what it may look at."""

from dataclasses import dataclass

import torch
from torch import Tensor

from stopwise.beliefs.automatic import choose_belief
from stopwise.beliefs.base import Belief
from stopwise.costs import Cost, check_cost, price
from stopwise.errors import StopwiseError, require_count
from stopwise.problems.base import Problem
from stopwise.problems.checks import check_problem
from stopwise.problems.model import History, Model

MAX_HORIZON = 100


@dataclass(frozen=True)
class Setting:
    """A decision problem: the model, the cost, the most experiments (N), and how posteriors are held."""

    model: Model
    cost: Cost
    horizon: int
    belief: Belief

    @classmethod
    def checked(cls, problem: Problem, cost: Cost, horizon: int | None, belief: Belief | None = None) -> "Setting":
        """Try the problem and the cost out, and settle whatever is left open."""
        model = Model(problem)
        horizon = require_count("horizon", problem.default_horizon if horizon is None else horizon, 1, MAX_HORIZON)
        if problem.max_horizon is not None and horizon > problem.max_horizon:
            raise StopwiseError(
                f"horizon={horizon} is more than this {type(problem).__name__} describes: "
                f"give at most {problem.max_horizon}."
            )
        trial = check_problem(model, horizon)
        check_cost(cost, model, trial)
        return cls(model, cost, horizon, choose_belief(model, trial) if belief is None else belief.fitted(model, trial))


class Situation:
    """The state s_k of B episodes: their histories and what follows from them. The true parameters are not in it.

    `seed` fixes the particles and the candidate designs. `simulated` is False when real data are being advised on.
    """

    def __init__(
        self, setting: Setting, count: int, seed: int, device: torch.device | None = None, simulated: bool = False
    ) -> None:
        self.setting, self.seed, self.simulated = setting, seed, simulated
        self.history = setting.model.start(count, device)
        self.posteriors = setting.belief.start(setting.model, count, seed, device=device)
        self.spent = torch.zeros(count, device=device)  # the costs so far

    def __len__(self) -> int:
        return len(self.history)

    @property
    def stage(self) -> int:
        return self.history.stage

    @property
    def physical(self) -> Tensor:
        return self.history.physical[:, -1]

    @property
    def reward(self) -> Tensor:
        """The terminal reward r_T: what stopping now would earn."""
        return self.posteriors.information + self.spent

    def advance(self, history: History) -> None:
        """Move on to a history that is one experiment longer."""
        setting = self.setting
        self.spent = self.spent + price(setting.cost, setting.model, history.designs[:, -1], self.physical, self.stage)
        self.history = history
        self.posteriors.update(history)
