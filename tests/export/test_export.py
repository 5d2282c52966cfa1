"""`stopwise export` for discrete outcomes."""

import csv
import html
import io
import itertools
import json
import re

import numpy as np
import pytest
import torch
from conformance.export import exported, tables_of, walk_faults, walked
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import Decay, Detection, Weighed
from torch.distributions import Bernoulli, Beta, Categorical, Normal, Uniform

import stopwise
from stopwise.evaluation.sums import Sums
from stopwise.export.files import as_text
from stopwise.export.rule import reading_key, rule_of
from stopwise.export.tables import decision_table, pathways
from stopwise.policy import graph
from stopwise.policy.policy import controller_of
from stopwise.problems.best_arm import BestArm
from stopwise.problems.wald import Wald

SCRIPT, FORMULA = "<script>alert(1)</script>", '=HYPERLINK("x";"y")'


class OneArm(stopwise.Problem):
    prior = {"rate": Beta(2.0, 3.0)}

    def likelihood(self, theta, design, state):
        return {"response": Bernoulli(theta["rate"])}

    def payoffs(self, theta):
        return {"approve": theta["rate"] - 0.41, "abandon": 0.0}


class Judged(OneArm):
    """Every response earns 1, a patient on a rate under 0.3 is harmed, and a submission needs two responses."""

    initial_state, max_risk = {"responses": 0.0}, 0.999

    def remember(self, state, outcome):
        return {"responses": state["responses"] + outcome["response"]}

    def reward(self, theta, design, state):
        return theta["rate"]

    def unsafe(self, theta, design, state):
        return theta["rate"] < 0.3

    def payoffs(self, theta, state):
        return {"submit": 10.0 * (state["responses"] >= 2) - 1 + 0 * theta["rate"], "abandon": theta["rate"] / 10}


class Names(stopwise.Problem):
    prior = {"<b>": Normal(0.0, 1.0)}
    designs = {"@drug": stopwise.Choice(["+1 $", "1/2", "né"], once=True)}
    categories = {"-colour": ["red, dark", "TRUE", "<i>"]}

    def likelihood(self, theta, design, state):
        signal = theta["<b>"] * (1 + design["@drug"])
        return {"-colour": Categorical(logits=torch.stack([-signal, 0 * signal + 0.1, signal], -1))}

    def payoffs(self, theta):
        return {SCRIPT: theta["<b>"] - 0.05, FORMULA: 0.0}


class Threshold(stopwise.Problem):
    prior = {"threshold": Uniform(0.0, 1.0)}
    designs = {"level": stopwise.Interval(0.0, 1.0)}

    def likelihood(self, theta, design, state):
        return {"seen": Bernoulli(logits=10 * (design["level"] - theta["threshold"]))}


def trained(problem, horizon, **options):
    options = {"goal": "decision", "method": "greedy", "cost": -1e-4} | options
    return stopwise.train(problem, horizon=horizon, progress=False, **options)


def rule_for(policy):
    controller = controller_of(policy)
    return rule_of(controller.decision_problem, graph.decision_graph(controller))


FIXED = {"stopping": "fixed"}
POLICIES = {
    "grid": lambda: trained(OneArm(), 7, **FIXED),
    "batch_and_delay": lambda: trained(OneArm(), 7, batch=2, delay=1),
    "particles": lambda: trained(OneArm(), 6, belief={"particles": 64}, **FIXED),
    "ties": lambda: trained(BestArm(2), 7, cost=-1e-3, **FIXED),
    "learned": lambda: trained(BestArm(2), 6, method="tuned", iterations=2, episodes=64),
    "padded": lambda: trained(BestArm(2), 6, method="paper", iterations=2, episodes=32, **FIXED),
    "exact": lambda: trained(BestArm(2), 7, method="exact", batch=2, delay=1),
    "continuous": lambda: trained(Threshold(), 3, goal="information"),
}


@pytest.mark.slow_except("grid", "batch_and_delay")
@pytest.mark.parametrize("kind", POLICIES)
def test_every_walk_gives_the_policys_decisions(kind):
    policy = POLICIES[kind]()
    rule = json.loads(exported(policy, ".json"))
    actions = list(policy.problem.payoffs(dict.fromkeys(policy.problem.prior, torch.tensor(0.5))))
    assert walk_faults(policy, rule, actions, alone=kind == "ties") == []
    assert sum("action" in node for node, *_ in walked(rule)) >= 8


def test_a_policy_that_reads_the_order_gets_no_merged_nodes(monkeypatch):
    policy = trained(OneArm(), 5)
    designer = controller_of(policy).designer
    greedy = designer.propose

    def stop_after_yes_then_no(state):
        proposal = greedy(state)
        stops = (state.history.observations[:, -2:, 0].diff() == -1).any(1)
        return type(proposal)(proposal.design, 1 - 2.0 * stops)

    monkeypatch.setattr(designer, "propose", stop_after_yes_then_no)
    monkeypatch.setattr(designer, "searches", False)
    rule = rule_for(policy)
    ends = {
        order: rule.nodes[rule.nodes[rule.nodes[0].edges[order[0]][1]].edges[order[1]][1]] for order in [(1, 0), (0, 1)]
    }
    assert not ends[1, 0].pending and ends[0, 1].pending
    assert decision_table(rule).rows[0][0] == "Step"


