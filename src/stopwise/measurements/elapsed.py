"""Elapsed times, written as h:mm:ss and counted in seconds."""

import datetime
import re
from decimal import Decimal

_ELAPSED = re.compile(r"(\d{1,9}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)", re.ASCII)
_OTHER_UNIT = re.compile(r"[(\[/_ ]\s*(ms|min|mins|minutes?|h|hrs?|hours?|d|days?)\s*[)\]]?$", re.IGNORECASE)
TWO_PARTS = re.compile(r"\d+:\d\d(?:[.,]\d+)?")  # hours and minutes, or minutes and seconds


def seconds_in(text: str) -> float | None:
    if not (match := _ELAPSED.fullmatch(text)):
        return None
    return float(3600 * int(match[1]) + 60 * int(match[2]) + Decimal(match[3].replace(",", ".")))


def as_elapsed(seconds: float) -> str:
    """The text that reads back as exactly these seconds, which must not be negative."""
    whole, _, fraction = f"{Decimal(repr(seconds)):f}".partition(".")
    minutes, rest = divmod(int(whole), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}.{fraction}".rstrip("0").removesuffix(".")


def seconds_of(time: datetime.time | datetime.timedelta) -> float:
    if isinstance(time, datetime.time):
        time = datetime.datetime.combine(datetime.date.min, time, None) - datetime.datetime.min
    return time.total_seconds()


def other_unit(header: str) -> str | None:
    """The unit of time that a header ends in, unless that is seconds."""
    match = _OTHER_UNIT.search(header)
    return match[1] if match else None
