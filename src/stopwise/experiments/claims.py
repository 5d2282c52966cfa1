"""The paper's claims, each with a measured value and a verdict computed from it.

"Better" means by more than two standard errors of the paired difference, seeds included. "Alike" and "at the optimum"
mean within 0.05 nats, and a stopping stage agrees within 0.3.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from stopwise.evaluation.optima import linear_gaussian_utilities
from stopwise.experiments.report import Table
from stopwise.experiments.runs import LINEAR, MOVEMENT, NONLINEAR, SOURCE, Case, NotRun, Studies, Task, difference
from stopwise.problems.transport import surrogate

NATS = 0.05
STAGES = 0.3
Finding = tuple[str, bool]
_PUBLISHED = {
    0.0: [2.203, 2.547, 2.749, 2.892],
    -0.5: [1.703, 1.547, 1.249, 0.892],
    -0.25: [1.953, 2.047, 1.999, 1.892],
}


def better(first: Case, second: Case) -> Finding:
    gap, error = difference(first, second)
    return f"difference {gap:+z.3f} ± {error:.3f}", gap > 2 * error


def alike(first: Case, second: Case) -> Finding:
    gap, error = difference(first, second)
    return f"difference {gap:+z.3f} ± {error:.3f}", abs(gap) <= NATS


def stops_near(stage: float, *cases: Case) -> Finding:
    stages = [case.mean("mean_stop") for case in cases]
    return "stage " + " and ".join(f"{each:.2f}" for each in stages), all(
        abs(each - stage) <= STAGES for each in stages
    )


def optimal(*cases: Case) -> Finding:
    gaps, (stages, right) = (
        [case.mean("optimum_gap") for case in cases],
        stops_near(cases[0].mean("optimum_mean_stop"), *cases),
    )
    return f"gap {' and '.join(f'{gap:.3f}' for gap in gaps)}; {stages}", right and max(gaps) <= NATS


def _not(finding: Finding) -> Finding:
    return finding[0], not finding[1]


def _later(first: Case, second: Case) -> Finding:
    stages = first.mean("mean_stop"), second.mean("mean_stop")
    return f"stage {stages[0]:.2f} against {stages[1]:.2f}", stages[0] > stages[1] + STAGES


def _analytic_table() -> Finding:
    gap = max(
        np.abs(np.array(linear_gaussian_utilities([cost] * 4)[1:]) - row).max() for cost, row in _PUBLISHED.items()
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


def _claims(
    s: Studies, settings: surrogate.SurrogateSettings, speed_up: float | None
) -> Iterator[tuple[str, Callable[[], Finding]]]:
    def both(task: Task) -> tuple[Case, Case]:
        return s.curriculum(task), s.vanilla(task)

    def beats_threshold(task: Task) -> Finding:
        return better(s.curriculum(task), s.best_threshold(task))

    def fast_enough() -> Finding:
        if speed_up is None:
            raise NotRun
        return f"{speed_up:,.0f} times, for one value of one source's field", speed_up >= 10**4.5

    yield "Linear-Gaussian: the table of analytic utilities", _analytic_table
    for task in LINEAR[:2]:
        yield (
            f"Linear-Gaussian, {task.title}: optimal with and without curriculum",
            partial(lambda task: optimal(*both(task)), task),
        )
    yield f"Linear-Gaussian, {LINEAR[0].title}: better than a threshold", partial(beats_threshold, LINEAR[0])
    yield f"Linear-Gaussian, {LINEAR[0].title}: designs gather near 3", lambda: _near_the_bound(s.curriculum(LINEAR[0]))
    yield f"Linear-Gaussian, {LINEAR[2].title}: optimal with curriculum", lambda: optimal(s.curriculum(LINEAR[2]))
    yield f"Linear-Gaussian, {LINEAR[2].title}: stops later with curriculum", lambda: _later(*both(LINEAR[2]))
    for task, stage in zip(NONLINEAR, (3, 1, 2), strict=True):
        yield (
            f"Nonlinear, {task.title}: both stop near stage {stage}",
            partial(lambda task, stage: stops_near(stage, *both(task)), task, stage),
        )
        yield (
            f"Nonlinear, {task.title}: rewards alike with and without curriculum",
            partial(lambda task: alike(*both(task)), task),
        )
    yield f"Nonlinear, {NONLINEAR[1].title}: better than a threshold", partial(beats_threshold, NONLINEAR[1])
    yield "Source, cost 0: both run to the horizon", lambda: stops_near(4, *both(SOURCE[0]))
    yield "Source, cost -0.5: better with curriculum", lambda: better(*both(SOURCE[1]))
    yield "Source, cost -0.5: stops near stage 2.4 without curriculum", lambda: stops_near(2.4, s.vanilla(SOURCE[1]))
    yield (
        "Source, cost -0.5: stops just after stage 3 with curriculum",
        lambda: stops_near(3.1, s.curriculum(SOURCE[1])),
    )
    yield "Source, cost -0.8: rewards alike with and without curriculum", lambda: alike(*both(SOURCE[2]))
    yield "Source, cost -0.8: stops later with curriculum", lambda: _later(*both(SOURCE[2]))
    yield "Source, movement cost: rewards alike with and without curriculum", lambda: alike(*both(MOVEMENT))
    yield "Source, movement cost: both stop near stage 3.65", lambda: stops_near(3.65, *both(MOVEMENT))
    yield "Source, movement cost: better than a threshold", partial(beats_threshold, MOVEMENT)
    yield (
        "Source, movement cost: shorter moves than at a constant cost",
        lambda: _shorter_moves(s.curriculum(MOVEMENT), s.curriculum(SOURCE[1])),
    )
    schedules = ("linear", "exponential", "sigmoid")
    yield (
        "Schedules, linear-Gaussian: all three reach the optimum",
        lambda: optimal(*(s.curriculum(LINEAR[2], each) for each in schedules)),
    )
    for slow in "linear", "sigmoid":
        yield (
            f"Schedules, source: {slow} is better than exponential",
            partial(lambda slow: better(s.curriculum(SOURCE[1], slow), s.curriculum(SOURCE[1], "exponential")), slow),
        )
    yield (
        "Soft actor-critic: the paper's method is better",
        lambda: better(s.vanilla(LINEAR[0]), s.method(LINEAR[0], "sac")),
    )
    yield (
        "Soft actor-critic: it misses the optimal stopping stage",
        lambda: _not(stops_near(3, s.method(LINEAR[0], "sac"))),
    )
    yield "Surrogate: a test mean squared error of order 1e-6 or less", partial(_surrogate, settings, _accuracy)
    yield "Surrogate: about 100,000 times faster than the solver", fast_enough


def claims_table(studies: Studies, settings: surrogate.SurrogateSettings, speed_up: float | None) -> Table:
    rows = []
    for claim, test in _claims(studies, settings, speed_up):
        try:
            measured, holds = test()
            rows.append({"claim": claim, "measured": measured, "verdict": "reproduced" if holds else "NOT reproduced"})
        except NotRun:
            rows.append({"claim": claim, "measured": "", "verdict": "not run"})
    return Table("claims", " ".join((__doc__ or "").split()), rows)
