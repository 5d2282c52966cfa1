"""Torch's distributions and their affine transforms, as priors and as outcomes, on both beliefs, against SciPy."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy import stats
from support import problem_of
from torch import distributions as D

import stopwise
from stopwise.beliefs.grid import Grid
from stopwise.beliefs.particles import Particles
from stopwise.beliefs.summary import PosteriorSummary
from stopwise.model.model import Model
from stopwise.model.outcomes.densities import unvalidated

T = torch.tensor
# Each family has an argument `a`, near 1, that an outcome's parameter sets.
FAMILIES = {
    "normal": (lambda a: D.Normal(a, 1.0), lambda a: stats.norm(a)),
    "uniform": (lambda a: D.Uniform(0 * a, a), lambda a: stats.uniform(0, a)),
    "exponential": (D.Exponential, lambda a: stats.expon(scale=1 / a)),
    "gamma": (lambda a: D.Gamma(a / 2, 1.0), lambda a: stats.gamma(a / 2)),
    "chi2": (lambda a: D.Chi2(4 * a), lambda a: stats.chi2(4 * a)),
    "inverse gamma": (lambda a: D.InverseGamma(6.0, a), lambda a: stats.invgamma(6, scale=a)),
    "beta": (lambda a: D.Beta(a, 3.0), lambda a: stats.beta(a, 3)),
    "kumaraswamy": (lambda a: D.Kumaraswamy(1.0, 2 * a), lambda a: stats.beta(1, 2 * a)),
    "log-normal": (lambda a: D.LogNormal(0 * a, a), stats.lognorm),
    "half-normal": (D.HalfNormal, lambda a: stats.halfnorm(scale=a)),
    "half-cauchy": (D.HalfCauchy, lambda a: stats.halfcauchy(scale=a)),
    "cauchy": (lambda a: D.Cauchy(a, 1.0), stats.cauchy),
    "student": (lambda a: D.StudentT(3.0, a, 1.0), lambda a: stats.t(3, a)),
    "laplace": (lambda a: D.Laplace(a, 1.0), stats.laplace),
    "gumbel": (lambda a: D.Gumbel(a, 1.0), stats.gumbel_r),
    "weibull": (lambda a: D.Weibull(a, 2.0), lambda a: stats.weibull_min(2, scale=a)),
    "pareto": (lambda a: D.Pareto(a, 3.0), lambda a: stats.pareto(3, scale=a)),
    "fisher": (lambda a: D.FisherSnedecor(5 * a, 9.0), lambda a: stats.f(5 * a, 9)),
    "poisson": (lambda a: D.Poisson(3 * a), lambda a: stats.poisson(3 * a)),
    "bernoulli": (lambda a: D.Bernoulli(0.4 * a), lambda a: stats.bernoulli(0.4 * a)),
    "binomial": (lambda a: D.Binomial(6, 0.4 * a), lambda a: stats.binom(6, 0.4 * a)),
    "geometric": (lambda a: D.Geometric(0.4 * a), lambda a: stats.geom(0.4 * a, loc=-1)),
    "negative binomial": (lambda a: D.NegativeBinomial(3, 0.4 * a), lambda a: stats.nbinom(3, 1 - 0.4 * a)),
    "categorical": (
        lambda a: D.Categorical(torch.stack([1 - 0.4 * a, 0.4 * a], -1)),
        lambda a: stats.bernoulli(0.4 * a),
    ),
}
if hasattr(D, "GeneralizedPareto"):
    FAMILIES["generalised pareto"] = lambda a: D.GeneralizedPareto(0.0, a, 0.2), lambda a: stats.genpareto(0.2, 0, a)
AFFINE = {"plain": (0.0, 1.0), "shifted": (1.5, 1.0), "scaled": (0.0, 0.3), "reflected": (2.0, -4.0)}
BELIEFS = Grid(1500), Particles(6000, 6)


def affine(base, shift, scale):
    return D.TransformedDistribution(base, D.AffineTransform(shift, scale))


def transformed(base, name):
    return base if name == "plain" else affine(base, *AFFINE[name])


def posteriors(problem, readings):
    model = Model(problem)
    observations = T(readings, dtype=torch.float64)[None, :, None]
    history = model.replay(torch.ones_like(observations), observations)
    return [PosteriorSummary(belief.follow(model, history, 0), history, torch.Size()) for belief in BELIEFS]


def assert_matches(problem, readings, values, likelihood):
    """`values` are the prior's quantiles at even levels, so this is importance sampling from the prior."""
    weights = likelihood / likelihood.sum()
    mean = weights @ values
    sd = np.sqrt(weights @ (values - mean) ** 2)
    possible = values[weights > 0]
    for found in posteriors(problem, readings):
        assert float(found.mean["a"]) == pytest.approx(mean, abs=0.07 * sd)
        assert float(found.sd["a"]) == pytest.approx(sd, rel=0.08)
        assert float(found.information) == pytest.approx(stats.entropy(weights, np.ones_like(weights)), abs=0.07)
        low, high = found.interval(0.999)["a"]
        assert possible.min() - 0.02 * sd < low and high < possible.max() + 0.02 * sd


LEVELS = (np.arange(20_000) + 0.5) / 20_000


@pytest.mark.parametrize("transform", AFFINE)
@pytest.mark.parametrize("family", FAMILIES)
def test_as_a_prior(family, transform):
    """The reading lies towards the base's lower end, where a lost bound would show."""
    (own, twin), (shift, scale) = FAMILIES[family], AFFINE[transform]
    values = shift + scale * twin(1.0).ppf(LEVELS)
    reading, noise = values[600], 0.5 * abs(values[15_000] - values[5000])
    problem = problem_of({"a": transformed(own(T(1.0)), transform)}, lambda t, d: {"y": D.Normal(t["a"], noise)})
    assert_matches(problem, [reading], values, stats.norm.pdf(reading, values, noise))


