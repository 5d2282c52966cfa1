"""What earlier releases stored still opens, whole."""

import contextlib
import json
import shutil
import sqlite3
from pathlib import Path

import pytest
import torch
from support import ROOT, TINY, held_out

import stopwise
from stopwise._compat.policies import priors_as_in
from stopwise.acquisition.function import evaluate_design
from stopwise.acquisition.presets import CRITIC_ACCURACY, STOP_FINALIST_ACCURACY
from stopwise.beliefs.grid import Grid
from stopwise.campaign.server.app import CampaignService
from stopwise.experiments.tracking import Store
from stopwise.model.arrays import as_history
from stopwise.model.costs import Constant
from stopwise.model.model import Model
from stopwise.policy.policy import controller_of
from stopwise.process.state import DecisionProblem, State

PINNED = ROOT / "tests" / "fixtures" / "format_1"
DECISIONS = json.loads((PINNED / "policies" / "decisions.json").read_text())
ALONE = "hydra.launcher.n_jobs=1"
SETTINGS = [
    "problem=nonlinear",
    "horizon=3",
    "cost.value=-0.3",
    "network.hidden=[12]",
    "episodes=64",
    "evaluation.episodes=32",
]
FORMAT_2 = ROOT / "tests" / "fixtures" / "format_2"
FORMAT_3 = ROOT / "tests" / "fixtures" / "format_3"
FORMAT_5 = ROOT / "tests" / "fixtures" / "format_5"
EXACT_RECORDS = json.loads((FORMAT_5 / "policies" / "exact_decisions.json").read_text())
RECORDS = {
    f"{folder.name}/policies/{name}": records
    for folder in (FORMAT_2, FORMAT_3, FORMAT_5)
    for name, records in json.loads((folder / "policies" / "decisions.json").read_text()).items()
}
BEST_ARM = [
    "problem=best_arm",
    "horizon=5",
    "cost.value=-0.005",
    "network.hidden=[12]",
    "episodes=48",
    "evaluation.episodes=32",
    "method.validation=false",
]
COUNTS = [
    "problem=custom",
    "problem._target_=problems_of_format_3.Counts",
    "horizon=4",
    "cost.value=-0.15",
    *BEST_ARM[3:],
]


@pytest.mark.parametrize("name", DECISIONS)
def test_a_policy_decides_as_it_did_and_can_be_saved_again(name, tmp_path):
    then, policy = DECISIONS[name], stopwise.load_policy(PINNED / "policies" / name)
    policy.save(tmp_path)
    for each in policy, stopwise.load_policy(tmp_path):
        now = each.decide(then["designs"], then["observations"])
        assert now.stop.tolist() == then["stop"]
        if name.startswith(("tuned", "greedy", "random")):  # their search and their estimate of the gain may improve
            # The last gain of greedy_particles was stored as 0.180, where a grid of 4,000 nodes gives 0.203.
            gains = [*then["expected_gain"][:2], 0.203] if name == "greedy_particles" else then["expected_gain"]
            assert now.expected_gain.tolist() == pytest.approx(gains, abs=0.08 if "source" in name else 0.02)
        else:
            assert now.expected_gain.tolist() == pytest.approx(then["expected_gain"], abs=2e-3)
        if name != "tuned_source":
            assert now.design.flatten().tolist() == pytest.approx(then["design"], abs=0.02)


def test_a_policy_that_searches_does_no_worse_than_it_did():
    """At its last stage the best design is the one with the highest gain, which a fine grid gives here."""
    then, policy = DECISIONS["tuned_source"], stopwise.load_policy(PINNED / "policies" / "tuned_source")
    model = Model(policy.problem)
    history = model.replay(torch.tensor(then["designs"]), torch.tensor(then["observations"]))
    state = State.after(DecisionProblem(model, Constant(), 3, Grid(200)), history, 0)
    designs = policy.decide(then["designs"], then["observations"]).design, torch.tensor(then["design"]).view(2, 2)
    now, before = (evaluate_design(state, design, STOP_FINALIST_ACCURACY).gain for design in designs)
    assert now.mean() >= before.mean() and (now > 0.98 * before).all()


@pytest.mark.slow
def test_a_policy_with_parameters_of_interest_earns_what_it_did():
    result = held_out(stopwise.load_policy(PINNED / "policies" / "tuned_interest"), 500).result
    assert result["utility"] == pytest.approx(1.027, abs=3 * result["utility_se"])
    assert result["mean_stop"] == pytest.approx(2.97, abs=0.3)


def curves_of(folder):
    return json.loads(Path(folder, "curves.json").read_text())["curves"]


def resume(name, cli, pinned=PINNED, settings=SETTINGS):
    shutil.copytree(pinned / "runs" / name, name)
    code, out, err = cli("train", *settings, "iterations=4", "resume=true", f"hydra.run.dir={name}")
    assert code == 0, err
    return out, err


