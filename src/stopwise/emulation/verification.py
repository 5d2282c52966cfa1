"""Checking runs from the cache or from the helpers against the solver in the user's own process.

The fingerprint misses environment variables and outside programs' files, and a helper imports modules afresh. Only
solving again shows whether a run is of the solver that the user has now.
"""

import contextlib
import copy
import math
import os
from collections import defaultdict
from collections.abc import Callable, Mapping

import numpy as np

from stopwise.emulation.fingerprint import keeping_fingerprint
from stopwise.emulation.helper import checked
from stopwise.emulation.runs import Run
from stopwise.emulation.solver import Request
from stopwise.errors import StopwiseError, describe_failure
from stopwise.precision import callers_default

CHECKED_RUNS = 2
_MOST_FAILURES = 2  # that a solver is forgiven in this process, since it may fail now and then

# Differences that rounding explains, such as those between two numbers of threads.
_RELATIVE_TOLERANCE = 1e-3  # of a value, or of the output's range if that is less
_RANGE_TOLERANCE = 1e-5  # of the output's range, for values near zero
_DOUBLE_TOLERANCE = 1e-12  # of a value, for an output that hardly varies

# A noisy solver is replicated until the runs look typical of it, or until the replicates are used up.
_FEWEST_REPLICATES, _MOST_REPLICATES = 3, 8
_TYPICAL_SCORE = 2.0
_LARGEST_SCORE = 6.0  # Student's t with 7 degrees of freedom exceeds it with probability 0.0005

Outputs = dict[str, np.ndarray]


class Verifier:
    """Solves the requests of numbered runs in this process, and remembers the results. Messages call it `label`."""

    def __init__(self, label: str, solve: Callable[..., object], request_of: Callable[[int], Request]) -> None:
        self._label, self._solve, self._request_of = label, solve, request_of
        self._replicates: dict[int, list[Outputs]] = defaultdict(list)
        self._failures = 0

    def mismatch(self, runs: Mapping[int, Run]) -> str | None:
        """How the solver here differs from the first and the last of these runs that succeeded. None if it does not."""
        if not (succeeded := sorted(number for number, run in runs.items() if not run.fault)):
            return None
        given = {number: runs[number].outputs for number in (succeeded[0], succeeded[-1])}
        for number, outputs in given.items():
            if (names := sorted(self._solved(number, 1)[0])) != sorted(outputs):
                return f"it returns {names} here, and {sorted(outputs)} there"
        differences = (self._difference(name, given) for name in given[succeeded[0]])
        return next(filter(None, differences), None)

    def _difference(self, name: str, given: Mapping[int, Outputs]) -> str | None:
        values = np.concatenate([outputs[name] for outputs in given.values()])

        def replicated(count: int) -> np.ndarray:
            return np.hstack([[each[name] for each in self._solved(number, count)] for number in given])

        tolerance = _tolerance(values)
        if (np.abs(replicated(1) - values) <= tolerance).all():
            return None
        starts = np.cumsum([0, *(len(outputs[name]) for outputs in given.values())])[:-1]
        if _is_within_noise(values, replicated, tolerance, starts):
            return None
        ours = replicated(_FEWEST_REPLICATES).mean(0)
        worst = int(np.abs(ours - values).argmax())
        theta = self._request_of(list(given)[int((starts <= worst).sum()) - 1]).theta
        return f"at {_in_words(theta)} it gives {name} = {ours[worst]:.9g} here, and {values[worst]:.9g} there"

    def _solved(self, number: int, count: int) -> list[Outputs]:
        replicates = self._replicates[number]
        while len(replicates) < count:
            request = self._request_of(number)
            if not isinstance(outputs := _solved_here(self._solve, request), str):
                replicates.append(outputs)
                continue
            self._failures += 1
            if self._failures > _MOST_FAILURES:
                raise StopwiseError(
                    f"The solver of {self._label} {outputs} in this process, at {_in_words(request.theta)}, where it "
                    "has succeeded in another. So its runs cannot be checked against it. Make it work here, or trust "
                    "the runs with Emulator(..., check_solver=False)."
                )
        return replicates[:count]


def _solved_here(solve: Callable[..., object], request: Request) -> Outputs | str:
    """The outputs, or what went wrong."""
    try:
        with keeping_fingerprint(solve), contextlib.chdir(os.getcwd()), callers_default():
            outputs = checked(solve(request.theta, request.inputs), request.points)
    except (Exception, SystemExit) as error:
        return f"raised {describe_failure(error)}"
    return copy.deepcopy(outputs)  # the solver may fill the same arrays again


def _tolerance(values: np.ndarray) -> np.ndarray:
    sizes, span = np.abs(values), np.ptp(values)
    return _RELATIVE_TOLERANCE * np.minimum(sizes, span) + _RANGE_TOLERANCE * span + _DOUBLE_TOLERANCE * sizes


def _is_within_noise(
    values: np.ndarray, replicated: Callable[[int], np.ndarray], tolerance: np.ndarray, starts: np.ndarray
) -> bool:
    """Whether the values [n] could be one more of the solver's replicates, of which `replicated` gives [count, n]."""
    for count in range(_FEWEST_REPLICATES, _MOST_REPLICATES + 1):
        replicates = replicated(count)
        if (np.ptp(replicates, axis=0) <= _DOUBLE_TOLERANCE * np.abs(values)).all():  # it has no noise
            return False
        if (score := _score(values, replicates, tolerance, starts)) <= _TYPICAL_SCORE:
            return True
    return score <= _LARGEST_SCORE


def _score(values: np.ndarray, replicates: np.ndarray, tolerance: np.ndarray, starts: np.ndarray) -> float:
    """A pooled t statistic of the values against the replicates. Each run's values begin at one of `starts`.

    It is the largest of three: for single values, for sums of neighbours, and for each run's sum. The sums reveal a
    shift that is smaller than the noise, and their scatter allows for noise that is correlated between inputs.
    """
    scores, size = [], len(values)
    for blocks in np.arange(size), np.arange(0, size, math.isqrt(size)), starts:
        theirs, ours, slack = (np.add.reduceat(each, blocks, axis=-1) for each in (values, replicates, tolerance))
        variance = ours.var(0, ddof=1) * (1 + 1 / len(ours)) + slack**2
        scores.append(math.sqrt(np.square(theirs - ours.mean(0)).sum() / max(variance.sum(), np.finfo(float).tiny)))
    return max(scores)


def _in_words(theta: Mapping[str, object]) -> str:
    return ", ".join(
        f"{name}={value:.6g}" if isinstance(value, float) else f"{name}={value}" for name, value in theta.items()
    )
