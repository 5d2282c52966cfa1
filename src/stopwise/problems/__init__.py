"""The built-in problems, one to a module."""

from stopwise._compat.paths import old_module as _old_module


def __getattr__(name: str) -> object:
    return _old_module(__name__, name)
