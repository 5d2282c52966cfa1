"""The examples in the source's docstrings."""

import doctest
import importlib

import pytest
from support import ROOT

import stopwise

# Only modules with an example are imported, since others need optional libraries.
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT / "src").with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "src" / "stopwise").rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_run_as_written(module, tmp_path, monkeypatch):
    monkeypatch.setenv("STOPWISE_CACHE", str(tmp_path / "cache"))
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for docstring in doctest.DocTestFinder().find(importlib.import_module(module)):
        if docstring.examples:
            (folder := tmp_path / docstring.name).mkdir()
            monkeypatch.chdir(folder)
            runner.run(docstring)
    assert runner.tries and not runner.failures


@pytest.mark.parametrize("name", [name for name in stopwise.__all__ if not name.endswith(("Error", "Warning"))])
def test_a_public_name_has_an_example(name):
    public = getattr(stopwise, name)
    assert doctest.DocTestParser().get_examples(public.__doc__ or "") and public.__module__ in WITH_EXAMPLES
