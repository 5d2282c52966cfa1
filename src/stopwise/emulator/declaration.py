"""`Emulator`, by which a problem declares a slow solver, and the step from such a problem to a model.

An `Emulator` only holds the solver and its options. `built_model` and `loaded_model` give the model a copy of the
problem in which a `FittedEmulator` takes its place.
"""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from stopwise._utils.errors import StopwiseError, StopwiseWarning, problem_changed, require_count, require_number
from stopwise.emulator.cache import Stored, solver_identity
from stopwise.emulator.fitted import FittedEmulator
from stopwise.emulator.inputs import Inputs, Sampling, described_constants
from stopwise.emulator.validation import fitted_emulators, with_emulators
from stopwise.model.caller import read_parameters, read_priors
from stopwise.model.model import Model
from stopwise.model.problem import Problem
from stopwise.model.spaces import Choice, Interval

_FEWEST_RUNS = 20

_PREFIX = "emulator"  # the start of the names of an emulator's tensors in a saved policy


class Emulator:
    """A fast neural approximation of a slow solver. Make it an attribute of the problem, and call it in `likelihood`.

    It is built when the problem is first used, kept in the cache, and saved with each policy.

    Args:
        solve: `solve(theta, inputs)` gets one set of parameters, as floats, and NumPy arrays [m] of distinct inputs
            in rising order. It returns {"name": array [m]}. It runs in worker processes, except for the check.
        inputs: an `Interval` or a `Choice` for each; by default the problem's designs.
        runs: the most calls of `solve`.
        points: the most inputs in one call, m. By default 64 for one input, 128 for two and 256 for more.
        timeout: seconds after which a call counts as failed.
        tolerance: the held-out error, as a share of the measurement noise, at which no more runs are added.
        check_solver: whether to solve two inputs in this process, whenever the emulator is built or taken from the
            cache, to check that its runs are of the present solver. Turn it off for a solver that takes hours.

    The result is a callable, `emulator(theta, inputs)`, which returns a dict with a tensor for each of the solver's
    outputs, for parameters and inputs that broadcast together.

    Example:
        >>> import numpy as np, stopwise
        >>> from torch.distributions import LogNormal, Normal
        >>> def solve(theta, inputs):
        ...     return {"mean": np.exp(-theta["rate"] * inputs["time"])}
        >>> class Decay(stopwise.Problem):
        ...     prior = {"rate": LogNormal(0.0, 0.5)}
        ...     designs = {"time": stopwise.Interval(0.1, 5.0)}
        ...     model = stopwise.Emulator(solve, runs=200)
        ...
        ...     def likelihood(self, theta, design, state):
        ...         return {"signal": Normal(self.model(theta, design)["mean"], 0.02)}
        >>> Decay.model.runs  # the solver is not run until `train` or `posterior` gets the problem
        200
    """

    def __init__(
        self,
        solve: Callable[[dict[str, Any], dict[str, Any]], Mapping[str, Any]],
        *,
        inputs: Mapping[str, Interval | Choice] | None = None,
        runs: int = 1000,
        points: int | None = None,
        timeout: float | None = None,
        tolerance: float = 0.03,
        check_solver: bool = True,
    ) -> None:
        if not callable(solve):
            raise StopwiseError(f"Emulator needs a function solve(theta, inputs), not a {type(solve).__name__}.")
        if inputs is not None and not (
            isinstance(inputs, Mapping)
            and all(isinstance(name, str) and isinstance(axis, Interval | Choice) for name, axis in inputs.items())
        ):
            raise StopwiseError(f"inputs={inputs!r} must be a dict such as {{'time': stopwise.Interval(0.0, 10.0)}}.")
        if not isinstance(check_solver, bool):
            raise StopwiseError(f"check_solver={check_solver!r} must be True or False.")
        self.solve, self.inputs, self.check_solver = solve, inputs, check_solver
        self.runs = require_count("runs", runs, _FEWEST_RUNS)
        self.points = None if points is None else require_count("points", points, 1)
        self.timeout = None if timeout is None else require_number("timeout", timeout, 1e-3, 1e6)
        self.tolerance = require_number("tolerance", tolerance, 0)
        self.latest: Callable[..., dict[str, Tensor]] | None = None  # the latest FittedEmulator, built or loaded

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"latest": None}

    def __call__(self, theta: Mapping[str, Any], inputs: Mapping[str, Any] | None = None) -> dict[str, Tensor]:
        """Each output, for parameters and inputs that broadcast together."""
        if self.latest is None:
            raise StopwiseError(
                "This Emulator is not built. Make it an attribute of the problem, as in `model = Emulator(solve)`, and "
                "call it as `self.model`. The first stopwise.train or stopwise.posterior builds it"
            )
        return self.latest(theta, inputs)


