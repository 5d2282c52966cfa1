"""An A/B test in money: keep the old checkout page, or ship the new one? python examples/ab_test.py"""

import argparse
import random

import torch
from torch import Tensor
from torch.distributions import Normal

import stopwise

# --8<-- [start:model]
VISITORS_A_DAY = 2000  # in each of the two groups
CONVERSION = 0.05  # of the old page
EUROS_PER_POINT = 60_000  # a year's margin from one more percentage point of conversion
SHIPPING = 8000  # euros
DAY_OF_TESTING = 150  # euros
DAILY_NOISE = 100 * (2 * CONVERSION * (1 - CONVERSION) / VISITORS_A_DAY) ** 0.5  # in percentage points


class Checkout(stopwise.Problem):
    """`lift` is the new page's conversion less the old one's, in percentage points. Each experiment is one day."""

    prior = {"lift": Normal(0.0, 0.3)}
    default_horizon = 28

    def likelihood(self, theta: dict[str, Tensor], design: dict[str, Tensor], state: dict) -> dict[str, Normal]:
        return {"difference": Normal(theta["lift"], DAILY_NOISE)}

    def payoffs(self, theta: dict[str, Tensor]) -> dict[str, Tensor]:
        return {"ship": EUROS_PER_POINT * theta["lift"] - SHIPPING, "keep": torch.zeros_like(theta["lift"])}


# --8<-- [end:model]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measurements", default="days.csv", help="the campaign's file; it is continued if it exists")
    parser.add_argument("--iterations", type=int, help="fewer train faster, and worse")
    options = parser.parse_args()

    policy = stopwise.train(Checkout(), goal="decision", cost=-DAY_OF_TESTING, iterations=options.iterations)
    result = stopwise.evaluate(policy, episodes=2000)
    worth = f"{result['utility']:,.0f} ± {result['utility_se']:.0f} euros"
    print(f"The test is worth {worth}, and takes {result['mean_stop']:.1f} days.")
    for lift in 0.0, 0.4:
        shipped = stopwise.evaluate(policy, episodes=500, truth={"lift": lift})["action_shares"]["ship"]
        print(f"A page with a lift of {lift} points is shipped {shipped:.0%} of the time.")

    campaign, chance = stopwise.Campaign(policy, options.measurements), random.Random(0)
    while not (advice := campaign.ask()).stop:
        print(f"Day {advice.stage}: '{advice.action}' leads, and is wrong with a chance of {advice.chance_wrong:.0%}.")
        campaign.tell(difference=round(chance.gauss(0.4, DAILY_NOISE), 2))  # the policy does not know this lift
    print(f"STOP after {advice.stage} days: {advice.action}, for an expected {advice.expected_payoff:,.0f} euros.")


if __name__ == "__main__":
    main()
