"""Dataclasses with fields that are slow to work out, and so wait until they are read."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self


class Deferred:
    __dataclass_fields__: ClassVar[dict[str, Any]]

    @classmethod
    def deferred(cls, known: Mapping[str, Any], later: Callable[[str], Mapping[str, Any]]) -> Self:
        """`later` is given the name of a field when that is first read, and returns it with any others."""
        instance = object.__new__(cls)
        vars(instance).update(known, _later=later)
        return instance

    def __getattr__(self, name: str) -> Any:
        if name not in self.__dataclass_fields__ or "_later" not in vars(self):
            raise AttributeError(f"The {type(self).__name__.lower()} has no attribute {name!r}.")
        vars(self).update(self._later(name))
        if set(self.__dataclass_fields__) <= set(vars(self)):
            del vars(self)["_later"]
        return vars(self)[name]

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}
