"""When to sample a decaying signal, and when to stop: python examples/decay.py"""

import argparse
import math
import random

import torch
from torch import Tensor
from torch.distributions import LogNormal, Normal, Uniform

import stopwise


class Decay(stopwise.Problem):
    prior = {"amplitude": Uniform(1.0, 5.0), "rate": LogNormal(0.0, 0.5)}
    designs = {"time": stopwise.Interval(0.0, 10.0)}

    def likelihood(self, theta: dict[str, Tensor], design: dict[str, Tensor], state: dict) -> dict[str, Normal]:
        mean = theta["amplitude"] * torch.exp(-theta["rate"] * design["time"])
        return {"signal": Normal(mean, 0.1)}


def instrument(time: float, noise: random.Random) -> float:
    """Stands in for the laboratory. The policy does not know its amplitude or its rate."""
    return round(3.2 * math.exp(-0.7 * time) + noise.gauss(0, 0.1), 3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measurements", default="decay.csv", help="the campaign's file; it is continued if it exists")
    parser.add_argument("--iterations", type=int, help="fewer train faster, and worse")
    options = parser.parse_args()

    policy = stopwise.train(Decay(), horizon=6, cost=-0.3, iterations=options.iterations)
    campaign, noise = stopwise.Campaign(policy, options.measurements), random.Random(0)
    while not (advice := campaign.ask()).stop:
        time = round(advice.design["time"], 2)
        campaign.tell(time=time, signal=instrument(time, noise))
        print(f"measured at time {time}; going on was expected to gain {advice.expected_gain:.2f} nats")
    print(f"STOP: {advice.reason}.\n{advice.posterior}")


if __name__ == "__main__":
    main()
