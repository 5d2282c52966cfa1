"""Decides which rows of a raw file are measurements.

Comments, a row of units and a repeated header are not. Of the other rows, measurements are those that `where` selects
and that no column marks as something else.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from stopwise._utils.errors import StopwiseError, listed
from stopwise.measurements.cell_values import cell_key, is_value, replacement
from stopwise.measurements.layout import Layout
from stopwise.measurements.table import (
    GivenHeader,
    Line,
    Table,
    Vocabulary,
    extra_headers,
    is_missing,
    is_pending,
    locate,
    match_headers,
    show,
    tidy,
)

_COMMENT = re.compile(r"(?!#(?:N/A|[A-Z/0]+[!?])$)(?:#|%|//|```)")  # a spreadsheet's errors are no comments
_UNIT = re.compile(r"1/\D.{0,12}|[-\u2013]|[^\d<>\u2264\u2265+\-\u2212.,].{0,23}")

# Columns in which anything but 0, no or nothing marks a row as no measurement.
SURE_MARKERS = ("EVID", "MDV")  # NONMEM's columns for an event such as a dose, and a reading that is only a placeholder
_LIKELY_MARKERS = ("AMT", "exclude", "excluded", "ignore", "omit", "discard", "invalid", "practice", "is_practice")
_UNMARKED = {cell_key(text) for text in ("0", "no", "n", "false")}


def without_remarks(path: Path, table: Table, vocabulary: Vocabulary) -> Table:
    """The table without its comments, units and repeated headers."""
    lines, under_header = [], True
    units: list[Line] = []
    for line in table.lines:
        if _has_values(table, line, vocabulary):
            if not _is_commented_out(table, line, vocabulary):
                lines.append(line)
                under_header = False
        elif _is_header(table, line):
            _require_same(path, table, table.header.line, line)
            under_header = True
        elif is_comment(line):
            continue
        elif under_header and _has_units(table, line, vocabulary):
            units.append(line)
            _require_same(path, table, units[0], line)
            under_header = False
        else:
            lines.append(line)
            under_header = False
    named = [place for name, place in table.places.items() if name in vocabulary.names]
    return replace(table, lines=lines, named=named, last_row=(table.lines or [table.header.line])[-1].number)


def _has_values(table: Table, line: Line, vocabulary: Vocabulary) -> bool:
    return any(
        is_value(line.at(place))
        or vocabulary.word(name, tidy(line.at(place))) is not None
        or replacement(vocabulary, name, line.at(place))
        or (is_pending(tidy(line.at(place))) and all(each in vocabulary.readings for each in table.places))
        for name, place in table.places.items()
    )


def is_comment(line: Line) -> bool:
    return bool(_COMMENT.match(tidy(line.at(0))))


def _is_commented_out(table: Table, line: Line, vocabulary: Vocabulary) -> bool:
    """Whether a row with values is a comment. In an extra column, a leading sign may start a label, such as #3."""
    first = tidy(line.at(0))
    if not is_comment(line):
        return False
    if column := next((name for name, place in table.places.items() if place == 0), None):
        return vocabulary.word(column, first) is None and not replacement(vocabulary, column, first)
    return table.delimiter == " " and first.startswith("# ")


def _is_header(table: Table, line: Line) -> bool:
    return match_headers(line.cells, list(table.places)) == table.header.matches


def _has_units(table: Table, line: Line, vocabulary: Vocabulary) -> bool:
    """Whether a row gives units. A column of numbers must have one, so that a mistyped word is not taken for one."""
    cells = {name: tidy(line.at(place)) for name, place in table.places.items()}
    given = {name: text for name, text in cells.items() if not is_missing(text)}
    numeric = [name for name in given if name not in vocabulary.names and name not in vocabulary.yes_no]
    is_evidence = len(cells) > 1 or any(text[0] in "([" for text in given.values())
    return is_evidence and bool(numeric) and all(_UNIT.fullmatch(text) for text in given.values())


def _require_same(path: Path, table: Table, first: Line, again: Line) -> None:
    for name, place in table.places.items():
        then, now = (tidy(line.at(place)).lstrip("# ") for line in (first, again))
        if then != now:
            raise StopwiseError(
                f"{locate(path, again.number, name)}: {show(now)} differs from {show(then)} in row {first.number}, so "
                "the rows below may be in another unit. Convert them if so, and delete this row."
            )


class NeedsWhere(StopwiseError):
    """Some rows are no measurements, and `where` would leave them out."""

    def __init__(self, message: str, where: Mapping[str, Sequence[str]]) -> None:
        super().__init__(message)
        self.where = where


def is_marked(cell: object) -> bool:
    return not (is_missing(tidy(cell)) or cell_key(cell) in _UNMARKED)


