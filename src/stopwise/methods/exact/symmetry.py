"""Two symmetries that shrink a lattice: arms that are exchangeable, and batches whose order is immaterial."""

import torch
from torch import Tensor

from stopwise.goals.decision import Decision
from stopwise.goals.information import Information
from stopwise.goals.reward import Reward
from stopwise.methods.exact.earnings import earned_by, payoffs_in
from stopwise.methods.exact.posteriors import differ
from stopwise.model.model import Model
from stopwise.process.lattice import probe_draws
from stopwise.process.state import DecisionProblem

_DRAWS = 512  # from the prior, at which a symmetry is tested


def ignores_order(decision_problem: DecisionProblem, model: Model) -> bool:
    """Whether the designs of a batch may as well be started in the order of their list.

    The caller has seen that the likelihood does not read the state. `model` is the precise one.
    """
    timing = decision_problem.timing
    if timing.batch == 1 or timing.delay % timing.batch or not _is_plain(model):
        return False
    first, *others = _earnings(decision_problem, model, probe_draws(model)[:_DRAWS])
    return not any(differ(each - each[:1], first - first[:1], model).any() for each in others)


def exchangeable_arms(
    decision_problem: DecisionProblem, model: Model, groups: list[list[int]], readings: Tensor
) -> list[int] | None:
    """The final action that picks each arm, if design i is an arm of which only the columns `groups[i]` tell.

    The list is empty if no action picks an arm. It is None unless swapping two arms changes nothing.
    """
    objective, designs = decision_problem.objective, model.designs.every(model.dtype)
    is_simple = decision_problem.timing.is_immediate and _is_plain(model) and "payoffs" not in model.hooks
    is_simple &= type(objective) in (Decision, Reward, Information) and not model.parameters.has_nuisance
    if not is_simple or model.inherits or not 1 < len(groups) == len(designs) or len(set(map(len, groups))) > 1:
        return None
    draws, physical = probe_draws(model)[:_DRAWS], model.start(1).physical

    def log_likelihoods(points: Tensor) -> Tensor:
        outcomes = model.predict(model.values(points[None, None]), designs[:, None, None], physical[None], 0)
        return model.log_density(outcomes, readings[None, :, None].to(model.dtype)).expand(
            len(designs), -1, len(points)
        )

    def payoffs(points: Tensor) -> Tensor:
        if not isinstance(objective, Decision):
            return points.new_zeros(0, len(points))
        return payoffs_in(objective, model, model.start(1))(model.values(points[None]), torch.zeros(1).long())[0]

    # The first arm's reading must tell of its own columns alone, and so must the payoff of any action that picks it.
    others_moved = draws.roll(1, 0)
    others_moved[:, groups[0]] = draws[:, groups[0]]
    own, first = payoffs(draws), log_likelihoods(draws)[0]
    is_constant = ~differ(own, own[:, :1], model).any(1)
    picks = (~is_constant & ~differ(own, payoffs(others_moved), model).any(1)).nonzero()[:, 0].tolist()
    if differ(first, log_likelihoods(others_moved)[0], model).any() or len(picks) > 1:
        return None
    prior, earnings = model.parameters.log_density(draws), _earnings(decision_problem, model, draws)
    for arm in range(1, len(groups)):
        swapped, order = draws.clone(), list(range(len(groups)))
        swapped[:, groups[0] + groups[arm]], order[0], order[arm] = draws[:, groups[arm] + groups[0]], arm, 0
        pairs = [(prior, model.parameters.log_density(swapped)), (first, log_likelihoods(swapped)[arm])]
        pairs.append((earnings, _earnings(decision_problem, model, swapped)[:, order]))
        if any(differ(*pair, model).any() for pair in pairs):
            return None
        if picks:
            picks += (~differ(payoffs(swapped), own[picks[0]], model).any(1)).nonzero()[:, 0].tolist()
    return picks if len(picks) == (~is_constant).sum() and len(picks) in (0, len(groups)) else None


def _is_plain(model: Model) -> bool:
    return not (model.physical_names or model.has_constraints or "unsafe" in model.hooks)


def _earnings(decision_problem: DecisionProblem, model: Model, points: Tensor) -> Tensor:
    """The cost and the reward of each design at each stage, at coordinates [M, D], [N, D, M]."""
    theta, physical = model.values(points[None]), model.start(1).physical[0]
    stages = range(decision_problem.horizon)
    return torch.cat([earned_by(decision_problem, model, theta, physical, stage) for stage in stages])
