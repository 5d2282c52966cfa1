"""Reads a fit from PyMC, NumPyro or Stan, as ArviZ holds it, as samples for a prior. It imports none of them.

Besides its parameters, a fit often holds values that were computed from them. With those, the draws lie on a surface
and have no joint density, so they are left out. Leaving out a variable changes nothing in the others' distribution.
"""

import contextlib
import itertools
import warnings
from collections.abc import Collection, Iterator, Mapping
from types import CodeType, FunctionType
from typing import Any

import numpy as np
import torch

from stopwise._utils.errors import StopwiseError, StopwiseWarning
from stopwise.model.problem import Problem

FEWEST_SAMPLES = 30
SAMPLES_PER_COLUMN = 10

_SAMPLE_DIMENSIONS = "chain", "draw", "sample"  # `arviz.extract` stacks the first two as the third
_MOST_NUMBERS = 20  # From a larger fit, variables that the problem does not name are left out.
_MOST_EXAMINED = 1000  # draws in which a relation is looked for, unless the variables need more
_DRAWS_PER_TERM = 4  # the fewest, in a regression that is to show a relation
# A relation is exact if its residuals are under both of these shares: of the values' size, and of their sd.
_ROUNDING, _UNEXPLAINED = 1e-5, 1e-2


def flattened(given: Any) -> Any:
    """One variable of a fit as an array with a row for each draw of each chain. Anything else is left as it is."""
    if not (_is_from(given, "xarray") and hasattr(given, "variable")):
        return given
    if not (over := [name for name in _SAMPLE_DIMENSIONS if name in given.dims]):
        return given
    values = given.transpose(*over, ...).values
    return values.reshape(-1, *values.shape[len(over) :])


def prior_entries(problem: Problem) -> Any:
    """The problem's `prior`, or if that is a fit, the draws of its variables by name."""
    prior = getattr(problem, "prior", None)
    if not _is_from(prior, "arviz", "xarray"):
        return prior
    key = f"{type(problem).__name__}.prior"
    variables, named = _variables(key, prior), {*_texts_in(problem), *_interest(problem)}
    for name in _own_quantities(problem, variables):
        del variables[name]
    faults = {name: fault for name, draws in variables.items() if (fault := _fault(draws))}
    kept = {name: draws for name, draws in variables.items() if name not in faults}
    for name in _leave_out_surplus(kept, named):
        faults[name] = "follows from the fit's other variables, or its entries from each other"
    if not kept:
        name, fault = next(iter(faults.items()))
        raise StopwiseError(f"{key} is a fit with no variable that can serve as a parameter: {name!r} {fault}.")
    for name in filter(named.__contains__, faults):
        message = (
            f"{key}: the fit's {name!r} is left out, since it {faults[name]}. The parameters are {list(kept)}. "
            "Compute it from those, or choose the variables yourself, as in fit.posterior[['a', 'b']]."
        )
        warnings.warn(message, StopwiseWarning, stacklevel=2)
    return kept


def _leave_out_surplus(kept: dict[str, np.ndarray], named: set[str]) -> list[str]:
    """Delete the variables that are derived, or that a large fit can spare. Returns the names of the derived ones."""
    # The first to go are those that the problem does not name, then the largest, then the last.
    order, derived = sorted(kept, key=lambda name: (name not in named, kept[name][0].size))[::-1], []
    spare = set(kept) - named if named & set(kept) else set()

    def entries(name: str, without: Collection[str] = ()) -> np.ndarray:
        others = [kept[other] for other in order[::-1] if other in kept and other not in (name, *without)]
        return _derived_entries(kept[name], others)

    for name in filter(spare.__contains__, order):
        if sum(draws[0].size for draws in kept.values()) > _MOST_NUMBERS:
            del kept[name]
    for enough, name in itertools.product((np.all, np.any), order):  # Those that are derived only in part go last.
        if name not in kept or not enough(entries(name)):
            continue
        if name in named and not enough(entries(name, without=spare)):  # as an effect is from its non-centred form
            for other in spare & set(kept):
                del kept[other]
        else:
            derived.append(name)
            del kept[name]
    return derived


def _is_from(given: object, *libraries: str) -> bool:
    return any(kind.__module__.partition(".")[0] in libraries for kind in type(given).__mro__)


def _variables(key: str, fit: Any) -> dict[str, np.ndarray]:
    """The draws in an InferenceData, a DataTree or a Dataset."""
    has_groups = isinstance(fit, Mapping) and "posterior" in fit and hasattr(fit["posterior"], "data_vars")
    variables = getattr(fit["posterior"] if has_groups else fit, "data_vars", {})
    drawn = {str(name): each for name, each in variables.items() if set(each.dims) & set(_SAMPLE_DIMENSIONS)}
    if not drawn:
        raise StopwiseError(
            f"{key} is a {type(fit).__name__} with no posterior draws. Give a fit with a `posterior` group, a group "
            "whose variables have the dimensions `chain` and `draw`, or a dict such as {'a': fit.posterior['a']}."
        )
    return {name: flattened(each) for name, each in drawn.items()}


