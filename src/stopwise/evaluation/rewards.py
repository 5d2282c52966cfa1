"""The rewards of an evaluation's episodes. They are taken at the true parameters, so no belief's error is in them."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from stopwise._utils.randomness import seeded
from stopwise._utils.statistics import control_coefficients
from stopwise.beliefs.base import blocks
from stopwise.goals.base import BLOCKED
from stopwise.model.oracle import Oracle
from stopwise.model.problem import Values
from stopwise.model.rewards import rewards_along
from stopwise.process.episodes import Episodes
from stopwise.process.state import DecisionProblem

# Each episode's control variate takes about this many evaluations of the reward, on at least so many draws.
_EVALUATIONS, _FEWEST_DRAWS = 2048, 32


def earned_at_truth(decision_problem: DecisionProblem, episodes: Episodes, theta: Values) -> Tensor:
    """The rewards up to each stage at the true parameters [B, 1, ...], in the user's unit, [B, N + 1]."""
    rewards = rewards_along(decision_problem.model, theta, episodes.history, episodes.forced[:, :-1] == BLOCKED)
    return pad(rewards[:, 0].cumsum(1), (1, 0))


def oracle_control(decision_problem: DecisionProblem, theta: Values) -> Tensor:
    """A control variate [B]: what an oracle earns at true parameters [B, 1, ...] from the prior, less its mean there.

    Each episode estimates that mean on draws of its own, so that the standard errors include the estimate's error.
    """
    model = decision_problem.model
    oracle = Oracle(model, decision_problem.cost, decision_problem.horizon)
    control = oracle.total(theta)[:, 0]
    draws = max(_FEWEST_DRAWS, _EVALUATIONS // (len(oracle.designs) * len(oracle.stages)))
    with seeded("oracle control", str(float(control.sum()))):  # Other truths get other draws.
        for rows in blocks(len(control), draws * max(len(oracle.designs), model.parameters.size)):
            others = model.truths(len(control[rows]) * draws).unflatten(0, (-1, draws))
            control[rows] -= oracle.total(model.values(others)).mean(1)
    return control / decision_problem.objective.unit


def explained_by(control: Tensor, earned: Tensor) -> Tensor:
    """The part of each column of `earned` [B, n] that the control variate [B] accounts for. Its mean is 0."""
    return control[:, None] * torch.cat([control_coefficients(column, control[:, None]) for column in earned.T])
