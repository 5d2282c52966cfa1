import math

import pytest
import torch
from support import held_out, problem_of
from torch.distributions import Independent, Normal, Uniform

import stopwise
from stopwise.beliefs.grid import Grid
from stopwise.beliefs.particles import Particles
from stopwise.methods.preparation import prepare
from stopwise.model.costs import Constant
from stopwise.policy.designers import Greedy, Random
from stopwise.policy.policy import Policy
from stopwise.policy.stopping import ByValue, Fixed, Threshold
from stopwise.problems.linear_gaussian import LinearGaussian
from stopwise.problems.location_finding import LocationFinding
from stopwise.problems.nonlinear import Nonlinear
from stopwise.problems.pharmacokinetic import Pharmacokinetic
from stopwise.problems.temporal_discounting import TemporalDiscounting


def greedy(problem, cost=0.0, belief=None, stopping=None):
    return Policy(Greedy(prepare(problem, Constant(cost), 3, belief)), stopping or ByValue(), 0)


@pytest.mark.parametrize("belief", [Grid(300), Particles()], ids=["grid", "particles"])
@pytest.mark.slow_for("particles")
def test_utility_coverage_and_fixed_horizons(belief):
    result = held_out(greedy(LinearGaussian(), -0.25, belief), 1500).result
    slack = 1e-3 + 3 * result["utility_se"]
    assert result["utility"] == pytest.approx(2.047, abs=slack)
    assert result["utility"] == pytest.approx(result["information"] + result["cost"], abs=1e-6)
    assert result["fixed_horizon_utilities"] == pytest.approx([0, 1.953, 2.047, 1.999], abs=slack)
    assert result["coverage"]["theta"] == pytest.approx(0.9, abs=0.025)
    assert result["warnings"] == []


@pytest.mark.slow
def test_the_realised_gain_counts_later_experiments_too():
    rows = held_out(greedy(LinearGaussian(), -0.25), 300).result["calibration"]
    assert [row["realised"] for row in rows] == pytest.approx([2.047, 0.094, -0.048], abs=2e-3)
    assert [row["predicted"] for row in rows] == pytest.approx([1.953, 0.094, -0.048], abs=0.03)  # greedy sees one step


@pytest.mark.slow
def test_the_control_variate_is_unbiased_under_data_dependent_stopping_and_the_error_is_honest():
    policy = greedy(LinearGaussian(), -0.1, stopping=Threshold(2.2))
    runs = [held_out(policy, 400, seed=seed) for seed in range(16)]
    adjusted = torch.tensor([run.result["utility"] for run in runs])
    plain = torch.cat([run.episodes.reward.gather(1, run.stage[:, None]) for run in runs])
    assert float(adjusted.mean()) == pytest.approx(float(plain.mean()), abs=3 * float(plain.std()) / 80)
    assert 0.5 < float(adjusted.std()) / runs[0].result["utility_se"] < 1.7


@pytest.mark.parametrize(
    ("belief", "message", "collapsed"), [(Grid(30), "too coarse", False), (Particles(16, 0), "collapsed", True)]
)
def test_a_failing_belief_is_reported(belief, message, collapsed):
    result = held_out(greedy(LinearGaussian(), belief=belief), 300).result
    assert message in result["warnings"][0] and result["unreliable_share"] > 0.5
    assert (result["collapsed_share"] > 0.5) == collapsed


@pytest.mark.slow
def test_the_bounds_bracket_the_truth_and_close_in():
    policy = greedy(LinearGaussian())
    few, many = (held_out(policy, 2000, contrastive=samples).result for samples in (10, 5000))
    assert few["spce"] < math.log(11) < 2.749 < few["snmc"]
    assert many["spce"] == pytest.approx(2.749, abs=3 * many["spce_se"]) and 0 < many["snmc"] - many["spce"] < 0.03


@pytest.mark.parametrize("belief", ["gaussian", pytest.param({"particles": 32}, marks=pytest.mark.slow)])
def test_the_adaptive_bound_passes_the_ceiling_and_stays_under_the_truth(belief):
    # Each of three weights is measured once, with a signal of 1e4 times the noise's variance.
    problem = problem_of(
        {"weights": Normal(torch.zeros(3), 1.0)}, lambda t, d: {"y": Independent(Normal(t["weights"], 0.01), 1)}
    )
    policy = stopwise.train(problem, horizon=1, method="greedy", belief=belief, progress=False)
    result, truth = held_out(policy, 300, contrastive=200).result, 1.5 * math.log1p(1e4)
    assert result["spce"] <= math.log(201) + 1e-6 < truth - 8
    assert truth - 0.3 - 3 * result["sace_se"] < result["sace"] < truth + 3 * result["sace_se"]


@pytest.mark.slow
def test_the_adaptive_bound_is_right_for_a_bounded_and_a_discrete_prior():
    prior = {"a": Uniform(0.0, 1.0), "b": stopwise.Choice([0.0, 1.0, 2.0, 3.0])}
    problem = problem_of(prior, lambda t, d: {"u": Normal(t["a"], 1e-3), "v": Normal(t["b"], 0.01)})
    policy = stopwise.train(problem, horizon=1, method="greedy", belief={"particles": 128}, progress=False)
    result = held_out(policy, 300, contrastive=200).result
    truth = math.log(4) - math.log(1e-3 * math.sqrt(2 * math.pi * math.e))
    assert result["sace"] == pytest.approx(truth, abs=0.02 + 3 * result["sace_se"])


@pytest.mark.slow
def test_the_bounds_are_taken_at_the_stopping_time():
    result = held_out(greedy(Nonlinear(), -0.5), 3000, contrastive=2000).result
    assert 1.1 < result["mean_stop"] < 1.5
    assert result["spce"] == pytest.approx(result["information"], abs=3 * result["spce_se"])
    assert "sace" not in result  # It is left out while sPCE and sNMC agree.
    few = held_out(greedy(Nonlinear(), -0.5), 300, contrastive=10).result
    assert few["spce"] < few["sace"] == pytest.approx(result["spce"], abs=3 * few["sace_se"])


def test_the_bounds_refuse_a_nuisance():
    problem = problem_of(
        dict.fromkeys("ab", Normal(0.0, 1.0)), lambda t, d: {"y": Normal(t["a"] + t["b"], 1.0)}, interest=["a"]
    )
    with pytest.raises(stopwise.StopwiseError, match="parameters of interest"):
        held_out(greedy(problem), contrastive=10)


@pytest.mark.parametrize(
    ("problem", "episodes", "samples", "published"),
    [
        (Pharmacokinetic(), 1000, 4000, 3.370),
        (TemporalDiscounting(), 1000, 2000, 2.061),
        (LocationFinding(), 128, 60_000, 8.300),
    ],
)
@pytest.mark.slow
def test_random_designs_give_the_published_figures(problem, episodes, samples, published):
    policy = Policy(
        Random(prepare(problem, Constant(), None, Particles(32, 1))), Fixed(), 0
    )  # the bounds need no belief
    result = held_out(policy, episodes, contrastive=samples).result
    assert result["spce"] - 3 * result["spce_se"] < published < result["snmc"] + 3 * result["snmc_se"]
    assert result["spce"] == pytest.approx(published, rel=0.07)
