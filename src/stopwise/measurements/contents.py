"""A measurement file's bytes as rows, and with one more. The format is in docs/measurement-files.md."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from stopwise.errors import StopwiseError
from stopwise.limits import Limit
from stopwise.measurements.cell_values import is_number, read_values
from stopwise.measurements.columns import YES_NO, Value, Vocabulary
from stopwise.measurements.table import MAX_BYTES, Table, extra_places, locate, tidy
from stopwise.measurements.text_files import TextFile, open_text
from stopwise.measurements.workbooks import Workbook, blank_workbook, open_workbook


@dataclass(frozen=True)
class Row:
    number: int  # as an editor or a spreadsheet shows it
    values: dict[str, Value]


@dataclass(frozen=True)
class Contents:
    file: TextFile | Workbook
    rows: list[Row]
    vocabulary: Vocabulary
    extras: Sequence[str] = ()  # the other columns that were looked for, which can settle a file's code page

    @classmethod
    def of(
        cls, path: Path, content: bytes, columns: Sequence[str], vocabulary: Vocabulary, extras: Sequence[str] = ()
    ) -> "Contents":
        file = _open(path, content, columns, vocabulary, extras)
        return cls(file, _rows(file, vocabulary), vocabulary, extras)

    def updated(self, content: bytes) -> "Contents":
        """What `of` would give for this content. Rows that were merely added are the only ones read."""
        if content == self.file.content:
            return self
        if (file := self.file.grown(content)) and file.table:
            later = replace(file, table=replace(file.table, lines=file.table.lines[len(self.rows) :]))
            return replace(self, file=file, rows=self.rows + _rows(later, self.vocabulary))
        return Contents.of(self.file.path, content, self.file.columns, self.vocabulary, self.extras)

    def with_header(self, extras: Sequence[str]) -> "Contents":
        """Of an empty file: with the wanted columns, and then the extra ones."""
        return self.updated(replace(self.file, columns=[*self.file.columns, *extras]).with_header())

    def with_row(self, values: dict[str, Value], notes: Mapping[str, object]) -> "Contents":
        """With one more row in the file's own format, once that is seen to read back exactly."""
        if (table := self.file.table) is None:
            return self.with_header(list(notes)).with_row(values, notes)
        cells = {place: notes[name] for name, place in extra_places(self.file.path, table, list(notes)).items()}
        for name, place in table.places.items():
            value = values[name]
            cells[place] = value if isinstance(value, Limit) else self.vocabulary.written(name, value)
            if name in self.vocabulary.yes_no and isinstance(value, float):
                cells[place] = _as_answer(table, place, value)
        content = self.file.with_row(cells)
        try:
            after = self.updated(content)
        except StopwiseError as error:
            raise StopwiseError(f"The row was not added, since the file would then be refused: {error}") from None
        if after.rows[:-1] != self.rows or [row.values for row in after.rows[len(self.rows) :]] != [values]:
            raise StopwiseError(
                f"{self.file.path}: the row was not added, since the file would not read back the same. "
                "Look for a stray quote, or add the row yourself."
            )
        return after


def blank_content(path: Path) -> bytes:
    if path.suffix.lower() in (".xls", ".xlsm", ".xlsb", ".ods", ".numbers"):
        raise StopwiseError(f"{path}: cannot create a {path.suffix} file. End the name in .csv, .tsv or .xlsx.")
    return blank_workbook() if path.suffix.lower() == ".xlsx" else b""


def _open(
    path: Path, content: bytes, columns: Sequence[str], vocabulary: Vocabulary, extras: Sequence[str]
) -> TextFile | Workbook:
    if len(content) > MAX_BYTES:
        raise StopwiseError(f"{path} is past the limit of {MAX_BYTES // 10**6} MB. Keep one campaign in each file.")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise StopwiseError(f"{path} is an old .xls workbook or has a password. Save it as plain xlsx or CSV.")
    if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return open_workbook(path, content, columns, vocabulary)
    return open_text(path, content, columns, vocabulary, extras)


def _rows(file: TextFile | Workbook, vocabulary: Vocabulary) -> list[Row]:
    if (table := file.table) is None:
        return []
    for line in table.header.above:  # sorting a whole sheet moves the header below the numbers
        cells = {name: line.at(place) for name, place in table.places.items()}
        if all(is_number(cell) or (vocabulary.word(name, tidy(cell)) is not None) for name, cell in cells.items()):
            raise StopwiseError(
                f"{locate(file.path, line.number)}: this looks like a measurement, but the header is below it, in "
                f"row {table.header.line.number}. Move the header above it, or delete the row."
            )
    values = read_values(file.path, table, file.style, vocabulary)
    return [Row(line.number, each) for line, each in zip(table.lines, values, strict=True)]


def _as_answer(table: Table, place: int, value: float) -> object:
    """A 1 or 0 in the words that the row above uses."""
    last = table.lines[-1].at(place) if table.lines else ""
    written = tidy(last)
    if value not in (0, 1) or written.lower() not in YES_NO:
        return value
    if isinstance(last, bool):
        return bool(value)
    word = (("no", "yes") if written.lower() in ("no", "yes") else ("false", "true"))[int(value)]
    return word.upper() if written.isupper() else word.title() if written.istitle() else word
