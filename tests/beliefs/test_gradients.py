"""Gradient moves, against closed forms and importance sampling."""

import warnings

import numpy as np
import pytest
import torch
from scipy import special, stats
from support import gaussian_information, gaussian_posterior, problem_of, setting_of
from torch.distributions import (
    Bernoulli,
    Binomial,
    Categorical,
    Cauchy,
    Dirichlet,
    HalfNormal,
    Laplace,
    LogNormal,
    Normal,
    Poisson,
    Uniform,
)

import stopwise
from stopwise.beliefs.gradients import LogPosterior, probe
from stopwise.beliefs.mcmc import evaluated
from stopwise.beliefs.particles import HamiltonianParticles, Particles
from stopwise.beliefs.summary import PosteriorSummary
from stopwise.diagnostics.screening import Screening
from stopwise.model.history import Earlier
from stopwise.model.model import Model
from stopwise.model.outcomes.censoring import KINDS, MISSING

NOISE = 0.5
pytestmark = pytest.mark.filterwarnings("error::stopwise.StopwiseWarning")


def linear(theta, design):
    return (theta["w"] * design["x"]).sum(-1)


def regression(size, rows, outcome=lambda mean: LogNormal(mean, NOISE), prior=None):
    """By default the readings' logarithms are a linear Gaussian model, which no special method recognises."""
    features = torch.randn(rows, size, generator=torch.Generator().manual_seed(size), dtype=torch.float64)
    problem = problem_of(
        {"w": prior or Normal(torch.zeros(size), 1.0)},
        lambda theta, design: {"y": outcome(linear(theta, design))},
        {"x": stopwise.Choice(features.tolist())},
    )
    return problem, features


def log_readings(features, seed=0):
    rng = np.random.default_rng(seed)
    return torch.tensor(rng.normal(features.numpy() @ rng.normal(size=features.shape[1]), NOISE))


def history_of(model, readings, censoring=None):
    readings = readings.reshape(-1, readings.shape[-1], 1)
    return model.replay(torch.arange(readings.shape[1]).expand(len(readings), -1)[..., None], readings, None, censoring)


def assert_moments(found, mean, sd, tolerance=0.06):
    assert ((found.mean["w"] - mean) / sd).abs().max() < tolerance
    assert (found.sd["w"] / sd - 1).abs().max() < tolerance


def assert_gaussian(found, features, logs, tolerance=0.06):
    mean, covariance = gaussian_posterior(features, logs, NOISE)
    assert_moments(found, mean, covariance.diagonal().sqrt(), tolerance)
    return float(gaussian_information(mean, covariance))


@pytest.mark.parametrize(
    ("outcome", "expected"),
    [
        (lambda w, x: Bernoulli(logits=(w * x).sum(-1)), True),
        (lambda w, x: Bernoulli(probs=torch.sigmoid((w * x).sum(-1))), True),
        (lambda w, x: Binomial(20, probs=torch.sigmoid((w * x).sum(-1))), True),
        (lambda w, x: Poisson((w * x).sum(-1).exp()), True),
        (lambda w, x: Normal((w * x).sum(-1), w[..., 0].exp()), True),
        (lambda w, x: Laplace((w * x).sum(-1), 1.0), True),
        (lambda w, x: Normal((w * x).sum(-1).detach(), 1.0), False),
        (lambda w, x: Normal((w * x)[..., 1:].sum(-1) + w[..., 0].detach(), 1.0), False),
        (lambda w, x: Normal(((4 * w).floor() * x).sum(-1), 1.0), False),
        (lambda w, x: Normal(torch.as_tensor(np.sum((w * x).numpy(), -1)), 1.0), False),
    ],
    ids=["logits", "probs", "binomial", "poisson", "scale", "kink", "detached", "part_detached", "steps", "numpy"],
)
def test_the_probe_accepts_only_a_gradient_that_predicts_changes(outcome, expected):
    problem, _ = regression(8, 10)
    toy = problem_of(problem.prior, lambda theta, design: {"y": outcome(theta["w"], design["x"])}, problem.designs)
    assert probe(Model(toy)).differentiable is expected


