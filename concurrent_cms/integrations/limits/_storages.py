"""The storage classes that `limits` finds by their scheme."""

import os
import urllib.parse
from typing import Any, NoReturn

from ..._api.rate_limiter import DEFAULT_MEMORY, as_memory
from ..._model.errors import SketchError
from .._extras import needs_extra
from ._windows import Windows

with needs_extra("limits", "limits"):
    from limits import storage
    from limits.aio import storage as async_storage
    from limits.errors import ConfigurationError
    from limits.limits import GRANULARITIES

_ERRORS = SketchError, OSError


class _BadAddressError(ConfigurationError, SketchError):
    pass


def _open(uri: str | None, options: dict[str, Any]) -> Windows:
    parts = urllib.parse.urlsplit(uri or "cms://")
    given = dict(urllib.parse.parse_qsl(parts.query, keep_blank_values=True))
    if parts.netloc or parts.fragment or given.keys() - {"memory"}:
        raise _BadAddressError(
            f"expected cms:// or cms:///absolute/folder, with at most ?memory=BYTES, not {uri!r}"
        )
    memory = given.get("memory", options.get("memory", DEFAULT_MEMORY))
    try:
        nbytes = as_memory(
            int(memory) if isinstance(memory, str) and memory.isdecimal() else memory
        )
    except (TypeError, ValueError) as error:
        raise _BadAddressError(str(error)) from None
    return Windows(
        os.path.abspath(urllib.parse.unquote(parts.path)) if parts.path else None, nbytes
    )


def _fixed_window(windows: Windows, key: str) -> tuple[int, float]:
    """These calls give no period, but `limits` ends its keys with one, as in `/2/minute`."""
    *_, multiple, unit = "", *key.rsplit("/", 2)
    if unit in GRANULARITIES and multiple.isdecimal() and int(multiple):
        periods: list[float] = [int(multiple) * GRANULARITIES[unit].GRANULARITY.seconds]
    else:
        periods = windows.open_fixed_periods() or [1]
    return max(windows.fixed_window(key, expiry) for expiry in periods)


def _cannot_clear() -> NoReturn:
    raise NotImplementedError(
        "cms:// cannot clear one key, because keys share counters; reset() clears them all"
    )


class SketchStorage(
    storage.Storage, storage.MovingWindowSupport, storage.SlidingWindowCounterSupport
):
    STORAGE_SCHEME = ["cms"]  # noqa: RUF012
    base_exceptions = _ERRORS

    def __init__(
        self, uri: str | None = None, wrap_exceptions: bool = False, **options: Any
    ) -> None:
        super().__init__(uri, wrap_exceptions, **options)
        self._windows = _open(uri, options)

    def incr(self, key: str, expiry: int, amount: int = 1) -> int:
        return self._windows.incr(key, expiry, amount)

    def get(self, key: str) -> int:
        return _fixed_window(self._windows, key)[0]

    def get_expiry(self, key: str) -> float:
        return _fixed_window(self._windows, key)[1]

    def acquire_entry(self, key: str, limit: int, expiry: int, amount: int = 1) -> bool:
        return self._windows.acquire_entry(key, limit, expiry, amount)

    def get_moving_window(self, key: str, limit: int, expiry: int) -> tuple[float, int]:
        return self._windows.moving_window(key, limit, expiry)

    def acquire_sliding_window_entry(
        self, key: str, limit: int, expiry: int, amount: int = 1
    ) -> bool:
        return self._windows.acquire_sliding_entry(key, limit, expiry, amount)

    def get_sliding_window(self, key: str, expiry: int) -> tuple[int, float, int, float]:
        return self._windows.sliding_window(key, expiry)

    def check(self) -> bool:
        return True

    def reset(self) -> None:
        self._windows.reset()

    def clear(self, key: str) -> None:
        _cannot_clear()

    def clear_sliding_window(self, key: str, expiry: int) -> None:
        _cannot_clear()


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
        self._windows = _open(uri, options)

    async def incr(self, key: str, expiry: int, amount: int = 1) -> int:
        return self._windows.incr(key, expiry, amount)

    async def get(self, key: str) -> int:
        return _fixed_window(self._windows, key)[0]

    async def get_expiry(self, key: str) -> float:
        return _fixed_window(self._windows, key)[1]

    async def acquire_entry(self, key: str, limit: int, expiry: int, amount: int = 1) -> bool:
        return self._windows.acquire_entry(key, limit, expiry, amount)

    async def get_moving_window(self, key: str, limit: int, expiry: int) -> tuple[float, int]:
        return self._windows.moving_window(key, limit, expiry)

    async def acquire_sliding_window_entry(
        self, key: str, limit: int, expiry: int, amount: int = 1
    ) -> bool:
        return self._windows.acquire_sliding_entry(key, limit, expiry, amount)

    async def get_sliding_window(self, key: str, expiry: int) -> tuple[int, float, int, float]:
        return self._windows.sliding_window(key, expiry)

    async def check(self) -> bool:
        return True

    async def reset(self) -> None:
        self._windows.reset()

    async def clear(self, key: str) -> None:
        _cannot_clear()

    async def clear_sliding_window(self, key: str, expiry: int) -> None:
        _cannot_clear()
