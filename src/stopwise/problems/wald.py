"""Wald's sequential test of two hypotheses, with the numbers of Tec, Duan and Müller's first example."""

from torch.distributions import AffineTransform, Bernoulli, TransformedDistribution

from stopwise._utils.errors import require_number
from stopwise.model.problem import PhysicalState, Problem, Values

LOW, HIGH = 0.4, 0.6


class Wald(Problem):
    """The chance of a success is LOW or HIGH, and naming the wrong one costs `loss`. There is nothing to design."""

    prior = {"chance": TransformedDistribution(Bernoulli(0.5), AffineTransform(LOW, HIGH - LOW))}
    default_horizon = 50

    def __init__(self, loss: float = 100.0) -> None:
        self.loss = require_number("problem.loss", loss, 0)

    def likelihood(self, theta: Values, design: Values, state: PhysicalState) -> dict[str, Bernoulli]:
        return {"success": Bernoulli(theta["chance"])}

    def payoffs(self, theta: Values) -> Values:
        high = (theta["chance"] > (LOW + HIGH) / 2).to(theta["chance"])
        return {"low": -self.loss * high, "high": -self.loss * (1 - high)}
