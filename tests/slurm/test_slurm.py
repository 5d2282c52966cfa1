"""Sweeps on a private one-node Slurm, with no accounting, that listens on 127.0.0.1 alone: `make test-slurm`."""

import json
import os
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import pytest
from cli.test_survival import GATED, RUN, finish, free_port, wait_until
from support import COMMAND

CONFIG = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthInfo=socket={folder}/munge.socket,cred_expire=5
SlurmUser=root
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SlurmdParameters=config_overrides
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/node.pid
KillWait=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=2
PartitionName=all Nodes=ALL Default=YES State=UP
"""
SWEEP = ["train", "-m", *RUN, "hydra/launcher=submitit_slurm"]


def ask(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout


@pytest.fixture(scope="module", autouse=True)
def slurm():
    missing = [name for name in ("munged", "slurmctld", "slurmd", "sbatch") if not shutil.which(name)]
    assert not missing and os.getuid() == 0, f"this needs root, and {missing or 'Slurm'}"
    with tempfile.TemporaryDirectory() as name, pytest.MonkeyPatch.context() as patch:
        folder, host = Path(name), socket.gethostname().partition(".")[0]
        (folder / "key").write_bytes(os.urandom(64))
        (folder / "slurm.conf").write_text(CONFIG.format(host=host, folder=folder, ports=[free_port(), free_port()]))
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        places = [f"--{kind}-file={folder}/{kind}" for kind in ("key", "pid", "seed", "log")]
        daemons = [subprocess.Popen(["munged", "-F", "-f", f"--socket={folder}/munge.socket", *places])]
        try:
            wait_until((folder / "munge.socket").exists, daemons[0])
            daemons += [subprocess.Popen([each, "-D"]) for each in ("slurmctld", "slurmd")]
            wait_until(lambda: "idle" in ask("sinfo", "-h"), daemons[-1])
            yield
        finally:
            if len(daemons) > 1:
                ask("scancel", "--me")
                time.sleep(3)
            for daemon in reversed(daemons):
                daemon.terminate()
                daemon.wait()


@pytest.fixture
def start(work):
    Path("gated.py").write_text(GATED)
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return lambda *more: subprocess.Popen([*COMMAND, *SWEEP, *more], **options)


def running():
    return ask("squeue", "-h", "-r", "-t", "running", "-o", "%i").split()


def test_each_failure_has_its_cause_and_the_others_finish(start):
    code, output = finish(start("+problem.fate=dies,raises,fine"))
    assert code == 1 and "2 of 3 jobs failed" in output and "sacct" not in output, output
    assert "fate=dies: its process died" in output and "the solver gave up" in output
    (sweep,) = Path("outputs/sweeps").iterdir()
    assert sweep.name != "None" and (sweep / ".submitit").exists() and len(list(sweep.glob("*/result.json"))) == 1


@pytest.mark.parametrize("signals", [["USR2"], ["TERM", "USR2"]], ids=["timeout", "preemption"])
def test_a_job_is_requeued_and_resumes(signals, start):
    Path("hold").touch()
    Path("hpc_ckpt_1.ckpt").write_text("someone else's")
    sweep = start("seed=0", f"hydra.launcher.timeout_min={5 if len(signals) == 1 else 60}")
    wait_until(Path("held").exists, sweep)
    (job,) = running()
    sweep.terminate()  # and a second call takes the job over
    sweep.wait()
    sweep = start("seed=0")
    for name in signals:
        ask("scancel", "--signal", name, job)
        time.sleep(1)
    wait_until(lambda: "PENDING" in ask("squeue", "-h", "-o", "%T"), sweep)
    Path("hold").unlink()
    ask("scontrol", "update", f"job={job}", "StartTime=now")
    code, output = finish(sweep)
    assert code == 0 and "not submitted again" in output, output
    (folder,) = Path("outputs/sweeps").glob("*/job-*")
    assert "after iteration 2 of 5" in (folder / "train.log").read_text()
    assert len(json.loads((folder / "curves.json").read_text())["curves"]) == 5
