"""Sequential Bayesian experimental design with optimal stopping.

The names in `__all__` are the public interface. Everything in the submodules may change.
"""

from stopwise import problems  # noqa: F401 (programs name `stopwise.problems` after a plain `import stopwise`)
from stopwise._compat.paths import keep_old_paths as _keep_old_paths
from stopwise._compat.paths import old_module as _old_module
from stopwise._utils.errors import StopwiseError, StopwiseWarning
from stopwise.api import evaluate, train
from stopwise.campaign.campaign import Campaign
from stopwise.diagnostics.posterior import posterior
from stopwise.emulator.declaration import Emulator
from stopwise.goals.precision import Precision
from stopwise.goals.rates import Rate
from stopwise.goals.variance import Variance
from stopwise.model.costs import Cost
from stopwise.model.outcomes.censoring import Censored
from stopwise.model.problem import Problem
from stopwise.model.spaces import Choice, Interval
from stopwise.policy.policy import load_policy

__all__ = [
    "Campaign",
    "Censored",
    "Choice",
    "Cost",
    "Emulator",
    "Interval",
    "Precision",
    "Problem",
    "Rate",
    "StopwiseError",
    "StopwiseWarning",
    "Variance",
    "evaluate",
    "load_policy",
    "posterior",
    "train",
]

_keep_old_paths()


def __getattr__(name: str) -> object:
    return _old_module(__name__, name)
