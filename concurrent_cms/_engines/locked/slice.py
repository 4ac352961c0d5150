"""One slice: the counts of one stretch of time. Nothing here locks.

A slice has a total and up to three *parts*: its counters, its top-key candidates and its
HyperLogLog registers.
"""

from typing import Any, Protocol

from ..._model import snapshot
from ..._model.checks import MAX_TOTAL
from ..._model.options import Options
from .distinct import Registers
from .rows import Table, Tables
from .top import TopKeys


class Part(Protocol):
    def clear(self) -> None: ...

    def merge(self, other: Any) -> None:
        """Add the same part of another slice."""

    def export(self) -> memoryview: ...

    def merge_exported(self, data: memoryview) -> None: ...


class Slice:
    def __init__(self, table: Table, tables: Tables, options: Options) -> None:
        self.total = 0
        self.forgiven: dict[int, int] = {}  # a limiter's refunds, by digest
        # The slice's identity, which a `Decision` carries so that a refund can find the slice. It
        # is replaced whenever counts are lowered, so that a stale refund finds nothing.
        self.mark = object()
        self.used = False  # False promises that the slice is empty
        self.table, self.top, self.registers = table, TopKeys(table, tables, options), Registers()
        # The table is first, because candidates are judged by counters that have been merged.
        self._parts: list[Part] = [table, self.top] if options.top else [table]
        if options.distinct:
            self._parts.append(self.registers)

    def discard_refunds(self) -> None:
        self.forgiven, self.mark = {}, object()

    def clear(self) -> None:
        if self.used:
            self.discard_refunds()
            for part in reversed(self._parts):
                part.clear()
            self.used, self.total = False, 0

    def merge(self, other: "Slice") -> None:
        if other.used:
            self.used, self.total = True, min(self.total + other.total, MAX_TOTAL)
            for mine, theirs in zip(self._parts, other._parts, strict=True):
                mine.merge(theirs)

    def export(self, *, dense: bool) -> snapshot.Slice:
        if not self.used:
            return snapshot.Slice()
        others = (part.export() for part in self._parts[1:])
        return snapshot.Slice(self.total, (self.table.export(dense), *others))

    def merge_exported(self, other: snapshot.Slice) -> None:
        if other.parts:
            self.used, self.total = True, min(self.total + other.total, MAX_TOTAL)
            for mine, data in zip(self._parts, other.parts, strict=True):
                mine.merge_exported(data)
