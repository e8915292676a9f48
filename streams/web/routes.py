"""A worker's read-only HTTP routes."""

import asyncio
import base64
import hmac
import ipaddress
import re
from collections.abc import Collection
from contextlib import suppress
from itertools import islice

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler, Middleware
from prometheus_client import CONTENT_TYPE_LATEST

from ...processors.analysis.alerts import alerts_of
from ...processors.analysis.geography import Positions, live_positions
from ...processors.analysis.listing import Selection, selected_rows
from ...processors.astro.constants import DAY_S
from ...processors.catalog.states import heights_and_inclinations
from ...processors.tracker import Tracker
from ...schemas import InputError, PredictedState
from ...schemas.errors import ServiceError
from ..store.connection import PASSING_FAULTS
from ..store.outbox import RECENT_KEPT
from ..worker import Worker
from . import sensor_routes, track_routes
from .pages import page_from
from .requests import WORKER, NotFound, answer, as_json, time_of, whole_number

_TOKEN = web.AppKey("token", str)
_PROBES = "/healthz", "/readyz"
_MOST_TRACKS, _MOST_TIMES = 1_000_000, 100
_SCRIPTS = "router", "globe", "overview", "lists", "track", "breakup", "sensor", "passes"
_routes = web.RouteTableDef()


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


async def listen(
    worker: Worker, host: str, port: int, token: str | None, names: Collection[str] | None
) -> web.AppRunner:
    """Unless `names` is None, a request's Host must be one of them or a loopback name."""
    guards = [] if names is None else [_for_hosts({name.lower() for name in names}, any_address=not is_loopback(host))]
    app = web.Application(middlewares=[*guards, _with_token, _errors_as_json])
    app[WORKER], app[_TOKEN] = worker, token or ""
    app.add_routes([*_routes, *track_routes.routes, *sensor_routes.routes])
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1.0)
    await runner.setup()
    try:
        await web.TCPSite(runner, host, port).start()
    except OSError as error:
        raise ServiceError(f"cannot listen on {host}:{port} ({error.strerror}). Choose another --http.") from None
    return runner


@_routes.get("/")
async def dashboard(_: web.Request) -> web.Response:
    scripts = ["vendor/land.js", *(f"scripts/{name}.js" for name in _SCRIPTS)]
    return web.Response(text=page_from(__package__, "dashboard.html", scripts), content_type="text/html")


@_routes.get("/healthz")
async def health(_: web.Request) -> web.Response:
    return web.Response(text="ok\n")


@_routes.get("/readyz")
async def readiness(request: web.Request) -> web.Response:
    reason = await request.app[WORKER].not_ready()
    return web.Response(text=f"{reason or 'ready'}\n", status=503 if reason else 200)


@_routes.get("/metrics")
async def metrics(request: web.Request) -> web.Response:
    return web.Response(body=await request.app[WORKER].exposition(), headers={"Content-Type": CONTENT_TYPE_LATEST})


@_routes.get("/api/status")
async def status(request: web.Request) -> web.Response:
    worker = request.app[WORKER]
    counts = await asyncio.to_thread(worker.store.totals)
    return as_json({**counts, "tracks": worker.tracks_by_status, "ready": not await worker.not_ready()})


@_routes.get("/api/{topic:events|rejects}")
async def recent(request: web.Request) -> web.Response:
    limit, store = whole_number(request, "limit", 100, RECENT_KEPT), request.app[WORKER].store
    wanted = {name: request.query.getall(name) for name in ("track_id", "type", "sensor_id") if name in request.query}

    def newest() -> web.Response:
        found = store.recent(request.match_info["topic"], RECENT_KEPT if wanted else limit)
        items = (item for item in map(msgspec.json.decode, found) if all(item.get(k) in wanted[k] for k in wanted))
        return as_json(list(islice(items, limit)))

    return await asyncio.to_thread(newest)


@_routes.get("/api/alerts")
async def alerts(request: web.Request) -> web.Response:
    return await answer(request, lambda tracker: alerts_of(tracker.catalog))


@_routes.get("/api/predictions")
async def predictions(request: web.Request) -> web.Response:
    times, track_ids = (
        [time_of("at", text) for text in request.query.getall("at", [])],
        request.query.getall("track_id", None),
    )
    if not 0 < len(times) <= _MOST_TIMES:
        raise InputError(f"give `at` from 1 to {_MOST_TIMES} times, each such as 2024-08-15T20:00:00Z.")

    def predicted(tracker: Tracker) -> list[PredictedState]:
        if len(times) * len(track_ids or tracker.catalog) > _MOST_TRACKS:
            raise InputError(f"that is over {_MOST_TRACKS:,} predictions. Ask for fewer times, or name a track_id.")
        return [one for time in times for one in tracker.predict(time, track_ids, request.query.get("sensor_id"))]

    return await answer(request, predicted)


@_routes.get("/api/orbits")
async def orbits(request: web.Request) -> web.Response:
    return await answer(request, lambda tracker: heights_and_inclinations(tracker.catalog))


@_routes.get("/api/positions")
async def positions(request: web.Request) -> web.Response:
    def now(tracker: Tracker) -> Positions:
        return live_positions(tracker.catalog, tracker.motion, tracker.settings.orbits.max_gap_days * DAY_S)

    return await answer(request, now)


@_routes.get("/api/tracks")
async def tracks(request: web.Request) -> web.Response:
    limit, offset = whole_number(request, "limit", 1000, _MOST_TRACKS), whole_number(request, "offset", 0, 10**9)
    wanted = Selection(**{name: request.query[name] for name in Selection._fields if name in request.query})

    def page(tracker: Tracker) -> web.Response:
        rows = selected_rows(tracker.catalog, tracker.motion, wanted)
        return as_json(tracker.states(rows[offset : offset + limit]), headers={"X-Total-Count": str(len(rows))})

    return await request.app[WORKER].replica.read(page)


def _for_hosts(names: set[str], *, any_address: bool) -> Middleware:
    """A web page can point its own name at this machine, and so read it. It cannot do that with an address."""

    def is_ours(host: str) -> bool:
        with suppress(ValueError):
            return ipaddress.ip_address(host).is_loopback or any_address or host in names
        return host in names or host == "localhost" or host.endswith(".localhost")

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        host = re.sub(r":\d*$", "", request.headers.get("Host", "localhost")).strip("[]").removesuffix(".").lower()
        if request.path in _PROBES or is_ours(host):
            return await handler(request)
        return as_json({"error": "this worker does not answer to that name. Give it with --http-host."}, status=403)

    return guard


@web.middleware
async def _with_token(request: web.Request, handler: Handler) -> web.StreamResponse:
    """As a bearer token, or as the password that a browser asks for. Probes need none."""
    token, (scheme, _, given) = request.app[_TOKEN], request.headers.get("Authorization", "").partition(" ")
    offered = given.encode(errors="replace")
    if scheme.lower() == "basic":
        with suppress(ValueError):
            offered = base64.b64decode(offered).partition(b":")[2]
    if token and request.path not in _PROBES and not hmac.compare_digest(offered, token.encode()):
        return as_json({"error": "the token is missing or wrong"}, status=401, headers={"WWW-Authenticate": "Basic"})
    return await handler(request)


@web.middleware
async def _errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except InputError as error:
        return as_json({"error": str(error)}, status=404 if isinstance(error, NotFound) else 400)
    except (ServiceError, *PASSING_FAULTS):
        return as_json({"error": "Redis does not answer. Try again."}, status=503)
