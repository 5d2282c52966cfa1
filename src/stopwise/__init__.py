"""Sequential Bayesian experimental design with optimal stopping.

The names in `__all__` are the public interface. Everything in the submodules may change.
"""

from stopwise.api import evaluate, train
from stopwise.campaign.campaign import Campaign
from stopwise.costs import Cost
from stopwise.diagnostics.posterior import posterior
from stopwise.errors import StopwiseError, StopwiseWarning
from stopwise.goals.precision import Precision
from stopwise.goals.variance import Variance
from stopwise.model.censored import Censored
from stopwise.moved import keep_old_paths as _keep_old_paths
from stopwise.policies.policy import load_policy
from stopwise.problems.base import Problem
from stopwise.problems.emulator import Emulator
from stopwise.problems.spaces import Choice, Interval

__all__ = [
    "Campaign",
    "Censored",
    "Choice",
    "Cost",
    "Emulator",
    "Interval",
    "Precision",
    "Problem",
    "StopwiseError",
    "StopwiseWarning",
    "Variance",
    "evaluate",
    "load_policy",
    "posterior",
    "train",
]

_keep_old_paths()
