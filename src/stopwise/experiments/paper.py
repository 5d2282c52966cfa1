"""The tables and figures of Cheng and Huan (arXiv:2509.21734), drawn from the tracked runs."""

import contextlib
import statistics
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from stopwise._utils.errors import StopwiseError, StopwiseWarning
from stopwise._utils.randomness import seeded
from stopwise.beliefs.grid import Grid, GridBeliefState
from stopwise.evaluation.optima import linear_gaussian_utilities
from stopwise.experiments.claims import LINEAR, MOVEMENT, NONLINEAR, SOURCE, NotRun, Studies, Task, claims_table
from stopwise.experiments.report import CONVERGENCE_CAPTION, ReportFigure, Section, Table, convergence
from stopwise.experiments.runs import Case, difference
from stopwise.methods import curriculum
from stopwise.model.costs import price
from stopwise.plots.runs import design_histogram
from stopwise.plots.style import COLOURS, new_figure
from stopwise.policy.policy import Policy, controller_of, load_policy
from stopwise.problems.transport import finite_volume, surrogate
from stopwise.problems.transport.surrogate import Surrogate, SurrogateSettings

_SCHEDULES = {"linear": curriculum.Linear(), "exponential": curriculum.Exponential(), "sigmoid": curriculum.Sigmoid()}
_THRESHOLD = 1.8  # The reward at which the illustrated threshold rule stops.

# Where the source lies in the figure of the field, and in that of the sensor's paths.
_FIELD_SOURCE = (0.43, 0.22)
_PATH_SOURCE = (0.61, 0.73)
_TIMING_REPEATS = 21


def paper_sections(studies: Studies, quick: bool) -> list[Section]:
    """The sections for which there are finished runs. The table of claims says which runs are missing."""

    def figures(*makers: tuple[str, str, Callable[[], Figure]]) -> list[Table | ReportFigure]:
        made: list[Table | ReportFigure] = []
        for name, caption, make in makers:
            try:
                made.append(ReportFigure(name, caption, make()))
            except NotRun:
                continue
            except StopwiseError as error:  # a run's policy cannot be read
                warnings.warn(f"The figure {name!r} is left out: {error}", StopwiseWarning, stacklevel=2)
        return made

    def curves(*tasks: Task) -> Callable[[], Figure]:
        return lambda: convergence({task.title: studies.rules(task) for task in tasks})

    def paths() -> Figure:
        cases = {"no curriculum": studies.vanilla(SOURCE[1]), "curriculum": studies.curriculum(SOURCE[1])}
        with contextlib.suppress(NotRun):
            cases["tuned"] = studies.method(SOURCE[1], "tuned")
        return _sensor_paths({name: load_policy(case.runs[0].file("policy")) for name, case in cases.items()})

    def moves() -> Figure:
        return _moves_by_stage({"cost -0.5": studies.curriculum(SOURCE[1]), "cost -3‖ξ‖": studies.curriculum(MOVEMENT)})

    def schedules() -> Figure:
        tasks = {f"{task.problem}, {task.title}": task for task in (LINEAR[2], SOURCE[1])}
        return convergence(
            {title: {name: studies.curriculum(task, name) for name in _SCHEDULES} for title, task in tasks.items()}
        )

    def against_sac() -> Figure:
        return convergence(
            {
                LINEAR[0].title: {
                    "paper, no curriculum": studies.vanilla(LINEAR[0]),
                    "SAC": studies.method(LINEAR[0], "sac"),
                }
            }
        )

    settings, speed_up, field = surrogate.QUICK if quick else surrogate.FULL, None, []
    if surrogate.is_cached(settings):
        figure, speed_up = _field_contours(surrogate.load_surrogate(settings), settings)
        field = [
            ReportFigure(
                "field",
                "The field of a source at (0.43, 0.22). The surrogate is fitted only where the sensor can reach.",
                figure,
            )
        ]

    linear = figures(
        (
            "threshold",
            "The reward of stopping at each stage, in the first held-out episodes. Rings mark where a threshold "
            "of 1.8 stops, and stars the best stage in hindsight.",
            lambda: _threshold(studies.curriculum(LINEAR[2])),
        ),
        ("linear-gaussian", CONVERGENCE_CAPTION, curves(*LINEAR)),
        (
            "linear-gaussian-histograms",
            "Held-out stopping stages and designs at N = 3 and no cost, over all seeds.",
            lambda: _histograms(studies.curriculum(LINEAR[0])),
        ),
    )
    source = figures(
        ("source", CONVERGENCE_CAPTION, curves(*SOURCE)),
        (
            "source-paths",
            "One episode at cost -0.5, by the first seed's policies: the posterior, the sensor's path, and the "
            "source at (0.61, 0.73).",
            paths,
        ),
        ("movement", CONVERGENCE_CAPTION, curves(MOVEMENT)),
        (
            "movement-by-stage",
            f"Held-out moves of the paper's method with curriculum: up to {len(COLOURS)} seeds, one colour each.",
            moves,
        ),
    )
    sections = [
        Section("The paper's claims", [claims_table(studies, settings, speed_up)]),
        Section("Tuned, paper and greedy", list(_methods(studies))),
        Section("Linear-Gaussian", [_analytic_table(), *linear]),
        Section("Nonlinear", figures(("nonlinear", CONVERGENCE_CAPTION, curves(*NONLINEAR)))),
        Section("Source detection", [*field, *source]),
        Section(
            "Schedules",
            figures(
                ("schedules", "The probability of obeying the stopping rule.", _schedule_shapes),
                ("schedule-comparison", CONVERGENCE_CAPTION, schedules),
            ),
        ),
        Section("Soft actor-critic", figures(("sac", CONVERGENCE_CAPTION, against_sac))),
    ]
    return [section for section in sections if section.items]


