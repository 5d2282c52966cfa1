"""When to take the next blood sample, with time that only moves forward: python examples/blood_sampling.py"""

import argparse
import math
import random

import torch
from torch import Tensor
from torch.distributions import LogNormal

import stopwise

_DOSE = 100.0  # mg, injected at time 0
_DETECTION_LIMIT = 0.05  # mg/l
_ASSAY_ERROR = 0.15  # relative
_SHORTEST_WAIT = 0.5  # hours

Values = dict[str, Tensor]


class BloodSampling(stopwise.Problem):
    """A late sample shows the clearance best, but leaves no room for others, and may be below the detection limit."""

    prior = {"volume": LogNormal(math.log(20), 0.4), "clearance": LogNormal(math.log(4), 0.5)}  # l, and l/h
    designs = {"hours": stopwise.Interval(0.5, 48.0)}
    initial_state = {"latest": 0.0}

    def allowed(self, design: Values, state: dict) -> Tensor:
        return design["hours"] >= state["latest"] + _SHORTEST_WAIT

    def advance(self, state: dict, design: Values) -> Values:
        return {"latest": design["hours"]}

    def likelihood(self, theta: Values, design: Values, state: dict) -> dict[str, stopwise.Censored]:
        log_level = torch.log(_DOSE / theta["volume"]) - theta["clearance"] / theta["volume"] * design["hours"]
        return {"level": stopwise.Censored(LogNormal(log_level, _ASSAY_ERROR), low=_DETECTION_LIMIT)}


def assay(hours: float, chance: random.Random) -> float | str:
    """Stands in for the laboratory. The policy does not know that the volume is 16 l and the clearance 6 l/h."""
    level = _DOSE / 16 * math.exp(-6 / 16 * hours + chance.gauss(0, _ASSAY_ERROR))
    return round(level, 3) if level > _DETECTION_LIMIT else f"<{_DETECTION_LIMIT}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measurements", default="blood.csv", help="the campaign's file; it is continued if it exists")
    parser.add_argument("--iterations", type=int, help="fewer train faster, and worse")
    options = parser.parse_args()

    policy = stopwise.train(BloodSampling(), horizon=5, cost=-0.3, iterations=options.iterations)
    campaign, chance = stopwise.Campaign(policy, options.measurements), random.Random(0)
    while not (advice := campaign.ask()).stop:
        hours = advice.design["hours"]
        campaign.tell(hours=hours, level=(level := assay(hours, chance)))
        print(f"{hours:.1f} h: {level} mg/l")
    print(f"STOP: {advice.reason}.\n{advice.posterior}")


if __name__ == "__main__":
    main()
