"""The error and the warning that stopwise addresses to its user, with argument checks and parts of messages."""

import math
import os
import sysconfig
import traceback
from collections.abc import Collection, Sequence
from numbers import Integral, Real
from pathlib import Path

_MOST_LISTED = 5  # items that a message shows before it says "and N more"


class StopwiseError(ValueError):
    """Something the user can put right. The message names the cause and the remedy, so commands print it alone."""

    __module__ = "stopwise"  # so that tracebacks show the public name


class ColumnError(StopwiseError):
    """A fault in one column of a new row."""

    __module__ = "stopwise.errors"  # the path under which users can import it

    def __init__(self, message: str, column: str = "") -> None:
        super().__init__(message)
        self.column = column


class StopwiseWarning(UserWarning):
    """A result was computed, but it may be unreliable. The message says why."""

    __module__ = "stopwise"


def require_count(key: str, value: object, least: int, most: int | None = None) -> int:
    """`value` as an int, or an error that names the key and the range it must lie in."""
    if isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) <= (most or int(value)):
        return int(value)
    limits = f"of at least {least}" if most is None else f"from {least} to {most:,}"
    raise StopwiseError(f"{key}={value!r} is not allowed: give a whole number {limits}.")


def require_number(key: str, value: object, least: float = -math.inf, most: float = math.inf) -> float:
    """`value` as a finite float, or an error that names the key and the range it must lie in."""
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value) and least <= value <= most:  # type: ignore[operator]
        return float(value)
    limits = [f"{word} {limit:g}" for word, limit in (("at least", least), ("at most", most)) if math.isfinite(limit)]
    raise StopwiseError(f"{key}={value!r} is not allowed: give a finite number {' and '.join(limits)}".strip() + ".")


def require_path(key: str, value: object) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise StopwiseError(f"{key} must be the path of a file or folder, not {type(value).__name__}.")
    return Path(value)


def require_option(key: str, value: object, options: Collection[object]) -> None:
    if value not in list(options):
        raise StopwiseError(f"{key}={value!r} is unknown: choose one of {', '.join(map(str, options))}.")


def listed(items: Sequence[object], last: str = " and ") -> str:
    """The items as a phrase, such as "a, b and c", which is cut short if there are many."""
    shown = [str(item) for item in items[:_MOST_LISTED]]
    if len(items) > _MOST_LISTED:
        return f"{', '.join(shown)} and {len(items) - _MOST_LISTED} more"
    return last.join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def describe_failure(error: BaseException) -> str:
    """An exception from the user's code in one line, with the last place in that code that it passed through."""
    libraries = (
        str(Path(__file__).parents[1]),
        sysconfig.get_path("stdlib"),
        sysconfig.get_path("purelib"),
        "<frozen",
        "<string>",
    )
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(libraries)]
    text = str(error).strip().split("\n")[0]
    what = text if isinstance(error, StopwiseError) else f"{type(error).__name__}: {text}".rstrip(": ")
    return f"{what} (at {frames[-1].filename}, line {frames[-1].lineno}: {frames[-1].line})" if frames else what


def problem_changed(problem: object, how: str) -> StopwiseError:
    """The error for a saved policy whose problem has been edited."""
    return StopwiseError(
        f"The problem {type(problem).__name__} has changed since this policy was trained: {how}. "
        "Restore it, or train a new policy."
    )
