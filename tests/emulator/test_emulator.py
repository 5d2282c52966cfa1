"""Emulated problems against the same problems in closed form."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from support import ROOT, TINY
from torch.distributions import Bernoulli, LogNormal, MultivariateNormal, Normal, Poisson, Uniform

import stopwise
from stopwise._utils.randomness import seeded
from stopwise.emulator import building
from stopwise.emulator.declaration import built_model
from stopwise.emulator.validation import distances, random_campaigns
from stopwise.model.model import random_step

Interval, Choice = stopwise.Interval, stopwise.Choice


def pair(prior, designs, formula, noise, **options):
    """The problem in closed form, and on a solver. `formula` takes NumPy or torch."""

    class Exact(stopwise.Problem):
        def likelihood(self, theta, design, state):
            return {"y": noise(self.mean(theta, design), theta)}

        def mean(self, theta, design):
            return formula(torch, theta, design)

    class Solved(Exact):
        model = stopwise.Emulator(lambda theta, inputs: {"mean": formula(np, theta, inputs)}, **options)

        def mean(self, theta, design):
            return self.model(theta, design)["mean"]

    Exact.prior, Exact.designs = prior, designs
    return Exact(), Solved()


def decay(noise=lambda mean, theta: Normal(mean, 0.1), **options):
    prior = {"amplitude": Uniform(1.0, 5.0), "rate": LogNormal(0.0, 0.5)}
    return pair(
        prior, {"t": Interval(0.0, 5.0)}, lambda m, p, d: p["amplitude"] * m.exp(-p["rate"] * d["t"]), noise, **options
    )


CASES = {
    "relative noise over many decades": lambda: decay(lambda mean, theta: LogNormal(mean.log(), 0.2)),
    "counts, in odd units": lambda: pair(
        {"k": LogNormal(14.0, 0.3), "gain": 30.0},
        {"t": Interval(1e-8, 1e-5, log=True)},
        lambda m, p, d: p["gain"] * (1 - m.exp(-p["k"] * d["t"])),
        lambda mean, theta: Poisson(mean),
    ),
    "chances, names and a discrete parameter": lambda: pair(
        {"middle": stats.norm(0, 1), "form": Choice(["flat", "steep"])},
        {"dose": Interval(-3.0, 3.0), "drug": Choice(["a", "b"])},
        lambda m, p, d: 1 / (1 + m.exp((1 + (p["form"] == "steep")) * (p["middle"] - d["dose"]) + (d["drug"] == "b"))),
        lambda mean, theta: Bernoulli(mean),
    ),
    "oscillation, on a large offset, with unknown noise": lambda: pair(
        {"frequency": Uniform(2.0, 4.0), "sd": LogNormal(-1.0, 0.2)},
        {"t": Interval(0.0, 4.0)},
        lambda m, p, d: 1e6 + m.cos(p["frequency"] * d["t"]),
        lambda mean, theta: Normal(mean, theta["sd"]),
    ),
    "a correlated vector and a table": lambda: pair(
        {"w": MultivariateNormal(torch.zeros(2), torch.tensor([[1.0, 0.9], [0.9, 1.0]]))},
        {"item": Choice({"u": [0.0, 1.0, 2.0], "v": [1.0, -1.0, 0.5]})},
        lambda m, p, d: m.tanh(p["w"][..., 0] * d["item"]["u"] / 2) + p["w"][..., 1] * d["item"]["v"],
        lambda mean, theta: Normal(mean, 0.3),
    ),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_the_posterior_is_that_of_the_closed_form(case):
    exact, solved = CASES[case]()
    model = built_model(exact).precise()
    with seeded(case):
        theta, history = model.values(model.truths(4)), model.start(4)
        for _ in range(6):
            history = random_step(model, theta, history)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        truth, ours = (stopwise.posterior(each, history.designs, history.observations) for each in (exact, solved))
    assert not [each for each in caught if "emulator" in str(each.message)]
    for name, sd in truth.sd.items():
        assert ((ours.mean[name] - truth.mean[name]).abs() < 0.15 * sd + 1e-3).all()
        assert torch.allclose(ours.sd[name], sd, rtol=0.15, atol=1e-3)


def test_the_reported_error_is_the_true_one(rough):
    exact, solved = decay(runs=160)
    model = built_model(solved).precise()
    truths, history = random_campaigns(model)
    theta, design = model.values(truths[:, None]), {"t": history.designs[..., 0]}
    errors = (model.problem.mean(theta, design) - exact.mean(theta, design)) / 0.1
    error = float(errors.square().mean().sqrt())
    assert error > 0.3 and model.problem.model.facts["error"] == pytest.approx(error, rel=0.1)
    measured = distances(built_model(exact).precise(), model, truths, history)
    assert float(measured.square().mean().sqrt()) == pytest.approx(error, rel=0.03)


@pytest.mark.slow
def test_a_poor_emulator_is_exposed_by_the_solvers_readings(rough):
    with pytest.warns(stopwise.StopwiseWarning, match="could move the posterior"):
        policy = stopwise.train(decay(lambda mean, theta: Normal(mean, 0.05), runs=160)[1], method="random")
    with pytest.warns(stopwise.StopwiseWarning, match="On the solver's own readings"):
        result = stopwise.evaluate(policy, episodes=300, progress=False)
    assert min(result["coverage"].values()) > 0.84 > min(result["solver_coverage"].values())


@pytest.mark.slow
def test_runs_are_added_until_the_error_is_small(monkeypatch):
    monkeypatch.setattr(building, "_FIRST_RUNS", 20)
    monkeypatch.setattr(building, "SIZES", [building.SIZES[0]._replace(steps=700)])
    facts = built_model(decay(tolerance=0.03)[1]).problem.model.facts
    *earlier, last = facts["rounds"]
    assert earlier and all(each["error"] > 0.03 for each in earlier) and last["error"] <= 0.03


@pytest.mark.slow
def test_runs_reach_the_tails(rough):
    solved = built_model(decay(runs=160)[1]).problem.model.solved
    assert solved[:, 1].min() < -3 and solved[:, 1].max() > 3


@pytest.mark.slow
def test_leaving_the_fitted_range_is_warned_of(rough):
    exact, solved = decay(runs=20, inputs={"t": Interval(0.0, 2.0)})
    with pytest.warns(stopwise.StopwiseWarning, match="Some experiments ask the emulator for t outside"):
        policy = stopwise.train(solved, method="greedy")
    campaign = stopwise.Campaign(policy)
    campaign.tell(t=1.0, y=1.0)
    with pytest.warns(stopwise.StopwiseWarning):
        assert not any("outside the range that" in each for each in campaign.ask().warnings)
        campaign.tell(t=4.0, y=0.0)
        assert any("Some rows ask the emulator for t" in each for each in campaign.ask().warnings)
    assert campaign.ask().unreliable


@pytest.mark.slow
def test_a_posterior_beyond_the_runs_is_warned_of():
    line = {"a": Normal(0.0, 1.0)}, {"x": Interval(0.0, 1.0)}, lambda m, p, d: p["a"] + d["x"]
    solved = pair(*line, lambda mean, theta: Normal(mean, 0.3), runs=20)[1]
    with pytest.warns(stopwise.StopwiseWarning, match="beyond the range of a"):
        stopwise.posterior(solved, [[0.5]] * 8, [[6.0]] * 8)


@pytest.mark.slow
@pytest.mark.renders
def test_a_run_reports_its_emulator_and_its_policy_needs_no_solver(work, cli, cache, monkeypatch):
    source = (ROOT / "examples" / "epidemic.py").read_text()
    source = source.replace("import numpy", "import os\nimport numpy").replace(
        "    recovery, onset", "    assert not os.getenv('NO_SOLVER')\n    recovery, onset"
    )
    Path("town.py").write_text(source)
    status, out, err = cli(
        "train", "problem=custom", "problem._target_=town.Epidemic", "hydra.run.dir=run", "horizon=2", *TINY
    )
    assert status == 0, err
    result = json.loads(Path("run/result.json").read_text())
    assert result["emulator_error"] < 0.06 and not result["warnings"] and "of the noise" in out
    assert Path("run/figures/emulator_model.png").exists()

    shutil.rmtree(cache)
    monkeypatch.setenv("NO_SOLVER", "1")
    Path("m.csv").write_text("day,positives\n20,30\n")
    status, out, err = cli("next", "run/policy", "m.csv", "--json")
    assert status == 0 and json.loads(out)["design"]["day"] > 20 and not json.loads(out)["warnings"], err
    again = stopwise.evaluate("run/policy", episodes=32, progress=False)
    assert again["emulator_error"] == result["emulator_error"] and not cache.exists()

    import town

    monkeypatch.setattr(town, "LAST_DAY", 91)
    with pytest.warns(stopwise.StopwiseWarning, match="still emulates the old one"):
        stopwise.load_policy("run/policy")


@pytest.mark.slow
def test_zero_stays_zero_and_names_go_by_name():
    prior, designs = {"k": Normal(1.0, 0.1)}, {"dose": Choice([0, 10, 20]), "drug": Choice(["a", "b"])}
    inputs = designs | {"drug": Choice(["c", "b", "a"])}

    def formula(_, theta, design):
        return theta["k"] * design["dose"] * (1 + (design["drug"] == "b"))

    model = built_model(pair(prior, designs, formula, lambda mean, _: Normal(mean, 0.2), inputs=inputs, runs=40)[1])
    places = torch.tensor([[0.0, 0.0], [10.0, 0.0], [10.0, 1.0]])
    means = model.predict({"k": torch.ones(3)}, places, torch.zeros(3, 0), 0)["y"].mean
    assert means.tolist() == pytest.approx([0, 10, 20], abs=0.03)


@pytest.mark.slow
def test_a_fixed_value_that_only_the_solver_reads_must_stay(rough, tmp_path):
    def dosed(dose):
        prior, designs = {"k": Normal(1.0, 0.1), "dose": dose}, {"t": Interval(0.0, 1.0)}
        return pair(prior, designs, lambda m, p, d: p["dose"] * p["k"] * d["t"], lambda y, _: Normal(y, 1.0), runs=20)[
            1
        ]

    with pytest.warns(stopwise.StopwiseWarning):
        stopwise.train(dosed(1.0), method="random").save(tmp_path / "policy")
    stopwise.load_policy(tmp_path / "policy", dosed(1.0))
    with pytest.raises(stopwise.StopwiseError, match="fixed values"):
        stopwise.load_policy(tmp_path / "policy", dosed(5.0))


@pytest.mark.parametrize(
    ("member", "code", "message"),
    [
        ("quantities", lambda self, p: {"late": self.model(p, {"t": 9.0})["mean"]}, "quantities ask .* t "),
        ("mean", lambda self, p, d: self.model({**p, "amplitude": 3 * p["amplitude"]}, d)["mean"], "for amplitude"),
    ],
)
@pytest.mark.slow
def test_the_problems_own_strays_are_warned_of(member, code, message, rough):
    solved = decay(runs=20)[1]
    setattr(type(solved), member, code)
    with pytest.warns(stopwise.StopwiseWarning, match=message):
        stopwise.train(solved, method="random")


def test_a_call_that_cannot_be_checked_is_refused(rough):
    solved = decay(runs=20)[1]
    type(solved).mean = lambda self, theta, design: type(self).model(theta, design)["mean"]
    with pytest.raises(stopwise.StopwiseError, match="call it as `self.model`"):
        stopwise.train(solved, method="random")


@pytest.mark.slow
def test_two_emulators_and_earlier_rows_out_of_range(rough, tmp_path):
    solved = decay(runs=20, inputs={"t": Interval(0.0, 6.0)})[1]
    solved.drift = stopwise.Emulator(lambda p, d: {"level": 0.01 * p["rate"] * d["t"]}, runs=30)
    type(solved).mean = lambda self, p, d: self.model(p, d)["mean"] + self.drift(p, d)["level"]
    (tmp_path / "pilot.csv").write_text("t,y\n5.5,0.1\n")
    with pytest.warns(stopwise.StopwiseWarning, match="Some rows ask the emulator for t"):
        policy = stopwise.train(solved, method="random", earlier=tmp_path / "pilot.csv")
        result = stopwise.evaluate(policy, episodes=20, progress=False)
    assert {name: each["runs"] for name, each in result["emulators"].items()} == {"model": 20, "drift": 30}
