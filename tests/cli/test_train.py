import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from support import COMMAND, ROOT, TINY

import stopwise
from stopwise.evaluation.summary import estimate
from stopwise.experiments.tracking import Store
from stopwise.problems.nonlinear import Nonlinear
from stopwise.problems.transport import surrogate

OPTIONS = [f"{path.parent.name}={path.stem}" for path in sorted(ROOT.glob("conf/*/*.yaml"))]
# Options of different groups share a run. Any that is not here gets a run of its own.
TOGETHER = [
    "problem=linear_gaussian goal=information cost=constant belief=auto method=tuned network=summary curriculum=none "
    "schedule=sigmoid stopping=value",
    "cost=per_stage belief=grid method=paper method.rates=table network=paper curriculum=gradual schedule=exponential",
    "cost=movement belief=independent method=sac schedule=linear",
    "cost=custom belief=particles method=random stopping=fixed",
    "cost=quadratic goal=variance method=greedy stopping=threshold",
    "goal=decision problem=wald method=greedy",
]
RUNS = [
    *TOGETHER,
    *(
        pytest.param(options, marks=[pytest.mark.slow, pytest.mark.renders])
        for options in [
            "belief=independent cost=movement curriculum=gradual schedule=linear stopping=threshold",
            "belief=particles cost=quadratic network=paper stopping=fixed",
            "goal=variance cost=per_stage curriculum=gradual schedule=exponential",
            *(option for option in OPTIONS if option not in " ".join(TOGETHER).split()),
        ]
    ),
]
NEEDS = {
    "problem=custom": ["problem._target_=support.Decay", "+problem.noise=0.5"],
    "cost=custom": ["cost._target_=stopwise.costs.Constant"],
    "problem=group_sequential": ["problem.groups=3"],
    "problem=lot_inspection": ["horizon=3"],
    "goal=precision": ["goal.targets={theta:0.3}"],
    "goal=reward": ["problem=bandit"],
    "problem=phase_two": ["rates=[{action:approve,truth:{rate:0.4},at_least:0.5}]"],  # Its own need more patients.
    "method=exact": ["problem=wald"],
}
NOT_INFORMATION = ["goal=decision", "goal=precision", "goal=variance", "problem=best_arm", "problem=wald"]
NOT_INFORMATION += ["goal=reward", "problem=bandit", "problem=group_sequential"]
NOT_INFORMATION += ["problem=lot_inspection", "problem=phase_two", "method=exact"]
FAULTY = """
import torch, stopwise
from torch.distributions import Normal, Uniform
class Late(stopwise.Problem):
    prior, designs, grid_nodes, calls = {"a": Uniform(0.0, 1.0)}, {"x": stopwise.Interval(0, 1)}, 50, 0
    def likelihood(self, theta, design, state):
        self.calls += 1
        return {"y": Normal(theta["a"] * design["x"] * (1 if self.calls < 40 else torch.nan), 0.1)}
"""


@pytest.mark.parametrize("options", RUNS)
def test_every_option_composes_and_runs(options, work, cli):
    chosen = options.split()
    overrides = [*chosen, *(need for option in chosen for need in NEEDS.get(option, [])), *TINY, "horizon=3"]
    overrides += [] if set(chosen) & set(NOT_INFORMATION) else ["evaluation.contrastive=20"]
    code, out, err = cli("train", *overrides, "hydra.run.dir=run")
    assert code == 0, err
    result = json.loads(Path("run/result.json").read_text())
    assert sum(result["stop_counts"]) == 32 and len(result["stop_counts"]) == 4
    assert estimate(result, "utility") in out
    assert stopwise.load_policy("run/policy").horizon == 3


