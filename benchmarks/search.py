"""How near the search comes to an exhaustive one, and how often a campaign stops while an experiment pays."""

import argparse
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from referees import CASES, Array, Linear, YesNo
from scipy import stats

import stopwise

CLEARLY = 1.25  # times its price, that an experiment must be worth for a stop to be false


class Score(NamedTuple):
    share: float  # of the best one-step gain, on average over the experiments run; a higher price counts against it
    false_stops: float  # the share of campaigns
    utility: Array  # of each campaign, as the sum of its expected gains less its prices
    experiments: float


def play(
    case: YesNo | Linear, decide: Callable[[Array, Array], tuple[Array, Array]] | None, count: int, seed: int
) -> Score:
    """Campaigns on the seed's parameters and noise. With no `decide`, the exhaustive search is followed greedily."""
    random, everyone = np.random.default_rng(seed), np.arange(count)
    case.start(count, random)
    going, false_stop, utility = np.ones(count, bool), np.zeros(count, bool), np.zeros(count)
    designs, readings, shares = [], [], []
    for _ in range(case.horizon):
        options, gains, prices = case.options()
        best = everyone, (gains - prices).argmax(1)
        stop, design = (gains - prices)[best] <= 0, options[best]
        if decide:
            history = [np.stack(each, 1)[going] if each else np.zeros((count, 0, 0)) for each in (designs, readings)]
            stop[going], design[going] = decide(*history)
        false_stop |= going & stop & (gains > CLEARLY * prices).any(1)
        going &= ~stop
        if not going.any():
            break
        reading, gain, price = case.run(design, random)
        designs.append(design)
        readings.append(reading)
        utility += going * (gain - price)
        shares += list(((gain - price + prices[best]) / gains[best].clip(1e-9))[going].clip(0, 1))
    return Score(float(np.mean(shares)), float(false_stop.mean()), utility, len(shares) / count)


def measure(case: YesNo | Linear, method: str, count: int, seed: int = 0, **budget: int) -> tuple[Score, Array]:
    """The method's score, and each campaign's utility over that of exhaustive greedy."""
    problem, cost = case.problem()
    policy = stopwise.train(
        problem, horizon=case.horizon, cost=cost, method=method, seed=seed, progress=False, **budget
    )

    def decide(designs: Array, readings: Array) -> tuple[Array, Array]:
        decision = policy.decide(designs, readings) if designs.size else policy.decide([], [])
        return decision.stop.numpy(), decision.design.numpy()

    score = play(case, decide, count, seed)
    return score, score.utility - play(case, None, count, seed).utility


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--methods", nargs="+", default=["greedy", "tuned"])
    parser.add_argument("--campaigns", type=int, default=400)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print("case         method  share of best  false stops  experiments  utility  over exhaustive greedy")
    for name in options.cases:
        for method in options.methods:
            start = time.perf_counter()
            score, lead = measure(CASES[name](), method, options.campaigns, options.seed)
            print(
                f"{name:<12} {method:<7} {score.share:13.1%} {score.false_stops:12.1%} {score.experiments:12.2f} "
                f"{score.utility.mean():8.3f}  {lead.mean():+.4f} ± {stats.sem(lead):.4f}"
                f"  ({time.perf_counter() - start:.0f} s)",
                flush=True,
            )


if __name__ == "__main__":
    main()
