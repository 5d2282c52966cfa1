"""Compare stopwise with the referee on generated cases. The exit status is 1 if any is silently wrong or crashes."""

import argparse
import functools
import itertools
import json
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor

from conformance import features, report, verdicts


def parse(arguments):
    parser = argparse.ArgumentParser(prog="python -m conformance", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=1000, help="the cases to draw, before any are filtered out")
    parser.add_argument("--start", type=int, default=0, help="the first index")
    parser.add_argument("--index", type=int, nargs="+", help="run only these cases, and print them even if they pass")
    parser.add_argument(
        "--only", nargs="+", default=[], metavar="TRAIT=VALUE,...", help="such as goal=decision,variance"
    )
    parser.add_argument("--feature", nargs="+", choices=list(features.modules()), help="draw only cases of these")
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


def records_of(run, cases, workers):
    if min(workers, len(cases)) <= 1:
        yield from map(run, cases)
    else:
        with ProcessPoolExecutor(min(workers, len(cases)), multiprocessing.get_context("spawn")) as pool:
            yield from pool.map(run, cases)


def general_cases_pass(options, indices, file):
    if options.only:
        indices = [index for index in indices if matches(verdicts.draw(options.seed, index).traits, options.only)]
    if not indices:
        sys.exit("No case has those traits.")
    records = []
    for record in records_of(functools.partial(verdicts.run, options.seed), indices, options.workers):
        records.append(record)
        print(json.dumps(record), file=file, flush=True)
        if options.index or report.has_failed(record):
            print(report.describe(record) if options.brief else report.as_script(record), flush=True)
    print(report.summary(records))
    return report.has_passed(records)


def features_pass(options, names, indices, file):
    records, cases = [], list(itertools.product(names, indices))
    for record in records_of(functools.partial(features.run, options.seed), cases, options.workers):
        records.append(record)
        print(json.dumps(record), file=file, flush=True)
        if record["faults"]:
            print(features.describe(record), flush=True)
    print(features.summary(records))
    return not any(record["faults"] for record in records)


def main(arguments=None):
    options = parse(arguments)
    indices = options.index or range(options.start, options.start + options.count)
    with open(options.records, "a", encoding="utf-8") as file:
        if options.feature:
            return int(not features_pass(options, options.feature, indices, file))
        has_passed = general_cases_pass(options, indices, file)
        if not (options.index or options.only):
            fewer = indices[:: features.CASES_PER_FEATURE_CASE]
            has_passed &= features_pass(options, list(features.modules()), fewer, file)
    return int(not has_passed)


if __name__ == "__main__":
    sys.exit(main())
