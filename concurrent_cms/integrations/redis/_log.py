"""The client's side of tickets.lua: what both format versions of a fleet's log have in common."""

import functools
import importlib.resources
import json
import logging
import random
import re
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple

from ..._model.checks import wrong_type
from ..._model.errors import CorruptSketchError, SketchError
from ..._model.options import Clock, Options
from ..._model.snapshot import Snapshot
from ._connection import Connection, InheritedCallError

logger = logging.getLogger("concurrent_cms")

_SECONDS_WHILE_BUSY, _LONGEST_PAUSE = 10.0, 0.2
_chance = random.SystemRandom()  # the application may have seeded the usual one


class News(NamedTuple):
    is_behind: bool  # the reader was not in the log, so these are all its parcels
    server_time: float
    ids: list[bytes]  # the base's, and then the parcels'
    parcels: list[bytes]  # the last so many
    base: list[Any]
    is_chosen_to_compact: int


def key_of(name: object, options: Options) -> str:
    if not isinstance(name, str):
        raise wrong_type("name", "a string", name)
    if not name:
        raise SketchError("name must have at least one character, not ''")
    return f"concurrent-cms:v{options.version}:{{{name}}}"


@functools.cache
def _script(version_file: str) -> bytes:
    """Without its comments and indentation, since it travels with each call."""
    folder = importlib.resources.files(__package__)
    source = b"".join(folder.joinpath(name).read_bytes() for name in ("tickets.lua", version_file))
    return re.sub(rb"(?m)^ +| *--.*", b"", source)


class Log(ABC):
    """Any call here may be repeated, or arrive late, without counting anything twice."""

    script_file: ClassVar[str]

    def __init__(
        self, connection: Connection, key: str, options: Options, clock: Clock | None
    ) -> None:
        self.connection, self.key, self._options, self._clock = connection, key, options, clock
        self._stored_options = options.must_match()
        if options.version == 1:
            del self._stored_options["distinct"]
        self._preamble: list[object] = [json.dumps(self._stored_options, sort_keys=True)]
        self.cannot_compact = False

    @abstractmethod
    def _encode(self, snapshot: Snapshot) -> bytes: ...

    @abstractmethod
    def _place(self) -> tuple[bytes, ...]:
        """What the script needs to know of the copy that this reader has."""

    @abstractmethod
    def _take_in(self, news: News) -> None:
        """Bring the copy up to date. If this raises, the copy is as it was."""

    @abstractmethod
    def _is_due(self, news: News) -> bool: ...

    @abstractmethod
    def _compact(self, news: News) -> None: ...

    @abstractmethod
    def contents(self) -> Iterable[Snapshot]:
        """Together, these are the fleet's counts as of the last `fetch`."""

    @abstractmethod
    def forget(self) -> None:
        """Drop the copy, to save its memory."""

    def reserve(self, nonce: bytes) -> bytes:
        ticket: bytes = self._call("reserve", nonce)[1]
        return ticket

    def send(self, ticket: bytes, snapshot: Snapshot) -> str:
        """`ok` if it has landed, now or earlier. Otherwise `forgotten` or `full`."""
        encoded, deadline = self._encode(snapshot), time.monotonic() + _SECONDS_WHILE_BUSY
        pause = _LONGEST_PAUSE / 16
        while (status := self._call("send", ticket, encoded)[0]) == b"busy":
            if time.monotonic() > deadline:
                return "full"
            time.sleep(_chance.uniform(0, pause))
            pause = min(2 * pause, _LONGEST_PAUSE)
        return str(status, "ascii")

    def fetch(self, witnessed_id: bytes) -> tuple[News, bool]:
        """Also says whether Redis has lost what it held at `witnessed_id`."""
        status, microseconds, lost, ids, *rest = self._call("read", witnessed_id, *self._place())
        news = News(status != b"ok", microseconds / 1e6, ids.split(), *rest)
        self._take_in(news)
        return news, bool(lost)

    def compact_if_due(self, news: News) -> None:
        if not self._is_due(news):
            return
        try:
            self._compact(news)
        except InheritedCallError:
            raise
        except Exception as error:  # the counts have been exchanged all the same
            if not self.cannot_compact:
                logger.warning(
                    "cannot compact the log of %r, and no counts will land once it is full: %s",
                    self.key,
                    reason(error),
                )
            self.cannot_compact = True
        else:
            self.cannot_compact = False

    def _now(self) -> float:
        return (self._clock or time.time)()

    def _call(self, action: str, *arguments: object) -> list[Any]:
        script = _script(self.script_file)
        reply = self.connection.call(
            "EVAL", script, 1, self.key, action, *self._preamble, *arguments
        )
        if reply[0] == b"options":
            self._refuse(reply[1])
        return reply

    def _refuse(self, stored: bytes) -> None:
        try:
            theirs = json.loads(stored)
        except (ValueError, RecursionError):
            theirs = None
        if isinstance(theirs, dict) and theirs.keys() == self._stored_options.keys():
            self._options.require_same({"distinct": False, **theirs}, f"Redis key {self.key!r}")
        raise CorruptSketchError(f"Redis key {self.key!r} is not a sketch: it has no valid options")


def reason(error: BaseException) -> str:
    """Not its `repr`, from which some versions of the client leave the message out."""
    return f"{type(error).__name__}: {error}"
