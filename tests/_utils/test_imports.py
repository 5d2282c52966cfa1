import gc
import sys

import pytest

from stopwise._utils.imports import import_quickly


@pytest.mark.parametrize("fails", [False, True])
def test_the_collector_is_paused_for_the_import_and_left_as_it_was(fails, tmp_path, monkeypatch):
    (tmp_path / "large_library.py").write_text(f"import gc\nassert not gc.isenabled()\n1 / {not fails}\n")
    monkeypatch.syspath_prepend(tmp_path)
    was_frozen = bool(gc.get_freeze_count())
    if fails:
        with pytest.raises(ZeroDivisionError):
            import_quickly("large_library", freeze=False)
    else:
        assert import_quickly("large_library", freeze=False) is sys.modules.pop("large_library")
    assert gc.isenabled() and bool(gc.get_freeze_count()) == was_frozen
