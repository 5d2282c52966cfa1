"""A record of how a problem, its cost and its goal behave, to tell whether they have changed since training.

It holds numbers, not a hash of the source: comments and refactoring are no change, and an edited constant in
another file is one.
"""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Distribution, Independent

from stopwise._compat.policies import prior_version
from stopwise._utils.errors import problem_changed
from stopwise._utils.randomness import even_points, seeded
from stopwise.goals.final_rule import payoffs_along
from stopwise.model.costs import price
from stopwise.model.history import History
from stopwise.model.model import Model, random_step
from stopwise.model.outcomes.densities import IMPOSSIBLE, is_discrete, log_density, log_prob, unvalidated, unwrap
from stopwise.model.problem import Values
from stopwise.model.rewards import has_rewards, rewards_at
from stopwise.model.safety import has_risk_limit, max_risk, unsafe_boundary
from stopwise.process.state import DecisionProblem

_EPISODES = 24
_MOST_STAGES = 100
_LEAST_CHANCE = 1e-7  # of a yes or a no, in a record


def record(decision_problem: DecisionProblem) -> dict[str, Any]:
    model = decision_problem.model
    with seeded("probe"), torch.no_grad():
        coordinates, (low, high) = model.parameters.sample(_EPISODES), model.parameters.reach()
        coordinates[0], coordinates[1] = low + 1e-3, high - 1e-3  # so that a shifted bound shows
        theta, history = model.values(coordinates), model.start(_EPISODES)
        for _ in range(min(decision_problem.horizon, _MOST_STAGES)):
            history = random_step(model, theta, history)
        inputs: dict[str, Any] = {"theta": {name: value.tolist() for name, value in theta.items()}}
        inputs |= {"designs": history.designs.tolist(), "observations": history.observations.tolist()}
        if model.conditions.size:
            inputs["conditions"] = model.conditions_of(history).tolist()
    behaviour = {name: value.tolist() for name, value in _behaviour(decision_problem, inputs).items()}
    return {
        "declarations": _declarations(model),
        "inputs": inputs,
        "behaviour": behaviour,
        "prior_version": prior_version(model.priors),
    }


def verify(decision_problem: DecisionProblem, recorded: dict[str, Any]) -> None:
    model = decision_problem.model
    for what, now in _declarations(model).items():
        if now != (then := recorded["declarations"].get(what, {})):  # format 1 lacks the last
            raise problem_changed(model.problem, f"its {what} were {then} and are now {now}")
    # The record may be in single precision although the problem is now seen to need double.
    single = replace(decision_problem, model=model.in_precision(torch.float32))
    if (part := _difference(decision_problem, recorded)) and _difference(single, recorded):
        raise problem_changed(model.problem, f"its {part} gives other values")


def _difference(decision_problem: DecisionProblem, recorded: dict[str, Any]) -> str | None:
    now = _behaviour(decision_problem, recorded["inputs"])
    if list(now) != list(recorded["behaviour"]):
        return "list of rules, actions or quantities"
    for what, values in now.items():
        then = torch.tensor(recorded["behaviour"][what], dtype=torch.float64)
        slack = 5e-3 if what == "likelihood" else 1e-4 * float(then.abs().max()) if then.numel() else 0
        if then.shape != values.shape or not torch.allclose(
            values, then, rtol=1e-4, atol=slack + 1e-5 * (what == "prior")
        ):
            return what
    return None


def _declarations(model: Model) -> dict[str, Any]:
    options = model.options | {name: choice.options for name, choice in model.priors.choices.items()}
    limits = {"limits": {"max_risk": max_risk(model)}} if has_risk_limit(model) else {}
    return limits | {
        "parameters": {each.name: list(each.shape) for each in model.parameters.parameters},
        "parameters in order": model.parameters.names,
        "nuisance parameters": [each.name for each in model.parameters.nuisance],
        "designs": [[name, repr(axis)] for name, axis in model.designs.axes.items()],
        "outcomes": model.outcome_names,
        "physical variables": model.physical_names,
        "named values": {
            name: each.names for name, each in options.items() if each.names and name not in model.designs.axes
        },
    }


