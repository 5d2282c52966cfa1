"""Running a solver: the cache, kills and failures."""

import contextlib
import os
import re
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import numpy as np
import pytest
from torch.distributions import Normal, Uniform

import stopwise
from stopwise.emulator.declaration import built_model

pytestmark = pytest.mark.usefixtures("rough")


def problem(solve, prior=None, high=1.0, **options):
    class Toy(stopwise.Problem):
        designs = {"x": stopwise.Interval(0.0, high)}
        model = stopwise.Emulator(solve, **{"runs": 20} | options)

        def likelihood(self, theta, design, state):
            return {"y": Normal(self.model(theta, design)["mean"], 0.1)}

    Toy.prior = prior or {"a": Uniform(0.0, 1.0), "b": Uniform(0.0, 1.0)}
    return Toy()


def line(theta, inputs):
    return {"mean": theta["a"] + theta["b"] * inputs["x"]}


def logged(path):
    """It logs the helpers' calls, and not those that check them in the user's process."""

    def solve(theta, inputs):
        if sys.argv[0].endswith("worker.py"):
            with open(path, "a") as log:
                print(theta["a"], file=log)
        return line(theta, inputs)

    return solve


def calls(path):
    return len(path.read_text().splitlines()) if path.exists() else 0


def facts(problem):
    return built_model(problem, False).problem.model.facts


@pytest.mark.slow
def test_runs_are_kept_until_something_changes(tmp_path):
    solve = logged(log := tmp_path / "log")
    assert facts(problem(solve)) == facts(problem(solve)) and calls(log) == 20
    facts(problem(solve, prior={"b": Uniform(0.0, 1.0), "a": Uniform(0.0, 1.0)}, runs=30, tolerance=0))
    assert calls(log) == 30
    facts(problem(solve, prior={"a": Uniform(0.0, 1.1), "b": Uniform(0.0, 1.0)}))
    facts(problem(solve, prior={"a": Uniform(0.0, 1.0), "b": 0.5}))
    facts(problem(solve, prior={"a": Uniform(0.0, 1.0), "b": 0.6}))
    facts(problem(solve, high=2.0))
    assert calls(log) == 30 + 4 * 20


@pytest.mark.slow
def test_a_file_that_the_solver_reads_is_watched(tmp_path):
    (data := tmp_path / "gain.txt").write_text("1")
    os.utime(data, (0, 0))
    inner = logged(log := tmp_path / "log")

    def solve(theta, inputs):
        return {"mean": float(data.read_text()) * inner(theta, inputs)["mean"]}

    for gain, total in ("1", 20), ("1", 20), ("2", 40), ("1", 40):
        data.write_text(gain)
        os.utime(data, (0, 0))
        assert 1.2 < built_model(problem(solve), False).problem.model.held_out.outputs.max() / float(gain) < 2
        assert calls(log) == total


@pytest.mark.slow
def test_jobs_share_one_build_and_a_damaged_run_is_redone(tmp_path, cache):
    log = tmp_path / "log"
    script = f"import test_runs as t; t.facts(t.problem(t.logged({str(log)!r}), tolerance=9))"
    with ThreadPoolExecutor(2) as pool:
        jobs = pool.map(lambda _: subprocess.run(python(script), cwd=Path(__file__).parent), range(2))
        assert [job.returncode for job in jobs] == [0, 0] and calls(log) == 20
    next(cache.rglob("3.npz")).write_bytes(b"PK")
    facts(problem(logged(str(log)), tolerance=9))
    assert calls(log) == 21


def python(script):
    return [
        sys.executable,
        "-c",
        f"from stopwise.emulator import building as b\nb.SIZES = [b.SIZES[0]._replace(steps=20)]\n{script}",
    ]


@pytest.mark.slow
def test_a_kill_loses_no_finished_run_and_leaves_no_process(tmp_path, cache):
    script = f"""
import os, time, test_runs as t
def solve(theta, inputs):
    if 0.5 < theta["a"] < 0.56 and not os.environ.get("GO_ON"):
        print(os.getpid(), file=open({str(tmp_path / "stuck")!r}, "a"), flush=True)
        time.sleep(600)
    return t.logged({str(tmp_path / "log")!r})(theta, inputs)
with t.joblib.parallel_config(n_jobs=1):
    t.facts(t.problem(solve, tolerance=9))
"""
    job = subprocess.Popen(python(script), cwd=Path(__file__).parent)
    while job.poll() is None and not calls(tmp_path / "stuck"):
        time.sleep(0.05)
    job.kill()
    job.wait()
    assert 0 < calls(tmp_path / "log") == len(list(cache.rglob("*.npz"))) < 20
    subprocess.run(python(script), cwd=Path(__file__).parent, env=os.environ | {"GO_ON": "1"}, check=True)
    assert calls(tmp_path / "log") == 20
    with contextlib.suppress(FileNotFoundError):
        assert Path(f"/proc/{int((tmp_path / 'stuck').read_text())}/stat").read_text().split()[2] == "Z"


@pytest.mark.slow
def test_another_joblib_backend_gives_the_same_emulator(cache, monkeypatch):
    usual = facts(problem(line))
    monkeypatch.setenv("STOPWISE_CACHE", str(cache / "other"))
    with joblib.parallel_config("loky", n_jobs=2):
        assert facts(problem(line)) == usual


def hang(values):
    time.sleep(600)


FAULTS = {
    "raised ZeroDivisionError": lambda values: 1 / 0,
    "raised SystemExit": lambda values: sys.exit(3),
    "ran past the timeout of 1 s": hang,
    "crashed its process": lambda values: os.kill(os.getpid(), signal.SIGKILL),
    "NaN or an infinity in 'mean'": lambda values: {"mean": values * np.nan},
    r"the shape \[3\]": lambda values: {"mean": values[:3]},
    "other than real numbers": lambda values: {"mean": values * 1j},
    "returned a ndarray": lambda values: values,
    "where most runs give": lambda values: {"other": values},
}


