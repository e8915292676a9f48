"""A worker's read-only HTTP routes."""

import asyncio
import base64
import hmac
import ipaddress
from collections import defaultdict
from contextlib import suppress
from datetime import datetime
from typing import Any

import msgspec
import numpy as np
from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_LATEST

from ...processors.astro.timescales import to_datetime
from ...processors.catalog.history import looks_of
from ...processors.catalog.states import heights_and_inclinations
from ...processors.catalog.tables import STATUSES, Catalog
from ...processors.imaging.records import CutOuts, ImageRecordTable
from ...processors.imaging.storage import peek
from ...processors.sensors.detectability import sensitivity_of
from ...processors.tracker import Tracker
from ...schemas import InputError, PredictedState, TrackState
from ...schemas.errors import ServiceError
from ..store.connection import PASSING_FAULTS
from ..store.redis_store import RECENT_KEPT
from ..worker import Worker
from .pages import page_from, resource

_WORKER = web.AppKey("worker", Worker)
_TOKEN = web.AppKey("token", str)
_MOST_TRACKS, _MOST_TIMES = 1_000_000, 100
_routes = web.RouteTableDef()


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


async def listen(worker: Worker, host: str, port: int, token: str | None) -> web.AppRunner:
    app = web.Application(middlewares=[_with_token, _errors_as_json])
    app[_WORKER], app[_TOKEN] = worker, token or ""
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
    return web.Response(
        text=page_from(__package__, "dashboard.html", script=resource(__package__, "dashboard.js")),
        content_type="text/html",
    )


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


@_routes.get("/api/{topic:events|rejects}")
async def recent(request: web.Request) -> web.Response:
    limit, store = _number(request, "limit", 100, RECENT_KEPT), request.app[_WORKER].store
    wanted = {name: request.query[name] for name in ("track_id", "type", "sensor_id") if name in request.query}
    found = await asyncio.to_thread(store.recent, request.match_info["topic"], RECENT_KEPT if wanted else limit)
    return _json([item for item in map(msgspec.json.decode, found) if wanted.items() <= item.items()][:limit])


@_routes.get("/api/sensors")
async def sensors(request: web.Request) -> web.Response:
    def describe(tracker: Tracker) -> list[dict[str, object]]:
        estimates = tracker.sensor_estimates()
        return [
            {
                "sensor_id": name,
                "healthy": record.healthy and not record.problem,
                "problem": record.problem,
                "last_frame": to_datetime(record.last_frame_s),
                "share_of_passes_seen": round(sensitivity_of(record, "radar").clear_share, 3),
                "unexplained_per_frame": round(record.unexplained / max(record.frames, 1.0), 2),
                "calibration": [one for one in estimates if one.sensor_id == name],
            }
            for name, record in sorted(tracker.catalog.sensors.items())
            if record.version
        ]

    return _json(await request.app[_WORKER].read(describe))


@_routes.get("/api/predictions")
async def predictions(request: web.Request) -> web.Response:
    texts, track_ids = request.query.getall("at", []), request.query.getall("track_id", None)
    try:
        times = [datetime.fromisoformat(text) for text in texts]
    except ValueError:
        times = []
    if not 0 < len(times) <= _MOST_TIMES:
        raise InputError(f"give `at` from 1 to {_MOST_TIMES} times, each such as 2024-08-15T20:00:00Z.")

    def predicted(tracker: Tracker) -> list[PredictedState]:
        if len(times) * len(track_ids or tracker.catalog) > _MOST_TRACKS:
            raise InputError(f"that is over {_MOST_TRACKS:,} predictions. Ask for fewer times, or name a track_id.")
        return [one for time in times for one in tracker.predict(time, track_ids, request.query.get("sensor_id"))]

    return _json(await request.app[_WORKER].read(predicted))


@_routes.get("/api/orbits")
async def orbits(request: web.Request) -> web.Response:
    return _json(await request.app[_WORKER].read(lambda tracker: heights_and_inclinations(tracker.catalog)))


@_routes.get("/api/tracks")
async def tracks(request: web.Request) -> web.Response:
    limit, offset = _number(request, "limit", 1000, _MOST_TRACKS), _number(request, "offset", 0, 10**9)
    wanted, text = request.query.get("status"), request.query.get("q", "").casefold()
    if wanted not in (None, *STATUSES):
        raise InputError(f"status cannot be {wanted!r}. Use one of: {', '.join(STATUSES)}.")

    def page(tracker: Tracker) -> tuple[list[TrackState], int]:
        catalog = tracker.catalog
        rows = catalog.rows()
        if wanted:
            rows = rows[catalog.tracks["status"][rows] == STATUSES.index(wanted)]
        if text:
            names = (f"{catalog.ids[row]} {catalog.identities[row].name}".casefold() for row in rows.tolist())
            rows = rows[np.array([text in name for name in names], bool)]
        return tracker.states(rows[offset : offset + limit]), len(rows)

    states, total = await request.app[_WORKER].read(page)
    return _json(states, headers={"X-Total-Count": str(total)})


@_routes.get("/api/tracks/{id}{part:(/history|/images|/family)?}")
async def track(request: web.Request) -> web.Response:
    track_id = request.match_info["id"]

    def look_up(tracker: Tracker) -> object:
        catalog = tracker.catalog
        if (row := catalog.find(track_id)) is None:
            return None
        match request.match_info["part"]:
            case "/history":
                return looks_of(catalog, row)
            case "/images":
                return (peek(catalog.table(ImageRecordTable), CutOuts, track_id) or CutOuts([])).latest
            case "/family":
                return _family(catalog, row)
        return tracker.states(np.array([row]))[0]

    found = await request.app[_WORKER].read(look_up)
    return _json({"error": f"there is no track {track_id}"}, status=404) if found is None else _json(found)


def _family(catalog: Catalog, row: int) -> list[dict[str, object]]:
    """The track's oldest known ancestor and all that descend from it, each after its parent."""
    line = [row]
    while (parent := catalog.find(catalog.identities[line[-1]].parent_id or "")) is not None and parent not in line:
        line.append(parent)
    children = defaultdict(list)
    for other in catalog.rows().tolist():
        if catalog.identities[other].parent_id and other != line[-1]:
            children[catalog.identities[other].parent_id].append(other)
    members = [line[-1]]
    for member in members:  # which grows as it is read
        members += children[catalog.ids[member]]
    return [
        {
            "track_id": catalog.ids[member],
            "name": catalog.identities[member].name,
            "parent_id": catalog.identities[member].parent_id,
            "status": STATUSES[catalog.tracks["status"][member]],
        }
        for member in members
    ]


@web.middleware
async def _with_token(request: web.Request, handler: Handler) -> web.StreamResponse:
    """As a bearer token, or as the password that a browser asks for. Probes need none."""
    token, (scheme, _, given) = request.app[_TOKEN], request.headers.get("Authorization", "").partition(" ")
    offered = given.encode(errors="replace")
    if scheme.lower() == "basic":
        with suppress(ValueError):
            offered = base64.b64decode(offered).partition(b":")[2]
    if token and request.path not in ("/healthz", "/readyz") and not hmac.compare_digest(offered, token.encode()):
        return _json({"error": "the token is missing or wrong"}, status=401, headers={"WWW-Authenticate": "Basic"})
    return await handler(request)


@web.middleware
async def _errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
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
