import gc
import os
import shutil

import pytest
import torch
from filelock import FileLock
from hypothesis import settings

os.environ["OMP_NUM_THREADS"] = "1"  # for the commands that tests start; the tests run side by side
os.environ.pop("MLFLOW_TRACKING_URI", None)
torch.set_num_threads(1)
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")

# The libraries make a million lasting objects, and Python's usual collections over them take a tenth of the time.
gc.set_threshold(100_000)


def pytest_collection_finish():
    gc.freeze()


def pytest_itemcollected(item):
    """Mark some cases of a parametrized test as slow, by their ids."""
    for mark in item.iter_markers("slow_for"):
        if item.callspec.id in mark.args:
            item.add_marker("slow")
    for mark in item.iter_markers("slow_except"):
        if item.callspec.id not in mark.args:
            item.add_marker("slow")


@pytest.fixture(scope="session")
def empty_store(tmp_path_factory):
    """Creating a store takes seconds, so the tests of all workers copy this one."""
    from stopwise.experiments.tracking import Store

    own = tmp_path_factory.getbasetemp()
    folder = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "store"
    folder.mkdir(exist_ok=True)
    with FileLock(folder / "creation.lock"), pytest.MonkeyPatch.context() as patch:
        if not (folder / "mlflow.db").exists():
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
def cli(capsys, monkeypatch, request):
    """Run the command in this process. Returns its exit code, stdout and stderr.

    Rendering the figures takes a third of a small run. So they are built, but their files stay empty unless the test
    is marked `renders`.
    """
    import logging
    import signal
    import sys

    from stopwise.cli.main import main

    if not request.node.get_closest_marker("renders"):
        monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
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


@pytest.fixture
def approximate(monkeypatch):
    """Keeps `auto` and real readings off the exact update, so that a linear-Gaussian model tests the other methods."""
    for module in "stopwise.beliefs.automatic", "stopwise.diagnostics.screening":
        monkeypatch.setattr(f"{module}.obstacle", lambda model, stages: "the test rules it out")
