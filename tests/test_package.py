"""The package as a whole: its public names, its layers, and its wheel."""

import ast
import graphlib
import importlib
import os
import subprocess
import sys
import zipfile

import pytest
from support import ROOT, TINY

import stopwise
from stopwise._compat.paths import MOVED

LAYERS = """
    _utils measurements model emulator problems beliefs goals process acquisition diagnostics policy methods evaluation
    plots experiments campaign api cli __init__,__main__
""".split()  # noqa: SIM905


def test_the_public_names():
    expected = (
        "Campaign Censored Choice Cost Emulator Interval Precision Problem StopwiseError StopwiseWarning Variance"
    )
    assert stopwise.__all__ == [*expected.split(), "evaluate", "load_policy", "posterior", "train"]


def test_imports_point_to_lower_layers_and_libraries_stay_in_theirs():
    height, package = (
        {name: number for number, names in enumerate(LAYERS) for name in names.split(",")},
        ROOT / "src" / "stopwise",
    )
    homes = {"mlflow": "experiments", "hydra": "cli", "omegaconf": "cli", "pytorch_lightning": "methods"}
    for path in package.rglob("*.py"):
        layer = path.relative_to(package).with_suffix("").parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            modules = (
                [node.module]
                if isinstance(node, ast.ImportFrom)
                else [each.name for each in node.names]
                if isinstance(node, ast.Import)
                else []
            )
            for top, *rest in (module.split(".") for module in modules):
                assert layer in homes.get(top, layer).split(), path
                if top == "stopwise" and rest and "_compat" not in (layer, rest[0]):
                    assert height[rest[0]] <= height[layer], path


def test_no_modules_import_each_other():
    imports = {}
    for path in (ROOT / "src" / "stopwise").rglob("*.py"):
        nodes = [node for node in ast.walk(ast.parse(path.read_bytes())) if isinstance(node, ast.ImportFrom)]
        names = {node.module for node in nodes} | {
            f"{node.module}.{each.name}" for node in nodes for each in node.names
        }
        imports[".".join(path.relative_to(ROOT / "src").with_suffix("").parts)] = names
    assert set(graphlib.TopologicalSorter(imports).static_order()) >= set(imports)


@pytest.mark.parametrize("old", MOVED)
def test_a_moved_module_keeps_its_old_path(old):
    then, now = importlib.import_module(old), importlib.import_module(MOVED[old])
    assert all(getattr(then, name) is value for name, value in vars(now).items() if not name.startswith("_"))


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
