"""Measurement files that are xlsx workbooks: finding the one sheet that holds the table, and reading it."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from stopwise.errors import StopwiseError
from stopwise.limits import Limit
from stopwise.measurements import sheet_edits
from stopwise.measurements.cell_values import Style, find_style
from stopwise.measurements.columns import Vocabulary
from stopwise.measurements.elapsed import as_elapsed, seconds_of
from stopwise.measurements.remarks import without_remarks
from stopwise.measurements.table import (
    MAX_COLUMNS,
    MAX_UNPACKED_BYTES,
    Line,
    Table,
    build_table,
    find_header,
    locate,
    too_wide,
)

_LAST_ROW = 1_048_576
_TIMES = datetime.time, datetime.timedelta


@dataclass(frozen=True)
class Workbook:
    path: Path
    content: bytes
    part: str  # the sheet's name inside the zip archive
    columns: Sequence[str]
    table: Table | None  # None if every sheet is empty

    @property
    def style(self) -> Style:
        return find_style(self.table) if self.table else Style()

    def grown(self, content: bytes) -> None:
        """An archive is always read afresh."""

    def with_header(self) -> bytes:
        return sheet_edits.add_row(self.path, self.content, self.part, 1, dict(enumerate(self.columns)), False)

    def with_row(self, cells: Mapping[int, object]) -> bytes:
        assert self.table is not None
        cells = {place: str(cell) if isinstance(cell, Limit) else cell for place, cell in cells.items()}
        number = self.table.last_row + 1
        return sheet_edits.add_row(self.path, self.content, self.part, number, cells, bool(self.table.lines))


def blank_workbook() -> bytes:
    import openpyxl

    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.worksheets[0].title = "Measurements"
    book.save(buffer)
    return buffer.getvalue()


def open_workbook(path: Path, content: bytes, columns: Sequence[str], vocabulary: Vocabulary) -> Workbook:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl warns of what it would drop on saving, and it never saves
            if sum(item.file_size for item in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise StopwiseError(
                    f"{path} unpacks to more than the limit of {MAX_UNPACKED_BYTES // 10**6} MB. "
                    "Copy the measurements to a workbook of their own."
                )
            return _read(path, content, archive, columns, vocabulary)
    except (StopwiseError, ImportError):
        raise
    except Exception as error:  # zipfile, the XML parser and openpyxl each have their own, and many built-in ones
        raise StopwiseError(
            f"{path} is damaged, or is an archive other than an xlsx workbook. Save it again as xlsx or CSV."
        ) from error


def _read(
    path: Path, content: bytes, archive: zipfile.ZipFile, columns: Sequence[str], vocabulary: Vocabulary
) -> Workbook:
    import openpyxl

    sheets = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False).worksheets
    found = [(sheet, header) for sheet in sheets if (header := find_header(_lines(sheet), columns))]
    if not found:
        return Workbook(path, content, sheets[0]._worksheet_path, columns, None)
    complete = [repr(sheet.title) for sheet, header in found if len(header.matches) == len(columns)]
    if len(complete) > 1:
        raise StopwiseError(
            f"{path}: sheets {' and '.join(complete)} each have the columns {', '.join(columns)}. "
            "Keep the campaign on one sheet, and rename a column on the others."
        )
    sheet, header = max(found, key=lambda pair: pair[1].promise())
    part = sheet._worksheet_path
    formulas = sheet_edits.formulas(archive.read(part))
    wanted = {places[0]: name for name, places in header.matches.items()}

    def below() -> Iterator[Line]:
        _check_formulas(path, formulas, header.line.number, wanted)
        for line in _lines(sheet):
            if len(line.cells) > MAX_COLUMNS:
                raise too_wide(path, line.number)
            # An extra column's formula, filled down ahead of the measurements, does not make a row.
            typed = [cell for at, cell in enumerate(line.cells) if at in wanted or (line.number, at) not in formulas]
            if line.number > header.line.number and not Line(line.number, typed).is_empty():
                yield line

    table = without_remarks(path, build_table(path, header, below(), columns), vocabulary)
    return Workbook(path, content, part, columns, table)


def _lines(sheet: Any) -> Iterator[Line]:
    sheet.reset_dimensions()  # some programs state a size that leaves rows out
    with_formats = enumerate(sheet.iter_rows(), 1)  # a slower pass, which goes only as far as times are found
    for number, row in enumerate(islice(sheet.iter_rows(values_only=True), _LAST_ROW), 1):
        if row.count(None) < len(row):
            cells = ["" if cell is None else cell for cell in row[: MAX_COLUMNS + 1]]
            if any(isinstance(cell, _TIMES) for cell in cells):
                formatted = next(each for at, each in with_formats if at == number)
                cells = [_time_as_text(cell, formatted[place]) for place, cell in enumerate(cells)]
            while cells and cells[-1] == "":
                cells.pop()
            if not (line := Line(number, cells)).is_empty():
                yield line


def _time_as_text(value: object, cell: Any) -> object:
    """A time as a text file would hold it. Typed as 4:22, it is stored as hours, but may have been meant as minutes."""
    if not isinstance(value, _TIMES) or (seconds := seconds_of(value)) < 0:
        return value
    text = as_elapsed(seconds)
    return text if "s" in cell.number_format.lower() else text.removesuffix(":00")


def _check_formulas(
    path: Path, formulas: Mapping[tuple[int, int], tuple[str, bool]], header_row: int, wanted: Mapping[int, str]
) -> None:
    for (number, place), (formula, has_value) in formulas.items():
        if number <= header_row or place not in wanted:
            continue
        where, column = locate(path, number, wanted[place]), sheet_edits.letters(place)
        if not has_value:
            raise StopwiseError(
                f"{where}: the formula ={formula} has no saved value. "
                "Open the workbook in a spreadsheet and save it, or type the number."
            )
        if re.match(rf"SUBTOTAL\(|(?:SUM|AVERAGE|MEDIAN)\(\$?{column}\$?\d+:\$?{column}\$?\d+\)", formula):
            raise StopwiseError(
                f"{where}: ={formula} sums up the column and is not a measurement. Move it to another sheet."
            )
