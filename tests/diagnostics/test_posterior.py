"""`stopwise.posterior`, against conjugate results."""

import math

import pytest
import torch
from scipy import stats
from support import Decay, gaussian_information, gaussian_posterior, held_out, problem_of, setting_of
from torch import distributions as D

import stopwise
from stopwise.beliefs.grid import Grid
from stopwise.beliefs.particles import Particles
from stopwise.beliefs.summary import PosteriorSummary
from stopwise.model.model import Model

CONJUGATE = {
    "beta": (D.Beta(0.5, 0.5), lambda a: D.Bernoulli(a), [1, 1, 0, 1], stats.beta(3.5, 1.5)),
    "gamma": (D.Gamma(2.0, 1.0), lambda a: D.Poisson(a), [3, 5], stats.gamma(10, scale=1 / 3)),
    "exponential": (D.Exponential(1.0), lambda a: D.Exponential(a), [0.5, 1.5], stats.gamma(3, scale=1 / 3)),
    "moving support": (D.Pareto(1.0, 4.0), lambda a: D.Uniform(0 * a, a), [0.3, 1.4, 0.9], stats.pareto(7, scale=1.4)),
    "log-uniform": (
        D.TransformedDistribution(D.Uniform(0.0, 2.0), D.ExpTransform()),
        lambda a: D.Normal(a, 1e4),
        [1.0],
        stats.loguniform(1, math.e**2),
    ),
    "whole number": (D.Poisson(6.0), lambda a: D.Binomial(a, 0.5), [0], stats.poisson(3)),
    "yes or no": (D.Bernoulli(0.2), lambda a: D.Bernoulli(0.1 + 0.8 * a), [1], stats.bernoulli(0.18 / 0.26)),
}


@pytest.mark.parametrize("belief", [None, Particles(20_000, 8)], ids=["default", "particles"])
@pytest.mark.parametrize("name", CONJUGATE)
def test_conjugate_priors(name, belief):
    prior, outcome, readings, exact = CONJUGATE[name]
    problem, observations = (
        problem_of({"a": prior}, lambda t, d: {"y": outcome(t["a"])}),
        torch.tensor(readings)[:, None],
    )
    if belief is None:
        found = stopwise.posterior(problem, 0 * observations, observations)
    else:
        model = Model(problem)
        found = PosteriorSummary(
            belief.follow(model, model.replay(0 * observations[None], observations[None]), 0), None, torch.Size()
        )
    slack = (0.01 if belief is None else 0.06) * exact.std()
    assert float(found.mean["a"]) == pytest.approx(exact.mean(), abs=slack)
    assert float(found.sd["a"]) == pytest.approx(exact.std(), abs=2 * slack)
    assert [float(end) for end in found.interval(0.9)["a"]] == pytest.approx(exact.interval(0.9), abs=3 * slack)
    assert prior.support.check(found.sample(500)["a"]).all()


def test_a_heavy_tailed_prior():
    problem = problem_of({"a": D.Cauchy(0.0, 1.0)}, lambda t, d: {"y": D.Normal(t["a"], 0.5)})
    nodes = torch.linspace(20, 40, 4001, dtype=torch.float64)
    weights = (D.Cauchy(0.0, 1.0).log_prob(nodes) + D.Normal(nodes, 0.5).log_prob(torch.tensor(30.0))).softmax(0)
    assert float(stopwise.posterior(problem, [[0.0]], [[30.0]]).mean["a"]) == pytest.approx(
        float(weights @ nodes), abs=0.01
    )


@pytest.mark.parametrize("names", [["a"], ["a", "b"]])
@pytest.mark.usefixtures("approximate")
def test_a_posterior_a_million_times_narrower_than_its_prior(names):
    problem = problem_of(
        dict.fromkeys(names, D.Normal(0.0, 1.0)), lambda t, d: {f"y{name}": D.Normal(t[name], 1e-6) for name in names}
    )
    found = stopwise.posterior(problem, [[0.0]], [[0.7] * len(names)])
    assert float(found.mean["a"]) == pytest.approx(0.7, abs=1e-7)
    assert float(found.sd["a"]) == pytest.approx(1e-6, rel=0.05)
    assert float(found.information) == pytest.approx(len(names) * (math.log(1e6) + 0.49 / 2 - 0.5), abs=0.15)


@pytest.mark.slow
def test_eight_parameters_in_one_vector():
    designs = {f"x{index}": stopwise.Interval(-1, 1) for index in range(8)}
    problem = problem_of(
        {"w": D.Normal(torch.zeros(8), 1.0)},
        lambda t, d: {"y": D.Normal((t["w"] * torch.stack(list(d.values()), -1)).sum(-1), 0.3)},
        designs,
    )
    random = torch.Generator().manual_seed(0)
    features = 2 * torch.rand(12, 8, generator=random) - 1
    observations = features @ torch.randn(8, generator=random) + 0.3 * torch.randn(12, generator=random)
    mean, covariance = gaussian_posterior(features, observations, 0.3)
    found, sd = stopwise.posterior(problem, features, observations[:, None]), covariance.diagonal().sqrt()
    assert float(found.information) == pytest.approx(float(gaussian_information(mean, covariance)), abs=0.1)
    assert ((found.mean["w"] - mean).abs() < 0.06 * sd).all()
    assert torch.allclose(found.sd["w"].float(), sd, rtol=0.05)
    assert found.sample(10)["w"].shape == (10, 8)


def test_a_simplex_parameter():
    problem = problem_of({"p": D.Dirichlet(torch.ones(3))}, lambda t, d: {"y": D.Categorical(t["p"])})
    found = stopwise.posterior(problem, [[0.0]] * 5, [[0], [0], [0], [1], [0]])
    assert found.mean["p"].tolist() == pytest.approx([5 / 8, 2 / 8, 1 / 8], abs=0.01)


