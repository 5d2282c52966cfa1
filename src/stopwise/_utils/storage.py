"""Atomic writes: a reader, or a restart after a crash, finds the old content or the new, never a part."""

import contextlib
import errno
import json
import os
import shutil
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

# On Windows, a virus scanner, a sync client or any reader makes a rename fail for a moment.
_RENAME_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6)  # seconds
_CANNOT_SYNC = errno.EINVAL, errno.ENOTSUP, errno.ENOSYS


def write_bytes(path: Path, content: bytes, only_if: Callable[[], bool] = lambda: True) -> bool:
    """Replace the file at `path` durably, keeping its permissions and any symbolic link that points to it.

    `only_if` is asked just before each try at the rename, and may call it off. Returns whether the file was replaced.
    """
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = draft_of(path)
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            sync_file(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        is_replaced = _rename(draft, path, only_if)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
    sync_folder(path.parent)
    return is_replaced


def _rename(draft: Path, path: Path, only_if: Callable[[], bool]) -> bool:
    pauses = iter(_RENAME_PAUSES)
    while only_if():
        try:
            os.replace(draft, path)
            return True
        except PermissionError:
            if (pause := next(pauses, None)) is None:
                raise
            time.sleep(pause)
    return False


def sync_file(descriptor: int) -> None:
    """Put a file's content on the disk, unless its file system has no way to."""
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise


def sync_folder(folder: Path) -> None:
    """Make a new name in the folder durable. Windows and some shares cannot, and the file is there all the same."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_json(path: Path, content: Any) -> None:
    """Replace the file at `path` atomically."""
    write_bytes(path, (json.dumps(content, indent=2, allow_nan=False) + "\n").encode())


def draft_of(path: Path) -> Path:
    """An unused name beside `path`, under which new content is written before it is renamed."""
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.draft")
