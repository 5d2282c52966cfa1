"""An emulator is of the solver that the user has now."""

import importlib
import os
import shutil
import sys
import threading
import warnings
from pathlib import Path

import cloudpickle
import joblib
import numpy as np
import pytest
from torch.distributions import Normal, Uniform

import stopwise
from stopwise.emulator.declaration import built_model
from stopwise.emulator.solver import Request, Run, Verifier

X = np.linspace(0, 1, 64)


@pytest.fixture(autouse=True)
def one_helper():
    with joblib.parallel_config(n_jobs=1):
        yield


@pytest.fixture
def physics(tmp_path, monkeypatch):
    (tmp_path / "physics.py").write_text("D = 1.0\ndef field(a, x): return D * a * x\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("physics")
    del sys.modules["physics"]


class Toy(stopwise.Problem):
    prior = {"a": Uniform(0.0, 1.0), "b": Uniform(0.0, 1.0)}
    designs = {"x": stopwise.Interval(0.0, 1.0)}

    def __init__(self, solve, runs=20, check_solver=True):
        self.model = stopwise.Emulator(solve, runs=runs, check_solver=check_solver)

    def likelihood(self, theta, design, state):
        return {"y": Normal(self.model(theta, design)["mean"], 0.1)}


def line(theta, inputs):
    return {"mean": theta["a"] + theta["b"] * inputs["x"]}


def runs_in(cache):
    return len(list(cache.rglob("*.npz")))


def gain_of(toy):
    """The factor by which the runs behind its fitted emulator exceed `line`."""
    theta, inputs, outputs = built_model(toy, False).problem.model.held_out
    plain = theta["a"][:, None] + theta["b"][:, None] * inputs[..., 0]
    return pytest.approx(float(outputs.sum() / plain.sum()), rel=0.02)


def with_gain(noise=0.0):
    def scaled(theta, inputs):
        mean = float(os.environ["GAIN"]) * line(theta, inputs)["mean"]
        return {"mean": mean + np.random.default_rng().normal(0, noise, mean.shape)}

    return scaled


def posterior_with(physics):
    class Field(stopwise.Problem):
        prior = {"a": Normal(0.0, 3.0)}
        designs = {"x": stopwise.Interval(0.0, 1.0)}
        model = stopwise.Emulator(lambda p, d: {"y": physics.field(p["a"], d["x"])}, runs=40, points=8, tolerance=0.2)

        def likelihood(self, theta, design, state):
            return {"y": Normal(self.model(theta, design)["y"], 1.0)}

    physics.D = 4.0
    return stopwise.posterior(Field(), [[1.0]] * 2, [[6.0]] * 2)


def test_a_setting_that_the_helpers_miss_is_refused(physics, cache):
    with pytest.raises(stopwise.StopwiseError, match=r"Field.model gives other results.* at a=.*import its modules"):
        posterior_with(physics)
    assert not runs_in(cache)


@pytest.mark.slow
def test_a_module_that_is_sent_along_keeps_its_setting(physics):
    cloudpickle.register_pickle_by_value(physics)
    try:
        found = posterior_with(physics)
    finally:
        cloudpickle.unregister_pickle_by_value(physics)
    precision = 1 / 9 + 2 * 4**2
    assert float(found.mean["a"]) == pytest.approx(2 * 4 * 6 / precision, abs=0.05)
    assert float(found.sd["a"]) == pytest.approx(precision**-0.5, rel=0.1)


@pytest.mark.slow
def test_unchecked_runs_in_the_cache_are_not_trusted(rough, physics):
    def solve(theta, inputs):
        return {"mean": physics.field(theta["a"], inputs["x"])}

    physics.D = 2.0
    built_model(Toy(solve, check_solver=False), False)
    with pytest.raises(stopwise.StopwiseError, match="gives other results"):
        built_model(Toy(solve), False)


def test_helpers_that_add_to_good_runs_are_checked_too(rough, monkeypatch):
    def solve(theta, inputs):
        return {"mean": line(theta, inputs)["mean"] + (os.getenv("USER_PROCESS") not in (None, str(os.getpid())))}

    built_model(Toy(solve), False)
    monkeypatch.setenv("USER_PROCESS", str(os.getpid()))
    with pytest.raises(stopwise.StopwiseError, match="gives other results"):
        built_model(Toy(solve, runs=30), False)


@pytest.mark.slow
def test_an_environment_variable_gets_runs_of_its_own(rough, cache, monkeypatch):
    solve = with_gain()
    for gain, check, total in (1, True, 20), (1.05, True, 40), (1.05, False, 40), (1, True, 40), (1, False, 40):
        monkeypatch.setenv("GAIN", str(gain))
        assert gain_of(Toy(solve, check_solver=check)) == gain and runs_in(cache) == total


@pytest.mark.slow
def test_a_noisy_solver_keeps_its_runs_until_it_changes(rough, cache, monkeypatch):
    solve = with_gain(noise=0.03)
    for gain, total in (1, 20), (1, 20), (2, 40):
        monkeypatch.setenv("GAIN", str(gain))
        assert gain_of(Toy(solve)) == gain and runs_in(cache) == total


@pytest.mark.slow
def test_a_fit_does_not_outlive_its_runs(rough, cache, monkeypatch):
    """A shift leaves the outputs' spread, and so the name of the fit, as it was."""

    def solve(theta, inputs):
        return {"mean": line(theta, inputs)["mean"] + float(os.environ["SHIFT"])}

    for shift in -10, -20:
        monkeypatch.setenv("SHIFT", str(shift))
        assert shift < built_model(Toy(solve), False).problem.model.held_out.outputs.mean() < shift + 2
        shutil.rmtree(next(cache.glob("runs-*/")))
    assert len(list(cache.glob("emulator-*.json"))) == 1


@pytest.mark.slow
def test_the_check_costs_two_calls_and_leaves_no_trace(rough, tmp_path, cache):
    seen = []

    def solve(theta, inputs):
        seen.append(theta["a"])
        os.chdir(tmp_path)
        return line(theta, inputs)

    folder = Path.cwd()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        stopwise.train(Toy(solve), method="random", progress=False).save(tmp_path / "policy")
        assert len(seen) == 2
        built_model(Toy(solve), False)
        assert len(seen) == 4
        built_model(Toy(solve, check_solver=False), False)
        stopwise.load_policy(tmp_path / "policy", Toy(solve))
    assert len(seen) == 4 and len(list(cache.glob("runs-*/"))) == 1 and Path.cwd() == folder
    assert not any("has changed" in str(each.message) for each in caught)


@pytest.mark.slow
def test_a_solver_may_keep_what_cannot_be_pickled(rough):
    handles = []

    def solve(theta, inputs):
        handles.append(threading.Lock())
        return line(theta, inputs)

    assert gain_of(Toy(solve)) == 1 and gain_of(Toy(solve, runs=30)) == 1


@pytest.mark.slow
def test_a_solver_that_fails_here_is_named(rough, monkeypatch):
    monkeypatch.setenv("GAIN", "1")
    built_model(Toy(with_gain()), False)
    monkeypatch.delenv("GAIN")
    with pytest.raises(stopwise.StopwiseError, match=r"raised KeyError.*in this process.*check_solver=False"):
        built_model(Toy(with_gain()), False)
    assert gain_of(Toy(with_gain(), check_solver=False)) == 1


def mismatch(then, now):
    """Between two formulas of a parameter."""
    runs = {number: Run({"y": then(1.0 + number)}, "", ["a"]) for number in range(2)}
    verifier = Verifier("", lambda theta, _: {"y": now(theta["a"])}, lambda k: Request({"a": 1.0 + k}, {}, len(X)))
    return verifier.mismatch(runs)


@pytest.mark.parametrize(
    ("then", "now", "differs"),
    [
        (lambda a: np.sin(9 * a * X), lambda a: np.sin(np.float32(9 * a * X)), False),
        (lambda a: 0 * X, lambda a: 0 * X, False),
        (lambda a: 0 * X, lambda a: 1e-9 * X, True),
        (lambda a: 1e-20 * a * X, lambda a: 1.01e-20 * a * X, True),
        (lambda a: 1e6 + a * X, lambda a: 1e6 + 1.01 * a * X, True),
        (lambda a: np.exp(-9 * a * X), lambda a: np.exp(-9 * a * X) + 1e-4, True),
        (lambda a: a * X, lambda a: a * X + 0.1 * (X == 1) * (a > 1), True),
    ],
)
def test_rounding_is_told_from_a_change_in_any_units(then, now, differs):
    assert bool(mismatch(then, now)) == differs


@pytest.mark.parametrize(
    ("noise", "shift"),
    [
        (lambda random: random.normal(size=64), 2),
        (lambda random: random.normal(), 20),
        (lambda random: random.normal(size=64).cumsum() / 8, 20),
        (lambda random: random.poisson(1.0, 64), 2),
    ],
)
def test_noise_is_told_from_a_change(noise, shift):
    random = np.random.default_rng(0)

    def noisy(offset):
        return lambda a: a * X + offset + noise(random)

    assert not any(mismatch(noisy(0), noisy(0)) for _ in range(40))
    assert all(mismatch(noisy(0), noisy(shift)) for _ in range(20))
