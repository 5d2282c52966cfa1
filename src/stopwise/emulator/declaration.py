"""How a problem names a slow solver."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from stopwise._utils.errors import StopwiseError, require_count, require_number
from stopwise.model.spaces import Choice, Interval

_FEWEST_RUNS = 20


class Emulator:
    """A fast stand-in for a solver. Make it an attribute of the problem, and call it in the likelihood:

        model = stopwise.Emulator(solve)
        ...
        mean = self.model(theta, design)["name"]

    It is built when the problem is first used, kept in the cache, and saved with each policy.

    Args:
        solve: `solve(theta, inputs)` gets one set of parameters, as floats, and NumPy arrays [m] of distinct inputs
            in rising order. It returns {"name": array [m]}. It runs in other processes, but for the check.
        inputs: an `Interval` or a `Choice` for each; by default the problem's designs.
        runs: the most calls of `solve`.
        points: the most inputs in one call, m. By default 64 for one input, 128 for two and 256 for more.
        timeout: seconds after which a call counts as failed.
        tolerance: the held-out error, as a share of the measurement noise, at which no more runs are added.
        check_solver: whether to solve two inputs in this process, whenever the emulator is built or taken from the
            cache, to check that its runs are of the present solver. Turn it off for a solver that takes hours.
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
        self.latest: Callable[..., dict[str, Tensor]] | None = None  # the stand-in that was last built or loaded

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
