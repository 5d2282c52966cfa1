"""Files under an instrument's own names and words are read as they are, and grow in those names and words."""

import datetime
import shlex
import tempfile
from pathlib import Path

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stopwise._utils.errors import StopwiseError
from stopwise.measurements.cell_values import as_elapsed, seconds_in
from stopwise.measurements.files import MeasurementFile
from stopwise.measurements.layout import checked_layout
from stopwise.measurements.table import CensoredReading, Vocabulary

NAMES, VOCABULARY = ["time", "signal"], Vocabulary(readings=["signal"])


def raw(path, vocabulary=VOCABULARY, **options):
    return MeasurementFile(path, NAMES, vocabulary, (), checked_layout(NAMES, vocabulary, **options))


@pytest.fixture
def file_of(tmp_path):
    def make(text, **options):
        (tmp_path / "m.csv").write_text(text, encoding="utf-8")
        return raw(tmp_path / "m.csv", **options)

    return make


def pairs(file):
    return [(row.values["time"], row.values["signal"]) for row in file.read().rows]


@pytest.mark.parametrize(
    ("text", "options", "added"),
    [
        ("t.a,t.b,n,\n1,2,x,\n65,>4,x,\n", {"columns": {"time": "t.a", "signal": "T.B"}}, "90,>4,,\n"),
        ("signal,time\n1,2\n65,>4\n", {"columns": {"time": "signal", "signal": "time"}}, "90,>4\n"),
        ("time,signal,OD,od\n1,0,9,2\n65,0,9,>4\n", {"columns": {"signal": "od"}}, "90,,,>4\n"),
        ("time,OD (raw),OD (net)\n1,9,2\n65,9,>4\n", {"columns": {"signal": "OD (net)"}}, "90,,>4\n"),
        ("keys,time,signal\nspace,,\n,1,2\n,65,>4\nq,,\n", {"where": {"keys": None}}, ",90,>4\n"),
        ("Kind;time;signal\nintro;go;\nTrial;1;2,0\ntrial;65;>4\n", {"where": {"kind": "trial"}}, "trial;90;>4\n"),
        ("time signal EVID\n0 . 1\n1 2 .\n65 >4 0.0\n", {"where": {"EVID": 0}}, "90 >4 0\n"),
        ("id,time,signal\n07,1,2\n8,3,3\n7,65,>4\n", {"where": {"id": 7}}, "7,90,>4\n"),
        ("lot;time;signal\n1,5;1;2,0\n2;3;3\n1,50;65;>4\n", {"where": {"lot": 1.5}}, "1,5;90;>4\n"),
        ("time\tsignal\n0:00:01\t2\n0:01:05\tOvrflw\n", {"replace": {"OVRFLW": ">4"}}, "0:01:30\tOVRFLW\n"),
        ("time,signal\n1,2\n65,65.0\n", {"replace": {65: ">4"}}, "90,65\n"),
        ("time,signal\nstart,2\n65,>4\n", {"replace": {"start": 1}}, "90,>4\n"),
        ("```csv\ntime,signal\n1,2\n65,>4\n```\n", {}, "90,>4\n"),
    ],
)
def test_it_reads_as_the_clean_file_and_grows_in_its_own_words(file_of, text, options, added):
    file, rows = file_of(text, **options), [(1, 2), (65, CensoredReading(">", 4))]
    assert pairs(file) == rows and not file.read().warnings
    file.append({"time": 90, "signal": CensoredReading(">", 4)})
    assert file.path.read_text() == text + added
    assert pairs(file) == pairs(raw(file.path, **options)) == [*rows, (90, CensoredReading(">", 4))]


def test_answers_coded_as_other_numbers_leave_the_designs_alone(file_of):
    vocabulary = Vocabulary(yes_no=["signal"], readings=["signal"])
    file = file_of("time,signal\n1,1\n2,2\n", vocabulary=vocabulary, replace={1: 0, 2: 1})
    for answer in 1, 0:
        file.append({"time": 1, "signal": answer})
    assert pairs(file) == [(1, 0), (2, 1), (1, 1), (1, 0)] and file.path.read_text().endswith("\n1,2\n1,1\n")


def test_a_point_is_a_missing_reading_but_no_design(file_of):
    assert pairs(file_of("time,signal\n1,.\n")) == [(1, None)]
    with pytest.raises(StopwiseError, match="only a reading may be missing"):
        file_of("time,signal\n.,1\n").read()


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("time,signal\n4:22,1\n", {}, "hours and minutes, or minutes and seconds"),
        ("time (min),signal\n0:04:22,1\n", {}, "in seconds, but the header says min"),
        ("time,signal\n1,2\n2,OVRFLW\n", {}, '--replace "OVRFLW=>4"'),
        ("time,signal\n1,(3.1)\n", {}, "in accounts it is negative"),
        ("time,signal\n1,#DIV/0!\n", {}, "spreadsheet's sign of an error"),
        ("time,signal,Evid\n0,0,1\n", {}, "row 2, column 'Evid': '1' marks .* --where Evid=0"),
        ("id,time,signal,MDV\n1,0,0,1\n", {"where": {"id": 1}}, "--where id=1 --where MDV=0"),
        ("time,signal\n1,2\n", {"where": {"id": 1}}, "`where` finds no column 'id' among 'time', 'signal'"),
        ("time,y\n1,2\n", {"columns": {"signal": "z"}}, "(?s)no column 'z' among 'time', 'y'.* --column signal=y"),
        ("a,b,c\n1,2,3\n", {}, "(?s)among 'a', 'b', 'c'.* --column time=HEADER --column signal=HEADER"),
        ("", {"columns": {"y": "signal"}}, "no column 'y', only time, signal"),
        ("", {"columns": {"time": "signal"}}, "from the same column"),
        ("", {"columns": ["a", "b"]}, "must be a dict"),
        ("", {"where": {"id": []}}, "no value"),
        ("", {"where": {"id": len}}, "cannot stand in a cell"),
        ("", {"replace": {"SAT": "high"}}, "no column can take 'high'"),
        ("", {"replace": {"SAT": 1, "sat": 2}}, "two meanings"),
    ],
)
def test_refusals(file_of, text, options, message):
    with pytest.raises(StopwiseError, match=message):
        file_of(text, **options).read()


