"""Pending rows in a campaign, against closed forms and against a campaign that reads the same rows afresh."""

import json
import math
import random
import warnings

import pytest
from support import Decay, Detection, problem_of
from torch.distributions import Categorical, Normal

import stopwise
from stopwise.campaign.advice import status_rows
from stopwise.campaign.adviser import CampaignState
from stopwise.diagnostics.predictive_check import PredictiveCheck
from stopwise.problems.linear_gaussian import LinearGaussian

pytestmark = pytest.mark.filterwarnings("error::stopwise.StopwiseWarning")


def greedy(problem, horizon, **options):
    return stopwise.train(problem, horizon=horizon, method="greedy", progress=False, **options)


@pytest.fixture(scope="module")
def line():
    """At the best design, experiment k + 1 gains ½ ln(1 + 81 / (1 + 81 k)), which is over 0.1 up to the fifth."""
    return greedy(LinearGaussian(), 8, cost=-0.1)


@pytest.mark.slow_except("m.csv")
@pytest.mark.parametrize("name", [None, "m.csv", "m.xlsx"])
def test_pending_rows_are_paid_for_and_foreseen_but_tell_nothing_yet(line, tmp_path, name):
    campaign, rows = stopwise.Campaign(line, name and tmp_path / name), []
    for started in range(5):
        advice = campaign.ask()
        assert (advice.designs, advice.pending, advice.provisional) == ([{"design": 3.0}], rows, False)
        assert advice.expected_gain == pytest.approx(0.5 * math.log(1 + 81 / (1 + 81 * started)) - 0.1, abs=1e-3)
        rows.append(campaign.tell(**advice.design, y="pending"))
    advice = campaign.ask()
    assert rows == ([2, 3, 4, 5, 6] if name else [1, 2, 3, 4, 5])
    assert (advice.stop, advice.provisional, advice.designs, advice.stage, advice.cost) == (True, True, [], 5, -0.5)
    assert "wait for the pending rows" in advice.reason and float(advice.posterior.sd["theta"]) == pytest.approx(3)
    for count, place in enumerate([3, 0, 4, 2, 1], 1):
        campaign.complete(rows[place], y=3.0)
        advice = campaign.ask()
        assert float(advice.posterior.mean["theta"]) == pytest.approx(81 * count / (1 + 81 * count), abs=1e-4)
    assert advice.stop and not (advice.provisional or advice.pending or "wait" in advice.reason)


def test_a_pending_experiment_is_not_repeated_and_a_reading_that_has_come_counts():
    """Each design measures one parameter by two outcomes. The prior sds are 2 and 1, and the noise's is 1."""

    def likelihood(theta, design):
        mean = theta["a"] * (1 - design["x"]) + theta["b"] * design["x"]
        return {"early": Normal(mean, 1.0), "late": Normal(mean, 1.0)}

    problem = problem_of({"a": Normal(0.0, 2.0), "b": Normal(0.0, 1.0)}, likelihood, {"x": stopwise.Choice([0.0, 1.0])})
    campaign = stopwise.Campaign(greedy(problem, 5))
    assert campaign.ask().design == {"x": 0}
    first = campaign.tell(x=0, early="pending", late="pending")
    assert campaign.ask().design == {"x": 1}
    campaign.complete(first, early=2.0)
    second = campaign.tell(x=1, early=None, late="pending")
    with pytest.warns(stopwise.StopwiseWarning, match="row 2: a missing reading"):
        advice = campaign.ask()
        assert float(advice.posterior.mean["a"]) == pytest.approx(1.6, abs=1e-3)
    # Two readings of a and one of b are to come in all, which leave b with a variance of ½.
    assert advice.pending == [first, second] and advice.design == {"x": 1} and not advice.unreliable
    assert advice.expected_gain == pytest.approx(0.5 * math.log(1 + 2 * 0.5), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["yes_no", "grid", "particles"])
