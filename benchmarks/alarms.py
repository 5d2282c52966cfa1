"""How often a posterior is put in doubt: when its rows come from the model, and when they do not."""

import argparse
import collections
import warnings

import torch
from torch.distributions import Bernoulli, Beta, Binomial, Distribution, Gamma, LogNormal, Normal, Poisson, Uniform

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
    "threshold": ({"a": Uniform(-1.0, 1.0)}, lambda theta, x: Bernoulli(logits=8 * (x - theta["a"]))),
    "rate": ({"a": Beta(0.3, 0.5)}, lambda theta, x: Binomial(20, theta["a"] + 0 * x)),
    "vague": ({"a": Gamma(0.1, 0.01)}, lambda theta, x: Poisson(theta["a"] * (2 + x))),
}
FAULTS = [
    ("level", {"drift": 0.8}),
    ("level", {"scatter": 2.0}),
    ("level", {"truth": 5.0}),
    ("decay", {"truth": 6.0}),
    ("threshold", {"truth": 1.5}),
]
DOUBTS = {"misfit": "as a whole", "prior": "conflict with the prior", "bound": "piled", "inference": "unreliable"}


def doubts(name: str, drift: float = 0.0, scatter: float = 1.0, truth: float | None = None) -> list[str]:
    """Of one campaign at random designs.

    `a` starts at `truth`, if that is given, and rises by `drift`. Gaussian noise is `scatter` times as large.
    """
    prior, outcome = MODELS[name]
    members = {
        "prior": prior,
        "designs": {"x": stopwise.Interval(-1, 1)},
        "likelihood": lambda self, theta, design, state: {"y": outcome(theta, design["x"])},
    }
    theta, designs = {key: each.sample() for key, each in prior.items()}, 2 * torch.rand(ROWS) - 1
    start = theta["a"] if truth is None else truth
    source: Distribution = outcome(theta | {"a": start + torch.linspace(0, drift, ROWS)}, designs)
    readings = source.sample()
    readings += (scatter - 1) * (readings - source.mean)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        stopwise.posterior(type("Trial", (stopwise.Problem,), members)(), designs[:, None], readings[:, None])
    return [kind for kind, words in DOUBTS.items() if any(words in str(each.message) for each in caught)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--campaigns", type=int, default=200)
    count = parser.parse_args().campaigns
    torch.manual_seed(0)
    trials = [(name, {}, count) for name in MODELS] + [(name, fault, count // 4) for name, fault in FAULTS]
    for name, fault, campaigns in trials:
        found = [doubts(name, **fault) for _ in range(campaigns)]
        kinds = dict(collections.Counter(kind for each in found for kind in each))
        print(
            f"{name:<10} {str(fault or 'as modelled'):<18} {sum(map(bool, found))} of {campaigns} {kinds}", flush=True
        )


if __name__ == "__main__":
    main()
