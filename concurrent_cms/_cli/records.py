"""The Python reader: turns an input's lines into keys and amounts, in any format.

It defines what every line means. The C scanner in scanner/ is a fast path for ordinary lines: it
follows the `plan` that is made here, and defers all other lines to this reader.
"""

import itertools
import re
import sys
from collections import Counter
from decimal import Decimal
from typing import Any

from . import formats
from .amounts import Amounts
from .formats.base import Context, Format, Value, as_value, is_blank
from .formats.names import Names
from .lines import Block, name_of
from .notes import Note, Reason
from .query import Key
from .scan_plan import Plan, plan_for
from .totals import BYTES_AT_A_TIME, Totals

# Repeated keys are summed here before they reach the sketch. The budget is smaller when the
# scanner, which has tables of its own, is in use.
_MOST_BYTES_HELD, _MOST_BESIDE_SCANNER = 24 * 2**20, 2**21
_BYTES_IN_A_COUNTER = 60  # the overhead of each entry in a `Counter`


class Records:
    """Reads the inputs' lines in order, and adds them to `totals`. It is not thread-safe."""

    def __init__(self, context: Context, totals: Totals) -> None:
        self._context, self._query, self._totals = context, context.query, totals
        self.names, self.amounts = Names(context), Amounts(context.query, context.start_again)
        self.plan: Plan | None = None  # how the scanner may read the next lines
        self._format: Format | None = None
        # Lines that cannot be read until more arrive, as when the format is unknown or a quote is
        # open.
        self._waiting: list[str] = []
        self._planned_for: object = None
        self.forget_counts()

    def forget_counts(self) -> None:
        self._lines_by_key, self._sums = Counter[Any](), Counter[Any]()
        self._bytes_held = 0

    def start(self, path: str) -> None:
        self._context.path, self._kind = path, formats.kind_of(self._query, path)
        self._format, self._waiting, self.plan = None, [], None
        self._line_number = 1  # of the first waiting line
        self.amounts.start(path)
        self._read()

    def note_too_long(self, block: Block) -> None:
        if self._kind in (None, "json") and self._line_number == 1 and not self._waiting:
            formats.refuse_json_document(block.too_long.decode(errors="replace"))
        self._totals.note(Reason.TOO_LONG)

    def take(self, lines: list[str]) -> None:
        self._waiting += lines
        self._read()

    @property
    def may_skip(self) -> bool:
        """Whether the scanner may count the next line: it starts a record, and `plan` applies."""
        return not self._waiting and bool(self.plan and self._format and self._format.is_in_body)

    def skip(self, lines: int) -> None:
        del self._waiting[:lines]
        self._line_number += lines

    def catch_up(self) -> None:
        """Choose a format from the lines so far, because a live view or a window cannot wait."""
        if self._format is None and self._waiting:
            self._read(is_urgent=True)

    def end(self) -> None:
        self._read(is_last=True)
        self.amounts.end()

    def _read(self, *, is_last: bool = False, is_urgent: bool = False) -> None:
        if self._format is None:
            self.skip(sum(1 for _ in itertools.takewhile(is_blank, self._waiting)))
            sample = formats.Sample(self._waiting, is_last, is_urgent)
            self._format = formats.choose(self._context, self._kind, sample, self.names)
        if self._format is None:
            return
        values, keys_before = self._format.read(self._waiting, is_last), len(self._lines_by_key)
        self._count(values, self._format.usual_decimal_mark)
        self._bytes_held += self._size_of_newest(len(self._lines_by_key) - keys_before)
        self.skip(len(values))
        self._update_plan(self._format)
        if self._bytes_held > (_MOST_BESIDE_SCANNER if self.plan else _MOST_BYTES_HELD):
            self.flush()

    def _size_of_newest(self, count: int) -> int:
        objects = list(itertools.islice(reversed(self._lines_by_key), count))
        if objects and type(objects[0]) is tuple:
            objects += list(itertools.chain.from_iterable(objects))
        counters = 1 + (self._query.sum is not None)
        return sum(map(sys.getsizeof, objects)) + count * counters * _BYTES_IN_A_COUNTER

    def _update_plan(self, reader: Format) -> None:
        layout, numbers, plan = reader.layout, self.amounts.for_scanner, self.plan
        if layout and not (plan and (layout, numbers) == self._planned_for):
            self.plan = plan_for(self._query, layout, numbers, self.amounts.places)
            self._planned_for = layout, numbers

    def _count(self, values: list[Value], usual_mark: str | None) -> None:
        query, lines_by_key = self._query, self._lines_by_key
        if query.keys and query.fields == query.keys and Note not in set(map(type, values)):
            lines_by_key.update(values)
            lines_by_key.pop(None, 0)
            return
        for at, value in enumerate(values):
            if isinstance(value, Note):
                self._note(value, at)
                value = value.fields
            if value is not None:
                self._count_if_wanted((value,) if isinstance(value, str) else value, at, usual_mark)

    def _count_if_wanted(self, fields: tuple[str, ...], at: int, usual_mark: str | None) -> None:
        query = self._query
        for condition, text in zip(query.conditions, fields[len(query.keys) :], strict=False):
            if not condition.holds(text):
                self._totals.note(Reason.LEFT_OUT)
                return
        key = as_value(fields[: len(query.keys)]) if query.keys else self._key_of(self._waiting[at])
        if query.sum is not None and (all(key) if type(key) is tuple else key):
            amount, note = self.amounts.read(fields[-1], self._line_number + at, usual_mark)
            if note:
                self._note(note, at)
                if note.reason is not Reason.ROUNDED:
                    self._totals.negative_sum += Decimal(amount)
                    return
            self._sums[key] += int(amount)
        self._lines_by_key[key] += 1

    def _key_of(self, line: str) -> Key:
        if not self._query.patterns:
            return line
        return as_value([_matched(pattern, line) for pattern in self._query.patterns])

    def _note(self, note: Note, at: int) -> None:
        if note.reason not in self._totals.first_noted:
            place = f"line {self._line_number + at:,} of {name_of(self._context.path)}"
            self._totals.first_noted[note.reason] = f"{place} {note.text}"
        self._totals.note(note.reason)

    def flush(self) -> None:
        lines_by_key, sums = self._lines_by_key, self._sums
        batch = 1 + 4 * BYTES_AT_A_TIME * len(lines_by_key) // (1 + self._bytes_held)
        self.forget_counts()
        while keys := list(itertools.islice(lines_by_key, batch)):
            # Pop the keys to free them: adding a `str` to the sketch makes it cache its UTF-8.
            lines = list(map(lines_by_key.pop, keys))
            amounts = lines if self._query.sum is None else [sums.pop(key, 0) for key in keys]
            self._totals.add(keys, amounts, lines)


def _matched(pattern: re.Pattern[str], line: str) -> str:
    if not (found := pattern.search(line)):
        return ""
    return " ".join(filter(None, found.groups())) if pattern.groups else found[0]
