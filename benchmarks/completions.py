"""Whether a row is lost, doubled or torn, when stopwise completes rows beside a logger and is often killed.

The file starts with pending rows over several pages. stopwise completes them in a random order, with readings that are
shorter or longer than the word that they replace. A row that it refuses stays pending.
"""

import argparse
import multiprocessing
import random
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from appends import COLUMNS, LONGEST_PAUSE, OURS, REOPENS, file_at, line_of, run_and_kill

from stopwise._utils.errors import StopwiseError
from stopwise.measurements.completion import AlreadyCompleted

LONGEST_LIFE = 0.1  # seconds from a process's first answer to its kill
WIDTH = 40  # of the first cell, so that few rows fill several pages


class Findings(NamedTuple):
    completed: int
    refused: int
    logged: int
    wrong: int  # lines that are lacking, doubled or torn
    kills: int


def reading_of(count: int) -> float:
    return count + (0.5 if count % 2 else 0.00390625)


def pending_line(count: int, reading: object = "pending") -> str:
    return f"{OURS:0{WIDTH}},{count},{reading}"


def complete(path: Path, order: list[int], answered: Any, refused: Any) -> None:
    file = file_at(path)
    for count in order[answered.value :]:
        try:
            file.complete(count + 2, {"count": float(count), "check": reading_of(count)})
            refused[count] = False
        except StopwiseError as error:
            refused[count] = not isinstance(error, AlreadyCompleted)
        answered.value += 1


def log(path: Path, holds_open: bool, total: int, answered: Any, logged: Any) -> None:
    chance = random.Random(0)
    with ExitStack() as stack:
        held = stack.enter_context(path.open("a", buffering=1)) if holds_open else None
        while answered.value < total:
            time.sleep(chance.uniform(0, LONGEST_PAUSE))
            if logged.value <= 2 * answered.value:  # it keeps pace, so that the file stays small
                with ExitStack() as once:
                    (held or once.enter_context(path.open("a"))).write(line_of(REOPENS, logged.value))
                logged.value += 1


def stress(path: Path, rows: int, holds_open: bool, seed: int) -> Findings:
    context, chance = multiprocessing.get_context("fork"), random.Random(seed)
    path.write_text("\n".join([",".join(COLUMNS), *map(pending_line, range(rows))]) + "\n")
    answered, logged, refused = context.RawValue("i", 0), context.RawValue("i", 0), context.RawArray("b", rows)
    logger = context.Process(target=log, args=(path, holds_open, rows, answered, logged), daemon=True)
    logger.start()
    order, kills = chance.sample(range(rows), rows), 0
    while answered.value < rows:
        process = context.Process(target=complete, args=(path, order, answered, refused))
        run_and_kill(process, answered, chance.uniform(0, LONGEST_LIFE))
        if (process.exitcode or 0) > 0:
            raise RuntimeError("stopwise failed with an error that is no refusal")
        kills += bool(process.exitcode)
    logger.join()
    right = Counter(pending_line(count, "pending" if refused[count] else reading_of(count)) for count in range(rows))
    right += Counter(line_of(REOPENS, count).strip() for count in range(logged.value))
    found = Counter(path.read_text().split()[1:])
    return Findings(rows - sum(refused), sum(refused), logged.value, ((right - found) + (found - right)).total(), kills)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    for holds_open, name in (False, "opens the file for each row"), (True, "holds the file open"):
        with tempfile.TemporaryDirectory() as folder:
            print(f"A logger that {name}:", stress(Path(folder, "rows.csv"), options.rows, holds_open, options.seed))


if __name__ == "__main__":
    main()
