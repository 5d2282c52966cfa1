"""The cells of a measurement file in any format: what they may hold, finding the header, and locating a fault."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from itertools import islice
from numbers import Real
from pathlib import Path
from typing import Any

from stopwise._utils.errors import ColumnError, StopwiseError

_SPELLINGS = {"<": "<", "<=": "<=", "\u2264": "<=", ">": ">", ">=": ">=", "\u2265": ">="}
_START = re.compile("([<>]=?|[\u2264\u2265])(.*)", re.DOTALL)

YES_NO = {"yes": 1.0, "no": 0.0, "true": 1.0, "false": 0.0}
MISSING_WORD = "NA"
_PENDING_WORDS = "pending", "(pending)"  # the second serves where a category or `replace` has taken the first
_NUMERAL = re.compile(r"-?\d+(?:[.,]0*)?", re.ASCII)
_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "+nan", "-nan", "null", "missing", "failed", "."}

MAX_BYTES = 5_000_000
MAX_UNPACKED_BYTES = 30_000_000
MAX_ROWS = 10_000
MAX_COLUMNS = 500
HEADER_WITHIN = 100  # the header must be among this many rows that are not empty
_LONGEST_HEADER = 200  # characters

_UNIT = re.compile(r"\s*(?:\(.*\)|\[.*\]|/.+)$")  # a unit at the end of a header
_WORD = re.compile(r"[\W_]*[^\W\d_]")  # text whose first letter comes before any digit
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\u00ad\x1a"))
_SHOWN_COLUMNS = 60
_SAMPLE_ROWS = 20  # rows below a mismatched header that are read to see which columns hold numbers


@dataclass(frozen=True)
class CensoredReading:
    """A reading that is known only to lie on one side of a number."""

    side: str  # "<", "<=", ">" or ">="
    value: float

    def __str__(self) -> str:
        return f"{self.side}{self.value!r}".removesuffix(".0")


def split_side(text: str) -> tuple[str, str]:
    """The side that the text starts with, if any, and the rest."""
    match = _START.fullmatch(text)
    return (_SPELLINGS[match[1]], match[2].strip()) if match else ("", text)


class Pending(Enum):
    """A reading that has not come yet."""

    PENDING = "pending"

    def __str__(self) -> str:
        return self.value


PENDING = Pending.PENDING
Value = float | CensoredReading | Pending | None  # None is a missing reading, and a name is its index in the list


class Name(str):
    """One of a column's names, which is written as it is."""


class _Code(str):
    """A name that the problem gave as a number, so that this number means it, rather than a place in the list."""


@dataclass(frozen=True)
class Vocabulary:
    """What some columns take besides numbers."""

    yes_no: Collection[str] = ()  # columns that take yes, no, true or false, for 1 and 0
    names: Mapping[str, Sequence[str]] = field(default_factory=dict)  # columns that take only these names
    readings: Collection[str] = ()  # columns whose values may be missing, pending or censored
    # A raw file's own words, each with its value. They are keyed by column, and then by `cell_key`.
    replaced: Mapping[str, Mapping[object, tuple[str, Value]]] = field(default_factory=dict)

    def is_coded(self, column: str) -> bool:
        return column in self.names and isinstance(self.names[column][0], _Code)

    def word(self, column: str, text: str) -> float | None:
        """The number that the text stands for in this column, if it is one of the column's words."""
        if column in self.names:
            return _place_among(self.names[column], text)
        return YES_NO.get(text.lower()) if column in self.yes_no else None

    def written(self, column: str, value: Value) -> float | str:
        """A value as a person would write it."""
        if value is PENDING:
            word, bracketed = _PENDING_WORDS
            is_taken = self.word(column, word) is not None or (word,) in self.replaced.get(column, ())
            return bracketed if is_taken else word
        if value is None or isinstance(value, CensoredReading):
            return MISSING_WORD if value is None else str(value)
        return Name(self.names[column][int(value)]) if column in self.names else value


def as_names(categories: Any) -> Any:
    """A problem's names for an outcome's values. Whole numbers, such as [1, 2], become codes."""
    given = categories.tolist() if hasattr(categories, "tolist") else categories
    if isinstance(given, list | tuple | range) and all(_is_whole_number(each) for each in given):
        return [_Code(int(each)) for each in given]
    return categories


