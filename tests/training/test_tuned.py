import math
import runpy

import pytest
import torch
from support import ROOT, Decay, held_out, problem_of, setting_of, standard_error
from torch import distributions as D

import stopwise
from stopwise.beliefs.grid import Grid
from stopwise.beliefs.particles import Particles
from stopwise.problems.linear_gaussian import LinearGaussian
from stopwise.problems.nonlinear import Nonlinear


def train(problem, iterations=6, episodes=256, **options):
    return stopwise.train(problem, iterations=iterations, episodes=episodes, progress=False, **options)


@pytest.mark.parametrize(
    ("horizon", "cost", "stage"), [(4, -0.25, 2), (3, 0.0, 3), (2, -2.25, 0), (3, [-2.4, -0.01, -0.01], 3)]
)
def test_linear_gaussian_optimum(horizon, cost, stage):
    result = held_out(train(LinearGaussian(), horizon=horizon, cost=cost)).result
    assert result["mean_stop"] == stage and abs(result["optimum_gap"]) < 0.005


@pytest.mark.slow
def test_nonlinear_optimum_with_honest_predictions():
    result = held_out(train(Nonlinear(), None, None, horizon=3, cost=-0.5), 20_000).result
    assert result["utility"] == pytest.approx(1.8692, abs=0.01 + 2 * result["utility_se"])
    assert result["gain_over_fixed"] > 0.03
    assert all(abs(row["predicted"] - row["realised"]) < 0.01 + 3 * row["realised_se"] for row in result["calibration"])


def test_it_looks_further_ahead_than_greedy():
    problem = runpy.run_path(str(ROOT / "examples" / "detour.py"))["Detour"]()
    tuned, greedy = (held_out(train(problem, 12, horizon=2, method=method)).result for method in ("tuned", "greedy"))
    assert tuned["utility"] == pytest.approx(0.5 * math.log(101), abs=0.01)
    assert greedy["utility"] == pytest.approx(0.5 * math.log(3), abs=0.01)


@pytest.mark.slow
def test_it_explores_its_way_to_a_signal_several_steps_off():
    problem = runpy.run_path(str(ROOT / "examples" / "detour.py"))["Trek"]()
    signals = [10 * math.exp(-8 * (place - 3.2) ** 2) for place in (3, 3.2, 3.2)]
    best = 0.5 * math.log(1 + sum(signal**2 for signal in signals))
    policy = stopwise.train(problem, horizon=5, progress=False)
    assert held_out(policy).result["utility"] == pytest.approx(best, abs=0.01)


@pytest.mark.parametrize(("interest", "design", "stage"), [(None, 1, 3), (["a"], 0, 1)])
@pytest.mark.parametrize("belief", ["grid", "particles"])
def test_parameters_of_interest_change_the_design_and_the_stop(interest, design, stage, belief):
    """Design 0 measures a, and design 1 measures b, better. All three experiments pay only if b counts."""

    def likelihood(theta, design):
        return {"y": D.Normal(2 * theta["a"] * (1 - design["x"]) + 6 * theta["b"] * design["x"], 1.0)}

    problem = problem_of(
        dict.fromkeys("ab", D.Normal(0.0, 1.0)), likelihood, {"x": stopwise.Choice([0, 1])}, interest=interest
    )
    cost = [-0.1, -0.45, -0.2]
    evaluation = held_out(train(problem, 5, 128, horizon=3, cost=cost, belief=belief), 300)
    performed = evaluation.episodes.designs[evaluation.episodes.stages < evaluation.stage[:, None]]
    exact = 0.5 * math.log(5) - 0.1 if interest else 0.5 * math.log(5 * 73) - 0.75
    assert evaluation.result["mean_stop"] == pytest.approx(stage, abs=0.35)
    assert round(float(performed.mean())) == design
    assert evaluation.result["utility"] == pytest.approx(exact, abs=0.05 + 3 * evaluation.result["utility_se"])


@pytest.mark.parametrize(("size", "origin"), [(1e-9, 0.0), (1e-25, 0.0), (1e9, 0.0), (1.0, 1e6)])
def test_units_do_not_matter(size, origin):
    def twin(size, origin):
        def likelihood(theta, design):
            distance = (theta["a"] - design["x"]) / size
            return {"y": D.Normal(origin + size * torch.exp(-8 * distance**2), 0.05 * size)}

        ends = torch.tensor([origin, origin + size], dtype=torch.float64)
        problem = problem_of({"a": D.Uniform(*ends)}, likelihood, {"x": stopwise.Interval(origin, origin + size)})
        return held_out(train(problem, 4, horizon=2, cost=-0.3), 1000).result

    plain, scaled = twin(1.0, 0.0), twin(size, origin)
    assert scaled["utility"] == pytest.approx(plain["utility"], abs=0.02 + 3 * plain["utility_se"] * bool(origin))


@pytest.mark.slow
def test_mixed_designs_several_outcomes_and_a_cost_function():
    def likelihood(theta, design):
        signal = theta["a"] * design["power"]
        return {"counts": D.Poisson(signal * design["mode"] + 0.1), "level": D.StudentT(4.0, signal, 3.0)}

    designs = {"power": stopwise.Interval(0.01, 10, log=True), "mode": stopwise.Choice([0, 1, 5])}
    problem, options = (
        problem_of({"a": D.Gamma(3.0, 1.0)}, likelihood, designs),
        {"horizon": 2, "cost": lambda d, s: -0.2 * d["power"]},
    )
    tuned, random = (held_out(train(problem, 3, 128, method=method, **options), 300) for method in ("tuned", "random"))
    assert (tuned.episodes.designs[:, 0, 1] == 5).all()
    gains = tuned.utility - random.utility
    assert gains.mean() > 4 * standard_error(gains)


def test_a_long_horizon():
    result = held_out(train(LinearGaussian(), 4, 64, horizon=30, cost=-0.03), 200).result
    assert result["optimum_gap"] < 0.02 and result["optimum_mean_stop"] == 17


def test_the_belief_is_chosen_by_how_narrow_posteriors_get():
    assert isinstance(setting_of(Decay(0.5)).belief, Grid)
    assert isinstance(setting_of(Decay(0.001)).belief, Particles)


def test_training_writes_no_files_and_leaves_the_global_seed_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    state = torch.get_rng_state()
    train(Decay(), 1, 16, horizon=2)
    assert not list(tmp_path.iterdir()) and torch.equal(state, torch.get_rng_state())
