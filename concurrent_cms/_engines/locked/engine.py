"""The Python engine. Each operation encodes and hashes its key, locks, and then calls `Counts`.

protocol.py documents the operations.
"""

import math
from typing import Any, Self

from readerwriterlock.rwlock import RWLockFair

from ..._model.checks import MAX_TOTAL, as_count
from ..._model.decision import Decision, tolerance
from ..._model.keys import encode
from ..._model.options import Clock, Options
from ..._model.snapshot import Snapshot, Summary
from ..clocks import ClockReader
from . import hash
from .batch import Batch
from .counts import Counts
from .fork import protect_across_forks
from .guard import Guard
from .lock import LockFactory


class LockedEngine:
    path: str | None = None

    def __init__(self, options: Options, clock: Clock | None, lock: LockFactory) -> None:
        self.options, self.clock, self._lock_factory = options, clock, lock
        self.counts = Counts(options)
        self.guard = Guard(lock)
        protect_across_forks(self.guard)
        self._read_slice_time = ClockReader(options, clock).slice_time
        self.locate = hash.locator(options.hasher, self.counts.tables.stride)

    @property
    def name(self) -> str:
        return hash.ENGINE

    @property
    def settings(self) -> dict[str, Any]:
        return {} if self._lock_factory is RWLockFair else {"lock": self._lock_factory}

    @property
    def nbytes(self) -> int:
        return self.options.table_nbytes * self.options.ring_length

    @property
    def reserved_nbytes(self) -> int:
        return self.counts.tables.nbytes

    def up_to_date(self) -> Counts:
        """The counts, rotated to the present."""
        if self.options.window:
            self._keep_time(for_limit=False)
        return self.counts

    def _keep_time(self, *, for_limit: bool) -> tuple[float, float]:
        """Read the clock, with no lock held, and rotate the ring if it is due.

        Returns the time in slices, and the lead that this includes. The lead is 0, or with
        `for_limit` the tolerance by which a limiter sets its clock ahead.
        """
        counts = self.counts
        while True:
            newest, slice_time = counts.timeline.newest, self._read_slice_time()
            lead = tolerance(slice_time) if for_limit else 0.0
            slice_time += lead
            tick = math.floor(slice_time)
            if 0 <= counts.timeline.newest - tick <= 1 or self.guard.handles().write(
                counts.follow_clock, tick, newest
            ):
                return slice_time, lead

    def add(self, key: object, count: int = 1, /) -> int:
        if type(count) is not int or count < 0:
            count = as_count(count)
        encoded, forms = encode(key)
        arguments, handles = (self.locate(encoded), encoded, forms, count), self.guard.handles()
        if handles.busy:  # a signal handler or `__del__` has interrupted a call
            handles.postpone(lambda: handles.run(True, self.up_to_date().add, arguments))
            return min(self.counts.estimate(arguments[0]) + count, self.options.max_count)
        counts = self.up_to_date() if self.options.window else self.counts
        return handles.run(True, counts.add, arguments)  # `write` would cost one more call

    def increment(self, key: object, count: int = 1, /) -> None:
        self.add(key, count)

    def try_add(self, key: object, limit: int, count: int = 1, /) -> bool:
        limit, count = as_count(limit, "limit"), as_count(count)
        encoded, forms = encode(key)
        hashed = self.locate(encoded)
        return self.guard.handles().write(
            self.up_to_date().try_add, hashed, encoded, forms, count, limit
        )

    def count(self, key: object, /) -> int:
        hashed = self.locate(encode(key)[0])
        return self.guard.handles().run(False, self.up_to_date().estimate, (hashed,))

    def count_and_total(self, key: object, /) -> tuple[int, int]:
        hashed = self.locate(encode(key)[0])
        return self.guard.handles().read(self.up_to_date().estimate_and_total, hashed)

    def history(self, key: object, /) -> tuple[int, list[int]]:
        hashed = self.locate(encode(key)[0])
        return self.guard.handles().read(self.up_to_date().history, hashed)

    def outlook(self, key: object, /) -> tuple[int, list[int]]:
        hashed = self.locate(encode(key)[0])
        return self.guard.handles().read(self.up_to_date().outlook, hashed)

    def spending(self, key: object, /) -> tuple[int, list[int]]:
        hashed = self.locate(encode(key)[0])
        return self.guard.handles().read(self.up_to_date().spending, hashed)

    def start_forgiving(self) -> None:
        """Nothing to prepare: each slice already has a dict for refunds."""

    def forgive(self, key: object, most: int, mark: object, /) -> bool:
        most, hashed = as_count(most, "cost"), self.locate(encode(key)[0])
        return self.guard.handles().write(self.up_to_date().forgive, hashed, most, mark)

    def hit(self, key: object, cost: int, limit: int, charge: bool, strict: bool, /) -> Decision:
        cost, encoded = as_count(cost, "cost"), encode(key)
        hashed, reading = self.locate(encoded[0]), self._keep_time(for_limit=True)
        arguments = hashed, encoded if charge else None, cost, limit, reading, strict
        return self.guard.handles().run(charge, self.counts.hit, arguments)

    def add_to_slice(
        self, key: object, count: int, limit: int | None, tick: int | None, /
    ) -> int | None:
        count, most = as_count(count), MAX_TOTAL if limit is None else as_count(limit, "limit")
        encoded = encode(key)
        return self.guard.handles().write(
            self.up_to_date().add_to_slice, self.locate(encoded[0]), encoded, count, most, tick
        )

    def total(self) -> int:
        return self.guard.handles().read(self.up_to_date().total)

    def summary(self, most_keys: int, /) -> Summary:
        return self.guard.handles().read(self.up_to_date().summary, most_keys)

    def new_batch(self, integers: memoryview | None, /) -> Batch:
        return Batch(
            integers,
            guard=self.guard,
            locate=self.locate,
            up_to_date=self.up_to_date,
            add_key=self.add,
        )

    def reset(self) -> None:
        self.guard.handles().write(self.up_to_date().reset)

    def halve(self) -> None:
        self.guard.handles().write(self.up_to_date().halve)

    def close(self) -> None:
        """There is no file to let go of."""

    def snapshot(self, *, rotate: bool = True, is_busy: bool = True) -> Snapshot:
        return self.guard.handles().read((self.up_to_date() if rotate else self.counts).snapshot)

    def newest_slices(self, how_many: int, /) -> Snapshot:
        return self.guard.handles().read(self.up_to_date().newest_slices, how_many)

    def estimates(self, locations: bytes, ages: range | None = None, /) -> list[int]:
        return self.guard.handles().read(self.up_to_date().estimates, locations, ages)

    def merge(self, snapshot: Snapshot, /, *, replace: bool = False) -> None:
        self.guard.handles().write(self.up_to_date().merge, snapshot, replace)

    def load(self, snapshot: Snapshot, /) -> None:
        self.counts.load(snapshot)

    def blank(self, options: Options, clock: Clock | None, /) -> Self:
        return type(self)(options, clock, self._lock_factory)

    def copy_to(self, blank: Self, drain: bool, /) -> None:
        if drain:
            self.guard.handles().write(self.up_to_date().drain_to, blank.counts)
        else:
            self.guard.handles().read(self.up_to_date().copy_to, blank.counts)

    def take_back(self, drained: Self, /) -> None:
        try:
            self.up_to_date()
        finally:  # a clock that raises must not lose the drained counts
            self.guard.handles().write(self.counts.take_back, drained.counts)

    def check_not_held(self) -> None:
        self.guard.handles().check_not_held()
