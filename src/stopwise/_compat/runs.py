"""Run folders, results and tracked runs that earlier releases wrote."""

from collections.abc import Mapping
from typing import Any

from stopwise._compat.paths import stored_target

# Before there were goals, every run had this one, and none named it.
IMPLICIT_GOAL = {"_target_": "stopwise.goals.information.Information"}

# Earlier releases did not tag an experiment, but they made each one for its first run, which they did tag.
# This is an SQL condition on the table `experiments`, with the names of two tags as its parameters.
IS_UNTAGGED_OWN_EXPERIMENT = """
    (SELECT run_uuid FROM runs WHERE runs.experiment_id = experiments.experiment_id ORDER BY start_time LIMIT 1)
    IN (SELECT run_uuid FROM tags WHERE key = :format EXCEPT SELECT run_uuid FROM tags WHERE key = :guest)
"""


def with_goal(record: Mapping[str, Any]) -> dict[str, Any]:
    """A result, or a tracked run's parameters, with the goal that the first release left unsaid."""
    return {"goal": "information", **record}


def job_name(tagged: str | None, run_name: str) -> str:
    """A run's name within its sweep. Earlier releases had no tag for it, and gave it to the run itself."""
    return run_name if tagged is None else tagged


def stored_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """A config's settings, spelled as the first release would have stored them.

    A run is recognised by its settings, and their digest names a sweep's folders. So keys that came later are left out
    while they have their defaults, and classes keep their first import paths.
    """
    later_defaults: dict[str, Any] = {"goal": IMPLICIT_GOAL, "earlier": None, "batch": 1, "delay": 0, "rates": []}
    stored = {}
    for key, value in settings.items():
        if key in later_defaults and value == later_defaults[key]:
            continue
        if isinstance(value, dict) and isinstance(target := value.get("_target_"), str):
            value = value | {"_target_": stored_target(target)}
        stored[key] = value
    return stored
