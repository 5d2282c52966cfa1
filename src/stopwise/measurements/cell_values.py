"""Reads and writes the values in cells as people write them: numbers in any locale, times, words and limits.

The decimal mark is settled for a whole file, and never guessed. Elapsed times are written as h:mm:ss and counted in
seconds.
"""

import datetime
import functools
import math
import numbers
import re
import unicodedata
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from stopwise._utils.errors import ColumnError, StopwiseError, StopwiseWarning, listed
from stopwise.measurements.table import (
    MISSING_WORD,
    PENDING,
    YES_NO,
    CensoredReading,
    Table,
    Value,
    Vocabulary,
    is_missing,
    is_pending,
    locate,
    show,
    split_side,
    tidy,
)

_ELAPSED = re.compile(r"(\d{1,9}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)", re.ASCII)
_OTHER_UNIT = re.compile(r"[(\[/_ ]\s*(ms|min|mins|minutes?|h|hrs?|hours?|d|days?)\s*[)\]]?$", re.IGNORECASE)
_TWO_PARTS = re.compile(r"\d+:\d\d(?:[.,]\d+)?")  # hours and minutes, or minutes and seconds

_UNWRITABLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_MAX_TEXT = 32_767  # the most characters in a cell of a spreadsheet

_TO_ASCII = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\ufe63", "-")
    | dict.fromkeys("\u00a0\u202f\u2009\u2007'\u2019", " ")  # what sets thousands apart, besides a point or comma
    | {chr(0xFEE0 + ord(sign)): sign for sign in "0123456789+-.,"}  # full-width forms
)
_GROUPED = r"[1-9]\d{0,2}(?:G\d{3})+|[1-9]\d{0,2}(?: \d{3})+"
_NUMBER = rf"[+-]?(?:(?:{_GROUPED})(?:M\d*)?|(?:\d+(?:M\d*)?|M\d+)(?:[eE][+-]?\d+)?)"
_OTHER_MARK = {".": ",", ",": "."}
_PATTERNS = {
    mark: re.compile(_NUMBER.replace("M", f"[{mark}]").replace("G", f"[{other}]"), re.ASCII)
    for mark, other in _OTHER_MARK.items()
}
_REMEMBERED_CELLS = 256  # several checks read each cell of a new row, so the latest results are kept
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#{3,}")
_ACCOUNTING = re.compile(r"\((.+)\)|(.+)-")  # negative numbers, as accountants write them
_MARK_NAMES = {".": "decimal point", ",": "decimal comma"}


@dataclass(frozen=True)
class Style:
    """What a file shows of how it writes numbers."""

    mark: str = ""  # empty if no cell settles it
    example: str = ""  # the cell that settles it, for messages
    grouped: bool = False  # whether the other mark is known to set thousands apart
    firm: bool = False  # whether a wanted cell settles the mark, so that no later row can change it


def read_values(path: Path, table: Table, style: Style, vocabulary: Vocabulary) -> list[dict[str, Value]]:
    """The values in each row of `table`, by column name."""
    rows = []
    for line in table.lines:
        values = {}
        for name, place in table.places.items():
            try:
                values[name] = _read_cell(line.at(place), style, name, vocabulary, table.header.line.at(place))
            except StopwiseError as error:
                raise StopwiseError(f"{locate(path, line.number, name)}: {error}") from None
        rows.append(values)
    return rows


