"""Single readings and whole campaigns that the model cannot explain."""

import warnings

import numpy as np
import pytest
import torch
from support import problem_of
from torch import distributions as D

import stopwise

LEVEL = problem_of({"a": D.Normal(0.0, 1.0)}, lambda t, d: {"y": D.Normal(t["a"] * d["x"], 0.1)})
THRESHOLD = problem_of({"a": D.Normal(0.0, 1.0)}, lambda t, d: {"y": D.Bernoulli(logits=4 * (d["x"] - t["a"]))})


def warnings_of(problem, designs, readings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        stopwise.posterior(problem, np.c_[designs], np.c_[readings])
    return " ".join(str(each.message) for each in caught)


def clearance(unit):
    class Floored(D.Normal):
        def sample(self, shape=()):
            return super().sample(shape).clamp(min=unit)

        def log_prob(self, value):
            below = torch.special.log_ndtr((unit - self.loc) / self.scale)
            return below.where(value <= 1.000001 * unit, super().log_prob(value))

    prior = {"rate": D.LogNormal(0.0, 0.3)}
    return problem_of(prior, lambda t, d: {"y": Floored(8 * unit * torch.exp(-4 * t["rate"] * d["x"]), 0.3 * unit)})


@pytest.mark.parametrize("unit", [1e-14, 1.0, 1e14])
@pytest.mark.parametrize(
    ("design", "reading", "improbable"),
    [
        (0.5, 1, False),
        (0.5, 0, False),
        (0.2, 1, False),
        (1.0, 1.5, False),
        (0.5, 2, False),
        (0.0, 1, True),
        (0.5, 9, True),
    ],
)
def test_a_detection_limit_in_any_unit(unit, design, reading, improbable):
    assert ("very improbable" in warnings_of(clearance(unit), [design], [reading * unit])) == improbable


@pytest.mark.parametrize("signs", [np.ones(24), (-1.0) ** np.arange(24)], ids=["one design", "opposite designs"])
def test_drift(signs):
    readings = np.linspace(1, 1.45, 24) * signs + 0.1 * np.random.default_rng(1).normal(size=24)
    assert "as a whole do not fit the model: they drift" in warnings_of(LEVEL, signs, readings)


def test_drift_in_yes_or_no_answers():
    designs = np.tile([-0.3, 0.3], 30)
    chance = 1 / (1 + np.exp(-4 * (designs - np.repeat([-0.6, 0.6], 30))))
    assert "as a whole do not fit" in warnings_of(THRESHOLD, designs, np.random.default_rng(2).random(60) < chance)


@pytest.mark.parametrize("factor", [2.5, 6])
def test_too_much_scatter(factor):
    readings = 0.5 + 0.1 * factor * np.random.default_rng(3).normal(size=20)
    assert "they scatter more than it allows" in warnings_of(LEVEL, np.ones(20), readings)


@pytest.mark.slow
def test_campaigns_from_the_model_and_a_single_slip_pass():
    random = np.random.default_rng(4)
    for _ in range(12):
        designs, truth = random.uniform(-1, 1, 15), random.normal()
        assert not warnings_of(LEVEL, designs, truth * designs + 0.1 * random.normal(size=15))
        assert not warnings_of(THRESHOLD, designs, random.random(15) < 1 / (1 + np.exp(-4 * (designs - truth))))
    assert "as a whole" not in warnings_of(LEVEL, np.ones(8), [0.5, 0.45, 0.6, 0.5, 1.05, 0.4, 0.55, 0.5])


@pytest.mark.parametrize("limit", [0.3, 0.7, 0.9, 1.1])
def test_readings_that_are_sure_to_be_censored_pass(limit):
    def likelihood(theta, design):
        return {"y": stopwise.Censored(D.Normal(theta["a"] + 20 * design["x"], 1.0), high=limit)}

    assert not warnings_of(problem_of({"a": D.Normal(0.0, 1.0)}, likelihood), np.ones(4), np.full(4, limit))
