"""How often a campaign is told that its rows do not fit the model: when they do, and when they do not."""

import argparse
import warnings

import numpy as np
import torch
from torch.distributions import Bernoulli, Distribution, LogNormal, Normal, Poisson, Uniform

import stopwise

ROWS = 30
MODELS = {
    "level": ({"a": Normal(0.0, 1.0)}, lambda theta, x: Normal(theta["a"] * x, 0.1)),
    "yes or no": ({"a": Normal(0.0, 1.0)}, lambda theta, x: Bernoulli(logits=4 * (x - theta["a"]))),
    "counts": ({"a": LogNormal(1.0, 0.5)}, lambda theta, x: Poisson(theta["a"] * (2 + x))),
    "decay": (
        {"a": Uniform(1.0, 5.0), "rate": LogNormal(0.0, 0.5)},
        lambda theta, x: Normal(theta["a"] * torch.exp(-theta["rate"] * (1 + x)), 0.3),
    ),
}


def alarmed(name: str, drift: float = 0.0, scatter: float = 1.0) -> bool:
    """One campaign at random designs. `a` rises by `drift` over it, and Gaussian noise is `scatter` times as large."""
    prior, outcome = MODELS[name]
    members = {
        "prior": prior,
        "designs": {"x": stopwise.Interval(-1, 1)},
        "likelihood": lambda self, theta, design, state: {"y": outcome(theta, design["x"])},
    }
    theta, designs = {key: each.sample() for key, each in prior.items()}, 2 * torch.rand(ROWS) - 1
    truth: Distribution = outcome(theta | {"a": theta["a"] + torch.linspace(0, drift, ROWS)}, designs)
    readings = truth.sample()
    readings += (scatter - 1) * (readings - truth.mean)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        stopwise.posterior(type("Trial", (stopwise.Problem,), members)(), designs[:, None], readings[:, None])
    return any("as a whole" in str(each.message) for each in caught)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--campaigns", type=int, default=200)
    count = parser.parse_args().campaigns
    torch.manual_seed(0)
    trials = [(name, {}, count) for name in MODELS]
    trials += [("level", fault, count // 4) for fault in ({"drift": 0.8}, {"scatter": 2.0})]
    for name, fault, campaigns in trials:
        alarms = np.sum([alarmed(name, **fault) for _ in range(campaigns)])
        print(f"{name:<10} {str(fault or 'as modelled'):<18} {alarms} of {campaigns}", flush=True)


if __name__ == "__main__":
    main()
