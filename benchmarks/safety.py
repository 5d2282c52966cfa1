"""How near the limit advised designs lie, by posteriors that share nothing with stopwise: python benchmarks/safety.py

The best design is most often on the limit. So a median risk well under `max_risk` would show timid advice.
"""

import argparse
import time
import warnings

import numpy as np
import torch
from scipy import special, stats
from torch.distributions import Bernoulli, Normal

import stopwise
from stopwise.evaluation.scoring import score
from stopwise.policy.policy import controller_of

HORIZON = 6


class Polynomial(stopwise.Problem):
    """A regression that is unsafe where its mean passes 2. The posterior is Gaussian."""

    designs = {"x": stopwise.Interval(0.0, 3.0)}
    max_risk = 0.1

    def __init__(self, size):
        self.prior, self.size = {f"w{power}": Normal(1.0, 1.0) for power in range(size)}, size

    def features(self, x):
        return [x ** ((power + 2) / 3) for power in range(self.size)]

    def mean(self, theta, design):
        return sum(theta[name] * each for name, each in zip(self.prior, self.features(design["x"]), strict=True))

    def likelihood(self, theta, design, state):
        return {"y": Normal(self.mean(theta, design), 2.0)}

    def unsafe(self, theta, design, state):
        return self.mean(theta, design) > 2

    def true_risk(self, x, xs, ys):
        rows, new = np.transpose(self.features(xs)), np.array(self.features(x))
        covariance = np.linalg.inv(np.eye(self.size) + rows.T @ rows / 4)
        return stats.norm.sf(2, new @ covariance @ (1 + rows.T @ ys / 4), np.sqrt(new @ covariance @ new) + 1e-12)


class OnAGrid(stopwise.Problem):
    """Two standard normal parameters, whose posterior is summed on a grid of 600 × 601 nodes."""

    prior = {"a": Normal(0.0, 1.0), "b": Normal(0.0, 1.0)}
    nodes = {"a": np.linspace(-5, 5, 600)[:, None], "b": np.linspace(-5, 5, 601)}

    def true_risk(self, x, xs, ys):
        log_weights = -(self.nodes["a"] ** 2 + self.nodes["b"] ** 2) / 2
        log_weights = log_weights + sum(map(self.log_likelihood, xs, ys))
        return (special.softmax(log_weights) * self.unsafe(self.nodes, {"x": x}, {})).sum()


class Logistic(OnAGrid):
    """A dose is unsafe if its chance of a toxicity is over 0.27."""

    designs = {"x": stopwise.Interval(-6.0, 3.0)}
    max_risk = 0.25

    def logits(self, theta, x):
        return 1.5 * theta["a"] + 1.5 ** theta["b"] * x

    def likelihood(self, theta, design, state):
        return {"y": Bernoulli(logits=self.logits(theta, design["x"]))}

    def unsafe(self, theta, design, state):
        return self.logits(theta, design["x"]) > -1

    def log_likelihood(self, x, y):
        return special.log_expit((2 * y - 1) * self.logits(self.nodes, x))


class Product(OnAGrid):
    """Only the product of the parameters is read, so the posterior is two curved ridges."""

    designs = {"x": stopwise.Interval(0.1, 4.0)}
    max_risk = 0.2

    def likelihood(self, theta, design, state):
        return {"y": Normal(theta["a"] * theta["b"] * design["x"], 0.3)}

    def unsafe(self, theta, design, state):
        return (theta["a"] + 0.3 * theta["b"]) * design["x"] > 1

    def log_likelihood(self, x, y):
        return -(((y - self.nodes["a"] * self.nodes["b"] * x) / 0.3) ** 2) / 2


CASES = [
    ("1 weight", Polynomial(1), "gaussian"),
    ("1 weight", Polynomial(1), {"grid": 4}),
    ("5 weights", Polynomial(5), "gaussian"),
    ("5 weights", Polynomial(5), {"particles": 32}),
    ("logistic", Logistic(), "auto"),
    ("logistic", Logistic(), {"particles": 16}),
    ("two ridges", Product(), "particles"),
]


def excesses(problem, belief, count, seed):
    """True risks less the limit: of the designs in simulated studies, and of live advice after the same histories."""
    policy = stopwise.train(problem, method="greedy", belief=belief, horizon=HORIZON, cost=-1e-4, progress=False)
    with torch.no_grad():
        scores = score(controller_of(policy), count, f"evaluation/{seed}", {}, lambda count: None)
    xs, ys = (part[..., 0].double().numpy() for part in (scores.episodes.designs, scores.episodes.observations))
    simulated, live, seconds = [], [], 0.0
    for row, stop in enumerate(scores.stage.tolist()):
        simulated += [problem.true_risk(xs[row, at], xs[row, :at], ys[row, :at]) for at in range(1, stop)]
        at, start = min(stop, 1 + row % (HORIZON - 1)), time.process_time()
        decision = policy.decide(xs[row, :at, None], ys[row, :at, None])
        seconds += time.process_time() - start
        if not decision.stop:
            live.append(problem.true_risk(float(decision.design), xs[row, :at], ys[row, :at]))
    return np.array(simulated) - problem.max_risk, np.array(live) - problem.max_risk, seconds / count


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", stopwise.StopwiseWarning)  # Some of the beliefs are far too coarse, on purpose.
    print("True risk less max_risk: the number of designs, the median and the highest")
    for name, problem, belief in CASES:
        simulated, live, seconds = excesses(problem, belief, options.studies, options.seed)
        cells = [f"{len(each):4} {np.median(each):+.4f} {each.max():+.4f}" for each in (simulated, live)]
        print(
            f"{name:<11}{belief!s:<18} simulated {cells[0]}   live {cells[1]}   {seconds:.2f} s a decision", flush=True
        )


if __name__ == "__main__":
    main()
