"""Other programs write, save and remove the file too. No row is lost, doubled or torn, and no loss goes unsaid."""

import errno
import io
import os
import stat
import sys
import tempfile
from pathlib import Path

import appends
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stopwise._utils.errors import StopwiseError, StopwiseWarning
from stopwise.measurements import files as appending
from stopwise.measurements import following
from stopwise.measurements.contents import Row
from stopwise.measurements.files import MeasurementFile
from stopwise.measurements.receipts import Receipts, append_once
from stopwise.measurements.table import Vocabulary
from stopwise.measurements.text_files import ended_lines

OURS = {"x": 7.0, "y": 8.0}
THREE = "x,y\n1,2\n3,4\n5,6\n"
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells who has a file open")


def file_at(path):
    return MeasurementFile(path, ["x", "y"], Vocabulary(readings=["y"]))


@pytest.fixture
def path(tmp_path):
    (tmp_path / "m.csv").write_text("x,y\n1,2\n")
    return tmp_path / "m.csv"


@pytest.fixture
def file(path):
    file = file_at(path)
    file.read()
    return file


def readings(file):
    return [row.values["y"] for row in file.read().rows]


def add(path, text):
    with path.open("a") as other:
        other.write(text)


def during_the_wait(monkeypatch, act):
    """Have another program act once stopwise has begun to wait for it."""
    acts = [act]
    monkeypatch.setattr(following, "SETTLE_SECONDS", 1.0)
    monkeypatch.setattr(following, "PATIENCE_SECONDS", 30.0)
    monkeypatch.setattr("time.sleep", lambda seconds: acts and acts.pop()())


def before_our_write(monkeypatch, act):
    """Have another program act in the instant after stopwise's last look at the file."""
    real = appending._write
    monkeypatch.setattr(appending, "_write", lambda *arguments: (act(), real(*arguments))[1])


def test_a_logger_that_holds_the_file_open_and_a_hard_link_stay_with_it(file, path):
    os.link(path, link := path.with_name("link.csv"))
    with path.open("a", buffering=1) as logger:
        file.append(OURS)
        logger.write("3,4\n")
    assert path.read_text() == link.read_text() == "x,y\n1,2\n7,8\n3,4\n"


def test_a_row_that_comes_after_the_file_was_read_is_kept(file, path):
    file.append(OURS, go_ahead=lambda rows: not add(path, "3,4\n"))
    assert readings(file) == [2, 4, 8]


@on_linux
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("cut", [1, 2, 4, 6])
def test_a_line_that_is_still_being_written_is_no_reading_and_gets_no_row_glued_on(path, encoding, cut):
    path.write_text("x,y\n1,2\n", encoding)
    with path.open("ab", buffering=0) as logger:
        logger.write("3,4.25\n"[:cut].encode(encoding))
        os.utime(path, (0, 0))  # however long ago
        file = file_at(path)
        assert readings(file) == [2] and "does not count yet" in file.read().warnings[0]
        with pytest.raises(StopwiseError, match="last line has no end.* Nothing was written"):
            file.append(OURS)
        logger.write("3,4.25\n"[cut:].encode(encoding))
        file.append(OURS)
    assert readings(file) == [2, 4.25, 8] and not file.read().warnings


@pytest.mark.parametrize("act", [readings, lambda file: file.append(OURS)])
def test_a_writer_that_cannot_be_seen_is_waited_for(file, path, monkeypatch, act):
    add(path, "3,4.")
    during_the_wait(monkeypatch, lambda: add(path, "25\n"))
    act(file)
    assert path.read_text().startswith("x,y\n1,2\n3,4.25\n") and readings(file)[:2] == [2, 4.25]


def test_a_design_that_is_logged_long_before_its_reading(file, path):
    add(path, "3,")
    assert readings(file) == [2]
    with pytest.raises(StopwiseError, match="last line has no end"):
        file.append(OURS)
    os.utime(path, (0, 0))  # nothing more came, so it was a failed reading
    assert readings(file) == [2, None]


def test_a_last_line_typed_by_hand_counts(file, path):
    add(path, "3,4")
    assert readings(file) == [2, 4] and not file.read().warnings
    file.append(OURS)
    assert path.read_text() == "x,y\n1,2\n3,4\n7,8\n"


