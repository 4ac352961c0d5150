"""Flushes at an ASGI server's shutdown, which under uvicorn is the last word that a worker gets."""

import asyncio
import logging
import sys
from collections.abc import Awaitable, Callable, MutableMapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from .._atomic import Once
from .._runtime.background import counts_are_at_risk, flush

logger = logging.getLogger("concurrent_cms")

Scope = MutableMapping[str, Any]
Channel = Callable[..., Awaitable[Any]]
App = Callable[..., Awaitable[None]]

_LAST_WORDS = "lifespan.startup.failed", "lifespan.shutdown.complete", "lifespan.shutdown.failed"


async def _flush_off_the_loop() -> None:
    try:
        loop = asyncio.get_running_loop()
    except RuntimeError:
        await sys.modules["trio"].to_thread.run_sync(flush)
    else:
        executor = ThreadPoolExecutor(1)  # the app may have shut the loop's own down
        try:
            await loop.run_in_executor(executor, flush)
        finally:
            executor.shutdown(wait=False)


class _Watch:
    """Some frameworks hand their middleware the requests, and keep the lifespan."""

    is_needed = True

    def __init__(self) -> None:
        self._warning = Once()

    def check(self) -> None:
        if counts_are_at_risk() and self._warning.is_first():
            self.is_needed = False
            logger.warning(
                "the ASGI middleware has seen no lifespan, so under uvicorn SIGTERM would lose the "
                "counts that a Reporter or a RedisSketch still holds. Wrap the outermost "
                "application in it and leave the server's lifespan on; or use shared=; or call "
                "concurrent_cms.flush at shutdown, and ignore this"
            )


watch = _Watch()


def _server_mode(receive: Channel) -> object:
    """uvicorn's `--lifespan`, which ASGI has no way to ask. None under any other server."""
    return getattr(getattr(getattr(receive, "__self__", None), "config", None), "lifespan", None)


async def serve_lifespan(app: App, scope: Scope, receive: Channel, send: Channel) -> None:
    if isinstance(getattr(receive, "__self__", None), _Lifespan):  # an outer one of ours has it
        await app(scope, receive, send)
    else:
        await _Lifespan(receive, send).serve(app, scope)


class _Lifespan:
    """Lets the app speak for itself, and then says whatever it has left unsaid."""

    def __init__(self, receive: Channel, send: Channel) -> None:
        self._receive, self._send = receive, send
        self._events: set[str] = set()
        self._speaks_something_else = False

    async def receive(self) -> Scope:
        message: Scope = await self._receive()
        self._events.add(message["type"])
        return message

    async def send(self, message: Scope) -> None:
        if not message["type"].startswith("lifespan."):
            self._speaks_something_else = True
            raise RuntimeError(f"{message['type']!r} is no answer to a lifespan event")
        self._events.add(message["type"])
        watch.is_needed = False
        if message["type"] in _LAST_WORDS:
            await _flush_off_the_loop()  # after the app's own shutdown, which may count too
        await self._send(message)

    async def serve(self, app: App, scope: Scope) -> None:
        try:
            await app(scope, self.receive, self.send)
        except Exception as error:
            # Raising before it listens is how an app says that it has no lifespan.
            if self._events and not self._speaks_something_else:
                if self._events.isdisjoint(_LAST_WORDS):
                    await _flush_off_the_loop()
                raise
            # But so does one that cannot start. Django and Channels at least say which it is.
            mode = (
                "auto"
                if "lifespan" in str(error) and isinstance(error, ValueError)
                else _server_mode(self._receive)
            )
            if mode == "on":
                raise
            level = logging.INFO if mode == "auto" else logging.WARNING
            logger.log(
                level,
                "the application has no lifespan of its own: it raised %r",
                error,
                exc_info=mode != "auto",
            )
        for event in "lifespan.startup", "lifespan.shutdown":
            if self._events.isdisjoint([f"{event}.complete", *_LAST_WORDS]):
                while event not in self._events:
                    await self.receive()
                await self.send({"type": f"{event}.complete"})