def _own_quantities(problem: Problem, variables: dict[str, np.ndarray]) -> set[str]:
    """The variables that the problem's `quantities` computes from the others, and that are therefore no parameters."""
    numeric = {name: draws for name, draws in variables.items() if draws.dtype.kind in "biuf"}
    theta = {name: torch.tensor(draws[:2].astype(np.float32)) for name, draws in numeric.items()}
    with contextlib.suppress(Exception):  # A fault in the hook is reported when the problem is checked.
        names = set(problem.quantities(theta)) & set(variables)
        problem.quantities({name: each for name, each in theta.items() if name not in names})
        return names if names != set(variables) else set()
    return set()


def _interest(problem: Problem) -> list[str]:
    return [str(name) for name in problem.interest] if isinstance(problem.interest, list | tuple | set) else []


def _texts_in(problem: Problem) -> Iterator[str]:
    """The strings in the problem's methods and in their helpers, among which are the parameters that they read."""
    owners = set(type(problem).__mro__) - set(Problem.__mro__)
    waiting, seen = [member for owner in owners for member in vars(owner).values()], set()
    while waiting:
        item = waiting.pop()
        function = item.__func__ if isinstance(item, staticmethod | classmethod) else item
        if isinstance(item, str):
            yield item
        elif isinstance(item, CodeType | tuple | frozenset):
            waiting += item.co_consts if isinstance(item, CodeType) else item
        elif isinstance(function, FunctionType) and function not in seen:
            seen.add(function)
            waiting.append(function.__code__)
            for cell in function.__closure__ or ():
                with contextlib.suppress(ValueError):  # The cell is empty.
                    waiting.append(cell.cell_contents)
            called = map(function.__globals__.get, function.__code__.co_names)
            waiting += [each for each in called if getattr(each, "__module__", None) == function.__module__]


def _fault(draws: np.ndarray) -> str | None:
    """Why these draws [n, ...] cannot be a parameter's."""
    if draws.dtype.kind not in "biuf" or not np.isfinite(draws).all():
        return "has draws that are not finite numbers"
    if draws.ndim > 2:
        return "is a matrix, and only numbers and vectors are read"
    if len(draws) < (needed := max(FEWEST_SAMPLES, SAMPLES_PER_COLUMN * draws[0].size)):
        return f"has {len(draws)} draws, and needs {needed}"
    return "has the same value in every draw" if (draws == draws[0]).all(0).any() else None


def _derived_entries(draws: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
    """Which entries are exact functions of the other variables, or the last a linear one of all the rest.

    It looks for sums of their values, logarithms and products, on a linear, log or logit scale. That covers
    contrasts, linear predictors, changes of scale and non-centred effects.
    """
    others = [each for each in others if len(each) == len(draws)]
    table = np.column_stack([draws, *others]).astype(float)
    size, table = draws[0].size, np.unique(table, axis=0)  # A chain may repeat its draws.
    table = table[:: max(1, len(table) // max(_MOST_EXAMINED, SAMPLES_PER_COLUMN * table.shape[1]))]
    own, rest = table[:, :size], table[:, size:]
    room = len(table) // _DRAWS_PER_TERM
    centred = (rest - rest.mean(0)).T
    products = (first * second for first, second in itertools.combinations_with_replacement(centred, 2))
    terms = list(itertools.islice(itertools.chain(rest.T, np.log(rest[:, (rest > 0).all(0)]).T, products), room))
    found = np.zeros(size, dtype=bool)
    with np.errstate(invalid="ignore", divide="ignore"):
        scales = own, np.log(own), np.log(own / (1 - own))
    for values in scales if terms else ():
        usable = np.isfinite(values).all(0)
        found[usable] |= _are_explained(values[:, usable], np.column_stack(terms))
    if size > 1 and size + rest.shape[1] <= room:  # as when they sum to one
        found[-1] |= _are_explained(own[:, -1:], np.column_stack([own[:, :-1], rest]))[0]
    return found


def _are_explained(targets: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Which columns of `targets` are linear functions of the `terms`, but for rounding."""
    terms, centred = terms - terms.mean(0), targets - targets.mean(0)
    terms = terms / np.maximum(terms.std(0), np.finfo(float).tiny)
    residuals = centred - terms @ np.linalg.lstsq(terms, centred, rcond=None)[0]
    limit = np.minimum(_ROUNDING * np.sqrt(np.square(targets).mean(0)), _UNEXPLAINED * targets.std(0))
    return residuals.std(0) < limit
