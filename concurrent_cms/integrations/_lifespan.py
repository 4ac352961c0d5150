"""Flushes counts at ASGI lifespan shutdown, the last chance in a uvicorn worker after SIGTERM."""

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

_FINAL_MESSAGES = (
    "lifespan.startup.failed",
    "lifespan.shutdown.complete",
    "lifespan.shutdown.failed",
)


async def _flush_off_the_loop() -> None:
    try:
        loop = asyncio.get_running_loop()
    except RuntimeError:
        await sys.modules["trio"].to_thread.run_sync(flush)
    else:
        executor = ThreadPoolExecutor(1)  # the app may have shut down the default executor
        try:
            await loop.run_in_executor(executor, flush)
        finally:
            executor.shutdown(wait=False)


class _MissingLifespanCheck:
    """Warns once if requests arrive with no lifespan, which some frameworks keep to themselves."""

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


missing_lifespan = _MissingLifespanCheck()


def _server_mode(receive: Channel) -> object:
    """uvicorn's `--lifespan` setting, which ASGI does not expose. None under any other server."""
    return getattr(getattr(getattr(receive, "__self__", None), "config", None), "lifespan", None)


async def serve_lifespan(app: App, scope: Scope, receive: Channel, send: Channel) -> None:
    # Another of our middleware, further out, already handles the lifespan.
    if isinstance(getattr(receive, "__self__", None), _Lifespan):
        await app(scope, receive, send)
    else:
        await _Lifespan(receive, send).serve(app, scope)


class _Lifespan:
    """Passes the lifespan protocol to the app, and sends any replies that the app leaves out."""

    def __init__(self, receive: Channel, send: Channel) -> None:
        self._receive, self._send = receive, send
        self._events: set[str] = set()
        self._sent_other_protocol = False

    async def receive(self) -> Scope:
        message: Scope = await self._receive()
        self._events.add(message["type"])
        return message

    async def send(self, message: Scope) -> None:
        if not message["type"].startswith("lifespan."):
            self._sent_other_protocol = True
            raise RuntimeError(f"{message['type']!r} is no answer to a lifespan event")
        self._events.add(message["type"])
        missing_lifespan.is_needed = False
        if message["type"] in _FINAL_MESSAGES:
            await _flush_off_the_loop()  # after the app's own shutdown, which may count too
        await self._send(message)

    async def serve(self, app: App, scope: Scope) -> None:
        try:
            await app(scope, self.receive, self.send)
        except Exception as error:
            # In ASGI, an app declines the lifespan by raising before it receives an event. An app
            # that has taken part in the protocol has really failed.
            if self._events and not self._sent_other_protocol:
                if self._events.isdisjoint(_FINAL_MESSAGES):
                    await _flush_off_the_loop()
                raise
            # An app that cannot start also raises early. Django and Channels can be told apart from
            # that, because they decline with a ValueError that names the lifespan.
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
            if self._events.isdisjoint([f"{event}.complete", *_FINAL_MESSAGES]):
                while event not in self._events:
                    await self.receive()
                await self.send({"type": f"{event}.complete"})
