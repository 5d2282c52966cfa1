"""Reading only the rows that were added gives what reading the whole file gives."""

from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stopwise._utils.errors import StopwiseError
from stopwise.measurements.contents import Contents
from stopwise.measurements.table import Vocabulary

VOCABULARY = Vocabulary(yes_no=["y"], readings=["y"])
CELLS = ["<1,5", "#", "s", "NA", "x", "y"]
CELLS += [
    "1",
    "-2",
    "1",
    "7",
    "1.5",
    "1,5",
    "1.234",
    "1,234",
    "1.234,5",
    "1,234.5",
    "",
    "yes",
    '"3"',
    '"',
    "sep=;",
    "é",
]


def outcome(read):
    try:
        contents = read()
        return contents, (contents.rows, contents.file.style.mark, contents.file.style.grouped)
    except StopwiseError as error:
        return None, str(error)


@settings(max_examples=1500)
@given(
    st.sampled_from(",;\t"),
    st.sampled_from([["x", "y"], ["x", "y", "note"], ["note", "x", "y", ""]]),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
    st.lists(
        st.tuples(st.lists(st.sampled_from(CELLS), min_size=5, max_size=5), st.sampled_from([0, 0, 0, 1])), max_size=4
    ),
)
@pytest.mark.slow
def test_a_growing_file(delimiter, header, end, rows):
    content = (delimiter.join(header) + end).encode()
    known = Contents.of(Path("m.csv"), content, ["x", "y"], VOCABULARY)
    for cells, surplus in rows:
        longer = content + (delimiter.join(cells[: len(header) + surplus]) + end).encode()
        grown, found = outcome(lambda: known.updated(longer))  # noqa: B023
        assert found == outcome(lambda: Contents.of(Path("m.csv"), longer, ["x", "y"], VOCABULARY))[1]  # noqa: B023
        if grown:
            known, content = grown, longer
