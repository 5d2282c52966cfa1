"""The exact Gaussian belief against dense linear algebra, its refusals, and what it does where it is not exact."""

import argparse
import json
import math

import pytest
import scipy.stats
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import problem_of
from torch.distributions import Independent, LogNormal, MultivariateNormal, Normal, StudentT, Uniform, kl_divergence

import stopwise
from stopwise import Choice, Interval, StopwiseError
from stopwise.beliefs.gaussian import Gaussian, is_gaussian, obstacle
from stopwise.beliefs.grid import Grid
from stopwise.beliefs.summary import PosteriorSummary
from stopwise.cli import evaluate as evaluate_command
from stopwise.methods.paper.learner import Paper
from stopwise.methods.preparation import prepare
from stopwise.model.arrays import as_history
from stopwise.model.costs import Constant
from stopwise.model.model import Model
from stopwise.model.outcomes.censoring import EXACT, MISSING
from stopwise.policy.policy import controller_of
from stopwise.problems.linear_gaussian import LinearGaussian

DOUBLE = torch.float64
X = {"x": Interval(0.5, 2.0)}


def greedy(problem, **settings):
    return stopwise.train(problem, **{"horizon": 6, "cost": -0.01, "method": "greedy", "progress": False} | settings)


def belief_of(policy):
    return controller_of(policy).decision_problem.belief


def own_posterior(policy, designs, readings):
    """By the policy's own belief."""
    controller = controller_of(policy)
    history, batch = as_history(controller.decision_problem.model, designs, readings)
    return PosteriorSummary(controller.state_after(history).posteriors, history, batch)


def in_own_units(posteriors):
    """The posterior of the parameters, in the order of their coordinates."""
    parameters = posteriors.model.parameters.parameters
    centre, scale = (torch.cat([getattr(each, name) for each in parameters]) for name in ("centre", "scale"))
    return MultivariateNormal(centre + scale * posteriors.mean[0], scale[:, None] * posteriors.covariance[0] * scale)