def _is_whole_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and float(value).is_integer()


def is_missing(text: str) -> bool:
    return text.lower() in _MISSING


def is_pending(text: str) -> bool:
    return text.lower() in _PENDING_WORDS


def _place_among(names: Sequence[str], text: str) -> float | None:
    """The index of a name. Case and Unicode form matter only where they tell two names apart."""
    if text in names:
        return float(names.index(text))
    alike = [place for place, name in enumerate(names) if _folded(name) == _folded(text)]
    if not alike and _NUMERAL.fullmatch(
        text
    ):  # a column of whole numbers with an empty cell is often saved as 1.0 and 2.0
        alike = [place for place, name in enumerate(names) if name == re.split("[.,]", text)[0]]
    return float(alike[0]) if len(alike) == 1 else None


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold()


class GivenHeader(str):
    """A header as the user gave it. Where a cell spells it exactly, others that are merely like it do not count."""


@dataclass(frozen=True)
class Line:
    """One row of a file. Cells are text, or from a workbook also numbers, booleans and dates."""

    number: int
    cells: Sequence[object]

    def at(self, place: int) -> object:
        return self.cells[place] if place < len(self.cells) else ""

    def is_empty(self) -> bool:
        return not any(tidy(cell) for cell in self.cells if cell != "")


@dataclass(frozen=True)
class Header:
    """A row that may be the header, with the places (from 0) at which it names each wanted column."""

    line: Line
    matches: dict[str, list[int]]
    above: Sequence[Line]

    def plausibility(self) -> tuple[int, int]:
        """How many wanted columns it names, and then how many of its cells could be names at all."""
        return len(self.matches), sum(bool(_WORD.match(tidy(cell))) for cell in self.line.cells)


@dataclass(frozen=True)
class Table:
    header: Header
    places: dict[str, int]
    lines: list[Line]  # the rows below the header that are not empty
    delimiter: str = ""  # none in a workbook
    named: Collection[int] = ()  # the places of columns that hold names
    last_row: int = 0  # the number of the last row that is not empty, even if it is a remark


class MissingColumns(StopwiseError):
    """The header lacks some names. `unmatched` are its other cells, by place, and `below` the first rows under it."""

    def __init__(self, message: str, missing: list[str], unmatched: dict[int, object], below: list[Line]) -> None:
        super().__init__(message)
        self.missing, self.unmatched, self.below = missing, unmatched, below


def locate(path: Path, row: int, column: str | None = None) -> str:
    """The start of a message about a row or a cell: "FILE, row N, column 'x'"."""
    return f"{path}, row {row}" + ("" if column is None else f", column '{column}'")


def tidy(cell: object) -> str:
    """The text of a cell without surrounding space or invisible characters."""
    text = str(cell)
    return (text if text.isascii() and text.isprintable() else text.translate(_INVISIBLE)).strip()


