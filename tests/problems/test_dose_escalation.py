"""examples/dose_escalation.py: its 3+3 against the closed form, and its trials against the rules."""

import runpy
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special, stats
from support import ROOT

import stopwise


@pytest.fixture(scope="module")
def example():
    return SimpleNamespace(**runpy.run_path(str(ROOT / "examples" / "dose_escalation.py")))


def test_three_plus_three_chooses_each_dose_as_often_as_it_should(example):
    """A dose is chosen if every lower one is passed, it has at most 1 toxicity in 6, and no higher one is chosen."""
    truth, count = np.array(example.TRUTHS[3]), 5000
    none, one = stats.binom.pmf(0, 3, truth), stats.binom.pmf(1, 3, truth)
    passed, confirmed = none + one * none, none * (none + one) + one * none
    chosen_from_here, chances = 0.0, []  # Given that a dose is reached, the chance that it or a higher one is chosen.
    for level in reversed(range(len(truth))):
        own = confirmed[level] * (1 - chosen_from_here)
        chances.insert(0, passed[:level].prod() * own)
        chosen_from_here = own + passed[level] * chosen_from_here
    patients = np.random.default_rng(0).random((count, 12, 3))
    choices = np.array([example.three_plus_three(truth, each).choice for each in patients])
    assert np.bincount(choices + 1, minlength=7) / count == pytest.approx([1 - sum(chances), *chances], abs=0.025)


@pytest.mark.slow
def test_trials_skip_no_dose_keep_the_limit_and_choose_a_dose_that_was_given(example):
    policy = stopwise.train(
        example.DoseEscalation(), goal="decision", method="greedy", horizon=5, cost=-1e-4, progress=False
    )
    trials = example.by_policy(policy, example.TRUTHS, np.random.default_rng(0).random((len(example.TRUTHS), 5, 3)))
    scores = np.linspace(-5, 5, 1001)
    log_mtd, slope = np.log(45) + scores[:, None], np.exp(0.4 + 0.35 * scores[::20])
    for levels, toxicities, choice in trials:
        log_weights = -(scores[:, None] ** 2 + scores[::20] ** 2) / 2
        for stage, (level, seen) in enumerate(zip(levels, toxicities, strict=True)):
            above = np.log(example.DOSES[level]) - log_mtd
            assert level <= max(levels[:stage], default=-1) + 1
            assert (special.softmax(log_weights) * (above > 0)).sum() <= 0.41
            log_weights = log_weights + stats.binom.logpmf(seen, 3, special.expit(np.log(0.5) + slope * above))
        assert choice <= max(levels)
    assert max(max(each.levels) for each in trials) >= 2
