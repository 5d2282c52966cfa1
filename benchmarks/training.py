"""Whole trainings of ordinary models beside an earlier release, in processor time on one thread.

The release is taken from the repository's history. Each training has a fresh process, so that its peak memory is its
own. This version then evaluates both policies, on the same episodes.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytorch_lightning  # noqa: F401 (so that importing it is not timed)
import torch
from recording import record
from training_models import CASES, Edge

import stopwise

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "503b2f9"
NOT_IN_RELEASE = {"arms"}  # it would take an hour
EPISODES, SEED = 4000, 0  # of an evaluation
GROWTH_ITERATIONS = 3
LABELS = {
    "edge": "An absorption edge, from Poisson counts",
    "counts": "An A/B test on two binomial counts",
    "two_arms": "Two arms of yes/no readings",
    "source": "Source detection, which has no table",
    "arms": "The best of ten Gaussian alternatives",
}


def timed(problem, folder=None, **settings):
    start = time.process_time()
    policy = stopwise.train(problem, progress=False, **settings)
    seconds = time.process_time() - start
    if folder:
        policy.save(folder)
    return {"seconds": seconds, "megabytes": peak_megabytes()}


def peak_megabytes():
    """On Linux, a process inherits its parent's peak from `getrusage`, but not that in its status."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def work(job):
    if "growth" in job:
        settings = CASES["edge"][1] | job["growth"]
        return timed(Edge(settings.pop("designs")), iterations=GROWTH_ITERATIONS, **settings)
    problem, settings = CASES[job["case"]]
    return timed(problem(), job["folder"], **settings)


def apart(source, **job):
    """Do the job in a fresh process, with the package from this source folder."""
    environment = os.environ | {"PYTHONPATH": str(source), "OMP_NUM_THREADS": "1"}
    output = subprocess.check_output([sys.executable, __file__, "--job", json.dumps(job)], env=environment)
    return json.loads(output.splitlines()[-1])


def compare(case, release, folder):
    from stopwise.evaluation.summary import estimate  # The release runs this file too, and lacks that module.

    sides = {"now": ROOT / "src"} | ({} if case in NOT_IN_RELEASE else {"release": release})
    row = {"Model": LABELS[case]}
    for side, source in sides.items():
        policy = folder / f"{case}-{side}"
        found = apart(source, case=case, folder=str(policy))
        result = stopwise.evaluate(policy, episodes=EPISODES, seed=SEED, progress=False)
        utility = estimate(result, "utility")
        if side == "now":
            row |= {"Training": f"{found['seconds']:.1f} s", "Memory": f"{found['megabytes']:.0f} MB"}
            row |= {"Experiments": f"{result['mean_stop']:.1f}", "Utility": utility}
        else:
            row |= {f"Training of {RELEASE}": f"{found['seconds']:.1f} s", "Its utility": utility}
    return row


def growth():
    base = {"episodes": 256, "designs": 50, "horizon": 8}
    sizes = {"256 episodes, 50 designs, horizon 8": base}
    sizes |= {f"Ten times the {key}": base | {key: 10 * size} for key, size in base.items()}
    for label, size in sizes.items():
        found = apart(ROOT / "src", growth=size)
        yield {"Size": label, "Training": f"{found['seconds']:.1f} s", "Memory": f"{found['megabytes']:.0f} MB"}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"by default all: {', '.join(CASES)} and growth")
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    torch.set_num_threads(1)
    if options.job:
        return print(json.dumps(work(options.job)))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.check_output(["git", "archive", RELEASE, "src", "conf"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        cases = [case for case in options.cases or CASES if case != "growth"]
        rows = [compare(case, folder / "src", folder) for case in cases]
    command = "`python benchmarks/training.py`"
    if rows:
        method = f"{command}, seed 0, at the default budget. Both policies meet the same {EPISODES:,} episodes."
        record("training", rows, method, is_whole=len(rows) == len(CASES))
    if not options.cases or "growth" in options.cases:
        record("growth", list(growth()), f"{command}: {GROWTH_ITERATIONS} iterations on the absorption edge.")


if __name__ == "__main__":
    main()
