"""Measurement files that are xlsx workbooks: finding the sheet that holds the table, reading it, and writing a row.

openpyxl reads them, but a row is added by editing the sheet's XML. Saving through openpyxl would drop the values of
formulas, along with drawings and much else, and round numbers to 16 digits.
"""

import datetime
import html
import io
import posixpath
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from stopwise._utils.errors import StopwiseError
from stopwise.measurements.cell_values import Style, as_elapsed, find_style, seconds_of
from stopwise.measurements.selection import without_remarks
from stopwise.measurements.table import (
    MAX_COLUMNS,
    MAX_UNPACKED_BYTES,
    Line,
    Table,
    Vocabulary,
    build_table,
    find_header,
    locate,
    too_wide,
)

_PREFIX = r"(?:\w+:)?"
_RANGE = re.compile(r"([A-Z]+)(\d+)(?::([A-Z]+)(\d+))?")
_AFTER_CALCULATION = (  # what may follow calcPr in a workbook
    "oleSize|customWorkbookViews|pivotCaches|smartTagPr|smartTagTypes|webPublishing|fileRecoveryPr|"
    "webPublishObjects|extLst"
)

_LAST_ROW = 1_048_576
_TIMES = datetime.time, datetime.timedelta


@dataclass(frozen=True)
class Workbook:
    """A workbook, with the table on the one sheet that holds the measurements."""

    path: Path
    content: bytes
    part: str  # the sheet's name inside the zip archive
    columns: Sequence[str]
    table: Table | None  # None if every sheet is empty

    @property
    def style(self) -> Style:
        return find_style(self.table) if self.table else Style()

    def grown(self, content: bytes) -> None:
        """Always None, since a zip archive cannot be parsed in part."""

    def with_header(self) -> bytes:
        return _write_row(self.path, self.content, self.part, 1, dict(enumerate(self.columns)), False)

    def with_row(self, cells: Mapping[int, object]) -> bytes:
        assert self.table is not None
        return _write_row(self.path, self.content, self.part, self.table.last_row + 1, cells, bool(self.table.lines))

    def with_cells(self, number: int, cells: Mapping[int, object]) -> bytes:
        """The workbook with these cells put into a row that it has."""
        return _write_row(self.path, self.content, self.part, number, cells, like_above=False, is_new=False)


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
    sheet, header = max(found, key=lambda pair: pair[1].plausibility())
    part = sheet._worksheet_path
    formulas = _formula_cells(archive.read(part))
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
        where, column = locate(path, number, wanted[place]), _letters(place)
        if not has_value:
            raise StopwiseError(
                f"{where}: the formula ={formula} has no saved value. "
                "Open the workbook in a spreadsheet and save it, or type the number."
            )
        if re.match(rf"SUBTOTAL\(|(?:SUM|AVERAGE|MEDIAN)\(\$?{column}\$?\d+:\$?{column}\$?\d+\)", formula):
            raise StopwiseError(
                f"{where}: ={formula} sums up the column and is not a measurement. Move it to another sheet."
            )


def _formula_cells(sheet: bytes) -> dict[tuple[int, int], tuple[str, bool]]:
    """Each formula by row number and place, and whether its value was saved with it."""
    found: dict[tuple[int, int], tuple[str, bool]] = {}
    if not re.search(rb"[<:]f[\s/>]", sheet):
        return found
    for number, row in _rows(sheet.decode()).items():
        for place, cell in _cells(row[3] or "").items():
            if formula := _FORMULA.search(cell[0]):
                value = _VALUE.search(cell[0])
                saved = bool(value and (value[3] or _attribute(cell[2], "t") == "str"))
                found[number, place] = html.unescape(formula[3] or ""), saved
    return found


