"""Parses a measurement file's bytes into rows, and gives the bytes with one more row, or with a pending row completed.

The format is described in docs/reference/measurement-files.md.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from stopwise._utils.errors import ColumnError, StopwiseError
from stopwise.measurements.cell_values import as_elapsed, is_number, read_values, readings, replacement, seconds_in
from stopwise.measurements.layout import PLACEHOLDER, PLAIN, Layout, guessed_headers
from stopwise.measurements.selection import NeedsWhere, Selection
from stopwise.measurements.table import (
    MAX_BYTES,
    PENDING,
    YES_NO,
    CensoredReading,
    Line,
    MissingColumns,
    Name,
    Table,
    Value,
    Vocabulary,
    extra_places,
    is_pending,
    locate,
    match_names,
    show,
    tidy,
)
from stopwise.measurements.text_files import Edit, TextFile, open_text
from stopwise.measurements.workbooks import Workbook, blank_workbook, open_workbook

_ZIP = b"PK\x03\x04", b"PK\x05\x06"  # the first bytes of an xlsx workbook
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"  # the first bytes of an xls workbook, or of one with a password
_MOST_SUGGESTIONS = 4  # rounds of trying the options that a refusal suggests, to see what else they need


@dataclass(frozen=True)
class Row:
    number: int  # as an editor or a spreadsheet shows it
    values: dict[str, Value]

    @property
    def pending(self) -> list[str]:
        """The outcomes whose readings have not come."""
        return [name for name, value in self.values.items() if value is PENDING]


@dataclass(frozen=True)
class Contents:
    """A parsed file. Its rows use the problem's names, while `file` and `vocabulary` use the file's own headers."""

    file: TextFile | Workbook
    own_vocabulary: Vocabulary  # by the problem's names
    vocabulary: Vocabulary
    extras: Sequence[str]  # the other columns that were looked for, which can settle a file's code page
    layout: Layout
    selection: Selection | None  # None if the file is empty
    lines: list[Line]  # those that are measurements
    rows: list[Row]  # one for each of them

    @classmethod
    def of(
        cls,
        path: Path,
        content: bytes,
        columns: Sequence[str],
        vocabulary: Vocabulary,
        extras: Sequence[str] = (),
        layout: Layout = PLAIN,
    ) -> "Contents":
        """Parse the bytes. If other options would make the file readable, the error suggests all of them."""
        first: StopwiseError | None = None
        for _ in range(_MOST_SUGGESTIONS):
            try:
                found = _parsed(path, content, columns, vocabulary, extras, layout)
            except (MissingColumns, NeedsWhere) as error:
                first, layout = first or error, _suggested(layout, error)
                if PLACEHOLDER in layout.columns.values():
                    break
            except StopwiseError:
                if first is None:
                    raise
                break
            else:
                if first is None:
                    return found
                break
        if isinstance(first, NeedsWhere):
            raise StopwiseError(f"{first} To read the file as it is, give: {layout.as_options()}")
        how = f"Fill in each {PLACEHOLDER}" if PLACEHOLDER in layout.columns.values() else "Check this guess"
        raise StopwiseError(
            f"{first}\nOr leave the file as it is, and say which column is which. {how}: {layout.as_options()}"
        )

    def grown(self, content: bytes) -> "Contents | None":
        """The same as `of` for longer content, from parsing only the added rows. None if that might differ."""
        if content == self.file.content:
            return self
        file = self.file.grown(content)
        if not (file and file.table and self.file.table and self.selection):
            return None
        try:
            later = self.selection.of(replace(file.table, lines=file.table.lines[len(self.file.table.lines) :]))
        except NeedsWhere:
            return None
        rows = _rows(file, later, self.vocabulary, self.layout)
        return replace(self, file=file, lines=self.lines + later.lines, rows=self.rows + rows)

    def updated(self, content: bytes) -> "Contents":
        return self.grown(content) or Contents.of(
            self.file.path, content, self._names(), self.own_vocabulary, self.extras, self.layout
        )

    def _names(self) -> list[str]:
        return [self.layout.name(header) for header in self.file.columns]

    def warnings(self) -> list[str]:
        return self.selection.warnings(self.file.table, self.lines) if self.selection and self.file.table else []

    def lacks_values(self, unended: bytes) -> bool:
        return isinstance(self.file, TextFile) and self.file.lacks_values(unended)

    def with_header(self, extras: Sequence[str]) -> "Contents":
        """An empty file with a header: the problem's columns, those that select rows, and then the extra ones."""
        headers = self.layout.new_header(self._names())
        headers += [name for name in extras if not match_names(list(self.layout.where), [name])]
        return self.updated(replace(self.file, columns=headers).with_header())

    def with_row(self, values: dict[str, Value], notes: Mapping[str, object]) -> "Contents":
        """The contents with one more row in the file's own format. It is an error unless that reads back exactly."""
        if (table := self.file.table) is None:
            return self.with_header(list(notes)).with_row(values, notes)
        places = extra_places(self.file.path, table, list(notes)) if notes else {}
        cells = {place: notes[name] for name, place in places.items()}
        for header, place in table.places.items():
            cells[place] = self._cell(table, header, values[self.layout.name(header)])
        after = self._read_back(self.file.with_row(self._with_selectors(cells)), "added")
        if after.rows[:-1] != self.rows or [row.values for row in after.rows[len(self.rows) :]] != [values]:
            raise StopwiseError(
                f"{self.file.path}: the row was not added, since the file would not read back the same. "
                "Look for a stray quote, or add the row yourself."
            )
        return after

    def with_readings(self, index: int, row: Row, notes: Mapping[str, object]) -> tuple["Contents", Edit | None]:
        """The contents with the pending row at `index` filled in to give `row`, and for a text file that edit.

        It is an error unless that reads back exactly.
        """
        table = self.file.table
        assert table is not None
        cells = {place: notes[name] for name, place in extra_places(self.file.path, table, list(notes)).items()}
        for header, place in table.places.items():
            if row.values[name := self.layout.name(header)] != self.rows[index].values[name]:
                cells[place] = self._cell(table, header, row.values[name])
        if isinstance(self.file, TextFile):
            edit = self.file.with_cells(row.number, cells)
            after = self._read_back(edit.applied(self.file.content), "completed")
        else:
            edit, after = None, self._read_back(self.file.with_cells(row.number, cells), "completed")
        if after.rows != [*self.rows[:index], row, *self.rows[index + 1 :]]:
            raise StopwiseError(
                f"{locate(self.file.path, row.number)}: the row was not completed, since the rows would not read back "
                "the same. Leave out any extra value that `where` selects by or that has a line break, or type the "
                "reading into the file."
            )
        return after, edit

    def _read_back(self, content: bytes, done: str) -> "Contents":
        try:
            return self.updated(content)
        except StopwiseError as error:
            raise StopwiseError(f"The row was not {done}, since the file would then be refused: {error}") from None

    def _cell(self, table: Table, header: str, value: Value) -> object:
        """A value in the file's own words, and in the form of the last one in its column that is not pending."""
        cell = value if isinstance(value, CensoredReading) else self.vocabulary.written(header, value)
        is_exact_number = isinstance(cell, float) and header not in self.vocabulary.yes_no
        is_taken = (found := replacement(self.vocabulary, header, cell)) is not None and found[1] != value
        for word, meaning in self.vocabulary.replaced.get(header, {}).values():
            if meaning == value and (is_taken or not is_exact_number):
                return self._as_cell(word)
        if is_taken:
            raise ColumnError(
                f"{self.file.path}: the row was not written, since `replace` gives {show(cell)} another meaning.",
                self.layout.name(header),
            )
        name, latest_first = self.layout.name(header), zip(reversed(self.lines), reversed(self.rows), strict=True)
        above = next(
            (line.at(table.places[header]) for line, row in latest_first if row.values[name] is not PENDING), ""
        )
        if not isinstance(cell, float):
            return self._as_cell(cell) if isinstance(cell, Name) and self.vocabulary.is_coded(header) else cell
        if not is_exact_number:
            return _as_answer(above, cell)
        if seconds_in(tidy(above)) is not None and seconds_in(elapsed := as_elapsed(abs(cell))) == cell:
            return Name(elapsed)
        return cell

    def _with_selectors(self, cells: dict[int, object]) -> dict[int, object]:
        """The cells, with the values that `where` requires of a measurement."""
        assert self.selection is not None
        for header, place in self.selection.places.items():
            choices = self.layout.where[header]
            if place not in cells and len(choices) > 1:
                raise ColumnError(
                    f"{self.file.path}: `where` allows several values of {header!r}. Give the new row's own.", header
                )
            cells.setdefault(place, self._as_cell(choices[0]))
            if not self.selection.admits(place, cells[place]):
                raise ColumnError(
                    f"{self.file.path}: the row was not added, since `where` would leave it out: its {header!r} is "
                    f"{show(cells[place])}, not {' or '.join(map(show, choices))}.",
                    self.layout.name(header),
                )
        return cells

    def _as_cell(self, text: str) -> object:
        """Text from the options. A number gets the file's decimal mark, and is a number in a workbook."""
        number = readings(text).get(".")
        if number is not None and repr(number).removesuffix(".0") == text:
            return number
        return Name(text) if text else text


