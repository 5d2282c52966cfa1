"""Pending readings: reading them, and filling them in without harm to the file or to its other writers."""

import contextlib
import errno
import os
import sys
import threading
import time

import completions
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stopwise._utils.errors import StopwiseError
from stopwise.measurements import completion
from stopwise.measurements.files import MeasurementFile
from stopwise.measurements.layout import Layout
from stopwise.measurements.receipts import append_once
from stopwise.measurements.table import PENDING, CensoredReading, Vocabulary

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells who has a file open")
SHORT = "x,y\n1,pending\n2,pending\n"
LONG = SHORT + f"3,4.{'0' * 60}\n" * 80  # over a page
LONG_READING = 0.123456789012


def file_at(path, text=None, names=None, **layout):
    if text is not None:
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return MeasurementFile(path, ["x", "y"], Vocabulary(names=names or {}, readings=["y"]), layout=Layout(**layout))


def readings(path, **options):
    return [row.values["y"] for row in file_at(path, **options).read().rows]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "m.csv"


def test_what_is_pending_and_what_is_not(path):
    assert readings(path, text="x,y\n1,pending\n2, Pending \n3,\n4,(pending)\n") == [PENDING, PENDING, None, PENDING]
    assert readings(path, text="x,y\n1,pending\n", replace={"pending": "NA"}) == [None]
    assert readings(path, text="x,y\n1,\n2,TBD\n", replace={"": "pending", "tbd": "pending"}) == [PENDING] * 2
    path.write_text("y\n(pending)\n1\n")
    assert MeasurementFile(path, ["y"], Vocabulary(readings=["y"])).read().rows[0].pending == ["y"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\npending,1\n", "only a reading may be pending"),
        ("x,y\n1,5,pending\n", "split at its comma"),
        ("1,pending\nx,y\n2,3\n", "header is below it"),
        ("x,y\n1,pendng\n", "or pending until it comes"),
    ],
)
def test_slips_are_refused(path, text, message):
    with pytest.raises(StopwiseError, match=message):
        readings(path, text=text)


def test_a_category_keeps_the_word(path):
    file = file_at(path, "x,y\n1,pending\n", names={"y": ["paid", "Pending"]})
    assert file.append({"x": 2.0, "y": PENDING}) == 3 and path.read_text().endswith("2,(pending)\n")
    file.complete(3, {"y": 1.0})
    assert path.read_text() == "x,y\n1,pending\n2,Pending\n"


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("x;y\r\n0,5;pending\r\n1;2\r\n", "x;y\r\n0,5;2,5\r\n1;2\r\n"),
        ('Title\n\nn,y,x\n"a\nb",1,1\n"é, ü", "pending",2', 'Title\n\nn,y,x\n"a\nb",1,1\n"é, ü", 2.5,2'),
        ('x y\n"1" 1   pending \r"2" 2 3\r', 'x y\n"1" 1   2.5 \r"2" 2 3\r'),
        ("sep=|\nx|y\n# note\n1|PENDING\n", "sep=|\nx|y\n# note\n1|2.5\n"),
        ("x,y\n1,0:00:01\n1,pending\n", "x,y\n1,0:00:01\n1,0:00:02.5\n"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_only_the_cell_changes(path, before, after, encoding):
    file = file_at(path, before.encode(encoding))
    file.complete(next(row.number for row in file.read().rows if row.pending), {"y": 2.5})
    assert path.read_bytes() == after.encode(encoding)


def test_a_raw_file_keeps_its_words_and_its_other_rows(path):
    layout = {"columns": {"y": "OD"}, "where": {"EVID": ["0"]}, "replace": {"": "pending", "OVER": ">4"}}
    file = file_at(path, "EVID,x,OD,note\n1,9,\n0,1\n", **layout)
    assert file.append({"x": 2.0, "y": PENDING}) == 4
    with pytest.raises(StopwiseError, match="no measurement in row 2. The pending rows are 3 and 4"):
        file.complete(2, {"y": 1.0})
    with pytest.raises(StopwiseError, match="would not read back"):
        file.complete(3, {"y": 1.0}, {"EVID": 1})
    file.complete(3, {"y": CensoredReading(">", 4.0)}, {"note": "hot, dry"})
    assert path.read_text() == 'EVID,x,OD,note\n1,9,\n0,1,OVER,"hot, dry"\n0,2,,\n'


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in ["x", "y", "note"], [1, "pending", "kept"], [2, "pending"]:
        book.active.append(row)
    book.active["B2"].number_format = "0.00"
    book.save(path := tmp_path / "m.xlsx")
    file_at(path).complete(2, {"y": 2.5})
    sheet = openpyxl.load_workbook(path).active
    assert list(sheet.values)[1:] == [(1, 2.5, "kept"), (2, "pending", None)] and sheet["B2"].number_format == "0.00"


@pytest.mark.parametrize(
    ("number", "values", "message"),
    [
        (4, {"y": 1.0}, "holds 4, not 1.*never overwritten"),
        (4, {"y": 4.0}, "holds these readings already"),
        (2, {"x": 2.0, "y": 1.0}, "holds 1, not 2.*has moved"),
        (2, {"y": PENDING}, "give the reading of y"),
        (1, {"y": 1.0}, "no measurement in row 1"),
    ],
)
def test_a_wrong_completion_writes_nothing(path, number, values, message):
    with pytest.raises(StopwiseError, match=message):
        file_at(path, SHORT + "3,4\n").complete(number, values)
    assert path.read_text() == SHORT + "3,4\n"


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False) | st.none(), min_size=1, max_size=4), st.randoms())
def test_any_order_gives_the_file_of_rows_added_whole(tmp_path_factory, values, random):
    late, whole = (file_at(tmp_path_factory.mktemp("rows") / "m.csv") for _ in range(2))
    rows = [(late.append({"x": 1.0, "y": PENDING}), each) for each in values]
    for each in values:
        whole.append({"x": 1.0, "y": each})
    for number, each in random.sample(rows, len(rows)):
        late.complete(number, {"y": each})
    assert late.path.read_text().replace(" ", "") == whole.path.read_text()