@pytest.mark.slow
def test_a_run_is_quiet_complete_and_tracked(work):
    overrides = ["problem=nonlinear", "cost.value=-0.5", "method=paper", "seed=1", *TINY, "hydra.run.dir=run"]
    done = subprocess.run([*COMMAND, "train", *overrides], capture_output=True, text=True, check=True)
    lines = [line for line in re.split(r"[\r\n]+", done.stderr) if line.strip()]
    (other,) = (line for line in lines if not line.startswith(("training", "evaluating")))
    assert other.startswith("Training will take")
    assert all(word in done.stdout for word in ("utility", "experiments", "optimum", "files"))
    assert {"policy", "figures", "train.log", "config.yaml", "checkpoint.pt"} <= {
        path.name for path in Path("run").iterdir()
    }
    result = json.loads(Path("run/result.json").read_text())
    assert result["episodes_simulated"] == 32 and result["train_seconds"] > 0

    store = Store()
    (run,) = store.finished_runs()
    assert run.id == result["mlflow_run_id"] and run.name == "nonlinear, paper, N=3, constant cost -0.5, seed 1"
    assert {
        "problem": "nonlinear",
        "network": "paper",
        "curriculum": "gradual",
        "cost.value": "-0.5",
    }.items() <= run.parameters.items()
    assert "version.torch" in run.tags
    for curve in "reward", "stop_stage", "stop_probability", "exploration", "critic_loss", "actor_loss":
        assert len(store._client.get_metric_history(run.id, curve)) == 2
    assert store._client.get_run(run.id).data.metrics["utility"] == result["utility"]
    assert stopwise.load_policy(store.download(run, "policy", work / "fetched")).horizon == 3


@pytest.mark.parametrize("method", ["tuned", "paper", "sac", "greedy", "random"])
@pytest.mark.slow_except("greedy")
def test_python_and_the_command_line_train_the_same_policy(method, work, cli):
    cli("train", "problem=nonlinear", f"method={method}", "cost.value=-0.2", "seed=3", *TINY, "hydra.run.dir=run")
    stopwise.train(Nonlinear(), cost=-0.2, method=method, seed=3, iterations=2, episodes=16, progress=False).save("own")
    assert Path("own/policy.json").read_text() == Path("run/policy/policy.json").read_text()


@pytest.mark.slow
def test_evaluate_repeats_the_run_and_pairs_policies(work, cli):
    for method in "greedy", "random":
        cli("train", "problem=nonlinear", f"method={method}", "evaluation.episodes=300", f"hydra.run.dir={method}")
    results = [json.loads(Path(name, "result.json").read_text()) for name in ("greedy", "random")]
    found = json.loads(cli("evaluate", "greedy/policy", "--episodes", 300, "--against", "random/policy", "--json")[1])
    assert found["utility"] == results[0]["utility"]
    assert found["gain_over_against"] == pytest.approx(results[0]["utility"] - results[1]["utility"], abs=1e-5)
    assert found["gain_over_against_se"] < results[1]["utility_se"]
    assert (
        json.loads(cli("evaluate", "greedy/policy", "--episodes", 300, "--seed", 1, "--json")[1])["utility"]
        != found["utility"]
    )
    assert "did you mean greedy/policy" in cli("evaluate", "greedy")[2]


@pytest.mark.parametrize(("cost", "note"), [(-3, "stops at stage 0"), (0, "no better than its own best fixed horizon")])
def test_the_summary_says_when_stopping_adds_nothing(cost, note, work, cli):
    assert note in cli("train", "method=greedy", f"cost.value={cost}", *TINY)[1]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("cost.value=0.5", "write cost.value=-0.5"),
        ("cost.value=cheap", "cost.value='cheap' is not allowed"),
        ("horizon=0", "horizon=0 is not allowed: give a whole number from 1 to 10,000"),
        ("horizon=501", "horizon=501 is more than this method can train for: give at most 500"),
        ("horizon=10001 method=greedy", "horizon=10001"),
        ("iterations=0", "iterations=0"),
        ("episodes=2.5", "episodes=2.5"),
        ("seed=-1", "seed=-1"),
        ("problem=linear", "problem=linear is unknown: choose one of bandit, best_arm, cart_pole"),
        ("multirun=typo", "multirun=typo is unknown"),
        ("horizn=3", "horizn=3 sets an unknown key"),
        ("+horizn=3", "horizn is an unknown key"),
        ("seed=0,1", "add -m"),
        ("seed", "seed"),
        ("cost=per_stage cost.values=[-1,-1]", "has 2 entries but horizon=3"),
        ("problem=source_detection belief=grid belief.nodes=2000", "past the limit of 1,000,000"),
        ("problem=source_detection problem.field=exact", "problem.field='exact' is unknown"),
        ("stopping=fixed stopping.stage=9", "stopping.stage=9"),
        ("method=paper method.rates=fast", "choose one of scripts, table"),
        ("problem=custom", "problem._target_=my_module.MyProblem"),
        ("problem=custom problem._target_=nowhere.Mine", "No module named 'nowhere'"),
        ("problem=nonlinear +problem.noise=3", "takes no arguments"),
        ("accelerator=abacus", "use accelerator=cpu"),
        ("resume=true", "add hydra.run.dir=FOLDER"),
    ],
)
def test_bad_input_gets_one_message_and_starts_nothing(overrides, message, work, cli):
    code, out, err = cli("train", *overrides.split())
    assert code == 1 and not out
    assert message in err and err.startswith("Error: ") and err.count("\n") == 1
    assert not [path for path in Path("outputs").rglob("*") if path.is_file()]


