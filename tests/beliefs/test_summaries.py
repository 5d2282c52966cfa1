"""Angles, discrete parameters, separate modes and symmetries."""

import json
import math

import numpy as np
import pytest
import torch
from scipy import stats
from support import Cases, problem_of
from torch import distributions as D

import stopwise
from stopwise.beliefs.particles import Particles
from stopwise.model.model import Model

pytestmark = pytest.mark.filterwarnings("error::stopwise.StopwiseWarning")
DEGREES = D.TransformedDistribution(D.VonMises(0.0, 1e-3), D.AffineTransform(180.0, 180 / math.pi))


@pytest.mark.parametrize(
    ("prior", "turn", "truth"),
    [
        (D.VonMises(0.0, 1e-3), 2 * math.pi, -3.12),
        (D.Uniform(0.0, 2 * math.pi), 2 * math.pi, 0.03),
        (D.Uniform(-180.0, 180.0), 360, 179.0),
        (DEGREES, 360, 358.0),
    ],
)
@pytest.mark.slow_except("prior2-360-179.0")
def test_an_angle_at_the_seam(prior, turn, truth):
    """Its cosine and sine are read with the same noise, so the posterior is von Mises with concentration 1 / 0.1²."""

    def likelihood(theta, design):
        angle = theta["a"] * 2 * math.pi / turn
        return {"c": D.Normal(angle.cos(), 0.1), "s": D.Normal(angle.sin(), 0.1)}

    unit = turn / (2 * math.pi)
    found = stopwise.posterior(
        problem_of({"a": prior}, likelihood), [[0]], [[math.cos(truth / unit), math.sin(truth / unit)]]
    )
    exact = stats.vonmises(100)
    assert float(found.mean["a"]) == pytest.approx(truth, abs=1e-3 * unit)
    assert float(found.sd["a"]) == pytest.approx(exact.std() * unit, rel=0.01)
    assert [(float(end) - truth) / unit for end in found.interval()["a"]] == pytest.approx(
        exact.interval(0.9), abs=2e-3
    )


def test_a_length_that_spans_360_is_no_angle():
    found = stopwise.posterior(
        problem_of({"a": D.Uniform(0.0, 360.0)}, lambda t, d: {"y": D.Normal(t["a"], 90.0)}), [[0]], [[0]]
    )
    assert not found.periods and float(found.mean["a"]) == pytest.approx(stats.truncnorm(0, 4, 0, 90).mean(), rel=1e-3)


def test_a_discrete_parameter_shows_its_probabilities(tmp_path, cli):
    weights = np.array([0.5, 0.3, 0.2]) * stats.norm.pdf(1.4, [0, 1, 2], 0.7)
    exact = dict(enumerate(weights / weights.sum()))
    found = stopwise.posterior(Cases(), [[1.0]], [[1.4]])
    assert {value: float(chance) for value, chance in found.probabilities["case"].items()} == pytest.approx(
        exact, abs=1e-4
    )
    stopwise.train(Cases(), method="greedy").save(tmp_path / "policy")
    (tmp_path / "m.csv").write_text("x,y\n1,1.4\n")
    command = "next", tmp_path / "policy", tmp_path / "m.csv"
    assert json.loads(cli(*command, "--json")[1])["posterior"]["case"]["probabilities"]["1"] == pytest.approx(
        exact[1], abs=1e-4
    )
    for text in repr(found), cli(*command)[1]:
        assert f"0 ({exact[0]:.0%}) or 1 ({exact[1]:.0%}) or 2 ({exact[2]:.0%})" in text


def test_separate_modes_are_named():
    problem = problem_of({"a": D.Normal(0.4, 1.0)}, lambda t, d: {"y": D.Normal(t["a"] ** 2, 0.1)})
    with pytest.warns(stopwise.StopwiseWarning, match="separate modes, so the mean and sd of a mislead"):
        found = stopwise.posterior(problem, [[0]], [[1.0]])
    low, high = found.separate_modes["a"]
    assert (low.mean, high.mean, high.sd) == pytest.approx((-1, 1, 0.05), abs=0.01)
    assert high.probability == pytest.approx(1 / (1 + math.exp(-0.8)), abs=0.01) and "separate modes" in repr(found)


