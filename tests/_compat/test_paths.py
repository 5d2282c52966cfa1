"""The import paths that a release has named keep working."""

import importlib
import pkgutil
import subprocess
import sys

import pytest
from support import ROOT

from stopwise._compat.paths import MOVED

# From the releases' docs, conf/, saved policies and run folders. Add to this list, and never take from it.
NAMED = {
    "stopwise": "Campaign Censored Choice Cost Emulator Interval Precision Problem Variance evaluate posterior train",
    "stopwise.beliefs.grid": "Grid",
    "stopwise.beliefs.independent": "Independent",
    "stopwise.beliefs.particles": "Particles",
    "stopwise.costs": "Constant Movement PerStage Quadratic",
    "stopwise.goals.decision": "Decision",
    "stopwise.goals.information": "Information",
    "stopwise.goals.precision": "Precision",
    "stopwise.goals.variance": "Variance",
    "stopwise.policies.actor_critic": "ActorCritic",
    "stopwise.policies.designers": "Greedy Random",
    "stopwise.policies.hybrid_actor": "HybridActor",
    "stopwise.policies.networks": "BeliefSummary PaddedHistory",
    "stopwise.policies.searching_critic": "SearchingCritic",
    "stopwise.policies.stopping": "ByValue Fixed Threshold",
    "stopwise.problems.best_arm": "BestArm",
    "stopwise.problems.cart_pole": "CartPole",
    "stopwise.problems.linear_gaussian": "LinearGaussian",
    "stopwise.problems.location_finding": "LocationFinding",
    "stopwise.problems.nonlinear": "Nonlinear",
    "stopwise.problems.pendulum": "Pendulum",
    "stopwise.problems.pharmacokinetic": "Pharmacokinetic",
    "stopwise.problems.source_detection": "SourceDetection",
    "stopwise.problems.temporal_discounting": "TemporalDiscounting",
    "stopwise.problems.wald": "Wald",
    "stopwise.training.baselines": "Greedy Random",
    "stopwise.training.curriculum": "Curriculum Exponential Gradual Linear Sigmoid",
    "stopwise.training.paper": "Paper",
    "stopwise.training.sac": "SoftActorCritic",
    "stopwise.training.tuned": "Tuned",
    "stopwise.transport.finite_volume": "solve",
}

# These modules were attributes of the package, so they needed no import of their own.
AFTER_A_PLAIN_IMPORT = """
import stopwise

assert issubclass(stopwise.costs.Quadratic, stopwise.Cost)
assert stopwise.errors.StopwiseError is stopwise.StopwiseError
assert stopwise.problems.base.Problem is stopwise.Problem
assert stopwise.problems.emulator.Emulator is stopwise.Emulator
assert stopwise.problems.spaces.Interval is stopwise.Interval
assert not hasattr(stopwise, "nothing") and not hasattr(stopwise.problems, "nothing")

import stopwise.problems.nonlinear

assert issubclass(stopwise.problems.nonlinear.Nonlinear, stopwise.Problem)
"""


@pytest.mark.parametrize("module", NAMED)
def test_a_path_that_a_release_named_still_resolves(module):
    for name in NAMED[module].split():
        found = pkgutil.resolve_name(f"{module}:{name}")
        assert callable(found) and found.__name__ == name


def test_every_target_in_conf_resolves():
    lines = [line for path in ROOT.glob("conf/*/*.yaml") for line in path.read_text(encoding="utf-8").splitlines()]
    targets = [line.split()[1] for line in lines if line.startswith("_target_: stopwise.")]
    assert targets and all(callable(pkgutil.resolve_name(target)) for target in targets)


@pytest.mark.parametrize("old", MOVED)
def test_a_moved_module_keeps_its_old_path(old):
    then, now = importlib.import_module(old), importlib.import_module(MOVED[old])
    assert all(getattr(then, name) is value for name, value in vars(now).items() if not name.startswith("_"))


def test_modules_are_attributes_after_a_plain_import():
    done = subprocess.run([sys.executable, "-c", AFTER_A_PLAIN_IMPORT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
