"""A sketch's contents at one moment, in a form that belongs to neither engine."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from . import distinct, tables
from .candidates import Candidate
from .memory import is_zero
from .options import Options


class Slice(NamedTuple):
    """`parts` has the bytes that each part exported, or nothing at all if the slice is empty.

    First come the counters, as tables.py describes them. With top keys the exported candidates
    follow, and with distinct counts the registers.
    """

    total: int = 0
    parts: tuple[memoryview, ...] = ()


@dataclass(frozen=True, eq=False)
class Snapshot:
    """It has no clock and no lock, so it can neither expire nor change while it is read."""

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

    def false_positive_rate(self) -> float:
        counters = [parts[0] for _, parts in self.slices if parts]
        return tables.false_positive_rate(counters, self.options)


class Summary(NamedTuple):
    """What a scrape shows, all from one moment. Taking it copies no table."""

    total: int
    heaviest: list[tuple[Candidate, int]]  # with their estimates, largest first
    registers: bytes  # of all the slices together; none without distinct counts

    def distinct_count(self) -> int:
        return distinct.estimate(self.registers)

    def top(self) -> list[tuple[Any, int]]:
        return [(candidate.key(), estimate) for candidate, estimate in self.heaviest]