def _methods(studies: Studies) -> Iterable[Table | ReportFigure]:
    """A table and a bar chart of the tuned, paper and greedy methods' utilities."""
    compared: dict[Task, dict[str, Case]] = {}
    for task in [*SOURCE, MOVEMENT, *NONLINEAR]:
        with contextlib.suppress(NotRun):
            compared[task] = {"tuned": studies.method(task, "tuned"), "greedy": studies.method(task, "greedy")}
            compared[task]["paper"] = studies.curriculum(task)
    if not compared:
        return
    rows = []
    for task, cases in compared.items():
        row: dict[str, Any] = {"problem": task.problem, "setting": task.title} | {
            name: case.estimate() for name, case in cases.items()
        }
        row |= {
            f"tuned - {name}": "{:+z.3f} ± {:.3f}".format(*difference(cases["tuned"], case))
            for name, case in cases.items()
            if name != "tuned"
        }
        rows.append(row | {"optimum": cases["tuned"].runs[0].result.get("optimum", "")})
    yield Table(
        "methods", "Held-out utility in nats: means over seeds, with standard errors. Differences are paired.", rows
    )

    figure, axes = new_figure(panel=(9.5, 3.8))
    panel, positions = axes[0, 0], {"paper": -0.27, "greedy": 0.0, "tuned": 0.27}
    for (name, offset), colour in zip(positions.items(), (COLOURS[1], COLOURS[7], COLOURS[0]), strict=True):
        present = {place + offset: cases[name] for place, cases in enumerate(compared.values()) if name in cases}
        bars = panel.bar(
            list(present),
            [case.mean() for case in present.values()],
            0.26,
            yerr=[2 * case.error() for case in present.values()],
            color=colour,
            label=name,
        )
        panel.bar_label(bars, fmt="%.2f", fontsize=7.5, padding=2)
    panel.set_xticks(
        range(len(compared)), [f"{task.problem.split('_')[0]}\n{task.title}" for task in compared], fontsize=8.5
    )
    panel.set_ylabel("held-out utility (nats)")
    figure.legend(loc="outside lower center", frameon=False, ncols=3)
    yield ReportFigure("methods", "Means over seeds, with two standard errors.", figure)


def _analytic_table() -> Table:
    rows = []
    for cost in 0.0, -0.5, -0.25:
        utilities = linear_gaussian_utilities([cost] * 4)
        rows.append(
            {"cost": cost}
            | {f"K = {count}": utilities[count] for count in range(1, 5)}
            | {"best K": int(np.argmax(utilities))}
        )
    return Table("analytic", "The exact utility of stopping after K experiments at design 3.", rows)


def _threshold(case: Case) -> Figure:
    figure, axes = new_figure(panel=(6.0, 3.6))
    panel = axes[0, 0]
    for rewards, colour in zip(case.runs[0].episodes["reward"][:5], COLOURS, strict=False):
        stop = int(np.argmax([*(rewards[:-1] >= _THRESHOLD), True]))
        panel.plot(rewards, ".-", color=colour)
        panel.plot(stop, rewards[stop], "o", color=colour, fillstyle="none", markersize=14)
        panel.plot(rewards.argmax(), rewards.max(), "*", color=colour, markersize=10)
    panel.axhline(_THRESHOLD, color="black", linestyle="--", linewidth=1)
    panel.set(xlabel="experiments", ylabel="reward (nats)", xticks=range(len(rewards)))
    return figure


def _histograms(case: Case) -> Figure:
    figure, axes = new_figure(1, 2)
    counts = case.values("stop_counts").sum(0)
    axes[0, 0].bar(range(len(counts)), counts / counts.sum(), color=COLOURS[0])
    axes[0, 0].set(xlabel="stopping stage", ylabel="share of episodes", xticks=range(len(counts)))
    design_histogram(axes[0, 1], np.concatenate([run.performed()[:, 0] for run in case.runs]), (0.1, 3.0))
    axes[0, 1].set_xlabel("design")
    return figure