@pytest.mark.parametrize(("text", "reading"), [(SHORT, 5.0), (SHORT, LONG_READING), (LONG, 5.0)], ids=["a", "b", "c"])
def test_a_logger_that_holds_the_file_open_and_a_hard_link_stay_with_it(path, text, reading):
    file = file_at(path, text)
    os.link(path, link := path.with_name("link.csv"))
    with path.open("a", buffering=1) as logger:
        file.complete(2, {"y": reading}, check=lambda *_: logger.write("7,8\n"))
        logger.write("7,9\n")
    found = readings(link)
    assert found[:2] + found[-2:] == [reading, PENDING, 8, 9] and "\n\n" not in path.read_text()


@on_linux
def test_what_cannot_be_done_safely_is_refused(path):
    file = file_at(path, LONG)
    with path.open("a"), pytest.raises(StopwiseError, match="another program may have it open"):
        file.complete(2, {"y": LONG_READING})
    with open(os.open(path, os.O_WRONLY), "w"), pytest.raises(StopwiseError, match="does not append"):
        file.complete(2, {"y": 5.0})
    os.link(path, link := path.with_name("link.csv"))
    with pytest.raises(StopwiseError, match="hard link"):
        file.complete(2, {"y": LONG_READING})
    assert path.read_text() == LONG
    link.unlink()
    file.complete(2, {"y": LONG_READING})
    assert path.read_text() == LONG.replace("pending", str(LONG_READING), 1)


@on_linux
def test_a_row_written_to_the_old_file_is_carried_over(path, monkeypatch):
    def log():
        with path.open("a") as logger:
            logger.write("7,8\n")

    def replace_late(*arguments, real=os.replace):
        thread.start()
        time.sleep(0.05)  # by now it has found the old file, and waits for the lease
        real(*arguments)

    file, thread = file_at(path, LONG), threading.Thread(target=log)
    monkeypatch.setattr(os, "replace", replace_late)
    file.complete(2, {"y": 5.0})
    thread.join()
    assert path.read_text() == LONG.replace("pending", "5", 1) + "7,8\n"


@pytest.mark.slow
@on_linux
def test_kills_beside_a_logger_cost_no_row(path):
    found = completions.stress(path, rows=20, holds_open=False, seed=1)
    assert (found.completed, found.wrong) == (20, 0) and found.logged


def test_an_editors_save_meanwhile_is_kept(path):
    file, saves = file_at(path, SHORT), ["x,y\n1.000,pending\n2,6\n"]
    file.complete(2, {"y": 5.0}, check=lambda *_: saves and path.write_text(saves.pop()))
    assert readings(path) == [5, 6]


@pytest.mark.parametrize("is_shared", [False, True])
@pytest.mark.parametrize("reading", [5.0, LONG_READING])
def test_a_failed_write_is_undone_and_every_step_leaves_whole_rows(path, monkeypatch, is_shared, reading):
    def fail(descriptor):
        midway.append(os.pread(descriptor, 1000, 0))  # what a kill would leave
        raise OSError(errno.EIO, "Input/output error")

    file, midway = file_at(path, SHORT), []
    monkeypatch.setattr(completion, "sync_file", fail)
    with path.open("a") if is_shared else contextlib.nullcontext(), pytest.raises(StopwiseError, match="Input/output"):
        file.complete(2, {"y": reading})
    assert path.read_text().rstrip() == SHORT.rstrip()
    assert readings(path, text=midway[0]) == [reading, PENDING]


def test_a_rows_number_allows_for_rows_that_came_first(path):
    def log(rows):
        with path.open("a") as logger:
            return logger.write("7,8\n\n7,9\n")

    assert file_at(path, SHORT).append({"x": 5.0, "y": PENDING}, go_ahead=log) == 7


def test_a_retry_adds_no_row_even_after_the_first_is_completed(path):
    file, row = file_at(path, SHORT), {"x": 5.0, "y": PENDING}
    assert append_once(file, "key", row, {}) == 4
    file.complete(4, {"y": 6.0})
    assert append_once(file, "key", row, {}) == 4 and readings(path) == [PENDING, PENDING, 6]
    with pytest.raises(StopwiseError, match="other values"):
        append_once(file, "key", row | {"y": 6.0}, {})