@pytest.mark.parametrize(
    ("pinned", "settings", "utility"), [(PINNED, SETTINGS, "2.0522 ± 0.0747"), (FORMAT_2, BEST_ARM, "0.676 ± 0.015")]
)
@pytest.mark.slow
def test_a_finished_run_is_shown_and_tracked_without_training_again(pinned, settings, utility, work, cli):
    out, _ = resume("finished", cli, pinned, settings)
    then, now = (json.loads((folder / "finished" / "result.json").read_text()) for folder in (pinned / "runs", work))
    assert now == then | {"mlflow_run_id": Store().finished_runs()[0].id}
    assert utility in out


@pytest.mark.slow
def test_an_interrupted_run_resumes(work, cli):
    _, err = resume("interrupted", cli)
    then, now = curves_of(PINNED / "runs" / "finished"), curves_of("interrupted")
    assert "after iteration 2 of 4" in err and now[:2] == then[:2] and len(now) == 4
    assert now[3]["reward"] == pytest.approx(then[3]["reward"], abs=0.1)


@pytest.mark.slow
def test_a_run_keeps_its_own_sizes_where_the_defaults_are_others(work, cli):
    shutil.copytree(PINNED / "runs" / "interrupted", "run")
    code, _, err = cli("train", *SETTINGS[:-2], "resume=true", "hydra.run.dir=run")
    assert code == 0 and "after iteration 2 of 4" in err, err
    result = json.loads(Path("run/result.json").read_text())
    assert result["evaluation_episodes"] == 32 and result["episodes_simulated"] == (4 + 3) * 64