class Plant(stopwise.Problem):
    """Three outcomes, two with correlated noise, that depend on the design, the state, a condition and the stage."""

    designs = X
    conditions = {"heat": Uniform(0.0, 1.0)}
    initial_state = {"total": 0.0}

    def __init__(self, random, interest, correlated):
        root = torch.randn(2, 2, generator=random, dtype=DOUBLE)
        pair = MultivariateNormal(torch.tensor([3.0, -1.0], dtype=DOUBLE), root @ root.T + torch.eye(2) / 4)
        self.prior, self.interest = {"pair": pair, "level": Normal(-2.0, 0.5)}, interest
        self.mixing = torch.randn(3, 3, generator=random, dtype=DOUBLE)
        self.noise = torch.tensor([[1.0, 0.6 * correlated], [0.6 * correlated, 2.0]], dtype=DOUBLE)
        self.correlated = correlated

    def advance(self, state, design):
        return {"total": state["total"] + design["x"]}

    def likelihood(self, theta, design, state):
        values = torch.cat([theta["pair"], theta["level"][..., None]], -1)
        strength = (design["x"] + state["heat"]).sin() + state["stage"]
        means = values @ self.mixing.to(values).T * strength[..., None] + state["total"][..., None]
        noise = self.noise.to(values)
        if self.correlated:
            both = MultivariateNormal(means[..., :2], noise)
        else:
            both = Independent(Normal(means[..., :2], noise.diagonal().sqrt()), 1)
        return {"both": both, "third": Normal(means[..., 2], design["x"])}


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from([None, ["pair"]]), st.booleans())
def test_every_figure_matches_conditioning_the_joint_gaussian(seed, interest, correlated):
    random = torch.Generator().manual_seed(seed)
    problem = Plant(random, interest, correlated)
    model = Model(problem).precise()
    designs, heat = (torch.rand(1, 4, 1, generator=random, dtype=DOUBLE) + low for low in (0.5, 0))
    readings, kinds = 3 * torch.randn(1, 4, 3, generator=random, dtype=DOUBLE), torch.full((1, 4, 3), EXACT)
    kinds[0, 1] = MISSING
    kinds[0, 2, 0] = EXACT if correlated else MISSING
    history = model.replay(designs, readings.where(kinds == EXACT, math.nan), heat, kinds)
    assert obstacle(model, 4) is None

    def of_interest(each):
        size = 2 if interest else 3
        return MultivariateNormal(each.loc[:size], each.covariance_matrix[:size, :size])

    pair, posteriors = problem.prior["pair"], Gaussian().start(model, 1, 0, DOUBLE)
    mean = torch.tensor([3.0, -1.0, -2.0], dtype=DOUBLE)
    prior = truth = MultivariateNormal(mean, torch.block_diag(pair.covariance_matrix, torch.tensor([[0.25]])))
    for stage in range(4):
        x, seen, before, evidence = designs[0, stage, 0], kinds[0, stage] == EXACT, truth, 0.0
        if seen.any():
            slopes = (problem.mixing * ((x + heat[0, stage, 0]).sin() + stage))[seen]
            noise = torch.block_diag(problem.noise, x.square().view(1, 1))[seen][:, seen]
            reading = readings[0, stage, seen] - designs[0, :stage].sum()
            predictive = MultivariateNormal(slopes @ before.loc, slopes @ before.covariance_matrix @ slopes.T + noise)
            precision = before.precision_matrix + slopes.T @ noise.inverse() @ slopes
            pull = before.precision_matrix @ before.loc + slopes.T @ noise.inverse() @ reading
            truth = MultivariateNormal(torch.linalg.solve(precision, pull), precision_matrix=precision)
            evidence = predictive.log_prob(reading)
        if seen.all():
            own = posteriors.predictive(history.until(stage + 1))
            scores = torch.linalg.solve(own.factor, readings[0, stage] - own.mean)
            assert torch.allclose(own.factor, predictive.scale_tril)
            after = Gaussian().follow(model, history.until(stage + 1), 0, DOUBLE)
            assert torch.allclose(posteriors.mean + scores @ own.moves, after.mean)
        posteriors.update(history.until(stage + 1))
        assert is_gaussian(posteriors) and kl_divergence(in_own_units(posteriors), truth) < 1e-10
        information, step = (kl_divergence(of_interest(truth), of_interest(each)) for each in (prior, before))
        surprise = kl_divergence(truth, prior) + truth.entropy() - prior.entropy()
        found = [
            posteriors.information,
            posteriors.step_information,
            posteriors.log_evidence,
            posteriors.prior_surprise,
        ]
        expected = [float(each) for each in (information, step, evidence, surprise)]
        assert torch.cat(found).tolist() == pytest.approx(expected, rel=1e-7, abs=1e-7)


def test_fifty_coefficients_are_exact_in_every_summary():
    random = torch.Generator().manual_seed(0)
    inputs = torch.randn(20, 50, generator=random, dtype=DOUBLE) / 7
    readings = inputs @ torch.randn(50, generator=random, dtype=DOUBLE)
    problem = problem_of(
        {"w": Normal(torch.zeros(50), 1.0)},
        lambda t, d: {"y": Normal((t["w"] * inputs.to(t["w"])[d["row"].long()]).sum(-1), 0.125)},
        {"row": Choice(range(20))},
    )
    found = stopwise.posterior(problem, torch.arange(20)[:, None], readings[:, None])
    covariance = (torch.eye(50) + 64 * inputs.T @ inputs).inverse()
    mean = 64 * covariance @ inputs.T @ readings
    assert torch.allclose(found.mean["w"], mean, atol=1e-8) and torch.allclose(found.mode["w"], mean, atol=1e-8)
    assert torch.allclose(found.covariance, covariance, atol=1e-8)
    assert torch.allclose(found.interval(0.9)["w"][1], mean + 1.645 * covariance.diagonal().sqrt(), atol=0.03)


def test_a_vague_prior_and_precise_readings_lose_no_accuracy():
    prior = {"offset": Normal(0.0, 1e6), "slope": Normal(0.0, 1e6)}
    problem = problem_of(prior, lambda t, d: {"y": Normal(t["offset"] + t["slope"] * d["x"], 1e-3)}, X)
    found = stopwise.posterior(problem, [[1.0], [2.0]], [[5.0], [8.0]])
    assert [float(each) for each in found.mean.values()] == pytest.approx([2, 3], abs=1e-5)
    assert [float(each) for each in found.sd.values()] == pytest.approx([5**0.5 * 1e-3, 2**0.5 * 1e-3], rel=1e-4)