def test_a_users_file_with_a_built_in_name_is_not_silently_ignored(work, cli):
    Path("mine/cost").mkdir(parents=True)
    Path("mine/cost/constant.yaml").write_text("value: -1")
    assert "rename it" in cli("train", "--config-dir", "mine")[2]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [("problem=custom problem._target_=faulty.Late", "NaN"), ("method.learning_rate=1e30", "Training diverged")],
)
@pytest.mark.slow_for("method.learning_rate=1e30-Training diverged")
def test_a_nan_fails_the_run_and_saves_no_policy(overrides, message, work, cli):
    Path("faulty.py").write_text(FAULTY)
    code, _, err = cli("train", *overrides.split(), "iterations=9", "episodes=16", "hydra.run.dir=run")
    assert code == 1 and message in err and "Traceback" not in err
    assert not Path("run/policy").exists() and not Path("run/result.json").exists()
    assert Store().status(json.loads(Path("run/run.json").read_text())["mlflow_run_id"]) == "FAILED"


@pytest.mark.slow
def test_a_second_run_in_a_folder_keeps_the_first(work, cli):
    cli("train", "method=greedy", *TINY, "hydra.run.dir=run")
    first = Path("run/result.json").read_text()
    assert cli("train", "method=random", *TINY, "hydra.run.dir=run")[0] == 0
    assert Path("run/previous/1/result.json").read_text() == first != Path("run/result.json").read_text()


def test_a_folder_with_the_users_own_files_is_left_alone(work, cli):
    Path("config.yaml").write_text("mine")
    assert "choose another hydra.run.dir" in cli("train", *TINY, "hydra.run.dir=.")[2]
    assert Path("config.yaml").read_text() == "mine"


def test_advice_imports_neither_lightning_nor_mlflow(tmp_path):
    script = (
        "import sys; from stopwise.cli.main import main; code = main(sys.argv[1:]); "
        "heavy = {'pytorch_lightning', 'mlflow', 'hydra', 'matplotlib', 'scipy'} & set(sys.modules); "
        "sys.exit(code or str(heavy) * bool(heavy) or 0)"
    )
    arguments = ["next", ROOT / "tests/fixtures/format_1/policies/tuned_source", tmp_path / "none.csv"]
    done = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True)
    assert done.returncode == 0 and "NEXT" in done.stdout, done.stderr


@pytest.mark.slow
def test_the_surrogate_trains_and_scores_like_the_closed_form(work, cli, monkeypatch, recwarn):
    monkeypatch.setenv("STOPWISE_CACHE", str(work / "cache"))
    monkeypatch.setattr(surrogate, "FULL", surrogate.QUICK)
    for field in "surrogate", "closed_form":
        overrides = ["problem=source_detection", f"problem.field={field}", "method=paper", *TINY]
        assert cli("train", *overrides, f"hydra.run.dir={field}")[0] == 0
    ours, exact = (json.loads(Path(name, "result.json").read_text()) for name in ("surrogate", "closed_form"))
    assert ours["fixed_horizon_utilities"] == pytest.approx(exact["fixed_horizon_utilities"], abs=0.1)
    assert ours["utility"] != exact["utility"] and not [
        each for each in recwarn if each.category is stopwise.StopwiseWarning
    ]
    assert "give at most 4" in cli("train", "problem=source_detection", "problem.field=surrogate", "horizon=5")[2]
