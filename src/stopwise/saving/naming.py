"""Components as JSON, and back. The JSON can build only a subclass of an expected base, but it picks the module."""

import ast
import importlib
import importlib.machinery
import json
import logging
import os
import sys
from pathlib import Path
from typing import Any, TypeVar

from stopwise.component import Component, arguments_of
from stopwise.errors import StopwiseError, describe_failure
from stopwise.moved import MOVED
from stopwise.saving.names import BUILT_IN, SHORT_NAMES

C = TypeVar("C", bound=Component)

_log = logging.getLogger("stopwise")


def describe(component: Component, without: tuple[str, ...] = ()) -> dict[str, Any]:
    """The class and its arguments, which are None if JSON cannot hold them."""
    arguments: Any = {name: value for name, value in arguments_of(component).items() if name not in without}
    try:
        arguments = json.loads(json.dumps(arguments, allow_nan=False))
    except (TypeError, ValueError):
        arguments = None
    path = f"{_module_of(type(component))}:{type(component).__qualname__}"
    return {"class": SHORT_NAMES.get(path, path), "arguments": arguments}


def portable(description: dict[str, Any]) -> bool:
    """Whether another process could build it."""
    name = description["class"]
    return description["arguments"] is not None and not name.startswith("__main__:") and "<locals>" not in name


def _module_of(cls: type) -> str:
    """A script's classes go by the script's own name, if importing it would not run its work again."""
    script = Path(getattr(sys.modules.get(cls.__module__), "__file__", None) or "")
    if cls.__module__ == "__main__" and script.stem.isidentifier() and _defines(str(script), cls.__name__):
        tests = [ast.unparse(node.test) for node in ast.parse(script.read_bytes()).body if isinstance(node, ast.If)]
        if "__name__ == '__main__'" in tests:
            return getattr(sys.modules["__main__"].__spec__, "name", script.stem)
    return cls.__module__


def build(description: dict[str, Any], base: type[C], folder: Path, **given: Any) -> C:
    """The component that `describe` described. `folder` is the policy's, from which nothing may be imported."""
    name, arguments = description["class"], description["arguments"]
    if arguments is None:
        raise StopwiseError(f"{name} was built from arguments that a policy cannot store")
    found = _find_class(name, folder)
    if not (isinstance(found, type) and issubclass(found, base)):
        raise StopwiseError(f"{name} is not a subclass of {base.__name__}")
    try:
        return found(**arguments, **given)
    except Exception as error:
        raise StopwiseError(f"{name} could not be built: {describe_failure(error)}") from error


def _find_class(name: str, folder: Path) -> object:
    module_name, _, class_name = BUILT_IN.get(name, name).partition(":")
    module_name = MOVED.get(module_name, module_name)
    if not all(part.isidentifier() for part in [*module_name.split("."), *class_name.split(".")]):
        raise StopwiseError(f"{name} is not a class that can be imported")
    found: object = sys.modules.get(module_name) or _import(module_name, class_name, folder)
    for part in class_name.split("."):
        found = vars(found).get(part) if hasattr(found, "__dict__") else None  # not getattr, which may run code
    if found is None:
        where = "the script or notebook that trained it" if module_name == "__main__" else f"module {module_name}"
        raise StopwiseError(f"the class {class_name} was defined in {where}, and is not found here")
    return found


def _import(module_name: str, class_name: str, folder: Path) -> object:
    """Import from the working folder or the installed packages, once the source is seen to define the class."""
    parts = module_name.split(".")
    if parts[0] in sys.stdlib_module_names or "__main__" in parts:
        raise StopwiseError(f"{module_name}:{class_name} is not a class of stopwise's or of yours")
    path = [entry for entry in [os.getcwd(), *sys.path] if not _inside(entry or ".", folder)]
    places: list[str] = path
    files = []  # whose code the import will run
    for depth in range(len(parts)):  # finding a spec runs no code
        name = ".".join(parts[: depth + 1])
        spec = getattr(sys.modules.get(name), "__spec__", None) or importlib.machinery.PathFinder.find_spec(
            parts[depth], places
        )
        if spec is None and depth == 0:  # an editable install may come with a finder of its own
            finders = (finder for finder in sys.meta_path if finder is not importlib.machinery.PathFinder)
            spec = next(filter(None, (finder.find_spec(name, None) for finder in finders)), None)
        if spec is None:
            raise StopwiseError(f"module {module_name} is neither in the working folder nor installed")
        places = list(getattr(spec.submodule_search_locations, "_path", spec.submodule_search_locations) or [])
        if any(_inside(place, folder) for place in [*places, *([spec.origin] if spec.origin else [])]):
            raise StopwiseError(f"module {module_name} lies in the policy's own folder, from which nothing is imported")
        if spec.has_location and name not in sys.modules and parts[0] != "stopwise":
            files.append(os.path.abspath(spec.origin or ""))
    assert spec is not None
    if not _defines(spec.origin, class_name.partition(".")[0]):
        raise StopwiseError(f"module {module_name} defines no subclass named {class_name}")
    for file in files:
        _log.info("Importing %s, which the policy names.", file)
    original, sys.path[:] = list(sys.path), path
    try:
        return importlib.import_module(module_name)
    except Exception as error:
        raise StopwiseError(f"importing {module_name} failed with {describe_failure(error)}") from error
    finally:
        sys.path[:] = original


def _inside(path: str, folder: Path) -> bool:
    return Path(path).resolve().is_relative_to(folder.resolve()) or Path(os.path.abspath(path)).is_relative_to(
        os.path.abspath(folder)
    )


def _defines(source: str | None, class_name: str) -> bool:
    if source is None or not source.endswith(".py"):
        return False
    try:
        tree = ast.parse(Path(source).read_bytes(), source)
    except SyntaxError as error:
        raise StopwiseError(f"{source} has a syntax error in line {error.lineno}") from error
    return any(isinstance(node, ast.ClassDef) and node.name == class_name and node.bases for node in ast.walk(tree))