def _read_cell(cell: object, style: Style, column: str, vocabulary: Vocabulary, header: object) -> Value:
    text, is_reading = tidy(cell), column in vocabulary.readings
    if replaced := replacement(vocabulary, column, cell):
        return replaced[1]
    if (word := vocabulary.word(column, text)) is not None:
        return word
    if is_reading and is_missing(text):
        return None
    if is_reading and is_pending(text):
        return PENDING
    if not text:
        raise StopwiseError("the cell is empty. Fill it in, or delete the row.")
    otherwise = "delete the row"
    if is_reading:
        otherwise = (
            f"write {MISSING_WORD} if the reading failed, or {vocabulary.written(column, PENDING)} until it comes"
        )
    if column in vocabulary.names:
        raise StopwiseError(
            f"{show(cell)} is unknown. Write {listed(vocabulary.names[column], ' or ')}; or {otherwise}. "
            + _how_to_replace(text, vocabulary.names[column][0])
        )
    if isinstance(cell, datetime.date | datetime.time | datetime.timedelta):
        raise StopwiseError(f"{show(cell)} is a date or time. Format the cell as a number and type the value again.")
    side, number = split_side(text) if is_reading and column not in vocabulary.yes_no else ("", text)
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        value = float(text)
    elif found := readings(number):
        value = _choose(number, found, style)
    elif text.lower().lstrip("+-") in ("nan", "inf", "infinity"):
        value = math.nan
    elif column not in vocabulary.yes_no and (seconds := seconds_in(number)) is not None:
        if unit := _other_unit(tidy(header)):
            raise StopwiseError(f"{show(cell)} would be read in seconds, but the header says {unit}. Write a number.")
        value = seconds
    else:
        raise StopwiseError(_why_no_number(text, is_reading, column in vocabulary.yes_no, otherwise))
    if not math.isfinite(value):
        raise StopwiseError(f"{show(cell)} is not a finite number. Correct it, or {otherwise}.")
    return CensoredReading(side, value) if side else value


def _choose(text: str, found: Mapping[str, float], style: Style) -> float:
    """The value of a text under the file's decimal mark, given its value under each mark that fits it."""
    if len(found) == 1:
        ((mark, value),) = found.items()
        if mark != style.mark:
            raise StopwiseError(
                f"{show(text)} is written for a {_MARK_NAMES[mark]}, but {style.example} for a "
                f"{_MARK_NAMES[style.mark]}. Use one decimal mark throughout."
            )
        return value
    if found["."] == found[","]:
        return found["."]
    written = min(found, key=lambda mark: abs(found[mark]))  # 1.234 or 1,234: the mark that is in the cell
    if written == (style.mark or "."):
        return found[written]
    if style.grouped:
        return found[style.mark]
    because = f", since {style.example} has a {_MARK_NAMES[style.mark]}" if style.mark else ""
    raise StopwiseError(
        f"{show(text)} is ambiguous{because}. Write {write_number(found[written], style.mark or written, '')} "
        f"if the mark is decimal, or {found[_OTHER_MARK[written]]:.0f} if it sets thousands apart."
    )


def _why_no_number(text: str, is_reading: bool, is_yes_no: bool, otherwise: str) -> str:
    start = f"{show(text)} is not a number"
    if is_missing(text) or is_pending(text):
        state = "missing" if is_missing(text) else "pending"
        return f"{start}, and only a reading may be {state}. Fill it in, or {otherwise}."
    if _SPREADSHEET_ERROR.fullmatch(text):
        return f"{start}, but a spreadsheet's sign of an error. Mend the cell there, or {otherwise}."
    if is_yes_no:
        return f"{start}. Write yes, no, 1 or 0, or {otherwise}. {_how_to_replace(text, 'yes')}"
    if _TWO_PARTS.fullmatch(text):
        return f"{start}: it may be hours and minutes, or minutes and seconds. Write h:mm:ss, or a number."
    if (match := _ACCOUNTING.fullmatch(text)) and readings(number := match[1] or match[2]):
        return f"{start}: in accounts it is negative, but not elsewhere. Write -{number} or {number}."
    remedy = f"{start}. Write the number alone, without a unit or remark, or {otherwise}."
    if any(character.isdigit() for character in text):
        return remedy
    return f"{remedy} {_how_to_replace(text, '>4' if is_reading else '0')}"


def _how_to_replace(word: str, example: str) -> str:
    options = f'--replace "{word[:60]}={example}" (in Python, replace={ {word[:60]: str(example)} })'
    return f"To leave the file as it is, say what the word stands for, as in {options}."


