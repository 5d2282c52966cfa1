"""Fitted networks, built once and kept on disk."""

import hashlib
import json
import logging
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import safetensors.torch
from filelock import FileLock, Timeout
from torch import Tensor

from stopwise.errors import StopwiseError
from stopwise.storage import write_bytes, write_json

_log = logging.getLogger("stopwise")


class Stored(NamedTuple):
    record: dict[str, Any]  # whatever JSON can hold
    tensors: dict[str, Tensor]


def cache_folder() -> Path:
    if folder := os.environ.get("STOPWISE_CACHE"):
        return Path(folder).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "stopwise"


class Entry:
    """One place in the cache. `identity` is all that decides its content."""

    def __init__(self, kind: str, identity: Mapping[str, Any]) -> None:
        text = json.dumps(identity, sort_keys=True)
        self.kind, self.identity = kind, json.loads(text)
        self.path = cache_folder() / f"{kind}-{hashlib.sha256(text.encode()).hexdigest()[:16]}"
        self._record, self._weights = self.path.with_suffix(".json"), self.path.with_suffix(".safetensors")

    def read(self) -> Stored | None:
        """None if it is missing or damaged."""
        try:
            record, weights = json.loads(self._record.read_bytes()), self._weights.read_bytes()
            expected = self.identity | {"weights_sha256": hashlib.sha256(weights).hexdigest()}
            if any(record.pop(key) != value for key, value in expected.items()):
                return None
            return Stored(record, safetensors.torch.load(weights))
        except (OSError, ValueError, LookupError, TypeError, safetensors.SafetensorError):
            return None

    def fetch(self, build: Callable[[], Stored], is_current: Callable[[Stored], bool] = lambda _: True) -> Stored:
        """The content, built first if it is missing, damaged or not current."""

        def current() -> Stored | None:
            return stored if (stored := self.read()) and is_current(stored) else None

        return current() or self.alone(lambda: current() or self._write(build))

    def alone(self, work: Callable[[], Any]) -> Any:
        """Of several jobs that come with work on this entry, one does it while the rest wait."""
        try:
            cache_folder().mkdir(parents=True, exist_ok=True)
            lock = FileLock(self.path.with_suffix(".lock"))
            try:
                held = lock.acquire(timeout=0)
            except Timeout:
                _log.info("Waiting for another job to finish %s.", self.path)
                held = lock.acquire()
            with held:
                return work()
        except OSError as error:
            raise StopwiseError(
                f"Cannot write to the cache in {cache_folder()}: {error}. Set STOPWISE_CACHE to another folder."
            ) from error

    def _write(self, build: Callable[[], Stored]) -> Stored:
        if self._record.exists() and not self.read():
            _log.warning("The cached %s %s is damaged and will be replaced.", self.kind, self._record)
        stored = build()
        weights = safetensors.torch.save({name: each.contiguous() for name, each in stored.tensors.items()})
        write_bytes(self._weights, weights)
        # Last, since it vouches for the weights.
        write_json(
            self._record, self.identity | stored.record | {"weights_sha256": hashlib.sha256(weights).hexdigest()}
        )
        return stored