def test_a_program_that_never_ends_its_last_line_is_waited_for_only_once(file, path, monkeypatch):
    add(path, "3,4")
    file.read()
    add(path, "\n5,6")
    during_the_wait(monkeypatch, lambda: pytest.fail("it waited"))
    assert readings(file) == [2, 4, 6]


@pytest.mark.parametrize(
    ("first", "rest", "expected"), [("3,4.", "25\n", [2, 8, 4.25]), ("3,4\n5,", "6\n", [2, 4, 8, 6])]
)
def test_a_line_begun_in_the_instant_before_our_write_stays_whole(file, path, monkeypatch, first, rest, expected):
    with path.open("a") as logger:
        before_our_write(monkeypatch, lambda: (logger.write(first), logger.flush()))
        file.append(OURS)
        logger.write(rest)
    assert readings(file) == expected


@on_linux
def test_a_logger_that_would_write_over_our_row_is_named(file, path):
    with path.open("w", buffering=1) as logger:
        logger.write(THREE)
        assert readings(file) == [2, 4, 6]
        with pytest.raises(StopwiseError, match=f"process {os.getpid()}, which does not append"):
            file.append(OURS)
    assert path.read_text() == THREE


def test_an_open_temporary_file_takes_rows(tmp_path):
    with tempfile.NamedTemporaryFile(dir=tmp_path, suffix=".csv") as handle:
        file_at(Path(handle.name)).append(OURS)
        assert handle.read() == b"x,y\n7,8\n"


@pytest.mark.parametrize("name", ["m.csv", "new.csv", "new.xlsx"])
@pytest.mark.parametrize("files_too", [False, True])
def test_a_share_that_cannot_sync_is_no_failure(path, monkeypatch, name, files_too):
    def fsync(descriptor):
        if files_too or stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(os, "fsync", fsync)
    file_at(path.with_name(name)).append(OURS)
    assert readings(file_at(path.with_name(name))).count(8) == 1


@pytest.mark.parametrize("fault", [OSError(errno.EIO, "Input/output error"), KeyboardInterrupt()])
def test_a_failure_takes_back_our_row_and_no_other(file, path, monkeypatch, fault):
    def fsync(descriptor):
        add(path, "3,4\n")
        raise fault

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises((StopwiseError, KeyboardInterrupt)):
        file.append(OURS)
    assert readings(file) == [2, 4]


@pytest.mark.parametrize("name", ["m.csv", "new.csv"])
def test_a_disk_that_takes_half_the_row_is_left_with_none(path, monkeypatch, name):
    class Full(io.FileIO):
        def write(self, content):
            return super().write(content[:2])

    real = Path.open
    monkeypatch.setattr(
        Path, "open", lambda at, *how, **more: Full(at, "a+") if "a+b" in how else real(at, *how, **more)
    )
    with pytest.raises(StopwiseError, match="only a part"):
        file_at(path.with_name(name)).append(OURS)
    assert path.read_text() == "x,y\n1,2\n" and not path.with_name("new.csv").exists()


@pytest.mark.parametrize("name", ["m.csv", "m.xlsx"])
@pytest.mark.parametrize(("spoil", "state"), [(Path.unlink, "gone"), (lambda path: path.write_text(""), "empty")])
def test_a_file_that_is_gone_or_empty_is_no_new_campaign(tmp_path, name, spoil, state):
    file = file_at(tmp_path / name)
    file.append(OURS)
    content = file.path.read_bytes()
    spoil(file.path)
    for act in file.read, lambda: file.append(OURS), file.read:
        with pytest.raises(StopwiseError, match=f"had 1 row, and is now {state}"):
            act()
    assert not (file.path.exists() and file.path.read_bytes())
    file.path.write_bytes(content)
    file.append(OURS)
    assert readings(file) == [8, 8] and not file.read().warnings


def test_no_folder_is_made_in_place_of_a_share_that_is_down(tmp_path):
    file = file_at(tmp_path / "share" / "m.csv")
    file.append(OURS)
    file.path.parent.rename(tmp_path / "away")
    with pytest.raises(StopwiseError, match="gone"):
        file.append(OURS)
    assert not file.path.parent.exists()


