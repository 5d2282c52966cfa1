"""Campaigns on what instruments and experiment runners write, and on data frames."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from support import Decay, problem_of
from torch.distributions import Bernoulli, Normal

import stopwise
from stopwise.campaign.server.app import CampaignService
from stopwise.measurements import files
from stopwise.policy.policy import controller_of


def greedy(problem):
    return stopwise.train(problem, method="greedy", horizon=8, progress=False)


@pytest.fixture(scope="module")
def line():
    def likelihood(theta, design):
        return {"dv": Normal(theta["a"] * design["time"] / 100, 1.0)}

    return greedy(problem_of({"a": Normal(0.0, 1.0)}, likelihood, {"time": stopwise.Interval(0, 600)}))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "raw.csv"


@pytest.mark.parametrize("blank", [".", "0"])
def test_a_dose_row_is_no_measurement(line, path, blank):
    path.write_text(f"ID,TIME,AMT,DV,EVID\n1,0,100,{blank},1\n1,100,{blank},1.5,0\n")
    with pytest.raises(stopwise.StopwiseError, match="--where EVID=0"):
        stopwise.Campaign(line, path).ask()
    campaign = stopwise.Campaign(line, path, where={"EVID": 0, "ID": 1})
    campaign.tell(time=200, dv=2.25)
    advice = campaign.ask()
    assert (advice.stage, advice.warnings) == (2, []) and path.read_text().endswith("\n1,200,,2.25,0\n")
    assert float(advice.posterior.mean["a"]) == pytest.approx((1.5 + 2 * 2.25) / (1 + 1 + 4), abs=1e-3)


def test_a_plate_readers_times_and_saturated_well(line, path):
    path.write_text("Time\tA1\n0:00:22\t0.4\n0:04:22\t2.2\n")
    campaign = stopwise.Campaign(line, path, columns={"dv": "A1"}, replace={"OVRFLW": ">4"})
    campaign.tell(time="0:08:22", dv="OVRFLW")
    assert path.read_text().endswith("\n0:08:22\tOVRFLW\n")
    a = np.linspace(-5, 5, 4001)
    weights = stats.norm.pdf([a, 0.4 - 0.22 * a, 2.2 - 2.62 * a]).prod(0) * stats.norm.sf(4 - 5.02 * a)
    assert float(campaign.ask().posterior.mean["a"]) == pytest.approx(np.average(a, weights=weights), abs=2e-3)


def test_the_options_on_the_command_line(path, cli, tmp_path):
    greedy(Decay()).save(policy := tmp_path / "policy")
    assert cli("next", policy, path, "--column", "signal=Conc", "--where", "ID=1")[1].endswith("\ntime,Conc,ID\n")
    path.write_text("time,signal\n0,>3\n1,1.2\n")
    expected = json.loads(cli("next", policy, path, "--json")[1])
    path.write_text("ID,time,A=B\n1,0,SAT\n2,0,1\n3,1,1.2\n")
    flags = "--column", "signal=A=B", "--where", "ID=1", "--where", "ID=3", "--replace", "SAT=>3"
    assert json.loads(cli("next", policy, path, "--json", *flags)[1]) == expected
    for flags in ["--where", "ID"], ["--column", "dv=a", "--column", "dv=b"]:
        with pytest.raises(SystemExit):
            cli("next", policy, path, *flags)


def test_a_campaign_in_memory_is_saved_under_the_options(line, path):
    campaign = stopwise.Campaign(line, columns={"dv": "Conc"}, where={"EVID": 0})
    campaign.tell(time=10, dv=0.5, note="first")
    campaign.save(path)
    assert path.read_text() == "time,Conc,EVID,note\n10,0.5,0,first\n" and campaign.ask().stage == 1


def seen(codes):
    def likelihood(theta, design):
        return {"response": Bernoulli(logits=4 * (design["x"] - theta["threshold"]))}

    return problem_of({"threshold": Normal(0.5, 0.2)}, likelihood, categories=codes and {"response": codes})


@pytest.mark.parametrize("codes", [[1, 2], [2, 1], ["1", "2"]])
def test_a_runners_file_with_coded_answers(path, codes):
    no, yes = codes
    path.write_text(f"intro.keys,trials.x,trials.response,\nspace,,,\n,0.8,{yes},\n,0.5,{yes}.0,\n")
    policy, columns = greedy(seen(codes)), {"x": "trials.x", "response": "trials.response"}
    campaign = stopwise.Campaign(policy, path, columns=columns, where={"intro.keys": ""})
    campaign.tell(x=0.2, response=no)
    assert path.read_text().endswith(f"\n,0.2,{no},\n")
    threshold, designs = np.linspace(-1, 2, 2001), np.array([[0.8], [0.5], [0.2]])
    chances = 1 / (1 + np.exp(-4 * (designs - threshold)))
    mean = np.average(threshold, weights=stats.norm.pdf(threshold, 0.5, 0.2) * chances[:2].prod(0) * (1 - chances[2]))
    for posterior in campaign.ask().posterior, stopwise.posterior(policy.problem, designs, [[yes], [yes], [no]]):
        assert float(posterior.mean["threshold"]) == pytest.approx(mean, abs=1e-3)


def test_a_number_is_never_silently_another_answer():
    with pytest.raises(stopwise.StopwiseError, match="response=0.: give 1 or 2"):
        stopwise.Campaign(greedy(seen([1, 2]))).tell(x=0.5, response=0)
    with pytest.warns(stopwise.StopwiseWarning, match="response=1 is taken as a place .* means '2'"):
        stopwise.Campaign(greedy(seen(["1", "2"]))).tell(x=0.5, response=1)


def test_a_retry_adds_no_row_when_a_loggers_row_came_between(line, path, monkeypatch):
    def log_first(*arguments, real=files.append_lines):
        with path.open("a") as logger:
            logger.write("10,0.25\n")
        return real(*arguments)

    path.write_text("time,dv\n")
    monkeypatch.setattr(files, "append_lines", log_first)
    for key in "a", "b", "a", "b":
        CampaignService(controller_of(line), path).record(b'{"time": 20, "dv": 1}', key)
    assert path.read_text() == "time,dv\n" + "10,0.25\n20,1\n" * 2


@pytest.fixture(scope="module")
def plane():
    return problem_of(
        {"a": Normal(0.0, 1.0), "b": Normal(0.0, 1.0)},
        lambda t, d: {"y": Normal(t["a"] * d["dose"] + t["b"] * d["time"], 1.0)},
        dict.fromkeys(["dose", "time"], stopwise.Interval(0, 2)),
    )


@pytest.mark.parametrize("columns", [["time", "dose"], ["Time", "DOSE"], ["time (h)", " Dose [mg]"]])
def test_a_frames_columns_are_matched_as_a_files_are(plane, columns):
    frame = pd.DataFrame([[3.0, 0.0, 2.0]], columns=["Y", *columns])
    with warnings.catch_warnings(action="error"):
        mean = stopwise.posterior(plane, frame, frame).mean
    assert torch.stack([mean["a"], mean["b"]]).tolist() == pytest.approx([1.2, 0], abs=1e-3)


@pytest.mark.parametrize("columns", [["time", "dose_mg"], ["dose_mg", "time"], ["p", "q"], ["dose", "Dose"]])
def test_a_frame_with_other_names_is_refused(plane, columns):
    with pytest.raises(stopwise.StopwiseError, match="designs have the columns .* name them"):
        stopwise.posterior(plane, pd.DataFrame([[0.0, 2.0]], columns=columns), [[3.0]])


@pytest.mark.parametrize(
    ("frame", "message"), [([[2.0, 0.0]], "taken in order"), ({"dose": [2], "time": [0], "EVID": [1]}, "'EVID' marks")]
)
def test_a_frame_without_names_or_with_dose_rows_warns(plane, frame, message):
    with pytest.warns(stopwise.StopwiseWarning, match=message):
        stopwise.posterior(plane, pd.DataFrame(frame), [[3.0]])
