"""Checks of what a problem declares and of what its likelihood returns.

They are quick, so every use of a problem runs them. The slower checks before training are in `checks.py`.
"""

import inspect
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch.distributions import Distribution

from stopwise._utils.errors import StopwiseError, StopwiseWarning, describe_failure, require_count, require_number
from stopwise._utils.randomness import seeded
from stopwise.measurements.table import as_names
from stopwise.model.outcomes.densities import is_discrete, log_density, sample, unvalidated, unwrap
from stopwise.model.outcomes.quantiles import few_values
from stopwise.model.problem import Problem
from stopwise.model.spaces import Choice, Interval, Options, read_options

TRIAL_DRAWS = 7  # parameter draws in the first call of a likelihood; the user's own dimensions seldom have this size
_HOOKS_AT_TRUTH = "reward", "unsafe"  # common words, so their arguments' names must fit as well as their number


def locate(owner: object, method: str | None = None) -> str:
    """A class or one of its methods by name, with its file and line where Python knows them."""
    name = type(owner).__name__ + (f".{method}" if method else "")
    try:
        target = getattr(type(owner), method) if method else type(owner)
        if hasattr(owner, "__wrapped__"):  # it wraps a function of the user's
            target, name = owner.__wrapped__, owner.__wrapped__.__name__
        return f"{name} ({inspect.getsourcefile(target)}, line {inspect.getsourcelines(target)[1]})"
    except (OSError, TypeError, AttributeError):
        return name


def defines(problem: Problem, hook: str) -> bool:
    """Whether the problem overrides an optional hook. A method with another signature gets a warning instead."""
    own, usual = getattr(problem, hook), getattr(Problem, hook)
    if not callable(own) or getattr(own, "__func__", None) is usual:
        return False
    arguments = list(inspect.signature(usual).parameters)
    fits = _accepts(own, len(arguments) - 1) or (hook == "payoffs" and _payoffs_read_state(problem))
    if not fits or (hook in _HOOKS_AT_TRUTH and not _is_named_like_likelihood(problem, own)):
        # It may be a helper of the user's that only shares the name.
        message = f"{locate(problem, hook)} is not used, since it is not of the form {hook}({', '.join(arguments)})."
        warnings.warn(message, StopwiseWarning, stacklevel=2)
        return False
    return True


def optional_hooks(problem: Problem) -> frozenset[str]:
    """Which of `reward`, `unsafe` and `payoffs` with a state the problem defines."""
    hooks = frozenset(hook for hook in _HOOKS_AT_TRUTH if defines(problem, hook))
    return hooks | {"payoffs"} if _payoffs_read_state(problem) else hooks


