"""Operating characteristics by simulation, against closed forms."""

import json
import math

import pytest
import torch
from scipy import stats
from support import Launch, problem_of
from torch.distributions import Bernoulli, Beta, Normal, VonMises

import stopwise
from stopwise.beliefs.grid import Grid
from stopwise.cli.evaluate import read_truths
from stopwise.evaluation.estimates import Estimator
from stopwise.evaluation.held_out import EvaluationSettings, evaluate_truths
from stopwise.model.model import Model
from stopwise.plots.style import render


def fixed_study(problem, size, **options):
    return stopwise.train(problem, horizon=size, stopping="fixed", method="greedy", progress=False, **options)


def briefly(policy, truths, episodes):
    return evaluate_truths(policy, EvaluationSettings(episodes), truths, brief=True)


@pytest.mark.slow_except("gaussian")
@pytest.mark.parametrize("belief", ["gaussian", "grid", "particles"])
def test_a_normal_mean_is_shrunk_towards_the_prior(belief):
    policy = fixed_study(Launch(noise=2.0), 4, goal="decision", belief=belief)
    for result in briefly(policy, [{"effect": -0.5}, {"effect": 2.0}], 600):
        effect = result["truth"]["effect"]
        mean, reach = stats.norm((effect - 0.5) / 2, 0.5), 1.645 * math.sqrt(0.5)  # of the posterior mean
        expected = {
            ("bias", "effect"): mean.mean() - effect,
            ("coverage", "effect"): mean.cdf(effect + reach) - mean.cdf(effect - reach),
            ("action_shares", "launch"): mean.sf(0),
        }
        for (key, name), value in expected.items():
            assert result[key][name] == pytest.approx(value, abs=3.5 * result[f"{key}_se"][name])
        assert result["rmse"]["effect"] == pytest.approx(math.hypot(0.5, mean.mean() - effect), rel=0.1)
        assert set(result["stop_quantiles"].values()) == {4} and result["stop_shares"] == [0, 0, 0, 0, 1]


def test_a_coarse_grid_gives_the_intervals_of_parameters_and_quantities():
    quantities = {"quantities": lambda self, theta: {"odds": theta["p"] / (1.001 - theta["p"])}}
    model = Model(problem_of({"p": Beta(2.0, 3.0)}, lambda t, d: {"y": Bernoulli(t["p"])}, **quantities))
    history = model.replay(torch.zeros(1, 20, 1), (torch.arange(20) < 6).float().view(1, 20, 1))
    estimates, exact = Estimator(model).estimates(Grid(48).follow(model, history, 0)), stats.beta(8, 17)
    assert list(map(float, estimates["p"])) == pytest.approx([exact.mean(), *exact.interval(0.9)], abs=1e-3)
    odds = [each / (1.001 - each) for each in exact.interval(0.9)]
    assert list(map(float, estimates["odds"][1:])) == pytest.approx(odds, rel=0.01)


def test_an_angle_has_no_bias_where_it_wraps():
    def likelihood(theta, design):
        return {"x": Normal(theta["angle"].cos(), 0.2), "y": Normal(theta["angle"].sin(), 0.2)}

    problem = problem_of({"angle": VonMises(0.0, 0.01)}, likelihood, {"at": stopwise.Choice([0])})
    (result,) = briefly(fixed_study(problem, 1), [{"angle": 3.1}], 200)
    assert abs(result["bias"]["angle"]) < 0.05 and 0.82 < result["coverage"]["angle"] < 0.97


@pytest.mark.slow
@pytest.mark.renders
def test_a_list_of_truths_gives_each_ones_own_result_a_table_and_a_figure(tmp_path, cli):
    policy = stopwise.train(Launch(), goal="decision", cost=-0.003, horizon=5, method="greedy", progress=False)
    truths, options = [{"effect": 0.0}, {"effect": 1.5}], {"episodes": 100, "progress": False}
    results = stopwise.evaluate(policy, truth=truths, **options)
    assert results[1] == stopwise.evaluate(policy, truth=truths[1], **options)
    assert f"{results[1]['action_shares']['launch']:.2%}" in str(results) and render(results.plot(), "png")

    policy.save(tmp_path / "policy")
    command = "evaluate", tmp_path / "policy", "--episodes", 100, "--truth", "effect=0,1.5"
    assert json.loads(cli(*command, "--json")[1]) == results
    status, out, _ = cli(*command, "--plot", tmp_path / "figure.png")
    assert status == 0 and out.split("\n", 1)[1].strip() == str(results).split("\n", 1)[1].strip()
    assert (tmp_path / "figure.png").stat().st_size > 10_000
    assert cli(*command, "--against", tmp_path / "policy")[1].count("this one gains") == 2
    assert "must end in" in cli(*command, "--plot", "figure.txt")[2]


@pytest.mark.parametrize("truths", [[], [{}], [0.3], [{"effect": 0}, {"affect": 0}], [{"effect": "large"}]])
def test_a_wrong_truth_is_refused_before_any_is_simulated(truths, monkeypatch):
    monkeypatch.delattr("stopwise.evaluation.held_out.score")
    with pytest.raises(stopwise.StopwiseError, match="truth"):
        stopwise.evaluate(fixed_study(Launch(), 1), truth=truths, progress=False)


def test_truths_on_the_command_line():
    assert read_truths([]) == []
    assert read_truths(["a=1e-3", "v=[1,2]"]) == [{"a": 0.001, "v": [1, 2]}]
    assert read_truths(["v=[1,2],[3,4]"]) == [{"v": [1, 2]}, {"v": [3, 4]}]
    assert read_truths(["a=0, .5", "b=low,high"]) == [{"a": a, "b": b} for a in (0, 0.5) for b in ("low", "high")]
    for wrong in ["a"], ["a=1,"], ["a=[1"], ["a=1", "a=2"]:
        with pytest.raises(stopwise.StopwiseError, match="A,B,C"):
            read_truths(wrong)
