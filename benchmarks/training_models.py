"""Small models of the kind that users write first, with the settings that `training.py` trains them at."""

import torch
from torch.distributions import Bernoulli, Beta, Binomial, Normal, Poisson, Uniform

import stopwise
from stopwise.problems.source_detection import SourceDetection


class Edge(stopwise.Problem):
    """Photon counts rise around an absorption edge, whose energy is wanted."""

    prior = {"edge": Uniform(0.0, 50.0)}

    def __init__(self, energies=None):
        axis = stopwise.Choice(torch.linspace(0, 50, energies).tolist()) if energies else stopwise.Interval(0.0, 50.0)
        self.designs = {"energy": axis}

    def likelihood(self, theta, design, state):
        above = (design["energy"] - theta["edge"]) / 2
        return {"counts": Poisson(3 + 40 * above.sigmoid())}


class Counts(stopwise.Problem):
    """Two versions of a page each get 2,000 visitors a day, and the better one is kept."""

    prior = dict.fromkeys(["old", "new"], Beta(30.0, 970.0))

    def likelihood(self, theta, design, state):
        return {f"{version}_sales": Binomial(2000, rate) for version, rate in theta.items()}

    def payoffs(self, theta):
        return {version: 5e6 * rate for version, rate in theta.items()}


class TwoArms(stopwise.Problem):
    """Each patient gets one of two treatments, and the one that cures more is chosen."""

    prior = dict.fromkeys(["first", "second"], Beta(1.0, 1.0))
    designs = {"arm": stopwise.Choice([0, 1])}

    def likelihood(self, theta, design, state):
        return {"cured": Bernoulli(torch.where(design["arm"] == 0, theta["first"], theta["second"]))}

    def payoffs(self, theta):
        return dict(theta)


class Arms(stopwise.Problem):
    """Ranking and selection among ten Gaussian alternatives."""

    prior = {f"mean_{arm}": Normal(0.0, 1.0) for arm in range(10)}
    designs = {"arm": stopwise.Choice(range(10))}

    def likelihood(self, theta, design, state):
        chosen = [mean * (design["arm"] == arm) for arm, mean in enumerate(theta.values())]
        return {"y": Normal(sum(chosen), 2.0)}

    def payoffs(self, theta):
        return dict(theta)


CASES = {
    "edge": (Edge, {"horizon": 8, "cost": -0.2}),
    "counts": (Counts, {"horizon": 28, "cost": -100, "goal": "decision"}),
    "two_arms": (TwoArms, {"horizon": 24, "cost": -0.001, "goal": "decision"}),
    "source": (SourceDetection, {"horizon": 4, "cost": -0.5}),
    "arms": (Arms, {"horizon": 100, "cost": -0.005, "goal": "decision"}),
}
