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
from recording import record
from regressions import Regression, regression

import stopwise
from stopwise.beliefs.summary import PosteriorSummary

DRAWS, REFERENCE_DRAWS = 4000, 60_000
FORMS = {"vector": "A vector", "intervals": "Scalars and intervals", "conditions": "Scalars and `conditions`"}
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


def largest_error(found: dict, reference: dict) -> float:
    return max((abs(np.subtract(found[key], reference[key])) / reference["sd"]).max() for key in ("mean", "sd"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--numpyro", default=sys.executable, help="a Python that has NumPyro")
    parser.add_argument("--seed", type=int, default=0, help="of the simulated rows")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    rows = []
    with tempfile.TemporaryDirectory() as name:
        for (family, size), forms in CASES.items():
            cases = [regression(family, form, size, seed=arguments.seed) for form in forms]
            reference, peer = (nuts(arguments.numpyro, cases[0], each, Path(name)) for each in (REFERENCE_DRAWS, DRAWS))
            for form, case in zip(forms, cases, strict=True):
                ours = {"`posterior`": timed_posterior(case), "Campaign": timed_campaign(case, Path(name))}
                row = {"Model": f"{family.capitalize()}, {size}", "Written with": FORMS[form]}
                row |= {label: f"{each['seconds']:.1f} s" for label, each in ({"NUTS": peer} | ours).items()}
                error = max(largest_error(each, reference) for each in ours.values())
                rows.append(row | {"Error": f"{error:.2f}", "That of NUTS": f"{largest_error(peer, reference):.2f}"})
    method = (
        f"`python benchmarks/many_parameters.py`, seed {arguments.seed}. NUTS takes 1,000 warm-up and {DRAWS:,} kept "
        "draws, and its time includes compilation.\nThe error is the largest in any mean or sd, in posterior sds, "
        f"against {REFERENCE_DRAWS:,} draws of NUTS."
    )
    record("many-parameters", rows, method)


if __name__ == "__main__":
    main()
