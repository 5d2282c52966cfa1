"""Policies that hold error rates, judged by exact sums over what `policy.decide` says.

    python benchmarks/rates.py [group_sequential] [two_arms]

For a group sequential test, the statistic's density is carried from look to look on a fine grid. For two arms, the
probability of every count of patients and successes is. Neither shares any code with training.
"""

import itertools
import math
import sys
import time

import numpy as np
import torch
from recording import record
from torch.distributions import Bernoulli, Uniform

import stopwise
from stopwise.problems.group_sequential import EFFECT, RATES, GroupSequential, group_cost

# Groups, inflation and delay, with the least mean size by dynamic programming.
TESTS = {(3, 1.1, 0): 0.666, (5, 1.1, 0): 0.622, (10, 1.2, 0): 0.563, (5, 1.1, 1): 0.794}
LOWEST_SCORE, HIGHEST_SCORE = -4.0, 7.0

NULLS, ALTERNATIVE, LEVEL, POWER, MOST_PATIENTS = (0.3, 0.5, 0.7), (0.3, 0.7), 0.05, 0.8, 60
OTHER_NULLS = 0.1, 0.2, 0.4, 0.6, 0.8, 0.9  # at which no rate is stated


def group_sequential(policy, size, delay=0, spacing=0.001):
    """The level, the power and the mean size, for groups of this size. The scores lie on a grid of this spacing."""
    scores = spacing * np.arange(round(LOWEST_SCORE / spacing), round(HIGHEST_SCORE / spacing))

    def decided(groups, pending):
        readings = np.repeat(scores[:, None, None] / groups, groups, 1)
        return policy.decide(np.zeros((len(scores), groups + pending, 0)), readings)

    def later(masses, groups):
        """The masses [2, scores] at the two effects, after more groups."""
        reach = int(8 * math.sqrt(groups * size) / spacing) + 1
        steps = spacing * np.arange(-reach, reach + 1) - np.array([[0], [EFFECT]]) * groups * size
        kernels = np.exp(-(steps**2) / (2 * groups * size + 1e-300))
        pairs = zip(masses, kernels / kernels.sum(1, keepdims=True), strict=True)
        return np.array([np.convolve(*pair)[reach:-reach] for pair in pairs])

    if any(policy.decide(np.zeros((started, 0)), []).stop for started in range(delay + 1)):
        raise ValueError("The policy stops before any reading has come.")
    masses, approval, groups_run = np.tile(1.0 * (scores == 0), (2, 1)), 0.0, 0.0
    for started in range(delay + 1, policy.horizon + 1):
        masses, complete = later(masses, 1), decided(started, 0)
        stops = decided(started - delay, delay).stop if delay and started < policy.horizon else complete.stop
        stopping = masses * stops.numpy()
        approval += later(stopping, delay) @ (complete.action.numpy() == 0)
        masses, groups_run = masses - stopping, groups_run + started * stopping.sum() / 2
    return *approval, groups_run * size


class TwoArms(stopwise.Problem):
    prior = {"control": Uniform(0.0, 1.0), "treatment": Uniform(0.0, 1.0)}
    designs = {"arm": stopwise.Choice(["control", "treatment"])}

    def likelihood(self, theta, design, state):
        return {"response": Bernoulli(torch.where(design["arm"] == "control", theta["control"], theta["treatment"]))}

    def payoffs(self, theta):
        return {"approve": 0.0, "abandon": 0.0}