def show(cell: object) -> str:
    """A cell as it is quoted in a message."""
    text = tidy(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def _spellings(cell: object) -> tuple[str, str, str]:
    """A name as written, then without regard to spacing, then without regard to case either."""
    written = tidy(cell)
    joined = re.sub(r"[\s_\-\u2010-\u2015]+", "", unicodedata.normalize("NFKC", written)).lstrip("#")
    return written, joined, joined.casefold().replace("i\u0307", "i")  # Turkish capital I folds to two characters


def match_names(cells: Sequence[object], names: Iterable[str]) -> dict[str, list[int]]:
    """Give each cell to the one name that it spells most closely, so that `t` and `T` stay apart."""
    spelled = {name: _spellings(name) for name in names}
    matches: dict[str, list[int]] = {}
    for place, cell in enumerate(cells[:MAX_COLUMNS]):
        if cell == "":
            continue
        for level, spelling in enumerate(_spellings(cell)):
            fitting = [name for name in spelled if spelling and spelled[name][level] == spelling]
            if len(fitting) == 1:
                matches.setdefault(fitting[0], []).append(place)
            if fitting:
                break
    for name, places in matches.items():
        if isinstance(name, GivenHeader):
            matches[name] = [place for place in places if tidy(cells[place]) == name] or places
    return matches


def match_headers(cells: Sequence[object], names: Sequence[str]) -> dict[str, list[int]]:
    """Like `match_names`, but a name that no cell spells alone may have a unit after it."""
    matches = match_names(cells, names)
    if len(matches) == len(names):
        return matches
    taken = {place for places in matches.values() for place in places}
    texts = (unicodedata.normalize("NFKC", tidy(cell)[:_LONGEST_HEADER]) for cell in cells)
    bare = ["" if place in taken else _UNIT.sub("", text) for place, text in enumerate(texts)]
    return match_names(bare, names) | matches


def find_header(lines: Iterator[Line], columns: Sequence[str]) -> Header | None:
    """The first row that names every column, leaving `lines` just after it; or else the likeliest header."""
    best = None
    seen: list[Line] = []
    for line in islice(lines, HEADER_WITHIN):
        header = Header(line, match_headers(line.cells, columns), tuple(seen))
        if len(header.matches) == len(columns):
            return header
        if best is None or header.plausibility() > best.plausibility():
            best = header
        seen.append(line)
    return best


def build_table(
    path: Path, header: Header, lines: Iterator[Line], columns: Sequence[str], delimiter: str = ""
) -> Table:
    """The table under `header`, which must name each column exactly once."""
    remedy = f"Use the header: {(delimiter or ', ').join(columns)}"
    where = locate(path, header.line.number)
    if len(header.line.cells) > MAX_COLUMNS:
        raise too_wide(path, header.line.number)
    if not any(header.plausibility()):
        first = show((delimiter or ", ").join(map(str, header.line.cells)))
        raise StopwiseError(
            f"{path}: found no header in the first {HEADER_WITHIN} rows (row {header.line.number} is {first}). "
            f"Columns are separated by commas, semicolons, tabs or spaces. {remedy}"
        )
    if missing := [name for name in columns if name not in header.matches]:
        named = {place: cell for place, cell in enumerate(header.line.cells) if tidy(cell)}
        found = ", ".join(map(show, islice(named.values(), _SHOWN_COLUMNS)))
        found += f" and {len(named) - _SHOWN_COLUMNS} more" * (len(named) > _SHOWN_COLUMNS)
        taken = {place for places in header.matches.values() for place in places}
        raise MissingColumns(
            f"{where}: no column {' or '.join(map(repr, missing))} among {found}. {remedy}",
            missing,
            {place: cell for place, cell in named.items() if place not in taken},
            list(islice(lines, _SAMPLE_ROWS)),
        )
    for name, places in header.matches.items():
        if len(places) > 1:
            found = " and ".join(f"{show(header.line.at(place))} (column {place + 1})" for place in places)
            raise StopwiseError(f"{where}: column '{name}' appears more than once, as {found}. Keep one. {remedy}")
    below = list(islice(lines, MAX_ROWS + 1))
    if len(below) > MAX_ROWS:
        raise StopwiseError(f"{path} is past the limit of {MAX_ROWS:,} data rows. Keep one campaign in each file.")
    return Table(header, {name: header.matches[name][0] for name in columns}, below, delimiter)


def too_wide(path: Path, row: int) -> StopwiseError:
    return StopwiseError(f"{locate(path, row)}: past the limit of {MAX_COLUMNS} columns. Delete those not needed.")


def extra_headers(table: Table) -> list[object]:
    """The header's cells, with those of the wanted columns left empty."""
    return ["" if place in table.places.values() else cell for place, cell in enumerate(table.header.line.cells)]


def extra_places(path: Path, table: Table, names: Sequence[str]) -> dict[str, int]:
    """Where the extra columns called `names` are."""
    cells = extra_headers(table)
    matches = match_names(cells, names)
    for name in names:
        places = matches.get(name, [])
        exact = [place for place in places if tidy(cells[place]) == name]
        matches[name] = places = exact or places
        where = locate(path, table.header.line.number)
        if not places:
            known = ", ".join(show(cell) for cell in cells if tidy(cell)) or "none"
            raise ColumnError(
                f"{where}: no extra column '{name}' (the file has {known}). Add it to the header, or leave it out.",
                name,
            )
        if len(places) > 1:
            raise StopwiseError(f"{where}: column '{name}' appears more than once. Rename one of them.")
    return {name: matches[name][0] for name in names}
