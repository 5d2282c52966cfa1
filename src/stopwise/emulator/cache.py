"""The cache of solver runs and fitted networks on disk, and the fingerprint by which it knows a solver.

A fingerprint is a digest of a function's bytecode and of everything that it refers to. Comments, docstrings and line
numbers do not change it.
"""

import contextlib
import ctypes
import dis
import functools
import hashlib
import importlib.metadata
import itertools
import json
import logging
import os
import pickle
import random
import sys
import sysconfig
from collections.abc import Callable, Collection, Iterator, Mapping
from numbers import Number
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import safetensors.torch
from filelock import FileLock, Timeout
from torch import Tensor

from stopwise._utils.errors import StopwiseError
from stopwise._utils.storage import write_bytes, write_json

LIBRARY_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")})
# A new release of one of these does not invalidate the runs.
_STABLE_LIBRARIES = {"numpy", "scipy", "torch", "stopwise"}

# Maps a function's digest after stopwise has called it to its fingerprint before that.
_original_fingerprints: dict[str, str] = {}

_log = logging.getLogger("stopwise")


class Stored(NamedTuple):
    """The content of a cache entry."""

    record: dict[str, Any]  # whatever JSON can hold
    tensors: dict[str, Tensor]


def cache_folder() -> Path:
    if folder := os.environ.get("STOPWISE_CACHE"):
        return Path(folder).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "stopwise"


class Entry:
    """One entry in the cache. `identity` holds everything that determines its content."""

    def __init__(self, kind: str, identity: Mapping[str, Any]) -> None:
        text = json.dumps(identity, sort_keys=True)
        self.kind, self.identity = kind, json.loads(text)
        self.path = cache_folder() / f"{kind}-{hashlib.sha256(text.encode()).hexdigest()[:16]}"
        self._record, self._weights = self.path.with_suffix(".json"), self.path.with_suffix(".safetensors")

    def read(self) -> Stored | None:
        """The content, or None if it is missing or damaged."""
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
        """Run `work` under this entry's file lock, so that other jobs wait for it."""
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
        # The record is written last, since it holds the weights' checksum.
        write_json(
            self._record, self.identity | stored.record | {"weights_sha256": hashlib.sha256(weights).hexdigest()}
        )
        return stored


def solver_identity(solve: object) -> dict[str, Any]:
    """The solver's fingerprint, with the version of Python, since bytecode differs between versions."""
    return {"solver": fingerprint(solve), "python": list(sys.version_info[:2])}


def fingerprint(function: object) -> str:
    digest = _digest(function)
    return _original_fingerprints.get(digest, digest)


def _digest(function: object) -> str:
    return hashlib.sha256("\n".join(_Tokeniser().tokens(function)).encode()).hexdigest()[:16]


@contextlib.contextmanager
def keeping_fingerprint(function: object) -> Iterator[None]:
    """Keep a function's fingerprint while it is called, even if it updates a counter or a memo that it refers to."""
    before = fingerprint(function)
    try:
        yield
    finally:
        _original_fingerprints[_digest(function)] = before


