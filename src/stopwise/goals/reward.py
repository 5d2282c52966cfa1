"""The goal of rewards alone, as in a bandit: stopping earns nothing."""

import torch

from stopwise._utils.errors import StopwiseError
from stopwise.beliefs.base import BeliefState
from stopwise.goals.base import Goal, TerminalValue
from stopwise.model.costs import Cost
from stopwise.model.declarations import locate
from stopwise.model.model import Model
from stopwise.model.rewards import has_rewards, typical_reward

_LEAST_VALUE_SCALE = 1e-3  # in typical rewards


class Reward(Goal):
    name = "reward"
    has_plateaus = True
    has_gains = reads_tables = False

    def set_up(self, model: Model, cost: Cost, horizon: int) -> None:
        """The unit is what a whole horizon of typical experiments earns or loses."""
        if not has_rewards(model):
            raise StopwiseError(
                f"goal=reward counts only what experiments earn, but {locate(model.problem)} has no `reward`. Add a "
                "method such as: def reward(self, theta, design, state): return design['dose'] * theta['effect']"
            )
        self.unit = horizon * (typical_reward(model, horizon) or 1.0)

    def terminal_value(self, posteriors: BeliefState, stage: int) -> TerminalValue:
        return RewardValue(posteriors, self.horizon)


class RewardValue(TerminalValue):
    def __init__(self, posteriors: BeliefState, horizon: int) -> None:
        super().__init__(torch.zeros_like(posteriors.information))
        self.value_scale = torch.full_like(self.value, _LEAST_VALUE_SCALE / horizon)

    def reason(self) -> str:
        return "further experiments are not expected to earn more than they cost"
