"""The gallery: its studies at tiny budgets, and its baselines and estimators against independent truths."""

import functools
import importlib
import itertools
import math
import os
import re
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import integrate, special, stats
from support import ROOT

import stopwise

PAGES = ROOT / "docs" / "gallery"
TINY = {
    "ab-test": {"episodes": 20},
    "phase-two": {"schedules": ((43, 1),)},
    "dose-escalation": {"episodes": 2, "iterations": 1},
    "psychometric-threshold": {"episodes": 2},
    "questionnaire": {"episodes": 2},
    "life-test": {"episodes": 2},
    "plate-assay": {"episodes": 2},
    "slow-solver": {"episodes": 2, "iterations": 1},
    "chwirut": {"episodes": 2},
}


@pytest.fixture
def load(monkeypatch):
    """Import an example by name, as its scripts do. Other tests reuse those names, so they are forgotten afterwards."""
    monkeypatch.syspath_prepend(ROOT / "examples")
    before = set(sys.modules)
    yield importlib.import_module
    for name in {path.stem for path in ROOT.glob("examples/*.py")} - before:
        sys.modules.pop(name, None)


@pytest.mark.slow
@pytest.mark.parametrize("name", TINY)
def test_a_study_writes_its_table_and_its_picture(name, load, tmp_path, monkeypatch):
    if name == "chwirut" and not os.environ.get("CHWIRUT_DATA"):
        pytest.skip("NIST's Chwirut1.dat is not shipped: set CHWIRUT_DATA to its path")
    monkeypatch.setenv("STOPWISE_CACHE", str(tmp_path / "cache"))
    if "iterations" in TINY[name]:
        monkeypatch.setattr(stopwise, "train", functools.partial(stopwise.train, episodes=16))
    gallery, page = load("gallery"), tmp_path / f"{name}.md"
    page.write_text(f"Before.\n{gallery.START}\nstale\n{gallery.END}\nAfter.\n")
    gallery.write(load(gallery.STUDIES[name]).study(**TINY[name]), page)
    text = page.read_text(encoding="utf-8")
    assert text.startswith("Before.") and text.endswith("After.\n") and "| stopwise" in text
    assert not re.search(r"\b(stale|nan|inf)\b", text) and page.with_suffix(".png").read_bytes().startswith(b"\x89PNG")


def test_each_study_has_a_page_whose_snippets_exist(load):
    gallery, index = load("gallery"), (PAGES / "index.md").read_text(encoding="utf-8")
    assert set(gallery.STUDIES) == set(TINY) == {page.stem for page in PAGES.glob("*.md")} - {"index"}
    for name in gallery.STUDIES:
        text = (PAGES / f"{name}.md").read_text(encoding="utf-8")
        assert f"({name}.md)" in index and f"({name}.png)" in text and "| stopwise" in text.split(gallery.START)[1]
        snippets = re.findall(r'--8<-- "(.+):(\w+)"', text)
        assert snippets
        for file, section in snippets:
            assert re.search(rf"\[start:{section}\].+\[end:{section}\]", (ROOT / file).read_text("utf-8"), re.DOTALL)


def test_the_command_skips_absent_data_and_refuses_unknown_names(load, monkeypatch, capsys):
    monkeypatch.delenv("CHWIRUT_DATA", raising=False)
    monkeypatch.setattr(sys, "argv", ["gallery.py", "chwirut"])
    load("gallery").main()
    assert re.search("Skipped chwirut.*CHWIRUT_DATA", capsys.readouterr().out)
    monkeypatch.setattr(sys, "argv", ["gallery.py", "ab"])
    with pytest.raises(SystemExit):
        load("gallery").main()
    assert "no study named ab" in capsys.readouterr().err


def test_a_page_without_markers_is_left_alone(load, tmp_path):
    (page := tmp_path / "page.md").write_text("Prose.")
    with pytest.raises(ValueError, match="needs"):
        load("gallery").write(load("comparison").Report(["table"], Figure()), page)
    assert page.read_text() == "Prose." and not page.with_suffix(".png").exists()


