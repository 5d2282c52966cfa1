"""Which dose to give the next subject, who responds or does not: python examples/dose_response.py"""

import argparse
import random

from torch import Tensor
from torch.distributions import Bernoulli, LogNormal

import stopwise


class DoseResponse(stopwise.Problem):
    """Half the subjects respond at the dose `ed50`, in mg. `slope` says how sharply the share rises."""

    prior = {"ed50": LogNormal(2.3, 1.0), "slope": LogNormal(1.0, 0.4)}
    designs = {"dose": stopwise.Interval(0.1, 1000.0, log=True)}

    def likelihood(self, theta: dict[str, Tensor], design: dict[str, Tensor], state: dict) -> dict[str, Bernoulli]:
        return {"responded": Bernoulli(logits=theta["slope"] * (design["dose"].log() - theta["ed50"].log()))}

    def quantities(self, theta: dict[str, Tensor]) -> dict[str, Tensor]:
        """The sd of a logarithm is a relative error, which suits a target for a dose of unknown size."""
        return {"log_ed50": theta["ed50"].log()}


def instrument(dose: float, chance: random.Random) -> bool:
    """Stands in for a subject. The policy does not know that ed50 is 25 mg and the slope 3."""
    return chance.random() < 1 / (1 + (25 / dose) ** 3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measurements", default="doses.csv", help="the campaign's file; it is continued if it exists")
    parser.add_argument("--iterations", type=int, help="fewer train faster, and worse")
    options = parser.parse_args()

    policy = stopwise.train(DoseResponse(), horizon=12, cost=-0.08, iterations=options.iterations)
    campaign, chance = stopwise.Campaign(policy, options.measurements), random.Random(0)
    while not (advice := campaign.ask()).stop:
        dose = round(advice.design["dose"], 1)
        responded = instrument(dose, chance)
        campaign.tell(dose=dose, responded=responded)
        print(f"{dose} mg: {'a' if responded else 'no'} response")
    print(f"STOP: {advice.reason}.\n{advice.posterior}")


if __name__ == "__main__":
    main()
