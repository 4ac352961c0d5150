"""Makes a private Redis client with the same settings as the application's.

If the application's client were shared, our thread could hold its locks across a fork, or one
socket could end up in use by two processes. The application's commands would also wait behind ours.
"""

import copy
import functools
import inspect
import os
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from ..._model.checks import wrong_type
from ..._runtime.hosts import is_uwsgi_master

LIBRARIES = "redis", "valkey"  # valkey is a fork of redis-py, with the same class names

if TYPE_CHECKING:
    import redis
    import valkey

    Client = redis.Redis | redis.RedisCluster | valkey.Valkey | valkey.ValkeyCluster
else:
    Client = Any

Library = Any
Connect = Callable[[], Any]

_SECONDS_IF_NO_TIMEOUT = 30.0
# uWSGI's master has no background thread, so the caller itself waits for Redis. This applies once
# to connecting and once to the reply.
_SECONDS_IN_UWSGI_MASTER = 0.9
_TIMEOUTS = "socket_timeout", "socket_connect_timeout"
# Settings with these prefixes tie a connection to its original pool or client, so are not copied.
_POOL_PREFIXES = "maint_", "oss_cluster_", "orig_", "himport_", "cache", "client_cache"


class InheritedCallError(ConnectionError):
    """A greenlet was waiting for Redis during a fork, and has gone on in the child."""


def library_of(client: object) -> Library:
    """The module, `redis` or `valkey`, that `client` comes from. Raises if it is unsuitable."""
    if inspect.iscoroutinefunction(getattr(client, "execute_command", None)):
        raise TypeError(
            "client must be a redis.Redis, not one from redis.asyncio: a RedisSketch syncs in a "
            "thread of its own, so it is safe to use from an event loop with a plain client"
        )
    for library in filter(None, map(sys.modules.get, LIBRARIES)):
        if isinstance(client, library.client.Pipeline | library.cluster.ClusterPipeline):
            raise TypeError("client must be a redis.Redis or a redis.RedisCluster, not a pipeline")
        if isinstance(client, library.Redis | library.RedisCluster):
            return library
    raise wrong_type("client", "a redis.Redis or a redis.RedisCluster, or valkey's", client)


def connector_for(client: Any, library: Library) -> Connect:
    """A function that makes a new client with the settings of `client`."""
    if not isinstance(client, library.RedisCluster):
        return functools.partial(_like_single, client, library)
    manager = client.nodes_manager
    nodes = [*manager.startup_nodes.values(), *manager.nodes_cache.values()]
    return functools.partial(_like_cluster, client, library, {(n.host, n.port) for n in nodes})


def _settings(theirs: dict[str, Any], library: Library) -> dict[str, Any]:
    settings = {
        name: value for name, value in theirs.items() if not name.startswith(_POOL_PREFIXES)
    }
    if is_uwsgi_master():
        settings["retry"] = library.retry.Retry(library.backoff.NoBackoff(), 0)
        return settings | dict.fromkeys(_TIMEOUTS, _SECONDS_IN_UWSGI_MASTER)
    unset = [name for name in _TIMEOUTS if settings.get(name) is None]
    return settings | dict.fromkeys(unset, _SECONDS_IF_NO_TIMEOUT)


def _like_single(client: Any, library: Library) -> Any:
    ours = copy.copy(client)  # so that a subclass's methods still apply
    library.Redis.__init__(ours, connection_pool=_like_pool(client.connection_pool, library))
    ours.auto_close_connection_pool = True
    return ours


def _like_pool(theirs: Any, library: Library) -> Any:
    settings = _settings(theirs.connection_kwargs, library)
    settings["connection_class"] = theirs.connection_class
    if type(theirs).__module__.partition(".")[0] != library.__name__:
        ours = copy.copy(theirs)  # a custom pool class may make connections its own way
        library.ConnectionPool.__init__(ours, max_connections=theirs.max_connections, **settings)
        return ours
    if not isinstance(theirs, library.SentinelConnectionPool):
        return library.ConnectionPool(**settings)
    finder = copy.copy(theirs.sentinel_manager)
    finder.sentinels = [_like_single(sentinel, library) for sentinel in finder.sentinels]
    del settings["connection_pool"]
    settings |= {"is_master": theirs.is_master, "check_connection": theirs.check_connection}
    return library.SentinelConnectionPool(theirs.service_name, finder, **settings)


def _like_cluster(client: Any, library: Library, addresses: set[tuple[str, int]]) -> Any:
    manager = client.nodes_manager
    theirs = {**manager.connection_kwargs, "retry": getattr(client, "retry", None)}
    settings = _settings(theirs, library)
    settings[f"{library.__name__}_connect_func"] = client.user_on_connect_func
    settings.pop("db", None)
    # These are then a pool's settings, which the client accepts as such only with a URL.
    if manager.from_url:
        host, port = min(addresses)
        settings["url"] = f"redis://{f'[{host}]' if ':' in host else host}:{port}"
    return library.RedisCluster(
        startup_nodes=[library.cluster.ClusterNode(*address) for address in addresses],
        require_full_coverage=False,
        address_remap=manager.address_remap,
        connection_pool_class=manager.connection_pool_class,  # some settings may be its alone
        **settings,
    )


def hang_up(client: Any) -> None:
    """Close every connection. `close` alone misses a sentinel's, and a valkey cluster's."""
    pool = getattr(client, "connection_pool", None)
    # The shallow copy of a custom pool shares the application's sentinels, which must stay open.
    if type(pool).__module__.partition(".")[0] in LIBRARIES:
        for sentinel in getattr(getattr(pool, "sentinel_manager", None), "sentinels", ()):
            sentinel.close()
    if hasattr(client, "disconnect_connection_pools"):
        client.disconnect_connection_pools()
    client.close()


class Connection:
    """A client that connects on first use, and connects afresh in a forked child."""

    def __init__(self, connect: Connect, library: Library) -> None:
        self._connect, self.library, self._pid = connect, library, os.getpid()
        self._client: Any = None

    def call(self, *command: object) -> list[Any]:
        pid, client = os.getpid(), self._client  # another thread may be closing it
        if client is None or self._pid != pid:
            client = self._client = self._connect()
            self._pid = pid
        try:
            undecoded = {self.library.client.NEVER_DECODE: True}
            reply: list[Any] = client.execute_command(*command, **undecoded)
        except self.library.AuthenticationError:
            self.close()  # the application may have been given a new password since
            raise
        if pid != os.getpid():
            raise InheritedCallError("this reply was meant for the parent process")
        return reply

    def close(self) -> None:
        client, self._client = self._client, None
        if client is not None and self._pid == os.getpid():
            hang_up(client)
