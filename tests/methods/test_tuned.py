import functools
import math
import runpy

import pytest
import torch
from support import ROOT, Decay, held_out, problem_of, setting_of, standard_error
from torch import distributions as D

import stopwise
from stopwise._utils.shipped import build_option
from stopwise.beliefs.grid import Grid
from stopwise.beliefs.particles import Particles
from stopwise.methods.base import Plan
from stopwise.methods.learner import start
from stopwise.problems.best_arm import BestArm
from stopwise.problems.linear_gaussian import LinearGaussian
from stopwise.problems.nonlinear import Nonlinear


def train(problem, iterations=6, episodes=256, **options):
    return stopwise.train(problem, iterations=iterations, episodes=episodes, progress=False, **options)


@pytest.mark.parametrize(
    ("horizon", "cost", "stage"), [(4, -0.25, 2), (3, 0.0, 3), (2, -2.25, 0), (3, [-2.4, -0.01, -0.01], 3)]
)
@pytest.mark.slow_except("3-0.0-3")
def test_linear_gaussian_optimum(horizon, cost, stage):
    result = held_out(train(LinearGaussian(), 6, 96, horizon=horizon, cost=cost), 200).result
    assert result["mean_stop"] == stage and abs(result["optimum_gap"]) < 0.005


@pytest.mark.slow
def test_nonlinear_optimum_with_honest_predictions():
    result = held_out(train(Nonlinear(), None, None, horizon=3, cost=-0.5), 20_000).result
    assert result["utility"] == pytest.approx(1.8692, abs=0.01 + 2 * result["utility_se"])
    assert result["gain_over_fixed"] > 0.03
    assert all(abs(row["predicted"] - row["realised"]) < 0.01 + 3 * row["realised_se"] for row in result["calibration"])


@pytest.mark.slow
def test_it_looks_further_ahead_than_greedy():
    problem = runpy.run_path(str(ROOT / "examples" / "detour.py"))["Detour"]()
    tuned, greedy = (
        held_out(train(problem, 12, horizon=2, method=method), 200).result for method in ("tuned", "greedy")
    )
    assert tuned["utility"] == pytest.approx(0.5 * math.log(101), abs=0.01)
    assert greedy["utility"] == pytest.approx(0.5 * math.log(3), abs=0.01)


@pytest.mark.slow
def test_it_explores_its_way_to_a_signal_several_steps_off():
    problem = runpy.run_path(str(ROOT / "examples" / "detour.py"))["Trek"]()
    signals = [10 * math.exp(-8 * (place - 3.2) ** 2) for place in (3, 3.2, 3.2)]
    best = 0.5 * math.log(1 + sum(signal**2 for signal in signals))
    policy = stopwise.train(problem, horizon=5, progress=False)
    assert held_out(policy, 200).result["utility"] == pytest.approx(best, abs=0.01)


@pytest.mark.parametrize(("interest", "design", "stage"), [(None, 1, 3), (["a"], 0, 1)])
@pytest.mark.parametrize("belief", ["grid", "particles"])
@pytest.mark.slow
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


@functools.cache
def twin(size, origin):
    def likelihood(theta, design):
        distance = (theta["a"] - design["x"]) / size
        return {"y": D.Normal(origin + size * torch.exp(-8 * distance**2), 0.05 * size)}

    ends = torch.tensor([origin, origin + size], dtype=torch.float64)
    problem = problem_of({"a": D.Uniform(*ends)}, likelihood, {"x": stopwise.Interval(origin, origin + size)})
    return held_out(train(problem, 4, horizon=2, cost=-0.3), 1000).result


@pytest.mark.parametrize(("size", "origin"), [(1e-9, 0.0), (1e-25, 0.0), (1e9, 0.0), (1.0, 1e6)])
@pytest.mark.slow
def test_units_do_not_matter(size, origin):
    plain, scaled = twin(1.0, 0.0), twin(size, origin)
    assert scaled["utility"] == pytest.approx(plain["utility"], abs=0.02 + 3 * plain["utility_se"] * bool(origin))


def counts_and_level(theta, design):
    signal = theta["a"] * design["power"]
    return {"counts": D.Poisson(signal * design["mode"] + 0.1), "level": D.StudentT(4.0, signal, 3.0)}


def information_by_quadrature(a, weights, power, mode):
    """Of one experiment with `counts_and_level`, for weights on the values `a`."""
    outcomes = counts_and_level({"a": a}, {"power": power, "mode": mode})
    largest = float(a.max() * power)
    counts = outcomes["counts"].log_prob(torch.arange(int(largest * mode) + 40)[:, None].to(a)).softmax(0)
    levels = outcomes["level"].log_prob(torch.linspace(-60, largest + 60, 200)[:, None].to(a)).softmax(0)
    noise = torch.special.entr(counts).sum(0) + torch.special.entr(levels).sum(0)
    return torch.special.entr((counts * weights) @ levels.T).sum() - noise @ weights


