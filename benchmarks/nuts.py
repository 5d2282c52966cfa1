"""NumPyro's NUTS on one of the regressions, in a process of its own. It prints its time and moments as JSON.

Usage: python nuts.py ROWS.npz FAMILY DRAWS
"""

import json
import os
import sys
import time

os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"

import jax
import numpy as np
import numpyro
from numpyro import distributions
from numpyro.infer import MCMC, NUTS

WARM_UP = 1000


def model(family: str, covariates: np.ndarray, readings: np.ndarray) -> None:
    linear = covariates @ numpyro.sample("w", distributions.Normal(0.0, 1.0).expand([covariates.shape[1]]))
    if family == "hierarchical":
        linear = numpyro.sample("scale", distributions.HalfNormal(1.0)) * linear
    if family == "poisson":
        numpyro.sample("y", distributions.Poisson(jax.numpy.exp(linear)), obs=readings)
    else:
        numpyro.sample("y", distributions.Bernoulli(logits=linear), obs=readings)


def main(path: str, family: str, draws: str) -> None:
    rows, start = np.load(path), time.process_time()
    sampler = MCMC(NUTS(model), num_warmup=WARM_UP, num_samples=int(draws), progress_bar=False)
    sampler.run(jax.random.PRNGKey(int(draws)), family, rows["covariates"], rows["readings"][:, 0])
    samples = sampler.get_samples()
    table = np.column_stack([np.asarray(samples[name], dtype=float) for name in ("w", "scale") if name in samples])
    seconds = time.process_time() - start
    print(json.dumps({"seconds": seconds, "mean": table.mean(0).tolist(), "sd": table.std(0).tolist()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
