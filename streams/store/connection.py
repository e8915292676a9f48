"""Reaching Redis, and waiting until what was written there is on disk."""

import logging
import re
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from ...schemas.errors import InputError, ServiceError

# Faults that pass: a server that is down, still loading, or failing over.
PASSING_FAULTS = (redis.ConnectionError, redis.TimeoutError, redis.ReadOnlyError, redis.OutOfMemoryError)
_DISK_TIMEOUT_MS = 20_000

_log = logging.getLogger(__name__)


def without_password(url: str) -> str:
    return re.sub(r"//.*@", "//", url).partition("?")[0]


class Connection:
    def __init__(self, url: str) -> None:
        self.name = without_password(url)
        try:
            # A commit must not be repeated behind its caller's back.
            self.redis: Any = redis.Redis.from_url(
                url, protocol=2, socket_connect_timeout=5, socket_timeout=60, retry=Retry(NoBackoff(), 0)
            )
        except ValueError:
            raise InputError(f"--redis: {self.name!r} is not a Redis URL. Write it as redis://HOST:PORT.") from None
        try:
            self._append_only = bool(self.redis.info("persistence")["aof_enabled"])
            version = self.redis.info("server")["redis_version"]
        except redis.AuthenticationError:
            raise ServiceError(f"Redis at {self.name} refused the password. Use redis://:PASSWORD@HOST:PORT.") from None
        except redis.RedisError as error:
            raise ServiceError(f"cannot reach Redis at {self.name} ({error}). Start it, or correct --redis.") from None
        self._can_wait = tuple(map(int, version.split(".")[:2])) >= (7, 2)

    def warn_if_volatile(self) -> None:
        if not self._append_only:
            _log.warning(
                "Redis at %s has no append-only file, so the catalog will not survive its restart. "
                "Set `appendonly yes` and `appendfsync always`.",
                self.name,
            )
        elif not self._can_wait:
            _log.warning("Redis at %s is older than 7.2, so it needs `appendfsync always` to lose nothing.", self.name)

    def wait_for_disk(self, scratch_key: str) -> None:
        """For everything written so far, by anyone. WAITAOF waits for its own client's last write, so make one."""
        if self._append_only and self._can_wait:
            pipeline = self.redis.pipeline(transaction=False)
            pipeline.set(scratch_key, 1).execute_command("WAITAOF", 1, 0, _DISK_TIMEOUT_MS)
            if not pipeline.execute()[1][0]:
                raise redis.TimeoutError("Redis has not written its append-only file")
