"""The figures of a single run: its training, its policy's behaviour, and its calibration."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter, PercentFormatter

from stopwise.emulator.fitted import FittedEmulator
from stopwise.emulator.validation import fitted_emulators
from stopwise.evaluation.drawn import drawn_from
from stopwise.evaluation.held_out import Evaluation
from stopwise.evaluation.summary import Result, estimate, in_nats, truth_label, with_unit
from stopwise.plots.style import COLOURS, escaped, figure_of, name_ticks, new_figure

_Drawing = Callable[[Any], None]  # It draws in the panel that it is given.

_LABEL_WIDTH = 34  # In characters.
_MOST_RUNS_DRAWN = 8000  # Held-out values of a solver.
_MOST_OUTPUTS = 3  # Panels for an emulator's outputs.
_LOG_SCALE_FROM = 20  # An sd gets a log scale when its largest value is this many times its smallest.


def all_figures(evaluation: Evaluation, curves: Sequence[dict[str, float]]) -> dict[str, Figure]:
    """Every figure that applies to this run, by the name of its file."""
    result, drawn = evaluation.result, drawn_from(evaluation)
    figures = {
        "behaviour": _in_a_row(_behaviour(result, drawn), (3.7, 3.0)),
        "trust": _in_a_row(_calibration(result), (4.4, 3.2)),
    }
    if curves:
        figures["training"] = _training_curves(curves, result)
    if "fixed_payoffs" in drawn:
        figures["savings"] = _in_a_row([partial(_savings, fixed=drawn["fixed_payoffs"], result=result)], (7.0, 3.2))
    for name, emulator in fitted_emulators(evaluation.scores.controller.decision_problem.model.problem).items():
        figures[f"emulator_{name}"] = _emulator_error(emulator, result["emulator_error"])
    if "boundary" in drawn:
        figures["boundary"] = _in_a_row([partial(_stopping_boundary, result=result, **drawn["boundary"])], (7.0, 4.0))
    return figures


def plot_result(result: Result, drawn: Mapping[str, Any]) -> Figure:
    """The panels of a run's figures in one. Those that need the episodes are left out if `drawn` is empty."""
    drawings = _behaviour(result, drawn)
    if "boundary" in drawn:
        drawings.append(partial(_stopping_boundary, result=result, **drawn["boundary"]))
    if "fixed_payoffs" in drawn and "truth" not in result:  # The size is matched on average over the prior.
        drawings.append(partial(_savings, fixed=drawn["fixed_payoffs"], result=result))
    figure = figure_of(drawings + _calibration(result))
    truth = f" at {truth_label(result)}" if "truth" in result else ""
    utility = f"{estimate(result, 'utility')}{' nats' * in_nats(result)}"
    figure.suptitle(escaped(f"Utility {utility}{truth}, with {result['mean_stop']:.2f} experiments"), fontsize=11)
    return figure


def _in_a_row(drawings: Sequence[_Drawing], panel: tuple[float, float]) -> Figure:
    figure, axes = new_figure(1, len(drawings), panel=panel)
    for each, draw in zip(axes.flat, drawings, strict=True):
        draw(each)
    return figure


def _training_curves(curves: Sequence[dict[str, float]], result: dict[str, Any]) -> Figure:
    """The reward, stopping stage and critic loss by iteration, beside the held-out values."""
    labels = {"reward": with_unit("reward", result), "stop_stage": "stopping stage", "critic_loss": "critic loss"}
    figure, axes = new_figure(1, len(labels), panel=(3.7, 3.0))
    for panel, (name, label) in zip(axes.flat, labels.items(), strict=True):
        panel.plot([point.get(name, np.nan) for point in curves], color=COLOURS[0], label="training, with exploration")
        panel.set(xlabel="iteration", ylabel=label)
    for panel, key in zip(axes.flat, ("utility", "mean_stop"), strict=False):
        panel.axhline(result[key], color=COLOURS[1], label="held out")
    if "optimum" in result:
        axes[0, 0].axhline(result["optimum"], color="black", linestyle=":", label="optimum")
    axes[0, 0].legend(frameon=False, fontsize=8)
    axes[0, 2].set_yscale("log")
    return figure


