"""`stopwise serve`, as a rig's program meets it."""

import contextlib
import http.client
import json
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import read_measurements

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
    server.path.unlink()  # a new campaign may use the old keys
    assert [server.post(ROW, key)[1]["stage"] for key in ("b", "a")] == [1, 2]


def test_a_receipt_whose_row_never_followed_is_void(server):
    Receipts(server.path, []).announce("killed", ROW)
    server.post(ROW)
    assert server.post(ROW, "killed")[1]["stage"] == 2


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


def test_a_port_in_use_is_named(server, cli):
    status, _, err = cli("serve", server.policy, server.path, "--port", server.port)
    assert status == 1 and f"Port {server.port} is in use" in err
