"""Names, tables, conditions and a state that follows the readings, from training to the file."""

import json
import math

import numpy as np
import pytest
import torch
from scipy import stats
from support import Dye, Weighed, held_out, problem_of
from torch.distributions import Normal

import stopwise
from stopwise import Choice, StopwiseError, StopwiseWarning


class Autoregression(stopwise.Problem):
    prior = {"a": Normal(0.0, 1.0)}
    initial_state = {"level": 1.0}

    def remember(self, state, outcome):
        return {"level": outcome["y"]}

    def likelihood(self, theta, design, state):
        return {"y": Normal(theta["a"] * state["level"], 1.0)}


def train(problem, method="greedy", **options):
    return stopwise.train(problem, method=method, progress=False, **options)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_names_in_the_advice_and_the_file(tmp_path, cli, suffix):
    train(Dye(), horizon=4).save(tmp_path / "policy")
    campaign = stopwise.Campaign(tmp_path / "policy", path := tmp_path / f"m.{suffix}")
    assert campaign.ask().design == {"drug": "strong, fresh"}
    assert "NEXT: drug = strong, fresh" in cli("next", str(tmp_path / "policy"), str(path))[1]
    with pytest.raises(StopwiseError, match=r"colour='pink'\): give red, green or blue"):
        campaign.tell(drug="weak", colour="pink")
    rows = [("strong, fresh", "Blue"), ("1,5", "red"), ("weak", "green")]
    for drug, colour in rows:
        campaign.tell(drug=drug, colour=colour)
    assert suffix == "xlsx" or path.read_text() == 'drug,colour\n"strong, fresh",blue\n"1,5",red\nweak,green\n'
    advice = json.loads(cli("next", str(tmp_path / "policy"), str(path), "--json")[1])
    nodes = np.linspace(-7, 7, 2801)
    weights = (
        stats.norm.pdf(nodes) * np.exp(2.5 * nodes) / (1 + 2 * np.cosh(3 * nodes)) / (1 + 2 * np.cosh(nodes / 2)) ** 2
    )
    direct = stopwise.posterior(Dye(), [[drug] for drug, _ in rows], [[colour] for _, colour in rows])
    for mean in advice["posterior"]["a"]["mean"], float(direct.mean["a"]):
        assert mean == pytest.approx(np.average(nodes, weights=weights), abs=1e-3)
    assert advice["reason"] == "every drug has been used"


def test_an_unknown_name_is_refused(tmp_path):
    (tmp_path / "m.csv").write_text("drug,colour\nweek,red\n")
    with pytest.raises(StopwiseError, match="row 2, column 'drug': 'week' is unknown"):
        stopwise.Campaign(train(Dye()), tmp_path / "m.csv").ask()
    slip = problem_of(
        Dye.prior, lambda t, d: {"y": Normal(t["a"] * (d["drug"] == "c"), 1.0)}, {"drug": Choice(["a", "b"])}
    )
    with pytest.raises(StopwiseError, match="'c' is not among the names"):
        train(slip)


@pytest.mark.parametrize(
    ("table", "slope", "advised"),
    [
        ([(1, 9), (3, 0), (2, 5)], lambda row: row[..., 0], 1),
        (np.array([[1.0, 9], [3, 0]]), lambda row: row[..., 0], 1),
        ([{"slope": 1, "id": "p"}, {"slope": 3, "id": "q"}], lambda row: row["slope"], "q"),
        ({"slope": [1, 3, 2]}, lambda row: row["slope"], 1),
    ],
)
def test_rows_of_a_table(table, slope, advised):
    problem = problem_of(Dye.prior, lambda t, d: {"y": Normal(t["a"] * slope(d["row"]), 1.0)}, {"row": Choice(table)})
    campaign = stopwise.Campaign(train(problem))
    assert campaign.ask().design == {"row": advised}
    for wrong in 0.5, 7:
        with pytest.raises(StopwiseError, match="row="):
            campaign.tell(row=wrong, y=2)
    campaign.tell(row=advised, y=2)
    assert float(campaign.ask().posterior.mean["a"]) == pytest.approx(0.6, abs=1e-3)


