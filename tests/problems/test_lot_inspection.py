"""The lot and its buyer, against the benchmark's own model of them."""

import runpy

import numpy as np
import pytest
from scipy import stats
from support import ROOT, setting_of, state_after

from stopwise.acquisition.function import AcquisitionFunction
from stopwise.acquisition.presets import CRITIC_ACCURACY, REFINEMENTS
from stopwise.goals.decision import Decision
from stopwise.model.costs import Constant
from stopwise.model.model import Model
from stopwise.problems.lot_inspection import LotInspection

REFEREE = runpy.run_path(str(ROOT / "benchmarks" / "final_rules.py"))
EVERY_ZONE = np.full(16, 1 / 16)
SUSPECTED = 0.1 * EVERY_ZONE + 0.9 / 4 * (np.arange(16) % 4 == 0)


def chances_good(zones, counts):
    """The buyer's and the seller's, after each of the histories [B, k]."""
    here = np.array(zones)[..., None] == np.arange(16)
    defective, sound = ((here * each[..., None]).sum(1) for each in (np.array(counts), 8 - np.array(counts)))
    return REFEREE["chance_good"](defective, sound, 0.4, SUSPECTED), REFEREE["chance_good"](
        defective, sound, 0.6, EVERY_ZONE
    )


def payoffs(zones, counts):
    buyers, sellers = chances_good(zones, counts)
    return -np.where(buyers >= 0.8, 1 - sellers, sellers)


@pytest.fixture(scope="module")
def lot():
    return setting_of(LotInspection(), -0.004, 30, goal=Decision())


@pytest.mark.slow
def test_the_buyers_posterior_and_the_sellers_payoff(lot):
    random = np.random.default_rng(0)
    zones = random.integers(3, 6, (64, 30))
    counts = random.binomial(8, random.uniform(0.02, 0.2, (64, 1)), zones.shape)
    state = state_after(lot, zones[..., None], counts[..., None])
    buyers, _ = chances_good(zones, counts)
    assert state.physical[:, 0].sigmoid().numpy() == pytest.approx(buyers, abs=2e-3)
    assert buyers.min() < 0.1 and buyers.max() > 0.8
    assert lot.objective.earned(state.terminal.value).numpy() == pytest.approx(payoffs(zones, counts), abs=0.01)


@pytest.mark.slow
def test_each_zones_gain_near_the_buyers_threshold(lot):
    zones, counts = [0, 4, 8, 12] * 3, [0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0]
    levels, weak = (np.arange(200) + 0.5) / 200, np.arange(16)[:, None]
    peaks, prior = np.concatenate([kind.ppf(levels) for kind in REFEREE["KINDS"]]), np.repeat([0.6, 0.4], 200)

    def likelihood(zone, count):
        return stats.binom.pmf(count, 8, REFEREE["defect_rates"](peaks, weak, zone))

    posterior = prior * np.prod([likelihood(*row) for row in zip(zones, counts, strict=True)], 0)
    exact = []
    for zone in range(16):
        chances = np.array([(posterior * likelihood(zone, count)).sum() for count in range(9)]) / posterior.sum()
        later = payoffs([[*zones, zone]] * 9, [[*counts, count] for count in range(9)])
        exact.append(chances @ later - payoffs([zones], [counts])[0])
    assert np.ptp(exact) > 0.1

    state = state_after(lot, np.array(zones)[:, None], np.array(counts)[:, None])
    for accuracy in CRITIC_ACCURACY, REFINEMENTS[0]:
        found = AcquisitionFunction(state, state.rows, accuracy)(lot.model.designs.every(lot.model.dtype)[None])
        assert lot.objective.unit * found.gain[0].numpy() == pytest.approx(exact, abs=0.005)


def test_the_survey_finds_an_acceptance_that_random_campaigns_seldom_reach():
    objective = Decision().objective(Model(LotInspection()), Constant(0.0), horizon=12)
    assert objective.rule.varies and (objective.origin, objective.unit) == pytest.approx((-0.6, 0.6), abs=0.01)
