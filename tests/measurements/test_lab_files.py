"""Files as instruments, NumPy and R write them."""

import pytest

from stopwise import StopwiseError
from stopwise.measurements.files import MeasurementFile
from stopwise.measurements.table import CensoredReading, Vocabulary

ROWS = [(0.5, 3.05), (1.2, 6.4)]


@pytest.fixture
def file_of(tmp_path):
    def make(text):
        (tmp_path / "m.csv").write_text(text, encoding="utf-8")
        return MeasurementFile(tmp_path / "m.csv", ["time", "signal"], Vocabulary(readings=["signal"]))

    return make


def pairs(file):
    return [tuple(row.values.values()) for row in file.read().rows]


@pytest.mark.parametrize(
    ("text", "added"),
    [
        ("Time (s),Signal [V]\n0.5,3.05\n1.2,6.4\n", "2,<0.05\n3,NA\n"),
        ("time/s;signal/µV\n0,5;3,05\n1,2;6,4\n", "2;<0,05\n3;NA\n"),
        ("time,signal (sd),signal\n0.5,9,3.05\n1.2,9,6.4\n", "2,,<0.05\n3,,NA\n"),
        ("Time \uff08s\uff09,signal\n0.5,3.05\n1.2,6.4\n", "2,<0.05\n3,NA\n"),
        ("time,signal\ns,1/s\n0.5,3.05\n1.2,6.4\n", "2,<0.05\n3,NA\n"),
        ("# logger v2\ntime,signal\n0.5,3.05\n# paused\n#0.7,4\n1.2,6.4\n% end\n", "2,<0.05\n3,NA\n"),
        ("id,time,signal\n#1,0.5,3.05\n# paused\n#2,1.2,6.4\n", ",2,<0.05\n,3,NA\n"),
        ("time signal\n0.5  3.05\n 1.2   6.4\n", "2 <0.05\n3 NA\n"),
        ('the time and the signal\ntime (s)  signal (V)  note\n0.5 3.05 a\n1.2 6.4 "b c"\n', "2 <0.05 NA\n3 NA NA\n"),
        ("# time signal\n5.000e-01 3.050e+00\n# 1 2\n1.200e+00 6.400e+00\n", "2 <0.05\n3 NA\n"),
        ('"time" "signal"\n"1" 0.5 3.05\n"2" 1.2 6.4\n', '"3" 2 <0.05\n"4" 3 NA\n'),
        ("time,signal\ns,V\n0.5,3.05\ntime,signal\ns,V\n1.2,6.4\n", "2,<0.05\n3,NA\n"),
    ],
)
def test_it_reads_as_the_clean_file_and_grows_in_its_own_style(file_of, text, added):
    file = file_of(text)
    assert pairs(file) == ROWS
    file.append({"time": 2, "signal": CensoredReading("<", 0.05)})
    file.append({"time": 3, "signal": None})
    assert file.path.read_text(encoding="utf-8") == text + added
    assert pairs(file_of(text + added)) == [*ROWS, (2, CensoredReading("<", 0.05)), (3, None)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time signal note\n0.5 3.05\n", "row 2, column 'note': the row has 2 cells for 3 columns"),
        ("time,signal (raw),signal (net)\n0.5,3,2\n", "column 'signal' appears more than once"),
        ("time (s),signal\n0.5,3\ntime (min),signal\n1,3\n", "row 3, column 'time': .* another unit"),
        ("time,signal\ns,V\n0.5,3\ntime,signal\ns,mV\n1,3\n", "row 5, column 'signal': .* another unit"),
        ("time,signal\n0.5,3\nsignal,time\n3,1\n", "row 3, column 'time'"),
        ("time,signal\n0.5 s,3 V\n", "row 2, column 'time'"),
        ("time,signal\n0.5,3\ns,V\n", "row 3, column 'time'"),
        ("time,signal\nNA,3\n", "row 2, column 'time'"),
        ("time,signal\n#DIV/0!,3\n", "row 2, column 'time'"),
        ("time,signal\n<1,3\n", "row 2, column 'time'"),
        ("time,signal\n1,<LOD\n", "row 2, column 'signal'"),
    ],
)
def test_what_is_ambiguous_is_refused(file_of, text, message):
    with pytest.raises(StopwiseError, match=message):
        file_of(text).read()


def test_a_name_in_another_case_or_encoding_of_its_accent():
    vocabulary = Vocabulary(names={"drug": ["T", "t", "caf\u00e9"]})
    assert [vocabulary.word("drug", text) for text in ("t", "CAFE\u0301", "cafe")] == [1, 2, None]