@torch.no_grad()
def _behaviour(decision_problem: DecisionProblem, inputs: dict[str, Any]) -> dict[str, Tensor]:
    model, cost = decision_problem.model, decision_problem.cost
    theta = {name: torch.tensor(value, dtype=model.dtype) for name, value in inputs["theta"].items()}
    tables = [name for name in ("designs", "observations", "conditions") if name in inputs]
    history = model.replay(*(torch.tensor(inputs[name], dtype=model.dtype) for name in tables))
    stages, count = range(history.stage), len(history)
    behaviour = {
        "prior": [
            each.prior.log_prob(theta[each.name]).reshape(count, -1).sum(1) for each in model.parameters.parameters
        ],
        "physical state": [history.physical],
        "likelihood": [_own_log_prob(model, theta, history, stage).expand(count) for stage in stages],
        "cost": [price(cost, model, history.designs[:, stage], history.physical[:, stage], stage) for stage in stages],
    }
    if model.priors.joints:
        behaviour["prior"] += [joint.log_ratio(theta) for joint in model.priors.joints]
    if model.conditions.size:
        behaviour["distribution of conditions"] = [model.conditions.spread(_EPISODES)]
    if model.constraints(history).exist:
        behaviour["rule"] = [_permitted(model, history.until(stage)) for stage in stages]
    if has_rewards(model):
        experiments = [(history.designs[:, stage], history.physical[:, stage], stage) for stage in stages]
        behaviour["reward"] = [rewards_at(model, theta, *each) for each in experiments]
    if has_risk_limit(model):
        behaviour["`unsafe`"] = unsafe_boundary(model, theta, history)
    hooks = decision_problem.goal.behaviour(model, {name: value[None] for name, value in theta.items()})
    behaviour |= {f"formula for {name!r}": [value] for name, value in hooks.items()}
    if hooks and "payoffs" in model.hooks:
        behaviour["final rule"] = payoffs_along(model, theta, history)
    return {
        name: torch.stack([each.double() for each in parts]).nan_to_num(-1e30, 1e30, -1e30)
        for name, parts in behaviour.items()
    }


def _permitted(model: Model, history: History) -> Tensor:
    designs = model.designs.from_unit(2 * even_points(_EPISODES, model.designs.size + 1)[:, 1:] - 1, model.dtype)
    return model.constraints(history).permit(designs.expand(len(history), -1, -1), torch.arange(len(history))).sum(1)


def _own_log_prob(model: Model, theta: Values, history: History, stage: int) -> Tensor:
    """The log likelihood, with transformed outcomes as torch scores them: the record is of the user's code alone."""
    outcomes = model.predict(theta, history.designs[:, stage], history.physical[:, stage], stage)
    total = torch.zeros((), dtype=torch.float64)
    for name, value in model.readings(history.observations[:, stage]).items():
        outcome = outcomes[name]
        with unvalidated():
            density = outcome.log_prob(value) if unwrap(outcome)[1].parts else _recorded_density(outcome, value)
        total = total + density.nan_to_num(torch.nan, torch.inf, IMPOSSIBLE)
    return total


def _recorded_density(outcome: Distribution, value: Tensor) -> Tensor:
    """Records hold torch's own rounding of rare events and huge counts, which `log_density` improves on."""
    if type(outcome) is Independent:
        return _recorded_density(outcome.base_dist, value).flatten(-outcome.reinterpreted_batch_ndims).sum(-1)
    if type(outcome) is Bernoulli and "logits" not in vars(outcome):
        return log_density(outcome, value).clamp(min=math.log(_LEAST_CHANCE))
    return log_prob(outcome, value) if is_discrete(outcome) else log_density(outcome, value)