def test_a_rule_sees_no_reading_before_its_batch_is_complete(load):
    seen = []

    def rule(designs, readings):
        seen.append(readings.shape[1])
        return np.arange(len(designs)) < designs.shape[1] // 4, np.ones(len(designs))

    campaigns = load("comparison").simulate(rule, lambda rows, designs: rows, 2, batch=3)
    assert seen == [0, 0, 0, 3, 3, 3] and campaigns.sizes.tolist() == [4, 5] and campaigns.matched_size == 5


def test_the_grid_and_the_rms_error_against_closed_forms(load):
    comparison = load("comparison")
    grid = comparison.Grid(*comparison.normal_nodes([(0, 1)], [91]), lambda _, y: -((y - grid.nodes[0]) ** 2) / 2)
    history = np.array([[0, 0, np.nan]]), np.array([[1, 2, np.nan]])
    assert np.ravel(grid.mean_and_sd(*history)) == pytest.approx([1, 3**-0.5])
    assert grid.information(*history) == pytest.approx((math.log(3) + 1 / 3) / 2, abs=1e-4)
    values = comparison.rms(np.random.default_rng(0).normal(0, 2, 20_000))
    assert (values.mean(), comparison.standard_error(values)) == pytest.approx((2, 2 / 200), rel=0.03)


def test_the_fixed_ab_tests_have_their_level_power_and_profit(load):
    study, random = load("ab_test_study"), np.random.default_rng(1)
    noise, lifts = random.normal(0, study.DAILY_NOISE, (100_000, study.DAYS)), random.normal(0, 0.3, 100_000)
    assert study.significance_test(noise).shipped.mean() == pytest.approx(0.05, abs=0.003)
    assert 0.8 < study.significance_test(noise + 0.4).shipped.mean() < 0.82
    assert study.peeking(noise).shipped.mean() > 0.15
    tests = study.best_fixed_size(noise + lifts[:, None])
    assert study.profits(tests, lifts).mean() == pytest.approx(study.fixed_size_profit(tests.days[0]), abs=80)


def test_simons_designs_are_those_that_a_search_finds(load):
    study, feasible = load("phase_two_study"), []
    for size, first in ((n, n1) for n in range(25, 51) for n1 in range(1, n)):
        counts, limits = np.arange(first + 1), np.arange(size)[:, None]
        joint = [special.bdtrc(np.minimum(limits - counts, size - first), size - first, p) for p in (0.2, 0.4)]
        each = [chances * stats.binom.pmf(counts, first, p) for chances, p in zip(joint, (0.2, 0.4), strict=True)]
        level, power = (chances.sum(1, keepdims=True) - chances.cumsum(1) for chances in each)
        for limit, first_limit in np.argwhere((level <= 0.05) & (power >= 0.8)):
            mean = first + (size - first) * special.bdtrc(first_limit, first, 0.2)
            feasible.append((mean, level[limit, first_limit], (first_limit, first, limit, size)))
    best = min(feasible), min(feasible, key=lambda found: (found[2][3], found[0]))
    for simon, (mean, level, found) in zip((study.OPTIMAL, study.MINIMAX), best, strict=True):
        assert simon == found
        assert study.characteristics(study.endings(simon.as_planned), 0.2) == pytest.approx((level, mean))
        curtailed_level, curtailed_mean = study.characteristics(study.endings(simon.curtailed), 0.2)
        assert curtailed_level == pytest.approx(level) and curtailed_mean < mean


@pytest.mark.slow
def test_the_sums_over_a_policys_trials_agree_with_its_own_rates(load):
    study = load("phase_two_study")
    rates = [
        stopwise.Rate("approve", {"rate": 0.2}, at_most=0.2),
        stopwise.Rate("approve", {"rate": 0.4}, at_least=0.6),
    ]
    policy = stopwise.train(study.SingleArm(), horizon=9, batch=3, progress=False, **study.SETTINGS | {"rates": rates})
    ends = study.endings(study.by_policy(policy.decide, 3))
    for result in stopwise.evaluate(policy, truth=[{"rate": 0.2}, {"rate": 0.4}], episodes=20, progress=False):
        summed = study.characteristics(ends, result["truth"]["rate"])
        assert summed == pytest.approx((result["action_shares"]["approve"], result["mean_stop"]), abs=1e-5)


