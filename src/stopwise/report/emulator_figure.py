"""How near an emulator is to its solver."""

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, PercentFormatter

from stopwise.report.style import COLOURS, new_figure, plain
from stopwise.standins.standin import Standin

_MOST_OUTPUTS, _MOST_DRAWN = 3, 8000


def emulator_figure(standin: Standin, at_designs: float) -> Figure:
    """The error against the runs, then each output's on the held-out ones. `at_designs` is that of the policy's."""
    names, held_out = list(standin.scales)[:_MOST_OUTPUTS], standin.held_out
    figure, axes = new_figure(1, 1 + len(names), panel=(4.4, 3.2))
    progress, *panels = axes.flat
    runs, errors = ([each[key] for each in standin.facts["rounds"]] for key in ("runs", "error"))
    progress.plot(runs, errors, "o-", color=COLOURS[0], label="each fit, at random designs")
    progress.plot(runs[-1], at_designs, "s", color=COLOURS[1], label="at the policy's designs")
    progress.axhline(standin.facts["tolerance"], color="black", linestyle=":", label="tolerance")
    progress.set(xlabel="solver runs", ylabel="held-out error / noise", xscale="log")
    progress.set_ylim(0, 1.5 * max(*errors, at_designs, standin.facts["tolerance"]))
    progress.set_xticks(runs, [f"{each:,}" for each in runs])
    progress.xaxis.set_minor_formatter(NullFormatter())
    progress.yaxis.set_major_formatter(PercentFormatter(1))
    progress.legend(frameon=False, fontsize=8)
    standard = standin.standardised([each[:, None] for each in standin.held_out_values()], held_out.inputs)
    drawn = torch.linspace(0, standard[0].numel() - 1, min(_MOST_DRAWN, standard[0].numel())).long()
    for at, (panel, name) in enumerate(zip(panels, names, strict=True)):
        exact, emulated = held_out.outputs[..., at].flatten(), standin.scales[name].restored(standard[at]).flatten()
        panel.axhline(0, color=COLOURS[7], linewidth=0.8)
        panel.plot(exact[drawn], (emulated - exact)[drawn], ".", color=COLOURS[0], markersize=2, rasterized=True)
        panel.set(xlabel=f"{plain(name)}, by the solver", ylabel="emulator − solver, held out")
    return figure
