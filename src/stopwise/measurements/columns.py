"""What the columns of a measurement file may hold."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from stopwise.limits import Limit

Value = float | Limit | None  # None is a missing reading, and a name counts as its place in the list

YES_NO = {"yes": 1.0, "no": 0.0, "true": 1.0, "false": 0.0}
MISSING_WORD = "NA"
_NUMERAL = re.compile(r"-?\d+(?:[.,]0*)?", re.ASCII)
_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "+nan", "-nan", "null", "missing", "failed", "."}


class Name(str):
    """One of a column's names, which is written as it is."""


class Code(str):
    """A name that the problem gave as a number, so that this number means it, rather than a place in the list."""


@dataclass(frozen=True)
class Vocabulary:
    """What some columns take besides numbers."""

    yes_no: Collection[str] = ()  # yes, no, true or false, for 1 and 0
    names: Mapping[str, Sequence[str]] = field(default_factory=dict)  # these, and no numbers
    readings: Collection[str] = ()  # nothing, or a limit
    # A raw file's own words, each with its value. They are keyed by column, and then by `cell_key`.
    replaced: Mapping[str, Mapping[object, tuple[str, Value]]] = field(default_factory=dict)

    def is_coded(self, column: str) -> bool:
        return column in self.names and isinstance(self.names[column][0], Code)

    def word(self, column: str, text: str) -> float | None:
        """The number that the text stands for in this column, if it is one of the column's words."""
        if column in self.names:
            return place_among(self.names[column], text)
        return YES_NO.get(text.lower()) if column in self.yes_no else None

    def written(self, column: str, value: Value) -> float | str:
        """A value as a person would write it."""
        if value is None or isinstance(value, Limit):
            return MISSING_WORD if value is None else str(value)
        return Name(self.names[column][int(value)]) if column in self.names else value


def as_names(categories: Any) -> Any:
    """A problem's names for an outcome's values. Whole numbers, such as [1, 2], become codes."""
    given = categories.tolist() if hasattr(categories, "tolist") else categories
    if isinstance(given, list | tuple | range) and all(_is_whole_number(each) for each in given):
        return [Code(int(each)) for each in given]
    return categories


def _is_whole_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and float(value).is_integer()


def is_missing(text: str) -> bool:
    return text.lower() in _MISSING


def place_among(names: Sequence[str], text: str) -> float | None:
    """Case, and how a letter is encoded, matter only where they tell two names apart."""
    if text in names:
        return float(names.index(text))
    alike = [place for place, name in enumerate(names) if _folded(name) == _folded(text)]
    if not alike and _NUMERAL.fullmatch(text):  # a column of whole numbers with a gap is often saved as 1.0 and 2.0
        alike = [place for place, name in enumerate(names) if name == re.split("[.,]", text)[0]]
    return float(alike[0]) if len(alike) == 1 else None


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold()
