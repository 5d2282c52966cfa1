"""Two small base classes: `Component` records its constructor's arguments, and `Deferred` has lazy fields."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self


class Component:
    """The base of everything that a saved policy names by class and arguments.

    It records its constructor's arguments, so that subclasses need no code to be saved.
    """

    _constructed_with: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        if (args or kwargs) and cls.__init__ is object.__init__:  # defining __new__ turns Python's own check off
            raise TypeError(f"{cls.__name__}() takes no arguments: give it an __init__ that does")
        instance = super().__new__(cls)
        object.__setattr__(instance, "_constructed_with", (args, kwargs))
        return instance


def arguments_of(component: Component) -> dict[str, Any]:
    """The constructor's arguments by name. Defaults are included, since a later release may change them."""
    if type(component).__init__ is object.__init__:
        return {}
    args, kwargs = component._constructed_with
    bound = inspect.signature(component.__init__).bind(*args, **kwargs)  # type: ignore[misc]
    bound.apply_defaults()
    arguments: dict[str, Any] = {}
    for name, value in bound.arguments.items():
        kind = bound.signature.parameters[name].kind
        if kind is inspect.Parameter.VAR_KEYWORD:
            arguments.update(value)
        elif kind is not inspect.Parameter.VAR_POSITIONAL or value:
            arguments[name] = value
    return arguments


class Deferred:
    """The base of a dataclass with fields that are slow to compute, and so are computed when they are first read."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @classmethod
    def deferred(cls, known: Mapping[str, Any], later: Callable[[str], Mapping[str, Any]]) -> Self:
        """An instance with the `known` fields set.

        When another field is first read, `later` gets its name and returns a dict with that field and perhaps others.
        """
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
