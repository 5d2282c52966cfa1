"""Measurement files of delimited text: decoding them, splitting them into cells, and adding or changing a line."""

import codecs
import locale
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice, pairwise
from pathlib import Path

from stopwise._utils.errors import StopwiseError
from stopwise.measurements.cell_values import (
    Style,
    find_style,
    is_entry,
    is_number,
    is_value,
    keeps_style,
    mark_for_writing,
    readings,
    write_number,
)
from stopwise.measurements.selection import is_comment, without_remarks
from stopwise.measurements.table import (
    HEADER_WITHIN,
    MAX_BYTES,
    MAX_COLUMNS,
    MAX_ROWS,
    MISSING_WORD,
    CensoredReading,
    Header,
    Line,
    Name,
    Table,
    Vocabulary,
    build_table,
    find_header,
    locate,
    match_headers,
    match_names,
    show,
    tidy,
    too_wide,
)

_BYTE_ORDER_MARKS = {  # UTF-32 first: its little-endian mark starts with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_CODE_PAGES = [f"cp{number}" for number in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)]
_OLDER_CODE_PAGES = ["cp850", "cp437", "cp852", "cp866", "mac-roman"]  # Excel's "MS-DOS" and "Macintosh" CSV
_SAMPLE = 4096  # bytes, which are enough to show how wide the characters are
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")

# Excel's first line that declares the delimiter, such as "sep=;".
_SEPARATOR_LINE = re.compile(r'"?sep=([^\r\n"])"?[,;\t ]*(?:\r\n|\r|\n|\Z)', re.IGNORECASE)
_WORD = re.compile(r'"((?:[^"]|"")*+)"(?!\S)|(\S+(?:\s+(?:\([^()]*+\)|\[[^\[\]]*+\])(?!\S))?)')  # with any unit

_DELIMITERS = ",;\t"
_LINE_END = re.compile(r"\r\n|\r|\n")
_SPLIT_NUMBER = re.compile(r"[+\-\u2212]?\d[\d.]*,\d+(?:\.\d+)?(?:[eE][+-]?\d+)?")
_NOTHING = re.compile(r'[\s,;"\ufeff\x1a]*+')
_PLAIN_LINES = re.compile(rb"[\t !#-~][\t\r\n !#-~]*")  # printable ASCII with no quote
_HEADER_CHARACTERS = 100_000
_KEEP_STRAY_BYTES = "surrogateescape"


@dataclass(frozen=True)
class Edit:
    """The bytes `new` in place of those from `start` to `end`."""

    start: int
    end: int
    new: bytes
    space: bytes  # in the file's encoding. Spaces after `new` change no value

    @property
    def growth(self) -> int:
        return len(self.new) - (self.end - self.start)

    def applied(self, content: bytes) -> bytes:
        return content[: self.start] + self.new + content[self.end :]


@dataclass(frozen=True)
class TextFile:
    """A text file, with the encoding, the delimiter and the style of numbers in which a new row must be written."""

    path: Path
    content: bytes
    text: str
    encoding: str
    delimiter: str
    columns: Sequence[str]
    table: Table | None  # None if the file is empty
    vocabulary: Vocabulary
    extras: Sequence[str] = ()
    style: Style = Style()

    def with_header(self) -> bytes:
        line = self.delimiter.join(self._quote(name) for name in self.columns)
        mark = "" if self.content or line.isascii() else "\ufeff"  # without it, Excel assumes a code page
        return self._with_line(mark + line)

    def with_row(self, cells: Mapping[int, object]) -> bytes:
        assert self.table is not None
        mark = mark_for_writing(self.table, self.style)
        if self.delimiter == " " and not self.table.header.line.cells[0]:  # R's row names
            cells = {0: _Quoted(len(self.table.lines) + 1), **cells}
        texts = [self._write_cell(cells.get(place, ""), mark) for place in range(len(self.table.header.line.cells))]
        return self._with_line(self.delimiter.join(texts))

    def with_cells(self, number: int, cells: Mapping[int, object]) -> "Edit":
        """The edit that puts these cells into the row on line `number`, and leaves every other byte as it is."""
        assert self.table is not None
        mark, text = mark_for_writing(self.table, self.style), self.content.decode(self.encoding, _KEEP_STRAY_BYTES)
        spans = _cell_spans(text, self.delimiter, number)

        def offset(position: int) -> int:
            return len(text[:position].encode(self.encoding, _KEEP_STRAY_BYTES))

        start = end = offset(spans[min(cells)][0] if min(cells) < len(spans) else spans[-1][1])
        new, last = b"", len(spans) - 1
        for place in sorted(cells):
            first, after = spans[place] if place < len(spans) else (spans[-1][1],) * 2
            lacking = self.delimiter * max(0, place - last)  # a row may leave off its last, empty cells
            new += self.content[end : offset(first)] + self._encoded(lacking + self._write_cell(cells[place], mark))
            end, last = offset(after), max(last, place)
        return Edit(start, end, new, " ".encode(self.encoding))

    def grown(self, content: bytes) -> "TextFile | None":
        """The file with plain rows added, from parsing only those. None if parsing all of it might differ."""
        added, table = content[len(self.content) :], self.table
        if not (table and self.content.endswith(b"\n") and content.startswith(self.content)):
            return None
        if self.encoding.startswith(("utf-16", "utf-32")) or not _PLAIN_LINES.fullmatch(added):
            return None
        text, above = added.decode(), _count_lines(self.text)
        lines = [Line(above + line.number, line.cells) for line in split(text, self.delimiter)]
        if _SEPARATOR_LINE.match(text) or len(content) > MAX_BYTES or len(table.lines) + len(lines) > MAX_ROWS:
            return None
        if any(len(line.cells) != len(table.header.line.cells) for line in [*table.lines[-1:], *lines]):
            return None
        later = replace(table, lines=lines)
        if not (tidy(table.header.line.cells[-1]) and keeps_style(self.style, later)):
            return None
        if not table.lines or without_remarks(self.path, later, self.vocabulary).lines != lines:
            return None
        return replace(self, content=content, text=self.text + text, table=replace(table, lines=table.lines + lines))

    def lines_in(self, part: bytes) -> int:
        return _count_lines(part.decode(self.encoding, errors="replace"))

    def lacks_values(self, unended: bytes) -> bool:
        """Whether a further line stops before the last of the wanted columns has a value."""
        text = unended.decode(self.encoding, errors="replace")
        lines = list(split(self.text + text if '"' in text else text, self.delimiter))  # it may close a quoted cell
        if self.table is None or not lines or is_comment(lines[-1]):
            return False
        return not tidy(lines[-1].at(max(self.table.places.values())))

    def _write_cell(self, value: object, mark: str) -> str:
        if isinstance(value, CensoredReading):
            return self._quote(value.side + write_number(value.value, mark, self.delimiter))
        if isinstance(value, Name):
            return self._quote(value)
        if isinstance(value, _Quoted):
            return f'"{value}"'
        text = write_number(value, mark, self.delimiter) if isinstance(value, float) else str(value)
        if self.delimiter == " " and not text:
            return MISSING_WORD
        if text.lstrip().startswith(("=", "+", "-", "@")) and not readings(text):
            text = "'" + text  # a spreadsheet would run it as a formula
        return self._quote(text)

    def _quote(self, text: str) -> str:
        # A spreadsheet may split at another delimiter than the file's, and so start a formula inside a cell.
        if self.delimiter in text or (re.search('[,;\t"\r\n]', text) and not is_value(text)):
            return '"' + text.replace('"', '""') + '"'
        return text

    def _with_line(self, line: str) -> bytes:
        is_ended = self.text.endswith(("\r", "\n"))
        ends = _LINE_END.findall(self.text[-2:] if is_ended else re.sub(r'"[^"]*"', "", self.text)) or ["\n"]
        start = "" if is_ended or not self.text else ends[-1]
        return self.content + self._encoded(start + line + ends[-1])

    def _encoded(self, added: str) -> bytes:
        if added.isascii() or self.encoding.startswith("utf"):
            return added.encode(self.encoding)
        try:
            forms = {added.encode(encoding) for encoding in self._possible_code_pages()}
        except UnicodeEncodeError:
            forms = set()
        if len(forms) != 1:
            foreign = "".join(dict.fromkeys(character for character in added if not character.isascii()))
            raise StopwiseError(
                f"{self.path} is in a code page that may not hold {show(foreign)}. "
                "Save it as CSV (UTF-8), or leave those characters out."
            )
        return forms.pop()

    def _possible_code_pages(self) -> list[str]:
        """The code pages in which the header still matches. A file does not name its own, so it may be any of them."""
        return [
            encoding
            for encoding, text in _decodings(self.path, self.content)
            if (header := _best_header(text, self.delimiter, self.columns)[0])
            and _fit(header, self.extras) == (len(self.columns), len(self.extras))
        ]


def open_text(
    path: Path, content: bytes, columns: Sequence[str], vocabulary: Vocabulary, extras: Sequence[str] = ()
) -> TextFile:
    """Read `content` with the encoding and delimiter under which a row names the most columns, then `extras`."""
    best: tuple[Header, str, str, str] | None = None
    delimiters = "\t,;" if path.suffix.lower() in (".tsv", ".tab") else _DELIMITERS
    for encoding, text in _decodings(path, content):
        declared = _SEPARATOR_LINE.match(text)
        body = text[declared.end() :] if declared else text
        if _NOTHING.fullmatch(body):
            return TextFile(
                path, content, text, encoding, declared[1] if declared else delimiters[0], columns, None, vocabulary
            )
        header, delimiter = _best_header(text, declared[1] if declared else delimiters, columns)
        if not declared and (header is None or len(header.matches) < len(columns)):
            header, delimiter = _header_with_spaces(text, columns) or (header, delimiter)
        if header and (best is None or _fit(header, extras) > _fit(best[0], extras)):
            best = header, delimiter, encoding, text
            if _fit(header, extras) == (len(columns), len(extras)):
                break
    if best is None:
        raise StopwiseError(f"{path}: found no header near the top. Use the header: {','.join(columns)}")
    header, delimiter, encoding, text = best
    if not header.matches and len(header.line.cells) == 1:  # the refusal should list the columns one by one
        header, delimiter = _header_of_unknown_words(text, header, delimiter)
    below = (line for line in split(text, delimiter) if line.number > header.line.number)
    table = without_remarks(path, build_table(path, header, below, columns, delimiter), vocabulary)
    if delimiter == " ":
        table = _aligned(path, table)
    # A delimiter after every row is a habit of the writer, not a slip, if the numbers have decimal points.
    padded = len(table.lines) > 1 and len({len(line.cells) for line in table.lines}) == 1
    padded = padded and any("." in str(line.at(place)) for line in table.lines for place in table.places.values())
    for line in table.lines:
        if len(line.cells) > MAX_COLUMNS:
            raise too_wide(path, line.number)
        if delimiter == ",":
            _check_split_numbers(path, table, line, padded)
        _check_cells(path, table, line)
    return TextFile(path, content, text, encoding, delimiter, columns, table, vocabulary, extras, find_style(table))


def _fit(header: Header, extras: Sequence[str]) -> tuple[int, int]:
    """How many of the problem's columns a header names, and how many of the extra ones."""
    return len(header.matches), len(match_names(header.line.cells, extras))


def _best_header(text: str, delimiters: str, columns: Sequence[str]) -> tuple[Header | None, str]:
    found = [(find_header(split(text[:_HEADER_CHARACTERS], each), columns), each) for each in delimiters]
    return max(found, key=lambda pair: (len(pair[0].matches), len(pair[0].line.cells)) if pair[0] else (-1, 0))


def _header_with_spaces(text: str, columns: Sequence[str]) -> tuple[Header, str] | None:
    """A sentence may well have all the names in it, so the next row must not be a header too, or far wider."""
    lines = split(text[:_HEADER_CHARACTERS], " ")
    while (header := find_header(lines, columns)) and len(header.matches) == len(columns):
        later = (line for line in split(text[:_HEADER_CHARACTERS], " ") if line.number > header.line.number)
        below = next((line for line in later if not str(line.at(0)).startswith("#")), header.line)
        if len(below.cells) <= len(header.line.cells) + 1 and len(match_headers(below.cells, columns)) < len(columns):
            return header, " "
        if below is header.line:
            return header, " "
    return None


def _header_of_unknown_words(text: str, header: Header, delimiter: str) -> tuple[Header, str]:
    """The row above the first numbers, split at spaces, if it is as wide as they are."""
    for above, line in pairwise(islice(split(text[:_HEADER_CHARACTERS], " "), HEADER_WITHIN)):
        if len(above.cells) == len(line.cells) > 1 and any(map(is_value, line.cells)):
            return Header(above, {}, ()), " "
    return header, delimiter


def _aligned(path: Path, table: Table) -> Table:
    """Check a table split at spaces, which cannot show an empty cell, and allow for R's row names, with no header."""
    header = table.header.line
    if table.lines and isinstance(table.lines[0].at(0), _Quoted) and len(table.lines[0].cells) == len(header.cells) + 1:
        header = Line(header.number, ["", *header.cells])
        places = {name: place + 1 for name, place in table.places.items()}
        named = [place + 1 for place in table.named]
        table = replace(table, header=replace(table.header, line=header), places=places, named=named)
    for line in table.lines:
        if len(line.cells) != len(header.cells):
            column = tidy(header.cells[min(len(line.cells), len(header.cells) - 1)])
            raise StopwiseError(
                f"{locate(path, line.number, column)}: the row has {len(line.cells)} cells for {len(header.cells)} "
                f"columns, and spaces cannot show which is which. Write {MISSING_WORD} in an empty cell, and put text "
                "with spaces in quotes."
            )
    return table


def _check_split_numbers(path: Path, table: Table, line: Line, padded: bool) -> None:
    """Refuse a row that is too long and would make sense with two of its cells joined, as in 1,5 for 1.5."""
    header = table.header.line.cells
    named = max(place for place, cell in enumerate(header) if tidy(cell)) + 1
    spills = not Line(line.number, line.cells[named:]).is_empty()
    if not spills and (padded or len(line.cells) <= len(header)):
        return
    places = table.places.values()
    for place in sorted(range(max(places) + 1), key=lambda place: place not in places):
        pair = line.at(place), line.at(place + 1)
        joined = f"{tidy(pair[0])},{pair[1]}".rstrip()
        if any(isinstance(cell, _Quoted) for cell in pair) or not (
            _SPLIT_NUMBER.fullmatch(joined) and readings(joined)
        ):
            continue
        mended = Line(line.number, [*line.cells[:place], joined, *line.cells[place + 2 :]])
        if all(is_entry(mended.at(wanted)) for wanted in places):
            name = next((name for name, at in table.places.items() if at == place), tidy(header[place]))
            raise StopwiseError(
                f"{locate(path, line.number, name)}: the row has more cells than the header has names, and "
                f"{show(joined)} may be one number split at its comma. Write numbers with a decimal point and no "
                "comma, or name every column in the header."
            )


def _check_cells(path: Path, table: Table, line: Line) -> None:
    """Refuse a row whose cells have shifted, or in which stray quotes enclose another row."""
    header = table.header.line
    for place, cell in enumerate(line.cells):
        if place >= len(header.cells) and is_number(cell):
            raise StopwiseError(
                f"{locate(path, line.number)}: {show(cell)} is in column {place + 1}, but the header has only "
                f"{len(header.cells)}. Remove the cell that is too many, or name every column in the header."
            )
        if isinstance(cell, _Quoted) and len(inner := _LINE_END.split(cell)) > 1:
            parts = [part.split(table.delimiter) for part in inner]
            rows = [[*line.cells[:place], *parts[0]], *parts[1:-1], [*parts[-1], *line.cells[place + 1 :]]]
            if sum(all(is_entry(Line(0, row).at(at)) for at in table.places.values()) for row in rows) > 1:
                raise StopwiseError(
                    f"{locate(path, line.number, tidy(header.at(place)))}: a quote opens here and encloses "
                    f"{show(cell)}, which looks like another row. Remove the quote or the line break."
                )


class _Quoted(str):
    """A cell that was in quotes, and so is not half of a number."""


def split(text: str, delimiter: str) -> Iterator[Line]:
    """The rows that are not empty, numbered by the line on which they start.

    Unlike the csv module, this takes a quote that is never closed as text, so it cannot hide the rows after it.
    """
    if delimiter == " ":
        yield from _split_at_spaces(text)
        return
    cell, blank = _cell_pattern(delimiter), _blank_pattern(delimiter)
    declared = _SEPARATOR_LINE.match(text)
    position, number = (declared.end(), 2) if declared else (0, 1)
    while position < len(text):
        start = position
        if skipped := blank.match(text, position):
            position = skipped.end()
        first = number + _count_lines(text[start:position])
        cells: list[str] = []
        for match in cell.finditer(text, position):
            if len(cells) <= MAX_COLUMNS:
                cells.append(match[2] if match[1] is None else _Quoted(match[1].replace('""', '"')))
            position = match.end()
            if match[3] != delimiter:
                break
        number += _count_lines(text[start:position])
        if not (line := Line(first, cells)).is_empty():
            yield line


@cache
def _blank_pattern(delimiter: str) -> re.Pattern[str]:
    """Matches any number of empty rows."""
    return re.compile(rf"(?:[ \t{re.escape(delimiter)}]*+[\r\n]++)*+")


@cache
def _cell_pattern(delimiter: str) -> re.Pattern[str]:
    """Matches a cell. Its groups are the text in quotes, or else the plain text, and what ends the cell."""
    between = re.escape(delimiter)
    return re.compile(rf'(?: *+"((?:[^"]++|"")*+)" *|([^{between}\r\n]*))({between}|\r\n|\r|\n|\Z)')


def _cell_spans(text: str, delimiter: str, number: int) -> list[tuple[int, int]]:
    """Where each cell of the row on line `number`, below the first, starts and ends. Leading spaces are left out."""
    ends = islice(_LINE_END.finditer(text), number - 2, None)
    start = next(ends).end()
    if delimiter == " ":
        end = next((each.start() for each in ends), len(text))
        return [word.span() for word in _WORD.finditer(text, start, end)]
    spans = []
    for match in _cell_pattern(delimiter).finditer(text, start):
        end = match.start(3)
        spans.append((end - len(text[match.start() : end].lstrip(" ")), end))
        if match[3] != delimiter:
            break
    return spans


def _split_at_spaces(text: str) -> Iterator[Line]:
    for number, line in enumerate(_LINE_END.split(text), 1):
        cells = [
            each[2] or _Quoted(each[1].replace('""', '"')) for each in islice(_WORD.finditer(line), MAX_COLUMNS + 1)
        ]
        if cells[:1] == ["#"] and len(cells) > 1:  # it has no column of its own
            cells[:2] = [f"# {cells[1]}"]
        if not (found := Line(number, cells)).is_empty():
            yield found


def _count_lines(text: str) -> int:
    return text.count("\n") + (text.count("\r") - text.count("\r\n") if "\r" in text else 0)


def _decodings(path: Path, content: bytes) -> Iterator[tuple[str, str]]:
    """Each encoding that fits `content`, likeliest first, with the text."""
    if encoding := _unicode_encoding(content):
        try:
            text = content.decode(encoding).removeprefix("\ufeff")
        except UnicodeDecodeError:
            raise _not_text(path) from None
        _check_text(path, text)
        yield encoding, text
        if encoding != "utf-8" or text.isascii() or content.startswith(codecs.BOM_UTF8):
            return  # otherwise go on: a short name in a code page can be valid UTF-8 by chance
    _check_text(path, content.decode("latin-1"))
    own = locale.getencoding()
    for encoding in sorted(_CODE_PAGES, key=lambda page: page != own) + _OLDER_CODE_PAGES:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        yield encoding, text
    yield "utf-8", content.decode(errors="replace")  # with a stray byte from elsewhere, perhaps in a note


def line_feed(content: bytes) -> bytes:
    """A line feed in the content's own encoding."""
    return "\n".encode(_evident_encoding(content[:_SAMPLE]) or "ascii")


def ended_lines(content: bytes) -> bytes:
    """The content up to its last line end. It need not decode, since it may stop within a character."""
    feed, last = line_feed(content), 0
    for end in feed, feed.replace(b"\n", b"\r"):
        place = content.rfind(end, last)
        while place > 0 and place % len(end):  # these bytes belong to two characters
            place = content.rfind(end, last, place + len(end) - 1)
        last = last if place < 0 else place + len(end)
    return content[:last]


def _evident_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = content[::2].count(0), content[1::2].count(0)
    if abs(even - odd) > max(1, len(content) / 50):  # digits, delimiters and line ends each have a zero byte in UTF-16
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _unicode_encoding(content: bytes) -> str | None:
    if encoding := _evident_encoding(content):
        return encoding
    try:
        content.decode()
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _check_text(path: Path, text: str) -> None:
    if text.startswith("%PDF") or len(_CONTROL.findall(text[:1000])) > 3:
        raise _not_text(path)
    if stray := _CONTROL.search(text):
        row = len(_LINE_END.split(text[: stray.start()]))
        raise StopwiseError(
            f"{locate(path, row)}: holds the control character {stray[0]!r}, so the file is binary or damaged. "
            "Remove the character, or save the file again as CSV (UTF-8) or xlsx."
        )


def _not_text(path: Path) -> StopwiseError:
    return StopwiseError(
        f"{path} is binary or damaged: it is neither text nor an xlsx workbook. Save it as CSV (UTF-8) or xlsx."
    )
