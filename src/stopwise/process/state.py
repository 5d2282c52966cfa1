"""What a policy is for, and what it may look at."""

import copy
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from stopwise.beliefs.base import Belief, Posteriors
from stopwise.goals.base import BLOCKED, Goal, Objective, Standing
from stopwise.goals.information import Information
from stopwise.model.constraints import Rules
from stopwise.model.costs import Cost, price
from stopwise.model.history import History
from stopwise.model.model import Model

MAX_HORIZON = 10_000


@dataclass(frozen=True)
class Setting:
    """A decision problem: the model, the cost, the most experiments (N), how posteriors are held, and the goal."""

    model: Model
    cost: Cost
    horizon: int
    belief: Belief
    goal: Goal = field(default_factory=Information)

    @cached_property
    def objective(self) -> Objective:
        return self.goal.objective(self.model, self.cost, self.horizon)

    def price(self, designs: Tensor, physical: Tensor, stage: int) -> Tensor:
        """Costs in the objective's unit."""
        return price(self.cost, self.model, designs, physical, stage, self.objective.unit)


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
        self.stopped = torch.zeros(count, dtype=torch.bool, device=device)  # a simulation runs on past its stop
        self._standing: Standing | None = None
        self._rules: Rules | None = None

    @classmethod
    def after(cls, setting: Setting, history: History, seed: int) -> "Situation":
        situation = cls(setting, len(history), seed)
        for stage in range(history.stage):
            situation.advance(history.until(stage + 1))
        situation.history = history
        return situation

    @classmethod
    def holding(cls, setting: Setting, history: History, posteriors: Posteriors) -> "Situation":
        """A situation to search in, on posteriors that are known already."""
        situation = cls(setting, len(history), seed=0)
        situation.history, situation.posteriors = history, posteriors
        return situation

    def take(self, rows: Tensor) -> "Situation":
        """A copy with these episodes, which goes its own way. None of them has stopped."""
        twin = copy.copy(self)
        twin.history, twin.posteriors = self.history.rows(rows), self.posteriors.take(rows)
        twin.spent, twin.stopped, twin._standing = self.spent[rows], torch.zeros_like(self.stopped[rows]), None
        return twin

    def __len__(self) -> int:
        return len(self.history)

    @property
    def rows(self) -> Tensor:
        return torch.arange(len(self), device=self.spent.device)

    @property
    def stage(self) -> int:
        return self.history.stage

    @property
    def physical(self) -> Tensor:
        return self.history.physical[:, -1]

    @property
    def standing(self) -> Standing:
        if self._standing is None:
            self._standing = self.setting.objective.standing(self.posteriors, self.stage)
        return self._standing

    @property
    def is_shared(self) -> bool:
        """Whether all the episodes are alike, so that one search serves them."""
        return not (self.stage or self.setting.model.conditions.size)

    @property
    def rules(self) -> Rules:
        if self._rules is None or self._rules.history is not self.history:
            self._rules = self.setting.model.rules(self.history)
        return self._rules

    @property
    def duty(self) -> Tensor:
        return self.standing.duty.masked_fill(self.rules.blocked, BLOCKED)

    def give(self, conditions: Tensor) -> None:
        """Set the next experiment's conditions [B, c]."""
        self.history = self.setting.model.given(self.history, conditions)

    @property
    def reward(self) -> Tensor:
        """The terminal reward r_T: what stopping now would earn."""
        return self.standing.value + self.spent

    def advance(self, history: History) -> None:
        """Move on to a history that is one experiment longer."""
        self.spent = self.spent + self.setting.price(history.designs[:, -1], history.physical[:, -2], self.stage)
        self.history, self._standing = history, None
        self.posteriors.update(history)
