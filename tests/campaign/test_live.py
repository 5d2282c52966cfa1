"""A campaign that carries its belief forward, against one that starts afresh and against closed forms."""

import dataclasses
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pytest
import torch
from support import ROOT, Decay, Detection, problem_of, read_measurements
from torch.distributions import Bernoulli, Normal, Uniform

import stopwise
from stopwise.diagnostics.screening import Screening
from stopwise.model.model import Model, add_log_likelihoods
from stopwise.problems.linear_gaussian import LinearGaussian

pytestmark = pytest.mark.filterwarnings("ignore::stopwise.StopwiseWarning")


def greedy(problem, horizon, **options):
    return stopwise.train(problem, horizon=horizon, method="greedy", progress=False, **options)


@pytest.fixture(scope="module")
def decay():
    return greedy(Decay(), 200)


def decay_rows(count, slips=()):
    random = np.random.default_rng(0)
    times = random.choice([0.0, 0.5, 1.0, 2.0], count)
    signals = 3 * np.exp(-times) + 0.1 * random.normal(size=count)
    for stage, by in dict(slips).items():
        signals[stage] += by
    return [{"time": time, "signal": signal} for time, signal in zip(times, signals, strict=True)]


@pytest.mark.slow
@pytest.mark.parametrize("slips", [{}, {0: 1.5}, {17: 0.55, 19: -5.0}], ids=["clean", "early", "several"])
def test_the_advice_equals_that_of_a_fresh_process(decay, tmp_path, slips):
    campaign, earlier = stopwise.Campaign(decay, tmp_path / "m.csv"), []
    for stage, row in enumerate(decay_rows(21, slips)):
        campaign.tell(**row)
        earlier.append(campaign.ask())
        if stage == 9:
            tenth = stopwise.Campaign(decay, tmp_path / "m.csv").ask().as_dict()
    assert earlier[-1].as_dict() == stopwise.Campaign(decay, tmp_path / "m.csv").ask().as_dict()
    assert earlier[9].as_dict() == tenth  # read after the campaign has moved on
    assert any("left out" in note for note in earlier[-1].warnings) == bool(slips)


def test_an_edit_of_an_earlier_row_counts(decay, tmp_path):
    path, rows = tmp_path / "m.csv", "time,signal\n0,{}\n1,1.1\n"
    campaign = stopwise.Campaign(decay, path)
    for first in 3.0, 4.0:
        path.write_text(rows.format(first))
        assert float(campaign.ask().posterior.mean["amplitude"]) == pytest.approx(first, abs=0.05)
    path.write_text(rows.format(4.0) + "-1e9,1\n")
    with pytest.raises(stopwise.StopwiseError, match="row 4"):
        campaign.ask()
    path.write_text(rows.format(4.0) + "2,0.3\n")
    assert campaign.ask().as_dict() == stopwise.Campaign(decay, path).ask().as_dict()


@pytest.mark.slow
def test_a_routine_trial_needs_no_fine_posterior_but_is_screened(decay, monkeypatch):
    campaign, calls, follow = stopwise.Campaign(decay), [], Screening.follow
    campaign.ask()
    monkeypatch.setattr(Screening, "follow", lambda *arguments: calls.append(1) or follow(*arguments))
    for row in decay_rows(24):
        campaign.tell(**row)
        advice = campaign.ask()
    assert advice.design and not calls
    assert dataclasses.asdict(dataclasses.replace(advice, posterior=None))["information"] > 4 and len(calls) == 1
    campaign.tell(time=0.0, signal=30.0)
    with pytest.warns(stopwise.StopwiseWarning, match="row 25.*left out"):
        campaign.ask()


@pytest.mark.slow
def test_drift_is_raised_without_being_asked_for(decay):
    campaign = stopwise.Campaign(decay)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for stage in range(30):
            campaign.tell(time=0.0, signal=3 + 0.025 * stage)
            campaign.ask()
    assert any("as a whole" in str(each.message) and each.filename == __file__ for each in caught)


@pytest.fixture(scope="module", params=[{"grid": 200}, {"particles": 256}], ids=["grid", "particles"])
def steep(request):
    problem = problem_of({"a": Uniform(0.3, 0.7)}, lambda t, d: {"y": Bernoulli(logits=100 * (d["x"] - t["a"]))})
    return greedy(problem, 100, belief=request.param)


def test_yes_no_advice_is_the_same_row_by_row_and_an_incredible_answer_is_left_out(steep, tmp_path):
    path, rows = tmp_path / "m.csv", [(0.4, 0), (0.6, 1), (0.5, 1), (0.45, 0), (0.48, 1), (1.0, 0), (0.46, None)]
    campaign, live, fresh = stopwise.Campaign(steep, path), [], []
    for x, y in rows:
        campaign.tell(x=x, y=y)
        live.append(campaign.ask())
        fresh.append(stopwise.Campaign(steep, path).ask() if x in (0.5, 0.46) else None)
    assert all(each.as_dict() == other.as_dict() for each, other in zip(live, fresh, strict=True) if other)
    assert any("row 7" in note and "left out of the posterior and" in note for note in live[-1].warnings)
    assert live[5].design == pytest.approx(live[4].design, abs=0.01)


def test_drift_in_yes_no_answers_is_raised_without_being_asked_for(steep):
    campaign = stopwise.Campaign(steep)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for answer in [0, 1] * 10 + [1] * 50:
            campaign.tell(x=0.5, y=answer)
            campaign.ask()
            if caught:
                break
    assert any("as a whole" in str(each.message) for each in caught)


