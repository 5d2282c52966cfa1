"""Appending keeps a file's own format, reads back exactly, and leaves the file alone when it fails."""

import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import filelock
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import append_measurement, read_measurements

from stopwise._utils.errors import StopwiseError
from stopwise.measurements import files as measurements
from stopwise.measurements.table import Vocabulary

COLUMNS = ["x", "y"]
VALUES = {"x": 1.234, "y": -2.0}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "m.csv"


@pytest.mark.parametrize(("name", "expected"), [("m.csv", b"x,y\n1.234,-2\n"), ("new/m.tsv", b"x\ty\n1.2340\t-2\n")])
def test_creates_the_file(tmp_path, name, expected):
    append_measurement(tmp_path / name, COLUMNS, VALUES)
    assert (tmp_path / name).read_bytes() == expected


@pytest.mark.parametrize(
    ("text", "encoding", "added"),
    [
        ("x,y\n1,2", "utf-8", "\n1.234,-2\n"),
        ("Café\r\nY;note;X\r\n0,5;;1\r\n", "cp1252", "-2;;1,2340\r\n"),
        ("\ufeffx\ty\r0.5\t1", "utf-16-be", "\r1.2340\t-2\r"),
        ("x;y\n1.234;1\n", "utf-8", "1.2340;-2\n"),
        ('x,y\n"0,5",1\n', "utf-8", '"1,2340",-2\n'),
        ("\ufeffsep=;\r\n", "utf-8", "x;y\r\n1,2340;-2\r\n"),
        ('x,y,note\r\n1,2,"a\nb"', "utf-8", "\r\n1.234,-2,\r\n"),
    ],
)
def test_keeps_the_format(path, text, encoding, added):
    path.write_bytes(text.encode(encoding))
    append_measurement(path, COLUMNS, VALUES)
    assert path.read_bytes() == (text + added).encode(encoding)


@pytest.mark.parametrize(
    ("note", "written"), [("=1+1", "'=1+1"), ('a;=b "c"', '"a;=b ""c"""'), (-0.5, "-0.5"), (7, "7"), (None, "")]
)
def test_extra_columns(path, note, written):
    path.write_text("Lab note,x,y\n")
    append_measurement(path, COLUMNS, VALUES, {"lab_note": note})
    assert path.read_text() == f"Lab note,x,y\n{written},1.234,-2\n"


def test_the_name_of_an_extra_column_settles_the_code_page(path):
    path.write_bytes("x,y,Заметка\n".encode("cp1251"))
    append_measurement(path, COLUMNS, VALUES, {"заметка": "да"})
    assert path.read_text("cp1251") == "x,y,Заметка\n1.234,-2,да\n"


def test_answers_follow_the_row_above(path):
    path.write_text("x,y\n1,Yes\n")
    append_measurement(path, COLUMNS, {"x": 1, "y": 0}, yes_no=["y"])
    assert path.read_text() == "x,y\n1,Yes\n1,No\n"


@pytest.mark.parametrize(
    ("content", "values", "extra", "message"),
    [
        (b"x,y\n1,oops\n", VALUES, {}, "row 2, column 'y'"),
        (b"x,y\n", {"x": 1}, {}, "one for each of x, y"),
        (b"x,y\n", {"x": 1, "y": float("inf")}, {}, "not a finite number"),
        (b"x,y,note\n", VALUES, {"who": "me"}, "no extra column 'who' .*'note'"),
        (b"x,y,note\n", VALUES, {"Y": 3}, "no extra column 'Y'"),
        (b"x,y,note\n", VALUES, {"note": "\0"}, "control characters"),
        (b"x,y,note\n1,2,\xe9\n", VALUES, {"note": "é"}, "code page"),
        (b'x,y,note\n1,2,"open\n', VALUES, {"note": ",a"}, "row was not added"),
    ],
)
def test_a_failure_leaves_the_file_alone(path, content, values, extra, message):
    path.write_bytes(content)
    with pytest.raises(StopwiseError, match=message):
        append_measurement(path, COLUMNS, values, extra)
    assert path.read_bytes() == content


def test_a_full_disk_leaves_the_old_file(path, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    path.write_text("x,y\n")
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(StopwiseError, match="No space left"):
        append_measurement(path, COLUMNS, VALUES)
    assert path.read_text() == "x,y\n"


def test_read_only(path):
    path.write_text("x,y\n")
    path.chmod(0o444)
    with pytest.raises(StopwiseError, match="read-only"):
        append_measurement(path, COLUMNS, VALUES)


def test_every_append_holds_the_lock_that_filelock_takes(path):
    file, lock = (
        measurements.MeasurementFile(path, COLUMNS, Vocabulary()),
        filelock.FileLock(path.with_name(".m.csv.lock")),
    )

    def while_writing(rows):
        with pytest.raises(filelock.Timeout):
            lock.acquire(0)
        return True

    for _ in range(2):  # the first creates the lock's file, and the second finds it
        file.append(VALUES, go_ahead=while_writing)
    with lock.acquire(0):
        assert len(file.read().rows) == 2


def test_locked(path, monkeypatch):
    monkeypatch.setattr(measurements, "LOCK_SECONDS", 0)
    with filelock.FileLock(path.with_name(".m.csv.lock")), pytest.raises(StopwiseError, match="another program"):
        append_measurement(path, COLUMNS, VALUES)
    path.with_name(".~lock.m.csv#").touch()
    with pytest.raises(StopwiseError, match="locked by a spreadsheet"):
        append_measurement(path, COLUMNS, VALUES)


def test_concurrent_appends_all_arrive(path):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda x: append_measurement(path, COLUMNS, {"x": x, "y": 0}), range(12)))
    assert sorted(row.values["x"] for row in read_measurements(path, COLUMNS)) == list(range(12))


numbers = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-99_999, 99_999).map(lambda n: n / 1000)


@settings(derandomize=True, database=None, deadline=None, max_examples=80)
@given(
    rows=st.lists(st.tuples(numbers, numbers, st.text(' ,;\t"=-aé1', max_size=6)), min_size=1, max_size=3),
    header=st.permutations(["X", " y", "note"]),
    delimiter=st.sampled_from(",;\t"),
    end=st.sampled_from(["", "\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
)
def test_round_trip(rows, header, delimiter, end, encoding):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "m.csv"
        path.write_bytes((delimiter.join(header) + end).encode(encoding))
        for x, y, note in rows:
            before = path.read_bytes()
            append_measurement(path, COLUMNS, {"x": x, "y": y}, {"note": note})
            assert path.read_bytes().startswith(before)
        assert [row.values for row in read_measurements(path, COLUMNS)] == [{"x": x, "y": y} for x, y, _ in rows]