def _accepts(function: Any, count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except (TypeError, ValueError):
        return False
    return True


def _argument_names(function: Any) -> list[str]:
    return [name.lstrip("_") for name in inspect.signature(function).parameters]


def _payoffs_read_state(problem: Problem) -> bool:
    """An optional second argument of another name is the user's own."""
    payoffs = problem.payoffs
    return _accepts(payoffs, 2) and (not _accepts(payoffs, 1) or _argument_names(payoffs)[1:2] == ["state"])


def _is_named_like_likelihood(problem: Problem, function: Any) -> bool:
    """Whether its arguments have the usual names, those that the problem's likelihood gives them, or none."""
    own = [*_argument_names(problem.likelihood), "", "", ""]
    names = zip(_argument_names(function), ("theta", "design", "state"), own, strict=False)
    return all(name in ("", *known) for name, *known in names)


def check_declarations(problem: Problem, prior: Any) -> None:
    """Raise an error if one of the problem's attributes has the wrong form. `prior` is from `prior_entries`."""
    if not isinstance(problem, Problem):
        hint = f"; write {problem.__name__}() to make one" if isinstance(problem, type) else ""
        raise StopwiseError(f"The problem must be an instance of a stopwise.Problem subclass, not {problem!r}{hint}.")
    _check_table(problem, "prior", prior, object, "{'rate': LogNormal(0.0, 1.0)}")
    _check_table(problem, "designs", problem.designs, Interval | Choice, "{'time': stopwise.Interval(0.0, 10.0)}")
    interest = problem.interest
    listed = isinstance(interest, Collection) and not isinstance(interest, str) and len(interest) > 0
    if interest is not None and not (listed and all(name in list(prior) for name in interest)):
        raise StopwiseError(
            f"{locate(problem)}: interest={interest!r} must be a list of names from the prior, {list(prior)}."
        )
    if problem.max_horizon is not None:
        require_count(f"{type(problem).__name__}.max_horizon", problem.max_horizon, 1)
    if not isinstance(problem.initial_state, Mapping):
        raise StopwiseError(
            f"{locate(problem)}: initial_state={problem.initial_state!r} must be a dict such as {{'position': 0.0}}."
        )
    if "stage" in problem.initial_state:
        raise StopwiseError(f"{locate(problem)}: 'stage' is counted for you; take it out of initial_state.")
    for name, value in problem.initial_state.items():
        key = f"{type(problem).__name__}.initial_state[{name!r}]"
        if require_number(key, value) != value and isinstance(value, int):
            raise StopwiseError(f"{key}={value} is too large to hold exactly: split it over several variables.")


def _check_table(problem: Problem, attribute: str, table: Any, kind: Any, example: str) -> None:
    if not isinstance(table, Mapping) or (not table and attribute == "prior"):
        raise StopwiseError(f"{locate(problem)} needs `{attribute}`, a dict such as {example}; it has {table!r}.")
    for name, entry in table.items():
        if not isinstance(name, str) or not isinstance(entry, kind):
            raise StopwiseError(f"{locate(problem)}: {attribute}[{name!r}] is {entry!r}; write it like {example}.")


def check_outcomes(problem: Problem, outcomes: object, conditions: Collection[str]) -> None:
    """Raise an error unless the likelihood returned named distributions of the right shape."""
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
        if name in problem.designs or name in conditions:
            other = "design" if name in problem.designs else "condition"
            raise StopwiseError(
                f"{locate(problem, 'likelihood')}: {name!r} names both a {other} and an outcome; rename one."
            )
        if (
            len(outcome.batch_shape) > 2
            or outcome.batch_shape[-2:-1].numel() > 1
            or outcome.batch_shape[-1:].numel() not in (1, TRIAL_DRAWS)
        ):
            raise StopwiseError(
                f"{locate(problem, 'likelihood')}: outcome {name!r} has the wrong shape, {list(outcome.batch_shape)} "
                f"for parameters of shape [1, {TRIAL_DRAWS}]. Write an elementwise formula, and wrap a vector outcome "
                "in torch.distributions.Independent(..., 1)."
            )


def read_categories(problem: Problem, outcomes: Mapping[str, Distribution]) -> dict[str, Options]:
    """The names of each outcome's values, where it has any."""
    table = problem.categories
    if not isinstance(table, Mapping) or (table and not set(table) & set(outcomes)):
        message = f"{locate(problem)}: `categories` is not used, since it is no dict with names from {list(outcomes)}."
        warnings.warn(message, StopwiseWarning, stacklevel=2)  # it may be an attribute that only shares the name
        return {}
    found = {name: read_options(as_names(names)) for name, names in table.items()}
    for name, options in found.items():
        values = few_values(outcomes[name], len(options.values)) if name in outcomes else None
        if not options.names or values is None or values.tolist() != options.values:
            raise StopwiseError(
                f"{locate(problem)}: categories[{name!r}] must name each value of an outcome that counts from 0, "
                "such as a Categorical or a Bernoulli."
            )
    return found


def check_densities(problem: Problem, outcomes: Mapping[str, Distribution], nudged: Mapping[str, Distribution]) -> None:
    """Raise an error if an outcome has no density, or is discrete with a support that a parameter moves.

    `nudged` are the outcomes after the continuous parameters have moved a little.
    """
    for name, outcome in outcomes.items():
        try:
            with seeded("try out"), unvalidated():
                log_density(outcome, sample(outcome, outcome.batch_shape))
        except (NotImplementedError, TypeError, AttributeError) as error:
            raise StopwiseError(
                f"{locate(problem, 'likelihood')}: outcome {name!r}, a {type(outcome).__name__}, needs `sample`, "
                f"`log_prob` and `expand`: {describe_failure(error)}."
            ) from error
        except (RuntimeError, ValueError):
            continue  # a NaN among its arguments, which `check_problem` locates
        if is_discrete(outcome):
            counts = torch.arange(2.0).reshape([2] + [1] * len(outcome.batch_shape + outcome.event_shape))
            here, there = (unwrap(each)[1](counts) for each in (outcome, nudged[name]))
            if not torch.equal(here, there):
                raise StopwiseError(
                    f"{locate(problem, 'likelihood')}: outcome {name!r} is discrete, but a continuous parameter shifts "
                    "or scales it, so a reading would be impossible under almost every value. Put the parameter in "
                    "the distribution's own arguments, or add noise."
                )
