"""Following one ASGI response to its end, to learn how long it took and whether it failed."""

import asyncio
from time import perf_counter

from ._http import FAILURE_STATUS
from ._lifespan import App, Channel, Scope

_BODY_MESSAGES = "http.response.body", "http.response.zerocopysend", "http.response.pathsend"


class AsgiResponse:
    """Times a response up to its last message. The app may run longer, as for background tasks."""

    failed = _client_left = False
    _ended_at: float | None = None

    def __init__(self, receive: Channel, send: Channel) -> None:
        self._receive_from_server, self._send_to_server = receive, send
        self._started_at = perf_counter()

    @property
    def seconds(self) -> float:
        return (self._ended_at or perf_counter()) - self._started_at

    async def run(self, app: App, scope: Scope) -> None:
        """Cancellation is not a failure, since some servers cancel when the client leaves."""
        try:
            await app(scope, self._receive, self._send)
        except asyncio.CancelledError:
            if not _is_being_cancelled():  # the error came from a task that the app awaited
                self._fail_unless_ended()
            raise
        except Exception:
            self._fail_unless_ended()
            raise
        self._fail_unless_ended()

    def _fail(self) -> None:
        """Mark a failure, unless the client has left: frameworks then raise, or answer 500."""
        self.failed |= not self._client_left

    def _fail_unless_ended(self) -> None:
        """If the app stops before its response ends, the server answers 500 or cuts it short."""
        if self._ended_at is None:
            self._fail()

    async def _receive(self) -> Scope:
        message: Scope = await self._receive_from_server()
        self._client_left |= message["type"] == "http.disconnect"
        return message

    async def _send(self, message: Scope) -> None:
        kind = message["type"]
        if kind == "http.response.start" and message["status"] >= FAILURE_STATUS:
            self._fail()
        try:
            await self._send_to_server(message)
        except OSError:
            self._client_left = True
            raise
        if kind in _BODY_MESSAGES and not message.get("more_body"):
            self._ended_at = perf_counter()


def _is_being_cancelled() -> bool:
    try:
        task = asyncio.current_task()
    except RuntimeError:  # another library's event loop
        return False
    return task is not None and task.cancelling() > 0