def _field_contours(networks: Surrogate, settings: SurrogateSettings) -> tuple[Figure, float]:
    """The solver's field above the surrogate's, and how many times faster the surrogate gives one value."""
    began = time.perf_counter()
    centres, fields = finite_volume.solve(*_FIELD_SOURCE)
    solver_seconds = time.perf_counter() - began
    (x, y), timings = torch.tensor(_FIELD_SOURCE), []
    for _ in range(_TIMING_REPEATS):
        began = time.perf_counter()
        networks.concentration(x, y, x, y, networks.times[-1])
        timings.append(time.perf_counter() - began)

    figure, axes = new_figure(2, len(networks.times), panel=(2.9, 2.7), sharex=True, sharey=True)
    levels = np.linspace(
        0, fields[:, (centres > 0) & (centres < 1)][:, :, (centres > 0) & (centres < 1)].max() * 1.02, 15
    )
    for stage, (now, field) in enumerate(zip(networks.times, fields, strict=True)):
        low, high = settings.reach(stage)
        points = torch.tensor(centres[(centres > max(low, 0)) & (centres < min(high, 1))], dtype=torch.float32)
        fitted = networks.concentration(points[:, None], points[None], x, y, now).numpy()
        for panel, name, axis, values in zip(
            axes[:, stage], ("solver", "surrogate"), (centres, points.numpy()), (field, fitted), strict=True
        ):
            filled = panel.contourf(axis, axis, values.T.clip(0, levels[-1]), levels, cmap="viridis")
            panel.set(xlim=(0, 1), ylim=(0, 1), aspect="equal", title=f"{name}, t = {now:g}")
    figure.colorbar(filled, ax=axes, label="concentration", format="%.2f")
    return figure, solver_seconds / statistics.median(timings)


@torch.no_grad()
def _sensor_paths(policies: Mapping[str, Policy]) -> Figure:
    """One episode of each policy, on the same noise, with the posterior after each experiment."""
    horizon = max(policy.horizon for policy in policies.values())
    figure, axes = new_figure(len(policies), horizon, panel=(2.8, 2.9))
    theta = dict(zip(("source_x", "source_y"), torch.tensor(_PATH_SOURCE)[:, None], strict=True))
    for (name, policy), panels in zip(policies.items(), axes, strict=True):
        model = controller_of(policy).decision_problem.model
        history, posteriors, spent = model.start(1), Grid(120).start(model, 1, 0), 0.0
        assert isinstance(posteriors, GridBeliefState)
        for panel in panels:
            panel.set_axis_off()
        for stage, panel in enumerate(panels):
            decision = policy.decide(history.designs, history.observations)
            if decision.stop:
                panel.text(0.5, 0.5, f"{name}\nstops after {stage}", ha="center", transform=panel.transAxes)
                break
            spent += float(
                price(
                    controller_of(policy).decision_problem.cost, model, decision.design, history.physical[:, -1], stage
                )
            )
            with seeded("path", stage):
                history = model.extend(
                    history, decision.design, model.observe(theta, decision.design, history.physical[:, -1], stage)
                )
            posteriors.update(history)
            nodes = posteriors.theta["source_x"].flatten().numpy()
            panel.set_axis_on()
            panel.contourf(
                nodes, nodes, posteriors.log_weights[0].exp2().T.numpy(), np.linspace(0, 1.0001, 11), cmap="Blues"
            )
            panel.plot(*history.physical[0].T.numpy(), "o-", color=COLOURS[1], markersize=4)
            panel.plot(*_PATH_SOURCE, "*", color=COLOURS[4], markeredgecolor="black", markersize=11)
            reward = float(posteriors.information) + spent
            panel.set_title(f"{name}, experiment {stage + 1}\nreward so far {reward:.2f}", fontsize=10)
            limits = min(0, float(history.physical.min()) - 0.03), max(1, float(history.physical.max()) + 0.03)
            panel.set(xlim=limits, ylim=limits, aspect="equal")  # the sensor may leave the unit square
    return figure


def _moves_by_stage(cases: Mapping[str, Case]) -> Figure:
    """The moves of as many seeds' policies as there are colours, with a row for each case."""
    horizon = max(int(case.settings["horizon"]) for case in cases.values())
    figure, axes = new_figure(len(cases), horizon, panel=(2.8, 2.8), sharex=True, sharey=True)
    for (name, case), panels in zip(cases.items(), axes, strict=True):
        for stage, panel in enumerate(panels):
            for run, colour in zip(case.runs, COLOURS, strict=False):
                moves = run.performed(stage)[:500]
                panel.scatter(*moves.T, s=6 if stage else 30, color=colour, alpha=0.5, linewidths=0)
            panel.set(xlim=(-0.27, 0.27), ylim=(-0.27, 0.27), aspect="equal", xlabel="move x")
            panel.set_title(f"{name}, k = {stage}", fontsize=10)
        panels[0].set_ylabel("move y")
    return figure


def _schedule_shapes() -> Figure:
    figure, axes = new_figure(panel=(5.5, 3.2))
    for (name, schedule), colour in zip(_SCHEDULES.items(), COLOURS, strict=False):
        axes[0, 0].plot(
            [curriculum.Gradual().stop_probability(schedule, step, 300) for step in range(300)],
            color=colour,
            label=name,
        )
    axes[0, 0].set(xlabel="iteration", ylabel="stopping probability")
    axes[0, 0].legend(frameon=False)
    return figure
