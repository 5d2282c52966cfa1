import json
from pathlib import Path

import pytest
import torch
from support import Decay, problem_of
from torch.distributions import Bernoulli, Normal, Poisson, Uniform

import stopwise
from stopwise.campaign.advice import format_design_value
from stopwise.problems.linear_gaussian import LinearGaussian

GOOD = "time,signal\n0,3.05\n1,1.12\n"


@pytest.fixture(scope="module")
def policy():
    return stopwise.train(Decay(), horizon=4, cost=-0.3, iterations=4, episodes=128, progress=False)


@pytest.fixture(autouse=True)
def in_a_folder(policy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    policy.save("policy")


def ask(policy, text):
    Path("m.csv").write_text(text)
    return stopwise.Campaign(policy, "m.csv").ask()


@pytest.mark.parametrize("text", [None, "", "time,signal\n"])
def test_no_rows_get_the_first_design_and_the_header(text, policy, cli):
    if text is not None:
        Path("m.csv").write_text(text)
    code, out, _ = cli("next", "policy", "m.csv")
    assert code == 0 and out.endswith("time,signal\n") and Path("m.csv").exists() == (text is not None)
    assert float(out.split("NEXT: time = ")[1].split()[0]) == pytest.approx(
        float(policy.decide([], []).design), abs=1e-4
    )


@pytest.mark.renders
def test_the_json_agrees_with_the_python_interface(policy, cli):
    Path("m.csv").write_text(GOOD)
    advice = json.loads(cli("next", "policy", "m.csv", "--json", "--plot", "posterior.png")[1])
    history = [[0.0], [1.0]], [[3.05], [1.12]]
    decision, belief = policy.decide(*history), stopwise.posterior(Decay(), *history)
    assert (advice["stage"], advice["stop"], advice["cost"], advice["warnings"]) == (2, bool(decision.stop), -0.6, [])
    assert advice["expected_gain"] == pytest.approx(float(decision.expected_gain))
    assert advice["information"] == pytest.approx(float(belief.information))
    assert advice["posterior"]["rate"]["mean"] == pytest.approx(float(belief.mean["rate"]))
    assert advice["posterior"]["rate"]["interval"] == pytest.approx(
        [float(end) for end in belief.interval(0.9)["rate"]]
    )
    assert Path("posterior.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.usefixtures("approximate")
def test_the_posterior_is_exact_past_the_stop_and_the_horizon():
    advice = ask(stopwise.train(LinearGaussian(), horizon=2, cost=-0.5, method="greedy"), "design,y\n" + "3,6\n" * 5)
    assert advice.stop and advice.design is None and "horizon" in advice.reason and advice.stage == 5
    assert float(advice.posterior.mean["theta"]) == pytest.approx(90 / (45 + 1 / 9), abs=1e-4)
    assert advice.cost == -2.5


def test_a_campaign_picks_up_from_its_file_and_keeps_its_format(policy):
    Path("m.csv").write_bytes("Run 7\r\nNote;Signal;Time\r\nfrüh;3,05;0\r\n".encode("cp1252"))
    stopwise.Campaign(policy, "m.csv").tell(time=torch.tensor(1.0), signal=1.12, note="late")
    assert Path("m.csv").read_bytes().decode("cp1252").splitlines()[2:] == ["früh;3,05;0", "late;1,12;1"]
    assert stopwise.Campaign("policy", "m.csv").ask().as_dict() == ask(policy, GOOD).as_dict()


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"time": 1}, "lacks signal"),
        ({"time": 1, "signal": "high"}, "one number"),
        ({"time": 1, "signal": float("inf")}, "impossible"),
        ({"time": 1, "signal": 1, "sginal": 1}, "sginal"),
    ],
)
def test_a_bad_tell_writes_nothing(values, message, policy):
    Path("m.csv").write_text(GOOD)
    with pytest.raises(stopwise.StopwiseError, match=message):
        stopwise.Campaign(policy, "m.csv").tell(**values)
    assert Path("m.csv").read_text() == GOOD


