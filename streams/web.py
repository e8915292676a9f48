"""A worker's read-only HTTP routes."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

import msgspec
import numpy as np
from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST

from ..processors.catalog import STATUSES
from ..schemas import InputError, TrackState
from ..schemas.errors import ServiceError
from .connection import PASSING_FAULTS
from .pages import page_from
from .store import EVENTS_KEPT
from .worker import Worker

_WORKER = web.AppKey("worker", Worker)
_MOST_TRACKS = 1_000_000
_routes = web.RouteTableDef()


async def listen(worker: Worker, host: str, port: int) -> web.AppRunner:
    app = web.Application(middlewares=[_errors_as_json])
    app[_WORKER] = worker
    app.add_routes(_routes)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1.0)
    await runner.setup()
    try:
        await web.TCPSite(runner, host, port).start()
    except OSError as error:
        raise ServiceError(f"cannot listen on {host}:{port} ({error.strerror}). Choose another --http.") from None
    return runner


@_routes.get("/")
async def dashboard(_: web.Request) -> web.Response:
    return web.Response(text=page_from(__package__, "dashboard.html"), content_type="text/html")


@_routes.get("/healthz")
async def health(_: web.Request) -> web.Response:
    return web.Response(text="ok\n")


@_routes.get("/readyz")
async def readiness(request: web.Request) -> web.Response:
    reason = await request.app[_WORKER].not_ready()
    return web.Response(text=f"{reason or 'ready'}\n", status=503 if reason else 200)


@_routes.get("/metrics")
async def metrics(request: web.Request) -> web.Response:
    return web.Response(body=await request.app[_WORKER].exposition(), headers={"Content-Type": CONTENT_TYPE_LATEST})


@_routes.get("/api/status")
async def status(request: web.Request) -> web.Response:
    worker = request.app[_WORKER]
    counts = await asyncio.to_thread(worker.store.counts)
    return _json({**counts, "tracks": worker.tracks_by_status, "ready": not await worker.not_ready()})


@_routes.get("/api/events")
async def events(request: web.Request) -> web.Response:
    limit, store = _number(request, "limit", 100, EVENTS_KEPT), request.app[_WORKER].store
    wanted = {name: request.query[name] for name in ("track_id", "type") if name in request.query}
    recent = map(msgspec.json.decode, await asyncio.to_thread(store.recent_events, EVENTS_KEPT if wanted else limit))
    return _json([event for event in recent if wanted.items() <= event.items()][:limit])


@_routes.get("/api/tracks")
async def tracks(request: web.Request) -> web.Response:
    limit, offset = _number(request, "limit", 1000, _MOST_TRACKS), _number(request, "offset", 0, 10**9)
    wanted, text = request.query.get("status"), request.query.get("q", "").casefold()
    if wanted not in (None, *STATUSES):
        raise InputError(f"status cannot be {wanted!r}. Use one of: {', '.join(STATUSES)}.")
    worker = request.app[_WORKER]

    def page() -> tuple[list[TrackState], int]:
        worker.ledger.catch_up()
        catalog = worker.ledger.tracker.catalog
        rows = catalog.rows()
        if wanted:
            rows = rows[catalog.tracks["status"][rows] == STATUSES.index(wanted)]
        if text:
            names = (f"{catalog.ids[row]} {catalog.labels[row].name}".casefold() for row in rows.tolist())
            rows = rows[np.array([text in name for name in names], bool)]
        return worker.ledger.tracker.states(rows[offset : offset + limit]), len(rows)

    states, total = await worker.in_ledger_thread(page)
    return _json(states, headers={"X-Total-Count": str(total)})


@_routes.get("/api/tracks/{id}")
async def track(request: web.Request) -> web.Response:
    track_id, worker = request.match_info["id"], request.app[_WORKER]

    def look_up() -> list[TrackState]:
        worker.ledger.catch_up()
        row = worker.ledger.tracker.catalog.find(track_id)
        return [] if row is None else worker.ledger.tracker.states(np.array([row]))

    states = await worker.in_ledger_thread(look_up)
    return _json(states[0]) if states else _json({"error": f"there is no track {track_id}"}, status=404)


@web.middleware
async def _errors_as_json(
    request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
) -> web.StreamResponse:
    try:
        return await handler(request)
    except InputError as error:
        return _json({"error": str(error)}, status=400)
    except (ServiceError, *PASSING_FAULTS):
        return _json({"error": "Redis does not answer. Try again."}, status=503)


def _number(request: web.Request, name: str, default: int, most: int) -> int:
    text = request.query.get(name, str(default))
    if not (text.isascii() and text.isdecimal() and len(text) < 12 and int(text) <= most):
        raise InputError(f"{name} cannot be {text!r}. Give a whole number from 0 to {most}.")
    return int(text)


def _json(content: object, **options: Any) -> web.Response:
    return web.Response(body=msgspec.json.encode(content), content_type="application/json", **options)
