"""The figures of a single run: its training, its policy's behaviour, and its calibration."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter, PercentFormatter

from stopwise.emulator.fitted import FittedEmulator
from stopwise.emulator.validation import fitted_emulators
from stopwise.evaluation.held_out import Evaluation
from stopwise.evaluation.summary import with_unit
from stopwise.plots.style import COLOURS, escaped, new_figure

_MOST_DRAWN = 2000  # Episodes.
_MOST_RUNS_DRAWN = 8000  # Held-out values of a solver.
_MOST_OUTPUTS = 3  # Panels for an emulator's outputs.
_LOG_SCALE_FROM = 20  # An sd gets a log scale when its largest value is this many times its smallest.


def all_figures(evaluation: Evaluation, curves: Sequence[dict[str, float]]) -> dict[str, Figure]:
    """Every figure that applies to this run, by the name of its file."""
    result, decision_problem = evaluation.result, evaluation.scores.controller.decision_problem
    designs, stage = (each[:_MOST_DRAWN].numpy() for each in (evaluation.episodes.designs, evaluation.stage))
    figures = {
        "behaviour": _behaviour(result, designs, stage, decision_problem.model.designs.names),
        "trust": _calibration(result),
    }
    if curves:
        figures["training"] = _training_curves(curves, result)
    if "action_shares" in result and "matching_fixed_size" in result:  # Under rates or rewards, no size is matched.
        scores = evaluation.scores
        figures["savings"] = _savings((scores.reward - scores.spent).mean(0).numpy(), result)
    for name, emulator in fitted_emulators(decision_problem.model.problem).items():
        figures[f"emulator_{name}"] = _emulator_error(emulator, result["emulator_error"])
    if label := decision_problem.objective.boundary_label:
        traits = {name: each[:_MOST_DRAWN].numpy() for name, each in evaluation.scores.replay.traits.items()}
        figures["boundary"] = _stopping_boundary(label, traits, stage, list(result.get("action_shares", ())))
    return figures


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


def _behaviour(result: dict[str, Any], designs: np.ndarray, stage: np.ndarray, names: Sequence[str]) -> Figure:
    """When the policy stops, and which designs [B, N, d] it runs until then."""
    figure, axes = new_figure(1, 1 + min(len(names), 4), panel=(3.7, 3.0))
    counts = np.array(result["stop_counts"])
    axes[0, 0].bar(range(len(counts)), counts / counts.sum(), color=COLOURS[0])
    axes[0, 0].set(xlabel="stopping stage", ylabel="share of episodes")
    axes[0, 0].xaxis.set_major_locator(MaxNLocator(integer=True))
    performed = designs[np.arange(designs.shape[1]) < stage[:, None]]
    for panel, name, values in zip(axes[0, 1:], names, performed.T, strict=False):
        design_histogram(panel, values)
        panel.set_xlabel(escaped(name))
    return figure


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


def _calibration(result: dict[str, Any]) -> Figure:
    """The predicted against the realised gain by stage, and the coverage of the 90% intervals."""
    figure, axes = new_figure(1, 2, panel=(4.4, 3.2))
    gains, coverage = axes.flat
    stage, predicted, realised, error = (
        np.array([row[key] for row in result["calibration"]])
        for key in ("stage", "predicted", "realised", "realised_se")
    )
    gains.axhline(0, color=COLOURS[7], linewidth=0.8)
    gains.plot(stage, predicted, "s-", color=COLOURS[1], fillstyle="none", markersize=8, label="predicted")
    gains.errorbar(stage, realised, 2 * error, fmt="o", color=COLOURS[0], markersize=4, label="realised ± 2 se")
    gains.set(xlabel="stage", ylabel=with_unit("gain from continuing", result))
    gains.xaxis.set_major_locator(MaxNLocator(integer=True))
    gains.legend(frameon=False)
    shares, errors = (np.array(list(result[key].values())) for key in ("coverage", "coverage_se"))
    coverage.axhline(0.9, color="black", linestyle=":")
    coverage.errorbar(range(len(shares)), shares, 2 * errors, fmt="o", color=COLOURS[0])
    coverage.set_xticks(range(len(shares)), [escaped(name) for name in result["coverage"]])
    coverage.set(
        ylabel="coverage of 90% intervals ± 2 se",
        ylim=(min(0.8, shares.min() - 0.05), 1),
        xlim=(-0.5, len(shares) - 0.5),
    )
    return figure


def _stopping_boundary(label: str, traits: dict[str, np.ndarray], stage: np.ndarray, actions: Sequence[str]) -> Figure:
    """The statistic that drives the decision, [B, N + 1], coloured by whether the episode went on or stopped at `stage`
    [B].
    """
    figure, axes = new_figure(panel=(7.0, 4.0))
    panel, values = axes[0, 0], traits["boundary"]
    stages = np.broadcast_to(np.arange(values.shape[1]), values.shape)
    stopped = stages == stage[:, None]
    kinds = {f"stop: {name}": stopped & (traits["action"] == at) for at, name in enumerate(actions)} or {
        "stop": stopped
    }
    going = stages < stage[:, None]
    panel.plot(stages[going], values[going], ".", color="0.75", markersize=4, label="go on", rasterized=True)
    for index, (name, where) in enumerate(kinds.items()):
        panel.plot(stages[where], values[where], ".", color=COLOURS[index % len(COLOURS)], label=escaped(name))
    panel.set(xlabel="experiments so far", ylabel=escaped(label))
    if not actions and values.max() > _LOG_SCALE_FROM * values.min():
        panel.set_yscale("log")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside right upper", frameon=False, markerscale=2)
    return figure


def _savings(fixed: np.ndarray, result: dict[str, Any]) -> Figure:
    """The policy beside studies of each fixed size, whose expected payoffs before costs are `fixed` [N + 1]."""
    figure, axes = new_figure(panel=(7.0, 3.2))
    panel, (stop, payoff) = axes[0, 0], (result["mean_stop"], result["payoff"])
    panel.plot(fixed, color=COLOURS[7], label="a study of fixed size")
    panel.plot(stop, payoff, "o", color=COLOURS[0], markersize=9, label="stopwise, on average")
    if (size := result["matching_fixed_size"]) is not None and size > stop:
        panel.annotate("", (stop, payoff), (size, payoff), arrowprops={"arrowstyle": "->", "shrinkB": 7})
        saved = f"{stop:.1f} experiments in place of {size:.1f}"
        panel.annotate(saved, ((stop + size) / 2, payoff), (0, 9), textcoords="offset points", ha="center")
    panel.set(xlabel="experiments", ylabel="expected payoff of the decision")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.legend(loc="lower right", frameon=False)
    return figure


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
