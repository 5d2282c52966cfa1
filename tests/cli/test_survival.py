"""Nothing is lost: real processes, interrupted, killed and cut off from their tracking server."""

import json
import os
import signal
import socket
import subprocess
import time
import urllib.request
from pathlib import Path

import pytest
from support import COMMAND, TINY

from stopwise.experiments.tracking import Store

# Its readings wait while the file "hold" exists, from the third training iteration on, so that no test races a run.
GATED = """
import os, time, stopwise
from pathlib import Path
from torch.distributions import Normal, Uniform
class Gated(stopwise.Problem):
    prior, designs, grid_nodes = {"a": Uniform(0.0, 1.0)}, {"x": stopwise.Interval(0, 1)}, 60
    def __init__(self, fate="fine"):
        self.fate, self.iterations = fate, 0
    def likelihood(self, theta, design, state):
        if theta["a"].shape == (17,) and state["stage"] == 0:
            self.iterations += 1
            if self.fate == "raises" and not Path("mended").exists():
                raise ArithmeticError("the solver gave up")
            if self.fate == "dies" and not Path("mended").exists():
                os.kill(os.getpid(), 9)
            while self.iterations >= 3 and Path("hold").exists():
                Path("held").touch()
                time.sleep(0.02)
        return {"y": Normal(theta["a"] * design["x"], 0.2)}
"""
RUN = [
    "problem=custom",
    "problem._target_=gated.Gated",
    "horizon=2",
    "iterations=5",
    "episodes=17",
    "evaluation.episodes=64",
    "checkpoint_seconds=0",
]


@pytest.fixture
def start(tmp_path):
    """Start a command in the background. Whatever still runs at the end is killed."""
    (tmp_path / "gated.py").write_text(GATED)
    started = []

    def start(*arguments, **environment):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "start_new_session": True}
        # A shell's background jobs ignore SIGINT, and children inherit that.
        process = subprocess.Popen(
            [*COMMAND, *arguments],
            cwd=tmp_path,
            env=os.environ | environment,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            **options,
        )
        started.append(process)
        return process

    yield start
    for process in started:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


def wait_until(condition, process):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None, process.communicate()[0]
        assert time.monotonic() < deadline
        time.sleep(0.05)


def finish(process):
    output = process.communicate(timeout=600)[0]
    return process.returncode, output


def outcome(folder):
    result = json.loads(Path(folder, "result.json").read_text())
    del result["train_seconds"], result["mlflow_run_id"]
    return result, Path(folder, "policy/policy.json").read_text(), Path(folder, "curves.json").read_text()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@pytest.mark.slow
def test_two_jobs_on_an_empty_folder_are_both_tracked(start, tmp_path, monkeypatch):
    for process in [start("train", "method=greedy", *TINY, f"seed={seed}") for seed in (0, 1)]:
        code, output = finish(process)
        assert code == 0, output
    monkeypatch.chdir(tmp_path)
    assert sorted((run.experiment, run.parameters["seed"]) for run in Store().finished_runs()) == [
        ("stopwise", "0"),
        ("stopwise", "1"),
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "method"), [(signal.SIGINT, "paper"), (signal.SIGTERM, "sac"), (signal.SIGKILL, "tuned")]
)
def test_an_interrupted_run_resumes_to_the_same_result(number, method, work, start, cli):
    run = ["train", *RUN, f"method={method}"]
    Path("hold").touch()
    process = start(*run, "hydra.run.dir=broken")
    wait_until(Path("held").exists, process)
    assert "Another run is working" in cli(*run, "hydra.run.dir=broken", "resume=true")[2]
    process.send_signal(number)
    code, output = finish(process)
    assert code != 0 and "Traceback" not in output and not Path("broken/result.json").exists()
    Path("hold").unlink()
    run_id = json.loads(Path("broken/run.json").read_text())["mlflow_run_id"]

    code, _, err = cli(*run, "hydra.run.dir=broken", "resume=true", "seed=1")
    assert code == 1 and "seed was 0 and is now 1" in err
    code, _, err = cli(*run, "hydra.run.dir=broken", "resume=true")
    assert code == 0 and "after iteration 2 of 5" in err
    store = Store()
    assert [each.id for each in store.finished_runs()] == [run_id]
    assert sorted(point.step for point in store._client.get_metric_history(run_id, "reward")) == list(range(5))
    cli(*run, "hydra.run.dir=whole")
    assert outcome("broken") == outcome("whole")


