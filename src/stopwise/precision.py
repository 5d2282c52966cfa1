"""stopwise's own tensors and random numbers are single precision, whatever default the caller has set."""

import contextlib
from collections.abc import Iterator

import torch

_callers_defaults: list[torch.dtype] = []


@contextlib.contextmanager
def _default(dtype: torch.dtype) -> Iterator[None]:
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


@contextlib.contextmanager
def own_default() -> Iterator[None]:
    """For every entry into the package."""
    _callers_defaults.append(torch.get_default_dtype())
    try:
        with _default(torch.float32):
            yield
    finally:
        _callers_defaults.pop()


def callers_default() -> contextlib.AbstractContextManager[None]:
    """For calls back into the user's code."""
    return _default(_callers_defaults[0]) if _callers_defaults else contextlib.nullcontext()
