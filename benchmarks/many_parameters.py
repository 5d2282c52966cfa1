"""The posterior of 10 to 30 regression coefficients from 150 rows, beside NumPyro's NUTS.

Times are processor times on one thread, and NumPyro's include its compilation. Errors are the largest over all the
parameters, against a long run of NUTS, in posterior sds.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from regressions import Regression, regression

import stopwise
from stopwise.beliefs.summary import PosteriorSummary

DRAWS, REFERENCE_DRAWS = 4000, 60_000
CASES = {  # the forms in which each family and size is written
    ("logistic", 10): ["vector", "intervals"],
    ("logistic", 20): ["vector"],
    ("logistic", 30): ["vector", "intervals", "conditions"],
    ("poisson", 20): ["vector"],
    ("hierarchical", 20): ["vector"],
}


def nuts(python: str, case: Regression, draws: int, folder: Path) -> dict:
    np.savez(folder / "rows.npz", covariates=case.covariates, readings=case.readings)
    command = [python, Path(__file__).with_name("nuts.py"), folder / "rows.npz", case.family, str(draws)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def timed_posterior(case: Regression) -> dict:
    start = time.process_time()
    return moments(stopwise.posterior(case.problem, case.designs, case.readings, case.conditions), start)


def timed_campaign(case: Regression, folder: Path) -> dict:
    """From opening the file to reading the posterior, which includes the advice for the next experiment."""
    path, names = folder / "rows.csv", [*case.problem.designs, *case.problem.conditions, "y"]
    table = np.hstack([each for each in (case.designs, case.conditions, case.readings) if each is not None])
    np.savetxt(path, table, fmt="%g", delimiter=",", header=",".join(names), comments="")
    policy = stopwise.train(case.problem, horizon=len(table) + 10, method="greedy")
    start = time.process_time()
    advice = stopwise.Campaign(policy, path).ask(**dict.fromkeys(case.problem.conditions, 0.5))
    return moments(advice.posterior, start)


def moments(found: PosteriorSummary, start: float) -> dict:
    mean, sd = (torch.cat([each.flatten() for each in part.values()]).numpy() for part in (found.mean, found.sd))
    return {"seconds": time.process_time() - start, "mean": mean, "sd": sd}


def report(label: str, found: dict, peer: dict, reference: dict) -> None:
    mean, sd = ((abs(np.subtract(found[key], reference[key])) / reference["sd"]).max() for key in ("mean", "sd"))
    ratio = found["seconds"] / peer["seconds"]
    print(f"  {label:<22} {found['seconds']:5.1f} s, {ratio:.2f} of NUTS; errors {mean:.3f} and {sd:.3f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--numpyro", default=sys.executable, help="a Python that has NumPyro")
    parser.add_argument("--seed", type=int, default=0, help="of the simulated rows")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as name:
        for (family, size), forms in CASES.items():
            cases = [regression(family, form, size, seed=arguments.seed) for form in forms]
            reference, peer = (nuts(arguments.numpyro, cases[0], each, Path(name)) for each in (REFERENCE_DRAWS, DRAWS))
            print(f"{family}, {size} coefficients")
            report("NUTS", peer, peer, reference)
            for form, case in zip(forms, cases, strict=True):
                report(f"posterior, {form}", timed_posterior(case), peer, reference)
                report(f"campaign, {form}", timed_campaign(case, Path(name)), peer, reference)


if __name__ == "__main__":
    main()