def test_only_many_differentiable_parameters_get_gradient_moves():
    def belief(size, outcome=lambda mean: Bernoulli(logits=mean), asked=None):
        return setting_of(regression(size, 4, outcome)[0], belief=asked).belief

    assert type(belief(12)) is type(belief(12, asked=Particles(2000))) is HamiltonianParticles
    assert type(belief(11)) is type(belief(12, lambda mean: Bernoulli(logits=mean.round()))) is Particles


@pytest.mark.parametrize("reads_stage", [False, True])
def test_the_log_posterior_equals_the_models_own_and_has_its_slope(reads_stage):
    class Mixed(stopwise.Problem):
        prior = {
            "a": Normal(1.0, 2.0),
            "b": Normal(-3.0, 0.5),
            "c": Uniform(0.0, 1.0),
            "d": Uniform(2.0, 5.0),
            "e": LogNormal(0.0, 0.3),
            "f": LogNormal(1.0, 0.3),
            "g": Cauchy(0.0, 1.0),
            "shares": Dirichlet(torch.ones(3)),
            "sd": HalfNormal(9.0),
        }
        designs = {"x": stopwise.Interval(0, 1)}

        def likelihood(self, theta, design, state):
            total = sum(theta[name] for name in "abcdef") + theta["g"].atan() + theta["shares"][..., 0]
            return {"y": Normal(total * design["x"] + (state["stage"] if reads_stage else 0), 1 + theta["sd"])}

    model, censoring = Model(Mixed()).precise(), torch.zeros(1, 6, 1, dtype=torch.long)
    censoring[0, 2], censoring[0, 3] = MISSING, KINDS.index(">")
    designs, readings = torch.tensor([[0.5, 0.2, 0.3, 0.9, 0.7, 0.5], [1.0, 2.0, torch.nan, 3.0, 50.0, 1.0]])
    history = model.replay(designs[None, :, None], readings[None, :, None], None, censoring)
    history = model.ignoring(history, frozenset([4]))
    torch.manual_seed(0)
    coordinates, target = model.parameters.sample(20).T, LogPosterior(model, history, probe(model), power=0.3)
    point, own = target(target.priors.unconstrained(coordinates)), evaluated(coordinates[None], model, history)
    assert torch.allclose(point.terms, torch.cat(own.parts()[1:]), atol=1e-4)
    step = 1e-6 * torch.randn_like(coordinates)
    change = target.log_density(point.position + step) - target.log_density(point.position - step)
    assert torch.allclose(change, 2 * (point.gradient * step).sum(0), rtol=1e-3, atol=1e-10)


@pytest.mark.parametrize("rows", [0, 5, 30])
def test_the_posterior_matches_the_closed_form(rows):
    problem, features = regression(10, 30)
    logs = log_readings(features)[:rows]
    found = stopwise.posterior(problem, np.arange(rows)[:, None], logs.exp()[:, None])
    assert float(found.information) == pytest.approx(assert_gaussian(found, features[:rows], logs), abs=0.12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "density"),
    [
        (Uniform(-torch.ones(8), 1.0), stats.uniform(-1, 2)),
        (Cauchy(torch.zeros(8), 0.3), stats.cauchy(0, 0.3)),
    ],
    ids=["bounded", "heavy_tailed"],
)
def test_logistic_regression_matches_importance_sampling(prior, density):
    problem, features = regression(8, 40, lambda mean: Bernoulli(logits=mean), prior)
    rng, inputs = np.random.default_rng(0), features.numpy()
    readings = rng.random(40) < special.expit(inputs @ rng.uniform(-0.6, 0.6, 8))
    draws = stats.t(5, scale=0.45).rvs((300_000, 8), rng)
    logs = (density.logpdf(draws) - stats.t(5, scale=0.45).logpdf(draws)).sum(1)
    weights = special.softmax(logs - np.logaddexp(0, draws @ (inputs.T * (1 - 2 * readings))).sum(1))
    mean = weights @ draws
    found = stopwise.posterior(problem, np.arange(40)[:, None], readings[:, None].astype(float))
    assert_moments(found, torch.tensor(mean), torch.tensor(weights @ (draws - mean) ** 2).sqrt(), 0.1)


