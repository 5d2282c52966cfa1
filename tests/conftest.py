import os
import shutil

import pytest
import torch
from hypothesis import settings

os.environ["OMP_NUM_THREADS"] = "1"  # for the commands that tests start; the tests run side by side
os.environ.pop("MLFLOW_TRACKING_URI", None)
torch.set_num_threads(1)
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def empty_store(tmp_path_factory):
    """Creating a store takes seconds, so tests copy this one."""
    from stopwise.experiments.tracking import Store

    folder = tmp_path_factory.mktemp("store")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        Store()
    return folder / "mlflow.db"


@pytest.fixture
def work(tmp_path, empty_store, monkeypatch):
    """A working folder with an empty tracking store."""
    shutil.copy(empty_store, tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    return tmp_path


@pytest.fixture
def cli(capsys, monkeypatch):
    """Run the command in this process. Returns its exit code, stdout and stderr."""
    import logging
    import signal
    import sys

    from stopwise.cli.main import main

    monkeypatch.setattr(sys, "argv", list(sys.argv))
    logger, handler = logging.getLogger("stopwise"), signal.getsignal(signal.SIGTERM)

    def run(*arguments):
        try:
            return main([str(each) for each in arguments]), *capsys.readouterr()
        finally:
            signal.signal(signal.SIGTERM, handler)
            logger.handlers.clear()
            logger.propagate = True

    return run