@pytest.mark.parametrize(
    "transform", [*(pytest.param(name, marks=[pytest.mark.slow] * (name != "reflected")) for name in AFFINE), "moving"]
)
@pytest.mark.parametrize("family", FAMILIES)
def test_as_an_outcome(family, transform):
    """With `moving`, the parameter is the shift itself."""
    (own, twin), values = FAMILIES[family], 0.5 + 1.5 * LEVELS
    inner, discrete = twin(1.0).ppf([0.2, 0.45, 0.7]), hasattr(twin(1.0), "pmf")
    prior = {"a": D.Uniform(0.5, 2.0)}
    if transform != "moving":
        problem = problem_of(prior, lambda t, d: {"y": transformed(own(t["a"]), transform)})
        likelihood = (twin(values).pmf if discrete else twin(values).pdf)(inner[:, None]).prod(0)
        assert_matches(problem, AFFINE[transform][0] + AFFINE[transform][1] * inner, values, likelihood)
        stopwise.train(problem, horizon=1, method="greedy", belief="particles").decide([], [])
        return
    problem = problem_of(prior, lambda t, d: {"y": affine(own(1 + 0 * t["a"]), t["a"], 1.0)})
    if discrete:
        with pytest.raises(stopwise.StopwiseError, match="is discrete, but a continuous parameter shifts"):
            stopwise.posterior(problem, [], [])
    elif family != "gamma":  # whose likelihood has a pole, which no quadrature here could referee
        assert_matches(problem, inner + 1.2, values, twin(1.0).pdf(inner[:, None] + 1.2 - values).prod(0))


def test_a_count_shifted_by_a_whole_parameter():
    problem = problem_of({"a": D.Binomial(6, 0.5)}, lambda t, d: {"y": affine(D.Poisson(2 + 0 * t["a"]), t["a"], 1.0)})
    values = stats.binom(6, 0.5).ppf(LEVELS)
    assert_matches(problem, [3.0, 5.0], values, stats.poisson(2).pmf(np.array([[3], [5]]) - values).prod(0))


def test_a_mixture_with_shared_weights_as_an_outcome():
    def outcome(theta, design):
        components = D.Normal(torch.stack([theta["a"]] * 2, -1), T([0.2, 2.0]))
        return {"y": D.MixtureSameFamily(D.Categorical(T([0.9, 0.1])), components)}

    problem, values, readings = problem_of({"a": D.Uniform(0.0, 5.0)}, outcome), 5 * LEVELS, np.array([1.2, 1.4, 4.0])
    each = 0.9 * stats.norm.pdf(readings[:, None], values, 0.2) + 0.1 * stats.norm.pdf(readings[:, None], values, 2)
    assert_matches(problem, readings, values, each.prod(0))
    assert stopwise.train(problem, horizon=1, method="greedy").decide([], []).expected_gain > 1


def test_vectors_keep_their_bounds_and_their_totals():
    shares = problem_of(
        {"p": affine(D.Dirichlet(torch.ones(3)), 0.0, 100.0)}, lambda t, d: {"y": D.Categorical(t["p"] / 100)}
    )
    found = stopwise.posterior(shares, [[0.0]] * 3, [[0], [0], [1]])
    assert found.mean["p"].tolist() == pytest.approx([50, 100 / 3, 100 / 6], abs=1)
    waits = problem_of(
        {"w": D.Independent(affine(D.Exponential(torch.ones(2)), T([1.0, -1.0]), T([1.0, -1.0])), 1)},
        lambda t, d: {"y": D.Independent(D.Normal(t["w"], 0.1), 1)},
    )
    exact = stats.truncnorm(1.1, np.inf, 0.89, 0.1).mean()
    found = stopwise.posterior(waits, [[0.0]], [[0.9, -0.9]])
    assert found.mean["w"].tolist() == pytest.approx([exact, -exact], abs=0.003)


class OnlySamples(D.Distribution):
    arg_constraints, support = {}, D.constraints.real

    def sample(self, shape=()):
        return torch.randn(shape)


@pytest.mark.parametrize(
    ("prior", "outcome", "message"),
    [
        (OnlySamples(), lambda a: D.Normal(a, 1.0), r"prior\['a'\], a OnlySamples.*log_prob"),
        (D.Normal(0.0, 1.0), lambda a: OnlySamples(), "outcome 'y', a OnlySamples, needs"),
        (D.TransformedDistribution(D.Normal(0.0, 1.0), D.AbsTransform()), lambda a: D.Normal(a, 1.0), "cannot be used"),
        (D.Wishart(T(3.0), torch.eye(2)), lambda a: D.Normal(a[..., 0, 0], 1.0), "a Wishart, cannot be used"),
        (affine(D.Multinomial(3, torch.ones(3)), 0.0, 2.0), lambda a: D.Normal(a[..., 0], 1.0), "fixed total"),
    ],
)
def test_what_cannot_be_used_is_refused_with_the_cause(prior, outcome, message):
    with pytest.raises(stopwise.StopwiseError, match=message):
        stopwise.posterior(problem_of({"a": prior}, lambda t, d: {"y": outcome(t["a"])}), [], [])


def test_validation_stays_on_for_other_threads():
    with ThreadPoolExecutor(1) as other, unvalidated():
        torch.distributions.Normal(0.0, -1.0)
        with pytest.raises(ValueError, match="scale"):
            other.submit(torch.distributions.Normal, 0.0, -1.0).result()
    assert torch.distributions.Distribution._validate_args is True
