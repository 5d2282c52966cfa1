"""Torch's threads beside other processes."""

import os
import threading

import pytest
import torch

from stopwise._utils import torch_runtime as threads

pytestmark = pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="only Linux tells the cores' load")


def idle_teams():
    return [each for each in threading.enumerate() if each.name == "stopwise-idle"]


@pytest.mark.parametrize(("cores", "working", "others"), [(2, 2, 1), (8, 4, 5), (8, 8, 1)])
def test_there_are_more_threads_than_cores_just_while_the_cores_are_short(monkeypatch, cores, working, others):
    spare = cores - working
    loads = [0, spare, others, others, spare]
    readings = iter(threads.Clocks(second - 100.0, sum(loads[: second + 1])) for second in range(len(loads)))
    monkeypatch.setattr(threads, "_clocks", lambda cores: next(readings))
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: set(range(cores)))
    monkeypatch.setattr(torch, "get_num_threads", lambda: working)
    mind = threads.SpinControl()
    mind(), mind()
    assert not idle_teams()

    mind()
    teams = idle_teams()
    assert working + len(teams) * (working - 1) > cores
    mind()
    assert idle_teams() == teams

    mind()
    for each in teams:
        each.join(30)
    assert not idle_teams()


def test_the_load_is_that_of_our_cores_less_our_own_work(monkeypatch, tmp_path):
    second = os.sysconf("SC_CLK_TCK")
    lines = ["cpu  9 9 9 9", f"cpu0 {5 * second} {second} {2 * second} 700", "cpu1 900 0 0 0", "intr 5"]
    (tmp_path / "stat").write_text("\n".join(lines))
    monkeypatch.setattr(threads, "_STATISTICS", tmp_path / "stat")
    monkeypatch.setattr(threads.time, "process_time", lambda: 3.0)
    assert threads._clocks({0}).others == 5