@pytest.mark.parametrize("name", ["m.csv", "m.xlsx"])
def test_a_campaign_in_memory_is_saved_and_goes_on_in_the_file(decay, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    campaign, rows = stopwise.Campaign(decay), decay_rows(4)
    for row, extra in zip(rows, [{}, {"note": "cloudy, cold"}, {}], strict=False):
        campaign.tell(**row, **extra)
    before = campaign.ask().as_dict()
    assert not list(tmp_path.iterdir())
    (tmp_path / "taken.csv").write_text("time,signal\n1,2\n")
    with pytest.raises(stopwise.StopwiseError, match="already exists"):
        campaign.save("taken.csv")
    campaign.save(name)
    assert stopwise.Campaign(decay, name).ask().as_dict() == before
    campaign.tell(**rows[3], note="again")
    assert [row.values for row in read_measurements(tmp_path / name, ["time", "signal"])] == rows


def test_advice_can_be_pickled_before_it_is_read(decay):
    campaign = stopwise.Campaign(decay)
    campaign.ask()
    campaign.tell(time=0.0, signal=3.0)
    advice = campaign.ask()
    assert pickle.loads(pickle.dumps(advice)).information == advice.information


def test_the_forecast_where_the_number_is_known():
    """The gain of experiment k + 1 is ½ ln(1 + 81 / (1 + 81 k)), whatever is read: over 0.1 up to the fifth."""
    campaign = stopwise.Campaign(greedy(LinearGaussian(), 8, cost=-0.1))
    for remaining in 5, 4, 3, 2, 1, 0:
        assert (campaign.forecast().median, campaign.forecast().interval) == (remaining, (remaining, remaining))
        campaign.tell(design=3.0, y=1.0)


@pytest.mark.slow
def test_the_forecast_agrees_with_whole_campaigns():
    policy = greedy(Detection(), 40, cost=-0.08)
    counts = np.repeat(np.arange(41), stopwise.evaluate(policy, episodes=200, progress=False)["stop_counts"])
    forecast = stopwise.Campaign(policy).forecast()
    assert forecast.median == pytest.approx(np.median(counts), abs=1) and forecast.interval[0] < forecast.interval[1]


@pytest.mark.slow
def test_a_long_campaign_meets_the_closed_form(tmp_path):
    problem = problem_of(
        {name: Normal(0.0, 1.0) for name in "abc"},
        lambda t, d: {"y": Normal(t["a"] + t["b"] * d["x"] + t["c"] * d["x"] ** 2, 1.0)},
    )
    policy, random = greedy(problem, 10_000), np.random.default_rng(0)
    x = random.choice([0.0, 0.5, 1.0], 300)
    y = 0.3 - x + random.normal(size=len(x))
    np.savetxt(tmp_path / "m.csv", np.c_[x, y], delimiter=",", header="x,y", comments="")
    advice = stopwise.Campaign(policy, tmp_path / "m.csv").ask()
    features = x[:, None] ** np.arange(3)
    covariance = np.linalg.inv(np.eye(3) + features.T @ features)
    for name, mean, sd in zip("abc", covariance @ features.T @ y, np.sqrt(covariance.diagonal()), strict=True):
        assert float(advice.posterior.mean[name]) == pytest.approx(mean, abs=0.1 * sd)
        assert float(advice.posterior.sd[name]) == pytest.approx(sd, rel=0.05)
    assert not advice.stop and not advice.warnings


@pytest.mark.parametrize(
    "scale",
    [
        lambda k: 1.0,
        lambda k: 1 + k,
        lambda k: 2.0 if k == 3 else 1.0,
        lambda k: {0: 2.0}.get(k, 1.0),
        lambda k: 2.0 if k else 1.0,
    ],
)
def test_many_readings_at_once_however_the_stage_is_used(scale):
    class Staged(Decay):
        def likelihood(self, theta, design, state):
            return {"signal": Normal(theta["amplitude"] * design["time"], scale(state["stage"]))}

    model, values = Model(Staged()), torch.arange(150.0)[None, :, None] % 3
    history = dataclasses.replace(model.replay(values, values), ignored=frozenset([4]))
    total = add_log_likelihoods(torch.zeros(1, 2), model, {"amplitude": torch.tensor([[1.0, 2.0]])}, history)
    for found, amplitude in zip(total[0], (1.0, 2.0), strict=True):
        terms = [
            Normal(amplitude * (k % 3), float(scale(k))).log_prob(torch.tensor(k % 3.0)) for k in range(150) if k != 4
        ]
        assert float(found) == pytest.approx(float(sum(terms)), rel=1e-5)


def test_long_histories_that_branch_leave_each_other_alone():
    model, values = Model(Decay()), torch.arange(300.0)[None, :, None]
    trunk = model.replay(values, -values)
    branches = [model.extend(trunk, torch.tensor([[each]]), torch.tensor([[each]])) for each in (1.0, 2.0)]
    assert [float(each.designs[0, -1]) for each in branches] == [1.0, 2.0]
    assert all(torch.equal(each.observations[:, :300], -values) for each in branches)


@pytest.mark.slow
def test_greedy_and_serve_import_neither_lightning_nor_mlflow():
    code = (
        "import sys, stopwise, stopwise.cli.serve, decay;"
        "stopwise.Campaign(stopwise.train(decay.Decay(), method='greedy')).ask();"
        "assert not {'pytorch_lightning', 'mlflow'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=ROOT / "examples", check=True)
