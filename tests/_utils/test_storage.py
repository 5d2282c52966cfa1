import contextlib
import errno
import os
import stat
import subprocess
import sys

import pytest

from stopwise._utils.storage import write_bytes, write_json

KILLED_WHILE_WRITING = """
import os, pathlib, sys
from stopwise._utils.storage import write_bytes
os.fsync = lambda descriptor: os.kill(os.getpid(), 9)
write_bytes(pathlib.Path(sys.argv[1]), b"new")
"""


@pytest.mark.slow
def test_a_process_killed_while_writing_leaves_the_old_file(tmp_path):
    write_bytes(tmp_path / "result.json", b"old")
    assert subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING, tmp_path / "result.json"]).returncode == -9
    assert (tmp_path / "result.json").read_bytes() == b"old"


def test_a_folder_that_cannot_be_synced_is_no_failure(tmp_path, monkeypatch):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(os, "fsync", fsync)
    write_bytes(tmp_path / "result.json", b"new")
    assert (tmp_path / "result.json").read_bytes() == b"new"


@pytest.mark.parametrize(("refusals", "content"), [(3, b"new"), (100, b"old")])
def test_a_refused_rename_is_tried_again(tmp_path, monkeypatch, refusals, content):
    def replace(*paths, real=os.replace):
        if len(pauses) < refusals:
            raise PermissionError(errno.EACCES, "Access is denied")
        real(*paths)

    pauses, path = [], tmp_path / "result.json"
    path.write_bytes(b"old")
    monkeypatch.setattr(os, "replace", replace)
    monkeypatch.setattr("time.sleep", pauses.append)
    with pytest.raises(PermissionError) if content == b"old" else contextlib.nullcontext():
        write_bytes(path, b"new")
    assert path.read_bytes() == content and list(tmp_path.iterdir()) == [path]


def test_a_nan_is_never_written(tmp_path):
    with pytest.raises(ValueError):
        write_json(tmp_path / "result.json", {"utility": float("nan")})
    assert not list(tmp_path.iterdir())
