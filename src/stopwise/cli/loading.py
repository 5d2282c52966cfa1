"""Importing a command's libraries, with the garbage collector held off.

They make a million lasting objects. Its passes over those, then and at exit, would cost a short command seconds.
"""

import gc
import importlib
import sys
from types import ModuleType


def load(name: str) -> ModuleType:
    if name in sys.modules or not gc.isenabled():
        return importlib.import_module(name)
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        gc.freeze()
        gc.enable()
