"""Compare stopwise with the referee on generated cases. The exit status is 1 if any is silently wrong or crashes."""

import argparse
import functools
import json
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor

from conformance import report, verdicts


def parse(arguments):
    parser = argparse.ArgumentParser(prog="python -m conformance", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=1000, help="the cases to draw, before any are filtered out")
    parser.add_argument("--start", type=int, default=0, help="the first index")
    parser.add_argument("--index", type=int, nargs="+", help="run only these cases, and print them even if they pass")
    parser.add_argument(
        "--only", nargs="+", default=[], metavar="TRAIT=VALUE,...", help="such as goal=decision,variance"
    )
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--records", default=os.devnull, metavar="FILE", help="append a line of JSON for each case")
    parser.add_argument("--brief", action="store_true", help="describe the failures without their scripts")
    return parser.parse_args(arguments)


def matches(traits, filters):
    """Whether each filter names one of its trait's values, or a part of one: `outcome=censored` takes all of those."""
    for name, _, wanted in (each.partition("=") for each in filters):
        values = traits.get(name) if isinstance(traits.get(name), list) else [traits.get(name)]
        if not any(f"_{each}_" in f"_{value}_" for each in wanted.split(",") for value in values):
            return False
    return True


def records_of(seed, indices, workers):
    run = functools.partial(verdicts.run, seed)
    if workers == 1:
        yield from map(run, indices)
    else:
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
            yield from pool.map(run, indices)


def main(arguments=None):
    options = parse(arguments)
    indices = options.index or range(options.start, options.start + options.count)
    if options.only:
        indices = [index for index in indices if matches(verdicts.draw(options.seed, index).traits, options.only)]
    if not indices:
        sys.exit("No case has those traits.")
    records = []
    with open(options.records, "a", encoding="utf-8") as file:
        for record in records_of(options.seed, indices, min(options.workers, len(indices))):
            records.append(record)
            print(json.dumps(record), file=file, flush=True)
            if options.index or report.has_failed(record):
                print(report.describe(record) if options.brief else report.as_script(record), flush=True)
    print(report.summary(records))
    return 0 if report.has_passed(records) else 1


if __name__ == "__main__":
    sys.exit(main())
