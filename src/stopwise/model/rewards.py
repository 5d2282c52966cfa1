"""A problem's `reward`: what running an experiment earns if the parameters are known, in the user's unit."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError, StopwiseWarning, describe_failure
from stopwise._utils.randomness import seeded
from stopwise.model.checks import tried_stages
from stopwise.model.declarations import locate
from stopwise.model.history import History
from stopwise.model.model import Model, random_step
from stopwise.model.problem import Values

SIMULATED_DRAWS = 256  # the points over which a simulation averages a reward

_TRIAL_EPISODES, _TRIAL_DRAWS = 61, 127  # primes, so that no dimension of the user's broadcasts with them by accident
_BATCH_TOLERANCE = 1e-3  # rewards from batches of different shapes must agree to this share of the largest
_TAIL_DRAWS, _TAIL_DESIGNS = 2**14, 16  # on which rare rewards are looked for
_MOST_UNSEEN = 0.2  # the share of a mean reward that may be too rare for a simulation's points


def has_rewards(model: Model) -> bool:
    return "reward" in model.hooks


def rewards_at(model: Model, theta: Values, designs: Tensor, physical: Tensor, stage: int) -> Tensor:
    """The rewards in double precision, in the shape to which theta, the designs [..., d] and the states broadcast."""
    first = model.parameters.parameters[0]
    of_theta = theta[first.name].shape[: theta[first.name].dim() - len(first.shape)]
    shape = torch.broadcast_shapes(of_theta, designs.shape[:-1], physical.shape[:-1])
    value = model.at_truth("reward", theta, designs, physical, stage)
    try:
        return torch.as_tensor(value, dtype=torch.float64, device=designs.device).expand(shape)
    except (TypeError, ValueError, RuntimeError) as error:
        raise StopwiseError(
            f"{locate(model.problem, 'reward')} must return one number for each parameter value and design, by an "
            f"elementwise formula: {describe_failure(error)}. If the reward is the reading itself, return its mean."
        ) from error


def rewards_along(model: Model, theta: Values, history: History, idle: Tensor | None = None) -> Tensor:
    """What each experiment of B histories earns at the parameters [B or 1, M, ...], [B, M, k]. All are finite.

    `idle` [B, k] marks the stages at which an episode ran nothing.
    """
    points = next(iter(theta.values())).shape[1]
    rewards = history.designs.new_zeros(len(history), points, history.stage, dtype=torch.float64)
    for stage in range(history.stage):
        designs, physical = history.designs[:, stage, None], history.physical[:, stage, None]
        earned = rewards_at(model, theta, designs, physical, stage)
        rewards[..., stage] = earned if idle is None else earned.masked_fill(idle[:, stage, None], 0)
        _require_finite(model, rewards[..., stage], theta, designs, stage)
    return rewards


def check_rewards(model: Model, trial: History) -> None:
    """Raise an error unless the reward is finite and elementwise, on the histories that `check_problem` returns."""
    if not has_rewards(model):
        return
    with seeded("check rewards"):
        coordinates = model.parameters.sample(_TRIAL_DRAWS)
    ends = torch.stack(model.parameters.reach()).to(coordinates)
    theta, trial = model.values(torch.cat([coordinates, ends])[None]), trial.rows(slice(_TRIAL_EPISODES))
    few = {name: value[:, :3] for name, value in theta.items()}
    for stage in tried_stages(trial.stage):
        designs, physical = trial.designs[:, stage, None], trial.physical[:, stage, None]
        rewards = rewards_at(model, theta, designs, physical, stage)
        _require_finite(model, rewards, theta, designs, stage)
        corner = rewards_at(model, few, designs[:2], physical[:2], stage)
        if (corner - rewards[:2, :3]).abs().max() > _BATCH_TOLERANCE * rewards.abs().max():
            raise StopwiseError(
                f"{locate(model.problem, 'reward')} gives another answer when the shape of its batch changes. Look for "
                "a sum, mean or maximum over the leading dimensions, or for random numbers in the formula."
            )
    if not all(each.discrete for each in model.parameters.parameters):
        _warn_of_rare_rewards(model, trial.rows(slice(_TAIL_DESIGNS)))


def _warn_of_rare_rewards(model: Model, trial: History) -> None:
    with seeded("check rewards"):
        theta = model.values(model.truths(_TAIL_DRAWS)[None])
    rewards = rewards_at(model, theta, trial.designs[:, :1], trial.physical[:, :1], 0).sort(1).values
    rare = _TAIL_DRAWS // (2 * SIMULATED_DRAWS)  # the draws beyond the outermost points
    unseen = rewards.mean(1) - rewards.clamp(rewards[:, rare, None], rewards[:, -rare - 1, None]).mean(1)
    if unseen.abs().max() > _MOST_UNSEEN * rewards.abs().mean(1).max():
        message = (
            f"{locate(model.problem, 'reward')}: much of its mean comes from the rarest {1 / SIMULATED_DRAWS:.1%} of "
            "the prior, which simulations do not resolve. The policy and its figures are unreliable: bound the prior, "
            "or return a smooth expected loss in place of a rare, large one."
        )
        warnings.warn(message, StopwiseWarning, stacklevel=2)


def _require_finite(model: Model, rewards: Tensor, theta: Values, designs: Tensor, stage: int) -> None:
    """Raise an error unless the rewards [B, M] of theta [B or 1, M, ...] and designs [B, 1, d] are finite."""
    if len(wrong := (~rewards.isfinite()).nonzero()):
        row, point = wrong[0].tolist()
        values = {name: value[row % len(value), point] for name, value in theta.items()}
        values |= dict(zip(model.designs.names, designs[row, 0], strict=True))
        place = ", ".join(f"{name}={each.tolist() if each.dim() else f'{each:.6g}'}" for name, each in values.items())
        raise StopwiseError(
            f"{locate(model.problem, 'reward')} is {float(rewards[row, point]):g} at {place}, stage {stage}. It must "
            "be finite: change the formula, narrow the prior, or forbid such designs with `allowed`."
        )


class RandomStudy(NamedTuple):
    """Random experiments at parameters from the prior, which show how large the rewards are and what they depend on."""

    model: Model
    theta: Values  # [B, ...]
    history: History

    @classmethod
    def simulated(cls, model: Model, horizon: int, episodes: int) -> "RandomStudy":
        """The same on every call."""
        with seeded("random study"):
            theta, history = model.values(model.truths(episodes)), model.start(episodes)
            for _ in range(horizon):
                history = random_step(model, theta, history)
        return cls(model, theta, history)

    def experiments(self) -> Iterator[tuple[Tensor, Tensor, int]]:
        """The designs, the physical states and the stage, for all stages or a sample of them."""
        for stage in tried_stages(self.history.stage):
            yield self.history.designs[:, stage], self.history.physical[:, stage], stage

    def rewards(self) -> Tensor:
        """What those experiments earn, [stages, B]."""
        return torch.stack([rewards_at(self.model, self.theta, *each) for each in self.experiments()])


def typical_reward(model: Model, horizon: int) -> float:
    """The mean size of a random experiment's reward. It is 0 for a problem without rewards."""
    if not has_rewards(model):
        return 0.0
    study = RandomStudy.simulated(model, horizon, _TRIAL_EPISODES * _TRIAL_DRAWS // horizon + _TRIAL_DRAWS)
    return float(study.rewards().abs().nan_to_num(0, 0).mean())
