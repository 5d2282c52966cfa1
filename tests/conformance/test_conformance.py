"""A seeded slice of the suite, and checks that its verdicts can go against stopwise."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import stopwise
from conformance import __main__ as command
from conformance import cases, models, pending, report, verdicts
from conformance.referee import Marginal, Unresolved

QUICK = 7  # so many of the cases are in `make test`
SLICE = [pytest.param(index, marks=[pytest.mark.slow] * (index >= QUICK)) for index in range(50)]
SLICE.append(pytest.param(874, marks=pytest.mark.slow))  # A nearly settled decision with 17 parameters.


@pytest.mark.parametrize("index", SLICE)
def test_nothing_is_silently_wrong(index):
    record = verdicts.run(0, index)
    assert not report.has_failed(record), report.as_script(record)
    if verdicts.UNRESOLVED in record["verdicts"].values():
        pytest.skip(f"The referee has no answer: {record['details'][verdicts.UNRESOLVED]}.")


HARD_CASES = {
    "rough scores mislead the search": (2718, 104),
    "a heavy tail on a thin ridge": (1225, 458),
    "a hard edge in a wide cell": (1225, 543),
    "the referee's rule misses a rare reading": (1225, 545),
    "close designs under many parameters": (1225, 658),
    "particles lose a far mode": (1225, 700),
    "particles misjudge narrow modes": (1225, 975),
    "two estimates agree at the floor": (1226, 515),
    "a rare value of interest": (1226, 568),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD_CASES)
def test_a_hard_case_is_not_silently_wrong(name):
    record = verdicts.run(*HARD_CASES[name])
    assert not report.has_failed(record), report.as_script(record)


def test_a_seed_and_an_index_fix_a_case():
    first, again, other = (verdicts.draw(seed, 3).case().study.script for seed in (1, 1, 2))
    assert first == again != other


def test_every_entry_of_the_tables_is_drawn():
    drawn = [verdicts.draw(0, index).traits for index in range(400)]
    tables = {"prior": models.PRIORS, "outcome": models.OUTCOMES, "form": models.FORMS, "designs": models.DESIGNS}
    tables |= {"goal": cases.GOALS, "belief": cases.BELIEFS, "invariance": cases.INVARIANCES, "decision": cases.UPSETS}
    tables |= {"gaps": ["limit", "missing"], "payoff": ["step"], "estimand": ["quantity"]}
    for trait, table in tables.items():
        assert set(table) <= {value for traits in drawn for value in np.atleast_1d(traits.get(trait))}


GAINS = {0.0: 0.5, 1.0: 1.3}
CASE = cases.Case(
    cases.Study("", [], '"information"', "auto", price=1.0),
    {"a": Marginal(0.0, 1.0, 1.0, np.array([-2.41, -2.24, 2.24, 2.41]))},
    survey=[({"x": x}, gain) for x, gain in GAINS.items()],
    gain=lambda design: GAINS[design["x"]],
)
ANSWER = verdicts.Answer(False, {"x": 1.0}, 0.4, {"a": 0.04}, {"a": 0.96}, {"a": (-2.3, 2.3)}, [], False, None)


def judged(monkeypatch, consult, case=CASE):
    monkeypatch.setattr(verdicts, "consult", consult)
    monkeypatch.setattr(cases.Generated, "case", lambda self: case)
    return verdicts.run(0, 2)


@pytest.mark.parametrize(
    ("change", "wrong"),
    [
        ({}, set()),
        ({"mean": {"a": 0.06}}, {"mean"}),
        ({"sd": {"a": float("nan")}}, {"sd"}),
        ({"interval": {"a": (-2.3, 2.1)}}, {"tails"}),
        ({"net_gain": 0.45}, {"gain"}),
        ({"design": {"x": 0.0}, "net_gain": -0.5}, {"design"}),
        ({"design": None, "stop": True, "net_gain": -0.01}, {"gain", "stop"}),
    ],
)
@pytest.mark.parametrize("is_flagged", [False, True])
def test_each_error_gets_its_verdict(monkeypatch, change, wrong, is_flagged):
    record = judged(monkeypatch, lambda study: replace(ANSWER, **change, is_flagged=is_flagged))
    miss, hit = (verdicts.FLAGGED, verdicts.FALSE_ALARM) if is_flagged else (verdicts.WRONG, verdicts.RIGHT)
    assert record["verdicts"] == {kind: miss if kind in wrong else hit for kind in record["verdicts"]}
    assert wrong <= set(record["verdicts"]) and report.has_failed(record) == (bool(wrong) and not is_flagged)


def test_a_doubt_about_the_decision_excuses_no_error_in_the_posterior(monkeypatch):
    answer = replace(
        ANSWER, mean={"a": 1.0}, net_gain=9.0, is_flagged=True, warnings=["The evidence for STOP is weak."]
    )
    found = judged(monkeypatch, lambda study: answer)["verdicts"]
    assert (found["mean"], found["gain"]) == (verdicts.WRONG, verdicts.FLAGGED)


@pytest.mark.slow
def test_a_missing_reading_flags_nothing_and_an_incredible_one_does():
    study = verdicts.Worth(np.random.default_rng(0)).case().study
    missing, incredible = (verdicts.consult(replace(study, rows=[{"u": 0.0}, {"u": each}])) for each in (None, 1e3))
    assert missing.warnings and not missing.is_flagged and incredible.is_posterior_flagged


@pytest.mark.parametrize(
    ("error", "verdict"),
    [(stopwise.StopwiseError, verdicts.REFUSED), (IndexError, verdicts.CRASHED), (Unresolved, verdicts.UNRESOLVED)],
)
def test_a_case_with_no_answer_is_never_right(monkeypatch, error, verdict):
    def consult(study):
        raise error("no answer")

    record = judged(monkeypatch, consult)
    assert set(record["verdicts"].values()) == {verdict} and report.has_failed(record) == (error is IndexError)


@pytest.mark.parametrize(("width", "passes"), [(1.0, True), (1.5, False), (0.6, False)])
def test_calibration_sees_posteriors_that_are_too_narrow_or_too_wide(width, passes):
    ranks = np.random.default_rng(0).normal(0, width, 400)
    assert report.has_passed([{"verdicts": {}, "ranks": stats.norm.cdf(ranks)}]) == passes


@pytest.mark.slow
def test_the_command_fails_with_a_script_and_keeps_its_records(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(verdicts, "GAIN_TOLERANCE", -1.0)
    filters = ["--only", "goal=variance", "outcome=normal,yes_no", "form=slope"]
    index = next(index for index in range(1000) if command.matches(verdicts.draw(0, index).traits, filters[1:]))
    assert command.main(["--count", str(index + 1), *filters, "--records", str(tmp_path / "records")]) == 1
    assert json.loads((tmp_path / "records").read_text())["index"] == index
    printed, made = capsys.readouterr().out, {"__name__": "__main__"}
    exec(printed[: printed.index(report.SHOWN)], made)
    assert made["advice"].goal == "variance"


def test_the_command_fails_with_a_feature_that_does(monkeypatch, capsys):
    monkeypatch.setattr(pending, "check", lambda seed, index: ["the gain is wrong"] * (index == 1))
    assert command.main(["--feature", "pending", "--index", "0", "--workers", "1"]) == 0
    assert command.main(["--feature", "pending", "--count", "3", "--workers", "1"]) == 1
    assert "case 1 of pending:\nthe gain is wrong" in capsys.readouterr().out