@pytest.mark.slow
def test_a_vector_of_shares_matches_its_conjugate_posterior():
    problem = problem_of({"w": Dirichlet(torch.ones(10))}, lambda theta, design: {"y": Categorical(theta["w"])})
    readings = torch.tensor([0, 0, 1, 0, 2, 5, 0, 1, 9, 0, 1, 1] * 2)
    exact = Dirichlet(1.0 + readings.bincount())
    assert_moments(stopwise.posterior(problem, torch.zeros(24, 1), readings[:, None]), exact.mean, exact.stddev)


@pytest.mark.parametrize(
    "spoil",
    [lambda mean: 0.7 * mean + 0.3 * mean.detach(), lambda mean: torch.as_tensor(mean.numpy())],
    ids=["misleading", "failing"],
)
def test_the_moves_stay_exact_whatever_the_gradient(spoil):
    problem, features = regression(3, 8, lambda mean: LogNormal(spoil(mean), NOISE))
    model, logs = Model(problem).precise(), log_readings(features)
    history = history_of(model, logs.exp())
    found = PosteriorSummary(HamiltonianParticles(8000).follow(model, history, 0, torch.float64), history, torch.Size())
    assert_gaussian(found, features, logs, 0.08)


def test_an_episode_does_not_depend_on_the_others():
    problem, features = regression(12, 4)
    model, readings = Model(problem), torch.stack([log_readings(features, seed) for seed in range(3)]).exp()
    together, alone = (
        HamiltonianParticles(256).follow(model, history_of(model, y), 0) for y in (readings, readings[2])
    )
    assert torch.equal(together.mean[2], alone.mean[0])


@pytest.mark.slow
def test_the_result_does_not_depend_on_how_the_rows_arrived_and_an_outlier_is_left_out():
    problem, features = regression(8, 40)
    model, logs = Model(problem).precise(), log_readings(features)
    logs[30] += 20
    history, stepwise = history_of(model, logs.exp()), Screening(model, 1, leave_out=True)
    for stage in 0, 1, 20, 31, 37, 38, 39:
        stepwise.follow(history.until(stage))
    first, second = stepwise.follow(history), Screening(model, 1, leave_out=True).follow(history)
    assert type(first.belief) is HamiltonianParticles and first.history.ignored == {30}
    assert torch.equal(first.posteriors.mean, second.posteriors.mean)
    assert torch.equal(first.posteriors.information, second.posteriors.information)
    kept = torch.arange(40) != 30
    assert_gaussian(PosteriorSummary(first.posteriors, first.history, torch.Size()), features[kept], logs[kept])


@pytest.mark.slow
@pytest.mark.parametrize("rows", [0, 6])
def test_information_is_measured_from_earlier_rows(rows):
    problem, features = regression(8, 16)
    model, logs = Model(problem).precise(), log_readings(features)
    whole = history_of(model, logs.exp())
    model = model.after(Earlier(whole.until(10), "earlier.csv", lambda: None))
    history = model.replay(whole.designs[:, 10 : 10 + rows], whole.observations[:, 10 : 10 + rows])
    screened = Screening(model, 1, leave_out=False).follow(history)
    found = PosteriorSummary(screened.posteriors, history, torch.Size())
    assert type(screened.belief) is HamiltonianParticles
    assert_gaussian(found, features[: 10 + rows], logs[: 10 + rows])
    before, after = (
        torch.distributions.MultivariateNormal(*gaussian_posterior(features[:end], logs[:end], NOISE))
        for end in (10, 10 + rows)
    )
    assert float(found.information) == pytest.approx(float(torch.distributions.kl_divergence(after, before)), abs=0.2)