@pytest.mark.parametrize(
    "text",
    [
        "trials.signal,session,trials.time,\n2,1,1,\n4,1,3,\n",
        "Run 7\nElapsed (s);Det A;Note\n1;2;ok\n3;4;\n",
        "t_s volts\n1 2\n3 4\n",
        "hello.keys,bye.keys,loop.time,loop.signal\nspace,,,\n,,1,2\n,,3,4\n,q,,\n",
        "kind,time,signal\nintro,,\ntrial,1,2\nrest,,\ntrial,3,4\n",
        "ID,TIME,AMT,DV,EVID,MDV\n1,0,100,.,1,1\n1,1,.,2,0,0\n1,3,.,4,0,0\n",
    ],
)
def test_the_options_that_a_refusal_prints_read_the_file(file_of, text):
    with pytest.raises(StopwiseError) as refusal:
        file_of(text).read()
    words = shlex.split("--" + str(refusal.value).split(" --", 1)[1].split(" (in Python")[0])
    options = {"--column": {}, "--where": {}}
    for flag, pair in zip(words[::2], words[1::2], strict=True):
        options[flag].update([pair.split("=")])
    assert pairs(file_of(text, columns=options["--column"], where=options["--where"])) == [(1, 2), (3, 4)]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("time,signal,EVID\n1,2,0\n", {}, "'EVID' can mark rows as no measurements: give --where EVID=0"),
        ("time,signal,Exclude\n1,2,\n3,4,x\n", {}, "'Exclude' seems to mark row 3"),
        ("time,signal,AMT\n0,0,100\n3,4,.\n", {}, "'AMT' seems to mark row 2"),
        ("kind,time,signal\nread,1,2\nread.,3,4\nread+,5,6\n", {"where": {"kind": "read"}}, "leaves out row 3, whose"),
        ("id,time,signal\np1,1,2\n", {"where": {"id": "1"}}, "selects none of its rows, in which 'id' holds 'p1'"),
    ],
)
def test_warnings(file_of, text, options, message):
    (warning,) = file_of(text, **options).read().warnings
    assert message in warning


def test_a_row_that_the_options_would_misread_is_not_added(file_of):
    text = "id,time,signal\n1,1,2\n"
    file = file_of(text, where={"id": [1, 2]}, replace={-999: None})
    for signal, extra, message in (
        (1, {}, "several values"),
        (1, {"id": 3}, "leave it out"),
        (-999, {"id": 1}, "meaning"),
    ):
        with pytest.raises(StopwiseError, match=message):
            file.append({"time": 1, "signal": signal}, extra)
    file.append({"time": 1, "signal": None}, {"ID": 2})
    assert file.path.read_text() == text + "2,1,-999\n"


def test_a_workbook_with_times_and_rows_to_leave_out(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "plate.xlsx"
    rows = [["Time", "A1", "Read"], [datetime.time(0, 4, 22), 1.5, 1], [None, "lid open", 0]]
    for row in [*rows, [datetime.timedelta(hours=25, seconds=1), "SAT", 1]]:
        book.active.append(row)
    book.save(path)
    options = {"columns": {"signal": "A1"}, "where": {"read": 1}, "replace": {"SAT": ">4"}}
    raw(path, **options).append({"time": 90_100.5, "signal": 3})
    assert pairs(raw(path, **options)) == [(262, 1.5), (90_001, CensoredReading(">", 4)), (90_100.5, 3)]
    book.active["A2"].value, book.active["A2"].number_format = datetime.time(4, 22), "h:mm"
    book.save(path)
    with pytest.raises(StopwiseError, match="'4:22' .* hours and minutes, or minutes and seconds"):
        raw(path, **options).read()


@given(st.floats(0, 1e9) | st.integers(0, 10**6).map(float))
def test_an_elapsed_time_reads_back_exactly(seconds):
    assert seconds_in(as_elapsed(seconds)) == seconds


@settings(derandomize=True, database=None, deadline=None, max_examples=30)
@given(
    name=st.sampled_from(["m.csv", "m.tsv", "m.xlsx"]),
    selector=st.sampled_from([0, 2.5, "007", "a, b", "-x", None, True]),
    signals=st.lists(
        st.sampled_from([None, CensoredReading(">", 4), CensoredReading("<", 0.5), 1.234, 0.0]), min_size=1, max_size=3
    ),
)
def test_a_new_file_reads_back_under_the_same_options(name, selector, signals):
    options = {"columns": {"signal": "Det, A"}, "where": {"Kind": selector}, "replace": {"SAT": ">4", "---": None}}
    with tempfile.TemporaryDirectory() as folder:
        for signal in signals:
            raw(Path(folder, name), **options).append({"time": 1, "signal": signal})
        assert pairs(raw(Path(folder, name), **options)) == [(1, signal) for signal in signals]