def readings(cell: object) -> Mapping[str, float]:
    """The value of a text cell under each decimal mark that makes it a number."""
    return _readings_of(cell) if isinstance(cell, str) else {}


@functools.lru_cache(maxsize=_REMEMBERED_CELLS)
def _readings_of(cell: str) -> Mapping[str, float]:
    text = tidy(cell).translate(_TO_ASCII)
    return {
        mark: float(text.replace(" ", "").replace(_OTHER_MARK[mark], "").replace(mark, "."))
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(text)
    }


def is_number(cell: object) -> bool:
    return isinstance(cell, int | float) or bool(readings(cell))


def is_value(cell: object) -> bool:
    return is_number(_without_side(cell)) or tidy(cell).lower() in YES_NO or seconds_in(tidy(cell)) is not None


def is_entry(cell: object) -> bool:
    """Whether a cell looks like part of a measurement, if only of one that is pending."""
    return is_value(cell) or is_pending(tidy(cell))


def cell_key(cell: object) -> object:
    """A key that is equal for cells that say the same, whatever their case or the form of their number."""
    text = tidy(cell)
    if text.isascii() and text.isdigit():
        return text.lstrip("0")  # a long identifier has more digits than a float
    if found := readings(text):
        number = min(found.values(), key=abs)
        return cell_key(int(number)) if number.is_integer() and number >= 0 else number
    return (unicodedata.normalize("NFKC", text).casefold(),)


def replacement(vocabulary: Vocabulary, column: str, cell: object) -> tuple[str, Value] | None:
    """The word of `replace` that a cell holds, if any, with its value."""
    words = vocabulary.replaced.get(column)
    return words.get(cell_key(cell)) if words else None


def find_style(table: Table) -> Style:
    """The style of the first cell in the problem's columns that only one mark fits, or else of the extra columns."""
    wanted = set(table.places.values())
    evidence = _decimal_mark_evidence(table, wanted)
    firm = bool(evidence)
    if not evidence and table.delimiter != ",":  # there a quoted "1,2" in a note is more likely a list
        named = {place for place, cell in enumerate(table.header.line.cells) if tidy(cell)}
        evidence = _decimal_mark_evidence(table, named - wanted)
        if len({mark for mark, _, _ in evidence}) > 1:
            return Style()
    if not evidence:
        return Style()
    mark, number, cell = evidence[0]
    grouped = any(found == mark and _OTHER_MARK[mark] in text for found, _, text in evidence)
    return Style(mark, f"{show(cell)} in row {number}", grouped or (mark, table.delimiter) == (".", ","), firm)


def keeps_style(style: Style, later: Table) -> bool:
    """Whether a table's earlier rows read as they did, once `later` rows follow them."""
    if style.firm:
        return style.grouped or not find_style(later).grouped
    extras = set() if later.delimiter == "," else set(range(len(later.header.line.cells)))
    return not _decimal_mark_evidence(later, {*later.places.values(), *extras})


def _decimal_mark_evidence(table: Table, places: Collection[int]) -> list[tuple[str, int, str]]:
    """The cells that are numbers under only one decimal mark, as (mark, row number, text)."""
    return [
        (next(iter(found)), line.number, str(cell))
        for line in table.lines
        for place, cell in enumerate(line.cells)
        if place in places and place not in table.named and len(found := readings(_without_side(cell))) == 1
    ]


def _without_side(cell: object) -> object:
    return split_side(tidy(cell))[1] if isinstance(cell, str) else cell


