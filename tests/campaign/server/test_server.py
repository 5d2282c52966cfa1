"""`stopwise serve`, as a rig's program meets it."""

import contextlib
import http.client
import json
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import Decay, read_measurements

import stopwise
from stopwise.measurements.receipts import Receipts

ROW = {"time": 0.0, "signal": 3.05}


def signals(server):
    return [row.values["signal"] for row in read_measurements(server.path, list(ROW))]


def test_the_advice_is_that_of_next(server, cli):
    assert server.call("GET", "/advice")[1]["stage"] == 0 and not server.path.exists()
    for row in ROW, {"time": 1.0, "signal": 1.2}:
        status, advice = server.post(row)
        assert status == 200 and advice == server.call("GET", "/advice")[1]
    assert advice == json.loads(cli("next", server.policy, server.path, "--json")[1])
    forecast = json.loads(cli("next", server.policy, server.path, "--json", "--forecast")[1])["forecast"]
    assert forecast.items() <= server.call("GET", "/forecast")[1].items()


@pytest.mark.parametrize(
    ("body", "field"),
    [
        ({"time": 1}, "signal"),
        (ROW | {"signal": "3,05"}, "signal"),
        (ROW | {"time": None}, "time"),
        (ROW | {"signal": [1, 2]}, "signal"),
        (ROW | {"time": -1e6}, "time"),
        (ROW | {"time": 1e300}, "time"),
        (ROW | {"colour": "red"}, "colour"),
        (ROW | {"\ud800": 1}, "\ud800"),
        ('{"time": NaN, "signal": 1}', "time"),
        ('{"time": 1, "time": 2, "signal": 1}', "time"),
        ('{"time": 1, "signal": 1e999}', "signal"),
        ("[1, 2]", None),
        ("time=1&signal=2", None),
        pytest.param("[" * 20_000, None, id="deep"),
        (b"\xff\xfe\xfd", None),
    ],
)
def test_a_bad_row_names_its_field_and_writes_nothing(server, body, field):
    server.post(ROW)
    before = server.path.read_bytes()
    status, reply = server.post(body)
    assert (status, reply["field"]) == (422, field) and (field or "") in reply["error"]
    assert server.path.read_bytes() == before


def test_strangers_and_large_bodies_are_refused(server):
    strangers = [{"Host": "example.test"}, {"Origin": "http://example.test"}, {"Origin": "null"}]
    for headers in [*strangers, {"Origin": f"http://127.0.0.1:{server.port + 1}"}]:
        assert server.post(ROW, **headers)[0] == server.call("GET", "/advice", None, headers)[0] == 403
    assert server.post(json.dumps(ROW) + " " * 70_000)[0] == 413
    assert not server.path.exists()
    assert server.post(ROW, Origin=server.url)[0] == 200


def test_a_fault_in_the_file_is_named_until_it_is_mended(server):
    server.path.write_text("time,signal\n0,three\n")
    for status, reply in server.call("GET", "/advice"), server.post(ROW):
        assert status == 409 and "row 2, column 'signal'" in reply["error"]
    server.path.write_text("time,signal\n0,3\n")
    assert server.post(ROW)[1]["stage"] == 2


def test_a_key_records_once_and_equal_rows_under_other_keys_count(server):
    assert [server.post(ROW, key)[1]["stage"] for key in ("a", "a", "b", None, "a")] == [1, 1, 2, 3, 3]
    assert server.post(ROW | {"signal": 3.0}, "a")[0] == 409
    server.clear()  # a new campaign may use the old keys
    assert [server.post(ROW, key)[1]["stage"] for key in ("b", "a")] == [1, 2]


def test_a_receipt_whose_row_never_followed_is_void(server):
    Receipts(server.path, []).announce("killed", ROW)
    server.post(ROW)
    assert server.post(ROW, "killed")[1]["stage"] == 2


@pytest.mark.slow
def test_two_clients_and_a_kill_lose_no_row_and_double_none(server):
    values, acknowledged, halfway = [3 + index / 100 for index in range(16)], [], threading.Event()

    def send(value):
        with contextlib.suppress(OSError, http.client.HTTPException):
            assert server.post(ROW | {"signal": value}, str(value))[0] == 200
            acknowledged.append(value)
        if len(acknowledged) >= 6:
            halfway.set()

    with ThreadPoolExecutor(2) as clients:
        sent = [clients.submit(send, value) for value in values]
        assert halfway.wait(120)
        server.kill()
    assert all(each.result() is None for each in sent) and set(acknowledged) <= set(signals(server))
    server.start()
    with ThreadPoolExecutor(2) as clients:
        list(clients.map(send, values))
    assert sorted(signals(server)) == values