@pytest.mark.parametrize("message", FAULTS)
@pytest.mark.slow_except("crashed its process")
def test_a_failure_is_survived_and_reported_with_its_parameters(message):
    fault = FAULTS[message]

    def solve(theta, inputs):
        print("chatter")
        return fault(inputs["x"]) if 0.5 < theta["a"] < 0.56 else {"mean": theta["a"] + theta["b"] * inputs["x"]}

    with pytest.warns(stopwise.StopwiseWarning) as caught:
        stopwise.train(problem(solve, timeout=1), horizon=1, method="random", progress=False)
    caught = [str(each.message) for each in caught]
    assert any(re.search(rf"in [12] of 20 runs.* At a=0\.5\d+, b=.*{message}", each) for each in caught)


@pytest.mark.parametrize(
    ("fails", "message"),
    [
        (lambda a, b: a > 0.97, r"whole region.*wherever a is from 0\.9[78]\d* up"),
        (lambda a, b: 0.4 < b < 0.46, r"whole region.*wherever b is from 0\.4\d* to 0\.4[45]"),
        (lambda a, b: a > 0.8 and b < 0.2, r"whole region.*around a=0\.[89]\d*, b=0\.[01]"),
        (lambda a, b: a * 1e6 % 1 < 0.3, "fails too often"),
        (lambda a, b: True, "fails too often: 17 of 17 runs"),
    ],
)
@pytest.mark.slow_except("<lambda>-fails too often")
def test_many_failures_or_a_region_stop_the_build(fails, message, cache):
    """One worker stops once over a tenth of the runs have failed. Several may get further, by a race."""

    def solve(theta, inputs):
        assert not fails(theta["a"], theta["b"]), "diverged"
        return {"mean": theta["a"] + inputs["x"]}

    pattern = f"{message}.*diverged.*test_runs.py"
    with joblib.parallel_config(n_jobs=1), pytest.raises(stopwise.StopwiseError, match=pattern):
        facts(problem(solve, runs=160))


@pytest.mark.slow
def test_scattered_failures_are_no_region():
    def solve(theta, inputs):
        return {"mean": (theta["a"] + theta["b"] * inputs["x"]) * (np.nan if theta["a"] * 1e6 % 1 < 0.04 else 1)}

    assert 2 < len(facts(problem(solve, runs=160))["failures"]) < 16


@pytest.mark.slow
def test_failures_are_tried_again_after_a_build_has_stopped(monkeypatch):
    def solve(theta, inputs):
        return {"mean": int(os.getenv("LICENCE")) * theta["a"] + inputs["x"]}

    with pytest.raises(stopwise.StopwiseError, match="TypeError"):
        facts(problem(solve))
    monkeypatch.setenv("LICENCE", "1")
    assert not facts(problem(solve))["failures"]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: stopwise.Emulator("solve"), "needs a function"),
        (lambda: stopwise.Emulator(line, inputs=["x"]), "must be a dict"),
        (lambda: stopwise.Emulator(line, runs=3), "at least 20"),
        (lambda: stopwise.Emulator(line, timeout=-1), "timeout"),
        (lambda: stopwise.Emulator(line, check_solver="no"), "True or False"),
        (lambda: stopwise.Emulator(line)({}, {}), "attribute of the problem"),
        (lambda: facts(problem(lambda theta, inputs: {"mean": inputs["x"]})), "reads none"),
        (lambda: facts(problem(lambda theta, inputs: {"y": theta["a"] * inputs["x"]})), r"no output 'mean', only \['y"),
        (lambda: facts(problem(lambda t, i: {"mean": t["a"] * i["t"]}, inputs={"t": stopwise.Choice([1, 2])})), "'t'"),
    ],
)
def test_slips_are_named(make, message):
    with pytest.raises(stopwise.StopwiseError, match=message):
        make()


@pytest.mark.parametrize("how", ["open", "command"])
@pytest.mark.slow
def test_another_folder_has_its_own_file(how, tmp_path, monkeypatch):
    def solve(theta, inputs):
        text = Path("in/gain").read_text() if how == "open" else subprocess.check_output(["cat", "gain"], cwd="in")
        return {"mean": float(text) + theta["a"] * inputs["x"]}

    for gain in 1, 5:
        (data := tmp_path / str(gain) / "in").mkdir(parents=True)
        (data / "gain").write_text(str(gain))
        os.utime(data / "gain", (0, 0))
        monkeypatch.chdir(data.parent)
        assert built_model(problem(solve), False).problem.model.held_out.outputs.min().round() == gain


@pytest.mark.slow
def test_a_longer_timeout_tries_again():
    def solve(theta, inputs):
        time.sleep(1.5 * (0.5 < theta["a"] < 0.56))
        return line(theta, inputs)

    assert facts(problem(solve, timeout=1))["failures"] and not facts(problem(solve))["failures"]


@pytest.mark.parametrize(
    "priors",
    [
        [Normal(mean, 0.005) for mean in (1550.0, 1550.02)],
        [stopwise.Choice({"name": ["p", "q"], "size": [1.0, size]}) for size in (2.0, 9.0)],
    ],
)
@pytest.mark.slow
def test_a_slight_change_of_the_prior_is_noticed(priors, tmp_path):
    inner = logged(log := tmp_path / "log")
    for each in priors:
        facts(problem(lambda t, i: inner({"a": t["a"], "b": 1}, i), {"a": Uniform(0.0, 1.0), "b": each}))
    assert calls(log) == 40
