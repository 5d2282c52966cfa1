import http.client
import json
import os
import re
import subprocess

import pytest
from support import COMMAND, ROOT, Decay

import stopwise


class Server:
    """`stopwise serve`, in a process of its own, on a free port of the loopback address."""

    def __init__(self, policy, path, *options):
        self.policy, self.path, self.options, self.port = policy, path, options, 0
        self.start()

    def start(self):
        command = [*COMMAND, "serve", self.policy, self.path, "--port", str(self.port), *self.options]
        paths = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(ROOT / "tests")]))
        self.process = subprocess.Popen(
            command, stdout=subprocess.PIPE, text=True, env=os.environ | {"PYTHONPATH": paths}
        )
        self.url, port = re.search(r"(http://127.0.0.1:(\d+))/", self.process.stdout.readline()).groups()
        self.port = int(port)

    def clear(self):
        """A new campaign, with no file yet. The server accepts that once it has seen the header alone."""
        self.path.write_text("time,signal\n")
        os.utime(self.path, (0, 0))  # or it would wait to see whether more is coming
        assert self.call("GET", "/advice")[1]["stage"] == 0
        self.path.unlink()
        assert not self.call("GET", "/advice")[1]["warnings"]

    def kill(self):
        self.process.kill()
        self.process.communicate()

    def call(self, method, route, body=None, headers=None):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=120)
        try:
            connection.request(method, route, json.dumps(body) if isinstance(body, dict) else body, headers or {})
            response = connection.getresponse()
            return response.status, json.loads(response.read())
        finally:
            connection.close()

    def post(self, body, key=None, **headers):
        return self.call("POST", "/measurements", body, headers | ({"Idempotency-Key": key} if key else {}))


@pytest.fixture(scope="session")
def serve(tmp_path_factory):
    servers = []

    def start(problem, *flags, **options):
        folder = tmp_path_factory.mktemp("served")
        stopwise.train(problem, method="greedy", progress=False, **options).save(folder / "policy")
        servers.append(Server(folder / "policy", folder / "rows.csv", *flags))
        return servers[-1]

    yield start
    for each in servers:
        each.kill()


@pytest.fixture(scope="session")
def decay_server(serve):
    return serve(Decay(), horizon=6, cost=-0.3)


@pytest.fixture
def server(decay_server):
    """With no rows yet."""
    decay_server.clear()
    return decay_server
