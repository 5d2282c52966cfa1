"""Whether a row is lost, doubled or torn, when stopwise and two loggers write one file and stopwise is often killed.

The loggers know nothing of stopwise's lock. One holds the file open, and the other opens it for each row.
stopwise adds its rows as `serve` does, each under a key, and after a kill it sends the unanswered one again.
"""

import argparse
import multiprocessing
import random
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

from stopwise.measurements.files import MeasurementFile
from stopwise.measurements.receipts import append_once
from stopwise.measurements.table import Vocabulary

COLUMNS = ["writer", "count", "check"]
OURS, HOLDS_OPEN, REOPENS = range(3)
LONGEST_LIFE = 0.5  # seconds from a process's first answer to its kill
LONGEST_PAUSE = 0.01  # seconds between a logger's rows


class Findings(NamedTuple):
    rows: int
    lost: int
    doubled: int
    torn: int
    misread: int  # rows that a reader, following the file meanwhile, took with values that nobody wrote
    kills: int
    unanswered: int  # kills that came after a row was written, and before that was reported


def values_of(writer: int, count: int) -> dict[str, float]:
    return {"writer": float(writer), "count": float(count), "check": count + 0.0625}


def line_of(writer: int, count: int) -> str:
    return f"{writer},{count},{count + 0.0625}\n"


def file_at(path: Path) -> MeasurementFile:
    return MeasurementFile(path, COLUMNS, Vocabulary(readings=["check"]))


def record(file: MeasurementFile, total: int, answered: Any) -> None:
    """`file` is a copy of the reader's, or parsing it afresh after each kill would take most of the time."""
    for count in range(answered.value, total):
        append_once(file, str(count), values_of(OURS, count), {})
        answered.value = count + 1


def log(path: Path, writer: int, total: int, answered: Any, seed: int) -> None:
    """It keeps pace with stopwise, so that they overlap from the first row to the last."""
    chance = random.Random(f"{seed} {writer}")
    held = path.open("a", buffering=1) if writer == HOLDS_OPEN else None
    for count in range(total):
        time.sleep(chance.uniform(0, LONGEST_PAUSE))
        while count > answered.value:
            time.sleep(chance.uniform(0, LONGEST_PAUSE))
        if held:
            held.write(line_of(writer, count))
        else:
            with path.open("a") as file:
                file.write(line_of(writer, count))


def run_and_kill(process: Any, answered: Any, life: float) -> None:
    """Kill the process `life` seconds after its first answer."""
    before = answered.value
    process.start()
    while answered.value == before and process.is_alive():
        process.join(LONGEST_PAUSE)
    process.join(life)
    process.kill()
    process.join()


def stress(path: Path, rows: int, seed: int) -> Findings:
    context, chance = multiprocessing.get_context("fork"), random.Random(seed)
    totals = {OURS: rows - 2 * (rows // 3), HOLDS_OPEN: rows // 3, REOPENS: rows // 3}
    answered, reader = context.RawValue("i", 0), file_at(path)
    path.write_text(",".join(COLUMNS) + "\n")
    loggers = [
        context.Process(target=log, args=(path, writer, totals[writer], answered, seed), daemon=True)
        for writer in (HOLDS_OPEN, REOPENS)
    ]
    for logger in loggers:
        logger.start()
    kills, unanswered, misread = 0, 0, set()
    while answered.value < totals[OURS]:
        process = context.Process(target=record, args=(reader, totals[OURS], answered))
        run_and_kill(process, answered, chance.uniform(0, LONGEST_LIFE))
        if (process.exitcode or 0) > 0:
            break  # stopwise refused a row, so the rest count as lost
        kills += bool(process.exitcode)
        unanswered += "\n" + line_of(OURS, answered.value) in path.read_text()
        for row in reader.read().rows:
            if row.values != values_of(int(row.values["writer"]), int(row.values["count"])):
                misread.add(row.number)
    answered.value = rows
    for logger in loggers:
        logger.join()
    found = Counter(path.read_text().splitlines(keepends=True)[1:])
    written = {line_of(writer, count) for writer, total in totals.items() for count in range(total)}
    doubled = sum(found[line] > 1 for line in written)
    lost, torn = len(written - set(found)), len(set(found) - written)
    return Findings(len(reader.read().rows), lost, doubled, torn, len(misread), kills, unanswered)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        print(stress(Path(folder, "rows.csv"), options.rows, options.seed))


if __name__ == "__main__":
    main()
