"""All that a `LockedSketch` has counted: a ring of slices, or just one. Nothing here locks."""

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
from .hash import Place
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
        self._ring = deque(
            Slice(table, self.tables, options) for table in self.tables.each
        )  # oldest first

    def estimate(self, place: Place) -> int:
        if self._options.slices:
            return self.tables.estimate(place)
        return self._ring[0].table.estimate(place)

    def add(self, place: Place, key: bytes, forms: bytes, count: int) -> int:
        if not count:
            return self.estimate(place)
        options, newest = self._options, self._ring[-1]
        total = newest.total + count
        newest.used, newest.total = True, total if total < MAX_TOTAL else MAX_TOTAL
        if options.distinct:
            newest.registers.note(place[0])
        if options.conservative:
            in_slice = newest.table.add_conservative(place, count)
        else:
            in_slice = newest.table.add(place, count)
        in_window = self.tables.estimate(place) if options.slices else in_slice
        if options.top and newest.top.wants(place[0], in_slice, in_window):
            newest.top.admit(Candidate.of(place[0], newest.table.columns_of(place), key, forms))
        return in_window

    def try_add(self, place: Place, key: bytes, forms: bytes, count: int, limit: int) -> bool:
        if self.estimate(place) + count > limit:
            return False
        self.add(place, key, forms, count)
        return True

    def total(self) -> int:
        return min(sum(part.total for part in self._ring), MAX_TOTAL)

    def estimate_and_total(self, place: Place) -> tuple[int, int]:
        return self.estimate(place), self.total()

    def history(self, place: Place) -> tuple[int, list[int]]:
        return self.timeline.newest, [part.table.estimate(place) for part in self._ring]

    def outlook(self, place: Place) -> tuple[int, list[int]]:
        estimates = self.tables.outlook(place, (part.table for part in reversed(self._ring)))
        return self.timeline.newest, list(estimates)[::-1]

    def estimates(self, locations: bytes, ages: range | None) -> list[int]:
        place_of = self._ring[0].table.place_of
        places = [
            place_of(*one) for one in candidates.from_locations(locations, self._options.depth)
        ]
        if ages is None:
            return list(map(self.estimate, places))
        tables = [part.table for age in ages if (part := self._ring[-1 - age]).used]
        return [min(sum(table.estimate(place) for table in tables), MAX_TOTAL) for place in places]

    def spending(self, place: Place) -> tuple[int, list[int]]:
        """A counter that is full is not forgiven, since further hits could not raise it."""
        (tick, history), full = self.history(place), self._options.max_count
        return tick, [
            count if count == full else count - part.forgiven.get(place[0], 0)
            for count, part in zip(history, self._ring, strict=True)
        ]

    def forgive(self, place: Place, most: int, mark: object) -> bool:
        """Keys share counters, so none is lowered: see the native core/limits/forgiven.h."""
        digest, changes, (_, spending) = place[0], [], self.spending(place)
        for spent, part in zip(spending[::-1], reversed(self._ring), strict=True):
            if mark in (None, part.mark) and (amount := min(spent, most)):
                if spent == self._options.max_count:
                    return False
                changes.append((part.forgiven, amount))
                most -= amount
        entries = sum(len(part.forgiven) for part in self._ring)
        entries += sum(digest not in forgiven for forgiven, _ in changes)
        if entries > self._options.forgiven_length // 8 * 7:
            return False
        for forgiven, amount in changes:
            forgiven[digest] = forgiven.get(digest, 0) + amount
        return True

    def _void_forgiven(self) -> None:
        for part in self._ring:
            part.void_forgiven()

    def hit(
        self,
        place: Place,
        key: tuple[bytes, bytes] | None,
        cost: int,
        limit: int,
        moment: tuple[float, float],
        strict: bool,
    ) -> Decision:
        """With a `key`, an allowed hit is counted. `moment` is a position and the lead in it."""
        (tick, history), (position, lead) = self.spending(place), moment
        decision = decide(
            history,
            position - tick,
            lead,
            self._options.slice_seconds,
            limit,
            cost,
            strict=strict,
            delay=lambda wait: self.timeline.delay(position + wait),
        )
        if decision and key:
            self.add(place, *key, cost)
            set_mark(decision, self._ring[-1].mark)
        return decision

    def add_to_slice(
        self, place: Place, key: tuple[bytes, bytes], count: int, limit: int, tick: int | None
    ) -> int | None:
        spent = min(self.spending(place)[1][-1] + count, MAX_TOTAL)
        if spent > limit or tick not in (None, self.timeline.newest):
            return None
        self.add(place, *key, count)
        return spent

    def summary(self, most_keys: int) -> Summary:
        place_of = self._ring[0].table.place_of
        contenders = (
            shortlist([part.top for part in self._ring], self._options) if most_keys else []
        )
        ranks = [
            (-self.estimate(place_of(one.digest, one.columns)), one.label, one)
            for one in contenders
        ]
        heaviest = [(one, -minus) for minus, _, one in heapq.nsmallest(most_keys, ranks) if minus]
        return Summary(self.total(), heaviest, self._all_registers())

    def _all_registers(self) -> bytes:
        if not self._options.distinct:
            return b""
        union = Registers()
        for part in self._ring:
            if part.used:
                union.merge(part.registers)
        return bytes(union.export())

    def reset(self) -> None:
        for part in self._ring:
            part.clear()

    def halve(self) -> None:
        """An odd one left over in a slice is carried to the slices before it.

        So the sum of any number of the newest slices is halved as one number, and whatever has
        expired by then, a later estimate is exactly half of what it would have been.
        Counters that size themselves cannot carry, so they round up in every other slice.
        """
        self._void_forgiven()
        used, round_up, carry = [], [], 0
        for age, part in enumerate(reversed(self._ring)):
            if part.used:
                part.top.halve()
                used.append(part)
                round_up.append(bool(self._options.window and (self.timeline.newest - age) % 2))
        self.tables.halve([part.table for part in used], round_up)
        for part, up in zip(used, round_up, strict=True):
            odd_one = carry if self._options.layout.can_be_summed else up
            part.total, carry = divmod(part.total + odd_one, 2)

    def follow_clock(self, tick: int, newest_before_reading: int) -> bool:
        """False if another thread followed the clock meanwhile, which leaves this reading stale."""
        if self.timeline.newest not in (newest_before_reading, tick):
            return False
        timeline = copy.copy(self.timeline)  # others read it with no lock, so it changes last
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
        """Swapping calls nothing, so no signal handler can run halfway through it."""
        self._void_forgiven()
        blank.timeline = copy.copy(self.timeline)
        self.tables, blank.tables = blank.tables, self.tables
        self._ring, blank._ring = blank._ring, self._ring

    def take_back(self, drained: "Counts") -> None:
        for part in drained._ring:
            self._ring[-1].merge(part)
            part.clear()

    def snapshot(self) -> Snapshot:
        return self._snapshot_of(part.export(dense=False) for part in self._ring)

    def newest_slices(self, how_many: int) -> Snapshot:
        first = len(self._ring) - how_many
        return self._snapshot_of(
            part.export(dense=True) if number >= first else Exported(part.total)
            for number, part in enumerate(self._ring)
        )

    def _snapshot_of(self, slices: Iterable[Exported]) -> Snapshot:
        tick = self.timeline.newest if self._options.window else 0
        return Snapshot(self._options, tick, tuple(slices))

    def merge(self, snapshot: Snapshot, replace: bool) -> None:
        if replace:
            self.reset()
        lag = self.timeline.newest - snapshot.tick if self._options.window else 0
        for position, part in enumerate(snapshot.slices, start=-lag):
            if part.parts and 0 <= position < len(self._ring) - 1:
                self._void_forgiven()  # the native engine cannot tell this from a fall
            if position >= 0:
                # A slice from the future has happened all the same: it joins the newest.
                self._ring[min(position, len(self._ring) - 1)].merge_exported(part)

    def load(self, snapshot: Snapshot) -> None:
        self.timeline = Timeline(self._options.slices, snapshot.tick)
        self.merge(snapshot, replace=False)
