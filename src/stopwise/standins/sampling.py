"""The parameters at which a solver is run. Run number k is the same whatever the budget."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from stopwise.model.parameters import ParameterSpace
from stopwise.model.priors import Priors, draw_coordinates
from stopwise.randomness import derive_seed, seeded
from stopwise.standins.inputs import described_constants

HELD_OUT_EVERY = 5
_DRAWS = 20_000
_SCORES = np.linspace(-3, 3, 121)  # normal scores at which the prior's quantiles are tabulated
_REACH = 5.0  # the score that stands for the end of a parameter's reach
_RESOLUTION = 1e-3  # of a prior's width, by which it must move to count as another
_WIDENING = 1.0, 1.3, 1.7  # of the normal scores of the runs that are fitted, in turn


def is_held_out(number: int) -> bool:
    return number % HELD_OUT_EVERY == HELD_OUT_EVERY - 1


def place_in_kind(number: int) -> int:
    """Among the runs that are held out, or among those that are fitted."""
    return number // HELD_OUT_EVERY if is_held_out(number) else number - number // HELD_OUT_EVERY


class Sampling:
    """Sobol points, carried to the prior by its marginal quantiles and its normal scores' correlations."""

    def __init__(self, priors: Priors, space: ParameterSpace) -> None:
        self.priors, self.space = priors, space
        # By name, so that neither the prior's order nor `interest` changes a run.
        self._by_name = ParameterSpace(dict(sorted(priors.distributions.items())), priors.distributions)
        with seeded("solver runs"):
            self.draws = draw_coordinates(self._by_name, priors, _DRAWS)
        scores = special.ndtri((self.draws.argsort(0).argsort(0).numpy() + 0.5) / _DRAWS)
        correlation = np.atleast_2d(np.corrcoef(scores.T))
        correlation[np.abs(correlation) < 5 / _DRAWS**0.5] = 0
        strengths, axes = np.linalg.eigh(correlation)
        self._root = axes * strengths.clip(0) ** 0.5 @ axes.T
        low, high = self._by_name.reach()
        self._quantiles = np.vstack([low, np.quantile(self.draws, special.ndtr(_SCORES), axis=0), high])

    def described(self) -> dict[str, Any]:
        """Enough to tell one prior from another."""
        values = self.theta(torch.from_numpy(self._quantiles[1:-1:10]))
        columns = torch.cat([each.reshape(len(each), -1) for each in values.values()], 1)
        step = 10 ** (columns[-1] - columns[0]).abs().clamp(min=1e-300).log10().floor() * _RESOLUTION
        digits = " ".join(f"{each:.5g}" for each in columns.flatten().tolist())
        digits += str([(columns / step).round().tolist(), self._root.round(2).tolist()])
        quantiles = hashlib.sha256(digits.encode()).hexdigest()[:16]
        return {"names": list(values), "quantiles": quantiles, "constants": described_constants(self.priors)}

    def coordinates(self, count: int) -> Tensor:
        """Of the first runs, [count, D]. Those held out follow the prior, and the others reach further."""
        numbers, dimensions = np.arange(count), self._by_name.size
        scores = np.empty((count, dimensions))
        for held_out in False, True:
            rows = numbers[is_held_out(numbers) == held_out]  # type: ignore[arg-type]
            engine = torch.quasirandom.SobolEngine(dimensions, scramble=True, seed=derive_seed("runs", held_out))
            widening = 1 if held_out else np.resize(_WIDENING, len(rows))[:, None]
            scores[rows] = widening * special.ndtri(engine.draw(len(rows), dtype=torch.float64).numpy()) @ self._root
        levels = [-_REACH, *_SCORES, _REACH]
        columns = [np.interp(each, levels, table) for each, table in zip(scores.T, self._quantiles.T, strict=True)]
        return torch.from_numpy(np.stack(columns, 1))

    def theta(self, coordinates: Tensor) -> dict[str, Tensor]:
        return self._by_name.values(coordinates, torch.float64)

    def for_solver(self, theta: Mapping[str, Tensor], row: int) -> dict[str, Any]:
        """One set, with the fixed entries: floats, arrays for vectors, and names as text."""
        plain: dict[str, Any] = {name: float(value) for name, value in self.priors.fixed.items()}
        for name, values in theta.items():
            plain[name] = values[row].numpy() if values[row].dim() else float(values[row])
            if name in self.priors.choices and (options := self.priors.choices[name].options).is_listed:
                place = int(values[row])
                if options.columns:
                    plain[name] = {column: float(each[place]) for column, each in options.columns.items()}
                else:
                    plain[name] = options.names[place] if options.names else options.seen(values[row]).numpy()
        return plain
