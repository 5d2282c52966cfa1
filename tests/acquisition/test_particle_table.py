"""The information in a yes/no outcome as a sum over particles, against the same sum in NumPy."""

import numpy as np
import pytest
import torch
from scipy.special import expit
from scipy.stats import bernoulli
from support import setting_of
from torch.distributions import Bernoulli, Normal

import stopwise
from stopwise.acquisition import particle_table
from stopwise.acquisition.function import AcquisitionFunction
from stopwise.acquisition.presets import FINALIST_ACCURACY
from stopwise.beliefs.particles import Particles
from stopwise.process.state import State

LEVELS = np.linspace(-2, 2, 9)


class Tiring(stopwise.Problem):
    """The threshold rises by `drift` with each trial."""

    prior = {"threshold": Normal(0.0, 1.0)}
    designs = {"level": stopwise.Choice(LEVELS)}

    def __init__(self, drift=0.0):
        self.drift = drift

    def likelihood(self, theta, design, state):
        rise = self.drift * state["stage"] if self.drift else 0.0
        return {"seen": Bernoulli(logits=3 * (design["level"] - theta["threshold"] - rise))}


def gains_and_truth(decision_problem, answers):
    model, answers = decision_problem.model, torch.tensor(answers, dtype=torch.float32)[..., None]
    state = State.after(decision_problem, model.replay(torch.zeros_like(answers), answers), 0)
    function = AcquisitionFunction(state, state.rows, FINALIST_ACCURACY)
    assert isinstance(function.gain, particle_table.ParticleGain)
    found = function(model.designs.every(model.dtype).expand(len(state), -1, -1)).gain.numpy()
    threshold = model.values(state.posteriors.particles.coordinates.mT)["threshold"].double().numpy()[:, None]
    chances = expit(3 * (LEVELS[:, None] - threshold - model.problem.drift * state.stage))
    weights = state.posteriors.log_weights.double().softmax(1).numpy()[:, None]
    return found, bernoulli.entropy((weights * chances).sum(2)) - (weights * bernoulli.entropy(chances)).sum(2)


@pytest.mark.parametrize("drift", [0.0, 0.2])
def test_the_gain_is_exact_as_weights_change_and_particles_move(drift):
    decision_problem, answers = setting_of(Tiring(drift), horizon=20, belief=Particles(256)), [1, 0, 1, 0, 0, 1, 0, 0]
    for count in range(1, len(answers) + 1):
        found, truth = gains_and_truth(decision_problem, [answers[:count]])
        assert found == pytest.approx(truth, abs=1e-5)


@pytest.mark.parametrize("block", [2**17, 1000])
def test_a_batch_gets_each_episodes_own_gain_in_blocks_of_any_size(block, monkeypatch):
    monkeypatch.setattr(particle_table, "_BLOCK_NUMBERS", block)
    decision_problem = setting_of(Tiring(), horizon=20, belief=Particles(256))
    found, truth = gains_and_truth(decision_problem, [[1, 1, 1], [0, 1, 0], [0, 0, 0]])
    assert found == pytest.approx(truth, abs=1e-5)


@pytest.mark.parametrize("drift", [0.0, 0.2])
def test_a_single_campaign_that_repeats_itself_gets_the_posterior_that_it_gets_in_a_batch(drift):
    """Only the single one remembers likelihoods, and skips the search for a temperature."""
    model, random = setting_of(Tiring(drift)).model, np.random.default_rng(0)
    designs, answers = (torch.tensor(random.choice(each, (2, 30, 1))) for each in ([0.0, 0.5], [0.0, 1.0]))
    both = Particles(256).follow(model, model.replay(designs, answers), 0)
    alone = Particles(256).follow(model, model.replay(designs[:1], answers[:1]), 0)
    for name in "mean", "covariance", "information", "log_evidence":
        assert getattr(alone, name)[0].numpy() == pytest.approx(getattr(both, name)[0].numpy(), abs=1e-3)