def blank_content(path: Path) -> bytes:
    if path.suffix.lower() in (".xls", ".xlsm", ".xlsb", ".ods", ".numbers"):
        raise StopwiseError(f"{path}: cannot create a {path.suffix} file. End the name in .csv, .tsv or .xlsx.")
    return blank_workbook() if path.suffix.lower() == ".xlsx" else b""


def is_archive(content: bytes) -> bool:
    return content.startswith((*_ZIP, _OLD_OFFICE))


def _suggested(layout: Layout, error: MissingColumns | NeedsWhere) -> Layout:
    if isinstance(error, NeedsWhere):
        return replace(layout, where={**layout.where, **error.where})
    guesses = {layout.name(header): guess for header, guess in guessed_headers(error).items()}
    return replace(layout, columns={**layout.columns, **guesses})


def _parsed(
    path: Path, content: bytes, names: Sequence[str], own: Vocabulary, extras: Sequence[str], layout: Layout
) -> Contents:
    vocabulary = layout.vocabulary(names, own)
    file = _open(path, content, [layout.header(name) for name in names], vocabulary, extras)
    if file.table is None:
        return Contents(file, own, vocabulary, extras, layout, None, [], [])
    _check_above_header(path, file.table, vocabulary)
    selection = Selection(path, file.table, layout, vocabulary)
    table = selection.of(file.table)
    rows = _rows(file, table, vocabulary, layout)
    return Contents(file, own, vocabulary, extras, layout, selection, table.lines, rows)


