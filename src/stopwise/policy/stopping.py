"""Rules for when to stop before the horizon."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from stopwise._utils.errors import require_count, require_number
from stopwise._utils.mixins import Component
from stopwise.goals.base import BLOCKED, FREE, Goal
from stopwise.process.episodes import Episodes
from stopwise.process.state import State


class Stopping(Component, ABC):
    by_value = False  # whether a stop means that no experiment is thought to pay

    @abstractmethod
    def stops(self, gain: Tensor, reward: Tensor, stage: Tensor) -> Tensor:
        """Whether to stop, from the gain expected from continuing, the terminal reward and the stage, all one shape."""

    @abstractmethod
    def reason(self) -> str:
        """Why it stopped, for a person."""

    def check(self, horizon: int) -> None:  # noqa: B027
        """Raise an error if the rule makes no sense at this horizon."""


def stops(rule: Stopping, objective: Goal, gain: Tensor, reward: Tensor, stage: Tensor, forced: Tensor) -> Tensor:
    """Whether to stop. A forced stop or continuation takes the gain's place, and the reward is in the user's unit."""
    verdict = rule.stops(gain.where(forced == FREE, forced), objective.origin + objective.unit * reward, stage)
    return verdict | (forced == BLOCKED)


def stops_now(state: State, rule: Stopping, gain: Tensor) -> Tensor:
    """Whether the rule stops in this state, given the gain from continuing, [B]."""
    return stops(rule, state.objective, gain, state.reward, torch.full_like(gain, state.stage), state.forced)


def stops_in(episodes: Episodes, rule: Stopping, gain: Tensor | None = None) -> Tensor:
    """Whether the rule would stop before each experiment, by the policy's gains or by others, [B, N]."""
    gain = episodes.gain if gain is None else gain
    return stops(rule, episodes.objective, gain, episodes.known_reward, episodes.stages, episodes.forced[:, :-1])


class ByValue(Stopping):
    """Stop when the terminal reward is at least the continuation value."""

    by_value = True

    def stops(self, gain: Tensor, reward: Tensor, stage: Tensor) -> Tensor:
        return gain <= 0

    def reason(self) -> str:
        return "further experiments are expected to cost more than they bring"


class Threshold(Stopping):
    """Stop once the utility so far, costs included, reaches `threshold`."""

    def __init__(self, threshold: float) -> None:
        self.threshold = require_number("stopping.threshold", threshold)

    def stops(self, gain: Tensor, reward: Tensor, stage: Tensor) -> Tensor:
        return reward >= self.threshold

    def reason(self) -> str:
        return f"the utility so far has reached the threshold of {self.threshold:g}"


class Fixed(Stopping):
    """Stop after `stage` experiments; by default, at the horizon."""

    def __init__(self, stage: int | None = None) -> None:
        self.stage = stage if stage is None else require_count("stopping.stage", stage, 0)

    def check(self, horizon: int) -> None:
        if self.stage is not None:
            require_count("stopping.stage", self.stage, 0, horizon)

    def stops(self, gain: Tensor, reward: Tensor, stage: Tensor) -> Tensor:
        return torch.zeros_like(gain, dtype=torch.bool) if self.stage is None else stage >= self.stage

    def reason(self) -> str:
        return f"the policy runs a fixed number of experiments, {self.stage}"
