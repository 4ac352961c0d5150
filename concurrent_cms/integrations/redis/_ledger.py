"""Where a `RedisSketch` keeps its counts, and how far each has got. Nothing here uses the network.

An add goes into `fresh`. A sync moves all of that into a *parcel*, sends it, and then rebuilds the
*known* counts from the fleet's log, which by then includes the parcel. Every answer is the sum of
the three. There are two known sketches, so that one can be rebuilt while the other is read.

With top keys, an add also goes into `undrained`, which only supplies their names: see _leaders.py.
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
    """All but its sketches, `earlier` and the two properties are for whoever is syncing."""

    fresh: CountMinSketch
    undrained: CountMinSketch | None
    ticket: bytes | None  # of the parcel
    has_landed: bool  # likewise
    last_error: Exception | None

    @abstractmethod
    def earlier(self) -> Layers | None:
        """What to add to `fresh` for an answer. None while counts are moving.

        It is a new object after each move, so a reader that gets the same one twice has read from
        one moment. A lock would make busy threads far slower, and could hang a signal handler.
        """

    @abstractmethod
    def try_to_sync(self, holder: object) -> bool:
        """One holder at a time may sync."""

    @abstractmethod
    def end_sync(self, holder: object) -> None:
        """Does nothing if `holder` does not have it."""

    @abstractmethod
    def parcel(self) -> CountMinSketch | None: ...

    @abstractmethod
    def make_parcel(self) -> None:
        """Move the fresh counts into a parcel, when there is none."""

    @abstractmethod
    def known_id(self) -> bytes:
        """How far into the log the known counts go."""

    @abstractmethod
    def publish(self, log_id: bytes, contents: Iterable[Snapshot]) -> None:
        """Replace the known counts. That is the end of the parcel, if it has landed."""

    @abstractmethod
    def note_fetch(self, seconds_ago: float) -> None: ...

    @abstractmethod
    def staleness(self) -> float: ...

    @abstractmethod
    def forget_parent(self) -> None: ...

    def leaders(self) -> list[Candidate]:
        """The fleet's, as far as is known."""
        earlier = self.earlier()
        return leaders_of(earlier[0]) if earlier and self.fresh.top_size else []

    def has_unsent(self) -> bool:
        return not self.fresh.is_empty or (self.parcel() is not None and not self.has_landed)


def rebuild(known: CountMinSketch, contents: Iterable[Snapshot]) -> None:
    known.reset()
    check_and_merge(engine_of(known), contents)


class PrivateLedger(Ledger):
    """In this process's memory."""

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
        """The parent will send what it had counted."""
        self.fresh.reset()
        self._known_id, self.ticket, self.has_landed = b"", None, False
        self._parcel: CountMinSketch | None = None
        self._mover: int | None = None
        self._syncer: dict[str, object] = {}

    def earlier(self) -> Layers | None:
        earlier, mover = self._earlier, self._mover  # in this order, or it could be half filled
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