def two_arm_ends(policy):
    """Each count of (failures, successes) on the two arms at which the policy stops, its paths, and its approval."""
    paths, ends = {(0, 0, 0, 0): 1}, []
    while paths:
        rows = np.array([np.repeat(range(4), counts) for counts in paths]).reshape(len(paths), -1, 1)
        decision, following = policy.decide(rows // 2, rows % 2), {}
        found = zip(paths.items(), decision.stop, decision.action, decision.design[:, 0], strict=True)
        for (counts, number), stop, action, arm in found:
            if stop:
                ends.append((counts, number, action == 0))
            for place in () if stop else (2 * int(arm), 2 * int(arm) + 1):
                after = tuple(count + (at == place) for at, count in enumerate(counts))
                following[after] = following.get(after, 0) + number
        paths = following
    return [np.array(part, dtype=float) for part in zip(*ends, strict=True)]


def two_arms(ends, truth=None):
    """The probability of approval and the mean number of patients, at two response rates or over the prior."""
    counts, paths, approves = ends
    if truth:
        masses = paths * (np.array([1 - truth[0], truth[0], 1 - truth[1], truth[1]]) ** counts).prod(1)
    else:
        log_factorial = np.vectorize(lambda count: math.lgamma(count + 1))
        totals = counts.reshape(-1, 2, 2).sum(2)
        masses = paths * np.exp(log_factorial(counts).sum(1) - log_factorial(totals + 1).sum(1))
    return masses @ approves, masses @ counts.sum(1)


def fixed_test_size():
    """The fewest patients, split as evenly as can be, with which a pooled z-test has the same level and power.

    Its critical value is the lowest that holds the level at the same three response rates.
    """
    for total in itertools.count(4):
        sizes = total // 2, total - total // 2
        first, second = np.meshgrid(*(np.arange(size + 1) for size in sizes), indexing="ij")
        pooled = (first + second) / total
        z = (second / sizes[1] - first / sizes[0]) / np.sqrt(pooled * (1 - pooled) + 1e-12)

        def approval(truth, critical, sizes=sizes, z=z):
            masses = [
                [math.comb(size, k) * rate**k * (1 - rate) ** (size - k) for k in range(size + 1)]
                for size, rate in zip(sizes, truth, strict=True)
            ]
            return np.outer(*masses)[z > critical + 1e-9].sum()

        critical = next(each for each in np.unique(z) if all(approval((p, p), each) <= LEVEL for p in NULLS))
        if approval(ALTERNATIVE, critical) >= POWER:
            return total


def trained(problem, **options):
    began = time.process_time()
    policy = stopwise.train(problem, goal="decision", progress=False, **options)
    return policy, time.process_time() - began


def run_group_sequential():
    rows = []
    for (groups, inflation, delay), least in TESTS.items():
        options = {"cost": group_cost(groups, inflation), "rates": RATES, "delay": delay}
        policy, seconds = trained(GroupSequential(groups, inflation), **options)
        level, power, size = group_sequential(policy, inflation / groups, delay)
        row = {"Groups": groups, "Inflation": inflation, "Delay": delay, "Level": f"{level:.5f}"}
        row |= {"Power": f"{power:.5f}", "Mean size": f"{size:.4f}", "The least": least}
        rows.append(row | {"Training": f"{seconds:.0f} s"})
    method = "`python benchmarks/rates.py`, seed 0. The script integrates the policy's decisions itself, on a grid."
    record("group-sequential", rows, method)


def run_two_arms():
    truths = [*((rate, rate) for rate in NULLS), ALTERNATIVE]
    named = [dict(zip(TwoArms.prior, truth, strict=True)) for truth in truths]
    rates = [stopwise.Rate("approve", truth, at_most=LEVEL) for truth in named[:-1]]
    rates.append(stopwise.Rate("approve", named[-1], at_least=POWER))
    policy, seconds = trained(TwoArms(), horizon=MOST_PATIENTS, cost=-1, rates=rates)
    ends = two_arm_ends(policy)
    rows = []
    for truth in [None, *truths, *((rate, rate) for rate in OTHER_NULLS)]:
        approval, patients = two_arms(ends, truth)
        stated = f"At least {POWER}" if truth == ALTERNATIVE else f"At most {LEVEL}" * (truth in truths)
        row = {"Response rates": "{} and {}".format(*truth) if truth else "From the prior", "Stated": stated}
        rows.append(row | {"Approves": f"{approval:.4f}", "Mean patients": f"{patients:.1f}"})
    method = (
        f"`python benchmarks/rates.py`, seed 0, after {seconds:.0f} s of training. The figures are exact sums.\n"
        f"A z-test of fixed size needs {fixed_test_size()} patients for the same rates."
    )
    record("two-arms", rows, method)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["group_sequential", "two_arms"]:
        {"group_sequential": run_group_sequential, "two_arms": run_two_arms}[name]()
