"""With the default budget, training ends early where looking ahead buys nothing, and only there."""

import json
import math
from pathlib import Path

import pytest
import torch
from support import held_out, problem_of
from torch.distributions import Normal

import stopwise
from stopwise.problems.linear_gaussian import LinearGaussian

COMMAND = [
    "train",
    "problem=linear_gaussian",
    "horizon=3",
    "episodes=64",
    "evaluation.episodes=64",
    "hydra.run.dir=run",
]


def trained(cli, *overrides):
    code, out, err = cli(*COMMAND, *overrides)
    assert code == 0, err
    result, curves = (json.loads(Path("run", name).read_text()) for name in ("result.json", "curves.json"))
    assert result["ended_early"] == ("ended early" in out)
    assert abs(result["optimum_gap"]) < 0.01
    return result["ended_early"], len(curves["curves"])


@pytest.mark.slow
def test_it_ends_early_at_the_optimum_and_stays_ended_when_resumed(work, cli):
    assert trained(cli, "cost.value=-0.25") == (True, 5)
    Path("run/result.json").unlink()
    assert trained(cli, "cost.value=-0.25", "resume=true") == (True, 5)


@pytest.mark.slow
def test_a_budget_that_was_asked_for_is_spent(work, cli):
    assert trained(cli, "cost.value=-0.25", "iterations=7") == (False, 7)


@pytest.mark.slow
def test_it_goes_on_when_a_dear_experiment_opens_cheap_ones():
    policy = stopwise.train(LinearGaussian(), horizon=4, cost=[-0.1, -0.6, -0.01, -0.01], episodes=64, progress=False)
    result = held_out(policy, 64).result
    assert result["mean_stop"] == 4 and result["utility"] == pytest.approx(0.5 * math.log(325) - 0.72, abs=0.005)


@pytest.mark.slow
def test_it_goes_on_when_a_calibration_must_come_first():
    """Use 0 is a rough look, use 1 measures the offset, and use 2 is sharp but for that offset."""

    def likelihood(theta, design):
        use = design["use"]
        return {"y": Normal(theta["a"] * (use != 1) + theta["offset"] * (use > 0), torch.where(use == 0, 1.0, 0.2))}

    prior = {"a": Normal(0.0, 1.0), "offset": Normal(0.0, 2.0)}
    problem = problem_of(prior, likelihood, {"use": stopwise.Choice([0, 1, 2])}, interest=["a"], grid_nodes=80)
    result = held_out(stopwise.train(problem, horizon=2, cost=-0.1, episodes=128, progress=False), 500).result
    blur = 0.2**2 + 1 / (2.0**-2 + 0.2**-2)
    assert result["utility"] == pytest.approx(0.5 * math.log(1 + 1 / blur) - 0.2, abs=0.03)
