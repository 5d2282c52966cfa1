"""The package as a whole: its public names, its layers, and its wheel."""

import ast
import graphlib
import os
import re
import subprocess
import sys
import zipfile

import pytest
from support import ROOT, TINY

import stopwise

LAYERS = """
    _utils measurements model emulator problems beliefs goals process acquisition diagnostics policy methods evaluation
    plots export experiments campaign api cli __init__,__main__
""".split()  # noqa: SIM905
# A posterior and a result draw themselves. Their `plot` methods import from `plots/` when they are called.
SELF_DRAWING = "stopwise.beliefs.summary", "stopwise.evaluation.results"


def test_the_public_names():
    expected = (
        "Campaign Censored Choice Cost Emulator Interval Precision Problem Rate StopwiseError StopwiseWarning Variance"
    )
    assert stopwise.__all__ == [*expected.split(), "evaluate", "load_policy", "posterior", "train"]


@pytest.fixture(scope="module")
def nodes():
    """Each module's imports and uses of attributes, by the module's name."""
    return {
        ".".join(path.relative_to(ROOT / "src").with_suffix("").parts): [
            node
            for node in ast.walk(ast.parse(path.read_bytes()))
            if isinstance(node, ast.Import | ast.ImportFrom | ast.Attribute)
        ]
        for path in (ROOT / "src" / "stopwise").rglob("*.py")
    }


def imported(nodes):
    """Pairs of a full dotted name that is imported, and the name that it is bound to."""
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((start + each.name, each.asname or each.name) for each in node.names)


def test_imports_point_to_lower_layers_and_libraries_stay_in_theirs(nodes):
    height = {name: number for number, names in enumerate(LAYERS) for name in names.split(",")}
    homes = {"mlflow": "experiments", "hydra": "cli", "omegaconf": "cli", "pytorch_lightning": "methods"}
    for module, own in nodes.items():
        layer = module.split(".")[1]
        for top, *rest in (name.split(".") for name, _ in imported(own)):
            assert layer in homes.get(top, layer).split(), module
            if top == "stopwise" and rest and "_compat" not in (layer, rest[0]):
                assert height[rest[0]] <= height[layer] or (module in SELF_DRAWING and rest[0] == "plots"), module


@pytest.mark.slow
def test_importing_stopwise_loads_no_library_for_figures_or_notebooks():
    code = "import sys, stopwise, stopwise.evaluation.results; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout.split()
    assert "stopwise" in loaded and not {"matplotlib", "pandas", "arviz", "xarray", "IPython"} & set(loaded)


def test_no_modules_import_each_other(nodes):
    imports = {}
    for module, own in nodes.items():
        names = {name for name, _ in imported(node for node in own if isinstance(node, ast.ImportFrom))}
        imports[module] = names | {name.rpartition(".")[0] for name in names}
    assert set(graphlib.TopologicalSorter(imports).static_order()) >= set(imports)


def test_no_package_reads_anothers_underscored_names(nodes):
    """Neither by importing one, nor as an attribute of a module or class that it has imported."""
    private = []
    for module, own in nodes.items():
        layer = module.split(".")[1]
        foreign = [
            (name, bound)
            for name, bound in imported(own)
            if name.startswith("stopwise.") and name.split(".")[1] != layer
        ]
        origins = {bound: name for name, bound in foreign}
        read = [name for name, _ in foreign] + [
            f"{origins[node.value.id]}.{node.attr}"
            for node in own
            if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name) and node.value.id in origins
        ]
        private += [(module, name) for name in read if any(re.match("_[^_]", part) for part in name.split(".")[2:])]
    assert not private


@pytest.mark.slow
def test_the_wheel_trains_a_users_problem_in_a_parallel_sweep(work, tmp_path_factory):
    site = tmp_path_factory.mktemp("site")
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", site],
        cwd=ROOT,
        check=True,
        capture_output=True,
    )
    (wheel,) = site.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
        assert {"stopwise/multirun/costs.yaml", "stopwise/experiments/page.html"} <= set(archive.namelist())
    source = (ROOT / "examples" / "decay.py").read_text()
    (work / "mine.py").write_text(f"{source}\nassert stopwise.__file__.startswith({str(site)!r})\n")
    overrides = ["-m", "problem=custom", "problem._target_=mine.Decay", "horizon=2", "seed=0,1", *TINY]
    command = [sys.executable, "-P", "-m", "stopwise", "train", *overrides]  # -P, as in a console script
    done = subprocess.run(command, env=os.environ | {"PYTHONPATH": str(site)}, capture_output=True, text=True)
    assert done.returncode == 0 and len(list(work.glob("outputs/sweeps/*/*/result.json"))) == 2, done.stderr
