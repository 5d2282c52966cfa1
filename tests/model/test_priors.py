"""Priors from SciPy, choices, numbers and samples, and what a posterior says of its shape."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from support import held_out, problem_of
from torch import distributions as D

import stopwise
from stopwise import Choice, StopwiseError, StopwiseWarning


def reading_of_a(theta, design):
    return {"y": D.Normal(theta["a"], 0.7)}


@pytest.mark.parametrize(
    "prior",
    [
        stats.norm(1, 2),
        stats.gamma(2, loc=1, scale=0.5),
        stats.truncnorm(-1, 2, loc=1),
        stats.triang(0.3, 0, 3),
        stats.loguniform(0.1, 10),
        stats.weibull_max(2, loc=3),
        stats.poisson(2),
        stats.randint(-1, 4),
        stats.rv_discrete(values=([0.5, 1.2, 4], [0.5, 0.2, 0.3])),
        stats.norm,
    ],
    ids=lambda prior: getattr(prior, "dist", prior).name,
)
@pytest.mark.slow_for("poisson")
def test_a_scipy_prior(prior):
    draws = prior.ppf((np.arange(200_000) + 0.5) / 200_000)
    weights = stats.norm.pdf(1.5, draws, 0.7)
    mean = np.average(draws, weights=weights)
    problem = problem_of({"a": prior}, reading_of_a)
    found = stopwise.posterior(problem, [[0.5]], [[1.5]])
    assert float(found.mean["a"]) == pytest.approx(mean, abs=5e-3)
    assert float(found.sd["a"]) == pytest.approx(np.average((draws - mean) ** 2, weights=weights) ** 0.5, abs=5e-3)
    result = held_out(
        stopwise.train(problem, horizon=1, method="greedy", belief="particles", progress=False), 300
    ).result
    assert result["coverage"]["a"] == pytest.approx(0.9, abs=0.06)


def test_a_multivariate_scipy_prior():
    prior = {"w": stats.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]])}
    found = stopwise.posterior(problem_of(prior, lambda t, d: {"y": D.Normal(t["w"][..., 0], 1.0)}), [[0.5]], [[2.0]])
    assert found.mean["w"].tolist() == pytest.approx([1.0, 0.8], abs=0.03)


def test_a_fixed_number_reaches_every_method_and_is_not_learned():
    problem = problem_of(
        {"a": D.Normal(0.0, 1.0), "noise": 0.5},
        lambda t, d: {"y": D.Normal(t["a"], t["noise"])},
        quantities=lambda self, theta: {"ratio": theta["a"] / theta["noise"]},
    )
    found = stopwise.posterior(problem, [[0.5]], [[1.0]])
    assert {name: float(mean) for name, mean in found.mean.items()} == pytest.approx({"a": 0.8, "ratio": 1.6}, abs=1e-3)


@pytest.mark.parametrize("belief", ["grid", "particles"])
def test_choices_of_values_and_of_names(belief):
    def likelihood(theta, design):
        return {"y": D.Normal(theta["a"] * torch.where(theta["sign"] == "down", -1, 1), 1.0)}

    problem = problem_of({"a": Choice([0.1, 2.5, 1.0]), "sign": Choice(["up", "down"])}, likelihood)
    table = stats.norm.pdf(1.2, np.outer([1, -1], [0.1, 1.0, 2.5]))
    found = stopwise.posterior(problem, [[0.5]], [[1.2]]).probabilities
    for name, keys, chances in ("a", [0.1, 1.0, 2.5], table.sum(0)), ("sign", ["up", "down"], table.sum(1)):
        assert list(found[name]) == keys
        assert list(map(float, found[name].values())) == pytest.approx(chances / table.sum(), abs=2e-3)
    policy = stopwise.train(problem, horizon=1, method="greedy", belief=belief, progress=False)
    assert stopwise.evaluate(policy, episodes=32, truth={"sign": "down"}, progress=False)["truth"] == {"sign": 1}


COVARIANCE = np.array([[1.0, 1.8], [1.8, 4.0]])
SAMPLES = np.random.default_rng(0).multivariate_normal([5, -1], COVARIANCE, 4000)


@pytest.mark.parametrize("belief", ["grid", "particles"])
@pytest.mark.slow
def test_samples_keep_their_correlation(belief):
    problem = problem_of({"b": SAMPLES[:, 1], "a": SAMPLES[:, 0]}, reading_of_a)
    centre, spread = SAMPLES.mean(0), np.cov(SAMPLES.T)
    slopes = spread[0] / (spread[0, 0] + 0.49)
    found = stopwise.posterior(problem, [[0.5]], [[6.0]])
    assert [float(found.mean[name]) for name in "ab"] == pytest.approx(centre + slopes * (6 - centre[0]), abs=0.04)
    assert found.covariance.flip(0, 1).numpy() == pytest.approx(spread - np.outer(slopes, spread[0]), rel=0.06)
    alone = stopwise.posterior(problem_of({"a": SAMPLES[:, 0]}, reading_of_a), [[0.5]], [[6.0]])
    assert float(found.information) == pytest.approx(float(alone.information), abs=0.02)

    problem.interest = ["b"]
    result = held_out(stopwise.train(problem, horizon=1, method="greedy", belief=belief, progress=False), 1000).result
    exact = -0.5 * math.log(1 - slopes[1] * spread[0, 1] / spread[1, 1])
    assert result["utility"] == pytest.approx(exact, abs=0.04 + 3 * result["utility_se"])
    assert min(result["coverage"].values()) > 0.86


def test_samples_keep_their_modes_and_their_sign():
    random = np.random.default_rng(0)
    samples = np.exp(np.concatenate([random.normal(-3, 0.3, 700), random.normal(1, 0.2, 2100)]))
    found = stopwise.posterior(problem_of({"a": samples}, reading_of_a), [], []).sample(8000)["a"].numpy()
    assert found.min() > 0 and stats.ks_2samp(found, samples).statistic < 0.02


def test_samples_of_a_vector_and_of_whole_numbers():
    with pytest.warns(StopwiseWarning, match="independent of w"):
        problem = problem_of({"w": SAMPLES, "a": [1, 1, 1, 7] * 1000}, reading_of_a)
        found = stopwise.posterior(problem, [], [])
    assert found.covariance[:2, :2].numpy() == pytest.approx(COVARIANCE, rel=0.08)
    assert float(found.probabilities["a"][7]) == pytest.approx(0.25, abs=0.02)


@pytest.mark.parametrize(
    ("prior", "cause"),
    [
        ([0.0, 1.0], "30 or more finite samples"),
        ("normal", "give a distribution"),
        ([1.0] * 50, "that differ"),
        (math.nan, "finite"),
        (0.5, "nothing to learn"),
        (stats.gamma, "valid arguments"),
        (stats.norm(0, -1), "valid arguments"),
        (stats.wishart(3, np.eye(2)), "From SciPy"),
        (Choice([1]), "two or more"),
    ],
)
def test_a_bad_prior(prior, cause):
    with pytest.raises(StopwiseError, match=cause):
        stopwise.posterior(problem_of({"a": prior}, reading_of_a), [], [])


@pytest.mark.parametrize("others", [0, 2], ids=["grid", "particles"])
def test_the_mode_and_the_density_of_a_skewed_posterior(others):
    prior = {"a": D.Gamma(2.0, 1.0)} | {f"b{index}": D.Normal(1.0, 1.0) for index in range(others)}
    found = stopwise.posterior(problem_of(prior, lambda t, d: {"y": D.Poisson(t["a"])}), [[0.5]], [[1]])
    exact = stats.gamma(3, scale=0.5)
    assert list(map(float, found.mode.values())) == pytest.approx([1.0] * len(prior), abs=5e-3)
    values, density = (each.numpy() for each in found.density("a"))
    assert density == pytest.approx(exact.pdf(values), abs=0.06 if others else 0.01)
    assert float(found.covariance[0, 0]) == pytest.approx(0.75, rel=0.05)


def test_a_mode_at_a_bound_and_a_batch():
    found = stopwise.posterior(problem_of({"a": D.Uniform(0.0, 1.0)}, reading_of_a), [[[0.5]]] * 2, [[[1.5]], [[0.4]]])
    assert found.mode["a"].tolist() == pytest.approx([1.0, 0.4], abs=2e-3)
    assert found.covariance.shape == (2, 1, 1) and found.density("a")[1].shape == (2, 101)