def test_the_advice_depends_on_the_rows_alone(tmp_path, kind):
    warnings.simplefilter("ignore", stopwise.StopwiseWarning)
    policy = greedy(
        Detection() if kind == "yes_no" else Decay(), 40, belief="particles" if kind == "particles" else "grid"
    )
    model, path, chance = policy.problem, tmp_path / "m.csv", random.Random(0)
    campaign, (setting,), results = stopwise.Campaign(policy, path), model.designs, {}
    outcome = "seen" if kind == "yes_no" else "signal"
    for stage in range(11):
        value = stage if kind == "yes_no" else 0.1 + 0.08 * stage
        reading = stage > 4 if kind == "yes_no" else 3 * math.exp(-value) + 2.0 * (stage == 3)  # with one slip
        results[campaign.tell(**{setting: value, outcome: "pending"})] = reading
    campaign.ask()
    for done, row in enumerate(chance.sample(list(results), len(results)), 1):
        campaign.complete(row, **{outcome: results[row]})
        if done in (3, 4, 9, 11):
            advice = campaign.ask().as_dict()
        if done in (9, 11):
            assert advice == stopwise.Campaign(policy, path).ask().as_dict()
    assert any("left out" in note for note in advice["warnings"]) == (kind != "yes_no")


@pytest.mark.slow
def test_completing_a_recent_row_takes_only_the_rows_from_there_again(tmp_path, monkeypatch):
    (path := tmp_path / "m.csv").write_text("design,y\n1,pending\n" + "1,0\n1,1\n1,2\n" * 10 + "1,pending\n1,1\n")
    campaign, stepped, screened = stopwise.Campaign(greedy(LinearGaussian(), 100), path), [], []
    campaign.ask()
    add, check = CampaignState._add_row, PredictiveCheck.check
    monkeypatch.setattr(CampaignState, "_add_row", lambda *arguments: stepped.append(1) or add(*arguments))
    monkeypatch.setattr(PredictiveCheck, "check", lambda *arguments: screened.append(1) or check(*arguments))
    path.write_text(path.read_text().replace("pending\n1,1\n", "1\n1,1\n"))  # by hand
    assert float(campaign.ask().posterior.mean["theta"]) == pytest.approx(32 / (32 + 1 / 9), abs=1e-4)
    assert (len(stepped), len(screened)) == (2, 4)  # for the policy's own belief, and for the reference posterior


def test_old_advice_keeps_to_its_own_rows(line):
    campaign = stopwise.Campaign(line)
    campaign.ask()
    row = campaign.tell(design=3.0, y="pending")
    before = campaign.ask()
    campaign.complete(row, y=3.0)
    assert campaign.ask().information > 1 and before.information == pytest.approx(0, abs=1e-6)


def test_rows_at_and_beyond_the_horizon_and_a_provisional_action():
    payoffs = {"payoffs": lambda self, theta: {"launch": theta["a"], "drop": 0 * theta["a"]}}
    problem = problem_of({"a": Normal(0.1, 1.0)}, lambda t, d: {"y": Normal(t["a"], 1.0)}, **payoffs)
    campaign = stopwise.Campaign(greedy(problem, 2, goal="decision", cost=-0.01))
    rows = [campaign.tell(x=1, y=each) for each in (0.5, "pending", "pending")]
    advice = campaign.ask(4)
    assert (advice.action, advice.provisional, advice.cost) == ("launch", True, -0.03)
    assert advice.reason == "the horizon of 2 experiments is reached; wait for the pending rows 2 and 3"
    for row in rows[1:]:
        campaign.complete(row, y=-1.0)
    assert (campaign.ask().action, campaign.ask().provisional) == ("drop", False)


def test_a_rows_number_outlasts_a_save_and_never_leads_to_another_row(line, tmp_path):
    campaign, path = stopwise.Campaign(line), tmp_path / "m.csv"
    rows = [campaign.tell(design=each, y="pending") for each in (1.0, 2.0, 3.0)]
    campaign.complete(rows[2], y=3.0, note="late")
    campaign.save(path)
    campaign.complete(rows[1], y=2.0)
    assert path.read_text().replace(" ", "") == "design,y,note\n1,pending,\n2,2,\n3,3,late\n"
    path.write_text(moved := "design,y\n2.5,pending\n1,pending\n3,3\n")
    with pytest.raises(stopwise.StopwiseError, match="holds 2.5, not 1"):
        campaign.complete(rows[0], y=1.0)
    for row, values, message in ("2", {"y": 1}, "number first"), (2, {"y": "high"}, "one number"), (2, {}, "of y"):
        with pytest.raises(stopwise.StopwiseError, match=message):
            campaign.complete(row, **values)
    assert path.read_text() == moved