@pytest.mark.parametrize("saved", [0, 4, 8, 10])
def test_a_row_waits_for_the_end_of_a_save(file, path, monkeypatch, saved):
    path.write_text(THREE)
    file.read()
    with path.open("w") as editor:
        editor.write(THREE[:saved])
        editor.flush()
        during_the_wait(monkeypatch, lambda: (editor.write(THREE[saved:]), editor.close()))
        file.append(OURS)
    assert path.read_text() == THREE + "7,8\n"


@pytest.mark.parametrize(
    ("left", "expected", "warns"), [("x,y\n1,2\n5,6\n", [2, 6], False), ("x,y\n1,2\n", [2], True), ("x,y\n", [], True)]
)
def test_rows_may_be_deleted_and_what_could_be_half_a_save_is_said(file, path, left, expected, warns):
    path.write_text(THREE)
    file.read()
    path.write_text(left)
    assert readings(file) == expected
    assert [f"had 3 rows, and now has {len(expected)}" in each for each in file.read().warnings] == [True] * warns
    file.append(OURS)
    assert readings(file) == [*expected, 8] and not file.read().warnings


def test_a_row_added_to_a_shorter_file_warns(file, path):
    path.write_text("x,y\n")
    with pytest.warns(StopwiseWarning, match="had 1 row, and now has 0"):
        file.append(OURS)
    assert readings(file) == [8]


@pytest.mark.parametrize("name", ["m.xlsx", "m.csv"])
def test_a_save_that_comes_between_is_kept(tmp_path, name):
    file, saved = file_at(tmp_path / name), file_at(tmp_path / f"saved {name}")
    file.append({"x": 1.0, "y": 2.0})
    saved.append({"x": 1.0, "y": 2.5})
    file.append(OURS, go_ahead=lambda rows: not saved.path.exists() or bool(saved.path.replace(file.path)))
    assert readings(file) == [2.5, 8]


@pytest.mark.slow
@on_linux
def test_three_writers_and_kills_at_random_moments(tmp_path):
    found = appends.stress(tmp_path / "m.csv", rows=1200, seed=1)
    assert found.kills >= 1 and (found.rows, found.lost, found.doubled, found.torn, found.misread) == (1200, 0, 0, 0, 0)


@pytest.mark.parametrize("obstacle", ["3,", "3,4\n" * 9_998], ids=["an unfinished line", "the limit of rows"])
def test_a_retry_succeeds_where_no_new_row_could(file, path, obstacle):
    append_once(file, "a", OURS, {})
    add(path, obstacle)
    append_once(file, "a", OURS, {})
    with pytest.raises(StopwiseError):
        append_once(file, "b", OURS, {})
    assert readings(file).count(8) == 1


def rows_of(*values):
    return [Row(number, {"y": value}) for number, value in enumerate(values, 2)]


def test_a_receipt_finds_its_row_below_those_that_came_between(path):
    Receipts(path, rows_of(1.0)).announce("a", {"y": 5.0})
    Receipts(path, rows_of(1.0, 2.0, 5.0)).announce("b", {"y": 5.0})
    assert Receipts(path, rows_of(1.0, 2.0, 5.0, 3.0)).row_of("b") is None  # the one equal row is taken
    receipts = Receipts(path, rows_of(1.0, 2.0, 5.0, 3.0, 5.0))
    assert [receipts.row_of(key).number for key in "ab"] == [4, 6]


def test_another_programs_equal_row_does_not_pass_for_one_that_was_not_written(path):
    (receipts := Receipts(path, [])).announce("a", {"y": 5.0})
    receipts.withdraw()
    assert Receipts(path, rows_of(5.0)).row_of("a") is None


@given(
    st.text("1,\n\r\u010a\u0a01\u0d00", max_size=8), st.sampled_from(["utf-8", "utf-16-le", "utf-16-be", "utf-32-le"])
)
def test_the_last_line_end_is_found_in_any_encoding(text, encoding):
    text = "\ufeffx,y\n" + text
    ended = text[: max(text.rfind("\n"), text.rfind("\r")) + 1]
    assert ended_lines(text.encode(encoding)) == ended.encode(encoding)
