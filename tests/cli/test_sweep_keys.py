"""What a sweep says about its keys, and how it names its runs."""

import json

import pytest

from stopwise._utils import terminal as progress
from stopwise.cli import sweep
from stopwise.cli.ui import latest_view
from stopwise.experiments.tracking import Store

ALONE = "hydra.launcher.n_jobs=1"


@pytest.mark.parametrize(
    ("overrides", "warning"),
    [
        ("schedule=linear,sigmoid", "add curriculum=gradual. Jobs that differ only in it are identical."),
        ("schedule=linear,sigmoid curriculum=gradual", None),
        ("schedule=linear,sigmoid method=paper,tuned", "identical"),
        ("method=greedy,tuned iterations=3", None),
        ("method=greedy,random network.hidden=[8]", "network.hidden has no effect, since this method does no training"),
        ("method=paper stopping=fixed curriculum.hold=1,2", "add stopping=value"),
        ("problem=wald method=paper method.exploration=0.1,0.2", "applies to an Interval"),
        ("seed=0,1 resume=true", "always resumes"),
        ("seed=0,1 hydra.run.dir=here", "set hydra.sweep.dir"),
    ],
)
@pytest.mark.slow_except("seed=0,1 resume=true-always resumes")
def test_a_key_with_no_effect_is_warned_of(overrides, warning, work, cli, monkeypatch):
    monkeypatch.setattr(sweep, "_launch", lambda *_: {})
    code, _, err = cli("train", "-m", "horizon=2", *overrides.split())
    assert code == 0 and err.count("has no effect") == bool(warning) and (warning or "") in err


@pytest.mark.parametrize(("key", "jobs", "warnings"), [("seed", 2, 1), ("horizon", 6, 0)])
@pytest.mark.slow
def test_a_key_of_a_case_that_params_overrule_is_warned_of(key, jobs, warnings, work, cli, monkeypatch):
    monkeypatch.setattr(sweep, "_launch", lambda *_: {})
    sweeper = {"params": {"seed": "0,1"}, "cases": [f"problem=nonlinear method=greedy {key}=2,3,4"]}
    (work / "multirun").mkdir()
    (work / "multirun" / "mine.yaml").write_text(json.dumps({"hydra": {"sweeper": sweeper}}))
    code, out, err = cli("train", "multirun=mine")
    assert code == 0 and f"{jobs} jobs" in out
    assert err.count(f"{key}=2,3,4 in a case has no effect") == warnings


def test_a_single_run_warns_too(work, cli):
    code, _, err = cli("train", "method=greedy", "evaluation.episodes=16", "iterations=5", ALONE)
    assert code == 0 and "iterations has no effect" in err and "add -m" in err


@pytest.mark.slow
def test_a_job_draws_no_bar_across_the_lines_of_the_others(work, cli, monkeypatch):
    monkeypatch.setattr(progress, "_SLOW", -1)
    code, _, err = cli("train", "-m", "problem=nonlinear", "method=greedy", "evaluation.episodes=16", ALONE)
    assert code == 0 and err.count("preparing    0%") == 1  # the sweep's own, as it checks the job


@pytest.mark.slow
def test_names_lead_with_what_varies_and_the_link_shows_it(work, cli):
    cases = "hydra.sweeper.params={problem:nonlinear,horizon:2}"
    assert cli("train", "-m", cases, "method=greedy", "cost.value=-0.1,-0.2", "evaluation.episodes=16", ALONE)[0] == 0
    runs = Store().finished_runs()
    assert [run.name for run in runs] == ["cost=-0.1 horizon=2 nonlinear", "cost=-0.2 horizon=2 nonlinear"]
    link = latest_view(Store())
    assert link.startswith(f"#/experiments/{runs[0].experiment_id}/runs?") and "viewStateShareKey=stopwise" in link
    view = json.loads(Store()._client.get_experiment(runs[0].experiment_id).tags["mlflow.sharedViewState.stopwise"])
    assert [each for each in view["selectedColumns"] if "params" in each] == ["params.`cost.value`"]