def test_a_file_that_has_gone_is_no_new_campaign(server):
    server.post(ROW, "a")
    away = server.path.rename(server.path.with_name("away.csv"))
    for status, reply in server.call("GET", "/advice"), server.post(ROW, "b"):
        assert status == 409 and "had 1 row, and is now gone" in reply["error"]
    assert not server.path.exists()
    away.rename(server.path)
    assert [server.post(ROW, key)[1]["stage"] for key in "ab"] == [1, 2]


LOGGER = """
import sys
with open(sys.argv[1], "a") as file:
    for piece in sys.stdin:
        file.write(piece.strip().replace("|", "\\n"))
        file.flush()
        print(flush=True)
"""


@pytest.mark.slow
def test_it_follows_a_logger_that_has_its_own_column_names(serve):
    flags = "--column", "time=Elapsed", "--column", "signal=Det A (mV)", "--where", "Kind=read", "--replace", "SAT=>4"
    server = serve(Decay(), *flags, horizon=10, cost=-0.01)
    command = [sys.executable, "-c", LOGGER, server.path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as logger:

        def log(piece):
            print(piece, file=logger.stdin, flush=True)
            logger.stdout.readline()
            return server.call("GET", "/advice")[1]

        assert log("Kind,Elapsed,Det A (mV)|warm-up,,|")["stage"] == 0
        assert log("read,0:00:00,SAT|")["stage"] == 1
        halfway = log("read,0:00:01,1.")
        assert halfway["stage"] == 1 and "does not count yet" in halfway["warnings"][0]
        assert server.post({"time": 2, "signal": 0.8}, "ours")[0] == 409
        assert log("75|")["stage"] == 2
        assert server.post({"time": 2, "signal": 0.8}, "ours")[1]["stage"] == 3
        advice = log("read,0:00:03,0.3|")
        assert server.post({"time": 2, "signal": 0.8}, "ours")[1] == advice
    assert server.path.read_text().splitlines()[3:] == ["read,0:00:01,1.75", "read,0:00:02,0.8", "read,0:00:03,0.3"]
    (clean := server.path.with_name("clean.csv")).write_text("time,signal\n0,>4\n1,1.75\n2,0.8\n3,0.3\n")
    expected = stopwise.Campaign(server.policy, clean).ask().as_dict()
    assert {key: advice[key] for key in expected} == json.loads(json.dumps(expected))


def test_a_port_in_use_is_named(server, cli):
    status, _, err = cli("serve", server.policy, server.path, "--port", server.port)
    assert status == 1 and f"Port {server.port} is in use" in err


def test_pending_rows_are_completed_in_any_order_and_a_retry_does_no_harm(server):
    minimal = {"Prefer": "return=minimal"}
    designs = server.call("GET", "/advice?count=2")[1]["designs"]
    for number, design in enumerate(designs, 2):
        assert server.post(design | {"signal": "pending"}, f"well {number}", **minimal) == (200, {"row": number})
    before = server.path.read_text()
    for row, body, status in (
        (2, {"signal": "high"}, 422),
        (2, {}, 422),
        (2, {"time": 9, "signal": 1}, 409),
        (9, ROW, 409),
    ):
        assert server.call("POST", f"/measurements/{row}", body)[0] == status
    assert server.call("GET", "/advice?count=few")[0] == 409 and server.path.read_text() == before
    for _ in range(2):
        status, advice = server.call("POST", "/measurements/3", {"signal": 2.5})
        assert (status, advice["pending"], advice["stage"]) == (200, [2], 2)
    assert server.call("POST", "/measurements/3", {"signal": 2.6})[0] == 409
    assert server.post(designs[1] | {"signal": "pending"}, "well 3", **minimal) == (200, {"row": 3})
    assert [line.split(",")[1].strip() for line in server.path.read_text().splitlines()] == ["signal", "pending", "2.5"]
