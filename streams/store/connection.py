"""Reaching Redis, also through Sentinel, and waiting until what was written there is safe."""

import logging
import re
from typing import Any
from urllib.parse import parse_qsl, unquote

import redis
from redis.backoff import NoBackoff
from redis.connection import parse_url
from redis.retry import Retry

from ...schemas.errors import InputError, ServiceError

# Faults that pass: a server that is down, still loading, full, or failing over.
PASSING_FAULTS = (redis.ConnectionError, redis.TimeoutError, redis.ReadOnlyError, redis.OutOfMemoryError)
_NOT_THE_PRIMARY = re.compile(r"UNBLOCKED|NOREPLICAS|MISCONF|MASTERDOWN|with MASTER is down|replica", re.IGNORECASE)
_SENTINEL_URL = re.compile(r"(rediss?)\+sentinel://(.*@)?([^/?]+)/([^/?]+)(/\d+)?(?:\?(.*))?")
_DISK_TIMEOUT_MS, _REPLICA_TIMEOUT_MS = 20_000, 3000

_log = logging.getLogger(__name__)


def without_password(url: str) -> str:
    return re.sub(r"//.*@", "//", url).partition("?")[0]


class Connection:
    """`server_id` changes when a restart or a failover puts another server behind the same URL."""

    def __init__(self, url: str, replicas: int = 0) -> None:
        self.name, self._replicas = without_password(url), replicas
        self.server_id, self._append_only, self._can_wait = "", False, False
        # A commit must not be repeated behind its caller's back.
        options = {"protocol": 2, "socket_connect_timeout": 5, "socket_timeout": 60, "retry": Retry(NoBackoff(), 0)}
        try:
            self.redis: Any = _client(url, options | {"redis_connect_func": self._meet})
        except ValueError:
            raise InputError(
                f"--redis: {self.name!r} is not a Redis URL. Write it as redis://HOST:PORT, "
                "or as redis+sentinel://HOST:PORT,HOST:PORT/SERVICE."
            ) from None
        pool = self.redis.connection_pool
        pool.connection_class = type("Connection", (_LeavingReplicas, pool.connection_class), {})
        try:
            self.redis.ping()
        except redis.AuthenticationError:
            raise ServiceError(f"Redis at {self.name} refused the password. Use redis://:PASSWORD@HOST:PORT.") from None
        except redis.RedisError as error:
            raise ServiceError(f"cannot reach Redis at {self.name} ({error}). Start it, or correct --redis.") from None

    def warn_if_volatile(self) -> None:
        if not self._append_only:
            _log.warning(
                "Redis at %s has no append-only file, so the catalog will not survive its restart. "
                "Set `appendonly yes` and `appendfsync always`.",
                self.name,
            )
        elif not self._can_wait:
            _log.warning("Redis at %s is older than 7.2, so it needs `appendfsync always` to lose nothing.", self.name)
        if (policy := self.redis.info("memory").get("maxmemory_policy", "noeviction")) != "noeviction":
            _log.warning(
                "Redis at %s has `maxmemory-policy %s`, so it drops parts of the catalog when it is full. "
                "Set `maxmemory-policy noeviction`.",
                *(self.name, policy),
            )

    def wait_for_disk(self, scratch_key: str) -> None:
        """For everything written so far, by anyone. Redis waits for its own client's last write, so make one."""
        waits: list[tuple[tuple[str | int, ...], str]] = []
        if self._append_only and self._can_wait:
            waits.append((("WAITAOF", 1, 0, _DISK_TIMEOUT_MS), "it has not written its append-only file"))
        if self._replicas:
            waits.append((("WAIT", self._replicas, _REPLICA_TIMEOUT_MS), "too few of its replicas have the commit"))
        if not waits:
            return
        pipeline = self.redis.pipeline(transaction=False).set(scratch_key, 1)
        for command, _ in waits:
            pipeline.execute_command(*command)
        for answer, (command, fault) in zip(pipeline.execute()[1:], waits, strict=True):
            if (answer[0] if isinstance(answer, list) else answer) < command[1]:
                raise redis.TimeoutError(fault)

    def is_primary(self) -> bool:
        return bool(self.redis.info("replication")["role"] == "master")

    def _meet(self, connection: Any) -> None:
        connection.on_connect()
        connection.send_command("INFO")
        info = dict(line.partition(":")[::2] for line in connection.read_response().decode().splitlines())
        self.server_id, self._append_only = info.get("run_id", ""), info.get("aof_enabled") == "1"
        self._can_wait = tuple(map(int, info["redis_version"].split(".")[:2])) >= (7, 2)


class _LeavingReplicas:
    """A demoted primary answers with errors of many kinds. Each is a passing fault, mended by connecting afresh."""

    def read_response(self: Any, *arguments: Any, **options: Any) -> Any:
        try:
            return super().read_response(*arguments, **options)  # type: ignore[misc]
        except redis.ResponseError as error:
            if not _NOT_THE_PRIMARY.search(str(error)):
                raise
            self.disconnect()
            raise redis.ConnectionError(str(error)) from error


def _client(url: str, options: dict[str, Any]) -> Any:
    if not (found := _SENTINEL_URL.fullmatch(url)):
        return redis.Redis.from_url(url, **options)
    scheme, login, hosts, service, database, query = found.groups("")
    own = parse_url(f"{scheme}://{login}primary{database}?{query}")  # type: ignore[no-untyped-call]
    own = {key: value for key, value in own.items() if key not in ("host", "connection_class", "sentinel_password")}
    tls = {"ssl": True, **{key: own[key] for key in own if key.startswith("ssl_")}} if scheme == "rediss" else {}
    asking = {"protocol": 2, "socket_timeout": 2, "password": dict(parse_qsl(query)).get("sentinel_password"), **tls}
    addresses = [(host.strip("[]"), int(port)) for host, _, port in (one.rpartition(":") for one in hosts.split(","))]
    return redis.Sentinel(addresses, sentinel_kwargs=asking).master_for(unquote(service), **options | own | tls)