def _behaviour(result: Result, drawn: Mapping[str, Any]) -> list[_Drawing]:
    """When the policy stops, and which designs it runs until then."""

    def stages(panel: Any) -> None:
        counts = np.array(result.get("stop_shares") or result["stop_counts"])
        panel.bar(range(len(counts)), counts / counts.sum(), color=COLOURS[0])
        panel.set(xlabel="stopping stage", ylabel="share of episodes")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))

    def designs(panel: Any, name: str, values: np.ndarray, names: Sequence[str] | None) -> None:
        if names and len(values):
            shares = np.bincount(values.round().astype(int), minlength=len(names)) / len(values)
            panel.bar(range(len(names)), shares, color=COLOURS[0])
            panel.set_ylabel("share of experiments")
            name_ticks(panel.xaxis, names)
        else:
            design_histogram(panel, values)
        panel.set_xlabel(escaped(name))

    return [stages, *(partial(designs, **each) for each in drawn.get("designs", ()))]


def design_histogram(panel: Any, values: np.ndarray, limits: tuple[float, float] | None = None) -> None:
    panel.set_ylabel("share of experiments")
    if not len(values):
        panel.text(0.5, 0.5, "no experiment is run", ha="center", transform=panel.transAxes)
        return
    low, high = limits or (float(values.min()), float(values.max()))
    if low > 0 and high > 1000 * low:
        bins = np.geomspace(low, high, 41)
        panel.set_xscale("log")
    else:
        margin = 0.05 * (abs(high) or 1) if high - low <= 1e-5 * abs(high) else 0
        bins = np.linspace(low - margin, high + margin, 42)
    panel.hist(values, bins, weights=np.full(len(values), 1 / len(values)), color=COLOURS[0])


def _calibration(result: Result) -> list[_Drawing]:
    """The predicted against the realised gain by stage, and the coverage of the 90% intervals."""

    def gains(panel: Any) -> None:
        stage, predicted, realised, error = (
            np.array([row[key] for row in result["calibration"]])
            for key in ("stage", "predicted", "realised", "realised_se")
        )
        panel.axhline(0, color=COLOURS[7], linewidth=0.8)
        panel.plot(stage, predicted, "s-", color=COLOURS[1], fillstyle="none", markersize=8, label="predicted")
        panel.errorbar(stage, realised, 2 * error, fmt="o", color=COLOURS[0], markersize=4, label="realised ± 2 se")
        panel.set(xlabel="stage", ylabel=with_unit("gain from continuing", result))
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        panel.legend(frameon=False, fontsize=8)

    def coverage(panel: Any) -> None:
        shares, errors = (np.array(list(result[key].values())) for key in ("coverage", "coverage_se"))
        panel.axhline(0.9, color="black", linestyle=":")
        panel.errorbar(range(len(shares)), shares, 2 * errors, fmt="o", color=COLOURS[0], clip_on=False)
        name_ticks(panel.xaxis, list(result["coverage"]))
        panel.set(
            ylabel="coverage of 90% intervals ± 2 se",
            ylim=(min([0.8, *(shares - 2 * errors - 0.02)]), max([1, *(shares + 2 * errors)])),
            xlim=(-0.5, max(len(shares), 1) - 0.5),
        )

    return [gains, coverage]


