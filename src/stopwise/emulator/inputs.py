"""The design of the computer experiment: the inputs and the parameters at which a solver is run.

Both come from scrambled Sobol sequences, so run number k is the same whatever the budget. This module also converts
them to the forms that the solver and the network take.
"""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from stopwise._utils.errors import StopwiseError
from stopwise._utils.randomness import derive_seed, seeded
from stopwise.model.priors.parameters import ParameterSpace
from stopwise.model.priors.priors import Priors, draw_coordinates
from stopwise.model.spaces import Choice, DesignSpace, Interval, Option

_POINTS = 1, 64, 128, 256  # points in one run, by the number of inputs
# Points move this fraction of the way from a uniform spacing to Chebyshev's, because fits are worst at the edges, and
# designs often lie there.
_EDGE_PULL = 0.5
_OVERSHOOT = 1.002  # so that some points lie on the bounds themselves
_SLACK = 1e-4  # an input may be this far out of range, in unit coordinates, because of rounding

_HELD_OUT_EVERY = 5
_DRAWS = 20_000  # draws from which the prior's quantiles and correlations are estimated
_SCORES = np.linspace(-3, 3, 121)  # normal scores at which the prior's quantiles are tabulated
_REACH = 5.0  # the normal score that corresponds to the end of a parameter's range
_RESOLUTION = 1e-3  # a prior that moves by this fraction of its width needs new runs
_WIDENING = 1.0, 1.3, 1.7  # the training runs' normal scores are multiplied by these in turn, to cover the tails


class Inputs:
    """A solver's input space. Tables of inputs are [..., d], in double precision, with names and rows as indices."""

    def __init__(self, axes: Mapping[str, Interval | Choice], points: int | None) -> None:
        self.space = DesignSpace(axes)
        self.points = int(min(points or _POINTS[min(len(axes), len(_POINTS) - 1)], self.space.count))
        self._codes = {name: _codes(axis) for name, axis in self.space.choices.items() if axis.options.is_listed}

    def described(self) -> list[list[str]]:
        return [[name, described(axis)] for name, axis in self.space.axes.items()]

    def spread(self, *keys: int | str) -> Tensor:
        """Space-filling points [m, d]. Other keys give other points, unless the space has no more."""
        if self.points == self.space.count:
            return self.space.every(torch.float64)
        engine = torch.quasirandom.SobolEngine(self.space.size, scramble=True, seed=derive_seed("inputs", *keys))
        even = 2 * engine.draw(self.points, dtype=torch.float64) - 1
        pulled = _OVERSHOOT * even.lerp((even * torch.pi / 2).sin(), _EDGE_PULL)
        return self.space.from_unit(even.where(torch.tensor(self.space.choice_counts) > 0, pulled), torch.float64)

    def for_solver(self, table: Tensor) -> tuple[dict[str, Any], np.ndarray]:
        """The distinct rows of a table [m, d], by name and in rising order, and each row's index among them."""
        rows, places = np.unique(table.numpy(), axis=0, return_inverse=True)
        named = {name: _for_solver(axis, rows[:, at].copy()) for at, (name, axis) in enumerate(self.space.axes.items())}
        return named, places.reshape(-1)

    def table(self, given: Mapping[str, Any] | None) -> Tensor:
        """The inputs that a likelihood passes, as a table."""
        if missing := [name for name in self.space.names if name not in (given or {})]:
            raise StopwiseError(f"the emulator needs the inputs {self.space.names}, and was not given {missing[0]!r}")
        columns = [_column(axis, (given or {})[name]) for name, axis in self.space.axes.items()]
        return torch.stack(torch.broadcast_tensors(*columns), -1) if columns else torch.zeros(0, dtype=torch.float64)

    def features(self, table: Tensor) -> Tensor:
        """The network's inputs [..., F], which are of order 1."""
        parts = [table.new_zeros(*table.shape[:-1], 1)] if not self.space.size else []
        for (name, axis), column in zip(self.space.axes.items(), table.unbind(-1), strict=True):
            if name in self._codes:
                parts.append(self._codes[name].to(table)[column.long().clamp(0, len(self._codes[name]) - 1)])
            else:
                parts.append(_unit(axis, column)[..., None])
        return torch.cat(parts, -1)

    def out_of_range(self, table: Tensor) -> dict[str, Tensor]:
        """For each input, whether it lies outside the range that was fitted, [...]."""
        columns = zip(self.space.axes.items(), table.unbind(-1), self.space.clip(table).unbind(-1), strict=True)
        return {
            name: (_unit(axis, given) - _unit(axis, nearest)).abs() > _SLACK for (name, axis), given, nearest in columns
        }