@pytest.mark.slow
def test_a_campaign_follows_the_rule_through_its_batches():
    policy, random = trained(BestArm(2), 6, batch=2, **FIXED), np.random.default_rng(0)
    nodes = json.loads(exported(policy, ".json"))["nodes"]
    for _ in range(4):
        campaign, node = stopwise.Campaign(policy), nodes[0]
        while "next" in node:
            if node["designs"]:
                assert campaign.ask().designs == node["designs"]
            campaign.tell(**node["design"], heads=(heads := int(random.integers(2))))
            node = nodes[node["next"][str(heads)]]
        assert campaign.ask().stop


def test_the_printed_table_is_the_posterior_mean_rule_and_the_pathways_add_up():
    rule = rule_for(trained(OneArm(), 6, batch=3, **FIXED))
    header, *rows = decision_table(rule).rows
    assert [row[0] for row in rows] == ["0", "3", "6"]
    # The posterior mean (2 + responses) / 11 passes 0.41 at three responses.
    assert dict(zip(header, rows[-1], strict=True)).items() >= {
        ("Stop: abandon", "0 to 2"),
        ("Stop: approve", "3 to 6"),
    }
    _, *courses = pathways(rule).rows
    assert len(courses) == 16
    assert all(("approve" in then) == ((first + second).count("1") >= 3) for first, second, then in courses)


def test_the_table_of_two_arms_has_the_decision_for_every_count():
    policy = trained(BestArm(2), 4, method="random", **FIXED)
    _, *rows = decision_table(rule_for(policy)).rows

    def holds(cell, readings):
        if cell == "–":
            return not readings
        *span, size = map(int, re.findall(r"\d+", cell))
        return size == len(readings) and span[0] <= sum(readings) <= span[-1]

    for node, designs, readings in walked(json.loads(exported(policy, ".json"))):
        by_arm = [
            [each for design, each in zip(designs, readings, strict=True) if design["arm"] == arm] for arm in (0, 1)
        ]
        (decision,) = (row[-1] for row in rows if all(map(holds, row[1:3], by_arm)))
        assert decision == (f"Stop: {node['action']}" if "action" in node else f"Run arm {node['design']['arm']}")


def test_sums_over_the_graph_are_binomial_sums():
    controller = controller_of(trained(OneArm(), 10, cost=-0.5, delay=2, **FIXED))
    sums, responses = Sums(controller, graph.decision_graph(controller)), np.arange(11)
    low, high = stats.beta(2 + responses, 13 - responses).interval(0.9)
    for rate in 0.15, 0.5:
        found, chances = (
            sums.at({"rate": torch.tensor(rate, dtype=torch.float64)}),
            stats.binom.pmf(responses, 10, rate),
        )
        approved = chances[(2 + responses) / 15 > 0.41].sum()
        assert found["action_shares"]["approve"] == pytest.approx(approved, abs=1e-12)
        assert found["wrong_share"] == pytest.approx(approved if rate < 0.41 else 1 - approved, abs=1e-12)
        assert found["utility"] == pytest.approx(approved * (rate - 0.41) - 5, abs=1e-9)
        assert found["bias"]["rate"] == pytest.approx((2 + 10 * rate) / 15 - rate, abs=1e-4)
        assert found["coverage"]["rate"] == pytest.approx(chances @ ((low < rate) & (rate < high)), abs=1e-12)
    over_the_prior = sums.at({})
    assert over_the_prior["action_shares"]["approve"] == pytest.approx(stats.betabinom(10, 2, 3).sf(4), abs=1e-5)
    assert over_the_prior["coverage"]["rate"] == pytest.approx(0.9, abs=2e-3)


@pytest.mark.slow
def test_an_exact_policys_characteristics_are_the_sums_over_its_exported_rule():
    rates = [
        stopwise.Rate("approve", {"rate": 0.2}, at_most=0.15),
        stopwise.Rate("approve", {"rate": 0.6}, at_least=0.7),
    ]
    policy = trained(OneArm(), 8, method="exact", rates=rates, cost=-0.01)
    rule = json.loads(exported(policy, ".json"))
    results = stopwise.evaluate(policy, truth=[rate.truth for rate in rates], episodes=20, progress=False)
    for result, stated in zip(results, rule["rates"], strict=True):
        rate, approved, sizes = result["truth"]["rate"], 0.0, np.zeros(9)
        for node, _, readings in walked(rule):
            chance = ("action" in node) * rate ** sum(readings) * (1 - rate) ** readings.count(0)
            approved += chance * (node.get("action") == "approve")
            sizes[len(readings)] += chance
        assert result["exact"] and result["mean_stop_se"] == 0
        assert [result["action_shares"]["approve"], stated["achieved"]] == pytest.approx([approved] * 2, abs=1e-7)
        assert result["stop_shares"] == pytest.approx(sizes, abs=1e-12)
        assert result["stop_quantiles"]["0.75"] == np.searchsorted(sizes.cumsum(), 0.75)


