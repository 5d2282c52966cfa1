"""Posteriors at the edges: next to a bound, far in a prior's tail, over many decades, and after huge counts."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from support import problem_of, setting_of
from torch import distributions as D

import stopwise
from stopwise._compat.policies import priors_as_in
from stopwise.beliefs.grid import Grid
from stopwise.beliefs.independent import Independent
from stopwise.beliefs.particles import Particles
from stopwise.beliefs.summary import PosteriorSummary
from stopwise.model.model import Model

pytestmark = pytest.mark.filterwarnings("ignore::stopwise.StopwiseWarning")


def problem_with(prior, outcome):
    return problem_of({"a": prior}, lambda t, d: {"y": outcome(t["a"])})


def posterior_of(prior, outcome, readings):
    return stopwise.posterior(problem_with(prior, outcome), [[0.0]] * len(readings), [[each] for each in readings])


def assert_matches(found, exact, slack=0.02, name="a"):
    sd = exact.std()
    assert float(found.mean[name]) == pytest.approx(exact.mean(), abs=slack * sd)
    assert float(found.sd[name]) == pytest.approx(sd, abs=slack * sd)
    assert list(map(float, found.interval(0.9)[name])) == pytest.approx(exact.interval(0.9), abs=2 * slack * sd)
    assert not found.collapsed


def tabulated(edges, log_density):
    middles = (edges[1:] + edges[:-1]) / 2
    return stats.rv_histogram((special.softmax(log_density(middles)), edges), density=True)


@pytest.mark.parametrize(
    ("first", "second", "tries"),
    [(0.5, 0.5, 1000), (0.5, 0.5, 5000), (0.2, 0.8, 1000), (0.1, 0.9, 100), (0.01, 0.01, 20), (0.3, 40.0, 10**8)],
)
def test_no_events_under_a_beta_prior(first, second, tries, recwarn):
    exact = stats.beta(first, second + tries)
    found = posterior_of(D.Beta(first, second), lambda a: D.Binomial(tries, a), [0])
    assert_matches(found, exact)
    assert exact.cdf(float(found.interval(0.9)["a"][0])) == pytest.approx(0.05, abs=1e-3)
    assert not recwarn
    mirrored = posterior_of(stats.beta(second, first), lambda a: D.Binomial(tries, a), [tries])
    assert 1 - float(mirrored.mean["a"]) == pytest.approx(exact.mean(), abs=0.02 * exact.std())


@settings(max_examples=15)
@given(st.floats(-2, 1), st.floats(-2, 1), st.integers(1, 9), st.sampled_from([0, 1e-4, 0.3, 1]))
def test_any_beta_prior_and_any_number_of_tries(log_first, log_second, digits, share):
    first, second, tries = 10**log_first, 10**log_second, 10**digits
    events = round(share * tries)
    prior = D.Beta(torch.tensor(first, dtype=torch.float64), second)
    found = posterior_of(prior, lambda a: D.Binomial(tries, a), [events])
    assert_matches(found, stats.beta(first + events, second + tries - events))


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize(("shape", "from_scipy"), [(0.001, False), (0.001, True), (5e-5, False)])
def test_a_vague_gamma_prior(shape, from_scipy, unit, recwarn):
    prior = stats.gamma(shape, scale=unit / shape) if from_scipy else D.Gamma(shape, shape / unit)
    found = posterior_of(prior, lambda a: D.Poisson(a / unit), [7, 5, 9])
    assert_matches(found, stats.gamma(21 + shape, scale=unit / (3 + shape)))
    assert float(posterior_of(prior, lambda a: D.Poisson(a / unit), []).mean["a"]) == pytest.approx(unit, rel=0.01)
    assert not recwarn


def test_a_vague_inverse_gamma_prior():
    readings = np.linspace(-3, 3, 12)
    found = posterior_of(D.InverseGamma(0.001, 0.001), lambda a: D.Normal(0 * a, a.sqrt()), readings)
    assert_matches(found, stats.invgamma(6.001, scale=0.001 + (readings**2).sum() / 2))


@pytest.mark.parametrize("time", [3e4, 1.0, 0.02])
def test_a_prior_over_seven_decades(time):
    exact = tabulated(
        np.geomspace(1e-5, 100, 20_001), lambda k: stats.norm.logpdf(0.4, np.exp(-time * k), 0.05) - np.log(k)
    )
    assert_matches(posterior_of(stats.loguniform(1e-5, 100), lambda a: D.Normal((-time * a).exp(), 0.05), [0.4]), exact)


@pytest.mark.parametrize(
    ("prior", "same"),
    [
        (stats.truncate(stats.Normal(), lb=0), stats.halfnorm()),
        (stats.exp(stats.Normal()), stats.lognorm(1)),
        (2 * stats.Uniform(a=0, b=1) + 0.5, stats.uniform(0.5, 2)),
        (D.TransformedDistribution(D.Beta(0.3, 0.6), D.AffineTransform(0.5, 2.0)), stats.beta(0.3, 0.6, 0.5, 2)),
        (stats.gamma(0.3, loc=0.5), stats.gamma(0.3, loc=0.5)),
    ],
    ids=["truncated", "exp", "scaled", "scaled beta", "shifted gamma"],
)
def test_truncated_and_transformed_priors(prior, same):
    values = same.ppf((np.arange(100_000) + 0.5) / 100_000)
    weights = stats.norm.pdf(0.4, np.exp(-values), 0.1)
    mean = np.average(values, weights=weights)
    found = posterior_of(prior, lambda a: D.Normal((-a).exp(), 0.1), [0.4])
    assert float(found.mean["a"]) == pytest.approx(mean, abs=2e-3)
    assert float(found.sd["a"]) == pytest.approx(np.average((values - mean) ** 2, weights=weights) ** 0.5, abs=2e-3)


def test_a_perfect_score():
    levels = np.linspace(0, 4, 30)
    problem = problem_of({"a": D.Normal(0.0, 1.0)}, lambda t, d: {"y": D.Bernoulli(logits=1.5 * (t["a"] - d["x"]))})
    exact = tabulated(
        np.linspace(0, 10, 4001), lambda a: special.log_expit(1.5 * (a - levels[:, None])).sum(0) - a**2 / 2
    )
    assert_matches(stopwise.posterior(problem, levels[:, None], np.ones((30, 1))), exact)


@pytest.mark.parametrize("others", [0, 1, 3], ids=["one grid", "two axes", "independent"])
@pytest.mark.parametrize("truth", [5.0, -9.0, 40.0])
@pytest.mark.usefixtures("approximate")
def test_a_truth_far_out(truth, others):
    prior = {name: D.Normal(0.0, 1.0) for name in "abcd"[: 1 + others]}
    problem = problem_of(prior, lambda t, d: {f"y{name}": D.Normal(t[name], 0.5) for name in prior})
    found = stopwise.posterior(problem, [[0.0]], [[truth] + [0.5] * others])
    assert_matches(found, stats.norm(0.8 * truth, 0.2**0.5))
    information = 0.5 * ((0.8 * truth) ** 2 + 0.16 * others + (1 + others) * (0.2 - 1 - np.log(0.2)))
    assert float(found.information) == pytest.approx(information, abs=0.02)


def test_a_far_mode_with_no_slope_that_leads_to_it():
    exact = tabulated(np.linspace(11.9, 12.1, 4001), lambda a: 8 * stats.cauchy.logpdf(12, a, 0.01) - a**2 / 2)
    assert_matches(posterior_of(D.Normal(0.0, 1.0), lambda a: D.Cauchy(a, 0.01), [12.0] * 8), exact)


def test_a_whole_number_far_out():
    assert_matches(posterior_of(D.Poisson(3.0), lambda a: D.Binomial(a, 0.5), [40]), stats.poisson(1.5, loc=40))


def test_a_variance_that_lies_in_the_far_tail():
    assert_matches(posterior_of(D.LogNormal(0.0, 2.5), lambda a: D.Normal(a, 1.0), []), stats.lognorm(2.5))


@pytest.mark.parametrize("fails", [False, True], ids=["NaN", "error"])
def test_a_model_that_is_undefined_beyond_its_priors_reach(fails):
    def outcome(a):
        if fails and (a < 0).any():
            raise ValueError("a negative length")
        return D.Normal(a.sqrt().square(), 1.0)

    assert_matches(posterior_of(D.Normal(7.0, 1.0), outcome, [8.0]), stats.norm(7.5, 0.5**0.5))


@pytest.mark.parametrize(("reading", "mean"), [("<3", 2.061), (">10", 10.286)])
def test_a_strict_limit_on_a_censored_count(reading, mean):
    found = posterior_of(D.Gamma(2.0, 0.5), lambda a: stopwise.Censored(D.Poisson(a), low=3, high=10), [reading])
    assert float(found.mean["a"]) == pytest.approx(mean, abs=1e-3)


def test_a_limit_far_in_the_tail_of_a_lifetime():
    assert_matches(posterior_of(D.Gamma(400.0, 400.0), D.Exponential, [">60"]), stats.gamma(400, scale=1 / 460))


OWN_BELIEFS = {
    "grid": (Grid(2000), 0.03),
    "independent": (Independent(2000), 0.03),
    "particles": (Particles(8192), 0.1),
}
CONJUGATE = {
    "no events": (D.Beta(0.2, 0.8), lambda a: D.Binomial(1000, a), [0], stats.beta(0.2, 1000.8)),
    "vague": (D.Gamma(0.001, 0.001), D.Poisson, [7, 5, 9], stats.gamma(21.001, scale=1 / 3.001)),
    "huge counts": (D.Gamma(1e4, 1e-2), D.Poisson, [1_003_000], stats.gamma(1_013_000, scale=1 / 1.01)),
    "huge trials": (D.Beta(3e3, 7e3), lambda a: D.Binomial(2e6, a), [602_000], stats.beta(605_000, 1_405_000)),
    "rare events": (D.Beta(2.0, 1e9), lambda a: D.Binomial(1e9, a), [5], stats.beta(7, 2e9)),
    "a rare yes": (D.Beta(2.0, 1e9), D.Bernoulli, [1], stats.beta(3, 1e9)),
}


@pytest.mark.parametrize("belief", OWN_BELIEFS)
@pytest.mark.parametrize("name", CONJUGATE)
def test_the_policys_own_belief_in_single_precision(name, belief):
    (prior, outcome, readings, exact), (belief, slack) = CONJUGATE[name], OWN_BELIEFS[belief]
    model, observations = Model(problem_with(prior, outcome)), torch.tensor(readings)[None, :, None]
    model = model.in_precision(torch.float32)
    history = model.replay(0 * observations, observations)
    assert_matches(PosteriorSummary(belief.follow(model, history, 0), history, torch.Size()), exact, slack)


def variants(visitors):
    names = list("abcde")
    return problem_of(
        {name: D.Beta(0.5, 0.5) for name in names},
        lambda t, d: {"sales": D.Binomial(d["visitors"], sum(t[name] * (d["arm"] == name) for name in names))},
        {"arm": stopwise.Choice(names), "visitors": stopwise.Choice(visitors)},
        payoffs=lambda self, theta: {name: 1000 * theta[name] for name in names},
    )


@pytest.mark.slow
def test_five_rates_with_jeffreys_priors():
    rows = {"a": (1200, 470), "b": (200, 25), "c": (1400, 60), "d": (1000, 0), "e": (1, 0)}
    policy = stopwise.train(variants([1, 200, 1000, 1200, 1400]), method="greedy", goal="decision", horizon=6, cost=-1)
    campaign = stopwise.Campaign(policy)
    for arm, (visitors, sales) in rows.items():
        campaign.tell(arm=arm, visitors=visitors, sales=sales)
    advice = campaign.ask()
    for arm, (visitors, sales) in rows.items():
        assert_matches(advice.posterior, stats.beta(0.5 + sales, 0.5 + visitors - sales), name=arm)
    assert advice.chance_wrong == pytest.approx(0.258, abs=0.005) and not advice.unreliable


@pytest.mark.parametrize("visitors", [[1, 1400], [10, 10**6]])
@pytest.mark.slow_for("visitors1")
def test_five_rates_get_a_grid_each_whatever_the_designs(visitors):
    assert isinstance(setting_of(variants(visitors), horizon=1).belief, Independent)


@pytest.mark.parametrize(
    "draw",
    [
        lambda random: random.exponential(1, 100),
        lambda random: random.exponential(1e-6, 40),
        lambda random: -random.gamma(0.5, 1e6, 500),
        lambda random: random.gamma(2, 1, 1000) * (random.random(1000) > 0.3),
    ],
    ids=["exponential", "few", "negative", "with zeros"],
)
@pytest.mark.parametrize("seed", [1, 2])
def test_skewed_samples_keep_their_mean_their_sd_and_their_sign(draw, seed):
    samples = draw(np.random.default_rng(seed))
    found, sd = posterior_of(samples, lambda a: D.Normal(a, samples.std()), []), samples.std(ddof=1)
    assert [float(found.mean["a"]), float(found.sd["a"])] == pytest.approx([samples.mean(), sd], abs=0.06 * sd)
    assert (found.sample(8000)["a"] * samples.mean() >= 0).all()


@pytest.mark.parametrize(("first", "second", "tries"), [(0.5, 0.5, 5000), (0.1, 0.9, 1000), (0.01, 0.01, 20)])
def test_no_events_in_the_coordinates_of_an_older_policy(first, second, tries):
    with priors_as_in({}):
        found = posterior_of(D.Beta(first, second), lambda a: D.Binomial(tries, a), [0])
    assert not found._space.parameters[0].is_stretched
    assert_matches(found, stats.beta(first, second + tries))


def test_a_vector_of_rates_with_no_events():
    tries = torch.tensor([1000.0, 50.0, 1.0])
    problem = problem_of(
        {"a": D.Beta(torch.full((3,), 0.2), 0.8)}, lambda t, d: {"y": D.Independent(D.Binomial(tries, t["a"]), 1)}
    )
    found, exact = stopwise.posterior(problem, [[0.0]], [[0, 0, 0]]), stats.beta(0.2, 0.8 + tries.numpy())
    assert found.mean["a"].numpy() / exact.std() == pytest.approx(exact.mean() / exact.std(), abs=0.05)
    assert found.sd["a"].numpy() == pytest.approx(exact.std(), rel=0.1)


@pytest.mark.parametrize(
    "prior",
    [D.Beta(0.1, 0.4), D.Gamma(0.001, 0.001), stats.loguniform(1e-9, 1e3)],
    ids=["beta", "gamma", "log-uniform"],
)
def test_a_stretched_priors_draws_follow_its_density(prior):
    parameter = Model(problem_with(prior, D.Poisson)).parameters.parameters[0]
    edges = np.linspace(float(parameter.low), float(parameter.high), 20_001)
    exact = tabulated(edges, lambda middles: parameter.log_density(torch.tensor(middles)[:, None]).numpy())
    torch.manual_seed(0)
    assert stats.kstest(parameter.sample(20_000)[:, 0].numpy(), exact.cdf).statistic < 0.015


def test_a_campaign_on_lifetimes_under_a_vague_prior():
    policy = stopwise.train(problem_with(D.Gamma(0.01, 0.01), D.Exponential), method="greedy", horizon=4, cost=-0.01)
    campaign = stopwise.Campaign(policy)
    for life in 7.0, 2.0:
        campaign.tell(x=0.5, y=life)
    assert_matches(campaign.ask().posterior, stats.gamma(2.01, scale=1 / 9.01))


@pytest.mark.parametrize("top", [0.66, 0.72, 0.76, 0.8])
def test_a_hard_edge_in_the_tail_of_a_piled_prior_leaves_the_quantiles_right(top):
    prior = {"a": D.Gamma(0.3, 1.9), "b": D.Normal(0.0, 1.0)}
    problem = problem_of(prior, lambda t, d: {"y": D.Uniform(t["a"] - 2, t["a"] + 2)})
    found, gamma = stopwise.posterior(problem, [[0.0]], [[top - 2]]), stats.gamma(0.3, scale=1 / 1.9)
    exact = gamma.ppf(0.99 * gamma.cdf(top))
    assert float(found.interval(0.98)["a"][1]) == pytest.approx(exact, abs=0.05 * float(found.sd["a"]))


def test_particles_give_the_sd_of_a_heavy_tailed_parameter_and_quantity():
    prior = {"a": D.LogNormal(torch.zeros(2), 2.0), "b": D.Normal(0.0, 2.0)}
    problem = problem_of(
        prior,
        lambda t, d: {
            name: D.Normal(each, 2.0) for name, each in zip("uvw", [*t["a"].log().unbind(-1), t["b"]], strict=True)
        },
        quantities=lambda self, t: {"c": t["b"].exp()},
    )
    found, exact = stopwise.posterior(problem, [[0.0]], [[0.0, 0.0, 0.0]]), stats.lognorm(2**0.5)
    assert [*found.sd["a"].tolist(), float(found.sd["c"])] == pytest.approx([exact.std()] * 3, rel=0.02)
    assert [*found.mean["a"].tolist(), float(found.mean["c"])] == pytest.approx([exact.mean()] * 3, rel=0.01)