@pytest.mark.parametrize("moved", [False, True])
@pytest.mark.slow
def test_a_tracked_sweep_is_reported_and_not_run_again(moved, tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    with contextlib.closing(sqlite3.connect("mlflow.db")) as store:
        made_in = (tmp_path / "old" if moved else tmp_path).as_posix()
        store.executescript((PINNED / "sweep" / "store.sql").read_text().replace("{folder}", made_in))
    shutil.copytree(PINNED / "sweep" / "artifacts", "mlartifacts")
    shutil.copytree(PINNED / "sweep" / "jobs", "outputs/sweeps/pinned")

    code, out, err = cli("report")
    assert code == 0 and "Reported 2 runs" in out, err
    page = Path("outputs/report/index.html").read_text(encoding="utf-8")
    for path in (PINNED / "sweep" / "jobs").glob("*/result.json"):
        assert f"{json.loads(path.read_text())['utility']:.3f}" in page
    out = cli("train", "-m", *SETTINGS, "iterations=3", "method=greedy,paper", "sweep=pinned")[1]
    assert "2 finished earlier and skipped, 0 to run" in out
    assert cli("train", "-m", *SETTINGS[:2], *SETTINGS[3:], "method=greedy,random", "sweep=pinned", ALONE)[0] == 0
    assert "Reported 3 runs" in cli("report")[1] and not Path("old").exists()  # the later greedy job replaces the first


@pytest.fixture
def load(monkeypatch, tmp_path):
    """Opens a policy of format 2 or later, with an empty emulator cache."""
    monkeypatch.syspath_prepend(FORMAT_2)
    monkeypatch.syspath_prepend(FORMAT_3)
    monkeypatch.setenv("STOPWISE_CACHE", str(tmp_path / "cache"))
    return lambda name: stopwise.load_policy(ROOT / "tests" / "fixtures" / name)


def histories_of(policy, record):
    """The record's designs and observations, with their shapes even where they are empty."""
    model = controller_of(policy).decision_problem.model
    shape = len(record["designs"]), len(record["designs"][0])
    return (
        torch.tensor(record["designs"]).view(*shape, model.designs.size),
        torch.tensor(record["observations"]).view(*shape, len(model.outcome_names)),
    )


@pytest.mark.parametrize("name", [name for name in RECORDS if not name.endswith("greedy")])
def test_a_saved_critic_reads_the_inputs_that_it_was_trained_on(name, load):
    policy = load(name)
    controller = controller_of(policy)
    designer = controller.designer
    tolerance = 0.03 if "particles" in name else 2e-3  # rounding on another processor may move a few particles
    assert not designer.is_greedy
    for then in RECORDS[name]:
        state = controller.state_after(as_history(controller.decision_problem.model, *histories_of(policy, then))[0])
        features = []
        for design in then["candidates"]:
            designs = torch.tensor([design] * len(state))
            assessed = evaluate_design(state, designs, CRITIC_ACCURACY, estimator=designer.estimator)
            features.append(designer.features(state, designer.encode(state), assessed)[:, 0])
        now = {
            "state": designer.network.encode(state),
            "headroom": state.terminal.value_scale,
            "features": torch.stack(features),
        }
        pinned = {key: torch.tensor(then[key]) for key in now}
        torch.testing.assert_close(now, pinned, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", RECORDS)
@pytest.mark.slow_for("format_2/policies/precision_worth")
def test_a_policy_of_each_goal_and_belief_decides_much_as_it_did_and_can_be_saved_again(name, load, tmp_path):
    """The search and the estimate of the gain may improve, so a close call may go the other way."""
    policy = load(name)
    policy.save(tmp_path / "again")
    again, decision_problem = stopwise.load_policy(tmp_path / "again"), controller_of(policy).decision_problem
    margin = 0.05 * RECORDS[name][0]["expected_gain"][0]
    for then in RECORDS[name]:
        now = policy.decide(*histories_of(policy, then))
        gain = torch.tensor(then["expected_gain"])
        torch.testing.assert_close(now.expected_gain, gain, rtol=0.15, atol=margin)
        clear = (gain.abs() > margin) | (gain == 0)  # a target that is met leaves a gain of exactly 0
        assert now.stop[clear].tolist() == torch.tensor(then["stop"])[clear].tolist()
        if not name.endswith(("independent", "arms", "bandit")):  # arms that are alike tie
            now_design, design = map(decision_problem.model.designs.to_unit, (now.design, torch.tensor(then["design"])))
            going_on = gain > margin
            torch.testing.assert_close(now_design[going_on], design[going_on], rtol=0, atol=0.3)
    later = again.decide(*histories_of(again, then))
    assert torch.equal(later.design, now.design) and torch.equal(later.expected_gain, now.expected_gain)


@pytest.mark.parametrize("name", EXACT_RECORDS)
def test_an_exact_policy_decides_just_as_it_did(name, load):
    policy = load(f"format_5/policies/{name}")
    for then in EXACT_RECORDS[name]:
        now = policy.decide(*histories_of(policy, then))
        assert (now.stop.tolist(), now.design.tolist()) == (then["stop"], then["design"])
        assert (None if now.action is None else now.action.tolist()) == then["action"]
        assert now.expected_gain.tolist() == pytest.approx(then["expected_gain"], rel=1e-4, abs=1e-6)


@pytest.mark.slow
def test_an_interrupted_run_for_a_decision_resumes(work, cli, monkeypatch):
    # Every episode runs to the horizon, as it did then, so that both runs draw the same random numbers.
    monkeypatch.setattr("stopwise.methods.tuned.learner._FULL_SHARE_DECAY", 1.0)
    _, err = resume("interrupted", cli, FORMAT_2, BEST_ARM)
    then, now = curves_of(FORMAT_2 / "runs" / "finished"), curves_of("interrupted")
    assert "after iteration 2 of 4" in err and now[:2] == then[:2] and len(now) == 4
    assert now[3]["reward"] == pytest.approx(then[3]["reward"], abs=0.03)
    assert json.loads(Path("interrupted/result.json").read_text())["regret"] < 0.005


def test_an_interrupted_run_on_counts_resumes(work, cli, monkeypatch):
    monkeypatch.syspath_prepend(FORMAT_3)
    _, err = resume("interrupted", cli, FORMAT_3, COUNTS)
    then, now = curves_of(FORMAT_3 / "runs" / "finished"), curves_of("interrupted")
    assert "after iteration 2 of 4" in err and now[:2] == then[:2] and len(now) == 4
    assert now[3]["reward"] == pytest.approx(then[3]["reward"], abs=0.1)
    finished, resumed = (
        json.loads(Path(folder, "result.json").read_text())
        for folder in (FORMAT_3 / "runs" / "finished", "interrupted")
    )
    assert resumed["utility"] == pytest.approx(finished["utility"], abs=finished["utility_se"])


def test_receipts_still_tell_a_retry_from_a_new_row(load, tmp_path):
    path = shutil.copytree(FORMAT_2 / "receipts", tmp_path / "receipts") / "lives.csv"
    service, before = (
        CampaignService(controller_of(load("format_2/policies/variance_censored")), path),
        path.read_bytes(),
    )
    service.record(b'{"stress": 2, "life": 0.125}', "unit-1")
    service.record(b'{"stress": 1.5, "life": ">0.5"}', "unit-3")
    service.record(b'{"stress": 3, "life": null}', "unit-4")
    with pytest.raises(stopwise.StopwiseError, match="with other values"):
        service.record(b'{"stress": 2, "life": 0.25}', "unit-1")
    assert path.read_bytes() == before
    service.record(b'{"stress": 2, "life": 0.125}', "unit-5")
    assert path.read_bytes().startswith(before) and service.advice()["stage"] == 5


@pytest.mark.slow
def test_a_run_resumes_with_its_priors_read_as_they_were(work, cli, monkeypatch):
    monkeypatch.syspath_prepend(FORMAT_2)
    settings = [
        "problem=custom",
        "problem._target_=pinned_problems.SkewedSamples",
        "horizon=2",
        "hydra.run.dir=run",
        *TINY,
    ]
    with priors_as_in({"prior_version": 1}):
        assert cli("train", *settings)[0] == 0
    Path("run/result.json").unlink()
    code, _, err = cli("train", *settings, "resume=true")
    assert code == 0, err
    assert json.loads(Path("run/policy/policy.json").read_text())["probe"]["prior_version"] == 1
