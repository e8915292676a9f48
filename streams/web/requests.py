"""What the routes share: reading a request's values, and answering from the catalog."""

import math
from collections.abc import Callable
from datetime import datetime
from typing import Any

import msgspec
from aiohttp import web

from ...processors.tracker import Tracker
from ...schemas import InputError
from ..worker import Worker

WORKER = web.AppKey("worker", Worker)


class NotFound(InputError):
    pass


async def answer(request: web.Request, job: Callable[[Tracker], object]) -> web.Response:
    """Encoded on the replica's thread too, since the event loop also feeds the tracker."""
    body = await request.app[WORKER].replica.read(lambda tracker: msgspec.json.encode(job(tracker)))
    return web.Response(body=body, content_type="application/json")


def as_json(content: object, **options: Any) -> web.Response:
    return web.Response(body=msgspec.json.encode(content), content_type="application/json", **options)


def whole_number(request: web.Request, name: str, default: int, most: int) -> int:
    text = request.query.get(name, str(default))
    if not (text.isascii() and text.isdecimal() and len(text) < 12 and int(text) <= most):
        raise InputError(f"{name} cannot be {text!r}. Give a whole number from 0 to {most}.")
    return int(text)


def amount(request: web.Request, name: str, default: float = math.nan) -> float:
    try:
        return float(request.query.get(name, default))
    except ValueError:
        raise InputError(f"{name} cannot be {request.query[name]!r}. Give a number.") from None


def time_of(name: str, text: str) -> datetime:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f"{name} cannot be {text!r}. Give a time such as 2024-08-15T20:00:00Z.") from None