def _stopping_boundary(
    panel: Any, result: Result, label: str, values: np.ndarray, action: np.ndarray | None, stage: np.ndarray
) -> None:
    """The statistic that drives the decision, [B, N + 1], coloured by whether the episode went on or stopped."""
    actions = list(result.get("action_shares", ()))
    stages = np.broadcast_to(np.arange(values.shape[1]), values.shape)
    stopped = stages == stage[:, None]
    kinds = {f"stop: {name}": stopped & (action == at) for at, name in enumerate(actions)} or {"stop": stopped}
    going = stages < stage[:, None]
    panel.plot(stages[going], values[going], ".", color="0.75", markersize=4, label="go on", rasterized=True)
    for index, (name, where) in enumerate(kinds.items()):
        panel.plot(stages[where], values[where], ".", color=COLOURS[index % len(COLOURS)], label=escaped(name))
    panel.set(xlabel="experiments so far", ylabel=escaped(textwrap.fill(label, _LABEL_WIDTH)))
    if not actions and values.max() > _LOG_SCALE_FROM * values.min():
        panel.set_yscale("log")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 2, "handletextpad": 0, "columnspacing": 0.5}
    panel.legend(frameon=False, fontsize=8, markerscale=2, **above)


def _savings(panel: Any, fixed: np.ndarray, result: Result) -> None:
    """The policy beside studies of each fixed size, whose expected payoffs before costs are `fixed` [N + 1]."""
    stop, payoff, label = result["mean_stop"], result["payoff"], "stopwise, on average"
    panel.plot(fixed, color=COLOURS[7], label="a study of fixed size")
    if (size := result["matching_fixed_size"]) is not None and size > stop:
        panel.annotate("", (stop, payoff), (size, payoff), arrowprops={"arrowstyle": "->", "shrinkB": 7})
        label = f"stopwise: {stop:.1f} in place of {size:.1f}"
    panel.plot(stop, payoff, "o", color=COLOURS[0], markersize=9, label=label)
    panel.set(xlabel="experiments", ylabel="expected payoff of the decision")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.legend(loc="lower right", frameon=False, fontsize=8)


def _emulator_error(emulator: FittedEmulator, at_designs: float) -> Figure:
    """The emulator's error against the number of solver runs, and each output's residuals on the held-out runs.

    `at_designs` is the error at the designs that the policy chooses.
    """
    names, held_out = list(emulator.scales)[:_MOST_OUTPUTS], emulator.held_out
    figure, axes = new_figure(1, 1 + len(names), panel=(4.4, 3.2))
    progress, *panels = axes.flat
    runs, errors = ([each[key] for each in emulator.facts["rounds"]] for key in ("runs", "error"))
    progress.plot(runs, errors, "o-", color=COLOURS[0], label="each fit, at random designs")
    progress.plot(runs[-1], at_designs, "s", color=COLOURS[1], label="at the policy's designs")
    progress.axhline(emulator.facts["tolerance"], color="black", linestyle=":", label="tolerance")
    progress.set(xlabel="solver runs", ylabel="held-out error / noise", xscale="log")
    progress.set_ylim(0, 1.5 * max(*errors, at_designs, emulator.facts["tolerance"]))
    progress.set_xticks(runs, [f"{each:,}" for each in runs])
    progress.xaxis.set_minor_formatter(NullFormatter())
    progress.yaxis.set_major_formatter(PercentFormatter(1))
    progress.legend(frameon=False, fontsize=8)
    standard = emulator.standardised([each[:, None] for each in emulator.held_out_values()], held_out.inputs)
    drawn = torch.linspace(0, standard[0].numel() - 1, min(_MOST_RUNS_DRAWN, standard[0].numel())).long()
    for at, (panel, name) in enumerate(zip(panels, names, strict=True)):
        exact, emulated = held_out.outputs[..., at].flatten(), emulator.scales[name].restored(standard[at]).flatten()
        panel.axhline(0, color=COLOURS[7], linewidth=0.8)
        panel.plot(exact[drawn], (emulated - exact)[drawn], ".", color=COLOURS[0], markersize=2, rasterized=True)
        panel.set(xlabel=f"{escaped(name)}, by the solver", ylabel="emulator − solver, held out")
    return figure
