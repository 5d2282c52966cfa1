import subprocess
import sys

import pytest

from stopwise.storage import write_bytes, write_json

KILLED_WHILE_WRITING = """
import os, pathlib, sys
from stopwise.storage import write_bytes
os.fsync = lambda descriptor: os.kill(os.getpid(), 9)
write_bytes(pathlib.Path(sys.argv[1]), b"new")
"""


def test_a_process_killed_while_writing_leaves_the_old_file(tmp_path):
    write_bytes(tmp_path / "result.json", b"old")
    assert subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING, tmp_path / "result.json"]).returncode == -9
    assert (tmp_path / "result.json").read_bytes() == b"old"


def test_a_nan_is_never_written(tmp_path):
    with pytest.raises(ValueError):
        write_json(tmp_path / "result.json", {"utility": float("nan")})
    assert not list(tmp_path.iterdir())
