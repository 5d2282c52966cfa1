"""A campaign over HTTP, for programs and for a page on the same machine. docs/guides/serving.md has the interface."""

import asyncio
import contextlib
import hashlib
import json
import math
from collections.abc import Awaitable, Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files
from pathlib import Path
from types import MappingProxyType
from typing import Any, TypeVar

import torch
from fastapi import FastAPI, Request, Response
from starlette.exceptions import HTTPException

from stopwise._utils.errors import ColumnError, StopwiseError
from stopwise._utils.torch_runtime import own_default
from stopwise.campaign.adviser import Adviser, Snapshot
from stopwise.campaign.forecast import ForecastSimulation
from stopwise.campaign.rows import file_for, new_row, part_of_row, with_row
from stopwise.campaign.server.page_data import count_name, page_data
from stopwise.measurements.completion import AlreadyCompleted
from stopwise.measurements.contents import Row
from stopwise.measurements.files import Measurements
from stopwise.measurements.layout import PLAIN, Layout
from stopwise.measurements.receipts import append_once
from stopwise.measurements.table import show
from stopwise.policy.controller import Controller


async def _body(request: Request) -> bytes:
    body = b""
    async for part in request.stream():
        if len(body := body + part) > _MOST_BYTES:
            raise HTTPException(413, f"The body is over {_MOST_BYTES:,} bytes: send one row at a time.")
    return body


_MOST_BYTES = 65_536  # Of a request's body.
_LONGEST_KEY = 200  # Of an Idempotency-Key, in characters.
_OWN_NAMES = "127.0.0.1", "localhost"
_PAGE = {
    "index.html": "text/html",
    "page.css": "text/css",
    "page.js": "text/javascript",
    "figures.js": "text/javascript",
    "forms.js": "text/javascript",
    "pending.js": "text/javascript",
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}

_Result = TypeVar("_Result")


def application(service: "CampaignService", port: int) -> FastAPI:
    """The routes of the HTTP interface and of the page."""
    app = FastAPI(openapi_url=None)
    # One thread serves the requests in order, since neither the service nor the random streams are thread-safe.
    worker = ThreadPoolExecutor(1)

    async def in_worker(work: Callable[..., _Result], *arguments: Any) -> _Result:
        return await asyncio.get_running_loop().run_in_executor(worker, work, *arguments)

    async def reply_after(request: Request, row: int) -> Response:
        """The reply to a request that has written this row."""
        is_minimal = "return=minimal" in request.headers.get("Prefer", "")
        try:
            reply = _json({"row": row} if is_minimal else await in_worker(service.advice))
        except StopwiseError as error:
            reply = _json({"error": f"The row is recorded, but there is no advice: {error}", "recorded": True}, 500)
        reply.headers["Location"] = f"/measurements/{row}"
        return reply

    _refuse_other_sites(app, port)
    _explain_errors(app)
    for name, kind in _PAGE.items():
        content = (files("stopwise.campaign.server") / "page" / name).read_bytes()
        app.get("/" + name.removesuffix("index.html"))(_constant(content, kind))

    @app.get("/advice")
    async def advice(request: Request) -> Response:
        return _json(await in_worker(service.advice, _conditions(request)))

    @app.post("/measurements")
    async def measurements(request: Request) -> Response:
        key = request.headers.get("Idempotency-Key")
        if key is not None and not 0 < len(key) <= _LONGEST_KEY:
            raise HTTPException(400, f"The Idempotency-Key must have 1 to {_LONGEST_KEY} characters.")
        return await reply_after(request, await in_worker(service.record, await _body(request), key))

    @app.post("/measurements/{row:int}")
    async def completion(request: Request) -> Response:
        await in_worker(service.complete, request.path_params["row"], await _body(request))
        return await reply_after(request, request.path_params["row"])

    @app.get("/forecast")
    async def forecast(request: Request) -> Response:
        snapshot = await in_worker(service.snapshot, _conditions(request))
        simulation = await in_worker(ForecastSimulation, snapshot)
        steps = simulation.steps()
        while await in_worker(next, steps, False) is not False:
            if (await in_worker(service.snapshot, _conditions(request))).measurements != snapshot.measurements:
                raise HTTPException(409, "The rows changed during the forecast: ask again.")
        return _json(vars(simulation.forecast()) | {"text": str(simulation.forecast())})

    @app.get("/page.json")
    async def page(request: Request) -> Response:
        snapshot = await in_worker(service.snapshot, _conditions(request))
        if (version := _version(snapshot)) == request.headers.get("If-None-Match"):
            return Response(status_code=204)
        return _json(await in_worker(page_data, snapshot) | {"version": version})

    return app