def test_names_that_are_taken():
    def likelihood(theta, design):
        return {"row": Categorical(logits=theta["a"][..., None] * theta["a"].new_tensor([0.0, 1.0]))}

    taken = {"categories": {"row": ["paid", "pending"]}, "conditions": {"count": Normal(0.0, 1.0)}}
    campaign = stopwise.Campaign(greedy(problem_of({"a": Normal(0.0, 1.0)}, likelihood, **taken), 5))
    campaign.tell(x=0, count=1, row="pending")
    second = campaign.tell(x=0, count=1, row="(pending)")
    advice = campaign.ask(count=0.5)
    assert advice.pending == [second] and len(advice.designs) == 1 and advice.posterior.mean["a"] > 0.3
    campaign.complete(second, row="pending")
    assert not campaign.ask(count=0.5).pending
    with pytest.raises(stopwise.StopwiseError, match="count=0 is not allowed"):
        campaign.ask(0)


def test_a_posterior_leaves_pending_readings_out():
    found = stopwise.posterior(LinearGaussian(), [[1.0], [3.0]], [["pending"], [3.0]])
    assert float(found.mean["theta"]) == pytest.approx(81 / 82, abs=1e-4)


def test_a_decision_on_arrays_takes_the_word_too(line):
    assert line.decide([[3.0]] * 5, [[3.0], ["pending"], ["pending"]]).stop
    assert not line.decide([[3.0]] * 4, [[3.0], ["pending"], ["pending"]]).stop
    with pytest.raises(stopwise.StopwiseError, match="only the last experiments can be pending"):
        line.decide([[3.0]] * 2, [["pending"], [3.0]])


def test_earlier_rows_may_end_in_pending_ones(tmp_path):
    (path := tmp_path / "m.csv").write_text("design,y\n3,pending\n3,3\n")
    with pytest.raises(stopwise.StopwiseError, match="row 2: a policy cannot start from a pending reading"):
        greedy(LinearGaussian(), 4, earlier=path)
    path.write_text("design,y\n3,3\n3,pending\n")
    with pytest.warns(stopwise.StopwiseWarning, match="row 3: pending rows are no part"):
        campaign = stopwise.Campaign(greedy(LinearGaussian(), 4, earlier=path), path)
    assert campaign.ask().pending == [3]
    campaign.complete(3, y=3.0)
    assert float(campaign.ask().posterior.mean["theta"]) == pytest.approx(162 / 163, abs=1e-3)


class Summed(stopwise.Problem):
    prior = {"a": Normal(0.0, 1.0)}
    designs = {}
    initial_state = {"total": 0.0}

    def __init__(self, carry_over=False):
        self.carry_over = carry_over

    def likelihood(self, theta, design, state):
        return {"y": Normal(theta["a"] + (0.1 * state["total"] if self.carry_over else 0), 1.0)}

    def remember(self, state, outcome):
        return {"total": state["total"] + outcome["y"]}

    def payoffs(self, theta, state):
        return {"submit": 100.0 * (state["total"] > 2)}


def test_a_later_reading_whose_state_needs_a_pending_one_is_warned_of():
    campaign = stopwise.Campaign(greedy(Summed(carry_over=True), 4))
    row = campaign.tell(y="pending")
    assert not campaign.ask().warnings
    campaign.tell(y=0.5)
    with pytest.warns(stopwise.StopwiseWarning, match="row 1: `remember` needs a pending reading for total"):
        campaign.ask()
    campaign.complete(row, y=1.0)
    assert not campaign.ask().warnings


@pytest.mark.parametrize("readings", [(1.0, "pending"), ("pending", 1.0)])
def test_a_final_rule_counts_the_readings_still_to_come(readings):
    """The pending reading is N(½, 3/2), and must be over 1."""
    campaign = stopwise.Campaign(greedy(Summed(), 2, goal="decision", cost=-1))
    for each in readings:
        campaign.tell(y=each)
    advice = campaign.ask()
    assert advice.expected_payoff == pytest.approx(50 * math.erfc(0.5 / math.sqrt(3)), abs=1)
    assert ("best action now", "submit (provisional)") in status_rows(advice) and advice.chance_wrong is None


@pytest.mark.slow
def test_next_shows_what_is_pending(line, cli, tmp_path):
    line.save(tmp_path / "policy")
    (path := tmp_path / "m.csv").write_text("design,y\n3,pending\n3,2.9\n")
    text = cli("next", tmp_path / "policy", path)[1]
    assert "after 2 experiments (1 pending)" in text and "row 2" in text
    assert json.loads(cli("next", tmp_path / "policy", path, "--json")[1])["pending"] == [2]
    text = cli("next", tmp_path / "policy", path, "--count", 8)[1]
    assert "NEXT: 6 experiments together\n  No. 1  design = 3\n" in text and "Only 6 of the 8 can be started" in text
