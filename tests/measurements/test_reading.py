"""Text files as people save them give the right values, or a message that says where the fault is."""

import pytest
from support import read_measurements

from stopwise._utils.errors import StopwiseError
from stopwise.measurements.contents import Row
from stopwise.measurements.table import locate

COLUMNS = ["dose_rate", "y"]


@pytest.fixture
def read(tmp_path):
    def read(content, columns=COLUMNS, **options):
        path = tmp_path / "m.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_measurements(path, columns, **options)

    return read


def pairs(rows):
    return [tuple(row.values.values()) for row in rows]


@pytest.mark.parametrize(
    "text",
    [
        "dose_rate,y\n0.5,-2\n1250,0.004",
        "Y , Dose Rate\r\n-2 , 0.5\r\n0.004, 1250\r\n",
        "DOSE-RATE\ty\r0,5\t-2\r1250\t0,004\r",
        "sep=|\ndose_rate|y\n.5|-2.\n+1.25E3|4e-3\n",
        '"Trial, 2; "new\n\ndose_rate;y;note\n0,5;\u22122;a, b\n;;\n1\u00a0250;\u00a00,004;\n\x1a',
        '"dose_rate","y"\n"0,5","-2"\n"1.250,0","0,004"\n',
        'dose_rate,y\n0.5,-2\n"1,250",0.004\n',
        'id,dose_rate,y,note\n1,0.5,-2,"never closed\n2,1250,0.004,a, b\n',
        "dose_rate,y,heat\n0.5,-2,21,\n1250,0.004,22,\n",
        "# dose_rate,y\n0.5,-2\n1250,0.004\n",
    ],
)
def test_layouts(read, text):
    assert pairs(read(text)) == [(0.5, -2), (1250, 0.004)]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("température", each) for each in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "cp850")]
    + [("доза", "cp1251"), ("stężenie", "cp1250"), ("温度", "cp932"), ("温度", "utf-16-le")],
)
def test_encodings(read, name, encoding):
    assert read(f"{name.upper()};y\n1,5;2\n".encode(encoding), [name, "y"]) == [Row(2, {name: 1.5, "y": 2})]


def test_a_stray_byte_in_a_note_does_not_hide_the_header(read):
    assert pairs(read("µ,y,note\n1,2,".encode() + b"\xe9\n", ["µ", "y"])) == [(1, 2)]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("dose_rate,y\n1.234,2\n", 1.234),
        ("dose_rate;y\n1.234;2\n", 1.234),
        ("dose_rate;y\n1,234;2,5\n", 1.234),
        ("dose_rate;y;heat\n1,234;2;21,5\n", 1.234),
        ("dose_rate;y\n1.234;2.000,5\n", 1234),
    ],
)
def test_the_file_settles_the_decimal_mark(read, text, expected):
    assert read(text)[0].values["dose_rate"] == expected


def test_rows_are_numbered_as_in_an_editor(read):
    rows = read('sep=,\nTitle\n\ndose_rate,y,note\n1,2,"two\nlines"\n\n3,4,\n')
    assert [row.number for row in rows] == [5, 8]


def test_names_that_differ_only_in_case(read):
    assert read("T,t\n300,1\n", ["t", "T"])[0].values == {"t": 1, "T": 300}


def test_yes_and_no(read):
    assert pairs(read("dose_rate,y\n1,Yes\n2,FALSE\n3,1\n", yes_no=["y"])) == [(1, 1), (2, 0), (3, 1)]


@pytest.mark.parametrize("text", ["", "\ufeff", " \n,,\n", "sep=;\n", "dose_rate,y", "Title\ndose_rate;y\n;\n"])
def test_no_measurements_yet(read, text):
    assert read(text) == []


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("dose_rate,y\n1,2\n3\n", "row 3, column 'y': the cell is empty"),
        ("dose_rate,y\n1,2 mg\n", "row 2, column 'y': '2 mg' is not a number"),
        ("dose_rate,y\n1,yes\n", "'yes' is not a number"),
        ("dose_rate,y\n1,1_0\n", "'1_0' is not a number"),
        ("dose_rate,y\n1,10²\n", "is not a number"),
        ("dose_rate,y\n1,NaN\n", "'NaN' is not a finite"),
        ("dose_rate,y\n1,1e999\n", "'1e999' is not a finite"),
        ("dose_rate;y\n1;1,234\n", "row 2, column 'y': '1,234' is ambiguous. Write 1,2340 .* or 1234"),
        ("dose_rate;y\n0,5;1.234\n", "'1.234' is ambiguous, since '0,5' in row 2"),
        ("dose_rate;y\n0.5;1,234\n", "'1,234' is ambiguous"),
        ("dose_rate;y\n0,5;1\n2;2.5\n", "row 3, column 'y': '2.5' .* one decimal mark"),
        ("dose_rate,y\n1,5,2\n", "row 2, column 'dose_rate': .* '1,5' may be one number"),
        ("dose_rate,y,note\n0.5,2,5,\n", "row 2, column 'y': .* '2,5' may be one number"),
        ("dose_rate,y,\n0.5,2,5\n", "'2,5' may be one number"),
        ("dose_rate\ty\n1\t0.5\t2\n", "row 2: '2' is in column 3"),
        ('dose_rate,y,note\n1,2,"\n3,4,"\n', "row 2, column 'note': a quote opens"),
        ('note,dose_rate,y\n",1,2\n",3,4\n', "row 2, column 'note': a quote opens"),
        ("1,2\ndose_rate,y\n3,4\n", "row 1: this looks like a measurement"),
        ("dose;y\n1;2\n", "no column 'dose_rate' .* Use the header: dose_rate;y"),
        ("dose_rate,y,Y\n", "column 'y' appears more than once.* Use the header: dose_rate,y"),
        ("1,2\n", "no header .* Use the header: dose_rate,y"),
        ("dose_rate,y\n1,2\n3,\0004\n", "row 3: holds the control character"),
        (bytes(range(256)), "binary"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "old .xls"),
        (b"PK\x03\x04broken", "damaged"),
        pytest.param("dose_rate,y\n" + "1,2\n" * 10_001, "10,000 data rows", id="long"),
        pytest.param("dose_rate,y" + "," * 600, "500 columns", id="wide"),
        pytest.param(b"1" * 5_000_001, "5 MB", id="large"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(StopwiseError, match=f"m.csv.*{message}"):
        read(content)


def test_paths(tmp_path):
    assert read_measurements(tmp_path / "missing.csv", COLUMNS) == []
    assert locate(tmp_path, 3, "y") == f"{tmp_path}, row 3, column 'y'"
    with pytest.raises(StopwiseError, match="is a directory"):
        read_measurements(tmp_path, COLUMNS)
