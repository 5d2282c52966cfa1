"""The one-step gain, against closed forms and plain nested Monte Carlo."""

import math

import pytest
import torch
from support import problem_of
from torch import distributions as D

from stopwise.beliefs.grid import Grid
from stopwise.goals.information import one_step_gain, with_nuisance_groups
from stopwise.model.model import Model


def estimated(problem):
    model = Model(problem)
    prior = Grid(200).start(model, 1, 0)
    groups = with_nuisance_groups(model, prior.draw(256), prior.covariance)
    return float(one_step_gain(model, groups, torch.ones(1, 1, 1), torch.zeros(1, 0), 0, nodes=64))


@pytest.mark.parametrize("noise", [0.02, 0.3, 3.0])
def test_gaussian(noise):
    problem = problem_of({"a": D.Normal(0.0, 1.0)}, lambda t, d: {"y": D.Normal(t["a"] * d["x"], noise)})
    assert estimated(problem) == pytest.approx(0.5 * math.log1p(noise**-2), rel=0.02)


def test_gaussian_with_a_nuisance():
    prior = {"b": D.Normal(0.0, 1.0), "a": D.Normal(0.0, 2.0)}
    problem = problem_of(prior, lambda t, d: {"y": D.Normal(t["a"] + t["b"], 0.5)}, interest=["a"])
    assert estimated(problem) == pytest.approx(0.5 * math.log1p(4 / 1.25), abs=0.04)


@pytest.mark.parametrize(
    "outcomes",
    [
        lambda a: {"y": D.Normal(a, 0.1 + 0.3 * a)},
        lambda a: {"y": D.StudentT(3.0, a, 0.4)},
        lambda a: {"y": D.Cauchy(a, 0.3)},
        lambda a: {"y": D.Poisson(0.3 * a)},
        lambda a: {"y": D.Poisson(20 * a)},
        lambda a: {"y": D.Gamma(5.0, 5 / a)},
        lambda a: {"y": D.Bernoulli(a / 3.2)},
        lambda a: {"y": D.Binomial(100, a / 3.2)},
        lambda a: {"y": D.Normal(a, 0.8), "z": D.Bernoulli(logits=2 * a - 3)},
        lambda a: {"y": D.MultivariateNormal(torch.stack([a, -a], -1), torch.tensor([[1.0, 0.5], [0.5, 1.0]]))},
        lambda a: {"y": D.Multinomial(10, logits=torch.stack([a, -a, 0 * a], -1))},
    ],
)
def test_any_distribution(outcomes):
    prior = D.Uniform(0.2, 3.0)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        truth, nodes = outcomes(prior.sample((6000, 1))), outcomes(torch.linspace(0.207, 2.993, 200))
        readings = {name: each.sample() for name, each in truth.items()}
    own, others = (sum(table[name].log_prob(value) for name, value in readings.items()) for table in (truth, nodes))
    reference = float((own[:, 0] - others.logsumexp(1)).mean()) + math.log(200)
    assert estimated(problem_of({"a": prior}, lambda t, d: outcomes(t["a"]))) == pytest.approx(
        reference, abs=0.015, rel=0.08
    )