def built_model(problem: Problem, progress: bool = True) -> Model:
    """The problem's model. Its emulators come from the cache, or are built first."""
    if not (declared := _declared_emulators(problem)):
        return Model(problem)

    from stopwise.emulator.building import Build  # it imports SciPy, which is slow

    priors = read_priors(problem)
    sampling = Sampling(priors, read_parameters(problem, priors))
    builds = [
        Build(name, f"{type(problem).__name__}.{name}", each, sampling, _inputs(problem, each), progress)
        for name, each in declared.items()
    ]
    for emulator in declared.values():  # a likelihood that bypasses `self` cannot be checked, so it must fail
        emulator.latest = None
    drafts = Model(with_emulators(problem, {build.name: build.draft() for build in builds}))
    return _bound(problem, declared, {build.name: build.finished(drafts) for build in builds})


def saved_parts(problem: Problem) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """What a policy stores of the fitted emulators: a record for each, and their tensors."""
    stored = {name: each.stored() for name, each in fitted_emulators(problem).items()}
    tensors = {f"{_PREFIX}.{name}.{key}": value for name, each in stored.items() for key, value in each.tensors.items()}
    return {name: each.record for name, each in stored.items()}, tensors


def loaded_model(problem: Problem, records: Mapping[str, Any], tensors: dict[str, Tensor]) -> Model:
    """The model with a policy's own fitted emulators, whose tensors are removed from `tensors`. No solver runs."""
    own = {key: tensors.pop(key) for key in list(tensors) if key.startswith(f"{_PREFIX}.")}
    declared, built = _declared_emulators(problem), fitted_emulators(problem)
    if set(records) != {*declared, *built}:
        raise problem_changed(
            problem, f"its emulators were {sorted(records)} and are now {sorted({*declared, *built})}"
        )
    if not records:
        return Model(problem)
    priors = read_priors(problem)
    space, fitted = read_parameters(problem, priors), {}
    for name, record in records.items():
        inputs = built[name].inputs if name in built else _inputs(problem, declared[name])
        if inputs.described() != record["inputs"] or not set(record["parameters"]) <= set(space.names):
            raise problem_changed(problem, f"its emulator {name!r} has other inputs or parameters")
        if (now := described_constants(priors)) != (then := record["facts"]["constants"]):
            raise problem_changed(problem, f"its prior's fixed values and options were {then} and are now {now}")
        stem = f"{_PREFIX}.{name}."
        parts = {key.removeprefix(stem): each for key, each in own.items() if key.startswith(stem)}
        fitted[name] = FittedEmulator.restored(Stored(record, parts), space, inputs)
        if name in declared:
            _warn_if_edited(problem, name, declared[name], record["facts"])
    return _bound(problem, declared, fitted)


def _declared_emulators(problem: Problem) -> dict[str, Emulator]:
    """The problem's attributes that are an `Emulator`, by name."""
    attributes: dict[str, Any] = {}
    for owner in (*reversed(type(problem).__mro__), problem):
        attributes |= getattr(owner, "__dict__", {})
    return {name: each for name, each in attributes.items() if isinstance(each, Emulator)}


def _inputs(problem: Problem, emulator: Emulator) -> Inputs:
    return Inputs(problem.designs if emulator.inputs is None else emulator.inputs, emulator.points)


def _bound(problem: Problem, declared: Mapping[str, Emulator], fitted: Mapping[str, FittedEmulator]) -> Model:
    """The model of a copy of the problem that holds the fitted emulators.

    A copy is needed because one `Emulator` may serve problems with different priors.
    """
    for name, emulator in declared.items():
        emulator.latest = fitted[name]
    return Model(with_emulators(problem, fitted))


def _warn_if_edited(problem: Problem, name: str, emulator: Emulator, facts: Mapping[str, Any]) -> None:
    now = solver_identity(emulator.solve)
    if now["python"] == facts["python"] and now["solver"] != facts["solver"]:
        message = (
            f"The solver of {type(problem).__name__}.{name} has changed since this policy was trained. The policy "
            "still emulates the old one: train again to use the new."
        )
        warnings.warn(message, StopwiseWarning, stacklevel=2)
