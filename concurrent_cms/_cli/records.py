"""The general way: from an input's lines, by its format, to keys and amounts."""

import contextlib
import itertools
import re
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from .._model.checks import shown
from . import formats
from .formats.base import UNREADABLE, Format, Value, as_value, is_blank
from .formats.objects import Names
from .lines import Block, name_of
from .query import Query
from .totals import KEYS_AT_A_TIME, Totals

# Repeats are summed before they reach the sketch, in about 40 MB.
_MOST_FIELDS_HELD, _MOST_CHARACTERS_HELD = 200_000, 2**25
_WHOLE_NUMBER = re.compile(r"\+?(\d{1,30})(?:\.00?)?")  # 4.000 may be four thousand


class Records:
    def __init__(self, query: Query, totals: Totals) -> None:
        self._query, self._totals, self._names = query, totals, Names(query)
        self._lines_by_key: Counter[Any] = Counter()
        self._sums: Counter[Any] = Counter()
        self._characters_held = 0
        self._worker = ThreadPoolExecutor(1)  # where Ctrl-C cannot cut a flush short

    def start(self, path: str) -> None:
        self._path, self._kind = path, formats.kind_of(self._query, path)
        self._format: Format | None = None
        self._waiting: list[str] = []
        self._line_number = 1  # of the first that is waiting

    def take(self, block: Block) -> None:
        if block.too_long and self._kind in (None, "json") and self._line_number == 1:
            formats.refuse_json_document(block.too_long.decode(errors="replace"))
        self._waiting += block.lines()
        self._read(block.size, is_last=False)

    def end(self) -> None:
        self._read(0, is_last=True)

    def check_names(self) -> None:
        self._names.check()

    def _read(self, size: int, *, is_last: bool) -> None:
        if self._format is None:
            self._pass(sum(1 for _ in itertools.takewhile(is_blank, self._waiting)))
            arguments = self._query, self._kind, self._waiting, is_last, self._names
            self._format = formats.choose(*arguments) if self._waiting else None
        if self._format is None or not self._waiting:
            return
        values, keys_before = self._format.read(self._waiting, is_last), len(self._lines_by_key)
        self._count(values, self._format.fault)
        new_keys = len(self._lines_by_key) - keys_before
        self._characters_held += new_keys and min(size, new_keys * max(map(len, self._waiting)))
        self._pass(len(values))
        fields_held = len(self._lines_by_key) * (
            len(self._query.keys) + len(self._query.patterns) or 1
        )
        if (
            fields_held + len(self._sums) > _MOST_FIELDS_HELD
            or self._characters_held > _MOST_CHARACTERS_HELD
        ):
            self.flush()

    def _pass(self, lines: int) -> None:
        del self._waiting[:lines]
        self._line_number += lines

    def _count(self, values: list[Value], fault: str) -> None:
        query, lines_by_key = self._query, self._lines_by_key
        if query.keys and query.fields == query.keys:
            lines_by_key.update(values)
            lines_by_key.pop(None, 0)
            if unreadable := lines_by_key.pop(UNREADABLE, 0):
                self._note_unreadable(values.index(UNREADABLE), fault, unreadable)
            return
        for at, value in enumerate(values):
            if value is UNREADABLE:
                self._note_unreadable(at, fault)
            elif value == ():
                lines_by_key[self._key_of_line(self._waiting[at])] += 1
            elif value is not None:
                self._count_if_wanted((value,) if isinstance(value, str) else value, at)

    def _count_if_wanted(self, fields: tuple[str, ...], at: int) -> None:
        query = self._query
        for condition, text in zip(query.conditions, fields[len(query.keys) :], strict=False):
            if not condition.holds(text):
                self._totals.left_out += 1
                return
        key = (
            as_value(fields[: len(query.keys)])
            if query.keys
            else self._key_of_line(self._waiting[at])
        )
        if query.sum is not None and fields[-1] not in ("", "-"):
            if not (number := _WHOLE_NUMBER.fullmatch(fields[-1].strip())):
                self._note_unreadable(at, f"has {shown(fields[-1])} to sum, not a whole number")
                return
            self._sums[key] += int(number[1])
        self._lines_by_key[key] += 1

    def _key_of_line(self, line: str) -> str | tuple[str, ...]:
        if not self._query.patterns:
            return line
        return as_value([_matched(pattern, line) for pattern in self._query.patterns])

    def _note_unreadable(self, at: int, fault: str, records: int = 1) -> None:
        totals = self._totals
        if not totals.unreadable:
            place = f"line {self._line_number + at:,} of {name_of(self._path)}"
            totals.first_unreadable = f"{place} {fault}"
        totals.unreadable += records

    def flush(self) -> None:
        self._worker.submit(self._empty).result()

    def close(self) -> None:
        self._worker.shutdown()

    def _empty(self) -> None:
        lines_by_key, sums = self._lines_by_key, self._sums
        self._lines_by_key, self._sums, self._characters_held = Counter(), Counter(), 0
        lines_by_key.pop(None, 0), lines_by_key.pop(UNREADABLE, 0)  # after Ctrl-C
        lacking = [key for key in lines_by_key if type(key) is tuple and "" in key]
        without_key = sum(lines_by_key.pop(key, 0) for key in ["", *lacking])
        self._totals.add([], [], lines_by_key.total(), without_key)
        amounts, rest = lines_by_key if self._query.sum is None else sums, iter(lines_by_key)
        while keys := list(itertools.islice(rest, KEYS_AT_A_TIME)):
            self._totals.add(_as_read(keys), list(map(amounts.__getitem__, keys)), 0, 0)


def _matched(pattern: re.Pattern[str], line: str) -> str:
    if not (found := pattern.search(line)):
        return ""
    return " ".join(filter(None, found.groups())) if pattern.groups else found[0]


def _as_read(keys: list[Any]) -> list[Any]:
    """Text wherever it was UTF-8, and otherwise the bytes that it was."""
    with contextlib.suppress(TypeError, UnicodeEncodeError):
        "".join(keys).encode()
        return keys
    return [tuple(_as_read(list(key))) if type(key) is tuple else _one_as_read(key) for key in keys]


def _one_as_read(key: str) -> str | bytes:
    try:
        key.encode()
    except UnicodeEncodeError:
        with contextlib.suppress(UnicodeEncodeError):  # JSON can spell a surrogate that was no byte
            return key.encode("utf-8", "surrogateescape")
    return key
