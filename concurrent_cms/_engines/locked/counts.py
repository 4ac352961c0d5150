"""All that a `LockedSketch` has counted: a ring of slices, or with no window a single slice.

The caller holds the lock. A key arrives already hashed, and protocol.py documents the operations.
"""

import copy
import heapq
from collections import deque
from collections.abc import Iterable

from ..._model import candidates
from ..._model.candidates import Candidate
from ..._model.checks import MAX_TOTAL
from ..._model.decision import Decision, decide, set_mark
from ..._model.options import Options
from ..._model.snapshot import Slice as Exported
from ..._model.snapshot import Snapshot, Summary
from .distinct import Registers
from .hash import HashedKey
from .packed_rows import PackedTables
from .rows import Tables
from .slice import Slice
from .timeline import Timeline
from .top import shortlist

_TABLES = {"auto": PackedTables}


class Counts:
    def __init__(self, options: Options) -> None:
        self._options = options
        self.tables = _TABLES.get(options.layout.name, Tables)(options)
        self.timeline = Timeline(options.slices)
        # The oldest slice is first.
        self._ring = deque(Slice(table, self.tables, options) for table in self.tables.each)

    def estimate(self, hashed: HashedKey) -> int:
        if self._options.slices:
            return self.tables.estimate(hashed)
        return self._ring[0].table.estimate(hashed)

    def add(self, hashed: HashedKey, key: bytes, forms: bytes, count: int) -> int:
        if not count:
            return self.estimate(hashed)
        options, newest = self._options, self._ring[-1]
        total = newest.total + count
        newest.used, newest.total = True, total if total < MAX_TOTAL else MAX_TOTAL
        if options.distinct:
            newest.registers.note(hashed[0])
        if options.conservative:
            in_slice = newest.table.add_conservative(hashed, count)
        else:
            in_slice = newest.table.add(hashed, count)
        in_window = self.tables.estimate(hashed) if options.slices else in_slice
        if options.top and newest.top.wants(hashed[0], in_slice, in_window):
            newest.top.admit(Candidate.of(hashed[0], newest.table.columns_of(hashed), key, forms))
        return in_window

    def try_add(self, hashed: HashedKey, key: bytes, forms: bytes, count: int, limit: int) -> bool:
        if self.estimate(hashed) + count > limit:
            return False
        self.add(hashed, key, forms, count)
        return True

    def total(self) -> int:
        return min(sum(slice_.total for slice_ in self._ring), MAX_TOTAL)

    def estimate_and_total(self, hashed: HashedKey) -> tuple[int, int]:
        return self.estimate(hashed), self.total()

    def history(self, hashed: HashedKey) -> tuple[int, list[int]]:
        return self.timeline.newest, [slice_.table.estimate(hashed) for slice_ in self._ring]

    def outlook(self, hashed: HashedKey) -> tuple[int, list[int]]:
        estimates = self.tables.outlook(hashed, (slice_.table for slice_ in reversed(self._ring)))
        return self.timeline.newest, list(estimates)[::-1]

    def estimates(self, locations: bytes, ages: range | None) -> list[int]:
        hashed_key = self._ring[0].table.hashed_key
        keys = [
            hashed_key(*one) for one in candidates.from_locations(locations, self._options.depth)
        ]
        if ages is None:
            return list(map(self.estimate, keys))
        tables = [slice_.table for age in ages if (slice_ := self._ring[-1 - age]).used]
        return [min(sum(table.estimate(hashed) for table in tables), MAX_TOTAL) for hashed in keys]

    def spending(self, hashed: HashedKey) -> tuple[int, list[int]]:
        """Refunds do not apply to a saturated counter, since further hits could not raise it."""
        (tick, history), full = self.history(hashed), self._options.max_count
        return tick, [
            count if count == full else count - slice_.forgiven.get(hashed[0], 0)
            for count, slice_ in zip(history, self._ring, strict=True)
        ]

    def forgive(self, hashed: HashedKey, most: int, mark: object) -> bool:
        """Record a refund beside the counters. Keys share counters, so none may be lowered.

        The native engine keeps refunds in a table of fixed size, in core/limits/forgiven.h. This
        refuses at the same number of entries, so that the two engines agree.
        """
        digest, changes, (_, spending) = hashed[0], [], self.spending(hashed)
        for spent, slice_ in zip(spending[::-1], reversed(self._ring), strict=True):
            if mark in (None, slice_.mark) and (amount := min(spent, most)):
                if spent == self._options.max_count:
                    return False
                changes.append((slice_.forgiven, amount))
                most -= amount
        entries = sum(len(slice_.forgiven) for slice_ in self._ring)
        entries += sum(digest not in forgiven for forgiven, _ in changes)
        if entries > self._options.forgiven_length // 8 * 7:
            return False
        for forgiven, amount in changes:
            forgiven[digest] = forgiven.get(digest, 0) + amount
        return True

    def _discard_refunds(self) -> None:
        for slice_ in self._ring:
            slice_.discard_refunds()

    def hit(
        self,
        hashed: HashedKey,
        key: tuple[bytes, bytes] | None,
        cost: int,
        limit: int,
        reading: tuple[float, float],
        strict: bool,
    ) -> Decision:
        """Decide a hit, and count it if it is allowed and `key` is given.

        `key` is the encoded key and its forms. `reading` is the time in slices, and the lead that
        it includes.
        """
        (tick, history), (slice_time, lead) = self.spending(hashed), reading
        decision = decide(
            history,
            slice_time - tick,
            lead,
            self._options.slice_seconds,
            limit,
            cost,
            strict=strict,
            delay=lambda wait: self.timeline.delay(slice_time + wait),
        )
        if decision and key:
            self.add(hashed, *key, cost)
            set_mark(decision, self._ring[-1].mark)
        return decision

    def add_to_slice(
        self, hashed: HashedKey, key: tuple[bytes, bytes], count: int, limit: int, tick: int | None
    ) -> int | None:
        spent = min(self.spending(hashed)[1][-1] + count, MAX_TOTAL)
        if spent > limit or tick not in (None, self.timeline.newest):
            return None
        self.add(hashed, *key, count)
        return spent

    def summary(self, most_keys: int) -> Summary:
        hashed_key = self._ring[0].table.hashed_key
        shortlisted = (
            shortlist([slice_.top for slice_ in self._ring], self._options) if most_keys else []
        )
        ranks = [
            (-self.estimate(hashed_key(one.digest, one.columns)), one.label, one)
            for one in shortlisted
        ]
        heaviest = [(one, -minus) for minus, _, one in heapq.nsmallest(most_keys, ranks) if minus]
        return Summary(self.total(), heaviest, self._all_registers())

    def _all_registers(self) -> bytes:
        if not self._options.distinct:
            return b""
        union = Registers()
        for slice_ in self._ring:
            if slice_.used:
                union.merge(slice_.registers)
        return bytes(union.export())

    def reset(self) -> None:
        for slice_ in self._ring:
            slice_.clear()

    def halve(self) -> None:
        """Halve every count. The remainder of an odd count is carried to the next older slice.

        So the sum of any number of the newest slices is halved as one number, and a later estimate
        is half of what it would have been, whatever has expired by then. "auto" counters cannot
        carry, so they round up and down in alternate slices.
        """
        self._discard_refunds()
        used, round_up, carry = [], [], 0
        for age, slice_ in enumerate(reversed(self._ring)):
            if slice_.used:
                slice_.top.halve()
                used.append(slice_)
                round_up.append(bool(self._options.window and (self.timeline.newest - age) % 2))
        self.tables.halve([slice_.table for slice_ in used], round_up)
        for slice_, up in zip(used, round_up, strict=True):
            remainder = carry if self._options.layout.can_be_summed else up
            slice_.total, carry = divmod(slice_.total + remainder, 2)

    def follow_clock(self, tick: int, newest_before_reading: int) -> bool:
        """Rotate to `tick`. False if another thread has moved the ring, so the reading is stale."""
        if self.timeline.newest not in (newest_before_reading, tick):
            return False
        # Other threads read the timeline with no lock, so it is replaced only after the rotations.
        timeline = copy.copy(self.timeline)
        for _ in range(min(timeline.follow(tick), len(self._ring))):
            self._ring[0].clear()
            self._ring.rotate(-1)
        self.timeline = timeline
        return True

    def copy_to(self, blank: "Counts") -> None:
        blank.timeline = copy.copy(self.timeline)
        for theirs, mine in zip(blank._ring, self._ring, strict=True):
            theirs.merge(mine)

    def drain_to(self, blank: "Counts") -> None:
        """The two swaps make no call, so no signal handler can run between them."""
        self._discard_refunds()
        blank.timeline = copy.copy(self.timeline)
        self.tables, blank.tables = blank.tables, self.tables
        self._ring, blank._ring = blank._ring, self._ring

    def take_back(self, drained: "Counts") -> None:
        for slice_ in drained._ring:
            self._ring[-1].merge(slice_)
            slice_.clear()

    def snapshot(self) -> Snapshot:
        return self._snapshot_of(slice_.export(dense=False) for slice_ in self._ring)

    def newest_slices(self, how_many: int) -> Snapshot:
        first = len(self._ring) - how_many
        return self._snapshot_of(
            slice_.export(dense=True) if number >= first else Exported(slice_.total)
            for number, slice_ in enumerate(self._ring)
        )

    def _snapshot_of(self, slices: Iterable[Exported]) -> Snapshot:
        tick = self.timeline.newest if self._options.window else 0
        return Snapshot(self._options, tick, tuple(slices))

    def merge(self, snapshot: Snapshot, replace: bool) -> None:
        if replace:
            self.reset()
        lag = self.timeline.newest - snapshot.tick if self._options.window else 0
        for position, slice_ in enumerate(snapshot.slices, start=-lag):
            if slice_.parts and 0 <= position < len(self._ring) - 1:
                # To the native engine, a merge into a closed slice looks like a fall in its counts,
                # which voids all refunds. The engines must agree.
                self._discard_refunds()
            if position >= 0:
                # A slice from ahead of our clock holds real counts, so it joins the newest.
                self._ring[min(position, len(self._ring) - 1)].merge_exported(slice_)

    def load(self, snapshot: Snapshot) -> None:
        self.timeline = Timeline(self._options.slices, snapshot.tick)
        self.merge(snapshot, replace=False)
