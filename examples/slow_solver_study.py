"""The surveys of epidemic.py, against evenly spaced ones: python examples/slow_solver_study.py

The policy is trained on the emulator. The towns that it meets, and the analysis of their surveys, use the solver.
"""

import itertools

import comparison
import numpy as np
from comparison import STOPWISE, Campaigns, Grid, Report
from epidemic import COST, LAST_DAY, MOST_SURVEYS, TESTS, Epidemic, chance_positive, solve
from matplotlib.figure import Figure
from scipy import interpolate, special, stats

# --8<-- [start:settings]
SETTINGS = {"horizon": MOST_SURVEYS, "cost": COST}
# --8<-- [end:settings]

EPISODES = 300
ITERATIONS = 8
DAYS = np.arange(1, LAST_DAY + 1)
PRIORS = [(float(each.loc), float(each.scale)) for each in Epidemic.prior.values()]  # of the logarithms
NODES, SOLVED_NODES = 101, 21  # along each axis
PLANNING_NODES, PLANNING_STEP = 15, 2  # The best window is sought on a coarser grid, and among every second day.


def chances(log_parameters: np.ndarray) -> np.ndarray:
    """The chance of a positive test by the solver, [days, towns], for parameters [2, towns]."""
    towns = (dict(zip(Epidemic.prior, each, strict=True)) for each in np.exp(log_parameters.T))
    return chance_positive(np.transpose([solve(theta, {"day": DAYS})["infectious"] for theta in towns]))


def interpolated_log_odds(count: int) -> list[interpolate.RectBivariateSpline]:
    """For each day, a spline of the log odds of a positive test, through a grid of the solver's runs."""
    nodes, _ = comparison.normal_nodes(PRIORS, [count, count])
    log_odds = special.logit(chances(nodes)).reshape(LAST_DAY, count, count)
    return [interpolate.RectBivariateSpline(*map(np.unique, nodes), each) for each in log_odds]


def estimator(splines: list[interpolate.RectBivariateSpline]) -> Grid:
    nodes, log_prior = comparison.normal_nodes(PRIORS, [NODES, NODES])
    log_odds = np.array([spline.ev(*nodes) for spline in splines])
    log_negative = special.log_expit(-log_odds)

    def log_likelihood(day: np.ndarray, positives: np.ndarray) -> np.ndarray:
        rows = day[:, 0].astype(int) - 1
        return positives * log_odds[rows] + TESTS * log_negative[rows]

    return Grid(nodes, log_prior, log_likelihood)


def evenly_spaced(first: float, last: float, surveys: int) -> np.ndarray:
    return np.linspace(first, last, surveys).round()


def best_window(splines: list[interpolate.RectBivariateSpline], surveys: int) -> np.ndarray:
    """The evenly spaced days that are Bayesian D-optimal: they have the highest mean log determinant of precision."""
    nodes, log_prior = comparison.normal_nodes(PRIORS, [PLANNING_NODES, PLANNING_NODES])
    chance = special.expit([spline.ev(*nodes) for spline in splines])
    slopes = np.array([[spline.ev(*nodes, dx=1), spline.ev(*nodes, dy=1)] for spline in splines])
    information = np.einsum("dn,din,djn->dnij", TESTS * chance * (1 - chance), slopes, slopes)
    prior_precision, weights = np.diag([sd**-2 for _, sd in PRIORS]), special.softmax(log_prior)

    def criterion(days: np.ndarray) -> float:
        return weights @ np.log(np.linalg.det(prior_precision + information[days.astype(int) - 1].sum(0)))

    windows = itertools.combinations(DAYS[::PLANNING_STEP], 2)
    return max((evenly_spaced(*each, surveys) for each in windows if each[1] - each[0] >= surveys), key=criterion)


def draw(true_chances: np.ndarray, campaigns: dict[str, Campaigns], information: dict[str, np.ndarray]) -> Figure:
    figure, left, right = comparison.two_panels()
    left.plot(DAYS, TESTS * true_chances[:, 0], color="grey", linewidth=0.8, label="Expected, by the solver")
    for (name, each), marker in zip(campaigns.items(), "os^", strict=True):
        left.scatter(each.designs[0], each.readings[0], marker=marker, alpha=0.8, label=name)
        right.ecdf(information[name], label=name)
    left.set(title="The first town's surveys", xlabel="Day", ylabel=f"Positive tests of {TESTS}")
    right.set(title="All towns", xlabel="Information, nats", ylabel="Share of towns with less")
    comparison.legend_above(left)
    comparison.legend(right)
    return figure


def study(episodes: int = EPISODES, iterations: int = ITERATIONS) -> Report:
    policy, seconds = comparison.train(Epidemic(), iterations=iterations, **SETTINGS)
    truths, noise = comparison.normal_draws(PRIORS, episodes, LAST_DAY)
    true_chances = chances(truths)
    positives = stats.binom.ppf(special.ndtr(noise), TESTS, true_chances.T)

    def surveys(rule: comparison.Rule) -> Campaigns:
        return comparison.simulate(rule, lambda rows, days: positives[rows, days[:, -1].astype(int) - 1], episodes)

    own, splines = surveys(comparison.following(policy)), interpolated_log_odds(SOLVED_NODES)
    size, grid = own.matched_size, estimator(splines)
    margin = LAST_DAY / (2 * size)
    campaigns = {
        STOPWISE: own,
        "Even, whole season": surveys(comparison.fixed(evenly_spaced(margin, LAST_DAY - margin, size))),
        "Even, best window": surveys(comparison.fixed(best_window(splines, size))),
    }
    information = {name: grid.information(*each) for name, each in campaigns.items()}
    rows = {
        name: {
            "Surveys": each.sizes,
            "RMS error of log R₀": comparison.rms(grid.means(*each)[0] - truths[0]),
            "Information, nats": information[name],
            "Utility, nats": information[name] + COST * each.sizes,
        }
        for name, each in campaigns.items()
    }
    table = comparison.table(comparison.paired(rows, "Utility, nats", "Utility minus the policy's"))
    caption = comparison.caption(f"{episodes:,} towns", "tuned", seconds)
    return Report([table, f"{caption} It had {iterations} iterations."], draw(true_chances, campaigns, information))


if __name__ == "__main__":
    comparison.run(study, __doc__, episodes=comparison.EPISODES_FLAG, iterations=comparison.ITERATIONS_FLAG)
