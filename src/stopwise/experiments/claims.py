"""The studies of Cheng and Huan (arXiv:2509.21734), and a test of each of the paper's claims on the tracked runs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from stopwise.evaluation.optima import linear_gaussian_utilities
from stopwise.experiments.report import Table
from stopwise.experiments.runs import Case, difference
from stopwise.problems.transport import surrogate

# The sweeps that reproduce the paper.
SWEEPS = ("linear_gaussian", "nonlinear", "source_detection", "movement", "schedules", "sac", "methods")

_UTILITY_TOLERANCE = 0.05  # In nats.
_STAGE_TOLERANCE = 0.3
_CAPTION = (
    'The paper\'s claims, each with a measured value and a verdict computed from it. "Better" means by more than '
    'two standard errors of the paired difference, seeds included. "Alike" and "at the optimum" mean within 0.05 '
    "nats, and a stopping stage agrees within 0.3."
)
# The paper's table for the linear-Gaussian problem: by cost, the utility of one to four experiments.
_PUBLISHED_UTILITIES = {
    0.0: [2.203, 2.547, 2.749, 2.892],
    -0.5: [1.703, 1.547, 1.249, 0.892],
    -0.25: [1.953, 2.047, 1.999, 1.892],
}

Finding = tuple[str, bool]  # The measured value in words, and whether it bears out the claim.


class NotRun(Exception):
    """A figure or a claim needs a case that has no finished run."""


@dataclass(frozen=True)
class Task:
    """One of the paper's decision problems. `value` is the size of its cost."""

    problem: str
    horizon: int
    value: float
    cost: str = "constant"

    @property
    def title(self) -> str:
        return f"N = {self.horizon}, cost {self.value:g}" + "‖ξ‖" * (self.cost == "movement")

    @property
    def settings(self) -> dict[str, object]:
        return {"problem": self.problem, "horizon": self.horizon, "cost": self.cost, "cost.value": self.value}


LINEAR = [Task("linear_gaussian", 3, 0.0), Task("linear_gaussian", 3, -0.5), Task("linear_gaussian", 4, -0.25)]
NONLINEAR = [Task("nonlinear", 3, 0.0), Task("nonlinear", 3, -0.5), Task("nonlinear", 5, -0.2)]
SOURCE = [Task("source_detection", 4, value) for value in (0.0, -0.5, -0.8)]
MOVEMENT = Task("source_detection", 4, -3.0, "movement")


class Studies:
    """Finds the cases of the paper's sweeps. A method raises `NotRun` if the case has no finished run."""

    def __init__(self, sweeps: dict[str, list[Case]]) -> None:
        self.cases = [case for name in SWEEPS for case in sweeps.get(name, [])]

    def all(self, task: Task, **wanted: object) -> list[Case]:
        wanted = task.settings | {"method": "paper", "stopping": "value"} | wanted
        if found := [case for case in self.cases if case.matches(wanted)]:
            return found
        raise NotRun

    def vanilla(self, task: Task) -> Case:
        """The paper's method without a curriculum."""
        return self.all(task, curriculum="none")[0]

    def curriculum(self, task: Task, schedule: str = "sigmoid") -> Case:
        return self.all(task, curriculum="gradual", schedule=schedule)[0]

    def method(self, task: Task, method: str) -> Case:
        return self.all(task, method=method)[0]

    def best_threshold(self, task: Task) -> Case:
        return max(self.all(task, stopping="threshold"), key=Case.mean)

    def rules(self, task: Task) -> dict[str, Case]:
        """Every stopping rule that the paper's method was run with."""
        found = {"no curriculum": self.vanilla(task), "curriculum": self.curriculum(task)}
        for case in self.cases:
            if case.matches(task.settings | {"method": "paper", "stopping": "threshold"}):
                found[f"threshold {case.settings['stopping.threshold']}"] = case
            elif case.matches(task.settings | {"method": "paper", "stopping": "fixed"}):
                found[f"stop at {case.settings['stopping.stage']}"] = case
        return found


