"""The exact check of a yes/no reading, against Bayes' rule by hand and against the check by replicates."""

import math

import numpy as np
import pytest
import torch
from support import problem_of
from torch.distributions import Bernoulli

import stopwise
from stopwise.beliefs.grid import Grid
from stopwise.diagnostics import predictive_check as checks
from stopwise.model.model import Model

# Under two equally likely cases, the chance of a yes is 0.5 x or 1 x.
MODEL = Model(problem_of({"case": stopwise.Choice([0.5, 1.0])}, lambda t, d: {"y": Bernoulli(t["case"] * d["x"])}))


def read(chance, answer):
    """The posteriors before and after an answer, at the design that gives a yes this chance, and the history."""
    history = MODEL.replay(torch.tensor([[[chance / 0.75]]]), torch.tensor([[[float(answer)]]]))
    return Grid(2).start(MODEL, 1, 0), Grid(2).follow(MODEL, history, 0), history


@pytest.mark.parametrize("percent", [2, 10, 45, 70])
@pytest.mark.parametrize("answer", [0, 1])
def test_the_e_values_are_those_of_replicates_in_the_exact_proportions(percent, answer):
    chance = percent / 100
    answers = np.array([answer] + [1] * (percent - answer) + [0] * (99 - percent + answer))
    high_if_yes, high_if_no = 2 / 3, (1 - chance / 0.75) / (2 - 2 * chance)  # the posterior chance of the case 1
    surprise = -np.log(np.where(answers, chance, 1 - chance))
    drift = np.c_[answers, np.where(answers, high_if_yes, high_if_no)]
    found = checks._yes_no_check(*read(chance, answer)[:2], answer)[1]
    assert found[0] == pytest.approx(checks._log_e_values(surprise[:, None], checks._SCATTER_TILTS), abs=1e-4)
    assert found[1] == pytest.approx(checks._log_e_values(drift, checks._DRIFT_TILTS), abs=1e-4)


@pytest.mark.parametrize("chance", [1e-4, 0.03, 0.4, 0.7])
def test_each_e_value_has_a_mean_of_one(chance):
    no, yes = (np.exp(np.concatenate(checks._yes_no_check(*read(chance, each)[:2], each)[1])) for each in (0, 1))
    assert chance * yes + (1 - chance) * no == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize(("chance", "score"), [(0.2, 0), (0.02, 0), (1e-3, math.log(999)), (1e-10, math.log(1e10))])
def test_the_score_of_a_rare_answer_is_its_log_odds(chance, score):
    before, after, history = read(chance, 1)
    assert checks.PredictiveCheck(MODEL, 100).check(before, history, after).score == pytest.approx(score, abs=1e-3)
