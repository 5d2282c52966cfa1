"""When to sample blood after one dose of a drug, as defined in TestBED (arXiv:2611.06633)."""

import math

import torch
from torch.distributions import LogNormal, Normal

from stopwise.model.problem import PhysicalState, Problem, Values
from stopwise.model.spaces import Interval

_PRIOR_SD = math.sqrt(0.05)


class Pharmacokinetic(Problem):
    """The absorption rate `ka`, the elimination rate `ke` and the volume `V` of a one-compartment model."""

    prior = {
        "ka": LogNormal(math.log(1.0), _PRIOR_SD),
        "ke": LogNormal(math.log(0.1), _PRIOR_SD),
        "V": LogNormal(math.log(20.0), _PRIOR_SD),
    }
    designs = {"time": Interval(0.0, 24.0)}
    default_horizon = 10
    default_contrastive = 50_000

    def likelihood(self, theta: Values, design: Values, state: PhysicalState) -> dict[str, Normal]:
        ka, ke, time = theta["ka"], theta["ke"], design["time"]
        difference = (ka - ke).where(ka != ke, 1.0)
        mean = 400 / theta["V"] * ka / difference * (torch.exp(-ke * time) - torch.exp(-ka * time))
        return {"concentration": Normal(mean, (0.01 * mean**2 + 0.1).sqrt())}