def claims_table(studies: Studies, settings: surrogate.SurrogateSettings, speed_up: float | None) -> Table:
    """Each claim with its measured value and verdict. `speed_up` is the surrogate's over the solver, if measured."""
    rows = []
    for claim, test in _claims(studies, settings, speed_up):
        try:
            measured, holds = test()
            rows.append({"claim": claim, "measured": measured, "verdict": "reproduced" if holds else "NOT reproduced"})
        except NotRun:
            rows.append({"claim": claim, "measured": "", "verdict": "not run"})
    return Table("claims", _CAPTION, rows)


def _claims(
    studies: Studies, settings: surrogate.SurrogateSettings, speed_up: float | None
) -> Iterator[tuple[str, Callable[[], Finding]]]:
    """Each claim, with a function that tests it."""

    def both(task: Task) -> tuple[Case, Case]:
        return studies.curriculum(task), studies.vanilla(task)

    def beats_threshold(task: Task) -> Finding:
        return better(studies.curriculum(task), studies.best_threshold(task))

    def fast_enough() -> Finding:
        if speed_up is None:
            raise NotRun
        return f"{speed_up:,.0f} times, for one value of one source's field", speed_up >= 10**4.5

    yield "Linear-Gaussian: the table of analytic utilities", _analytic_table
    for task in LINEAR[:2]:
        yield (
            f"Linear-Gaussian, {task.title}: optimal with and without curriculum",
            partial(lambda task: _optimal(*both(task)), task),
        )
    yield f"Linear-Gaussian, {LINEAR[0].title}: better than a threshold", partial(beats_threshold, LINEAR[0])
    yield (
        f"Linear-Gaussian, {LINEAR[0].title}: designs gather near 3",
        lambda: _near_the_bound(studies.curriculum(LINEAR[0])),
    )
    yield (
        f"Linear-Gaussian, {LINEAR[2].title}: optimal with curriculum",
        lambda: _optimal(studies.curriculum(LINEAR[2])),
    )
    yield f"Linear-Gaussian, {LINEAR[2].title}: stops later with curriculum", lambda: _later(*both(LINEAR[2]))
    for task, stage in zip(NONLINEAR, (3, 1, 2), strict=True):
        yield (
            f"Nonlinear, {task.title}: both stop near stage {stage}",
            partial(lambda task, stage: _stops_near(stage, *both(task)), task, stage),
        )
        yield (
            f"Nonlinear, {task.title}: rewards alike with and without curriculum",
            partial(lambda task: alike(*both(task)), task),
        )
    yield f"Nonlinear, {NONLINEAR[1].title}: better than a threshold", partial(beats_threshold, NONLINEAR[1])
    yield "Source, cost 0: both run to the horizon", lambda: _stops_near(4, *both(SOURCE[0]))
    yield "Source, cost -0.5: better with curriculum", lambda: better(*both(SOURCE[1]))
    yield (
        "Source, cost -0.5: stops near stage 2.4 without curriculum",
        lambda: _stops_near(2.4, studies.vanilla(SOURCE[1])),
    )
    yield (
        "Source, cost -0.5: stops just after stage 3 with curriculum",
        lambda: _stops_near(3.1, studies.curriculum(SOURCE[1])),
    )
    yield "Source, cost -0.8: rewards alike with and without curriculum", lambda: alike(*both(SOURCE[2]))
    yield "Source, cost -0.8: stops later with curriculum", lambda: _later(*both(SOURCE[2]))
    yield "Source, movement cost: rewards alike with and without curriculum", lambda: alike(*both(MOVEMENT))
    yield "Source, movement cost: both stop near stage 3.65", lambda: _stops_near(3.65, *both(MOVEMENT))
    yield "Source, movement cost: better than a threshold", partial(beats_threshold, MOVEMENT)
    yield (
        "Source, movement cost: shorter moves than at a constant cost",
        lambda: _shorter_moves(studies.curriculum(MOVEMENT), studies.curriculum(SOURCE[1])),
    )
    schedules = ("linear", "exponential", "sigmoid")
    yield (
        "Schedules, linear-Gaussian: all three reach the optimum",
        lambda: _optimal(*(studies.curriculum(LINEAR[2], each) for each in schedules)),
    )
    for slow in "linear", "sigmoid":
        yield (
            f"Schedules, source: {slow} is better than exponential",
            partial(
                lambda slow: better(studies.curriculum(SOURCE[1], slow), studies.curriculum(SOURCE[1], "exponential")),
                slow,
            ),
        )
    yield (
        "Soft actor-critic: the paper's method is better",
        lambda: better(studies.vanilla(LINEAR[0]), studies.method(LINEAR[0], "sac")),
    )
    yield (
        "Soft actor-critic: it misses the optimal stopping stage",
        lambda: _not(_stops_near(3, studies.method(LINEAR[0], "sac"))),
    )
    yield "Surrogate: a test mean squared error of order 1e-6 or less", partial(_surrogate, settings, _accuracy)
    yield "Surrogate: about 100,000 times faster than the solver", fast_enough