@pytest.mark.slow
def test_mixed_designs_several_outcomes_and_a_cost_function():
    """One experiment is best, but several plans come close. So the value is checked, not the plan."""
    prior, price = D.Gamma(3.0, 1.0), -0.2
    designs = {"power": stopwise.Interval(0.01, 10, log=True), "mode": stopwise.Choice([0, 1, 5])}
    problem = problem_of({"a": prior}, counts_and_level, designs)
    policy = train(problem, 3, 128, horizon=2, cost=lambda design, state: price * design["power"])
    evaluation, a = held_out(policy, 300), torch.linspace(0.01, 16, 400, dtype=torch.float64)

    def net_gain(log_weights, power, mode):
        return information_by_quadrature(a, log_weights.double().softmax(0), power, mode) + price * power

    def expected_utility(designs, observations):
        log_weights, total = prior.log_prob(a), 0
        for (power, mode), readings in zip(designs.tolist(), observations.double(), strict=True):
            total += net_gain(log_weights, power, mode)
            outcomes = counts_and_level({"a": a}, {"power": power, "mode": mode})
            log_weights += outcomes["counts"].log_prob(readings[0]) + outcomes["level"].log_prob(readings[1])
        return total

    episodes = zip(evaluation.episodes.designs, evaluation.episodes.observations, evaluation.stage, strict=True)
    utility = torch.tensor([expected_utility(designs[:stop], readings[:stop]) for designs, readings, stop in episodes])
    best = max(net_gain(prior.log_prob(a), tenths / 10, mode) for tenths in range(1, 101) for mode in (0, 1, 5))
    assert utility.mean() > 0.99 * best - 3 * standard_error(utility)


@pytest.mark.slow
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


@pytest.mark.slow
def test_among_many_alternatives_it_beats_the_best_policy_that_repeats_one():
    """KG*, simulated here in closed form, values an alternative by the most that b repeats gain for each repeat."""
    arms, noise, cost, count = 6, 2.0, 0.01, 20_000

    class Arms(stopwise.Problem):
        prior = {f"mean_{arm}": D.Normal(0.0, 1.0) for arm in range(arms)}
        designs = {"arm": stopwise.Choice(range(arms))}

        def likelihood(self, theta, design, state):
            return {"y": D.Normal(sum(mean * (design["arm"] == arm) for arm, mean in enumerate(theta.values())), noise)}

        def payoffs(self, theta):
            return dict(theta)

    random, repeats = torch.Generator().manual_seed(0), torch.tensor([1.0, 2, 3, 5, 8, 13, 21])
    means, variances, earned = torch.zeros(count, arms), torch.ones(count, arms), torch.zeros(count)
    for _ in range(30):
        first, second = means.topk(2).values.T[..., None]
        distance = (means - torch.where(means == first, second, first)).abs()[..., None]
        sd = variances[..., None] / (variances[..., None] + noise**2 / repeats).sqrt()
        gains = sd * D.Normal(0, 1).log_prob(distance / sd).exp() - distance * torch.special.ndtr(-distance / sd)
        rate, arm = (gains / repeats).amax(-1).max(1)
        chosen = torch.nn.functional.one_hot(arm, arms) * (rate > cost)[:, None]
        earned += (chosen * (gains[..., 0] - cost)).sum(1)
        means += chosen * sd[..., 0] * torch.randn(count, 1, generator=random)
        variances -= chosen * sd[..., 0].square()

    result = held_out(train(Arms(), 6, horizon=30, cost=-cost, goal="decision"), 1000).result
    assert result["utility"] > earned.mean() + 2 * math.hypot(result["utility_se"], standard_error(earned))


@pytest.mark.slow
def test_five_coins_come_close_to_the_dynamic_program():
    result = held_out(train(BestArm(arms=5), 12, horizon=12, cost=-0.01, goal="decision"), 200).result
    assert result["regret"] < 0.003


def test_expected_gains_stand_in_for_realised_ones_with_the_same_mean():
    problem = runpy.run_path(str(ROOT / "examples" / "detour.py"))["Detour"]()
    options = {"method": "tuned", "network": "summary", "stopping": "value", "curriculum": "none", "schedule": "linear"}
    parts = [build_option(*each) for each in options.items()]
    learner = start(Plan.budgeted(setting_of(problem, -0.1, 2, Grid(200)), *parts, 1, 200, 0))
    episodes = learner.simulate(learner.explore)
    data = learner.experience(episodes)
    targets, realised = data.step_reward[data.stage == 0], episodes.step_reward[:, 0]
    assert float(targets.mean()) == pytest.approx(float(realised.mean()), abs=1e-5)
    # In a linear-Gaussian model, the gain is half the log of the ratio of variances, whatever the reading.
    variance = episodes.record.moments[:, :2, 1] - episodes.record.moments[:, :2, 0] ** 2
    exact = (variance[:, 0] / variance[:, 1]).log() / 2 - 0.1
    assert (targets - exact).std() < 0.02 < 0.2 < (realised - exact).std()
