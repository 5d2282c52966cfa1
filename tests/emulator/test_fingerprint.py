import functools
import subprocess
import sys
import types

import pytest

from stopwise.emulator.cache import fingerprint

SOURCE = '''
import functools
import numpy as np
from scipy.integrate import quad
from scipy.interpolate import CubicSpline
from typing import NamedTuple
import elsewhere

TABLE = np.array([1.0, 2.0])
CURVE = CubicSpline([0, 1, 2], [0, 1, 4])
UNUSED = 1

class Grid(NamedTuple):
    n: int
    def step(self):
        return 9 / self.n

GRID = Grid(4)
STEPS = [quad, CubicSpline, quad]

class Mesh:
    cells = 10
    def width(self):
        return 1 / self.cells

@functools.cache
def helper(x):
    return helper(x - 1) if x > 5 else x * 3

def solve(theta, inputs, power=2):
    """Docs."""
    def inner(t):
        return t + 7
    area = quad(inner, 0, 1, epsabs=1e-3)[0] * GRID.step() * len(STEPS)
    return {"y": helper(theta["a"]) * TABLE[0] * Mesh().width() * area * elsewhere.used * CURVE(power)}
'''


def compiled(source, monkeypatch, **elsewhere):
    module = types.ModuleType("elsewhere")
    vars(module).update({"used": 1, "other": 1} | elsewhere)
    monkeypatch.setitem(sys.modules, "elsewhere", module)
    exec(source, names := {"__name__": "mine"})
    return names["solve"]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("x * 3", "x * 4"),
        ("x * 3", "x + 3"),
        ("9 / self", "8 / self"),
        ("CubicSpline, quad]", "CubicSpline, CubicSpline]"),
        ("t + 7", "t + 8"),
        ("[1.0, 2.0]", "[1.5, 2.0]"),
        ("[0, 1, 4]", "[0, 1, 5]"),
        ("cells = 10", "cells = 20"),
        ("1 / self", "2 / self"),
        ("power=2", "power=3"),
        ("epsabs", "epsrel"),
        ('"y"', '"z"'),
    ],
)
def test_an_edit_is_noticed(old, new, monkeypatch):
    assert fingerprint(compiled(SOURCE.replace(old, new), monkeypatch)) != fingerprint(compiled(SOURCE, monkeypatch))


@pytest.mark.parametrize(("old", "new"), [("Docs.", "Other docs."), ("UNUSED = 1", "\n# a comment\nUNUSED = 2")])
def test_what_changes_nothing_is_not(old, new, monkeypatch):
    assert fingerprint(compiled(SOURCE.replace(old, new), monkeypatch)) == fingerprint(compiled(SOURCE, monkeypatch))


def test_modules_closures_and_partials(monkeypatch):
    usual, other, used = (compiled(SOURCE, monkeypatch, **each) for each in ({}, {"other": 2}, {"used": 2}))
    assert fingerprint(usual) == fingerprint(other) != fingerprint(used)
    assert fingerprint(functools.partial(usual, power=1)) != fingerprint(functools.partial(usual, power=3))

    def closure(dose):
        return lambda theta, inputs: dose

    assert fingerprint(closure(1.0)) == fingerprint(closure(1.0)) != fingerprint(closure(2.0))


def test_a_module_that_is_passed_on_counts_whole(monkeypatch):
    source = "import elsewhere\ndef solve(theta, inputs):\n    return print(elsewhere)"
    assert fingerprint(compiled(source, monkeypatch)) != fingerprint(compiled(source, monkeypatch, other=2))


@pytest.mark.slow
def test_another_process_finds_the_same():
    script = """
import ctypes
from scipy.stats import norm
from stopwise.emulator.cache import fingerprint
frozen, library, kinds = norm(1, 2), ctypes.CDLL(None), {"a", "b", "c"}
print(fingerprint(lambda: (norm.cdf(0), frozen.cdf(0), library.time, kinds)))
"""
    assert len({subprocess.check_output([sys.executable, "-c", script]) for _ in range(2)}) == 1
