"""Splitting text into rows of cells."""

import re
from collections.abc import Iterator
from itertools import islice

from stopwise.measurements.table import MAX_COLUMNS, Line

DECLARED = re.compile(r'"?sep=([^\r\n"])"?[,;\t ]*(?:\r\n|\r|\n|\Z)', re.IGNORECASE)
_WORD = re.compile(r'"((?:[^"]|"")*+)"(?!\S)|(\S+(?:\s+(?:\([^()]*+\)|\[[^\[\]]*+\])(?!\S))?)')  # with any unit


class Quoted(str):
    """A cell that was in quotes, and so is not half of a number."""


def split(text: str, delimiter: str) -> Iterator[Line]:
    """The rows that are not empty, numbered by the line on which they start.

    Unlike the csv module, this takes a quote that is never closed as text, so it cannot hide the rows after it.
    """
    if delimiter == " ":
        yield from _split_at_spaces(text)
        return
    between = re.escape(delimiter)
    cell = re.compile(rf'(?: *+"((?:[^"]++|"")*+)" *|([^{between}\r\n]*))({between}|\r\n|\r|\n|\Z)')
    blank = re.compile(rf"(?:[ \t{between}]*+[\r\n]++)*+")
    declared = DECLARED.match(text)
    position, number = (declared.end(), 2) if declared else (0, 1)
    while position < len(text):
        start = position
        if skipped := blank.match(text, position):
            position = skipped.end()
        first = number + count_lines(text[start:position])
        cells: list[str] = []
        for match in cell.finditer(text, position):
            if len(cells) <= MAX_COLUMNS:
                cells.append(match[2] if match[1] is None else Quoted(match[1].replace('""', '"')))
            position = match.end()
            if match[3] != delimiter:
                break
        number += count_lines(text[start:position])
        if not (line := Line(first, cells)).is_empty():
            yield line


def count_lines(text: str) -> int:
    return text.count("\n") + text.count("\r") - text.count("\r\n")


def _split_at_spaces(text: str) -> Iterator[Line]:
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        cells = [
            each[2] or Quoted(each[1].replace('""', '"')) for each in islice(_WORD.finditer(line), MAX_COLUMNS + 1)
        ]
        if cells[:1] == ["#"] and len(cells) > 1:  # it has no column of its own
            cells[:2] = [f"# {cells[1]}"]
        if not (found := Line(number, cells)).is_empty():
            yield found