@pytest.mark.parametrize("method", ["greedy", "tuned"])
@pytest.mark.slow_for("tuned")
def test_training_draws_the_conditions_and_the_design_follows_them(method):
    evaluation = held_out(train(Weighed(), method, horizon=2, episodes=128), 2000)
    episodes, result = evaluation.episodes, evaluation.result
    weights = episodes.physical[:, :2, 0]
    assert stats.kstest(weights.flatten(), stats.uniform(50, 40).cdf).pvalue > 0.01
    assert (episodes.designs[..., 0] - weights).abs().mean() < 1
    exact = np.mean([0.5 * math.log(1 + first + second) for first in (1, 4) for second in (1, 4)])
    assert result["utility"] == pytest.approx(exact, abs=0.003 + 3 * result["utility_se"])


def test_conditions_in_a_campaign(tmp_path, cli):
    (policy := train(Weighed(), horizon=3, cost=-0.1)).save(tmp_path / "policy")
    campaign = stopwise.Campaign(tmp_path / "policy", path := tmp_path / "m.csv")
    known, unknown = campaign.ask(weight=85, arm="right"), campaign.ask(arm="right")
    assert known.design["dose"] == pytest.approx(85, abs=0.5) and unknown.design["dose"] == pytest.approx(70, abs=3)
    strengths = np.exp(-(((70 - np.linspace(50, 90, 4001)) / 15) ** 2))
    assert known.expected_gain == pytest.approx(0.5 * math.log(5) - 0.1, abs=0.01)
    assert unknown.expected_gain == pytest.approx(np.mean(0.5 * np.log1p(4 * strengths**2)) - 0.1, abs=0.015)

    campaign.tell(dose=60, weight=60, arm="left", y=1)
    assert path.read_text() == "dose,weight,arm,y\n60,60,left,1\n"
    given = ["--given", "weight=55", "--given", "arm=left"]
    advice = json.loads(cli("next", str(tmp_path / "policy"), str(path), "--json", "--forecast", *given)[1])
    assert advice["posterior"]["a"]["mean"] == pytest.approx(0.5, abs=1e-3) and advice["forecast"]["median"] in (1, 2)
    decision = policy.decide([[60]], [[1]], [[60, "left"], [55, "left"]])
    assert float(decision.design) == pytest.approx(advice["design"]["dose"]) == pytest.approx(55, abs=0.5)
    with pytest.raises(StopwiseError, match="'height' is no condition"):
        campaign.ask(height=2)
    with pytest.raises(StopwiseError, match="has the conditions"):
        stopwise.posterior(Weighed(), [[60]], [[1]])
    with pytest.warns(StopwiseWarning, match="weight=700 is outside the trained range"):
        campaign.ask(weight=700)


def test_a_rule_on_an_unknown_condition_is_kept_for_all_its_values():
    class Capped(Weighed):
        conditions = {"weight": stats.uniform(50, 40), "arm": Choice(["left", "right"])}

        def allowed(self, design, state):
            return design["dose"] <= state["weight"] - 5

    campaign = stopwise.Campaign(train(Capped(), horizon=2))
    assert campaign.ask(weight=80, arm="left").design["dose"] == pytest.approx(75, abs=0.05)
    with pytest.warns(StopwiseWarning, match="depends on weight"):
        assert campaign.ask(arm="left").design["dose"] < 46


def test_a_state_that_follows_the_readings():
    readings = [2.0, -1.0, 0.5]
    levels = np.array([1.0, *readings[:-1]])
    found = stopwise.posterior(Autoregression(), None, [[each] for each in readings])
    precision = 1 + levels @ levels
    assert float(found.mean["a"]) == pytest.approx(levels @ readings / precision, abs=1e-3)
    assert float(found.sd["a"]) == pytest.approx(precision**-0.5, abs=1e-3)

    evaluation = held_out(train(Autoregression(), horizon=2, cost=-0.2), 500)
    worth = 0.5 * torch.log1p(evaluation.episodes.observations[:, 0, 0] ** 2 / 2)
    clear = (worth - 0.2).abs() > 0.01
    assert torch.equal(evaluation.stage[clear], 1 + (worth > 0.2)[clear])
    with pytest.warns(StopwiseWarning, match="`remember` needs it for level"):
        assert float(stopwise.posterior(Autoregression(), None, [[None], [1.0]]).mean["a"]) == pytest.approx(
            0.5, abs=1e-3
        )
