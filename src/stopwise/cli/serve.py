"""`stopwise serve`: advise a campaign through a page and HTTP."""

import argparse
import errno
import os
import socket

import uvicorn

from stopwise._utils.errors import StopwiseError, require_count
from stopwise.campaign.rows import layout_for
from stopwise.campaign.server.app import CampaignService, application
from stopwise.policy.policy import controller_of, load_policy

_ADDRESS = "127.0.0.1"
_GRACE_SECONDS = 5  # for requests under way, after Ctrl-C


def run(options: argparse.Namespace) -> None:
    with _listening(require_count("--port", options.port, 0, 65_535)) as listener:
        controller = controller_of(load_policy(options.policy))
        layout = layout_for(controller.decision_problem.model, options.columns, options.where, options.replace)
        service, port = CampaignService(controller, options.measurements, layout), listener.getsockname()[1]
        service.advice()  # a fault in the file shows now, and the first request need not wait
        app = application(service, port)
        config = uvicorn.Config(app, log_level="warning", ws="none", timeout_graceful_shutdown=_GRACE_SECONDS)
        print(f"Advising on {options.measurements} at http://{_ADDRESS}:{port}/ (Ctrl-C stops)", flush=True)
        uvicorn.Server(config).run([listener])


def _listening(port: int) -> socket.socket:
    try:
        listener = socket.create_server((_ADDRESS, port))
    except OSError as error:
        cause = (
            "is in use" if error.errno == errno.EADDRINUSE else f"cannot be opened ({os.strerror(error.errno or 0)})"
        )
        raise StopwiseError(f"Port {port} {cause}: choose another with --port.") from error
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or each reply's body would wait for an ACK
    return listener
