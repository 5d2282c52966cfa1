"""Checks of what a problem declares. They are quick, so every use of a problem runs them."""

import inspect
from collections.abc import Mapping
from typing import Any

from torch.distributions import Distribution, Multinomial, OneHotCategorical

from stopwise.errors import StopwiseError, require_number
from stopwise.problems.base import Problem
from stopwise.problems.spaces import Choice, Interval


def locate(owner: object, method: str | None = None) -> str:
    """A class or one of its methods by name, with its file and line where Python knows them."""
    name = type(owner).__name__ + (f".{method}" if method else "")
    try:
        target = getattr(type(owner), method) if method else type(owner)
        if hasattr(owner, "__wrapped__"):  # it stands for a function of the user's
            target, name = owner.__wrapped__, owner.__wrapped__.__name__
        return f"{name} ({inspect.getsourcefile(target)}, line {inspect.getsourcelines(target)[1]})"
    except (OSError, TypeError, AttributeError):
        return name


def check_declarations(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        hint = f"; write {problem.__name__}() to make one" if isinstance(problem, type) else ""
        raise StopwiseError(f"The problem must be an instance of a stopwise.Problem subclass, not {problem!r}{hint}.")
    _check_table(problem, "prior", Distribution, "{'rate': LogNormal(0.0, 1.0)}")
    _check_table(problem, "designs", Interval | Choice, "{'time': stopwise.Interval(0.0, 10.0)}")
    for name, prior in problem.prior.items():
        if isinstance(prior, OneHotCategorical | Multinomial):
            raise StopwiseError(
                f"{locate(problem)}: prior[{name!r}] has entries tied to a fixed total, which is not supported. "
                "Use Categorical for one of several cases, or Dirichlet for shares."
            )
    interest = problem.interest
    if interest is not None and (isinstance(interest, str) or not interest or not set(interest) <= set(problem.prior)):
        raise StopwiseError(
            f"{locate(problem)}: interest={interest!r} must be a list of names from the prior, {list(problem.prior)}."
        )
    if "stage" in problem.initial_state:
        raise StopwiseError(f"{locate(problem)}: 'stage' is counted for you; take it out of initial_state.")
    for name, value in problem.initial_state.items():
        require_number(f"{type(problem).__name__}.initial_state[{name!r}]", value)


def _check_table(problem: Problem, attribute: str, kind: Any, example: str) -> None:
    table = getattr(problem, attribute, None)
    if not isinstance(table, Mapping) or not table:
        raise StopwiseError(f"{locate(problem)} needs `{attribute}`, a dict such as {example}; it has {table!r}.")
    for name, entry in table.items():
        if not isinstance(name, str) or not isinstance(entry, kind):
            raise StopwiseError(f"{locate(problem)}: {attribute}[{name!r}] is {entry!r}; write it like {example}.")


def check_outcomes(problem: Problem, outcomes: object) -> None:
    if not (
        isinstance(outcomes, Mapping)
        and outcomes
        and all(isinstance(name, str) and isinstance(each, Distribution) for name, each in outcomes.items())
    ):
        found = (
            {name: type(each).__name__ for name, each in outcomes.items()}
            if isinstance(outcomes, Mapping)
            else type(outcomes).__name__
        )
        raise StopwiseError(
            f"{locate(problem, 'likelihood')} must return a dict of torch distributions, such as "
            f"{{'signal': Normal(mean, 0.1)}}; it returned {found}."
        )
    for name, outcome in outcomes.items():
        if name in problem.designs:
            raise StopwiseError(
                f"{locate(problem, 'likelihood')}: {name!r} names both a design and an outcome; rename one."
            )
        if (
            len(outcome.batch_shape) > 2
            or outcome.batch_shape[-2:-1].numel() > 1
            or outcome.batch_shape[-1:].numel() not in (1, 7)
        ):
            raise StopwiseError(
                f"{locate(problem, 'likelihood')}: outcome {name!r} has the wrong shape, {list(outcome.batch_shape)} "
                "for parameters of shape [1, 7]. Write an elementwise formula, and wrap a vector outcome in "
                "torch.distributions.Independent(..., 1)."
            )
