"""Workbooks are read by content, and a new row changes nothing else in them."""

import datetime
import zipfile

import openpyxl
import pytest
from openpyxl.worksheet.table import Table
from support import append_measurement, read_measurements

from stopwise._utils.errors import StopwiseError
from stopwise.measurements.contents import Row

COLUMNS = ["x", "y"]
VALUES = {"x": 0.1 + 0.2, "y": -1e-300}
SHEET = "xl/worksheets/sheet1.xml"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "m.xlsx"


def save(path, *sheets, change=lambda sheet: None):
    book = openpyxl.Workbook()
    for index, rows in enumerate(sheets):
        sheet = book.create_sheet() if index else book.active
        for row in rows:
            sheet.append(row)
    change(book.active)
    book.save(path)


def parts(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def repack(path, contents):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in contents.items():
            archive.writestr(name, content)


def test_reads_the_sheet_with_the_header_whatever_the_suffix(tmp_path):
    path = tmp_path / "m.csv"
    save(path, [["Notes"]], [["Title"], [], [None, "Y", "X"], [None, True, "1,5"], [], [None, "no", 2.25]])
    assert read_measurements(path, COLUMNS, yes_no=["y"]) == [Row(4, {"x": 1.5, "y": 1}), Row(6, {"x": 2.25, "y": 0})]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([1, datetime.date(2024, 5, 1)], "row 2, column 'y': '2024-05-01.* is a date"),
        ([1, True], "row 2, column 'y': 'True' is not a number"),
        ([1, "#DIV/0!"], "is not a number"),
        ([None, 1], "row 2, column 'x': the cell is empty"),
        (["=1+1", "=2+2"], "row 2, column 'x': the formula .* no saved value"),
    ],
)
def test_bad_cells(path, row, message):
    save(path, [COLUMNS, row])
    with pytest.raises(StopwiseError, match=message):
        read_measurements(path, COLUMNS)


def test_a_total_is_not_a_measurement(path):
    save(path, [COLUMNS, [1, 2], [3, 4], ["=SUM(A2:A3)", 6]])
    repack(path, parts(path) | {SHEET: parts(path)[SHEET].replace(b"</f>", b"</f><v>4</v>")})
    with pytest.raises(StopwiseError, match="row 4, column 'x': .* not a measurement"):
        read_measurements(path, COLUMNS)


def test_two_sheets_with_the_header(path):
    save(path, [COLUMNS], [COLUMNS])
    with pytest.raises(StopwiseError, match="sheets 'Sheet' and 'Sheet1'"):
        read_measurements(path, COLUMNS)


def test_unpacked_size(path):
    repack(path, {SHEET: b" " * 30_000_001})
    with pytest.raises(StopwiseError, match="unpacks to more than the limit of 30 MB"):
        read_measurements(path, COLUMNS)


def test_creates_a_workbook_that_reads_back_exactly(path):
    for _ in range(2):
        append_measurement(path, COLUMNS, VALUES)
    assert read_measurements(path, COLUMNS) == [Row(2, VALUES), Row(3, VALUES)]
    assert list(openpyxl.load_workbook(path, read_only=True).active.values) == [("x", "y"), *[(*VALUES.values(),)] * 2]


def test_appending_keeps_everything_else(path):
    def decorate(sheet):
        sheet.add_table(Table(displayName="Runs", ref="A1:D2"))
        sheet["A2"].number_format = "0.00"
        sheet["B9"].number_format = "0.0"

    rows = [["x", "twice", "y", "note"], [1, "=A2*2", "=3+4"], [None, "=A3*2"]]
    save(path, rows, [["Other", "=1+1"]], change=decorate)
    before = parts(path) | {"xl/media/image1.png": b"picture"}
    before[SHEET] = before[SHEET].replace(b"</f><v></v>", b"</f><v>7</v>").replace(b"</f><v />", b"</f><v>7</v>")
    before[SHEET] = before[SHEET].replace(b"</f><v/>", b"</f><v>7</v>")
    repack(path, before)

    append_measurement(path, COLUMNS, VALUES, {"note": "=A1 & <b>"})

    assert read_measurements(path, COLUMNS) == [Row(2, {"x": 1, "y": 7}), Row(3, VALUES)]
    changed = {name for name, content in before.items() if parts(path)[name] != content}
    assert changed <= {SHEET, "xl/workbook.xml", "xl/tables/table1.xml"}
    sheet = openpyxl.load_workbook(path).active
    assert (sheet["D3"].value, sheet["D3"].data_type) == ("=A1 & <b>", "s")
    assert (sheet["B3"].value, sheet["A3"].number_format, sheet.tables["Runs"].ref) == ("=A3*2", "0.00", "A1:D3")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda sheet: sheet.merge_cells("A2:B2"), "merged cells A2:B2"),
        (lambda sheet: sheet.protection.enable(), "protected"),
        (lambda sheet: sheet.cell(2, 3, "=1+1"), "overwrite the formula in C2"),
    ],
)
def test_refuses_to_lose_anything(path, change, message):
    save(path, [[*COLUMNS, "note"]], change=change)
    before = path.read_bytes()
    with pytest.raises(StopwiseError, match=message):
        append_measurement(path, COLUMNS, VALUES, {"note": "hello"})
    assert path.read_bytes() == before