def file_digest(name: str) -> str | None:
    try:
        with open(name, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


def is_library(module_name: str | None) -> bool:
    """Whether a module is installed or standard, as opposed to the user's own code."""
    top = (module_name or "").partition(".")[0]
    place = getattr(sys.modules.get(top), "__file__", None) or ""
    return top != "__main__" and (
        top in {*_STABLE_LIBRARIES, *sys.stdlib_module_names} or place.startswith(LIBRARY_FOLDERS)
    )


def _release(module_name: str) -> str:
    top = module_name.partition(".")[0]
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        if top not in _STABLE_LIBRARIES and top not in sys.stdlib_module_names:
            return importlib.metadata.version(top)
    return str(getattr(sys.modules.get(top), "__version__", "")) if top not in _STABLE_LIBRARIES else ""


class _Tokeniser:
    """Turns an object, and everything that it refers to, into the strings that are hashed."""

    def __init__(self) -> None:
        self._seen: dict[object, tuple[int, object]] = {}  # the objects are kept, so that no id is used twice

    def tokens(self, thing: object, names: Collection[str] = ()) -> Iterator[str]:
        """The strings for one object. In a module only the attributes in `names` count, if any are given."""
        if thing is None or isinstance(thing, str | bytes | Number | PurePath | range):
            yield repr(thing)
        elif isinstance(thing, np.random.RandomState | np.random.Generator | random.Random):
            yield "a generator"  # whose state may differ in every process
        elif isinstance(thing, Tensor | np.ndarray) and thing.dtype != object:
            array = thing.detach().cpu().numpy() if isinstance(thing, Tensor) else thing
            yield f"{array.shape} {array.dtype} {hashlib.sha256(array.tobytes()).hexdigest()}"
        elif isinstance(thing, tuple):
            yield from self._all(thing if type(thing) is tuple else (type(thing), *thing), names)
        elif (key := (id(thing), *names) if isinstance(thing, ModuleType) else id(thing)) in self._seen:
            yield f"as number {self._seen[key][0]}"
        else:
            self._seen[key] = len(self._seen), thing
            yield type(thing).__name__
            yield from self._parts(thing, names)

    def _all(self, things: Collection[object], names: Collection[str] = ()) -> Iterator[str]:
        yield f"{len(things)} of"
        for each in things:
            yield from self.tokens(each, names)

    def _parts(self, thing: object, names: Collection[str]) -> Iterator[str]:
        if isinstance(thing, Mapping):
            yield from self._all(list(thing.items()), names)
        elif isinstance(thing, list | np.ndarray):
            yield from self._all(list(thing), names)
        elif isinstance(thing, set | frozenset):
            yield from self._all(sorted(thing, key=repr))
        elif isinstance(thing, ModuleType):
            yield from self._module(thing, names)
        elif isinstance(thing, ctypes.CDLL):
            yield f"{thing._name} {file_digest(thing._name or '')}"
        elif isinstance(thing, functools.partial):
            yield from self._all([thing.func, thing.args, thing.keywords])
        elif isinstance(thing, MethodType):
            yield from self._all([thing.__func__, thing.__self__])
        elif isinstance(thing, property):
            yield from self.tokens(thing.fget)
        elif isinstance(thing, FunctionType | type) and is_library(thing.__module__):
            yield f"{thing.__qualname__} {_release(thing.__module__)}"
        elif isinstance(thing, FunctionType):
            yield from self._function(thing)
        elif isinstance(thing, type):
            members = {name: each for name, each in vars(thing).items() if callable(each) or name[:2] != "__"}
            yield from self._all([members, thing.__bases__])
        elif wrapped := getattr(thing, "__wrapped__", None):  # cached, compiled or static
            yield from self.tokens(wrapped)
        else:
            # Some objects, such as an open file, cannot be pickled, and so add nothing.
            with contextlib.suppress(TypeError, ValueError, RuntimeError, pickle.PickleError):
                reduced = thing.__reduce_ex__(pickle.HIGHEST_PROTOCOL - 1)
                yield from self.tokens(reduced if isinstance(reduced, str) else (type(thing), *reduced[1:3]))

    def _module(self, module: ModuleType, names: Collection[str]) -> Iterator[str]:
        yield f"{module.__name__} {_release(module.__name__)}"
        if is_library(module.__name__):
            return
        own, place = vars(module), getattr(module, "__file__", None) or ".py"
        if not place.endswith(".py"):  # compiled
            yield str(file_digest(place))
        wanted = names or [name for name in own if not name.startswith("__")]
        yield from self._all([own[name] for name in wanted if name in own], names)

    def _function(self, function: FunctionType) -> Iterator[str]:
        steps = list(_instructions(function.__code__))
        names = sorted({step.argval for step in steps if step.opcode in dis.hasname})
        for step in steps:
            yield step.opname
            if not isinstance(step.argval, CodeType):
                yield from self.tokens(step.argval if step.opcode in (*dis.hasconst, *dis.hasname) else step.arg)
        loads = [pair for pair in itertools.pairwise(steps) if pair[0].opname in ("LOAD_GLOBAL", "LOAD_NAME")]
        passed_on = {load.argval for load, then in loads if then.opname not in ("LOAD_ATTR", "LOAD_METHOD")}
        for name in dict.fromkeys(load.argval for load, _ in loads):
            yield from self.tokens(function.__globals__.get(name), () if name in passed_on else names)
        referred = []
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # not yet filled
                referred.append(cell.cell_contents)
        yield from self._all([*referred, function.__defaults__, function.__kwdefaults__])


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    for step in dis.get_instructions(code):
        if step.opcode in dis.hasconst and step.arg is not None:  # dis does not look the names of keywords up
            step = step._replace(argval=code.co_consts[step.arg])
        yield step
        if isinstance(step.argval, CodeType):
            yield from _instructions(step.argval)