@pytest.mark.slow
def test_information_about_one_of_many_parameters():
    problem, features = regression(9, 20)
    prior, logs = {"a": Normal(0.0, 1.0), "w": Normal(torch.zeros(8), 1.0)}, log_readings(features)

    def likelihood(theta, design):
        return {"y": LogNormal(theta["a"] * design["x"][..., 0] + (theta["w"] * design["x"][..., 1:]).sum(-1), NOISE)}

    problem = problem_of(prior, likelihood, problem.designs, interest=["a"])
    found = stopwise.posterior(problem, np.arange(20)[:, None], logs.exp()[:, None])
    mean, covariance = gaussian_posterior(features, logs, NOISE)
    assert float(found.information) == pytest.approx(float(gaussian_information(mean[:1], covariance[:1, :1])), abs=0.2)


@pytest.mark.slow
def test_a_batch_matches_the_closed_form():
    problem, features = regression(12, 6)
    logs = torch.stack([log_readings(features, seed) for seed in range(2)])
    found = stopwise.posterior(problem, torch.arange(6).expand(2, 6)[..., None], logs.exp()[..., None])
    mean, covariance = gaussian_posterior(features, logs, NOISE)
    assert_moments(found, mean, covariance.diagonal().sqrt())


@pytest.mark.slow
def test_separate_modes_are_left_to_the_other_moves():
    problem, features = regression(8, 14)
    logs = 2 * features[:, 0] + features[:, 1:].sum(1) / 2

    def likelihood(theta, design):
        mirrored = torch.cat([theta["w"][..., :1].abs(), theta["w"][..., 1:]], -1)
        return {"y": Normal((mirrored * design["x"]).sum(-1), NOISE)}

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem = problem_of(problem.prior, likelihood, problem.designs)
        found = stopwise.posterior(problem, np.arange(14)[:, None], logs[:, None])
    assert ["separate modes" in str(each.message) for each in caught] == [True]
    assert [mode.probability for mode in found.separate_modes["w[0]"]] == pytest.approx([0.5, 0.5], abs=0.05)


@pytest.mark.slow
def test_a_saved_policy_keeps_its_moves_and_a_campaign_reads_a_file(tmp_path):
    problem, features = regression(12, 16)
    logs, path = log_readings(features), tmp_path / "rows.csv"
    path.write_text("x,y\n" + "".join(f"{row},{float(each.exp())}\n" for row, each in enumerate(logs)))
    stopwise.train(problem, horizon=20, method="greedy").save(tmp_path / "policy")
    policy = stopwise.load_policy(tmp_path / "policy", problem=problem)
    assert '"hamiltonian_particles"' in (tmp_path / "policy" / "policy.json").read_text()
    advice = stopwise.Campaign(policy, path).ask()
    assert_gaussian(advice.posterior, features, logs)
    spreads = (features @ gaussian_posterior(features, logs, NOISE)[1] * features).sum(1)
    assert advice.expected_gain == pytest.approx(float((spreads.max() / NOISE**2).log1p() / 2), rel=0.15)


@pytest.mark.slow
def test_a_gaussian_belief_hands_a_censored_row_over_to_gradient_moves():
    problem, features = regression(12, 8, lambda mean: Normal(mean, NOISE))
    setting, readings = setting_of(problem), log_readings(features)
    censoring = torch.zeros(1, 8, 1, dtype=torch.long)
    censoring[0, 5], readings[5] = KINDS.index(">"), -100.0  # a limit that tells nothing
    history = history_of(setting.model, readings, censoring)
    posteriors = setting.belief.follow(setting.model, history, 0)
    assert type(posteriors._particles).__name__ == "HamiltonianBeliefState"
    kept = torch.arange(8) != 5
    assert_gaussian(PosteriorSummary(posteriors, history, torch.Size()), features[kept], readings[kept], 0.15)
