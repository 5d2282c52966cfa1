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
from training_models import CASES, Edge

import stopwise

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "503b2f9"
NOT_IN_RELEASE = {"arms"}  # it would take an hour
EPISODES, SEED = 4000, 0  # of an evaluation
GROWTH_ITERATIONS = 3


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
        return timed(Edge(settings.pop("energies")), iterations=GROWTH_ITERATIONS, **settings)
    problem, settings = CASES[job["case"]]
    return timed(problem(), job["folder"], **settings)


def apart(source, **job):
    """Do the job in a fresh process, with the package from this source folder."""
    environment = os.environ | {"PYTHONPATH": str(source), "OMP_NUM_THREADS": "1"}
    output = subprocess.check_output([sys.executable, __file__, "--job", json.dumps(job)], env=environment)
    return json.loads(output.splitlines()[-1])


def compare(case, release, folder):
    sides = {"now": ROOT / "src"} | ({} if case in NOT_IN_RELEASE else {"release": release})
    seconds = {}
    for side, source in sides.items():
        policy = folder / f"{case}-{side}"
        found = apart(source, case=case, folder=str(policy))
        result = stopwise.evaluate(policy, episodes=EPISODES, seed=SEED, progress=False)
        seconds[side] = found["seconds"]
        print(
            f"{case:<9} {side:<8} {found['seconds']:.1f} s, {found['megabytes']:.0f} MB; "
            f"utility {result['utility']:.6g} ± {result['utility_se']:.2g} in {result['mean_stop']:.1f} experiments",
            flush=True,
        )
    if "release" in seconds:
        print(f"{case:<9} {seconds['release'] / seconds['now']:.1f} times faster", flush=True)


def growth():
    base = {"episodes": 256, "energies": 50, "horizon": 8}
    first = apart(ROOT / "src", growth=base)
    print(f"edge, {GROWTH_ITERATIONS} iterations at {base}: {first['seconds']:.1f} s, {first['megabytes']:.0f} MB")
    for key, size in base.items():
        found = apart(ROOT / "src", growth=base | {key: 10 * size})
        print(f"  10 x {key}: {found['seconds'] / first['seconds']:.1f} x the time, {found['megabytes']:.0f} MB")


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
        for case in options.cases or [*CASES, "growth"]:
            growth() if case == "growth" else compare(case, folder / "src", folder)


if __name__ == "__main__":
    main()
