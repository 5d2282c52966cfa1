"""Imported before torch, whose threads otherwise spin while they wait.

Beside one busy process, spinning makes two threads more than twice as slow as one.
"""

import os
import sys

if "torch" not in sys.modules:  # after that, it is too late
    os.environ.setdefault("OMP_WAIT_POLICY", "passive")
