"""A client of our own, with the settings of the user's.

Sharing theirs would let our thread hold its locks across a fork, or put one socket to use in two
processes. It would also make the application's commands wait behind ours.
"""

import copy
import functools
import inspect
import os
from collections.abc import Callable
from typing import Any

from ..._model.checks import wrong_type
from ..._runtime.hosts import is_uwsgi_master
from .._extras import needs_extra

with needs_extra("redis", "redis"):
    import redis
    from redis.backoff import NoBackoff
    from redis.client import NEVER_DECODE, Pipeline
    from redis.cluster import ClusterNode, ClusterPipeline
    from redis.retry import Retry

Client = redis.Redis | redis.RedisCluster
RedisError = redis.RedisError
Connect = Callable[[], Any]

_SECONDS_IF_NO_TIMEOUT = 30.0
_SECONDS_WITH_NO_THREAD = 0.9  # to connect, and again to be answered
_TIMEOUTS = "socket_timeout", "socket_connect_timeout"
# These tie a connection to the pool or the client that they came from.
_OF_THE_POOL = "maint_", "oss_cluster_", "orig_", "himport_", "cache"


class InheritedCallError(redis.ConnectionError):
    """A greenlet was waiting for Redis during a fork, and has gone on in the child."""


def connector_for(client: object) -> Connect:
    if inspect.iscoroutinefunction(getattr(client, "execute_command", None)):
        raise TypeError(
            "client must be a redis.Redis, not one from redis.asyncio: a RedisSketch syncs in a "
            "thread of its own, so it is safe to use from an event loop with a plain client"
        )
    if isinstance(client, Pipeline | ClusterPipeline):
        raise TypeError("client must be a redis.Redis or a redis.RedisCluster, not a pipeline")
    if isinstance(client, redis.RedisCluster):
        manager = client.nodes_manager
        nodes = [*manager.startup_nodes.values(), *manager.nodes_cache.values()]
        return functools.partial(_like_cluster, client, {(n.host, n.port) for n in nodes})
    if isinstance(client, redis.Redis):
        return functools.partial(_like_single, client)
    raise wrong_type("client", "a redis.Redis or a redis.RedisCluster", client)


def _settings(theirs: dict[str, Any]) -> dict[str, Any]:
    settings = {name: value for name, value in theirs.items() if not name.startswith(_OF_THE_POOL)}
    if is_uwsgi_master():
        settings["retry"] = Retry(NoBackoff(), 0)
        return settings | dict.fromkeys(_TIMEOUTS, _SECONDS_WITH_NO_THREAD)
    unset = [name for name in _TIMEOUTS if settings.get(name) is None]
    return settings | dict.fromkeys(unset, _SECONDS_IF_NO_TIMEOUT)


def _like_single(client: redis.Redis) -> redis.Redis:
    ours = copy.copy(client)  # so that a subclass's methods still apply
    redis.Redis.__init__(ours, connection_pool=_like_pool(client.connection_pool))
    ours.auto_close_connection_pool = True
    return ours


def _like_pool(theirs: Any) -> Any:
    settings = _settings(theirs.connection_kwargs) | {"connection_class": theirs.connection_class}
    if not type(theirs).__module__.startswith("redis."):  # it may make connections its own way
        ours = copy.copy(theirs)
        redis.ConnectionPool.__init__(ours, max_connections=theirs.max_connections, **settings)
        return ours
    if not isinstance(theirs, redis.SentinelConnectionPool):
        return redis.ConnectionPool(**settings)
    finder = copy.copy(theirs.sentinel_manager)
    finder.sentinels = [_like_single(sentinel) for sentinel in finder.sentinels]
    del settings["connection_pool"]
    settings |= {"is_master": theirs.is_master, "check_connection": theirs.check_connection}
    return redis.SentinelConnectionPool(theirs.service_name, finder, **settings)  # type: ignore[no-untyped-call]


def _like_cluster(client: Any, addresses: set[tuple[str, int]]) -> redis.RedisCluster:
    manager = client.nodes_manager
    settings = _settings({**manager.connection_kwargs, "retry": getattr(client, "retry", None)})
    settings["redis_connect_func"] = client.user_on_connect_func
    settings.pop("db", None)
    if manager.from_url:  # its settings are then a pool's, and only a URL has them taken so
        host, port = min(addresses)
        settings["url"] = f"redis://{f'[{host}]' if ':' in host else host}:{port}"
    return redis.RedisCluster(
        startup_nodes=[ClusterNode(*address) for address in addresses],  # type: ignore[no-untyped-call]
        require_full_coverage=False,
        address_remap=manager.address_remap,
        **settings,
    )


class Connection:
    """It connects when it is first used, and again in a forked child."""

    def __init__(self, connect: Connect) -> None:
        self._connect, self._pid = connect, os.getpid()
        self._client: Any = None

    def call(self, *command: object) -> list[Any]:
        pid, client = os.getpid(), self._client  # another thread may be closing it
        if client is None or self._pid != pid:
            client = self._client = self._connect()
            self._pid = pid
        try:
            reply: list[Any] = client.execute_command(*command, **{NEVER_DECODE: True})
        except redis.AuthenticationError:
            self.close()  # the application may have been given a new password since
            raise
        if pid != os.getpid():
            raise InheritedCallError("this reply was meant for the parent process")
        return reply

    def close(self) -> None:
        client, self._client = self._client, None
        if client is not None and self._pid == os.getpid():
            client.close()