def test_a_normal_prior_from_scipy_counts():
    problem = problem_of({"a": scipy.stats.norm(4, 2)}, lambda t, d: {"y": Normal(t["a"] * d["x"], 2.0)}, X)
    policy = greedy(problem)
    found = own_posterior(policy, [[1.0]], [[6.0]])
    assert isinstance(belief_of(policy), Gaussian)
    assert (float(found.mean["a"]), float(found.sd["a"])) == pytest.approx((5, 2**0.5), rel=1e-5)


@pytest.mark.parametrize(
    ("prior", "outcome", "cause"),
    [
        (Uniform(0.0, 1.0), lambda a, x, stage: Normal(a, 1.0), "the prior of 'a' is not normal"),
        (LogNormal(0.0, 1.0), lambda a, x, stage: Normal(a, 1.0), "the prior of 'a' is not normal"),
        (StudentT(100.0), lambda a, x, stage: Normal(a, 1.0), "the prior of 'a' is not normal"),
        (None, lambda a, x, stage: StudentT(5.0, a), "'y' is a StudentT"),
        (None, lambda a, x, stage: stopwise.Censored(Normal(a, 1.0), low=0), "'y' is a Censored"),
        (None, lambda a, x, stage: Normal(a, 1 + 0.01 * a.abs()), "noise of 'y'"),
        (None, lambda a, x, stage: Normal(a + 1e-3 * a**3, 1.0), "mean of 'y' is not linear"),
        (None, lambda a, x, stage: Normal(a.clamp(max=6), 1.0), "mean of 'y' is not linear"),
        (None, lambda a, x, stage: Normal(a.where(x < 1.95, a.abs()), 1.0), "mean of 'y' is not linear .* x=(2|1.9)"),
        (None, lambda a, x, stage: Normal(a if stage < 4 else a.abs(), 1.0), "not linear .* stage 4"),
    ],
)
def test_any_other_model_is_refused_with_the_cause(prior, outcome, cause):
    class Other(stopwise.Problem):
        designs = X

        def likelihood(self, theta, design, state):
            return {"y": outcome(theta["a"], design["x"], state["stage"])}

    Other.prior = {"a": Normal(0.0, 1.0) if prior is None else prior}
    with pytest.raises(StopwiseError, match=f"belief=gaussian needs .*{cause}"):
        greedy(Other(), belief="gaussian")


def test_auto_picks_it_but_not_for_the_papers_method(tmp_path):
    policy = greedy(LinearGaussian())
    policy.save(tmp_path / "policy")
    assert type(belief_of(stopwise.load_policy(tmp_path / "policy"))) is Gaussian
    assert type(prepare(LinearGaussian(), Constant(0.0), 1, method=Paper()).belief) is Grid


def hidden_kink():
    """It is linear except at one design, which no probe meets."""
    return problem_of(
        {"a": Normal(0.0, 1.0)},
        lambda t, d: {"y": Normal(t["a"].where(d["x"] != 1.125, t["a"].abs()), 0.5)},
        X,
    )


def moments_by_quadrature(log_likelihood):
    values = torch.linspace(-70, 70, 140_001, dtype=DOUBLE)
    weights = (log_likelihood(values) - values.square() / 2).softmax(0)
    mean = weights @ values
    return float(mean), float((weights @ (values - mean).square()).sqrt())


@pytest.mark.filterwarnings("ignore:The posterior has separate modes")
def test_a_kink_that_the_probe_missed_is_found_at_the_update():
    policy = greedy(hidden_kink())
    designs, readings = [[[1.0], [1.125]], [[1.0], [1.0]]], [[[0.1], [1.5]]] * 2
    truth = moments_by_quadrature(lambda a: -2 * ((a - 0.1).square() + (a.abs() - 1.5).square()))
    together = policy.decide(designs, readings)
    assert isinstance(belief_of(policy), Gaussian)
    own, fine = own_posterior(policy, designs, readings), stopwise.posterior(hidden_kink(), designs, readings)
    for found, slack in (own, 0.04), (fine, 1e-3):
        assert (float(found.mean["a"][0]), float(found.sd["a"][0])) == pytest.approx(truth, abs=slack)
        assert (float(found.mean["a"][1]), float(found.sd["a"][1])) == pytest.approx((6.4 / 9, 1 / 3), abs=1e-3)
    for row in range(2):
        alone = policy.decide(designs[row], readings[row])
        assert float(alone.expected_gain) == pytest.approx(float(together.expected_gain[row]), rel=1e-4)


