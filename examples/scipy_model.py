"""A model written with NumPy and SciPy, with counts for outcomes: python examples/scipy_model.py"""

import argparse

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.distributions import LogNormal, Poisson

import stopwise


class Diffusion(stopwise.Problem):
    """A tracer diffuses into a solid for an hour. Where should it be counted, to learn the diffusivity in m²/s?"""

    prior = {"diffusivity": LogNormal(-35.0, 0.7)}
    designs = {"depth": stopwise.Interval(1e-7, 2e-5, log=True)}

    def likelihood(self, theta: dict[str, Tensor], design: dict[str, Tensor], state: dict) -> dict[str, Poisson]:
        diffusivity, depth = theta["diffusivity"].numpy(), design["depth"].numpy()
        rate = 1 + 200 * special.erfc(depth / (2 * np.sqrt(3600 * diffusivity)))
        return {"counts": Poisson(torch.as_tensor(rate))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, help="fewer train faster, and worse")
    policy = stopwise.train(Diffusion(), horizon=3, cost=-0.3, iterations=parser.parse_args().iterations)
    print(f"First depth: {float(policy.decide([], []).design[0]):.2e} m")


if __name__ == "__main__":
    main()