class Selection:
    """Applies `where` and the marker columns. It depends on the header alone, so it also serves for later rows.

    Attributes:
        places: the indices of the columns that `where` names.
    """

    def __init__(self, path: Path, table: Table, layout: Layout, vocabulary: Vocabulary) -> None:
        self._path, self._layout, self._vocabulary = path, layout, vocabulary
        self.places = _where_places(path, table.header.line, list(layout.where))
        markers = match_headers(extra_headers(table), SURE_MARKERS + _LIKELY_MARKERS)
        self._markers = {places[0]: name for name, places in markers.items()}
        self._unused_markers = {
            place: name for place, name in self._markers.items() if place not in self.places.values()
        }
        self._keys = {
            place: {self._key(place, value) for value in layout.where[header]} for header, place in self.places.items()
        }

    def _key(self, place: int, cell: object) -> object:
        if place in self._markers and not is_marked(cell):
            return None
        return None if tidy(cell).lower() in ("", ".", "na") else cell_key(cell)

    def admits(self, place: int, cell: object) -> bool:
        return self._key(place, cell) in self._keys[place]

    def of(self, table: Table) -> Table:
        """The table with its measurements alone."""
        lines = table.lines
        for place in self._keys:
            lines = [line for line in lines if self.admits(place, line.at(place))]
        table = replace(table, lines=lines)
        self._refuse_marked(table)
        self._refuse_blank(table)
        return table

    def _refuse_marked(self, table: Table) -> None:
        readings = [place for name, place in table.places.items() if name in self._vocabulary.readings]
        for place, name in self._unused_markers.items():
            for line in table.lines if name in SURE_MARKERS else ():
                has_reading = not all(is_missing(tidy(line.at(each))) for each in readings)
                is_failed_reading = name == "MDV" and bool(self._layout.where) and not has_reading
                if is_marked(line.at(place)) and not is_failed_reading:
                    header = tidy(table.header.line.at(place))
                    raise NeedsWhere(
                        f"{locate(self._path, line.number, header)}: {show(line.at(place))} marks this row as no "
                        "measurement. Say which rows are.",
                        {header: ["0"]},
                    )

    def _refuse_blank(self, table: Table) -> None:
        """Suggest a `where` for rows with no design, such as an instruction screen's, which would be refused anyway."""
        settings = [place for name, place in table.places.items() if name not in self._vocabulary.readings]
        blank = [line for line in table.lines if settings and all(line.at(each) == "" for each in settings)]
        if blank and (where := _separating_where(table, blank, set(self._keys))):
            name = next(name for name, place in table.places.items() if place == settings[0])
            raise NeedsWhere(
                f"{locate(self._path, blank[0].number, name)}: the cell is empty. Fill it in, or leave such rows out "
                "if they are no measurements.",
                where,
            )

    def warnings(self, table: Table, selected: Sequence[Line]) -> list[str]:
        notes = []
        for place, name in self._unused_markers.items():
            header = tidy(table.header.line.at(place))
            options = replace(self._layout, where={**self._layout.where, header: ["0"]}).as_options()
            if name in SURE_MARKERS:
                if not self._layout.where:
                    notes.append(f"the column {header!r} can mark rows as no measurements: give {options}.")
            elif marked := _rows_where(selected, place, is_marked):
                notes.append(
                    f"the column {header!r} seems to mark row{'s' * (len(marked) > 1)} {listed(marked)} as no "
                    f"measurement, but every row is used. To leave out those so marked, give {options}."
                )
        for header, place in self.places.items():
            if typos := _rows_where(table.lines, place, partial(self._nearly_admits, header)):
                notes.append(
                    f"`where` leaves out row{'s' * (len(typos) > 1)} {listed(typos)}, whose {header!r} differs from "
                    "a wanted value only in spaces or punctuation. If that is a slip, give that value too."
                )
        if not selected and (others := self._other_measurements(table)):
            held = [
                f"{header!r} holds {listed(list(dict.fromkeys(show(line.at(place)) for line in others)))}"
                for header, place in self.places.items()
            ]
            notes.append(f"`where` selects none of its rows, in which {listed(held)}.")
        return [f"{self._path}: {note}" for note in notes]

    def _nearly_admits(self, header: str, cell: object) -> bool:
        if is_value(cell) or self.admits(self.places[header], cell):
            return False
        return bool(_letters(cell)) and _letters(cell) in map(_letters, self._layout.where[header])

    def _other_measurements(self, table: Table) -> list[Line]:
        return [
            line
            for line in table.lines
            if all(tidy(line.at(place)) for place in table.places.values())
            and not any(is_marked(line.at(place)) for place in self._markers)
        ]


def _letters(cell: object) -> str:
    """A cell's letters and digits, with any plus or minus at the end, as in ER+ and ER-."""
    return re.sub(r"(?![+-]$)[\W_]", "", tidy(cell)).casefold()


def _rows_where(lines: Sequence[Line], place: int, test: Callable[[object], bool]) -> list[int]:
    """The numbers of the rows whose cell passes. Each distinct cell is tested once, since this runs on every read."""
    cells = set(filter(test, {line.at(place) for line in lines}))
    return [line.number for line in lines if line.at(place) in cells] if cells else []


def _where_places(path: Path, header: Line, names: Sequence[str]) -> dict[str, int]:
    matches = match_headers(header.cells, [GivenHeader(name) for name in names])
    for name in names:
        if len(matches.get(name, [])) != 1:
            found = ", ".join(show(cell) for cell in header.cells if tidy(cell))
            fault = "more than one column" if name in matches else "no column"
            raise StopwiseError(f"{locate(path, header.number)}: `where` finds {fault} {name!r} among {found}.")
    return {name: matches[name][0] for name in names}


def _separating_where(table: Table, unwanted: Sequence[Line], taken: set[int]) -> dict[str, list[str]]:
    """A `where` that keeps the other rows and drops these, from columns that are the same in all the others."""
    numbers = {line.number for line in unwanted}
    kept = [line for line in table.lines if line.number not in numbers]
    dropped = {}
    for place, header in enumerate(extra_headers(table)):
        values = {tidy(line.at(place)) for line in kept} or {""}
        if tidy(header) and place not in taken and len(values) == 1:
            value = values.pop()
            dropped[tidy(header), value] = {line.number for line in unwanted if tidy(line.at(place)) != value}
    where = {}
    while numbers:
        best = max(dropped, key=lambda pair: (len(dropped[pair] & numbers), not is_value(pair[1])), default=None)
        if best is None or not dropped[best] & numbers:
            return {}
        where[best[0]] = [best[1]]
        numbers -= dropped.pop(best)
    return where
