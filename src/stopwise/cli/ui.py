"""`stopwise ui`."""

import argparse
import re
import socket
import subprocess

from stopwise.errors import StopwiseError, require_count
from stopwise.tracking import SINGLE_RUNS, Store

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
    command, environment = store.ui_command(port)
    with subprocess.Popen(command, env=environment) as server:
        try:
            if server.wait():
                raise StopwiseError(f"MLflow's server ended with exit code {server.returncode}.")
        finally:
            server.terminate()


def latest_view(store: Store) -> str:
    """The end of a link to the latest sweep's runs, best first, with the swept keys and the utility as columns."""
    if not (runs := store.finished_runs()):
        return ""
    latest = ([run for run in runs if run.experiment != SINGLE_RUNS] or runs)[-1]
    runs = [run for run in runs if run.experiment == latest.experiment]
    named = [key for run in runs for key in re.findall(r"(?:^|,)([\w.]+)=", run.job)] or _USUAL_KEYS
    swept = [key for key in dict.fromkeys(named) if len({run.parameters.get(key) for run in runs}) > 1]
    return store.view(latest.experiment_id, swept, _METRICS)
