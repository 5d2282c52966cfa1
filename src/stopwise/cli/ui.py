"""`stopwise ui`: start MLflow's UI on this folder's runs."""

import argparse
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

from stopwise._utils.errors import StopwiseError, require_count
from stopwise.experiments.tracking import SINGLE_RUNS, Store

_METRICS = "utility", "utility_se", "mean_stop"
_USUAL_KEYS = "problem", "goal", "method", "horizon", "cost.value", "seed"


def run(options: argparse.Namespace) -> None:
    port, store = require_count("--port", options.port, 1, 65535), Store(create=False)
    view = latest_view(store)
    if store.uri.startswith(("http://", "https://")):
        print(f"MLFLOW_TRACKING_URI names a server, which has its own UI: open {store.shown.rstrip('/')}/{view}")
        return
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError as error:
        raise StopwiseError(f"--port {port} cannot be used ({error.strerror}): choose another.") from error
    print(f"MLflow's UI starts in a few seconds, and Ctrl-C ends it:\nhttp://127.0.0.1:{port}/{view}", flush=True)
    with _start_server(store, port) as server:
        try:
            if server.wait():
                raise StopwiseError(f"MLflow's server ended with exit code {server.returncode}.")
        finally:
            server.terminate()


def _start_server(store: Store, port: int) -> subprocess.Popen[bytes]:
    """Start MLflow's server, listening only on this machine."""
    command = [sys.executable, "-m", "mlflow", "server", "--backend-store-uri", store.uri]
    command += ["--artifacts-destination", store.file.artifacts.as_uri()] if store.file else ["--no-serve-artifacts"]
    command += ["--host", "127.0.0.1", "--port", str(port), "--workers", "1"]
    # With docker on the PATH the server would contact it, and with jobs on it would start a dozen processes.
    quiet = {"PATH": str(Path(sys.executable).parent), "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    return subprocess.Popen(command, env=os.environ | quiet)


def latest_view(store: Store) -> str:
    """The end of a link to the latest sweep's runs, best first, with the swept keys and the utility as columns."""
    if not (runs := store.finished_runs()):
        return ""
    latest = ([run for run in runs if run.experiment != SINGLE_RUNS] or runs)[-1]
    runs = [run for run in runs if run.experiment == latest.experiment]
    named = [key for run in runs for key in re.findall(r"(?:^|,)([\w.]+)=", run.job)] or _USUAL_KEYS
    swept = [key for key in dict.fromkeys(named) if len({run.parameters.get(key) for run in runs}) > 1]
    return store.view(latest.experiment_id, swept, _METRICS)
