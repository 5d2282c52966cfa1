"""Imports of the large libraries, which create a million long-lived objects."""

import gc
import importlib
import sys
from types import ModuleType


def import_quickly(name: str, *, freeze: bool) -> ModuleType:
    """Import a module with the garbage collector paused, since it would scan those objects again and again.

    With `freeze`, it never scans anything that exists by then, which spares a short command seconds at its exit.
    That would keep a caller's own garbage alive too, so it is only for processes that stopwise starts.
    """
    if name in sys.modules or not gc.isenabled():
        return importlib.import_module(name)
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        if freeze:
            gc.freeze()
        elif not gc.get_freeze_count():  # This moves the new objects to the oldest generation without a scan.
            gc.freeze()
            gc.unfreeze()
        gc.enable()
