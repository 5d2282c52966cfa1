"""Numbers as people write them. The decimal mark is settled for a whole file, and never guessed."""

import datetime
import math
import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from stopwise.errors import StopwiseError, listed
from stopwise.limits import Limit, split_side
from stopwise.measurements.columns import MISSING_WORD, YES_NO, Value, Vocabulary, is_missing
from stopwise.measurements.elapsed import TWO_PARTS, other_unit, seconds_in
from stopwise.measurements.table import Table, locate, show, tidy

_PLAIN = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\ufe63", "-")
    | dict.fromkeys("\u00a0\u202f\u2009\u2007'\u2019", " ")  # what sets thousands apart, besides a point or comma
    | {chr(0xFEE0 + ord(sign)): sign for sign in "0123456789+-.,"}  # full-width forms
)
_GROUPED = r"[1-9]\d{0,2}(?:G\d{3})+|[1-9]\d{0,2}(?: \d{3})+"
_NUMBER = rf"[+-]?(?:(?:{_GROUPED})(?:M\d*)?|(?:\d+(?:M\d*)?|M\d+)(?:[eE][+-]?\d+)?)"
_OTHER = {".": ",", ",": "."}
_PATTERNS = {
    mark: re.compile(_NUMBER.replace("M", f"[{mark}]").replace("G", f"[{other}]"), re.ASCII)
    for mark, other in _OTHER.items()
}
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#{3,}")
_ACCOUNTING = re.compile(r"\((.+)\)|(.+)-")  # negative numbers, as accountants write them
_MARK_NAMES = {".": "decimal point", ",": "decimal comma"}


def readings(cell: object) -> dict[str, float]:
    """The value of a text cell under each decimal mark that makes it a number."""
    if not isinstance(cell, str):
        return {}
    text = tidy(cell).translate(_PLAIN)
    return {
        mark: float(text.replace(" ", "").replace(_OTHER[mark], "").replace(mark, "."))
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(text)
    }


def is_number(cell: object) -> bool:
    return isinstance(cell, int | float) or bool(readings(cell))


def is_value(cell: object) -> bool:
    return is_number(_without_side(cell)) or tidy(cell).lower() in YES_NO or seconds_in(tidy(cell)) is not None


def cell_key(cell: object) -> object:
    """What two cells share if they say the same, whatever their case, or the form of their number."""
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


def write_number(value: float, mark: str, delimiter: str) -> str:
    """The shortest text that reads back as `value`, with a zero added where it could pass for thousands."""
    text = repr(value).removesuffix(".0").replace(".", mark)
    if len(set(readings(text).values())) > 1 and (mark, delimiter) != (".", ","):
        return text + "0"
    return text


@dataclass(frozen=True)
class Style:
    """What a file shows of how it writes numbers."""

    mark: str = ""  # empty if no cell settles it
    example: str = ""  # the cell that settles it, for messages
    grouped: bool = False  # whether the other mark is known to set thousands apart
    firm: bool = False  # whether a wanted cell settles the mark, so that no later row can change it


def find_style(table: Table) -> Style:
    """Go by the first wanted cell that only one mark fits; failing that, by extra columns that all agree."""
    wanted = set(table.places.values())
    clues = _clues(table, wanted)
    firm = bool(clues)
    if not clues and table.delimiter != ",":  # there a quoted "1,2" in a note is more likely a list
        named = {place for place, cell in enumerate(table.header.line.cells) if tidy(cell)}
        clues = _clues(table, named - wanted)
        if len({mark for mark, _, _ in clues}) > 1:
            return Style()
    if not clues:
        return Style()
    mark, number, cell = clues[0]
    grouped = any(found == mark and _OTHER[mark] in text for found, _, text in clues)
    return Style(mark, f"{show(cell)} in row {number}", grouped or (mark, table.delimiter) == (".", ","), firm)


def keeps_style(style: Style, later: Table) -> bool:
    """Whether a table's earlier rows read as they did, once `later` rows follow them."""
    if style.firm:
        return style.grouped or not find_style(later).grouped
    extras = set() if later.delimiter == "," else set(range(len(later.header.line.cells)))
    return not _clues(later, {*later.places.values(), *extras})


def _without_side(cell: object) -> object:
    return split_side(tidy(cell))[1] if isinstance(cell, str) else cell


def _clues(table: Table, places: Collection[int]) -> list[tuple[str, int, str]]:
    return [
        (next(iter(found)), line.number, str(cell))
        for line in table.lines
        for place, cell in enumerate(line.cells)
        if place in places and place not in table.named and len(found := readings(_without_side(cell))) == 1
    ]


def mark_for_writing(table: Table, style: Style) -> str:
    if style.mark:
        return style.mark
    if table.delimiter == ",":
        return "."
    if any("." in str(line.at(place)) for line in table.lines for place in table.places.values()):
        return "."
    return "," if table.delimiter == ";" else "."  # spreadsheets use semicolons where the comma is the decimal mark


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
    if not text:
        raise StopwiseError("the cell is empty. Fill it in, or delete the row.")
    otherwise = f"write {MISSING_WORD} if the reading failed" if is_reading else "delete the row"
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
        if unit := other_unit(tidy(header)):
            raise StopwiseError(f"{show(cell)} would be read in seconds, but the header says {unit}. Write a number.")
        value = seconds
    else:
        raise StopwiseError(_why_no_number(text, is_reading, column in vocabulary.yes_no, otherwise))
    if not math.isfinite(value):
        raise StopwiseError(f"{show(cell)} is not a finite number. Correct it, or {otherwise}.")
    return Limit(side, value) if side else value


def _why_no_number(text: str, is_reading: bool, is_yes_no: bool, otherwise: str) -> str:
    start = f"{show(text)} is not a number"
    if is_missing(text):
        return f"{start}, and only a reading may be missing. Fill it in, or {otherwise}."
    if _SPREADSHEET_ERROR.fullmatch(text):
        return f"{start}, but a spreadsheet's sign of an error. Mend the cell there, or {otherwise}."
    if is_yes_no:
        return f"{start}. Write yes, no, 1 or 0, or {otherwise}. {_how_to_replace(text, 'yes')}"
    if TWO_PARTS.fullmatch(text):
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


def _choose(text: str, found: dict[str, float], style: Style) -> float:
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
        f"if the mark is decimal, or {found[_OTHER[written]]:.0f} if it sets thousands apart."
    )
