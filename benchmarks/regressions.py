"""Regression models with many parameters, written in the ways that users write them, and simulated rows for each."""

from typing import NamedTuple

import numpy as np
import torch
from torch.distributions import Bernoulli, HalfNormal, Normal, Poisson

import stopwise

ROWS = 150


class Regression(NamedTuple):
    family: str
    problem: stopwise.Problem
    covariates: np.ndarray  # [rows, size]
    readings: np.ndarray  # [rows, 1]
    designs: np.ndarray
    conditions: np.ndarray | None


def regression(family: str, form: str, size: int, rows: int = ROWS, seed: int = 0) -> Regression:
    """`size` coefficients with standard normal priors.

    The family is "logistic", "poisson", or "hierarchical": logistic, with a half-normal scale on the coefficients.
    The form is "vector", one vector parameter with a `Choice` of covariate vectors; or scalar parameters, with the
    covariates as "intervals" or as "conditions".
    """
    rng = np.random.default_rng(seed)
    covariates = rng.standard_normal((rows, size)) / (np.sqrt(size) if family == "poisson" else 1)
    covariates = covariates.clip(-4, 4).round(3)
    linear = covariates @ rng.standard_normal(size) * (0.5 if family == "hierarchical" else 1)
    readings = rng.poisson(np.exp(linear)) if family == "poisson" else rng.random(rows) < 1 / (1 + np.exp(-linear))
    names = [f"x{each}" for each in range(size)]

    class Model(stopwise.Problem):
        if form == "vector":
            prior = {"w": Normal(torch.zeros(size), 1.0)}
            designs = {"x": stopwise.Choice(covariates.tolist())}
        else:
            prior = {f"w{name}": Normal(0.0, 1.0) for name in names}
        if form == "intervals":
            designs = {name: stopwise.Interval(-4, 4) for name in names}
        if form == "conditions":
            conditions = {name: Normal(0.0, 1.0) for name in names}
        if family == "hierarchical":
            prior["scale"] = HalfNormal(1.0)

        def likelihood(self, theta, design, state):
            if form == "vector":
                linear = (theta["w"] * design["x"]).sum(-1)
            else:
                inputs = design if form == "intervals" else state
                linear = sum(theta[f"w{name}"] * inputs[name] for name in names)
            if family == "hierarchical":
                linear = theta["scale"] * linear
            return {"y": Poisson(linear.exp()) if family == "poisson" else Bernoulli(logits=linear)}

    designs = {"vector": np.arange(rows)[:, None], "intervals": covariates, "conditions": np.zeros((rows, 0))}[form]
    conditions = covariates if form == "conditions" else None
    return Regression(family, Model(), covariates, readings[:, None].astype(float), designs, conditions)
