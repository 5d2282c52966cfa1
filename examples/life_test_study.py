"""An accelerated life test with censored lifetimes, against fixed plans: python examples/life_test_study.py

The products are simulated, and all numbers are made up.
"""

import math

import comparison
import numpy as np
from comparison import STOPWISE, Array, Campaigns, Grid, Report
from matplotlib.figure import Figure
from scipy import special, stats
from torch import Tensor
from torch.distributions import LogNormal, Normal

import stopwise

# --8<-- [start:model]
BOLTZMANN, ZERO_CELSIUS = 8.617e-5, 273.15  # in eV/K, and in K
IN_USE, TEMPERATURES = 50, range(70, 151, 10)  # in °C
LOG_LIFE = math.log(30_000), 1.2  # the prior mean and sd of the log median life in use, in hours
ENERGY = 0.7, 0.15  # those of the activation energy, in eV
SCATTER, TEST_HOURS = 0.5, 1000.0  # the sd of the units' log lives, and the time at which a round ends
TARGET_SD, UNITS, MOST_UNITS = 0.45, 4, 24


def stress(celsius: Array) -> Array:
    """By Arrhenius's law, the log life falls by this much for each eV of activation energy."""
    return (1 / (IN_USE + ZERO_CELSIUS) - 1 / (celsius + ZERO_CELSIUS)) / BOLTZMANN


class LifeTest(stopwise.Problem):
    prior = {"log_life": Normal(*LOG_LIFE), "energy": Normal(*ENERGY)}
    designs = {"celsius": stopwise.Choice(TEMPERATURES)}
    grid_nodes = 48, 48  # The automatic grid is finer, and several times slower.

    def likelihood(self, theta: dict[str, Tensor], design: dict[str, Tensor], state: dict) -> dict:
        log_median = theta["log_life"] - theta["energy"] * stress(design["celsius"])
        return {"hours": stopwise.Censored(LogNormal(log_median, SCATTER), high=TEST_HOURS)}


SETTINGS = {
    "goal": stopwise.Precision({"log_life": TARGET_SD}),
    "batch": UNITS,
    "horizon": MOST_UNITS,
    "method": "greedy",
}
# --8<-- [end:model]

EPISODES = 150
NODES, PLANNING_NODES = (61, 61), (21, 21)
COMPROMISE = np.array([4, 2, 1]) / 7  # the shares of the units at the low, middle and high temperatures
SURE_SCORE = 8.0  # A unit whose score at the end of the test is higher is as good as sure to fail.


def log_median(celsius: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    return parameters[0] - parameters[1] * stress(celsius)


def estimator() -> Grid:
    nodes, log_prior = comparison.normal_nodes([LOG_LIFE, ENERGY], NODES)

    def log_likelihood(celsius: np.ndarray, hours: np.ndarray) -> np.ndarray:
        score = (np.log(hours) - log_median(celsius, nodes)) / SCATTER
        return np.where(hours < TEST_HOURS, -(score**2) / 2, special.log_ndtr(-score))

    return Grid(nodes, log_prior, log_likelihood)


def information_kept(score: np.ndarray) -> np.ndarray:
    """The share of the Fisher information on a normal mean that is left by censoring at this standard score."""
    score = np.minimum(score, SURE_SCORE)
    density = stats.norm.pdf(score)
    return special.ndtr(score) - score * density + density**2 / special.ndtr(-score)


def expected_variance(plan: np.ndarray) -> float:
    """The large-sample posterior variance of the log life in use, averaged over the prior."""
    nodes, log_prior = comparison.normal_nodes([LOG_LIFE, ENERGY], PLANNING_NODES)
    kept = information_kept((math.log(TEST_HOURS) - log_median(plan[:, None], nodes)) / SCATTER)
    gradients = np.c_[np.ones(len(plan)), -stress(plan)] / SCATTER
    precision = np.diag([LOG_LIFE[1] ** -2, ENERGY[1] ** -2]) + np.einsum("un,ui,uj->nij", kept, gradients, gradients)
    return float(special.softmax(log_prior) @ np.linalg.inv(precision)[:, 0, 0])


def compromise_plan(units: int) -> np.ndarray:
    """Three evenly spaced temperatures with units in the ratio 4:2:1, and the best lowest temperature."""
    counts = np.diff(np.round(units * COMPROMISE.cumsum()), prepend=0).astype(int)
    plans = [np.repeat(np.linspace(low, TEMPERATURES[-1], len(counts)), counts) for low in TEMPERATURES]
    return min(plans, key=expected_variance)


def optimised_plan(units: int) -> np.ndarray:
    """Move one unit at a time to its best temperature, until no move lowers the expected variance."""
    plan, previous = compromise_plan(units), np.inf
    while (variance := expected_variance(plan)) < previous:
        previous = variance
        for unit in range(units):
            moved = [np.where(np.arange(units) == unit, celsius, plan) for celsius in TEMPERATURES]
            plan = min([plan, *moved], key=expected_variance)
    return plan


def draw(truths: np.ndarray, own: Campaigns, errors: dict[str, np.ndarray]) -> Figure:
    figure, left, right = comparison.two_panels()
    celsius = np.linspace(IN_USE, TEMPERATURES[-1])
    left.plot(celsius, np.exp(log_median(celsius, truths[:, 0])), color="grey", linewidth=0.8, label="True median")
    left.axhline(TEST_HOURS, color="grey", linewidth=0.8, linestyle=":", label="End of a round")
    comparison.draw_rounds(left, own, UNITS)
    comparison.legend(left)
    left.set(title="The first product's units", yscale="log", xlabel="Temperature, °C", ylabel="Hours")
    labels = {"title": "All products", "xlabel": "True log life in use", "ylabel": "RMS error of the log life"}
    comparison.draw_errors(right, truths[0], errors, **labels)
    return figure


def study(episodes: int = EPISODES) -> Report:
    policy, seconds = comparison.train(LifeTest(), **SETTINGS)
    truths, noise = comparison.normal_draws([LOG_LIFE, ENERGY], episodes, MOST_UNITS)

    def respond(rows: np.ndarray, celsius: np.ndarray) -> np.ndarray:
        """A reading at the limit stands for a unit that was still working."""
        log_lives = log_median(celsius[:, -1], truths[:, rows]) + SCATTER * noise[rows, celsius.shape[1] - 1]
        return np.minimum(np.exp(log_lives), TEST_HOURS)

    campaigns = {STOPWISE: (own := comparison.simulate(comparison.following(policy), respond, episodes, UNITS))}
    for name, plan in ("4:2:1 plan", compromise_plan), ("Optimised fixed plan", optimised_plan):
        campaigns[name] = comparison.simulate(comparison.fixed(plan(own.matched_size)), respond, episodes)
    errors = {name: estimator().means(*each)[0] - truths[0] for name, each in campaigns.items()}
    table = comparison.error_table(campaigns, errors, "Units", "RMS error of the log life", UNITS)
    caption = comparison.caption(f"{episodes:,} products", "greedy", seconds)
    return Report([table, caption], draw(truths, own, errors))


if __name__ == "__main__":
    comparison.run(study, __doc__, episodes=comparison.EPISODES_FLAG)
