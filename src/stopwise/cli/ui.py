"""`stopwise ui`."""

import argparse
import os
import socket

from stopwise.errors import StopwiseError, require_count
from stopwise.tracking import Store


def run(options: argparse.Namespace) -> None:
    port, store = require_count("--port", options.port, 1, 65535), Store(create=False)
    if store.uri.startswith(("http://", "https://")):
        print(f"MLFLOW_TRACKING_URI names a server, which has its own UI: open {store.shown}")
        return
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError as error:
        raise StopwiseError(f"--port {port} cannot be used ({error.strerror}): choose another.") from error
    print(f"MLflow's UI will be at http://127.0.0.1:{port} in a few seconds. Ctrl-C ends it.", flush=True)
    command, environment = store.ui_command(port)
    os.execve(command[0], command, environment)
