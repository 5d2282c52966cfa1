"""A result's figures as text. Only information has a known unit, so the others' digits follow from their errors."""

import math
from collections.abc import Mapping
from typing import Any

Result = Mapping[str, Any]

_DECIMALS_OF_NATS = 4
_FINEST = 1e-4  # the share of a figure below which no digits are shown
_MOST_DECIMALS = 8


def in_nats(result: Result) -> bool:
    return result.get("goal", "information") == "information"


def with_unit(label: str, result: Result) -> str:
    return f"{label} (nats)" if in_nats(result) else label


def rounded(result: Result, value: float, error: float | None = None, sign: str = "") -> str:
    """To two digits of `error`, which is by default the utility's."""
    if in_nats(result):
        return f"{value:{sign}.{_DECIMALS_OF_NATS}f}"
    resolution = max(result["utility_se"] if error is None else error, _FINEST * abs(value))
    decimals = max(0, 1 - math.floor(math.log10(resolution))) if resolution else 0
    return f"{value + 0.0:{sign},.{decimals}f}" if decimals <= _MOST_DECIMALS else f"{value:{sign}.3g}"


def estimate(result: Result, key: str, sign: str = "") -> str:
    value, error = result[key], result[f"{key}_se"]
    resolution = max(error, _FINEST * abs(value))
    return f"{rounded(result, value, resolution, sign)} ± {rounded(result, error, resolution)}"
