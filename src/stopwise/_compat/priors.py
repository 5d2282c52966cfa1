"""The versions of priors in stored policies and runs.

Version 1 had no boundary correction, and version 2 has it. Networks read the coordinates that follow from that
option, so a stored policy or run keeps the version that it was trained with.
"""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any

from stopwise.model.priors.priors import Priors, boundary_correction


def prior_version(priors: Priors) -> int:
    """The number that a probe stores for these priors."""
    return 2 if priors.corrects_bounds else 1


def priors_as_in(probe: Mapping[str, Any]) -> AbstractContextManager[None]:
    """Models that are made inside the block read their priors as the model of this stored probe did."""
    return boundary_correction(probe.get("prior_version", 1) > 1)
