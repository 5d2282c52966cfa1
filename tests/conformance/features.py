"""The features that have a generator and a referee of their own: each module here that defines `check(seed, index)`."""

import importlib
import pkgutil
import time
import traceback
from pathlib import Path

CASES_PER_FEATURE_CASE = 20  # A run of the whole suite draws one case of each feature for this many of the others.


def modules():
    names = [each.name for each in pkgutil.iter_modules([str(Path(__file__).parent)])]
    found = {
        name: importlib.import_module(f"conformance.{name}") for name in names if not name.startswith(("test", "_"))
    }
    return {name: module for name, module in found.items() if hasattr(module, "check")}


def run(seed, case):
    """The record of one case, which is a feature and an index."""
    (feature, index), start = case, time.process_time()
    try:
        faults = modules()[feature].check(seed, index)
    except Exception:
        faults = [traceback.format_exc(limit=-3)]
    return {"feature": feature, "seed": seed, "index": index, "faults": faults, "seconds": time.process_time() - start}


def describe(record):
    return "\n".join([f"Seed {record['seed']}, case {record['index']} of {record['feature']}:", *record["faults"]])


def summary(records):
    lines = []
    for feature in dict.fromkeys(record["feature"] for record in records):
        own = [record for record in records if record["feature"] == feature]
        failed = [str(record["index"]) for record in own if record["faults"]]
        seconds = sum(record["seconds"] for record in own) / len(own)
        lines.append(f"{feature}: {len(failed)} of {len(own)} failed, {seconds:.1f} s each. {' '.join(failed)}".strip())
    return "\n".join(lines)
