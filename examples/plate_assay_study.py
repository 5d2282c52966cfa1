"""An IC50 from rounds of four wells, against a serial dilution: python examples/plate_assay_study.py

The compounds are simulated, and all numbers are made up.
"""

import comparison
import numpy as np
from comparison import STOPWISE, Array, Campaigns, Grid, Report
from matplotlib.figure import Figure
from torch import Tensor
from torch.distributions import Normal

import stopwise

# --8<-- [start:model]
DILUTIONS = [round(10_000 / 3**step, 1) for step in range(10)]  # in nM
LOG_IC50, LOG_HILL = (2.0, 0.8), (0.0, 0.1)  # the prior means and sds, of logarithms to base 10
NOISE = 8.0  # in percent of the control
TARGET_SD, WELLS, MOST_WELLS = 0.065, 4, 20


class Inhibition(stopwise.Problem):
    prior = {"log_ic50": Normal(*LOG_IC50), "log_hill": Normal(*LOG_HILL)}
    designs = {"concentration": stopwise.Choice(DILUTIONS)}
    grid_nodes = 128, 12  # The automatic grid is finer, and slower.

    def likelihood(self, theta: dict[str, Tensor], design: dict[str, Tensor], state: dict) -> dict[str, Normal]:
        return {"activity": Normal(activity(design["concentration"], theta["log_ic50"], theta["log_hill"]), NOISE)}


def activity(concentration: Array, log_ic50: Array, log_hill: Array) -> Array:
    return 100 / (1 + (concentration / 10**log_ic50) ** 10**log_hill)


SETTINGS = {
    "goal": stopwise.Precision({"log_ic50": TARGET_SD}),
    "batch": WELLS,
    "horizon": MOST_WELLS,
    "method": "greedy",
}
# --8<-- [end:model]

EPISODES = 200
NODES = 181, 21
WEAK_LOG_IC50 = 3.3  # The picture shows the compound that is nearest to this.


def estimator() -> Grid:
    nodes, log_prior = comparison.normal_nodes([LOG_IC50, LOG_HILL], NODES)
    return Grid(nodes, log_prior, lambda design, reading: -(((reading - activity(design, *nodes)) / NOISE) ** 2) / 2)


def draw(truths: np.ndarray, own: Campaigns, errors: dict[str, np.ndarray]) -> Figure:
    figure, left, right = comparison.two_panels()
    weak = int(np.abs(truths[0] - WEAK_LOG_IC50).argmin())
    concentrations = np.geomspace(DILUTIONS[-1], DILUTIONS[0])
    left.plot(
        concentrations, activity(concentrations, *truths[:, weak]), color="grey", linewidth=0.8, label="True curve"
    )
    comparison.draw_rounds(left, own, WELLS, weak)
    comparison.legend(left, loc="lower left")
    left.set(title="A weak compound's wells", xscale="log", xlabel="Concentration, nM", ylabel="Activity, %")
    labels = {"title": "All compounds", "xlabel": "True log₁₀ IC50 in nM", "ylabel": "RMS error of log₁₀ IC50"}
    comparison.draw_errors(right, truths[0], errors, **labels)
    return figure


def study(episodes: int = EPISODES) -> Report:
    policy, seconds = comparison.train(Inhibition(), **SETTINGS)
    truths, noise = comparison.normal_draws([LOG_IC50, LOG_HILL], episodes, MOST_WELLS)

    def respond(rows: np.ndarray, wells: np.ndarray) -> np.ndarray:
        return activity(wells[:, -1], *truths[:, rows]) + NOISE * noise[rows, wells.shape[1] - 1]

    own = comparison.simulate(comparison.following(policy), respond, episodes, WELLS)
    campaigns = {
        STOPWISE: own,
        "Serial dilution": comparison.simulate(comparison.fixed(DILUTIONS), respond, episodes),
        "Serial dilution in duplicate": comparison.simulate(comparison.fixed(2 * DILUTIONS), respond, episodes),
    }
    errors = {name: estimator().means(*each)[0] - truths[0] for name, each in campaigns.items()}
    table = comparison.error_table(campaigns, errors, "Wells", "RMS error of log₁₀ IC50", WELLS)
    caption = comparison.caption(f"{episodes:,} compounds", "greedy", seconds)
    return Report([table, caption], draw(truths, own, errors))


if __name__ == "__main__":
    comparison.run(study, __doc__, episodes=comparison.EPISODES_FLAG)
