"""Pictures of the source-detection problem: its field, a sensor's path, and where the sensor moves."""

import statistics
import time
from collections.abc import Mapping

import numpy as np
import torch
from matplotlib.figure import Figure

from stopwise.beliefs.grid import Grid
from stopwise.beliefs.grid_posteriors import GridPosteriors
from stopwise.costs import price
from stopwise.policies.policy import Policy, controller_of
from stopwise.randomness import seeded
from stopwise.report.runs import Case
from stopwise.report.style import COLOURS, new_figure
from stopwise.transport import finite_volume
from stopwise.transport.networks import Surrogate, SurrogateSettings

FIELD_SOURCE = (0.43, 0.22)
PATH_SOURCE = (0.61, 0.73)


def field_contours(networks: Surrogate, settings: SurrogateSettings) -> tuple[Figure, float]:
    """The solver's field above the surrogate's, and how many times faster the surrogate gives one value."""
    began = time.perf_counter()
    centres, fields = finite_volume.solve(*FIELD_SOURCE)
    solver_seconds = time.perf_counter() - began
    (x, y), timings = torch.tensor(FIELD_SOURCE), []
    for _ in range(21):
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
def sensor_paths(policies: Mapping[str, Policy]) -> Figure:
    """One episode of each policy, on the same noise, with the posterior after each experiment."""
    horizon = max(policy.horizon for policy in policies.values())
    figure, axes = new_figure(len(policies), horizon, panel=(2.8, 2.9))
    theta = dict(zip(("source_x", "source_y"), torch.tensor(PATH_SOURCE)[:, None], strict=True))
    for (name, policy), panels in zip(policies.items(), axes, strict=True):
        model = controller_of(policy).setting.model
        history, posteriors, spent = model.start(1), Grid(120).start(model, 1, 0), 0.0
        assert isinstance(posteriors, GridPosteriors)
        for panel in panels:
            panel.set_axis_off()
        for stage, panel in enumerate(panels):
            decision = policy.decide(history.designs, history.observations)
            if decision.stop:
                panel.text(0.5, 0.5, f"{name}\nstops after {stage}", ha="center", transform=panel.transAxes)
                break
            spent += float(
                price(controller_of(policy).setting.cost, model, decision.design, history.physical[:, -1], stage)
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
            panel.plot(*PATH_SOURCE, "*", color=COLOURS[4], markeredgecolor="black", markersize=11)
            reward = float(posteriors.information) + spent
            panel.set_title(f"{name}, experiment {stage + 1}\nreward so far {reward:.2f}", fontsize=10)
            limits = min(0, float(history.physical.min()) - 0.03), max(1, float(history.physical.max()) + 0.03)
            panel.set(xlim=limits, ylim=limits, aspect="equal")  # the sensor may leave the unit square
    return figure


def moves_by_stage(cases: Mapping[str, Case]) -> Figure:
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