def better(first: Case, second: Case) -> Finding:
    gap, error = difference(first, second)
    return f"difference {gap:+z.3f} ± {error:.3f}", gap > 2 * error


def alike(first: Case, second: Case) -> Finding:
    gap, error = difference(first, second)
    return f"difference {gap:+z.3f} ± {error:.3f}", abs(gap) <= _UTILITY_TOLERANCE


def _stops_near(stage: float, *cases: Case) -> Finding:
    stages = [case.mean("mean_stop") for case in cases]
    return "stage " + " and ".join(f"{each:.2f}" for each in stages), all(
        abs(each - stage) <= _STAGE_TOLERANCE for each in stages
    )


def _optimal(*cases: Case) -> Finding:
    gaps, (stages, right) = (
        [case.mean("optimum_gap") for case in cases],
        _stops_near(cases[0].mean("optimum_mean_stop"), *cases),
    )
    return f"gap {' and '.join(f'{gap:.3f}' for gap in gaps)}; {stages}", right and max(gaps) <= _UTILITY_TOLERANCE


def _not(finding: Finding) -> Finding:
    return finding[0], not finding[1]


def _later(first: Case, second: Case) -> Finding:
    stages = first.mean("mean_stop"), second.mean("mean_stop")
    return f"stage {stages[0]:.2f} against {stages[1]:.2f}", stages[0] > stages[1] + _STAGE_TOLERANCE


def _analytic_table() -> Finding:
    gap = max(
        np.abs(np.array(linear_gaussian_utilities([cost] * 4)[1:]) - row).max()
        for cost, row in _PUBLISHED_UTILITIES.items()
    )
    return f"largest difference {gap:.4f}", gap <= 5e-4


def _near_the_bound(case: Case) -> Finding:
    designs = np.concatenate([run.performed() for run in case.runs])
    median = float(np.median(designs)) if len(designs) else np.nan
    return f"median design {median:.3f}", median >= 2.9


def _shorter_moves(first: Case, second: Case) -> Finding:
    moves = [np.concatenate([run.performed() for run in case.runs]) for case in (first, second)]
    lengths = [float(np.linalg.norm(each, axis=1).mean()) if len(each) else np.nan for each in moves]
    return f"mean move {lengths[0]:.3f} against {lengths[1]:.3f}", lengths[0] < lengths[1]


def _surrogate(settings: surrogate.SurrogateSettings, measure: Callable[[surrogate.Surrogate], Finding]) -> Finding:
    if not surrogate.is_cached(settings):
        raise NotRun
    return measure(surrogate.load_surrogate(settings))


def _accuracy(networks: surrogate.Surrogate) -> Finding:
    return f"largest test error {max(networks.test_mse):.1e}", max(networks.test_mse) < 1e-5