def _write_row(
    path: Path,
    content: bytes,
    part: str,
    number: int,
    cells: Mapping[int, object],
    like_above: bool,
    is_new: bool = True,
) -> bytes:
    """The workbook with `cells` put in row `number` of the sheet `part`, formatted like the row above if asked."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as new:
        names = old.namelist()
        if any(name.startswith("_xmlsignatures/") for name in names):
            raise StopwiseError(f"{path} is signed, and a change would void the signature. Use an unsigned copy.")
        sheet = old.read(part).decode()
        _check_free(path, sheet, number, cells)
        sheet = _put_row(path, sheet, number, cells, like_above)
        edited = {part: _grow(sheet, "autoFilter", number) if is_new else sheet}
        folder, name = posixpath.split(part)
        if is_new and (links := f"{folder}/_rels/{name}.rels") in names:
            for link in _element("Relationship").finditer(old.read(links).decode()):
                if _attribute(link[2], "Type").endswith("/table"):
                    table = posixpath.normpath(posixpath.join(folder, _attribute(link[2], "Target"))).lstrip("/")
                    edited[table] = _grow(old.read(table).decode(), "table|autoFilter", number, min(cells))
        if "xl/workbook.xml" in names:
            edited["xl/workbook.xml"] = _ask_to_recalculate(old.read("xl/workbook.xml").decode())
        for name in names:
            new.writestr(name, edited[name] if name in edited else old.read(name))
    return buffer.getvalue()


def _check_free(path: Path, sheet: str, number: int, cells: Mapping[int, object]) -> None:
    protection = _element("sheetProtection").search(sheet)
    if protection and _attribute(protection[2], "sheet") in ("1", "true"):
        raise StopwiseError(f"{path}: the sheet is protected against changes. Unprotect it, or type the row yourself.")
    for merged in _element("mergeCell").finditer(sheet):
        area = _RANGE.fullmatch(_attribute(merged[2], "ref"))
        in_row = area and area[3] and int(area[2]) <= number <= int(area[4])
        if area and in_row and any(_place(area[1]) <= place <= _place(area[3]) for place in cells):
            raise StopwiseError(f"{locate(path, number)}: the merged cells {area[0]} would hide a value. Unmerge them.")


def _put_row(path: Path, sheet: str, number: int, values: Mapping[int, object], like_above: bool) -> str:
    data = _DATA.search(sheet)
    if data is None:
        raise StopwiseError(f"{path}: the sheet is laid out in an unknown way. Save it again as xlsx or CSV.")
    prefix, body = data[1], data[3] or ""
    rows = _rows(body)
    row = rows.get(number)  # an empty row is there if it has formatting
    present = _cells(row[3] or "") if row else {}
    above = _cells(rows[number - 1][3] or "") if like_above and number - 1 in rows else {}
    cells = {place: cell[0] for place, cell in present.items()}
    for place, value in values.items():
        if _FORMULA.search(cells.get(place, "")):
            raise StopwiseError(
                f"{locate(path, number)}: the row would overwrite the formula in {_letters(place)}{number}. "
                "Clear that cell, or type the row yourself."
            )
        model = above.get(place) or present.get(place)
        style = _attribute(model[2], "s") if model else ""
        if place not in present and not isinstance(value, float):
            style = ""  # the cell above may be formatted as a date
        cells[place] = _write_cell(prefix, f"{_letters(place)}{number}", style, value)
    kept = re.sub(r"""\s(?:r|spans|hidden)\s*=\s*(["']).*?\1""", "", row[2]) if row else ""
    written = f'<{prefix}row r="{number}"{kept}>{"".join(cells[place] for place in sorted(cells))}</{prefix}row>'
    following = next((each.start() for at, each in rows.items() if at > number), len(body))
    start, end = row.span() if row else (following, following)
    body = body[:start] + written + body[end:]
    before = re.sub(rf"<{_PREFIX}dimension\s[^>]*>(?:</{_PREFIX}dimension>)?", "", sheet[: data.start()])
    last = max(_place(name) for name in set(re.findall(r"""\sr=["']([A-Z]+)\d""", body)))
    if found := re.search(rf"<{_PREFIX}dimension\s", sheet[: data.start()]):
        size = f'<{prefix}dimension ref="A1:{_letters(last)}{max([number, *rows])}"/>'
        before = before[: found.start()] + size + before[found.start() :]
    return f"{before}<{prefix}sheetData>{body}</{prefix}sheetData>{sheet[data.end() :]}"


def _write_cell(prefix: str, address: str, style: str, value: object) -> str:
    if isinstance(value, bool):
        kind, inner = "b", f"<{prefix}v>{value:d}</{prefix}v>"
    elif isinstance(value, int | float):
        kind, inner = "n", f"<{prefix}v>{value!r}</{prefix}v>"
    else:  # an inline string is never taken for a formula
        text = html.escape(str(value), quote=False).replace("\r", "&#13;")
        kind, inner = "inlineStr", f'<{prefix}is><{prefix}t xml:space="preserve">{text}</{prefix}t></{prefix}is>'
    styled = f' s="{style}"' if style else ""
    return f'<{prefix}c r="{address}"{styled} t="{kind}">{inner}</{prefix}c>'


def _grow(xml: str, elements: str, number: int, place: int | None = None) -> str:
    """Extend tables and filters that end just above the new row (and span `place`), as typing the row would."""

    def grown(match: re.Match[str]) -> str:
        if int(match[4]) != number - 1 or (place is not None and not _place(match[2]) <= place <= _place(match[3])):
            return match[0]
        return f'{match[1]}{number}"'

    return re.sub(rf'(<{_PREFIX}(?:{elements})(?=\s)[^>]*?\sref="([A-Z]+)\d+:([A-Z]+))(\d+)"', grown, xml)


def _ask_to_recalculate(book: str) -> str:
    """Saved values of formulas do not count the new row, so have the spreadsheet renew them on opening."""
    if found := _element("calcPr").search(book):
        kept = re.sub(r"""\sfullCalcOnLoad\s*=\s*(["']).*?\1""", "", found[2])
        return f'{book[: found.start()]}<{found[1]}calcPr{kept} fullCalcOnLoad="1"/>{book[found.end() :]}'
    if found := re.search(rf"<({_PREFIX})(?:{_AFTER_CALCULATION})[\s/>]|</({_PREFIX})workbook>", book):
        prefix = found[1] or found[2] or ""
        return f'{book[: found.start()]}<{prefix}calcPr fullCalcOnLoad="1"/>{book[found.start() :]}'
    return book


def _element(name: str) -> re.Pattern[str]:
    """Matches an element that does not nest; its groups are the prefix, the attributes and the content."""
    return re.compile(rf"<({_PREFIX}){name}(?=[\s/>])([^>]*?)(?:/>|>(.*?)</\1{name}>)", re.DOTALL)


_DATA, _ROW, _CELL, _FORMULA, _VALUE = map(_element, ("sheetData", "row", "c", "f", "v"))


def _attribute(attributes: str, name: str) -> str:
    match = re.search(rf"""\s{name}\s*=\s*(["'])(.*?)\1""", attributes)
    return match[2] if match else ""


def _letters(place: int) -> str:
    """The name of a column in a spreadsheet: A for 0, AA for 26."""
    return (_letters(place // 26 - 1) if place >= 26 else "") + chr(ord("A") + place % 26)


def _place(name: str) -> int:
    return sum((ord(letter) - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(name))) - 1


def _cells(row: str) -> dict[int, re.Match[str]]:
    cells, place = {}, -1
    for cell in _CELL.finditer(row):
        address = _RANGE.match(_attribute(cell[2], "r"))
        place = _place(address[1]) if address else place + 1
        cells[place] = cell
    return cells


def _rows(sheet: str) -> dict[int, re.Match[str]]:
    rows, number = {}, 0
    for row in _ROW.finditer(sheet):
        number = int(_attribute(row[2], "r") or number + 1)
        rows[number] = row
    return rows
