"""On which days should a town be tested for an infection? The model is an ODE with no closed form.

python examples/epidemic.py
"""

from typing import TypeVar

import numpy as np
from scipy.integrate import solve_ivp
from torch.distributions import Binomial, LogNormal

import stopwise

Share = TypeVar("Share")  # a number, an array or a tensor

# --8<-- [start:model]
TESTS = 400  # people in each survey
LAST_DAY = 90
FALSE_POSITIVES, DETECTED = 0.002, 0.9  # The test errs on 0.2% of people, and misses a tenth of the infectious.
MOST_SURVEYS, COST = 5, -0.25


def solve(theta: dict[str, float], inputs: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The share who are infectious on each day, for one set of parameters."""
    recovery, onset = 1 / theta["infectious_days"], 1 / 3

    def rates(day: float, shares: np.ndarray) -> list[float]:
        susceptible, exposed, infectious = shares
        infections = theta["r0"] * recovery * susceptible * infectious
        return [-infections, infections - onset * exposed, onset * exposed - recovery * infectious]

    course = solve_ivp(rates, (0, LAST_DAY), [0.99, 0.005, 0.005], t_eval=inputs["day"], rtol=1e-6, atol=1e-9)
    return {"infectious": course.y[2]}


def chance_positive(share: Share) -> Share:
    return FALSE_POSITIVES + DETECTED * share


class Epidemic(stopwise.Problem):
    prior = {"r0": LogNormal(0.9, 0.2), "infectious_days": LogNormal(1.6, 0.25)}
    designs = {"day": stopwise.Choice(range(1, LAST_DAY + 1))}
    initial_state = {"today": 0.0}
    model = stopwise.Emulator(solve, timeout=10)

    def likelihood(self, theta, design, state):
        share = self.model(theta, design)["infectious"]
        return {"positives": Binomial(TESTS, chance_positive(share))}

    def advance(self, state, design):
        return {"today": design["day"]}

    def allowed(self, design, state):
        return design["day"] > state["today"]


# --8<-- [end:model]


if __name__ == "__main__":
    policy = stopwise.train(Epidemic(), horizon=MOST_SURVEYS, cost=COST)
    campaign, random = stopwise.Campaign(policy), np.random.default_rng(0)
    while not (advice := campaign.ask()).stop:
        day = advice.design["day"]
        share = solve({"r0": 2.1, "infectious_days": 6.0}, {"day": np.array([day])})["infectious"][0]
        campaign.tell(day=day, positives=(positives := random.binomial(TESTS, chance_positive(share))))
        print(f"day {day:g}: {positives} of {TESTS} positive")
    print(advice.posterior)
