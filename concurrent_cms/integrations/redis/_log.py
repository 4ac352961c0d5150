"""The client of a fleet's log in Redis: what both format versions share. tickets.lua is the server.

The fleet's counts are a *base* sketch plus a log of *parcels*, each the counts that one sync sent.
A sender first reserves a *ticket*, which lets one parcel be appended once. Redis only stores the
sketches. Each client keeps a copy and merges them itself, and from time to time one of the clients
*compacts* the log by merging its parcels into the base.
"""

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

# While a full log is being compacted, a sender retries with jittered exponential back-off.
_SECONDS_WHILE_BUSY, _LONGEST_PAUSE = 10.0, 0.2
_jitter = random.SystemRandom()  # the application may have seeded `random`


class ReadReply(NamedTuple):
    """What the script's `read` action returns."""

    is_behind: bool  # this client's cursor is not in the log, so `parcels` has them all
    server_time: float
    ids: list[bytes]  # the base's, and then the parcels'
    parcels: list[bytes]  # those after the cursor, which belong to the last of `ids`
    # The parts of the base that this client lacks, in a form that depends on the version.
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
    """The Lua script, without comments or indentation, since it is sent with each call."""
    folder = importlib.resources.files(__package__)
    source = b"".join(folder.joinpath(name).read_bytes() for name in ("tickets.lua", version_file))
    return re.sub(rb"(?m)^ +| *--.*", b"", source)


class Log(ABC):
    """The log at one Redis key. A call may be repeated or arrive late, and nothing counts twice."""

    script_file: ClassVar[str]

    def __init__(
        self, connection: Connection, key: str, options: Options, clock: Clock | None
    ) -> None:
        self.connection, self.key, self._options, self._clock = connection, key, options, clock
        self._stored_options = options.must_match()
        if options.version == 1:
            # Version 1 does not store this option.
            del self._stored_options["distinct"]
        self._preamble: list[object] = [json.dumps(self._stored_options, sort_keys=True)]
        self.cannot_compact = False

    @abstractmethod
    def _encode(self, snapshot: Snapshot) -> bytes: ...

    @abstractmethod
    def _cursor(self) -> tuple[bytes, ...]:
        """The ids that tell the script how much of the log this client's copy already has."""

    @abstractmethod
    def _update_copy(self, reply: ReadReply) -> None:
        """Bring the local copy up to date. If this raises, the copy is unchanged."""

    @abstractmethod
    def _is_compaction_due(self, reply: ReadReply) -> bool: ...

    @abstractmethod
    def _compact(self, reply: ReadReply) -> None: ...

    @abstractmethod
    def contents(self) -> Iterable[Snapshot]:
        """Snapshots whose sum is the fleet's counts as of the last `fetch`."""

    @abstractmethod
    def forget(self) -> None:
        """Drop the local copy, to save its memory."""

    def reserve(self, nonce: bytes) -> bytes:
        """Get a ticket for one parcel. A retry with the same nonce gets the same ticket."""
        ticket: bytes = self._call("reserve", nonce)[1]
        return ticket

    def send(self, ticket: bytes, snapshot: Snapshot) -> str:
        """Append a parcel to the log, and return the outcome.

        That is `ok` if the parcel is in the log, from this call or an earlier one; `full` if there
        is no room; or `forgotten` if Redis cannot tell whether the ticket has been used.
        """
        encoded, deadline = self._encode(snapshot), time.monotonic() + _SECONDS_WHILE_BUSY
        pause = _LONGEST_PAUSE / 16
        while (status := self._call("send", ticket, encoded)[0]) == b"busy":
            if time.monotonic() > deadline:
                return "full"
            time.sleep(_jitter.uniform(0, pause))
            pause = min(2 * pause, _LONGEST_PAUSE)
        return str(status, "ascii")

    def fetch(self, witnessed_id: bytes) -> tuple[ReadReply, bool]:
        """Update the local copy. Also returns whether Redis has lost the entry `witnessed_id`."""
        status, microseconds, lost, ids, *rest = self._call("read", witnessed_id, *self._cursor())
        reply = ReadReply(status != b"ok", microseconds / 1e6, ids.split(), *rest)
        self._update_copy(reply)
        return reply, bool(lost)

    def compact_if_due(self, reply: ReadReply) -> None:
        if not self._is_compaction_due(reply):
            return
        try:
            self._compact(reply)
        except InheritedCallError:
            raise
        except Exception as error:  # the sync itself has succeeded, so do not fail it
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
            self._raise_for_options(reply[1])
        return reply

    def _raise_for_options(self, stored: bytes) -> None:
        """Raise the error for a key whose stored options differ from ours, or are not valid."""
        try:
            theirs = json.loads(stored)
        except (ValueError, RecursionError):
            theirs = None
        if isinstance(theirs, dict) and theirs.keys() == self._stored_options.keys():
            self._options.require_same({"distinct": False, **theirs}, f"Redis key {self.key!r}")
        raise CorruptSketchError(f"Redis key {self.key!r} is not a sketch: it has no valid options")


def reason(error: BaseException) -> str:
    """An error as text for a log. Some client versions leave the message out of its `repr`."""
    return f"{type(error).__name__}: {error}"