def _open(
    path: Path, content: bytes, columns: Sequence[str], vocabulary: Vocabulary, extras: Sequence[str]
) -> TextFile | Workbook:
    if len(content) > MAX_BYTES:
        raise StopwiseError(f"{path} is past the limit of {MAX_BYTES // 10**6} MB. Keep one campaign in each file.")
    if content.startswith(_OLD_OFFICE):
        raise StopwiseError(f"{path} is an old .xls workbook or has a password. Save it as plain xlsx or CSV.")
    if content.startswith(_ZIP):
        return open_workbook(path, content, columns, vocabulary)
    return open_text(path, content, columns, vocabulary, extras)


def _check_above_header(path: Path, table: Table, vocabulary: Vocabulary) -> None:
    for line in table.header.above:  # sorting a whole sheet moves the header below the numbers
        cells = {name: line.at(place) for name, place in table.places.items()}
        if all(
            is_number(cell) or is_pending(tidy(cell)) or vocabulary.word(name, tidy(cell)) is not None
            for name, cell in cells.items()
        ):
            raise StopwiseError(
                f"{locate(path, line.number)}: this looks like a measurement, but the header is below it, in "
                f"row {table.header.line.number}. Move the header above it, or delete the row."
            )


def _rows(file: TextFile | Workbook, table: Table, vocabulary: Vocabulary, layout: Layout) -> list[Row]:
    values = read_values(file.path, table, file.style, vocabulary)
    if layout.columns:
        names = [layout.name(header) for header in table.places]
        values = [dict(zip(names, each.values(), strict=True)) for each in values]
    return [Row(line.number, each) for line, each in zip(table.lines, values, strict=True)]


def _as_answer(above: object, value: float) -> object:
    """A 1 or 0 in the words that the row above uses."""
    written = tidy(above)
    if value not in (0, 1) or written.lower() not in YES_NO:
        return value
    if isinstance(above, bool):
        return bool(value)
    word = (("no", "yes") if written.lower() in ("no", "yes") else ("false", "true"))[int(value)]
    return word.upper() if written.isupper() else word.title() if written.istitle() else word
