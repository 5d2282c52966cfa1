"""A single-arm phase II trial, which Simon's two-stage design answers with two looks (Simon, 1989)."""

from torch import Tensor
from torch.distributions import AffineTransform, Bernoulli, TransformedDistribution

from stopwise.model.problem import PhysicalState, Problem, Values

POOR, GOOD = 0.2, 0.4
RATES = [
    {"action": "approve", "truth": {"rate": POOR}, "at_most": 0.05},
    {"action": "approve", "truth": {"rate": GOOD}, "at_least": 0.8},
]


class PhaseTwo(Problem):
    """The response rate is POOR or GOOD. Only patients on a poor treatment count, so train it with `RATES`."""

    prior = {"rate": TransformedDistribution(Bernoulli(0.5), AffineTransform(POOR, GOOD - POOR))}
    default_horizon = 33

    def likelihood(self, theta: Values, design: Values, state: PhysicalState) -> dict[str, Bernoulli]:
        return {"response": Bernoulli(theta["rate"])}

    def reward(self, theta: Values, design: Values, state: PhysicalState) -> Tensor:
        """The poor rate has a prior probability of a half, so the utility is minus the expected size at that rate."""
        return -2.0 * (theta["rate"] < (POOR + GOOD) / 2)

    def payoffs(self, theta: Values) -> dict[str, float]:
        return {"approve": 0.0, "abandon": 0.0}
