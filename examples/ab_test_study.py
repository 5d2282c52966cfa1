"""The A/B test of ab_test.py, against tests of a fixed size and daily peeking: python examples/ab_test_study.py"""

import math
from typing import NamedTuple

import comparison
import numpy as np
from ab_test import DAILY_NOISE, DAY_OF_TESTING, EUROS_PER_POINT, SHIPPING, Checkout
from comparison import STOPWISE, Report
from matplotlib.figure import Figure
from scipy import stats

# --8<-- [start:settings]
SETTINGS = {"goal": "decision", "cost": -DAY_OF_TESTING, "method": "exact"}
# --8<-- [end:settings]

EPISODES = 10_000
DAYS = Checkout.default_horizon
PRIOR_SD = float(Checkout.prior["lift"].stddev)  # The prior's mean is 0.
BREAK_EVEN = SHIPPING / EUROS_PER_POINT
LEVEL, POWER, DETECTABLE_LIFT = 0.05, 0.8, 0.4  # of the one-sided significance test
CRITICAL = stats.norm.isf(LEVEL)
POWERED_DAYS = math.ceil(((CRITICAL + stats.norm.ppf(POWER)) * DAILY_NOISE / DETECTABLE_LIFT) ** 2)
SHIP = 0  # the action's place in `payoffs`
DRAWN = 1500  # the tests that the picture shows


class Tests(NamedTuple):
    days: np.ndarray
    shipped: np.ndarray


def z_scores(differences: np.ndarray) -> np.ndarray:
    """The test statistic after each day, from the daily differences [tests, days]."""
    return differences.cumsum(1) / (DAILY_NOISE * np.sqrt(np.arange(1, DAYS + 1)))


def significance_test(differences: np.ndarray) -> Tests:
    return Tests(np.full(len(differences), POWERED_DAYS), z_scores(differences)[:, POWERED_DAYS - 1] > CRITICAL)


def peeking(differences: np.ndarray) -> Tests:
    """The same test, ended on the first day that either page is significantly better."""
    scores = z_scores(differences)[:, :POWERED_DAYS]
    ends = np.abs(scores) > CRITICAL
    ends[:, -1] = True
    last = ends.argmax(1)
    return Tests(last + 1, scores[np.arange(len(scores)), last] > CRITICAL)


def shrinkage(days: int) -> float:
    """The posterior mean of the lift is this share of the mean difference."""
    return PRIOR_SD**2 / (PRIOR_SD**2 + DAILY_NOISE**2 / days)


def fixed_size_profit(days: int) -> float:
    """The expected profit of testing for so many days, and then shipping if that is expected to pay."""
    spread = PRIOR_SD * math.sqrt(shrinkage(days))
    excess = spread * stats.norm.pdf(BREAK_EVEN / spread) - BREAK_EVEN * stats.norm.sf(BREAK_EVEN / spread)
    return EUROS_PER_POINT * excess - DAY_OF_TESTING * days


def best_fixed_size(differences: np.ndarray) -> Tests:
    days = max(range(1, DAYS + 1), key=fixed_size_profit)
    return Tests(np.full(len(differences), days), shrinkage(days) * differences[:, :days].mean(1) > BREAK_EVEN)


def profits(tests: Tests, lifts: np.ndarray) -> np.ndarray:
    return tests.shipped * (EUROS_PER_POINT * lifts - SHIPPING) - DAY_OF_TESTING * tests.days


def draw(differences: np.ndarray, own: Tests, found: dict[str, np.ndarray]) -> Figure:
    figure, left, right = comparison.two_panels()
    days, shipped = own.days[:DRAWN], own.shipped[:DRAWN]
    means = differences.cumsum(1)[np.arange(len(days)), days - 1] / days
    for label, rows in ("ship", shipped), ("keep", ~shipped):
        left.scatter(days[rows], means[rows], s=8, alpha=0.5, linewidths=0, label=label)
    left.axhline(BREAK_EVEN, color="grey", linewidth=0.8, label="break-even lift")
    left.set(title="Where the policy's tests ended", xlabel="Day", ylabel="Mean difference so far, points")
    comparison.legend(left)
    names = [name.replace(" ", "\n", 1) for name in found]
    bars = [comparison.standard_error(each) for each in found.values()]
    right.bar(names, [each.mean() for each in found.values()], yerr=bars, color=comparison.COLOURS)
    right.set(title="Profit after the cost of testing", ylabel="Euros for each test")
    return figure


def study(episodes: int = EPISODES) -> Report:
    policy, seconds = comparison.train(Checkout(), **SETTINGS)

    def by_policy(differences: np.ndarray) -> Tests:
        tests, running = Tests(np.zeros(episodes, int), np.zeros(episodes, bool)), np.arange(episodes)
        day = 0
        while len(running):
            decision = policy.decide(np.empty((len(running), day, 0)), differences[running, :day, None])
            tests.days[running], tests.shipped[running] = day, decision.action.numpy() == SHIP
            running, day = running[~decision.stop.numpy()], day + 1
        return tests

    random = np.random.default_rng(comparison.SEED)
    lifts, noise = random.normal(0, PRIOR_SD, episodes), random.normal(0, DAILY_NOISE, (episodes, DAYS))
    differences = lifts[:, None] + noise
    methods = {
        STOPWISE: by_policy,
        "Significance test": significance_test,
        "Daily peeking": peeking,
        "Best fixed size": best_fixed_size,
    }
    tests = {name: method(differences) for name, method in methods.items()}
    found = {name: profits(each, lifts) for name, each in tests.items()}
    rows = {
        name: {"Days": tests[name].days, "Ships at no lift, %": 100 * method(noise).shipped, "Profit, €": found[name]}
        for name, method in methods.items()
    }
    table = comparison.table(comparison.paired(rows, "Profit, €", "Profit minus the policy's"))
    caption = comparison.caption(f"{episodes:,} tests", "exact", seconds)
    return Report([table, caption], draw(differences, tests[STOPWISE], found))


if __name__ == "__main__":
    comparison.run(study, __doc__, episodes=comparison.EPISODES_FLAG)
