"""Policies for batches and delays, against exact optima.

- The launch with a delay. A policy's utility is computed exactly, from its decisions on a grid of posterior means.
- One batch of a linear-Gaussian regression, whose information is a log determinant.
"""

import argparse
import time

import numpy as np
import torch
from recording import listed, over_seeds, record
from scipy import optimize, stats
from torch.distributions import Normal

import stopwise

SEEDS = 0, 1, 2
PRIOR_MEAN, NOISE, HORIZON, COST = -0.5, 3.0, 40, -0.003
MEANS = np.linspace(-4, 4, 1601)  # the grid of posterior means
ASKED = np.linspace(-1.3, 1.3, 131)  # those at which a policy is asked. Beyond them it decides as at the ends.
RANDOM_STARTS = 200  # of the search for a regression's best batch


class Launch(stopwise.Problem):
    prior = {"effect": Normal(PRIOR_MEAN, 1.0)}

    def likelihood(self, theta, design, state):
        return {"reading": Normal(theta["effect"], NOISE)}

    def payoffs(self, theta):
        return {"launch": theta["effect"], "abandon": 0.0}


def variance(readings):
    return 1 / (1 + readings / NOISE**2)


def launch_value(delay, gains=None):
    """By backward induction: the optimum, or the utility of a policy whose gains at a stage are `gains(stage)`."""
    value = None
    for stage in range(HORIZON, -1, -1):
        known = max(0, stage - delay)
        spread = np.sqrt(variance(known) - variance(stage)) + 1e-12
        stop = MEANS * stats.norm.cdf(MEANS / spread) + spread * stats.norm.pdf(MEANS / spread)
        if value is not None:
            if stage >= delay:
                kernel = stats.norm.pdf(MEANS[:, None], MEANS, np.sqrt(variance(known) - variance(known + 1)))
                value = kernel @ value / kernel.sum(1)
            goes_on = value + COST > stop if gains is None else gains(stage) > 0
            stop = np.where(goes_on, value + COST, stop)
        value = stop
    return float(np.interp(PRIOR_MEAN, MEANS, value))


def gains_of(policy, delay):
    def gains(stage):
        known = max(0, stage - delay)
        if not known:
            return np.full(len(MEANS), float(policy.decide(np.zeros((stage, 0)), []).expected_gain))
        readings = (ASKED / variance(known) - PRIOR_MEAN) * NOISE**2 / known
        observations = np.repeat(readings[:, None, None], known, 1)
        return np.interp(MEANS, ASKED, policy.decide(np.zeros((len(ASKED), stage, 0)), observations).expected_gain)

    return gains


def launches():
    rows = []
    for delay in 5, 10:
        optimum, gaps, times = launch_value(delay), [], []
        for seed in SEEDS:
            began = time.process_time()
            policy = stopwise.train(
                Launch(), goal="decision", horizon=HORIZON, cost=COST, delay=delay, seed=seed, progress=False
            )
            times.append(time.process_time() - began)
            gaps.append(optimum - launch_value(delay, gains_of(policy, delay)))
        row = {"Delay": delay, "Optimum": f"{optimum:.4f}", "Shortfall": over_seeds(gaps, 5)}
        rows.append(row | {"Training (s)": over_seeds(times, 0)})
    record(
        "delays", rows, f"`python benchmarks/pending.py launches`, seeds {listed(SEEDS)}. No episodes are simulated."
    )


# Each regression's design variables, features, prior sd and batch. Designs lie in [-1, 1], and the noise's sd is 1.
REGRESSIONS = {
    "parabola": ("x", lambda x: [x**0, x, x**2], 3.0, 3),
    "cubic": ("x", lambda x: [x**0, x, x**2, x**3], 10.0, 4),
    "quartic": ("x", lambda x: [x**power for power in range(5)], 10.0, 8),
    "surface": ("xz", lambda x, z: [x**0, x, z, x * z, x**2, z**2], 5.0, 6),
}


def regression(names, features, sd):
    class Regression(stopwise.Problem):
        prior = {"weights": Normal(torch.zeros(len(features(*[0.5] * len(names)))), sd)}
        designs = {name: stopwise.Interval(-1.0, 1.0) for name in names}

        def likelihood(self, theta, design, state):
            return {"y": Normal((torch.stack(features(*design.values()), -1) * theta["weights"]).sum(-1), 1.0)}

    return Regression()


def batches():
    rows = []
    for name, (names, features, sd, size) in REGRESSIONS.items():

        def information(designs, names=names, features=features, sd=sd):
            matrix = np.stack(features(*np.reshape(designs, (-1, len(names))).T), -1)
            return np.linalg.slogdet(np.eye(matrix.shape[1]) + sd**2 * matrix.T @ matrix)[1] / 2

        starts = np.random.default_rng(0).uniform(-1, 1, (RANDOM_STARTS, size * len(names)))
        bounds = [(-1, 1)] * starts.shape[1]
        best = max(-optimize.minimize(lambda each: -information(each), start, bounds=bounds).fun for start in starts)
        rows.append({"Regression": name.capitalize(), "Batch": size, "Best (nats)": f"{best:.4f}"})
        for method in "greedy", "tuned":
            gaps, began = [], time.process_time()
            for seed in SEEDS:
                problem = regression(names, features, sd)
                policy = stopwise.train(problem, horizon=size, batch=size, method=method, seed=seed, progress=False)
                designs = stopwise.Campaign(policy).ask().designs
                gaps.append(best - information([list(each.values()) for each in designs]))
            seconds = (time.process_time() - began) / len(SEEDS)
            rows[-1] |= {f"Shortfall of `{method}`": over_seeds(gaps, 4), f"Time of `{method}`": f"{seconds:.0f} s"}
    method = f"`python benchmarks/pending.py batches`, seeds {listed(SEEDS)}. Times cover the training and the advice."
    record("batches", rows, method)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["launches", "batches"])
    torch.set_num_threads(1)
    for part in parser.parse_args().parts:
        {"launches": launches, "batches": batches}[part]()
