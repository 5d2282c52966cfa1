"""What every belief must do, against closed forms and reference posteriors."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import gaussian_information, gaussian_posterior, problem_of
from torch.distributions import Normal

from stopwise import Interval
from stopwise.beliefs.grid import Grid
from stopwise.beliefs.independent import Independent
from stopwise.beliefs.particles import HamiltonianParticles, Particles
from stopwise.beliefs.summary import PosteriorSummary
from stopwise.model.model import Model
from stopwise.problems.linear_gaussian import LinearGaussian
from stopwise.problems.nonlinear import Nonlinear
from stopwise.problems.source_detection import SourceDetection

BELIEFS = pytest.mark.parametrize(
    ("belief", "slack"), [(Grid(400), 1e-3), (Particles(20_000), 0.05)], ids=["grid", "particles"]
)
LINEAR = Model(LinearGaussian())


def follow(belief, model, designs, observations):
    history = model.replay(torch.as_tensor(designs)[None], torch.as_tensor(observations)[None])
    return belief.follow(model, history, seed=0)


@given(st.lists(st.tuples(st.floats(0.1, 3), st.floats(-2, 2)), min_size=1, max_size=6), st.floats(-7, 7))
def test_the_grid_matches_the_gaussian_closed_form(experiments, theta):
    designs, noise = torch.tensor(experiments).T
    observations = theta * designs + noise
    mean, covariance = gaussian_posterior(3 * designs[:, None], observations, 1.0)
    belief = PosteriorSummary(follow(Grid(400), LINEAR, designs[:, None], observations[:, None]), None, torch.Size())
    assert float(belief.information) == pytest.approx(float(gaussian_information(mean, covariance)), abs=2e-3)
    assert float(belief.mean["theta"]) == pytest.approx(3 * float(mean), abs=2e-3)
    assert float(belief.sd["theta"]) == pytest.approx(3 * math.sqrt(covariance), rel=2e-3)


@BELIEFS
@pytest.mark.parametrize(
    ("problem", "designs", "observations", "means", "sds", "information"),
    [
        (Nonlinear(), [[1.0], [0.2]], [[0.35], [0.48]], [0.4888], [0.0194], 2.522),
        (
            SourceDetection(),
            [[0.25, 0.25], [-0.1, 0], [0, 0.1]],
            [[0.25], [0.55], [0.4]],
            [0.5759, 0.6947],
            [0.0263, 0.0358],
            4.195,
        ),
    ],
)
def test_reference_posteriors(belief, slack, problem, designs, observations, means, sds, information):
    found = PosteriorSummary(follow(belief, Model(problem), designs, observations), None, torch.Size())
    assert [float(each) for each in found.mean.values()] == pytest.approx(means, abs=1e-4 + 0.03 * slack)
    assert [float(each) for each in found.sd.values()] == pytest.approx(sds, abs=1e-4 + 0.03 * slack)
    assert float(found.information) == pytest.approx(information, abs=slack)


@BELIEFS
def test_the_last_step_its_evidence_and_ranks(belief, slack):
    posteriors = follow(belief, LINEAR, [[1.0], [2.0]], [[2.0], [3.0]])
    before, after = Normal(1.8, 0.9**0.5), Normal(8 / (5 + 1 / 9), (5 + 1 / 9) ** -0.5)
    assert float(posteriors.step_information) == pytest.approx(
        float(torch.distributions.kl_divergence(after, before)), abs=slack
    )
    assert float(posteriors.log_evidence) == pytest.approx(
        float(Normal(3.6, 4.6**0.5).log_prob(torch.tensor(3.0))), abs=slack
    )
    parameter = LINEAR.parameters.parameters[0]
    one_sd_up = ((after.loc + after.scale - parameter.centre) / parameter.scale).float()
    assert float(posteriors.below(one_sd_up[None])) == pytest.approx(0.8413, abs=0.002 + slack / 3)


@BELIEFS
@pytest.mark.parametrize("interest", [None, ["slope"]])
def test_correlated_parameters_and_a_nuisance(belief, slack, interest):
    prior = {"offset": Normal(0.0, 1.0), "slope": Normal(0.0, 1.0)}
    problem = problem_of(
        prior,
        lambda t, d: {"y": Normal(t["offset"] + t["slope"] * d["x"], 0.2)},
        {"x": Interval(0, 2)},
        interest=interest,
    )
    designs, observations = torch.tensor([[0.5], [1.0], [1.5]]), torch.tensor([[0.9], [1.5], [1.7]])
    mean, covariance = gaussian_posterior(torch.cat([torch.ones(3, 1), designs], 1), observations[:, 0], 0.2)
    kept = slice(1, 2) if interest else slice(2)
    posteriors = follow(belief, Model(problem), designs, observations)
    assert float(posteriors.information) == pytest.approx(
        float(gaussian_information(mean[kept], covariance[kept, kept])), abs=1.5 * slack
    )
    correlation = float(covariance[0, 1] / covariance.diagonal().prod().sqrt())
    for found in posteriors.covariance[0], posteriors.draw(2048)[0].T.cov():
        assert float(found[0, 1] / found.diagonal().prod().sqrt()) == pytest.approx(correlation, abs=0.02)


@pytest.mark.parametrize("belief", [Grid(50), Particles()], ids=["grid", "particles"])
def test_a_posterior_ignores_the_rest_of_its_batch(belief):
    model, random = Model(SourceDetection()), torch.Generator().manual_seed(0)
    history = model.replay(
        0.4 * torch.rand(300, 3, 2, generator=random) - 0.2, 0.3 * torch.rand(300, 3, 1, generator=random)
    )
    together = belief.follow(model, history, seed=0)
    for row in 0, 150, 299:
        alone = belief.follow(model, history.rows(slice(row, row + 1)), seed=0)
        assert float(alone.information) == pytest.approx(float(together.information[row]), abs=1e-4)
        assert torch.allclose(alone.mean[0], together.mean[row], atol=1e-4)


@pytest.mark.parametrize("belief", [Grid(400), Particles(), Independent(400)], ids=["grid", "particles", "independent"])
def test_taken_episodes_go_on_alone(belief):
    designs, observations = torch.tensor([[1.0, 2.0], [0.5, 1.0]]), torch.tensor([[2.0, 3.0], [-1.0, -4.0]])
    history, rows = LINEAR.replay(designs[..., None], observations[..., None]), torch.tensor([1, 1, 0])
    both = belief.follow(LINEAR, history.until(1), seed=0)
    before, taken = both.mean.clone(), both.take(rows)
    taken.update(history.rows(rows))
    assert torch.equal(both.mean, before)
    both.update(history)
    exact = torch.stack(
        [gaussian_posterior(3 * x[:, None], y, 1.0)[0][0] for x, y in zip(designs, observations, strict=True)]
    )
    for found, wanted in (both, exact), (taken, exact[rows]):
        assert LINEAR.values(found.mean)["theta"].tolist() == pytest.approx((3 * wanted).tolist(), abs=0.1)


@pytest.mark.parametrize(
    "belief",
    [Grid(400), Particles(), HamiltonianParticles(), Independent(400)],
    ids=["grid", "particles", "hamiltonian", "independent"],
)
@pytest.mark.parametrize("design", [0.1, 30.0], ids=["reweighted", "resampled"])
def test_a_copy_and_its_original_go_on_alone(belief, design):
    def after(reading):
        return LINEAR.replay(torch.tensor([[[1.0], [design]]]), torch.tensor([[[2.0], [reading]]]))

    original = belief.follow(LINEAR, after(0.0).until(1), seed=0)
    for each, reading in (original.copy(), 1.5 * design), (original, 2.5 * design):
        each.update(after(reading))
        alone = belief.follow(LINEAR, after(reading), seed=0)
        for name in "mean", "covariance", "information", "log_marginal", "unreliable":
            assert torch.equal(getattr(each, name), getattr(alone, name)), name


@pytest.mark.parametrize(("nodes", "coarse"), [(50, True), (300, False)])
def test_a_coarse_grid_is_flagged(nodes, coarse):
    assert bool(follow(Grid(nodes), LINEAR, [[3.0]] * 3, [[1.0]] * 3).unreliable) == coarse


def test_particles_that_cannot_move_are_flagged_as_collapsed():
    assert follow(Particles(200, moves=0), LINEAR, [[3.0]] * 3, [[1.0]] * 3).unreliable
    assert not follow(Particles(200), LINEAR, [[3.0]] * 3, [[1.0]] * 3).unreliable