@pytest.mark.slow
def test_a_sweep_outlives_its_failures_and_a_rerun_completes_it(work, start, cli):
    sweep = ["train", "-m", *RUN, "+problem.fate=raises,fine,dies"]
    code, output = finish(start(*sweep, "hydra.launcher.n_jobs=2"))
    assert code == 1 and "2 of 3 jobs failed" in output, output
    assert "problem.fate=raises: " in output and "the solver gave up" in output
    assert "problem.fate=dies: its process died" in output
    first = {run.parameters["problem.fate"]: run.id for run in Store().finished_runs()}
    assert set(first) == {"fine"}

    Path("mended").touch()
    code, output, _ = cli(*sweep, "hydra.launcher.n_jobs=1")
    assert code == 0 and "1 finished earlier and skipped, 2 to run" in output, output
    runs = Store().finished_runs()
    assert (
        len(runs) == 3 and len({run.experiment for run in runs}) == 1 and set(first.values()) < {run.id for run in runs}
    )


@pytest.mark.slow
def test_a_job_whose_settings_or_code_changed_is_not_skipped(work, cli, monkeypatch):
    import support

    Path("multirun").mkdir()
    Path("multirun/mine.yaml").write_text("hydra: {sweeper: {params: {seed: '0,1'}}}")
    sweep = [
        "train",
        "multirun=mine",
        "method=greedy",
        "problem=custom",
        "problem._target_=support.Decay",
        *TINY,
        "hydra.launcher.n_jobs=1",
    ]
    assert "2 to run" in cli(*sweep)[1]
    assert "2 finished earlier and skipped, 1 to run" in cli(*sweep, "seed=0,1,2")[1]
    assert "2 to run" in cli(*sweep, "horizon=2")[1]
    assert "0 to run" in cli(*sweep)[1] and Store().finished_runs()[-1].parameters["horizon"] == "4"
    monkeypatch.setattr(support.Decay, "designs", {"time": support.stopwise.Interval(0, 5)})
    assert "2 to run" in cli(*sweep)[1]


@pytest.mark.slow
def test_an_interrupted_sweep_fails_and_resumes(work, start, cli):
    sweep = ["train", "-m", *RUN, "seed=0,1"]
    Path("hold").touch()
    process = start(*sweep, "hydra.launcher.n_jobs=2")
    wait_until(Path("held").exists, process)
    process.terminate()
    assert finish(process)[0] == 128 + signal.SIGTERM
    Path("hold").unlink()
    code, _, err = cli(*sweep, "hydra.launcher.n_jobs=1")
    assert code == 0 and "after iteration 2 of 5" in err and len(Store().finished_runs()) == 2


@pytest.mark.slow
def test_the_submitit_launcher_in_local_mode(work, start):
    code, output = finish(start("train", "-m", *RUN, "+problem.fate=fine,raises", "hydra/launcher=submitit_local"))
    assert code == 1 and "1 of 2 jobs failed" in output and "the solver gave up" in output, output
    assert [run.parameters["problem.fate"] for run in Store().finished_runs()] == ["fine"]


def test_an_unreachable_server_is_reported_before_training(work, cli, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://me:secret@127.0.0.1:{free_port()}")
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    code, _, err = cli("train", *TINY, "hydra.run.dir=run")
    assert code == 1 and "cannot be reached" in err and "secret" not in err and not Path("run").exists()


@pytest.mark.slow
def test_the_ui_serves_the_store_and_a_run_survives_its_loss(work, start, cli):
    port = free_port()
    server = start("ui", "--port", str(port))

    def listening():
        try:
            with urllib.request.urlopen(f"http://127.0.0.1:{port}/health", timeout=5):
                return True
        except OSError:
            return False

    wait_until(listening, server)
    Path("hold").touch()
    process = start(
        "train",
        *RUN,
        "hydra.run.dir=run",
        MLFLOW_TRACKING_URI=f"http://127.0.0.1:{port}",
        MLFLOW_HTTP_REQUEST_MAX_RETRIES="0",
    )
    wait_until(Path("held").exists, process)
    os.killpg(server.pid, signal.SIGKILL)
    server.wait()
    Path("hold").unlink()
    code, output = finish(process)
    assert code == 0 and "not fully tracked" in output and "Traceback" not in output
    saved = outcome("run")

    assert cli("train", *RUN, "hydra.run.dir=run", "resume=true")[0] == 0  # to the same store, now as a file
    (run,) = Store().finished_runs()
    assert len(Store()._client.get_metric_history(run.id, "reward")) == 5 and outcome("run") == saved