def test_a_design_outside_the_range_is_used_with_a_warning(policy):
    with pytest.warns(stopwise.StopwiseWarning, match="row 4, column 'time': 12 is outside the trained range"):
        assert ask(policy, GOOD + "12,0.02\n").stage == 3


@pytest.mark.parametrize("reading", ["41", "-7", "1e30", "1e200"])
@pytest.mark.parametrize("row", [2, 3, 4])
@pytest.mark.slow_except("2-41", "4-1e200")
def test_an_incredible_reading_is_named_and_left_out(policy, row, reading):
    lines = GOOD.splitlines()
    lines.insert(row - 1, f"2,{reading}")
    with pytest.warns(stopwise.StopwiseWarning, match=f"row {row}: signal=.* is very improbable.*left out"):
        advice = ask(policy, "\n".join(lines))
    assert len(advice.warnings) == 1 and abs(advice.expected_gain) < 5
    assert float(advice.posterior.mean["rate"]) == pytest.approx(
        float(ask(policy, GOOD).posterior.mean["rate"]), abs=2e-3
    )


def test_a_plausible_slip_is_blamed_rather_than_the_good_rows_after_it(policy):
    with pytest.warns(stopwise.StopwiseWarning, match="row 2: signal=1.3"):
        advice = ask(policy, "time,signal\n0,1.3\n0,3.1\n0,3.05\n")
    assert len(advice.warnings) == 1 and float(advice.posterior.mean["amplitude"]) == pytest.approx(3.075, abs=0.01)


def test_a_merely_improbable_reading_still_counts(policy):
    with pytest.warns(stopwise.StopwiseWarning, match="row 3: .*It is used"):
        advice = ask(policy, "time,signal\n0,3.0\n0,3.7\n")
    assert float(advice.posterior.mean["amplitude"]) == pytest.approx(3.35, abs=0.01)


def test_impossible_cells_and_yes_no_words():
    def likelihood(theta, design):
        return {"count": Poisson(theta["a"] * (1 + design["x"]).sqrt()), "seen": Bernoulli(theta["a"] / 10)}

    policy = stopwise.train(problem_of({"a": Uniform(1.0, 9.0)}, likelihood), horizon=3, method="greedy")
    assert ask(policy, "x,count,seen\n0,4,yes\n").as_dict() == ask(policy, "x,count,seen\n0,4,1\n").as_dict()
    for row, message in [
        ("0,2.5,1", "column 'count': 2.5 is impossible"),
        ("0,-1,1", "at least 0"),
        ("0,2,2", "column 'seen'"),
        ("-5,2,1", "not defined at -5"),
    ]:
        with pytest.raises(stopwise.StopwiseError, match=f"row 3.*{message}"):
            ask(policy, f"x,count,seen\n0,4,1\n{row}\n")


def test_rows_that_the_model_cannot_describe_are_left_out_with_a_warning():
    problem = problem_of({"a": Normal(0.0, 1.0)}, lambda t, d: {"y": Normal(t["a"], 1.0)}, max_horizon=2)
    with pytest.warns(stopwise.StopwiseWarning, match="row 4 and later rows are left out"):
        advice = ask(stopwise.train(problem, horizon=2, method="greedy"), "x,y\n" + "0,1.5\n" * 3)
    assert float(advice.posterior.mean["a"]) == pytest.approx(1, abs=1e-3)


def test_a_network_as_the_model_and_a_narrow_range():
    layer = torch.nn.Linear(1, 1)
    problem = problem_of(
        {"a": Normal(0.0, 1.0)}, lambda t, d: {"y": Normal(layer(t["a"].float()[..., None])[..., 0] + d["x"], 1.0)}
    )
    with pytest.warns(stopwise.StopwiseWarning, match="outside the trained range"):
        assert ask(stopwise.train(problem, horizon=2, method="greedy"), "x,y\n1.2,1\n").stage == 1
    assert float(format_design_value(780.241398, stopwise.Interval(780.2410, 780.2414))) == 780.241398
