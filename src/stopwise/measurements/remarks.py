"""Rows that are no measurements: comments, units under the header, and the header again."""

import re
from dataclasses import replace
from pathlib import Path

from stopwise.errors import StopwiseError
from stopwise.measurements.cell_values import is_value, replacement
from stopwise.measurements.columns import Vocabulary, is_missing
from stopwise.measurements.table import Line, Table, locate, match_headers, show, tidy

_COMMENT = re.compile(r"(?!#(?:N/A|[A-Z/0]+[!?])$)(?:#|%|//|```)")  # but for a spreadsheet's errors
_UNIT = re.compile(r"1/\D.{0,12}|[-\u2013]|[^\d<>\u2264\u2265+\-\u2212.,].{0,23}")


def without_remarks(path: Path, table: Table, vocabulary: Vocabulary) -> Table:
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
        for name, place in table.places.items()
    )


def is_comment(line: Line) -> bool:
    return bool(_COMMENT.match(tidy(line.at(0))))


def _is_commented_out(table: Table, line: Line, vocabulary: Vocabulary) -> bool:
    """In an extra column, a sign may as well start a label, such as #3."""
    first = tidy(line.at(0))
    if not is_comment(line):
        return False
    if column := next((name for name, place in table.places.items() if place == 0), None):
        return vocabulary.word(column, first) is None and not replacement(vocabulary, column, first)
    return table.delimiter == " " and first.startswith("# ")


def _is_header(table: Table, line: Line) -> bool:
    return match_headers(line.cells, list(table.places)) == table.header.matches


def _has_units(table: Table, line: Line, vocabulary: Vocabulary) -> bool:
    """A mistyped word is no unit, so a column of numbers must have one."""
    cells = {name: tidy(line.at(place)) for name, place in table.places.items()}
    given = {name: text for name, text in cells.items() if not is_missing(text)}
    numeric = [name for name in given if name not in vocabulary.names and name not in vocabulary.yes_no]
    is_telling = len(cells) > 1 or any(text[0] in "([" for text in given.values())
    return is_telling and bool(numeric) and all(_UNIT.fullmatch(text) for text in given.values())


def _require_same(path: Path, table: Table, first: Line, again: Line) -> None:
    for name, place in table.places.items():
        then, now = (tidy(line.at(place)).lstrip("# ") for line in (first, again))
        if then != now:
            raise StopwiseError(
                f"{locate(path, again.number, name)}: {show(now)} differs from {show(then)} in row {first.number}, so "
                "the rows below may be in another unit. Convert them if so, and delete this row."
            )
