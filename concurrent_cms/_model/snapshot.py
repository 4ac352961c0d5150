"""A sketch's contents at one moment, in a form that belongs to neither engine."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from . import distinct, tables
from .candidates import EXPORTED_HEAD, Candidate, Records
from .memory import is_zero
from .options import Options


class Slice(NamedTuple):
    """One exported slice. `parts` is empty if the slice is.

    Otherwise it has the bytes of the counters, as tables.py describes them, then of the candidates
    if the sketch has top keys, and then of the registers if it has distinct counts.
    """

    total: int = 0
    parts: tuple[memoryview, ...] = ()


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A snapshot has no clock and no lock, so it can neither expire nor change while it is read."""

    options: Options
    tick: int  # the newest slice's; 0 without a window
    slices: tuple[Slice, ...]  # oldest first

    def __eq__(self, other: object) -> bool:
        """Which keys became candidates depends on the order of the adds, and is not compared."""
        if not isinstance(other, Snapshot):
            return NotImplemented
        return self.options == other.options and self._counts_by_tick() == other._counts_by_tick()

    def _counts_by_tick(self) -> dict[int, tuple[int, tuple[memoryview, ...]]]:
        found = {}
        for age, (total, parts) in enumerate(reversed(self.slices)):
            compared = parts[:1] + parts[1 + bool(self.options.top) :]
            if total or not all(map(is_zero, compared)):
                found[self.tick - age] = total, compared
        return found

    def totals(self) -> list[int]:
        return [one.total for one in self.slices]

    def candidates(self) -> Records:
        return Records((parts[1] for _, parts in self.slices if parts), self.options.depth)

    def floors(self) -> list[int]:
        """For each slice, its floor: the highest true count of any key that is not a candidate."""
        return [EXPORTED_HEAD.unpack_from(parts[1])[0] if parts else 0 for _, parts in self.slices]

    def each_slice(self) -> list["Snapshot"]:
        """Each slice that is not empty, as the snapshot of a sketch with no window."""
        options = self.options.without_window()
        return [Snapshot(options, 0, (one,)) for one in self.slices if one.parts]

    def without_top(self) -> "Snapshot":
        slices = (Slice(total, parts[:1] + parts[2:]) for total, parts in self.slices)
        return Snapshot(replace(self.options, top=0), self.tick, tuple(slices))

    def without_candidates(self, floor: int = 0) -> "Snapshot":
        none = memoryview(EXPORTED_HEAD.pack(floor, 0))
        return self._changed(lambda total, parts: Slice(total, (parts[0], none, *parts[2:])))

    def only_candidates(self) -> "Snapshot":
        no_counters = memoryview(b"")  # a sparse table with no entries
        registers = [memoryview(bytes(distinct.REGISTERS))] * self.options.distinct
        return self._changed(lambda _, parts: Slice(0, (no_counters, parts[1], *registers)))

    def _changed(self, change: Callable[[int, tuple[memoryview, ...]], Slice]) -> "Snapshot":
        slices = (change(*one) if one.parts else one for one in self.slices)
        return Snapshot(self.options, self.tick, tuple(slices))

    def false_positive_rate(self) -> float:
        counters = [parts[0] for _, parts in self.slices if parts]
        return tables.false_positive_rate(counters, self.options)


class Summary(NamedTuple):
    """What a metrics scrape shows, all from one moment. Taking a summary copies no table."""

    total: int
    heaviest: list[tuple[Candidate, int]]  # with their estimates, largest first
    registers: bytes  # of all the slices together; none without distinct counts

    def distinct_count(self) -> int:
        return distinct.estimate(self.registers)

    def top(self) -> list[tuple[Any, int]]:
        return [(candidate.key(), estimate) for candidate, estimate in self.heaviest]
