"""The ledger holds a `RedisSketch`'s local counts, and records how far they are towards Redis.

A count passes through three sketches, and every estimate is the sum of the three:

  fresh    added here since the last sync began
  parcel   drained from `fresh` by a sync, and being sent to the fleet's log in Redis
  known    the fleet's counts, rebuilt from that log at each sync

A parcel has *landed* once Redis has appended it to the log. It is dropped when the known counts
include it. Those are double-buffered, so that one copy can be rebuilt while the other is read.

With top keys, an add also goes into `undrained`, which only supplies their names: see _leaders.py.
Nothing here uses the network.
"""

import math
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable

from ..._api.count_min_sketch import CountMinSketch, sketch_with
from ..._api.merging import check_and_merge
from ..._api.readable import engine_of
from ..._model.candidates import Candidate
from ..._model.snapshot import Snapshot
from ._leaders import leaders_of

Layers = tuple[CountMinSketch, ...]


class Ledger(ABC):
    """A ledger's interface. Only the caller that won `try_to_sync` may advance a parcel.

    Any thread may use the sketches, `earlier`, `staleness` and `last_error`.
    """

    fresh: CountMinSketch
    undrained: CountMinSketch | None
    ticket: bytes | None  # the id from Redis that lets the parcel land once
    has_landed: bool  # whether the parcel is in the log
    last_error: Exception | None

    @abstractmethod
    def earlier(self) -> Layers | None:
        """The known counts, followed by any parcel. None while counts are moving out of `fresh`.

        The tuple is a new object after each change, so it serves as a seqlock's sequence number: a
        reader that gets the same tuple before and after has a consistent reading. A lock would make
        busy threads far slower, and could hang a signal handler.
        """

    @abstractmethod
    def try_to_sync(self, holder: object) -> bool:
        """Take the exclusive right to sync for `holder`, without waiting. False if it is taken."""

    @abstractmethod
    def end_sync(self, holder: object) -> None:
        """Give up the right to sync, if `holder` has it."""

    @abstractmethod
    def parcel(self) -> CountMinSketch | None:
        """The parcel, landed or not, until the known counts include it."""

    @abstractmethod
    def make_parcel(self) -> None:
        """Drain the fresh counts into a new parcel. There must be no parcel already."""

    @abstractmethod
    def known_id(self) -> bytes:
        """The id of the last log entry that the known counts include."""

    @abstractmethod
    def publish(self, log_id: bytes, contents: Iterable[Snapshot]) -> None:
        """Replace the known counts with the sum of `contents`, and drop a landed parcel."""

    @abstractmethod
    def note_fetch(self, seconds_ago: float) -> None: ...

    @abstractmethod
    def staleness(self) -> float: ...

    @abstractmethod
    def forget_parent(self) -> None:
        """In a forked child, drop whatever the parent process is responsible for."""

    def leaders(self) -> list[Candidate]:
        """The fleet's heaviest keys, by the known counts."""
        earlier = self.earlier()
        return leaders_of(earlier[0]) if earlier and self.fresh.top_size else []

    def has_unsent(self) -> bool:
        return not self.fresh.is_empty or (self.parcel() is not None and not self.has_landed)


def rebuild(known: CountMinSketch, contents: Iterable[Snapshot]) -> None:
    known.reset()
    check_and_merge(engine_of(known), contents)


class PrivateLedger(Ledger):
    """A ledger in this process's memory, for a `RedisSketch` without `shared=`."""

    def __init__(self, fresh: CountMinSketch) -> None:
        self.fresh, self.last_error = fresh, None
        self._known, self._spare = self._empty(), self._empty()
        self.undrained = self._empty() if fresh.top_size else None
        self._earlier: Layers = (self._known,)
        self._fetched_at = -math.inf
        self.forget_parent()

    def _empty(self) -> CountMinSketch:
        engine = engine_of(self.fresh)
        return sketch_with(engine.options, engine.clock)

    def forget_parent(self) -> None:
        """Drop the unsent counts, because the parent will send them."""
        self.fresh.reset()
        self._known_id, self.ticket, self.has_landed = b"", None, False
        self._parcel: CountMinSketch | None = None
        # The thread that is draining `fresh` into the parcel, if any.
        self._mover: int | None = None
        # A try-lock that records its holder: `setdefault` is atomic.
        self._syncer: dict[str, object] = {}

    def earlier(self) -> Layers | None:
        # Read `_earlier` first, or it could hold a parcel that is only half filled.
        earlier, mover = self._earlier, self._mover
        # A signal handler that has interrupted the move cannot wait for it.
        return earlier if mover is None or mover == threading.get_ident() else None

    def try_to_sync(self, holder: object) -> bool:
        return self._syncer.setdefault("holder", holder) is holder

    def end_sync(self, holder: object) -> None:
        if self._syncer.get("holder") is holder:
            del self._syncer["holder"]

    def parcel(self) -> CountMinSketch | None:
        return self._parcel

    def make_parcel(self) -> None:
        self.ticket, self.has_landed = None, False
        self._parcel = parcel = self._empty()
        try:
            self._mover = threading.get_ident()
            self._earlier = self._known, parcel
            engine_of(self.fresh).copy_to(engine_of(parcel), True)
        finally:
            self._mover = None

    def known_id(self) -> bytes:
        return self._known_id

    def publish(self, log_id: bytes, contents: Iterable[Snapshot]) -> None:
        known, parcel = self._spare, None if self.has_landed else self._parcel
        rebuild(known, contents)
        self._earlier = (known,) if parcel is None else (known, parcel)
        self._known, self._spare, self._parcel, self._known_id = known, self._known, parcel, log_id

    def note_fetch(self, seconds_ago: float) -> None:
        self._fetched_at = time.monotonic() - seconds_ago

    def staleness(self) -> float:
        return time.monotonic() - self._fetched_at