@pytest.mark.slow
def test_sums_count_rewards_unsafe_experiments_and_a_final_rule():
    controller = controller_of(trained(Judged(), 4, **FIXED))
    found = Sums(controller, graph.decision_graph(controller)).at({"rate": torch.tensor(0.25, dtype=torch.float64)})
    passes = stats.binom.sf(1, 4, 0.25)
    assert (found["rewards"], found["unsafe_experiments"]) == pytest.approx((1, 4))
    assert found["utility"] == pytest.approx(9 * passes + 0.025 * (1 - passes) + 1 - 4e-4)


@pytest.mark.slow
def test_names_stay_text():
    policy = trained(Names(), 2, **FIXED)
    nodes = json.loads(exported(policy, ".json"))["nodes"]
    assert list(nodes[0]["next"]) == Names.categories["-colour"] and nodes[0]["design"]["@drug"] in (
        "+1 $",
        "1/2",
        "né",
    )

    header, *rows = csv.reader(io.StringIO(exported(policy, ".csv")))
    assert not any(cell.startswith(("=", "+", "-", "@")) for row in [header, *rows] for cell in row)
    for number, _, decision, drug, colour, following, action, _ in (
        [cell.removeprefix("'") for cell in row] for row in rows
    ):
        node = nodes[int(number)]
        if decision == "stop":
            assert node == {"action": action}
        else:
            assert (node["design"]["@drug"], node["next"][colour]) == (drug, int(following))
    assert len(rows) == sum(len(node.get("next", [None])) for node in nodes)

    page = exported(policy, ".html")
    assert not re.search("<(script|b|i)>", page) and "http" not in page
    assert SCRIPT in [html.unescape(cell) for table in tables_of(page) for cell in table[0]]


@pytest.mark.parametrize("name", ["=1+1", " @x", "-2+3", "007", "1e5", "3/4", "12:30", "MARCH1", "1-Sep", "true", "'a"])
def test_a_name_that_a_spreadsheet_would_change_is_guarded(name):
    assert as_text(name) == f"'{name}"


@given(st.text("'=+- 01e.aMar", max_size=6))
def test_the_guard_can_be_taken_off_again(name):
    assert as_text(name).removeprefix("'") == name


def test_plain_names_and_several_outcomes():
    assert all(as_text(name) == name for name in ("approve", "10 mg", "arm_2", "may", "12", "-3"))
    assert reading_key((1, "a,b", 0.5)) == '1,"a,b",0.5' and reading_key(("a,b",)) == "a,b"


def test_a_rule_that_is_too_large_is_refused_with_its_size_from_a_sample(monkeypatch):
    monkeypatch.delattr(graph, "_TreeWalk")
    with pytest.raises(stopwise.StopwiseError, match=r"about 2,100,000 nodes.*particles"):
        exported(trained(OneArm(), 20, belief={"particles": 64}, method="random", **FIXED), ".json")


@pytest.mark.slow
def test_too_many_merged_nodes_are_refused_early(monkeypatch):
    monkeypatch.setattr(graph, "_MOST_MERGED", 2000)
    policy = trained(Detection(), 40, goal="information", method="random", belief={"grid": 6}, **FIXED)
    with pytest.raises(stopwise.StopwiseError, match=r"about 2e\+12 histories.* at reading \d of up to 40"):
        exported(policy, ".json")


@pytest.mark.slow
def test_what_cannot_be_exported_is_refused_and_writes_nothing(tmp_path, cli):
    trained(Wald(), 3, cost=-1).save(wald := tmp_path / "wald")
    trained(Decay(), 2, goal="information").save(tmp_path / "decay")
    trained(Weighed(), 2, goal="information").save(tmp_path / "weighed")
    (old := tmp_path / "rule.json").write_text("kept")
    refusals = {
        "a continuous reading comes with a choice of time": (tmp_path / "decay", old),
        "its own conditions": (tmp_path / "weighed", old),
        "must end in": (wald, tmp_path / "rule.pdf"),
        "only an .html page": (wald, old, "--truth", "chance=0.4"),
        "no parameter": (wald, tmp_path / "rule.html", "--truth", "rate=0.4"),
        "the policy itself": (wald, wald / "policy.json"),
    }
    for cause, arguments in refusals.items():
        status, _, err = cli("export", *arguments)
        assert status == 1 and cause in err
    assert [path.read_text() for path in tmp_path.glob("rule.*")] == ["kept"]
    assert cli("export", wald, old)[:2] == (0, f"Wrote {old}: a rule of 3 nodes.\n")


@pytest.mark.slow
def test_a_policy_that_stops_at_once():
    policy = trained(Wald(), 3, cost=-60)
    assert list(json.loads(exported(policy, ".json"))["nodes"][0]) == ["action"]
    assert any("Stop: " in cell for cell in itertools.chain(*tables_of(exported(policy, ".html"))[0]))
