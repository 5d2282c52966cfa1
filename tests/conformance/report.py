"""Records in words: each failure as a script, and a table of the verdicts."""

import textwrap
from collections import Counter

import numpy as np
from scipy import stats

from conformance.verdicts import CRASHED, FALSE_ALARM, FLAGGED, KINDS, REFUSED, RIGHT, UNRESOLVED, WRONG

CALIBRATION_LEVEL = 1e-3  # the p-value under which the ranks are not uniform
SHOWN = "print(posterior, advice)"


def has_failed(record):
    return not {WRONG, CRASHED}.isdisjoint(record["verdicts"].values())


def is_false_alarm(record):
    return set(record["verdicts"].values()) - {RIGHT} == {FALSE_ALARM}


def describe(record):
    """The case's traits on one line, and a line for each comparison that was not simply right."""
    traits = (f"{name}={'+'.join(each) if isinstance(each, list) else each}" for name, each in record["traits"].items())
    lines = [f"Seed {record['seed']}, case {record['index']}: {' '.join(traits)}"]
    for kind, detail in record["details"].items():
        if kind not in KINDS:
            lines.append(f"  {kind}: {detail}")
        elif record["verdicts"][kind] in (WRONG, FLAGGED):
            lines.append(f"  {kind} {record['verdicts'][kind]}: {detail}")
    return "\n".join(lines + [f"  warning: {note}" for note in record["warnings"]])


def as_script(record):
    lines = [textwrap.indent(describe(record), "# "), record["script"], SHOWN]
    if record["verdicts"].get("invariance") in (WRONG, FLAGGED, CRASHED, REFUSED):
        lines += ["# This should give the same answers.", record["twin_script"], SHOWN]
    return "\n".join(lines) + "\n"


def calibration(records):
    """The number of ranks, and the p-value of their being uniform, in place and in distance from the middle."""
    ranks = np.array([rank for record in records for rank in record.get("ranks", [])])
    if not len(ranks):
        return 0, 1.0
    return len(ranks), min(1.0, 2 * min(stats.kstest(each, "uniform").pvalue for each in (ranks, abs(2 * ranks - 1))))


def has_passed(records):
    return not any(map(has_failed, records)) and calibration(records)[1] >= CALIBRATION_LEVEL


def summary(records):
    """The first six shares of a row add up to 100%. False alarms are among those within tolerance."""
    columns = {"within": [RIGHT, FALSE_ALARM]}
    columns |= {each: [each] for each in (FLAGGED, REFUSED, WRONG, CRASHED, UNRESOLVED, FALSE_ALARM)}
    lines = [f"{'':10} {'cases':>6}" + "".join(f"  {name:>7}" for name in columns)]
    for kind in KINDS:
        counts = Counter(record["verdicts"][kind] for record in records if kind in record["verdicts"])
        if total := counts.total():
            shares = {name: sum(counts[each] for each in members) / total for name, members in columns.items()}
            cells = (f"  {share:>{max(len(name), 7)}.1%}" for name, share in shares.items())
            lines.append(f"{kind:10} {total:6}" + "".join(cells))
    count, p_value = calibration(records)
    if count:
        lines.append(f"Calibration: {count} ranks of the truth, with p = {p_value:.2g} for their being uniform.")
    for verdict in WRONG, CRASHED, REFUSED, FLAGGED, UNRESOLVED:
        if indices := sorted(record["index"] for record in records if verdict in record["verdicts"].values()):
            lines.append(f"{verdict.capitalize()} in {len(indices)} of {len(records)}: {' '.join(map(str, indices))}")
    if alarms := sorted(record["index"] for record in records if is_false_alarm(record)):
        lines.append(f"Flagged though wholly right in {len(alarms)} of {len(records)}: {' '.join(map(str, alarms))}")
    seconds = {part: np.mean([each["seconds"][part] for each in records]) for part in ("referee", "stopwise")}
    lines.append(
        "Processor time for a case: {referee:.2f} s in the referee, {stopwise:.2f} s in stopwise.".format(**seconds)
    )
    return "\n".join(lines)