def test_particles_keep_both_modes():
    model = Model(problem_of({"a": D.Normal(0.0, 1.0)}, lambda t, d: {"y": D.Normal(t["a"] ** 2, 0.02)}))
    history = model.replay(torch.zeros(1, 8, 1), torch.ones(1, 8, 1))
    draws = model.values(Particles(2000).follow(model, history, 0).draw(1000))["a"]
    assert float((draws > 0).float().mean()) == pytest.approx(0.5, abs=0.1)
    assert (draws.abs() - 1).abs().max() < 0.02


def test_no_readings_give_the_prior_and_batches_keep_their_shape():
    prior = stopwise.posterior(Decay(), [], [])
    assert (float(prior.mean["amplitude"]), float(prior.information)) == pytest.approx((3, 0), abs=1e-6)
    assert float(prior.mean["rate"]) == pytest.approx(math.exp(0.125), abs=1e-3)
    batch = stopwise.posterior(Decay(), torch.ones(2, 3, 1, 1), torch.ones(2, 3, 1, 1))
    assert batch.mean["rate"].shape == batch.information.shape == (2, 3)
    assert batch.sample(7)["rate"].shape == (7, 2, 3)


def test_a_grid_refuses_a_vector():
    model = Model(problem_of({"w": D.Normal(torch.zeros(2), 1.0)}, lambda t, d: {"y": D.Normal(t["w"].sum(-1), 1.0)}))
    with pytest.raises(stopwise.StopwiseError, match="belief=particles"):
        Grid(10).start(model, 1, 0)


@pytest.mark.usefixtures("approximate")
def test_a_thin_ridge_is_not_mistaken_for_a_wide_posterior():
    problem = problem_of(dict.fromkeys("ab", D.Normal(0.0, 1.0)), lambda t, d: {"y": D.Normal(t["a"] + t["b"], 1e-3)})
    exact = gaussian_information(*gaussian_posterior(torch.ones(1, 2).double(), torch.tensor([0.3]).double(), 1e-3))
    assert float(stopwise.posterior(problem, [[0.0]], [[0.3]]).information) == pytest.approx(float(exact), abs=0.1)
    assert isinstance(setting_of(problem, horizon=1).belief, Particles)
    on_a_grid = stopwise.train(
        problem_of(problem.prior, lambda t, d: problem.likelihood(t, d, {}), grid_nodes=24), horizon=1, method="random"
    )
    assert "too coarse" in held_out(on_a_grid, 64).result["warnings"][0]


@pytest.mark.parametrize(
    ("prior", "outcome", "reading", "mean", "sd"),
    [
        (D.Gamma(0.01, 0.01), D.Poisson, 20.0, 20.01 / 1.01, 20.01**0.5 / 1.01),
        (D.Gamma(0.001, 0.001), D.Poisson, 20.0, 20.001 / 1.001, 20.001**0.5 / 1.001),
        (D.Normal(1e9, 10.0), lambda a: D.Normal(a - 1e9, 10.0), 10.0, 1e9 + 5, 50**0.5),
        (D.VonMises(0.0, 1e-3), lambda a: D.Normal(a.cos(), 1e3), 0.0, 0.0, math.pi / 3**0.5),
        (
            D.MixtureSameFamily(
                D.Categorical(torch.ones(2)), D.Uniform(torch.tensor([0.0, 2]), torch.tensor([1.0, 3]))
            ),
            lambda a: D.Bernoulli((a > 1.5).double()),
            1.0,
            2.5,
            12**-0.5,
        ),
    ],
    ids=["vague", "vaguer", "far from zero", "angle", "mixture"],
)
@pytest.mark.usefixtures("approximate")
def test_awkward_priors(prior, outcome, reading, mean, sd):
    found = stopwise.posterior(problem_of({"a": prior}, lambda t, d: {"y": outcome(t["a"])}), [[0.0]], [[reading]])
    assert float(found.mean["a"]) == pytest.approx(mean, abs=0.05 * sd)
    assert float(found.sd["a"]) == pytest.approx(sd, rel=0.05) and 0 <= float(found.information) < 15


@pytest.mark.slow
def test_only_readings_that_the_model_cannot_explain_are_flagged(recwarn):
    precise = problem_of(
        {"w": D.Normal(torch.zeros(4), 1.0)}, lambda t, d: {"y": D.Independent(D.Normal(2 * t["w"], 1e-3), 1)}
    )
    assert stopwise.posterior(precise, [[0.0]] * 2, [[0.1] * 4] * 2).mean["w"].tolist() == pytest.approx(
        [0.05] * 4, abs=1e-4
    )
    assert not recwarn
    with pytest.warns(stopwise.StopwiseWarning, match=r"index \[2\] are very improbable"):
        stopwise.posterior(Decay(), [[0.0]] * 3, [[1.5], [1.52], [4.1]])
    with pytest.raises(stopwise.StopwiseError, match="y=12, at index 1, is impossible"):
        stopwise.posterior(
            problem_of({"p": D.Beta(1.0, 1.0)}, lambda t, d: {"y": D.Binomial(10, t["p"])}), [[0.0]] * 2, [[10], [12]]
        )


def test_a_data_frame_is_read_by_name():
    problem = problem_of(
        {"a": D.Normal(0.0, 1.0)},
        lambda t, d: {"y": D.Normal(t["a"] * d["x"], 1.0)},
        dict.fromkeys("xz", stopwise.Interval(0, 1)),
    )
    found = stopwise.posterior(problem, pytest.importorskip("pandas").DataFrame({"z": [0.0], "x": [1.0]}), [[2.0]])
    assert float(found.mean["a"]) == pytest.approx(1, abs=1e-3)
