"""Problems and shortcuts that several test files use."""

import math
import sys
from pathlib import Path

import torch
from torch.distributions import Bernoulli, Categorical, LogNormal, Normal, Uniform

import stopwise
from stopwise.acquisition.function import evaluate_design
from stopwise.acquisition.gain import ExpectedGain
from stopwise.acquisition.presets import STOP_FINALIST_ACCURACY
from stopwise.evaluation.held_out import EvaluationSettings, evaluate
from stopwise.measurements.files import MeasurementFile
from stopwise.measurements.table import Vocabulary
from stopwise.methods.preparation import prepare
from stopwise.model.arrays import as_history
from stopwise.model.costs import as_cost
from stopwise.process.state import State

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "stopwise"]
TINY = ["iterations=2", "episodes=16", "evaluation.episodes=32"]


class Decay(stopwise.Problem):
    prior = {"amplitude": Uniform(1.0, 5.0), "rate": LogNormal(0.0, 0.5)}
    designs = {"time": stopwise.Interval(0.0, 10.0)}

    def __init__(self, noise=0.1):
        self.noise = noise

    def likelihood(self, theta, design, state):
        return {"signal": Normal(theta["amplitude"] * torch.exp(-theta["rate"] * design["time"]), self.noise)}


def problem_of(prior, likelihood, designs=None, **attributes):
    members = {"prior": prior, "designs": designs or {"x": stopwise.Interval(0.0, 1.0)}, **attributes}
    return type("Toy", (stopwise.Problem,), members | {"likelihood": lambda self, t, d, s: likelihood(t, d)})()


def setting_of(problem, cost=0.0, horizon=3, belief=None, goal=None):
    return prepare(problem, as_cost(cost), horizon, belief, goal)


def read_measurements(path, columns, yes_no=()):
    return MeasurementFile(path, columns, Vocabulary(yes_no)).read().rows


def append_measurement(path, columns, values, extra=None, yes_no=()):
    MeasurementFile(path, columns, Vocabulary(yes_no)).append(values, extra or {})


def held_out(policy, episodes=2000, **options):
    return evaluate(policy, EvaluationSettings(episodes, **options), with_greedy=False)


def gaussian_posterior(features, observations, noise):
    """The mean and covariance of weights with a standard normal prior, given features [k, p] and observations [k]."""
    covariance = torch.linalg.inv(torch.eye(features.shape[-1]) + features.mT @ features / noise**2)
    return (covariance @ features.mT @ observations[..., None])[..., 0] / noise**2, covariance


def gaussian_information(mean, covariance):
    """KL from a standard normal."""
    trace = covariance.diagonal(dim1=-2, dim2=-1).sum(-1)
    return 0.5 * (trace + mean.square().sum(-1) - mean.shape[-1] - covariance.logdet())


def standard_error(values):
    return float(values.std()) / math.sqrt(len(values))


class UnknownNoise(stopwise.Problem):
    prior = {"mean": Normal(0.0, 2.0), "noise": LogNormal(-0.5, 0.8)}
    designs = {"x": stopwise.Interval(0.5, 1.0)}
    interest = ["mean"]

    def likelihood(self, theta, design, state):
        return {"y": Normal(theta["mean"] * design["x"], theta["noise"])}


class Cases(stopwise.Problem):
    prior = {"case": Categorical(torch.tensor([0.5, 0.3, 0.2]))}
    designs = {"x": stopwise.Interval(0.0, 1.0)}

    def likelihood(self, theta, design, state):
        return {"y": Normal(theta["case"] * design["x"], 0.7)}


class Detection(stopwise.Problem):
    prior = {"threshold": Uniform(0.0, 10.0), "slope": Uniform(0.5, 3.0), "lapse": Uniform(0.0, 0.1)}
    designs = {"level": stopwise.Choice(range(11))}

    def likelihood(self, theta, design, state):
        seen = torch.sigmoid(theta["slope"] * (design["level"] - theta["threshold"]))
        return {"seen": Bernoulli(theta["lapse"] / 2 + (1 - theta["lapse"]) * seen)}


class Launch(stopwise.Problem):
    prior = {"effect": Normal(-0.5, 1.0)}

    def __init__(self, unit=1.0, noise=3.0):
        self.unit, self.noise = unit, noise

    def likelihood(self, theta, design, state):
        return {"y": Normal(theta["effect"], self.noise)}

    def payoffs(self, theta):
        return {"launch": self.unit * theta["effect"], "abandon": 0.0}


def state_after(decision_problem, designs, observations):
    history, _ = as_history(decision_problem.model, designs, observations)
    return State.after(decision_problem, history, seed=0)


def one_step_gain(state, design, accuracy=STOP_FINALIST_ACCURACY):
    """By the general estimator, even where there is a table of the likelihood. It is in the user's unit."""
    gain = evaluate_design(state, torch.tensor([design]).float(), accuracy, estimator=ExpectedGain).gain
    return state.objective.unit * float(gain)


class Weighed(stopwise.Problem):
    """The signal is strongest where the dose matches the weight."""

    prior = {"a": Normal(0.0, 1.0)}
    designs = {"dose": stopwise.Interval(0, 120)}
    conditions = {"weight": Uniform(50.0, 90.0), "arm": stopwise.Choice(["left", "right"])}

    def likelihood(self, theta, design, state):
        strength = torch.exp(-(((design["dose"] - state["weight"]) / 15) ** 2))
        return {"y": Normal(theta["a"] * strength, torch.where(state["arm"] == "left", 1.0, 0.5))}


class Dye(stopwise.Problem):
    prior = {"a": Normal(0.0, 1.0)}
    designs = {"drug": stopwise.Choice(["weak", "strong, fresh", "1,5"], once=True)}
    categories = {"colour": ["red", "green", "blue"]}

    def likelihood(self, theta, design, state):
        signal = theta["a"] * torch.where(design["drug"] == "strong, fresh", 3.0, 0.5)
        return {"colour": torch.distributions.Categorical(logits=torch.stack([-signal, 0 * signal, signal], -1))}