@pytest.mark.filterwarnings("ignore::stopwise.StopwiseWarning")
def test_an_earlier_row_is_tested_again_where_later_rows_move_the_posterior():
    def likelihood(theta, design):
        saturates = design["x"] == 1
        return {"y": Normal(theta["a"].clamp(max=40).where(saturates, theta["a"]), torch.where(saturates, 1.0, 0.1))}

    problem = problem_of({"a": Normal(0.0, 1.0)}, likelihood, {"x": Choice([1, 2])})
    found = stopwise.posterior(problem, [[1], [2]], [[0.0], [50.0]])
    mean, sd = moments_by_quadrature(lambda a: -a.clamp(max=40).square() / 2 - 50 * (a - 50).square())
    assert float(found.mean["a"]) == pytest.approx(mean, abs=0.1 * sd)


@pytest.mark.filterwarnings("ignore:.*a missing reading is left out")
def test_censored_rows_fall_back_and_missing_ones_do_not():
    policy = greedy(problem_of({"a": Normal(0.0, 1.0)}, lambda t, d: {"y": Normal(t["a"] * d["x"], 0.25)}, X))
    campaign = stopwise.Campaign(policy)
    campaign.tell(x=1, y=None)
    assert float(campaign.ask().posterior.sd["a"]) == pytest.approx(1)
    assert is_gaussian(campaign._snapshot().state.posteriors)
    for _ in range(3):
        campaign.tell(x=1, y="<0")
    truth = moments_by_quadrature(lambda a: 3 * torch.special.log_ndtr(-4 * a))
    advice, own = campaign.ask(), campaign._snapshot().state
    assert not advice.unreliable
    for found, slack in (advice.posterior, 1e-3), (PosteriorSummary(own.posteriors, own.history, torch.Size()), 0.04):
        assert (float(found.mean["a"]), float(found.sd["a"])) == pytest.approx(truth, abs=slack)


def test_earlier_rows_are_the_start_unless_one_is_censored(tmp_path):
    path = tmp_path / "earlier.csv"
    path.write_text("design,y\n1,2\n")
    policy = greedy(LinearGaussian(), earlier=path)
    before, after = Normal(1.8, 0.9**0.5), Normal(8 / (5 + 1 / 9), (5 + 1 / 9) ** -0.5)
    found = own_posterior(policy, [[2.0]], [[3.0]])
    assert isinstance(belief_of(policy), Gaussian) and float(found.mean["theta"]) == pytest.approx(float(after.loc))
    assert float(found.information) == pytest.approx(float(kl_divergence(after, before)), rel=1e-5)
    path.write_text("design,y\n1,<2\n")
    with pytest.raises(StopwiseError, match=r"earlier\.csv has a censored reading"):
        greedy(LinearGaussian(), earlier=path, belief="gaussian")


def test_a_quantity_that_is_not_linear_reaches_into_the_tails():
    problem = problem_of({"a": Normal(0.0, 1.0)}, lambda t, d: {"y": Normal(t["a"], 1.0)}, X)
    type(problem).quantities = lambda self, theta: {"growth": theta["a"].exp()}
    found, truth = stopwise.posterior(problem, [[1.0]], [[1.0]]), LogNormal(0.5, 0.5**0.5)
    assert float(found.mean["growth"]) == pytest.approx(float(truth.mean), rel=1e-4)
    assert float(found.sd["growth"]) == pytest.approx(float(truth.stddev), rel=1e-3)


def test_it_can_be_compared_with_a_policy_on_a_grid(tmp_path, monkeypatch, capsys):
    for belief in "gaussian", "grid":
        greedy(LinearGaussian(), horizon=1, belief=belief).save(tmp_path / belief)
    monkeypatch.chdir(tmp_path)
    options = {"episodes": 20, "seed": 0, "contrastive": 0, "truth": ["theta=2"], "json": True, "plot": None}
    evaluate_command.run(argparse.Namespace(policy="gaussian", against="grid", **options))
    assert json.loads(capsys.readouterr().out)["gain_over_against"] == pytest.approx(0, abs=1e-3)