class CampaignService:
    """The server's operations on a campaign's file, apart from HTTP. It is not thread-safe."""

    def __init__(self, controller: Controller, path: Path, layout: Layout = PLAIN) -> None:
        self.model, self.shown_path = controller.decision_problem.model, path
        self._adviser, self._file = Adviser(controller), file_for(self.model, path.absolute(), layout)

    def snapshot(self, conditions: Mapping[str, Any] = MappingProxyType({})) -> Snapshot:
        """`conditions` may also hold the count of designs, under its `count_name`."""
        given = dict(conditions)
        count = given.pop(count_name(self.model), None)
        with contextlib.suppress(TypeError, ValueError):  # The adviser says what is wrong with it.
            count = int(count)  # type: ignore[arg-type]
        return self._adviser.snapshot(self.shown_path, self._file.read(), given, count)

    def advice(self, conditions: Mapping[str, Any] = MappingProxyType({})) -> dict[str, Any]:
        """The advice, as `stopwise next --json` prints it."""
        return self.snapshot(conditions).advice().as_dict() | {"header": self.model.header}

    def record(self, body: bytes, key: str | None) -> int:
        """Add the row in a request's body, unless a request with this key has done so, and return its number."""
        numbers, extra = new_row(self.model, self._file.layout, _parsed(body), "The row", "{}")

        def check(rows: list[Row]) -> None:
            self._check_row(rows, Row(rows[-1].number + 1 if rows else 2, numbers))

        return append_once(self._file, key, numbers, extra, check)

    def complete(self, row: int, body: bytes) -> None:
        """Fill in the readings in a request's body, unless the row has just those already."""
        with contextlib.suppress(AlreadyCompleted):
            self._file.complete(row, *part_of_row(self.model, self._file.layout, _parsed(body), "{}"), self._check_row)

    @torch.no_grad()
    @own_default()
    def _check_row(self, rows: list[Row], row: Row) -> None:
        """Raise an error if a new or completed row would leave the campaign without advice."""
        try:
            campaign_state = self._adviser.campaign_state(self.shown_path, Measurements(rows, []))
        except ColumnError as error:  # It concerns an earlier row, so this request is not at fault.
            raise StopwiseError(str(error)) from error
        stage = len(campaign_state.rows) - sum(each.number >= row.number for each in rows)
        with_row(campaign_state.model, campaign_state.history.until(stage), self.shown_path, row)
        for name in self.model.designs.names + self.model.conditions.names:
            if not math.isfinite(torch.tensor(row.values[name], dtype=torch.float64).to(self.model.dtype)):
                raise ColumnError(f"{name}={row.values[name]:g} is too large for the model.", name)


def _parsed(body: bytes) -> dict[str, Any]:
    def once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for name, value in pairs:
            if name in values:
                raise ColumnError(f"The row gives {show(name)} twice.", name)
            values[name] = value
        return values

    try:
        values = json.loads(body, object_pairs_hook=once_each)
    except ColumnError:
        raise
    except (ValueError, RecursionError) as error:
        raise ColumnError(f"The body is not JSON: {error}.") from error
    if not isinstance(values, dict):
        raise ColumnError("The body must be one JSON object, with a value for each column's name.")
    for name, value in values.items():
        if isinstance(value, list | dict):
            raise ColumnError(f"The row gives several values for {show(name)}: send one row at a time.", name)
    return values


def _conditions(request: Request) -> dict[str, str]:
    return dict(request.query_params)


def _version(snapshot: Snapshot) -> str:
    return hashlib.sha256(repr((snapshot.measurements, snapshot.given, snapshot.count)).encode()).hexdigest()


def _json(content: Any, status: int = 200) -> Response:
    return Response(json.dumps(content), status, media_type="application/json")


def _constant(content: bytes, kind: str) -> Callable[[], Awaitable[Response]]:
    async def reply() -> Response:
        return Response(content, media_type=kind)

    return reply


def _refuse_other_sites(app: FastAPI, port: int) -> None:
    """Guard against DNS rebinding and cross-site request forgery.

    Any site that the user visits can make the browser call this port, under the site's name or from its page.
    """
    hosts = {*_OWN_NAMES, *(f"{name}:{port}" for name in _OWN_NAMES)}
    origins = {f"http://{name}:{port}".removesuffix(":80") for name in _OWN_NAMES}

    @app.middleware("http")
    async def refuse_foreign(request: Request, proceed: Callable[[Request], Awaitable[Response]]) -> Response:
        if request.headers.get("Host", "").lower() not in hosts:
            response = _json({"error": f"The Host is foreign: use http://127.0.0.1:{port}."}, 403)
        elif not origins.issuperset(request.headers.getlist("Origin")):
            response = _json({"error": "The Origin is foreign: only this server's own page may call it."}, 403)
        else:
            response = await proceed(request)
        response.headers.update(_HEADERS)
        return response


def _explain_errors(app: FastAPI) -> None:
    @app.exception_handler(StopwiseError)
    async def of_the_campaign(request: Request, error: StopwiseError) -> Response:
        if isinstance(error, ColumnError) and request.method == "POST":
            return _json({"error": str(error), "field": error.column or None}, 422)
        return _json({"error": str(error)}, 409)

    @app.exception_handler(HTTPException)
    async def of_the_request(request: Request, error: HTTPException) -> Response:
        return _json({"error": error.detail}, error.status_code)
