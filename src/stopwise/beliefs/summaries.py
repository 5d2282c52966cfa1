"""Summaries of one parameter's marginal, for where a plain mean and sd would mislead."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from stopwise.errors import listed

_SLICES = 100  # of equal probability, whose widths show the density
_LEAST_MODE = 4  # slices
_VALLEY = 5.0  # times less dense than the peaks on both its sides
_NO_DIRECTION = 1e-6  # the resultant length below which an angle has no mean
_MOST_VALUES = 200
_NEGLIGIBLE = 1e-9


class Mode(NamedTuple):
    mean: float
    sd: float
    probability: float


def circular_mean(values: Tensor, weights: Tensor, period: Tensor, middle: Tensor) -> Tensor:
    """Of values and weights [B, m, ...], within half a period of the `middle` of the prior's range, [B, ...]."""
    angles = (values - middle) * (2 * math.pi / period)
    sine, cosine = (weights * angles.sin()).sum(1), (weights * angles.cos()).sum(1)
    return middle + sine.atan2(cosine).where(sine.hypot(cosine) > _NO_DIRECTION, 0) * (period / (2 * math.pi))


def unwrapped(values: Tensor, centre: Tensor, period: Tensor) -> Tensor:
    """The same angles, within half a period of the centre."""
    return values - period * ((values - centre) / period).round()


def probabilities(values: Tensor, weights: Tensor) -> dict[float, Tensor] | None:
    """Each value's probability [B, ...], for values and weights [B, m, ...], unless there are too many to list."""
    values, weights = torch.broadcast_tensors(values, weights)
    distinct = values[weights > _NEGLIGIBLE / weights.shape[1]].unique().tolist()
    if len(distinct) > _MOST_VALUES:
        return None
    return {
        int(value) if value == int(value) else float(f"{value:.7g}"): (weights * (values == value)).sum(1)
        for value in distinct
    }


def separate_modes(draws: Tensor, period: float | None) -> list[Mode]:
    """The modes of one number's draws, if a deep valley lies between them; else none."""
    ordered = draws.sort().values
    if period is not None:  # cut the circle where it is emptiest
        marks = ordered[:: len(ordered) // _SLICES]
        gaps = marks.diff(append=marks[:1] + period)
        cut = marks[gaps.argmax()] + gaps.max() / 2
        ordered = ordered.where(ordered > cut, ordered + period).sort().values
    size = len(ordered) // _SLICES
    widths = ordered[::size].diff()
    peaks = widths.unfold(0, _LEAST_MODE, 1).mean(1)
    cuts = []
    for valley in _valleys(widths, peaks, 0, len(widths)):
        cuts.append(valley * size + int(ordered[valley * size : (valley + 1) * size + 1].diff().argmax()) + 1)
    parts = ordered.tensor_split(cuts) if cuts else []
    return [Mode(float(part.mean()), float(part.std()), len(part) / len(ordered)) for part in parts]


def _valleys(widths: Tensor, peaks: Tensor, start: int, end: int) -> list[int]:
    """The slices from `start` to `end` that lie in valleys, given the mean widths `peaks` of runs of slices."""
    depths = {
        index: widths[index]
        / torch.maximum(peaks[start : index - _LEAST_MODE + 1].min(), peaks[index + 1 : end - _LEAST_MODE + 1].min())
        for index in range(start + _LEAST_MODE, end - _LEAST_MODE)
    }
    deepest = max(depths, key=lambda index: float(depths[index]), default=None)
    if deepest is None or not _VALLEY < depths[deepest] < math.inf:
        return []
    return [*_valleys(widths, peaks, start, deepest), deepest, *_valleys(widths, peaks, deepest + 1, end)]


def modes_in_words(modes: list[Mode]) -> str:
    return listed([f"{mode.mean:.4g} ± {mode.sd:.2g} ({mode.probability:.0%})" for mode in modes])