def given_value(vocabulary: Vocabulary, column: str, given: Any) -> Value:
    """A program's value for a column: a number, a word or a limit as in a file, or None, NaN or a mask."""
    is_reading, names = column in vocabulary.readings, vocabulary.names.get(column)
    text = given.strip() if isinstance(given, str) else None
    if text is not None and (word := vocabulary.word(column, text)) is not None:
        return word
    is_blank = given is None or (np.ma.is_masked(given) and np.size(given) == 1) or type(given).__name__ == "NAType"
    if is_reading and (is_blank or (text is not None and is_missing(text))):
        return None
    if is_reading and text is not None and is_pending(text):
        return PENDING
    side, rest = split_side(text) if text and is_reading and column not in vocabulary.yes_no else ("", given)
    remedy = f"give {listed(names, ' or ')}" if names else "give one number"
    refusal = StopwiseError(f"{column}={show(given) if isinstance(given, str) else repr(given)}: {remedy}")
    try:
        if is_blank or isinstance(given, np.complexfloating) or (names and text is not None):  # float() would mislead
            raise refusal
        number = _number(rest)
    except (TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise refusal from error
    if is_reading and math.isnan(number) and not side:
        return None
    if names:
        if (place := _place(vocabulary, column, number)) is None:
            raise refusal
        return place
    if side and not math.isfinite(number):
        raise refusal
    return CensoredReading(side, number) if side else number


def _number(given: Any) -> float:
    if isinstance(given, datetime.timedelta):
        return given.total_seconds()
    seconds = seconds_in(given.strip()) if isinstance(given, str) else None
    return float(given) if seconds is None else seconds


def _place(vocabulary: Vocabulary, column: str, number: float) -> float | None:
    """The index that a number means in a column of names. It is a code if the problem gave the names as numbers."""
    names, spelled = vocabulary.names[column], vocabulary.word(column, repr(number))
    if vocabulary.is_coded(column):
        return spelled
    if number not in range(len(names)):
        return None
    if spelled not in (None, number):
        warnings.warn(
            f"{column}={number:g} is taken as a place in the list of names, and so means {names[int(number)]!r}. "
            f"For the name '{number:g}', give it as text.",
            StopwiseWarning,
            stacklevel=2,
        )
    return number


def checked_values(path: Path, columns: Sequence[str], values: Mapping[str, Value]) -> dict[str, Value]:
    """The values of a new row, which must have one for each column, and no infinite one."""
    if set(values) != set(columns):
        given = ", ".join(map(str, values)) or "none"
        raise StopwiseError(f"{path}: the new row has values for {given}. Give one for each of {', '.join(columns)}.")
    return {name: _checked(path, name, values[name]) for name in columns}


def _checked(path: Path, name: str, value: Value) -> Value:
    if value is None or value is PENDING or isinstance(value, CensoredReading):
        return value
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise ColumnError(f"{path}, new row, column '{name}': {show(value)} is not a finite number.", name)
    return number


def extra_cell(path: Path, name: str, value: object) -> object:
    """A value for a column that is not the problem's, in a form that a cell can hold."""
    if value is None or isinstance(value, bool):
        return "" if value is None else value
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real) and math.isfinite(value):
        return float(value)
    text = str(value)
    if _UNWRITABLE.search(text) or len(text) > _MAX_TEXT:
        raise ColumnError(
            f"{path}, new row, column '{name}': {show(text)} cannot go in a cell. "
            f"Give text of at most {_MAX_TEXT:,} characters, without control characters.",
            name,
        )
    return text


def mark_for_writing(table: Table, style: Style) -> str:
    if style.mark:
        return style.mark
    if table.delimiter == ",":
        return "."
    if any("." in str(line.at(place)) for line in table.lines for place in table.places.values()):
        return "."
    return "," if table.delimiter == ";" else "."  # spreadsheets use semicolons where the comma is the decimal mark


def write_number(value: float, mark: str, delimiter: str) -> str:
    """The shortest text that reads back as `value`, with a zero added where it could pass for thousands."""
    text = repr(value).removesuffix(".0").replace(".", mark)
    if len(set(readings(text).values())) > 1 and (mark, delimiter) != (".", ","):
        return text + "0"
    return text


def seconds_in(text: str) -> float | None:
    """The seconds in a text of the form h:mm:ss, or None for any other."""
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


def _other_unit(header: str) -> str | None:
    """The unit of time that a header ends in, unless that is seconds."""
    match = _OTHER_UNIT.search(header)
    return match[1] if match else None
