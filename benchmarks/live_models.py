"""The examples of three tools for live experiments, as stopwise problems, and a large linear model."""

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Bernoulli, Independent, Normal, Uniform

import stopwise

Values = dict[str, Tensor]
WEEKS = [0.43, 0.714, 1, 2, 3, 4.3, 6.44, 8.6, 10.8, 12.9, 17.2, 21.5, 26, 52, 104, 156, 260, 520]


class Weibull(stopwise.Problem):
    """A psychometric function in decibels, as in questplus."""

    prior = {"threshold": Uniform(-40.0, 0.0), "slope": Uniform(2.0, 5.0), "lapse": Uniform(0.0, 0.04)}
    designs = {"level": stopwise.Choice(range(-40, 1))}

    def likelihood(self, theta: Values, design: Values, state: dict) -> dict[str, Bernoulli]:
        missed = torch.exp(-(10 ** (theta["slope"] * (design["level"] - theta["threshold"]) / 20)))
        return {"correct": Bernoulli(1 - theta["lapse"] - (0.5 - theta["lapse"]) * missed)}


class Lorentzian(stopwise.Problem):
    """A resonance of known width, as in optbayesexpt."""

    prior = {"centre": Uniform(2.0, 4.0), "height": Uniform(-2000.0, -400.0), "base": Normal(50000.0, 1000.0)}
    designs = {"setting": stopwise.Choice(np.linspace(1.5, 4.5, 200))}

    def likelihood(self, theta: Values, design: Values, state: dict) -> dict[str, Normal]:
        distance = (design["setting"] - theta["centre"]) / 0.1
        return {"counts": Normal(theta["base"] + theta["height"] / (1 + distance**2), 500.0)}


class Discounting(stopwise.Problem):
    """Some money now or 800 later, as in ADOpy."""

    prior = {"log10_k": Uniform(-5.0, 0.0), "sharpness": Uniform(0.5, 5.0)}
    designs = {"weeks": stopwise.Choice(WEEKS), "now": stopwise.Choice(np.arange(12.5, 800, 12.5))}

    def likelihood(self, theta: Values, design: Values, state: dict) -> dict[str, Bernoulli]:
        later = 800 / (1 + 10 ** theta["log10_k"] * design["weeks"])
        return {"waits": Bernoulli(logits=theta["sharpness"] * (later - design["now"]))}


class Linear(stopwise.Problem):
    """A regression with 50 coefficients, and 200 recipes to choose from."""

    size = 50
    recipes = (np.random.default_rng(0).normal(size=(200, size)) / np.sqrt(size)).tolist()
    prior = {"w": Independent(Normal(torch.zeros(size), 1.0), 1)}
    designs = {"recipe": stopwise.Choice(recipes)}

    def likelihood(self, theta: Values, design: Values, state: dict) -> dict[str, Normal]:
        return {"y": Normal((theta["w"] * design["recipe"]).sum(-1), 0.1)}
