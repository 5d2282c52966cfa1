"""Starting from earlier measurements, against the Gaussian closed form."""

import json
import math
from pathlib import Path

import pytest
import torch
from support import TINY, gaussian_posterior, held_out, problem_of
from torch.distributions import Normal, kl_divergence

import stopwise
from stopwise import Choice, StopwiseError, StopwiseWarning
from stopwise.problems.linear_gaussian import LinearGaussian

ROWS = "design,y\n" + "0.5,1\n0.5,1.5\n" * 20
PRECISION, MEAN = 1 / 9 + 10, 25 / (1 / 9 + 10)


@pytest.fixture
def pilot(tmp_path):
    (tmp_path / "pilot.csv").write_text(ROWS)
    return tmp_path / "pilot.csv"


def train(problem, method="greedy", **options):
    return stopwise.train(problem, method=method, progress=False, **options)


@pytest.mark.parametrize("belief", ["grid", "particles"])
@pytest.mark.parametrize("method", ["greedy", "tuned"])
@pytest.mark.slow
def test_earlier_rows_use_no_horizon_and_earn_nothing(pilot, belief, method):
    policy = train(LinearGaussian(), method, horizon=4, cost=-0.165, belief=belief, earlier=pilot, episodes=64)
    evaluation = held_out(policy, 1000)
    result = evaluation.result
    assert result["mean_stop"] == pytest.approx(2, abs=0.1) and result["fixed_horizon_utilities"][0] == 0
    assert result["utility"] == pytest.approx(
        0.5 * math.log1p(18 / PRECISION) - 0.33, abs=0.005 + 3 * result["utility_se"]
    )
    assert result["coverage"]["theta"] == pytest.approx(0.9, abs=0.03) and "optimum" not in result


def test_the_policy_keeps_them_and_the_campaign_goes_on(pilot, tmp_path):
    train(LinearGaussian(), horizon=2, cost=-0.1, earlier=pilot).save(tmp_path / "policy")
    pilot.unlink()
    campaign = stopwise.Campaign(tmp_path / "policy")
    first = campaign.ask()
    assert (first.stage, first.cost, first.information, first.stop) == (0, 0, 0, False)
    assert float(first.posterior.mean["theta"]) == pytest.approx(MEAN, abs=1e-3)
    campaign.tell(design=3, y=6)
    after = Normal((25 + 18) / (PRECISION + 9), (PRECISION + 9) ** -0.5)
    assert float(campaign.ask().posterior.mean["theta"]) == pytest.approx(float(after.mean), abs=1e-3)
    assert campaign.ask().information == pytest.approx(
        float(kl_divergence(after, Normal(MEAN, PRECISION**-0.5))), abs=3e-3
    )


@pytest.mark.slow
def test_they_are_not_counted_twice_unsaid(pilot, tmp_path):
    policy = train(LinearGaussian(), horizon=2, earlier=pilot)
    (tmp_path / "copy.csv").write_text(ROWS)
    with pytest.warns(StopwiseWarning, match="count twice"):
        stopwise.Campaign(policy, tmp_path / "copy.csv").ask()
    campaign = stopwise.Campaign(policy, pilot)
    campaign.tell(design=3, y=6)
    assert campaign.ask().stage == 1
    assert float(campaign.ask().posterior.sd["theta"]) == pytest.approx((PRECISION + 9) ** -0.5, abs=1e-3)
    pilot.write_text(ROWS.replace("1.5", "1.4"))
    with pytest.raises(StopwiseError, match="no longer starts with those 40 rows"):
        campaign.ask()


class Tiring(stopwise.Problem):
    prior = {"a": Normal(0.0, 1.0)}
    designs = {"tool": Choice(["fine", "fair", "poor"], once=True)}
    initial_state = {"wear": 0.0}

    def advance(self, state, design):
        return {"wear": state["wear"] + 1}

    def likelihood(self, theta, design, state):
        return {"y": Normal(theta["a"] * (3 - design["tool"]) + state["wear"] + 10 * state["stage"], 1.0)}


@pytest.mark.usefixtures("approximate")
def test_replanning_keeps_the_state_the_stage_the_used_items_and_the_gaps(tmp_path):
    (path := tmp_path / "m.csv").write_text("tool,y\nfine,NA\npoor,12\n")
    with pytest.warns(StopwiseWarning, match="missing"):
        train(Tiring(), horizon=2, cost=[-0.1, -0.2], earlier=path).save(tmp_path / "policy")
    campaign = stopwise.Campaign(tmp_path / "policy", path)
    assert campaign.ask().design == {"tool": "fair"}
    campaign.tell(tool="fair", y=24)
    advice = campaign.ask()
    assert float(advice.posterior.mean["a"]) == pytest.approx(5 / 6, abs=1e-3)
    assert (advice.cost, advice.reason, advice.warnings) == (-0.1, "every tool has been used", [])


@pytest.mark.parametrize("belief", ["grid", "particles"])
@pytest.mark.slow_for("particles")
@pytest.mark.usefixtures("approximate")
def test_an_earlier_calibration_of_a_nuisance(tmp_path, belief):
    def likelihood(theta, design):
        return {"y": Normal(theta["a"] * design["x"] + theta["b"], 0.5)}

    (path := tmp_path / "m.csv").write_text("x,y\n" + "0,0.4\n0,1.2\n" * 2 + "0.5,1\n")
    problem = problem_of(dict.fromkeys("ab", Normal(0.0, 1.0)), likelihood, interest=["a"])
    features = torch.tensor([[0.0, 1]] * 4 + [[0.5, 1], [1, 1]])
    before, after = (
        gaussian_posterior(each, torch.zeros(len(each)), 0.5)[1][0, 0] for each in (features[:-1], features)
    )
    policy = train(problem, horizon=1, belief=belief, earlier=path)
    exact, result = 0.5 * math.log(before / after), held_out(policy, 1000).result
    assert float(policy.decide([], []).expected_gain) == pytest.approx(exact, rel=0.1)
    assert result["utility"] == pytest.approx(exact, abs=0.03 + 3 * result["utility_se"])


@pytest.mark.slow
def test_the_command_line_and_a_changed_file(work, cli):
    Path("pilot.csv").write_text(ROWS)
    command = "train", "earlier=pilot.csv", "goal=variance", "horizon=2", *TINY, "hydra.run.dir=run"
    assert cli(*command)[0] == 0
    advice = json.loads(cli("next", "run/policy", "m.csv", "--json")[1])
    assert advice["expected_payoff"] == pytest.approx(-1 / PRECISION, rel=0.01)
    Path("pilot.csv").write_text(ROWS + "1,2\n")
    assert "earlier_rows was" in cli(*command, "resume=true")[2]
    assert "earlier=none.csv does not exist" in cli("train", "earlier=none.csv")[2]
