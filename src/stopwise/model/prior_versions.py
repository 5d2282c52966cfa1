"""Which reading of a problem's priors is in force.

Version 2 stretches a prior that is piled against a bound, and smooths skewed samples more closely. Networks read the
coordinates that follow from those choices, so a stored policy or run keeps the version that it was trained with.
"""

import contextlib
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from typing import Any

LATEST = 2
_IN_FORCE = ContextVar("prior version", default=LATEST)


def version_in_force() -> int:
    return _IN_FORCE.get()


@contextlib.contextmanager
def priors_as_in(probe: Mapping[str, Any]) -> Iterator[None]:
    """Models that are made inside read their priors as the one in this stored probe did."""
    token = _IN_FORCE.set(probe.get("prior_version", 1))
    try:
        yield
    finally:
        _IN_FORCE.reset(token)
