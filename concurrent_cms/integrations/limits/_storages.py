"""The storage classes that the `limits` package finds by URI scheme. _windows.py does the work."""

import logging
import os
import urllib.parse
from typing import Any

from ..._api.handles import DEFAULT_MEMORY, as_memory
from ..._model.checks import as_integer
from ..._model.errors import SketchError
from ..._system import filesystem
from .._extras import needs_extra
from ._windows import FIXED, MOVING, SLIDING, Windows

with needs_extra("limits", "limits"):
    from limits import storage
    from limits.aio import storage as async_storage
    from limits.errors import ConfigurationError
    from limits.limits import GRANULARITIES

logger = logging.getLogger("concurrent_cms")

_DEFAULTS = {"memory": DEFAULT_MEMORY, "mode": 0o600}
_ERRORS = SketchError, OSError


class _BadAddressError(ConfigurationError, SketchError):
    pass


def _open(uri: str | None, options: dict[str, Any]) -> Windows:
    parts = urllib.parse.urlsplit(uri or "cms://")
    given = dict(urllib.parse.parse_qsl(parts.query, keep_blank_values=True))
    path = filesystem.path_in_url(*map(urllib.parse.unquote, (parts.netloc, parts.path)))
    if path is None or parts.fragment or given.keys() - _DEFAULTS.keys():
        raise _BadAddressError(
            "expected cms:// or cms:///absolute/folder, with at most ?memory=BYTES&mode=OCTAL, "
            f"not {uri!r}"
        )
    if unknown := sorted(options.keys() - _DEFAULTS.keys()):
        logger.warning(
            "cms:// takes memory and mode, and ignores the options %s", ", ".join(unknown)
        )
    chosen = _DEFAULTS | options | given
    try:
        memory = as_memory(_parsed(chosen["memory"], 10))
        mode = as_integer(_parsed(chosen["mode"], 8), "mode", 0, 0o777)
    except (TypeError, ValueError) as error:
        raise _BadAddressError(str(error)) from None
    folder = os.path.abspath(path) if path else None
    return Windows(folder, memory, mode)


def _parsed(value: Any, base: int) -> object:
    try:
        return int(value, base)
    except (TypeError, ValueError):  # already a number, or invalid, which the caller reports
        return value


def _period_of(key: str) -> int | None:
    """The period in seconds, from the end of a key such as `.../2/minute`. Some calls pass none."""
    *_, multiple, unit = "", *key.rsplit("/", 2)
    if unit in GRANULARITIES and multiple.isdecimal() and int(multiple):
        return int(multiple) * GRANULARITIES[unit].GRANULARITY.seconds
    return None


def _fixed_window(windows: Windows, key: str) -> tuple[int, float]:
    periods = [period] if (period := _period_of(key)) else windows.open_fixed_periods() or [1.0]
    return max(windows.fixed_window(key, expiry) for expiry in periods)


class SketchStorage(
    storage.Storage, storage.MovingWindowSupport, storage.SlidingWindowCounterSupport
):
    STORAGE_SCHEME = ["cms"]  # noqa: RUF012
    base_exceptions = _ERRORS

    def __init__(
        self, uri: str | None = None, wrap_exceptions: bool = False, **options: Any
    ) -> None:
        super().__init__(uri, wrap_exceptions, **options)
        self.storage = _open(uri, options)  # as in every storage: `flask limiter config` shows it

    def incr(self, key: str, expiry: int, amount: int = 1) -> int:
        return self.storage.incr(key, expiry, amount)

    def get(self, key: str) -> int:
        return _fixed_window(self.storage, key)[0]

    def get_expiry(self, key: str) -> float:
        return _fixed_window(self.storage, key)[1]

    def acquire_entry(self, key: str, limit: int, expiry: int, amount: int = 1) -> bool:
        return self.storage.acquire_entry(key, limit, expiry, amount)

    def get_moving_window(self, key: str, limit: int, expiry: int) -> tuple[float, int]:
        return self.storage.moving_window(key, limit, expiry)

    def acquire_sliding_window_entry(
        self, key: str, limit: int, expiry: int, amount: int = 1
    ) -> bool:
        return self.storage.acquire_sliding_entry(key, limit, expiry, amount)

    def get_sliding_window(self, key: str, expiry: int) -> tuple[int, float, int, float]:
        return self.storage.sliding_window(key, expiry)

    def check(self) -> bool:
        return True

    def reset(self) -> None:
        self.storage.reset()

    def clear(self, key: str) -> None:
        self.storage.clear(key, [FIXED, MOVING], _period_of(key))

    def clear_sliding_window(self, key: str, expiry: int) -> None:
        self.storage.clear(key, [SLIDING], expiry)


class AsyncSketchStorage(
    async_storage.Storage,
    async_storage.MovingWindowSupport,
    async_storage.SlidingWindowCounterSupport,
):
    """Nothing here waits for the network, so nothing needs to be awaited."""

    STORAGE_SCHEME = ["async+cms"]  # noqa: RUF012
    base_exceptions = _ERRORS

    def __init__(
        self, uri: str | None = None, wrap_exceptions: bool = False, **options: Any
    ) -> None:
        super().__init__(uri, wrap_exceptions, **options)
        self.storage = _open(uri, options)  # as in every storage: `flask limiter config` shows it

    async def incr(self, key: str, expiry: int, amount: int = 1) -> int:
        return self.storage.incr(key, expiry, amount)

    async def get(self, key: str) -> int:
        return _fixed_window(self.storage, key)[0]

    async def get_expiry(self, key: str) -> float:
        return _fixed_window(self.storage, key)[1]

    async def acquire_entry(self, key: str, limit: int, expiry: int, amount: int = 1) -> bool:
        return self.storage.acquire_entry(key, limit, expiry, amount)

    async def get_moving_window(self, key: str, limit: int, expiry: int) -> tuple[float, int]:
        return self.storage.moving_window(key, limit, expiry)

    async def acquire_sliding_window_entry(
        self, key: str, limit: int, expiry: int, amount: int = 1
    ) -> bool:
        return self.storage.acquire_sliding_entry(key, limit, expiry, amount)

    async def get_sliding_window(self, key: str, expiry: int) -> tuple[int, float, int, float]:
        return self.storage.sliding_window(key, expiry)

    async def check(self) -> bool:
        return True

    async def reset(self) -> None:
        self.storage.reset()

    async def clear(self, key: str) -> None:
        self.storage.clear(key, [FIXED, MOVING], _period_of(key))

    async def clear_sliding_window(self, key: str, expiry: int) -> None:
        self.storage.clear(key, [SLIDING], expiry)