def test_the_staircase_follows_its_rule_and_settles_at_the_threshold(load):
    study = load("psychometric_study")
    assert study.walk([1, 1, 1, 1, 1, 0, 1, 1, 1]) == (-22, [-24, -20])
    assert study.chance_right(-20, -20) ** 3 == pytest.approx(0.5)
    random = np.random.default_rng(0)

    def respond(rows, levels):
        return random.random(len(rows)) < study.chance_right(levels[:, -1], -25.0)

    answers = load("comparison").simulate(study.staircase(150), respond, 30).readings
    assert np.mean([study.mean_of_reversals(each) for each in answers]) == pytest.approx(-25, abs=0.7)


def test_fisher_information_and_the_fixed_form(load):
    study, abilities, step = load("questionnaire_study"), np.array([[-1.0], [0.5]]), 1e-5
    low, chance, high = (study.chance_right(study.QUESTIONS, abilities + shift) for shift in (-step, 0, step))
    expected = ((high - low) / (2 * step)) ** 2 / (chance * (1 - chance))
    assert study.fisher_information(abilities[:, 0]) == pytest.approx(expected, rel=1e-4, abs=1e-9)
    assert len(set(study.fixed_form(study.estimator(), 10))) == 10


def test_the_life_tests_fixed_plans(load):
    study = load("life_test_study")
    for limit in -2.0, 0.0, 1.5:  # The information is the mean square of the score.
        failed = integrate.quad(lambda z: z**2 * stats.norm.pdf(z), -np.inf, limit)[0]
        assert study.information_kept(limit) == pytest.approx(
            failed + stats.norm.pdf(limit) ** 2 / stats.norm.sf(limit)
        )
    levels, counts = np.unique(study.compromise_plan(7), return_counts=True)
    assert counts.tolist() == [4, 2, 1] and levels[2] == 150 and levels[1] == levels[::2].mean()
    every_plan = map(np.array, itertools.combinations_with_replacement(study.TEMPERATURES, 3))
    assert study.expected_variance(study.optimised_plan(3)) <= 1.01 * min(map(study.expected_variance, every_plan))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "problem", "designs", "readings"),
    [
        ("psychometric_study", "Detection", [-15, -20, -25, -22], [1, 1, 0, 1]),
        ("questionnaire_study", "Exam", [3, 500, 42], [1, 0, 1]),
        ("life_test_study", "LifeTest", [90, 100, 100, 150], [1000, 1000, 700, 90]),
        ("plate_assay_study", "Inhibition", [13.7, 123.5, 370.4], [85, 52, 20]),
    ],
)
def test_the_independent_estimators_agree_with_stopwise(module, problem, designs, readings, load):
    study, history = load(module), np.array([designs, readings], float)
    posterior = stopwise.posterior(getattr(study, problem)(), *history[..., None])
    (mean,), (sd,) = study.estimator().mean_and_sd(*history[:, None])
    first = next(iter(posterior.mean))
    assert (float(posterior.mean[first]), float(posterior.sd[first])) == pytest.approx((mean, sd), abs=0.01 * sd)


@pytest.mark.slow
def test_the_splines_follow_the_solver(load):
    study = load("slow_solver_study")
    truths, _ = load("comparison").normal_draws(study.PRIORS, 10, 0)
    solved = study.chances(truths)
    splined = special.expit([each.ev(*truths) for each in study.interpolated_log_odds(study.SOLVED_NODES)])
    assert (np.abs(splined - solved) < 0.02 * np.sqrt(solved * (1 - solved) / study.TESTS)).all()


def test_a_replay_uses_no_reading_twice(load):
    distances, responses = np.array([1.0, 1.0, 2.0, 5.0]), np.array([10.0, 11.0, 20.0, 50.0])
    replays = load("chwirut_study").replay(load("comparison").fixed([1.0] * 3), distances, responses, 4)
    assert (replays.designs == [1, 1, 2]).all() and (np.sort(replays.readings) == [10, 11, 20]).all()