class Sampling:
    """The parameters of the runs: Sobol points, mapped to the prior by a Gaussian copula and its marginal quantiles."""

    def __init__(self, priors: Priors, space: ParameterSpace) -> None:
        from scipy import special  # SciPy is slow to import, and only a build needs it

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
        """A description that tells one prior from another, for the cache's key."""
        values = self.theta(torch.from_numpy(self._quantiles[1:-1:10]))
        columns = torch.cat([each.reshape(len(each), -1) for each in values.values()], 1)
        step = 10 ** (columns[-1] - columns[0]).abs().clamp(min=1e-300).log10().floor() * _RESOLUTION
        digits = " ".join(f"{each:.5g}" for each in columns.flatten().tolist())
        digits += str([(columns / step).round().tolist(), self._root.round(2).tolist()])
        quantiles = hashlib.sha256(digits.encode()).hexdigest()[:16]
        return {"names": list(values), "quantiles": quantiles, "constants": described_constants(self.priors)}

    def coordinates(self, count: int) -> Tensor:
        """The first runs' coordinates, [count, D]. Held-out runs follow the prior, and the others reach further."""
        from scipy import special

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
        """One run's parameters, with the fixed ones: floats, arrays for vectors, and names as text."""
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


def is_held_out(number: int) -> bool:
    return number % _HELD_OUT_EVERY == _HELD_OUT_EVERY - 1


def place_in_kind(number: int) -> int:
    """A run's index among the held-out runs if it is one, and otherwise among the training runs."""
    return number // _HELD_OUT_EVERY if is_held_out(number) else number - number // _HELD_OUT_EVERY


def described(axis: Interval | Choice) -> str:
    """An axis as text that identifies it. It includes a digest of a table's numbers, which its repr leaves out."""
    table = _numbers(axis) if isinstance(axis, Choice) else None
    return repr(axis) + ("" if table is None else f" {hashlib.sha256(table.numpy().tobytes()).hexdigest()[:16]}")


def described_constants(priors: Priors) -> dict[str, float | str]:
    """The fixed values and the options that a solver gets from a prior, in a form that identifies them."""
    choices = {name: described(choice) for name, choice in priors.choices.items()}
    return {**{name: float(value) for name, value in priors.fixed.items()}, **choices}


def _unit(axis: Interval | Choice, values: Tensor) -> Tensor:
    """The values scaled to [-1, 1]. A choice among positive numbers that span a decade is scaled logarithmically."""
    low, high = axis.low, axis.high
    if axis.log if isinstance(axis, Interval) else 0 < 10 * low <= high:
        values, low, high = values.clamp(min=low / 10).log(), np.log(low), np.log(high)
    return (2 * values - (low + high)) / (high - low or 1)


def _numbers(axis: Choice) -> Tensor | None:
    """The numbers of a choice that is a table, [count, width]."""
    return torch.stack(list(axis.options.columns.values()), 1) if axis.options.columns else axis.options.rows


def _codes(axis: Choice) -> Tensor:
    """Each option's features: one-hot, or for a large or unnamed table its scaled numbers."""
    if (table := _numbers(axis)) is None or axis.names:
        codes = functional.one_hot(torch.arange(len(axis.values))).double()
        if table is None or len(codes) <= _POINTS[1] // 2:  # so few that each is run often
            return codes
    centred = table - table.mean(0)
    return centred / centred.abs().amax(0).clamp(min=1e-300)


def _for_solver(axis: Interval | Choice, values: np.ndarray) -> Any:
    if isinstance(axis, Interval) or not axis.options.is_listed:
        return values
    places = values.astype(int)
    if axis.options.columns:
        return {name: column.numpy()[places] for name, column in axis.options.columns.items()}
    return np.array(axis.names)[places] if axis.options.rows is None else axis.options.rows.numpy()[places]


def _renumbered(axis: Choice, option: Option) -> Tensor:
    """The indices in the emulator's own list of options, whose order may differ from the problem's."""
    names, own = option.options.names, axis.names
    if names and own and set(names) <= set(own):
        return torch.tensor([own.index(name) for name in names])[option.as_subclass(Tensor).long()]
    if names != own or option.options.values != axis.values:
        raise StopwiseError(f"the emulator's input {axis} lacks some of the options {names or option.options.values}")
    return option


def _column(axis: Interval | Choice, value: Any) -> Tensor:
    if isinstance(axis, Choice) and isinstance(value, str) and value in (axis.names or []):
        value = (axis.names or []).index(value)
    if isinstance(axis, Choice) and isinstance(value, Option) and value.options is not axis.options:
        value = _renumbered(axis, value)
    values = torch.as_tensor(value, dtype=torch.float64).as_subclass(Tensor)
    if isinstance(axis, Choice) and axis.options.rows is not None:
        return (values[..., None, :] - axis.options.rows.to(values)).abs().sum(-1).argmin(-1).double()
    return values
