"""Waiting for Slurm, with its commands mocked. `make test-slurm` uses a real one."""

import pickle
import signal
import subprocess
from types import SimpleNamespace

import pytest
import submitit
from support import Decay

import stopwise
from stopwise.cli import sweep as cluster
from stopwise.methods.learner import Learner


@pytest.mark.parametrize("accounting", [True, False])
def test_one_dead_job_does_not_end_the_wait_for_the_others(accounting, tmp_path, monkeypatch):
    jobs, clock = [submitit.SlurmJob(tmp_path, f"7_{number}") for number in range(4)], SimpleNamespace(now=0.0)

    def sleep(seconds):
        clock.now += seconds
        if clock.now > 500:
            jobs[2].paths.result_pickle.write_bytes(pickle.dumps(("success", "its result")))

    def ask(command, *_):
        requeued = "PREEMPTED" if 20 < clock.now < 25 else "PENDING"
        states = {"7_0": "OUT_OF_MEMORY", "7_1": "RUNNING" if clock.now < 200 else "TIMEOUT", "7_2": requeued}
        if command == "squeue":
            return "".join(f"{name} {state}\n" for name, state in states.items())
        return "JobID|State|NodeList\n" + "".join(f"{n}|{s}|a\n" for n, s in states.items()) if accounting else None

    monkeypatch.setattr(cluster, "time", SimpleNamespace(monotonic=lambda: clock.now, sleep=sleep))
    monkeypatch.setattr(cluster, "_ask", ask)
    monkeypatch.setattr(subprocess, "check_output", lambda *_, **__: pytest.fail("submitit asked Slurm itself"))
    ends = cluster._wait(jobs)
    outcomes = [cluster._outcome(job, ends.get(job.job_id)) for job in jobs]
    expected = "out of memory", "out of time", "its result", "left the queue"
    assert all(words in outcome for words, outcome in zip(expected, outcomes, strict=True))


def test_training_keeps_the_callers_sigterm_handler_and_ignores_stray_checkpoints(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, value in {"SLURM_NTASKS": "1", "SLURM_JOB_NAME": "job", "SLURM_JOB_ID": "7"}.items():
        monkeypatch.setenv(name, value)
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("someone else's")
    heard, step = [], Learner.training_step
    monkeypatch.setattr(
        Learner, "training_step", lambda self, batch: signal.raise_signal(signal.SIGTERM) or step(self, batch)
    )
    before = signal.signal(signal.SIGTERM, lambda *_: heard.append(1))
    try:
        stopwise.train(Decay(), horizon=2, iterations=3, episodes=8, progress=False)
    finally:
        signal.signal(signal.SIGTERM, before)
    assert len(heard) == 3