@pytest.mark.parametrize("prior", [D.Cauchy(0.0, 1.0), D.LogNormal(0.0, 3.0), D.Gamma(0.1, 1.0), D.Uniform(0.0, 1.0)])
def test_skewed_and_flat_posteriors_have_one_mode(prior):
    problem = problem_of(dict.fromkeys("abc", prior), lambda t, d: {"y": D.Normal(t["a"].atan(), 1.0)})
    assert not stopwise.posterior(problem, [[0]], [[0.5]]).separate_modes


def exchangeable(symmetries, count=2, noise=0.01):
    """The readings are the parameters in rising order."""

    def likelihood(theta, design):
        return {"y": D.Independent(D.Normal(theta["w"].sort(-1).values, noise), 1)}

    hook = {"symmetries": lambda self, t: [{"w": t["w"][..., order]} for order in symmetries]} if symmetries else {}
    return problem_of({"w": D.Normal(torch.zeros(count), 1.0)}, likelihood, **hook)


@pytest.mark.parametrize(
    ("orders", "readings"),
    [([[1, 0]], [-0.5, 0.9]), ([[1, 0]], [0.3, 0.305]), ([[1, 0, 2], [0, 2, 1]], [-0.8, 0.1, 1.0])],
    ids=["apart", "overlapping", "generators only"],
)
def test_symmetries_keep_every_mode_and_the_information(orders, readings):
    model, count = Model(exchangeable(orders, len(readings))), len(readings)
    history = model.replay(torch.zeros(1, 1, 1), torch.tensor([[readings]]))
    swarms = [Particles(2000, 8).follow(model, history, seed) for seed in range(4)]
    near = torch.tensor(readings) + 0.01 * torch.randn(100_000, count, generator=torch.Generator().manual_seed(0))
    ordered = near[(near.diff() > 0).all(1)]
    entropy = -D.Normal(torch.tensor(readings), 0.01).log_prob(ordered).sum(1).mean() + math.log(
        len(ordered) / len(near)
    )
    exact = -entropy - math.log(math.factorial(count)) - D.Normal(0.0, 1.0).log_prob(ordered).sum(1).mean()
    assert np.mean([float(each.information) for each in swarms]) == pytest.approx(float(exact), abs=0.35)
    for swarm in swarms:
        draws = model.values(swarm.draw(1000))["w"][0]
        assert float((draws.argmax(1) == 0).float().mean()) == pytest.approx(1 / count, abs=0.1)
        assert float(draws.sort().values.diff().mean()) == pytest.approx(float(ordered.diff().mean()), abs=0.002)


@pytest.mark.parametrize(
    ("hook", "message"),
    [
        (lambda self, t: [{"a": t["b"], "b": t["a"]}], "the prior tells it"),
        (lambda self, t: [{"a": -t["a"]}], "the likelihood tells it"),
        (lambda self, t: [{"c": t["a"]}], "must return a list of dicts"),
        (lambda self, t: {"a": t["a"]}, "must return a list of dicts"),
    ],
)
def test_a_false_symmetry_is_refused(hook, message):
    prior = {"a": D.Normal(0.0, 1.0), "b": D.Normal(0.0, 2.0)}
    problem = problem_of(prior, lambda t, d: {"y": D.Normal(t["a"] + t["b"], 1.0)}, symmetries=hook)
    with pytest.raises(stopwise.StopwiseError, match=message):
        stopwise.posterior(problem, [[0]], [[1]])
    with pytest.raises(stopwise.StopwiseError, match=message):
        stopwise.train(problem, method="greedy")


@pytest.mark.slow
def test_a_lost_mode_is_flagged_in_a_single_history():
    """There are 720 narrow modes, and no hook to say so."""
    with pytest.warns(stopwise.StopwiseWarning) as caught:
        stopwise.posterior(exchangeable(None, 6, 0.003), [[0]], [[-1.2, -0.7, -0.1, 0.3, 0.8, 1.5]])
    assert any("Independent runs of the particles disagree about w" in str(each.message) for each in caught)
